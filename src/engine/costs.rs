//! Hold costs, and searches for the servers where they are low.

use super::atlas::Spot;
use super::world::{Among, World};
use super::{Load, Obstacle, Point, Rate, ServerId, SessionId, Whereabouts};

/// The cost of a server that a session has no latency or distance to: a whole second's round
/// trip, which makes it a last resort rather than a bargain.
const UNMEASURED: Rate = Rate(1000.0);

/// The hold costs of one session, real or forecast.
#[derive(Clone, Copy)]
pub(super) struct Costs<'a> {
    world: &'a World,
    session: SessionId,
    whereabouts: &'a Whereabouts,
    /// A point such that no server costs less than its distance from there.
    anchor: Option<Point>,
    /// Latencies by server name tell the servers of a spot apart; each is then its own spot.
    by_server: bool,
    /// Any open server with more room than this takes the session.
    need: Load,
}

impl World {
    pub fn costs(&self, session: SessionId) -> Costs<'_> {
        self.costs_from(session, &self.sessions[session].demand.whereabouts)
    }

    /// What `session` would pay if it were somewhere else.
    pub fn costs_from<'a>(&'a self, session: SessionId, whereabouts: &'a Whereabouts) -> Costs<'a> {
        let members = whereabouts.members();
        let anchor = members.iter().find_map(|member| match member {
            Whereabouts::At(point) if Some(point.space()) == self.atlas.space => Some(*point),
            _ => None,
        });
        let by_server = members.iter().any(|member| {
            matches!(member, Whereabouts::Latencies(latencies)
                if latencies.keys().any(|name| self.atlas.server_names.contains(name)))
        });
        Costs { world: self, session, whereabouts, anchor, by_server, need: self.need(session) }
    }

    pub fn hold(&self, session: SessionId, server: ServerId) -> Rate {
        self.hold_from(&self.sessions[session].demand.whereabouts, server)
    }

    /// The hold cost of `server` for a session at `point`.
    pub fn hold_at(&self, point: Point, server: ServerId) -> Rate {
        match self.atlas.location(server).and_then(|location| location.distance(point)) {
            Some(distance) => Rate(distance / self.policy.distance_per_cost),
            None if self.atlas.space == Some(point.space()) => UNMEASURED,
            None => Rate::ZERO,
        }
    }

    fn hold_from(&self, whereabouts: &Whereabouts, server: ServerId) -> Rate {
        match whereabouts {
            Whereabouts::Anywhere => Rate::ZERO,
            Whereabouts::At(point) => self.hold_at(*point, server),
            Whereabouts::Site(site) => {
                let location = self.policy.sites.get(site).copied().flatten();
                match location {
                    _ if self.servers[server].offer.site.as_ref() == Some(site) => Rate::ZERO,
                    Some(point) if self.atlas.space.is_some() => self.hold_at(point, server),
                    _ if self.atlas.site_names.contains(site) => UNMEASURED,
                    _ => Rate::ZERO,
                }
            }
            Whereabouts::Latencies(latencies) => {
                let offer = &self.servers[server].offer;
                let by_site = || latencies.get(offer.site.as_ref()?);
                latencies.get(&offer.name).or_else(by_site).copied().unwrap_or(UNMEASURED)
            }
            Whereabouts::Group(members) => members
                .iter()
                .map(|member| self.hold_from(member, server))
                .fold(Rate::ZERO, Rate::max),
        }
    }

    /// What is wrong with `whereabouts` in this pool. A placed session with such a flaw stays
    /// where it is; a new one waits.
    pub fn flaw(&self, whereabouts: &Whereabouts) -> Option<Obstacle> {
        whereabouts.flaw(self.atlas.space, &self.atlas.site_names)
    }
}

impl Costs<'_> {
    pub fn on(&self, server: ServerId) -> Rate {
        self.world.hold_from(self.whereabouts, server)
    }

    pub fn spot_of(&self, server: ServerId) -> Option<Spot> {
        if self.by_server { Some(Spot(server)) } else { self.world.atlas.spot_of(server) }
    }

    /// Empty if `spot` has ceased to exist.
    pub fn servers_at<'s>(&'s self, spot: &'s Spot) -> &'s [ServerId] {
        match self.by_server {
            true if self.world.servers.get(spot.0).is_some() => std::slice::from_ref(&spot.0),
            _ => self.world.atlas.servers_at(*spot),
        }
    }

    /// Whether the session could choose to be at `spot`.
    pub fn is_open(&self, spot: Spot) -> bool {
        let open = |&id| {
            self.world.admits(self.session, id, Among::OPEN)
                || self.world.home(self.session) == Some(id)
        };
        // The first test settles most cases, and reads only tables that fit the processor's cache.
        self.need < self.world.vacancy(spot.0) && self.spot_of(spot.0) == Some(spot)
            || self.servers_at(&spot).iter().any(open)
    }

    /// The least loaded server at `spot` that takes the session.
    pub fn best_at(&self, spot: Spot, among: Among) -> Option<ServerId> {
        let admitted = self.servers_at(&spot).iter().copied();
        admitted
            .filter(|&id| self.world.admits(self.session, id, among))
            .map(|id| (self.world.fill(id), id))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map(|(_, id)| id)
    }

    /// Visits every spot that costs less than `limit`, whatever the hard rules say of it.
    pub fn each_below(&self, limit: Rate, mut visit: impl FnMut(Spot, Rate)) {
        self.each_candidate_below(limit, |spot| {
            let rate = self.on(spot.0);
            if rate < limit {
                visit(spot, rate);
            }
        });
    }

    /// Visits those spots and possibly others, for a caller that can skip working out some costs.
    pub fn each_candidate_below(&self, limit: Rate, mut visit: impl FnMut(Spot)) {
        if limit <= Rate::ZERO {
            return;
        }
        if let Some(anchor) = self.indexed_anchor() {
            let radius = limit.0 * self.world.policy.distance_per_cost;
            self.world.atlas.located.each_within(anchor, radius, &mut visit);
        }
        self.each_unindexed(visit);
    }

    /// The choice with the least `price`, among those that `choose` makes at each spot. A price
    /// is never below the hold cost that `choose` is given; ties go to the smaller choice.
    pub fn least<T: PartialOrd>(
        &self,
        mut choose: impl FnMut(Spot, Rate) -> Option<(Rate, T)>,
    ) -> Option<(Rate, T)> {
        let mut best: Option<(Rate, T)> = None;
        let mut weigh = |spot: Spot, best: &mut Option<(Rate, T)>| {
            let rate = self.on(spot.0);
            if best.as_ref().is_none_or(|best| rate <= best.0)
                && let Some(choice) = choose(spot, rate)
                && best.as_ref().is_none_or(|best| choice < *best)
            {
                *best = Some(choice);
            }
        };
        if let Some(anchor) = self.indexed_anchor() {
            for (distance, (_, spot)) in self.world.atlas.located.outwards(anchor) {
                let floor = Rate(distance / self.world.policy.distance_per_cost);
                if best.as_ref().is_some_and(|best| floor > best.0) {
                    break;
                }
                weigh(spot, &mut best);
            }
        }
        self.each_unindexed(|spot| weigh(spot, &mut best));
        best
    }

    /// The cheapest server that takes the session; among equals, the least loaded.
    pub fn cheapest(&self, among: Among) -> Option<(Rate, ServerId)> {
        let choose =
            |spot, rate| self.best_at(spot, among).map(|id| (rate, (self.world.fill(id), id)));
        self.least(choose).map(|(rate, (_, id))| (rate, id))
    }

    fn indexed_anchor(&self) -> Option<Point> {
        if self.by_server { None } else { self.anchor }
    }

    fn each_unindexed(&self, visit: impl FnMut(Spot)) {
        let atlas = &self.world.atlas;
        match (self.by_server, self.anchor) {
            (true, _) => self.world.servers.ids().map(Spot).for_each(visit),
            (false, Some(_)) => atlas.unlocated.iter().copied().for_each(visit),
            (false, None) => atlas.spots.iter().copied().for_each(visit),
        }
    }
}
