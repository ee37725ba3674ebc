//! Who transmits when: broadcast trees, and the capacity that they take on each server.
//!
//! A tree stands for one slot in every `class.base`, in one lane of a server's capacity. Each level
//! down halves that: a node at depth `d` comes round every `base · 2^d` slots. The trees of one
//! class on one server are a *station*.

use std::collections::{BTreeMap, BTreeSet};

use crate::engine::{Load, Schedule, ServerId, SessionId};

/// Sessions that are alike enough to share trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class {
    /// The period of a whole tree; a power of two.
    pub base: u32,
    /// How many lanes a server has at the least, if shares are rounded up to a power of two.
    pub lanes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TreeId {
    pub server: ServerId,
    pub phase: u32,
    pub lane: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    pub depth: u32,
    pub tree: TreeId,
    /// Which of its tree's turns it has, modulo `2^depth`.
    pub turn: u32,
}

impl Node {
    pub fn sibling(self) -> Self {
        Self { turn: self.turn ^ (1 << self.depth >> 1), ..self }
    }

    fn ancestor(self, depth: u32) -> Self {
        Self { depth, turn: self.turn % (1 << depth), ..self }
    }

    pub fn holds(self, other: Self) -> bool {
        other.depth >= self.depth && other.ancestor(self.depth) == self
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Seat {
    pub class: Class,
    pub node: Node,
    pub load: Load,
}

impl Seat {
    pub fn schedule(self) -> Schedule {
        let Node { depth, tree, turn } = self.node;
        Schedule {
            period: self.class.base << depth,
            offset: tree.phase + self.class.base * turn,
            lane: tree.lane,
        }
    }
}

pub struct Station {
    pub trees: BTreeMap<TreeId, Vec<(Node, SessionId)>>,
    /// How many trees each phase has.
    heights: Vec<u32>,
    /// How many of its sessions have each load. The largest is the width of its lanes.
    loads: BTreeMap<Load, usize>,
}

impl Station {
    /// The capacity that it would take with a session of `load` in it, in a `new_tree` or not.
    pub fn bandwidth_with(&self, load: Load, new_tree: bool) -> Load {
        let (low, high) =
            self.heights.iter().fold((u32::MAX, 0), |(low, high), &h| (low.min(h), high.max(h)));
        let width = self.loads.keys().next_back().map_or(load, |&widest| widest.max(load));
        width.times(high.max(if new_tree { low + 1 } else { 0 }).into())
    }

    pub fn bandwidth(&self) -> Load {
        self.bandwidth_with(Load::ZERO, false)
    }
}

#[derive(Default)]
pub struct Forest {
    stations: BTreeMap<ServerId, BTreeMap<Class, Station>>,
    /// The free nodes below the roots, each as large as it can be.
    holes: BTreeMap<Class, BTreeSet<Node>>,
}

impl Forest {
    pub fn station(&self, server: ServerId, class: Class) -> Option<&Station> {
        self.stations.get(&server)?.get(&class)
    }

    pub fn stations_on(&self, server: ServerId) -> impl Iterator<Item = (Class, &Station)> {
        self.stations.get(&server).into_iter().flatten().map(|(&class, station)| (class, station))
    }

    /// The deepest first.
    pub fn holes(&self, class: Class) -> impl Iterator<Item = Node> + Clone {
        self.holes.get(&class).into_iter().flat_map(|holes| holes.iter().rev().copied())
    }

    /// The sessions at or below `node`.
    pub fn under(
        &self,
        class: Class,
        node: Node,
    ) -> impl Iterator<Item = (Node, SessionId)> + Clone {
        let tree =
            self.station(node.tree.server, class).and_then(|station| station.trees.get(&node.tree));
        tree.into_iter().flatten().copied().filter(move |(seat, _)| node.holds(*seat))
    }

    /// The most capacity that any slot of `server` could need with one more session in it.
    pub fn bandwidth_with(
        &self,
        server: ServerId,
        class: Class,
        load: Load,
        new_tree: bool,
    ) -> Load {
        let others = self.stations_on(server).filter(|(other, _)| *other != class);
        let own = self
            .station(server, class)
            .map_or(load, |station| station.bandwidth_with(load, new_tree));
        others.map(|(_, station)| station.bandwidth()).sum::<Load>() + own
    }

    /// The root of the tree to start next on `server`, in its emptiest phase.
    pub fn new_root(&self, server: ServerId, class: Class) -> Node {
        let mut tree = TreeId { server, phase: 0, lane: 0 };
        if let Some(station) = self.station(server, class) {
            tree.phase =
                (0..class.base).min_by_key(|&phase| station.heights[phase as usize]).unwrap_or(0);
            let taken = station
                .trees
                .range(tree..)
                .zip(0..)
                .take_while(|((id, _), lane)| (id.phase, id.lane) == (tree.phase, *lane));
            tree.lane = taken.count() as u32;
        }
        Node { depth: 0, tree, turn: 0 }
    }

    /// Seats a session, and says whether its node was free.
    pub fn occupy(&mut self, session: SessionId, Seat { class, node, load }: Seat) -> bool {
        let is_new = self
            .station(node.tree.server, class)
            .is_none_or(|station| !station.trees.contains_key(&node.tree));
        let holes = self.holes.entry(class).or_default();
        let free = (0..=node.depth).find(|&depth| is_new || holes.remove(&node.ancestor(depth)));
        let Some(free) = free else { return false };
        holes.extend((free + 1..=node.depth).map(|depth| node.ancestor(depth).sibling()));
        let station =
            self.stations.entry(node.tree.server).or_default().entry(class).or_insert_with(|| {
                Station {
                    trees: BTreeMap::new(),
                    heights: vec![0; class.base as usize],
                    loads: BTreeMap::new(),
                }
            });
        station.heights[node.tree.phase as usize] += u32::from(is_new);
        station.trees.entry(node.tree).or_default().push((node, session));
        *station.loads.entry(load).or_default() += 1;
        true
    }

    pub fn vacate(&mut self, Seat { class, node, load }: Seat) {
        let (holes, mut free) = (self.holes.entry(class).or_default(), node);
        while free.depth > 0 && holes.remove(&free.sibling()) {
            free = free.ancestor(free.depth - 1);
        }
        holes.extend((free.depth > 0).then_some(free));
        let Some(stations) = self.stations.get_mut(&node.tree.server) else { return };
        let Some(station) = stations.get_mut(&class) else { return };
        station.loads.entry(load).and_modify(|count| *count -= 1);
        station.loads.extract_if(load..=load, |_, count| *count == 0).for_each(drop);
        station.trees.entry(node.tree).and_modify(|seats| seats.retain(|(seat, _)| *seat != node));
        if free.depth == 0 {
            station.trees.remove(&node.tree);
            station.heights[node.tree.phase as usize] -= 1;
        }
        stations.retain(|_, station| !station.trees.is_empty());
    }
}
