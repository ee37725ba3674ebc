//! The custom resources of `sojourn.dev/v1alpha1`.
//!
//! Doc comments on fields are also their descriptions in `kubectl explain` and in the API
//! reference. Structs are non-exhaustive so that fields can be added: start from `default()`.

mod claim;
mod common;
mod condition;
mod convert;
mod fleet;
pub(crate) mod keys;
mod pool;
pub(crate) mod reason;
pub(crate) mod reference;
mod server;
mod session;

pub use claim::{ClaimPhase, SessionClaim, SessionClaimSpec, SessionClaimStatus};
pub use common::{LabelSelector, Location, Operator, Port, Requirement};
pub(crate) use condition::Conditions;
pub use condition::{Condition, ConditionStatus};
pub(crate) use convert::{Geography, Invalid, Observed};
pub use fleet::{Fleet, FleetAlgorithm, ServiceCost};
pub use keys::session_name;
pub use pool::{
    ClaimOrder, Handoff, Link, LoadFrom, MigrationPolicy, Placement, Scaling, ServerPool,
    ServerPoolSpec, ServerPoolStatus, Site, Workload,
};
pub use server::{Server, ServerPhase, ServerSpec, ServerStatus};
pub use session::{
    Holder, LastMove, Member, Migration, Motion, Movable, Schedule, Session, SessionPhase,
    SessionSpec, SessionStatus,
};

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSONSchemaProps, JSONSchemaPropsOrArray, ValidationRule,
};
use kube::CustomResourceExt;

/// The definitions to install before any of these resources can be used.
pub fn crds() -> Vec<CustomResourceDefinition> {
    let mut crds = vec![ServerPool::crd(), Server::crd(), Session::crd(), SessionClaim::crd()];
    let versions = crds.iter_mut().flat_map(|crd| &mut crd.spec.versions);
    versions
        .filter_map(|version| version.schema.as_mut()?.open_api_v3_schema.as_mut())
        .for_each(suit_kubernetes);
    crds
}

/// Works around two ways in which Kubernetes reads a schema.
fn suit_kubernetes(schema: &mut JSONSchemaProps) {
    // It compares a whole number with a minimum as integers, so 0 would pass for 0.001.
    if let Some(minimum) = schema.minimum.filter(|minimum| minimum.fract() != 0.0) {
        schema.x_kubernetes_validations.get_or_insert_default().push(ValidationRule {
            rule: format!("self >= {minimum}"),
            message: Some(format!("should be greater than or equal to {minimum}")),
            ..ValidationRule::default()
        });
    }
    // It has no unsigned formats, and warns of each. A minimum keeps the numbers positive.
    match schema.format.as_deref() {
        Some("uint8" | "uint16" | "uint32") => schema.format = Some("int32".to_owned()),
        Some("uint64") => schema.format = Some("int64".to_owned()),
        _ => {}
    }
    schema.properties.iter_mut().flat_map(|fields| fields.values_mut()).for_each(suit_kubernetes);
    if let Some(JSONSchemaPropsOrArray::Schema(item)) = &mut schema.items {
        suit_kubernetes(item);
    }
}
