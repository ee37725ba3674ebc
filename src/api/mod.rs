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
pub(crate) mod reference;
mod server;
mod session;

pub use claim::{ClaimPhase, SessionClaim, SessionClaimSpec, SessionClaimStatus};
pub use common::{LabelSelector, Location, Operator, Port, Requirement};
pub(crate) use condition::Conditions;
pub use condition::{Condition, ConditionStatus};
pub(crate) use convert::{Geography, Invalid};
pub use fleet::{Fleet, FleetAlgorithm, ServiceCost};
pub use pool::{
    Handoff, Link, MigrationPolicy, Placement, Scaling, ServerPool, ServerPoolSpec,
    ServerPoolStatus, Site, Workload,
};
pub use server::{Server, ServerPhase, ServerSpec, ServerStatus};
pub use session::{
    Holder, LastMove, Member, Migration, Motion, Movable, Schedule, Session, SessionPhase,
    SessionSpec, SessionStatus,
};

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;

/// The definitions to install before any of these resources can be used.
pub fn crds() -> Vec<CustomResourceDefinition> {
    vec![ServerPool::crd(), Server::crd(), Session::crd(), SessionClaim::crd()]
}
