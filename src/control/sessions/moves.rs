//! Takes a session through an [`Operation`], one write or call at a time.
//!
//! A write counts as done when the stored [`Ownership`] is the one that it was to bring about,
//! whether that is learnt from its answer or from the watch. So a lost answer costs nothing, and
//! an edit to the spec only means writing again.

use std::time::Duration;

use super::Sessions;
use super::draft::Ownership;
use super::operation::{Move, Operation, Work, Write};
use super::processes::Process;
use crate::api::SessionStatus;
use crate::api::reason::{AbortReason, Named, WarningReason};
use crate::control::effect::{Effect, Report, Request, Ticket};
use crate::control::event::Written;
use crate::control::handoff::{Action, Handoff, Step};
use crate::control::time::Backoff;
use crate::engine::{Assignment, Availability, Reason, ServerId, SessionId};
use crate::handoff::Epoch;
use crate::handoff::wire::{Call, Verb};

/// Before a write that got no answer is made again.
const WRITE_BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(50), longest: Duration::from_secs(2) };
/// Before a session whose operation failed is touched again.
const SESSION_BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(60) };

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
                self.fail(session, cause);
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
    pub fn called(&mut self, ticket: Ticket, outcome: Result<(), String>) {
        match outcome {
            _ if !self.is_current(ticket) => {}
            Ok(()) => self.succeed(ticket.session),
            Err(cause) => self.fail(ticket.session, cause),
        }
    }

    pub(super) fn timer_rang(&mut self, ticket: Ticket) {
        if self.is_current(ticket) {
            self.act(ticket.session);
        }
    }

    pub(super) fn begin(&mut self, Assignment { session, from, to, reason }: Assignment) {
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
        self.start_move(session, Move { reason, loss, ..Move::new(script, self.now.elapsed) });
    }

    /// Aborts a move that the status records and that no operation here is driving.
    pub(super) fn abandon(&mut self, session: SessionId, owner: ServerId) {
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
        let script = Handoff::settle(self.epoch(session), self.processes.get(owner).clone());
        self.start_move(session, Move::new(script, self.now.elapsed));
    }

    pub(super) fn restate(&mut self, session: SessionId) {
        // A operation that is running ends by looking at the status again.
        if self.table.get(session).is_some_and(|entry| entry.operation.is_none())
            && self.restated(session).is_some()
        {
            self.start(session, Work::Restate(None));
            self.act(session);
        }
    }

    /// Compares a new version of a session with what its operation expects.
    pub(super) fn status_changed(&mut self, session: SessionId) {
        let entry = &mut self.table[session];
        let stored = entry.record.status.as_ref().ok().map(Ownership::of);
        match &entry.operation {
            Some(operation)
                if operation.is_backing_off() && stored.as_ref() == Some(&operation.stored) =>
            {
                self.adopt(session)
            }
            Some(operation) if stored.as_ref() == Some(&operation.stored) => {}
            Some(operation)
                if operation
                    .write
                    .as_ref()
                    .is_some_and(|write| Some(&write.outcome) == stored.as_ref()) =>
            {
                self.succeed(session);
            }
            _ => self.end(session),
        }
    }

    /// Stops waiting for servers that will not answer, and for backoffs that a death has made pointless.
    pub(super) fn give_up_on_the_dead(&mut self) {
        let is_dead = |server| {
            matches!(
                self.engine.offer(server).availability,
                Availability::Failed | Availability::Gone
            )
        };
        let dead: Vec<_> = self
            .processes
            .iter()
            .filter(|&(server, _)| is_dead(server))
            .map(|(_, process)| process)
            .collect();
        if dead.is_empty() {
            return;
        }
        let is_stuck = |session, operation: &Operation| match operation
            .script()
            .and_then(Handoff::action)
        {
            Some(Action::Call { server, peer, .. }) => peer
                .into_iter()
                .chain([server])
                .any(|process| dead.iter().any(|dead| dead.is(&process.as_holder()))),
            _ => operation.is_backing_off() && self.engine.server_of(session).is_some_and(is_dead),
        };
        let stuck: Vec<_> = self
            .table
            .operations()
            .filter(|&(session, operation)| is_stuck(session, operation))
            .map(|(id, operation)| (id, operation.is_backing_off()))
            .collect();
        for (session, backing_off) in stuck {
            if backing_off {
                self.end(session)
            } else {
                self.fail(session, "a server died".to_owned())
            }
        }
    }

    /// Aborts the moves that have not frozen their session yet, which may be far from done.
    pub(super) fn abort_unfrozen_moves(&mut self) {
        let preparing = |operation: &Operation| operation.step() == Some(Step::Prepare);
        let preparing = self.table.operations().filter(|(_, operation)| preparing(operation));
        for session in preparing.map(|(session, _)| session).collect::<Vec<_>>() {
            self.fail(session, "the operator is stopping".to_owned());
        }
    }

    pub(super) fn drop_operation(&mut self, session: SessionId) {
        let operation = self.table[session].operation.take();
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
        };
        Some(Request { endpoint: server.endpoint.clone()?, uid: record.id.uid.clone(), verb, call })
    }

    pub(super) fn epoch(&self, session: SessionId) -> Epoch {
        Epoch(self.table[session].record.status.as_ref().map_or(0, |status| status.epoch))
    }

    fn start_move(&mut self, session: SessionId, handoff: Move) {
        self.start(session, Work::Move(handoff));
        self.act(session);
    }

    fn start(&mut self, session: SessionId, work: Work) {
        self.drop_operation(session);
        self.engine.set_suspended(session, true);
        let entry = &mut self.table[session];
        let stored =
            Ownership::of(entry.record.status.as_ref().unwrap_or(&SessionStatus::default()));
        entry.operation = Some(Box::new(Operation { work, serial: 0, stored, write: None }));
    }

    /// Makes, or repeats, the operation's present write or call.
    fn act(&mut self, session: SessionId) {
        let ticket = self.issue_ticket(session);
        let (draft, plan) = (self.draft(session), self.engine.plan(session));
        let (Some(operation), Some(mut draft)) = (self.table[session].operation.as_deref(), draft)
        else {
            return self.end(session);
        };
        let handoff = match &operation.work {
            Work::Move(handoff) => handoff,
            Work::BackOff => return self.end(session),
            Work::Restate(_) => {
                let Some((status, loss)) = self.restated(session) else { return self.end(session) };
                if let Some(operation) = self.table.operation(session) {
                    operation.work = Work::Restate(loss);
                }
                return self.write(ticket, status);
            }
        };
        match handoff.script.action() {
            None => return self.conclude(session),
            Some(Action::Intend { to }) => draft.intend(to, handoff.reason),
            Some(Action::Commit { to, epoch }) => {
                draft.commit(to, epoch, handoff.reason);
                draft.plan(plan);
                if let Some(loss) = &handoff.loss {
                    draft.lose_state(loss);
                }
            }
            Some(Action::Abort { epoch }) => {
                draft.abort(handoff.script.winner(), epoch, handoff.failure.clone());
            }
            Some(Action::Call { server, verb, epoch, peer }) => {
                let request = self.request(session, server, verb, epoch, peer.map(|peer| &**peer));
                return self.call(ticket, verb, request, handoff.began);
            }
        }
        self.write(ticket, draft.finish());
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
            _ => return self.fail(session, "the server has no handoff port".to_owned()),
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
                None => self.fail(session, "the handoff's time ran out".to_owned()),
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
            Some(Work::BackOff) | None => return,
        };
        let mut reports = Vec::new();
        match handoff.script.step() {
            Step::Prepare => handoff.froze = Some(now),
            Step::Commit => {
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
                entry.failures = 0;
            }
            Step::Activate => {
                entry.active_at = epoch;
                let froze = handoff.froze.filter(|_| !handoff.failed && handoff.failure.is_none());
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
            Step::Commit => self.engine.confirm(session),
            Step::Abort => self.engine.cancel(session),
            _ => {}
        }
        for report in reports {
            self.report(session, report);
        }
        self.act(session);
    }

    fn fail(&mut self, session: SessionId, cause: String) {
        self.close_write(session, false);
        let Some(Operation { work: Work::Move(handoff), .. }) = self.table.operation(session)
        else {
            return self.back_off(session);
        };
        let step = handoff.script.step();
        handoff.fail(&cause);
        self.report(session, Report::StepFailed { step, cause });
        self.act(session);
    }

    fn conclude(&mut self, session: SessionId) {
        let failed = self.table.operation(session).is_some_and(|operation| operation.has_failed());
        let home_is_dead = self.engine.bound_for(session).is_none()
            && self.engine.server_of(session).is_some_and(|home| {
                matches!(
                    self.engine.offer(home).availability,
                    Availability::Failed | Availability::Gone
                )
            });
        if failed && !home_is_dead { self.back_off(session) } else { self.end(session) }
    }

    fn back_off(&mut self, session: SessionId) {
        self.engine.cancel(session);
        self.start(session, Work::BackOff);
        let (ticket, entry) = (self.issue_ticket(session), &mut self.table[session]);
        let wait = SESSION_BACKOFF.after(entry.failures.into());
        entry.failures = entry.failures.saturating_add(1);
        self.in_flight.wake_at(self.now.elapsed + wait, ticket);
        self.adopt(session);
    }

    fn end(&mut self, session: SessionId) {
        self.drop_operation(session);
        self.engine.cancel(session);
        self.adopt(session);
    }

    fn close_write(&mut self, session: SessionId, happened: bool) {
        let Some(operation) = self.table.operation(session) else { return };
        let Some(write) = operation.write.take() else { return };
        if happened {
            operation.stored = write.outcome;
        }
        self.in_flight.writes -= 1;
    }

    fn issue_ticket(&mut self, session: SessionId) -> Ticket {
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
