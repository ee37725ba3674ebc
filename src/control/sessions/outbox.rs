//! The actions that sessions have decided on, until the controller collects them.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use crate::api::Holder;
use crate::api::reason::{Named, WarningReason};
use crate::control::effect::{Effect, Report, Ticket};
use crate::control::records::SessionRecord;
use crate::engine::SessionId;

/// How a session's calls went, which is evidence about servers. These go by their UIDs.
pub enum Outcome {
    /// The server has activated a session.
    Arrived { server: String },
    /// It has looked for a session in the store, and its inventory will say what it found.
    Restored { server: String },
    /// It was called to take a session, and did not.
    NotTaken { server: String, session: SessionId, cause: String },
    /// A call to it got no answer.
    Unanswered { server: String },
    /// A move with a handoff has succeeded or failed.
    MoveEnded { from: String, to: String, failure: Option<String> },
}

#[derive(Default)]
pub(super) struct Outbox {
    pub effects: VecDeque<Effect>,
    pub outcomes: Vec<Outcome>,
    timers: BTreeSet<(Duration, Ticket)>,
    issued: u64,
}

impl Outbox {
    pub fn issue_ticket(&mut self, session: SessionId) -> Ticket {
        Ticket { session, serial: self.issue_serial() }
    }

    pub fn issue_serial(&mut self) -> u64 {
        self.issued += 1;
        self.issued
    }

    pub fn send(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    pub fn report(&mut self, session: &SessionRecord, report: Report) {
        self.send(Effect::Report(session.id.clone(), report));
    }

    pub fn warn(&mut self, session: &SessionRecord, reason: WarningReason, message: String) {
        self.report(session, Report::Warning(reason.because(message)));
    }

    /// Asks whether `holder` is gone. The controller fills in what it knows of the server.
    pub fn verify(&mut self, holder: Holder) {
        self.send(Effect::Verify { holder, endpoint: None, is_down: false });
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
