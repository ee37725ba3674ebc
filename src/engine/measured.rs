//! Where a session goes when measured loads leave it no room.
//!
//! A measurement steers choices, and is no hard limit. A session that would otherwise have no server
//! goes to the emptiest one on which the stated loads leave room. One that is too large for any server
//! moves until it has one to itself, and can be sent to any that is empty.

use super::algorithms::Strategy;
use super::world::{Among, Booking, Tier, World};
use super::{Load, Reason, ServerId, SessionId};

impl World {
    /// Whether `session`, which has to go for `reason`, would go unserved or lose its state if it stayed.
    pub fn needs_server(&self, session: SessionId, reason: Reason) -> bool {
        matches!(reason, Reason::Placed | Reason::Failover | Reason::Unserved)
            || self.is_being_drained(session)
    }

    /// Whether `session` may go to `server` after all, if measurements are what keeps it off.
    pub fn admits_overloaded(
        &self,
        session: SessionId,
        server: ServerId,
        reason: Reason,
        among: Among,
    ) -> bool {
        let candidate = &self.servers[server];
        let is_measured = self.booking(session, server).excess + candidate.excess > Load::ZERO;
        let overflow = if among.overflow { self.policy.overflow } else { 0.0 };
        let would_be_alone = candidate.is_unused()
            && (reason != Reason::OverCapacity || self.crowds_others(session));
        let has_cause = self.needs_server(session, reason) || would_be_alone;
        is_measured
            && has_cause
            && candidate.tier().is_some_and(|tier| tier <= among.worst)
            && !(among.untried && self.has_tried(session, server))
            && self.shortfall(session, server, overflow) == Some(Load::ZERO)
    }

    /// Whether a move of `session` to `server` may be asked for although it is measured as too large.
    pub fn admits_request(&self, session: SessionId, server: ServerId) -> bool {
        self.admits_overloaded(session, server, Reason::Requested, Among::down_to(Tier::LastResort))
    }

    /// Whether the algorithm can put `session` on an overloaded server. A schedule can always be
    /// overbooked, but a route needs links.
    pub fn can_plan(&self, strategy: &dyn Strategy, session: SessionId, server: ServerId) -> bool {
        self.policy.algorithm.schedules() || strategy.accepts(self, session, server)
    }

    /// The stated load that has to leave `server` for `session` to fit. `None` if that would not help.
    pub fn shortfall(&self, session: SessionId, server: ServerId, overflow: f64) -> Option<Load> {
        let candidate = &self.servers[server];
        let could_go = candidate.takes_sessions()
            && self.home(session) != Some(server)
            && self.selects(session, server)
            && !self.is_claimed_elsewhere(session, server)
            && self.stated_peak_on(session, server) <= candidate.capacity();
        let stated = |booking: Booking| booking.load - booking.excess;
        let held = self.hold_against(session, server).map_or(Load::ZERO, stated);
        let needed = stated(self.booking(session, server)) + held;
        could_go.then(|| needed - candidate.stated_room(overflow))
    }

    /// Whether `session` alone is too much for its server, and yet shares that.
    fn crowds_others(&self, session: SessionId) -> bool {
        self.sessions[session].home.is_some_and(|Booking { server, load, .. }| {
            let home = &self.servers[server];
            load > home.capacity() && home.expected_load() > load
        })
    }
}
