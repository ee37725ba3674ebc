//! Takes a session through its [`Move`], one write or call at a time.

use super::context::Context;
use super::draft::{Ownership, restoring};
use super::outbox::Outcome;
use super::session::Session;
use super::state::{Move, Next, Progress};
use super::{failures, losses, restate};
use crate::api::SessionStatus;
use crate::control::effect::{Effect, Report, Request};
use crate::control::event::Fate;
use crate::control::handoff::{Action, Step};
use crate::control::process::Process;
use crate::engine::Reason;
use crate::handoff::wire::Verb;

/// Makes, or repeats, the move's present write or call.
pub(super) fn act(
    handoff: &mut Move,
    progress: &mut Progress,
    session: &mut Session,
    context: &mut Context,
) -> Next {
    let Some(mut draft) = restate::draft(session, context) else { return Next::Rest };
    match handoff.script.action() {
        None => return failures::conclude(handoff, session, context),
        Some(Action::Intend { to }) => draft.intend(to, handoff.reason, context.operator),
        Some(Action::Commit { to, epoch }) => {
            draft.commit(to, epoch, handoff.reason, handoff.afresh);
            draft.plan(context.engine.plan(session.id));
            // Another try is no sign yet that its save can be loaded.
            draft.unserved(session.service.unloaded.as_ref().map(|it| it.cause.as_str()));
            match &handoff.loss {
                Some(loss) if handoff.afresh => {
                    losses::draft_failover(&mut draft, session, loss, Some(to), context);
                }
                Some(loss) => losses::draft_fallback(&mut draft, session, loss, to, context),
                None if handoff.afresh => {
                    losses::draft_lack_of_store(&mut draft, session, Some(to), context);
                }
                None => {}
            }
        }
        Some(Action::Abort { epoch }) => {
            draft.abort(handoff.script.winner(), epoch, handoff.failure.clone());
        }
        Some(Action::Call { server, verb, epoch, peer }) => {
            if verb == Verb::Activate {
                if is_better_off_at_source(session, server, context) {
                    let failure = Fate::Undelivered.because("it died or stopped answering");
                    return failures::fail(handoff, progress, session, failure, context);
                }
                session.fallbacks.set_called(session.epoch(), true);
            }
            if matches!(verb, Verb::Prepare | Verb::Load | Verb::Activate)
                && !handoff.is_aborted()
                && let Some(server) = context.processes.running(server)
            {
                let with_state = handoff.script.carries_state();
                context.suspects.arriving(session.id, server, with_state, context.now.elapsed);
            }
            let request = context.request(session, server, verb, epoch, peer.map(|peer| &**peer));
            return call(handoff, progress, session, verb, request, context);
        }
    }
    write(progress, session, draft.finish(), context)
}

/// Sends a status to the API server, and waits for it to be stored.
pub(super) fn write(
    progress: &mut Progress,
    session: &Session,
    status: SessionStatus,
    context: &mut Context,
) -> Next {
    let ticket = context.outbox.issue_ticket(session.id);
    progress.ticket = Some(ticket);
    progress.begin_write(Ownership::of(&status));
    let session = session.record.id.clone();
    context.outbox.send(Effect::Write { ticket, session, status: Box::new(status) });
    Next::Stay
}

/// A target that is out of reach is not called while the source can go on with nothing lost.
fn is_better_off_at_source(session: &Session, target: &Process, context: &Context) -> bool {
    let source = session.fallbacks.intact(session.epoch());
    source.is_some_and(|source| context.answers(source)) && !context.answers(target)
}

fn call(
    handoff: &mut Move,
    progress: &mut Progress,
    session: &mut Session,
    verb: Verb,
    request: Option<Request>,
    context: &mut Context,
) -> Next {
    let limit = context.settings.handoff_timeout;
    if verb == Verb::Release || verb == Verb::Activate && limit.is_none() {
        context.tell(request);
        return succeed(handoff, progress, session, context);
    }
    let Some((request, limit)) = request.zip(limit) else {
        let cause = "the server has no handoff port";
        return failures::give_up(handoff, progress, session, cause, context);
    };
    // The calls before the commit share one time limit.
    let timeout = match verb {
        Verb::Activate => Some(limit),
        _ => (handoff.began + limit).checked_sub(context.now.elapsed),
    };
    let Some(timeout) = timeout else {
        let cause = "the handoff's time ran out";
        return failures::give_up(handoff, progress, session, cause, context);
    };
    progress.ticket = Some(context.outbox.issue_ticket(session.id));
    context.outbox.send(Effect::Call { ticket: progress.ticket, request, timeout });
    Next::Stay
}

/// Goes on after the present write or call has succeeded.
pub(super) fn succeed(
    handoff: &mut Move,
    progress: &mut Progress,
    session: &mut Session,
    context: &mut Context,
) -> Next {
    progress.finish_write();
    let epoch = session.epoch();
    match handoff.script.step() {
        Step::Prepare => handoff.froze = Some(context.now.elapsed),
        Step::Load => {
            if let Some(source) = handoff.script.loser() {
                session.fallbacks.loaded(source, handoff.script.winner(), epoch.next());
            }
        }
        Step::Abort => {
            session.own_epoch = epoch;
            context.engine.cancel(session.id);
        }
        Step::Commit => {
            session.own_epoch = epoch;
            finish_commit(handoff, session, context);
        }
        Step::Activate => finish_activation(handoff, session, context),
        _ => {}
    }
    handoff.script.succeeded();
    Next::Act
}

fn finish_commit(handoff: &Move, session: &mut Session, context: &mut Context) {
    let reason = handoff.reason;
    let report = match session.status().and_then(|status| status.last_move.as_deref()) {
        Some(last) if reason != Reason::Placed => {
            Report::Moved { from: last.from.clone(), to: last.to.clone(), reason }
        }
        _ => Report::Placed { waited: context.now.elapsed - session.unplaced_since },
    };
    if context.engine.bound_for(session.id).is_some() {
        context.engine.confirm(session.id);
    } else {
        // The engine did not choose this server.
        context.follow_holder(session);
    }
    context.outbox.report(&session.record, report);
}

fn finish_activation(handoff: &Move, session: &mut Session, context: &mut Context) {
    if handoff.failed.is_none() {
        session.failures = 0;
    }
    context.mark_served(session);
    if session.status().and_then(restoring).is_some() {
        let server = handoff.script.winner().holder.uid.clone();
        context.outbox.outcomes.push(Outcome::Restored { server });
    }
    if !handoff.is_aborted()
        && let Some((froze, source)) = handoff.froze.zip(handoff.script.loser())
    {
        context.outbox.outcomes.push(Outcome::MoveEnded {
            from: source.holder.uid.clone(),
            to: handoff.script.winner().holder.uid.clone(),
            failure: None,
        });
        let now = context.now.elapsed;
        let report = Report::HandedOff { took: now - handoff.began, paused: now - froze };
        context.outbox.report(&session.record, report);
    }
}
