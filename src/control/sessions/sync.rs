//! Keeps the engine's sessions in step with the stored ones, and with what is observed of them.

use std::sync::Arc;

use super::Sessions;
use super::table::Entry;
use crate::api::reason::{ConditionType, Named, WarningReason};
use crate::api::{Holder, Observed};
use crate::control::effect::{Effect, Report};

use crate::control::records::SessionRecord;
use crate::engine::{Demand, Mobility, ServerId, SessionId};

impl Sessions {
    /// Takes the latest version of the session with this name, or `None` if there is none.
    pub fn observe_session(&mut self, name: &str, record: Option<Arc<SessionRecord>>) {
        let known = self.table.id(name);
        match (known, record) {
            (Some(session), Some(record)) if self.table[session].record.id.uid == record.id.uid => {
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

    fn add(&mut self, record: Arc<SessionRecord>) {
        // A spec that cannot be used still has to be drained, if the session has a server.
        let demand = record
            .demand
            .clone()
            .unwrap_or(Demand { mobility: Mobility::OnDrain, ..Demand::default() });
        let session = self.engine.add_session(demand);
        self.warn_if_unreadable(&record);
        self.suspects.read(session, None, &record);
        self.endings.reschedule(session, None, record.expires());
        self.note_loss(&record);
        self.table.insert(session, record, self.now.elapsed);
        self.adopt(session);
        self.pass_on_request(session);
    }

    pub(super) fn update(&mut self, session: SessionId, record: &Arc<SessionRecord>) {
        if record.id.version <= self.table[session].record.id.version {
            return;
        }
        let old = self.table.replace(session, record.clone());
        self.suspects.read(session, Some(&old), record);
        if old.expires() != record.expires() {
            self.endings.reschedule(session, old.expires(), record.expires());
        }
        self.note_loss(record);
        self.check_trouble(session, &old);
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
            self.weigh(session);
        }
        self.status_changed(session);
        if record.wants != old.wants {
            self.pass_on_request(session);
        }
    }

    pub(super) fn remove(&mut self, session: SessionId) {
        self.release_deleted(session);
        self.drop_operation(session);
        self.engine.remove_session(session);
        self.suspects.forget(session);
        self.fallbacks.forget(session);
        self.interrupted.remove(&session);
        self.requests.remove(&session);
        self.endings.forget(session, self.table[session].record.expires());
        self.table.remove(session);
    }

    /// Makes the engine agree with the stored status of a session that no operation is changing.
    pub(super) fn adopt(&mut self, session: SessionId) {
        let Entry { record, operation, .. } = &self.table[session];
        if operation.as_ref().is_some_and(|operation| !operation.is_backing_off()) {
            return;
        }
        let (record, backing_off) = (record.clone(), operation.is_some());
        let Ok(status) = &record.status else {
            // Nobody can say who owns it, so nothing may be done about it.
            return self.engine.set_suspended(session, true);
        };
        self.follow_holder(session);
        let home = self.engine.server_of(session);
        let unusable = self.missing_pool.is_some() || home.is_none() && record.demand.is_err();
        if home.is_none_or(|home| self.engine.offer(home).availability.is_dead())
            && self.best_fallback(session).is_none()
        {
            self.suspects.state_lost(session);
        }
        let unusable = unusable || self.suspects.quarantine(session).is_some();
        let is_interrupted = home.is_some() && status.migration.is_some();
        self.engine.set_suspended(session, backing_off || unusable || is_interrupted);
        if is_interrupted {
            self.interrupted.insert(session);
            return;
        }
        self.interrupted.remove(&session);
        if !backing_off && self.fall_back(session) || self.restated(session).is_none() {
            return;
        }
        match unusable || self.table[session].unserved.is_some() {
            true => self.dirty.mark_urgent(session, self.now.elapsed),
            false => self.dirty.mark(session, self.now.elapsed),
        }
    }

    /// Puts a session, in the engine, on the server that its stored status names.
    pub(super) fn follow_holder(&mut self, session: SessionId) {
        let record = self.table[session].record.clone();
        let Ok(status) = &record.status else { return };
        let holder = status.holder.as_ref().filter(|_| self.missing_pool.is_none());
        let home = holder.map(|holder| self.find_process(holder));
        if home != self.engine.server_of(session) {
            match home {
                Some(server) => self.engine.restore(session, server, status.plan().as_ref()),
                None => self.engine.unassign(session),
            }
            self.table[session].unplaced_since = self.now.elapsed;
        }
    }

    fn find_process(&mut self, holder: &Holder) -> ServerId {
        let (server, in_doubt) = self.processes.find(&mut self.engine, holder);
        if in_doubt {
            self.effects.push_back(Effect::Verify {
                holder: holder.clone(),
                endpoint: None,
                is_down: false,
            });
        }
        server
    }

    fn note_loss(&mut self, record: &SessionRecord) {
        self.last_loss = self
            .last_loss
            .max(record.condition(ConditionType::StateLost).map(|loss| loss.last_transition_time));
    }

    /// Where the users of up to `limit` sessions are, if that is not where their specs say.
    pub fn observed(&self, only: Option<&str>, limit: usize) -> Vec<Observed> {
        let observed = |session: SessionId| {
            let (record, whereabouts) =
                (&self.table[session].record, &self.engine.demand(session).whereabouts);
            let differs =
                record.demand.as_ref().is_ok_and(|stored| stored.whereabouts != *whereabouts);
            differs.then(|| Observed::new(&record.id.name, whereabouts))
        };
        match only {
            Some(name) => self.table.id(name).and_then(observed).into_iter().collect(),
            None => {
                self.table.iter().filter_map(|(session, _)| observed(session)).take(limit).collect()
            }
        }
    }

    fn warn_if_unreadable(&mut self, record: &SessionRecord) {
        if let Err(error) = &record.status {
            let message = format!("{error}; the session is left alone until that is mended");
            self.effects.push_back(Effect::Report(
                record.id.clone(),
                Report::Warning(WarningReason::UnreadableStatus.because(message)),
            ));
        }
    }
}
