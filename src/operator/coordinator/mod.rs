//! Everything that decides what happens to one pool's sessions, with no I/O.
//!
//! The coordinator joins the engine, which says where sessions should be, to the stored statuses,
//! which say where they are. Records, answers and the time go in; [`Effect`]s come out. The pool's
//! task carries them out for real, and the simulation against a hostile imitation.
//!
//! The stored status always wins. A decision is assumed in the engine, written conditionally, and
//! confirmed when the write is seen; a status that says anything unexpected is simply adopted.

mod effects;
mod hosts;
mod notes;
mod repair;
mod sessions;
#[cfg(test)]
mod simulation;
mod sites;
mod status;
mod tasks;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

pub use effects::{Effect, Loss, Report, Request, Ticket, Written};
pub use hosts::{Member, Party};

use super::records::SessionRecord;
use crate::api::{Holder, SessionPhase};
use crate::engine::{
    Availability, Decision, Gauges, Load, Obstacle, Policy, Pool, SessionId, Usage,
};
use crate::handoff::Epoch;
use hosts::Hosts;
use notes::Notes;
use tasks::Task;

/// Status writes in flight. More gains the API server nothing.
const WRITE_WINDOW: usize = 32;
/// Optional work stops at this many, so that a new session never queues behind much of it.
const OPTIONAL_WRITE_WINDOW: usize = 3;

/// Sessions that are looked at for optional moves in one turn, which takes about a millisecond.
/// News, and other pools, get their turn in between.
const LOOKS_PER_TURN: usize = 1024;

/// The time on a clock that only goes forward, and on the wall.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub elapsed: Duration,
    pub wall: Timestamp,
}

pub struct Settings {
    pub policy: Policy,
    /// How long a handoff may take, if the pool has them.
    pub handoff_timeout: Option<Duration>,
}

struct Entry {
    record: Arc<SessionRecord>,
    task: Option<Box<Task>>,
    /// Why it waits for a server, as the engine last said.
    obstacle: Option<Obstacle>,
    /// When it was last known to have no server.
    homeless_since: Duration,
    /// The epoch at which its owner is known to be serving it.
    active_at: Epoch,
    /// Failures since its last success, which set how long it rests after the next.
    failures: u8,
}

pub struct Coordinator {
    engine: Pool,
    hosts: Hosts,
    entries: BTreeMap<SessionId, Entry>,
    ids: HashMap<Arc<str>, SessionId>,
    /// Why there is no pool, if there is none. Its sessions are then only marked as pending.
    absence: Option<String>,
    handoff_timeout: Option<Duration>,
    now: Now,
    slot_ends: Duration,
    timers: BTreeSet<(Duration, Ticket)>,
    /// Ghosts to ask about again, and when.
    doubts: BTreeMap<Holder, Duration>,
    notes: Notes,
    effects: VecDeque<Effect>,
    tickets: u64,
    /// Tasks that are writing, or waiting to try a write again.
    writing: usize,
    /// What is left of this turn's looks.
    looks: usize,
    phases: [usize; 3],
    retiring: bool,
}

impl Coordinator {
    pub fn new(settings: Settings, now: Now) -> Self {
        Self {
            slot_ends: now.elapsed + settings.policy.slot,
            engine: Pool::new(settings.policy),
            hosts: Hosts::default(),
            entries: BTreeMap::new(),
            ids: HashMap::new(),
            absence: None,
            handoff_timeout: settings.handoff_timeout,
            now,
            timers: BTreeSet::new(),
            doubts: BTreeMap::new(),
            notes: Notes::default(),
            effects: VecDeque::new(),
            tickets: 0,
            writing: 0,
            looks: LOOKS_PER_TURN,
            phases: [0; 3],
            retiring: false,
        }
    }

    /// For the sessions of a pool that does not exist.
    pub fn without_pool(name: &str, now: Now) -> Self {
        let absence = Some(format!("there is no ServerPool {name:?} in this namespace: create it"));
        Self {
            absence,
            ..Self::new(Settings { policy: Policy::default(), handoff_timeout: None }, now)
        }
    }

    pub fn configure(&mut self, settings: Settings) {
        self.slot_ends = self.slot_ends.min(self.now.elapsed + settings.policy.slot);
        self.handoff_timeout = settings.handoff_timeout;
        let (old, new) = (self.engine.policy(), &settings.policy);
        if (&old.sites, old.algorithm) != (&new.sites, new.algorithm) {
            self.entries.keys().for_each(|&session| self.notes.later(session, self.now.elapsed));
        }
        self.engine.set_policy(settings.policy);
    }

    pub fn set_members(&mut self, members: Vec<Member>) {
        for server in self.hosts.set_members(&mut self.engine, members) {
            for session in self.engine.sessions_on(server).collect::<Vec<_>>() {
                self.adopt(session);
            }
        }
        self.give_up_on_the_dead();
    }

    /// The answer to [`Effect::Verify`].
    pub fn verified(&mut self, holder: Holder, gone: bool) {
        match self.hosts.unverified(&self.engine, &holder) {
            Some(ghost) if gone => {
                hosts::set_availability(&mut self.engine, ghost, Availability::Gone);
                self.give_up_on_the_dead();
            }
            Some(_) => drop(self.doubts.insert(holder, self.now.elapsed + Duration::from_secs(1))),
            None => {}
        }
    }

    /// Moves the clock on, and begins a turn. Returns how many slots ended before there was time
    /// to look at every session that was due in them.
    pub fn advance(&mut self, now: Now) -> u64 {
        self.now = now;
        let cut_short = std::mem::replace(&mut self.looks, LOOKS_PER_TURN) == 0;
        while let Some(&(_, ticket)) = self.timers.first().filter(|(due, _)| *due <= now.elapsed) {
            self.timers.pop_first();
            self.timer_rang(ticket);
        }
        let doubts = self.doubts.extract_if(.., |_, due| *due <= now.elapsed);
        self.effects.extend(doubts.map(|(holder, _)| Effect::Verify(holder)));
        let Some(overdue) = now.elapsed.checked_sub(self.slot_ends) else { return 0 };
        let slot = self.engine.policy().slot;
        let skipped = (overdue.as_nanos() / slot.as_nanos()) as u64;
        self.slot_ends += Duration::from_nanos_u128(slot.as_nanos() * u128::from(skipped + 1));
        self.engine.end_slots(skipped + 1);
        self.hosts.sweep(&mut self.engine);
        self.engine.start_slot();
        skipped + u64::from(cut_short)
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub fn next_deadline(&self) -> Duration {
        if self.looks == 0 {
            return self.now.elapsed;
        }
        let timer = self.timers.first().map(|(due, _)| *due);
        let note = self.notes.next_due().filter(|due| *due > self.now.elapsed);
        timer
            .into_iter()
            .chain(note)
            .chain(self.doubts.values().copied())
            .fold(self.slot_ends, Duration::min)
    }

    pub fn poll(&mut self) -> Option<Effect> {
        while self.effects.is_empty() && !self.retiring && self.writing < WRITE_WINDOW {
            let unhurried = self.writing < OPTIONAL_WRITE_WINDOW;
            if let Some(decision) = self.engine.poll_required() {
                self.carry_out(&decision);
            } else if let Some(session) = self.notes.pop_urgent(self.now.elapsed) {
                self.write_note(session);
            } else if let Some(decision) =
                unhurried.then(|| self.engine.poll_optional(&mut self.looks)).flatten()
            {
                self.carry_out(&decision);
            } else if let Some(session) =
                unhurried.then(|| self.notes.pop_later(self.now.elapsed)).flatten()
            {
                self.write_note(session);
            } else {
                break;
            }
        }
        self.effects.pop_front()
    }

    /// Begins nothing new from here on.
    pub fn retire(&mut self) {
        self.retiring = true;
        self.abort_unfrozen_moves();
    }

    pub fn is_retiring(&self) -> bool {
        self.retiring
    }

    /// Whether no handoff is half done.
    pub fn is_at_rest(&self) -> bool {
        self.effects.is_empty()
            && self
                .entries
                .values()
                .all(|entry| entry.task.as_ref().is_none_or(|task| task.step().is_none()))
    }

    pub fn engine(&self) -> &Pool {
        &self.engine
    }

    pub fn gauges(&mut self) -> Gauges {
        self.engine.gauges()
    }

    /// How many servers of `capacity` the sessions need, and whether any waits for room now.
    pub fn need(&mut self, capacity: Load) -> (usize, bool) {
        let lacks_room =
            |entry: &Entry| matches!(entry.obstacle, Some(Obstacle::NoRoom | Obstacle::NoServers));
        let mut homeless =
            self.entries.iter().filter(|(session, _)| self.engine.server_of(**session).is_none());
        let waiting = homeless.any(|(_, entry)| lacks_room(entry));
        (self.engine.servers_needed(capacity), waiting)
    }

    /// What the member with this UID carries.
    pub fn usage(&self, uid: &str) -> Usage {
        self.hosts.member(uid).map(|server| self.engine.usage(server)).unwrap_or_default()
    }

    /// The UIDs of the servers, members or not, that have sessions.
    pub fn occupied(&self) -> BTreeSet<String> {
        let occupied =
            self.hosts.iter().filter(|&(server, _)| self.engine.usage(server) != Usage::default());
        occupied.map(|(_, party)| party.holder.uid.clone()).collect()
    }

    pub fn sessions_in(&self, phase: SessionPhase) -> usize {
        self.phases[phase as usize]
    }

    pub fn backlog(&self) -> usize {
        self.engine.backlog() + self.notes.len()
    }

    fn carry_out(&mut self, decision: &Decision) {
        match *decision {
            Decision::Assign(assignment) => self.begin(assignment),
            Decision::Revise(session) => self.notes.urgent(session, self.now.elapsed),
            Decision::Wait(session, obstacle) => {
                self.entry_mut(session).obstacle = Some(obstacle);
                self.notes.urgent(session, self.now.elapsed);
            }
        }
    }

    fn report(&mut self, session: SessionId, report: Report) {
        self.effects.push_back(Effect::Report(self.entry(session).record.id.clone(), report));
    }

    fn entry(&self, session: SessionId) -> &Entry {
        &self.entries[&session]
    }

    fn entry_mut(&mut self, session: SessionId) -> &mut Entry {
        self.entries.get_mut(&session).expect("every session in the engine has an entry")
    }
}
