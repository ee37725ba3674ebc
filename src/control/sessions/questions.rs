//! What the rest of the controller, and the metrics, may ask about a pool's sessions.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::Sessions;
use super::session::Session;
use crate::api::{Observed, SessionPhase};
use crate::engine::{Availability, Gauges, Load, Obstacle, Pool, Usage};

impl Sessions {
    pub fn engine(&self) -> &Pool {
        &self.context.engine
    }

    pub fn count(&self, phase: SessionPhase) -> usize {
        self.table.count(phase)
    }

    pub fn backlog(&self) -> usize {
        self.engine().backlog() + self.context.dirty.len()
    }

    pub fn last_loss(&self) -> Option<Timestamp> {
        self.last_loss
    }

    pub fn quarantined(&self) -> usize {
        self.context.suspects.quarantined().len()
    }

    /// What the server with this UID carries.
    pub fn usage(&self, uid: &str) -> Usage {
        let server = self.context.processes.member(uid);
        server.map(|server| self.engine().usage(server)).unwrap_or_default()
    }

    /// The UIDs of the servers, members or not, that have sessions.
    pub fn occupied(&self) -> BTreeSet<String> {
        let all = self.context.processes.iter();
        let occupied = all.filter(|&(server, _)| self.engine().usage(server) != Usage::default());
        occupied.map(|(_, process)| process.holder.uid.clone()).collect()
    }

    /// Whether the server with this UID is known to have no running process.
    pub fn is_down(&self, uid: &str) -> bool {
        let server = self.context.processes.member(uid);
        server.is_some_and(|server| self.context.availability(server) == Availability::Gone)
    }

    /// Whether a session is on its way to the server with this UID, or is being activated there.
    pub fn is_moving_to(&self, uid: &str) -> bool {
        let mut scripts = self.table.busy().filter_map(|id| self.table.state(id).script());
        scripts.any(|script| script.winner().holder.uid == uid)
    }

    /// Whether no handoff is half done.
    pub fn is_at_rest(&self) -> bool {
        self.context.outbox.effects.is_empty()
            && self.table.busy().all(|id| self.table.state(id).script().is_none())
    }

    /// The name of the first of these servers whose sessions would not all find room elsewhere.
    pub fn undrainable<'a>(&self, uids: impl Iterator<Item = &'a str>) -> Option<&str> {
        let processes = &self.context.processes;
        let servers = uids.filter_map(|uid| processes.member(uid));
        Some(&processes.get(self.engine().undrainable(servers).next()?).holder.name)
    }

    /// Whether the server with this UID has more sessions to drain than the others have room for.
    pub fn has_nowhere_to_drain(&self, uid: &str) -> bool {
        self.undrainable([uid].into_iter()).is_some()
    }

    /// How many servers of `capacity` the sessions need, and whether any waits for room now. Those
    /// that cannot be served, or would give their room up, need none.
    pub fn need(&self, capacity: Load) -> (usize, bool) {
        let is_waiting = self.table.iter().any(|session| {
            matches!(session.lasting_obstacle(), Some(Obstacle::NoRoom | Obstacle::NoServers))
                && self.context.home(session).is_none()
                && !session.is_duplicate()
        });
        let counts = |id| {
            !self.table[id].is_duplicate()
                && self.table[id].service.unloaded.is_none()
                && !self.blanks.is_expendable(id)
        };
        (self.engine().servers_needed_for(capacity, counts), is_waiting)
    }

    /// Where the users of up to `limit` sessions are, if that is not where their specs say.
    pub fn observed(&self, only: Option<&str>, limit: usize) -> Vec<Observed> {
        let observed = |Session { id, record, .. }: &Session| {
            let whereabouts = &self.engine().demand(*id).whereabouts;
            let differs =
                record.demand.as_ref().is_ok_and(|stored| stored.whereabouts != *whereabouts);
            differs.then(|| Observed::new(&record.id.name, whereabouts))
        };
        match only {
            Some(name) => {
                Vec::from_iter(self.table.id(name).and_then(|id| observed(&self.table[id])))
            }
            None => self.table.iter().filter_map(observed).take(limit).collect(),
        }
    }

    /// The engine works these out on demand, which is why it has to be mutable.
    pub fn gauges(&mut self) -> Gauges {
        self.context.engine.gauges()
    }
}
