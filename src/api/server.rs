//! The `Server` resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::is_default;
use super::{Condition, Location};

/// One place where sessions can live: a pod, or an address written by hand.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "sojourn.dev",
    version = "v1alpha1",
    kind = "Server",
    doc = "One place where sessions can live. Sojourn makes one for each pod of a pool; others can be written by hand.",
    namespaced,
    category = "sojourn",
    status = "ServerStatus",
    selectable = ".spec.pool",
    printcolumn = r#"{"name":"Pool","type":"string","jsonPath":".spec.pool"}"#,
    printcolumn = r#"{"name":"Phase","type":"string","jsonPath":".status.phase"}"#,
    printcolumn = r#"{"name":"Site","type":"string","jsonPath":".spec.site"}"#,
    printcolumn = r#"{"name":"Sessions","type":"integer","jsonPath":".status.sessions"}"#,
    printcolumn = r#"{"name":"Load","type":"number","jsonPath":".status.load"}"#,
    printcolumn = r#"{"name":"Capacity","type":"number","jsonPath":".status.capacity"}"#,
    printcolumn = r#"{"name":"Address","type":"string","jsonPath":".status.address","priority":1}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "has(self.podName) != has(self.address)",
        "fieldPath": ".address",
        "message": "give an address as host:port; only a Server that Sojourn made from a pod has podName instead",
    },
    {
        "rule": "!has(self.handoffPort) || has(self.address)",
        "fieldPath": ".handoffPort",
        "message": "goes with an address; for pods, name the port in the pool's migration.handoff.port",
    },
]))]
#[non_exhaustive]
pub struct ServerSpec {
    /// The ServerPool that it belongs to. It cannot be changed.
    #[schemars(length(min = 1, max = 253), extend("x-kubernetes-validations" = [{
        "rule": "self == oldSelf",
        "message": "cannot be changed: drain and delete this Server, and make one in the other pool",
    }]))]
    pub pool: String,
    /// The pod that it stands for. Sojourn then keeps site, location and capacity in step with that pod.
    #[schemars(length(min = 1, max = 253))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_name: Option<String>,
    /// Where clients connect, as host:port, for a Server written by hand.
    #[schemars(length(max = 260), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^([A-Za-z0-9._-]+|\\\\[[0-9A-Fa-f:.]+\\\\]):[1-9][0-9]{0,4}$')",
        "message": "give host:port, such as rooms-1.example.com:8080 or [fd00::1]:8080",
    }]))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Its handoff port, if that is not the pool's.
    #[schemars(range(min = 1, max = 65535))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handoff_port: Option<u16>,
    /// Its site.
    #[schemars(length(min = 1, max = 253))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// Where it is, if that is not simply where its site is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<Location>,
    /// The most Session load on it, if that is not the pool's capacity.
    #[schemars(range(min = 0, max = 1e12))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<f64>,
    /// Keeps new sessions away.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cordon: bool,
    /// Keeps new sessions away, and moves off those that it has.
    #[serde(default, skip_serializing_if = "is_default")]
    pub drain: bool,
}

/// What the operator last saw of the server. Counts lag a little while sessions come and go.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Whether it takes sessions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<ServerPhase>,
    /// Where clients connect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Under MobileServers: where it should be now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<Location>,
    /// The sessions on it.
    #[serde(default)]
    pub sessions: u32,
    /// Their load.
    #[serde(default)]
    pub load: f64,
    /// The capacity in force, its own or the pool's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<f64>,
    /// Ready; and while they apply, Drained, OverCapacity and OnProbation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// Whether a server takes sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum ServerPhase {
    /// It does.
    Ready,
    /// It keeps those that it has, and takes no more.
    Cordoned,
    /// It is being emptied.
    Draining,
    /// It cannot serve. The Ready condition says why.
    NotReady,
}

impl ServerPhase {
    pub(crate) const ALL: [Self; 4] = [Self::Ready, Self::Cordoned, Self::Draining, Self::NotReady];

    /// Its spelling in resources and in metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ready => "Ready",
            Self::Cordoned => "Cordoned",
            Self::Draining => "Draining",
            Self::NotReady => "NotReady",
        }
    }
}
