//! The states that a session can be in, and the ways of leaving one.

use std::sync::Arc;
use std::time::Duration;

use super::draft::Ownership;
use crate::api::reason::{AbortReason, Cause, LossReason, Named};
use crate::control::effect::Ticket;
use crate::control::event::{CallFailure, Fate};
use crate::control::handoff::{Handoff, Step};
use crate::control::process::Process;
use crate::engine::Reason;

/// What is being done to a session. The engine decides only about those that are resting.
pub(super) enum State {
    /// Nothing is. It may have a server, or be waiting for one.
    Resting,
    /// Its status cannot be read, so nobody can say who owns it.
    Unreadable,
    /// Its status shows a move that this operator is not driving.
    Interrupted,
    /// It is being placed, moved or activated, or its move is being aborted.
    Moving { handoff: Box<Move>, progress: Box<Progress> },
    /// A status that moves nothing is being written.
    Restating { progress: Box<Progress> },
    /// It is left alone after a failure. `was_draining` says how its server was when that began.
    BackingOff { was_draining: bool, progress: Box<Progress> },
}

/// What follows from an input, or from the last thing that followed from it.
#[must_use]
pub(super) enum Next {
    /// Nothing does, until the next input.
    Stay,
    /// Make the present state's write or call.
    Act,
    /// Compare the stored status with the engine, unless it is being changed.
    Review,
    /// Drop what was being done, and then review.
    Rest,
    Move(Box<Move>),
    Restate,
    /// Back off for a time that grows with each failure.
    BackOff,
    /// Back off for this long.
    Wait(Duration),
}

/// How far a busy state has come with the API server and the servers.
pub(super) struct Progress {
    /// The write, call or timer that it waits for.
    pub ticket: Option<Ticket>,
    /// What is stored, unless somebody else has interfered.
    pub stored: Ownership,
    pub write: Option<Write>,
}

/// A write that is under way.
pub(super) struct Write {
    /// What it is to bring about.
    pub outcome: Ownership,
    /// Attempts whose fate is unknown. While there are any, the write cannot be given up.
    pub unanswered: u32,
}

pub(super) struct Move {
    pub script: Handoff<Arc<Process>>,
    pub reason: Reason,
    /// The new owner makes the session from nothing.
    pub afresh: bool,
    pub loss: Option<Cause<LossReason>>,
    pub began: Duration,
    pub froze: Option<Duration>,
    /// Why it is being aborted.
    pub failure: Option<Cause<AbortReason>>,
    /// The step that failed, and how. A move that an earlier leader left half done has none.
    pub failed: Option<(Step, Fate)>,
}

impl State {
    pub fn progress(&self) -> Option<&Progress> {
        match self {
            Self::Resting | Self::Unreadable | Self::Interrupted => None,
            Self::Moving { progress, .. }
            | Self::Restating { progress }
            | Self::BackingOff { progress, .. } => Some(progress),
        }
    }

    /// Whether it waits for a write, a call or a timer.
    pub fn is_busy(&self) -> bool {
        self.progress().is_some()
    }

    /// Whether it is writing, or waiting to try a write again.
    pub fn is_writing(&self) -> bool {
        self.progress().is_some_and(|progress| progress.write.is_some())
    }

    pub fn awaits(&self, ticket: Ticket) -> bool {
        self.progress().is_some_and(|progress| progress.ticket == Some(ticket))
    }

    pub fn script(&self) -> Option<&Handoff<Arc<Process>>> {
        match self {
            Self::Moving { handoff, .. } => Some(&handoff.script),
            _ => None,
        }
    }
}

impl From<Move> for Next {
    fn from(handoff: Move) -> Self {
        Self::Move(Box::new(handoff))
    }
}

impl Progress {
    pub fn new(stored: Ownership) -> Box<Self> {
        Box::new(Self { ticket: None, stored, write: None })
    }

    /// Notes a write, or a repeat of it.
    pub fn begin_write(&mut self, outcome: Ownership) {
        let unanswered = self.write.as_ref().map_or(0, |write| write.unanswered);
        self.write = Some(Write { outcome, unanswered });
    }

    /// Notes that the write, if there is one, has happened.
    pub fn finish_write(&mut self) {
        if let Some(write) = self.write.take() {
            self.stored = write.outcome;
        }
    }

    /// Whether `stored` is what the write was to bring about.
    pub fn has_written(&self, stored: &Ownership) -> bool {
        self.write.as_ref().is_some_and(|write| write.outcome.matches(stored))
    }

    /// Whether a refusal of the latest attempt shows that the write has not happened at all.
    pub fn is_first_attempt(&self) -> bool {
        self.write.as_ref().is_some_and(|write| write.unanswered == 0)
    }
}

impl Move {
    pub fn new(script: Handoff<Arc<Process>>, began: Duration) -> Self {
        Self {
            script,
            reason: Reason::Placed,
            afresh: false,
            loss: None,
            began,
            froze: None,
            failure: None,
            failed: None,
        }
    }

    /// Whether the session is going back to the owner that it had.
    pub fn is_aborted(&self) -> bool {
        self.failed.is_some() || self.failure.is_some()
    }

    /// Notes that the present step has failed.
    pub fn fail(&mut self, CallFailure { fate, message }: &CallFailure) {
        let step = self.script.step();
        let reason = match step {
            Step::Prepare => Some(AbortReason::PrepareFailed),
            Step::Freeze => Some(AbortReason::FreezeFailed),
            Step::Load => Some(AbortReason::LoadFailed),
            Step::Commit => Some(AbortReason::CommitFailed),
            _ => None,
        };
        self.failure = reason.map(|reason| reason.because(step.explain(message)));
        self.failed = self.failed.or(Some((step, *fate)));
        self.script.failed();
    }
}
