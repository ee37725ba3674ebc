//! What the controller is told.

use std::sync::Arc;

use super::effect::{Endpoint, ObjectKey, Request, Scale, Ticket};
use super::records::{Objects, SessionRecord};
use crate::api::Holder;
use crate::api::reason::{Cause, ScalingReason, ServerReason};
use crate::engine::{Motion, Whereabouts};
use crate::handoff::wire::{Changes, Inventory, Refused};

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
    Called(Ticket, Result<(), CallFailure>),
    /// The server has answered this call. Nothing is said of one that failed or was not made.
    OrphanReleased(Box<Request>),
    Probed {
        uid: String,
        endpoint: Endpoint,
        answer: Result<Inventory, ProbeFailure>,
    },
    /// `None` if the question failed.
    Changed {
        uid: String,
        changes: Option<Changes>,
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

/// A report about a session that does not go through the API server.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Observation {
    pub whereabouts: Option<Whereabouts>,
    /// Who reports, if it sees only some of the users.
    pub source: Option<String>,
    pub load: Option<f64>,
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

#[derive(Clone, Debug)]
pub struct CallFailure {
    pub fate: Fate,
    pub message: String,
}

/// What is known of a call that failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// It has not reached the process, and never will.
    Undelivered,
    Refused(Refused),
    /// It may have been obeyed, or may yet be.
    Unanswered,
}

impl Fate {
    pub fn because(self, message: impl Into<String>) -> CallFailure {
        CallFailure { fate: self, message: message.into() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ProbeFailure {
    pub sign: Sign,
    pub cause: Cause<ServerReason>,
}

/// What a probe that failed says about the process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sign {
    /// It answered, if not with an inventory.
    Alive,
    /// Nothing listens there, or a proxy says that nothing is behind it.
    Absent,
    /// No answer came in time.
    Silent,
    /// The operator may not ask.
    Unknown,
}
