//! In a pool that is nearly full, a session can reach a better server only if another leaves it.
//!
//! An exchange is a chain of moves in which each session takes the place of the next. The last goes
//! to a server with room, and goes first. A chain that ends where it began needs one free place
//! anywhere, where one of its sessions waits its turn, at the price of one more move. So every step
//! is an ordinary move, and no server is ever over its capacity.

use std::collections::{BTreeSet, VecDeque};

use crate::engine::world::{Among, Tier, World};
use crate::engine::{Cost, Exclusion, Load, ServerId, SessionId, Slot};

/// What one search looks at: servers, and sessions on each.
const MAX_SERVERS: usize = 48;
const MAX_RESIDENTS: usize = 32;
const MAX_CHAIN: usize = 6;
/// Chains that one search follows, and searches in one slot.
const MAX_STEPS: usize = 20_000;
const SEARCHES_PER_SLOT: usize = 32;

#[derive(Default)]
pub(super) struct Exchanges {
    /// Sessions that would be better off on a server that is full.
    wishers: BTreeSet<SessionId>,
    /// The moves still to be made, and the one in flight with the server that it is for.
    plan: VecDeque<(SessionId, ServerId)>,
    in_flight: Option<(SessionId, ServerId)>,
    searches: usize,
    /// When to search next, and for how long nothing has been found.
    due: Option<Slot>,
    fruitless: Slot,
    /// Where the last search stopped among the wishers.
    last: Option<SessionId>,
}

/// The best session to move from one server to another, and what that costs less what it gains.
type Edge = Option<(Cost, SessionId)>;

impl Exchanges {
    pub fn note(&mut self, world: &World, session: SessionId, wishes: bool) {
        if wishes {
            self.wishers.insert(session);
            (self.due, self.fruitless) = (Some(world.slot), 0);
        } else {
            self.wishers.remove(&session);
        }
    }

    pub fn start_slot(&mut self) {
        self.searches = 0;
    }

    pub fn next_busy_slot(&self) -> Option<Slot> {
        if self.wishers.is_empty() { None } else { self.due }
    }

    /// Whether that move would get in the way of the exchange that is under way.
    pub fn is_upset_by(&self, session: SessionId, to: ServerId) -> bool {
        self.plan.iter().any(|&(member, server)| member == session || server == to)
    }

    /// `worth` says what a session is expected to pay on a server for as long as can be foreseen.
    pub fn next_move(
        &mut self,
        world: &World,
        worth: impl Fn(SessionId, ServerId) -> Cost,
    ) -> Option<(SessionId, ServerId)> {
        if let Some((session, to)) = self.in_flight {
            let entry = world.sessions.get(session);
            if entry.is_some_and(|entry| {
                entry.bound_for.is_some() || entry.suspended && world.home(session) == Some(to)
            }) {
                return None;
            }
            self.in_flight = None;
            if entry.is_some() && world.home(session) != Some(to) {
                self.plan.clear();
            }
        }
        loop {
            let Some(&(session, to)) = self.plan.front() else {
                self.search(world, &worth)?;
                continue;
            };
            if !world.may_move(session)
                || world.servers.get(to).is_none()
                || !world.admits(session, to, Among::OPEN)
            {
                self.plan.clear();
            } else if world
                .home(session)
                .into_iter()
                .chain([to])
                .all(|end| world.server_can_start_move(end))
            {
                self.in_flight = self.plan.pop_front();
                return self.in_flight;
            } else {
                return None;
            }
        }
    }

    fn search(
        &mut self,
        world: &World,
        worth: &impl Fn(SessionId, ServerId) -> Cost,
    ) -> Option<()> {
        if self.searches >= SEARCHES_PER_SLOT
            || self.next_busy_slot().is_none_or(|due| due > world.slot)
        {
            return None;
        }
        self.searches += 1;
        let (servers, wishers) = self.neighbourhood(world);
        let edges = servers
            .iter()
            .map(|&from| edges_from(world, from, &servers, &wishers, worth))
            .collect();
        let mut search = Search {
            world,
            servers,
            edges,
            chain: Vec::new(),
            steps: 0,
            best: (Cost::ZERO, Vec::new()),
        };
        for start in 0..search.servers.len() {
            search.extend(start, start, Cost::ZERO);
        }
        self.plan = search.best.1.into();
        if self.plan.is_empty() {
            // What a session that stands still has to gain grows with the time that it has stood.
            self.fruitless += self.fruitless / 2 + 1;
            self.due = if self.fruitless < 1 << 32 {
                world.slot.checked_add(self.fruitless)
            } else {
                None
            };
        }
        (!self.plan.is_empty()).then_some(())
    }

    /// Some wishers, their servers, and the servers that are cheapest for them, full or not.
    fn neighbourhood(&mut self, world: &World) -> (Vec<ServerId>, Vec<SessionId>) {
        let (mut servers, mut wishers) = (BTreeSet::new(), Vec::new());
        if world.servers.len() <= MAX_SERVERS {
            servers.extend(world.servers.ids());
        }
        let later = self.last.into_iter().flat_map(|last| self.wishers.range(last..).skip(1));
        for &session in later.chain(&self.wishers).take(self.wishers.len().min(MAX_SERVERS)) {
            let (costs, Some(home)) = (world.costs(session), world.home(session)) else { continue };
            if servers.len() + 3 > MAX_SERVERS && !servers.contains(&home) {
                break;
            }
            let cheapest =
                costs.least(|spot, rate| Some((rate, *costs.servers_at(&spot).first()?)));
            let free = cheapest.and_then(|(_, full)| {
                world.costs(*world.servers[full].residents.first()?).cheapest(Among::OPEN)
            });
            servers
                .extend(cheapest.into_iter().chain(free).map(|(_, server)| server).chain([home]));
            wishers.push(session);
        }
        self.last = wishers.last().copied();
        (servers.into_iter().collect(), wishers)
    }
}

fn edges_from(
    world: &World,
    from: ServerId,
    servers: &[ServerId],
    wishers: &[SessionId],
    worth: &impl Fn(SessionId, ServerId) -> Cost,
) -> Vec<Edge> {
    let (residents, mut edges) = (&world.servers[from].residents, vec![None; servers.len()]);
    // Each look starts elsewhere, so that in time all are looked at.
    let start =
        (world.slot as usize).wrapping_mul(MAX_RESIDENTS).checked_rem(residents.len()).unwrap_or(0);
    let some = residents[start..].iter().chain(&residents[..start]).take(MAX_RESIDENTS);
    let own = wishers
        .iter()
        .filter(|&&session| residents.len() > MAX_RESIDENTS && world.home(session) == Some(from));
    for &session in some.chain(own).filter(|&&session| world.may_move(session)) {
        let base = world.move_cost(session) - worth(session, from);
        for (edge, &to) in edges.iter_mut().zip(servers).filter(|(_, to)| **to != from) {
            let cost = base + worth(session, to);
            let is_allowed = || {
                world.servers[to].tier() == Some(Tier::Open)
                    && !world.has_tried(session, to)
                    && matches!(world.exclusion(session, to), None | Some(Exclusion::Full))
            };
            if edge.is_none_or(|(least, _)| cost < least) && is_allowed() {
                *edge = Some((cost, session));
            }
        }
    }
    edges
}

struct Search<'a> {
    world: &'a World,
    servers: Vec<ServerId>,
    edges: Vec<Vec<Edge>>,
    /// Each session so far, and where it goes.
    chain: Vec<(SessionId, ServerId)>,
    steps: usize,
    /// What the best plan costs, which is below zero, and its moves in order.
    best: (Cost, Vec<(SessionId, ServerId)>),
}

impl Search<'_> {
    /// A chain that gains can always be begun at a point from which every part of it gains, so no
    /// other needs following.
    fn extend(&mut self, start: usize, at: usize, so_far: Cost) {
        let world = self.world;
        for next in 0..self.servers.len() {
            let (to, Some((cost, session))) = (self.servers[next], self.edges[at][next]) else {
                continue;
            };
            let (cost, is_visited) =
                (so_far + cost, self.chain.iter().any(|&(_, server)| server == to));
            let makes_room = self.chain.last().is_none_or(|&(newcomer, here)| {
                self.fits(newcomer, here, world.load_on(session, here))
            });
            if cost >= Cost::ZERO || is_visited || !makes_room || self.steps >= MAX_STEPS {
                continue;
            }
            self.steps += 1;
            self.chain.push((session, to));
            if self.fits(session, to, Load::ZERO) {
                if self.chain.len() > 1 && cost < self.best.0 {
                    self.best = (cost, self.chain.iter().rev().copied().collect());
                }
            } else if next == start {
                self.close(cost + world.move_cost(session));
            } else if self.chain.len() < MAX_CHAIN {
                self.extend(start, next, cost);
            }
            self.chain.pop();
        }
    }

    fn close(&mut self, cost: Cost) {
        let (world, [(first, _), .., (last, to)]) = (self.world, &self.chain[..]) else { return };
        if cost < self.best.0
            && self.fits(*last, *to, world.load_on(*first, *to))
            && let Some((_, waiting_place)) = world.costs(*last).cheapest(Among::OPEN)
        {
            let others = self.chain.iter().rev().skip(1).copied();
            self.best = (
                cost,
                [(*last, waiting_place)].into_iter().chain(others).chain([(*last, *to)]).collect(),
            );
        }
    }

    fn fits(&self, session: SessionId, server: ServerId, freed: Load) -> bool {
        let host = &self.world.servers[server];
        !host.is_overbooked() && self.world.load_on(session, server) - freed <= host.room()
    }
}
