//! UnitBalance (Awerbuch, Azar, Plotkin and Waarts, section 3.2).
//!
//! A session goes to the least loaded server that it may use, and moves there whenever its own is
//! fuller by more than 2Λ / log n, where Λ is a guess at the best possible peak. For sessions of
//! equal load the peak stays within 4Λ, with O(log n) moves per session on average.

use super::Strategy;
use crate::engine::world::{Among, World};
use crate::engine::{Reason, ServerId, SessionId};

#[derive(Default)]
pub(super) struct UnitBalance {
    /// Λ, in multiples of log n. It doubles when the peak shows it to be too low, and halves again
    /// well after the peak has passed.
    doublings: i32,
    /// The world's `load_version` at which nothing could move.
    stable_at: Option<u64>,
}

/// A share of a server, as a number of mean sessions on the largest. Rounding keeps the unit of
/// load from tipping a tie.
fn in_sessions(world: &World, share: f64) -> f64 {
    let count =
        share * world.atlas.largest_capacity.get() / world.mean_load().max(f64::MIN_POSITIVE);
    (count * 1024.0).round() / 1024.0
}

fn level(world: &World, server: ServerId) -> f64 {
    in_sessions(world, world.fill(server))
}

impl Strategy for UnitBalance {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        world.least_filled(session, among)
    }

    fn review(&mut self, _: &World, _: SessionId, _: ServerId) -> super::Verdict {
        // It may be free to move again.
        self.stable_at = None;
        super::Verdict::Stay { until: None, crowded_out: false }
    }

    fn rebalance(&mut self, world: &World) -> Option<(SessionId, ServerId, Reason)> {
        if self.stable_at == Some(world.load_version) {
            return None;
        }
        let levels = world
            .servers
            .iter()
            .filter(|(_, server)| server.takes_sessions())
            .map(|(id, _)| (level(world, id), id));
        let (low, high) = levels.clone().fold((f64::INFINITY, 0.0), |(low, high), (level, _)| {
            (level.min(low), level.max(high))
        });
        let log_n = (world.servers.len().max(2) as f64).log2();
        while self.doublings > 0 && high < 4.0 * log_n * 2f64.powi(self.doublings) / 3.0 {
            self.doublings -= 1;
        }
        let tolerance = 2.0 * 2f64.powi(self.doublings);
        let mut suspects: Vec<_> = levels
            .filter(|&(level, id)| level - low > tolerance && world.server_can_start_move(id))
            .collect();
        suspects.sort_by(|a, b| b.0.total_cmp(&a.0));
        let found = suspects.into_iter().find_map(|(here, from)| {
            let mut tried = Vec::new();
            world.servers[from]
                .residents
                .iter()
                .copied()
                .filter(|&session| world.may_move(session))
                .find_map(|session| {
                    let kind =
                        (&world.sessions[session].demand.selector, world.load_on(session, from));
                    if tried.contains(&kind) {
                        return None;
                    }
                    tried.push(kind);
                    let to = world
                        .least_filled(session, Among::OPEN)
                        .filter(|&to| world.server_can_start_move(to))?;
                    let added =
                        in_sessions(world, world.load_on(session, to).get() / world.size(to));
                    (added > 0.0 && here - level(world, to) > tolerance.max(added)).then_some((
                        session,
                        to,
                        Reason::Balance,
                    ))
                })
        });
        if found.is_none() {
            self.stable_at = Some(world.load_version);
            while high > 4.0 * log_n * 2f64.powi(self.doublings) {
                self.doublings += 1;
            }
        }
        found
    }
}
