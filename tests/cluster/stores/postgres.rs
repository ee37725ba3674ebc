//! Saving in a real PostgreSQL.

use futures::future::join_all;

use super::database::{Database, PASSWORD, url_at};
use super::wire::{Loss, Wire};
use super::*;

/// Text that does not compress to nothing.
fn noise(bytes: usize) -> String {
    (0..bytes / 32).map(|_| format!("{:032x}", rand::random::<u128>())).collect()
}

async fn crowd(scene: &Scene) -> Crowd {
    // A state of some size is saved in patches, and a small one whole.
    scene.post("room-0", &noise(32 << 10)).await;
    Crowd::gather(Door::through(&[&scene.gateway]), Dialect::Plain, (3, 2), 50).await
}

#[tokio::test]
async fn behind_pgbouncer_no_move_no_kill_and_no_pause_loses_what_was_acknowledged() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &[]).await;
    let (_bouncer, url) = database.bouncer().await;
    let scene = Scene::new(space, &url).await;
    let space = &scene.space;
    let a = scene.host("a", "before-reply").await;
    let crowd = crowd(&scene).await;
    let b = scene.host("b", "before-reply").await;
    space.move_on(&space.keyed("room-0"), &["a", "b"].map(str::to_owned)).await;
    crowd.progress().await;
    a.process.signal(Signal::SIGKILL);
    space.delete("servers/a").await;
    space.until_census(&[("b", 3)]).await;
    crowd.progress().await;

    let _c = scene.host("c", "before-reply").await;
    b.process.signal(Signal::SIGSTOP);
    let stale = http().post(format!("http://{}/rooms/room-0", b.address())).body("stale").send();
    let stale = tokio::spawn(stale);
    space.delete("servers/b").await;
    space.until_census(&[("c", 3)]).await;
    crowd.progress().await;
    b.process.signal(Signal::SIGCONT);
    assert!(!stale.await.unwrap().is_ok_and(|answer| answer.status().is_success()));
    crowd.progress().await;
    assert_eq!(crowd.lost().await, 0);
    assert!(!scene.saved("export room-0").await.ok().contains("stale"));
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn neither_a_lost_answer_nor_a_crash_of_the_database_loses_what_was_acknowledged() {
    let mut space = Space::new().await;
    // Left to itself, such a database would lose the last ten seconds.
    let careless = ["synchronous_commit=off", "wal_writer_delay=10s"];
    let mut database = Database::start(&mut space, &careless).await;
    let wire = Wire::to(database.ip).await;
    let scene = Scene::new(space, &url_at(wire.ip)).await;
    let a = scene.host("a", "before-reply").await;
    let crowd = crowd(&scene).await;
    for loss in [Loss::Closed, Loss::Silent, Loss::Closed] {
        wire.lose_an_answer(loss).await;
        crowd.progress().await;
    }
    database.crash().await;
    crowd.progress().await;
    assert_eq!(crowd.closes().len(), 0);

    // With the server gone too, nobody can write again what the database forgets.
    let _b = scene.host("b", "before-reply").await;
    a.process.signal(Signal::SIGKILL);
    database.crash().await;
    scene.space.delete("servers/a").await;
    scene.space.until_census(&[("b", 3)]).await;
    crowd.progress().await;
    assert_eq!(crowd.lost().await, 0);
    assert_eq!(scene.space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn saves_share_commits_and_cost_what_has_changed_and_a_damaged_patch_is_never_loaded() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &["commit_delay=50000", "commit_siblings=0"]).await;
    let scene = Scene::new(space, &database.url()).await;
    let _a = scene.host("a", "before-reply").await;
    let keys: Vec<_> = (0..30).map(|number| format!("room-{number}")).collect();
    for text in ["first", "second"] {
        join_all(keys.iter().map(|key| scene.post(key, text))).await;
    }
    let commits = database.number("SELECT count(DISTINCT xmin::text) FROM sojourn_sessions").await;
    assert!(commits < 25, "{commits} commits for 30 saves");

    // A row that somebody has locked holds up no other.
    let locker = database.client().await;
    locker
        .batch_execute("BEGIN; SELECT FROM sojourn_sessions WHERE key = 'room-0' FOR UPDATE")
        .await
        .unwrap();
    let others = async {
        join_all(keys[1..].iter().map(|key| scene.post(key, "third"))).await;
        locker.batch_execute("COMMIT").await.unwrap();
    };
    tokio::join!(scene.post("room-0", "third"), others);

    let large = noise(1 << 20);
    scene.post("long", &large).await;
    let before = database.logged().await;
    for _ in 0..10 {
        scene.post("long", "a small change").await;
    }
    let logged = database.logged().await - before;
    assert!(logged < (10 << 20) / 40, "{logged} bytes for 10 changes");
    scene.put_to_sleep("long").await;
    assert_eq!(scene.saved("export long").await.json().as_array().unwrap().len(), 11);

    let flip = "set_byte(patch, length(patch) / 2, get_byte(patch, length(patch) / 2) # 1)";
    database
        .execute(&format!("UPDATE sojourn_sessions SET patch = {flip} WHERE key = 'long'"))
        .await;
    scene.saved("export long").await.fails_with(&["damaged"]);
    let in_history = "SELECT count(*) FROM sojourn_history WHERE patch IS NOT NULL";
    until("the sleep is kept", async || database.number(in_history).await, |it| *it == 1).await;
    assert_eq!(scene.saved("export long --at 0s").await.json().as_array().unwrap().len(), 11);
    database.execute(&format!("UPDATE sojourn_history SET patch = {flip}")).await;
    let visit = tokio::spawn(http().get(scene.gateway.url("long")).send());
    let is_reported = |status: &Value| status["conditions"].to_string().contains("is damaged");
    scene.space.until_status(&scene.space.keyed("long"), is_reported).await;
    visit.abort();
    scene.saved("forget --newest long").await.ok();
    scene.until_log("long", &[&large]).await;
    scene.space.until_reason(&scene.space.keyed("long"), "StateLost", "ChangedSinceSave").await;
}

#[tokio::test]
async fn by_interval_only_a_real_loss_is_reported_and_what_has_finished_is_gone() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &[]).await;
    let scene = Scene::new(space, &database.url()).await;
    let a = scene.host("a", "1h").await;
    for key in ["quiet", "busy", "over"] {
        scene.post(key, "saved").await;
    }
    join_all(["quiet", "busy", "over"].map(|key| scene.put_to_sleep(key))).await;
    let in_history = async || database.number("SELECT count(*) FROM sojourn_history").await;
    until("each sleep is in the history", in_history, |count| *count == 3).await;
    let finish = http().post(scene.gateway.url("over/report")).body(r#"{"finished": true}"#);
    finish.send().await.unwrap().error_for_status().unwrap();
    until("its history has gone", in_history, |count| *count == 2).await;
    assert_eq!(database.number("SELECT count(whole) FROM sojourn_sessions").await, 2);

    scene.until_log("quiet", &["saved"]).await;
    scene.post("busy", "unsaved").await;
    let marked = "SELECT count(*) FROM sojourn_sessions WHERE marked AND key = 'busy'";
    until("the change is noted", async || database.number(marked).await, |count| *count == 1).await;
    let _b = scene.host("b", "1h").await;
    a.process.signal(Signal::SIGKILL);
    scene.space.delete("servers/a").await;
    scene.space.until_reason(&scene.space.keyed("busy"), "StateLost", "ChangedSinceSave").await;
    for (key, log) in [("quiet", &["saved"][..]), ("busy", &["saved"]), ("over", &[])] {
        scene.until_log(key, log).await;
    }
    assert_eq!(scene.space.bereaved().await.len(), 1);
}

#[tokio::test]
async fn tls_is_checked_as_sslmode_says_and_no_password_is_shown() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &["ssl=on"]).await;
    space.environment.clear();
    let (url, authority) = (database.url(), database.certificate().display().to_string());
    let file = space.file("password").display().to_string();
    std::fs::write(&file, format!("{PASSWORD}\n")).unwrap();
    let from_file = [("PGPASSWORD_FILE", file.as_str()), ("RUST_LOG", "trace")];
    let with = async |url: &str, parameters: &str| {
        let ran = open(&space, &format!("{url}?{parameters}"), &from_file).await;
        assert!(!format!("{ran:?}").contains(PASSWORD) && !ran.err.contains("NOTICE"), "{ran:?}");
        ran
    };
    // Servers that start together all find the tables, whichever of them makes them.
    let full = format!("sslmode=verify-full&sslrootcert={authority}");
    let modes = [&full, "sslmode=require", "sslmode=disable", ""];
    join_all(modes.map(|mode| with(&url, mode))).await.iter().for_each(assert_opened);
    with(&url, "sslmode=verify-full").await.fails_with(&["UnknownIssuer"]);
    let wire = Wire::to(database.ip).await;
    with(&url_at(wire.ip), &full).await.fails_with(&["not valid for name"]);
    assert_opened(&with(&url_at(wire.ip), &full.replace("verify-full", "verify-ca")).await);

    let wrong = url.replace("rooms@", &format!("rooms:not-{PASSWORD}@"));
    with(&wrong, "").await.fails_with(&["password authentication failed"]);
    with(&wrong, "sslmode=always").await.fails_with(&["sslmode has to be"]);
    with(&url_at(loopback()), "").await.fails_with(&["Connection refused"]);
    with(&url, "options=-cdefault_transaction_read_only%3Don").await.fails_with(&["read-only"]);
    database.execute("INSERT INTO sojourn_version VALUES (2)").await;
    with(&url, "").await.fails_with(&["version 2", "a later Sojourn"]);
}

#[tokio::test]
async fn a_session_goes_back_in_time_and_is_forgotten() {
    let mut space = Space::new().await;
    let database = Database::start(&mut space, &[]).await;
    let scene = Scene::new(space, &database.url()).await;
    let _a = scene.host("a", "before-reply").await;
    super::commands::goes_back_and_is_forgotten(&scene).await;
    assert_eq!(database.number("SELECT count(*) FROM sojourn_history").await, 0);
}
