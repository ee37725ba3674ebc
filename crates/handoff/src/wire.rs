//! What goes over the wire. `docs/handoff.openapi.yaml` is the same for other languages.

use std::fmt;

use http::StatusCode;
use serde::{Deserialize, Serialize};

pub const SESSIONS_PATH: &str = "/sojourn/v1/sessions";

/// A session's count of changes of owner. It only grows, so storage that remembers the highest
/// epoch it has seen can refuse the writes of a former owner.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u64);

impl Epoch {
    #[doc(hidden)]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verb {
    Prepare,
    Freeze,
    Load,
    /// Not the operator's call but the target's, which pulls the state with it.
    Snapshot,
    Activate,
    Release,
}

impl fmt::Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The body of every call about a session.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Call {
    pub name: String,
    pub epoch: Epoch,
    /// A copy last heard of before this epoch is from before a loss, and must not be resumed.
    pub state_epoch: Epoch,
    /// The process that the call is meant for. A restarted one has forgotten its epochs, so
    /// without this it would obey any late call.
    pub instance: String,
    /// The other end of the move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer: Option<Peer>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Peer {
    /// Where clients connect.
    pub address: String,
    pub handoff_address: String,
    pub instance: String,
}

/// What a server holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inventory {
    pub instance: String,
    /// It has been asked to stop, and waits to be emptied.
    #[serde(default)]
    pub draining: bool,
    pub sessions: Vec<Held>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub uid: String,
    pub name: String,
    pub epoch: Epoch,
    pub stage: Stage,
    #[serde(default)]
    pub finished: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Prepared,
    Loaded,
    Active,
    Frozen,
}

/// The body of every answer but success.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{reason:?}: {message}")]
pub struct Refusal {
    pub reason: Refused,
    #[serde(default)]
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refused {
    Unauthorized,
    BadRequest,
    WrongInstance,
    StaleEpoch,
    WrongStage,
    Draining,
    #[serde(other)]
    Failed,
}

impl Refused {
    pub fn because(self, message: impl fmt::Display) -> Refusal {
        Refusal { reason: self, message: message.to_string() }
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::BadRequest => StatusCode::BAD_REQUEST,
            Self::WrongInstance => StatusCode::GONE,
            Self::StaleEpoch | Self::WrongStage => StatusCode::CONFLICT,
            Self::Draining => StatusCode::SERVICE_UNAVAILABLE,
            Self::Failed => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }
}
