//! The API server: versioned objects, conditional writes, and watches that lag.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;

use crate::api::reason::Named;
use crate::api::{ServerSpec, ServerStatus};
use crate::control::ObjectWrite;
use crate::control::records::{
    ByName, ClaimRecord, Identity, NodeRecord, PodCondition, PodRecord, PoolRecord, Rank, Revision,
    ServerRecord, SessionRecord, Version,
};

pub const POOL: &str = "pool";

pub trait Object: Clone {
    fn id(&mut self) -> &mut Identity;
}

macro_rules! objects {
    ($($record:ty),*) => {$(
        impl Object for $record {
            fn id(&mut self) -> &mut Identity {
                &mut self.id
            }
        }
    )*};
}

objects!(ClaimRecord, NodeRecord, PodRecord, PoolRecord, ServerRecord, SessionRecord);

/// The objects of one kind, and every change to them so far.
pub struct Kind<R> {
    pub objects: ByName<R>,
    history: Vec<(Arc<str>, Option<Arc<R>>)>,
}

impl<R> Default for Kind<R> {
    fn default() -> Self {
        Self { objects: ByName::new(), history: Vec::new() }
    }
}

impl<R: Object> Kind<R> {
    pub fn get(&self, name: &str) -> Option<&Arc<R>> {
        self.objects.get(name)
    }

    /// For a new object. No UID is given twice.
    pub fn identity(&self, name: &str) -> Identity {
        let uid = format!("{name}-{}", self.history.len()).into();
        Identity { name: name.into(), uid, ..Identity::default() }
    }

    pub fn put(&mut self, mut record: R) -> Arc<R> {
        record.id().version = Version(self.history.len() as u64 + 1);
        let (name, record) = (record.id().name.clone(), Arc::new(record));
        self.objects.insert(name.clone(), record.clone());
        self.history.push((name, Some(record.clone())));
        record
    }

    pub fn edit(&mut self, name: &str, change: impl FnOnce(&mut R)) {
        if let Some(mut record) = self.get(name).map(|record| (**record).clone()) {
            change(&mut record);
            self.put(record);
        }
    }

    pub fn delete(&mut self, name: &str) {
        if let Some((name, _)) = self.objects.remove_entry(name) {
            self.history.push((name, None));
        }
    }

    /// Makes the change only if the object is still this version of this one.
    fn edit_if(&mut self, id: &Identity, change: impl FnOnce(&mut R)) {
        let stored = self.get(&id.name).map(|record| (**record).clone());
        if stored.is_some_and(|mut record| record.id() == id) {
            self.edit(&id.name, change);
        }
    }
}

/// What one leader has seen of one kind.
pub struct Watch<R> {
    pub objects: ByName<R>,
    seen: usize,
}

impl<R> Watch<R> {
    /// Starts from a list that misses the last `behind` changes.
    pub fn new(kind: &Kind<R>, behind: usize) -> Self {
        let mut watch = Self { objects: ByName::new(), seen: 0 };
        while watch.seen + behind < kind.history.len() {
            watch.next(kind);
        }
        watch
    }

    /// Takes in one more change, and returns the object's name and what it was before.
    pub fn next(&mut self, kind: &Kind<R>) -> Option<(Arc<str>, Option<Arc<R>>)> {
        let (name, record) = kind.history.get(self.seen)?.clone();
        self.seen += 1;
        let old = match record {
            Some(record) => self.objects.insert(name.clone(), record),
            None => self.objects.remove(&name),
        };
        Some((name, old))
    }
}

#[derive(Default)]
pub struct ApiServer {
    pub pools: Kind<PoolRecord>,
    pub nodes: Kind<NodeRecord>,
    pub pods: Kind<PodRecord>,
    pub servers: Kind<ServerRecord>,
    pub sessions: Kind<SessionRecord>,
    pub claims: Kind<ClaimRecord>,
    pub ranks: BTreeMap<Revision, Rank>,
}

impl ApiServer {
    pub fn write(&mut self, write: ObjectWrite, now: Timestamp) {
        match write {
            ObjectWrite::ApplyServer { pod, labels, spec } => {
                let old = self.servers.get(&pod.name);
                let drain = old.is_some_and(|old| old.spec.as_ref().is_ok_and(|spec| spec.drain));
                self.servers.put(ServerRecord {
                    id: old.map_or_else(|| self.servers.identity(&pod.name), |old| old.id.clone()),
                    status: old.map_or_else(ServerStatus::default, |old| old.status.clone()),
                    created: now,
                    pool: POOL.into(),
                    pod_labels: labels.keys().cloned().collect(),
                    labels,
                    pod_uid: Some(pod.uid.to_string()),
                    spec: Ok(ServerSpec { drain, ..*spec }),
                });
            }
            ObjectWrite::DeleteServer { server, unless_pod } => {
                let pod = self.pods.get(&server.name).map(|pod| pod.id.uid.to_string());
                if unless_pod.is_none() || pod != unless_pod {
                    self.servers.delete(&server.name);
                }
            }
            ObjectWrite::ServerStatus(id, status) => {
                self.servers.edit_if(&id, |server| server.status = status)
            }
            ObjectWrite::PoolStatus(id, status) => {
                self.pools.edit_if(&id, |pool| pool.status = status)
            }
            ObjectWrite::ClaimStatus(id, status) => {
                self.claims.edit_if(&id, |claim| claim.status = status)
            }
            ObjectWrite::MarkPod { pod, pinned, deletion_cost } => {
                self.pods.edit(&pod.name, |pod| {
                    (pod.pinned, pod.deletion_cost) = (pinned, Some(deletion_cost));
                })
            }
            ObjectWrite::SetGate { pod, open, cause } => self.pods.edit(&pod.name, |pod| {
                let (reason, message) = (cause.reason.name().to_owned(), cause.message);
                pod.gate = Some(PodCondition { reason, message, ..PodCondition::default() });
                pod.facts.gated = !open;
            }),
            ObjectWrite::PublishToken(_) => {}
        }
    }
}
