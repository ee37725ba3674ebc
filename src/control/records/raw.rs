//! An object as it comes from the API server.
//!
//! It is decoded in parts, so that one which cannot be understood is still known by name, can be
//! reported on, and does not break the watch that it came in.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{OwnerReference, Time};
use kube::Resource;
use kube::core::ObjectMeta;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::engine::Labels;

/// An object of kind `K` with its spec and status not yet decoded.
#[derive(Debug, Deserialize)]
#[serde(bound = "")]
pub struct Raw<K> {
    #[serde(deserialize_with = "slim_metadata")]
    pub metadata: ObjectMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
    /// Only a ControllerRevision has this.
    pub(super) revision: Option<i64>,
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
            revision: self.revision,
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
    pub(super) fn pool(&self) -> Box<str> {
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
