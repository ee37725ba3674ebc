//! Reroute and UnitBalance, from `kubectl apply`.

mod measured;

use crate::handoff::rooms_on_a;
use crate::support::*;

#[tokio::test]
async fn a_new_algorithm_takes_over_and_balances_through_real_handoffs() {
    for algorithm in ["Reroute", "UnitBalance"] {
        let space = Space::new().await;
        let (operator, _a) = rooms_on_a(&space, 20, json!({})).await;
        let writers = space.writers(&[&operator], 20, 100).await;
        let _b = space.room_server("b", &[]).await;
        space.edit("serverpools/rooms", json!({ "placement": { "algorithm": algorithm } })).await;
        operator
            .until_metric("sojourn_peak_relative_load_lower_bound", |bound| bound == 10.0)
            .await;
        // UnitBalance puts up with a difference of 2Λ / log n, which is 8 here.
        operator.until_metric("sojourn_peak_relative_load", |peak| peak <= 14.0).await;
        writers.assert_intact().await;
        assert!(space.moves().await <= 10, "{algorithm}");
    }
}

#[tokio::test]
async fn a_session_goes_where_it_weighs_least() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pool(json!({ "capacity": 10, "placement": { "algorithm": "Reroute" } })).await;
    space.server("cpu", json!({})).await;
    space.server("gpu", json!({ "site": "lab" })).await;
    space.until_ready_servers(2).await;
    space.session("render", json!({ "load": 8, "loadOn": { "lab": 0.5 } })).await;
    space.until_status("servers/gpu", |status| status["load"] == 0.5).await;
}

#[tokio::test]
async fn routes_are_published_survive_a_restart_and_follow_the_links() {
    let space = Space::new().await;
    space.apply(&read("deploy/examples/backbone.yaml")).await;
    let operator = space.operator().await;
    let via = async || {
        space
            .list("sessions")
            .await
            .iter()
            .map(|session| session["status"]["route"][1].to_string())
            .collect::<Vec<_>>()
    };
    let before = until("they take different ways", via, |via| {
        via[0] != via[1] && !via.contains(&"null".to_owned())
    })
    .await;
    drop(operator);
    let operator = space.operator().await;
    operator.until_metric("sojourn_link_relative_load studio north", |load| load == 0.4).await;
    assert_eq!(stays("the routes", seconds(2), via).await, before);

    let link = |a, b| json!({ "sites": [a, b], "capacity": 10 });
    space.edit("serverpools/backbone", json!({ "links": [link("studio", "south"), link("south", "hub"), link("north", "pole")] })).await;
    until("both go south", via, |via| *via == ["\"south\""; 2]).await;
    space.session("cut-off", json!({ "pool": "backbone", "site": "pole" })).await;
    assert!(space.until_reason("sessions/cut-off", "Ready", "NoPath").await.contains("spec.links"));
    assert_eq!(space.moves().await, 0);
}

#[tokio::test]
async fn rooms_on_full_servers_change_places_by_real_handoffs() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.pool(json!({ "capacity": 1, "placement": { "moveCost": 20 }, "migration": { "handoff": { "port": 7071 } } })).await;
    let (mut servers, at) = (Vec::new(), |x| json!({ "location": { "x": x, "y": 0 } }));
    for (number, (name, x)) in
        [("west", 0), ("east", 5_000), ("spare", 900_000)].into_iter().enumerate()
    {
        servers.push(space.room_server(name, &[]).await);
        space.edit(&format!("servers/{name}"), at(x)).await;
        if name != "spare" {
            space.session(&format!("room-{number}"), at(x)).await;
            space.until_on(&format!("room-{number}"), name).await;
        }
    }
    let writers = space.writers(&[&operator], 2, 20).await;
    space.edit("sessions/room-0", at(5_000)).await;
    space.edit("sessions/room-1", at(0)).await;
    space.until_on("room-0", "east").await;
    space.until_on("room-1", "west").await;
    assert_eq!(space.moves().await, 3);
    writers.assert_intact().await;
}

#[tokio::test]
async fn pack_frees_servers_of_mixed_loads() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pool(json!({ "capacity": 100, "placement": { "algorithm": "Pack" } })).await;
    for name in ["a", "b", "c"] {
        space.server(name, json!({})).await;
    }
    space.until_ready_servers(3).await;
    for (number, load) in [50, 26, 20, 60, 30].into_iter().enumerate() {
        space.session(&format!("room-{number}"), json!({ "load": load })).await;
        space.until_placed().await;
    }
    assert_eq!(space.census().await.len(), 2);
    space.delete("sessions/room-0").await;
    space.delete("sessions/room-3").await;
    space.delete("sessions/room-2").await;
    until(
        "one server has them all",
        async || space.census().await,
        |census| census.values().eq([&2]),
    )
    .await;
}
