//! A server follows demand.

use crate::Scratch;
use crate::support::*;

#[tokio::test]
async fn demand_shifts_to_another_site_a_server_follows_and_no_message_is_lost() {
    let space = Scratch::new().await;
    space.deploy_fleet().await;
    let writers = space.fill(10).await;
    for room in 0..10 {
        space.edit(&format!("sessions/room-{room}"), json!({ "site": "east" })).await;
    }
    space.until_fleet_at("east").await;
    writers.assert_intact().await;
    assert_eq!(space.metric("sojourn_server_moves_total").await, 1.0);
}
