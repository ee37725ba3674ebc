//! Nothing stands in a drain's way, and nothing is given up while a living server holds it.

use http::Method;

use crate::faults::{is_step, proxied_server};
use crate::handoff::{drain, rooms_on_a};
use crate::support::*;

/// Makes a node, and returns its name and the spec of a pod on it.
async fn node(space: &Space, suffix: &str, spec: Value) -> (String, Value) {
    let name = format!("{}-{suffix}", space.name);
    space
        .request(
            Method::POST,
            &space.path("nodes"),
            &json!({ "metadata": { "name": name }, "spec": spec }),
        )
        .await
        .unwrap();
    (format!("nodes/{name}"), json!({ "nodeName": name, "terminationGracePeriodSeconds": 300 }))
}

#[tokio::test]
async fn with_every_node_doomed_sessions_are_placed_and_move_only_to_a_better_place() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.pod_pool(json!({})).await;
    let taint = |key| json!({ "taints": [{ "key": key, "effect": "NoSchedule" }] });
    let mut servers = Vec::new();
    for (name, spec, reason) in [
        ("a", json!({ "unschedulable": true }), "NodeCordoned"),
        ("b", taint("ToBeDeletedByClusterAutoscaler"), "NodeTainted"),
        ("c", taint("karpenter.sh/disrupted"), "NodeTainted"),
    ] {
        servers.push(space.served_pod(name, node(&space, name, spec).await.1, &[]).await);
        space.until_reason(&format!("servers/{name}"), "Ready", reason).await;
    }
    space.rooms(0..9, json!({})).await;
    let writers = space.writers(&[&operator], 9, 100).await;
    space.until_reason("serverpools/rooms", "Ready", "Ready").await;
    assert_eq!(stays("the moves", seconds(2), async || space.moves().await).await, 0);

    space.delete("pods/a").await;
    until(
        "the evicted pod is empty",
        async || space.until_placed().await,
        |census| !census.contains_key("a"),
    )
    .await;
    servers.push(
        space.served_pod("fresh", node(&space, "fresh", taint("dedicated")).await.1, &[]).await,
    );
    space.until_census(&[("fresh", 9)]).await;
    writers.assert_intact().await;
}

#[tokio::test]
async fn a_pod_that_fails_readiness_keeps_its_rooms_for_as_long_as_it_answers() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space
        .pod_pool(
            json!({ "capacity": 3, "migration": { "failoverAfter": "500ms", "timeout": "1s" } }),
        )
        .await;
    let _a = space.served_pod("a", node(&space, "a", json!({})).await.1, &[]).await;
    space.rooms(0..3, json!({})).await;
    let writers = space.writers(&[&operator], 3, 100).await;
    let _full = space.served_pod("full", json!({}), &[]).await;
    space.rooms(3..6, json!({})).await;
    space.until_census(&[("a", 3), ("full", 3)]).await;

    space.delete("pods/a").await;
    space.set_ready("a", false).await;
    space.until_reason("servers/a", "Ready", "PodDeleted").await;
    let phase = async || space.status("servers/a").await["phase"].clone();
    assert_eq!(stays("its phase", seconds(4), phase).await, "Draining");
    let _late = space.served_pod("late", json!({}), &[]).await;
    space.until_census(&[("full", 3), ("late", 3)]).await;
    writers.assert_intact().await;
}

#[tokio::test]
async fn a_drain_outranks_a_granted_claim_which_says_so_and_is_granted_again() {
    let space = Space::new().await;
    let (operator, _a) = rooms_on_a(&space, 1, json!({})).await;
    let _b = space.room_server("b", &[]).await;
    space.edit("servers/a", json!({ "site": "here" })).await;
    space.create("SessionClaim", "mine", json!({ "session": "room-0", "site": "here" })).await;
    space.until_reason("sessionclaims/mine", "Ready", "Granted").await;
    let writers = space.writers(&[&operator], 1, 50).await;

    drain(&space, "a").await;
    space.until_on("room-0", "b").await;
    space.until_reason("sessionclaims/mine", "Ready", "Displaced").await;
    space.run("sojourn uncordon a").await.ok();
    space.until_reason("sessionclaims/mine", "Ready", "Granted").await;
    writers.assert_intact().await;
}

#[tokio::test]
async fn a_drain_outranks_a_backoff_and_tries_each_server_in_turn() {
    let space = Space::new().await;
    let (_operator, _a) = rooms_on_a(&space, 1, json!({})).await;
    let mut refusing = Vec::new();
    for name in ["b", "c", "d"] {
        refusing.push(space.room_server(name, &["--refuse-moves"]).await);
    }
    let (_willing, proxy) = proxied_server(&space, "willing").await;
    space
        .edit(
            "sessions/room-0",
            json!({ "latencies": { "a": 900, "b": 1, "c": 2, "d": 3, "willing": 950 } }),
        )
        .await;
    // After its fourth failure it backs off for 8 s, and each attempt raises the epoch by two.
    space.until_status("sessions/room-0", |status| status["epoch"] == 9).await;
    drain(&space, "a").await;
    let status = space.until_on("room-0", "willing").await;
    let [drained, moved] = [
        &condition(
            &space.until_status("servers/a", |status| status["phase"] == "Draining").await,
            "Ready",
        )["lastTransitionTime"],
        &status["lastMove"]["time"],
    ]
    .map(|time| time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap());
    assert!(moved.duration_since(drained).as_secs() < 6, "it waited from {drained} until {moved}");
    assert_eq!(proxy.seen().iter().filter(|call| is_step(call, "prepare")).count(), 1);
}

#[tokio::test]
async fn deleting_the_dead_pods_ends_a_held_failover() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pod_pool(json!({ "migration": { "failoverAfter": "1s", "paused": true } })).await;
    let mut servers = Vec::new();
    for name in ["a", "b", "c"] {
        servers.push(space.served_pod(name, node(&space, name, json!({})).await.1, &[]).await);
    }
    space.rooms(0..6, json!({})).await;
    space.until_census(&[("a", 2), ("b", 2), ("c", 2)]).await;
    // Their nodes are dead, so the pods stay Terminating.
    futures::future::join_all(["b", "c"].map(|pod| space.set_ready(pod, false))).await;
    assert!(
        space
            .until_reason("serverpools/rooms", "FailoverHeld", "MostServersUnready")
            .await
            .contains("delete")
    );
    servers.truncate(1);
    assert_eq!(stays("the moves", seconds(2), async || space.moves().await).await, 0);
    space.delete("pods/b").await;
    space.delete("pods/c").await;
    space.until_census(&[("a", 6)]).await;
}

#[tokio::test]
async fn after_a_bad_edit_a_new_leader_still_drains_and_fails_over() {
    let space = Space::new().await;
    let (mut operator, _a) = rooms_on_a(&space, 2, json!({ "failoverAfter": "1s" })).await;
    let link = |a: String, b: &str| json!({ "sites": [a, b], "capacity": 1 });
    let twice = json!({ "spec": { "links": [link("x".into(), "y"), link("y".into(), "x")] } });
    let refusal =
        space.request(Method::PATCH, &space.path("serverpools/rooms"), &twice).await.unwrap_err();
    assert!(refusal.to_string().contains("only one link"), "{refusal}");

    // Too far down the list for the API server to see.
    let links: Vec<_> = (0..70).chain([0]).map(|site| link(format!("s{site}"), "hub")).collect();
    space.edit("serverpools/rooms", json!({ "links": links })).await;
    space.until_reason("serverpools/rooms", "Ready", "InvalidSpec").await;
    operator.process.signal(Signal::SIGTERM);
    operator.process.exited().await;
    let operator = space.operator().await;
    let writers = space.writers(&[&operator], 2, 50).await;
    let b = space.room_server("b", &[]).await;
    drain(&space, "a").await;
    space.until_census(&[("b", 2)]).await;
    writers.assert_intact().await;
    let _c = space.room_server("c", &[]).await;
    drop(b);
    space.until_census(&[("c", 2)]).await;
}

#[tokio::test]
async fn drained_pods_are_made_up_for_and_leftover_pods_do_not_stop_shrinking() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let _kubelet = Kubelet::start(&space).await;
    space.deploy_rooms().await;
    space.until_ready_servers(3).await;
    let scaling = json!({ "workload": { "kind": "Deployment", "name": "rooms" }, "spare": 0, "shrinkAfter": "2s" });
    space.rooms(0..6, json!({})).await;
    space.until_placed().await;
    space.edit("serverpools/rooms", json!({ "capacity": 2, "scaling": scaling })).await;
    let drained = space.pods("app=rooms").await.split_off(1);
    for pod in &drained {
        drain(&space, pod).await;
    }
    until(
        "the rooms have found other pods",
        async || space.until_placed().await,
        |census| drained.iter().all(|pod| !census.contains_key(pod)),
    )
    .await;

    // One was evicted and has not been collected; the other only has the same label.
    for (name, phase) in [("evicted", "Failed"), ("stray", "Pending")] {
        let spec = json!({ "nodeSelector": { "no": "node" }, "containers": [{ "name": "main", "image": "none" }] });
        let pod =
            json!({ "metadata": { "name": name, "labels": { "app": "rooms" } }, "spec": spec });
        space.request(Method::POST, &space.path("pods"), &pod).await.unwrap();
        space.patch(&format!("pods/{name}/status"), json!({ "status": { "phase": phase } })).await;
    }
    for room in 1..6 {
        space.delete(&format!("sessions/room-{room}")).await;
    }
    until(
        "one replica is left",
        async || space.get("deployments/rooms").await["spec"]["replicas"].clone(),
        |replicas| *replicas == 1,
    )
    .await;
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn a_pod_that_has_ended_and_is_never_deleted_fails_over_under_any_leader() {
    let space = Space::new().await;
    let mut operator = space.operator().await;
    space.pod_pool(json!({})).await;
    let end = async |server: RoomServer, pod: &str, phase: &str| {
        drop(server);
        space.patch(&format!("pods/{pod}/status"), json!({ "status": { "phase": phase } })).await;
    };
    let a = space.served_pod("a", json!({}), &[]).await;
    space.rooms(0..3, json!({})).await;
    space.until_census(&[("a", 3)]).await;
    let b = space.served_pod("b", json!({}), &[]).await;
    end(a, "a", "Failed").await;
    space.until_census(&[("b", 3)]).await;

    let _c = space.served_pod("c", json!({}), &[]).await;
    operator.process.signal(Signal::SIGTERM);
    operator.process.exited().await;
    end(b, "b", "Succeeded").await;
    let _operator = space.operator().await;
    space.until_census(&[("c", 3)]).await;
    assert_eq!(space.bereaved().await.len(), 3);
}
