//! A loss shows in the condition, an event and the counter, once; and nothing else does.

use std::time::Instant;

use futures::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::Message;

use super::*;

/// The session `room` on the host `a`, with one entry that is saved and one that is not.
async fn changed_since_its_save(pool: &Pool) -> (LogHost, Vec<String>) {
    let a = pool.host("a", SELDOM).await;
    let saved = pool.write("room", 0..1).await;
    pool.put_to_sleep("room").await;
    pool.write("room", 1..2).await;
    pool.until_marked().await;
    (a, saved)
}

#[tokio::test]
async fn a_crash_is_reported_once_however_the_session_moves_and_sleeps_afterwards() {
    let pool = Pool::new().await;
    let (a, saved) = changed_since_its_save(&pool).await;
    let _others = [pool.host("b", SELDOM).await, pool.host("c", SELDOM).await];
    a.crash_server();
    pool.space.until_reason(&pool.space.keyed("room"), "StateLost", "ChangedSinceSave").await;
    pool.assert_reported_once("room").await;
    assert_eq!(pool.operator.metric("sojourn_state_lost_total ChangedSinceSave").await, 1.0);

    pool.space.move_on(&pool.space.keyed("room"), &["b", "c"].map(str::to_owned)).await;
    pool.put_to_sleep("room").await;
    assert_eq!(pool.gateway.log("room").await.entries, saved);
    assert_eq!(stays("the reports", NEXT_INVENTORY, async || pool.reports().await).await, (1, 1));
    assert_eq!(pool.space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn a_crash_before_the_first_save_is_reported() {
    let pool = Pool::new().await;
    let a = pool.host("a", SELDOM).await;
    pool.write("room", 0..2).await;
    pool.until_marked().await;
    let _b = pool.host("b", SELDOM).await;
    pool.kill(&a).await;
    pool.assert_reported_once("room").await;
}

#[tokio::test]
async fn a_crash_that_loses_nothing_is_not_reported() {
    let pool = Pool::new().await;
    let a = pool.host("a", BEFORE_REPLY).await;
    let heard = pool.write("room", 0..5).await;
    pool.gateway.log("only-read").await;
    let _b = pool.host("b", BEFORE_REPLY).await;
    pool.kill(&a).await;
    assert_eq!(pool.gateway.log_from("b", "room").await.entries, heard);
    pool.gateway.log_from("b", "only-read").await;
    pool.assert_nothing_reported().await;
}

#[tokio::test]
async fn a_loss_is_reported_though_the_next_owner_dies_just_after_restoring() {
    let pool = Pool::new().await;
    let (a, saved) = changed_since_its_save(&pool).await;
    let b = pool.host("b", "--save=100ms").await;
    b.set(json!({ "takeMillis": 1500 })).await;
    pool.kill(&a).await;

    // The operator hears nothing from b, which has the time to save and to tidy the folder.
    until("b is restoring", async || b.states_offered().await, |count| *count > 0).await;
    pool.operator.process.signal(Signal::SIGSTOP);
    tokio::time::sleep(seconds(5)).await;
    b.process.signal(Signal::SIGKILL);
    pool.space.delete("servers/b").await;
    pool.operator.process.signal(Signal::SIGCONT);

    let _c = pool.host("c", SELDOM).await;
    assert_eq!(pool.gateway.log_from("c", "room").await.entries, saved);
    pool.assert_reported_once("room").await;
}

#[tokio::test]
async fn a_loss_is_reported_though_the_session_is_deleted_before_it_has_a_new_owner() {
    let pool = Pool::new().await;
    let (a, saved) = changed_since_its_save(&pool).await;
    pool.kill(&a).await;
    pool.space.until_status(&pool.space.keyed("room"), |status| status["phase"] == "Pending").await;
    pool.space.delete(&pool.space.keyed("room")).await;
    let _b = pool.host("b", SELDOM).await;
    assert_eq!(pool.gateway.log_from("b", "room").await.entries, saved);
    pool.assert_reported_once("room").await;
}

#[tokio::test]
async fn what_a_stopping_pod_with_slow_saves_has_acknowledged_is_kept_or_reported() {
    let pool = Pool::new().await;
    let a = pool.host("a", SELDOM).await;
    let mut heard = pool.write("room", 0..3).await;
    pool.bucket.proxy.treat(|passage| match puts(passage, ".save") {
        true => Treatment::Delay(seconds(7)),
        false => Treatment::Pass,
    });
    a.process.signal(Signal::SIGTERM);
    pool.until_saved(&heard[2]).await;
    heard.extend(pool.write("room", 3..4).await);
    pool.kill(&a).await;

    pool.bucket.proxy.pass_all();
    let _b = pool.host("b", SELDOM).await;
    let log = pool.gateway.log_from("b", "room").await;
    pool.assert_kept_or_reported("room", &heard, &log).await;
}

#[tokio::test]
async fn a_change_that_is_made_while_a_slow_save_is_on_its_way_is_reported() {
    let pool = Pool::new().await;
    let a = pool.host("a", "--save=3s").await;
    pool.bucket.proxy.treat(|passage| match puts(passage, ".save") {
        true => Treatment::Delay(seconds(4)),
        false => Treatment::Pass,
    });
    let mut heard = pool.write("room", 0..1).await;
    until("the state has been taken", async || a.states_given().await, |count| *count > 0).await;
    heard.extend(pool.write("room", 1..2).await);
    // The second entry is seconds old when the save that lacks it lands.
    pool.until_saved(&heard[0]).await;
    pool.kill(&a).await;
    let _b = pool.host("b", SELDOM).await;
    let log = pool.gateway.log_from("b", "room").await;
    pool.assert_kept_or_reported("room", &heard, &log).await;
}

#[tokio::test]
async fn the_gateway_leaves_an_owner_that_was_cut_off_and_failed_over() {
    let pool = Pool::new().await;
    let (a, _) = changed_since_its_save(&pool).await;
    let mut socket = connect(&pool.gateway.socket_url("room")).await;
    socket.next().await.unwrap().unwrap();
    let _b = pool.host("b", SELDOM).await;
    a.refuse_the_operator().await;
    pool.space.delete("servers/a").await;
    pool.gateway.log_from("b", "room").await;

    let known = Instant::now();
    while socket.send("late".into()).await.is_ok() {
        let answer = tokio::time::timeout(seconds(60), socket.next()).await;
        let Some(Ok(Message::Text(log))) = answer.expect("the socket is open and dead") else {
            break;
        };
        assert!(known.elapsed() < seconds(2), "the socket is still answered: {log}");
        tokio::time::sleep(millis(100)).await;
    }
    pool.assert_reported_once("room").await;
}
