//! The least that a session could have paid with hindsight, computed forwards with no history.
//!
//! For each server, keep the cheapest schedule so far that ends there. It either stayed, or is
//! the best schedule overall plus one move. Only servers less than a move behind the best can
//! ever be stayed on, so only those are stored. Capacity is ignored, so this is a lower bound.

use std::collections::BTreeMap;

use super::atlas::Spot;
use super::world::World;
use super::{Availability, Cost, Rate, ServerId, SessionId, Totals, Whereabouts};

struct Optimum {
    /// As the session is being charged, which a change reaches only with the next slot.
    whereabouts: Whereabouts,
    /// How far the best schedule that ends at each spot is behind the best of all. Sorted.
    behind: Vec<(Spot, Cost)>,
}

impl Optimum {
    /// Extends every schedule by `seconds` of the present costs, and returns what that adds to
    /// the optimum. While costs stand still a move is best made at once, so one long step is exact.
    fn extend(&mut self, world: &World, session: SessionId, seconds: f64) -> Cost {
        let costs = world.costs_from(session, &self.whereabouts);
        let move_cost = world.move_cost(session);
        let usable = |spot: Spot| {
            costs.servers_at(&spot).iter().any(|&id| {
                world.selects(session, id)
                    && world.servers[id].offer.availability != Availability::Gone
            })
        };
        self.behind.retain_mut(|(spot, behind)| {
            usable(*spot) && {
                *behind += costs.on(spot.0).over(seconds);
                true
            }
        });
        let by_staying = self.behind.iter().map(|entry| entry.1).reduce(Cost::min);
        let by_moving = || {
            let cheapest = costs.least(|spot, rate| usable(spot).then_some((rate, ())));
            cheapest.map(|(rate, ())| move_cost + rate.over(seconds))
        };
        let added = match by_staying {
            Some(staying) if staying <= move_cost => staying,
            _ => by_moving().into_iter().chain(by_staying).reduce(Cost::min).unwrap_or_default(),
        };

        let known = self.behind.len();
        costs.each_below(Rate(added.0 / seconds), |spot, rate| {
            if self.behind[..known].binary_search_by_key(&spot, |entry| entry.0).is_err()
                && usable(spot)
            {
                self.behind.push((spot, move_cost + rate.over(seconds)));
            }
        });
        self.behind.retain_mut(|(_, behind)| {
            *behind -= added;
            *behind < move_cost
        });
        self.behind.sort_by_key(|entry| entry.0);
        added
    }
}

/// A bounded set of sessions whose real cost is compared with their optimum.
#[derive(Default)]
pub(super) struct Sample(BTreeMap<SessionId, Optimum>);

impl Sample {
    /// Takes in a session that has just been placed, or found on `already_on`, if there is room.
    pub fn offer(&mut self, world: &World, session: SessionId, already_on: Option<ServerId>) {
        if self.0.len() < world.policy.sample_size {
            let spot = already_on.and_then(|server| world.costs(session).spot_of(server));
            let behind = spot.map(|spot| (spot, Cost::ZERO)).into_iter().collect();
            let whereabouts = world.sessions[session].demand.whereabouts.clone();
            self.0.entry(session).or_insert(Optimum { whereabouts, behind });
        }
    }

    /// The session's hold cost has been worked out anew.
    pub fn repriced(&mut self, world: &World, session: SessionId) {
        if let Some(optimum) = self.0.get_mut(&session) {
            optimum.whereabouts.clone_from(&world.sessions[session].demand.whereabouts);
        }
    }

    pub fn contains(&self, session: SessionId) -> bool {
        self.0.contains_key(&session)
    }

    pub fn remove(&mut self, session: SessionId) {
        self.0.remove(&session);
    }

    pub fn charge(&mut self, world: &World, seconds: f64, totals: &mut Totals) {
        for (&session, optimum) in &mut self.0 {
            if world.live_home(session).is_some() {
                totals.sampled_cost += world.sessions[session].rate.over(seconds);
                totals.sampled_optimal_cost += optimum.extend(world, session, seconds);
            }
        }
    }
}
