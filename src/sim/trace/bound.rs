//! A cost that no placement which respects capacity can be below.
//!
//! Capacity is replaced by a price for each server in each slot. Whatever the prices, the sessions'
//! optima under them, less the price of all the room, are a lower bound. The prices are then raised
//! where the optima overfill a server, and lowered where they leave room (subgradient steps).

use rayon::prelude::*;

use super::Trace;
use crate::engine::{Demand, Policy, Pool};

const STEPS: usize = 400;
/// Slots of all sessions together, times servers. More would take minutes.
const MAX_WORK: usize = 30_000_000;

pub enum Bound {
    /// The optimum that ignores capacity keeps to it.
    NotNeeded,
    Found(f64),
    NotFound(&'static str),
}

/// A session, slot by slot: its load, and its hold cost on each server.
#[derive(Default)]
struct Life {
    first: usize,
    loads: Vec<f64>,
    costs: Vec<f64>,
}

impl Trace {
    /// `reached` is the cost of any placement that respects capacity, to size the steps by.
    pub fn capacity_bound(&self, policy: &Policy, reached: f64) -> Bound {
        let (servers, slots) = (self.servers.len(), self.slots as usize);
        let capacities: Vec<_> = self
            .servers
            .iter()
            .map(|offer| offer.capacity.map_or(f64::INFINITY, |limit| limit.get()))
            .collect();
        let is_alike = self
            .events
            .iter()
            .flat_map(|event| &event.state)
            .all(|(at, _)| at.members().is_empty());
        if is_alike || capacities.iter().all(|capacity| capacity.is_infinite()) {
            return Bound::NotNeeded;
        }
        let Some(lives) = self.lives(policy) else {
            return Bound::NotFound("the trace is too large: use a longer --slot, or a part of it");
        };
        let (mut prices, mut best, mut boldness, mut stalled) =
            (vec![0.0; slots * servers], 0.0, 1.0, 0);
        for step in 0..STEPS {
            let plans: Vec<_> = lives
                .par_iter()
                .map(|life| life.optimum(&prices, servers, policy.move_cost.0))
                .collect();
            let mut excess: Vec<_> =
                capacities.iter().cycle().take(prices.len()).map(|capacity| -capacity).collect();
            let room_price: f64 = prices
                .iter()
                .zip(&excess)
                .filter(|(price, _)| **price > 0.0)
                .map(|(price, room)| price * -room)
                .sum();
            for (life, (_, plan)) in lives.iter().zip(&plans) {
                for (offset, (server, load)) in plan.iter().zip(&life.loads).enumerate() {
                    excess[(life.first + offset) * servers + server] += load;
                }
            }
            if step == 0 && excess.iter().all(|excess| *excess <= 1e-9) {
                return Bound::NotNeeded;
            }
            if step == 0 && excess.chunks(servers).any(|slot| slot.iter().sum::<f64>() > 1e-9) {
                return Bound::NotFound("at times the sessions do not all fit");
            }
            let bound = plans.iter().map(|(cost, _)| cost).sum::<f64>() - room_price;
            stalled = if bound > best { 0 } else { stalled + 1 };
            best = bound.max(best);
            if stalled % 10 == 9 {
                boldness *= 0.6;
            }
            let slopes = prices
                .iter()
                .zip(&excess)
                .map(|(price, excess)| if *price > 0.0 { *excess } else { excess.max(0.0) });
            let length = boldness * (reached - bound).max(0.0)
                / slopes.map(|slope| slope * slope).sum::<f64>().max(1e-9);
            prices
                .iter_mut()
                .zip(excess)
                .for_each(|(price, excess)| *price = (*price + length * excess).max(0.0));
        }
        Bound::Found(best)
    }

    /// `None` if there would be too much of them.
    fn lives(&self, policy: &Policy) -> Option<Vec<Life>> {
        let mut pool = Pool::new(policy.clone());
        let servers: Vec<_> =
            self.servers.iter().map(|offer| pool.add_server(offer.clone())).collect();
        let (probe, mut lives, mut work) = (
            pool.add_session(Demand::default()),
            Vec::<Life>::new(),
            self.slots as usize * servers.len(),
        );
        for event in &self.events {
            let slot = event.slot as usize;
            lives.resize_with(lives.len().max(event.session + 1), || Life {
                first: slot,
                ..Life::default()
            });
            let life = &mut lives[event.session];
            let length = slot - life.first;
            work += (length + 1).saturating_sub(life.loads.len()) * servers.len();
            if work > MAX_WORK {
                return None;
            }
            while let Some(&load) = life.loads.last().filter(|_| life.loads.len() < length) {
                life.loads.push(load);
                life.costs.extend_from_within(life.costs.len() - servers.len()..);
            }
            life.loads.truncate(length);
            life.costs.truncate(length * servers.len());
            if let Some((whereabouts, load)) = &event.state {
                pool.relocate(probe, whereabouts.clone());
                life.loads.push(load.get());
                life.costs.extend(
                    servers
                        .iter()
                        .map(|&server| pool.hold_cost(probe, server).0 * policy.slot.as_secs_f64()),
                );
            }
        }
        Some(lives)
    }
}

impl Life {
    /// The least that it could pay at these prices, and its server in each slot.
    fn optimum(&self, prices: &[f64], servers: usize, move_cost: f64) -> (f64, Vec<usize>) {
        let (mut totals, mut least) = (vec![f64::INFINITY; servers], (0.0, 0));
        let (mut moved, mut leaders) =
            (Vec::with_capacity(self.costs.len()), Vec::with_capacity(self.loads.len()));
        for ((costs, prices), load) in self
            .costs
            .chunks(servers)
            .zip(prices[self.first * servers..].chunks(servers))
            .zip(&self.loads)
        {
            let by_moving = least.0 + move_cost;
            leaders.push(least.1);
            moved.extend(totals.iter().map(|total| by_moving < *total));
            least = (f64::INFINITY, 0);
            for (server, ((total, cost), price)) in
                totals.iter_mut().zip(costs).zip(prices).enumerate()
            {
                *total = total.min(by_moving) + cost + price * load;
                least = if *total < least.0 { (*total, server) } else { least };
            }
        }
        let (mut plan, mut server) = (vec![0; self.loads.len()], least.1);
        for slot in (0..plan.len()).rev() {
            plan[slot] = server;
            server = if moved[slot * servers + server] { leaders[slot] } else { server };
        }
        (least.0, plan)
    }
}
