//! What is being done to a session. It has at most one operation, and the engine leaves it alone
//! meanwhile.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::draft::Ownership;
use crate::api::reason::{AbortReason, Cause, LossReason, Named};
use crate::control::effect::Ticket;
use crate::control::event::{CallFailure, Fate};
use crate::control::handoff::{Handoff, Step};
use crate::control::process::Process;
use crate::engine::{Reason, SessionId};

pub(super) struct Operation {
    pub work: Work,
    /// Of the ticket whose answer it waits for.
    pub serial: u64,
    /// What is stored, unless somebody else has interfered.
    pub stored: Ownership,
    pub write: Option<Write>,
}

pub(super) enum Work {
    /// A placement, a move, an abort or an activation.
    Move(Move),
    /// A write that moves nothing, and the loss that it reports, if any.
    Restate(Option<Cause<LossReason>>),
    /// A wait after a failure. One that began before its server was draining ends when that does.
    BackOff { draining: bool },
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

/// A write that is under way.
pub(super) struct Write {
    /// What it is to bring about.
    pub outcome: Ownership,
    /// Attempts whose fate is unknown. While there are any, the write cannot be given up.
    pub unanswered: u32,
}

impl Operation {
    pub fn step(&self) -> Option<Step> {
        self.script().map(Handoff::step)
    }

    pub fn is_backing_off(&self) -> bool {
        matches!(self.work, Work::BackOff { .. })
    }

    pub fn as_move(&mut self) -> Option<&mut Move> {
        match &mut self.work {
            Work::Move(handoff) => Some(handoff),
            Work::Restate(_) | Work::BackOff { .. } => None,
        }
    }

    pub fn script(&self) -> Option<&Handoff<Arc<Process>>> {
        match &self.work {
            Work::Move(handoff) => Some(&handoff.script),
            Work::Restate(_) | Work::BackOff { .. } => None,
        }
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

    /// The present step has failed.
    pub fn fail(&mut self, CallFailure { fate, message }: &CallFailure) {
        let step = self.script.step();
        let reason = match step {
            Step::Prepare => Some(AbortReason::PrepareFailed),
            Step::Freeze => Some(AbortReason::FreezeFailed),
            Step::Load => Some(AbortReason::LoadFailed),
            Step::Commit => Some(AbortReason::CommitFailed),
            _ => None,
        };
        self.failure = reason.map(|reason| reason.because(format!("{step:?}: {message}")));
        self.failed = self.failed.or(Some((step, *fate)));
        self.script.failed();
    }
}

/// What all of a pool's operations wait for.
#[derive(Default)]
pub(super) struct InFlight {
    /// Operations that are writing, or waiting to try a write again.
    pub writes: usize,
    issued: u64,
    timers: BTreeSet<(Duration, Ticket)>,
}

impl InFlight {
    pub fn issue(&mut self, session: SessionId) -> Ticket {
        self.issued += 1;
        Ticket { session, serial: self.issued }
    }

    pub fn wake_at(&mut self, time: Duration, ticket: Ticket) {
        self.timers.insert((time, ticket));
    }

    pub fn next_timer(&self) -> Option<Duration> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub fn pop_timer(&mut self, now: Duration) -> Option<Ticket> {
        self.next_timer().filter(|due| *due <= now)?;
        self.timers.pop_first().map(|(_, ticket)| ticket)
    }
}
