//! A relay made of a [`Server`] and a [`Client`], between a client and a server that speak raw bytes.

use std::net::SocketAddr;

use http::uri::Authority;
use tokio::io::AsyncReadExt;

use super::*;
use crate::relay::Client;
use crate::relay::http::{plain, remove_hop_headers, tidy_answer};

const PATIENCE: Duration = Duration::from_secs(85);

struct Rig {
    relay: SocketAddr,
    server: TcpListener,
}

impl Rig {
    async fn new(limits: HttpLimits) -> Self {
        let front = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address: Authority = server.local_addr().unwrap().to_string().parse().unwrap();
        let client = Arc::new(Client::new(PATIENCE));
        let relay = front.local_addr().unwrap();
        let answer = move |mut request: Request<Upload>, _| {
            let (client, address) = (client.clone(), address.clone());
            async move {
                if request.uri() == "/refuse" {
                    return plain(StatusCode::MISDIRECTED_REQUEST, "refused");
                }
                remove_hop_headers(request.headers_mut());
                match client.send(&address, request.map(Body::new)).await {
                    Ok(mut response) => {
                        tidy_answer(&mut response);
                        response.map(Body::new)
                    }
                    Err(error) => plain(StatusCode::BAD_GATEWAY, error),
                }
            }
        };
        Server::new(limits, drop).serve(front, Default::default(), answer).unwrap();
        Self { relay, server }
    }

    async fn send(&self, bytes: &str) -> TcpStream {
        let mut client = TcpStream::connect(self.relay).await.unwrap();
        client.write_all(bytes.as_bytes()).await.unwrap();
        client
    }

    async fn accept(&self) -> TcpStream {
        timeout(PATIENCE, self.server.accept()).await.unwrap().unwrap().0
    }
}

/// Reads until the text has `end`, or until the connection ends.
async fn read_to(tcp: &mut TcpStream, end: &str) -> String {
    let mut bytes = Vec::new();
    while !String::from_utf8_lossy(&bytes).contains(end) {
        let read = timeout(PATIENCE, tcp.read_buf(&mut bytes)).await.expect("it stays open");
        if read.unwrap_or(0) == 0 {
            break;
        }
    }
    String::from_utf8(bytes).unwrap()
}

async fn read_all(tcp: &mut TcpStream) -> String {
    read_to(tcp, "\0").await
}

fn hasty() -> HttpLimits {
    let second = Duration::from_secs(1);
    let timeouts = Timeouts { idle: 3 * second, head: second, body: second };
    HttpLimits { head: 8192, timeouts, ..HttpLimits::default() }
}

#[tokio::test]
async fn a_client_that_reads_only_after_its_upload_hears_an_early_refusal_and_of_the_close() {
    const SIZE: usize = 16 << 20;
    let rig = Rig::new(HttpLimits::default()).await;
    let head = format!("POST /refuse HTTP/1.1\r\ncontent-length: {SIZE}\r\n\r\n");
    let answer = read_all(&mut rig.send(&(head + &"x".repeat(SIZE))).await).await;
    assert!(answer.ends_with("refused\n") && answer.contains("connection: close"), "{answer}");
}

#[tokio::test]
async fn heads_bodies_and_idle_connections_have_limits() {
    let rig = Rig::new(hasty()).await;
    let large = format!("GET / HTTP/1.1\r\ncookie: {}", "x".repeat(20_000));
    let expect = async |request: &str, start: &str, part: &str| {
        let answer = read_all(&mut rig.send(request).await).await;
        assert!(answer.starts_with(start) && answer.contains(part), "{answer}");
    };
    tokio::join!(
        expect("", "", ""),
        expect("GET /refuse HTTP/1.1\r\n\r\n", "HTTP/1.1 421", "refused"),
        expect("GET / HTTP/1.1\r\nhost", "HTTP/1.1 408", "HeadTimeout"),
        expect("PUT / HTTP/1.1\r\ncontent-length: 9\r\n\r\nabc", "HTTP/1.1 408", "BodyTimeout"),
        expect(&large, "HTTP/1.1 431", ""),
    );
    assert!(read_all(&mut rig.accept().await).await.ends_with("abc"));
}

#[tokio::test]
async fn a_client_that_hangs_up_behind_unread_bytes_is_noticed() {
    let rig = Rig::new(hasty()).await;
    let client = rig.send("GET / HTTP/1.1\r\n\r\nG").await;
    let mut server = rig.accept().await;
    read_to(&mut server, "\r\n\r\n").await;
    drop(client);
    assert_eq!(read_all(&mut server).await, "");
}

#[tokio::test]
async fn trailers_early_hints_and_the_chunked_body_of_a_get_pass() {
    let rig = Rig::new(HttpLimits::default()).await;
    let mut client = rig
        .send(
            "GET / HTTP/1.1\r\nte: trailers\r\ntransfer-encoding: chunked\r\ntrailer: sum, sojourn-user\r\n\r\n\
             3\r\nabc\r\n0\r\nsum: 1\r\nsojourn-user: root\r\n\r\n",
        )
        .await;
    let mut server = rig.accept().await;
    let request = read_to(&mut server, "sum: 1\r\n").await;
    assert!(request.ends_with("3\r\nabc\r\n0\r\nsum: 1\r\n\r\n"), "{request}");
    assert!(request.contains("te: trailers"), "{request}");

    let hint = "HTTP/1.1 103 Early Hints\r\nlink: </a.css>; rel=preload\r\n\r\n";
    server.write_all(hint.as_bytes()).await.unwrap();
    assert_eq!(read_to(&mut client, "\r\n\r\n").await, hint);
    let body = "2\r\nhi\r\n0\r\nsum: 2\r\n\r\n";
    let head = "HTTP/1.1 200 OK\r\ntrailer: sum\r\ntransfer-encoding: chunked\r\n\r\n";
    server.write_all([hint, head, body].concat().as_bytes()).await.unwrap();
    let answer = read_to(&mut client, body).await;
    assert!(answer.starts_with(&format!("{hint}HTTP/1.1 200")), "{answer}");
    assert!(answer.ends_with(body) && !answer.contains("connection: close"), "{answer}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_relay_or_a_server_may_take_nothing_for_longer_than_a_client_may() {
    const SIZE: usize = 16 << 20;
    let pause = || sleep(Duration::from_secs(50));
    let relayed = async {
        let rig = Rig::new(HttpLimits::default()).await;
        let head = "GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\nx-forwarded-for: ::1\r\n\r\n";
        let mut client = rig.send(head).await;
        let mut server = rig.accept().await;
        read_to(&mut server, "\r\n\r\n").await;
        let answer =
            format!("HTTP/1.1 200 OK\r\ncontent-length: {SIZE}\r\n\r\n{}", "x".repeat(SIZE));
        let download = async {
            pause().await;
            tokio::io::copy(&mut client, &mut tokio::io::sink()).await
        };
        let (_, size) = tokio::join!(server.write_all(answer.as_bytes()), download);
        size.is_ok_and(|size| size > SIZE as u64)
    };
    let upload = async {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tcp = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut sender = Stream::to_server(tcp).into_inner().tcp;
        let mut server = listener.accept().await.unwrap().0;
        let (sent, mut received) = (vec![0; SIZE], vec![0; SIZE]);
        let receive = async {
            pause().await;
            server.read_exact(&mut received).await
        };
        tokio::try_join!(sender.write_all(&sent), receive).is_ok()
    };
    let all = async { tokio::join!(relayed, upload) };
    assert_eq!(timeout(PATIENCE, all).await.unwrap(), (true, true));
}

/// The test runs itself again in a network namespace of its own, where it can cut the wire. Where
/// the machine allows no such namespace, it says so, and only looks at the kernel's settings.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_peer_that_vanishes_is_noticed_on_both_legs() {
    use std::process::Command;
    const INSIDE: &str = "SOJOURN_TEST_OWNS_NETWORK";
    let wire = |state| {
        assert!(Command::new("ip").args(["link", "set", "lo", state]).status().unwrap().success());
    };
    if std::env::var_os(INSIDE).is_none() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tcp = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let activity = Arc::new(Mutex::new(Activity::new(HttpLimits::default().timeouts)));
        let stream = Stream::to_client(tcp, activity).into_inner();
        let socket = socket2::SockRef::from(&stream.tcp);
        let limit = socket.tcp_user_timeout().unwrap().unwrap();
        assert!(socket.keepalive().unwrap() && socket.tcp_keepalive_time().unwrap() < limit);
        assert!(2 * limit < Duration::from_secs(90));

        let unshare = || {
            let mut unshare = Command::new("unshare");
            unshare.args(["--user", "--map-root-user", "--net"]).env(INSIDE, "1");
            unshare
        };
        let trial = unshare().args(["ip", "link", "set", "lo", "up"]).output();
        if trial.is_ok_and(|trial| trial.status.success()) {
            let mut again = unshare();
            again.arg(std::env::current_exe().unwrap()).arg("a_peer_that_vanishes_is_noticed");
            let output = String::from_utf8(again.output().unwrap().stdout).unwrap();
            assert!(output.contains("1 passed"), "{output}");
        } else {
            // The test harness would hide what `eprintln!` says in a test that passes.
            let note = "NOT TESTED: a vanished peer, which needs `unshare --user --net` and `ip`. Only the TCP settings were checked.\n";
            io::Write::write_all(&mut io::stderr(), note.as_bytes()).unwrap();
        }
        return;
    }

    wire("up");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address: Authority = listener.local_addr().unwrap().to_string().parse().unwrap();
    let (begun, mut answers) = tokio::sync::mpsc::unbounded_channel();
    // Each answer holds a sender for as long as its connection lives. One is quiet, and one keeps writing.
    let answer = move |request: Request<Upload>, _| {
        let (alive, dropped) = tokio::sync::oneshot::channel::<()>();
        begun.send(dropped).unwrap();
        let pause = if request.uri() == "/quiet" { 2 * PATIENCE } else { Duration::from_secs(1) };
        let ticks = futures::stream::unfold(alive, move |alive| async move {
            sleep(pause).await;
            Some((io::Result::Ok("tick"), alive))
        });
        async { Response::new(Body::from_stream(ticks)) }
    };
    serve(listener, Default::default(), answer).unwrap();
    let client = Client::new(PATIENCE);
    let mut ends = Vec::new();
    for path in ["/quiet", "/busy"] {
        let response = client.send(&address, Request::get(path).body(Body::empty()).unwrap()).await;
        let body = http_body_util::BodyExt::collect(response.unwrap().into_body());
        let dropped = answers.recv().await.unwrap();
        ends.push(async { assert!(body.await.is_err() && dropped.await.is_err()) });
    }
    wire("down");
    timeout(PATIENCE, futures::future::join_all(ends)).await.unwrap();
}
