//! The `ServerPool` resource.

use std::time::Duration as StdDuration;

use kube::CustomResource;
use kube::core::Duration;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::common::duration;
use super::{Condition, Fleet, LabelSelector, Location, Port};
use crate::engine::{Algorithm, Policy};

/// A set of servers, and the rules by which sessions are placed on them and moved between them.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "sojourn.dev",
    version = "v1alpha1",
    kind = "ServerPool",
    doc = "A set of servers, and the rules by which sessions are placed on them and moved between them.",
    namespaced,
    category = "sojourn",
    status = "ServerPoolStatus",
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name":"Algorithm","type":"string","jsonPath":".spec.placement.algorithm"}"#,
    printcolumn = r#"{"name":"Servers","type":"integer","jsonPath":".status.readyServers"}"#,
    printcolumn = r#"{"name":"Sessions","type":"integer","jsonPath":".status.sessions"}"#,
    printcolumn = r#"{"name":"Pending","type":"integer","jsonPath":".status.pendingSessions"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.selector) || has(self.port)",
    "fieldPath": ".port",
    "message": "a pool with a selector needs the port on which its pods take clients",
}, {
    "rule": "!has(self.sites) || !self.sites.exists(s, has(s.location) && has(s.location.lat)) || !self.sites.exists(s, has(s.location) && has(s.location.x))",
    "fieldPath": ".sites",
    "message": "use {lat, lon} or {x, y} for every site, not both",
}, {
    "rule": "!has(self.scaling) || has(self.selector) && has(self.capacity) && self.capacity > 0.0",
    "fieldPath": ".scaling",
    "message": "needs a selector and a capacity above zero, to know how many pods are enough",
}, {
    "rule": "!has(self.fleet) || !has(self.scaling)",
    "fieldPath": ".fleet",
    "message": "a pool has fleet or scaling, not both",
}, {
    "rule": "!has(self.fleet) || (has(self.selector) ? has(self.fleet.servers) && has(self.sites) && self.sites.exists(s, has(s.workload)) : !has(self.fleet.servers) && self.fleet.algorithm == 'MobileServers')",
    "fieldPath": ".fleet",
    "message": "a fleet of pods needs a selector, servers, and sites that name a workload; Servers written by hand can only be MobileServers, with no count",
}, {
    "rule": "!has(self.fleet) || !has(self.sites) || self.sites.all(s, has(s.location)) || !(has(self.selector) && has(self.fleet.speed) || has(self.fleet.serviceCost) && self.fleet.serviceCost == 'Distance')",
    "fieldPath": ".sites",
    "message": "this fleet needs a location for every site",
}, {
    "rule": "!has(self.fleet) || !has(self.fleet.serviceCost) || self.fleet.serviceCost != 'OverCapacity' || has(self.capacity)",
    "fieldPath": ".capacity",
    "message": "the service cost OverCapacity needs a capacity",
}]))]
#[non_exhaustive]
pub struct ServerPoolSpec {
    /// Each pod in the namespace that matches becomes a Server. With no selector, the pool has only the Servers written by hand.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<LabelSelector>,
    /// The port on which the pods take clients, by number or name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<Port>,
    /// The most Session load on one server. With none, there is no limit.
    #[schemars(range(min = 0, max = 1e12))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<f64>,
    /// Where a session's load comes from: Spec, Connections or Reported. Spec if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load_from: Option<LoadFrom>,
    /// How servers are chosen, and when a move is worth it.
    #[serde(default)]
    pub placement: Placement,
    /// How moves are carried out.
    #[serde(default)]
    pub migration: MigrationPolicy,
    /// The places where servers run. A pod's site is its sojourn.dev/site label, or else its node's zone.
    #[schemars(length(max = 1024), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sites: Vec<Site>,
    /// For Reroute: the network between the sites. Each session with a site then gets a route to its server.
    #[schemars(length(max = 4096), extend("x-kubernetes-validations" = [no_parallel_links()]))]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<Link>,
    /// Works out how many pods the sessions need, and keeps a workload at that size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scaling: Option<Scaling>,
    /// Keeps the number of servers fixed, and moves them to where they are needed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fleet: Option<Fleet>,
    /// The order of SessionClaims that are made at the same time: Arrow or NearestNext. Arrow if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim_order: Option<ClaimOrder>,
}

/// The order of SessionClaims that are made at the same time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum ClaimOrder {
    /// A shortest walk of a tree over the sites, which has a proven bound.
    #[default]
    Arrow,
    /// Always the nearest site next, which usually travels less.
    NearestNext,
}

/// Where a session's load comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum LoadFrom {
    /// Its spec.load.
    #[default]
    Spec,
    /// The number of its open connections, as its server counts them.
    Connections,
    /// What its server, or an observation, says that it weighs.
    Reported,
}

/// How servers are chosen, and when a move is worth it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Placement {
    /// The rule that picks servers and times moves.
    #[serde(serialize_with = "write_algorithm", deserialize_with = "read_algorithm")]
    #[schemars(schema_with = "algorithm")]
    pub algorithm: Algorithm,
    /// What one move is worth, in milliseconds of latency times seconds: 600 is 10 ms for a minute.
    #[schemars(range(min = 0.001, max = 1e12))]
    pub move_cost: f64,
    /// How often optional moves are decided.
    #[schemars(schema_with = "duration")]
    pub slot: Duration,
    /// The kilometres, or plane units, that count as one millisecond of latency.
    #[schemars(range(min = 0.000001, max = 1e12))]
    pub distance_per_cost: f64,
    /// For the DTrack, CTrack and motion-aware algorithms: move after losing this many times the move cost. 1 if left out.
    #[schemars(range(min = 0, max = 1e6))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alpha: Option<f64>,
    /// For DTrackB: move only to a server that would have saved this many times the move cost. 1 if left out, and never more than alpha.
    #[schemars(range(min = 0, max = 1e6))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub beta: Option<f64>,
}

impl Default for Placement {
    fn default() -> Self {
        let Policy { algorithm, move_cost, slot, distance_per_cost, .. } = Policy::default();
        Self {
            algorithm,
            move_cost: move_cost.0,
            slot: slot.into(),
            distance_per_cost,
            alpha: None,
            beta: None,
        }
    }
}

/// How moves are carried out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct MigrationPolicy {
    /// Carries a session's state along when it moves. Without it, Sojourn only reassigns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handoff: Option<Handoff>,
    /// The most moves in flight in the pool.
    #[schemars(range(min = 1, max = 1024))]
    pub max_concurrent: u32,
    /// The most moves in flight to or from one server.
    #[schemars(range(min = 1, max = 1024))]
    pub max_per_server: u32,
    /// How long a handoff may take before it is aborted and the session resumes where it was.
    #[schemars(schema_with = "duration")]
    pub timeout: Duration,
    /// How long a server may be unready before its sessions are taken from it.
    #[schemars(schema_with = "duration")]
    pub failover_after: Duration,
    /// Stops optional moves. Placements, drains and failover go on.
    pub paused: bool,
    /// Room beyond each server's capacity, as a share of it, that only drains may use. The excess moves off again when there is room.
    #[schemars(range(min = 0, max = 100))]
    pub overflow: f64,
}

impl Default for MigrationPolicy {
    fn default() -> Self {
        let policy = Policy::default();
        Self {
            handoff: None,
            max_concurrent: policy.max_concurrent as u32,
            max_per_server: policy.max_per_server as u32,
            timeout: StdDuration::from_secs(30).into(),
            failover_after: StdDuration::from_secs(30).into(),
            paused: false,
            overflow: 0.0,
        }
    }
}

/// Where the servers answer the handoff protocol.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Handoff {
    /// The port on which the servers answer the handoff protocol, by number or name.
    pub port: Port,
}

impl Handoff {
    /// A handoff on `port`.
    pub fn new(port: Port) -> Self {
        Self { port }
    }
}

/// A place where servers run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Site {
    /// The name that pods, Servers and Sessions use for it.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// Where it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<Location>,
    /// For a fleet: the workload whose pods are at this site.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workload: Option<Workload>,
}

/// A link between two sites, which carries load in both directions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Link {
    /// Its two ends.
    #[schemars(length(min = 2, max = 2), inner(length(min = 1, max = 253)), extend("x-kubernetes-list-type" = "set"))]
    pub sites: Vec<String>,
    /// The Session load that it is made for. Routes spread load in proportion to it; it is no hard limit.
    #[schemars(range(min = 0.000001, max = 1e12))]
    pub capacity: f64,
}

/// How many pods the pool should have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.minReplicas <= self.maxReplicas",
    "fieldPath": ".maxReplicas",
    "message": "has to be at least minReplicas",
}]))]
#[non_exhaustive]
pub struct Scaling {
    /// The workload that has all of the pool's pods. Without one, the wanted count is only the metric sojourn_wanted_servers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workload: Option<Workload>,
    /// The fewest pods.
    #[schemars(range(min = 0, max = 100_000))]
    pub min_replicas: u32,
    /// The most pods.
    #[schemars(range(min = 0, max = 100_000))]
    pub max_replicas: u32,
    /// Pods to keep beyond those that the sessions need.
    #[schemars(range(min = 0, max = 100_000))]
    pub spare: u32,
    /// How long there have to be too many pods before any is emptied and removed.
    #[schemars(schema_with = "duration")]
    pub shrink_after: Duration,
}

impl Default for Scaling {
    fn default() -> Self {
        Self {
            workload: None,
            min_replicas: 1,
            max_replicas: 100,
            spare: 1,
            shrink_after: StdDuration::from_mins(5).into(),
        }
    }
}

/// Something in the pool's namespace that has a scale subresource.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Workload {
    /// Its API group and version.
    #[schemars(length(max = 253), pattern(r"^[a-z0-9]([a-z0-9.-]*[a-z0-9])?/[a-z0-9]+$"))]
    #[serde(default = "apps")]
    pub api_version: String,
    /// Its kind, such as Deployment or StatefulSet.
    #[schemars(length(max = 63), pattern(r"^[A-Za-z][A-Za-z0-9]*$"))]
    pub kind: String,
    /// Its name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

impl Workload {
    /// Whether it always removes its last pod, whatever the pods' deletion costs.
    pub(crate) fn is_ordered(&self) -> bool {
        self.kind == "StatefulSet"
    }
}

fn apps() -> String {
    "apps/v1".to_owned()
}

/// What the operator last saw of the pool. Counts lag a little while sessions come and go.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ServerPoolStatus {
    /// All of its servers.
    #[serde(default)]
    pub servers: u32,
    /// The servers that take sessions.
    #[serde(default)]
    pub ready_servers: u32,
    /// All of its sessions.
    #[serde(default)]
    pub sessions: u32,
    /// The sessions that have no server.
    #[serde(default)]
    pub pending_sessions: u32,
    /// Ready; and while they apply, Scalable, FailoverHeld, RolloutHeld, NoRoomToDrain, PodLeftOut and UnusedField.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// Kubernetes will not compare every link with every other, so this covers the first 64.
fn no_parallel_links() -> serde_json::Value {
    let indexes = format!("{:?}", (0..64).collect::<Vec<_>>());
    let parallel = "self[i].sites[0] in self[j].sites && self[i].sites[1] in self[j].sites";
    serde_json::json!({
        "rule": format!("{indexes}.all(i, i >= size(self) || {indexes}.all(j, j >= i || !({parallel})))"),
        "message": "two sites can have only one link: add up parallel ones",
    })
}

fn algorithm(_: &mut SchemaGenerator) -> Schema {
    let usable = Algorithm::ALL.iter().filter(|algorithm| !algorithm.is_baseline());
    json_schema!({ "type": "string", "enum": usable.map(|algorithm| algorithm.name()).collect::<Vec<_>>() })
}

fn write_algorithm<S: Serializer>(algorithm: &Algorithm, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(algorithm.name())
}

fn read_algorithm<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Algorithm, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
}
