//! CPR and scaling, from `kubectl apply`.

use crate::support::*;

#[tokio::test]
async fn sessions_take_turns_and_keep_them_across_a_restart() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.pool(json!({ "capacity": 1, "placement": { "algorithm": "CPRLinear" } })).await;
    space.server("one", json!({})).await;
    space.server("two", json!({})).await;
    space.until_ready_servers(2).await;
    space.rooms(0..4, json!({ "cadence": 5 })).await;
    assert_eq!(space.until_placed().await.into_values().collect::<Vec<_>>(), [4]);
    let schedules = async || {
        space
            .list("sessions")
            .await
            .iter()
            .map(|session| session["status"]["schedule"].clone())
            .collect::<Vec<_>>()
    };
    let before = schedules().await;
    assert!(
        (0..4).all(|offset| before.contains(&json!({ "period": 4, "offset": offset, "lane": 0 }))),
        "{before:?}"
    );

    drop(operator);
    let operator = space.operator().await;
    operator.until_metric("sojourn_active_servers", |active| active == 1.0).await;
    assert_eq!(stays("the schedules", seconds(2), schedules).await, before);
    // Small on average, but larger than any server in the slot that it has.
    space.session("burst", json!({ "load": 2, "cadence": 64 })).await;
    space.until_reason("sessions/burst", "Ready", "TooLarge").await;
}

#[tokio::test]
async fn the_workload_grows_and_then_loses_exactly_its_emptied_pods() {
    let space = Space::new().await;
    let operator = space.operator().await;
    let _kubelet = Kubelet::start(&space).await;
    space.deploy_rooms().await;
    space.pack_and_scale(5).await;
    space.rooms(0..25, json!({})).await;
    space.until_ready_servers(6).await;
    let writers = space.writers(&[&operator], 8, 100).await;
    for room in 8..25 {
        space.delete(&format!("sessions/room-{room}")).await;
    }
    until("three pods are left", async || space.list("pods").await.len(), |pods| *pods == 3).await;
    assert_eq!(space.until_placed().await.len(), 2);
    writers.assert_intact().await;
    assert_eq!(
        (
            operator.metric("sojourn_wanted_servers").await,
            operator.metric("sojourn_moves_total Drain").await
        ),
        (3.0, 0.0)
    );
}

#[tokio::test]
async fn any_algorithm_can_scale_and_a_missing_workload_is_a_condition() {
    let space = Space::new().await;
    let operator = space.operator().await;
    let _kubelet = Kubelet::start(&space).await;
    space.deploy_rooms().await;
    space.until_ready_servers(3).await;
    space.rooms(0..6, json!({})).await;
    let writers = space.writers(&[&operator], 6, 100).await;
    let scaling = json!({ "workload": { "kind": "Deployment", "name": "typo" }, "spare": 0, "shrinkAfter": "1s" });
    space.edit("serverpools/rooms", json!({ "scaling": scaling })).await;
    assert!(
        space
            .until_reason("serverpools/rooms", "Scalable", "WorkloadNotFound")
            .await
            .contains("\"typo\"")
    );
    assert_eq!(operator.metric("sojourn_wanted_servers").await, 1.0);

    space
        .edit("serverpools/rooms", json!({ "scaling": { "workload": { "name": "rooms" } } }))
        .await;
    until("one pod is left", async || space.list("pods").await.len(), |pods| *pods == 1).await;
    writers.assert_intact().await;
    assert_eq!(space.moves().await, 4, "no room moved to a pod that then went");
}
