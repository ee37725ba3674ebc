//! Tells the engine what a session needs: what its spec says, corrected by what is observed.

use super::context::Context;
use super::session::Session;
use crate::api::LoadFrom;
use crate::control::event::Observation;
use crate::control::records::SessionRecord;
use crate::engine::{Demand, Mobility};
use crate::handoff::wire::Measures;

/// The engine is not told of a smaller change in load, so that a pool in balance comes to rest.
const LEAST_CHANGE: f64 = 0.1;

/// A spec that cannot be used still has to be drained, if the session has a server.
pub(super) fn first(record: &SessionRecord) -> Demand {
    record.demand.clone().unwrap_or(Demand { mobility: Mobility::OnDrain, ..Demand::default() })
}

/// Takes the edits since the `old` version. Observed geography holds unless that is what was edited.
pub(super) fn follow_spec(session: &Session, old: &SessionRecord, context: &mut Context) {
    let Ok(stated) = &session.record.demand else { return };
    if session.record.demand == old.demand {
        return;
    }
    let known = context.engine.demand(session.id);
    let mut demand = Demand { claimed_at: known.claimed_at.clone(), ..stated.clone() };
    if let Ok(old) = &old.demand
        && old.whereabouts == stated.whereabouts
        && old.motion == stated.motion
    {
        demand.whereabouts = known.whereabouts.clone();
        demand.motion = known.motion.clone();
    }
    context.engine.update_session(session.id, demand);
    weigh(session, context);
}

/// An observation stands in for the spec's geography until that is next edited.
pub(super) fn observe(session: &mut Session, observation: Observation, context: &mut Context) {
    let Observation { mut whereabouts, motion, source, load } = observation;
    if context.settings.load_from == LoadFrom::Reported {
        sample_load(session, load, context);
    }
    if let Some((source, view)) = source.zip(whereabouts.as_ref()) {
        let measured = session.measured.get_or_insert_default();
        measured.set_view(source, view, context.now.elapsed);
        whereabouts = measured.whereabouts();
    }
    let Some(whereabouts) = whereabouts else { return };
    let known = context.engine.demand(session.id);
    if known.motion == motion {
        context.engine.relocate(session.id, whereabouts);
    } else {
        context.engine.update_session(session.id, Demand { whereabouts, motion, ..known.clone() });
    }
}

/// Takes the load that the owner of an active session reports.
pub(super) fn measure(session: &mut Session, measures: &Measures, context: &mut Context) {
    let load = match context.settings.load_from {
        LoadFrom::Connections => measures.connections.map(f64::from),
        LoadFrom::Reported => measures.load,
        LoadFrom::Spec => None,
    };
    sample_load(session, load, context);
}

fn sample_load(session: &mut Session, sample: Option<f64>, context: &mut Context) {
    if let Some(sample) = sample {
        session.measured.get_or_insert_default().sample_load(sample, context.now.elapsed);
        weigh(session, context);
    }
}

/// Gives the engine a session's measured load. The spec's is the least, since a session with no
/// connection still takes memory.
pub(super) fn weigh(session: &Session, context: &mut Context) {
    let Ok(least) = session.record.demand.as_ref().map(|demand| demand.load) else { return };
    let measured = match context.settings.load_from {
        LoadFrom::Spec => None,
        _ => session.measured.as_ref().and_then(|measured| measured.load()),
    };
    let load = measured.map_or(least, |load| load.max(least));
    let known = context.engine.demand(session.id);
    let change = (load.get() - known.load.get()).abs();
    if load != known.load && (load == least || change > LEAST_CHANGE * known.load.get()) {
        let stated_load = (load > least).then_some(least);
        context.engine.update_session(session.id, Demand { load, stated_load, ..known.clone() });
    }
}
