//! The facts of one pool: who is where, what each server carries.
//!
//! Algorithms read the world; only the [`Pool`](super::Pool) changes it.

use std::collections::{BTreeMap, BTreeSet};

use super::atlas::Atlas;
use super::table::{Column, Table};
use super::units::RateSum;
use super::{
    Availability, Cost, Demand, Load, Mobility, Offer, Policy, Rate, Reason, ServerId, SessionId,
    Slot, Usage,
};

#[derive(Default)]
pub(super) struct Server {
    pub offer: Offer,
    pub residents: Vec<SessionId>,
    pinned: usize,
    /// The load of the residents, those on their way out included.
    load: Load,
    pub leaving: Load,
    arriving: Load,
    arrivals: usize,
    /// The part of `load` and `arriving` that is only measured.
    pub excess: Load,
    /// Moves in flight to or from here that count against the move limits.
    moves: usize,
}

impl Server {
    pub fn new(offer: Offer) -> Self {
        Self { offer, ..Self::default() }
    }

    pub fn capacity(&self) -> Load {
        self.offer.capacity.unwrap_or(Load::UNLIMITED)
    }

    /// A moving session takes room at both ends, because the move may end at either.
    pub fn room(&self) -> Load {
        self.capacity() - (self.load + self.arriving)
    }

    /// The load once every move in flight has succeeded.
    pub fn expected_load(&self) -> Load {
        self.load + self.arriving - self.leaving
    }

    pub fn is_overbooked(&self) -> bool {
        self.load + self.arriving > self.capacity()
    }

    pub fn is_over_capacity(&self) -> bool {
        self.load - self.leaving > self.capacity()
    }

    /// `None` if it takes no sessions.
    pub fn tier(&self) -> Option<Tier> {
        let at_limit = self
            .offer
            .session_limit
            .is_some_and(|limit| self.residents.len() + self.arrivals >= limit);
        match self.offer.availability {
            Availability::Open | Availability::Outdated | Availability::Doomed if at_limit => {
                Some(Tier::LastResort)
            }
            Availability::Open => Some(Tier::Open),
            Availability::Outdated => Some(Tier::Outdated),
            Availability::Doomed => Some(Tier::Doomed),
            Availability::LastResort => Some(Tier::LastResort),
            _ => None,
        }
    }

    pub fn takes_sessions(&self) -> bool {
        self.tier().is_some()
    }

    /// Its room if it may be overfilled by this share of its capacity.
    pub fn room_with(&self, overflow: f64) -> Load {
        self.capacity_with(overflow) - (self.load + self.arriving)
    }

    /// The same by its sessions' stated loads.
    pub fn stated_room(&self, overflow: f64) -> Load {
        self.capacity_with(overflow) - (self.load + self.arriving - self.excess)
    }

    fn capacity_with(&self, overflow: f64) -> Load {
        let extra =
            self.offer.capacity.map_or(Load::ZERO, |limit| Load::new(limit.get() * overflow));
        self.capacity() + extra
    }

    /// The load that a drain has yet to find room for, taking pinned sessions to be of mean load.
    pub fn load_to_drain(&self) -> Load {
        let movable = 1.0 - self.pinned as f64 / self.residents.len().max(1) as f64;
        Load::new(self.load.get() * movable) - self.leaving
    }

    pub fn is_unused(&self) -> bool {
        self.residents.is_empty() && self.arrivals == 0
    }

    pub fn usage(&self) -> Usage {
        let sessions = self.residents.len();
        Usage { sessions, pinned: self.pinned, load: self.load, reserved: self.arriving }
    }
}

/// The room that a session takes on one server.
#[derive(Clone, Copy)]
pub(super) struct Booking {
    pub server: ServerId,
    pub load: Load,
    /// The part of that which is only measured.
    pub excess: Load,
}

pub(super) struct Session {
    pub demand: Demand,
    pub home: Option<Booking>,
    /// Where it is going, and why.
    pub bound_for: Option<(Booking, Reason)>,
    /// The hold cost that it is being charged.
    pub rate: Rate,
    /// Its part of the world's `least_total`.
    least_load: Load,
    /// The caller wants no decisions about it for now.
    pub suspended: bool,
    /// Its whereabouts have changed since an algorithm last reviewed it.
    pub relocated: bool,
    /// Its server fails to serve it.
    pub unserved: bool,
    /// Assignments that were cancelled since it last settled.
    pub setbacks: u8,
}

impl Session {
    pub fn new(demand: Demand) -> Self {
        Self {
            demand,
            home: None,
            bound_for: None,
            rate: Rate::ZERO,
            least_load: Load::ZERO,
            suspended: false,
            relocated: true,
            unserved: false,
            setbacks: 0,
        }
    }
}

/// How good a place a server is, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tier {
    Open,
    Outdated,
    Doomed,
    LastResort,
}

/// The servers that a search may choose from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Among {
    pub worst: Tier,
    /// Leaves out those to which the session has failed to move.
    pub untried: bool,
    /// Counts the room beyond their capacity that is kept for drains.
    pub overflow: bool,
}

impl Among {
    /// What an optional move may choose from.
    pub const OPEN: Self = Self::down_to(Tier::Open);

    pub const fn down_to(worst: Tier) -> Self {
        Self { worst, untried: false, overflow: false }
    }
}

#[derive(Default)]
pub(super) struct World {
    pub policy: Policy,
    pub slot: Slot,
    pub servers: Table<ServerId, Server>,
    pub sessions: Table<SessionId, Session>,
    pub atlas: Atlas,
    /// Grows whenever a load changes.
    pub load_version: u64,
    /// Grows whenever a load falls.
    pub room_version: u64,
    /// How many placed sessions have no geography.
    pub indifferent: usize,
    /// The least room that the placed sessions could take between them.
    pub least_total: Load,
    /// The servers to which each session has failed to move since it last settled.
    pub tried: BTreeMap<SessionId, Vec<ServerId>>,
    pub draining: BTreeSet<ServerId>,
    /// Room that is being gathered for a session that has waited long.
    pub held: Option<(SessionId, Booking)>,
    placed: usize,
    vacancies: Column<ServerId, Load>,
    /// Where each placed session is among the residents of its server.
    ranks: Column<SessionId, u32>,
    moves: usize,
    rates: RateSum,
}

impl World {
    pub fn slot_seconds(&self) -> f64 {
        self.policy.slot.as_secs_f64()
    }

    pub fn move_cost(&self, session: SessionId) -> Cost {
        self.sessions[session].demand.move_cost.unwrap_or(self.policy.move_cost)
    }

    pub fn home(&self, session: SessionId) -> Option<ServerId> {
        self.sessions[session].home.map(|home| home.server)
    }

    /// The session's server, unless that is known to be dead.
    pub fn live_home(&self, session: SessionId) -> Option<ServerId> {
        self.home(session)
            .filter(|&home| self.servers[home].offer.availability != Availability::Gone)
    }

    /// The room that `session` would take on `server`, on average over the slots.
    pub fn load_on(&self, session: SessionId, server: ServerId) -> Load {
        self.peak_load_on(session, server).spread_over(self.period(session))
    }

    /// The room that it would take there in a slot that it has.
    pub fn peak_load_on(&self, session: SessionId, server: ServerId) -> Load {
        self.special_load_on(session, server).unwrap_or(self.sessions[session].demand.load)
    }

    /// The same, leaving out what is only measured.
    pub fn stated_peak_on(&self, session: SessionId, server: ServerId) -> Load {
        self.special_load_on(session, server).unwrap_or(self.sessions[session].demand.stated())
    }

    fn special_load_on(&self, session: SessionId, server: ServerId) -> Option<Load> {
        let demand = &self.sessions[session].demand;
        let offer = &self.servers[server].offer;
        let by_site = || demand.load_on.get(offer.site.as_ref()?);
        demand.load_on.get(&offer.name).or_else(by_site).copied()
    }

    pub fn booking(&self, session: SessionId, server: ServerId) -> Booking {
        let load = self.load_on(session, server);
        let stated = self.stated_peak_on(session, server).spread_over(self.period(session));
        Booking { server, load, excess: load - stated }
    }

    /// The slots from one of its turns to the next: its cadence, rounded down to a power of two.
    pub fn period(&self, session: SessionId) -> u32 {
        let cadence = self.sessions[session].demand.cadence.clamp(1, Demand::MAX_CADENCE);
        if self.policy.algorithm.schedules() { 1 << cadence.ilog2() } else { 1 }
    }

    /// The emptiest server that takes `session`.
    pub fn least_filled(&self, session: SessionId, among: Among) -> Option<ServerId> {
        let admitted = self.servers.ids().filter(|&server| self.admits(session, server, among));
        admitted.min_by(|&a, &b| self.fill(a).total_cmp(&self.fill(b)))
    }

    /// The least room that `session` would take anywhere.
    pub fn least_load(&self, session: SessionId) -> Load {
        let demand = &self.sessions[session].demand;
        demand
            .load_on
            .values()
            .copied()
            .fold(demand.load, Load::min)
            .spread_over(self.period(session))
    }

    /// The room of `server` if it is open, and otherwise none.
    pub fn vacancy(&self, server: ServerId) -> Load {
        self.vacancies.get(server).copied().unwrap_or_default()
    }

    /// Any larger vacancy is sure to admit `session`. None is, if it tells servers apart.
    pub fn need(&self, session: SessionId) -> Load {
        let Demand { load, load_on, selector, claimed_at, .. } = &self.sessions[session].demand;
        let all_alike = load_on.is_empty() && selector.is_empty() && claimed_at.is_none();
        if all_alike { *load } else { Load::UNLIMITED }
    }

    /// The hold cost of all placed sessions together.
    pub fn total_rate(&self) -> Rate {
        self.rates.total()
    }

    /// Of the placed sessions.
    pub fn mean_load(&self) -> f64 {
        self.least_total.get() / self.placed.max(1) as f64
    }

    /// What loads on `server` are measured against, to compare servers of different sizes.
    pub fn size(&self, server: ServerId) -> f64 {
        let capacity = self.servers[server].offer.capacity.unwrap_or(self.atlas.largest_capacity);
        capacity.get().max(f64::MIN_POSITIVE)
    }

    /// How full `server` will be once every move in flight has succeeded.
    pub fn fill(&self, server: ServerId) -> f64 {
        self.servers[server].expected_load().get() / self.size(server)
    }

    pub fn pool_can_start_move(&self) -> bool {
        self.moves < self.policy.max_concurrent
    }

    pub fn server_can_start_move(&self, server: ServerId) -> bool {
        self.servers.get(server).is_none_or(|server| server.moves < self.policy.max_per_server)
    }

    /// Makes `server` the home of `session`, which has none.
    pub fn move_in(&mut self, session: SessionId, server: ServerId) {
        let booking = self.booking(session, server);
        let least_load = self.least_load(session);
        let resident = &mut self.sessions[session];
        let host = &mut self.servers[server];
        resident.least_load = least_load;
        self.least_total += least_load;
        self.placed += 1;
        resident.home = Some(booking);
        *self.ranks.at(session) = host.residents.len() as u32;
        host.residents.push(session);
        host.load += booking.load;
        host.excess += booking.excess;
        host.pinned += usize::from(resident.demand.mobility == Mobility::Never);
        self.indifferent += usize::from(resident.demand.whereabouts.members().is_empty());
        self.room_changed(server);
    }

    /// Takes `session`, which has no reservation, off its server. Its rate stands until
    /// [`reprice`](Self::reprice).
    pub fn move_out(&mut self, session: SessionId) -> Option<ServerId> {
        let resident = &mut self.sessions[session];
        let Booking { server, load, excess } = resident.home.take()?;
        let host = &mut self.servers[server];
        let rank = self.ranks.take(session);
        host.residents.swap_remove(rank as usize);
        if let Some(&successor) = host.residents.get(rank as usize) {
            *self.ranks.at(successor) = rank;
        }
        host.load -= load;
        host.excess -= excess;
        self.least_total -= resident.least_load;
        self.placed -= 1;
        host.pinned -= usize::from(resident.demand.mobility == Mobility::Never);
        self.indifferent -= usize::from(resident.demand.whereabouts.members().is_empty());
        self.room_changed(server);
        self.room_version += 1;
        Some(server)
    }

    pub fn reserve(&mut self, session: SessionId, server: ServerId, reason: Reason) {
        let booking = self.booking(session, server);
        self.sessions[session].bound_for = Some((booking, reason));
        self.servers[server].arriving += booking.load;
        self.servers[server].excess += booking.excess;
        self.servers[server].arrivals += 1;
        if let Some(home) = self.sessions[session].home {
            self.servers[home.server].leaving += home.load;
            if reason.has_source() {
                self.moves += 1;
                self.servers[home.server].moves += 1;
                self.servers[server].moves += 1;
            }
        }
        self.room_changed(server);
    }

    pub fn unreserve(&mut self, session: SessionId) -> Option<(ServerId, Reason)> {
        let (Booking { server, load, excess }, reason) = self.sessions[session].bound_for.take()?;
        self.servers[server].arriving -= load;
        self.servers[server].excess -= excess;
        self.servers[server].arrivals -= 1;
        if let Some(home) = self.sessions[session].home {
            self.servers[home.server].leaving -= home.load;
            if reason.has_source() {
                self.moves -= 1;
                self.servers[home.server].moves -= 1;
                self.servers[server].moves -= 1;
            }
        }
        self.room_changed(server);
        Some((server, reason))
    }

    /// Holds room for another session, or for none.
    pub fn hold_room(&mut self, held: Option<(SessionId, Booking)>) {
        let place = |held: Option<(SessionId, Booking)>| {
            held.map(|(session, booking)| (session, booking.server))
        };
        let former = place(std::mem::replace(&mut self.held, held));
        self.room_version += u64::from(former.is_some() && former != place(held));
    }

    pub fn release_room(&mut self, session: SessionId) {
        self.hold_room(self.held.filter(|(holder, _)| *holder != session));
    }

    /// The load or the offer of `server` has changed, or it has been removed.
    pub fn room_changed(&mut self, server: ServerId) {
        let open = self.servers.get(server).filter(|s| s.tier() == Some(Tier::Open));
        *self.vacancies.at(server) = open.map_or(Load::ZERO, Server::room);
        self.load_version += 1;
    }

    /// Changes what `session` needs, and its bookings with it.
    pub fn rebook(&mut self, session: SessionId, change: impl FnOnce(&mut Demand)) {
        let bound_for = self.unreserve(session);
        let home = self.move_out(session);
        change(&mut self.sessions[session].demand);
        if let Some(home) = home {
            self.move_in(session, home);
        }
        if let Some((server, reason)) = bound_for {
            self.reserve(session, server, reason);
        }
    }

    /// Works out afresh the room that `sessions` take.
    pub fn rebook_all(&mut self, sessions: Vec<SessionId>) {
        for session in sessions {
            self.rebook(session, |_| {});
        }
    }

    /// Charges `session` what its server costs it now.
    pub fn reprice(&mut self, session: SessionId) {
        let rate = self.live_home(session).map_or(Rate::ZERO, |home| self.hold(session, home));
        self.rates.replace(std::mem::replace(&mut self.sessions[session].rate, rate), rate);
    }
}
