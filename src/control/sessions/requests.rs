//! The moves that users ask for. A request holds until the session's epoch changes, so one that
//! cannot be met now is tried again in every slot.

use super::Sessions;
use crate::api::reason::{Named, WarningReason};
use crate::control::effect::Report;
use crate::engine::{Mobility, SessionId};

impl Sessions {
    /// For a request that is new. Only then is a refusal reported.
    pub(super) fn pass_on_request(&mut self, session: SessionId) {
        self.requests.insert(session);
        if let Err(refusal) = self.request_move(session) {
            self.report(session, Report::Warning(WarningReason::MoveRefused.because(refusal)));
        }
    }

    pub(super) fn repeat_requests(&mut self) {
        for session in self.requests.clone() {
            if self.table[session].operation.is_none() {
                drop(self.request_move(session));
            }
        }
    }

    fn request_move(&mut self, session: SessionId) -> Result<(), String> {
        let record = self.table[session].record.clone();
        let Some(name) = record.wants.as_deref().filter(|_| self.missing_pool.is_none()) else {
            self.requests.remove(&session);
            return Ok(());
        };
        let refusal = match self.processes.named(name) {
            _ if self.engine.demand(session).mobility == Mobility::Never => {
                "spec.movable is Never".to_owned()
            }
            _ if self.suspects.quarantine(session).is_some() => "it is quarantined".to_owned(),
            None => "the pool has no such server".to_owned(),
            Some(server) => match self.engine.request_move(session, server) {
                Ok(()) => return Ok(()),
                Err(exclusion) => format!("it is {exclusion}"),
            },
        };
        Err(format!("cannot move to {name}: {refusal}"))
    }
}
