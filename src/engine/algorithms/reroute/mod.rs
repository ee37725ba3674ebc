//! Reroute (Awerbuch, Azar, Plotkin and Waarts, sections 2 and 3.1).
//!
//! Each link and server has a price that is exponential in its load. A session takes the route
//! that adds least to the sum of prices, and is rerouted once what it added, counting only those
//! who came before it, is more than twice what another route would add now. Only a departure or
//! a new server or link can bring that about. The peak stays within O(log m) times the best
//! possible, for m links and servers, and a session moves O(log m) times for each guess at it.

mod network;

use std::collections::{BTreeMap, VecDeque};

use network::{Edge, Network, Pile};

use super::{Strategy, Verdict};
use crate::engine::table::Column;
use crate::engine::world::{Among, World};
use crate::engine::{Exclusion, Obstacle, Plan, Reason, ServerId, SessionId, Whereabouts};

const GAMMA: f64 = 0.9;
const BASE: f64 = 1.0 + GAMMA / 2.0;

#[derive(Clone)]
struct Route {
    server: ServerId,
    links: Vec<usize>,
}

#[derive(Default)]
struct Circuit {
    /// The route that counts, which during a move is the new one; and its number in the piles.
    laid: Option<(Route, u64)>,
    /// The route to go back to if the move fails.
    former: Option<Route>,
}

#[derive(Default)]
pub(super) struct Reroute {
    /// The baseline: the fewest links, and never another route.
    shortest: bool,
    network: Network,
    piles: BTreeMap<Edge, Pile>,
    circuits: Column<SessionId, Circuit>,
    laid: u64,
    /// Λ, the guess at the best possible peak, by which loads are divided.
    scale: f64,
    /// No session's best alternative weighs less than this times half its own route. Stability
    /// needs no check until loads have fallen by enough to use that up.
    slack: f64,
    unchecked: VecDeque<SessionId>,
    surveyed: u64,
    revised: VecDeque<SessionId>,
}

impl Reroute {
    pub fn shortest_path() -> Self {
        Self { shortest: true, ..Self::default() }
    }

    /// Where the session's path starts, if it needs one.
    fn origin<'a>(&self, world: &'a World, session: SessionId) -> Option<&'a str> {
        match &world.sessions[session].demand.whereabouts {
            Whereabouts::Site(site) if !self.network.links.is_empty() => Some(site),
            _ => None,
        }
    }

    fn share(&self, world: &World, session: SessionId, edge: Edge) -> f64 {
        match edge {
            Edge::Link(link) => {
                world.sessions[session].demand.load.get() / self.network.links[link].capacity
            }
            // Links and a server with no limit have no common measure.
            Edge::Server(id)
                if world.servers[id].offer.capacity.is_none() && !self.network.links.is_empty() =>
            {
                0.0
            }
            Edge::Server(id) => world.load_on(session, id).get() / world.size(id).max(1e-6),
        }
    }

    /// What `share` adds to the price of an edge that has `height` below it.
    fn weight(&self, height: f64, share: f64) -> f64 {
        // The guess keeps real loads far below this cap, which only spares an absurd one overflow.
        let exponent = |load: f64| (load / self.scale.max(1e-12) * BASE.ln()).min(300.0);
        exponent(height).exp() * exponent(share).exp_m1()
    }

    fn weight_on_top(&self, world: &World, session: SessionId, edge: Edge) -> f64 {
        self.weight(
            self.piles.get(&edge).map_or(0.0, |pile| pile.load),
            self.share(world, session, edge),
        )
    }

    /// The lightest route to a server that is `allowed`.
    fn lightest(
        &self,
        world: &World,
        session: SessionId,
        allowed: impl Fn(ServerId) -> bool,
    ) -> Option<(f64, Route)> {
        let link_weight = |link| {
            if self.shortest { 1.0 } else { self.weight_on_top(world, session, Edge::Link(link)) }
        };
        let paths =
            self.origin(world, session).map(|origin| self.network.paths(origin, link_weight));
        let site = |server: ServerId| world.servers[server].offer.site.as_deref();
        let weighed = world.servers.ids().filter(|&server| allowed(server)).filter_map(|server| {
            let way = paths.as_ref().map_or(Some(0.0), |paths| paths.weight_to(site(server)?))?;
            let end = if self.shortest {
                0.0
            } else {
                self.weight_on_top(world, session, Edge::Server(server))
            };
            Some((way + end, server))
        });
        let (weight, server) = weighed.min_by(|a, b| {
            a.0.total_cmp(&b.0).then_with(|| world.fill(a.1).total_cmp(&world.fill(b.1)))
        })?;
        Some((
            weight,
            Route {
                server,
                links: paths
                    .zip(site(server))
                    .map(|(paths, site)| paths.links_to(site))
                    .unwrap_or_default(),
            },
        ))
    }

    fn route_to(&self, world: &World, session: SessionId, server: ServerId) -> Route {
        self.lightest(world, session, |other| other == server)
            .map_or(Route { server, links: Vec::new() }, |(_, route)| route)
    }

    fn lay(&mut self, world: &World, session: SessionId, route: Route) {
        self.lift(session);
        self.laid += 1;
        for edge in route.edges() {
            let share = self.share(world, session, edge);
            let pile = self.piles.entry(edge).or_default();
            pile.layers.insert(self.laid, (session, share));
            pile.load += share;
            pile.high_water = pile.high_water.max(pile.load);
        }
        self.circuits.at(session).laid = Some((route, self.laid));
        self.rescale(world);
    }

    fn lift(&mut self, session: SessionId) -> Option<Route> {
        let (route, number) = self.circuits.at(session).laid.take()?;
        for edge in route.edges() {
            let pile = self.piles.entry(edge).or_default();
            let share = pile.layers.remove(&number).map_or(0.0, |(_, share)| share);
            pile.load = if pile.layers.is_empty() { 0.0 } else { (pile.load - share).max(0.0) };
        }
        Some(route)
    }

    /// Doubles the guess when the peak is beyond what a right one allows, and halves it when the
    /// peak has fallen to a third of that.
    fn rescale(&mut self, world: &World) {
        let peak = self.piles.values().map(|pile| pile.load).fold(0.0, f64::max);
        let edges = (world.servers.len() + self.network.links.len()).max(1) as f64;
        let (allowed, before) = ((edges / (1.0 - GAMMA)).log(BASE), self.scale);
        if peak > 0.0 && !(self.scale * allowed / 3.0..=self.scale * allowed).contains(&peak) {
            self.scale = (peak / allowed).log2().ceil().exp2();
        }
        if self.scale != before {
            self.slack = 0.0;
        }
    }

    /// What the session's route weighs, counting only those who were on each edge before it.
    fn own_weight(&self, session: SessionId) -> Option<f64> {
        let (route, number) = self.circuits.get(session)?.laid.as_ref()?;
        let on = |edge| {
            let pile = self.piles.get(&edge)?;
            let mut above = pile.layers.range(number..).map(|(_, (_, share))| *share);
            let own = above.next()?;
            Some(self.weight((pile.load - own - above.sum::<f64>()).max(0.0), own))
        };
        route.edges().map(on).sum()
    }

    /// Lines everyone up for a check if loads have fallen by more than the slack allows.
    fn survey(&mut self, world: &World) {
        self.rescale(world);
        let fall = self.piles.values().map(|pile| pile.high_water - pile.load).fold(0.0, f64::max);
        if BASE.powf(fall / self.scale.max(1e-12)) > self.slack {
            self.piles.retain(|_, pile| !pile.layers.is_empty());
            self.piles.values_mut().for_each(|pile| pile.high_water = pile.load);
            let servers = self.piles.iter().filter(|(edge, _)| matches!(edge, Edge::Server(_)));
            // The latest to come stand highest, and gain most by leaving.
            self.unchecked = servers
                .flat_map(|(_, pile)| pile.layers.values().rev().map(|(session, _)| *session))
                .collect();
            self.slack = 2.0;
        }
    }

    /// A route that weighs less than half the session's own, if it may take one.
    fn check(&mut self, world: &World, session: SessionId) -> Option<Route> {
        let own = self.own_weight(session).filter(|own| *own > 0.0 && world.may_move(session))?;
        let home = world.home(session);
        let but_for_room = |server| {
            Some(server) == home
                || matches!(world.exclusion(session, server), None | Some(Exclusion::Full))
        };
        let (least, _) = self.lightest(world, session, but_for_room)?;
        let allowed = |server| Some(server) == home || world.admits(session, server, Among::OPEN);
        let better = (2.0 * least < own)
            .then(|| self.lightest(world, session, allowed))
            .flatten()
            .filter(|(weight, _)| 2.0 * weight < own);
        if better.is_none() {
            self.slack = self.slack.min(2.0 * least / own);
        }
        better.map(|(_, route)| route)
    }
}

impl Route {
    fn edges(&self) -> impl Iterator<Item = Edge> {
        self.links.iter().map(|&link| Edge::Link(link)).chain([Edge::Server(self.server)])
    }
}

impl Strategy for Reroute {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        if self.scale == 0.0 {
            self.scale = world
                .servers
                .ids()
                .map(|id| self.share(world, session, Edge::Server(id)))
                .fold(0.0, f64::max);
        }
        self.lightest(world, session, |server| world.admits(session, server, among))
            .map(|(_, route)| route.server)
    }

    fn accepts(&self, world: &World, session: SessionId, server: ServerId) -> bool {
        self.lightest(world, session, |other| other == server).is_some()
    }

    fn obstacle(&self, world: &World, session: SessionId) -> Option<Obstacle> {
        let usable =
            |server| world.servers[server].takes_sessions() && world.selects(session, server);
        (world.servers.ids().any(usable) && self.lightest(world, session, usable).is_none())
            .then_some(Obstacle::NoPath)
    }

    fn reserved(&mut self, world: &World, session: SessionId, server: ServerId) {
        self.circuits.at(session).former = self.lift(session);
        self.lay(world, session, self.route_to(world, session, server));
    }

    fn cancelled(&mut self, world: &World, session: SessionId) {
        self.lift(session);
        if let Some(route) = self.circuits.at(session).former.take() {
            self.lay(world, session, route);
        }
    }

    fn arrived(&mut self, _: &World, session: SessionId, _: Option<ServerId>) {
        self.circuits.at(session).former = None;
    }

    fn adopted(&mut self, world: &World, session: SessionId, home: ServerId, plan: Option<&Plan>) {
        let ends = (self.origin(world, session), world.servers[home].offer.site.as_deref());
        let stored = plan.and_then(|plan| match plan {
            Plan::Route(sites)
                if (sites.first().map(|s| &**s), sites.last().map(|s| &**s)) == ends =>
            {
                self.network.links_along(sites)
            }
            _ => None,
        });
        let route = stored.map_or_else(
            || self.route_to(world, session, home),
            |links| Route { server: home, links },
        );
        self.lay(world, session, route);
    }

    fn departed(&mut self, _: &World, session: SessionId, _: ServerId) {
        self.lift(session);
        self.circuits.take(session);
    }

    fn demand_changed(&mut self, world: &World, session: SessionId) {
        let plan = world.home(session).and_then(|home| self.plan(world, session, home));
        self.lift(session);
        self.lay_afresh(world, session, plan.as_ref());
    }

    fn servers_changed(&mut self, world: &World) {
        // Capacities and links may have changed, and with them every share.
        let mut known: Vec<_> = world
            .sessions
            .ids()
            .filter_map(|id| Some((self.circuits.get(id)?.laid.as_ref()?.1, id)))
            .collect();
        known.sort_unstable();
        let plans: Vec<_> = known
            .iter()
            .map(|&(_, id)| world.home(id).and_then(|home| self.plan(world, id, home)))
            .collect();
        *self = Self {
            shortest: self.shortest,
            scale: self.scale,
            network: Network::new(&world.policy.links),
            ..Self::default()
        };
        for ((_, session), plan) in known.into_iter().zip(plans) {
            self.lay_afresh(world, session, plan.as_ref());
        }
    }

    fn review(&mut self, _: &World, session: SessionId, _: ServerId) -> Verdict {
        self.unchecked.extend((!self.shortest).then_some(session));
        Verdict::Stay { until: None, crowded_out: false }
    }

    fn rebalance(&mut self, world: &World) -> Option<(SessionId, ServerId, Reason)> {
        let mut rerouted = false;
        while !self.shortest {
            let Some(session) = self.unchecked.pop_front() else {
                if std::mem::replace(&mut self.surveyed, world.load_version) == world.load_version
                    && !std::mem::take(&mut rerouted)
                {
                    break;
                }
                self.survey(world);
                continue;
            };
            let Some((route, home)) =
                self.check(world, session).and_then(|route| Some((route, world.home(session)?)))
            else {
                continue;
            };
            if route.server == home {
                self.lay(world, session, route);
                self.revised.push_back(session);
                rerouted = true;
            } else if world.server_can_start_move(home) && world.server_can_start_move(route.server)
            {
                return Some((session, route.server, Reason::Balance));
            } else {
                self.unchecked.push_front(session);
                break;
            }
        }
        None
    }

    fn plan(&self, world: &World, session: SessionId, server: ServerId) -> Option<Plan> {
        let Circuit { laid, former } = self.circuits.get(session)?;
        let route = laid
            .iter()
            .map(|(route, _)| route)
            .chain(former)
            .find(|route| route.server == server)?;
        let sites = self.network.sites_along(self.origin(world, session)?, &route.links);
        (sites.last() == world.servers[server].offer.site.as_ref()).then_some(Plan::Route(sites))
    }

    fn next_revised(&mut self) -> Option<SessionId> {
        self.revised.pop_front()
    }

    fn link_load(&self, link: usize) -> f64 {
        self.piles.get(&Edge::Link(link)).map_or(0.0, |pile| pile.load)
    }

    /// What starts or ends at a site, and cannot stay there, has to fit through that site's links.
    fn link_lower_bound(&self, world: &World) -> f64 {
        let mut crossing = BTreeMap::<&str, f64>::new();
        for session in world
            .sessions
            .ids()
            .filter(|&session| !self.network.links.is_empty() && world.home(session).is_some())
        {
            let Some(origin) = self.origin(world, session) else { continue };
            let usable = world.servers.iter().filter(|&(id, _)| world.selects(session, id));
            let mut ends = usable.filter_map(|(_, server)| server.offer.site.as_deref());
            if let Some(first) =
                ends.clone().next().filter(|_| ends.clone().all(|end| end != origin))
            {
                for site in
                    [origin].into_iter().chain(ends.all(|end| end == first).then_some(first))
                {
                    *crossing.entry(site).or_default() += world.sessions[session].demand.load.get();
                }
            }
        }
        let capacity = |site| {
            self.network
                .links
                .iter()
                .filter(|link| link.sites.iter().any(|end| end == site))
                .map(|link| link.capacity)
                .sum::<f64>()
        };
        crossing
            .into_iter()
            .map(|(site, load)| load / capacity(site))
            .filter(|share| share.is_finite())
            .fold(0.0, f64::max)
    }
}

impl Reroute {
    /// Lays a session that has no route on the servers that it is on and bound for.
    fn lay_afresh(&mut self, world: &World, session: SessionId, plan: Option<&Plan>) {
        if let Some(home) = world.home(session) {
            self.adopted(world, session, home, plan);
            self.revised
                .extend((self.plan(world, session, home).as_ref() != plan).then_some(session));
        }
        if let Some((booking, _)) = world.sessions[session].bound_for {
            self.reserved(world, session, booking.server);
        }
    }
}
