//! What is kept about each session.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Duration;

use super::measures::Measured;
use super::operation::Operation;
use super::unserved::Unserved;
use crate::api::SessionPhase;
use crate::control::records::SessionRecord;
use crate::engine::{Obstacle, SessionId};
use crate::handoff::Epoch;

pub(super) struct Entry {
    /// Changed only by [`Table::replace`].
    pub record: Arc<SessionRecord>,
    /// Set and taken only by [`Table::set_operation`].
    pub operation: Option<Box<Operation>>,
    /// Why it waits for a server, as the engine last said.
    pub obstacle: Option<Obstacle>,
    /// When it was last known to have no server.
    pub unplaced_since: Duration,
    /// The epoch at which its owner is known to be serving it.
    pub active_at: Epoch,
    /// Failures since its last success, which set how long it backs off after the next.
    pub failures: u8,
    /// The epoch that this operator itself last stored, and so may activate with no further write.
    pub own_epoch: Epoch,
    pub unserved: Option<Box<Unserved>>,
    /// Its owner's latest inventory left it out, though it had been serving it.
    pub missed: bool,
    pub measured: Option<Box<Measured>>,
}

impl Entry {
    /// Whether its status shows a move.
    pub fn is_moving(&self) -> bool {
        self.record.status.as_ref().is_ok_and(|status| status.migration.is_some())
    }

    /// Whether its owner will neither serve it nor hand it on.
    pub fn is_stuck(&self) -> bool {
        self.unserved.as_ref().is_some_and(|unserved| unserved.stuck)
    }
}

#[derive(Default)]
pub(super) struct Table {
    entries: BTreeMap<SessionId, Entry>,
    ids: HashMap<Arc<str>, SessionId>,
    /// Those that have an operation.
    busy: BTreeSet<SessionId>,
    /// How many are in each phase.
    counts: [usize; 3],
}

impl Table {
    pub fn id(&self, name: &str) -> Option<SessionId> {
        self.ids.get(name).copied()
    }

    pub fn get(&self, session: SessionId) -> Option<&Entry> {
        self.entries.get(&session)
    }

    pub fn operation(&mut self, session: SessionId) -> Option<&mut Operation> {
        self.entries.get_mut(&session)?.operation.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (SessionId, &Entry)> {
        self.entries.iter().map(|(&session, entry)| (session, entry))
    }

    /// The sessions that have an operation.
    pub fn operations(&self) -> impl Iterator<Item = (SessionId, &Operation)> {
        self.busy.iter().filter_map(|&session| Some((session, self[session].operation.as_deref()?)))
    }

    /// Returns the operation that it had.
    pub fn set_operation(
        &mut self,
        session: SessionId,
        operation: Option<Operation>,
    ) -> Option<Box<Operation>> {
        match operation {
            Some(_) => self.busy.insert(session),
            None => self.busy.remove(&session),
        };
        std::mem::replace(&mut self[session].operation, operation.map(Box::new))
    }

    pub fn count(&self, phase: SessionPhase) -> usize {
        self.counts[phase as usize]
    }

    pub fn insert(&mut self, session: SessionId, record: Arc<SessionRecord>, now: Duration) {
        self.ids.insert(record.id.name.clone(), session);
        self.counts[phase_of(&record)] += 1;
        let entry = Entry {
            record,
            operation: None,
            obstacle: None,
            unplaced_since: now,
            active_at: Epoch(0),
            failures: 0,
            own_epoch: Epoch(0),
            unserved: None,
            missed: false,
            measured: None,
        };
        self.entries.insert(session, entry);
    }

    /// Takes a newer version of a session, and returns the older.
    pub fn replace(
        &mut self,
        session: SessionId,
        record: Arc<SessionRecord>,
    ) -> Arc<SessionRecord> {
        self.counts[phase_of(&record)] += 1;
        let old = std::mem::replace(&mut self[session].record, record);
        self.counts[phase_of(&old)] -= 1;
        old
    }

    pub fn remove(&mut self, session: SessionId) {
        if let Some(entry) = self.entries.remove(&session) {
            self.counts[phase_of(&entry.record)] -= 1;
            self.ids.remove(&entry.record.id.name);
        }
    }
}

impl Index<SessionId> for Table {
    type Output = Entry;

    fn index(&self, session: SessionId) -> &Entry {
        &self.entries[&session]
    }
}

impl IndexMut<SessionId> for Table {
    fn index_mut(&mut self, session: SessionId) -> &mut Entry {
        self.entries.get_mut(&session).expect("every session in the engine has an entry")
    }
}

fn phase_of(record: &SessionRecord) -> usize {
    let phase = record.status.as_ref().ok().and_then(|status| status.phase);
    phase.unwrap_or(SessionPhase::Pending) as usize
}
