//! What passes through the host, and when.

use futures::future::join_all;
use futures::{FutureExt, SinkExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;

use super::{files, get, one_host, post, text};
use crate::support::*;

/// Sends a request as it is written, and reads until the host closes.
async fn raw(address: String, request: &str) -> String {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    tokio::time::timeout(seconds(60), stream.read_to_string(&mut answer)).await.unwrap().unwrap();
    answer
}

#[tokio::test]
async fn under_before_reply_no_kind_of_answer_is_ahead_of_the_save() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[&files(&space), "--save=before-reply"]).await;
    let url = |scheme, action| format!("{scheme}://{}/rooms/room/{action}", a.address());
    let mut closes = connect(&url("ws", "closes")).await;
    let mut pings = connect(&url("ws", "pings")).await;
    let mut trailers = TcpStream::connect(a.address()).await.unwrap();
    let request =
        "GET /rooms/room/trailers HTTP/1.1\r\nHost: a\r\nTE: trailers\r\nConnection: close\r\n\r\n";
    trailers.write_all(request.as_bytes()).await.unwrap();
    let mut begun = Vec::new();
    while !String::from_utf8_lossy(&begun).contains("begun") {
        assert_ne!(trailers.read_buf(&mut begun).await.unwrap(), 0);
    }

    get(&a, "/stall").await;
    closes.send("go".into()).await.unwrap();
    pings.send("go".into()).await.unwrap();
    let seat = url("ws", "seat");
    let hints = "GET /rooms/room/hints HTTP/1.1\r\nHost: a\r\n\r\n";
    let mut hinted = TcpStream::connect(a.address()).await.unwrap();
    hinted.write_all(hints.as_bytes()).await.unwrap();
    let answers = [
        async move { close_code(&mut closes).await == 4000 }.boxed(),
        async move { pings.next().await.unwrap().unwrap() == Message::Ping("stored".into()) }
            .boxed(),
        async move { tokio_tungstenite::connect_async(seat).await.is_ok() }.boxed(),
        async move { hinted.read_u8().await.is_ok() }.boxed(),
        text(http().post(url("http", "hangs-up"))).map(|(status, _)| status == 502).boxed(),
        text(http().post(url("http", "finish"))).map(|(status, _)| status == 200).boxed(),
        async move {
            let mut rest = String::new();
            trailers.read_to_string(&mut rest).await.unwrap();
            rest.contains("x-stored")
        }
        .boxed(),
    ]
    .map(tokio::spawn);
    let has_all = |log: &String| {
        ["closed", "pinged", "seated", "hung up", "trailer"].iter().all(|it| log.contains(it))
    };
    until("the server has answered them all", async || get(&a, "/logs").await.1, has_all).await;
    let heard = async || answers.each_ref().map(|answer| answer.is_finished());
    assert_eq!(stays("what clients have heard", seconds(1), heard).await, [false; 7]);
    get(&a, "/unstall").await;
    let answers: Vec<_> = join_all(answers).await.into_iter().map(Result::unwrap).collect();
    assert_eq!(answers, [true; 7]);
}

#[tokio::test]
async fn events_that_are_streamed_at_once_share_a_few_saves_and_the_metrics_count_them() {
    let space = Space::new().await;
    let metrics_address = format!("{}:17091", loopback());
    let store = files(&space);
    let flags = [store.as_str(), "--save=before-reply", "--metrics-listen", &metrics_address];
    let (_operator, a) = one_host(&space, "none", &flags).await;
    assert_eq!(post(&a, "/rooms/room/burst", "").await.1.matches("data: ").count(), 200);
    let states: u32 = get(&a, "/states-given").await.1.parse().unwrap();
    assert!((1..=20).contains(&states), "{states}");

    let _b = space.host("b", "none", &flags[..2]).await;
    super::move_room(&space).await;
    let scrape = async || text(http().get(format!("http://{metrics_address}/metrics"))).await.1;
    let has_freeze =
        |text: &String| Metrics::parse(text).sum("sojourn_host_freeze_seconds_count") > 0.0;
    let text = until("the freeze is counted", scrape, has_freeze).await;
    let metrics = Metrics::parse(&text);
    for name in
        ["save_seconds_count", "save_bytes_sum", "held_reply_seconds_count", "server_healthy"]
    {
        assert!(metrics.sum(&format!("sojourn_host_{name}")) > 0.0, "{name}: {text}");
    }
    let mut promtool = tool("promtool");
    promtool.args(["check", "metrics"]);
    run(promtool, &text).await.ok();
}

#[tokio::test]
async fn the_end_of_a_session_is_not_confirmed_while_the_store_is_away() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[&files(&space)]).await;
    let mut socket = connect(&format!("ws://{}/rooms/room", a.address())).await;
    // A file where the store's folder should be fails every request.
    let (saves, aside) = (space.file("saves"), space.file("aside"));
    std::fs::rename(&saves, &aside).unwrap();
    std::fs::write(&saves, "").unwrap();
    let report = http().post(format!("http://{}/rooms/room/report", a.address()));
    let report = tokio::spawn(text(report.json(&json!({ "finished": true }))));
    assert_eq!(close_code(&mut socket).await, 1012);
    assert_ne!(report.await.unwrap().0, 204);
    std::fs::remove_file(&saves).unwrap();
    std::fs::rename(&aside, &saves).unwrap();
    space.until_census(&[]).await;
}

#[tokio::test]
async fn a_session_that_has_only_answered_errors_is_not_saved() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[&files(&space), "--save=before-reply"]).await;
    assert_eq!(get(&a, "/rooms/room/missing").await.0, 404);
    assert_eq!(post(&a, "/rooms/room/missing", "").await.0, 404);
    assert_eq!(get(&a, "/states-given").await.1, "0");
    assert_eq!(post(&a, "/rooms/room", "kept").await.0, 200);
    assert_ne!(get(&a, "/states-given").await.1, "0");
}

#[tokio::test]
async fn the_host_speaks_http_as_browsers_and_proxies_expect() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[]).await;
    let ask = async |line: &str, rest: &str| {
        raw(a.address(), &format!("{line} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{rest}"))
            .await
    };
    let preflight = "Origin: http://page\r\nAccess-Control-Request-Method: POST\r\n\r\n";
    for line in ["OPTIONS /rooms/room/headers", "OPTIONS /rooms/unknown/headers"] {
        let answer = ask(line, preflight).await;
        assert!(answer.starts_with("HTTP/1.1 200") && !answer.contains("sojourn-"), "{answer}");
    }
    let answer = ask("POST /rooms/room/misdirected", "\r\n").await;
    assert!(
        answer.starts_with("HTTP/1.1 421") && answer.contains("sojourn-origin: server"),
        "{answer}"
    );
    let answer = ask("GET /rooms/room/hints", "\r\n").await;
    assert!(answer.starts_with("HTTP/1.1 103") && answer.contains("HTTP/1.1 200"), "{answer}");
    let answer =
        ask("GET /rooms/room/echo", "Transfer-Encoding: chunked\r\n\r\n5\r\nquery\r\n0\r\n\r\n")
            .await;
    assert!(answer.contains("query"), "{answer}");

    let answer = ask("GET /rooms/room/raw-headers", "X-Forwarded-For: 192.0.2.1\r\n\r\n").await;
    assert_eq!(answer.matches("x-forwarded-for").count(), 1, "{answer}");
    let uid = space.get("sessions/room").await["metadata"]["uid"].as_str().unwrap().to_owned();
    let released_gateway = format!(
        "Sojourn-Uid: {uid}\r\nX-Forwarded-For: 192.0.2.1\r\nX-Forwarded-For: 192.0.2.1, 192.0.2.2\r\n\r\n"
    );
    let answer = ask("GET /rooms/room/raw-headers", &released_gateway).await;
    assert!(answer.matches("192.0.2.1").count() == 1 && answer.contains("192.0.2.2"), "{answer}");

    let upload = "POST /rooms/unknown HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000\r\n\r\nbegun";
    let answer = raw(a.address(), upload).await;
    assert!(answer.starts_with("HTTP/1.1 421") && answer.contains("connection: close"), "{answer}");
    assert!(!answer.contains("sojourn-origin"), "{answer}");
}
