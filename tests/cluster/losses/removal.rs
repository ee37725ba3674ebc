//! What was confirmed as removed is in no later state, and in no object.

use super::*;

impl Pool {
    async fn forget(&self, key: &str) {
        let line = format!("sojourn saved forget {key} {} --pool rooms", self.bucket.flag());
        self.space.run(&line).await.ok();
    }

    /// Has the server report `finished`, and says whether the host confirmed that in time.
    async fn finish(&self, key: &str, patience: Duration) -> bool {
        let url = self.gateway.url(&format!("{key}/finish"));
        let answer = http().post(url).timeout(patience).send().await;
        answer.is_ok_and(|answer| answer.status().is_success())
    }

    /// The key starts afresh and works as any other, and nothing is left of its `former` entries.
    async fn assert_gone(&self, key: &str, former: &[String]) {
        let is_afresh = |log: &Result<Log, String>| {
            log.as_ref().is_ok_and(|log| !former.iter().any(|entry| log.entries.contains(entry)))
        };
        until("it starts afresh", async || self.gateway.try_log(key).await, is_afresh)
            .await
            .unwrap();
        let log = self.gateway.append(key, "afresh").await;
        self.put_to_sleep(key).await;
        assert_eq!(self.gateway.log(key).await.entries, log.entries);
        self.until_no_object_has(former).await;
    }

    async fn until_no_object_has(&self, former: &[String]) {
        let remains = async || self.bucket.objects_with(&former[0]).await;
        until("no object has any of it", remains, Vec::is_empty).await;
    }
}

/// The session `room`, awake on the host `a` and saved.
async fn awake(save: &str) -> (Pool, LogHost, Vec<String>) {
    let pool = Pool::new().await;
    let a = pool.host("a", save).await;
    let entries = pool.write("room", 0..3).await;
    pool.put_to_sleep("room").await;
    assert_eq!(pool.gateway.log("room").await.entries, entries);
    (pool, a, entries)
}

#[tokio::test]
async fn a_move_does_not_bring_back_what_was_forgotten() {
    for save in [SELDOM, BEFORE_REPLY] {
        let (pool, _a, former) = awake(save).await;
        let _b = pool.host("b", save).await;
        pool.forget("room").await;
        assert_eq!(pool.bucket.objects_with(&former[0]).await, [""; 0]);
        pool.space.edit("servers/a", json!({ "drain": true })).await;
        pool.gateway.log_from("b", "room").await;
        pool.assert_gone("room", &former).await;
    }
}

#[tokio::test]
async fn an_owner_that_has_not_saved_since_a_move_does_not_bring_back_what_was_forgotten() {
    let (pool, _a, former) = awake(SELDOM).await;
    let _b = pool.host("b", SELDOM).await;
    // The new owner's claim is held up until the removal has been confirmed.
    let mut is_first = true;
    pool.bucket.proxy.treat(move |passage| {
        match puts(passage, ".claim") && std::mem::take(&mut is_first) {
            true => Treatment::Late(seconds(2)),
            false => Treatment::Pass,
        }
    });
    pool.bucket.proxy.take_seen();
    pool.space.edit("servers/a", json!({ "drain": true })).await;
    let is_claiming = |seen: &Vec<Passage>| seen.iter().any(|it| puts(it, ".claim"));
    until("b claims the folder", async || pool.bucket.proxy.seen(), is_claiming).await;
    pool.forget("room").await;
    pool.assert_gone("room", &former).await;
}

#[tokio::test]
async fn no_last_save_brings_back_what_was_forgotten() {
    let (pool, _a, mut former) = awake(SELDOM).await;
    former.extend(pool.write("room", 3..5).await);
    pool.forget("room").await;
    let uid = pool.uid("room").await;
    pool.space.delete(&pool.space.keyed("room")).await;
    assert_eq!(pool.log_after(&uid, "room").await.entries, [""; 0]);
    pool.assert_gone("room", &former).await;
}

#[tokio::test]
async fn an_owner_that_goes_on_writing_leaves_nothing_of_what_was_forgotten() {
    let (pool, _a, former) = awake(BEFORE_REPLY).await;
    pool.forget("room").await;
    if let Ok(log) = pool.gateway.try_append("room", "later").await {
        assert_eq!(log.entries, ["later"]);
    }
    // Nobody asks for the key, so no later owner tidies up.
    pool.until_no_object_has(&former).await;
    pool.assert_gone("room", &former).await;
}

#[tokio::test]
async fn finished_while_the_store_is_away_is_not_confirmed_or_else_holds() {
    let (pool, a, former) = awake(SELDOM).await;
    pool.bucket.proxy.treat(|_| Treatment::Answer(503));
    let is_confirmed = pool.finish("room", seconds(4)).await;
    pool.kill(&a).await;
    pool.bucket.proxy.pass_all();
    let _b = pool.host("b", SELDOM).await;
    let log = pool.gateway.log_from("b", "room").await;
    if is_confirmed {
        assert_eq!(log.entries, [""; 0]);
    }
    assert!(pool.finish("room", seconds(60)).await);
    pool.assert_gone("room", &former).await;
}

#[tokio::test]
async fn finished_holds_though_its_host_dies_as_soon_as_it_is_confirmed() {
    let (pool, a, former) = awake(SELDOM).await;
    pool.bucket.proxy.treat(|_| Treatment::Delay(millis(300)));
    assert!(pool.finish("room", seconds(60)).await);
    pool.kill(&a).await;
    pool.bucket.proxy.pass_all();
    let _b = pool.host("b", SELDOM).await;
    assert_eq!(pool.gateway.log_from("b", "room").await.entries, [""; 0]);
    pool.assert_gone("room", &former).await;
}

#[tokio::test]
async fn finished_with_a_save_on_its_way_leaves_nothing_of_the_state() {
    const LATENESS: Duration = Duration::from_secs(2);
    let pool = Pool::new().await;
    let _a = pool.host("a", "--save=100ms").await;
    pool.bucket.proxy.treat(|passage| match passage.body.contains("room-0;") {
        true => Treatment::Late(LATENESS),
        false => Treatment::Pass,
    });
    let former = pool.write("room", 0..1).await;
    let is_saving = |seen: &Vec<Passage>| seen.iter().any(|it| it.body.contains(&former[0]));
    until("a save is on its way", async || pool.bucket.proxy.seen(), is_saving).await;
    assert!(pool.finish("room", seconds(60)).await);
    pool.space.until_census(&[]).await;
    tokio::time::sleep(LATENESS + seconds(1)).await;
    pool.until_no_object_has(&former).await;
    let line = format!("sojourn saved list {} --pool rooms", pool.bucket.flag());
    assert_eq!(pool.space.run(&line).await.ok().lines().count(), 1, "only the heading is left");
}

#[tokio::test]
async fn a_former_owner_that_was_paused_does_not_bring_back_what_has_finished() {
    let (pool, a, mut former) = awake(SELDOM).await;
    former.extend(pool.write("room", 3..4).await);
    let _b = pool.host("b", SELDOM).await;
    a.process.signal(Signal::SIGSTOP);
    pool.space.delete("servers/a").await;
    pool.gateway.log_from("b", "room").await;
    assert!(pool.finish("room", seconds(60)).await);
    pool.space.until_census(&[]).await;

    // A host that is told to stop saves what it has, and learns from the store that it is deposed.
    a.process.signal(Signal::SIGCONT);
    a.process.signal(Signal::SIGTERM);
    let mut a = a;
    a.process.exited().await;
    pool.until_no_object_has(&former).await;
    assert_eq!(pool.gateway.log("room").await.entries, [""; 0]);
}

#[tokio::test]
async fn a_save_after_forget_does_not_go_into_the_history() {
    let pool = Pool::new().await;
    let _a = pool.host("a", "--save=2s").await;
    let former = pool.write("room", 0..1).await;
    let _b = pool.host("b", SELDOM).await;
    // The owner of a busy session does not look at the folder after every save.
    let keep_busy = async {
        loop {
            drop(pool.gateway.try_append("room", "more").await);
            tokio::time::sleep(millis(100)).await;
        }
    };
    let forget_and_move = async {
        pool.until_saved(&former[0]).await;
        // The save after the first is the first that goes unchecked.
        pool.gateway.append("room", "second").await;
        pool.until_saved("second").await;
        pool.forget("room").await;
        // Either a save with the forgotten entry lands, or the owner has noticed the removal first.
        let has_saved_or_noticed = async || {
            let log = pool.gateway.try_log("room").await;
            log.is_ok_and(|log| !log.entries.contains(&former[0]))
                || !pool.bucket.objects_with(&former[0]).await.is_empty()
        };
        until("it has saved again", has_saved_or_noticed, |it_has| *it_has).await;
        pool.space.edit("servers/a", json!({ "drain": true })).await;
        pool.gateway.log_from("b", "room").await;
    };
    tokio::select! {
        () = keep_busy => {}
        () = forget_and_move => {}
    }
    pool.assert_gone("room", &former).await;
}
