//! Takes a session through an [`Operation`], one write or call at a time.
//!
//! A write counts as done when the stored [`Ownership`] is the one that it was to bring about,
//! whether that is learnt from its answer or from the watch. So a lost answer costs nothing, and
//! an edit to the spec only means writing again.

use std::time::Duration;

use super::draft::Ownership;
use super::operation::{Move, Operation, Work, Write};
use super::suspects::Admission;
use super::{Outcome, Sessions};
use crate::api::SessionStatus;
use crate::api::reason::{AbortReason, Named, WarningReason};
use crate::control::effect::{Effect, Report, Request, Ticket};
use crate::control::event::{CallFailure, Fate, Written};
use crate::control::handoff::{Action, Handoff, Step};
use crate::control::process::Process;
use crate::control::time::Backoff;
use crate::engine::{Assignment, Reason, ServerId, SessionId};
use crate::handoff::wire::{Call, Verb};
use crate::handoff::{Epoch, Fence};

/// Before a write that got no answer is made again.
const WRITE_BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(50), longest: Duration::from_secs(2) };
/// Before a suspect whose servers are all trying another is looked at again.
const SUSPECT_WAIT: Duration = Duration::from_millis(250);

impl Sessions {
    /// The answer to [`Effect::Write`].
    pub fn written(&mut self, ticket: Ticket, outcome: Written) {
        let session = ticket.session;
        if !self.is_current(ticket) {
            return;
        }
        match outcome {
            Written::Stored(record) => {
                self.update(session, &record);
                match self
                    .table
                    .operation(session)
                    .filter(|operation| operation.serial == ticket.serial)
                    .map(|operation| operation.step())
                {
                    // The write lost to a change that does not matter to it.
                    Some(Some(_)) => self.act(session),
                    Some(None) => self.end(session),
                    None => {}
                }
            }
            Written::Deleted => self.remove(session),
            Written::Refused(cause)
                if self.table.operation(session).is_some_and(|operation| {
                    operation.step() != Some(Step::Abort)
                        && operation.write.as_ref().is_some_and(|write| write.unanswered == 0)
                }) =>
            {
                let message = format!("the API server refused its status: {cause}");
                self.report(session, Report::Warning(WarningReason::WriteRefused.because(message)));
                self.give_up(session, cause);
            }
            Written::Refused(_) | Written::Unknown => {
                let Some(write) =
                    self.table.operation(session).and_then(|operation| operation.write.as_mut())
                else {
                    return;
                };
                let delay = WRITE_BACKOFF.after(write.unanswered);
                write.unanswered += 1;
                self.in_flight.wake_at(self.now.elapsed + delay, ticket);
            }
        }
    }

    /// The answer to [`Effect::Call`].
    pub fn called(&mut self, ticket: Ticket, outcome: Result<(), CallFailure>) {
        if self.is_current(ticket) {
            self.note_call(ticket.session, outcome.as_ref().err());
            match outcome {
                Ok(()) => self.succeed(ticket.session),
                Err(failure) => self.fail(ticket.session, failure),
            }
        }
    }

    pub(super) fn timer_rang(&mut self, ticket: Ticket) {
        if self.is_current(ticket) {
            self.act(ticket.session);
        }
    }

    pub(super) fn begin(&mut self, Assignment { session, from, to, reason }: Assignment) {
        match self.suspects.admission(session, to, self.now.elapsed) {
            Admission::Yes => {}
            // The engine now looks for another server first.
            _ if !self.engine.has_tried(session, to) => return self.engine.cancel(session),
            Admission::Reluctantly => {}
            Admission::Later => return self.wait(session, SUSPECT_WAIT),
        }
        self.suspects.bound_for(session, to, self.now.elapsed);
        let source = from.map(|from| self.processes.get(from).clone());
        let target = self.processes.get(to).clone();
        let script = match source {
            Some(source) if reason.has_source() && self.handoff_timeout.is_some() => {
                Handoff::carry(self.epoch(session), source, target)
            }
            source => Handoff::assign(self.epoch(session), source, target),
        };
        let loss = from.filter(|_| reason == Reason::Failover).map(|from| self.loss(from));
        self.table[session].obstacle = None;
        self.start_move(
            session,
            Move {
                reason,
                loss,
                afresh: !reason.has_source(),
                ..Move::new(script, self.now.elapsed)
            },
        );
    }

    /// One whose owner is in doubt waits, since what to do depends on whether that lives.
    pub(super) fn next_interrupted(&mut self) -> Option<SessionId> {
        let is_in_doubt = |owner| self.processes.is_in_doubt(&self.engine, owner);
        self.interrupted
            .extract_if(.., |&session| !self.engine.server_of(session).is_some_and(is_in_doubt))
            .next()
    }

    /// Aborts a move that no operation here is driving, unless its target has the only copy left.
    pub(super) fn end_interrupted_move(&mut self, session: SessionId) {
        let entry = &self.table[session];
        let owner = self.engine.server_of(session);
        let Some(owner) = owner.filter(|_| entry.is_moving() && entry.operation.is_none()) else {
            return;
        };
        if self.fall_back(session) {
            return;
        }
        let status = self.table[session].record.status.as_ref().ok();
        let target = status.and_then(|status| self.processes.named(&status.migration.as_ref()?.to));
        let target = target
            .filter(|&target| target != owner)
            .map(|target| self.processes.get(target).clone());
        let script =
            Handoff::abandon(self.epoch(session), self.processes.get(owner).clone(), target);
        let failure = Some(
            AbortReason::Interrupted.because("the operator that began the move did not finish it"),
        );
        self.start_move(session, Move { failure, ..Move::new(script, self.now.elapsed) });
    }

    /// Activates a session on the server that its status names.
    pub(super) fn settle(&mut self, session: SessionId, owner: ServerId) {
        let (epoch, owner) = (self.epoch(session), self.processes.get(owner).clone());
        let script = match self.table[session].own_epoch == epoch {
            true => Handoff::settle(epoch, owner),
            false => Handoff::take_over(epoch, owner),
        };
        self.start_move(session, Move::new(script, self.now.elapsed));
    }

    pub(super) fn restate(&mut self, session: SessionId) {
        // An operation that is running ends by looking at the status again.
        if self.table.get(session).is_some_and(|entry| entry.operation.is_none())
            && !self.interrupted.contains(&session)
            && self.restated(session).is_some()
        {
            self.start(session, Work::Restate(None));
            self.act(session);
        }
    }

    /// Compares a new version of a session with what its operation expects.
    pub(super) fn status_changed(&mut self, session: SessionId) {
        let entry = &self.table[session];
        let stored = entry.record.status.as_ref().ok().map(Ownership::of);
        let Some((operation, stored)) = entry.operation.as_ref().zip(stored) else {
            return self.end(session);
        };
        if operation.stored.matches(&stored) {
            if operation.is_backing_off() {
                self.adopt(session);
            }
        } else if operation.write.as_ref().is_some_and(|write| write.outcome.matches(&stored)) {
            self.succeed(session);
        } else {
            self.report_late_failover(session);
            self.end(session);
        }
    }

    pub(super) fn drop_operation(&mut self, session: SessionId) {
        let operation = self.table.set_operation(session, None);
        self.in_flight.writes -=
            usize::from(operation.is_some_and(|operation| operation.write.is_some()));
    }

    pub(super) fn request(
        &self,
        session: SessionId,
        server: &Process,
        verb: Verb,
        epoch: Epoch,
        peer: Option<&Process>,
    ) -> Option<Request> {
        let record = &self.table[session].record;
        let status = record.status.as_ref().ok()?;
        // Until a server has been asked for its instance, the status may know it.
        let known = || status.holder.as_ref().filter(|holder| server.is(holder))?.instance.clone();
        let call = Call {
            name: record.id.name.to_string(),
            epoch,
            state_epoch: Epoch(status.state_epoch),
            instance: server.holder.instance.clone().or_else(known)?,
            peer: peer.and_then(Process::peer),
            fence: Some(Fence(status.fence())),
            key: record.own_key().map(str::to_owned),
            parameters: record
                .extras
                .as_ref()
                .map(|extras| extras.parameters.clone())
                .unwrap_or_default(),
            pool: self.pool.clone(),
            idle_seconds: None,
            loss_recorded: None,
        };
        Some(Request { endpoint: server.endpoint.clone()?, uid: record.id.uid.clone(), verb, call })
    }

    pub(super) fn epoch(&self, session: SessionId) -> Epoch {
        Epoch(self.table[session].record.status.as_ref().map_or(0, |status| status.epoch))
    }

    pub(super) fn start_move(&mut self, session: SessionId, handoff: Move) {
        self.start(session, Work::Move(handoff));
        self.act(session);
    }

    pub(super) fn start(&mut self, session: SessionId, work: Work) {
        self.drop_operation(session);
        self.engine.set_suspended(session, true);
        let stored = Ownership::of(
            self.table[session].record.status.as_ref().unwrap_or(&SessionStatus::default()),
        );
        self.table.set_operation(session, Some(Operation { work, serial: 0, stored, write: None }));
    }

    /// Makes, or repeats, the operation's present write or call.
    pub(super) fn act(&mut self, session: SessionId) {
        let ticket = self.issue_ticket(session);
        let (draft, plan) = (self.draft(session), self.engine.plan(session));
        let (Some(operation), Some(mut draft)) = (self.table[session].operation.as_deref(), draft)
        else {
            return self.end(session);
        };
        let handoff = match &operation.work {
            Work::Move(handoff) => handoff,
            Work::BackOff { .. } => return self.end(session),
            Work::Restate(_) => {
                if self.fall_back(session) {
                    return;
                }
                let Some((status, loss)) = self.restated(session) else { return self.end(session) };
                if let Some(operation) = self.table.operation(session) {
                    operation.work = Work::Restate(loss);
                }
                return self.write(ticket, status);
            }
        };
        match handoff.script.action() {
            None => return self.conclude(session),
            Some(Action::Intend { to }) => draft.intend(to, handoff.reason, self.operator),
            Some(Action::Commit { to, epoch }) => {
                draft.commit(to, epoch, handoff.reason, handoff.afresh);
                draft.plan(plan);
                if let Some(loss) = &handoff.loss {
                    draft.lose_state(loss, self.saving);
                }
            }
            Some(Action::Abort { epoch }) => {
                draft.abort(handoff.script.winner(), epoch, handoff.failure.clone());
            }
            Some(Action::Call { server, verb, epoch, peer }) => {
                let request = self.request(session, server, verb, epoch, peer.map(|peer| &**peer));
                let (server, began, with_state) =
                    (server.clone(), handoff.began, handoff.script.carries_state());
                let resumes = handoff.failed.is_some() || handoff.failure.is_some();
                if verb == Verb::Activate && !self.may_activate(session, &server) {
                    return self
                        .fail(session, Fate::Undelivered.because("it died or stopped answering"));
                }
                let arrives =
                    matches!(verb, Verb::Prepare | Verb::Load | Verb::Activate) && !resumes;
                if let Some(server) = self.processes.running(&server).filter(|_| arrives) {
                    self.suspects.arriving(session, server, with_state, self.now.elapsed);
                }
                return self.call(ticket, verb, request, began);
            }
        }
        self.write(ticket, draft.finish());
    }

    /// A target that is out of reach is not called while the source can go on with nothing lost.
    fn may_activate(&mut self, session: SessionId, owner: &Process) -> bool {
        let epoch = self.epoch(session);
        let source = self.fallbacks.intact(session, epoch);
        if source.is_some_and(|source| self.answers(source)) && !self.answers(owner) {
            return false;
        }
        self.fallbacks.set_called(session, epoch, true);
        true
    }

    fn write(&mut self, ticket: Ticket, status: SessionStatus) {
        let outcome = Ownership::of(&status);
        let Some(operation) = self.table.operation(ticket.session) else { return };
        let earlier = operation.write.take();
        operation.write = Some(Write {
            outcome,
            unanswered: earlier.as_ref().map_or(0, |write| write.unanswered),
        });
        self.in_flight.writes += usize::from(earlier.is_none());
        let session = self.table[ticket.session].record.id.clone();
        self.effects.push_back(Effect::Write { ticket, session, status: Box::new(status) });
    }

    fn call(&mut self, ticket: Ticket, verb: Verb, request: Option<Request>, began: Duration) {
        let session = ticket.session;
        let (request, timeout) = match (request, self.handoff_timeout, verb) {
            (Some(request), Some(timeout), _) => (request, timeout),
            (.., Verb::Release) | (_, None, Verb::Activate) => return self.succeed(session),
            _ => return self.give_up(session, "the server has no handoff port"),
        };
        match verb {
            // Nothing waits for it: the next inventory shows whether it has to be repeated.
            Verb::Release => {
                self.effects.push_back(Effect::Call { ticket: None, request, timeout });
                self.succeed(session);
            }
            Verb::Activate => {
                self.effects.push_back(Effect::Call { ticket: Some(ticket), request, timeout })
            }
            _ => match (began + timeout).checked_sub(self.now.elapsed) {
                Some(timeout) => {
                    self.effects.push_back(Effect::Call { ticket: Some(ticket), request, timeout })
                }
                None => self.give_up(session, "the handoff's time ran out"),
            },
        }
    }

    fn succeed(&mut self, session: SessionId) {
        let (now, epoch) = (self.now.elapsed, self.epoch(session));
        self.close_write(session, true);
        let entry = &mut self.table[session];
        let handoff = match entry.operation.as_mut().map(|operation| &mut operation.work) {
            Some(Work::Move(handoff)) => handoff,
            Some(Work::Restate(loss)) => {
                if let Some(loss) = loss.take() {
                    self.report(session, Report::StateLost(loss));
                }
                return self.end(session);
            }
            Some(Work::BackOff { .. }) | None => return,
        };
        let mut reports = Vec::new();
        match handoff.script.step() {
            Step::Prepare => handoff.froze = Some(now),
            Step::Load => {
                if let Some(source) = handoff.script.loser() {
                    self.fallbacks.loaded(session, [source, handoff.script.winner()], epoch.next());
                }
            }
            Step::Abort => entry.own_epoch = epoch,
            Step::Commit => {
                entry.own_epoch = epoch;
                let last_move = entry
                    .record
                    .status
                    .as_ref()
                    .ok()
                    .and_then(|status| status.last_move.as_deref());
                reports.push(match last_move.filter(|_| handoff.reason != Reason::Placed) {
                    Some(last) => Report::Moved {
                        from: last.from.clone(),
                        to: last.to.clone(),
                        reason: handoff.reason,
                    },
                    None => Report::Placed { waited: now - entry.unplaced_since },
                });
                reports.extend(handoff.loss.take().map(Report::StateLost));
            }
            Step::Activate => {
                if handoff.failed.is_none() {
                    entry.failures = 0;
                }
                let froze =
                    handoff.froze.filter(|_| handoff.failed.is_none() && handoff.failure.is_none());
                if let Some(source) = handoff.script.loser().filter(|_| froze.is_some()) {
                    let (from, to) =
                        (source.holder.uid.clone(), handoff.script.winner().holder.uid.clone());
                    self.outcomes.push(Outcome::MoveEnded { from, to, failure: None });
                }
                reports.extend(froze.map(|froze| Report::HandedOff {
                    took: now - handoff.began,
                    paused: now - froze,
                }));
            }
            _ => {}
        }
        let step = handoff.script.step();
        handoff.script.succeeded();
        match step {
            Step::Commit if self.engine.bound_for(session).is_some() => {
                self.engine.confirm(session)
            }
            // The engine did not choose this server.
            Step::Commit => self.follow_holder(session),
            Step::Abort => self.engine.cancel(session),
            Step::Activate => self.is_active(session),
            _ => {}
        }
        for report in reports {
            self.report(session, report);
        }
        self.act(session);
    }

    pub(super) fn end(&mut self, session: SessionId) {
        self.drop_operation(session);
        self.engine.cancel(session);
        self.adopt(session);
    }

    pub(super) fn close_write(&mut self, session: SessionId, happened: bool) {
        let Some(operation) = self.table.operation(session) else { return };
        let Some(write) = operation.write.take() else { return };
        if happened {
            operation.stored = write.outcome;
        }
        self.in_flight.writes -= 1;
    }

    pub(super) fn issue_ticket(&mut self, session: SessionId) -> Ticket {
        let ticket = self.in_flight.issue(session);
        if let Some(operation) = self.table.operation(session) {
            operation.serial = ticket.serial;
        }
        ticket
    }

    fn is_current(&self, ticket: Ticket) -> bool {
        let operation = self.table.get(ticket.session).and_then(|entry| entry.operation.as_ref());
        operation.is_some_and(|operation| operation.serial == ticket.serial)
    }
}
