//! Sessions of mixed loads that come and go, in a pool that swells and shrinks.

use rand::prelude::*;

use super::seeded;
use crate::engine::{Demand, Load, Offer};
use crate::sim::{Stage, Workload};

const CAPACITY: f64 = 100.0;
/// The pool goes from empty to full and down to a quarter this often.
const TIDES: usize = 3;

pub struct Mixed {
    /// At the most.
    pub sessions: usize,
    /// In hundredths of a server.
    pub largest: f64,
}

impl Workload for Mixed {
    fn play(&self, stage: &mut Stage<'_>, seed: u64) {
        for _ in 0..=(self.sessions as f64 * self.largest / CAPACITY) as usize + 2 {
            stage.add_server(Offer { capacity: Some(Load::new(CAPACITY)), ..Offer::default() });
        }
        let (mut random, mut present, mut is_rising) = (seeded(seed), Vec::new(), true);
        let share = 1.0 / self.slots() as f64;
        for number in 0..self.slots() as usize {
            is_rising = present.len() < if is_rising { self.sessions } else { self.sessions / 4 };
            if present.is_empty() || random.random_bool(if is_rising { 0.75 } else { 0.25 }) {
                let load = Load::new(random.random_range(self.largest / 10.0..=self.largest));
                stage.set(number, Demand { load, ..Demand::default() });
                present.push(number);
            } else {
                stage.remove(present.swap_remove(random.random_range(0..present.len())));
            }
            stage.pass(1);
            let Some(gauges) = stage.gauges() else { continue };
            let (used, least) =
                (gauges.active_servers as f64, gauges.active_servers_lower_bound as f64);
            stage.add("meanServers", share * used);
            stage.add("meanLowerBound", share * least);
            stage.raise("mostServersOverBound", used - least);
        }
    }

    fn slots(&self) -> u64 {
        (3 * TIDES * self.sessions) as u64
    }
}
