//! What goes over the wire. `docs/handoff.openapi.yaml` is the same for other languages.

use std::collections::BTreeMap;
use std::fmt;

use http::StatusCode;
use serde::{Deserialize, Serialize};

pub const SESSIONS_PATH: &str = "/sojourn/v1/sessions";

pub const CHANGES_PATH: &str = "/sojourn/v1/changes";

/// On the answer to a snapshot: a [`Provenance`].
pub const PROVENANCE: &str = "sojourn-provenance";

/// A session's count of changes of owner. It starts at 1 again when a Session is deleted and made
/// anew, so fence outside storage with the [`Fence`].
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

/// A number that grows with every change of a session's owner, even across Sessions of the same
/// name. Storage that remembers the highest one it has seen can refuse the writes of a former owner.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Fence(pub u64);

impl fmt::Display for Fence {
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
    /// Ends a session if it is idle. Only a server that reports idleness is asked.
    End,
}

impl fmt::Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The body of every call about a session.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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
    /// An operator of release 0.1.0 sends none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fence: Option<Fence>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub parameters: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<PoolId>,
    /// For an end: how long the session must have been idle.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub idle_seconds: Option<u64>,
    /// Whether the operator has recorded a loss for the state that began at `state_epoch`. An
    /// operator before release 0.3.0 sends none, and no evidence is kept for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub loss_recorded: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PoolId {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

impl Call {
    /// The application's own id for the session: its key, or else its name.
    pub fn key(&self) -> &str {
        self.key.as_deref().unwrap_or(&self.name)
    }

    /// Whether it gives a new Session its first server. Only then can the owner of an earlier
    /// Session of the key be alive and still saving.
    pub fn is_first(&self) -> bool {
        self.state_epoch <= Epoch(1)
    }

    pub fn fence(&self) -> Fence {
        self.fence.unwrap_or(Fence(self.epoch.0))
    }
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
#[serde(rename_all = "camelCase")]
pub struct Inventory {
    pub instance: String,
    /// It has been asked to stop, and waits to be emptied.
    #[serde(default)]
    pub draining: bool,
    pub sessions: Vec<Held>,
    /// If the server answers at [`CHANGES_PATH`]: the cursor from which to ask there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<u64>,
    /// It saves its sessions, and looks for a save when it is given one with no state.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub saves: bool,
    /// It tells no client of a change before the store has it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub saves_before_reply: bool,
}

/// What has happened on a server since a cursor. The answer is withheld until there is something.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub instance: String,
    pub cursor: u64,
    #[serde(default)]
    pub draining: bool,
    #[serde(default)]
    pub finished: Vec<Finished>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finished {
    pub uid: String,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub uid: String,
    pub name: String,
    pub epoch: Epoch,
    pub stage: Stage,
    #[serde(default)]
    pub finished: bool,
    #[serde(flatten)]
    pub measures: Measures,
}

/// What a server may say of a session, besides that it has it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Measures {
    /// Left out while it is in use.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub idle_seconds: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connections: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load: Option<f64>,
    /// Why its saves are failing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unsaved: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored: Option<Restored>,
    /// It began from nothing, and has only ever answered with errors.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub blank: bool,
}

/// What was found in the store when a session's present state began.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Restored {
    /// Left out if there was no save.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub saved_at: Option<String>,
    /// It had an earlier owner, and that is not known to have had a later state.
    pub complete: bool,
    /// The store shows that an earlier owner had more, and the operator has not recorded that yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lost: bool,
}

/// What goes with a state from one server to the next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Provenance {
    pub basis: Option<Basis>,
    pub restored: Option<Restored>,
    pub idle_seconds: u64,
    pub load: Option<f64>,
    /// The sockets that will follow it.
    pub sockets: Vec<u64>,
    /// It has changes that the store lacks.
    pub unsaved: bool,
    /// As in [`Measures`].
    pub blank: bool,
}

/// The owner whose saves a state is at least as new as.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Basis {
    pub generation: u32,
    pub fence: Fence,
    /// The realm and the attempt of its claim. It may have none, if the store was away.
    pub claim: Option<(u32, u32)>,
    /// If it has none: the fence and the attempt of the last claim that an owner of this state had.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub earlier: Option<(Fence, u32)>,
}

impl Basis {
    /// The basis of the same state once it is served at `fence`, which may not be claimed yet.
    pub fn at(self, fence: Fence) -> Self {
        if fence == self.fence {
            return self;
        }
        Self { generation: self.generation, fence, claim: None, earlier: self.last_claim() }
    }

    /// The fence and the attempt of the last claim under which this state was found to be current.
    pub fn last_claim(self) -> Option<(Fence, u32)> {
        self.claim.map(|(_, attempt)| (self.fence, attempt)).or(self.earlier)
    }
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
    /// The session's save is damaged, or the application refuses it. The server is not at fault.
    Unloadable,
    /// Another pool has taken the session's saves over.
    Taken,
    StoreUnavailable,
    /// The server had the state that began at this `stateEpoch`, and has lost or dropped it.
    Dropped,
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
            Self::StaleEpoch | Self::WrongStage | Self::Dropped => StatusCode::CONFLICT,
            Self::Draining => StatusCode::SERVICE_UNAVAILABLE,
            Self::Unloadable | Self::Taken | Self::StoreUnavailable | Self::Failed => {
                StatusCode::INTERNAL_SERVER_ERROR
            }
        }
    }
}
