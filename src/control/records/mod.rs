//! Records: the part of each Kubernetes object that decisions depend on.

mod pods;
mod raw;
mod resources;

use std::collections::BTreeMap;
use std::sync::Arc;

#[cfg(test)]
pub use pods::{Container, PodFacts};
pub use pods::{NodeRecord, PodRecord, Revision};
#[cfg(test)]
pub use raw::Version;
pub use raw::{Identity, Raw};
pub use resources::{ClaimRecord, PoolRecord, ServerRecord, SessionRecord};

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
    /// Those that the pods run on.
    pub nodes: ByName<NodeRecord>,
    /// Those on the pool's sessions.
    pub claims: Vec<Arc<ClaimRecord>>,
}
