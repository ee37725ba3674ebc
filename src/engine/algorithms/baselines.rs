//! What people use today, for the simulator to compare with. None of them moves a session.

use std::collections::BTreeMap;

use super::Strategy;
use crate::engine::table::Id;
use crate::engine::world::{Among, World};
use crate::engine::{Load, ServerId, SessionId};

pub(super) struct Nearest;

impl Strategy for Nearest {}

pub(super) struct LeastLoaded;

impl Strategy for LeastLoaded {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        let after = |id| world.fill(id) + world.load_on(session, id).get() / world.size(id);
        let admitted = world.servers.ids().filter(|&id| world.admits(session, id, among));
        admitted.min_by(|&a, &b| after(a).total_cmp(&after(b)))
    }
}

/// Consistent hashing with bounded loads: the first server clockwise from the session's hash
/// that is below 1.25 times the mean load.
#[derive(Default)]
pub(super) struct BoundedHash {
    ring: BTreeMap<u64, ServerId>,
    placements: u64,
}

impl BoundedHash {
    const POINTS_PER_SERVER: usize = 16;
    const BOUND: f64 = 1.25;
}

impl Strategy for BoundedHash {
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        if self.ring.len() != world.servers.len() * Self::POINTS_PER_SERVER {
            let points = |server: ServerId| {
                let first = server.index() * Self::POINTS_PER_SERVER;
                (first..first + Self::POINTS_PER_SERVER)
                    .map(move |point| (scramble(point as u64), server))
            };
            self.ring = world.servers.ids().flat_map(points).collect();
        }
        let total: Load = world.servers.iter().map(|(_, server)| server.expected_load()).sum();
        let bound =
            Self::BOUND * (total + world.least_load(session)).get() / world.servers.len() as f64;
        self.placements += 1;
        let start = scramble(!self.placements);
        let clockwise =
            self.ring.range(start..).chain(self.ring.range(..start)).map(|(_, &server)| server);
        let mut admitted = clockwise.filter(|&server| {
            world.servers.get(server).is_some() && world.admits(session, server, among)
        });
        let within =
            admitted.clone().find(|&server| world.servers[server].expected_load().get() < bound);
        within.or_else(|| admitted.next())
    }
}

/// A one-to-one mix of bits that is the same on every machine and in every release.
fn scramble(value: u64) -> u64 {
    (0..3).fold(value, |bits, _| {
        (bits ^ (bits >> 31)).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}
