//! What becomes of a session that nothing is being done to.

use std::time::Duration;

use super::context::Context;
use super::session::{Session, Standing};
use super::state::{Move, Next, State};
use super::suspects::Admission;
use super::{losses, rescue, restate};
use crate::api::reason::{AbortReason, Named};
use crate::control::handoff::Handoff;
use crate::engine::{Assignment, Obstacle, Reason};
use crate::handoff::wire::Stage;

/// The wait before a suspect whose servers are all trying another is looked at again.
const SUSPECT_WAIT: Duration = Duration::from_millis(250);

/// Makes the engine agree with the stored status, and returns the state that this status shows.
pub(super) fn adopt(session: &mut Session, context: &mut Context) -> State {
    if session.status().is_none() {
        return State::Unreadable;
    }
    context.follow_holder(session);
    let home = context.home(session);
    if home.is_none_or(|home| context.is_dead(home))
        && rescue::best_fallback(session, context).is_none()
    {
        context.suspects.state_lost(session.id);
    }
    if home.is_some() && session.shows_a_move() { State::Interrupted } else { State::Resting }
}

/// Whether the engine has to leave a session alone although it is resting.
pub(super) fn is_set_aside(session: &Session, context: &Context) -> bool {
    // A former duplicate is written to before it is placed. That gives it a newer version, and so a
    // fence above any that the other Session had.
    let may_be_placed = session.record.demand.is_ok()
        && session.standing == Standing::Sole
        && !session.shows_as_duplicate();
    context.missing_pool.is_some()
        || context.suspects.quarantine(session.id).is_some()
        || session.is_duplicate()
        || context.home(session).is_none() && !may_be_placed
}

/// Lines a session up for a write if its status is out of date.
pub(super) fn mark_if_stale(session: &Session, context: &mut Context) {
    if restate::draft_if_stale(session, context).is_none() {
        return;
    }
    if is_set_aside(session, context)
        || session.service.trouble().is_some()
        || losses::unrecorded(session).is_some()
    {
        context.dirty.mark_urgent(session.id, context.now.elapsed);
    } else {
        context.dirty.mark(session.id, context.now.elapsed);
    }
}

pub(super) fn wait_for_server(
    session: &mut Session,
    obstacle: Obstacle,
    context: &mut Context,
) -> Next {
    session.obstacle = Some(obstacle);
    context.dirty.mark_urgent(session.id, context.now.elapsed);
    Next::Stay
}

/// Begins the placement or the move that the engine has decided on.
pub(super) fn begin(session: &mut Session, assignment: Assignment, context: &mut Context) -> Next {
    let Assignment { from, to, reason, .. } = assignment;
    let now = context.now.elapsed;
    match context.suspects.admission(session.id, to, now) {
        Admission::Yes => {}
        // The engine now looks for another server first.
        _ if !context.engine.has_tried(session.id, to) => {
            context.engine.cancel(session.id);
            return Next::Stay;
        }
        Admission::Reluctantly => {}
        Admission::Later => return Next::Wait(SUSPECT_WAIT),
    }
    context.suspects.bound_for(session.id, to, now);
    session.obstacle = None;
    session.room_is_coming = false;
    let target = context.processes.get(to).clone();
    let script = match from.map(|from| context.processes.get(from).clone()) {
        Some(source) if reason.has_source() && context.settings.handoff_timeout.is_some() => {
            Handoff::carry(session.epoch(), source, target)
        }
        source => Handoff::assign(session.epoch(), source, target),
    };
    let loss = match from {
        Some(from) if reason == Reason::Failover => Some(context.loss(from)),
        _ => None,
    };
    Move { reason, loss, afresh: !reason.has_source(), ..Move::new(script, now) }.into()
}

pub(super) fn abort_interrupted_move(session: &Session, context: &Context) -> Next {
    let Some(owner) = context.home(session) else { return Next::Rest };
    let processes = &context.processes;
    let migration = session.status().and_then(|status| status.migration.as_ref());
    let target = migration
        .and_then(|migration| processes.named(&migration.to))
        .filter(|&target| target != owner)
        .map(|target| processes.get(target).clone());
    let script = Handoff::abandon(session.epoch(), processes.get(owner).clone(), target);
    let failure =
        AbortReason::Interrupted.because("the operator that began the move did not finish it");
    Move { failure: Some(failure), ..Move::new(script, context.now.elapsed) }.into()
}

/// Activates a session that its owner should serve and does not. The owner's inventory has it at
/// `stage`, or not at all.
pub(super) fn repair(
    session: &mut Session,
    stage: Option<Stage>,
    may_call: bool,
    context: &Context,
) -> Next {
    let Some(home) = context.home(session) else { return Next::Stay };
    let epoch = session.epoch();
    let was_active = session.service.active_at == epoch;
    let is_missing = was_active && stage.is_none();
    // The first inventory that misses it may have been taken before it arrived.
    let is_forgotten = is_missing && session.service.missed;
    session.service.missed = is_missing;
    if !may_call || session.is_duplicate() || was_active && !is_forgotten {
        return Next::Stay;
    }
    let owner = context.processes.get(home).clone();
    if is_forgotten {
        return rescue::make_anew(session, owner, context);
    }
    let script = if session.own_epoch == epoch {
        Handoff::settle(epoch, owner)
    } else {
        Handoff::take_over(epoch, owner)
    };
    let afresh = matches!(stage, None | Some(Stage::Prepared));
    Move { afresh, ..Move::new(script, context.now.elapsed) }.into()
}
