//! What the coordinator asks of the world, and what it is told back.

use std::sync::Arc;
use std::time::Duration;

use crate::api::{Holder, SessionStatus};
use crate::engine::{Reason, SessionId};
use crate::handoff::machine::Step;
use crate::handoff::wire::{Call, Verb};
use crate::operator::records::{Identity, SessionRecord};
use crate::operator::trust::Endpoint;

/// Names one write or call, so that a late answer is not taken for that to a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub(super) session: SessionId,
    pub(super) serial: u64,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub endpoint: Endpoint,
    pub uid: Arc<str>,
    pub verb: Verb,
    pub call: Call,
}

#[derive(Debug)]
pub enum Effect {
    /// Replace a status, if the session is still at this version. Answer with `written`.
    Write {
        ticket: Ticket,
        session: Identity,
        status: Box<SessionStatus>,
    },
    /// Call a server. If there is a ticket, answer with `called`.
    Call {
        ticket: Option<Ticket>,
        request: Request,
        timeout: Duration,
    },
    /// Make this call only if a fresh read shows that its session no longer exists.
    ReleaseOrphan(Request),
    /// Find out afresh whether this process is gone. Answer with `verified`.
    Verify(Holder),
    /// Delete a session that its server reports as finished.
    Delete(Identity),
    Report(Identity, Report),
}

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

/// Something for metrics, events and logs.
#[derive(Debug)]
pub enum Report {
    Placed { waited: Duration },
    Moved { from: String, to: String, reason: Reason },
    HandedOff { took: Duration, paused: Duration },
    StepFailed { step: Step, cause: String },
    StateLost(Loss),
    Warning { reason: &'static str, message: String },
}

/// Why a session goes on without its state.
#[derive(Clone, Debug)]
pub struct Loss {
    pub reason: &'static str,
    pub message: String,
}

impl Loss {
    pub const GONE: &str = "ServerGone";
    pub const UNREADY: &str = "ServerUnready";
}
