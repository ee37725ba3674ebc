//! How evenly, and on how few servers, a pool carries its load.

use std::collections::BTreeMap;

use super::world::{Server, World};
use super::{Load, Pool, SessionId};

/// A pool's load beside what no placement could improve on.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Gauges {
    /// The highest load over capacity, of any server or link. With no capacity, the highest load.
    pub peak: f64,
    /// No placement has a lower peak.
    pub peak_lower_bound: f64,
    /// The servers that have sessions.
    pub active_servers: usize,
    /// No placement has fewer.
    pub active_servers_lower_bound: usize,
    /// The load over capacity of each of the policy's links.
    pub links: Vec<f64>,
}

impl Pool {
    /// Takes time in proportion to the servers; in a pool with links, times the sessions.
    pub fn gauges(&mut self) -> Gauges {
        let (world, strategy) = self.current();
        let links: Vec<_> =
            (0..world.policy.links.len()).map(|link| strategy.link_load(link)).collect();
        let measured = world
            .servers
            .iter()
            .filter(|(_, server)| server.offer.capacity.is_some() || links.is_empty());
        let size: f64 = measured.clone().map(|(id, _)| world.size(id)).sum();
        let all_measured = measured.clone().count() == world.servers.len() && size > 0.0;
        let peak = measured
            .map(|(id, server)| server.usage().load.get() / world.size(id).max(1e-6))
            .chain(links.iter().copied());
        let active_servers =
            world.servers.iter().filter(|(_, server)| !server.residents.is_empty()).count();
        let largest =
            world.servers.iter().map(|(_, server)| server.capacity()).max().unwrap_or(Load::ONE);
        Gauges {
            peak: peak.fold(0.0, f64::max),
            peak_lower_bound: if all_measured { world.least_total.get() / size } else { 0.0 }
                .max(strategy.link_lower_bound(world)),
            active_servers,
            active_servers_lower_bound: ((world.least_total.get() / largest.get()).ceil() as usize)
                .clamp(active_servers.min(1), active_servers),
            links,
        }
    }

    /// How many servers of `capacity` would hold every session, those that wait included.
    pub fn servers_needed(&mut self, capacity: Load) -> usize {
        self.servers_needed_for(capacity, |_| true)
    }

    /// The same for only the sessions that `count`.
    pub(crate) fn servers_needed_for(
        &self,
        capacity: Load,
        count: impl Fn(SessionId) -> bool,
    ) -> usize {
        let world = self.world();
        // A packing algorithm's own count is the one that can be reached.
        let packed = world.policy.algorithm.packs();
        let unpacked = world
            .sessions
            .ids()
            .filter(|&session| count(session) && (!packed || world.home(session).is_none()));
        let placeable =
            unpacked.filter(|&session| world.sessions[session].demand.stated() <= capacity);
        let servers = world.servers.iter().map(|(_, server)| server);
        let active = servers.filter(|server| packed && !server.residents.is_empty());
        let needed = |server: &Server| match server.excess {
            Load::ZERO => 1,
            _ => next_fit(world, server.residents.iter().copied(), capacity),
        };
        active.map(needed).sum::<usize>() + next_fit(world, placeable, capacity)
    }
}

/// The servers that it takes to place `sessions`, largest first, filling one after the other. One that
/// is measured at more than `capacity` takes a whole server.
fn next_fit(world: &World, sessions: impl Iterator<Item = SessionId>, capacity: Load) -> usize {
    let mut counts = BTreeMap::<Load, usize>::new();
    sessions.for_each(|session| {
        *counts.entry(world.least_load(session).min(capacity)).or_default() += 1
    });
    let (mut servers, mut room) = (0, None::<Load>);
    for load in counts.into_iter().rev().flat_map(|(load, count)| std::iter::repeat_n(load, count))
    {
        room = Some(
            room.filter(|room| *room >= load).unwrap_or_else(|| {
                servers += 1;
                capacity
            }) - load,
        );
    }
    servers
}
