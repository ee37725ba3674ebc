//! A write to the store counts only when it has been seen there.

use std::time::Instant;

use super::*;

impl Pool {
    /// Treats the next request that `is_chosen` so, and passes all the others.
    fn fail_once(&self, is_chosen: fn(&Passage) -> bool, treatment: Treatment) {
        let mut unused = Some(treatment);
        self.bucket.proxy.treat(move |passage| {
            unused.take_if(|_| is_chosen(passage)).unwrap_or(Treatment::Pass)
        });
    }
}

#[tokio::test]
async fn a_save_that_is_refused_with_nothing_stored_is_written_again() {
    let pool = Pool::new().await;
    let a = pool.host("a", BEFORE_REPLY).await;
    let mut heard = pool.write("room", 0..2).await;
    for status in [409, 412, 500, 409] {
        pool.fail_once(|passage| puts(passage, ".save"), Treatment::Answer(status));
        heard.extend(pool.write("room", heard.len()..heard.len() + 1).await);
        let saves = pool.bucket.objects_with(heard.last().unwrap()).await;
        assert!(!saves.is_empty(), "after {status}, a client heard of what is in no save");
    }
    let _b = pool.host("b", BEFORE_REPLY).await;
    pool.kill(&a).await;
    assert_eq!(pool.gateway.log_from("b", "room").await.entries, heard);
}

#[tokio::test]
async fn a_claim_or_a_marker_that_is_refused_with_nothing_stored_is_written_again() {
    let pool = Pool::new().await;
    let a = pool.host("a", SELDOM).await;
    pool.fail_once(|passage| puts(passage, ".claim"), Treatment::Answer(409));
    let mut heard = pool.write("room", 0..1).await;
    pool.put_to_sleep("room").await;

    pool.fail_once(|passage| puts(passage, ".changed"), Treatment::Answer(409));
    heard.extend(pool.write("room", 1..2).await);
    let is_safe = async || {
        let is_saved = !pool.bucket.objects_with(&heard[1]).await.is_empty();
        is_saved || pool.is_marked().await
    };
    until("the change is saved or marked", is_safe, |is_safe| *is_safe).await;
    let _b = pool.host("b", SELDOM).await;
    pool.kill(&a).await;
    let log = pool.gateway.log_from("b", "room").await;
    assert_eq!(log.entries[0], heard[0]);
    pool.assert_kept_or_reported("room", &heard, &log).await;
}

#[tokio::test]
async fn a_request_that_is_never_answered_is_tried_again_within_seconds() {
    let pool = Pool::new().await;
    let a = pool.host("a", BEFORE_REPLY).await;
    let mut heard = pool.write("room", 0..1).await;
    let is_save: fn(&Passage) -> bool = |passage| puts(passage, ".save");
    let is_list: fn(&Passage) -> bool = |passage| passage.method == "GET";
    for (is_chosen, treatment) in [
        (is_save, Treatment::Swallow),
        (is_save, Treatment::SwallowAnswer),
        (is_list, Treatment::Swallow),
    ] {
        pool.fail_once(is_chosen, treatment);
        let began = Instant::now();
        heard.extend(pool.write("room", heard.len()..heard.len() + 1).await);
        assert!(began.elapsed() < seconds(20), "the reply took {:?}", began.elapsed());
        assert_eq!(pool.bucket.proxy.swallowed(), 1);
    }
    let _b = pool.host("b", BEFORE_REPLY).await;
    pool.kill(&a).await;
    assert_eq!(pool.gateway.log_from("b", "room").await.entries, heard);
}
