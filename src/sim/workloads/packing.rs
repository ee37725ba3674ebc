//! The packing paper's experiment (section 6), and the inputs that defeat its baselines.

use rand::prelude::*;

use super::{exponential, seeded};
use crate::engine::{Demand, Load, Offer};
use crate::sim::{Stage, Workload};

/// A power of two, so that shares of a half, a quarter and so on are exact.
const CAPACITY: f64 = 524_288.0;

#[derive(Clone, Copy, Debug)]
pub enum Cadences {
    Uniform,
    /// Seven in ten from the shorter half.
    Short,
    Long,
}

#[derive(Clone, Copy, Debug)]
pub enum Arrivals {
    Uniform,
    /// A third each at the start, a quarter and half of the way.
    Batched,
    /// 0.7 in each slot, on average.
    Poisson,
}

pub struct Packing {
    pub sessions: usize,
    pub cadences: Cadences,
    pub arrivals: Arrivals,
    /// The longest cadence is 2 to this power.
    pub doublings: u32,
}

fn add_servers(stage: &mut Stage<'_>, count: usize) {
    for _ in 0..count {
        stage.add_server(Offer { capacity: Some(Load::new(CAPACITY)), ..Offer::default() });
    }
}

fn client(cadence: u32, halvings: i32) -> Demand {
    Demand { cadence, load: Load::new(CAPACITY / 2f64.powi(halvings)), ..Demand::default() }
}

impl Workload for Packing {
    fn play(&self, stage: &mut Stage<'_>, seed: u64) {
        let (mut random, end, mut clock) = (seeded(seed), 2 * self.sessions, 0.0);
        add_servers(stage, self.sessions / 8 + 200);
        let mut events = vec![Vec::new(); end + 1];
        for number in 0..self.sessions {
            clock += exponential(&mut random, 1.0 / 0.7);
            let arrival = match self.arrivals {
                Arrivals::Uniform => random.random_range(0..end),
                Arrivals::Batched => number * 3 / self.sessions * self.sessions / 2,
                Arrivals::Poisson => (clock as usize).min(end - 1),
            };
            let half = self.doublings / 2;
            let exponent = match (self.cadences, random.random_bool(0.7)) {
                (Cadences::Uniform, _) => random.random_range(0..=self.doublings),
                (Cadences::Short, true) | (Cadences::Long, false) => random.random_range(0..=half),
                _ => random.random_range(half + 1..=self.doublings),
            };
            let halvings = (1..19).find(|_| random.random_bool(0.5)).unwrap_or(19);
            events[arrival].push((number, 1 << exponent, Some(halvings)));
            events[random.random_range(arrival..end) + 1].push((number, 1 << exponent, None));
        }

        // The paper's measure: the servers that the sessions would need if each filled its slots.
        let (mut weight, share) = (0.0, 1.0 / end as f64);
        for slot in &events[..end] {
            for &(number, cadence, halvings) in slot {
                weight += if halvings.is_some() { 1.0 } else { -1.0 } / f64::from(cadence);
                match halvings {
                    Some(halvings) => stage.set(number, client(cadence, halvings)),
                    None => stage.remove(number),
                }
            }
            stage.pass(1);
            let Some(gauges) = stage.gauges() else { continue };
            let within =
                gauges.active_servers == 0 || (gauges.active_servers as f64) < 4.0 * weight.ceil();
            stage.add("percentWithinFour", 100.0 * share * f64::from(within));
            stage.add("meanServers", share * gauges.active_servers as f64);
            stage.add("meanLowerBound", share * gauges.active_servers_lower_bound as f64);
        }
        stage.add("reallocationCost", stage.totals().reallocation_cost);
    }

    fn slots(&self) -> u64 {
        2 * self.sessions as u64
    }
}

/// The inputs of the paper's three lemmas. Each ends in departures that set off a cascade of moves.
#[derive(Clone, Copy)]
pub struct Cascade {
    pub lemma: u8,
    /// From 2 to 7.
    pub depth: u32,
}

impl Workload for Cascade {
    fn play(&self, stage: &mut Stage<'_>, _: u64) {
        add_servers(stage, 1_100);
        let (d, mut cadences) = (self.depth, Vec::new());
        let mut arrive = |stage: &mut Stage<'_>, exponent: u32| {
            stage.set(cadences.len(), client(1 << exponent, 0));
            stage.pass(1);
            cadences.push(exponent);
            (cadences.len() - 1, exponent)
        };
        let depart = |stage: &mut Stage<'_>, leavers: &[(usize, u32)]| {
            let before = stage.totals();
            leavers.iter().for_each(|(number, _)| stage.remove(*number));
            stage.pass(1);
            let departed: f64 =
                leavers.iter().map(|(_, exponent)| 0.5f64.powi(*exponent as i32)).sum();
            stage.raise("worstMovesAtOnce", (stage.totals().moves - before.moves) as f64);
            stage.raise(
                "worstMovedOverDeparted",
                (stage.totals().reallocation_cost - before.reallocation_cost) / departed,
            );
        };
        match self.lemma {
            1 => {
                let mut pair = [1, 1].map(|exponent| arrive(stage, exponent));
                for round in 2..=2 * d {
                    let older = std::mem::replace(
                        &mut pair,
                        [round; 2].map(|exponent| arrive(stage, exponent)),
                    );
                    depart(stage, &older[1..]);
                }
            }
            2 => {
                let first = arrive(stage, d);
                let rows = (2..=d + 1).rev().flat_map(|low| low..low + d);
                rows.chain([d]).for_each(|exponent| _ = arrive(stage, exponent));
                depart(stage, &[first]);
            }
            _ => {
                let long: Vec<_> = (0..7 << d).map(|_| arrive(stage, 14)).collect();
                (0..1 << d).for_each(|_| _ = arrive(stage, d + 2));
                depart(stage, &long);
            }
        }
    }

    fn slots(&self) -> u64 {
        8 << self.depth
    }
}
