//! Where the pool's sessions are, by key, as last heard from the API server.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::StreamExt;
use http::HeaderValue;
use http::uri::Authority;
use kube::api::ObjectMeta;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use parking_lot::RwLock;
use rand::seq::IteratorRandom;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio_util::sync::CancellationToken;

use crate::api::reason::ConditionType;
use crate::api::{Condition, Session, session_name};
use crate::relay::http::encode;

/// Keys share this many signals, so a waiter is now and then woken for another's key.
const SIGNALS: usize = 4096;
/// A watch is renewed this often, so that a connection that has gone silent is noticed.
pub const WATCH_SECONDS: u32 = 15;
/// A server is chosen from those of this many sessions.
const SAMPLE: usize = 64;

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
    epoch: u64,
    state_epoch: u64,
    holder: Option<IgnoredAny>,
    migration: Option<IgnoredAny>,
    conditions: Vec<Condition>,
}

pub struct Listing {
    pub name: HeaderValue,
    pub uid: HeaderValue,
    pub version: Option<String>,
    pub address: Option<Authority>,
    pub epoch: u64,
    /// Zero until it has had a server.
    pub state_epoch: u64,
    /// No server has its state.
    pub is_orphan: bool,
    is_moving: bool,
    /// Its `Ready` condition, if that is false.
    pub obstacle: Option<Box<Condition>>,
    pub awaits_pods: bool,
    /// Its name is the one that follows from its key.
    is_usual: bool,
    /// Its server has taken one of this gateway's requests since the listing became what it is.
    has_served: AtomicBool,
}

impl Listing {
    /// Whether it is ready, and no move is under way.
    pub fn is_settled(&self) -> bool {
        !self.is_moving && self.obstacle.is_none()
    }

    /// Whether the two say the same about who serves the session.
    pub fn is_like(&self, other: &Self) -> bool {
        self.uid == other.uid
            && self.epoch == other.epoch
            && self.address == other.address
            && self.is_settled() == other.is_settled()
    }

    pub fn has_served(&self) -> bool {
        self.has_served.load(Ordering::Relaxed)
    }

    pub fn note_served(&self) {
        self.has_served.store(true, Ordering::Relaxed);
    }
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

    /// Ends with the key's listing, once that is as wanted.
    pub async fn until(
        &self,
        key: &str,
        is_wanted: impl Fn(Option<&Arc<Listing>>) -> bool,
    ) -> Option<Arc<Listing>> {
        loop {
            let changed = self.changed(key);
            let listing = self.get(key);
            if is_wanted(listing.as_ref()) {
                return listing;
            }
            changed.await;
        }
    }

    /// The address of some session's server that has not been `tried`.
    pub fn any_address(&self, tried: &[Authority]) -> Option<Authority> {
        let sessions = self.sessions.read();
        let addresses = sessions.values().filter_map(|listing| listing.address.as_ref());
        let untried = addresses.filter(|address| !tried.contains(address));
        untried.take(SAMPLE).choose(&mut rand::rng()).cloned()
    }

    fn signal(&self, key: &str) -> &Notify {
        &self.signals[self.hasher.hash_one(key) as usize % SIGNALS]
    }

    /// Ends only if the first list is refused, which waiting will not mend.
    pub async fn follow(self: Arc<Self>, sessions: Api<Stored>) -> anyhow::Result<()> {
        let config = watcher::Config::default().timeout(WATCH_SECONDS);
        let mut events = watcher::watcher(sessions, config).default_backoff().boxed();
        let mut relisted = HashSet::new();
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
        if spec.pool != self.pool {
            return None;
        }
        let name = metadata.name?;
        let key = spec.key.unwrap_or_else(|| name.clone());
        let condition = |kind| Condition::find(&status.conditions, kind);
        let listing = Listing {
            is_usual: name == session_name(&self.pool, &key),
            name: encode(&name),
            uid: encode(&metadata.uid?),
            version: metadata.resource_version,
            address: status.address.as_ref().and_then(|address| address.parse().ok()),
            epoch: status.epoch,
            state_epoch: status.state_epoch,
            is_orphan: status.holder.is_none() && status.address.is_none(),
            is_moving: status.migration.is_some(),
            has_served: AtomicBool::new(false),
            obstacle: condition(ConditionType::Ready)
                .filter(|ready| !ready.holds())
                .cloned()
                .map(Box::new),
            awaits_pods: condition(ConditionType::AwaitingPods).is_some(),
        };
        let uid = listing.uid.clone();
        let signal = self.signal(&key);
        let mut sessions = self.sessions.write();
        if sessions.get(&key).is_some_and(|known| known.has_served() && known.is_like(&listing)) {
            listing.note_served();
        }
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
