//! A save that cannot be loaded harms no other session, and wakes once its cause is mended.

use futures::future::join_all;

use super::*;

const KEYS: [&str; 6] = ["one", "two", "three", "four", "five", "six"];
const OLD_FORM: &str = "in the old form";

/// Gives each key a save, and waits until all of them sleep.
async fn fill_and_sleep(pool: &Pool, keys: &[&str]) {
    for key in keys {
        pool.gateway.log(key).await;
        pool.gateway.append(key, OLD_FORM).await;
    }
    pool.space.until_census(&[]).await;
}

/// Each key is asked for once. That puts no server on probation, and leaves no Session behind.
async fn assert_harmless(pool: &Pool) {
    for answer in join_all(KEYS.map(|key| pool.gateway.try_log(key))).await {
        assert!(answer.is_err(), "{answer:?}");
    }
    let sessions = async || {
        for server in pool.space.list("servers").await {
            assert_eq!(condition(&server["status"], "OnProbation"), &Value::Null);
        }
        pool.space.list("sessions").await.len()
    };
    sessions().await;
    pool.gateway.log("new").await;
    until("the Sessions that nobody wants have gone", sessions, |count| *count == 0).await;
}

#[tokio::test]
async fn saves_that_the_server_refuses_harm_nobody_and_wake_once_it_is_mended() {
    let pool = Pool::with_gateway(&["--wait=3s", "--idle-timeout=2s"]).await;
    let hosts = [pool.host("a", SELDOM).await, pool.host("b", SELDOM).await];
    fill_and_sleep(&pool, &KEYS).await;
    join_all(hosts.iter().map(|host| host.set(json!({ "refuses": OLD_FORM })))).await;
    assert_harmless(&pool).await;

    join_all(hosts.iter().map(|host| host.set(json!({ "refuses": null })))).await;
    for key in KEYS {
        assert_eq!(pool.gateway.log(key).await.entries, [OLD_FORM]);
    }
    pool.assert_nothing_reported().await;
}

#[tokio::test]
async fn damaged_saves_harm_nobody_and_wake_once_they_are_put_right() {
    let pool = Pool::with_gateway(&["--wait=3s", "--idle-timeout=2s"]).await;
    let _hosts = [pool.host("a", SELDOM).await, pool.host("b", SELDOM).await];
    fill_and_sleep(&pool, &KEYS).await;
    let mut saves = pool.bucket.objects().await;
    saves.retain(|name, _| name.ends_with(".save"));
    for (name, bytes) in &saves {
        pool.bucket.put(name, bytes[..bytes.len() - 3].to_vec()).await;
    }
    assert_harmless(&pool).await;

    for (name, bytes) in &saves {
        pool.bucket.put(name, bytes.to_vec()).await;
    }
    for key in KEYS {
        assert_eq!(pool.gateway.log(key).await.entries, [OLD_FORM]);
    }
}

#[tokio::test]
async fn a_session_that_waits_wakes_after_any_number_of_tries() {
    let pool = Pool::with_gateway(&["--wait=3s"]).await;
    let a = pool.host("a", SELDOM).await;
    pool.gateway.log("room").await;
    pool.gateway.append("room", OLD_FORM).await;
    pool.put_to_sleep("room").await;
    a.set(json!({ "refuses": OLD_FORM })).await;
    let offered = a.states_offered().await;
    pool.gateway.try_log("room").await.unwrap_err();
    until("it has been tried", async || a.states_offered().await, |count| *count > offered).await;

    // So many tries would take minutes. Each of them leaves a claim with the next attempt.
    let last_claim =
        pool.folders().await.into_iter().rfind(|name| name.ends_with(".claim")).unwrap();
    let [number, _, term] = last_claim.rsplitn(3, '-').collect::<Vec<_>>()[..] else {
        panic!("{last_claim} is not the name of a claim");
    };
    for attempt in 0..40 {
        pool.bucket.put(&format!("{term}-{attempt:04}-{number}"), Vec::new()).await;
    }
    a.set(json!({ "refuses": null })).await;
    assert_eq!(pool.gateway.log("room").await.entries, [OLD_FORM]);
}
