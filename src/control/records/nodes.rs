//! The little that the operator keeps of a node.

use k8s_openapi::api::core::v1::Node;
use serde::Deserialize;

use super::raw::{Identity, Raw};
use crate::api::keys;
use crate::api::reason::{Cause, Named, ServerReason};

/// How the taints begin that autoscalers and clouds put on a node that they are about to remove.
const REMOVAL_TAINTS: &[&str] = &[
    "ToBeDeletedByClusterAutoscaler",
    "karpenter.sh/disrupt",
    "aws-node-termination-handler/",
    "cloud.google.com/impending-node-termination",
    "node.cloudprovider.kubernetes.io/shutdown",
    "node.kubernetes.io/out-of-service",
    "node.kubernetes.io/unschedulable",
];

#[derive(Clone, Debug)]
pub struct NodeRecord {
    pub id: Identity,
    pub zone: Option<String>,
    /// The sign that its pods will be evicted sooner or later, if there is one.
    pub doomed: Option<Cause<ServerReason>>,
}

impl NodeRecord {
    pub fn same_input_as(&self, other: &Self) -> bool {
        (&self.zone, &self.doomed) == (&other.zone, &other.doomed)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct NodeSpec {
    unschedulable: bool,
    taints: Vec<Taint>,
}

#[derive(Deserialize)]
struct Taint {
    key: String,
}

impl From<Raw<Node>> for NodeRecord {
    fn from(raw: Raw<Node>) -> Self {
        let spec = raw.spec::<NodeSpec>().unwrap_or_default();
        let taint = spec
            .taints
            .iter()
            .find(|taint| REMOVAL_TAINTS.iter().any(|start| taint.key.starts_with(start)));
        let doomed = match taint {
            _ if spec.unschedulable => {
                Some(ServerReason::NodeCordoned.because("its pod's node is cordoned"))
            }
            Some(Taint { key }) => Some(
                ServerReason::NodeTainted.because(format!("its pod's node has the taint {key}")),
            ),
            None => raw
                .metadata
                .deletion_timestamp
                .as_ref()
                .map(|_| ServerReason::NodeCordoned.because("its pod's node is being deleted")),
        };
        Self { id: raw.identity(), zone: raw.labels().remove(keys::ZONE), doomed }
    }
}
