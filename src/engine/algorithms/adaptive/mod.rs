//! Adaptive: deficit tracking with a forecast and a price for load.
//!
//! - **When.** A session moves once its deficit, plus what staying is forecast to add to it,
//!   exceeds the move cost. The [`Forecast`] comes from the session's own past, and counts for
//!   as much as it has been right. The [`Guard`] silences one that does worse than plain DTrackF.
//! - **Where.** To the server that is cheapest along the forecast path, with a price for
//!   crowding added. Its own server is priced the same way, so every move lowers the total.
//! - **Balance.** Among servers that cost a session the same, the [`Leveller`] evens out load.
//!
//! It has no proven bound. The prices steer, and are not charged as hold cost.

mod forecast;
mod guard;
mod leveller;

use forecast::{Forecast, Run};
use guard::Guard;
use leveller::Leveller;

use super::deficits::Deficits;
use super::{Strategy, Verdict};
use crate::engine::table::Column;
use crate::engine::world::{Among, World};
use crate::engine::{Load, Rate, Reason, ServerId, SessionId, Slot, Whereabouts};

/// On a straight line the best moment to move is when the next server saves this many moves' cost
/// over one stay: the old one is then four times as far from the run ahead as the new one.
const RIPE: f64 = 3.0;
/// For this share of the run ahead, the present loss counts as if it were already paid.
const SHARE_OF_RUN: f64 = 2.0 / 3.0;
/// At a deficit of this many moves' cost a session no longer waits for a better moment.
const OVERDUE: f64 = 2.0;
/// The last place on a server is priced at one move in this many seconds.
const FULL_PRICE_SECONDS: f64 = 60.0;
/// The price falls with this power of the fill: to a fifth at 90%, and to nearly nothing at 70%.
const STEEPNESS: i32 = 16;

#[derive(Default)]
pub(super) struct Adaptive {
    sessions: Column<SessionId, Memory>,
    leveller: Leveller,
}

#[derive(Default)]
struct Memory {
    deficits: Deficits,
    /// Absent until the session's whereabouts first change.
    history: Option<Box<History>>,
    reviewed: bool,
    came_from: Option<ServerId>,
}

#[derive(Default)]
struct History {
    forecast: Forecast,
    guard: Guard,
}

impl Memory {
    fn run(&self, world: &World, session: SessionId) -> Option<Run> {
        let History { forecast, guard } = self.history.as_deref()?;
        forecast.run(world, guard.caution(world.move_cost(session)))
    }

    /// Learns what there is to learn, and says when there will be more even if nothing changes.
    fn learn(&mut self, world: &World, session: SessionId, home: ServerId) -> Option<Slot> {
        self.deficits.update(world, session, home);
        if std::mem::replace(&mut self.reviewed, true) && world.sessions[session].relocated {
            self.history.get_or_insert_default().forecast.observe(world, session);
        }
        self.history.as_mut()?.guard.update(world, session, home)
    }

    fn verdict(&self, world: &World, session: SessionId, home: ServerId) -> Verdict {
        let (deficits, move_cost) = (&self.deficits, world.move_cost(session));
        let forecast = self.history.as_ref().map(|history| &history.forecast);
        let run = self.run(world, session);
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

impl Strategy for Adaptive {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        best_server(world, session, self.sessions.at(session).run(world, session), among)
    }

    fn arrived(&mut self, world: &World, session: SessionId, from: Option<ServerId>) {
        let memory = self.sessions.at(session);
        memory.deficits = Deficits::default();
        memory.came_from = from;
        if let Some(history) = &mut memory.history {
            history.guard.charge(world.move_cost(session));
        }
    }

    fn departed(&mut self, _: &World, session: SessionId, _: ServerId) {
        self.sessions.take(session);
    }

    fn review(&mut self, world: &World, session: SessionId, home: ServerId) -> Verdict {
        let memory = self.sessions.at(session);
        let next_lesson = memory.learn(world, session, home);
        match memory.verdict(world, session, home) {
            Verdict::Stay { until, crowded_out } => {
                Verdict::Stay { until: until.into_iter().chain(next_lesson).min(), crowded_out }
            }
            decided => decided,
        }
    }

    fn start_slot(&mut self, world: &World) {
        self.leveller.start_slot(world);
    }

    fn rebalance(&mut self, world: &World) -> Option<(SessionId, ServerId, Reason)> {
        self.leveller.next_move(world).map(|(session, to)| (session, to, Reason::Balance))
    }

    fn next_busy_slot(&self, world: &World) -> Option<Slot> {
        self.leveller.next_busy_slot(world)
    }
}

/// The server with the least forecast hold cost and crowding; the session's own, if it may stay
/// and no other is better.
fn best_server(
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
    let home = world.home(session).filter(|_| world.compulsion(session).is_none());
    match best {
        Some((least, (_, server))) if home.is_none_or(|home| least < price(home)) => Some(server),
        _ => home,
    }
}

fn mean_along(world: &World, run: &Run, server: ServerId) -> Rate {
    run.path.iter().map(|&point| world.hold_at(point, server)).sum::<Rate>()
        * (1.0 / run.path.len() as f64)
}

/// What `session` adds to the crowding of `server`: the mean price of the room that it takes.
fn crowding(world: &World, session: SessionId, server: ServerId) -> Rate {
    let (host, load) = (&world.servers[server], world.load_on(session, server));
    let Some(capacity) =
        host.offer.capacity.filter(|&capacity| capacity > Load::ZERO && load > Load::ZERO)
    else {
        return Rate::ZERO;
    };
    let others =
        host.expected_load() - if world.home(session) == Some(server) { load } else { Load::ZERO };
    let area = |load: Load| {
        (load.get() / capacity.get()).min(1.0).powi(STEEPNESS + 1) / f64::from(STEEPNESS + 1)
    };
    let mean = (area(others + load) - area(others)) * capacity.get() / load.get();
    Rate(world.policy.move_cost.0 / FULL_PRICE_SECONDS * mean)
}
