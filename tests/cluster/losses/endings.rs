//! However a Session ends, its state is saved first, and the next owner waits for that.

use super::*;

/// A store that is 30 ms away, and a host whose server takes 0.2 s to give a state.
async fn slow_to_save() -> (Pool, LogHost) {
    let pool = Pool::new().await;
    pool.bucket.proxy.treat(|_| Treatment::Delay(millis(30)));
    let host = pool.host("a", SELDOM).await;
    host.set(json!({ "giveMillis": 200 })).await;
    (pool, host)
}

#[tokio::test]
async fn a_deleted_session_keeps_its_changes_on_the_same_server_and_on_another() {
    let (pool, a) = slow_to_save().await;
    let delete_and_ask = async || {
        let former = pool.uid("room").await;
        pool.space.delete(&pool.space.keyed("room")).await;
        pool.log_after(&former, "room").await
    };
    let mut heard = pool.write("room", 0..40).await;
    assert_eq!(delete_and_ask().await.entries, heard);

    heard.extend(pool.write("room", 40..45).await);
    let _b = pool.host("b", SELDOM).await;
    pool.cordon(&a).await;
    let log = delete_and_ask().await;
    assert_eq!((log.server.as_str(), log.entries), ("b", heard));
    pool.assert_nothing_reported().await;
}

#[tokio::test]
async fn an_expired_session_keeps_its_changes() {
    let (pool, a) = slow_to_save().await;
    let heard = pool.write("room", 0..10).await;
    let _b = pool.host("b", SELDOM).await;
    pool.cordon(&a).await;
    let former = pool.uid("room").await;
    pool.space.edit(&pool.space.keyed("room"), json!({ "expireAfter": "1s" })).await;
    assert_eq!(pool.log_after(&former, "room").await.entries, heard);
    pool.assert_nothing_reported().await;
}

#[tokio::test]
async fn a_session_that_is_deleted_and_made_again_while_the_operator_is_away_keeps_its_changes() {
    let (pool, a) = slow_to_save().await;
    let heard = pool.write("room", 0..10).await;
    let _b = pool.host("b", SELDOM).await;
    pool.cordon(&a).await;
    let Pool { space, operator, gateway, .. } = &pool;
    operator.process.signal(Signal::SIGKILL);
    let session = space.keyed("room");
    space.delete(&session).await;
    assert_eq!(space.get(&session).await, Value::Null, "nothing may hold a deletion up");
    space.session(&session["sessions/".len()..], json!({ "key": "room" })).await;
    for lease in space.list("leases").await {
        space.delete(&format!("leases/{}", lease["metadata"]["name"].as_str().unwrap())).await;
    }
    let _successor = space.operator().await;
    assert_eq!(gateway.log_from("b", "room").await.entries, heard);
}

#[tokio::test]
async fn writers_who_go_on_through_deletion_and_expiry_lose_nothing() {
    let (pool, _a) = slow_to_save().await;
    let _b = pool.host("b", SELDOM).await;
    let mut heard = pool.write("room", 0..1).await;
    let write = async {
        for number in 1.. {
            let entry = format!("room-{number};");
            if pool.gateway.try_append("room", &entry).await.is_ok() {
                heard.push(entry);
            }
            tokio::time::sleep(millis(10)).await;
        }
    };
    let end = async {
        let session = pool.space.keyed("room");
        for expires in [false, true, false, true] {
            let former = pool.uid("room").await;
            if expires {
                pool.space.edit(&session, json!({ "expireAfter": "1s" })).await;
            } else {
                pool.space.delete(&session).await;
            }
            pool.log_after(&former, "room").await;
        }
    };
    tokio::select! {
        () = write => {}
        () = end => {}
    }
    let log = pool.gateway.log("room").await;
    heard.retain(|entry| !log.entries.contains(entry));
    assert_eq!(heard, [""; 0], "these were acknowledged, and are gone");
}

#[tokio::test]
async fn an_owner_that_dies_during_its_last_save_has_the_loss_reported() {
    let (pool, a) = slow_to_save().await;
    pool.write("room", 0..3).await;
    pool.until_marked().await;
    let _b = pool.host("b", SELDOM).await;
    a.set(json!({ "giveMillis": 600_000 })).await;
    pool.space.delete(&pool.space.keyed("room")).await;
    pool.kill(&a).await;
    assert_eq!(pool.gateway.log_from("b", "room").await.entries, [""; 0]);
    pool.assert_reported_once("room").await;
}

#[tokio::test]
async fn a_session_that_is_deleted_while_the_store_is_away_is_kept_or_reported() {
    let (pool, a) = slow_to_save().await;
    let heard = pool.write("room", 0..3).await;
    pool.until_marked().await;
    let _b = pool.host("b", SELDOM).await;
    pool.cordon(&a).await;
    pool.bucket.proxy.treat(|_| Treatment::Answer(503));
    pool.space.delete(&pool.space.keyed("room")).await;
    let refused = async || pool.bucket.proxy.seen().iter().filter(|it| puts(it, ".save")).count();
    until("several saves have failed", refused, |count| *count >= 3).await;
    pool.bucket.proxy.pass_all();
    let log = pool.gateway.log_from("b", "room").await;
    pool.assert_kept_or_reported("room", &heard, &log).await;
}
