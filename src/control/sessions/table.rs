//! A pool's sessions with their states, and the indexes that find them without a search.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::context::Context;
use super::machine::{self, Input};
use super::session::Session;
use super::state::State;
use crate::api::{SessionPhase, session_name};
use crate::control::effect::Ticket;
use crate::control::records::SessionRecord;
use crate::engine::SessionId;

#[derive(Default)]
pub(super) struct Table {
    entries: BTreeMap<SessionId, (Session, State)>,
    ids: HashMap<Arc<str>, SessionId>,
    /// The name that the sessions give their pool.
    pool: Box<str>,
    /// By key, those that have one from which their name does not follow.
    oddly_named: HashMap<String, Vec<SessionId>>,
    busy: BTreeSet<SessionId>,
    interrupted: BTreeSet<SessionId>,
    writing: BTreeSet<SessionId>,
    /// How many are in each phase.
    counts: [usize; 3],
}

impl Table {
    pub fn id(&self, name: &str) -> Option<SessionId> {
        self.ids.get(name).copied()
    }

    /// The session that a server means, which is not a later or an earlier one of that name.
    pub fn id_of(&self, name: &str, uid: &str) -> Option<SessionId> {
        self.id(name).filter(|&id| *self[id].record.id.uid == *uid)
    }

    /// The sessions with this key. The last is the one that gateways choose.
    pub fn with_key(&self, key: &str) -> Vec<SessionId> {
        let usual = self.id(&session_name(&self.pool, key));
        let odd = self.oddly_named.get(key).into_iter().flatten().copied();
        let mut ids: Vec<_> = odd.chain(self.id(key)).chain(usual).collect();
        ids.retain(|&id| self[id].record.key() == key);
        ids.sort_by_key(|&id| (Some(id) == usual, &self[id].record.id.name));
        ids.dedup();
        ids
    }

    pub fn get(&self, id: SessionId) -> Option<&Session> {
        self.entries.get(&id).map(|(session, _)| session)
    }

    pub fn state(&self, id: SessionId) -> &State {
        &self.entries[&id].1
    }

    /// Whether an answer with this ticket is still of use.
    pub fn awaits(&self, ticket: Ticket) -> bool {
        self.entries.get(&ticket.session).is_some_and(|(_, state)| state.awaits(ticket))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Session> {
        self.entries.values().map(|(session, _)| session)
    }

    pub fn busy(&self) -> impl Iterator<Item = SessionId> {
        self.busy.iter().copied()
    }

    pub fn interrupted(&self) -> impl Iterator<Item = SessionId> {
        self.interrupted.iter().copied()
    }

    /// How many status writes are in flight.
    pub fn writes(&self) -> usize {
        self.writing.len()
    }

    pub fn count(&self, phase: SessionPhase) -> usize {
        self.counts[phase as usize]
    }

    /// Gives a session an input, if it still exists. Nothing else changes a state.
    pub fn step(&mut self, id: SessionId, input: Input<'_>, context: &mut Context) {
        let Some((session, state)) = self.entries.get_mut(&id) else { return };
        machine::step(state, session, input, context);
        for (index, belongs) in [
            (&mut self.busy, state.is_busy()),
            (&mut self.interrupted, matches!(state, State::Interrupted)),
            (&mut self.writing, state.is_writing()),
        ] {
            if belongs {
                index.insert(id);
            } else {
                index.remove(&id);
            }
        }
    }

    pub fn insert(&mut self, session: Session) {
        self.ids.insert(session.record.id.name.clone(), session.id);
        self.counts[phase_of(&session.record)] += 1;
        self.pool.clone_from(&session.record.pool);
        self.index_key(session.id, &session.record);
        self.entries.insert(session.id, (session, State::Resting));
    }

    /// Takes a newer version of a session, and returns the older.
    pub fn replace(&mut self, id: SessionId, record: &Arc<SessionRecord>) -> Arc<SessionRecord> {
        self.counts[phase_of(record)] += 1;
        let old = std::mem::replace(&mut self[id].record, record.clone());
        // A key cannot be changed, but it is not known while the spec cannot be read.
        if old.own_key() != record.own_key() {
            self.forget_key(id, &old);
            self.index_key(id, record);
        }
        self.counts[phase_of(&old)] -= 1;
        old
    }

    pub fn remove(&mut self, id: SessionId) -> Option<Session> {
        let (session, _) = self.entries.remove(&id)?;
        self.counts[phase_of(&session.record)] -= 1;
        self.ids.remove(&session.record.id.name);
        for index in [&mut self.busy, &mut self.interrupted, &mut self.writing] {
            index.remove(&id);
        }
        self.forget_key(id, &session.record);
        Some(session)
    }

    fn index_key(&mut self, id: SessionId, record: &SessionRecord) {
        if let Some(key) = record.own_key()
            && !record.has_usual_name()
        {
            self.oddly_named.entry(key.to_owned()).or_default().push(id);
        }
    }

    fn forget_key(&mut self, id: SessionId, record: &SessionRecord) {
        if let Some(ids) = self.oddly_named.get_mut(record.key()) {
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.oddly_named.remove(record.key());
            }
        }
    }
}

impl Index<SessionId> for Table {
    type Output = Session;

    fn index(&self, id: SessionId) -> &Session {
        &self.entries[&id].0
    }
}

impl IndexMut<SessionId> for Table {
    fn index_mut(&mut self, id: SessionId) -> &mut Session {
        &mut self.entries.get_mut(&id).expect("every session in the engine has an entry").0
    }
}

fn phase_of(record: &SessionRecord) -> usize {
    let phase = record.status.as_ref().ok().and_then(|status| status.phase);
    phase.unwrap_or(SessionPhase::Pending) as usize
}
