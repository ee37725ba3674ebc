//! Where the pool's sessions are, by key, as last heard from the API server.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use futures::StreamExt;
use http::HeaderValue;
use http::uri::Authority;
use kube::api::ObjectMeta;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use parking_lot::RwLock;
use serde::Deserialize;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio_util::sync::CancellationToken;

use crate::api::reason::ConditionType;
use crate::api::{Condition, Session, session_name};
use crate::relay::http::encode;

/// Keys share this many signals, so a waiter is now and then woken for another's key.
const SIGNALS: usize = 4096;
/// A watch is renewed this often, so that a connection that has gone silent is noticed.
const WATCH_SECONDS: u32 = 15;

/// The little of a Session that a gateway reads, so that no other field can make it unreadable.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = Session)]
pub struct Stored {
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: Spec,
    #[serde(default)]
    status: Status,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct Spec {
    pool: String,
    key: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Status {
    address: Option<String>,
    state_epoch: u64,
    conditions: Vec<Condition>,
}

pub struct Listing {
    pub name: HeaderValue,
    pub uid: HeaderValue,
    pub version: Option<String>,
    pub address: Option<Authority>,
    /// Zero until it has had a server.
    pub state_epoch: u64,
    /// Its `Ready` condition, if that is false.
    pub obstacle: Option<Box<Condition>>,
    pub awaits_pods: bool,
    /// Its name is the one that follows from its key.
    is_usual: bool,
}

pub struct Directory {
    pub pool: String,
    pub listed: CancellationToken,
    sessions: RwLock<HashMap<String, Arc<Listing>>>,
    signals: Box<[Notify]>,
    hasher: RandomState,
}

impl Directory {
    pub fn new(pool: &str) -> Self {
        Self {
            pool: pool.to_owned(),
            listed: CancellationToken::new(),
            sessions: RwLock::default(),
            signals: (0..SIGNALS).map(|_| Notify::new()).collect(),
            hasher: RandomState::new(),
        }
    }

    pub fn get(&self, key: &str) -> Option<Arc<Listing>> {
        self.sessions.read().get(key).cloned()
    }

    pub fn len(&self) -> usize {
        self.sessions.read().len()
    }

    /// Ends at the first change after this call, if not before.
    pub fn changed(&self, key: &str) -> Notified<'_> {
        self.signal(key).notified()
    }

    fn signal(&self, key: &str) -> &Notify {
        &self.signals[self.hasher.hash_one(key) as usize % SIGNALS]
    }

    /// Ends only if the first list is refused, which waiting will not mend.
    pub async fn follow(self: Arc<Self>, sessions: Api<Stored>) -> anyhow::Result<()> {
        let config = watcher::Config::default().timeout(WATCH_SECONDS);
        let (mut events, mut relisted) =
            (watcher::watcher(sessions, config).default_backoff().boxed(), HashSet::new());
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => relisted.clear(),
                Ok(Event::InitApply(session)) => relisted.extend(self.apply(session)),
                Ok(Event::InitDone) => {
                    let relisted = std::mem::take(&mut relisted);
                    self.sessions.write().retain(|_, listing| relisted.contains(&listing.uid));
                    self.signals.iter().for_each(Notify::notify_waiters);
                    self.listed.cancel();
                }
                Ok(Event::Apply(session)) => drop(self.apply(session)),
                Ok(Event::Delete(session)) => self.remove(&session),
                Err(watcher::Error::InitialListFailed(kube::Error::Api(status)))
                    if matches!(status.code, 403 | 404) && !self.listed.is_cancelled() =>
                {
                    anyhow::bail!(
                        "cannot list Sessions ({}): install Sojourn's CRDs, and give the gateway its Role",
                        status.message
                    )
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot watch Sessions; relaying goes on from what is known")
                }
            }
        }
        Ok(())
    }

    /// Returns its UID if it is of this pool.
    fn apply(&self, Stored { metadata, spec, status }: Stored) -> Option<HeaderValue> {
        let name = metadata.name.filter(|_| spec.pool == self.pool)?;
        let key = spec.key.unwrap_or_else(|| name.clone());
        let condition = |kind| Condition::find(&status.conditions, kind);
        let listing = Listing {
            is_usual: name == session_name(&self.pool, &key),
            name: encode(&name),
            uid: encode(&metadata.uid?),
            version: metadata.resource_version,
            address: status.address.as_ref().and_then(|address| address.parse().ok()),
            state_epoch: status.state_epoch,
            obstacle: condition(ConditionType::Ready)
                .filter(|ready| !ready.holds())
                .cloned()
                .map(Box::new),
            awaits_pods: condition(ConditionType::AwaitingPods).is_some(),
        };
        let (uid, signal, mut sessions) =
            (listing.uid.clone(), self.signal(&key), self.sessions.write());
        // Of two Sessions with one key, every gateway has to choose the same.
        let rank = |listing: &Listing| (listing.is_usual, listing.name.clone());
        if sessions.get(&key).is_none_or(|known| rank(known) <= rank(&listing)) {
            sessions.insert(key, Arc::new(listing));
        }
        drop(sessions);
        signal.notify_waiters();
        Some(uid)
    }

    fn remove(&self, session: &Stored) {
        let Some(key) = session.spec.key.as_ref().or(session.metadata.name.as_ref()) else {
            return;
        };
        let mut sessions = self.sessions.write();
        if sessions
            .get(key)
            .zip(session.metadata.uid.as_ref())
            .is_some_and(|(known, uid)| known.uid == uid)
        {
            sessions.remove(key);
        }
        drop(sessions);
        self.signal(key).notify_waiters();
    }
}
