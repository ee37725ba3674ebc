//! What the cache has of one namespace.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use crate::api::session_name;
use crate::control::records::{
    ClaimRecord, ControllerRevisionRecord, NodeRecord, PodRecord, PoolRecord, Rank,
    ReplicaSetRecord, Revision, ServerRecord, SessionRecord,
};
use crate::operator::inbox::Inbox;

/// Counts the lists of one kind.
pub type Listing = u32;

pub struct Table<R>(pub(super) HashMap<Arc<str>, (Arc<R>, Listing)>);

impl<R> Default for Table<R> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<R> Table<R> {
    pub fn get(&self, name: &str) -> Option<&Arc<R>> {
        self.0.get(name).map(|(record, _)| record)
    }

    pub fn to_vec(&self) -> Vec<Arc<R>> {
        self.iter().cloned().collect()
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
    pub(super) claims: Table<ClaimRecord>,
    pub(super) nodes: Table<NodeRecord>,
    pub(super) replica_sets: Table<ReplicaSetRecord>,
    pub(super) controller_revisions: Table<ControllerRevisionRecord>,
    pub(super) sessions_by_pool: HashMap<Box<str>, HashSet<Arc<str>>>,
    /// By pool and key, the sessions whose name does not follow from their key.
    pub(super) oddly_named: HashMap<(Box<str>, String), BTreeSet<Arc<str>>>,
    /// Of the pools that this replica is running.
    pub(super) inboxes: HashMap<Box<str>, Arc<Inbox>>,
}

impl Namespace {
    pub(super) fn is_empty(&self) -> bool {
        let counts =
            [self.pools.0.len(), self.servers.0.len(), self.sessions.0.len(), self.pods.0.len()];
        counts == [0; 4]
            && self.nodes.0.is_empty()
            && self.replica_sets.0.is_empty()
            && self.controller_revisions.0.is_empty()
            && self.claims.0.is_empty()
            && self.inboxes.is_empty()
    }

    /// Every pool that exists, or that a Session or a Server names. The pool with no name, which
    /// never exists, looks after claims and gated pods that belong to no other.
    pub fn pool_names(&self) -> HashSet<&str> {
        let named = self
            .servers
            .iter()
            .map(|server| &*server.pool)
            .chain(self.sessions_by_pool.keys().map(|name| &**name));
        let claimed = self.claims.iter().map(|claim| self.pool_of(claim));
        let gated = self.pods.iter().any(|pod| pod.facts.gated).then_some("");
        named
            .chain(claimed)
            .chain(gated)
            .chain(self.pools.iter().map(|pool| &*pool.id.name))
            .collect()
    }

    /// The name of the session that has `key` in `pool`, or else the name that it would be given.
    /// Of several, it is the one that is served.
    pub fn name_for(&self, pool: &str, key: &str) -> String {
        let usual = session_name(pool, key);
        let by_name = || {
            self.sessions
                .get(key)
                .filter(|session| *session.pool == *pool && session.own_key().is_none())
        };
        let other = || {
            let odd = self.oddly_named.get(&(pool.into(), key.to_owned())).and_then(BTreeSet::last);
            odd.max(by_name().map(|session| &session.id.name))
        };
        if self.sessions.get(&usual).is_some() {
            usual
        } else {
            other().map_or(usual, |name| name.to_string())
        }
    }

    pub fn claims_in(&self, pool: &str) -> Vec<Arc<ClaimRecord>> {
        self.claims.iter().filter(|claim| self.pool_of(claim) == pool).cloned().collect()
    }

    pub(super) fn rank(&self, revision: &Revision) -> Option<Rank> {
        match revision.is_replica_set {
            true => self.replica_sets.get(&revision.name)?.rank,
            false => self.controller_revisions.get(&revision.name)?.rank,
        }
    }

    fn pool_of(&self, claim: &ClaimRecord) -> &str {
        claim
            .spec
            .as_ref()
            .ok()
            .and_then(|spec| self.sessions.get(&spec.session))
            .map_or("", |session| &session.pool)
    }

    pub(super) fn tell_all(&self, servers: bool) {
        for inbox in self.inboxes.values() {
            inbox.post(|changes| {
                (changes.servers, changes.objects) = (changes.servers || servers, true)
            });
        }
    }
}
