//! What clients see when their session leaves its server, in each of the ways that it can.

use std::time::Instant;

use futures::SinkExt;

use super::stub::{Stub, assert_echoes, assert_hears, stream_for_upgrade};
use crate::host::text;
use crate::support::*;

async fn stage(keys: &[&str], flags: &[&str]) -> (Space, Gateway, Stub, Stub) {
    let space = Space::new().await;
    let (old, new) = (Stub::start().await, Stub::start().await);
    for key in keys {
        old.own(&space, key).await;
    }
    let gateway = space.gateway(flags).await;
    (space, gateway, old, new)
}

async fn until_routed_to(gateway: &Gateway, key: &str, server: &Stub) {
    let probe = async || {
        text(http().get(gateway.url(&format!("{key}/probe")))).await;
        server.count(&format!("GET /rooms/{key}/probe"))
    };
    until("the gateway has the new listing", probe, |count| *count > 0).await;
}

#[tokio::test]
async fn an_owner_that_has_lost_its_session_is_left_with_no_wait_for_a_farewell() {
    let keys = ["failed-over", "orphaned", "deleted"];
    let (space, gateway, old, new) = stage(&keys, &[]).await;
    for key in keys {
        let mut socket = connect(&gateway.socket_url(key)).await;
        assert_echoes(&mut socket, "before").await;
        let events = http().get(gateway.url(&format!("{key}/events"))).send().await.unwrap();
        let instead = stream_for_upgrade(&gateway.url(&format!("{key}/events"))).await;
        let request = tokio::spawn(text(http().post(gateway.url(&format!("{key}/never")))));
        old.until_seen(&format!("POST /rooms/{key}/never")).await;
        match key {
            "failed-over" => new.take(&space, key, 2, 2).await,
            "orphaned" => {
                let status = json!({ "status": { "phase": "Pending", "address": null } });
                space.patch("sessions/orphaned/status", status).await;
            }
            _ => space.delete("sessions/deleted").await,
        }
        let began = Instant::now();
        assert_eq!(close_code(&mut socket).await, 4010, "{key}");
        assert_eq!(request.await.unwrap().0, 502, "{key}");
        assert!(events.text().await.is_err(), "{key}");
        assert!(instead.text().await.is_err(), "{key}");
        assert!(began.elapsed() < seconds(5), "{key}: a farewell was waited for");
    }
}

#[tokio::test]
async fn what_a_frozen_owner_cannot_have_acted_on_goes_to_the_new_one() {
    let (space, gateway, mut old, new) = stage(&[], &[]).await;
    // Nothing accepts here. Its queue takes two connections, and any later one hangs.
    let frozen = tokio::net::TcpSocket::new_v4().unwrap();
    frozen.bind((loopback(), 0).into()).unwrap();
    let frozen = frozen.listen(1).unwrap();
    old.address = frozen.local_addr().unwrap().to_string();
    old.own(&space, "room").await;
    let gauge = async |name: &str| gateway.metric(&format!("sojourn_gateway_{name}")).await;
    until("it is listed", async || gauge("sessions").await, |count| *count == 1.0).await;
    let url = gateway.socket_url("room");
    let socket = tokio::spawn(async move { connect(&url).await });
    let _opening = frozen.accept().await.unwrap();
    let fill = async || tokio::net::TcpStream::connect(&old.address).await.unwrap();
    let _queue = [fill().await, fill().await];
    let request = tokio::spawn(text(http().post(gateway.url("room/upload")).body("once")));
    until("both wait", async || gauge("connections").await, |count| *count == 2.0).await;

    new.take(&space, "room", 2, 2).await;
    assert_eq!(request.await.unwrap(), (200, "4".to_owned()));
    assert_echoes(&mut socket.await.unwrap(), "hello").await;
}

#[tokio::test]
async fn in_a_move_input_waits_for_the_new_server_and_what_cannot_follow_is_closed() {
    let (space, gateway, old, new) = stage(&["room"], &[]).await;
    let mut follows = connect(&gateway.socket_url("room")).await;
    let mut declined = connect(&gateway.socket_url("room/declines")).await;
    let mut plain = connect(&gateway.socket_url("room/plain")).await;
    assert_echoes(&mut follows, "before").await;
    new.take(&space, "room", 2, 1).await;
    assert_eq!(close_code(&mut plain).await, 4010);

    follows.send("meanwhile".into()).await.unwrap();
    until_routed_to(&gateway, "room", &new).await;
    old.release();
    assert_hears(&mut follows, "meanwhile").await;
    assert_eq!([old.count("meanwhile"), new.count("meanwhile"), new.count("before")], [0, 1, 0]);
    assert_eq!(close_code(&mut declined).await, 4010);
    assert_eq!(new.count("GET /rooms/room/declines"), 1);

    follows.send("crash".into()).await.unwrap();
    assert_eq!(close_code(&mut follows).await, 4010);
    for reason in ["Moved", "NotResumed", "Broken"] {
        let series = format!("sojourn_gateway_sockets_dropped_total {reason}");
        assert_eq!(gateway.metric(&series).await, 1.0, "{reason}");
    }
}

#[tokio::test]
async fn a_servers_own_421_reaches_the_client_and_a_bare_one_in_a_move_does_not() {
    let (space, gateway, old, new) = stage(&["served", "fresh", "moves"], &[]).await;
    let post = async |path: &str| text(http().post(gateway.url(path)).body("once")).await;
    assert_eq!([post("served/upload").await.0, post("moves/upload").await.0], [200, 200]);
    let paths = ["served/marked", "served/unmarked", "fresh/unmarked"];
    for answer in futures::future::join_all(paths.map(&post)).await {
        assert_eq!(answer, (421, "mine".to_owned()));
    }
    assert_eq!(paths.map(|path| old.count(&format!("POST /rooms/{path}"))), [1, 1, 4]);
    assert_eq!(post("served/late").await.0, 200);

    old.release();
    let commit = async {
        let refused = async || old.count("POST /rooms/moves/upload");
        until("the old server has refused it", refused, |count| *count == 2).await;
        new.take(&space, "moves", 2, 1).await;
    };
    assert_eq!(tokio::join!(post("moves/upload"), commit).0, (200, "4".to_owned()));
}

#[tokio::test]
async fn it_listens_through_its_shutdown_delay_and_then_closes_with_each_sockets_code() {
    let flags = ["--shutdown-delay=8s", "--drain-time=100ms"];
    let (_space, mut gateway, _server, _) = stage(&["room"], &flags).await;
    let began = Instant::now();
    gateway.process.signal(Signal::SIGTERM);
    let readiness =
        async || text(http().get(format!("http://{}:17091/readyz", gateway.ip))).await.0;
    until("it is not ready", readiness, |status| *status == 503).await;
    let mut socket = connect(&gateway.socket_url("room")).await;
    assert_eq!(close_code(&mut socket).await, 4010);
    assert!(began.elapsed() >= seconds(8) && gateway.process.exited().await.success());
}

#[tokio::test]
async fn the_debug_log_follows_a_request_and_a_socket_by_their_key() {
    let mut space = Space::new().await;
    space.environment.push(("RUST_LOG".to_owned(), "sojourn=debug".to_owned()));
    let server = Stub::start().await;
    server.own(&space, "room").await;
    let gateway = space.gateway(&[]).await;
    text(http().get(gateway.url("room?token=secret"))).await;
    connect(&gateway.socket_url("room")).await.close(None).await.unwrap();
    let has = |log: &str, span, event| {
        log.lines().any(|line| [span, "key=\"room\"", event].iter().all(|part| line.contains(part)))
    };
    let is_whole = |log: &String| has(log, "request{", "answered") && has(log, "socket{", "closed");
    let log = until("both are in the log", async || gateway.process.log(), is_whole).await;
    assert!(!log.contains("secret"), "{log}");
}

#[tokio::test]
async fn a_socket_that_is_ahead_of_the_listing_is_neither_held_up_nor_closed_by_it() {
    let (space, gateway, first, second) = stage(&["room"], &[]).await;
    let third = Stub::start().await;
    let mut socket = connect(&gateway.socket_url("room")).await;
    for (from, to) in [(&first, &second), (&second, &third)] {
        from.release_to(to);
        to.until_seen("GET /rooms/room").await;
        assert_echoes(&mut socket, "moved").await;
    }
    // The listing shows only the first of the two moves.
    second.take(&space, "room", 2, 1).await;
    let probe = tokio::spawn(http().get(gateway.url("room/probe")).send());
    second.until_seen("GET /rooms/room/probe").await;
    probe.abort();
    for text in ["still", "here"] {
        assert_echoes(&mut socket, text).await;
    }
}

#[tokio::test]
async fn a_socket_in_a_move_tries_again_after_a_bare_421_with_no_change_to_the_listing() {
    let (space, gateway, old, new) = stage(&["room"], &[]).await;
    let mut socket = connect(&gateway.socket_url("room")).await;
    old.release();
    until("it has tried again", async || old.count("GET /rooms/room"), |count| *count > 3).await;
    new.take(&space, "room", 2, 1).await;
    assert_echoes(&mut socket, "moved").await;
}

#[tokio::test]
async fn a_request_for_a_session_that_fails_to_start_is_told_that_it_is_not_ready() {
    let (space, gateway, server, _) = stage(&["room"], &["--wait=2s"]).await;
    let request = tokio::spawn(text(http().post(gateway.url("room/parked"))));
    server.until_seen("POST /rooms/room/parked").await;
    let ready = json!({ "type": "Ready", "status": "False", "reason": "ActivationFailed", "message": "no store", "lastTransitionTime": "2026-01-01T00:00:00Z" });
    let status = json!({ "phase": "Pending", "address": null, "conditions": [ready] });
    space.patch("sessions/room/status", json!({ "status": status })).await;
    // This is longer than a server that has lost a session is given.
    tokio::time::sleep(seconds(1)).await;
    server.release();
    let (status, body) = request.await.unwrap();
    assert!(status == 503 && body.contains("ActivationFailed"), "{status} {body}");
}
