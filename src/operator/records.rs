//! What the operator keeps of each object that it watches.
//!
//! Objects are decoded in parts, so that one which cannot be understood is still known by name,
//! can be reported on, and does not break the watch that it came in.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{OwnerReference, Time};
use kube::Resource;
use kube::api::ObjectMeta;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::api::{
    Server, ServerPool, ServerPoolSpec, ServerPoolStatus, ServerSpec, ServerStatus, Session,
    SessionClaim, SessionClaimSpec, SessionClaimStatus, SessionSpec, SessionStatus, keys,
};
use crate::engine::{Demand, Labels, Policy};

/// An object of kind `K` with its spec and status not yet decoded.
#[derive(Debug, Deserialize)]
#[serde(bound = "")]
pub struct Raw<K> {
    #[serde(deserialize_with = "slim_metadata")]
    pub metadata: ObjectMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
    #[serde(skip)]
    kind: PhantomData<K>,
}

/// Leaves out `managedFields`, which is most of a small object and slow to decode.
fn slim_metadata<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Slim {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        generation: Option<i64>,
        labels: Option<Labels>,
        annotations: Option<Labels>,
        owner_references: Option<Vec<OwnerReference>>,
        creation_timestamp: Option<Time>,
        deletion_timestamp: Option<Time>,
    }
    let slim = Slim::deserialize(deserializer)?;
    Ok(ObjectMeta {
        name: slim.name,
        namespace: slim.namespace,
        uid: slim.uid,
        resource_version: slim.resource_version,
        generation: slim.generation,
        labels: slim.labels,
        annotations: slim.annotations,
        owner_references: slim.owner_references,
        creation_timestamp: slim.creation_timestamp,
        deletion_timestamp: slim.deletion_timestamp,
        ..ObjectMeta::default()
    })
}

impl<K> Clone for Raw<K> {
    fn clone(&self) -> Self {
        Self {
            metadata: self.metadata.clone(),
            spec: self.spec.clone(),
            status: self.status.clone(),
            kind: PhantomData,
        }
    }
}

impl<K: Resource<DynamicType = ()>> Resource for Raw<K> {
    type DynamicType = ();
    type Scope = K::Scope;

    fn kind((): &()) -> Cow<'_, str> {
        K::kind(&())
    }

    fn group((): &()) -> Cow<'_, str> {
        K::group(&())
    }

    fn version((): &()) -> Cow<'_, str> {
        K::version(&())
    }

    fn plural((): &()) -> Cow<'_, str> {
        K::plural(&())
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

impl<K> Raw<K> {
    pub fn spec<T: DeserializeOwned>(&self) -> Result<T, String> {
        decode("spec", self.spec.as_deref())
    }

    pub fn status<T: DeserializeOwned>(&self) -> Result<T, String> {
        decode("status", self.status.as_deref())
    }

    pub fn identity(&self) -> Identity {
        let meta = &self.metadata;
        Identity {
            name: meta.name.as_deref().unwrap_or_default().into(),
            uid: meta.uid.as_deref().unwrap_or_default().into(),
            version: Version(
                meta.resource_version.as_deref().and_then(|text| text.parse().ok()).unwrap_or(0),
            ),
            generation: meta.generation.unwrap_or(0),
        }
    }

    pub fn labels(&self) -> Labels {
        self.metadata.labels.clone().unwrap_or_default()
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.metadata.annotations.as_ref()?.get(key).map(String::as_str)
    }

    pub fn created(&self) -> Timestamp {
        self.metadata.creation_timestamp.as_ref().map_or(Timestamp::UNIX_EPOCH, |time| time.0)
    }

    /// `spec.pool`, even if the rest of the spec makes no sense.
    fn pool(&self) -> Box<str> {
        #[derive(Deserialize)]
        struct Spec {
            pool: Box<str>,
        }
        self.spec::<Spec>().map(|spec| spec.pool).unwrap_or_default()
    }
}

fn decode<T: DeserializeOwned>(part: &str, json: Option<&RawValue>) -> Result<T, String> {
    serde_json::from_str(json.map_or("{}", RawValue::get))
        .map_err(|error| format!("{part} cannot be read: {error}"))
}

/// A resourceVersion. Within one kind they are integers that grow with every write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64);

/// Which object, and which version of it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Identity {
    pub name: Arc<str>,
    pub uid: Arc<str>,
    pub version: Version,
    pub generation: i64,
}

impl Identity {
    pub fn reference<K: Resource<DynamicType = ()>>(&self, namespace: &str) -> ObjectReference {
        ObjectReference {
            api_version: Some(K::api_version(&()).into()),
            kind: Some(K::kind(&()).into()),
            namespace: Some(namespace.to_owned()),
            name: Some(self.name.to_string()),
            uid: Some(self.uid.to_string()),
            ..ObjectReference::default()
        }
    }
}

#[derive(Clone, Debug)]
pub struct SessionRecord {
    pub id: Identity,
    pub pool: Box<str>,
    pub demand: Result<Demand, String>,
    pub status: Result<SessionStatus, String>,
    /// The server in a `move-to` annotation that names the present epoch.
    pub wants: Option<Box<str>>,
}

impl From<Raw<Session>> for SessionRecord {
    fn from(raw: Raw<Session>) -> Self {
        let spec = raw.spec::<SessionSpec>();
        let mut status = raw.status::<SessionStatus>();
        let epoch = status.as_mut().ok().map(|status| {
            status.conditions.shrink_to_fit();
            status.epoch
        });
        let request = raw.annotation(keys::MOVE_TO).and_then(|request| request.rsplit_once('@'));
        Self {
            id: raw.identity(),
            pool: spec.as_ref().map_or_else(|_| raw.pool(), |spec| spec.pool.as_str().into()),
            demand: spec.and_then(|spec| spec.to_demand().map_err(|invalid| invalid.to_string())),
            wants: request
                .filter(|(_, at)| at.parse().ok() == epoch)
                .map(|(server, _)| server.into()),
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
    pub labels: Labels,
    pub spec: Result<(ServerPoolSpec, Policy), String>,
    pub status: ServerPoolStatus,
}

impl From<Raw<ServerPool>> for PoolRecord {
    fn from(raw: Raw<ServerPool>) -> Self {
        let with_policy = |spec: ServerPoolSpec| {
            let policy = spec.to_policy().map_err(|invalid| invalid.to_string())?;
            Ok((spec, policy))
        };
        Self {
            id: raw.identity(),
            labels: raw.labels(),
            spec: raw.spec().and_then(with_policy),
            status: raw.status().unwrap_or_default(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct ServerRecord {
    pub id: Identity,
    pub created: Timestamp,
    pub pool: Box<str>,
    pub labels: Labels,
    /// The keys of the labels that were copied from its pod, with commas between.
    pub pod_labels: String,
    /// The UID of the pod that owns it.
    pub pod_uid: Option<String>,
    pub spec: Result<ServerSpec, String>,
    pub status: ServerStatus,
}

impl From<Raw<Server>> for ServerRecord {
    fn from(raw: Raw<Server>) -> Self {
        let mut owners = raw.metadata.owner_references.iter().flatten();
        let spec = raw.spec::<ServerSpec>();
        let by_hand = spec.as_ref().is_ok_and(|spec| spec.pod_name.is_none());
        Self {
            id: raw.identity(),
            created: raw.created(),
            pool: raw.pool(),
            labels: raw.labels(),
            pod_labels: raw.annotation(keys::POD_LABELS).unwrap_or_default().to_owned(),
            pod_uid: owners
                .find(|owner| owner.kind == "Pod" && !by_hand)
                .map(|owner| owner.uid.clone()),
            spec,
            status: raw.status().unwrap_or_default(),
        }
    }
}
