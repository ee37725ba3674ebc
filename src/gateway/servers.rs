//! The pool's servers, for requests that are for no session. They are watched from the first such request on.

use std::collections::HashMap;
use std::sync::Arc;

use futures::StreamExt;
use http::uri::Authority;
use kube::api::ObjectMeta;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use parking_lot::RwLock;
use rand::seq::IteratorRandom;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use super::directory::WATCH_SECONDS;
use crate::api::Server;

/// The little of a Server that a gateway reads.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = Server)]
pub struct Stored {
    metadata: ObjectMeta,
    #[serde(default)]
    spec: Spec,
    #[serde(default)]
    status: Status,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct Spec {
    pool: String,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct Status {
    phase: Phase,
    address: Option<String>,
}

/// The best to send a request to comes first.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Ready,
    Cordoned,
    Draining,
    #[default]
    #[serde(other)]
    NotReady,
}

type ByName = HashMap<String, (Phase, Authority)>;

pub struct Servers {
    pool: String,
    wanted: CancellationToken,
    /// `None` until they have been listed.
    serving: RwLock<Option<ByName>>,
}

/// The servers have not been listed yet, or the gateway may not list them.
pub struct Unknown;

impl Servers {
    pub fn new(pool: &str) -> Self {
        Self { pool: pool.to_owned(), wanted: CancellationToken::new(), serving: RwLock::default() }
    }

    /// Chooses at random among the best, leaving out those that have been `tried`.
    pub fn choose(&self, tried: &[Authority]) -> Result<Option<Authority>, Unknown> {
        let serving = self.serving.read();
        let Some(serving) = &*serving else {
            self.wanted.cancel();
            return Err(Unknown);
        };
        let untried = serving.values().filter(|(_, address)| !tried.contains(address));
        let best = untried.clone().map(|(phase, _)| *phase).min();
        let chosen = untried.filter(|(phase, _)| Some(*phase) == best).choose(&mut rand::rng());
        Ok(chosen.map(|(_, address)| address.clone()))
    }

    pub async fn follow(self: Arc<Self>, servers: Api<Stored>) {
        self.wanted.cancelled().await;
        let config = watcher::Config::default().timeout(WATCH_SECONDS);
        let mut events = watcher::watcher(servers, config).default_backoff().boxed();
        let mut relisted = ByName::new();
        let mut has_warned = false;
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => relisted.clear(),
                Ok(Event::InitApply(server)) => self.apply(server, &mut relisted),
                Ok(Event::InitDone) => {
                    *self.serving.write() = Some(std::mem::take(&mut relisted));
                    has_warned = false;
                }
                Ok(Event::Apply(server)) => {
                    self.apply(server, self.serving.write().get_or_insert_default());
                }
                Ok(Event::Delete(server)) => {
                    let name = server.metadata.name.unwrap_or_default();
                    self.serving.write().get_or_insert_default().remove(&name);
                }
                Err(error) if !has_warned => {
                    tracing::warn!(%error, "cannot watch Servers; the gateway's Role needs list and watch on them for requests with no key");
                    has_warned = true;
                }
                Err(_) => {}
            }
        }
    }

    fn apply(&self, Stored { metadata, spec, status }: Stored, serving: &mut ByName) {
        let name = metadata.name.unwrap_or_default();
        match status.address.and_then(|address| address.parse().ok()) {
            Some(address) if spec.pool == self.pool && status.phase != Phase::NotReady => {
                serving.insert(name, (status.phase, address))
            }
            _ => serving.remove(&name),
        };
    }
}
