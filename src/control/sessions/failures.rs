//! What follows when a step of a move fails, or a server that the move waits for is lost.

use super::context::Context;
use super::outbox::Outcome;
use super::session::Session;
use super::state::{Move, Next, Progress};
use super::{losses, rescue, unloadable};
use crate::control::effect::Report;
use crate::control::event::{CallFailure, Fate};
use crate::control::handoff::{Action, Step};
use crate::handoff::wire::Refused;

/// How many targets a drain tries before it first backs off.
const DRAIN_TRIES: u8 = 8;

/// Fails the present step through no fault of a server's.
pub(super) fn give_up(
    handoff: &mut Move,
    progress: &mut Progress,
    session: &mut Session,
    cause: &str,
    context: &mut Context,
) -> Next {
    fail(handoff, progress, session, Fate::Unanswered.because(cause), context)
}

pub(super) fn fail(
    handoff: &mut Move,
    progress: &mut Progress,
    session: &mut Session,
    failure: CallFailure,
    context: &mut Context,
) -> Next {
    progress.write = None;
    let step = handoff.script.step();
    if step == Step::Freeze {
        let source = judge_source(session, failure.fate, context);
        if let (Source::Stuck { .. }, Some(unserved)) = (source, &mut session.service.unserved) {
            unserved.stuck = true;
        }
        if matches!(source, Source::Empty | Source::Stuck { had_state: false }) {
            go_on_without_state(handoff, session);
            return Next::Act;
        }
    }
    let winner = handoff.script.winner().clone();
    let is_dropped = step == Step::Activate && failure.fate == Fate::Refused(Refused::Dropped);
    // One that has just been made anew backs off like any other, or it would never come to rest.
    if is_dropped && handoff.loss.is_none() && rescue::best_fallback(session, context).is_none() {
        return rescue::make_anew(session, winner, context);
    }
    if handoff.script.carries_state()
        && handoff.failed.is_none()
        && let Some(source) = handoff.script.loser()
    {
        context.outbox.outcomes.push(Outcome::MoveEnded {
            from: source.holder.uid.clone(),
            to: winner.holder.uid.clone(),
            failure: Some(step.explain(&failure.message)),
        });
    }
    handoff.fail(&failure);
    // A later call that has overtaken this one is no fault of the server's.
    if step == Step::Activate && failure.fate != Fate::Refused(Refused::StaleEpoch) {
        let cause = format!("{} failed to activate it: {}", winner.holder.name, failure.message);
        match unloadable::refusal(failure.fate) {
            Some(refusal) if handoff.afresh && session.fallbacks.is_empty() => {
                unloadable::note(session, refusal, cause, context);
            }
            _ => {
                session.service.fail(cause);
                context.engine.set_unserved(session.id, true);
            }
        }
        // It has nothing to hand on, so the copy stands in.
        if is_dropped && let Some(unserved) = &mut session.service.unserved {
            unserved.stuck = true;
        }
    }
    context.outbox.report(&session.record, Report::StepFailed { step, cause: failure.message });
    Next::Act
}

/// What a freeze that has failed shows of the source.
#[derive(Clone, Copy)]
enum Source {
    MayHaveState,
    /// It has no state to hand over, and nobody else has a copy.
    Empty,
    /// It neither serves the session nor hands it on.
    Stuck {
        had_state: bool,
    },
}

fn judge_source(session: &Session, fate: Fate, context: &Context) -> Source {
    let never_began = session.service.unserved.as_ref().is_some_and(|it| it.never_began);
    let has_fallback = rescue::best_fallback(session, context).is_some();
    match fate {
        Fate::Refused(Refused::WrongStage) if !has_fallback => Source::Empty,
        Fate::Refused(Refused::WrongStage | Refused::Failed) if never_began => {
            Source::Stuck { had_state: session.had_state() }
        }
        _ => Source::MayHaveState,
    }
}

fn go_on_without_state(handoff: &mut Move, session: &Session) {
    if session.had_state()
        && let Some(source) = handoff.script.loser()
    {
        handoff.loss = Some(losses::dropped_by(source));
    }
    handoff.afresh = true;
    handoff.froze = None;
    handoff.script.go_on_without_state();
}

/// Notes what the answer to the present call says about the server that it went to.
pub(super) fn note_call(
    handoff: &Move,
    session: &mut Session,
    failure: Option<&CallFailure>,
    context: &mut Context,
) {
    let Some(Action::Call { server: process, .. }) = handoff.script.action() else { return };
    let step = handoff.script.step();
    let server = process.holder.uid.clone();
    let fate = failure.map(|failure| match failure.fate {
        // Its process has gone, so the call cannot have been obeyed.
        Fate::Refused(Refused::WrongInstance) => Fate::Undelivered,
        fate => fate,
    });
    let outcomes = &mut context.outbox.outcomes;
    if matches!(fate, Some(Fate::Undelivered | Fate::Unanswered)) {
        outcomes.push(Outcome::Unanswered { server: server.clone() });
    }
    if step == Step::Freeze {
        return;
    }
    if fate != Some(Fate::Unanswered)
        && let Some(running) = context.processes.running(process)
    {
        let was_delivered = fate != Some(Fate::Undelivered);
        context.suspects.call_ended(session.id, running, was_delivered, context.now.elapsed);
    }
    match fate.zip(failure) {
        None if step == Step::Activate => outcomes.push(Outcome::Arrived { server }),
        // Only the move's own activation is known to be the first.
        Some((Fate::Undelivered, _))
            if step == Step::Activate && handoff.script.carries_state() =>
        {
            session.fallbacks.set_called(session.epoch(), false);
        }
        None
        | Some((
            Fate::Undelivered
            | Fate::Refused(Refused::StaleEpoch | Refused::Draining | Refused::Dropped),
            _,
        )) => {}
        // These are the store's doing. A state that a move has brought is no save, though.
        Some((Fate::Refused(Refused::Taken | Refused::StoreUnavailable), _)) => {}
        Some((Fate::Refused(Refused::Unloadable), _)) if step == Step::Activate => {}
        Some((_, failure)) => {
            let cause = step.explain(&failure.message);
            outcomes.push(Outcome::NotTaken { server, session: session.id, cause });
        }
    }
}

/// Decides what follows a move whose script has run out.
pub(super) fn conclude(handoff: &Move, session: &mut Session, context: &mut Context) -> Next {
    let Some((step, fate)) = handoff.failed else { return Next::Rest };
    // The API server has refused the write, and would refuse the next.
    if step == Step::Commit && !handoff.script.carries_state() {
        return Next::BackOff;
    }
    if context.engine.bound_for(session.id).is_none() && context.has_dead_home(session) {
        return Next::Rest;
    }
    context.engine.cancel(session.id);
    if session.refusal().is_some() {
        return Next::Restate;
    }
    if (session.fallbacks.intact(session.epoch()).is_some()
        || fate == Fate::Refused(Refused::Dropped))
        && let Some(next) = rescue::fall_back(session, context)
    {
        return next;
    }
    // A target that gave no answer may have been killed by this session, which a probe will show.
    let another_may_do = context.is_draining(session)
        && matches!(step, Step::Prepare | Step::Load)
        && fate != Fate::Unanswered
        && session.failures < DRAIN_TRIES
        && context.engine.has_untried_server(session.id);
    if another_may_do {
        session.failures += 1;
        return Next::Rest;
    }
    Next::BackOff
}

/// Stops waiting for a server that will not answer.
pub(super) fn give_up_if_vain(
    handoff: &mut Move,
    progress: &mut Progress,
    session: &mut Session,
    context: &mut Context,
) -> Next {
    if !waits_in_vain(handoff, session, context) {
        return Next::Stay;
    }
    give_up(handoff, progress, session, "a server died or stopped answering", context)
}

fn waits_in_vain(Move { script, .. }: &Move, session: &Session, context: &Context) -> bool {
    let target_is_lost = script.carries_state() && !context.answers(script.winner());
    match (script.action(), script.step()) {
        // If the source is lost too, the target's copy is the better hope.
        (Some(Action::Commit { epoch, .. }), _) => {
            let source = session.fallbacks.intact(epoch);
            target_is_lost && source.is_some_and(|source| context.answers(source))
        }
        (_, Step::Prepare | Step::Freeze | Step::Load)
            if target_is_lost && context.is_draining(session) =>
        {
            true
        }
        // The target may have pulled the state before the source died.
        (_, Step::Load) => context.has_died(script.winner()),
        (Some(Action::Call { server, peer, .. }), _) => {
            peer.into_iter().chain([server]).any(|process| context.has_died(process))
        }
        _ => false,
    }
}
