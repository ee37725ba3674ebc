//! Sessions move with their state, while clients write to them.

use crate::support::*;

/// An operator, and a server `a` that has `rooms` rooms.
pub async fn rooms_on_a(space: &Space, rooms: usize, migration: Value) -> (Operator, RoomServer) {
    let operator = space.operator().await;
    space.handoff_pool(migration).await;
    let a = space.room_server("a", &[]).await;
    space.rooms(0..rooms, json!({})).await;
    space.until_census(&[("a", rooms)]).await;
    (operator, a)
}

pub async fn drain(space: &Space, server: &str) {
    space.edit(&format!("servers/{server}"), json!({ "drain": true })).await;
}

#[tokio::test]
async fn a_drain_carries_every_room_with_two_writes_each_within_the_limits() {
    let space = Space::new().await;
    let (api, through_proxy) = Proxy::to_api_server(&space).await;
    let operator = space
        .operator_with(&[&through_proxy, "--allow-cidr=127.0.0.0/8", "--lease-duration=60s"])
        .await;
    space.handoff_pool(json!({ "maxConcurrent": 3 })).await;
    let mut a = space.room_server("a", &[]).await;
    space.rooms(0..40, json!({})).await;
    space.until_census(&[("a", 40)]).await;
    let _others = [space.room_server("b", &[]).await, space.room_server("c", &[]).await];
    let writers = space.writers(&[&operator], 40, 50).await;

    // SIGTERM alone is enough: the server asks to be emptied, and stays until it is.
    a.process.signal(Signal::SIGTERM);
    assert!(a.process.exited().await.success());
    space.until_census(&[("b", 20), ("c", 20)]).await;
    assert_eq!(writers.assert_intact().await.pauses.len(), 40);
    assert_eq!(operator.metric("sojourn_handoff_pause_seconds_count").await, 40.0);

    let writes: Vec<_> = api
        .seen()
        .into_iter()
        .filter(|request| request.method == "PUT" && request.path.contains("/sessions/"))
        .collect();
    assert_eq!(writes.len(), 40 + 2 * 40);
    let in_flight = writes[40..].iter().scan(0, |count, write| {
        *count += if write.body.contains("Migrating") { 1 } else { -1 };
        Some(*count)
    });
    assert_eq!(in_flight.max(), Some(3));
}

#[tokio::test]
async fn a_large_state_moves_without_passing_through_the_operator() {
    let space = Space::new().await;
    let (operator, _a) = rooms_on_a(&space, 1, json!({})).await;
    let b = space.room_server("b", &[]).await;
    let writers = space.writers(&[&operator], 1, 20).await;
    space.configure_room("room-0", json!({ "padding": 64 << 20 })).await;
    let before = operator.process.peak_memory();
    drain(&space, "a").await;
    space.until_on("room-0", "b").await;
    writers.assert_intact().await;
    assert!(
        b.process.peak_memory() > 64.0 && operator.process.peak_memory() < before + 4.0,
        "{before} MiB before"
    );
}

#[tokio::test]
async fn a_room_whose_handoff_hangs_keeps_serving_backs_off_and_delays_no_other() {
    let space = Space::new().await;
    let (operator, _a) = rooms_on_a(&space, 20, json!({ "timeout": "10s" })).await;
    let b = space.room_server("b", &[]).await;
    let writers = space.writers(&[&operator], 20, 50).await;
    space.configure_room("room-0", json!({ "snapshotMillis": 3_600_000 })).await;
    drain(&space, "a").await;

    let moved = async || {
        space
            .list("sessions")
            .await
            .iter()
            .filter(|session| session["status"]["server"] == "b")
            .count()
    };
    until("the others have moved", moved, |moved| *moved == 19).await;
    assert_eq!(
        space.status("sessions/room-0").await["epoch"],
        1,
        "they did not wait for its first timeout"
    );
    assert!(
        space
            .until_reason("sessions/room-0", "HandoffFailed", "LoadFailed")
            .await
            .contains("did not answer in time")
    );
    space.until_event("room-0", "HandoffFailed").await;
    writers.assert_intact().await;

    // After its third failure it rests for 4 s.
    space.until_status("sessions/room-0", |status| status["epoch"] == 7).await;
    assert_eq!(
        stays("the phase", seconds(2), async || space.status("sessions/room-0").await["phase"]
            .clone())
        .await,
        "Assigned"
    );
    assert_eq!(
        (
            operator.metric("sojourn_handoff_failures_total Load").await,
            b.stages(&space).await.len()
        ),
        (3.0, 19)
    );

    space.configure_room("room-0", json!({})).await;
    assert_eq!(condition(&space.until_on("room-0", "b").await, "HandoffFailed"), &Value::Null);
    writers.assert_intact().await;
}

#[tokio::test]
async fn a_target_that_refuses_or_dies_leaves_the_source_serving() {
    let space = Space::new().await;
    let (operator, _a) = rooms_on_a(&space, 1, json!({})).await;
    let writers = space.writers(&[&operator], 1, 20).await;
    let _refuses = space.room_server("refuses", &["--refuse-moves"]).await;
    drain(&space, "a").await;
    assert!(
        space
            .until_reason("sessions/room-0", "HandoffFailed", "PrepareFailed")
            .await
            .contains("--refuse-moves")
    );
    writers.assert_intact().await;

    space.configure_room("room-0", json!({ "snapshotMillis": 3_000 })).await;
    let dies = space.room_server("dies", &[]).await;
    until(
        "the move to it has begun",
        async || dies.stages(&space).await,
        |stages| *stages == ["Prepared"],
    )
    .await;
    drop(dies);
    operator.until_metric("sojourn_handoff_failures_total Load", |failures| failures >= 1.0).await;
    writers.assert_intact().await;
    assert_eq!(space.status("sessions/room-0").await["server"], "a");
}

#[tokio::test]
async fn a_server_that_restarts_empty_is_noticed_and_the_loss_reported() {
    let space = Space::new().await;
    let (operator, a) = rooms_on_a(&space, 2, json!({})).await;
    let writers = space.writers(&[&operator], 2, 20).await;
    let ip = a.ip;
    drop(a);
    let _reborn = RoomServer::start(&space, "a", ip, &space.token_file().await, &[]).await;
    space.until_reason("sessions/room-0", "StateLost", "ServerGone").await;
    operator.until_metric("sojourn_state_lost_total", |lost| lost == 2.0).await;
    assert_eq!(
        writers.progress().await.damaged_rooms,
        ["room-0", "room-1"],
        "and the load client sees it too"
    );
}

#[tokio::test]
async fn a_frozen_server_loses_its_rooms_and_gives_them_up_when_it_thaws() {
    let space = Space::new().await;
    let (_operator, a) =
        rooms_on_a(&space, 3, json!({ "failoverAfter": "1s", "timeout": "2s" })).await;
    let _b = space.room_server("b", &[]).await;
    until(
        "the rooms are active",
        async || a.stages(&space).await,
        |stages| *stages == ["Active"; 3],
    )
    .await;
    a.process.signal(Signal::SIGSTOP);
    space.until_census(&[("b", 3)]).await;
    space.until_reason("sessions/room-0", "StateLost", "ServerUnready").await;
    a.process.signal(Signal::SIGCONT);
    until("it has given them up", async || a.stages(&space).await, Vec::is_empty).await;
}

#[tokio::test]
async fn deleted_sessions_are_released_and_finished_ones_deleted() {
    let space = Space::new().await;
    let (mut operator, a) = rooms_on_a(&space, 3, json!({})).await;
    space.delete("sessions/room-0").await;
    until("one is released", async || a.stages(&space).await, |stages| *stages == ["Active"; 2])
        .await;

    operator.process.signal(Signal::SIGTERM);
    assert!(operator.process.exited().await.success());
    space.delete("sessions/room-1").await;
    http()
        .delete(format!("http://{}/rooms/room-2", a.address()))
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    let _operator = space.operator().await;
    space.until_census(&[]).await;
    until("all are released", async || a.stages(&space).await, Vec::is_empty).await;
}

#[tokio::test]
async fn two_servers_for_one_process_do_not_hand_a_room_to_itself() {
    let space = Space::new().await;
    let (_operator, a) = rooms_on_a(&space, 1, json!({})).await;
    space.server("twin", json!({ "address": a.address() })).await;
    space.until_reason("servers/twin", "Ready", "Duplicate").await;
    space.delete("servers/a").await;
    let status = space.until_on("room-0", "twin").await;
    assert_eq!((&status["epoch"], a.stages(&space).await), (&json!(1), vec!["Active".to_owned()]));
}

pub fn python_server(space: &Space, source: &str) -> (Process, String) {
    let ip = loopback().to_string();
    std::fs::write(space.file(&format!("{ip}.py")), source).unwrap();
    let mut python = tool("python3");
    python
        .arg(space.file(&format!("{ip}.py")))
        .args([&ip, "7071"])
        .arg(space.file("handoff-token"));
    (Process::start(&mut python, &space.file("python.log")), format!("{ip}:7071"))
}

#[tokio::test]
async fn the_python_example_hands_its_counters_over() {
    python_counters_are_handed_over(&read("deploy/examples/counter.py")).await;
}

pub async fn python_counters_are_handed_over(source: &str) {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    space.token_file().await;
    let (mut first, address) = python_server(&space, source);
    space.server("first", json!({ "address": address })).await;
    space.session("visits", json!({})).await;
    let add_one = async || {
        let address = space.status("sessions/visits").await["address"].as_str()?.to_owned();
        http()
            .post(format!("http://{address}/counters/visits"))
            .send()
            .await
            .ok()?
            .error_for_status()
            .ok()?
            .json::<u64>()
            .await
            .ok()
    };
    assert_eq!(until("it counts", add_one, Option::is_some).await, Some(1));

    let (_second, address) = python_server(&space, source);
    space.server("second", json!({ "address": address })).await;
    first.signal(Signal::SIGTERM);
    assert!(first.exited().await.success());
    space.until_on("visits", "second").await;
    assert_eq!(until("it counts on", add_one, Option::is_some).await, Some(2));
}

#[tokio::test]
async fn check_server_passes_both_examples_and_names_the_rule_that_another_breaks() {
    let space = Space::new().await;
    std::fs::write(space.file("handoff-token"), "secret\n").unwrap();
    let check = async |address: &str| {
        until_listening(address).await;
        space.run(&format!("sojourn check-server http://{address} --token secret")).await
    };
    let rust =
        RoomServer::start(&space, "rust", loopback(), &space.file("handoff-token"), &[]).await;
    assert!(check(&format!("{}:7071", rust.ip)).await.ok().contains("keeps all"));
    let source = read("deploy/examples/counter.py");
    let (_python, address) = python_server(&space, &source);
    assert!(check(&address).await.ok().contains("keeps all"));

    for (safeguard, rule) in [
        (r#"call["epoch"] < session.epoch"#, "a call with a lower epoch is refused"),
        (r#"call["instance"] != INSTANCE"#, "a call for another instance is refused"),
        ("not hmac.compare_digest", "a call with another token is refused"),
    ] {
        assert!(source.contains(safeguard));
        let (_broken, address) =
            python_server(&space, &source.replace(safeguard, &format!("False and {safeguard}")));
        check(&address).await.fails_with(&[rule, "should be refused"]);
    }
    space
        .run(&format!("sojourn check-server http://{}:7071 --token secret", loopback()))
        .await
        .fails_with(&["cannot connect"]);
}
