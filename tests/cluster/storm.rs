//! A seeded storm of faults on real processes, judged by what users see.
//!
//! Each key has one client, which writes by requests and sockets, rests, and removes or deletes its
//! session. Meanwhile hosts, servers, gateways, the leader and the store fail. Everything goes into
//! one story, which `rules` reads when the storm is over.
//!
//! `SOJOURN_STORM_SECONDS` sets how long the faults go on, and `SOJOURN_SEED` which come in which
//! order. What they meet also depends on timing, so a seed does not repeat a run exactly.

mod client;
mod faults;
mod rules;
mod story;
mod witness;

use std::time::Duration;

use futures::future::join_all;
use rand::prelude::*;
use rand::rngs::ChaCha8Rng;
use tokio_util::sync::CancellationToken;

use crate::support::*;
use client::Client;
use faults::Cluster;
use story::{Happening, Story};

const KEYS: [&str; 6] = ["ash", "beech", "cedar", "elm", "fir", "oak"];
const SAVE_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Saving {
    BeforeReply,
    ByInterval,
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn under_before_reply_a_storm_loses_nothing() {
    storm(Saving::BeforeReply).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn under_saving_by_interval_a_storm_loses_nothing_in_silence() {
    storm(Saving::ByInterval).await;
}

fn setting(name: &str, default: u64) -> u64 {
    let Ok(text) = std::env::var(name) else { return default };
    text.parse().unwrap_or_else(|_| panic!("{name} has to be a whole number, not {text:?}"))
}

async fn storm(saving: Saving) {
    let seed = setting("SOJOURN_SEED", 1);
    let length = seconds(setting("SOJOURN_STORM_SECONDS", 50));
    println!("{saving:?}: SOJOURN_SEED={seed} SOJOURN_STORM_SECONDS={}", length.as_secs());
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(saving as u64);

    let story = Story::default();
    let mut space = Space::new().await;
    let bucket = Bucket::new(&mut space).await;
    let mut cluster = Cluster::start(&space, &bucket, &story, saving).await;
    let clients = KEYS.map(|key| Client {
        key,
        space: &space,
        store: bucket.flag(),
        gateways: cluster.gateway_addresses(),
        story: &story,
        random: ChaCha8Rng::seed_from_u64(random.random()),
        http: http(),
        sent: 0,
    });

    let calm = CancellationToken::new();
    let rage = async {
        cluster.suffer(length, &mut random).await;
        calm.cancel();
    };
    let trial = async {
        let (mut clients, ()) = tokio::join!(join_all(clients.map(|it| it.run(&calm))), rage);
        join_all(clients.iter_mut().map(Client::write_until_served)).await;
        until_all_sleep(&space, &story).await;
        join_all(clients.iter_mut().map(Client::read_until_served)).await;
        verdict(&space, &bucket, &story, saving).await
    };
    let breaches = tokio::select! {
        breaches = trial => breaches,
        never = witness::sessions(&space, &story) => match never {},
        never = witness::slowness(&space, &bucket, &story) => match never {},
        never = faults::release_the_innocent(&space) => match never {},
    };

    println!("{saving:?}: {}", story.summary());
    if let Some(first) = breaches.first() {
        let all: Vec<_> = breaches.iter().map(|breach| breach.text.as_str()).collect();
        let story = story.tell(first.key, first.at);
        panic!("{story}\n{saving:?} with SOJOURN_SEED={seed}:\n{}", all.join("\n"));
    }
}

async fn until_all_sleep(space: &Space, story: &Story) {
    let began = std::time::Instant::now();
    while !space.list("sessions").await.is_empty() && began.elapsed() < seconds(60) {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    for key in KEYS {
        let session = space.get(&space.keyed(key)).await;
        let happening = match session {
            Value::Null => Happening::AsleepAfterTheStorm,
            _ => Happening::Broken(format!("it does not fall asleep: {}", session["status"])),
        };
        story.add(Some(key), happening);
    }
}

/// Reports and the tidying of the store take a moment, so a breach counts only if it lasts.
async fn verdict(
    space: &Space,
    bucket: &Bucket,
    story: &Story,
    saving: Saving,
) -> Vec<rules::Breach> {
    let began = std::time::Instant::now();
    loop {
        let evidence = rules::Evidence {
            saving,
            events: space.list("events?fieldSelector=reason=StateLost").await,
            objects: bucket.objects().await,
            lines: story.lines(),
        };
        let breaches = evidence.breaches();
        if breaches.is_empty() || began.elapsed() > seconds(20) {
            return breaches;
        }
        tokio::time::sleep(seconds(1)).await;
    }
}
