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

use super::inbox::Observation;
use super::records::SessionRecord;
use crate::api::{Holder, SessionPhase};
use crate::engine::{
    Availability, Decision, Demand, Gauges, Load, Mobility, Obstacle, Policy, Pool, ServerId,
    SessionId, Usage,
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

    /// Takes the latest version of the session with this name, or the news that there is none.
    pub fn observe_session(&mut self, name: &str, record: Option<Arc<SessionRecord>>) {
        let known = self.ids.get(name).copied();
        match (known, record) {
            (Some(session), Some(record)) if self.entry(session).record.id.uid == record.id.uid => {
                self.update(session, &record);
            }
            (known, record) => {
                known.into_iter().for_each(|session| self.remove(session));
                record.into_iter().for_each(|record| self.add(record));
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

    fn update(&mut self, session: SessionId, record: &Arc<SessionRecord>) {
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
                (demand.whereabouts, demand.motion) =
                    (observed.whereabouts.clone(), observed.motion.clone());
            }
            self.engine.update_session(session, demand);
        }
        self.status_changed(session);
        if record.wants != old.wants {
            self.pass_on_request(session);
        }
    }

    fn remove(&mut self, session: SessionId) {
        self.release_deleted(session);
        self.drop_task(session);
        self.engine.remove_session(session);
        if let Some(entry) = self.entries.remove(&session) {
            self.phases[phase_of(&entry.record)] -= 1;
            self.ids.remove(&entry.record.id.name);
        }
    }

    /// Makes the engine agree with the stored status of a session that no task is changing.
    fn adopt(&mut self, session: SessionId) {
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

fn phase_of(record: &SessionRecord) -> usize {
    record.status.as_ref().ok().and_then(|status| status.phase).unwrap_or(SessionPhase::Pending)
        as usize
}
