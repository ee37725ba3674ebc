//! Restores CPR's invariant, one subtree at a time. A subtree's seats at the target are all held
//! before its first session moves, so no slot is overbooked however long the moves take.

use super::forest::{Class, Node, Seat, TreeId};
use super::{Classes, Cpr};
use crate::engine::algorithms::Strategy;
use crate::engine::world::{Among, World};
use crate::engine::{Load, Reason, ServerId, SessionId};

/// How many free nodes, or trees of a server, are tried. Only sessions that may not move, or not
/// everywhere, make the first choice fail.
const TRIES: usize = 16;

impl Cpr {
    pub(super) fn next_move(&mut self, world: &World) -> Option<(SessionId, ServerId)> {
        self.reclassify(world);
        loop {
            for _ in 0..self.planned.len() {
                let session = self.planned.pop_front()?;
                let seat = self
                    .seats
                    .at(session)
                    .there
                    .filter(|_| world.sessions[session].bound_for.is_none());
                let Some(to) = seat.map(|seat| seat.node.tree.server) else { continue };
                if !world.may_move(session) || !world.admits(session, to, Among::OPEN) {
                    self.cancelled(world, session);
                    // Trying again at once would plan the same move again.
                    self.untidy.remove(&seat?.class);
                } else if world
                    .home(session)
                    .into_iter()
                    .chain([to])
                    .all(|end| world.server_can_start_move(end))
                {
                    return Some((session, to));
                } else {
                    self.planned.push_back(session);
                }
            }
            let class = self.untidy.pop_first()?;
            if self.state.entry(class).or_default().moving > 0 {
                continue;
            }
            match self.merge_holes(world, class).or_else(|| self.spare_tree(world, class)) {
                Some((from, to)) => self.transplant(world, class, from, to),
                None => self.state.entry(class).or_default().credit = 0,
            }
        }
    }

    /// Moves a session off a server on which some slot may be overbooked, as after its capacity
    /// was lowered.
    pub(super) fn relieve(&mut self, world: &World) -> Option<(SessionId, ServerId, Reason)> {
        while let Some(&from) = self.suspects.first() {
            let booked: Load =
                self.forest.stations_on(from).map(|(_, station)| station.bandwidth()).sum();
            let over = world.servers.get(from).filter(|server| {
                booked > server.capacity()
                    && server
                        .residents
                        .iter()
                        .map(|&session| world.peak_load_on(session, from))
                        .sum::<Load>()
                        > server.capacity()
            });
            let Some(server) = over else {
                self.suspects.remove(&from);
                continue;
            };
            // One at a time, since each move changes what is booked.
            if server.residents.iter().any(|&session| world.sessions[session].bound_for.is_some())
                || !world.server_can_start_move(from)
            {
                return None;
            }
            let movable =
                server.residents.iter().rev().copied().filter(|&session| world.may_move(session));
            let found = movable.take(TRIES).find_map(|session| {
                let allowed =
                    |to| world.admits(session, to, Among::OPEN) && world.server_can_start_move(to);
                Some((
                    session,
                    self.find_node(world, session, allowed)?.tree.server,
                    Reason::OverCapacity,
                ))
            });
            if found.is_some() {
                return found;
            }
            self.suspects.remove(&from);
        }
        None
    }

    /// Of two free nodes at one depth, one takes the other's sibling: the one that costs less to move.
    fn merge_holes(&self, world: &World, class: Class) -> Option<(Node, Node)> {
        let holes: Vec<_> = self.forest.holes(class).collect();
        holes.chunk_by(|a, b| a.depth == b.depth).find_map(|level| {
            let level = &level[..level.len().min(TRIES)];
            let pairs = level.iter().flat_map(|&from| {
                level.iter().filter(move |&&to| to != from).map(move |&to| (from.sibling(), to))
            });
            pairs.filter(|&(from, to)| self.can_transplant(world, class, from, to)).min_by_key(
                |&(from, to)| {
                    let weight = |(node, _): (Node, _)| {
                        if self.classes == Classes::Single { 1 } else { (1u64 << 32) >> node.depth }
                    };
                    (
                        from.tree.server != to.tree.server,
                        self.forest.under(class, from).map(weight).sum::<u64>(),
                    )
                },
            )
        })
    }

    /// Of two servers with room for a tree, the fuller takes one from the emptier.
    fn spare_tree(&mut self, world: &World, class: Class) -> Option<(Node, Node)> {
        let state = self.state.get(&class)?;
        let mut roomy: Vec<_> =
            state.roomy.iter().map(|&server| (self.trees(server, class), server)).collect();
        roomy.sort_unstable();
        let by_the_paper = |trees: usize| (trees as u64) < class.lanes * u64::from(class.base);
        let (from, to) =
            roomy.iter().enumerate().take(TRIES).find_map(|(index, &(_, source))| {
                let trees = self
                    .forest
                    .station(source, class)?
                    .trees()
                    .rev()
                    .take(TRIES)
                    .map(|(phase, lane)| TreeId { server: source, phase, lane });
                let targets = roomy[index + 1..]
                    .iter()
                    .rev()
                    .filter(|(trees, _)| state.credit > 0 || by_the_paper(*trees));
                let mut pairs = targets.flat_map(|&(_, target)| {
                    let to = self.forest.new_root(target, class);
                    trees.clone().map(move |tree| (Node { depth: 0, tree, turn: 0 }, to))
                });
                pairs.find(|&(from, to)| self.can_transplant(world, class, from, to))
            })?;
        self.state.entry(class).and_modify(|state| state.credit = state.credit.saturating_sub(1));
        Some((from, to))
    }

    fn can_transplant(&self, world: &World, class: Class, from: Node, to: Node) -> bool {
        from.tree.server == to.tree.server
            || self.forest.under(class, from).all(|(_, session)| {
                world.may_move(session)
                    && world.admits(session, to.tree.server, Among::OPEN)
                    && self.fits(world, session, class, to)
            })
    }

    /// Gives everyone under `from` the same place under `to`.
    fn transplant(&mut self, world: &World, class: Class, from: Node, to: Node) {
        for (old, session) in self.forest.under(class, from).collect::<Vec<_>>() {
            let node =
                Node { depth: old.depth, tree: to.tree, turn: old.turn - from.turn + to.turn };
            let seat = Seat { class, node, load: world.peak_load_on(session, to.tree.server) };
            self.take(world, session, seat);
            self.hold(session, seat);
            if from.tree.server == to.tree.server {
                self.arrived(world, session, None);
                self.revised.push(session);
            } else {
                self.planned.push_back(session);
            }
        }
    }

    /// Classified Reallocation's moves into and out of its one class for long cadences.
    fn reclassify(&mut self, world: &World) {
        let count = world.sessions.len().next_power_of_two();
        if self.classes != Classes::ByCount
            || std::mem::replace(&mut self.rounded_count, count) == count
        {
            return;
        }
        for session in world.sessions.ids().filter(|&session| world.may_move(session)) {
            let (period, Some(seat)) =
                (world.period(session) as usize, self.seats.at(session).here)
            else {
                continue;
            };
            let misplaced = if seat.class.base as usize == period {
                period > 2 * count
            } else {
                period < count
            };
            if misplaced && let Some(to) = self.place(world, session, Among::OPEN) {
                self.reserved(world, session, to);
                self.planned.push_back(session);
            }
        }
    }
}
