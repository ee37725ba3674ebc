//! The `Session` resource.

use std::collections::BTreeMap;

use jiff::Timestamp;
use kube::CustomResource;
use kube::core::Duration;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::common::{is_default, lifetime};
use super::keys::MAX_KEY;
use super::{Condition, LabelSelector, Location};

pub(super) const MAX_MEMBERS: usize = 256;
pub(super) const MAX_LATENCIES: usize = 1024;
pub(super) const MAX_LATENCY: f64 = 1e9;

/// A long-lived thing that lives on one server at a time.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "sojourn.dev",
    version = "v1alpha1",
    kind = "Session",
    doc = "A long-lived thing that lives on one server at a time: a game room, a call, a document, a device.",
    namespaced,
    category = "sojourn",
    status = "SessionStatus",
    selectable = ".spec.pool",
    selectable = ".status.server",
    selectable = ".spec.key",
    printcolumn = r#"{"name":"Pool","type":"string","jsonPath":".spec.pool"}"#,
    printcolumn = r#"{"name":"Phase","type":"string","jsonPath":".status.phase"}"#,
    printcolumn = r#"{"name":"Server","type":"string","jsonPath":".status.server"}"#,
    printcolumn = r#"{"name":"Moves","type":"integer","jsonPath":".status.moves"}"#,
    printcolumn = r#"{"name":"Reason","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#,
    printcolumn = r#"{"name":"Address","type":"string","jsonPath":".status.address","priority":1}"#,
    printcolumn = r#"{"name":"Epoch","type":"integer","jsonPath":".status.epoch","priority":1}"#,
    printcolumn = r#"{"name":"Key","type":"string","jsonPath":".spec.key"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "(has(self.location) ? 1 : 0) + (has(self.site) ? 1 : 0) + (has(self.latencies) ? 1 : 0) + (has(self.members) ? 1 : 0) <= 1",
        "message": "give at most one of location, site, latencies and members",
    },
    {
        "rule": "!has(self.motion) || has(self.location)",
        "fieldPath": ".motion",
        "message": "give a location for it to start from",
    },
    {
        "rule": "self.pool == oldSelf.pool",
        "fieldPath": ".pool",
        "message": "cannot be changed: delete this Session and make one in the other pool",
    },
    {
        "rule": "has(self.key) == has(oldSelf.key) && (!has(self.key) || self.key == oldSelf.key)",
        "fieldPath": ".key",
        "message": "cannot be changed: delete this Session and make one with the other key",
    },
]))]
#[non_exhaustive]
pub struct SessionSpec {
    /// The ServerPool that it lives in. It cannot be changed.
    #[schemars(length(min = 1, max = 253))]
    pub pool: String,
    /// The application's own id for it: any text of up to 1,024 bytes. If left out, its name is its key.
    #[schemars(length(min = 1, max = MAX_KEY), extend("x-kubernetes-validations" = [{
        "rule": "size(bytes(self)) <= 1024",
        "message": "give at most 1,024 bytes",
    }]))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Settings for the application, which a server is told when it is given the session.
    #[schemars(schema_with = "parameters")]
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub parameters: BTreeMap<String, String>,
    /// Ends it this long after its creation.
    #[schemars(schema_with = "lifetime")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expire_after: Option<Duration>,
    /// Ends it once its server has reported no use of it for this long. A server with a store saves it first.
    #[schemars(schema_with = "lifetime")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub idle_timeout: Option<Duration>,
    /// How much of a server's capacity it takes. Where the pool measures loads, the least that it takes.
    #[schemars(range(min = 0, max = 1e6))]
    #[serde(default = "one")]
    pub load: f64,
    /// Its load on particular servers, by the name of a site or a server, where that differs.
    #[schemars(schema_with = "loads")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load_on: Option<BTreeMap<String, f64>>,
    /// For the CPR algorithms: it needs its load in only one of this many slots. 1 if left out.
    #[schemars(range(min = 1, max = 16_384))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cadence: Option<u32>,
    /// Where its users are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<Location>,
    /// The site where its users are.
    #[schemars(length(min = 1, max = 253))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// Its users' latency in milliseconds, by the name of a site or a server. A server with no entry counts as 1000.
    #[schemars(schema_with = "latencies")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latencies: Option<BTreeMap<String, f64>>,
    /// Its users one by one. The group's cost on a server is that of its worst-off member.
    #[schemars(length(max = MAX_MEMBERS))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members: Option<Vec<Member>>,
    /// The Servers that it may use, by their labels. A Server made from a pod has that pod's labels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server_selector: Option<LabelSelector>,
    /// What moving this session is worth, if that is not the pool's placement.moveCost.
    #[schemars(range(min = 0.001, max = 1e12))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub move_cost: Option<f64>,
    /// What may move it: Always, OnDrain or Never. The death of its server always does.
    #[serde(default)]
    pub movable: Movable,
    /// Where it is going from its location, for TargetAware and DirectionAware.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub motion: Option<Motion>,
}

impl Default for SessionSpec {
    fn default() -> Self {
        Self {
            pool: String::new(),
            key: None,
            parameters: BTreeMap::new(),
            expire_after: None,
            idle_timeout: None,
            load: one(),
            load_on: None,
            cadence: None,
            location: None,
            site: None,
            latencies: None,
            members: None,
            server_selector: None,
            move_cost: None,
            movable: Movable::default(),
            motion: None,
        }
    }
}

/// One user of a group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(has(self.location) ? 1 : 0) + (has(self.site) ? 1 : 0) + (has(self.latencies) ? 1 : 0) == 1",
    "message": "give a member exactly one of location, site and latencies",
}]))]
#[non_exhaustive]
pub struct Member {
    /// A name for people to tell the members apart by.
    #[schemars(length(max = 253))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Where the member is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<Location>,
    /// The site where the member is.
    #[schemars(length(min = 1, max = 253))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// The member's latency in milliseconds, by the name of a site or a server.
    #[schemars(schema_with = "latencies")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latencies: Option<BTreeMap<String, f64>>,
}

/// What may move a session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Movable {
    /// Anything that makes the move worth its cost.
    #[default]
    Always,
    /// Only a drain, a selector that no longer matches, or a request.
    OnDrain,
    /// Nothing while its server lives.
    Never,
}

/// Where a session is going.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.target) != has(self.heading)",
    "message": "give either a target or a heading",
}]))]
#[non_exhaustive]
pub struct Motion {
    /// The point that it is going straight to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<Location>,
    /// Its direction, in degrees clockwise from north.
    #[schemars(range(min = 0, max = 360))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heading: Option<f64>,
    /// Metres per second on the Earth, or units per second on a plane.
    #[schemars(range(min = 0, max = 1e9))]
    pub speed: f64,
}

/// Where the session lives. This is the record of ownership: only the operator may write it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
// It has one writer, and tracking who owns each of its fields makes every write a tenth dearer.
#[schemars(extend("x-kubernetes-map-type" = "atomic"))]
#[non_exhaustive]
pub struct SessionStatus {
    /// Pending, Assigned or Migrating.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<SessionPhase>,
    /// The Server that it lives on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server: Option<String>,
    /// Where its clients connect, as host:port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Grows with every change of owner and every aborted move.
    #[serde(default)]
    pub epoch: u64,
    /// The fencing token for outside storage. It grows with the epoch, and goes on growing when a Session of this name is made again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fence: u64,
    /// The epoch at which its present state began: that of its first placement, or of its last loss.
    #[serde(default, skip_serializing_if = "is_default")]
    pub state_epoch: u64,
    /// The latest stateEpoch whose state is known to lack something. StateLost tells of that loss only once.
    #[serde(default, skip_serializing_if = "is_default")]
    pub loss_epoch: u64,
    /// How often it has moved. The first placement is not a move.
    #[serde(default)]
    pub moves: u64,
    /// The very process that has its state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub holder: Option<Holder>,
    /// Under Reroute with links: the sites on its path, from its own to its server's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub route: Vec<String>,
    /// Under the CPR algorithms: its slots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schedule: Option<Schedule>,
    /// Its latest move.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_move: Option<Box<LastMove>>,
    /// The handoff in flight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migration: Option<Box<Migration>>,
    /// Ready; and while they apply, StateLost, Restored, Unsaved, HandoffFailed, Quarantined, AwaitingPods, SpecUnusable and UnusedField.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// How far a session is with having a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum SessionPhase {
    /// It has none. The Ready condition says why.
    Pending,
    /// It has one.
    Assigned,
    /// It has one, and is being handed to another.
    Migrating,
}

impl SessionPhase {
    pub(crate) const ALL: [Self; 3] = [Self::Pending, Self::Assigned, Self::Migrating];

    /// Its spelling in resources and in metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pending => "Pending",
            Self::Assigned => "Assigned",
            Self::Migrating => "Migrating",
        }
    }
}

/// One run of one server. Names and addresses are used again; this is not.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[non_exhaustive]
pub struct Holder {
    /// The Server's name.
    pub name: String,
    /// The UID of its pod, or of the Server if that was written by hand.
    pub uid: String,
    /// In a pool with a handoff, the id that the process gave itself when it started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instance: Option<String>,
    /// In a pool without one, how often the pod's container had restarted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub restarts: u32,
}

/// A session's slots. They are numbered from the start of 1970, each as long as placement.slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Schedule {
    /// It has one slot in this many.
    pub period: u32,
    /// Its slots are those whose number leaves this remainder.
    pub offset: u32,
    /// Tells apart like sessions that have the same slot of one server.
    #[serde(default)]
    pub lane: u32,
}

/// A move that has happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LastMove {
    /// The Server that it left.
    pub from: String,
    /// The Server that it went to.
    pub to: String,
    /// When.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub time: Timestamp,
    /// Why: Cheaper, Balance, Pack, Drain, Failover, OverCapacity, Unselected, Claimed, Requested or Unserved.
    pub reason: String,
}

/// A handoff in flight.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Migration {
    /// The Server that it is going to.
    pub to: String,
    /// Why.
    pub reason: String,
    /// When it began.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub start_time: Timestamp,
    /// Tells apart the operators that may each have begun this same move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operator: Option<u64>,
}

impl SessionStatus {
    /// A status that release 0.1.0 wrote has no fence until its session next moves.
    pub(crate) fn fence(&self) -> u64 {
        if self.fence > 0 { self.fence } else { self.epoch }
    }
}

fn parameters(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "maxProperties": 32,
        "additionalProperties": { "type": "string", "maxLength": 1024 },
        "x-kubernetes-validations": [{
            "rule": "self.all(name, size(name) <= 63)",
            "message": "a parameter's name has at most 63 characters",
        }],
    })
}

fn one() -> f64 {
    1.0
}

fn latencies(_: &mut SchemaGenerator) -> Schema {
    numbers_by_name(MAX_LATENCY)
}

fn loads(_: &mut SchemaGenerator) -> Schema {
    numbers_by_name(crate::engine::Load::MAX_PER_SESSION)
}

fn numbers_by_name(maximum: f64) -> Schema {
    json_schema!({
        "type": "object",
        "maxProperties": MAX_LATENCIES,
        "additionalProperties": { "type": "number", "minimum": 0, "maximum": maximum },
    })
}
