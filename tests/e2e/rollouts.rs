//! Pods go for ordinary reasons, and no message is lost.

use http::Method;

use crate::Scratch;
use crate::support::*;

async fn evict(space: &Space, pod: &str) -> kube::Result<Value> {
    let eviction =
        json!({ "apiVersion": "policy/v1", "kind": "Eviction", "metadata": { "name": pod } });
    space.request(Method::POST, &space.path(&format!("pods/{pod}/eviction")), &eviction).await
}

#[tokio::test]
async fn three_hundred_rooms_survive_a_rollout_a_scale_in_and_an_eviction() {
    let space = Scratch::with_pool().await;
    let writers = space.fill(300).await;

    let before = space.pods("app=rooms").await;
    space.run("kubectl rollout restart deployment/rooms").await.ok();
    space.run("kubectl rollout status deployment/rooms --timeout=3m").await.ok();
    space.until_pods(3).await;
    let level = |census: &std::collections::BTreeMap<String, usize>| {
        census.len() == 3 && census.values().max().unwrap() - census.values().min().unwrap() <= 13
    };
    let census =
        until_within(seconds(120), "balancing has ended too", async || space.census().await, level)
            .await;
    assert!(before.iter().all(|pod| !census.contains_key(pod)));
    let moves = space.moves().await;
    println!("the rollout took {moves} moves for 300 rooms");
    assert!(moves <= 375);
    writers.assert_intact().await;

    space.run("kubectl scale deployment/rooms --replicas=5").await.ok();
    let spread = |census: &std::collections::BTreeMap<String, usize>| {
        census.iter().filter(|(_, rooms)| **rooms >= 20).count() >= 5
    };
    until("the new pods have rooms", async || space.census().await, spread).await;
    space.run("kubectl scale deployment/rooms --replicas=2").await.ok();
    space.until_pods(2).await;
    writers.assert_intact().await;

    let evicted = space.pods("app=rooms").await.remove(0);
    evict(&space, &evicted).await.unwrap();
    until(
        "the evicted pod has gone",
        async || space.get(&format!("pods/{evicted}")).await,
        Value::is_null,
    )
    .await;
    space.until_pods(2).await;
    writers.assert_intact().await;
    assert_eq!(space.metric("sojourn_state_lost_total").await, 0.0);
}

#[tokio::test]
async fn slow_snapshots_drain_before_their_pod_exits() {
    let space = Scratch::with_pool().await;
    let writers = space.fill(10).await;
    for room in 0..10 {
        space
            .call_room(
                Method::PUT,
                &format!("room-{room}"),
                "/settings",
                &json!({ "snapshotMillis": 1_000 * (room + 1) }),
            )
            .await
            .unwrap();
    }
    let before = space.pods("app=rooms").await;
    space.run("kubectl delete pods -l app=rooms --timeout=2m").await.ok();
    space.until_pods(3).await;
    assert!(space.census().await.keys().all(|pod| !before.contains(pod)));
    assert!(writers.assert_intact().await.longest_silence >= 10_000.0);
}

#[tokio::test]
async fn a_pinned_session_holds_off_a_node_drain_and_the_others_leave() {
    let space = Scratch::with_pool().await;
    let writers = space.fill(12).await;
    space.session("final", json!({ "movable": "Never" })).await;
    let pod = until(
        "its pod is labelled",
        async || space.pods("sojourn.dev/pinned").await,
        |pods| pods.len() == 1,
    )
    .await
    .remove(0);
    let node =
        space.get(&format!("pods/{pod}")).await["spec"]["nodeName"].as_str().unwrap().to_owned();
    let drain = format!("kubectl drain {node} --pod-selector=app=rooms --timeout=");

    let refused = space.run(&format!("{drain}12s")).await;
    let census = space.until_placed().await;
    space.delete("sessions/final").await;
    let allowed = space.run(&format!("{drain}60s")).await;
    space.run(&format!("kubectl uncordon {node}")).await.ok();

    refused.fails_with(&["disruption budget"]);
    assert_eq!(census[&pod], 1, "the cordon alone moved the others off");
    allowed.ok();
    writers.assert_intact().await;
}

#[tokio::test]
async fn the_gate_holds_a_bad_rollout() {
    let space = Scratch::with_pool().await;
    space.hold_and_undo_a_bad_rollout(&space.fill(12).await).await;
}

#[tokio::test]
async fn a_full_stateful_set_with_overflow_loses_nothing() {
    let space = Scratch::new().await;
    space.deploy_rooms_as_stateful_set().await;
    space.roll_a_full_stateful_set_with_overflow(&space.fill(30).await).await;
}
