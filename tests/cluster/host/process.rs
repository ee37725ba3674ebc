//! The host as a container's first process, and by itself.

use super::{files, get, one_host, post};
use crate::support::*;

#[tokio::test]
async fn under_a_shell_the_server_finishes_its_shutdown_after_a_drain_by_any_stop_signal() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    space.session("room", json!({})).await;
    let shell = ["sh", "-c", "\"$0\" \"$@\"; true"].map(str::to_owned);
    let server = [&shell[..], &space.odd_server("stops-slowly")].concat();
    let start = async |name: &str| {
        space.room_server(name, &borrowed(&hosted(&["--stop-signal=usr2"], &server))).await
    };
    let mut host = start("first").await;
    space.until_on("room", "first").await;
    post(&host, "/rooms/room", "kept").await;
    for signal in [Signal::SIGTERM, Signal::SIGQUIT, Signal::SIGUSR2] {
        let next = start(&signal.as_str().to_lowercase()).await;
        host.process.signal(signal);
        assert!(host.process.exited().await.success(), "{}", host.process.log());
        assert!(host.process.log().contains(&format!("the server has shut down after {signal}")));
        assert_eq!(get(&next, "/rooms/room").await.1, r#"["kept"]"#);
        host = next;
    }
    // A kill would take only the shell with it, and leave the server running.
    space.delete("sessions/room").await;
    host.process.signal(Signal::SIGTERM);
    assert!(host.process.exited().await.success());
}

#[tokio::test]
async fn a_host_that_is_run_by_itself_says_what_it_lacks() {
    let space = Space::new().await;
    let arguments = hosted(&[], &space.odd_server("none"));
    let no_token = space.file("no-token");
    let host =
        RoomServer::start(&space, "alone", loopback(), &no_token, &borrowed(&arguments)).await;
    let says_all = |log: &String| {
        ["no handoff token", "no operator has called", "sojourn dev"]
            .iter()
            .all(|it| log.contains(it))
    };
    until("it has said so", async || host.process.log(), says_all).await;
}

#[tokio::test]
async fn keep_says_whether_a_session_has_a_history() {
    for (keep, has_history) in [("--keep=7d", true), ("--keep=0s", false)] {
        let space = Space::new().await;
        let (_operator, mut a) = one_host(&space, "none", &[&files(&space), keep]).await;
        post(&a, "/rooms/room", "kept").await;
        space.delete("sessions/room").await;
        a.process.signal(Signal::SIGTERM);
        assert!(a.process.exited().await.success());
        let mut find = tool("find");
        find.arg(space.file("saves")).args(["-type", "f"]);
        let objects = run(find, "").await.ok();
        assert!(!objects.is_empty());
        assert_eq!(objects.contains("/.history/"), has_history, "{objects}");
    }
}
