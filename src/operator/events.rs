//! Kubernetes Events, sent one at a time so that a bad day does not also flood the API server.

use std::time::Duration;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use serde::de::IgnoredAny;
use tokio::sync::mpsc;

use super::cluster::Cluster;
use crate::api::reason::{Cause, Named, WarningReason};

const BACKLOG: usize = 4096;
const INTERVAL: Duration = Duration::from_millis(20);
const MAX_NOTE: usize = 1024;

pub struct Events(mpsc::Sender<Event>);

impl Events {
    /// The future sends what is queued, for as long as it is polled.
    pub fn new(cluster: Cluster, instance: String) -> (Self, impl Future<Output = ()>) {
        let (queue, mut queued) = mpsc::channel::<Event>(BACKLOG);
        let send = async move {
            while let Some(mut event) = queued.recv().await {
                event.reporting_instance = Some(instance.clone());
                if let Err(error) = cluster
                    .create::<Event, IgnoredAny>(event.metadata.namespace.as_deref(), &event)
                    .await
                {
                    tracing::warn!(%error, "cannot record an event");
                }
                tokio::time::sleep(INTERVAL).await;
            }
        };
        (Self(queue), send)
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
        self.0.try_send(event).is_ok()
    }
}
