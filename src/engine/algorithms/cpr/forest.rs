//! Who transmits when: broadcast trees, and the capacity that they take on each server.
//!
//! A tree stands for one slot in every `class.base`, in one lane of a server's capacity. Each level
//! down halves that: a node at depth `d` comes round every `base · 2^d` slots. The trees of one
//! class on one server are a *station*.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use smallvec::SmallVec;

use crate::engine::{Load, Schedule, ServerId, SessionId};

/// Sessions that are alike enough to share trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Class {
    /// The period of a whole tree; a power of two.
    pub base: u32,
    /// How many lanes a server has at the least, if shares are rounded up to a power of two.
    pub lanes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

/// The sessions in one tree. Most trees hold one.
type Occupants = SmallVec<[(Node, SessionId); 1]>;

pub struct Station {
    /// The lanes that have a tree in each phase, in order.
    lanes: Vec<Vec<u32>>,
    /// How many of its sessions have each load. The largest is the width of its lanes.
    loads: BTreeMap<Load, usize>,
}

impl Station {
    fn new(class: Class) -> Self {
        Self { lanes: vec![Vec::new(); class.base as usize], loads: BTreeMap::new() }
    }

    /// The phase and lane of each tree.
    pub fn trees(&self) -> impl DoubleEndedIterator<Item = (u32, u32)> + Clone {
        let phases = self.lanes.iter().enumerate();
        phases.flat_map(|(phase, lanes)| lanes.iter().map(move |&lane| (phase as u32, lane)))
    }

    pub fn tree_count(&self) -> usize {
        self.lanes.iter().map(Vec::len).sum()
    }

    /// The capacity that it would take with a session of `load` in it, in a `new_tree` or not.
    pub fn bandwidth_with(&self, load: Load, new_tree: bool) -> Load {
        let heights = self.lanes.iter().map(|lanes| lanes.len() as u32);
        let (low, high) = heights.fold((u32::MAX, 0), |(low, high), h| (low.min(h), high.max(h)));
        let width = self.loads.keys().next_back().map_or(load, |&widest| widest.max(load));
        width.times(high.max(if new_tree { low + 1 } else { 0 }).into())
    }

    pub fn bandwidth(&self) -> Load {
        self.bandwidth_with(Load::ZERO, false)
    }

    /// The emptiest phase, and its first free lane.
    fn vacancy(&self) -> Option<(u32, u32)> {
        let (lanes, phase) = self.lanes.iter().zip(0..).min_by_key(|(lanes, _)| lanes.len())?;
        let unbroken = lanes.iter().zip(0..).take_while(|&(&lane, rank)| lane == rank);
        Some((phase, unbroken.count() as u32))
    }

    fn add(&mut self, tree: TreeId, load: Load) {
        let lanes = &mut self.lanes[tree.phase as usize];
        if let Err(rank) = lanes.binary_search(&tree.lane) {
            lanes.insert(rank, tree.lane);
        }
        *self.loads.entry(load).or_default() += 1;
    }

    fn remove(&mut self, felled: Option<TreeId>, load: Load) {
        if let Some(tree) = felled {
            self.lanes[tree.phase as usize].retain(|&lane| lane != tree.lane);
        }
        self.loads.entry(load).and_modify(|count| *count -= 1);
        self.loads.extract_if(load..=load, |_, count| *count == 0).for_each(drop);
    }
}

#[derive(Default)]
pub struct Forest {
    stations: BTreeMap<ServerId, BTreeMap<Class, Station>>,
    trees: HashMap<(Class, TreeId), Occupants>,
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
        let occupants = self.trees.get(&(class, node.tree)).into_iter().flatten();
        occupants.copied().filter(move |(seat, _)| node.holds(*seat))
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
        let (phase, lane) =
            self.station(server, class).and_then(Station::vacancy).unwrap_or((0, 0));
        Node { depth: 0, tree: TreeId { server, phase, lane }, turn: 0 }
    }

    /// Seats a session, and says whether its node was free.
    pub fn occupy(&mut self, session: SessionId, Seat { class, node, load }: Seat) -> bool {
        let occupants = self.trees.entry((class, node.tree)).or_default();
        let is_new = occupants.is_empty();
        let holes = self.holes.entry(class).or_default();
        let free = (0..=node.depth).find(|&depth| is_new || holes.remove(&node.ancestor(depth)));
        let Some(free) = free else { return false };
        holes.extend((free + 1..=node.depth).map(|depth| node.ancestor(depth).sibling()));
        occupants.push((node, session));
        let stations = self.stations.entry(node.tree.server).or_default();
        stations.entry(class).or_insert_with(|| Station::new(class)).add(node.tree, load);
        true
    }

    pub fn vacate(&mut self, Seat { class, node, load }: Seat) {
        let holes = self.holes.entry(class).or_default();
        let mut free = node;
        while free.depth > 0 && holes.remove(&free.sibling()) {
            free = free.ancestor(free.depth - 1);
        }
        holes.extend((free.depth > 0).then_some(free));
        let felled = (free.depth == 0).then_some(node.tree);
        if felled.is_some() {
            self.trees.remove(&(class, node.tree));
        } else if let Some(occupants) = self.trees.get_mut(&(class, node.tree)) {
            occupants.retain(|(seat, _)| *seat != node);
        }
        let Some(stations) = self.stations.get_mut(&node.tree.server) else { return };
        stations.entry(class).and_modify(|station| station.remove(felled, load));
        stations.retain(|_, station| !station.loads.is_empty());
    }
}
