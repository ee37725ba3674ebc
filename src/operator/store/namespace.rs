//! What the store has of one namespace.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::control::records::{ClaimRecord, PoolRecord, ServerRecord, SessionRecord};
use crate::control::records::{NodeRecord, PodRecord};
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
    pub(super) sessions_by_pool: HashMap<Box<str>, HashSet<Arc<str>>>,
    /// Of the pools that this replica is running.
    pub(super) inboxes: HashMap<Box<str>, Arc<Inbox>>,
}

impl Namespace {
    pub(super) fn is_empty(&self) -> bool {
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

    pub(super) fn tell_all(&self, servers: bool) {
        for inbox in self.inboxes.values() {
            inbox.post(|changes| {
                (changes.servers, changes.objects) = (changes.servers || servers, true)
            });
        }
    }
}
