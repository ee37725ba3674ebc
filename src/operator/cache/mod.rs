//! Every replica's cache of the cluster. Watches fill it, lookups read it, and it tells each
//! pool's task what to look at.
//!
//! A relist updates it in place and then sweeps out what was not seen, so it never holds two copies.

mod follower;
mod kinds;
mod namespace;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kube::runtime::watcher::Event;
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use tokio::sync::Notify;

pub use follower::Follower;
pub use kinds::Record;
pub use namespace::Namespace;

use super::inbox::{Inbox, Question};
use crate::control::Observation;
use crate::control::records::{ByName, Objects, PodRecord, Raw, SessionRecord};
use follower::Followers;
use kinds::Ripple;
use namespace::Listing;

/// Nodes are kept under this namespace.
const CLUSTER_SCOPE: &str = "";

#[derive(Default)]
pub struct Cache {
    namespaces: RwLock<HashMap<String, Namespace>>,
    followers: Mutex<Followers>,
    /// Rings when the set of pools to run may have changed.
    pub pools_changed: Notify,
}

/// A consistent view of the cache. Watches wait while it is held.
pub struct Snapshot<'a>(RwLockReadGuard<'a, HashMap<String, Namespace>>);

impl Snapshot<'_> {
    pub fn namespaces(&self) -> impl Iterator<Item = (&String, &Namespace)> {
        self.0.iter()
    }
}

impl Cache {
    pub fn read(&self) -> Snapshot<'_> {
        Snapshot(self.namespaces.read())
    }

    pub fn namespace(&self, name: &str) -> Option<MappedRwLockReadGuard<'_, Namespace>> {
        RwLockReadGuard::try_map(self.namespaces.read(), |all| all.get(name)).ok()
    }

    pub fn session(&self, namespace: &str, name: &str) -> Option<Arc<SessionRecord>> {
        self.namespace(namespace)?.sessions.get(name).cloned()
    }

    /// What one pool's controller has to know, but for its sessions.
    pub fn objects(&self, namespace: &str, pool: &str) -> Objects {
        let all = self.namespaces.read();
        let Some(tables) = all.get(namespace) else { return Objects::default() };
        let pods = tables.pods.to_vec();
        let servers = tables.servers.to_vec();
        let node_of = |pod: &Arc<PodRecord>| {
            all.get(CLUSTER_SCOPE)?.nodes.get(pod.facts.node.as_ref()?).cloned()
        };
        let nodes = pods.iter().filter_map(node_of).collect();
        let claims = tables.claims_in(pool);
        let pool = tables.pools.get(pool).cloned();
        let revisions: HashSet<_> =
            pods.iter().filter_map(|pod| pod.facts.revision.as_ref()).collect();
        let ranks = revisions
            .into_iter()
            .filter_map(|revision| Some((revision.clone(), tables.rank(revision)?)))
            .collect();
        let pools = tables.pools.to_vec();
        // Watches wait for the lock, so the sorting is done without it.
        drop(all);
        Objects {
            pool,
            pools,
            ranks,
            pods: by_name(pods),
            servers: by_name(servers),
            nodes: by_name(nodes),
            claims,
        }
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
        let namespace = &raw.metadata.namespace;
        let name = &raw.metadata.name;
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

    /// Opens an inbox for a pool, which lists everything about it as changed.
    pub fn open_inbox(&self, namespace: &str, pool: &str) -> Arc<Inbox> {
        let mut all = self.namespaces.write();
        let tables = all.entry(namespace.to_owned()).or_default();
        let inbox = Arc::new(Inbox::default());
        let mut sessions: Vec<_> =
            tables.sessions_by_pool.get(pool).into_iter().flatten().cloned().collect();
        sessions
            .sort_by_cached_key(|name| tables.sessions.get(name).map(|session| session.id.version));
        inbox.post(|changes| {
            (changes.servers, changes.sessions) = (true, sessions.into_iter().collect())
        });
        tables.inboxes.insert(pool.into(), inbox.clone());
        inbox
    }

    pub fn close_inbox(&self, namespace: &str, pool: &str) {
        if let Some(tables) = self.namespaces.write().get_mut(namespace) {
            tables.inboxes.remove(pool);
        }
    }

    /// Says whether this replica is running the pool.
    pub fn ask(&self, namespace: &str, pool: &str, question: Question) -> bool {
        let inbox = self.namespace(namespace).and_then(|tables| tables.inboxes.get(pool).cloned());
        inbox.map(|inbox| inbox.post(|changes| changes.questions.push(question))).is_some()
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
        let names = tables.sessions_by_pool.get(pool);
        let mut unknown = Vec::new();
        tables.inboxes.get(pool)?.post(|changes| {
            for (name, observation) in batch {
                match names.and_then(|names| names.get(name.as_str())) {
                    Some(known) => {
                        let kind = (
                            known.clone(),
                            observation.source.clone(),
                            observation.whereabouts.is_some(),
                        );
                        changes.observations.insert(kind, observation);
                    }
                    None => unknown.push(name),
                }
            }
        });
        Some(unknown)
    }
}

fn by_name<R: Record>(records: Vec<Arc<R>>) -> ByName<R> {
    records.into_iter().map(|record| (record.identity().name.clone(), record)).collect()
}
