//! Reroute (Awerbuch, Azar, Plotkin and Waarts, sections 2 and 3.1).
//!
//! Each link and server has a price that is exponential in its load. A session takes the route
//! that adds least to the sum of prices, and is rerouted once what it added, counting only those
//! who came before it, is more than twice what another route would add now. Only a departure or
//! a new server or link can bring that about. The peak stays within O(log m) times the best
//! possible, for m links and servers, and a session moves O(log m) times for each guess at it.

mod network;
mod stability;

use std::collections::{BTreeMap, VecDeque};

use network::{Edge, Network, Pile};

use super::{Strategy, Verdict};
use crate::engine::table::Column;
use crate::engine::world::{Among, Server, World};
use crate::engine::{Load, Obstacle, Plan, Reason, ServerId, SessionId, Whereabouts};

const GAMMA: f64 = 0.9;
const BASE: f64 = 1.0 + GAMMA / 2.0;

#[derive(Clone)]
struct Route {
    server: ServerId,
    links: Vec<usize>,
}

/// A server's size, whether that is a limit, its name and its site.
type Shape = (f64, bool, String, Option<String>);

#[derive(Default)]
struct Circuit {
    /// The route that counts, which during a move is the new one; and its number in the piles.
    laid: Option<(Route, u64)>,
    /// The route to go back to if the move fails.
    former: Option<Route>,
}

#[derive(Default)]
pub(super) struct Reroute {
    /// The baseline: the shortest path by inverse capacity, and never another route.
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
    /// A load has fallen, or a server or a link has changed, since every session was last stable.
    /// A new guess alone moves nobody.
    is_unsettled: bool,
    /// A session was busy when its turn came, and is checked when it is next reviewed.
    was_hindered: bool,
    /// No server has less load.
    lowest: f64,
    /// For each load: the world's `load_version`, and a weight that no open server was below then.
    alternatives: BTreeMap<Load, (u64, f64)>,
    /// What the shares and routes on each server were worked out from.
    shapes: BTreeMap<ServerId, Shape>,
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
        allowed: impl Iterator<Item = ServerId>,
    ) -> Option<(f64, Route)> {
        let link_weight = |link: usize| {
            if self.shortest {
                self.network.links[link].capacity.recip()
            } else {
                self.weight_on_top(world, session, Edge::Link(link))
            }
        };
        let paths =
            self.origin(world, session).map(|origin| self.network.paths(origin, link_weight));
        let site = |server: ServerId| world.servers[server].offer.site.as_deref();
        // Of servers that a session weighs the same on, only the least loaded can be the lightest.
        let mut least: Option<(f64, f64)> = None;
        let may_win = |server: &ServerId| {
            let edge = Edge::Server(*server);
            let (share, load) = (
                self.share(world, session, edge),
                self.piles.get(&edge).map_or(0.0, |pile| pile.load),
            );
            let is_beaten =
                paths.is_none() && least.is_some_and(|least| least.0 <= share && least.1 < load);
            least = if is_beaten { least } else { Some((share, load)) };
            !is_beaten
        };
        let weighed = allowed.filter(may_win).filter_map(|server| {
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
        self.lightest(world, session, [server].into_iter())
            .map_or(Route { server, links: Vec::new() }, |(_, route)| route)
    }

    fn lay(&mut self, world: &World, session: SessionId, route: Route) {
        self.lift(session);
        self.laid += 1;
        for edge in route.edges() {
            let (share, least_share) =
                (self.share(world, session, edge), least_share(world, session));
            let pile = self.piles.entry(edge).or_default();
            pile.layers.insert(self.laid, (session, share));
            pile.is_uneven |= share > least_share;
            pile.load += share;
            pile.high_water = pile.high_water.max(pile.load);
        }
        self.circuits.at(session).laid = Some((route, self.laid));
    }

    fn lift(&mut self, session: SessionId) -> Option<Route> {
        let (route, number) = self.circuits.at(session).laid.take()?;
        self.is_unsettled = true;
        for edge in route.edges() {
            let pile = self.piles.entry(edge).or_default();
            let share = pile.layers.remove(&number).map_or(0.0, |(_, share)| share);
            pile.load = if pile.layers.is_empty() { 0.0 } else { (pile.load - share).max(0.0) };
            self.lowest = self.lowest.min(pile.load);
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
            self.alternatives.clear();
            self.slack = 0.0;
        }
    }
}

/// The least that `session` could add to any server.
fn least_share(world: &World, session: SessionId) -> f64 {
    world.least_load(session).get() / world.atlas.largest_capacity.get()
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
        self.lightest(
            world,
            session,
            world.servers.ids().filter(|&id| world.admits(session, id, among)),
        )
        .map(|(_, route)| route.server)
    }

    fn accepts(&self, world: &World, session: SessionId, server: ServerId) -> bool {
        self.lightest(world, session, [server].into_iter()).is_some()
    }

    fn obstacle(&self, world: &World, session: SessionId) -> Option<Obstacle> {
        let usable =
            |server| world.servers[server].takes_sessions() && world.selects(session, server);
        (world.servers.ids().any(usable)
            && self
                .lightest(world, session, world.servers.ids().filter(|&id| usable(id)))
                .is_none())
        .then_some(Obstacle::NoPath)
    }

    fn reserved(&mut self, world: &World, session: SessionId, server: ServerId) {
        self.circuits.at(session).former = self.lift(session);
        self.lay(world, session, self.route_to(world, session, server));
        self.rescale(world);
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
        self.is_unsettled = true;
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
        let shape = |(id, server): (ServerId, &Server)| {
            (
                id,
                (
                    world.size(id),
                    server.offer.capacity.is_some(),
                    server.offer.name.clone(),
                    server.offer.site.clone(),
                ),
            )
        };
        let former = std::mem::replace(&mut self.shapes, world.servers.iter().map(shape).collect());
        let has_new_links = self.network.links != world.policy.links;
        let has_grown = former.values().map(|shape| shape.0).fold(0.0, f64::max)
            < world.atlas.largest_capacity.get();
        // Only where a share or a route may have changed are the sessions laid again, in their order.
        let is_stale = |edge: &Edge| match edge {
            Edge::Server(id) => has_new_links || has_grown || former.get(id) != self.shapes.get(id),
            Edge::Link(_) => false,
        };
        let stale =
            self.piles.iter().filter(|(edge, _)| is_stale(edge)).flat_map(|(_, pile)| &pile.layers);
        let known: BTreeMap<_, _> =
            stale.map(|(&number, &(session, _))| (number, session)).collect();
        let plan = |session| world.home(session).and_then(|home| self.plan(world, session, home));
        let plans: Vec<_> = known.into_values().map(|session| (session, plan(session))).collect();
        for (session, _) in &plans {
            self.lift(*session);
            self.circuits.take(*session);
        }
        if has_new_links {
            self.network = Network::new(&world.policy.links);
        }
        for (session, plan) in plans {
            self.lay_afresh(world, session, plan.as_ref());
        }
        (self.slack, self.lowest, self.is_unsettled, self.surveyed) = (0.0, 0.0, true, 0);
    }

    fn review(&mut self, _: &World, session: SessionId, _: ServerId) -> Verdict {
        self.unchecked.extend((self.is_unsettled && !self.shortest).then_some(session));
        Verdict::Stay { until: None, crowded_out: false }
    }

    fn rebalance(&mut self, world: &World) -> Option<(SessionId, ServerId, Reason)> {
        let mut rerouted = false;
        if !self.is_unsettled {
            self.unchecked.clear();
        }
        while !self.shortest && self.is_unsettled {
            let Some(session) = self.unchecked.pop_front() else {
                if std::mem::replace(&mut self.surveyed, world.load_version) == world.load_version
                    && !std::mem::take(&mut rerouted)
                {
                    self.is_unsettled = self.was_hindered;
                    break;
                }
                self.was_hindered = false;
                self.survey(world);
                continue;
            };
            self.was_hindered |= world.sessions.get(session).is_some() && !world.is_idle(session);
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
            if let Some(first) = ends.clone().next()
                && ends.clone().all(|end| end != origin)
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
