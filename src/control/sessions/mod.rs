//! What happens to a pool's sessions.
//!
//! This joins the engine, which says where sessions should be, to the stored statuses, which say
//! where they are. The stored status always wins. A decision is assumed in the engine, written
//! conditionally, and confirmed when the write is seen; a status that says anything unexpected is
//! simply adopted.

mod dirty;
mod draft;
mod endings;
mod failures;
mod fallbacks;
mod measures;
mod moves;
mod operation;
mod processes;
mod repair;
mod requests;
mod rescue;
mod restate;
mod sites;
mod slots;
mod suspects;
mod sync;
mod table;
#[cfg(test)]
mod tests;
mod unserved;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use jiff::Timestamp;

use dirty::Dirty;
use endings::Endings;
use fallbacks::Fallbacks;
use operation::InFlight;
use processes::Processes;
use slots::Slots;
use suspects::Suspects;
use table::Table;

use super::effect::{Effect, Report};
use super::process::Process;
use super::time::Now;
use crate::api::{Holder, LoadFrom, SessionPhase};
use crate::engine::{
    Assignment, Availability, Decision, Gauges, Load, Mobility, Obstacle, Offer, Policy, Pool,
    SessionId, Usage,
};
use crate::handoff::wire::PoolId;

/// Status writes in flight. More gains the API server nothing.
const WRITE_WINDOW: usize = 32;
/// Optional work stops at this many, so that a new session never queues behind much of it.
const OPTIONAL_WRITE_WINDOW: usize = 3;

pub struct Settings {
    pub policy: Policy,
    /// How long a handoff may take, if the pool has them.
    pub handoff_timeout: Option<Duration>,
    pub load_from: LoadFrom,
    /// What servers are told of the pool.
    pub id: Option<PoolId>,
}

/// How a session's calls went, which is evidence about servers. These go by their UIDs.
pub enum Outcome {
    Arrived {
        server: String,
    },
    /// It was called to take a session, and did not.
    NotTaken {
        server: String,
        session: SessionId,
        cause: String,
    },
    Unanswered {
        server: String,
    },
    /// Of a move with a handoff.
    MoveEnded {
        from: String,
        to: String,
        failure: Option<String>,
    },
}

pub struct Sessions {
    engine: Pool,
    processes: Processes,
    table: Table,
    dirty: Dirty,
    in_flight: InFlight,
    slots: Slots,
    suspects: Suspects,
    fallbacks: Fallbacks,
    endings: Endings,
    /// The sessions whose status may show a move that no operation here is driving.
    interrupted: BTreeSet<SessionId>,
    /// The sessions that may have a request for a move.
    requests: BTreeSet<SessionId>,
    /// The time of the latest loss that any status has told of.
    last_loss: Option<Timestamp>,
    /// More pods are coming for the sessions that lack room.
    expects_pods: bool,
    effects: VecDeque<Effect>,
    outcomes: Vec<Outcome>,
    /// Marks the moves that this operator begins.
    operator: u64,
    now: Now,
    handoff_timeout: Option<Duration>,
    load_from: LoadFrom,
    pool: Option<PoolId>,
    /// The server that last answered has a store, so a crash may have lost nothing.
    saving: bool,
    /// Says that there is no pool, if there is none. Its sessions are then only marked as pending.
    missing_pool: Option<String>,
    stopping: bool,
}

impl Sessions {
    pub(super) fn new(operator: u64) -> Self {
        let policy = Policy::default();
        Self {
            slots: Slots::new(policy.slot),
            engine: Pool::new(policy),
            processes: Processes::default(),
            table: Table::default(),
            dirty: Dirty::default(),
            in_flight: InFlight::default(),
            suspects: Suspects::default(),
            fallbacks: Fallbacks::default(),
            endings: Endings::default(),
            interrupted: BTreeSet::new(),
            requests: BTreeSet::new(),
            last_loss: None,
            expects_pods: false,
            effects: VecDeque::new(),
            outcomes: Vec::new(),
            operator,
            now: Now::default(),
            handoff_timeout: None,
            load_from: LoadFrom::default(),
            pool: None,
            saving: false,
            missing_pool: None,
            stopping: false,
        }
    }

    /// For the sessions of a pool that does not exist.
    pub(super) fn without_pool(name: &str) -> Self {
        let message = format!("there is no ServerPool {name:?} in this namespace: create it");
        Self { missing_pool: Some(message), ..Self::new(0) }
    }

    pub(super) fn configure(
        &mut self,
        Settings { policy, handoff_timeout, load_from, id }: Settings,
    ) {
        let (old, slot_ends) = (self.engine.policy(), self.now.elapsed + policy.slot);
        match self.engine.slot() {
            0 if old.slot != policy.slot => self.slots = Slots::new(slot_ends),
            _ => self.slots.end_by(slot_ends),
        }
        if (&old.sites, old.algorithm) != (&policy.sites, policy.algorithm) {
            self.table.iter().for_each(|(session, _)| self.dirty.mark(session, self.now.elapsed));
        }
        self.handoff_timeout = handoff_timeout;
        self.pool = id;
        self.engine.set_policy(policy);
        if std::mem::replace(&mut self.load_from, load_from) != load_from {
            for session in self.table.iter().map(|(session, _)| session).collect::<Vec<_>>() {
                self.weigh(session);
            }
        }
    }

    pub(super) fn set_servers(&mut self, servers: impl Iterator<Item = (Process, Offer)>) {
        for server in self.processes.set_members(&mut self.engine, servers) {
            for session in self.engine.sessions_on(server).collect::<Vec<_>>() {
                self.adopt(session);
            }
        }
        self.stop_waiting_in_vain();
    }

    /// The answer to [`Effect::Verify`].
    pub(super) fn verified(&mut self, holder: Holder, gone: bool) {
        if self.processes.verified(&mut self.engine, holder, gone, self.now.elapsed) {
            self.stop_waiting_in_vain();
        }
    }

    /// Moves the clock on, and begins a turn.
    pub(super) fn advance(&mut self, now: Now) {
        self.now = now;
        while let Some(ticket) = self.in_flight.pop_timer(now.elapsed) {
            self.timer_rang(ticket);
        }
        let in_doubt = self.processes.take_due_to_verify(now.elapsed);
        self.effects.extend(in_doubt.map(|holder| Effect::Verify {
            holder,
            endpoint: None,
            is_down: false,
        }));
        let ended = self.slots.advance(now.elapsed, self.engine.policy().slot);
        if ended > 0 {
            self.engine.end_slots(ended);
            self.processes.sweep(&mut self.engine);
            self.engine.start_slot();
            self.repeat_requests();
        }
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub(super) fn next_deadline(&self) -> Duration {
        let dirty = self.dirty.next_due().filter(|due| *due > self.now.elapsed);
        let others = [self.in_flight.next_timer(), self.processes.next_to_verify(), dirty];
        others.into_iter().flatten().fold(self.slots.next_deadline(self.now.elapsed), Duration::min)
    }

    /// The next effect. Urgent work comes first, and optional work only while few writes are in flight.
    pub(super) fn poll(&mut self) -> Option<Effect> {
        let now = self.now.elapsed;
        if !self.stopping
            && let Some(session) = self.endings.next(self.now)
        {
            return Some(Effect::Delete(self.table[session].record.id.clone()));
        }
        while self.effects.is_empty() && !self.stopping && self.in_flight.writes < WRITE_WINDOW {
            if let Some(session) = self.next_interrupted() {
                self.end_interrupted_move(session);
            } else if let Some(decision) = self.engine.poll_required() {
                self.carry_out(&decision);
            } else if let Some(session) = self.dirty.pop_urgent(now) {
                self.restate(session);
            } else if self.in_flight.writes >= OPTIONAL_WRITE_WINDOW {
                break;
            } else if let Some(decision) = self.engine.poll_optional(&mut self.slots.looks) {
                self.carry_out(&decision);
            } else {
                let session = self.dirty.pop_later(now)?;
                self.restate(session);
            }
        }
        self.effects.pop_front()
    }

    pub(super) fn take_outcomes(&mut self) -> Vec<Outcome> {
        std::mem::take(&mut self.outcomes)
    }

    /// Asks for one session to be moved from any of `sources` to `target`, and says whether there
    /// is one that could be. Each `attempt` takes another, in case the last was at fault itself.
    pub(super) fn send_one<'a>(
        &mut self,
        sources: impl Iterator<Item = &'a str>,
        target: &str,
        attempt: usize,
    ) -> bool {
        let Some(target) = self.processes.member(target).filter(|_| self.handoff_timeout.is_some())
        else {
            return false;
        };
        let sources = sources.filter_map(|uid| self.processes.member(uid));
        let mut sessions: Vec<_> =
            sources.flat_map(|source| self.engine.sessions_on(source)).collect();
        sessions.retain(|&session| {
            self.engine.demand(session).mobility != Mobility::Never
                && self.suspects.quarantine(session).is_none()
                && self.engine.exclusion(session, target).is_none()
        });
        let any = !sessions.is_empty();
        sessions.retain(|&session| self.table[session].operation.is_none());
        if let Some(index) = attempt.checked_rem(sessions.len()) {
            // The hard rules have just been checked.
            let _ = self.engine.request_move(sessions[index], target);
        }
        any
    }

    /// Whether a session is on its way to the server with this UID, or is being activated there.
    pub(super) fn is_moving_to(&self, uid: &str) -> bool {
        self.table
            .operations()
            .filter_map(|(_, operation)| operation.script())
            .any(|script| script.winner().holder.uid == uid)
    }

    /// The name of the first of these servers whose sessions would not all find room elsewhere.
    pub(super) fn undrainable<'a>(&self, uids: impl Iterator<Item = &'a str>) -> Option<&str> {
        let server =
            self.engine.undrainable(uids.filter_map(|uid| self.processes.member(uid))).next()?;
        Some(&self.processes.get(server).holder.name)
    }

    pub(super) fn expect_pods(&mut self, expects: bool) {
        if std::mem::replace(&mut self.expects_pods, expects) != expects {
            for (session, _) in self.table.iter().filter(|(_, entry)| entry.obstacle.is_some()) {
                self.dirty.mark_urgent(session, self.now.elapsed);
            }
        }
    }

    /// Whether the server with this UID has more sessions to drain than the others have room for.
    pub(super) fn has_nowhere_to_drain(&self, uid: &str) -> bool {
        self.undrainable([uid].into_iter()).is_some()
    }

    /// Whether the server with this UID is known to have no running process.
    pub(super) fn is_down(&self, uid: &str) -> bool {
        self.processes
            .member(uid)
            .is_some_and(|server| self.engine.offer(server).availability == Availability::Gone)
    }

    pub fn last_loss(&self) -> Option<Timestamp> {
        self.last_loss
    }

    pub fn quarantined(&self) -> usize {
        self.suspects.quarantined().len()
    }

    /// Begins nothing new from here on.
    pub(super) fn stop(&mut self) {
        self.stopping = true;
        self.abort_unfrozen_moves();
    }

    /// Whether no handoff is half done.
    pub(super) fn is_at_rest(&self) -> bool {
        self.effects.is_empty()
            && self.table.operations().all(|(_, operation)| operation.step().is_none())
    }

    /// How many servers of `capacity` the sessions need, and whether any waits for room now.
    pub(super) fn need(&mut self, capacity: Load) -> (usize, bool) {
        let waiting = self.table.iter().any(|(session, entry)| {
            matches!(entry.obstacle, Some(Obstacle::NoRoom | Obstacle::NoServers))
                && self.engine.server_of(session).is_none()
        });
        (self.engine.servers_needed(capacity), waiting)
    }

    /// The UIDs of the servers, members or not, that have sessions.
    pub(super) fn occupied(&self) -> BTreeSet<String> {
        let occupied = self
            .processes
            .iter()
            .filter(|&(server, _)| self.engine.usage(server) != Usage::default());
        occupied.map(|(_, process)| process.holder.uid.clone()).collect()
    }

    pub fn engine(&self) -> &Pool {
        &self.engine
    }

    pub fn gauges(&mut self) -> Gauges {
        self.engine.gauges()
    }

    /// What the server with this UID carries.
    pub fn usage(&self, uid: &str) -> Usage {
        self.processes.member(uid).map(|server| self.engine.usage(server)).unwrap_or_default()
    }

    pub fn count(&self, phase: SessionPhase) -> usize {
        self.table.count(phase)
    }

    pub fn backlog(&self) -> usize {
        self.engine.backlog() + self.dirty.len()
    }

    /// How many slots have ended with work undone since the last call.
    pub fn take_late_slots(&mut self) -> u64 {
        self.slots.take_late()
    }

    fn carry_out(&mut self, decision: &Decision) {
        match *decision {
            // Its owner has died, and another server has a copy of its state.
            Decision::Assign(Assignment { session, .. }) | Decision::Wait(session, _)
                if self.fall_back(session) => {}
            Decision::Assign(assignment) => self.begin(assignment),
            Decision::Revise(session) => self.dirty.mark_urgent(session, self.now.elapsed),
            Decision::Wait(session, obstacle) => {
                self.table[session].obstacle = Some(obstacle);
                self.dirty.mark_urgent(session, self.now.elapsed);
            }
        }
    }

    fn report(&mut self, session: SessionId, report: Report) {
        if matches!(report, Report::StateLost(_))
            && self.table[session].record.status.as_ref().is_ok_and(draft::is_restoring)
        {
            return;
        }
        self.effects.push_back(Effect::Report(self.table[session].record.id.clone(), report));
    }
}
