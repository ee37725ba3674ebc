//! Keeps the cache in step with the API server.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::runtime::watcher::{self, Event, watcher};
use kube::{Api, Resource};
use tokio::sync::oneshot;

use super::Context;
use super::cache::Record;
use crate::control::records::Raw;

const PAGE_SIZE: u32 = 1000;
/// The API server is asked to end each watch after this many seconds, so that even a quiet one
/// shows that its connection is alive. One that is silent for longer than [`SILENCE`] is dead.
pub const WATCH_SECONDS: u32 = 15;
pub const SILENCE: Duration = Duration::from_secs(19);
const FIRST_RETRY: Duration = Duration::from_millis(100);
/// Short, so that an outage is not followed by a second one of waiting.
const SLOWEST_RETRY: Duration = Duration::from_secs(3);

/// Runs for ever. `listed` fires once the first list is in the cache.
pub async fn run<R: Record>(
    context: Arc<Context>,
    api: Api<Raw<R::Kind>>,
    listed: oneshot::Sender<()>,
) {
    let cache = &context.cache;
    let resource = R::Kind::plural(&());
    let errors = context.metrics.watch_errors.with_label_values(&[&resource]);
    let mut events =
        watcher(api, watcher::Config::default().page_size(PAGE_SIZE).timeout(WATCH_SECONDS))
            .boxed();
    let mut listed = Some(listed);
    let mut listing = 0;
    let mut retry = FIRST_RETRY;
    while let Some(event) = events.next().await {
        match event {
            Ok(event) => {
                // A list that fails starts over with `Init`, which is therefore no sign of recovery.
                let recovered = !matches!(event, Event::Init);
                let complete = matches!(event, Event::InitDone);
                cache.take::<R>(event, &mut listing);
                if recovered {
                    retry = FIRST_RETRY;
                }
                if complete {
                    context.metrics.lists.with_label_values(&[&resource]).inc();
                    listed.take().map(|listed| listed.send(()));
                }
            }
            Err(error) => {
                tracing::warn!(%resource, %error, "the watch failed; trying again");
                errors.inc();
                tokio::time::sleep(retry.mul_f64(rand::random_range(0.5..1.0))).await;
                retry = (retry * 2).min(SLOWEST_RETRY);
            }
        }
    }
}
