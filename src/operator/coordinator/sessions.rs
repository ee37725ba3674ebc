//! Keeps the engine's sessions in step with the stored ones, and with what is observed of them.

use std::sync::Arc;

use super::{Coordinator, Effect, Entry, Report};
use crate::api::{Holder, SessionPhase};
use crate::engine::{Demand, Mobility, ServerId, SessionId};
use crate::handoff::Epoch;
use crate::operator::inbox::Observation;
use crate::operator::records::SessionRecord;

impl Coordinator {
    /// Takes the latest version of the session with this name, or the news that there is none.
    pub fn observe_session(&mut self, name: &str, record: Option<Arc<SessionRecord>>) {
        let known = self.ids.get(name).copied();
        match (known, record) {
            (Some(session), Some(record)) if self.entry(session).record.id.uid == record.id.uid => {
                self.update(session, &record);
            }
            (known, record) => {
                if let Some(session) = known {
                    self.remove(session);
                }
                if let Some(record) = record {
                    self.add(record);
                }
            }
        }
    }

    /// An observation stands in for the spec's geography until that is next edited.
    pub fn observe_whereabouts(
        &mut self,
        name: &str,
        Observation { whereabouts, motion }: Observation,
    ) {
        let Some(&session) = self.ids.get(name) else { return };
        match self.engine.demand(session) {
            demand if demand.motion == motion => self.engine.relocate(session, whereabouts),
            demand => self
                .engine
                .update_session(session, Demand { whereabouts, motion, ..demand.clone() }),
        }
    }

    fn add(&mut self, record: Arc<SessionRecord>) {
        // A spec that cannot be used still has to be drained, if the session has a server.
        let demand = record
            .demand
            .clone()
            .unwrap_or(Demand { mobility: Mobility::OnDrain, ..Demand::default() });
        let session = self.engine.add_session(demand);
        self.ids.insert(record.id.name.clone(), session);
        self.phases[phase_of(&record)] += 1;
        self.warn_if_unreadable(&record);
        let entry = Entry {
            record,
            task: None,
            obstacle: None,
            homeless_since: self.now.elapsed,
            active_at: Epoch(0),
            failures: 0,
        };
        self.entries.insert(session, entry);
        self.adopt(session);
        self.pass_on_request(session);
    }

    pub(super) fn update(&mut self, session: SessionId, record: &Arc<SessionRecord>) {
        if record.id.version <= self.entry(session).record.id.version {
            return;
        }
        let old = std::mem::replace(&mut self.entry_mut(session).record, record.clone());
        self.phases[phase_of(&old)] -= 1;
        self.phases[phase_of(record)] += 1;
        if old.status.is_ok() {
            self.warn_if_unreadable(record);
        }
        if let Ok(demand) = record.demand.as_ref()
            && record.demand != old.demand
        {
            let mut demand = Demand {
                claimed_at: self.engine.demand(session).claimed_at.clone(),
                ..demand.clone()
            };
            if old.demand.as_ref().is_ok_and(|old| {
                (&old.whereabouts, &old.motion) == (&demand.whereabouts, &demand.motion)
            }) {
                let observed = self.engine.demand(session);
                demand.whereabouts = observed.whereabouts.clone();
                demand.motion = observed.motion.clone();
            }
            self.engine.update_session(session, demand);
        }
        self.status_changed(session);
        if record.wants != old.wants {
            self.pass_on_request(session);
        }
    }

    pub(super) fn remove(&mut self, session: SessionId) {
        self.release_deleted(session);
        self.drop_task(session);
        self.engine.remove_session(session);
        if let Some(entry) = self.entries.remove(&session) {
            self.phases[phase_of(&entry.record)] -= 1;
            self.ids.remove(&entry.record.id.name);
        }
    }

    /// Makes the engine agree with the stored status of a session that no task is changing.
    pub(super) fn adopt(&mut self, session: SessionId) {
        let Entry { record, task, .. } = self.entry(session);
        if task.as_ref().is_some_and(|task| !task.is_resting()) {
            return;
        }
        let (record, resting) = (record.clone(), task.is_some());
        let Ok(status) = &record.status else {
            // Nobody can say who owns it, so nothing may be done about it.
            return self.engine.set_suspended(session, true);
        };
        let home = status
            .holder
            .as_ref()
            .filter(|_| self.absence.is_none())
            .map(|holder| self.find_host(holder));
        if home != self.engine.server_of(session) {
            match home {
                Some(server) => self.engine.restore(session, server, status.plan().as_ref()),
                None => self.engine.unassign(session),
            }
            let now = self.now.elapsed;
            self.entry_mut(session).homeless_since = now;
        }
        let unusable = self.absence.is_some() || home.is_none() && record.demand.is_err();
        self.engine.set_suspended(session, resting || unusable);
        match home.filter(|_| status.migration.is_some()) {
            Some(owner) => self.abandon(session, owner),
            None if self.restated(session).is_none() => {}
            None if unusable => self.notes.urgent(session, self.now.elapsed),
            None => self.notes.later(session, self.now.elapsed),
        }
    }

    fn find_host(&mut self, holder: &Holder) -> ServerId {
        let (server, in_doubt) = self.hosts.find(&mut self.engine, holder);
        if in_doubt {
            self.effects.push_back(Effect::Verify(holder.clone()));
        }
        server
    }

    fn pass_on_request(&mut self, session: SessionId) {
        let record = self.entry(session).record.clone();
        let Some(name) = record.wants.as_deref().filter(|_| self.absence.is_none()) else { return };
        let refusal = match self.hosts.named(name) {
            _ if self.engine.demand(session).mobility == Mobility::Never => {
                "spec.movable is Never".to_owned()
            }
            None => "the pool has no such server".to_owned(),
            Some(server) => match self.engine.request_move(session, server) {
                Ok(()) => return,
                Err(exclusion) => format!("it is {exclusion}"),
            },
        };
        let message = format!("cannot move to {name}: {refusal}");
        self.report(session, Report::Warning { reason: "MoveRefused", message });
    }

    fn warn_if_unreadable(&mut self, record: &SessionRecord) {
        if let Err(error) = &record.status {
            let message = format!("{error}; the session is left alone until that is mended");
            self.effects.push_back(Effect::Report(
                record.id.clone(),
                Report::Warning { reason: "UnreadableStatus", message },
            ));
        }
    }
}

fn phase_of(record: &SessionRecord) -> usize {
    record.status.as_ref().ok().and_then(|status| status.phase).unwrap_or(SessionPhase::Pending)
        as usize
}
