//! Keeps a session's state, and gets it served, when a move goes wrong at its very end.
//!
//! Until the new owner is active, the old one keeps its frozen copy. If the new owner dies before
//! then, the session goes back. If it lives but will not activate the session, that moves on.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::Sessions;
use super::operation::{Move, Operation, Work};
use crate::api::SessionStatus;
use crate::api::reason::{LossReason, Named};
use crate::control::effect::Report;
use crate::control::event::{CallFailure, Fate};
use crate::control::handoff::{Handoff, Step};
use crate::control::process::Process;
use crate::control::records::SessionRecord;
use crate::engine::{Reason, ServerId, SessionId};
use crate::handoff::Epoch;
use crate::handoff::wire::Refused;

/// The frozen copy at the source of a move whose target is not known to be serving yet.
pub(super) struct Fallback {
    pub source: Arc<Process>,
    /// The epoch of the move.
    pub epoch: Epoch,
    /// A call to activate the target may have arrived, so the copy may lack some changes. Another
    /// operator raises the epoch before it makes such a call.
    pub may_be_behind: bool,
    /// The one that counts again if this move is aborted, its source never having served either.
    pub earlier: Option<Box<Fallback>>,
}

impl Fallback {
    /// Whether its move is the session's last, or is one that `status` does not show as over yet.
    fn bears_on(&self, status: &SessionStatus) -> bool {
        let Epoch(epoch) = self.epoch;
        let is_last = status.epoch == epoch
            || status.last_move.as_ref().is_some_and(|last| last.from == self.source.holder.name);
        let has_left = status.holder.as_ref().is_some_and(|holder| !self.source.is(holder));
        status.epoch < epoch || is_last && has_left && status.state_epoch < epoch
    }

    /// Makes this the one that counts, in place of the one that is `known`.
    pub fn replace(mut self, known: &mut Option<Box<Self>>) {
        if let Some(mut known) = known.take() {
            let earlier = known.earlier.take();
            self.earlier = if known.epoch < self.epoch { Some(known) } else { earlier };
        }
        *known = Some(Box::new(self));
    }
}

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
        // The news may be older than the freeze of a move that is not committed yet.
        entry.fallback.take_if(|fallback| fallback.epoch <= epoch);
        if let Some(fallback) = &mut entry.fallback {
            fallback.earlier = None;
        }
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
        let had_state = self.had_state(session);
        let entry = &mut self.table[session];
        let unserved = entry.unserved.as_mut().filter(|unserved| unserved.never_began);
        match (fate, unserved) {
            (Fate::Refused(Refused::WrongStage), _) if entry.fallback.is_none() => true,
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
        entry.fallback.is_some()
            || entry
                .record
                .status
                .as_ref()
                .is_ok_and(|status| entry.active_at.0 >= status.state_epoch)
    }

    /// An inventory shows a copy that was frozen at `epoch`, perhaps by another operator. It may come
    /// before the status that shows the move.
    pub(super) fn found_frozen(&mut self, session: SessionId, source: &Arc<Process>, epoch: Epoch) {
        let entry = &mut self.table[session];
        let fallback =
            Fallback { source: source.clone(), epoch, may_be_behind: true, earlier: None };
        let is_news = entry.active_at < epoch
            && entry.fallback.as_ref().is_none_or(|known| known.epoch < epoch);
        if is_news && entry.record.status.as_ref().is_ok_and(|status| fallback.bears_on(status)) {
            fallback.replace(&mut entry.fallback);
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
        while let Some(obsolete) = entry.fallback.take_if(|fallback| !fallback.bears_on(new)) {
            entry.fallback = obsolete.earlier;
        }
    }

    /// The living source of a session's last move, if it may be given the session back.
    fn way_back(&self, session: SessionId) -> Option<(&Fallback, ServerId)> {
        let fallback = self.table[session].fallback.as_deref()?;
        let (home, source) =
            (self.engine.server_of(session)?, self.processes.running(&fallback.source)?);
        (source != home && self.epoch(session) >= fallback.epoch && !self.is_dead(source))
            .then_some((fallback, source))
    }

    /// Gives a session back to the source of its last move, if that is called for and can be done.
    pub(super) fn take_back(&mut self, session: SessionId) -> bool {
        let (entry, epoch) = (&self.table[session], self.epoch(session));
        let Some(((fallback, source), home)) =
            self.way_back(session).zip(self.engine.server_of(session))
        else {
            return false;
        };
        let may_be_behind = fallback.may_be_behind || epoch != fallback.epoch;
        if may_be_behind && !entry.is_stuck() && !self.is_dead(home) || self.stopping {
            return false;
        }
        let (target, source) =
            (self.processes.get(home).clone(), self.processes.get(source).clone());
        let loss = may_be_behind.then(|| {
            let (target, source) = (&target.holder.name, &source.holder.name);
            self.loss(home).reason.because(format!(
                "{target} failed just after it was given the session, at epoch {}; {source} goes on from before that move, without any change that {target} took",
                fallback.epoch
            ))
        });
        self.engine.cancel(session);
        let script = Handoff::assign(epoch, Some(target), source);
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
        if is_back || failover.afresh && self.way_back(session).is_some() {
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
        for session in self.table.iter().map(|(session, _)| session).collect::<Vec<_>>() {
            self.table[session].fallback = None;
        }
    }
}
