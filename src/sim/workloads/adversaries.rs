//! The inputs on which the tracking algorithms do their worst.

use crate::engine::{Offer, Rate, Whereabouts};
use crate::sim::{Stage, Workload};

fn name(server: usize) -> String {
    format!("server-{server}")
}

fn latencies(costs: impl IntoIterator<Item = f64>) -> Whereabouts {
    Whereabouts::Latencies(
        costs.into_iter().enumerate().map(|(server, cost)| (name(server), Rate(cost))).collect(),
    )
}

/// Only the server that the session is on costs anything, until it has moved k − 1 times. With
/// hindsight one server was free all along, so every rule pays k times the optimum (Theorem 1).
pub struct Chase {
    pub servers: usize,
    /// When to give up on an algorithm that does not move.
    pub slots: u64,
}

impl Workload for Chase {
    fn play(&self, stage: &mut Stage<'_>, _: u64) {
        let servers: Vec<_> = (0..self.servers)
            .map(|server| stage.add_server(Offer { name: name(server), ..Offer::default() }))
            .collect();
        for _ in 0..self.slots {
            let home = stage.server_of(0);
            stage.locate(
                0,
                latencies(servers.iter().map(|&server| f64::from(Some(server) == home))),
            );
            stage.pass(1);
            if stage.totals().moves + 1 >= self.servers as u64 {
                break;
            }
        }
    }

    fn slots(&self) -> u64 {
        self.slots
    }

    fn is_adversary(&self) -> bool {
        true
    }
}

/// Two servers take turns to be free, each just when a tracker is about to move, while a third
/// is always very nearly free. Going for the cheapest then costs a multiple of the optimum that
/// grows with the move cost, on three servers (Theorem 5).
pub struct Decoy {
    /// The move cost, in slots at a hold cost of 1.
    pub patience: u64,
}

impl Workload for Decoy {
    fn play(&self, stage: &mut Stage<'_>, _: u64) {
        for server in 0..3 {
            stage.add_server(Offer { name: name(server), ..Offer::default() });
        }
        let alpha = stage.policy().alpha;
        let tiny = alpha / (self.patience + 3) as f64;
        for slot in 0..self.slots() {
            let turn = slot / (self.patience + 1);
            let within = slot % (self.patience + 1);
            let (lure, other) =
                if within == 0 { (0.0, (turn + 2) as f64 * tiny) } else { (alpha, 0.0) };
            stage.locate(
                0,
                latencies(if turn.is_multiple_of(2) {
                    [lure, other, tiny]
                } else {
                    [other, lure, tiny]
                }),
            );
            stage.pass(1);
        }
    }

    fn slots(&self) -> u64 {
        self.patience.saturating_mul(self.patience)
    }
}
