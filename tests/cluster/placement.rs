//! Sessions are placed, and move when it pays.

use crate::support::*;

/// Two servers 10,000 apart, in a pool with `placement`.
async fn east_and_west(space: &Space, placement: Value) {
    space.pool(json!({ "placement": placement })).await;
    space.server("west", json!({ "location": { "x": 0, "y": 0 } })).await;
    space.server("east", json!({ "location": { "x": 10_000, "y": 0 } })).await;
    space.until_ready_servers(2).await;
}

fn at(x: f64) -> Value {
    json!({ "location": { "x": x, "y": 0 } })
}

async fn versions(space: &Space) -> Vec<Value> {
    let mut versions = Vec::new();
    for kind in ["serverpools", "servers", "sessions"] {
        versions.extend(
            space
                .list(kind)
                .await
                .iter()
                .map(|object| object["metadata"]["resourceVersion"].clone()),
        );
    }
    versions
}

#[tokio::test]
async fn a_thousand_sessions_fill_room_for_exactly_a_thousand() {
    let space = Space::new().await;
    let (api, through_proxy) = Proxy::to_api_server(&space).await;
    let _operator = space.operator_with(&[&through_proxy, "--lease-duration=60s"]).await;
    space.pool(json!({ "capacity": 100 })).await;
    for server in 0..10 {
        space.server(&format!("s{server}"), json!({})).await;
    }
    space.until_ready_servers(10).await;
    space.rooms(0..1000, json!({})).await;

    assert_eq!(space.until_placed().await.into_values().collect::<Vec<_>>(), [100; 10]);
    let writes: Vec<_> = api
        .seen()
        .into_iter()
        .filter(|request| request.method == "PUT" && request.path.contains("/sessions/"))
        .collect();
    assert_eq!(writes.len(), 1000, "one write each");
    assert!(writes.iter().all(|write| !write.body.contains("Pending")));

    space.session("one-more", json!({})).await;
    assert!(
        space.until_reason("sessions/one-more", "Ready", "NoRoom").await.contains("add servers")
    );
    space
        .until_status("serverpools/rooms", |status| {
            status["sessions"] == 1001 && status["pendingSessions"] == 1
        })
        .await;
    let freed = space.status("sessions/room-7").await["server"].clone();
    space.delete("sessions/room-7").await;
    space.until_on("one-more", freed.as_str().unwrap()).await;
}

#[tokio::test]
async fn a_session_moves_in_the_slot_that_the_paper_says_and_the_costs_add_up() {
    let space = Space::new().await;
    let operator = space.operator().await;
    east_and_west(&space, json!({ "algorithm": "DTrackF", "moveCost": 450 })).await;
    space.session("walker", at(0.0)).await;
    space.until_on("walker", "west").await;

    // Each slot in the west now costs 100. Four make a deficit of 400; a fifth would pass 450.
    space.edit("sessions/walker", at(10_000.0)).await;
    let status = space.until_on("walker", "east").await;
    assert_eq!(
        (&status["moves"], &status["epoch"], &status["address"]),
        (&json!(1), &json!(2), &json!("east.example:80"))
    );
    assert_eq!(
        (&status["lastMove"]["from"], &status["lastMove"]["reason"]),
        (&json!("west"), &json!("Cheaper"))
    );
    operator.until_metric("sojourn_move_cost_total", |cost| cost == 900.0).await;
    let costs = async || {
        let metrics = operator.metrics().await;
        ["sojourn_hold_cost_total", "sojourn_move_cost_total", "sojourn_moves_total Cheaper"]
            .map(|name| metrics.sum(name))
    };
    assert_eq!(stays("the costs", seconds(3), costs).await, [400.0, 900.0, 1.0]);
    // With hindsight it would have moved at once, or have started in the east and paid 100 for
    // each of the few slots that it spent far from there.
    assert_eq!(operator.metric("sojourn_sampled_cost_total").await, 1300.0);
    let optimum = operator.metric("sojourn_sampled_optimal_cost_total").await;
    assert!([450.0, 550.0, 650.0, 750.0, 850.0, 900.0].contains(&optimum), "{optimum}");
    space.run("kubectl wait --for=condition=Ready session/walker --timeout=30s").await.ok();
}

#[tokio::test]
async fn a_session_that_wobbles_between_two_servers_stays() {
    let space = Space::new().await;
    let operator = space.operator().await;
    east_and_west(&space, json!({ "algorithm": "DTrackF", "slot": "100ms" })).await;
    space.session("wobbler", at(4_000.0)).await;
    space.until_on("wobbler", "west").await;
    for x in [6_000.0, 4_000.0].repeat(5) {
        space.edit("sessions/wobbler", at(x)).await;
        let paid = operator.metric("sojourn_hold_cost_total").await;
        operator.until_metric("sojourn_hold_cost_total", |cost| cost >= paid + 15.0).await;
    }
    assert_eq!(space.moves().await, 0);
    // The last edit is acknowledged all the same, or this would wait for ever.
    space.run("kubectl wait --for=condition=Ready session/wobbler --timeout=30s").await.ok();
}

#[tokio::test]
async fn a_quiet_pool_writes_nothing_and_a_restart_moves_nothing() {
    let space = Space::new().await;
    let operator = space.operator().await;
    east_and_west(&space, json!({ "slot": "100ms" })).await;
    space.rooms(0..20, at(1_000.0)).await;
    space
        .session("giant", json!({ "serverSelector": { "matchLabels": { "size": "large" } } }))
        .await;
    space.until_status("servers/west", |status| status["sessions"] == 20).await;
    space
        .until_status("serverpools/rooms", |status| {
            status["sessions"] == 21 && status["pendingSessions"] == 1
        })
        .await;
    space.until_reason("sessions/giant", "Ready", "NoMatchingServer").await;
    let before = versions(&space).await;

    // Twenty sessions at 10 a second pay 20 a slot, which makes the hold cost a clock.
    let thirty_slots = async |operator: &Operator| {
        let paid = operator.metric("sojourn_hold_cost_total").await;
        operator.until_metric("sojourn_hold_cost_total", |cost| cost >= paid + 30.0 * 20.0).await;
    };
    thirty_slots(&operator).await;
    assert_eq!(versions(&space).await, before);
    drop(operator);
    let operator = space.operator().await;
    thirty_slots(&operator).await;
    assert_eq!(versions(&space).await, before);
    assert_eq!(operator.metric("sojourn_move_cost_total").await, 0.0);
}

#[tokio::test]
async fn resources_converge_in_any_order_and_outlive_their_pool() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.session("early", json!({})).await;
    assert!(
        space.until_reason("sessions/early", "Ready", "PoolNotFound").await.contains("\"rooms\"")
    );
    space.server("only", json!({})).await;
    space.until_reason("servers/only", "Ready", "PoolNotFound").await;
    space.pool(json!({})).await;
    space.until_on("early", "only").await;

    space.delete("serverpools/rooms").await;
    space.until_reason("sessions/early", "Ready", "PoolNotFound").await;
    let status = space.status("sessions/early").await;
    assert_eq!((&status["phase"], &status["server"]), (&json!("Pending"), &Value::Null));
    until(
        "the pool's series are gone",
        async || operator.metrics_text().await,
        |text| !text.contains("pool="),
    )
    .await;

    space.pool(json!({})).await;
    let status = space.until_on("early", "only").await;
    assert_eq!(
        (&status["epoch"], condition(&status, "StateLost")),
        (&json!(1), &Value::Null),
        "it is found where it was"
    );
}

#[tokio::test]
async fn a_session_made_again_under_the_same_name_is_a_new_one() {
    let space = Space::new().await;
    let operator = space.operator().await;
    east_and_west(&space, json!({ "algorithm": "Greedy", "slot": "100ms" })).await;
    space.session("phoenix", at(0.0)).await;
    space.until_on("phoenix", "west").await;
    space.edit("sessions/phoenix", at(10_000.0)).await;
    space.until_on("phoenix", "east").await;

    // The operator sees both changes at once.
    operator.process.signal(Signal::SIGSTOP);
    space.delete("sessions/phoenix").await;
    space.session("phoenix", at(0.0)).await;
    operator.process.signal(Signal::SIGCONT);
    let status = space.until_on("phoenix", "west").await;
    assert_eq!(
        (&status["epoch"], &status["moves"], &status["lastMove"]),
        (&json!(1), &json!(0), &Value::Null)
    );
    space.until_status("servers/east", |status| status["sessions"] == 0).await;
}

#[tokio::test]
async fn pause_cordon_and_drain_each_do_their_part() {
    let space = Space::new().await;
    let operator = space.operator().await;
    east_and_west(&space, json!({ "algorithm": "Greedy", "slot": "100ms" })).await;
    space.edit("serverpools/rooms", json!({ "migration": { "paused": true } })).await;
    space.edit("servers/east", json!({ "cordon": true })).await;
    space.until_status("servers/east", |status| status["phase"] == "Cordoned").await;
    for movable in ["Always", "OnDrain", "Never"] {
        space
            .session(
                &movable.to_lowercase(),
                json!({ "movable": movable, "location": { "x": 10_000, "y": 0 } }),
            )
            .await;
    }
    space.until_census(&[("west", 3)]).await;
    space.edit("servers/east", json!({ "cordon": false })).await;
    space.until_ready_servers(2).await;
    assert_eq!(stays("the moves", seconds(1), async || space.moves().await).await, 0);

    space.edit("serverpools/rooms", json!({ "migration": { "paused": false } })).await;
    space.until_on("always", "east").await;
    space.edit("serverpools/rooms", json!({ "migration": { "paused": true } })).await;
    space.edit("servers/west", json!({ "drain": true })).await;
    assert_eq!(space.until_on("ondrain", "east").await["lastMove"]["reason"], "Drain");
    space.until_reason("servers/west", "Drained", "SessionsPinned").await;

    space.delete("servers/west").await;
    let status = space.until_on("never", "east").await;
    assert_eq!(
        (&status["lastMove"]["reason"], &condition(&status, "StateLost")["reason"]),
        (&json!("Failover"), &json!("ServerGone"))
    );
    until(
        "the server's series are gone",
        async || operator.metrics_text().await,
        |text| !text.contains("west"),
    )
    .await;
}

#[tokio::test]
async fn a_lowered_capacity_is_reported_and_mended_when_there_is_room() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pool(json!({ "capacity": 10 })).await;
    space.server("first", json!({})).await;
    space.rooms(0..10, json!({ "load": 0.5 })).await;
    space.until_census(&[("first", 10)]).await;
    space.edit("servers/first", json!({ "capacity": 3 })).await;
    space.until_reason("servers/first", "OverCapacity", "OverCapacity").await;
    space.server("second", json!({ "capacity": 2 })).await;
    space.until_census(&[("first", 6), ("second", 4)]).await;
}

#[tokio::test]
async fn a_hint_of_motion_places_a_session_ahead_of_its_users() {
    for (algorithm, motion) in [
        ("TargetAware", json!({ "target": { "x": 10_000, "y": 0 }, "speed": 1_000 })),
        ("DirectionAware", json!({ "heading": 90, "speed": 1_000 })),
    ] {
        let space = Space::new().await;
        let _operator = space.operator().await;
        east_and_west(&space, json!({ "algorithm": algorithm })).await;
        space
            .session("driver", json!({ "location": { "x": 4_900, "y": 0 }, "motion": motion }))
            .await;
        space.session("parked", at(4_900.0)).await;
        space.until_on("driver", "east").await;
        space.until_on("parked", "west").await;
    }
}

#[tokio::test]
async fn a_third_pod_takes_its_share_and_then_nothing_moves() {
    let balance = async |capacity: Value| {
        let space = Space::new().await;
        let _operator = space.operator_with(&["--lease-duration=60s"]).await;
        space.pool(json!({ "selector": { "matchLabels": { "app": "rooms" } }, "port": 7070, "capacity": capacity })).await;
        space.pod("first", json!({}), None).await;
        space.pod("second", json!({}), None).await;
        space.until_ready_servers(2).await;
        space.rooms(0..300, json!({})).await;
        space.until_census(&[("first", 150), ("second", 150)]).await;

        space.pod("third", json!({}), None).await;
        let load = async || {
            space
                .list("servers")
                .await
                .iter()
                .map(|server| server["status"]["sessions"].as_u64().unwrap_or(0))
                .collect::<Vec<_>>()
        };
        // The leveller stops at a difference of 13, which it reaches within a minute.
        let level = |loads: &Vec<u64>| {
            loads.len() == 3
                && loads.iter().sum::<u64>() == 300
                && loads.iter().max().unwrap() - loads[2] <= 13
        };
        let loads = until_within(seconds(120), "the pods are level", load, level).await;
        assert!(loads.iter().all(|&load| load <= 110), "{loads:?}");
        assert!(stays("the moves", seconds(10), load).await == loads && space.moves().await <= 110);
    };
    tokio::join!(balance(Value::Null), balance(json!(1_000)));
}

#[tokio::test]
async fn two_sessions_on_three_pods_never_move() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    // Each of these slots weighs what 600 default ones do.
    let placement = json!({ "slot": "10ms", "moveCost": 0.01 });
    space.pool(json!({ "selector": { "matchLabels": { "app": "rooms" } }, "port": 7070, "placement": placement })).await;
    space.pod("first", json!({}), None).await;
    space.rooms(0..2, json!({})).await;
    space.until_census(&[("first", 2)]).await;
    space.pod("second", json!({}), None).await;
    space.pod("third", json!({}), None).await;
    space.until_ready_servers(3).await;
    assert_eq!(stays("the moves", seconds(2), async || space.moves().await).await, 0);
}

#[tokio::test]
async fn a_request_to_move_that_is_refused_at_first_holds_until_it_can_be_met() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    east_and_west(&space, json!({})).await;
    space.edit("servers/east", json!({ "cordon": true })).await;
    space.until_reason("servers/east", "Ready", "Cordoned").await;
    space.session("room", json!({})).await;
    let request = format!("east@{}", space.until_on("room", "west").await["epoch"]);
    let annotations = json!({ "sojourn.dev/move-to": request });
    space.patch("sessions/room", json!({ "metadata": { "annotations": annotations } })).await;
    assert!(space.until_event("room", "MoveRefused").await.contains("cannot move to east"));
    space.edit("servers/east", json!({ "cordon": false })).await;
    space.until_on("room", "east").await;
}
