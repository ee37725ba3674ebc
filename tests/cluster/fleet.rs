//! Servers go where they are needed.

use crate::support::*;

async fn replicas_in_the_east(space: &Space, wanted: u32) {
    let replicas = async || space.get("deployments/rooms-east").await["spec"]["replicas"].clone();
    until(&format!("the east has {wanted}"), replicas, |replicas| *replicas == wanted).await;
}

#[tokio::test]
async fn a_move_is_given_up_if_its_pod_never_comes_and_survives_a_restart_if_it_does() {
    let space = Space::new().await;
    let mut operator = space.operator().await;
    let _kubelet = Kubelet::start(&space).await;
    space.deploy_fleet().await;
    let standby = space.operator().await;
    space
        .edit(
            "deployments/rooms-east",
            json!({ "template": { "spec": { "nodeSelector": { "nowhere": "true" } } } }),
        )
        .await;
    space.edit("serverpools/rooms", json!({ "fleet": { "timeout": "2s" } })).await;
    space.rooms(0..4, json!({ "site": "east" })).await;
    let writers = space.writers(&[&standby], 4, 100).await;
    assert!(
        space.until_reason("serverpools/rooms", "Scalable", "PodNeverReady").await.contains("east")
    );
    space.until_fleet_at("west").await;
    assert_eq!(space.moves().await, 0);
    operator.until_metric("sojourn_service_cost", |cost| cost > 100.0).await;

    space.edit("serverpools/rooms", json!({ "fleet": { "timeout": "5m" } })).await;
    replicas_in_the_east(&space, 1).await;
    operator.process.signal(Signal::SIGKILL);
    operator.process.exited().await;
    space
        .edit("deployments/rooms-east", json!({ "template": { "spec": { "nodeSelector": null } } }))
        .await;
    space.until_fleet_at("east").await;
    writers.assert_intact().await;
    standby.until_metric("sojourn_server_moves_total", |moves| moves == 1.0).await;
    assert_eq!(space.moves().await, 4);
}

#[tokio::test]
async fn a_mobile_pod_runs_at_the_site_nearest_its_position() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let _kubelet = Kubelet::start(&space).await;
    space.deploy_fleet().await;
    space
        .edit(
            "serverpools/rooms",
            json!({ "fleet": { "algorithm": "MobileServers", "speed": 1_000_000 } }),
        )
        .await;
    space.session("convoy", json!({ "location": { "lat": 41.88, "lon": -87.63 } })).await;
    space.until_fleet_at("east").await;
    let pod = space.pods("app=rooms").await.remove(0);
    space
        .until_status(&format!("servers/{pod}"), |status| {
            status["position"] == json!({ "lat": 41.88, "lon": -87.63 })
        })
        .await;
}

#[tokio::test]
async fn a_drone_flies_to_the_request_within_its_speed_and_then_nothing_is_written() {
    let space = Space::new().await;
    space.apply(&read("deploy/examples/drones.yaml")).await;
    let began = std::time::Instant::now();
    let operator = space.operator().await;
    space
        .until_status("servers/drone-1", |status| status["position"] == json!({ "x": 60, "y": 80 }))
        .await;
    // 100 units at 20 a slot are five steps, the first of them at once.
    assert!(began.elapsed() >= seconds(4));
    operator
        .until_metric("sojourn_server_move_cost_total", |cost| (cost - 100.0).abs() < 1e-6)
        .await;
    assert_eq!(space.status("servers/drone-2").await["position"], json!({ "x": 1000, "y": 0 }));

    space.until_status("servers/drone-1", |status| status["sessions"] == 1).await;
    drop(operator);
    let operator = space.operator().await;
    operator.until_leading().await;
    stays("the Server", seconds(3), async || space.get("servers/drone-1").await).await;
}

#[tokio::test]
async fn one_drone_comes_to_rest_between_two_users_who_stand_still() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pool(json!({ "placement": { "slot": "200ms" }, "fleet": { "algorithm": "MobileServers", "speed": 200 } })).await;
    space.server("drone", json!({ "location": { "x": 0, "y": 0 } })).await;
    for (name, x) in [("west", 100), ("east", 300)] {
        space.session(name, json!({ "location": { "x": x, "y": 0 } })).await;
    }
    space.until_status("servers/drone", |status| status["position"]["x"] == 200).await;
    stays("the drone", seconds(3), async || space.status("servers/drone").await["position"].take())
        .await;
}
