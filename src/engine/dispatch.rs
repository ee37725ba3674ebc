//! Turns changes into decisions, in order of urgency and within the move limits.

use std::collections::{BTreeMap, BTreeSet};

use super::agenda::{Alarms, Lane, Queue, WaitingRoom};
use super::algorithms::{Strategy, Verdict};
use super::waiting::Waiting;
use super::world::{Among, Tier, World};
use super::{Algorithm, Assignment, Decision, Policy, Reason, ServerId, SessionId, Slot};

/// How many sessions per slot look again at cheaper servers that were full. The bound keeps one
/// departure from costing a look at every session; a session past it only moves later.
const SECOND_LOOKS_PER_SLOT: usize = 1024;

pub(super) struct Dispatcher {
    pub strategy: Box<dyn Strategy>,
    /// Sessions with no live server.
    homeless: Queue,
    /// Those of them that wait until the drains that are lined up have had their room.
    yielding: Queue,
    /// Sessions that have to leave a live server.
    evicted: Lane,
    /// Sessions of either kind that found no room.
    waiting: Waiting,
    servers_changed: bool,
    /// Servers that a session has taken over capacity. Any of their residents may be the one to go.
    overloaded: BTreeSet<ServerId>,
    requests: BTreeMap<SessionId, ServerId>,
    /// Sessions for the algorithm to review: now, at a set slot, or when room is made.
    due: Lane,
    alarms: Alarms,
    crowded_out: WaitingRoom,
}

impl Dispatcher {
    pub fn new(algorithm: Algorithm) -> Self {
        Self {
            strategy: algorithm.strategy(),
            homeless: Queue::default(),
            yielding: Queue::default(),
            evicted: Lane::default(),
            waiting: Waiting::new(),
            servers_changed: false,
            overloaded: BTreeSet::new(),
            requests: BTreeMap::new(),
            due: Lane::default(),
            alarms: Alarms::default(),
            crowded_out: WaitingRoom::default(),
        }
    }

    /// Lines `session` up if it cannot stay as it is.
    pub fn consider(&mut self, world: &World, session: SessionId) {
        self.overloaded
            .extend(world.home(session).filter(|&home| world.servers[home].is_over_capacity()));
        self.line_up(world, session);
    }

    fn line_up(&mut self, world: &World, session: SessionId) {
        match world.compulsion(session) {
            Some(reason) if reason.has_source() => self.evicted.push(session),
            Some(_) => self.homeless.push(session),
            None if self.requests.contains_key(&session) => self.evicted.push(session),
            None => self.waiting.leave(session),
        }
    }

    pub fn review_soon(&mut self, session: SessionId) {
        self.due.push(session);
    }

    pub fn request(&mut self, session: SessionId, to: ServerId) {
        self.requests.insert(session, to);
        self.evicted.push(session);
    }

    pub fn server_changed(&mut self, world: &World, server: ServerId) {
        self.servers_changed = true;
        self.consider_residents(world, server);
        self.move_ended_at(server);
    }

    pub fn policy_changed(&mut self, world: &World, old: &Policy) {
        self.servers_changed = true;
        self.evicted.free_all();
        self.due.free_all();
        if old.algorithm != world.policy.algorithm {
            self.strategy = world.policy.algorithm.strategy();
            self.strategy.servers_changed(world);
            for (session, entry) in world.sessions.iter() {
                if let Some(home) = entry.home {
                    self.strategy.adopted(world, session, home.server, None);
                }
                if let Some((to, _)) = entry.bound_for {
                    self.strategy.reserved(world, session, to.server);
                }
                self.consider(world, session);
            }
        }
    }

    /// `session` has a new home, of which the strategy has been told.
    pub fn settled(&mut self, world: &World, session: SessionId, from: Option<ServerId>) {
        for server in [from, world.home(session)].into_iter().flatten() {
            self.move_ended_at(server);
        }
        self.consider(world, session);
        self.review_soon(session);
    }

    pub fn departed(&mut self, world: &World, session: SessionId, from: ServerId) {
        self.strategy.departed(world, session, from);
        self.homeless.push(session);
    }

    pub fn cancelled(&mut self, world: &World, session: SessionId, target: ServerId) {
        self.strategy.cancelled(world, session);
        for server in world.home(session).into_iter().chain([target]) {
            self.move_ended_at(server);
        }
        self.consider(world, session);
        self.review_soon(session);
    }

    pub fn forget(&mut self, session: SessionId) {
        self.waiting.leave(session);
        self.requests.remove(&session);
        self.alarms.clear(session);
        self.crowded_out.leave(session);
    }

    pub fn start_slot(&mut self, world: &mut World) {
        self.waiting.hold_room(world);
        while let Some(session) = self.alarms.pop_due(world.slot) {
            self.due.push(session);
        }
        let second_looks = std::iter::from_fn(|| self.crowded_out.call(world.room_version));
        second_looks.take(SECOND_LOOKS_PER_SLOT).for_each(|session| self.due.push(session));
        self.strategy.start_slot(world);
    }

    pub fn next_busy_slot(&self, world: &World) -> Option<Slot> {
        let second_look = self.crowded_out.has_news(world.room_version).then_some(world.slot);
        [second_look, self.alarms.next(), self.strategy.next_busy_slot(world)]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn backlog(&self) -> usize {
        self.homeless.len() + self.yielding.len() + self.evicted.len() + self.due.len()
    }

    pub fn next_required(&mut self, world: &mut World) -> Option<Decision> {
        if std::mem::take(&mut self.servers_changed) {
            for session in self.waiting.iter() {
                if world.is_being_drained(session) {
                    self.evicted.push(session)
                } else {
                    self.homeless.push(session)
                }
            }
        }
        world.room_version += u64::from(self.strategy.has_made_room());
        if let Some(revision) = self.next_revision(world) {
            return Some(revision);
        }
        while let Some(server) = self.overloaded.pop_first() {
            self.consider_residents(world, server);
        }
        loop {
            // Those who have waited go first, so that newcomers cannot take their room for ever.
            let session = self
                .waiting
                .call(world, &mut self.homeless)
                .or_else(|| self.homeless.pop())
                .or_else(|| {
                    let pop = || self.evicted.pop(|server| world.server_can_start_move(server));
                    world.pool_can_start_move().then(pop)?
                });
            let session =
                session.or_else(|| (self.evicted.len() == 0).then(|| self.yielding.pop())?)?;
            if let Some(decision) = self.rehome(world, session) {
                return Some(decision);
            }
        }
    }

    pub fn next_optional(&mut self, world: &mut World, looks: &mut usize) -> Option<Decision> {
        if world.policy.paused || !world.pool_can_start_move() {
            return None;
        }
        loop {
            *looks = looks.checked_sub(1)?;
            let Some(session) = self.due.pop(|server| world.server_can_start_move(server)) else {
                break;
            };
            let Some(home) = world.may_move(session).then(|| world.home(session)).flatten() else {
                continue;
            };
            let verdict = self.strategy.review(world, session, home);
            world.sessions[session].relocated = false;
            self.crowded_out.leave(session);
            match verdict {
                Verdict::Move(to) => match busy_end(world, session, to) {
                    Some(server) => self.due.park(session, server),
                    None => return Some(self.assign(world, session, to, Reason::Cheaper)),
                },
                Verdict::Stay { until, crowded_out } => {
                    if let Some(slot) = until {
                        self.alarms.set(session, slot.max(world.slot + 1));
                    }
                    if crowded_out {
                        self.crowded_out.enter(session, false);
                    }
                }
            }
        }
        let Some((session, to, reason)) = self.strategy.rebalance(world) else {
            return self.next_revision(world);
        };
        Some(self.assign(world, session, to, reason))
    }

    fn rehome(&mut self, world: &mut World, session: SessionId) -> Option<Decision> {
        if !world.is_idle(session) {
            return None;
        }
        let requested = self
            .requests
            .remove(&session)
            .filter(|&to| world.servers.get(to).is_some() && self.may_request(world, session, to));
        let Some(reason) = world.compulsion(session).or(requested.map(|_| Reason::Requested))
        else {
            self.waiting.leave(session);
            return None;
        };
        if reason == Reason::Placed
            && let Some(flaw) = world.flaw(&world.sessions[session].demand.whereabouts)
        {
            return self.waiting.enter(world, session, Some(flaw));
        }
        if !reason.has_source() && self.evicted.len() > 0 && world.would_block_a_drain(session) {
            self.yielding.push(session);
            return None;
        }
        let Some(to) = requested
            .or_else(|| self.search(world, session, reason))
            .or_else(|| self.search_overloaded(world, session, reason))
        else {
            return self.waiting.enter(
                world,
                session,
                self.strategy.obstacle(world, session).or_else(|| world.obstacle(session)),
            );
        };
        self.waiting.leave(session);
        let busy = busy_end(world, session, to);
        if reason.has_source() && (busy.is_some() || !world.pool_can_start_move()) {
            self.requests.extend(requested.map(|to| (session, to)));
            match busy {
                Some(server) => self.evicted.park(session, server),
                None => self.evicted.push(session),
            }
            return None;
        }
        Some(self.assign(world, session, to, reason))
    }

    fn may_request(&self, world: &World, session: SessionId, to: ServerId) -> bool {
        let fits = world.admits(session, to, Among::down_to(Tier::LastResort))
            && self.strategy.accepts(world, session, to);
        fits || world.admits_request(session, to) && world.can_plan(&*self.strategy, session, to)
    }

    fn search(&mut self, world: &World, session: SessionId, reason: Reason) -> Option<ServerId> {
        world.choices(session, reason).find_map(|among| {
            // A schedule has no slots beyond a server's capacity.
            let unscheduled = among.overflow && world.policy.algorithm.schedules();
            let placed = self.strategy.place(world, session, among);
            placed.or_else(|| world.least_filled(session, unscheduled.then_some(among)?))
        })
    }

    fn search_overloaded(
        &self,
        world: &World,
        session: SessionId,
        reason: Reason,
    ) -> Option<ServerId> {
        world.choices(session, reason).find_map(|among| {
            let admitted = world.servers.ids().filter(|&server| {
                world.admits_overloaded(session, server, reason, among)
                    && world.can_plan(&*self.strategy, session, server)
            });
            admitted.min_by(|&a, &b| world.fill(a).total_cmp(&world.fill(b)))
        })
    }

    fn assign(
        &mut self,
        world: &mut World,
        session: SessionId,
        to: ServerId,
        reason: Reason,
    ) -> Decision {
        world.release_room(session);
        world.reserve(session, to, reason);
        self.strategy.reserved(world, session, to);
        Decision::Assign(Assignment { session, from: world.home(session), to, reason })
    }

    fn next_revision(&mut self, world: &World) -> Option<Decision> {
        let mut revised = std::iter::from_fn(|| self.strategy.next_revised());
        revised.find(|&session| world.sessions.get(session).is_some()).map(Decision::Revise)
    }

    fn consider_residents(&mut self, world: &World, server: ServerId) {
        for &session in world.servers.get(server).into_iter().flat_map(|server| &server.residents) {
            // A drain that was stuck and is now a death has to be reported again.
            self.waiting.report_again(session);
            self.line_up(world, session);
        }
    }

    fn move_ended_at(&mut self, server: ServerId) {
        self.evicted.free(server);
        self.due.free(server);
    }
}

/// The end of a move that is at its limit of moves in flight.
fn busy_end(world: &World, session: SessionId, to: ServerId) -> Option<ServerId> {
    world.home(session).into_iter().chain([to]).find(|&server| !world.server_can_start_move(server))
}
