//! Requests and messages through a gateway and a host, and through two nginx in a row.

use std::time::Duration;

use futures::future::join_all;
use futures::{SinkExt, StreamExt};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use super::*;

const CLIENTS: usize = 64;
const ROUNDS: usize = 15;
const ROUND: Duration = Duration::from_millis(400);
const IDLE_SOCKETS: usize = 15_000;
/// That a process needs besides those of its sockets.
const SPARE_FILES: usize = 2_000;

/// How many files a process may have open, after raising that as far as is needed and allowed.
fn allow_files() -> usize {
    let allowed = getrlimit(Resource::RLIMIT_NOFILE).unwrap().1;
    let files = allowed.min((2 * IDLE_SOCKETS + SPARE_FILES) as u64);
    setrlimit(Resource::RLIMIT_NOFILE, files, allowed).unwrap();
    files as usize
}

async fn nginx(space: &Space, upstream: &str, workers: usize) -> (Process, String) {
    let address = format!("{}:17000", loopback());
    let files = allow_files();
    let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"))
        .concat();
    let config = format!(
        "daemon off; pid {address}.pid; worker_processes {workers}; master_process {};
        events {{ worker_connections {files}; }}
        http {{ access_log off; {scratch} keepalive_requests 100000000;
            map $http_upgrade $connection_header {{ default upgrade; '' ''; }}
            upstream next {{ server {upstream}; keepalive 256; keepalive_requests 100000000; }}
            server {{ listen {address} reuseport backlog=4096; location / {{ proxy_pass http://next; proxy_http_version 1.1; proxy_read_timeout 1h;
                proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $connection_header; }} }} }}",
        if workers > 1 { "on" } else { "off" }
    );
    std::fs::write(space.file(&address), config).unwrap();
    let mut nginx = tool("nginx");
    nginx.arg("-p").arg(space.file("")).args(["-c", &address, "-e", "stderr"]);
    let process = Process::start(&mut nginx, &space.file("nginx.log"));
    until_listening(&address).await;
    (process, address)
}

async fn socket(address: &str, room: usize) -> Socket {
    let config = WebSocketConfig::default().read_buffer_size(4096);
    tokio_tungstenite::connect_async_with_config(
        format!("ws://{address}/rooms/room-{}/echo", room % 16),
        Some(config),
        true,
    )
    .await
    .unwrap()
    .0
}

/// Each client has one request or message under way at a time, or with `pace` sends one that often.
/// Returns the round trips in milliseconds.
async fn round(address: &str, message: Option<usize>, pace: Option<Duration>) -> Vec<f64> {
    let client = async |number: usize| {
        let request = format!("GET /rooms/room-{} HTTP/1.1\r\nHost: bench\r\n\r\n", number % 16);
        let (mut stream, mut socket) =
            (TcpStream::connect(address).await.unwrap(), socket(address, number).await);
        let (payload, mut buffer, mut times) =
            (bytes::Bytes::from(vec![0; message.unwrap_or(0)]), [0; 1024], Vec::new());
        stream.set_nodelay(true).unwrap();
        let began = tokio::time::Instant::now();
        while began.elapsed() < ROUND {
            if let Some(pace) = pace {
                tokio::time::sleep_until(
                    began + pace.mul_f64(times.len() as f64 + number as f64 / CLIENTS as f64),
                )
                .await;
            }
            let exchange = async {
                if message.is_some() {
                    socket.send(payload.clone().into()).await.unwrap();
                    return assert_eq!(socket.next().await.unwrap().unwrap().len(), payload.len());
                }
                stream.write_all(request.as_bytes()).await.unwrap();
                let mut read = 0;
                while !buffer[..read].ends_with(b"\r\n\r\nok") {
                    read += std::num::NonZero::new(stream.read(&mut buffer[read..]).await.unwrap())
                        .unwrap()
                        .get();
                }
            };
            times.push(millis(exchange).await);
        }
        times
    };
    join_all((0..CLIENTS).map(client)).await.concat()
}

pub async fn beside_nginx() {
    // A relay needs two files for each.
    let idle_sockets = (allow_files() - SPARE_FILES) / 2;
    let rig = Rig::new().await;
    let (space, _host, gateway) =
        (&rig.space, rig.host("a", &[]).await, rig.space.gateway(&[]).await);
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let _server = Process::start(
        command(&own_program()).env("PORT", port.to_string()),
        &space.file("server.log"),
    );
    let (server, cores) =
        (format!("127.0.0.1:{port}"), std::thread::available_parallelism().unwrap().get());
    until_listening(&server).await;
    let (_inner, inner) = nginx(space, &server, cores).await;
    let (_outer, outer) = nginx(space, &inner, cores).await;
    for (what, message) in [
        ("Small HTTP requests", None),
        ("Messages of 64 B", Some(64)),
        ("Messages of 16 KiB", Some(16 << 10)),
    ] {
        let ways = [gateway.address.as_str(), &outer];
        let [ours, theirs] = in_turns(ROUNDS, async |way| {
            round(ways[way], message, None).await.len() as f64 / ROUND.as_secs_f64()
        })
        .await;
        row(&format!("{what}, beside two nginx"), ours, theirs, "a second");
        let pace = Duration::from_secs_f64(2.0 * CLIENTS as f64 / ours.min(theirs));
        let [ours, theirs] = in_turns(ROUNDS, async |way| {
            quantile(round(ways[way], message, Some(pace)).await, 0.99)
        })
        .await;
        row("  p99 at half the lower rate", ours, theirs, "ms");
    }

    let (gateway, (nginx, front)) = (space.gateway(&[]).await, nginx(space, &server, 1).await);
    let mut memories = Vec::new();
    for (process, address) in [(&gateway.process, &gateway.address), (&nginx, &front)] {
        let mut sockets = Vec::new();
        for count in [idle_sockets / 10, idle_sockets] {
            sockets.extend(
                futures::stream::iter(sockets.len()..count)
                    .map(|number| socket(address, number))
                    .buffered(16)
                    .collect::<Vec<_>>()
                    .await,
            );
            memories.push(process.peak_memory());
        }
    }
    row(
        &format!("Memory for {idle_sockets} idle sockets, beside one nginx"),
        memories[1],
        memories[3],
        "MiB",
    );
    row("  beside a tenth of them", memories[1], memories[0], "MiB");
}
