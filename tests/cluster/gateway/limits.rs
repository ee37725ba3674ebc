//! Clients that stall, beside clients that do not.

use futures::future::join_all;
use futures::{StreamExt, stream};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use super::stub::{Stub, assert_echoes};
use crate::host::text;
use crate::support::*;

async fn stage(flags: &[&str]) -> (Space, Gateway, Stub) {
    let (space, server) = (Space::new().await, Stub::start().await);
    server.own(&space, "good").await;
    server.own(&space, "bad").await;
    let gateway = space.gateway(flags).await;
    (space, gateway, server)
}

/// What a client sends before it stalls. It reads nothing but the answer that opens a socket.
struct Stall {
    opening: Option<String>,
    bytes: Vec<u8>,
}

impl Stall {
    fn request(head: &str, filler: usize) -> Self {
        Self { opening: None, bytes: [head.as_bytes(), &vec![b'x'; filler]].concat() }
    }

    fn upload(size: usize) -> Self {
        Self::request("PUT /rooms/bad/upload HTTP/1.1\r\ncontent-length: 9000000\r\n\r\n", size)
    }

    fn socket(action: &str, bytes: Vec<u8>) -> Self {
        let opening = format!(
            "GET /rooms/bad/{action} HTTP/1.1\r\nconnection: upgrade\r\nupgrade: websocket\r\n\
             sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        );
        Self { opening: Some(opening), bytes }
    }

    /// The first `size` bytes of a message of 8 MiB.
    fn message(size: usize) -> Self {
        Self::socket("echo", [&b"\x82\xff\0\0\0\0\0\x80\0\0mask"[..], &vec![0; size]].concat())
    }

    async fn begin(&self, gateway: &Gateway) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        let options = socket2::SockRef::from(&socket);
        options.set_linger(Some(seconds(0))).unwrap();
        // These keep the kernel from taking a large answer off the gateway's hands.
        if self.bytes.len() < 1000 {
            options.set_recv_buffer_size(1024).unwrap();
            options.set_tcp_mss(536).unwrap();
        }
        let mut tcp = socket.connect(gateway.address.parse().unwrap()).await.unwrap();
        if let Some(opening) = &self.opening {
            tcp.write_all(opening.as_bytes()).await.unwrap();
            let mut start = [0; 12];
            tcp.read_exact(&mut start).await.unwrap();
            assert_eq!(&start, b"HTTP/1.1 101");
        }
        // The gateway may have dropped it already.
        drop(tcp.write_all(&self.bytes).await);
        tcp
    }
}

#[tokio::test]
async fn five_thousand_that_stall_in_each_way_stay_within_the_bound_and_close_no_good_socket() {
    const STALLED: usize = 5000;
    // The manual's bound, in KiB. A socket counts for less than a connection.
    const BOUND: usize = (48 + 16 + 16) * 1024 + 96 * STALLED + 80 * 100;
    let most_files = getrlimit(Resource::RLIMIT_NOFILE).unwrap().1;
    setrlimit(Resource::RLIMIT_NOFILE, most_files.min(1 << 20), most_files).unwrap();
    let flags = ["--max-held-bytes=16Mi", "--max-buffered-bytes=16Mi"];
    let (_space, gateway, _server) = stage(&flags).await;
    let mut cap = tool("prlimit");
    cap.args([format!("--pid={}", gateway.process.id()), format!("--data={}", BOUND * 1024)]);
    run(cap, "").await.ok();

    let descriptors = format!("/proc/{}/fd", gateway.process.id());
    let url = gateway.socket_url("good");
    let mut good = join_all((0..100).map(|_| connect(&url))).await;
    let open = async || {
        gateway.metric("sojourn_gateway_connections").await
            + gateway.metric("sojourn_gateway_sockets").await
    };
    let dropped = async || {
        gateway.metric("sojourn_gateway_connections_dropped_total").await
            + gateway.metric("sojourn_gateway_sockets_dropped_total").await
    };
    for (way, stall) in [
        ("in silence", Stall::request("", 0)),
        ("in a head", Stall::request("GET /rooms/bad HTTP/1.1\r\ncookie: ", 60_000)),
        ("in a body", Stall::upload(40_000)),
        ("in a body too small to be evicted for", Stall::upload(17_000)),
        ("before an answer", Stall::request("GET /rooms/bad/large HTTP/1.1\r\n\r\n", 0)),
        ("in a message", Stall::message(70_000)),
        ("before a message", Stall::socket("large", Vec::new())),
    ] {
        let before = dropped().await;
        let stalled = stream::iter(0..STALLED).map(|_| stall.begin(&gateway)).buffer_unordered(32);
        let mut batches = stalled.chunks(500);
        let mut held = Vec::new();
        while let Some(batch) = batches.next().await {
            held.push(batch);
            join_all(good.iter_mut().map(|socket| assert_echoes(socket, way))).await;
        }
        let taken = async || open().await + dropped().await - before;
        until("it has taken them all", taken, |count| *count >= (STALLED + 100) as f64).await;
        assert_eq!(text(http().put(gateway.url("good/upload")).body("four")).await.1, "4");
        drop(held);
        until("they have all gone", open, |count| *count == 100.0).await;
        let files = async || std::fs::read_dir(&descriptors).unwrap().count();
        until("their connections to the server have gone too", files, |count| *count < 600).await;
        let peak = gateway.process.peak_memory();
        println!("{way}: {peak:.0} MiB at the peak, {} dropped", dropped().await - before);
        assert!(peak * 1024.0 < BOUND as f64, "{way}: {peak} MiB");
    }
    join_all(good.iter_mut().map(|socket| assert_echoes(socket, "at the end"))).await;
}

#[tokio::test]
async fn whoever_holds_most_pays_for_a_message_that_needs_room() {
    let (_space, gateway, _server) = stage(&["--max-held-bytes=8Mi"]).await;
    let mut good = connect(&gateway.socket_url("good")).await;
    let held = async || gateway.metric("sojourn_gateway_held_bytes").await / f64::from(1 << 20);
    let evicted = async || gateway.metric("sojourn_gateway_sockets_dropped_total Overloaded").await;
    let message = "x".repeat(1 << 20);

    let mut upload = Stall::upload(8_000_000).begin(&gateway).await;
    until("the upload is held", held, |held| *held > 7.5).await;
    assert_echoes(&mut good, &message).await;
    until("the upload is no longer kept", held, |held| *held == 0.0).await;
    upload.write_all(&vec![b'x'; 1_000_000]).await.unwrap();
    let mut start = [0; 12];
    upload.read_exact(&mut start).await.unwrap();
    assert_eq!((&start, evicted().await), (b"HTTP/1.1 200", 0.0));

    let _socket = Stall::message(8_000_000).begin(&gateway).await;
    until("the message is held", held, |held| *held > 7.5).await;
    assert_echoes(&mut good, &message).await;
    until("its socket has paid", evicted, |count| *count == 1.0).await;
}

#[tokio::test]
async fn stalled_connections_make_way_for_a_newcomer_and_a_body_has_a_limit() {
    let (_space, gateway, _server) = stage(&["--max-connections=20", "--max-body-size=1Ki"]).await;
    let head = Stall::request("GET /rooms/bad HTTP/1.1\r\n", 1);
    let _stalled = join_all((0..50).map(|_| head.begin(&gateway))).await;
    let upload =
        async |size| text(http().put(gateway.url("good/upload")).body(vec![0; size])).await;
    assert_eq!(upload(1024).await, (200, "1024".to_owned()));
    let open = async || gateway.metric("sojourn_gateway_connections").await;
    until("the limit holds", open, |count| *count <= 20.0).await;
    assert!(gateway.metric("sojourn_gateway_connections_dropped_total").await > 30.0);

    assert_eq!(upload(1025).await.0, 413);
    let chunked = "PUT /rooms/good/upload HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\nffff\r\n";
    let mut start = [0; 12];
    Stall::request(chunked, 2000).begin(&gateway).await.read_exact(&mut start).await.unwrap();
    assert_eq!(&start, b"HTTP/1.1 413");
}
