//! Follows whether a session's owner serves it. One that lives but will not is made to hand it on.

use super::Sessions;
use super::operation::Move;
use crate::api::reason::{LossReason, Named};
use crate::control::event::{CallFailure, Fate};
use crate::control::handoff::Handoff;
use crate::control::records::SessionRecord;
use crate::engine::{Reason, ServerId, SessionId};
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

    /// Drops what was known about the owner that a session had in its `old` version.
    pub(super) fn check_trouble(&mut self, session: SessionId, old: &SessionRecord) {
        let entry = &mut self.table[session];
        let (Ok(old), Ok(new)) = (&old.status, &entry.record.status) else { return };
        let moved = old.holder != new.holder || old.state_epoch != new.state_epoch;
        entry.unserved.take_if(|_| moved);
        self.fallbacks.status_changed(session, new);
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
}
