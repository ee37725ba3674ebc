//! The little that the operator keeps of a pod.

use std::net::IpAddr;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::raw::{Identity, Raw};
use super::revisions::Revision;
use crate::api::{Port, keys};
use crate::engine::Labels;

/// No usable override is this long, and an annotation can be a thousand times longer.
const MAX_SETTING: usize = 256;
/// Words in the names of injected containers, such as `istio-proxy` and `consul-dataplane`.
const HELPER_WORDS: [&str; 6] = ["proxy", "sidecar", "envoy", "dataplane", "agent", "daprd"];

#[derive(Clone, Debug, Default)]
pub struct PodRecord {
    pub id: Identity,
    pub facts: PodFacts,
    /// As the operator last wrote them.
    pub deletion_cost: Option<i64>,
    pub pinned: bool,
    pub gate: Option<PodCondition>,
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
    /// It is ready, or would be but for its readiness gates.
    pub ready: bool,
    /// It would be ready but for its gates. Kubernetes shows a node's death only by making ready pods
    /// unready, so it would not show in this one's status.
    pub held_by_gates: bool,
    /// It has Sojourn's readiness gate, and that is not open yet.
    pub gated: bool,
    pub deleting: bool,
    pub ended: bool,
    /// Native sidecars included.
    pub containers: Vec<Container>,
    /// The one that the `container` annotation names.
    pub named_container: Option<usize>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Container {
    ports: Vec<ContainerPort>,
    role: Role,
    pub restarts: u32,
    /// It has run, and is not running now.
    pub down: bool,
    pub running_since: Option<Timestamp>,
}

/// What a container seems to be for. The likeliest to be the server comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    /// `kubectl logs` shows it. Meshes that inject a proxy name the application so.
    Default,
    #[default]
    Ordinary,
    /// It is named as injected proxies and agents are.
    Helper,
    NativeSidecar,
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

    /// The container that has the sessions, if that is certain. Ports do not tell: a proxy may
    /// declare them, and a server need not.
    pub fn server_container(&self) -> Option<&Container> {
        match self.containers.as_slice() {
            [only] => Some(only),
            several => several.get(self.named_container?),
        }
    }

    /// The best guess at that container, for a pool with this `port`. One that declares only other
    /// ports is less likely than one that declares none, and otherwise the first is likeliest.
    pub fn likely_container(&self, port: Option<&Port>) -> Option<&Container> {
        self.containers.iter().min_by_key(|Container { ports, role, .. }| {
            let declares_it =
                port.is_some_and(|port| ports.iter().any(|declared| declared.is(port)));
            (!declares_it, *role, !ports.is_empty())
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PodSpec {
    node_name: Option<String>,
    host_network: bool,
    containers: Vec<ContainerSpec>,
    init_containers: Vec<ContainerSpec>,
    readiness_gates: Vec<ReadinessGate>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ReadinessGate {
    condition_type: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ContainerSpec {
    restart_policy: Option<String>,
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
    init_container_statuses: Vec<ContainerStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct PodCondition {
    pub r#type: String,
    pub status: String,
    pub reason: String,
    pub message: String,
}

impl PodStatus {
    fn condition(&self, kind: &str) -> Option<&PodCondition> {
        self.conditions.iter().find(|condition| condition.r#type == kind)
    }

    fn holds(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|condition| condition.status == "True")
    }

    /// Goes by the Ready condition where it can: the containers' own flags stay true when their
    /// node is cut off. A gate that has just opened still shows in that condition's reason.
    fn is_ready(&self, has_gate: bool) -> bool {
        let blames_gates =
            self.condition("Ready").is_some_and(|ready| ready.reason == "ReadinessGatesNotReady");
        let containers = &self.container_statuses;
        let containers_ready = match self.condition("ContainersReady") {
            Some(_) => self.holds("ContainersReady"),
            None => !containers.is_empty() && containers.iter().all(|container| container.ready),
        };
        self.holds("Ready")
            || has_gate && containers_ready && (blames_gates || !self.holds(keys::GATE))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ContainerStatus {
    name: String,
    ready: bool,
    restart_count: u32,
    state: ContainerState,
    last_state: ContainerState,
}

#[derive(Default, Deserialize)]
struct ContainerState {
    waiting: Option<IgnoredAny>,
    running: Option<Running>,
    terminated: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Running {
    started_at: Option<Timestamp>,
}

impl From<Raw<Pod>> for PodRecord {
    fn from(raw: Raw<Pod>) -> Self {
        let spec = raw.spec::<PodSpec>().unwrap_or_default();
        let status = raw.status::<PodStatus>().unwrap_or_default();
        let mut labels = raw.labels();
        let pinned = labels.remove(keys::PINNED).is_some();
        let setting = |key| {
            raw.annotation(key)
                .map(|text| text[..text.floor_char_boundary(MAX_SETTING)].to_owned())
                .or_else(|| labels.get(key).cloned())
        };
        let init_names: Vec<_> =
            spec.init_containers.iter().map(|init| init.name.clone()).collect();
        let container = |spec: ContainerSpec| {
            let mut statuses =
                status.container_statuses.iter().chain(&status.init_container_statuses);
            let status = statuses.find(|status| status.name == spec.name);
            let down = |ContainerStatus { state, last_state, .. }: &ContainerStatus| {
                state.terminated.is_some()
                    || state.waiting.is_some() && last_state.terminated.is_some()
            };
            let role = if init_names.contains(&spec.name) {
                Role::NativeSidecar
            } else if raw.annotation(keys::DEFAULT_CONTAINER) == Some(&spec.name) {
                Role::Default
            } else if spec.name.split('-').any(|word| HELPER_WORDS.contains(&word)) {
                Role::Helper
            } else {
                Role::Ordinary
            };
            Container {
                role,
                ports: spec.ports,
                restarts: status.map_or(0, |s| s.restart_count),
                down: status.is_some_and(down),
                running_since: status.and_then(|status| status.state.running.as_ref()?.started_at),
            }
        };
        let sidecars =
            spec.init_containers.into_iter().filter(|init| init.restart_policy.is_some());
        let containers: Vec<_> = spec.containers.into_iter().chain(sidecars).collect();
        let has_gate = spec.readiness_gates.iter().any(|gate| gate.condition_type == keys::GATE);
        let facts = PodFacts {
            site: setting(keys::SITE),
            capacity: setting(keys::CAPACITY),
            location: setting(keys::LOCATION),
            created: raw.created(),
            revision: Revision::of(&raw, &labels),
            node: spec.node_name,
            ip: status.pod_ip.parse().ok(),
            host_network: spec.host_network,
            ready: status.is_ready(has_gate),
            held_by_gates: status.is_ready(has_gate) && !status.holds("Ready"),
            gated: has_gate && !status.holds(keys::GATE),
            deleting: raw.metadata.deletion_timestamp.is_some(),
            ended: matches!(status.phase.as_str(), "Succeeded" | "Failed"),
            named_container: containers.iter().position(|container| {
                Some(container.name.as_str()) == raw.annotation(keys::CONTAINER)
            }),
            containers: containers.into_iter().map(container).collect(),
            labels,
        };
        let deletion_cost = raw.annotation(keys::DELETION_COST).and_then(|cost| cost.parse().ok());
        Self {
            id: raw.identity(),
            facts,
            deletion_cost,
            pinned,
            gate: status.condition(keys::GATE).cloned(),
        }
    }
}
