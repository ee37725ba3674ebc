//! The status of a session that is not moving: why it waits, a new address, a newer generation.
//!
//! Drafting takes the context mutably only because the engine brings its indexes up to date on demand.

use super::context::Context;
use super::draft::Draft;
use super::losses;
use super::processes::Saving;
use super::session::{Session, Standing};
use crate::api::SessionStatus;
use crate::api::reason::{Cause, LossReason, Named, SessionReason};
use crate::engine::{Algorithm, Availability, Demand, Input, ServerId};
use crate::handoff::wire::Refused;

/// Drafts the status that a session at rest should have, if that is not the one it has.
pub(super) fn draft_if_stale(session: &Session, context: &mut Context) -> Option<SessionStatus> {
    let mut draft = draft(session, context)?;
    match context.home(session) {
        Some(home) if keeps_its_server(session, home, context) => {
            let process = context.processes.get(home);
            if !context.processes.is_member(home) || process.address.is_empty() {
                return None;
            }
            draft.assigned(process);
            draft.plan(context.engine.plan(session.id));
            if let Some(loss) = losses::unrecorded(session) {
                draft.record_loss(loss);
            }
            if let Some(news) = session.save_news() {
                draft.saves(news.origin(), news.unsaved.as_deref());
            }
        }
        home => {
            let cause = why_pending(session, context)?;
            if let Some(home) = home {
                draft.orphan();
                draft_departure(&mut draft, session, home, context);
            }
            losses::draft_lack_of_store(&mut draft, session, None, context);
            let lacks_room =
                matches!(cause.reason, SessionReason::NoRoom | SessionReason::NoServers);
            draft.spec_problem(None);
            draft.awaits_pods(context.expects_pods && lacks_room);
            draft.pending(cause);
        }
    }
    let status = draft.finish();
    (session.status() != Some(&status)).then_some(status)
}

/// Drafts the stored status, brought up to the session's present spec.
pub(super) fn draft(session: &Session, context: &mut Context) -> Option<Draft> {
    let record = &session.record;
    let mut draft = Draft::new(session.status()?, &record.id, context.now.wall);
    draft.spec_problem(match &record.demand {
        Ok(demand) => context.engine.flaw(&demand.whereabouts).map(Cause::from),
        Err(problem) => Some(SessionReason::InvalidSpec.because(problem)),
    });
    draft.quarantine(context.suspects.quarantine(session.id).cloned());
    draft.unserved(session.service.trouble());
    let algorithm = context.engine.policy().algorithm;
    let unused = match &record.demand {
        Ok(demand) if context.missing_pool.is_none() => unused_field(demand, algorithm),
        _ => None,
    };
    draft.unused_field(algorithm, unused);
    Some(draft)
}

/// Drafts what becomes of the state that a session leaves behind on `home`.
fn draft_departure(draft: &mut Draft, session: &Session, home: ServerId, context: &Context) {
    if let Some(refusal) = session.refusal() {
        if session.had_state() {
            let loss = losses::dropped_by(context.processes.get(home));
            losses::draft_failover(draft, session, &loss, None, context);
        }
        if refusal == Refused::Taken {
            draft.give_up_restoring("another pool has taken its saves over");
        }
        return;
    }
    match &session.standing {
        Standing::Duplicate { winner, winner_is_placed } if !context.is_dead(home) => {
            let saves = losses::saving(session, None, context) != Some(Saving::Never);
            if saves && !winner_is_placed && losses::unrecorded(session).is_none() {
                // The winner goes on from the save, and reports what that lacks.
                return draft.forget_saves();
            }
            let message = format!("it gave way to {winner}, which does not have its state");
            draft.record_loss(LossReason::DuplicateKey.because(message));
        }
        _ => losses::draft_failover(draft, session, &context.loss(home), None, context),
    }
}

fn keeps_its_server(session: &Session, home: ServerId, context: &Context) -> bool {
    match context.availability(home) {
        Availability::Gone => false,
        // A server that is only presumed dead keeps a session until another can take it, which none
        // will if it is quarantined.
        Availability::Failed if context.suspects.quarantine(session.id).is_some() => false,
        _ => !session.is_duplicate() && session.refusal().is_none(),
    }
}

/// Why a session has no server. `None` if it is about to get one.
fn why_pending(session: &Session, context: &Context) -> Option<Cause<SessionReason>> {
    if let Some(message) = &context.missing_pool {
        return Some(SessionReason::PoolNotFound.because(message));
    }
    if let Standing::Duplicate { winner, .. } = &session.standing {
        return Some(SessionReason::DuplicateKey.because(format!(
            "the Session {winner} has the same key, and is the one that is served: delete one of them"
        )));
    }
    if session.shows_as_duplicate() {
        return Some(SessionReason::KeyFreed.because("the other Session with its key has gone"));
    }
    if let (Err(problem), None) = (&session.record.demand, context.home(session)) {
        return Some(SessionReason::InvalidSpec.because(problem));
    }
    if let Some(quarantine) = context.suspects.quarantine(session.id) {
        return Some(SessionReason::Quarantined.because(&quarantine.message));
    }
    let unloaded = session.service.unloaded.as_ref();
    let refusal = unloaded.map(|it| SessionReason::ActivationFailed.because(&it.cause));
    session.lasting_obstacle().map(Cause::from).or(refusal)
}

fn unused_field(demand: &Demand, algorithm: Algorithm) -> Option<&'static str> {
    let cadence = demand.cadence > 1 && !algorithm.reads(Input::Cadence);
    let motion = demand.motion.is_some() && !algorithm.reads(Input::Motion);
    cadence.then_some("spec.cadence").or(motion.then_some("spec.motion"))
}
