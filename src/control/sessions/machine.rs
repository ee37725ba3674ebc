//! One session's step: from its state and an input to its next state, and to actions in the outbox.
//!
//! [`react`] is the table of what each input means in each state. It answers with a [`Next`], and
//! [`follow`] carries that out, which may lead to another. The states' own modules never call back
//! into this one.

use std::sync::Arc;
use std::time::Duration;

use super::context::Context;
use super::session::Session;
use super::state::{Next, Progress, State};
use super::{failures, losses, moving, rescue, restate, resting, unloadable};
use crate::api::reason::WarningReason;
use crate::control::event::CallFailure;
use crate::control::handoff::Step;
use crate::control::process::Process;
use crate::control::time::Backoff;
use crate::engine::{Assignment, Obstacle};
use crate::handoff::Epoch;
use crate::handoff::wire::Stage;

/// The wait before a write that got no answer is made again.
const WRITE_BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(50), longest: Duration::from_secs(2) };
/// The wait before a session whose move or write has failed is touched again.
const BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(60) };
/// The same on a server that is draining, which has only its grace period.
const DRAIN_BACKOFF: Backoff = Backoff { longest: Duration::from_secs(4), ..BACKOFF };

/// Something that has happened to a session. Answers and timers come only while it awaits their ticket.
pub(super) enum Input<'a> {
    /// It has a new stored version.
    Stored,
    /// Something else that its status depends on has changed.
    Review,
    /// A server has died, come back, or begun to drain.
    ServersChanged,
    /// The engine has chosen a server for it.
    Assigned(Assignment),
    /// The engine has none for it.
    Blocked(Obstacle),
    /// Its status may be out of date, and there is room for a write.
    MayRestate,
    /// It is known whether its owner lives, and there is room for a write.
    MayEndMove,
    /// Its owner's inventory has it at this stage, or not at all.
    Listed {
        stage: Option<Stage>,
        may_call: bool,
    },
    /// An inventory lists a copy that was frozen or loaded at `epoch`, perhaps by another operator.
    CopyFound {
        keeper: &'a Arc<Process>,
        epoch: Epoch,
    },
    /// Its write has been answered with a status that has the same owner as before.
    WriteAnswered,
    WriteRefused(String),
    /// Its write may have happened, or may yet.
    WriteUnanswered,
    Called(Result<(), CallFailure>),
    TimerRang,
    /// The operator is stopping.
    Stop,
}

pub(super) fn step(
    state: &mut State,
    session: &mut Session,
    input: Input<'_>,
    context: &mut Context,
) {
    let mut next = react(state, session, input, context);
    while !matches!(next, Next::Stay) {
        next = follow(state, session, next, context);
    }
}

fn react(
    state: &mut State,
    session: &mut Session,
    input: Input<'_>,
    context: &mut Context,
) -> Next {
    use State::{BackingOff, Interrupted, Moving, Restating, Resting};

    match (input, state) {
        (Input::Stored, state) => compare(state, session, context),
        (Input::Review, _) => Next::Review,
        (Input::TimerRang, _) => Next::Act,
        (Input::Listed { stage, may_call }, state) => {
            session.service.note_stage(stage);
            if matches!(state, Resting) {
                return resting::repair(session, stage, may_call, context);
            }
            session.service.missed = false;
            Next::Stay
        }
        (Input::CopyFound { keeper, epoch }, state) => {
            let is_news = rescue::add_copy(session, keeper, epoch);
            match state {
                Moving { handoff, progress } if is_news => {
                    rescue::call_off(handoff, progress, session, context).unwrap_or(Next::Stay)
                }
                _ if is_news => Next::Review,
                _ => Next::Stay,
            }
        }

        (Input::Assigned(assignment), _) => rescue::fall_back(session, context)
            .unwrap_or_else(|| resting::begin(session, assignment, context)),
        (Input::Blocked(obstacle), _) => rescue::fall_back(session, context)
            .unwrap_or_else(|| resting::wait_for_server(session, obstacle, context)),
        // The other states end with a review, which looks at the status again.
        (Input::MayRestate, Resting) => match restate::draft_if_stale(session, context) {
            Some(_) => Next::Restate,
            None => Next::Stay,
        },
        (Input::MayRestate, BackingOff { .. }) if losses::unrecorded(session).is_some() => {
            Next::Restate
        }
        (Input::MayEndMove, Interrupted) => rescue::fall_back(session, context)
            .unwrap_or_else(|| resting::abort_interrupted_move(session, context)),

        (Input::Called(answer), Moving { handoff, progress }) => {
            failures::note_call(handoff, session, answer.as_ref().err(), context);
            match answer {
                Ok(()) => moving::succeed(handoff, progress, session, context),
                Err(failure) => failures::fail(handoff, progress, session, failure, context),
            }
        }
        // The write lost to a change that does not matter to it.
        (Input::WriteAnswered, Moving { .. }) => Next::Act,
        // Only the abort lets anyone thaw the session, so that is never given up.
        (Input::WriteRefused(cause), Moving { handoff, progress })
            if progress.is_first_attempt() && handoff.script.step() != Step::Abort =>
        {
            warn_of_refusal(session, &cause, context);
            failures::give_up(handoff, progress, session, &cause, context)
        }
        (Input::ServersChanged, Moving { handoff, progress }) => {
            rescue::call_off(handoff, progress, session, context)
                .unwrap_or_else(|| failures::give_up_if_vain(handoff, progress, session, context))
        }
        // A move that has not frozen its session yet may be far from done.
        (Input::Stop, Moving { handoff, progress }) if handoff.script.step() == Step::Prepare => {
            failures::give_up(handoff, progress, session, "the operator is stopping", context)
        }

        (Input::WriteAnswered, Restating { .. }) => Next::Rest,
        (Input::WriteRefused(cause), Restating { progress }) if progress.is_first_attempt() => {
            warn_of_refusal(session, &cause, context);
            Next::BackOff
        }
        (
            Input::WriteRefused(_) | Input::WriteUnanswered,
            Moving { progress, .. } | Restating { progress },
        ) => write_again_later(progress, context),

        // A death or a drain outranks the wait.
        (Input::ServersChanged, BackingOff { was_draining, .. })
            if context.has_dead_home(session) || !*was_draining && context.is_draining(session) =>
        {
            session.failures = 0;
            Next::Rest
        }
        _ => Next::Stay,
    }
}

fn follow(state: &mut State, session: &mut Session, next: Next, context: &mut Context) -> Next {
    match next {
        Next::Stay => Next::Stay,
        Next::Act => act(state, session, context),
        Next::Review => review(state, session, context),
        Next::Rest => {
            *state = State::Resting;
            context.engine.cancel(session.id);
            Next::Review
        }
        Next::Move(handoff) => {
            *state = State::Moving { handoff, progress: take_from_engine(session, context) };
            Next::Act
        }
        Next::Restate => {
            *state = State::Restating { progress: take_from_engine(session, context) };
            Next::Act
        }
        Next::BackOff => {
            let backoff = if context.is_draining(session) { DRAIN_BACKOFF } else { BACKOFF };
            let time = backoff.after(session.failures.into());
            session.failures = session.failures.saturating_add(1);
            Next::Wait(time)
        }
        Next::Wait(time) => {
            context.engine.cancel(session.id);
            let mut progress = take_from_engine(session, context);
            let ticket = context.outbox.issue_ticket(session.id);
            progress.ticket = Some(ticket);
            context.outbox.wake_at(context.now.elapsed + time, ticket);
            *state = State::BackingOff { was_draining: context.is_draining(session), progress };
            Next::Review
        }
    }
}

/// Keeps the engine from deciding about a session that is becoming busy.
fn take_from_engine(session: &Session, context: &mut Context) -> Box<Progress> {
    context.engine.set_suspended(session.id, true);
    Progress::new(session.ownership())
}

fn act(state: &mut State, session: &mut Session, context: &mut Context) -> Next {
    match state {
        State::Moving { handoff, progress } => moving::act(handoff, progress, session, context),
        State::Restating { progress } => {
            if let Some(next) = rescue::fall_back(session, context) {
                return next;
            }
            let Some(status) = restate::draft_if_stale(session, context) else {
                return Next::Rest;
            };
            moving::write(progress, session, status, context)
        }
        _ => Next::Rest,
    }
}

fn review(state: &mut State, session: &mut Session, context: &mut Context) -> Next {
    match state {
        State::Moving { .. } | State::Restating { .. } => Next::Stay,
        State::BackingOff { .. } => {
            if matches!(resting::adopt(session, context), State::Resting) {
                resting::mark_if_stale(session, context);
            }
            Next::Stay
        }
        State::Resting | State::Unreadable | State::Interrupted => {
            *state = resting::adopt(session, context);
            let is_resting = matches!(state, State::Resting);
            let is_suspended = !is_resting || resting::is_set_aside(session, context);
            context.engine.set_suspended(session.id, is_suspended);
            if !is_resting {
                return Next::Stay;
            }
            if let Some(time) = unloadable::put_off(session, context) {
                return Next::Wait(time);
            }
            rescue::fall_back(session, context).unwrap_or_else(|| {
                resting::mark_if_stale(session, context);
                Next::Stay
            })
        }
    }
}

/// Compares a new version of a session with what its state expects.
///
/// A write counts as done when the stored ownership is the one that it was to bring about, whether
/// that is learnt from its answer or from the watch. So a lost answer costs nothing, and an edit to
/// the spec only means writing again.
fn compare(state: &mut State, session: &mut Session, context: &mut Context) -> Next {
    let Some(progress) = state.progress() else { return Next::Rest };
    if session.status().is_none() {
        return Next::Rest;
    }
    let stored = session.ownership();
    if progress.stored.matches(&stored) {
        return Next::Review;
    }
    match state {
        State::Moving { handoff, progress } if progress.has_written(&stored) => {
            moving::succeed(handoff, progress, session, context)
        }
        _ => Next::Rest,
    }
}

fn write_again_later(progress: &mut Progress, context: &mut Context) -> Next {
    if let Some((write, ticket)) = progress.write.as_mut().zip(progress.ticket) {
        context.outbox.wake_at(context.now.elapsed + WRITE_BACKOFF.after(write.unanswered), ticket);
        write.unanswered += 1;
    }
    Next::Stay
}

fn warn_of_refusal(session: &Session, cause: &str, context: &mut Context) {
    let message = format!("the API server refused its status: {cause}");
    context.outbox.warn(&session.record, WarningReason::WriteRefused, message);
}
