//! What servers and gateways report about a session: its load, its idleness, its saves, and where
//! its users are. Of all that, only the news about saves is stored.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Sessions;
use super::draft::SaveNews;
use crate::api::LoadFrom;
use crate::control::effect::Effect;
use crate::control::event::Observation;
use crate::engine::{Demand, Load, SessionId, Whereabouts};
use crate::handoff::wire::{Measures, Verb};

/// A change in load shows by 63% after this long.
const SMOOTHING: Duration = Duration::from_secs(10);
/// The engine is not told of a smaller change in load, so that a pool in balance comes to rest.
const LEAST_CHANGE: f64 = 0.1;
/// A source that has said nothing of a session for this long no longer counts.
const VIEW_LIFETIME: Duration = Duration::from_secs(45);
const MAX_VIEWS: usize = 64;

#[derive(Default)]
pub(super) struct Measured {
    /// Smoothed, and when it was last sampled.
    load: Option<(f64, Duration)>,
    /// The users that each source last saw, and when.
    views: BTreeMap<String, (Vec<Whereabouts>, Duration)>,
    pub saves: Option<SaveNews>,
}

impl Sessions {
    /// An observation stands in for the spec's geography until that is next edited.
    pub fn observe(
        &mut self,
        name: &str,
        Observation { whereabouts, motion, source, load }: Observation,
    ) {
        let Some(session) = self.table.id(name) else { return };
        if let Some(load) = load.filter(|_| self.load_from == LoadFrom::Reported) {
            self.sample_load(session, load);
        }
        let whereabouts = match source {
            Some(source) => whereabouts.and_then(|view| self.add_view(session, source, &view)),
            None => whereabouts,
        };
        let Some(whereabouts) = whereabouts else { return };
        match self.engine.demand(session) {
            demand if demand.motion == motion => self.engine.relocate(session, whereabouts),
            demand => self
                .engine
                .update_session(session, Demand { whereabouts, motion, ..demand.clone() }),
        }
    }

    /// The users that all sources see together, if there are any.
    fn add_view(
        &mut self,
        session: SessionId,
        source: String,
        view: &Whereabouts,
    ) -> Option<Whereabouts> {
        let now = self.now.elapsed;
        let views = &mut self.table[session].measured.get_or_insert_default().views;
        views.retain(|name, (_, seen)| *name != source && now < *seen + VIEW_LIFETIME);
        if !view.members().is_empty() && views.len() < MAX_VIEWS {
            views.insert(source, (view.members().to_vec(), now));
        }
        let mut members = Vec::new();
        for member in views.values().flat_map(|(members, _)| members) {
            if !members.contains(member) {
                members.push(member.clone());
            }
        }
        if members.len() > 1 { Some(Whereabouts::Group(members)) } else { members.pop() }
    }

    /// Takes what the owner of an active session says of it.
    pub(super) fn measure(&mut self, session: SessionId, measures: &Measures) {
        let load = match self.load_from {
            LoadFrom::Connections => measures.connections.map(f64::from),
            LoadFrom::Reported => measures.load,
            LoadFrom::Spec => None,
        };
        if let Some(load) = load {
            self.sample_load(session, load);
        }
        self.note_saves(session, measures);
        if let Some(idle) = measures.idle_seconds.filter(|_| measures.unsaved.is_none()) {
            self.end_if_idle(session, Duration::from_secs(idle));
        }
    }

    fn sample_load(&mut self, session: SessionId, sample: f64) {
        let (now, sample) = (self.now.elapsed, sample.clamp(0.0, Load::MAX_PER_SESSION));
        let load = &mut self.table[session].measured.get_or_insert_default().load;
        let smoothed = load.map_or(sample, |(load, then)| {
            sample + (load - sample) * (-(now - then).div_duration_f64(SMOOTHING)).exp()
        });
        *load = Some((smoothed, now));
        self.weigh(session);
    }

    /// Gives the engine a session's measured load. The spec's is the least, since a session with no
    /// connection still takes memory.
    pub(super) fn weigh(&mut self, session: SessionId) {
        let entry = &self.table[session];
        let Ok(least) = entry.record.demand.as_ref().map(|demand| demand.load) else { return };
        let measured = entry.measured.as_ref().and_then(|measured| measured.load);
        let measured = measured.filter(|_| self.load_from != LoadFrom::Spec);
        let load = measured.map_or(least, |(load, _)| Load::new(load).max(least));
        let demand = self.engine.demand(session);
        let change = (load.get() - demand.load.get()).abs();
        if load != demand.load && (load == least || change > LEAST_CHANGE * demand.load.get()) {
            self.engine.update_session(session, Demand { load, ..demand.clone() });
        }
    }

    fn note_saves(&mut self, session: SessionId, measures: &Measures) {
        let entry = &mut self.table[session];
        let Ok(status) = &entry.record.status else { return };
        let restored = measures.restored.as_ref();
        let news = SaveNews {
            state_epoch: status.state_epoch,
            unsaved: measures.unsaved.clone(),
            saved_at: restored.and_then(|restored| restored.saved_at.as_ref()?.parse().ok()),
            complete: restored.is_some_and(|restored| restored.complete),
        };
        let known = entry.measured.as_ref().and_then(|measured| measured.saves.as_ref());
        if known.map_or_else(|| news.bears_on(status), |known| *known != news) {
            entry.measured.get_or_insert_default().saves = Some(news);
            self.dirty.mark(session, self.now.elapsed);
        }
    }

    /// The server decides, since a client may have come meanwhile, and then reports it as finished.
    fn end_if_idle(&mut self, session: SessionId, idle: Duration) {
        let entry = &self.table[session];
        let limit = entry.record.extras.as_ref().and_then(|extras| extras.idle_timeout);
        let Some(((limit, timeout), home)) = limit
            .filter(|limit| idle >= *limit && entry.operation.is_none())
            .zip(self.handoff_timeout)
            .zip(self.engine.server_of(session))
        else {
            return;
        };
        if let Some(mut request) =
            self.request(session, self.processes.get(home), Verb::End, self.epoch(session), None)
        {
            request.call.idle_seconds = Some(limit.as_secs_f64().ceil() as u64);
            self.effects.push_back(Effect::Call { ticket: None, request, timeout });
        }
    }
}
