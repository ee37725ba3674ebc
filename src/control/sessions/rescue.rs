//! Keeps a session's state, and gets it served, when a move goes wrong at its very end.
//!
//! Until the new owner is active, the old one keeps its frozen copy. If the new owner dies before
//! then, the session goes back. If it lives but will not activate the session, that moves on.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::Sessions;
use super::operation::Move;
use crate::api::Holder;
use crate::api::reason::{LossReason, Named};
use crate::control::event::{CallFailure, Fate};
use crate::control::handoff::Handoff;
use crate::control::process::Process;
use crate::control::records::SessionRecord;
use crate::engine::{Reason, ServerId, SessionId};
use crate::handoff::Epoch;
use crate::handoff::wire::Refused;

/// The frozen copy at the source of a move whose target is not known to be serving yet.
pub(super) struct Fallback {
    pub source: Arc<Process>,
    pub target: Holder,
    /// The epoch of the move.
    pub epoch: Epoch,
    /// A call to activate the target may have arrived, so the copy may lack some changes. Another
    /// operator raises the epoch before it makes such a call.
    pub may_be_behind: bool,
    /// The one that counts again if this move is aborted, its source never having served either.
    pub earlier: Option<Box<Fallback>>,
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

    /// An inventory shows the source of a move that another operator committed.
    pub(super) fn found_fallback(&mut self, session: SessionId, source: &Arc<Process>) {
        let Some(target) = self.table[session]
            .record
            .status
            .as_ref()
            .ok()
            .and_then(|status| status.holder.clone())
        else {
            return;
        };
        let fallback = Fallback {
            source: source.clone(),
            target,
            epoch: self.epoch(session),
            may_be_behind: true,
            earlier: None,
        };
        if self.table[session].fallback.is_none() {
            self.table[session].fallback = Some(Box::new(fallback));
            self.adopt(session);
        }
    }

    /// Drops what was known about the owner that a session had in its `old` version.
    pub(super) fn check_trouble(&mut self, session: SessionId, old: &SessionRecord) {
        let entry = &mut self.table[session];
        let (Ok(old), Ok(new)) = (&old.status, &entry.record.status) else { return };
        let moved = old.holder != new.holder || old.state_epoch != new.state_epoch;
        entry.unserved.take_if(|_| moved);
        let obsolete = entry.fallback.take_if(|fallback| {
            new.epoch >= fallback.epoch.0
                && (new.holder.as_ref() != Some(&fallback.target)
                    || old.state_epoch != new.state_epoch)
        });
        if let Some(obsolete) = obsolete.filter(|_| !moved) {
            entry.fallback = obsolete.earlier;
        }
    }

    /// Gives a session back to the source of its last move, if that is called for and can be done.
    pub(super) fn take_back(&mut self, session: SessionId) -> bool {
        let (entry, epoch) = (&self.table[session], self.epoch(session));
        let Some((fallback, home)) = entry.fallback.as_ref().zip(self.engine.server_of(session))
        else {
            return false;
        };
        let source = self.processes.running(&fallback.source);
        let Some(source) = source
            .filter(|&source| source != home && epoch >= fallback.epoch && !self.is_dead(source))
        else {
            return false;
        };
        let may_be_behind = fallback.may_be_behind || epoch != fallback.epoch;
        let stuck = entry.unserved.as_ref().is_some_and(|unserved| unserved.stuck);
        if may_be_behind && !stuck && !self.is_dead(home) || self.stopping {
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
