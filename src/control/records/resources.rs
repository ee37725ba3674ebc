//! What the operator keeps of Sojourn's own resources.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::raw::{Identity, Raw};
use crate::api::reason::ConditionType;
use crate::api::{
    Condition, Server, ServerPool, ServerPoolSpec, ServerPoolStatus, ServerSpec, ServerStatus,
    Session, SessionClaim, SessionClaimSpec, SessionClaimStatus, SessionSpec, SessionStatus, keys,
};
use crate::engine::{Demand, Labels, Policy};

#[derive(Clone, Debug)]
pub struct SessionRecord {
    pub id: Identity,
    pub pool: Box<str>,
    pub demand: Result<Demand, String>,
    pub status: Result<SessionStatus, String>,
    /// The server in a `move-to` annotation that names the present epoch.
    pub wants: Option<Box<str>>,
    /// It has a `release` annotation that names the present epoch.
    pub released: bool,
    /// `None` if its spec has none of these, which saves memory.
    pub extras: Option<Box<Extras>>,
}

/// The parts of a session's spec that do not bear on where it goes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Extras {
    pub key: Option<String>,
    pub parameters: BTreeMap<String, String>,
    pub expires: Option<Timestamp>,
    pub idle_timeout: Option<Duration>,
}

impl SessionRecord {
    /// Its `spec.key`.
    pub fn own_key(&self) -> Option<&str> {
        self.extras.as_ref()?.key.as_deref()
    }

    /// That, or else its name.
    pub fn key(&self) -> &str {
        self.own_key().unwrap_or(&self.id.name)
    }

    /// Whether its name is the one that follows from its key, as it is if a gateway made it.
    pub fn has_usual_name(&self) -> bool {
        self.own_key().is_some_and(|key| keys::session_name(&self.pool, key) == *self.id.name)
    }

    pub fn has_holder(&self) -> bool {
        self.status.as_ref().is_ok_and(|status| status.holder.is_some())
    }

    pub fn expires(&self) -> Option<Timestamp> {
        self.extras.as_ref()?.expires
    }

    pub fn condition(&self, kind: ConditionType) -> Option<&Condition> {
        Condition::find(&self.status.as_ref().ok()?.conditions, kind)
    }
}

impl From<Raw<Session>> for SessionRecord {
    fn from(raw: Raw<Session>) -> Self {
        let spec = raw.spec::<SessionSpec>();
        let mut status = raw.status::<SessionStatus>();
        let epoch = status.as_mut().ok().map(|status| {
            status.conditions.shrink_to_fit();
            status.epoch
        });
        let extras = spec.as_ref().ok().map(|spec| Extras {
            key: spec.key.clone(),
            parameters: spec.parameters.clone(),
            idle_timeout: spec.idle_timeout.map(Duration::from),
            // The time of creation is cut to the second, and no session may end early.
            expires: spec.expire_after.and_then(|life| {
                raw.created().checked_add(Duration::from(life) + Duration::from_secs(1)).ok()
            }),
        });
        let request = raw.annotation(keys::MOVE_TO).and_then(|request| request.rsplit_once('@'));
        Self {
            id: raw.identity(),
            pool: spec.as_ref().map_or_else(|_| raw.pool(), |spec| spec.pool.as_str().into()),
            demand: spec.and_then(|spec| spec.to_demand().map_err(|invalid| invalid.to_string())),
            wants: request
                .filter(|(_, at)| at.parse().ok() == epoch)
                .map(|(server, _)| server.into()),
            extras: extras.filter(|extras| *extras != Extras::default()).map(Box::new),
            released: raw.annotation(keys::RELEASE).is_some_and(|at| at.parse().ok() == epoch),
            status,
        }
    }
}

#[derive(Clone, Debug)]
pub struct ClaimRecord {
    pub id: Identity,
    pub spec: Result<SessionClaimSpec, String>,
    pub status: SessionClaimStatus,
}

impl From<Raw<SessionClaim>> for ClaimRecord {
    fn from(raw: Raw<SessionClaim>) -> Self {
        Self { id: raw.identity(), spec: raw.spec(), status: raw.status().unwrap_or_default() }
    }
}

#[derive(Clone, Debug)]
pub struct PoolRecord {
    pub id: Identity,
    pub namespace: String,
    pub labels: Labels,
    pub spec: Result<(ServerPoolSpec, Policy), String>,
    /// If the spec cannot be used: enough of it to go on placing, draining and failing over.
    pub salvaged: Option<(ServerPoolSpec, Policy)>,
    pub status: ServerPoolStatus,
}

impl PoolRecord {
    /// Whether it differs from `other` only in what the operator itself writes.
    pub fn same_input_as(&self, other: &Self) -> bool {
        (&self.id.uid, self.id.generation, &self.labels)
            == (&other.id.uid, other.id.generation, &other.labels)
    }
}

impl From<Raw<ServerPool>> for PoolRecord {
    fn from(raw: Raw<ServerPool>) -> Self {
        let spec = raw.spec().and_then(with_policy);
        Self {
            id: raw.identity(),
            namespace: raw.metadata.namespace.clone().unwrap_or_default(),
            labels: raw.labels(),
            salvaged: spec.is_err().then(|| salvage(&raw.spec().ok()?)).flatten(),
            spec,
            status: raw.status().unwrap_or_default(),
        }
    }
}

fn with_policy(spec: ServerPoolSpec) -> Result<(ServerPoolSpec, Policy), String> {
    let policy = spec.to_policy().map_err(|invalid| invalid.to_string())?;
    Ok((spec, policy))
}

/// Keeps each field that can be used, but nothing that would scale or make optional moves. `None`
/// if it cannot be told which the servers are or how to hand over, since a guess would lose state.
fn salvage(spec: &Value) -> Option<(ServerPoolSpec, Policy)> {
    let decode = |spec: &Value| with_policy(ServerPoolSpec::deserialize(spec).ok()?).ok();
    let migration = json!({ "handoff": spec["migration"]["handoff"], "paused": true });
    let mut kept = json!({ "selector": spec["selector"], "port": spec["port"], "migration": migration, "placement": {} });
    if !spec["migration"].is_object() && !spec["migration"].is_null() {
        return None;
    }
    decode(&kept)?;
    let whole = ["capacity", "sites", "links"].map(|field| (None, field, &spec[field]));
    let nested = ["placement", "migration"].into_iter().flat_map(|part| {
        let fields = spec[part].as_object().into_iter().flatten();
        fields.map(move |(field, value)| (Some(part), field.as_str(), value))
    });
    for (part, field, value) in whole.into_iter().chain(nested) {
        let mut tried = kept.clone();
        match part {
            Some(part) => tried[part][field] = value.clone(),
            None => tried[field] = value.clone(),
        }
        tried["migration"]["paused"] = true.into();
        if decode(&tried).is_some() {
            kept = tried;
        }
    }
    decode(&kept)
}

#[derive(Clone, Debug)]
pub struct ServerRecord {
    pub id: Identity,
    pub created: Timestamp,
    pub pool: Box<str>,
    pub labels: Labels,
    /// The keys of the labels that were copied from its pod.
    pub pod_labels: Vec<String>,
    /// The UID of the pod that owns it.
    pub pod_uid: Option<String>,
    pub spec: Result<ServerSpec, String>,
    pub status: ServerStatus,
}

impl ServerRecord {
    /// Whether it differs from `other` only in its status.
    pub fn same_input_as(&self, other: &Self) -> bool {
        (&self.id.uid, &self.spec, &self.labels, &self.pod_uid)
            == (&other.id.uid, &other.spec, &other.labels, &other.pod_uid)
    }
}

impl From<Raw<Server>> for ServerRecord {
    fn from(raw: Raw<Server>) -> Self {
        let mut owners = raw.metadata.owner_references.iter().flatten();
        let spec = raw.spec::<ServerSpec>();
        let copied = raw.annotation(keys::POD_LABELS).unwrap_or_default();
        let by_hand = spec.as_ref().is_ok_and(|spec| spec.pod_name.is_none());
        Self {
            id: raw.identity(),
            created: raw.created(),
            pool: raw.pool(),
            labels: raw.labels(),
            pod_labels: copied.split_terminator(',').map(str::to_owned).collect(),
            pod_uid: owners
                .find(|owner| owner.kind == "Pod" && !by_hand)
                .map(|owner| owner.uid.clone()),
            spec,
            status: raw.status().unwrap_or_default(),
        }
    }
}
