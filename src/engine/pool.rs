//! The engine's interface: one pool, as its caller sees it.

use super::agenda::Queue;
use super::algorithms::Strategy;
use super::atlas::Atlas;
use super::dispatch::Dispatcher;
use super::optimum::Sample;
use super::world::{Server, Session, World};
use super::{
    Availability, Decision, Demand, Exclusion, Load, Obstacle, Offer, Plan, Policy, Rate, ServerId,
    SessionId, Slot, Totals, Usage, Whereabouts,
};

/// One pool and its one decision-maker.
///
/// Report changes as they happen, [`poll`](Self::poll) until nothing is left, and answer each
/// assignment with [`confirm`](Self::confirm) or [`cancel`](Self::cancel), however much later.
/// Mark time with [`start_slot`](Self::start_slot) and [`end_slots`](Self::end_slots). Sessions
/// that need a server get one at once; changed costs count from the next slot's start.
///
/// # Panics
///
/// Methods panic when given the id of a server or session that is not in the pool.
pub struct Pool {
    world: World,
    dispatcher: Dispatcher,
    sample: Sample,
    totals: Totals,
    /// Sessions whose costs have changed since this slot began.
    changed: Queue,
    /// A server or the policy has, so any session's may have.
    all_changed: bool,
    atlas_is_stale: bool,
    strategy_is_stale: bool,
}

impl Pool {
    /// A pool with no servers and no sessions, in slot 0.
    pub fn new(policy: Policy) -> Self {
        let dispatcher = Dispatcher::new(policy.algorithm);
        let mut world = World::default();
        world.policy = policy;
        Self {
            world,
            dispatcher,
            sample: Sample::default(),
            totals: Totals::default(),
            changed: Queue::default(),
            all_changed: false,
            atlas_is_stale: true,
            strategy_is_stale: true,
        }
    }

    /// The policy in force.
    pub fn policy(&self) -> &Policy {
        &self.world.policy
    }

    /// Changes the policy. A new algorithm takes over the placement as it stands.
    pub fn set_policy(&mut self, policy: Policy) {
        if policy == self.world.policy {
            return;
        }
        let old = std::mem::replace(&mut self.world.policy, policy);
        self.all_changed = true;
        self.atlas_is_stale = true;
        self.strategy_is_stale = old.algorithm == self.world.policy.algorithm;
        if old.algorithm.schedules() != self.world.policy.algorithm.schedules() {
            self.world.rebook_all(self.world.sessions.ids().collect());
        }
        self.refresh();
        self.dispatcher.policy_changed(&self.world, &old);
    }

    /// Adds a server.
    pub fn add_server(&mut self, offer: Offer) -> ServerId {
        let server = self.world.servers.insert(Server::new(offer));
        self.server_changed(server, true);
        server
    }

    /// Changes what a server offers.
    pub fn update_server(&mut self, server: ServerId, offer: Offer) {
        if offer == self.world.servers[server].offer {
            return;
        }
        let old = std::mem::replace(&mut self.world.servers[server].offer, offer);
        let new = &self.world.servers[server].offer;
        let gone = |offer: &Offer| offer.availability == Availability::Gone;
        let same_on_atlas = (&old.name, &old.site, old.location, old.capacity, gone(&old))
            == (&new.name, &new.site, new.location, new.capacity, gone(new));
        if (&old.name, &old.site) != (&new.name, &new.site) {
            self.world.rebook_all(self.sessions_on(server).collect());
        }
        self.server_changed(server, !same_on_atlas);
    }

    /// Removes a server if no session is on it or on its way there, and says whether it did.
    /// To get there, make it [`Availability::Draining`] or [`Availability::Gone`].
    pub fn remove_server(&mut self, server: ServerId) -> bool {
        let unused = self.world.servers[server].is_unused();
        if unused {
            self.world.servers.remove(server);
            self.server_changed(server, true);
        }
        unused
    }

    /// Adds a session that needs a server.
    pub fn add_session(&mut self, demand: Demand) -> SessionId {
        let session = self.world.sessions.insert(Session::new(demand));
        self.dispatcher.consider(&self.world, session);
        session
    }

    /// Changes what a session needs.
    pub fn update_session(&mut self, session: SessionId, demand: Demand) {
        let old = &self.world.sessions[session].demand;
        if demand == *old {
            return;
        }
        let relocated = demand.whereabouts != old.whereabouts;
        let has_site = |demand: &Demand| matches!(demand.whereabouts, Whereabouts::Site(_));
        let replanned = (old.load, &old.load_on, old.cadence)
            != (demand.load, &demand.load_on, demand.cadence)
            || relocated && (has_site(old) || has_site(&demand));
        self.refresh();
        self.world.rebook(session, |old| *old = demand);
        if replanned {
            self.dispatcher.strategy.demand_changed(&self.world, session);
        }
        self.world.sessions[session].relocated |= relocated;
        self.dispatcher.consider(&self.world, session);
        self.changed.push(session);
    }

    /// Changes only where a session's users are. This is the cheap call for frequent reports.
    pub fn relocate(&mut self, session: SessionId, whereabouts: Whereabouts) {
        let entry = &mut self.world.sessions[session];
        let old = &entry.demand.whereabouts;
        let is_plain =
            |at: &Whereabouts| !at.members().is_empty() && !matches!(at, Whereabouts::Site(_));
        if entry.home.is_none() || !is_plain(old) || !is_plain(&whereabouts) {
            let demand = Demand { whereabouts, ..entry.demand.clone() };
            self.update_session(session, demand);
        } else if *old != whereabouts {
            entry.demand.whereabouts = whereabouts;
            entry.relocated = true;
            self.changed.push(session);
        }
    }

    /// Removes a session, with any reservation that it has.
    pub fn remove_session(&mut self, session: SessionId) {
        self.unassign(session);
        self.forget_setbacks(session);
        self.dispatcher.forget(session);
        self.world.release_room(session);
        self.world.sessions.remove(session);
    }

    /// Records that a session is on a server without this pool having put it there, as after a
    /// restart, and with which plan. No rule is applied and nothing is charged.
    pub fn restore(&mut self, session: SessionId, server: ServerId, plan: Option<&Plan>) {
        self.unassign(session);
        self.settle(session, server, None);
        self.dispatcher.strategy.adopted(&self.world, session, server, plan);
        self.sample.offer(&self.world, session, Some(server));
    }

    /// Takes a session off its server, so that it needs one again.
    pub fn unassign(&mut self, session: SessionId) {
        self.cancel(session);
        if let Some(home) = self.world.move_out(session) {
            self.reprice(session);
            self.sample.remove(session);
            self.dispatcher.departed(&self.world, session, home);
        }
    }

    /// The outstanding assignment of `session` has been carried out. Charges its move cost.
    pub fn confirm(&mut self, session: SessionId) {
        self.refresh();
        let Some((server, _)) = self.world.unreserve(session) else { return };
        let from = self.world.move_out(session);
        self.settle(session, server, from);
        self.dispatcher.strategy.arrived(&self.world, session, from);
        let cost = self.world.move_cost(session);
        self.totals.move_cost += cost;
        match from {
            Some(_) => {
                self.totals.moves += 1;
                self.totals.reallocation_cost +=
                    1.0 / f64::from(self.demand(session).cadence.max(1));
            }
            None => self.sample.offer(&self.world, session, None),
        }
        if self.sample.contains(session) {
            self.totals.sampled_cost += cost;
        }
    }

    /// The outstanding assignment of `session`, if any, will not be carried out. Frees its room.
    pub fn cancel(&mut self, session: SessionId) {
        self.refresh();
        if let Some((server, _)) = self.world.unreserve(session) {
            self.world.room_version += 1;
            let setbacks = &mut self.world.sessions[session].setbacks;
            *setbacks = setbacks.saturating_add(1);
            // Once a server fails a second time, all have been tried, and another round begins.
            let tried = self.world.tried.entry(session).or_default();
            if tried.contains(&server) {
                tried.clear();
            }
            tried.push(server);
            self.dispatcher.cancelled(&self.world, session, server);
        }
    }

    /// Stops decisions about a session, or lets them start again.
    pub fn set_suspended(&mut self, session: SessionId, suspended: bool) {
        if std::mem::replace(&mut self.world.sessions[session].suspended, suspended) && !suspended {
            self.dispatcher.consider(&self.world, session);
            self.dispatcher.review_soon(session);
        }
    }

    /// Says whether a session's server fails to serve it. If so it moves, whatever its mobility.
    pub(crate) fn set_unserved(&mut self, session: SessionId, unserved: bool) {
        self.world.sessions[session].unserved = unserved;
        self.dispatcher.consider(&self.world, session);
    }

    /// Has a session that needs a server try any other before these, until it next settles.
    pub(crate) fn prefer_others(&mut self, session: SessionId, servers: &[ServerId]) {
        self.world.sessions[session].setbacks = 1;
        self.world.tried.insert(session, servers.to_vec());
    }

    /// Whether an assignment of `session` to `server` was cancelled since the session last settled.
    pub(crate) fn has_tried(&self, session: SessionId, server: ServerId) -> bool {
        self.world.has_tried(session, server)
    }

    /// Whether a session that has to leave could go to a server that it has not tried yet.
    pub(crate) fn has_untried_server(&self, session: SessionId) -> bool {
        let world = &self.world;
        let choices =
            world.compulsion(session).into_iter().flat_map(|why| world.choices(session, why));
        choices
            .filter(|among| among.untried)
            .any(|among| world.least_filled(session, among).is_some())
    }

    /// Those of `servers` whose sessions would not all find room on the others, overflow included.
    pub(crate) fn undrainable(
        &self,
        servers: impl Iterator<Item = ServerId>,
    ) -> impl Iterator<Item = ServerId> {
        let World { servers: all, policy, .. } = &self.world;
        let room = |server: &Server| {
            if server.takes_sessions() { server.stated_room(policy.overflow) } else { Load::ZERO }
        };
        // Summed as plain numbers, because the room of a server with no limit is the largest load.
        let total: f64 = all.iter().map(|(_, server)| room(server).get()).sum();
        servers.filter(move |&id| {
            all[id].load_to_drain() - all[id].excess > Load::new(total - room(&all[id]).get())
        })
    }

    /// The stated load that has to leave `server` for `session` to fit. `None` if that would not help.
    pub(crate) fn shortfall(&self, session: SessionId, server: ServerId) -> Option<Load> {
        self.world.shortfall(session, server, 0.0)
    }

    /// Asks for one move, which keeps to the hard rules and the move limits like any other.
    pub fn request_move(&mut self, session: SessionId, to: ServerId) -> Result<(), Exclusion> {
        if self.world.home(session) != Some(to) {
            self.exclusion(session, to).map_or(Ok(()), Err)?;
            self.dispatcher.request(session, to);
        }
        Ok(())
    }

    /// Fixes the costs of the present slot, and lines up the sessions that may want to move in it.
    pub fn start_slot(&mut self) {
        self.refresh();
        if std::mem::take(&mut self.all_changed) {
            self.world.sessions.ids().for_each(|session| self.changed.push(session));
        }
        while let Some(session) = self.changed.pop() {
            if self.world.sessions.get(session).is_some() {
                self.reprice(session);
                self.dispatcher.review_soon(session);
            }
        }
        self.dispatcher.start_slot(&mut self.world);
    }

    /// Charges hold cost for `count` slots on the servers where the sessions now are, and moves
    /// time on by that much.
    pub fn end_slots(&mut self, count: u64) {
        if count == 0 {
            return;
        }
        self.refresh();
        let seconds = self.world.slot_seconds() * count as f64;
        self.totals.hold_cost += self.world.total_rate().over(seconds);
        self.sample.charge(&self.world, seconds, &mut self.totals);
        self.world.slot += count;
    }

    /// The next decision: placements first, then drains, then optional moves.
    pub fn poll(&mut self) -> Option<Decision> {
        self.poll_required().or_else(|| self.poll_optional(&mut { usize::MAX }))
    }

    /// The next optional move. Each session that is looked at takes one from `looks`, and the
    /// search stops when none is left.
    pub(crate) fn poll_optional(&mut self, looks: &mut usize) -> Option<Decision> {
        self.refresh();
        self.dispatcher.next_optional(&mut self.world, looks)
    }

    /// Like [`poll`](Self::poll), but leaves optional moves for later.
    pub fn poll_required(&mut self) -> Option<Decision> {
        self.refresh();
        self.dispatcher.next_required(&mut self.world)
    }

    /// The present slot.
    pub fn slot(&self) -> Slot {
        self.world.slot
    }

    /// The next slot in which a session may move if nothing changes before then.
    pub fn next_busy_slot(&self) -> Option<Slot> {
        self.dispatcher.next_busy_slot(&self.world).map(|slot| slot.max(self.world.slot + 1))
    }

    /// How many sessions are lined up to be looked at.
    pub fn backlog(&self) -> usize {
        self.dispatcher.backlog()
    }

    /// What the pool has paid so far.
    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// Where a session lives. During a move, that is still its source.
    pub fn server_of(&self, session: SessionId) -> Option<ServerId> {
        self.world.home(session)
    }

    /// Where a session is going, while its assignment is outstanding.
    pub fn bound_for(&self, session: SessionId) -> Option<ServerId> {
        self.world.sessions[session].bound_for.map(|(booking, _)| booking.server)
    }

    /// The sessions that live on a server.
    pub fn sessions_on(&self, server: ServerId) -> impl Iterator<Item = SessionId> {
        self.world.servers[server].residents.iter().copied()
    }

    /// What a server offers.
    pub fn offer(&self, server: ServerId) -> &Offer {
        &self.world.servers[server].offer
    }

    /// What a session needs.
    pub fn demand(&self, session: SessionId) -> &Demand {
        &self.world.sessions[session].demand
    }

    /// What a server carries.
    pub fn usage(&self, server: ServerId) -> Usage {
        self.world.servers[server].usage()
    }

    /// What `server` would cost `session` per second.
    pub fn hold_cost(&mut self, session: SessionId, server: ServerId) -> Rate {
        self.refresh();
        self.world.hold(session, server)
    }

    /// The hard rule, if any, that keeps `session` from going to `server`.
    pub fn exclusion(&mut self, session: SessionId, server: ServerId) -> Option<Exclusion> {
        let (world, strategy) = self.current();
        if world.admits_request(session, server) && world.can_plan(strategy, session, server) {
            return None;
        }
        world.exclusion(session, server).or_else(|| {
            (!strategy.accepts(world, session, server)).then_some(Exclusion::Unplannable)
        })
    }

    /// The route or schedule of a session on the server that it is bound for, or else on its own.
    pub fn plan(&mut self, session: SessionId) -> Option<Plan> {
        let (world, strategy) = self.current();
        let entry = &world.sessions[session];
        strategy.plan(world, session, entry.bound_for.map(|(to, _)| to).or(entry.home)?.server)
    }

    /// Its atlas may be out of date.
    pub(super) fn world(&self) -> &World {
        &self.world
    }

    pub(super) fn current(&mut self) -> (&World, &dyn Strategy) {
        self.refresh();
        (&self.world, &*self.dispatcher.strategy)
    }

    /// What keeps this pool from making sense of `whereabouts`, if anything.
    pub fn flaw(&mut self, whereabouts: &Whereabouts) -> Option<Obstacle> {
        self.refresh();
        self.world.flaw(whereabouts)
    }

    fn settle(&mut self, session: SessionId, server: ServerId, from: Option<ServerId>) {
        self.refresh();
        self.world.move_in(session, server);
        self.forget_setbacks(session);
        self.reprice(session);
        self.dispatcher.settled(&self.world, session, from);
    }

    fn forget_setbacks(&mut self, session: SessionId) {
        let entry = &mut self.world.sessions[session];
        entry.unserved = false;
        if std::mem::take(&mut entry.setbacks) > 0 {
            self.world.tried.remove(&session);
        }
    }

    fn reprice(&mut self, session: SessionId) {
        self.world.reprice(session);
        self.sample.repriced(&self.world, session);
    }

    fn server_changed(&mut self, server: ServerId, on_atlas: bool) {
        self.all_changed = true;
        self.atlas_is_stale |= on_atlas;
        self.strategy_is_stale = true;
        match self.world.servers.get(server).map(|server| server.offer.availability) {
            Some(Availability::Draining) => self.world.draining.insert(server),
            _ => self.world.draining.remove(&server),
        };
        self.world.room_changed(server);
        self.dispatcher.server_changed(&self.world, server);
    }

    fn refresh(&mut self) {
        if std::mem::take(&mut self.atlas_is_stale) {
            let offers = self.world.servers.iter().map(|(id, server)| (id, &server.offer));
            self.world.atlas = Atlas::new(&self.world.policy, offers);
        }
        if std::mem::take(&mut self.strategy_is_stale) {
            self.dispatcher.strategy.servers_changed(&self.world);
        }
    }
}
