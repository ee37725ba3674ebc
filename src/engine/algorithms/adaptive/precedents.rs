//! What became of the pool's sessions when they were where this one is, and going its way.
//!
//! Buses keep to routes and cars to roads, so the paths that followed the nearest earlier moments
//! are a sample of this session's future. Only paths are kept. What a server would have cost along
//! one is worked out when it is asked for, so memory does not grow with the servers.

use std::collections::{BTreeMap, VecDeque};

use rstar::RTree;
use rstar::primitives::GeomWithData;
use smallvec::SmallVec;

use crate::engine::geo::length;
use crate::engine::world::World;
use crate::engine::{Point, SessionId, Slot, Whereabouts};

/// The fixes that a pool remembers, and the sessions that it follows to get them.
const MAX_FIXES: usize = 1 << 16;
const MAX_WITNESSES: usize = 2048;
/// Lookups in one slot. In a larger pool the other sessions go by their own past alone.
const LOOKUPS_PER_SLOT: usize = 1024;
const PRECEDENTS: usize = 8;
/// A path is followed until staying at its start would have cost this many moves, which is about one
/// and a half stays, or for this many legs.
const HORIZON: f64 = 5.0;
const MAX_LEGS: usize = 32;
/// A fix is kept once staying at the one before has cost this share of a move.
const FIXES_PER_MOVE: f64 = 16.0;
/// Direction and speed count as the way that they lead in a quarter of a stay.
const HEADING_SHARE: f64 = 0.5;
/// Precedents are near if they are no further off than this share of the way that they went on to go.
const NEAR: f64 = 0.5;
/// A session keeps this share of its offset from a precedent. For the rest it joins the same road.
const PULL: f64 = 0.5;

/// A position, and a vector for the direction and speed there, each as its shadow on the map.
type Situation = [f64; 4];

struct Fix {
    point: Point,
    heading: [f64; 3],
    /// Where the nearest server was.
    haven: Point,
    slot: Slot,
    next: Next,
}

#[derive(Clone, Copy)]
enum Next {
    Unknown,
    Fix(u64),
    Ended(Slot),
}

/// A stretch of time at one point.
#[derive(Clone, Copy)]
pub(super) struct Leg {
    pub point: Point,
    pub haven: Point,
    pub slots: f64,
}

/// The legs that followed a moment, the one that it began first.
pub(super) type Path = SmallVec<[Leg; 16]>;

#[derive(Default)]
pub(super) struct Precedents {
    /// Fixes are numbered for ever, and this is the number of the oldest that is kept.
    first: u64,
    fixes: VecDeque<Fix>,
    /// The latest fix of each session that is being followed.
    witnesses: BTreeMap<SessionId, u64>,
    index: RTree<GeomWithData<Situation, u64>>,
    axes: [f64; 2],
    unindexed: usize,
    lookups: usize,
}

/// What a move costs, as a distance times slots.
pub(super) fn move_as_distance(world: &World, session: SessionId) -> f64 {
    world.move_cost(session).0 * world.policy.distance_per_cost / world.slot_seconds()
}

/// A share of the way that a session at this velocity goes in one stay.
fn heading(velocity: [f64; 3], move_cost: f64) -> [f64; 3] {
    let speed = length(velocity);
    velocity.map(
        |part| if speed > 0.0 { part * HEADING_SHARE * (move_cost / speed).sqrt() } else { 0.0 },
    )
}

fn situation(world: &World, point: Point, heading: [f64; 3]) -> Situation {
    let ([x, y], [east, north]) =
        (world.atlas.located.shadow(point.vector()), world.atlas.located.shadow(heading));
    [x, y, east, north]
}

impl Precedents {
    pub fn start_slot(&mut self, world: &World) {
        self.lookups = 0;
        if self.unindexed > self.fixes.len() / 16 {
            self.reindex(world);
        }
    }

    /// The map may be drawn on other axes now.
    pub fn servers_changed(&mut self, world: &World) {
        if self.axes != world.atlas.located.shadow([0.0, 1.0, 2.0]) {
            self.reindex(world);
        }
    }

    fn reindex(&mut self, world: &World) {
        self.axes = world.atlas.located.shadow([0.0, 1.0, 2.0]);
        let fixes = self
            .fixes
            .iter()
            .zip(self.first..)
            .filter(|(fix, _)| Some(fix.point.space()) == world.atlas.space);
        let entries = fixes.map(|(fix, number)| {
            GeomWithData::new(situation(world, fix.point, fix.heading), number)
        });
        (self.index, self.unindexed) = (RTree::bulk_load(entries.collect()), 0);
    }

    /// Notes where a session is now, unless that is much where it was.
    pub fn record(&mut self, world: &World, session: SessionId, velocity: [f64; 3]) {
        let last = self.witnesses.get(&session).copied();
        if last.is_none() && self.witnesses.len() >= MAX_WITNESSES {
            return;
        }
        let Whereabouts::At(point) = world.sessions[session].demand.whereabouts else {
            self.witnesses.remove(&session);
            return;
        };
        let move_cost = move_as_distance(world, session);
        let is_news = |last: &Fix| {
            last.point.chord(point) * (world.slot - last.slot) as f64 >= move_cost / FIXES_PER_MOVE
        };
        if last.and_then(|last| self.get(last)).is_some_and(|last| !is_news(last)) {
            return;
        }
        let Some(haven) =
            world.atlas.located.nearest(point).and_then(|spot| world.atlas.location(spot.0))
        else {
            return;
        };
        let number = self.first + self.fixes.len() as u64;
        self.link(session, Next::Fix(number));
        self.witnesses.insert(session, number);
        self.fixes.push_back(Fix {
            point,
            heading: heading(velocity, move_cost),
            haven,
            slot: world.slot,
            next: Next::Unknown,
        });
        self.unindexed += 1;
        if self.fixes.len() > MAX_FIXES {
            self.fixes.pop_front();
            self.first += 1;
        }
    }

    pub fn ended(&mut self, world: &World, session: SessionId) {
        self.link(session, Next::Ended(world.slot));
    }

    fn link(&mut self, session: SessionId, next: Next) {
        let last = self.witnesses.remove(&session).and_then(|last| last.checked_sub(self.first));
        if let Some(last) = last.and_then(|index| self.fixes.get_mut(index as usize)) {
            last.next = next;
        }
    }

    fn get(&self, number: u64) -> Option<&Fix> {
        self.fixes.get(number.checked_sub(self.first)? as usize)
    }

    /// The paths that followed the moments most like the session's present one. Empty if there are
    /// too few that are near. The steadier its own course, from 0 to 1, the nearer they have to be.
    pub fn paths(
        &mut self,
        world: &World,
        session: SessionId,
        velocity: [f64; 3],
        steadiness: f64,
    ) -> Vec<Path> {
        let Whereabouts::At(here) = world.sessions[session].demand.whereabouts else {
            return Vec::new();
        };
        if self.lookups >= LOOKUPS_PER_SLOT || Some(here.space()) != world.atlas.space {
            return Vec::new();
        }
        self.lookups += 1;
        let move_cost = move_as_distance(world, session);
        let heading = heading(velocity, move_cost);
        let mut paths = Vec::new();
        let (mut apart, mut reach) = (0.0, 0.0);
        let nearest =
            self.index.nearest_neighbor_iter_with_distance_2(situation(world, here, heading));
        for (entry, squared) in nearest.take(6 * PRECEDENTS) {
            let Some(mut path) = self.path(entry.data, move_cost) else { continue };
            let offset = path[0].point.offset_to(here);
            apart += squared.sqrt();
            reach += path.iter().map(|leg| leg.point.chord(path[0].point)).fold(0.0, f64::max);
            for leg in &mut path[1..] {
                leg.point = leg.point.shifted(offset, PULL);
            }
            path[0].point = here;
            paths.push(path);
            if paths.len() == PRECEDENTS {
                break;
            }
        }
        if paths.len() < PRECEDENTS || apart > NEAR * (1.0 - steadiness) * reach {
            paths.clear();
        }
        paths
    }

    /// `None` while too little is known of what followed.
    fn path(&self, start: u64, move_cost: f64) -> Option<Path> {
        let (mut fix, mut path, mut strayed) = (self.get(start)?, Path::new(), 0.0);
        let origin = fix.point;
        loop {
            let (next, end) = match fix.next {
                Next::Fix(next) => self.get(next).map(|next| (Some(next), next.slot))?,
                Next::Ended(slot) => (None, slot),
                Next::Unknown => return None,
            };
            let slots = (end - fix.slot) as f64;
            path.push(Leg { point: fix.point, haven: fix.haven, slots });
            strayed += fix.point.chord(origin) * slots;
            match next {
                Some(next) if strayed < HORIZON * move_cost && path.len() < MAX_LEGS => fix = next,
                _ => return Some(path),
            }
        }
    }
}

/// Adds to each of `totals` what the best schedule along `path`, but for its first leg, costs from a
/// server at that one of `places`. In distance times slots.
pub(super) fn add_costs_to_go(path: &Path, places: &[Point], move_cost: f64, totals: &mut [f64]) {
    let mut servers: SmallVec<[(Point, f64); 64]> =
        places.iter().map(|&place| (place, 0.0)).collect();
    for leg in path {
        if servers.iter().all(|(server, _)| *server != leg.haven) {
            servers.push((leg.haven, 0.0));
        }
    }
    for leg in path[1..].iter().rev() {
        let mut least = f64::INFINITY;
        for (server, to_go) in &mut servers {
            *to_go += server.chord(leg.point) * leg.slots;
            least = least.min(*to_go);
        }
        servers.iter_mut().for_each(|(_, to_go)| *to_go = to_go.min(least + move_cost));
    }
    totals.iter_mut().zip(servers).for_each(|(total, (_, to_go))| *total += to_go);
}
