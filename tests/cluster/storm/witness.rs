//! What an administrator would see, written into the story as it happens.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use futures::StreamExt;
use kube::Api;
use kube::runtime::{WatchStreamExt, watcher};
use sojourn::api::Session;
use tokio::time::sleep;

use super::KEYS;
use super::story::{Happening, Story, now};
use crate::support::*;

const BETWEEN_LOOKS: Duration = Duration::from_millis(500);

/// Watches rather than polls, since a Session's conditions go with it when it falls asleep.
pub async fn sessions(space: &Space, story: &Story) -> Infallible {
    let api = Api::<Session>::namespaced(space.client.clone(), &space.name);
    let versions = watcher(api, watcher::Config::default()).default_backoff().applied_objects();
    let mut versions = std::pin::pin!(versions);
    let mut places = HashMap::new();
    let mut losses = HashSet::new();
    loop {
        let Some(Ok(session)) = versions.next().await else { continue };
        let session = json!(session);
        let key = KEYS.into_iter().find(|key| session["spec"]["key"] == *key);
        let uid = session["metadata"]["uid"].as_str().unwrap().to_owned();
        let status = &session["status"];

        let servers = [&status["server"], &status["migration"]["to"]];
        let servers: Vec<_> = servers.into_iter().filter_map(Value::as_str).collect();
        let place = (uid.clone(), status["epoch"].clone(), servers.join(" "));
        if places.insert(key, place.clone()) != Some(place) {
            story.add(key, Happening::Placed(servers.into_iter().map(str::to_owned).collect()));
        }

        let loss = condition(status, "StateLost");
        if loss["status"] == "True" && losses.insert(format!("{uid} {loss}")) {
            let message = loss["message"].as_str().unwrap().to_owned();
            story.add(key, Happening::Reported { uid, message });
        }
    }
}

/// Follows one operator's count of losses, which it has only while it leads.
pub async fn operator(url: String, story: Story) {
    let client = http();
    let scrape = async || {
        let answer = client.get(format!("{url}/metrics")).timeout(seconds(2)).send().await.ok()?;
        Some(Metrics::parse(&answer.text().await.ok()?))
    };
    let mut counted = 0;
    let mut was_leading = false;
    let mut last_answered = Some(now());
    loop {
        let began = now();
        let metrics = scrape().await;
        let is_leading = metrics.as_ref().is_some_and(|it| it.sum("sojourn_leader") == 1.0);
        if let Some(since) = last_answered
            && (metrics.is_none() || was_leading && !is_leading)
        {
            story.add(None, Happening::OperatorLost { since });
        }
        last_answered = metrics.is_some().then_some(began);
        if let Some(metrics) = metrics {
            let count = metrics.sum("sojourn_state_lost_total") as usize;
            if count > counted {
                story.add(None, Happening::Counted(count - counted));
            }
            counted = count;
            was_leading = is_leading;
        }
        sleep(BETWEEN_LOOKS).await;
    }
}

/// The rules allow for "about one write to the store", which on a busy machine is a long time.
pub async fn slowness(space: &Space, bucket: &Bucket, story: &Story) -> Infallible {
    loop {
        let began = now();
        sleep(BETWEEN_LOOKS).await;
        bucket.put(&format!("probes/{}", space.name), Vec::new()).await;
        story.add(None, Happening::Slowness(now() - began - BETWEEN_LOOKS.as_millis() as i64));
        // The proxy would otherwise keep every save of a long storm.
        bucket.proxy.take_seen();
    }
}
