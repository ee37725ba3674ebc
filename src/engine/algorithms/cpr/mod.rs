//! Classified Preemptive Reallocation (Halper, Mosteiro, Rossikova and Wong, sections 4 and 5).
//!
//! Sessions are sorted into classes by cadence and by load, and each class packs its own servers.
//! An arrival takes the smallest free node that holds it. After a departure, sessions move until
//! the class has at most one free node at each depth and one server with a tree to spare. So it
//! uses at most four times the optimum, plus a server for each class and one more.
//!
//! Two things go beyond the paper. A lane is only as wide as the largest load really in it, so
//! equal loads fill a server. And when no server is empty, classes share one.

mod classes;
mod consolidate;
mod forest;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub(super) use classes::Classes;
use forest::{Class, Forest, Node, Seat, Station, TreeId};

use super::Strategy;
use crate::engine::table::Column;
use crate::engine::world::{Among, World};
use crate::engine::{Load, Plan, Reason, ServerId, SessionId};

#[derive(Default)]
struct Seats {
    here: Option<Seat>,
    /// Held for it on another server.
    there: Option<Seat>,
}

#[derive(Default)]
struct ClassState {
    /// The servers on which it could start another tree.
    roomy: BTreeSet<ServerId>,
    /// Trees emptied since it was last in order. Each pays for one move beyond the paper's.
    credit: usize,
    /// Sessions that hold a seat elsewhere and have not got there yet.
    moving: usize,
}

#[derive(Default)]
pub(super) struct Cpr {
    classes: Classes,
    forest: Forest,
    seats: Column<SessionId, Seats>,
    state: BTreeMap<Class, ClassState>,
    empty: BTreeSet<ServerId>,
    /// Classes whose invariant may not hold, and servers that may be overbooked in some slot.
    untidy: BTreeSet<Class>,
    suspects: BTreeSet<ServerId>,
    /// Moves that are planned, with their seats held, and have yet to begin.
    planned: VecDeque<SessionId>,
    revised: Vec<SessionId>,
    made_room: bool,
    /// What the classes were worked out from.
    largest_capacity: Load,
    rounded_count: usize,
}

impl Cpr {
    pub fn new(classes: Classes) -> Self {
        Self { classes, ..Self::default() }
    }

    fn fits(&self, world: &World, session: SessionId, class: Class, node: Node) -> bool {
        let server = node.tree.server;
        let load = world.peak_load_on(session, node.tree.server);
        self.forest.bandwidth_with(server, class, load, node.depth == 0)
            <= world.servers[server].capacity()
    }

    /// The smallest free node that holds `session`, on a server that is `allowed`.
    fn find_node(
        &self,
        world: &World,
        session: SessionId,
        allowed: impl Fn(ServerId) -> bool,
    ) -> Option<Node> {
        let class = self.classes.of(world, session);
        let depth = (world.period(session) / class.base).ilog2();
        let usable = |node: &Node| self.fits(world, session, class, *node);
        let root = |server| {
            Some(server)
                .filter(|&server| allowed(server))
                .map(|server| self.forest.new_root(server, class))
                .filter(usable)
        };
        let holes = self
            .forest
            .holes(class)
            .filter(|hole| hole.depth <= depth && allowed(hole.tree.server));
        let roomy = self
            .state
            .get(&class)
            .into_iter()
            .flat_map(|state| &state.roomy)
            .filter_map(|&server| root(server));
        let hole = holes.into_iter().find(usable);
        hole.or_else(|| roomy.max_by_key(|node| self.trees(node.tree.server, class)))
            .or_else(|| self.empty.iter().find_map(|&server| root(server)))
            .or_else(|| world.servers.ids().find_map(root))
    }

    fn trees(&self, server: ServerId, class: Class) -> usize {
        self.forest.station(server, class).map_or(0, Station::tree_count)
    }

    /// Seats `session` on `server` whether it fits or not, where it `was` if that is still free.
    fn seat_on(
        &mut self,
        world: &World,
        session: SessionId,
        server: ServerId,
        was: Option<&Plan>,
    ) -> Seat {
        let class = self.classes.of(world, session);
        let period = world.period(session);
        let depth = (period / class.base).ilog2();
        let load = world.peak_load_on(session, server);
        if let Some(Plan::Schedule(was)) = was
            && was.period == period
            && was.offset < period
        {
            let tree = TreeId { server, phase: was.offset % class.base, lane: was.lane };
            let seat =
                Seat { class, node: Node { depth, tree, turn: was.offset / class.base }, load };
            if self.take(world, session, seat) {
                return seat;
            }
        }
        let hole = self
            .forest
            .holes(class)
            .filter(|hole| hole.tree.server == server && hole.depth <= depth)
            .find(|&hole| self.fits(world, session, class, hole));
        let seat = Seat {
            class,
            node: Node { depth, ..hole.unwrap_or_else(|| self.forest.new_root(server, class)) },
            load,
        };
        self.take(world, session, seat);
        seat
    }

    fn take(&mut self, world: &World, session: SessionId, seat: Seat) -> bool {
        let taken = self.forest.occupy(session, seat);
        self.untidy.insert(seat.class);
        self.survey(world, seat.node.tree.server);
        taken
    }

    fn give_up(&mut self, world: &World, seat: Seat) {
        let server = seat.node.tree.server;
        self.forest.vacate(seat);
        self.made_room = true;
        self.state.entry(seat.class).or_default().roomy.remove(&server);
        self.untidy.insert(seat.class);
        self.survey(world, server);
    }

    fn hold(&mut self, session: SessionId, seat: Seat) {
        self.state.entry(seat.class).or_default().moving += 1;
        self.seats.at(session).there = Some(seat);
    }

    fn unhold(&mut self, session: SessionId) -> Option<Seat> {
        let seat = self.seats.at(session).there.take()?;
        self.state.entry(seat.class).or_default().moving -= 1;
        self.untidy.insert(seat.class);
        Some(seat)
    }

    /// Notes whether `server` is empty, and which of its classes could grow there.
    fn survey(&mut self, world: &World, server: ServerId) {
        let Some(capacity) = world.servers.get(server).map(|server| server.capacity()) else {
            return;
        };
        self.empty.insert(server);
        for (class, _) in self.forest.stations_on(server) {
            self.empty.remove(&server);
            let roomy = &mut self.state.entry(class).or_default().roomy;
            match self.forest.bandwidth_with(server, class, Load::ZERO, true) <= capacity {
                true => roomy.insert(server),
                false => roomy.remove(&server),
            };
        }
    }

    /// Seats a session afresh on the servers that it is on and bound for.
    fn reseat(&mut self, world: &World, session: SessionId) {
        let was = self.seats.at(session).here.map(|seat| Plan::Schedule(seat.schedule()));
        self.cancelled(world, session);
        if let Some(seat) = self.seats.at(session).here.take() {
            self.give_up(world, seat);
        }
        if let Some(home) = world.home(session) {
            self.adopted(world, session, home, was.as_ref());
            self.revised.push(session);
        }
        if let Some((booking, _)) = world.sessions[session].bound_for {
            self.reserved(world, session, booking.server);
        }
    }
}

impl Strategy for Cpr {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        self.cancelled(world, session);
        self.find_node(world, session, |server| world.admits(session, server, among))
            .map(|node| node.tree.server)
    }

    fn accepts(&self, world: &World, session: SessionId, server: ServerId) -> bool {
        self.find_node(world, session, |other| other == server).is_some()
    }

    fn reserved(&mut self, world: &World, session: SessionId, server: ServerId) {
        if self.seats.at(session).there.is_none_or(|seat| seat.node.tree.server != server) {
            self.cancelled(world, session);
            let seat = self.seat_on(world, session, server, None);
            self.hold(session, seat);
        }
    }

    fn cancelled(&mut self, world: &World, session: SessionId) {
        if let Some(seat) = self.unhold(session) {
            self.give_up(world, seat);
        }
    }

    fn arrived(&mut self, world: &World, session: SessionId, _: Option<ServerId>) {
        let new = self.unhold(session);
        if let Some(old) = std::mem::replace(&mut self.seats.at(session).here, new) {
            self.give_up(world, old);
        }
    }

    fn adopted(&mut self, world: &World, session: SessionId, home: ServerId, plan: Option<&Plan>) {
        let seat = self.seat_on(world, session, home, plan);
        self.seats.at(session).here = Some(seat);
        self.state.entry(seat.class).or_default().credit += 1;
        self.suspects.insert(home);
    }

    fn departed(&mut self, world: &World, session: SessionId, _: ServerId) {
        self.cancelled(world, session);
        if let Some(seat) = self.seats.at(session).here.take() {
            self.state.entry(seat.class).or_default().credit += 1;
            self.give_up(world, seat);
        }
    }

    fn demand_changed(&mut self, world: &World, session: SessionId) {
        self.reseat(world, session);
    }

    fn servers_changed(&mut self, world: &World) {
        let before = std::mem::replace(&mut self.largest_capacity, world.atlas.largest_capacity);
        if before != self.largest_capacity && before != Load::ZERO {
            world.sessions.ids().for_each(|session| self.reseat(world, session));
        }
        for session in std::mem::take(&mut self.planned) {
            if world.sessions.get(session).is_some_and(|entry| entry.bound_for.is_none()) {
                self.cancelled(world, session);
            }
        }
        self.empty.clear();
        world.servers.ids().for_each(|server| self.survey(world, server));
        self.suspects.extend(world.servers.ids());
        self.untidy.extend(self.state.keys());
    }

    fn review(&mut self, _: &World, session: SessionId, _: ServerId) -> super::Verdict {
        // It may be free to move again.
        self.untidy.extend(self.seats.at(session).here.map(|seat| seat.class));
        super::Verdict::Stay { until: None, crowded_out: false }
    }

    fn rebalance(&mut self, world: &World) -> Option<(SessionId, ServerId, Reason)> {
        self.relieve(world)
            .or_else(|| self.next_move(world).map(|(session, to)| (session, to, Reason::Pack)))
    }

    fn plan(&self, _: &World, session: SessionId, server: ServerId) -> Option<Plan> {
        let Seats { here, there } = self.seats.get(session)?;
        [here, there]
            .into_iter()
            .flatten()
            .find(|seat| seat.node.tree.server == server)
            .map(|seat| Plan::Schedule(seat.schedule()))
    }

    fn has_made_room(&mut self) -> bool {
        std::mem::take(&mut self.made_room)
    }

    fn next_revised(&mut self) -> Option<SessionId> {
        self.revised.pop()
    }
}
