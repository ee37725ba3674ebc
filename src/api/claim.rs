//! The `SessionClaim` resource.

use jiff::Timestamp;
use kube::CustomResource;
use kube::core::Duration;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Condition;
use super::common::duration;

/// A turn with a session, at one site.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "sojourn.dev",
    version = "v1alpha1",
    kind = "SessionClaim",
    doc = "A turn with a session, at one site. Delete it to give the turn up, or to stop waiting.",
    namespaced,
    category = "sojourn",
    status = "SessionClaimStatus",
    selectable = ".spec.session",
    printcolumn = r#"{"name":"Session","type":"string","jsonPath":".spec.session"}"#,
    printcolumn = r#"{"name":"Site","type":"string","jsonPath":".spec.site"}"#,
    printcolumn = r#"{"name":"Phase","type":"string","jsonPath":".status.phase"}"#,
    printcolumn = r#"{"name":"After","type":"string","jsonPath":".status.predecessor"}"#,
    printcolumn = r#"{"name":"Reason","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.session == oldSelf.session && self.site == oldSelf.site",
    "message": "session and site cannot be changed: delete this claim and make another",
}]))]
#[non_exhaustive]
pub struct SessionClaimSpec {
    /// The Session that is wanted.
    #[schemars(length(min = 1, max = 253))]
    pub session: String,
    /// The site to which it is to be brought.
    #[schemars(length(min = 1, max = 253))]
    pub site: String,
    /// How long the turn lasts. Without it, until the claim is deleted.
    #[schemars(schema_with = "duration")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold_for: Option<Duration>,
}

/// Where a claim is in its session's queue.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SessionClaimStatus {
    /// Pending, Waiting, Granted or Expired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<ClaimPhase>,
    /// Its place in the queue, lowest first. It never changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub turn: Option<u64>,
    /// The claim that it queued behind, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub predecessor: Option<String>,
    /// When it was granted.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant_time: Option<Timestamp>,
    /// Ready, which is true while it is granted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// How far a claim has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum ClaimPhase {
    /// It cannot queue yet. The Ready condition says why.
    Pending,
    /// It has its place in the queue.
    Waiting,
    /// The session is at its site.
    Granted,
    /// Its time is over.
    Expired,
}
