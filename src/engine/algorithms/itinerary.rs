//! TargetAware and DirectionAware (Bortnikov, Cidon and Keidar, section 6.1).
//!
//! Given where a session is going and how fast, solve the rest of its journey exactly, as if it
//! were the past, and follow that plan. A heading stands for a journey to the edge of the map.
//!
//! The plan is followed by distance covered, not by the clock, so a session that is held up does
//! not run ahead of its users. With no hint, or while it stands still, a session is left to DTrackF.

use super::deficits::Deficits;
use super::dtrack::DTrack;
use super::{Strategy, Tracker, Verdict};
use crate::engine::table::Column;
use crate::engine::world::{Among, World};
use crate::engine::{Cost, Motion, Point, ServerId, SessionId, Space, Whereabouts};

/// Longer journeys are planned in steps of several slots.
const MAX_STEPS: f64 = 512.0;

/// What of a session's motion to trust.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Hint {
    /// Its target, if it names one.
    Target,
    /// Only the direction.
    Direction,
}

pub(super) struct MotionAware {
    hint: Hint,
    travellers: Column<SessionId, Traveller>,
}

#[derive(Default)]
struct Traveller {
    plan: Option<Box<Plan>>,
    deficits: Deficits,
}

struct Plan {
    motion: Motion,
    start: Point,
    end: Point,
    /// The server for each of the equal steps from start to end.
    steps: Vec<ServerId>,
}

impl MotionAware {
    pub fn new(hint: Hint) -> Self {
        Self { hint, travellers: Column::default() }
    }

    /// The server that the session's plan has for where it is now, planning anew if need be.
    fn planned(&mut self, world: &World, session: SessionId) -> Option<ServerId> {
        let demand = &world.sessions[session].demand;
        let plan = &mut self.travellers.at(session).plan;
        let (Whereabouts::At(here), Some(&motion)) =
            (&demand.whereabouts, demand.motion.as_deref())
        else {
            *plan = None;
            return None;
        };
        let usable = |server: &ServerId| {
            world.home(session) == Some(*server)
                || world.servers.get(*server).is_some()
                    && world.admits(session, *server, Among::OPEN)
        };
        let current = plan.as_ref().filter(|plan| plan.motion == motion);
        current.and_then(|plan| plan.server_at(*here)).filter(usable).or_else(|| {
            *plan = Plan::new(world, session, *here, motion, self.hint).map(Box::new);
            plan.as_ref()?.steps.first().copied()
        })
    }
}

impl Strategy for MotionAware {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        self.travellers.take(session);
        let planned = world.home(session).is_none().then(|| self.planned(world, session)).flatten();
        planned.or_else(|| Some(world.costs(session).cheapest(among)?.1))
    }

    fn arrived(&mut self, _: &World, session: SessionId, _: Option<ServerId>) {
        self.travellers.at(session).deficits = Deficits::default();
    }

    fn departed(&mut self, _: &World, session: SessionId, _: ServerId) {
        self.travellers.take(session);
    }

    fn review(&mut self, world: &World, session: SessionId, home: ServerId) -> Verdict {
        let traveller = self.travellers.at(session);
        let motion = world.sessions[session].demand.motion.as_deref();
        let news = world.sessions[session].relocated
            || traveller.plan.as_ref().map(|plan| &plan.motion) != motion;
        if news && let Some(server) = self.planned(world, session) {
            self.travellers.at(session).deficits = Deficits::default();
            return match server == home {
                true => Verdict::Stay { until: Some(world.slot + 1), crowded_out: false },
                false => Verdict::Move(server),
            };
        }
        DTrack::Forward.review(&mut self.travellers.at(session).deficits, world, session, home)
    }
}

impl Plan {
    fn new(
        world: &World,
        session: SessionId,
        start: Point,
        motion: Motion,
        hint: Hint,
    ) -> Option<Self> {
        let (Motion::Target { speed, .. } | Motion::Heading { speed, .. }) = motion;
        let end = journeys_end(world, start, motion, hint)?;
        let seconds = start.distance(end)? / speed;
        if !seconds.is_normal() {
            return None;
        }
        let count = (seconds / world.slot_seconds()).ceil().min(MAX_STEPS);
        let path: Vec<_> =
            (0..count as usize).map(|step| start.towards(end, step as f64 / count)).collect();
        let steps = cheapest_schedule(world, session, &path, seconds / count)?;
        Some(Self { motion, start, end, steps })
    }

    /// `None` if the session has strayed, or is past the end.
    fn server_at(&self, here: Point) -> Option<ServerId> {
        let length = self.start.distance(self.end)?;
        let covered = self.start.distance(here)?;
        let astray = here.distance(self.start.towards(self.end, covered / length))?;
        let step = (covered / length * self.steps.len() as f64).round() as usize;
        if astray <= length / 10.0 { self.steps.get(step).copied() } else { None }
    }
}

fn journeys_end(world: &World, start: Point, motion: Motion, hint: Hint) -> Option<Point> {
    let from = start.on_map();
    let direction = match motion {
        Motion::Target { target, .. } if hint == Hint::Target => return Some(target),
        Motion::Target { target, .. } => start.step_on_map_to(target),
        Motion::Heading { degrees, .. } => {
            let (east, north) = degrees.to_radians().sin_cos();
            let stretch =
                if start.space() == Space::Globe { from[1].to_radians().cos() } else { 1.0 };
            [east / stretch, north]
        }
    };
    let reach =
        Some(world.atlas.steps_to_edge(from, direction)).filter(|steps| steps.is_normal())?;
    Some(start.space().point([0, 1].map(|axis| from[axis] + direction[axis] * reach)))
}

/// The cheapest server for each point of `path`, moves included. The candidates are the session's
/// own server and those that are nearest at some point.
fn cheapest_schedule(
    world: &World,
    session: SessionId,
    path: &[Point],
    seconds: f64,
) -> Option<Vec<ServerId>> {
    let nearest =
        |&point| Some(world.costs_from(session, &Whereabouts::At(point)).cheapest(Among::OPEN)?.1);
    let home = world.home(session);
    let mut servers: Vec<_> = home.into_iter().chain(path.iter().filter_map(nearest)).collect();
    servers.dedup();
    let move_cost = world.move_cost(session);

    // Backwards: what the rest of the way costs from each server, before any move to it.
    let mut rest = vec![vec![Cost::ZERO; servers.len()]; path.len() + 1];
    for (step, &point) in path.iter().enumerate().rev() {
        let by_moving = rest[step + 1].iter().copied().reduce(Cost::min)? + move_cost;
        for (index, &server) in servers.iter().enumerate() {
            rest[step][index] =
                world.hold_at(point, server).over(seconds) + rest[step + 1][index].min(by_moving);
        }
    }

    let mut at = home.map(|_| 0);
    let forwards = rest[..path.len()].iter().map(|rest| {
        let best = (0..servers.len()).min_by(|&a, &b| rest[a].0.total_cmp(&rest[b].0))?;
        at = at.filter(|&at| rest[at] <= rest[best] + move_cost).or(Some(best));
        at.map(|at| servers[at])
    });
    forwards.collect()
}
