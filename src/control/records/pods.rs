//! The little that the operator keeps of pods and nodes.

use std::net::IpAddr;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Node, Pod};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::raw::{Identity, Raw};
use crate::api::{Port, keys};
use crate::engine::Labels;

#[derive(Clone, Debug, Default)]
pub struct PodRecord {
    pub id: Identity,
    pub facts: PodFacts,
    /// As the operator last wrote them.
    pub deletion_cost: Option<i64>,
    pub pinned: bool,
}

impl PodRecord {
    /// Whether it differs from `other` only in the operator's own marks, or in what nothing reads.
    pub fn same_input_as(&self, other: &Self) -> bool {
        self.id.uid == other.id.uid && self.facts == other.facts
    }
}

/// All of a pod that bears on placement.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodFacts {
    pub labels: Labels,
    /// The `sojourn.dev/` overrides, from annotations or else labels.
    pub site: Option<String>,
    pub capacity: Option<String>,
    pub location: Option<String>,
    pub created: Timestamp,
    pub revision: Option<Revision>,
    pub node: Option<String>,
    pub ip: Option<IpAddr>,
    pub host_network: bool,
    pub ready: bool,
    pub deleting: bool,
    pub ended: bool,
    pub containers: Vec<Container>,
}

/// Which version of which Deployment, StatefulSet or DaemonSet a pod is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision {
    pub workload: String,
    pub hash: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Container {
    ports: Vec<ContainerPort>,
    pub restarts: u32,
    /// It has run, and is not running now.
    pub down: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
struct ContainerPort {
    name: Option<String>,
    container_port: u16,
}

impl ContainerPort {
    fn is(&self, port: &Port) -> bool {
        match port {
            Port::Number(number) => self.container_port == *number,
            Port::Name(name) => self.name.as_ref() == Some(name),
        }
    }
}

impl PodFacts {
    pub fn port(&self, port: &Port) -> Option<u16> {
        let mut declared = self.containers.iter().flat_map(|container| &container.ports);
        match port {
            Port::Number(number) => Some(*number),
            Port::Name(_) => {
                declared.find(|declared| declared.is(port)).map(|declared| declared.container_port)
            }
        }
    }

    /// The container behind `port`, if that can be told. A sidecar's restart loses no session.
    pub fn container(&self, port: &Port) -> Option<&Container> {
        match self.containers.as_slice() {
            [only] => Some(only),
            several => several
                .iter()
                .find(|container| container.ports.iter().any(|declared| declared.is(port))),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PodSpec {
    node_name: Option<String>,
    host_network: bool,
    containers: Vec<ContainerSpec>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ContainerSpec {
    name: String,
    ports: Vec<ContainerPort>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PodStatus {
    phase: String,
    #[serde(rename = "podIP")]
    pod_ip: String,
    conditions: Vec<PodCondition>,
    container_statuses: Vec<ContainerStatus>,
}

#[derive(Deserialize)]
struct PodCondition {
    r#type: String,
    status: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ContainerStatus {
    name: String,
    restart_count: u32,
    state: ContainerState,
    last_state: ContainerState,
}

#[derive(Default, Deserialize)]
struct ContainerState {
    waiting: Option<IgnoredAny>,
    terminated: Option<IgnoredAny>,
}

impl From<Raw<Pod>> for PodRecord {
    fn from(raw: Raw<Pod>) -> Self {
        let spec = raw.spec::<PodSpec>().unwrap_or_default();
        let status = raw.status::<PodStatus>().unwrap_or_default();
        let mut labels = raw.labels();
        let pinned = labels.remove(keys::PINNED).is_some();
        let setting =
            |key| raw.annotation(key).map(str::to_owned).or_else(|| labels.get(key).cloned());
        let container = |spec: ContainerSpec| {
            let status = status.container_statuses.iter().find(|status| status.name == spec.name);
            let down = |ContainerStatus { state, last_state, .. }: &ContainerStatus| {
                state.terminated.is_some()
                    || state.waiting.is_some() && last_state.terminated.is_some()
            };
            Container {
                ports: spec.ports,
                restarts: status.map_or(0, |s| s.restart_count),
                down: status.is_some_and(down),
            }
        };
        let facts = PodFacts {
            site: setting(keys::SITE),
            capacity: setting(keys::CAPACITY),
            location: setting(keys::LOCATION),
            created: raw.created(),
            revision: revision(&raw, &labels),
            node: spec.node_name,
            ip: status.pod_ip.parse().ok(),
            host_network: spec.host_network,
            // Not the containers' own flags, which stay true when their node is cut off.
            ready: status.conditions.iter().any(|c| c.r#type == "Ready" && c.status == "True"),
            deleting: raw.metadata.deletion_timestamp.is_some(),
            ended: matches!(status.phase.as_str(), "Succeeded" | "Failed"),
            containers: spec.containers.into_iter().map(container).collect(),
            labels,
        };
        let deletion_cost = raw.annotation(keys::DELETION_COST).and_then(|cost| cost.parse().ok());
        Self { id: raw.identity(), facts, deletion_cost, pinned }
    }
}

fn revision(pod: &Raw<Pod>, labels: &Labels) -> Option<Revision> {
    let owner = pod
        .metadata
        .owner_references
        .iter()
        .flatten()
        .find(|owner| owner.controller == Some(true))?;
    let hash =
        labels.get("pod-template-hash").or_else(|| labels.get("controller-revision-hash"))?;
    // A Deployment's ReplicaSets are named after it, with the hash at the end.
    let workload = owner.name.strip_suffix(&format!("-{hash}")).unwrap_or(&owner.name);
    Some(Revision { workload: workload.to_owned(), hash: hash.clone() })
}

#[derive(Clone, Debug)]
pub struct NodeRecord {
    pub id: Identity,
    pub zone: Option<String>,
    pub cordoned: bool,
}

impl NodeRecord {
    pub fn same_input_as(&self, other: &Self) -> bool {
        (&self.zone, self.cordoned) == (&other.zone, other.cordoned)
    }
}

impl From<Raw<Node>> for NodeRecord {
    fn from(raw: Raw<Node>) -> Self {
        #[derive(Deserialize)]
        struct Spec {
            #[serde(default)]
            unschedulable: bool,
        }
        let cordoned = raw.spec::<Spec>().is_ok_and(|spec| spec.unschedulable);
        Self { id: raw.identity(), zone: raw.labels().remove(keys::ZONE), cordoned }
    }
}
