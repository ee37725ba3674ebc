//! A socket gets the exact stream through a move, or a close.

use futures::future::join_all;
use futures::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Message};

use super::{get, move_room, one_host, text};
use crate::support::*;

async fn next_text(socket: &mut Socket) -> String {
    let next = tokio::time::timeout(seconds(60), socket.next()).await.expect("a message comes");
    match next.unwrap().unwrap() {
        Message::Text(text) => text.to_string(),
        other => panic!("{other:?}"),
    }
}

async fn assert_echoed(socket: &mut Socket, message: &str) {
    socket.send(message.into()).await.unwrap();
    assert_eq!(next_text(socket).await, message);
}

#[tokio::test]
async fn with_reconnect_a_move_closes_sockets_with_the_chosen_code_and_an_abort_closes_none() {
    let space = Space::new().await;
    let (operator, a) = one_host(&space, "says-reconnect", &["--sockets=resume"]).await;
    let gateway = space.gateway(&[]).await;
    let mut socket = connect(&gateway.socket_url("room")).await;
    assert_echoed(&mut socket, "before").await;
    let refuser = space.host("refuser", "refuses-states", &[]).await;
    space.edit("servers/a", json!({ "drain": true })).await;
    operator.until_metric("sojourn_handoff_failures_total", |count| count >= 1.0).await;
    assert_echoed(&mut socket, "after the abort").await;
    space.delete("servers/refuser").await;
    drop(refuser);

    let b = space.host("b", "none", &["--sockets=reconnect", "--close-code=4020"]).await;
    assert_eq!(close_code(&mut socket).await, 4010);
    let mut socket = connect(&format!("ws://{}/rooms/room", b.address())).await;
    assert_echoed(&mut socket, "on b").await;
    drop(http().get(format!("http://{}/exit", b.address())).send().await);
    assert_eq!(close_code(&mut socket).await, 4020);
    assert!(!(a.process.log() + &b.process.log()).contains("has not said"));
    space.run("sojourn host --close-code 1006 -- true").await.fails_with(&["3000 to 4999"]);
}

#[tokio::test]
async fn a_server_that_says_nothing_is_warned_and_only_handshakes_are_closed() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[]).await;
    let (_b, gateway) = (space.host("b", "none", &[]).await, space.gateway(&[]).await);
    let mut plain = connect(&gateway.socket_url("room")).await;
    let mut engine_io = connect(&gateway.socket_url("room?EIO=4&transport=websocket")).await;
    let opening = ClientRequestBuilder::new(gateway.socket_url("room").parse().unwrap());
    let opening = opening.with_sub_protocol("graphql-transport-ws");
    let mut graphql = tokio_tungstenite::connect_async(opening).await.unwrap().0;
    move_room(&space).await;
    assert_eq!([close_code(&mut engine_io).await, close_code(&mut graphql).await], [1012; 2]);
    assert_echoed(&mut plain, "still here").await;
    assert_eq!(a.process.log().matches("--sockets reconnect").count(), 1);
}

#[tokio::test]
async fn a_declined_socket_is_closed_and_its_room_does_not_wait_for_it() {
    let mut space = Space::new().await;
    space.environment.push(("RUST_LOG".to_owned(), "info,sojourn::host=debug".to_owned()));
    let (_operator, _a) = one_host(&space, "none", &[]).await;
    let (b, gateway) = (space.host("b", "none", &[]).await, space.gateway(&[]).await);
    let mut stays = connect(&gateway.socket_url("room")).await;
    // The wait was 3 s every time, so one quick move shows that it is gone, however busy the machine.
    let pause = async || {
        let mut refused = connect(&gateway.socket_url("room/refused")).await;
        let mut expired = connect(&gateway.socket_url("room/expired")).await;
        move_room(&space).await;
        assert_eq!([close_code(&mut refused).await, close_code(&mut expired).await], [1012, 4401]);
        let began = std::time::Instant::now();
        assert_echoed(&mut stays, "at once").await;
        began.elapsed()
    };
    until("a move is quick", pause, |pause| *pause < seconds(1)).await;
    assert!(b.process.log().contains(r#"socket{key="room"}"#), "{}", b.process.log());
}

#[tokio::test]
async fn nobody_is_told_that_the_others_have_left_in_a_move() {
    let space = Space::new().await;
    let (_operator, _a) = one_host(&space, "none", &[]).await;
    let (_b, gateway) = (space.host("b", "none", &[]).await, space.gateway(&[]).await);
    let url = gateway.socket_url("room/presence");
    let mut sockets = join_all((0..60).map(|_| connect(&url))).await;
    for _ in 0..3 {
        move_room(&space).await;
        sockets[0].send("moved".into()).await.unwrap();
        assert_eq!(join_all(sockets.iter_mut().map(next_text)).await, ["moved"; 60]);
    }
}

#[tokio::test]
async fn a_slow_listener_whose_queue_the_pong_overtakes_gets_everything_or_a_close() {
    let space = Space::new().await;
    let (_operator, _a) = one_host(&space, "none", &[]).await;
    let (_b, gateway) = (space.host("b", "none", &[]).await, space.gateway(&[]).await);
    let mut slow = connect(&gateway.socket_url("room/queued")).await;
    move_room(&space).await;
    assert_eq!(text(http().post(gateway.url("room")).body("1000")).await.0, 200);
    for number in 0..=1000 {
        match slow.next().await.unwrap().unwrap() {
            Message::Close(_) => break,
            message => assert_eq!(message.to_text().unwrap().trim(), number.to_string()),
        }
    }
}

#[tokio::test]
async fn a_server_that_ticks_keeps_its_socket_and_one_that_stamps_its_state_and_queues_does_not() {
    for (flaw, action, stays_open) in [("none", "ticking", true), ("stamps", "paced", false)] {
        let space = Space::new().await;
        let (_operator, _a) = one_host(&space, flaw, &[]).await;
        let (_b, gateway) = (space.host("b", flaw, &[]).await, space.gateway(&[]).await);
        let is_open_after_a_move = async || {
            let mut socket = connect(&gateway.socket_url(&format!("room/{action}"))).await;
            next_text(&mut socket).await;
            move_room(&space).await;
            drop(socket.send("moved".into()).await);
            loop {
                match socket.next().await {
                    Some(Ok(Message::Text(text))) if text == "moved" => return true,
                    Some(Ok(Message::Text(_))) => {}
                    _ => return false,
                }
            }
        };
        if stays_open {
            // A machine that is too busy to show the steps closes the socket, which is safe.
            until("the socket is resumed", is_open_after_a_move, |is_open| *is_open).await;
        } else {
            assert!(!is_open_after_a_move().await);
        }
    }
}

#[tokio::test]
async fn with_reconnect_a_long_poll_does_not_hold_a_move_up_and_is_asked_again() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &["--request-grace=10m"]).await;
    let (_b, gateway) = (space.host("b", "none", &[]).await, space.gateway(&[]).await);
    let poll = tokio::spawn(text(http().get(gateway.url("room/poll?EIO=4&transport=polling"))));
    until("it polls", async || get(&a, "/logs").await.1, |logs| logs.contains("polled")).await;
    move_room(&space).await;
    assert_eq!(poll.await.unwrap(), (200, "again".to_owned()));
}

#[tokio::test]
async fn a_server_closes_one_connection_or_all_with_a_report() {
    let space = Space::new().await;
    let (_operator, _a) = one_host(&space, "none", &[]).await;
    let gateway = space.gateway(&[]).await;
    let report = async |close: Value| {
        text(http().post(gateway.url("room/report")).json(&json!({ "close": close }))).await.0
    };
    let mut banned = connect(&gateway.socket_url("room/headers")).await;
    let mut other = connect(&gateway.socket_url("room")).await;
    let headers: Value = serde_json::from_str(&next_text(&mut banned).await).unwrap();
    assert_eq!(report(json!({ "code": 1006 })).await, 400);
    assert_eq!(report(json!({ "code": 1012, "reason": "sojourn:moved:0:" })).await, 400);
    assert_eq!(
        report(json!({ "connection": headers["sojourn-connection"], "code": 4403 })).await,
        204
    );
    assert_eq!(close_code(&mut banned).await, 4403);
    assert_echoed(&mut other, "still here").await;
    assert_eq!(report(json!({ "code": 4000, "reason": "log in again" })).await, 204);
    assert_eq!(close_code(&mut other).await, 4000);
}
