//! A pool in which every decision is carried out at once, and time passes when the workload says.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;

use super::Progress;
use crate::engine::{
    Algorithm, Decision, Demand, Gauges, Offer, Policy, Pool, ServerId, SessionId, Slot, Totals,
    Whereabouts,
};

/// What one play is for.
#[derive(Clone, Copy)]
pub enum Role {
    Contestant {
        algorithm: Algorithm,
        with_optimum: bool,
    },
    /// Only the optimum, of every `shards`-th session, with no capacity in its way.
    Hindsight {
        shard: usize,
        shards: usize,
    },
}

/// How one play went.
pub struct Score {
    pub totals: Totals,
    /// Other figures, by their names in the report.
    pub measures: BTreeMap<&'static str, f64>,
}

/// A workload knows its sessions by numbers of its own, counted from 0.
pub struct Stage<'a> {
    pool: Pool,
    role: Role,
    sessions: Vec<Option<SessionId>>,
    unplaced: usize,
    /// Servers whose load may have risen since the last slot.
    grown: Vec<ServerId>,
    /// Those that have sessions, or had at the last look.
    used: BTreeSet<ServerId>,
    ever_used: BTreeSet<ServerId>,
    measures: BTreeMap<&'static str, f64>,
    progress: &'a Progress,
    reported: Slot,
}

impl<'a> Stage<'a> {
    pub fn new(policy: Policy, role: Role, progress: &'a Progress) -> Self {
        let (algorithm, sampled) = match role {
            Role::Contestant { algorithm, with_optimum } => (algorithm, with_optimum),
            Role::Hindsight { .. } => (Algorithm::Nearest, true),
        };
        let pool = Pool::new(Policy {
            algorithm,
            sample_size: if sampled { usize::MAX } else { 0 },
            ..policy
        });
        let measures = [("peakLoad", 0.0), ("unplacedSeconds", 0.0)].into();
        Self {
            pool,
            role,
            sessions: Vec::new(),
            unplaced: 0,
            grown: Vec::new(),
            used: BTreeSet::new(),
            ever_used: BTreeSet::new(),
            measures,
            progress,
            reported: 0,
        }
    }

    pub fn policy(&self) -> &Policy {
        self.pool.policy()
    }

    pub fn add_server(&mut self, mut offer: Offer) -> ServerId {
        offer.capacity.take_if(|_| matches!(self.role, Role::Hindsight { .. }));
        self.pool.add_server(offer)
    }

    /// Adds a session, or changes what it needs.
    pub fn set(&mut self, number: usize, demand: Demand) {
        match (self.id(number), self.role) {
            (Some(session), _) => {
                self.pool.update_session(session, demand);
                self.grown.extend(self.pool.server_of(session));
            }
            (None, Role::Hindsight { shard, shards }) if number % shards != shard => {}
            (None, _) => {
                self.sessions.resize(self.sessions.len().max(number + 1), None);
                self.sessions[number] = Some(self.pool.add_session(demand));
                self.unplaced += 1;
            }
        }
    }

    /// Adds a session of load 1, or changes where its users are.
    pub fn locate(&mut self, number: usize, whereabouts: Whereabouts) {
        match self.id(number) {
            Some(session) => self.pool.relocate(session, whereabouts),
            None => self.set(number, Demand { whereabouts, ..Demand::default() }),
        }
    }

    pub fn remove(&mut self, number: usize) {
        if let Some(session) = self.sessions.get_mut(number).and_then(Option::take) {
            let home = self.pool.server_of(session);
            self.unplaced -= usize::from(home.is_none());
            self.pool.remove_session(session);
            self.left(home);
        }
    }

    pub fn server_of(&self, number: usize) -> Option<ServerId> {
        self.pool.server_of(self.id(number)?)
    }

    pub fn totals(&self) -> Totals {
        self.pool.totals()
    }

    /// `None` in a play that is only for the optimum.
    pub fn gauges(&mut self) -> Option<Gauges> {
        matches!(self.role, Role::Contestant { .. }).then(|| self.pool.gauges())
    }

    /// Lets `slots` go by with nothing else changing. Those in which nothing can happen take no time.
    pub fn pass(&mut self, slots: u64) {
        let end = self.pool.slot() + slots;
        while self.pool.slot() < end {
            self.pool.start_slot();
            self.decide();
            let quiet =
                self.pool.next_busy_slot().map_or(end, |busy| busy.min(end)) - self.pool.slot();
            self.pool.end_slots(quiet);
            if self.unplaced > 0 {
                self.add(
                    "unplacedSeconds",
                    self.unplaced as f64 * quiet as f64 * self.policy().slot.as_secs_f64(),
                );
            }
        }
        if end >= self.reported + 64 {
            self.progress
                .done
                .fetch_add(end - std::mem::replace(&mut self.reported, end), Ordering::Relaxed);
        }
    }

    pub fn add(&mut self, measure: &'static str, amount: f64) {
        *self.measures.entry(measure).or_default() += amount;
    }

    pub fn raise(&mut self, measure: &'static str, value: f64) {
        let peak = self.measures.entry(measure).or_default();
        *peak = peak.max(value);
    }

    pub fn finish(self) -> Score {
        Score { totals: self.pool.totals(), measures: self.measures }
    }

    fn decide(&mut self) {
        while let Some(decision) = self.pool.poll() {
            if let Decision::Assign(assignment) = decision {
                self.pool.confirm(assignment.session);
                self.unplaced -= usize::from(assignment.from.is_none());
                self.grown.push(assignment.to);
                self.used.insert(assignment.to);
                self.ever_used.insert(assignment.to);
                self.left(assignment.from);
            } else if let Decision::Revise(_) = decision {
                self.add("replans", 1.0);
            }
        }
        if let Some(peak) = self.grown.drain(..).map(|server| self.pool.usage(server).load).max() {
            self.raise("peakLoad", peak.get());
            self.raise("peakServers", self.used.len() as f64);
            self.raise("serversUsed", self.ever_used.len() as f64);
        }
    }

    fn left(&mut self, server: Option<ServerId>) {
        if let Some(server) = server.filter(|&server| self.pool.usage(server).sessions == 0) {
            self.used.remove(&server);
        }
    }

    fn id(&self, number: usize) -> Option<SessionId> {
        *self.sessions.get(number)?
    }
}
