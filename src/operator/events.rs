//! Kubernetes Events, sent one at a time so that a bad day does not also flood the API server.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use parking_lot::Mutex;
use serde::de::IgnoredAny;
use tokio::sync::Notify;

use super::cluster::Cluster;
use crate::api::reason::{Cause, Named, WarningReason};

const BACKLOG: usize = 4096;
const INTERVAL: Duration = Duration::from_millis(20);
const MAX_NOTE: usize = 1024;

/// Namespaces take turns, and when there are too many events, the one with the most loses one.
#[derive(Default)]
struct Backlog {
    by_namespace: IndexMap<Option<String>, VecDeque<Event>>,
    count: usize,
}

impl Backlog {
    /// Says whether no event had to be dropped.
    fn push(&mut self, event: Event) -> bool {
        self.by_namespace.entry(event.metadata.namespace.clone()).or_default().push_back(event);
        let longest = if self.count == BACKLOG {
            self.by_namespace.values_mut().max_by_key(|queue| queue.len())
        } else {
            None
        };
        let fits = longest.and_then(VecDeque::pop_back).is_none();
        self.count += usize::from(fits);
        fits
    }

    fn pop(&mut self) -> Option<Event> {
        self.by_namespace.retain(|_, queue| !queue.is_empty());
        let (namespace, mut queue) = self.by_namespace.shift_remove_index(0)?;
        let event = queue.pop_front();
        self.by_namespace.insert(namespace, queue);
        self.count -= 1;
        event
    }
}

#[derive(Clone, Default)]
pub struct Events(Arc<(Mutex<Backlog>, Notify)>);

impl Events {
    /// Sends what is queued, for ever.
    pub async fn send(self, cluster: Cluster, instance: String) {
        let (backlog, queued) = &*self.0;
        loop {
            let Some(mut event) = backlog.lock().pop() else {
                queued.notified().await;
                continue;
            };
            event.reporting_instance = Some(instance.clone());
            if let Err(error) = cluster
                .create::<Event, IgnoredAny>(event.metadata.namespace.as_deref(), &event)
                .await
            {
                tracing::warn!(%error, "cannot record an event");
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    /// Queues a warning, and says whether there was room for it.
    pub fn warn(&self, about: ObjectReference, cause: &Cause<WarningReason>) -> bool {
        let note = &cause.message;
        let mut event = Event {
            type_: Some("Warning".to_owned()),
            action: Some("Place".to_owned()),
            reason: Some(cause.reason.name().to_owned()),
            note: Some(note[..note.floor_char_boundary(MAX_NOTE)].to_owned()),
            event_time: Some(MicroTime(jiff::Timestamp::now())),
            reporting_controller: Some("sojourn.dev/operator".to_owned()),
            ..Event::default()
        };
        event.metadata.generate_name = Some("sojourn-".to_owned());
        event.metadata.namespace.clone_from(&about.namespace);
        event.regarding = Some(about);
        let (backlog, queued) = &*self.0;
        let fits = backlog.lock().push(event);
        queued.notify_one();
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_in_one_namespace_neither_delays_nor_drops_the_events_of_another() {
        let event = |namespace: &str| {
            let mut event = Event::default();
            event.metadata.namespace = Some(namespace.to_owned());
            event
        };
        let mut backlog = Backlog::default();
        assert_eq!((0..BACKLOG + 9).filter(|_| backlog.push(event("loud"))).count(), BACKLOG);
        backlog.push(event("quiet"));
        let sent: Vec<_> = std::iter::from_fn(|| backlog.pop()).collect();
        assert_eq!((sent.len(), &sent[1]), (BACKLOG, &event("quiet")));
    }
}
