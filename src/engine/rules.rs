//! The hard rules: where a session may go, and when it has to leave.

use super::world::{Among, Booking, Tier, World};
use super::{Availability, Exclusion, Load, Mobility, Obstacle, Reason, ServerId, SessionId};

impl World {
    /// The hard rule, if any, that keeps `session` from going to `server`.
    pub fn exclusion(&self, session: SessionId, server: ServerId) -> Option<Exclusion> {
        self.exclusion_with(session, server, 0.0)
    }

    fn exclusion_with(
        &self,
        session: SessionId,
        server: ServerId,
        overflow: f64,
    ) -> Option<Exclusion> {
        let candidate = &self.servers[server];
        match candidate.offer.availability {
            Availability::Open
            | Availability::Outdated
            | Availability::Doomed
            | Availability::LastResort => {}
            Availability::Cordoned => return Some(Exclusion::Cordoned),
            Availability::Draining => return Some(Exclusion::Draining),
            Availability::Unready | Availability::Failed | Availability::Gone => {
                return Some(Exclusion::Unready);
            }
        }
        if !self.selects(session, server) {
            return Some(Exclusion::Unselected);
        }
        let room = if overflow > 0.0 { candidate.room_with(overflow) } else { candidate.room() };
        let room = room - self.held_from(session, server);
        let over = room == Load::ZERO && candidate.is_overbooked();
        let full = (over || self.load_on(session, server) > room).then_some(Exclusion::Full);
        full.or_else(|| self.is_claimed_elsewhere(session, server).then_some(Exclusion::Claimed))
    }

    /// The room on `server` that is held for another session. A drain yields only to another drain.
    fn held_from(&self, session: SessionId, server: ServerId) -> Load {
        self.hold_against(session, server).map_or(Load::ZERO, |booking| booking.load)
    }

    pub fn hold_against(&self, session: SessionId, server: ServerId) -> Option<Booking> {
        let binds = |&(holder, booking): &(SessionId, Booking)| {
            booking.server == server
                && holder != session
                && (self.is_being_drained(holder) || !self.is_being_drained(session))
        };
        self.held.filter(binds).map(|(_, booking)| booking)
    }

    /// Where room for `session` would be gathered soonest: the server, of those that could ever
    /// take it, that lacks least.
    pub fn nearest_fit(&self, session: SessionId) -> Option<Booking> {
        let could_fit = self.servers.iter().filter(|&(id, server)| {
            server.takes_sessions()
                && self.home(session) != Some(id)
                && self.selects(session, id)
                && !self.is_claimed_elsewhere(session, id)
                && self.peak_load_on(session, id) <= server.capacity()
        });
        let is_new = |id| self.held.is_none_or(|(_, booking)| booking.server != id);
        let (server, _) = could_fit
            .min_by_key(|&(id, server)| (self.load_on(session, id) - server.room(), is_new(id)))?;
        Some(self.booking(session, server))
    }

    pub fn is_claimed_elsewhere(&self, session: SessionId, server: ServerId) -> bool {
        let claimed_at = self.sessions[session].demand.claimed_at.as_deref();
        claimed_at.is_some() && claimed_at != self.servers[server].offer.site.as_deref()
    }

    pub fn selects(&self, session: SessionId, server: ServerId) -> bool {
        self.sessions[session].demand.selector.matches(&self.servers[server].offer.labels)
    }

    /// Whether `session` may go to `server`, which is not where it already is.
    pub fn admits(&self, session: SessionId, server: ServerId, among: Among) -> bool {
        let overflow = if among.overflow { self.policy.overflow } else { 0.0 };
        self.servers[server].tier().is_some_and(|tier| tier <= among.worst)
            && self.home(session) != Some(server)
            && !(among.untried && self.has_tried(session, server))
            && self.exclusion_with(session, server, overflow).is_none()
    }

    /// Why `session` cannot stay as it is.
    pub fn compulsion(&self, session: SessionId) -> Option<Reason> {
        let Some(home) = self.home(session) else { return Some(Reason::Placed) };
        let server = &self.servers[home];
        let mobility = self.sessions[session].demand.mobility;
        match server.offer.availability {
            Availability::Failed | Availability::Gone => Some(Reason::Failover),
            Availability::Unready => None,
            Availability::Draining if mobility > Mobility::Never => Some(Reason::Drain),
            _ if self.sessions[session].unserved => Some(Reason::Unserved),
            _ if mobility == Mobility::Never => None,
            _ if self.is_claimed_elsewhere(session, home) => Some(Reason::Claimed),
            _ if !self.selects(session, home) => Some(Reason::Unselected),
            // What a drain has put into the overflow has to come out again.
            _ if server.is_over_capacity()
                && (mobility == Mobility::Always || self.policy.overflow > 0.0) =>
            {
                Some(Reason::OverCapacity)
            }
            Availability::Doomed => Some(Reason::Drain),
            _ => None,
        }
    }

    /// Whether the caller has left `session` to the engine, with no decision outstanding.
    pub fn is_idle(&self, session: SessionId) -> bool {
        self.sessions.get(session).is_some_and(|s| !s.suspended && s.bound_for.is_none())
    }

    /// Whether an algorithm may move `session` now.
    pub fn may_move(&self, session: SessionId) -> bool {
        self.is_idle(session)
            && self.sessions[session].demand.mobility == Mobility::Always
            && self.home(session).map(|home| &self.servers[home]).is_some_and(|home| {
                let availability = home.offer.availability;
                home.takes_sessions() && availability != Availability::Doomed
                    || availability == Availability::Cordoned
            })
    }

    /// Why no server takes `session`; `None` if a move in flight is about to make room.
    pub fn obstacle(&self, session: SessionId) -> Option<Obstacle> {
        let mut obstacle = Obstacle::NoServers;
        for (id, server) in self.servers.iter() {
            if !server.takes_sessions() || self.home(session) == Some(id) {
                continue;
            }
            let load = self.load_on(session, id);
            obstacle = match obstacle {
                Obstacle::NoServers if !self.selects(session, id) => Obstacle::NoMatchingServer,
                _ if !self.selects(session, id) => obstacle,
                _ if server.leaving > Load::ZERO
                    && server.expected_load() + load <= server.capacity() =>
                {
                    return None;
                }
                Obstacle::NoRoom => Obstacle::NoRoom,
                _ if self.stated_peak_on(session, id) > server.capacity() => Obstacle::TooLarge,
                _ => Obstacle::NoRoom,
            };
        }
        Some(obstacle)
    }

    /// The sets of servers to search, one after the other, for a session that has to go for `reason`.
    pub fn choices(
        &self,
        session: SessionId,
        reason: Reason,
    ) -> impl Iterator<Item = Among> + use<> {
        let draining = self.is_being_drained(session);
        // A healthy session is taken into danger only to escape a greater one.
        let worst = match reason {
            Reason::Drain if !draining => Tier::Outdated,
            Reason::Placed | Reason::Failover | Reason::Drain | Reason::Unserved => {
                Tier::LastResort
            }
            _ => Tier::Doomed,
        };
        let overflow = draining && self.policy.overflow > 0.0;
        let down_to = move |worst: Tier, untried| {
            let tiers = [Tier::Open, Tier::Outdated, Tier::Doomed]
                .into_iter()
                .filter(move |tier| *tier <= worst);
            let last_resort = worst == Tier::LastResort;
            let rest = [
                (overflow, Tier::Doomed, true),
                (last_resort, worst, false),
                (last_resort && overflow, worst, true),
            ];
            let rest = rest
                .into_iter()
                .filter(|choice| choice.0)
                .map(|(_, tier, overflow)| (tier, overflow));
            tiers.map(|tier| (tier, false)).chain(rest).map(move |(worst, overflow)| Among {
                worst,
                untried,
                overflow,
            })
        };
        // One failure on a good server is no reason yet to try an untrusted one.
        let worst_untried = if reason.has_source() && self.sessions[session].setbacks > 1 {
            worst
        } else {
            worst.min(Tier::Doomed)
        };
        let untried = self.tried.contains_key(&session).then(|| down_to(worst_untried, true));
        untried.into_iter().flatten().chain(down_to(worst, false))
    }

    /// Whether placing `session` would take room that the drains under way need.
    pub fn would_block_a_drain(&self, session: SessionId) -> bool {
        let owed: Load =
            self.draining.iter().map(|&server| self.servers[server].load_to_drain()).sum();
        let mut missing = owed + self.least_load(session);
        let mut targets = self.servers.iter().filter(|(_, server)| server.takes_sessions());
        owed > Load::ZERO
            && targets.all(|(_, server)| {
                missing -= server.room_with(self.policy.overflow);
                missing > Load::ZERO
            })
    }

    pub fn is_being_drained(&self, session: SessionId) -> bool {
        self.home(session).is_some_and(|home| self.draining.contains(&home))
    }

    pub fn has_tried(&self, session: SessionId, server: ServerId) -> bool {
        self.tried.get(&session).is_some_and(|tried| tried.contains(&server))
    }
}
