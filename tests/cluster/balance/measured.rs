//! Rooms that are measured at more than a server's capacity.

use crate::support::*;

async fn until_load(space: &Space, server: &str, least: f64) {
    let is_reached = |status: &Value| status["load"].as_f64().is_some_and(|load| load >= least);
    space.until_status(&format!("servers/{server}"), is_reached).await;
}

#[tokio::test]
async fn a_room_with_more_sockets_than_capacity_is_drained_and_failed_over() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    space.edit("serverpools/rooms", json!({ "loadFrom": "Connections", "capacity": 2 })).await;
    let _a = space.host("a", "none", &[]).await;
    let gateway = space.gateway(&[]).await;
    let mut sockets = Vec::new();
    for _ in 0..14 {
        sockets.push(connect(&gateway.socket_url("busy")).await);
    }
    let room = sojourn::api::session_name("rooms", "busy");
    until_load(&space, "a", 3.0).await;

    let _b = space.host("b", "none", &[]).await;
    space.edit("servers/a", json!({ "drain": true })).await;
    let status = space.until_on(&room, "b").await;
    assert!(status["stateEpoch"] == 1 && status["lastMove"]["reason"] == "Drain", "{status}");

    space.edit("servers/a", json!({ "drain": false })).await;
    space.delete("servers/b").await;
    assert_eq!(space.until_on(&room, "a").await["lastMove"]["reason"], "Failover");
}

#[tokio::test]
async fn each_room_that_reports_more_than_capacity_gets_a_whole_pod() {
    let space = Space::new().await;
    let operator = space.operator().await;
    let scaling = json!({ "spare": 0, "maxReplicas": 12 });
    let selector = json!({ "matchLabels": { "app": "rooms" } });
    space.pool(json!({ "selector": selector, "port": 7070, "loadFrom": "Reported", "capacity": 10, "scaling": scaling })).await;
    space.pod("a", json!({}), None).await;
    space.rooms(0..3, json!({})).await;
    space.until_census(&[("a", 3)]).await;

    let loads = (0..3).map(|room| json!({ "session": format!("room-{room}"), "load": 14 }));
    let url = format!("{}/v1/namespaces/{}/pools/rooms/observations", operator.url, space.name);
    let token = space.account("reporter", "update").await;
    let batch = json!({ "observations": loads.collect::<Vec<_>>() });
    let answer = http().post(url).bearer_auth(token).json(&batch).send().await.unwrap();
    answer.error_for_status().unwrap();
    operator.until_metric("sojourn_wanted_servers", |wanted| wanted == 3.0).await;

    for server in ["b", "c"] {
        space.pod(server, json!({}), None).await;
    }
    space.until_census(&[("a", 1), ("b", 1), ("c", 1)]).await;
    assert_eq!(space.moves().await, 2);
}
