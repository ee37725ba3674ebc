//! What passes through the host, and when.

use super::{files, get, one_host, post, text};
use crate::support::*;

#[tokio::test]
async fn events_that_are_streamed_at_once_share_a_few_saves_and_the_metrics_count_them() {
    let space = Space::new().await;
    let metrics_address = format!("{}:17091", loopback());
    let store = files(&space);
    let flags = [store.as_str(), "--save=before-reply", "--metrics-listen", &metrics_address];
    let (_operator, a) = one_host(&space, "none", &flags).await;
    assert_eq!(post(&a, "/rooms/room/burst", "").await.1.matches("data: ").count(), 200);
    let states: u32 = get(&a, "/states-given").await.1.parse().unwrap();
    assert!((1..=20).contains(&states), "{states}");

    let _b = space.host("b", "none", &flags[..2]).await;
    super::move_room(&space).await;
    let scrape = async || text(http().get(format!("http://{metrics_address}/metrics"))).await.1;
    let has_freeze =
        |text: &String| Metrics::parse(text).sum("sojourn_host_freeze_seconds_count") > 0.0;
    let text = until("the freeze is counted", scrape, has_freeze).await;
    let metrics = Metrics::parse(&text);
    for name in
        ["save_seconds_count", "save_bytes_sum", "held_reply_seconds_count", "server_healthy"]
    {
        assert!(metrics.sum(&format!("sojourn_host_{name}")) > 0.0, "{name}: {text}");
    }
    let mut promtool = tool("promtool");
    promtool.args(["check", "metrics"]);
    run(promtool, &text).await.ok();
}

#[tokio::test]
async fn the_end_of_a_session_is_not_confirmed_while_the_store_is_away() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[&files(&space)]).await;
    let mut socket = connect(&format!("ws://{}/rooms/room", a.address())).await;
    // A file where the store's folder should be fails every request.
    let (saves, aside) = (space.file("saves"), space.file("aside"));
    std::fs::rename(&saves, &aside).unwrap();
    std::fs::write(&saves, "").unwrap();
    let report = http().post(format!("http://{}/rooms/room/report", a.address()));
    let report = tokio::spawn(text(report.json(&json!({ "finished": true }))));
    assert_eq!(close_code(&mut socket).await, 1012);
    assert_ne!(report.await.unwrap().0, 204);
    std::fs::remove_file(&saves).unwrap();
    std::fs::rename(&aside, &saves).unwrap();
    space.until_census(&[]).await;
}

#[tokio::test]
async fn a_session_that_has_only_answered_errors_is_not_saved() {
    let space = Space::new().await;
    let (_operator, a) = one_host(&space, "none", &[&files(&space), "--save=before-reply"]).await;
    assert_eq!(get(&a, "/rooms/room/missing").await.0, 404);
    assert_eq!(post(&a, "/rooms/room/missing", "").await.0, 404);
    assert_eq!(get(&a, "/states-given").await.1, "0");
    assert_eq!(post(&a, "/rooms/room", "kept").await.0, 200);
    assert_ne!(get(&a, "/states-given").await.1, "0");
}
