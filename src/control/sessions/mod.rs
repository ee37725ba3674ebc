//! What happens to a pool's sessions.
//!
//! This joins the engine, which says where sessions should be, to the stored statuses, which say
//! where they are. The stored status always wins. A decision is assumed in the engine, written
//! conditionally, and confirmed when the write is seen; a status that says anything unexpected is
//! simply adopted.
//!
//! Each session is in one [`State`](state::State):
//!
//! ```text
//!                  ┌─────────┐ ◀──▶ Interrupted
//!  Unreadable ◀──▶ │         │           ▼
//!                  │ Resting │ ◀────▶ Moving
//!   Restating ◀──▶ │         │           │
//!       │          └─────────┘           │
//!       │               ▲                │
//!       │               ▼                │
//!       └────────▶ BackingOff ◀──────────┘
//! ```
//!
//! | State | Is left | For |
//! |---|---|---|
//! | `Resting` | when the engine assigns it, its owner does not serve it, or a copy has to stand in | `Moving` |
//! | | when its status is out of date | `Restating` |
//! | | when it is a suspect, or its save cannot be loaded, and it has to wait | `BackingOff` |
//! | | when its status shows a move, or cannot be read | `Interrupted`, `Unreadable` |
//! | `Unreadable` | when its status can be read again | `Resting` |
//! | `Interrupted` | once it is known whether its owner lives | `Moving` |
//! | `Moving` | when its script has run out | `Resting`; after a failure, `BackingOff` |
//! | | when it has to go back to its source | `Moving`, anew |
//! | | when its save cannot be loaded, so that it gives its server up | `Restating` |
//! | `Restating` | when the write is answered, or refused | `Resting`, `BackingOff` |
//! | | when a copy turns up that can stand in | `Moving` |
//! | `BackingOff` | when its time is up, or its server dies or begins to drain | `Resting` |
//! | | when there is a loss to record | `Restating` |
//! | any | when somebody else changes who owns it | `Resting` |
//!
//! [`Sessions`] turns what happens to the pool into [`Input`]s for single sessions. [`machine`] takes
//! each input through one step, which leaves its actions in the [`outbox`].

mod blanks;
mod context;
mod demand;
mod dirty;
mod draft;
mod endings;
mod failures;
mod fallbacks;
mod inventory;
mod keys;
mod losses;
mod machine;
mod measures;
mod moving;
mod outbox;
mod processes;
mod questions;
mod releases;
mod requests;
mod rescue;
mod restate;
mod resting;
mod service;
mod session;
mod sites;
mod slots;
mod state;
mod suspects;
mod table;
#[cfg(test)]
mod tests;
mod unloadable;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use blanks::Blanks;
use context::Context;
pub use context::Settings;
use machine::Input;
pub use outbox::Outcome;
use releases::Releases;
use requests::Requests;
use session::Session;
use slots::Slots;
use table::Table;

use super::effect::{Effect, Request, Ticket};
use super::event::{CallFailure, Observation, Written};
use super::process::Process;
use super::records::SessionRecord;
use super::time::Now;
use crate::api::Holder;
use crate::api::reason::{ConditionType, WarningReason};
use crate::engine::{Decision, Offer, Policy, SessionId};
use crate::handoff::wire::{Finished, Inventory};

/// Status writes in flight. More gains the API server nothing.
const WRITE_WINDOW: usize = 32;
/// Optional work stops at this many, so that a new session never queues behind much of it.
const OPTIONAL_WRITE_WINDOW: usize = 3;

pub struct Sessions {
    table: Table,
    context: Context,
    slots: Slots,
    requests: Requests,
    releases: Releases,
    blanks: Blanks,
    /// The time of the latest loss that any status has told of.
    last_loss: Option<Timestamp>,
}

impl Sessions {
    pub(super) fn new(operator: u64) -> Self {
        let context = Context::new(operator);
        Self {
            table: Table::default(),
            slots: Slots::new(context.engine.policy().slot),
            context,
            requests: Requests::default(),
            releases: Releases::default(),
            blanks: Blanks::default(),
            last_loss: None,
        }
    }

    /// For the sessions of a pool that does not exist.
    pub(super) fn without_pool(name: &str) -> Self {
        let mut sessions = Self::new(0);
        sessions.context.missing_pool =
            Some(format!("there is no ServerPool {name:?} in this namespace: create it"));
        sessions
    }

    pub(super) fn configure(&mut self, policy: Policy, settings: Settings) {
        let context = &mut self.context;
        let now = context.now.elapsed;
        let old = context.engine.policy();
        match context.engine.slot() {
            0 if old.slot != policy.slot => self.slots = Slots::new(now + policy.slot),
            _ => self.slots.end_by(now + policy.slot),
        }
        if old.sites != policy.sites || old.algorithm != policy.algorithm {
            self.table.iter().for_each(|session| context.dirty.mark(session.id, now));
        }
        context.engine.set_policy(policy);
        let old = std::mem::replace(&mut context.settings, settings);
        if old.load_from != context.settings.load_from {
            self.table.iter().for_each(|session| demand::weigh(session, context));
        }
    }

    /// Moves the clock on, and begins a turn.
    pub(super) fn advance(&mut self, now: Now) {
        self.context.now = now;
        while let Some(ticket) = self.context.outbox.pop_timer(now.elapsed) {
            self.answer(ticket, Input::TimerRang);
            self.releases.repeat(ticket, &mut self.context);
        }
        self.releases.give_up_on_the_late(now.elapsed);
        self.blanks.help_again(&mut self.table, &mut self.context);
        let context = &mut self.context;
        for holder in context.processes.take_due_to_verify(now.elapsed) {
            context.outbox.verify(holder);
        }
        let ended = self.slots.advance(now.elapsed, context.engine.policy().slot);
        if ended > 0 {
            context.engine.end_slots(ended);
            context.processes.sweep(&mut context.engine);
            context.engine.start_slot();
            self.requests.repeat(&self.table, context);
        }
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub(super) fn next_deadline(&self) -> Duration {
        let Context { dirty, outbox, processes, now, .. } = &self.context;
        let dirty = dirty.next_due().filter(|due| *due > now.elapsed);
        let others = [outbox.next_timer(), processes.next_to_verify(), dirty];
        others.into_iter().flatten().fold(self.slots.next_deadline(now.elapsed), Duration::min)
    }

    /// The next effect. Urgent work comes first, and optional work only while few writes are in flight.
    pub(super) fn poll(&mut self) -> Option<Effect> {
        if self.context.stopping {
            return self.context.outbox.effects.pop_front();
        }
        if let Some(id) = self.context.endings.take_next(self.context.now) {
            return Some(Effect::Delete(self.table[id].record.id.clone()));
        }
        keys::follow_releases(&mut self.table, &mut self.releases, &mut self.context);
        let now = self.context.now.elapsed;
        while self.context.outbox.effects.is_empty() && self.table.writes() < WRITE_WINDOW {
            if let Some(id) = self.next_interrupted() {
                self.step(id, Input::MayEndMove);
            } else if let Some(decision) = self.context.engine.poll_required() {
                self.carry_out(&decision);
            } else if let Some(id) = self.context.dirty.pop_urgent(now) {
                self.step(id, Input::MayRestate);
            } else if self.table.writes() >= OPTIONAL_WRITE_WINDOW {
                break;
            } else if let Some(decision) = self.context.engine.poll_optional(&mut self.slots.looks)
            {
                self.carry_out(&decision);
            } else {
                let id = self.context.dirty.pop_later(now)?;
                self.step(id, Input::MayRestate);
            }
        }
        self.context.outbox.effects.pop_front()
    }

    pub(super) fn take_outcomes(&mut self) -> Vec<Outcome> {
        std::mem::take(&mut self.context.outbox.outcomes)
    }

    /// How many slots have ended with work undone since the last call.
    pub fn take_late_slots(&mut self) -> u64 {
        self.slots.take_late()
    }

    /// Takes the latest version of the session with this name, or `None` if there is none.
    pub(super) fn observe_session(&mut self, name: &str, record: Option<Arc<SessionRecord>>) {
        if let Some(record) = &record
            && let Some(id) = self.table.id_of(name, &record.id.uid)
        {
            return self.update(id, record);
        }
        if let Some(id) = self.table.id(name) {
            self.remove(id);
        }
        if let Some(record) = record {
            self.add(&record);
        }
    }

    pub(super) fn observe(&mut self, name: &str, observation: Observation) {
        if let Some(id) = self.table.id(name) {
            demand::observe(&mut self.table[id], observation, &mut self.context);
        }
    }

    /// Takes the answer to [`Effect::Write`].
    pub(super) fn written(&mut self, ticket: Ticket, outcome: Written) {
        if !self.table.awaits(ticket) {
            return;
        }
        match outcome {
            Written::Stored(record) => {
                self.update(ticket.session, &record);
                self.answer(ticket, Input::WriteAnswered);
            }
            Written::Deleted => self.remove(ticket.session),
            Written::Refused(cause) => self.answer(ticket, Input::WriteRefused(cause)),
            Written::Unknown => self.answer(ticket, Input::WriteUnanswered),
        }
    }

    /// Takes the answer to [`Effect::Call`].
    pub(super) fn called(&mut self, ticket: Ticket, outcome: Result<(), CallFailure>) {
        if self.releases.awaits(ticket) {
            self.releases.answered(ticket, outcome, &mut self.context);
        } else {
            self.answer(ticket, Input::Called(outcome));
        }
    }

    /// Takes the answer to [`Effect::ReleaseOrphan`].
    pub(super) fn orphan_released(&mut self, request: &Request) {
        self.releases.orphan_released(request);
    }

    /// Takes the answer to [`Effect::Verify`].
    pub(super) fn verified(&mut self, holder: Holder, gone: bool) {
        let Context { processes, engine, now, .. } = &mut self.context;
        if processes.verified(engine, holder, gone, now.elapsed) {
            self.announce_servers();
        }
    }

    pub(super) fn set_servers(&mut self, servers: impl Iterator<Item = (Process, Offer)>) {
        for server in self.context.processes.set_members(&mut self.context.engine, servers) {
            for id in self.context.engine.sessions_on(server).collect::<Vec<_>>() {
                self.step(id, Input::Review);
            }
        }
        self.announce_servers();
    }

    /// Takes the inventory of the member with this UID.
    pub(super) fn inventory(&mut self, uid: &str, inventory: &Inventory) {
        if !self.context.stopping
            && let Some(server) = self.context.processes.member(uid)
        {
            let Self { table, releases, blanks, context, .. } = self;
            inventory::compare(server, inventory, table, releases, blanks, context);
        }
    }

    /// The member with this UID says that a session is over.
    pub(super) fn finished(&mut self, uid: &str, finished: &Finished) {
        if let Some(id) = self.table.id_of(&finished.name, &finished.uid)
            && let Some(server) = self.context.processes.member(uid)
            && self.context.engine.server_of(id) == Some(server)
        {
            self.context.endings.delete(id);
        }
    }

    /// The member with this UID has crashed, perhaps because of a session.
    pub(super) fn server_crashed(&mut self, uid: &str, was_sound: bool) {
        let Context { processes, suspects, outbox, now, .. } = &mut self.context;
        let Some(server) = processes.member(uid) else { return };
        let name = processes.get(server).holder.name.as_str();
        let name_of = |id| self.table.get(id).map(|session| &*session.record.id.name);
        if let Some(id) = suspects.crashed((server, name), was_sound, name_of, now.elapsed)
            && let Some(cause) = suspects.quarantine(id)
        {
            outbox.warn(&self.table[id].record, WarningReason::Quarantined, cause.message.clone());
            self.step(id, Input::Review);
        }
    }

    /// Asks for one session to be moved from any of the members `sources` to the member `target`,
    /// and says whether there is one that could be.
    pub(super) fn send_one<'a>(
        &mut self,
        sources: impl Iterator<Item = &'a str>,
        target: &str,
        attempt: usize,
    ) -> bool {
        let context = &mut self.context;
        let Some(target) = context.processes.member(target) else { return false };
        let sources: Vec<_> = sources.filter_map(|uid| context.processes.member(uid)).collect();
        context.settings.handoff_timeout.is_some()
            && requests::send_one(&sources, target, attempt, &self.table, context)
    }

    /// Says whether more pods are coming for the sessions that lack room.
    pub(super) fn expect_pods(&mut self, expects: bool) {
        if std::mem::replace(&mut self.context.expects_pods, expects) != expects {
            for session in self.table.iter().filter(|session| session.obstacle.is_some()) {
                self.context.dirty.mark_urgent(session.id, self.context.now.elapsed);
            }
        }
    }

    /// Begins nothing new from here on.
    pub(super) fn stop(&mut self) {
        self.context.stopping = true;
        for id in self.table.busy().collect::<Vec<_>>() {
            self.step(id, Input::Stop);
        }
    }

    /// Takes the fallbacks away, to show that the simulation notices.
    #[cfg(test)]
    pub fn forget_fallbacks(&mut self) {
        for id in self.table.iter().map(|session| session.id).collect::<Vec<_>>() {
            self.table[id].fallbacks = Default::default();
        }
    }

    fn step(&mut self, id: SessionId, input: Input<'_>) {
        self.table.step(id, input, &mut self.context);
    }

    /// Passes on an answer or a timer, unless the session has gone on to something else.
    fn answer(&mut self, ticket: Ticket, input: Input<'_>) {
        if self.table.awaits(ticket) {
            self.step(ticket.session, input);
        }
    }

    fn carry_out(&mut self, decision: &Decision) {
        match *decision {
            Decision::Assign(assignment) => {
                self.step(assignment.session, Input::Assigned(assignment));
            }
            Decision::Wait(id, obstacle) => {
                self.step(id, Input::Blocked(obstacle));
                self.blanks.help(id, &mut self.table, &mut self.context);
            }
            Decision::Revise(id) => self.context.dirty.mark_urgent(id, self.context.now.elapsed),
        }
    }

    /// One whose owner is in doubt waits, since what to do depends on whether that lives.
    fn next_interrupted(&self) -> Option<SessionId> {
        let Context { engine, processes, .. } = &self.context;
        let is_in_doubt = |owner| processes.is_in_doubt(engine, owner);
        self.table.interrupted().find(|&id| !engine.server_of(id).is_some_and(is_in_doubt))
    }

    /// Tells the sessions that the engine is not deciding about that a server has changed.
    fn announce_servers(&mut self) {
        self.releases.give_up_on_the_dead(&self.context);
        for id in self.context.suspects.quarantined().collect::<Vec<_>>() {
            self.step(id, Input::Review);
        }
        for id in self.table.busy().collect::<Vec<_>>() {
            self.step(id, Input::ServersChanged);
        }
    }

    fn add(&mut self, record: &Arc<SessionRecord>) {
        let id = self.context.engine.add_session(demand::first(record));
        self.read_record(id, None, record);
        self.table.insert(Session::new(id, record.clone(), self.context.now.elapsed));
        self.rank(record);
        self.step(id, Input::Review);
        self.requests.read(&self.table[id], &mut self.context);
    }

    fn update(&mut self, id: SessionId, record: &Arc<SessionRecord>) {
        if record.id.version <= self.table[id].record.id.version {
            return;
        }
        let old = self.table.replace(id, record);
        self.read_record(id, Some(&old), record);
        self.table[id].forget_former_owner(&old);
        losses::report_if_new(&mut self.table[id], &old, &mut self.context);
        demand::follow_spec(&self.table[id], &old, &mut self.context);
        let session = &self.table[id];
        if session.is_duplicate() && old.has_holder() && !record.has_holder() {
            self.releases.begin(session, session.epoch(), &mut self.context);
        }
        self.step(id, Input::Stored);
        if old.key() != record.key() {
            self.rank(&old);
        }
        if old.key() != record.key() || old.has_holder() != record.has_holder() {
            self.rank(record);
        }
        if record.wants != old.wants {
            self.requests.read(&self.table[id], &mut self.context);
        }
    }

    /// Takes from a new version of a session what is kept for the pool as a whole.
    fn read_record(&mut self, id: SessionId, old: Option<&SessionRecord>, new: &SessionRecord) {
        let Context { suspects, endings, outbox, .. } = &mut self.context;
        suspects.read(id, old, new);
        let old_expiry = old.and_then(SessionRecord::expires);
        if old_expiry != new.expires() {
            endings.reschedule(id, old_expiry, new.expires());
        }
        let loss = new.condition(ConditionType::StateLost);
        self.last_loss = self.last_loss.max(loss.map(|loss| loss.last_transition_time));
        if let Err(error) = &new.status
            && old.is_none_or(|old| old.status.is_ok())
        {
            let message = format!("{error}; the session is left alone until that is mended");
            outbox.warn(new, WarningReason::UnreadableStatus, message);
        }
    }

    fn remove(&mut self, id: SessionId) {
        let Some(session) = self.table.remove(id) else { return };
        let context = &mut self.context;
        let past_any_move = session.epoch().next().next();
        self.releases.begin(&session, past_any_move, context);
        context.engine.remove_session(id);
        context.suspects.forget(id);
        context.endings.forget(id, session.record.expires());
        self.requests.forget(id);
        self.blanks.forget(id);
        self.rank(&session.record);
    }

    /// Works out which of the Sessions with this one's key is served.
    fn rank(&mut self, record: &SessionRecord) {
        keys::rank(record.key(), &mut self.table, &self.releases, &mut self.context);
    }
}
