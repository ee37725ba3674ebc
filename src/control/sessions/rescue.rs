//! Keeps a session's state although its owner seems lost: with a [fallback](super::fallbacks) copy,
//! or by calling off a failover that turns out not to be needed.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::Sessions;
use super::fallbacks::Fallback;
use super::operation::{Move, Operation, Work};
use crate::api::reason::Named;
use crate::control::effect::Report;
use crate::control::handoff::{Handoff, Step};
use crate::control::process::Process;
use crate::engine::{Reason, ServerId, SessionId};
use crate::handoff::Epoch;

impl Sessions {
    /// An inventory lists a copy that was frozen or loaded at `epoch`, perhaps by another operator.
    pub(super) fn found_copy(&mut self, session: SessionId, keeper: &Arc<Process>, epoch: Epoch) {
        let entry = &self.table[session];
        let status = entry.record.status.as_ref().ok().filter(|_| entry.active_at < epoch);
        if status.is_some_and(|status| self.fallbacks.found(session, status, keeper, epoch)) {
            self.call_off_needless_failover(session);
            self.adopt(session);
        }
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

    pub(super) fn is_dead(&self, server: ServerId) -> bool {
        self.engine.offer(server).availability.is_dead()
    }

    /// Takes the fallbacks away, to show that the simulation notices.
    #[cfg(test)]
    pub fn forget_fallbacks(&mut self) {
        self.fallbacks = Default::default();
    }
}
