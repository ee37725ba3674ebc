//! Pack: the fewest servers for sessions of mixed loads.
//!
//! A session goes to the fullest server that takes it. Departures leave gaps, and once those add up
//! to clearly more than a server, the emptiest server's sessions are moved into them.

use std::collections::VecDeque;

use super::{Strategy, Verdict};
use crate::engine::world::{Among, Tier, World};
use crate::engine::{Load, Reason, ServerId, SessionId};

/// After a server has been emptied, this share of one is still free, so that the next few arrivals
/// do not bring it straight back.
const SPARE: f64 = 0.25;
/// In a large pool, gaps of this share of its load are left alone.
const TOLERANCE: f64 = 0.015;
/// How many of the emptiest servers are tried.
const TRIES: usize = 3;

#[derive(Default)]
pub(super) struct Pack {
    /// The baseline: best fit, with no moves.
    never_moves: bool,
    /// The server that is being emptied, and where each of its sessions is to go.
    emptying: Option<ServerId>,
    plan: VecDeque<(SessionId, ServerId)>,
    /// The world's `load_version` at which no server could be emptied.
    stable_at: Option<u64>,
}

impl Pack {
    pub fn best_fit() -> Self {
        Self { never_moves: true, ..Self::default() }
    }

    fn make_plan(&mut self, world: &World) -> Option<()> {
        let mut used: Vec<_> = world
            .servers
            .iter()
            .filter(|(_, server)| !server.is_unused() && server.tier() == Some(Tier::Open))
            .collect();
        if used.iter().any(|(_, server)| server.leaving > Load::ZERO) {
            return None;
        }
        // Summed as plain numbers, because the room of a server with no limit is the largest load.
        let (room, load) = used.iter().fold((0.0, 0.0), |(room, load), (_, server)| {
            (room + server.room().get(), load + server.usage().load.get())
        });
        used.sort_by_key(|(id, server)| (server.usage().load, std::cmp::Reverse(*id)));
        let is_worth_it = |from: ServerId| {
            let size = world.servers[from].offer.capacity.map(Load::get);
            size.is_none_or(|size| room >= size + (SPARE * size).max(TOLERANCE * load))
        };
        let movable = used
            .iter()
            .filter(|(_, server)| server.residents.iter().all(|&session| world.may_move(session)));
        let targets: Vec<_> = used.iter().map(|(id, server)| (server.room(), *id)).collect();
        let mut sources = movable.map(|(id, _)| *id).take(TRIES).filter(|&from| is_worth_it(from));
        let (from, plan) =
            sources.find_map(|from| Some((from, rehouse(world, from, targets.clone())?)))?;
        (self.emptying, self.plan) = (Some(from), plan);
        Some(())
    }
}

/// Finds room for all of a server's sessions in the `gaps` of the others, largest first.
fn rehouse(
    world: &World,
    from: ServerId,
    mut gaps: Vec<(Load, ServerId)>,
) -> Option<VecDeque<(SessionId, ServerId)>> {
    let mut sessions = world.servers[from].residents.clone();
    sessions.sort_by_key(|&session| std::cmp::Reverse(world.load_on(session, from)));
    let place = |session| {
        let fits = |(room, id): &&mut (Load, ServerId)| {
            world.load_on(session, *id) <= *room && world.admits(session, *id, UNTRIED)
        };
        let (room, to) = gaps.iter_mut().filter(fits).min_by_key(|(room, id)| (*room, *id))?;
        *room -= world.load_on(session, *to);
        Some((session, *to))
    };
    sessions.into_iter().map(place).collect::<Option<VecDeque<_>>>().filter(|plan| !plan.is_empty())
}

const UNTRIED: Among = Among { untried: true, ..Among::OPEN };

impl Strategy for Pack {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        let admitted = world.servers.iter().filter(|&(id, _)| world.admits(session, id, among));
        let best = admitted.min_by_key(|&(id, server)| {
            let is_leaving = !self.plan.is_empty() && self.emptying == Some(id);
            // Of the servers that are not in use yet, the largest will last longest.
            let gap = if server.is_unused() {
                Load::UNLIMITED - server.room()
            } else {
                server.room() - world.load_on(session, id)
            };
            (server.is_unused(), is_leaving, gap, id)
        });
        best.map(|(id, _)| id)
    }

    fn review(&mut self, _: &World, _: SessionId, _: ServerId) -> Verdict {
        // It may be free to move again.
        self.stable_at = None;
        Verdict::Stay { until: None, crowded_out: false }
    }

    fn rebalance(&mut self, world: &World) -> Option<(SessionId, ServerId, Reason)> {
        while !self.never_moves {
            let Some(&(session, to)) = self.plan.front() else {
                if self.stable_at.replace(world.load_version) == Some(world.load_version) {
                    break;
                }
                self.make_plan(world)?;
                continue;
            };
            if world.sessions.get(session).is_none() || world.home(session) != self.emptying {
                self.plan.pop_front();
            } else if !world.may_move(session)
                || world.servers.get(to).is_none()
                || !world.admits(session, to, Among::OPEN)
            {
                self.plan.clear();
            } else if self
                .emptying
                .into_iter()
                .chain([to])
                .all(|end| world.server_can_start_move(end))
            {
                self.plan.pop_front();
                return Some((session, to, Reason::Pack));
            } else {
                break;
            }
        }
        None
    }
}
