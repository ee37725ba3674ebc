//! The moves that users and the readiness gate ask for.

use std::collections::BTreeSet;

use super::context::Context;
use super::session::Session;
use super::table::Table;
use crate::api::reason::WarningReason;
use crate::engine::{Mobility, ServerId, SessionId};

/// The sessions whose users have asked for a move. A request holds until the session's epoch
/// changes, so one that cannot be met now is tried again in every slot.
#[derive(Default)]
pub(super) struct Requests(BTreeSet<SessionId>);

impl Requests {
    /// Takes a request that is new, changed or withdrawn. Only now is a refusal reported.
    pub fn read(&mut self, session: &Session, context: &mut Context) {
        if session.record.wants.is_none() || context.missing_pool.is_some() {
            return self.forget(session.id);
        }
        self.0.insert(session.id);
        if let Err(refusal) = pass_on(session, context) {
            context.outbox.warn(&session.record, WarningReason::MoveRefused, refusal);
        }
    }

    pub fn repeat(&self, table: &Table, context: &mut Context) {
        for &id in self.0.iter().filter(|&&id| !table.state(id).is_busy()) {
            drop(pass_on(&table[id], context));
        }
    }

    pub fn forget(&mut self, id: SessionId) {
        self.0.remove(&id);
    }
}

fn pass_on(session: &Session, context: &mut Context) -> Result<(), String> {
    let Some(name) = session.record.wants.as_deref() else { return Ok(()) };
    let refusal = match context.processes.named(name) {
        _ if context.engine.demand(session.id).mobility == Mobility::Never => {
            "spec.movable is Never".to_owned()
        }
        _ if context.suspects.quarantine(session.id).is_some() => "it is quarantined".to_owned(),
        None => "the pool has no such server".to_owned(),
        Some(server) => match context.engine.request_move(session.id, server) {
            Ok(()) => return Ok(()),
            Err(exclusion) => format!("it is {exclusion}"),
        },
    };
    Err(format!("cannot move to {name}: {refusal}"))
}

/// Asks for one session to be moved from any of `sources` to `target`, and says whether there is
/// one that could be. Each `attempt` takes another, in case the last was at fault itself.
pub(super) fn send_one(
    sources: &[ServerId],
    target: ServerId,
    attempt: usize,
    table: &Table,
    Context { engine, suspects, .. }: &mut Context,
) -> bool {
    let mut ids: Vec<_> = sources.iter().flat_map(|&source| engine.sessions_on(source)).collect();
    ids.retain(|&id| {
        engine.demand(id).mobility != Mobility::Never
            && suspects.quarantine(id).is_none()
            && engine.exclusion(id, target).is_none()
    });
    let is_any = !ids.is_empty();
    ids.retain(|&id| !table.state(id).is_busy());
    if let Some(index) = attempt.checked_rem(ids.len()) {
        // The hard rules have just been checked.
        let _ = engine.request_move(ids[index], target);
    }
    is_any
}
