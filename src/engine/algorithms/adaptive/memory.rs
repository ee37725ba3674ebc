//! What is remembered of one session, and what its own past alone says that it should do.

use super::crowding::crowding;
use super::forecast::{Forecast, Run};
use super::guard::{Account, Guard};
use crate::engine::algorithms::Verdict;
use crate::engine::algorithms::deficits::Deficits;
use crate::engine::world::{Among, World};
use crate::engine::{Cost, Point, Rate, ServerId, SessionId, Slot, Whereabouts};

/// On a straight line the best moment to move is when the next server saves this many moves' cost
/// over one stay: the old one is then four times as far from the run ahead as the new one.
const RIPE: f64 = 3.0;
/// For this share of the run ahead, the present loss counts as if it were already paid.
const SHARE_OF_RUN: f64 = 2.0 / 3.0;
/// At a deficit of this many moves' cost a session no longer waits for a better moment.
const OVERDUE: f64 = 2.0;
/// The share of a usual stay for which a moving session's present costs are a fair guide.
const SHARE_OF_STAY: f64 = 0.4;

#[derive(Default)]
pub(super) struct Memory {
    pub deficits: Deficits,
    /// Absent until the session's whereabouts first change.
    pub history: Option<Box<History>>,
    /// The slot of its first review.
    pub since: Option<Slot>,
    pub came_from: Option<ServerId>,
}

#[derive(Default)]
pub(super) struct History {
    pub forecast: Forecast,
    pub guard: Guard,
    /// Where its precedents were, on average, in the first half of their paths.
    pub ahead: Option<Point>,
}

impl Memory {
    /// No stay is planned that is longer than the session has lived, since it may well end first.
    pub fn run(&self, world: &World, session: SessionId, account: &Account) -> Option<Run> {
        let (History { forecast, guard, .. }, move_cost) =
            (self.history.as_deref()?, world.move_cost(session));
        let (run, age) = (forecast.run(world, guard.caution(move_cost))?, world.slot - self.since?);
        (run.stay <= age as f64 && account.has_credit(move_cost)).then_some(run)
    }

    /// What it is expected to pay on `server` for as long as can be foreseen. Costs that have stood
    /// still for a time are expected to stand as long again.
    pub fn worth(
        &self,
        world: &World,
        session: SessionId,
        server: ServerId,
        usual_stay: f64,
    ) -> Cost {
        let history = self.history.as_deref();
        let still_since = history.map_or(self.since, |history| history.forecast.expiry());
        let slots = (still_since.map_or(0, |since| world.slot.saturating_sub(since)) as f64)
            .max(usual_stay * SHARE_OF_STAY);
        let now = world.hold(session, server);
        let soon = history
            .and_then(|history| history.ahead)
            .map_or(now, |ahead| world.hold_at(ahead, server));
        ((now + soon) * 0.5).over(slots * world.slot_seconds())
    }

    pub fn verdict(
        &self,
        world: &World,
        session: SessionId,
        home: ServerId,
        run: Option<Run>,
    ) -> Verdict {
        let (deficits, move_cost) = (&self.deficits, world.move_cost(session));
        let forecast = self.history.as_ref().map(|history| &history.forecast);
        let foresight = forecast.map_or(1.0, |forecast| forecast.remaining_dwell(world))
            + run.map_or(0.0, |run| run.slots * SHARE_OF_RUN);
        if !deficits.exceed(move_cost, foresight) {
            return deficits.stay_within(move_cost);
        }
        let server = best_server(world, session, run, Among::OPEN).filter(|&server| server != home);
        let overdue = deficits.exceed(move_cost * OVERDUE, 1.0);
        let ripe = |server: &ServerId| {
            run.is_none_or(|run| {
                let gain = mean_along(world, &run, home) - mean_along(world, &run, *server);
                overdue
                    || gain.over(run.stay * world.slot_seconds())
                        > move_cost * (RIPE * run.trust.sqrt())
            })
        };
        match server.filter(ripe) {
            // A forecast alone never takes a session back to where it has just been.
            Some(server) if self.came_from == Some(server) && !deficits.exceed(move_cost, 1.0) => {
                deficits.stay_within(move_cost)
            }
            Some(server) => Verdict::Move(server),
            None => Verdict::Stay {
                until: run.and(forecast).and_then(Forecast::expiry),
                crowded_out: true,
            },
        }
    }
}

/// The server with the least forecast hold cost and crowding; the session's own, if it may stay
/// and no other is better.
pub(super) fn best_server(
    world: &World,
    session: SessionId,
    run: Option<Run>,
    among: Among,
) -> Option<ServerId> {
    // Distance is convex, so no server's mean along a path is below its cost at the middle.
    let middle = run.map(|run| Whereabouts::At(run.path[run.path.len() / 2]));
    let costs =
        middle.as_ref().map_or_else(|| world.costs(session), |at| world.costs_from(session, at));
    let price = |server: ServerId| {
        run.map_or_else(|| costs.on(server), |run| mean_along(world, &run, server))
            + crowding(world, session, server)
    };
    let best = costs
        .least(|spot, _| costs.best_at(spot, among).map(|id| (price(id), (world.fill(id), id))));
    let home = if world.compulsion(session).is_none() { world.home(session) } else { None };
    match best {
        Some((least, (_, server))) if home.is_none_or(|home| least < price(home)) => Some(server),
        _ => home,
    }
}

fn mean_along(world: &World, run: &Run, server: ServerId) -> Rate {
    run.path.iter().map(|&point| world.hold_at(point, server)).sum::<Rate>()
        * (1.0 / run.path.len() as f64)
}
