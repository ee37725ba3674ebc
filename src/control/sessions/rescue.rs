//! Keeps a session's state although its owner seems lost: with a [fallback](super::fallbacks) copy,
//! or by calling off a failover that turns out not to be needed.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::context::Context;
use super::fallbacks::Fallback;
use super::losses;
use super::session::Session;
use super::state::{Move, Next, Progress};
use crate::api::reason::Named;
use crate::control::handoff::{Handoff, Step};
use crate::control::process::Process;
use crate::engine::{Reason, ServerId};
use crate::handoff::Epoch;

/// Remembers a copy that was frozen or loaded at `epoch`, and says whether that is news.
pub(super) fn add_copy(session: &mut Session, keeper: &Arc<Process>, epoch: Epoch) -> bool {
    let Ok(status) = &session.record.status else { return false };
    session.service.active_at < epoch && session.fallbacks.add(status, keeper, epoch)
}

/// The newest copy that a living server other than the owner has.
pub(super) fn best_fallback<'a>(
    session: &'a Session,
    context: &Context,
) -> Option<(&'a Fallback, ServerId)> {
    let home = context.home(session)?;
    let usable = session.fallbacks.iter().filter_map(|fallback| {
        let keeper = context.processes.running(&fallback.keeper)?;
        (keeper != home && fallback.epoch <= session.last_epoch() && !context.is_dead(keeper))
            .then_some((fallback, keeper))
    });
    usable.max_by_key(|(fallback, _)| fallback.epoch)
}

/// Gives a session to a server that has a copy of it, if that is called for and can be done.
pub(super) fn fall_back(session: &Session, context: &mut Context) -> Option<Next> {
    let (fallback, keeper) = best_fallback(session, context)?;
    let home = context.home(session)?;
    let epoch = session.last_epoch();
    let is_intact = fallback.is_intact_at(epoch);
    let is_called_for = is_intact || session.service.is_stuck() || context.is_dead(home);
    if !is_called_for || context.stopping {
        return None;
    }
    // For as long as the status shows a move, its source stays frozen.
    let lacks_nothing = is_intact || session.shows_a_move() && fallback.epoch == epoch;
    let owner = context.processes.get(home).clone();
    let keeper = context.processes.get(keeper).clone();
    let loss = (!lacks_nothing).then(|| {
        context.loss(home).reason.because(format!(
            "{owner} failed just after the move at epoch {epoch}; {keeper} goes on from its copy, without any change that {owner} took since",
            owner = owner.holder.name,
            keeper = keeper.holder.name,
            epoch = fallback.epoch,
        ))
    });
    context.engine.cancel(session.id);
    let handoff = Move::new(Handoff::assign(epoch, Some(owner), keeper), context.now.elapsed);
    Some(Move { reason: Reason::Failover, loss, ..handoff }.into())
}

/// Has an owner that lives, but has dropped a session, begin it again from the store or from nothing.
pub(super) fn make_anew(session: &Session, owner: Arc<Process>, context: &Context) -> Next {
    let loss = Some(losses::dropped_by(&owner));
    // A new leader may know the owner's instance only from the status, which this will replace.
    let stored = session.status().and_then(|status| status.holder.clone());
    let owner = match stored {
        Some(holder) if owner.is(&holder) => Arc::new(Process { holder, ..Process::clone(&owner) }),
        _ => owner,
    };
    let anew = Move::new(Handoff::assign(session.epoch(), None, owner), context.now.elapsed);
    Move { reason: Reason::Failover, afresh: true, loss, ..anew }.into()
}

/// Stops a failover that is not stored yet, if the state that it would give up is in reach again.
pub(super) fn call_off(
    handoff: &mut Move,
    progress: &mut Progress,
    session: &Session,
    context: &Context,
) -> Option<Next> {
    let gives_state_up = handoff.reason == Reason::Failover && handoff.loss.is_some();
    if !gives_state_up || handoff.script.step() != Step::Commit {
        return None;
    }
    let is_back = context.processes.running(handoff.script.loser()?).is_some_and(|owner| {
        context.home(session) == Some(owner)
            && !context.is_dead(owner)
            && !session.service.is_stuck()
    });
    let has_copy = handoff.afresh && best_fallback(session, context).is_some();
    if !is_back && !has_copy {
        return None;
    }
    progress.write = None;
    handoff.afresh = false;
    handoff.script.abort();
    Some(Next::Act)
}
