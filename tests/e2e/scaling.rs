//! A packed pool shrinks and grows with its sessions.

use crate::Scratch;
use crate::support::*;

#[tokio::test]
async fn four_hundred_sessions_fill_eight_pods_and_a_hundred_fit_on_two() {
    let space = Scratch::with_pool().await;
    space.pack_and_scale(50).await;
    let until_full = async |pods: usize| {
        let full = |census: &std::collections::BTreeMap<String, usize>| {
            census.values().eq(&vec![50; pods]) && !census.contains_key("Pending")
        };
        until_within(
            seconds(180),
            &format!("{pods} pods are full"),
            async || space.census().await,
            full,
        )
        .await;
        space.until_pods(pods + 1).await;
    };
    // Created in a scrambled order, so that the hundred that stay are scattered over the pods.
    for step in 0..400 {
        space.session(&format!("room-{}", step * 173 % 400), json!({})).await;
    }
    until_full(8).await;
    let writers = space.write_to(100).await;

    for room in 100..400 {
        space.delete(&format!("sessions/room-{room}")).await;
    }
    until_full(2).await;
    writers.assert_intact().await;

    space.rooms(100..400, json!({})).await;
    until_full(8).await;
    writers.assert_intact().await;
}
