//! Requests for keys that the application does not have.

use crate::host::text;
use crate::support::*;

#[tokio::test]
async fn rooms_that_only_ever_answered_errors_give_their_places_up_and_no_others_do() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    space.edit("serverpools/rooms", json!({ "capacity": 4 })).await;
    let server = space.node("tests/programs/picky-server.js");
    let _a = space.room_server("a", &borrowed(&hosted(&[], &server))).await;
    let gateway = space.gateway(&["--wait=30s"]).await;
    let visit = async |key| text(http().get(gateway.url(key))).await.0;
    space.session("junk-by-hand", json!({})).await;
    space.until_on("junk-by-hand", "a").await;
    for key in ["junk-by-hand", "junk-1", "junk-2"] {
        assert_eq!(visit(key).await, 404);
    }

    for key in ["first", "second", "third"] {
        assert_eq!(visit(key).await, 200);
    }
    space.session("late", json!({})).await;
    space.until_reason("sessions/late", "Ready", "NoRoom").await;
    space.until_census(&[("Pending", 1), ("a", 4)]).await;
    for kept in ["sessions/junk-by-hand".to_owned(), space.keyed("first"), space.keyed("second")] {
        assert_eq!(space.status(&kept).await["server"], "a");
    }
}
