//! Every replica's cache of the cluster. Watches fill it, lookups read it, and it tells each
//! pool's task what to look at.
//!
//! A relist updates it in place and then sweeps out what was not seen, so it never holds two copies.

use std::collections::{HashMap, HashSet};
use std::fmt::Debug;
use std::sync::Arc;

use k8s_openapi::api::core::v1::{Node, Pod};
use kube::Resource;
use kube::runtime::watcher::Event;
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use tokio::sync::{Notify, watch};

use super::inbox::{Inbox, Observation};
use super::records::{ClaimRecord, Identity, PoolRecord, Raw, ServerRecord, SessionRecord};
use super::workloads::{NodeRecord, PodRecord};
use crate::api::{Server, ServerPool, Session, SessionClaim};

/// Nodes are kept under this namespace.
const CLUSTER_SCOPE: &str = "";

/// Counts the lists of one kind.
pub type Listing = u32;

pub struct Table<R>(HashMap<Arc<str>, (Arc<R>, Listing)>);

impl<R> Default for Table<R> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<R> Table<R> {
    pub fn get(&self, name: &str) -> Option<&Arc<R>> {
        self.0.get(name).map(|(record, _)| record)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<R>> {
        self.0.values().map(|(record, _)| record)
    }
}

#[derive(Default)]
pub struct Namespace {
    pub pools: Table<PoolRecord>,
    pub servers: Table<ServerRecord>,
    pub sessions: Table<SessionRecord>,
    pub pods: Table<PodRecord>,
    claims: Table<ClaimRecord>,
    nodes: Table<NodeRecord>,
    sessions_by_pool: HashMap<Box<str>, HashSet<Arc<str>>>,
    /// Of the pools that this replica is running.
    inboxes: HashMap<Box<str>, Arc<Inbox>>,
}

impl Namespace {
    fn is_empty(&self) -> bool {
        let counts =
            [self.pools.0.len(), self.servers.0.len(), self.sessions.0.len(), self.pods.0.len()];
        counts == [0; 4]
            && self.nodes.0.is_empty()
            && self.claims.0.is_empty()
            && self.inboxes.is_empty()
    }

    /// Every pool that exists, or that a Session or a Server names.
    pub fn pool_names(&self) -> HashSet<&str> {
        let named = self
            .servers
            .iter()
            .map(|server| &*server.pool)
            .chain(self.sessions_by_pool.keys().map(|name| &**name));
        let claimed = self.claims.iter().map(|claim| self.pool_of(claim));
        named.chain(claimed).chain(self.pools.iter().map(|pool| &*pool.id.name)).collect()
    }

    pub fn claims_in(&self, pool: &str) -> Vec<Arc<ClaimRecord>> {
        self.claims.iter().filter(|claim| self.pool_of(claim) == pool).cloned().collect()
    }

    /// A claim on no session falls to the pool with no name, which never exists.
    fn pool_of(&self, claim: &ClaimRecord) -> &str {
        claim
            .spec
            .as_ref()
            .ok()
            .and_then(|spec| self.sessions.get(&spec.session))
            .map_or("", |session| &session.pool)
    }

    fn tell_all(&self, membership: bool) {
        for inbox in self.inboxes.values() {
            inbox.post(|news| {
                (news.membership, news.published) = (news.membership || membership, true)
            });
        }
    }
}

/// Who else has to hear of a change, beyond the pools of its namespace.
#[derive(PartialEq)]
pub enum Ripple {
    None,
    Supervisor,
    EveryPool,
}

/// A kind of object that the store keeps.
pub trait Record: From<Raw<Self::Kind>> + Send + Sync + 'static {
    type Kind: Resource<DynamicType = ()> + Debug + Send + 'static;

    fn identity(&self) -> &Identity;
    fn table(namespace: &mut Namespace) -> &mut Table<Self>;
    /// At least one of `old` and `new` is there.
    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple;
}

macro_rules! kept_in {
    ($table:ident, $kind:ty) => {
        type Kind = $kind;

        fn identity(&self) -> &Identity {
            &self.id
        }

        fn table(namespace: &mut Namespace) -> &mut Table<Self> {
            &mut namespace.$table
        }
    };
}

impl Record for SessionRecord {
    kept_in!(sessions, Session);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let pools = &mut namespace.sessions_by_pool;
        let mut ripple = Ripple::None;
        if old.map(|old| &old.pool) != new.map(|new| &new.pool) {
            if let Some(old) = old
                && pools
                    .get_mut(&old.pool)
                    .is_some_and(|names| names.remove(&old.id.name) && names.is_empty())
            {
                pools.remove(&old.pool);
                ripple = Ripple::Supervisor;
            }
            if let Some(new) = new {
                let names = pools.entry(new.pool.clone()).or_insert_with(|| {
                    ripple = Ripple::Supervisor;
                    HashSet::new()
                });
                names.insert(new.id.name.clone());
            }
        }
        let claimed = |session: &Self| {
            namespace.claims.iter().any(|claim| {
                claim.spec.as_ref().is_ok_and(|spec| *spec.session == *session.id.name)
            })
        };
        if old.xor(new).is_some_and(claimed) {
            namespace.tell_all(false);
            ripple = Ripple::Supervisor;
        }
        for session in old.into_iter().chain(new) {
            if let Some(inbox) = namespace.inboxes.get(&session.pool) {
                inbox.post(|news| news.sessions.extend([session.id.name.clone()]));
            }
        }
        ripple
    }
}

impl Record for ClaimRecord {
    kept_in!(claims, SessionClaim);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        namespace.tell_all(false);
        if old.xor(new).is_some() { Ripple::Supervisor } else { Ripple::None }
    }
}

impl Record for PoolRecord {
    kept_in!(pools, ServerPool);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let same = old.zip(new).is_some_and(|(old, new)| {
            (&old.id.uid, old.id.generation, &old.labels)
                == (&new.id.uid, new.id.generation, &new.labels)
        });
        namespace.tell_all(!same);
        if same { Ripple::None } else { Ripple::Supervisor }
    }
}

impl Record for ServerRecord {
    kept_in!(servers, Server);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let same = old.zip(new).is_some_and(|(old, new)| {
            (&old.id.uid, &old.spec, &old.labels, &old.pod_uid)
                == (&new.id.uid, &new.spec, &new.labels, &new.pod_uid)
        });
        namespace.tell_all(!same);
        if same { Ripple::None } else { Ripple::Supervisor }
    }
}

impl Record for PodRecord {
    kept_in!(pods, Pod);

    fn announce(namespace: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let same = old
            .zip(new)
            .is_some_and(|(old, new)| old.id.uid == new.id.uid && old.facts == new.facts);
        namespace.tell_all(!same);
        Ripple::None
    }
}

impl Record for NodeRecord {
    kept_in!(nodes, Node);

    fn announce(_: &mut Namespace, old: Option<&Self>, new: Option<&Self>) -> Ripple {
        let same = old
            .zip(new)
            .is_some_and(|(old, new)| (&old.zone, old.cordoned) == (&new.zone, new.cordoned));
        if same { Ripple::None } else { Ripple::EveryPool }
    }
}

type Followers = HashMap<(String, String), watch::Sender<()>>;

#[derive(Default)]
pub struct Store {
    namespaces: RwLock<HashMap<String, Namespace>>,
    followers: Mutex<Followers>,
    /// Rings when the set of pools to run may have changed.
    pub pools_changed: Notify,
}

/// A consistent view of the store. Watches wait while it is held.
pub struct Snapshot<'a>(RwLockReadGuard<'a, HashMap<String, Namespace>>);

impl Snapshot<'_> {
    pub fn namespace(&self, name: &str) -> Option<&Namespace> {
        self.0.get(name)
    }

    pub fn namespaces(&self) -> impl Iterator<Item = (&String, &Namespace)> {
        self.0.iter()
    }

    pub fn node(&self, name: &str) -> Option<&NodeRecord> {
        self.0.get(CLUSTER_SCOPE)?.nodes.get(name).map(|node| &**node)
    }
}

impl Store {
    pub fn read(&self) -> Snapshot<'_> {
        Snapshot(self.namespaces.read())
    }

    pub fn namespace(&self, name: &str) -> Option<MappedRwLockReadGuard<'_, Namespace>> {
        RwLockReadGuard::try_map(self.namespaces.read(), |all| all.get(name)).ok()
    }

    pub fn session(&self, namespace: &str, name: &str) -> Option<Arc<SessionRecord>> {
        self.namespace(namespace)?.sessions.get(name).cloned()
    }

    /// Takes an event from the watch of one kind, whose lists `listing` counts.
    pub fn take<R: Record>(&self, event: Event<Raw<R::Kind>>, listing: &mut Listing) {
        match event {
            Event::Init => *listing += 1,
            Event::Apply(object) | Event::InitApply(object) => self.apply::<R>(object, *listing),
            Event::Delete(object) => self.delete::<R>(&object),
            Event::InitDone => self.sweep::<R>(*listing),
        }
    }

    fn apply<R: Record>(&self, raw: Raw<R::Kind>, listing: Listing) {
        let namespace = raw.metadata.namespace.clone().unwrap_or_default();
        let record = Arc::new(R::from(raw));
        let name = record.identity().name.clone();
        self.change::<R>(&namespace, &name, |old| match old {
            Some((old, _)) if old.identity().version >= record.identity().version => {
                Some((old.clone(), listing))
            }
            _ => Some((record, listing)),
        });
    }

    /// Takes the answer to a write, which is often ahead of the watch. Only the watch brings
    /// objects into being, or a late answer could bring back a deleted one.
    pub fn update<R: Record>(&self, namespace: &str, record: &Arc<R>) {
        let new = record.identity();
        self.change::<R>(namespace, &new.name, |old| {
            let (old, listing) = old?;
            let newer = old.identity().uid == new.uid && old.identity().version < new.version;
            Some((if newer { record } else { old }.clone(), *listing))
        });
    }

    fn delete<R: Record>(&self, raw: &Raw<R::Kind>) {
        let (namespace, name) = (&raw.metadata.namespace, &raw.metadata.name);
        self.change::<R>(
            namespace.as_deref().unwrap_or_default(),
            name.as_deref().unwrap_or_default(),
            |_| None,
        );
    }

    /// Drops what `listing`, now complete, did not have.
    fn sweep<R: Record>(&self, listing: Listing) {
        let mut unseen = Vec::new();
        for (namespace, tables) in self.namespaces.write().iter_mut() {
            let stale = R::table(tables).0.iter().filter(|(_, (_, seen))| *seen != listing);
            unseen.extend(stale.map(|(name, _)| (namespace.clone(), name.clone())));
        }
        for (namespace, name) in unseen {
            self.change::<R>(&namespace, &name, |_| None);
        }
    }

    fn change<R: Record>(
        &self,
        namespace: &str,
        name: &str,
        decide: impl FnOnce(Option<&(Arc<R>, Listing)>) -> Option<(Arc<R>, Listing)>,
    ) {
        let mut all = self.namespaces.write();
        let tables = all.entry(namespace.to_owned()).or_default();
        let table = &mut R::table(tables).0;
        let new = decide(table.get(name));
        let old = match &new {
            Some(entry) => table.insert(entry.0.identity().name.clone(), entry.clone()),
            None => table.remove(name),
        };
        let (old, new) = (old.map(|entry| entry.0), new.map(|entry| entry.0));
        let changed = old.as_ref().map(Arc::as_ptr) != new.as_ref().map(Arc::as_ptr);
        let ripple = if changed {
            R::announce(tables, old.as_deref(), new.as_deref())
        } else {
            Ripple::None
        };
        if tables.is_empty() {
            all.remove(namespace);
        }
        match ripple {
            Ripple::None => {}
            Ripple::Supervisor => self.pools_changed.notify_one(),
            Ripple::EveryPool => all.values().for_each(|namespace| namespace.tell_all(true)),
        }
        drop(all);
        let followers = self.followers.lock();
        if changed
            && !followers.is_empty()
            && let Some(bell) = followers.get(&(namespace.to_owned(), name.to_owned()))
        {
            bell.send_replace(());
        }
    }

    /// Opens an inbox for a pool, in which everything about it is news.
    pub fn open_inbox(&self, namespace: &str, pool: &str) -> Arc<Inbox> {
        let mut all = self.namespaces.write();
        let tables = all.entry(namespace.to_owned()).or_default();
        let inbox = Arc::new(Inbox::default());
        let mut sessions: Vec<_> =
            tables.sessions_by_pool.get(pool).into_iter().flatten().cloned().collect();
        sessions
            .sort_by_cached_key(|name| tables.sessions.get(name).map(|session| session.id.version));
        inbox
            .post(|news| (news.membership, news.sessions) = (true, sessions.into_iter().collect()));
        tables.inboxes.insert(pool.into(), inbox.clone());
        inbox
    }

    pub fn close_inbox(&self, namespace: &str, pool: &str) {
        if let Some(tables) = self.namespaces.write().get_mut(namespace) {
            tables.inboxes.remove(pool);
        }
    }

    /// Passes observations to a pool, and returns the names that are not among its sessions;
    /// `None` if this replica is not running the pool.
    pub fn observe(
        &self,
        namespace: &str,
        pool: &str,
        batch: Vec<(String, Observation)>,
    ) -> Option<Vec<String>> {
        let tables = self.namespace(namespace)?;
        let (names, mut unknown) = (tables.sessions_by_pool.get(pool), Vec::new());
        tables.inboxes.get(pool)?.post(|news| {
            for (name, observation) in batch {
                match names.and_then(|names| names.get(name.as_str())) {
                    Some(known) => drop(news.observations.insert(known.clone(), observation)),
                    None => unknown.push(name),
                }
            }
        });
        Some(unknown)
    }

    /// Follows the changes to one session, which need not exist yet.
    pub fn follow(self: &Arc<Self>, namespace: &str, name: &str) -> Follower {
        let key = (namespace.to_owned(), name.to_owned());
        let bell = self.followers.lock().entry(key.clone()).or_default().subscribe();
        Follower { store: self.clone(), key, bell: Some(bell) }
    }
}

pub struct Follower {
    store: Arc<Store>,
    key: (String, String),
    /// Only `None` while being dropped.
    bell: Option<watch::Receiver<()>>,
}

impl Follower {
    pub fn current(&self) -> Option<Arc<SessionRecord>> {
        self.store.session(&self.key.0, &self.key.1)
    }

    /// Ends when the session may have changed since the last time that this did.
    pub async fn changed(&mut self) {
        if let Some(bell) = &mut self.bell {
            // The store keeps the sender for as long as there is a follower.
            let _ = bell.changed().await;
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let mut followers = self.store.followers.lock();
        self.bell = None;
        if followers.get(&self.key).is_some_and(|bell| bell.receiver_count() == 0) {
            followers.remove(&self.key);
        }
    }
}
