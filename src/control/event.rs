//! What the controller is told.

use std::sync::Arc;

use super::effect::{Endpoint, ObjectKey, Scale, Ticket};
use super::records::{Objects, SessionRecord};
use crate::api::Holder;
use crate::api::reason::{Cause, ScalingReason, ServerReason};
use crate::engine::{Motion, Whereabouts};
use crate::handoff::wire::Inventory;

#[derive(Clone, Debug)]
pub enum Event {
    /// The cache has changed. Unless `servers_changed`, only in what the operator itself writes.
    Objects {
        objects: Box<Objects>,
        servers_changed: bool,
    },
    /// The latest version of the pool's session with this name, or `None` if there is none.
    Session(Arc<str>, Option<Arc<SessionRecord>>),
    Observed(Arc<str>, Observation),
    /// Finish the handoffs that are under way, and begin nothing new.
    Stop,

    // The answers to effects.
    Written(Ticket, Written),
    Called(Ticket, Result<(), String>),
    Probed {
        uid: String,
        endpoint: Endpoint,
        answer: Result<Inventory, Cause<ServerReason>>,
    },
    Verified {
        holder: Holder,
        gone: bool,
    },
    ObjectWritten {
        key: ObjectKey,
        succeeded: bool,
    },
    Scaled {
        site: Option<String>,
        answer: Result<Scale, Cause<ScalingReason>>,
    },
}

/// Where a session's users are, by a report that does not go through the API server.
#[derive(Clone, Debug, PartialEq)]
pub struct Observation {
    pub whereabouts: Whereabouts,
    pub motion: Option<Box<Motion>>,
}

/// What became of a write to a session's status.
#[derive(Clone, Debug)]
pub enum Written {
    /// What is stored now: the result of the write, or whatever it lost to.
    Stored(Arc<SessionRecord>),
    Deleted,
    /// It did not happen.
    Refused(String),
    /// It may have happened, or may yet.
    Unknown,
}
