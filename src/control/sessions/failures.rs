//! What follows when a step fails, or a server that an operation waits for is lost.

use std::time::Duration;

use super::operation::{Operation, Work};
use super::{Outcome, Sessions};
use crate::api::reason::{LossReason, Named, WarningReason};
use crate::control::effect::Report;
use crate::control::event::{CallFailure, Fate};
use crate::control::handoff::{Action, Step};
use crate::control::process::Process;
use crate::control::time::Backoff;
use crate::engine::{Availability, SessionId};
use crate::handoff::wire::Refused;

/// Before a session whose operation failed is touched again.
const BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(60) };
/// The same on a server that is draining, which has only its grace period.
const DRAIN_BACKOFF: Backoff = Backoff { longest: Duration::from_secs(4), ..BACKOFF };
/// How many targets a drain tries before it first backs off.
const DRAIN_TRIES: u8 = 8;

impl Sessions {
    /// A server has crashed, perhaps because of a session.
    pub(in crate::control) fn server_crashed(&mut self, uid: &str, was_sound: bool) {
        let Some(server) = self.processes.member(uid) else { return };
        let name = self.processes.get(server).holder.name.as_str();
        let name_of = |session| self.table.get(session).map(|entry| &*entry.record.id.name);
        let Some(session) =
            self.suspects.crashed((server, name), was_sound, name_of, self.now.elapsed)
        else {
            return;
        };
        let message = self.suspects.quarantine(session).map(|cause| cause.message.clone());
        self.report(
            session,
            Report::Warning(WarningReason::Quarantined.because(message.unwrap_or_default())),
        );
        self.adopt(session);
    }

    /// The present step has failed through no fault of a server's.
    pub(super) fn give_up(&mut self, session: SessionId, cause: impl Into<String>) {
        self.fail(session, Fate::Unanswered.because(cause));
    }

    pub(super) fn fail(&mut self, session: SessionId, failure: CallFailure) {
        self.close_write(session, false);
        let step = self.table.operation(session).and_then(|operation| operation.step());
        let is_empty = step == Some(Step::Freeze) && self.source_is_empty(session, failure.fate);
        let had_state = self.had_state(session);
        let Some((handoff, step)) =
            self.table.operation(session).and_then(Operation::as_move).zip(step)
        else {
            return self.back_off(session);
        };
        let (winner, loser) = (handoff.script.winner().clone(), handoff.script.loser().cloned());
        if is_empty {
            let message = |source: &Process| {
                format!("{} no longer has the session's state", source.holder.name)
            };
            handoff.loss = loser
                .filter(|_| had_state)
                .map(|source| LossReason::ServerGone.because(message(&source)));
            (handoff.afresh, handoff.froze) = (true, None);
            handoff.script.go_on_without_state();
            return self.act(session);
        }
        if let Some(source) =
            loser.filter(|_| handoff.script.carries_state() && handoff.failed.is_none())
        {
            let (from, to) = (source.holder.uid.clone(), winner.holder.uid.clone());
            self.outcomes.push(Outcome::MoveEnded {
                from,
                to,
                failure: Some(format!("{step:?}: {}", failure.message)),
            });
        }
        handoff.fail(&failure);
        if step == Step::Activate {
            self.activation_failed(session, &winner.holder.name, &failure);
        }
        self.report(session, Report::StepFailed { step, cause: failure.message });
        self.act(session);
    }

    /// Notes what a call says about the server that it went to.
    pub(super) fn note_call(&mut self, session: SessionId, failure: Option<&CallFailure>) {
        let script =
            self.table[session].operation.as_ref().and_then(|operation| operation.script());
        let Some((Action::Call { server: process, .. }, step)) =
            script.and_then(|script| Some((script.action()?, script.step())))
        else {
            return;
        };
        let (uid, server) = (process.holder.uid.clone(), self.processes.running(process));
        let fate = failure.map(|failure| match failure.fate {
            // Its process has gone, so the call cannot have been obeyed.
            Fate::Refused(Refused::WrongInstance) => Fate::Undelivered,
            fate => fate,
        });
        if matches!(fate, Some(Fate::Undelivered | Fate::Unanswered)) {
            self.outcomes.push(Outcome::Unanswered { server: uid.clone() });
        }
        if step == Step::Freeze {
            return;
        }
        if let Some(server) = server.filter(|_| fate != Some(Fate::Unanswered)) {
            self.suspects.call_ended(
                session,
                server,
                fate != Some(Fate::Undelivered),
                self.now.elapsed,
            );
        }
        match (fate, failure) {
            (None, _) if step == Step::Activate => {
                self.outcomes.push(Outcome::Arrived { server: uid })
            }
            (Some(Fate::Undelivered), _) if step == Step::Activate => {
                self.activation_undelivered(session)
            }
            (
                Some(Fate::Refused(Refused::StaleEpoch | Refused::Draining) | Fate::Undelivered),
                _,
            )
            | (_, None) => {}
            (_, Some(failure)) => {
                let cause = format!("{step:?}: {}", failure.message);
                self.outcomes.push(Outcome::NotTaken { server: uid, session, cause });
            }
        }
    }

    fn activation_undelivered(&mut self, session: SessionId) {
        let is_first = self
            .table
            .operation(session)
            .and_then(Operation::as_move)
            .is_some_and(|handoff| handoff.script.carries_state());
        if is_first {
            self.fallbacks.set_called(session, self.epoch(session), false);
        }
    }

    /// The operation's script has run out.
    pub(super) fn conclude(&mut self, session: SessionId) {
        let handoff = self.table.operation(session).and_then(Operation::as_move);
        let (failed, carries_state) = handoff
            .map_or((None, false), |handoff| (handoff.failed, handoff.script.carries_state()));
        // The API server has refused the write, and would refuse the next.
        if matches!(failed, Some((Step::Commit, _))) && !carries_state {
            return self.back_off(session);
        }
        let home_is_dead = self.engine.bound_for(session).is_none()
            && self.engine.server_of(session).is_some_and(|home| self.is_dead(home));
        let Some((step, fate)) = failed.filter(|_| !home_is_dead) else { return self.end(session) };
        self.engine.cancel(session);
        let entry = &self.table[session];
        let goes_back = self.fallbacks.intact(session, self.epoch(session)).is_some();
        // A target that gave no answer may have been killed by this session, which a probe will show.
        let another_may_do = self.is_draining(session)
            && matches!(step, Step::Prepare | Step::Load)
            && fate != Fate::Unanswered
            && entry.failures < DRAIN_TRIES
            && self.engine.has_untried_server(session);
        if goes_back && self.fall_back(session) {
            return;
        }
        if another_may_do {
            self.table[session].failures += 1;
            return self.end(session);
        }
        self.back_off(session);
    }

    pub(super) fn back_off(&mut self, session: SessionId) {
        let backoff = if self.is_draining(session) { DRAIN_BACKOFF } else { BACKOFF };
        let failures = &mut self.table[session].failures;
        let wait = backoff.after((*failures).into());
        *failures = failures.saturating_add(1);
        self.wait(session, wait);
    }

    /// Leaves a session alone for a while.
    pub(super) fn wait(&mut self, session: SessionId, time: Duration) {
        self.engine.cancel(session);
        self.start(session, Work::BackOff { draining: self.is_draining(session) });
        let ticket = self.issue_ticket(session);
        self.in_flight.wake_at(self.now.elapsed + time, ticket);
        self.adopt(session);
    }

    /// Stops waiting for servers that will not answer, and ends the backoffs that a death or a drain outranks.
    pub(super) fn stop_waiting_in_vain(&mut self) {
        // The engine decides nothing about these, so it will not say when their server has died.
        for session in self.suspects.quarantined().collect::<Vec<_>>() {
            self.adopt(session);
        }
        for session in self.table.operations().map(|(session, _)| session).collect::<Vec<_>>() {
            self.call_off_needless_failover(session);
        }
        let in_vain = self
            .table
            .operations()
            .filter(|&(session, operation)| self.waits_in_vain(session, operation));
        for (session, backing_off) in in_vain
            .map(|(session, operation)| (session, operation.is_backing_off()))
            .collect::<Vec<_>>()
        {
            if backing_off {
                self.table[session].failures = 0;
                self.end(session);
            } else {
                self.give_up(session, "a server died or stopped answering");
            }
        }
    }

    fn waits_in_vain(&self, session: SessionId, operation: &Operation) -> bool {
        let is_dead = |process: &Process| match self.processes.running(process) {
            Some(server) => self.is_dead(server),
            None => self
                .processes
                .iter()
                .any(|(server, other)| self.is_dead(server) && other.is(&process.as_holder())),
        };
        let handoff = match &operation.work {
            Work::Move(handoff) => &handoff.script,
            Work::Restate(_) => return false,
            Work::BackOff { draining } => {
                return self.engine.server_of(session).is_some_and(|home| self.is_dead(home))
                    || !draining && self.is_draining(session);
            }
        };
        let target_is_lost = || handoff.carries_state() && !self.answers(handoff.winner());
        match (handoff.action(), handoff.step()) {
            // Unless the source is lost too: then the target's copy is the better hope.
            (Some(Action::Commit { epoch, .. }), _) => {
                let source = self.fallbacks.intact(session, epoch);
                target_is_lost() && source.is_some_and(|source| self.answers(source))
            }
            (_, Step::Prepare | Step::Freeze | Step::Load)
                if self.is_draining(session) && target_is_lost() =>
            {
                true
            }
            // The target may have pulled the state before the source died.
            (_, Step::Load) => is_dead(handoff.winner()),
            (Some(Action::Call { server, peer, .. }), _) => {
                peer.into_iter().chain([server]).any(|process| is_dead(process))
            }
            _ => false,
        }
    }

    /// Whether `process` is running and in reach, as far as is known.
    pub(super) fn answers(&self, process: &Process) -> bool {
        self.processes.running(process).is_some_and(|server| {
            !self.is_dead(server) && self.engine.offer(server).availability != Availability::Unready
        })
    }

    /// Aborts the moves that have not frozen their session yet, which may be far from done.
    pub(super) fn abort_unfrozen_moves(&mut self) {
        let preparing = self
            .table
            .operations()
            .filter(|(_, operation)| operation.step() == Some(Step::Prepare));
        for session in preparing.map(|(session, _)| session).collect::<Vec<_>>() {
            self.give_up(session, "the operator is stopping");
        }
    }

    fn is_draining(&self, session: SessionId) -> bool {
        self.engine
            .server_of(session)
            .is_some_and(|home| self.engine.offer(home).availability == Availability::Draining)
    }
}
