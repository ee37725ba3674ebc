//! The example servers, through everything that replaces their pods.

mod python_package;

use crate::support::*;

async fn keeps_every_message(server: &[String], space: &Space) {
    let (_operator, _kubelet) = (space.operator().await, Kubelet::start(space).await);
    space.deploy(&hosted(&[], server)).await;
    space.rooms(0..6, json!({})).await;
    space.until_placed().await;
    let gateway = space.gateway(&[]).await;
    let relayed = Crowd::gather(Door::through(&[&gateway]), Dialect::Plain, (6, 3), 40).await;
    space.shake().await;
    relayed.assert_exact().await;
    let moves = space.moves().await;
    assert!(moves >= 8, "{moves}");
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn the_fastapi_example_keeps_every_message_through_a_rollout_a_drain_and_a_scale_in() {
    keeps_every_message(&python("deploy/examples/fastapi/server.py"), &Space::new().await).await;
}

#[tokio::test]
async fn the_go_example_does_so_too() {
    keeps_every_message(&hub(), &Space::new().await).await;
}

#[test]
fn the_part_of_each_example_that_is_about_sojourn_is_at_most_20_lines() {
    for file in ["yjs/server.js", "fastapi/server.py", "hub/main.go"] {
        let source = read(&format!("deploy/examples/{file}"));
        let (before, rest) = source.split_once("Sojourn: begin").unwrap();
        let (part, after) = rest.split_once("Sojourn: end").unwrap();
        let own =
            part.lines().filter(|line| !line.trim_matches(['#', '/', ' ']).is_empty()).count();
        let elsewhere = [before, after].concat().matches("SOJOURN_").count()
            + before.matches("For Sojourn").count();
        assert!(own + elsewhere <= 20, "{file} has {own} and {elsewhere}");
    }
}
