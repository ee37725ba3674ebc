//! Revisions: the versions of a workload's pod template.
//!
//! A Deployment or an Argo Rollout keeps each as a ReplicaSet. A StatefulSet, a DaemonSet or a
//! CloneSet keeps each as a ControllerRevision. All number them, and a rollback gives the revision
//! that it returns to the highest number.

use k8s_openapi::api::apps::v1::{ControllerRevision, ReplicaSet};
use k8s_openapi::api::core::v1::Pod;
use serde::Deserialize;

use super::raw::{Identity, Raw};
use crate::engine::Labels;

const NUMBER_ANNOTATIONS: [&str; 2] =
    ["deployment.kubernetes.io/revision", "rollout.argoproj.io/revision"];
const REPLICA_SET_HASH_LABELS: [&str; 2] = ["pod-template-hash", "rollouts-pod-template-hash"];

/// Which version of which workload a pod is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Revision {
    pub workload: String,
    /// Of its ReplicaSet or ControllerRevision.
    pub name: String,
    /// A ReplicaSet replaces a deleted pod at once. Other controllers wait until it has gone.
    pub is_replica_set: bool,
}

impl Revision {
    pub(super) fn of(pod: &Raw<Pod>, labels: &Labels) -> Option<Self> {
        let mut owners = pod.metadata.owner_references.iter().flatten();
        let owner = owners.find(|owner| owner.controller == Some(true))?;
        let is_replica_set = owner.kind == "ReplicaSet";
        let (workload, name) = match labels.get("controller-revision-hash") {
            // Some controllers put the whole name in the label, and some only its end.
            Some(hash) if !is_replica_set => {
                let start = format!("{}-", owner.name);
                (
                    owner.name.as_str(),
                    format!("{start}{}", hash.strip_prefix(&start).unwrap_or(hash)),
                )
            }
            _ => {
                let hash = REPLICA_SET_HASH_LABELS.iter().find_map(|key| labels.get(*key));
                let workload = hash.and_then(|hash| owner.name.strip_suffix(&format!("-{hash}")));
                (workload.unwrap_or(&owner.name), owner.name.clone())
            }
        };
        Some(Self { workload: workload.to_owned(), name, is_replica_set })
    }
}

/// Of a workload's revisions, the one with the highest rank stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// False once its ReplicaSet has been scaled to nothing, which is how a canary is aborted.
    pub wanted: bool,
    pub number: i64,
}

#[derive(Clone, Debug)]
pub struct ReplicaSetRecord {
    pub id: Identity,
    pub rank: Option<Rank>,
}

impl From<Raw<ReplicaSet>> for ReplicaSetRecord {
    fn from(raw: Raw<ReplicaSet>) -> Self {
        #[derive(Deserialize)]
        struct Spec {
            replicas: u32,
        }
        let wanted = raw.spec::<Spec>().is_ok_and(|spec| spec.replicas > 0);
        let number = NUMBER_ANNOTATIONS.iter().find_map(|key| raw.annotation(key)?.parse().ok());
        Self { id: raw.identity(), rank: number.map(|number| Rank { wanted, number }) }
    }
}

#[derive(Clone, Debug)]
pub struct ControllerRevisionRecord {
    pub id: Identity,
    pub rank: Option<Rank>,
}

impl From<Raw<ControllerRevision>> for ControllerRevisionRecord {
    fn from(raw: Raw<ControllerRevision>) -> Self {
        Self { id: raw.identity(), rank: raw.revision.map(|number| Rank { wanted: true, number }) }
    }
}
