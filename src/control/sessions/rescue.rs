//! Keeps a session's state, and gets it served, when a move goes wrong at its very end.
//!
//! If the owner dies before it has served the session, that goes to a server with a
//! [fallback](super::fallbacks) copy. If it lives but will not activate the session, that moves on.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::Sessions;
use super::fallbacks::Fallback;
use super::operation::{Move, Operation, Work};
use crate::api::reason::{LossReason, Named};
use crate::control::effect::Report;
use crate::control::event::{CallFailure, Fate};
use crate::control::handoff::{Handoff, Step};
use crate::control::process::Process;
use crate::control::records::SessionRecord;
use crate::engine::{Reason, ServerId, SessionId};
use crate::handoff::Epoch;
use crate::handoff::wire::Refused;

/// A session's owner has failed to activate it.
pub(super) struct Unserved {
    pub cause: String,
    /// Its latest inventory shows that it has not served the session.
    pub never_began: bool,
    /// It refuses to hand the session on, too.
    pub stuck: bool,
}

impl Sessions {
    /// The owner is serving the session at its present epoch.
    pub(super) fn is_active(&mut self, session: SessionId) {
        let epoch = self.epoch(session);
        let entry = &mut self.table[session];
        (entry.active_at, entry.missed) = (epoch, false);
        self.fallbacks.served(session, epoch);
        if entry.unserved.take().is_some() {
            self.engine.set_unserved(session, false);
            self.dirty.mark_urgent(session, self.now.elapsed);
        }
    }

    pub(super) fn activation_failed(
        &mut self,
        session: SessionId,
        server: &str,
        failure: &CallFailure,
    ) {
        // A later call has overtaken this one, which is no fault of the server's.
        if failure.fate != Fate::Refused(Refused::StaleEpoch) {
            let cause = format!("{server} failed to activate it: {}", failure.message);
            let entry = &mut self.table[session];
            entry.unserved.get_or_insert(Box::new(Unserved {
                cause,
                never_began: false,
                stuck: false,
            }));
            self.engine.set_unserved(session, true);
        }
    }

    /// Whether a freeze that failed like this shows that the source has no state to hand over.
    pub(super) fn source_is_empty(&mut self, session: SessionId, fate: Fate) -> bool {
        let (had_state, has_fallback) =
            (self.had_state(session), self.best_fallback(session).is_some());
        let entry = &mut self.table[session];
        let unserved = entry.unserved.as_mut().filter(|unserved| unserved.never_began);
        match (fate, unserved) {
            (Fate::Refused(Refused::WrongStage), _) if !has_fallback => true,
            (Fate::Refused(Refused::WrongStage | Refused::Failed), Some(unserved)) => {
                unserved.stuck = true;
                !had_state
            }
            _ => false,
        }
    }

    /// Whether the session is known to have been served since it was last made anew.
    pub(super) fn had_state(&self, session: SessionId) -> bool {
        let entry = &self.table[session];
        !self.fallbacks.of(session).is_empty()
            || entry
                .record
                .status
                .as_ref()
                .is_ok_and(|status| entry.active_at.0 >= status.state_epoch)
    }

    /// An inventory lists a copy that was frozen or loaded at `epoch`, perhaps by another operator.
    pub(super) fn found_copy(&mut self, session: SessionId, keeper: &Arc<Process>, epoch: Epoch) {
        let entry = &self.table[session];
        let status = entry.record.status.as_ref().ok().filter(|_| entry.active_at < epoch);
        if status.is_some_and(|status| self.fallbacks.found(session, status, keeper, epoch)) {
            self.call_off_needless_failover(session);
            self.adopt(session);
        }
    }

    /// Drops what was known about the owner that a session had in its `old` version.
    pub(super) fn check_trouble(&mut self, session: SessionId, old: &SessionRecord) {
        let entry = &mut self.table[session];
        let (Ok(old), Ok(new)) = (&old.status, &entry.record.status) else { return };
        let moved = old.holder != new.holder || old.state_epoch != new.state_epoch;
        entry.unserved.take_if(|_| moved);
        self.fallbacks.status_changed(session, new);
    }

    /// The newest copy that a living server other than the owner has.
    pub(super) fn best_fallback(&self, session: SessionId) -> Option<(&Fallback, ServerId)> {
        let home = self.engine.server_of(session)?;
        let usable = self.fallbacks.of(session).iter().filter_map(|fallback| {
            let keeper = self.processes.running(&fallback.keeper)?;
            (keeper != home && fallback.epoch <= self.last_epoch(session) && !self.is_dead(keeper))
                .then_some((fallback, keeper))
        });
        usable.max_by_key(|(fallback, _)| fallback.epoch)
    }

    /// The highest epoch that a server can have been called with.
    fn last_epoch(&self, session: SessionId) -> Epoch {
        let epoch = self.epoch(session);
        if self.table[session].is_moving() { epoch.next() } else { epoch }
    }

    /// Gives a session to a server that has a copy of it, if that is called for and can be done.
    pub(super) fn fall_back(&mut self, session: SessionId) -> bool {
        let Some(((fallback, keeper), home)) =
            self.best_fallback(session).zip(self.engine.server_of(session))
        else {
            return false;
        };
        let (entry, epoch) = (&self.table[session], self.last_epoch(session));
        let is_intact = fallback.is_intact_at(epoch);
        if !is_intact && !entry.is_stuck() && !self.is_dead(home) || self.stopping {
            return false;
        }
        // For as long as the status shows a move, its source stays frozen.
        let lacks_nothing = is_intact || entry.is_moving() && fallback.epoch == epoch;
        let (owner, keeper) =
            (self.processes.get(home).clone(), self.processes.get(keeper).clone());
        let loss = (!lacks_nothing).then(|| {
            let (owner, keeper) = (&owner.holder.name, &keeper.holder.name);
            self.loss(home).reason.because(format!(
                "{owner} failed just after the move at epoch {}; {keeper} goes on from its copy, without any change that {owner} took since",
                fallback.epoch
            ))
        });
        self.engine.cancel(session);
        let script = Handoff::assign(epoch, Some(owner), keeper);
        self.start_move(
            session,
            Move { reason: Reason::Failover, loss, ..Move::new(script, self.now.elapsed) },
        );
        true
    }

    /// Stops a failover that is not stored yet, if the state that it would give up is in reach again.
    pub(super) fn call_off_needless_failover(&mut self, session: SessionId) {
        let entry = &self.table[session];
        let Some(Work::Move(failover)) = entry.operation.as_ref().map(|operation| &operation.work)
        else {
            return;
        };
        let is_pending = failover.reason == Reason::Failover
            && failover.loss.is_some()
            && failover.script.step() == Step::Commit;
        let Some(owner) = failover.script.loser().filter(|_| is_pending) else { return };
        let is_back = self.processes.running(owner).is_some_and(|owner| {
            self.engine.server_of(session) == Some(owner)
                && !self.is_dead(owner)
                && !entry.is_stuck()
        });
        if is_back || failover.afresh && self.best_fallback(session).is_some() {
            self.close_write(session, false);
            if let Some(failover) = self.table.operation(session).and_then(Operation::as_move) {
                failover.script.abort();
            }
            self.act(session);
        }
    }

    /// Reports the loss, if a failover that was being called off has landed after all.
    pub(super) fn report_late_failover(&mut self, session: SessionId) {
        let entry = &mut self.table[session];
        let Some(failover) = entry.operation.as_deref_mut().and_then(Operation::as_move) else {
            return;
        };
        let holder = entry.record.status.as_ref().ok().and_then(|status| status.holder.as_ref());
        let has_landed = failover.script.step() == Step::Abort
            && failover
                .script
                .loser()
                .zip(holder)
                .is_some_and(|(target, holder)| target.is(holder));
        if let Some(loss) = failover.loss.take().filter(|_| has_landed) {
            self.report(session, Report::StateLost(loss));
        }
    }

    /// The owner is alive, but has dropped a session that it was serving.
    pub(super) fn make_anew(&mut self, session: SessionId, owner: ServerId) {
        let process = self.processes.get(owner).clone();
        let loss = Some(
            LossReason::ServerGone
                .because(format!("{} no longer has the session's state", process.holder.name)),
        );
        let script = Handoff::assign(self.epoch(session), None, process);
        self.start_move(
            session,
            Move {
                reason: Reason::Failover,
                afresh: true,
                loss,
                ..Move::new(script, self.now.elapsed)
            },
        );
    }

    pub(super) fn is_dead(&self, server: ServerId) -> bool {
        self.engine.offer(server).availability.is_dead()
    }

    /// Takes the fallbacks away, to show that the simulation notices.
    #[cfg(test)]
    pub fn forget_fallbacks(&mut self) {
        self.fallbacks = Default::default();
    }
}
