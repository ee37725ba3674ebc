//! Servers that are up, but whose word cannot be taken.

use futures::SinkExt;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::{files, get, move_room, one_host, post, text};
use crate::support::*;

const READY: &str = "/.well-known/sojourn/ready";

async fn hosting(space: &Space, name: &str, flags: &[&str], server: &[String]) -> RoomServer {
    space.room_server(name, &borrowed(&hosted(flags, server))).await
}

/// A pool with `server` as `a`, which has the Session `room`.
async fn pool_of(space: &Space, flags: &[&str], server: &[String]) -> (Operator, RoomServer) {
    let operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let a = hosting(space, "a", flags, server).await;
    space.session("room", json!({})).await;
    space.until_on("room", "a").await;
    (operator, a)
}

fn gunicorn(workers: usize) -> Vec<String> {
    let folder = checkout("tests/programs");
    let script = format!(
        "PYTHONDONTWRITEBYTECODE=1 exec gunicorn --chdir \"$0\" --bind 127.0.0.1:$PORT --workers {workers} wsgi_server"
    );
    vec!["sh".to_owned(), "-c".to_owned(), script, folder.display().to_string()]
}

async fn worker(host: &RoomServer) -> Pid {
    Pid::from_raw(get(host, "/pid").await.1.parse().unwrap())
}

async fn until_room_is(host: &RoomServer, expected: &str) {
    let room = async || get(host, "/rooms/room").await;
    until("the room is back", room, |(status, room)| *status == 200 && room == expected).await;
}

#[tokio::test]
async fn a_state_with_no_length_is_put_with_one_and_is_not_moved_when_it_breaks_off() {
    let space = Space::new().await;
    let server = python("tests/programs/wsgi_server.py");
    let (operator, a) = pool_of(&space, &[], &server).await;
    let b = hosting(&space, "b", &[], &server).await;
    for _ in 0..10 {
        post(&a, "/rooms/room", "line").await;
    }
    post(&a, "/break", "2 5 3 2").await;
    space.edit("servers/a", json!({ "drain": true })).await;
    space.until_on("room", "b").await;
    assert_eq!(get(&b, "/rooms/room").await.1, "10");
    assert!(operator.metric("sojourn_handoff_failures_total").await >= 1.0);
    assert!(a.process.log().contains("has no Content-Length"), "{}", a.process.log());
}

#[tokio::test]
async fn a_chunked_state_reaches_a_server_that_reads_by_length() {
    let space = Space::new().await;
    let (_operator, a) = pool_of(&space, &[], &gunicorn(1)).await;
    let b = hosting(&space, "b", &[], &python("tests/programs/wsgi_server.py")).await;
    for _ in 0..3 {
        post(&a, "/rooms/room", &"x".repeat(1 << 20)).await;
    }
    move_room(&space).await;
    assert_eq!(get(&b, "/rooms/room").await.1, "3");
}

#[tokio::test]
async fn a_worker_that_gunicorn_restarts_or_replaces_is_given_its_sessions_again() {
    let space = Space::new().await;
    let store = files(&space);
    let flags = [store.as_str(), "--save=before-reply"];
    let (_operator, a) = pool_of(&space, &flags, &gunicorn(1)).await;
    assert_eq!(post(&a, "/rooms/room", "kept").await, (200, "1".to_owned()));
    let first = worker(&a).await;
    kill(first, Signal::SIGKILL).unwrap();
    until_room_is(&a, "1").await;

    assert_eq!(post(&a, "/rooms/room", "kept").await, (200, "2".to_owned()));
    let second = worker(&a).await;
    a.process.signal(Signal::SIGHUP);
    until("there is a new worker", async || worker(&a).await, |now| *now != second).await;
    until_room_is(&a, "2").await;
    assert!(!a.process.log().contains("several worker"), "{}", a.process.log());
}

#[tokio::test]
async fn a_worker_that_a_node_cluster_restarts_is_given_its_sessions_again() {
    let space = Space::new().await;
    let store = files(&space);
    let flags = [store.as_str(), "--save=before-reply"];
    let (_operator, a) = one_host(&space, "workers-1", &flags).await;
    post(&a, "/rooms/room", "kept").await;
    kill(worker(&a).await, Signal::SIGKILL).unwrap();
    until_room_is(&a, r#"["kept"]"#).await;
}

#[tokio::test]
async fn with_ignore_workers_a_new_worker_costs_no_session() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "workers-1", &["--ignore-workers"]).await;
    let first = worker(&a).await;
    kill(first, Signal::SIGKILL).unwrap();
    let is_given_up = async || a.process.log().contains("have to be restored");
    assert!(!stays("what the host says", seconds(1), is_given_up).await);
    until_room_is(&a, "[]").await;
    assert_ne!(worker(&a).await, first);
    assert!(space.bereaved().await.is_empty());
}

#[tokio::test]
async fn several_workers_get_a_message_that_names_the_cure() {
    for is_node in [false, true] {
        let space = Space::new().await;
        let server = if is_node { space.odd_server("workers-2") } else { gunicorn(2) };
        let (_operator, a) = pool_of(&space, &[], &server).await;
        until("the host says so", async || a.process.log(), |log| log.contains("Run one worker"))
            .await;
    }
}

#[tokio::test]
async fn a_session_that_the_server_has_forgotten_is_restored() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[&files(&space), "--save=before-reply"]).await;
    post(&a, "/rooms/room", "kept").await;
    get(&a, "/forget/room").await;
    until_room_is(&a, r#"["kept"]"#).await;
}

#[tokio::test]
async fn a_session_that_the_server_has_forgotten_during_a_move_is_reported() {
    // With no store, the first GET that this server is ever asked is the one that fails.
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[]).await;
    let _b = space.host("b", "none", &[]).await;
    post(&a, "/rooms/room", "lost").await;
    get(&a, "/forget/room").await;
    space.edit("servers/a", json!({ "drain": true })).await;
    space.until_on("room", "b").await;
    assert_eq!(space.bereaved().await, ["room"]);
}

#[tokio::test]
async fn a_server_that_lacks_the_get_route_keeps_its_sessions() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "no-GET", &[&files(&space), "--save=100ms"]).await;
    post(&a, "/rooms/room", "kept").await;
    let failures = async || a.process.log().matches("route may be missing").count();
    until("a save has failed", failures, |count| *count > 0).await;
    assert_eq!(get(&a, "/rooms/room").await.1, r#"["kept"]"#);
}

#[tokio::test]
async fn a_server_that_hangs_loses_its_rooms_to_another_and_comes_back() {
    let space = Space::new().await;
    let store = files(&space);
    let flags = [store.as_str(), "--save=before-reply", "--health-timeout=1s"];
    let (_operator, a) = one_host(&space, "none", &flags).await;
    post(&a, "/rooms/room", "kept").await;
    let b = space.host("b", "none", &flags[..2]).await;
    let token = space.secret("rooms-handoff", "token").await;
    let inventory = async || {
        text(http().get(format!("{}/sojourn/v1/sessions", a.handoff_url())).bearer_auth(&token))
            .await
    };
    let server = worker(&a).await;
    kill(server, Signal::SIGSTOP).unwrap();
    until("the host says so", inventory, |(status, _)| *status == 503).await;
    assert_eq!(get(&a, READY).await.0, 503);
    until_room_is(&b, r#"["kept"]"#).await;
    kill(server, Signal::SIGCONT).unwrap();
    until("the host is well", inventory, |(status, _)| *status == 200).await;
    assert_eq!(get(&a, READY).await.0, 200);
}

#[tokio::test]
async fn a_server_that_leaves_unknown_paths_unanswered_is_judged_by_its_states_and_frames() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "mute", &["--health-timeout=2s"]).await;
    let mut socket = connect(&format!("ws://{}/rooms/room", a.address())).await;
    let is_called_hung = async || a.process.log().contains("has answered nothing");
    assert!(!stays("the host's verdict", seconds(7), is_called_hung).await);
    assert_ne!(get(&a, "/states-given").await.1, "0");

    get(&a, "/stall").await;
    until("the host calls it hung", is_called_hung, |is_hung| *is_hung).await;
    socket.send("anyone there?".into()).await.unwrap();
    until("it is well", async || a.process.log(), |log| log.contains("answers again")).await;
}
