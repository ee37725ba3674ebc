//! Records: the part of each Kubernetes object that decisions depend on.

mod nodes;
mod pods;
mod raw;
mod resources;
mod revisions;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use nodes::NodeRecord;
pub use pods::PodRecord;
#[cfg(test)]
pub use pods::{Container, PodCondition, PodFacts};
pub use raw::{Identity, Raw, Version};
#[cfg(test)]
pub use resources::Extras;
pub use resources::{ClaimRecord, PoolRecord, ServerRecord, SessionRecord};
pub use revisions::{ControllerRevisionRecord, Rank, ReplicaSetRecord, Revision};

/// Records by name.
pub type ByName<R> = BTreeMap<Arc<str>, Arc<R>>;

/// What the cache has that bears on one pool, but for its sessions, which are too many to copy.
#[derive(Clone, Debug, Default)]
pub struct Objects {
    pub pool: Option<Arc<PoolRecord>>,
    /// All in the namespace: a pod that the pool no longer selects may still have its sessions.
    pub pods: ByName<PodRecord>,
    /// All in the namespace: another pool may have taken a pod's name.
    pub servers: ByName<ServerRecord>,
    /// All in the namespace, to tell which pods none of them selects.
    pub pools: Vec<Arc<PoolRecord>>,
    /// Of the pods' revisions, where known.
    pub ranks: BTreeMap<Revision, Rank>,
    /// Those that the pods run on.
    pub nodes: ByName<NodeRecord>,
    /// Those on the pool's sessions.
    pub claims: Vec<Arc<ClaimRecord>>,
}
