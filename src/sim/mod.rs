//! Runs the operator's engine on a virtual clock, against made-up workloads or recorded traces.

mod chart;
mod report;
mod stage;
pub mod studies;
#[cfg(test)]
mod tests;
pub mod trace;
pub mod workloads;

use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

pub use chart::draw;
pub use report::{Outcome, Report};
use stage::{Role, Stage};

use crate::engine::{Algorithm, Cost, Policy};

/// Sessions coming, moving and going.
pub trait Workload: Sync {
    /// Plays everything out. The same seed gives the same play.
    fn play(&self, stage: &mut Stage<'_>, seed: u64);

    /// How many slots a play takes, at most.
    fn slots(&self) -> u64;

    /// Whether the play depends on what the algorithm does, so that each has its own optimum.
    fn is_adversary(&self) -> bool {
        false
    }
}

/// How far an experiment has come, for another thread to read.
#[derive(Default)]
pub struct Progress {
    done: AtomicU64,
    total: AtomicU64,
}

impl Progress {
    /// Slots played, and slots to play in all.
    pub fn read(&self) -> (u64, u64) {
        (self.done.load(Ordering::Relaxed), self.total.load(Ordering::Relaxed))
    }
}

pub struct Experiment<'a> {
    pub workload: &'a dyn Workload,
    pub policy: Policy,
    pub algorithms: Vec<Algorithm>,
    pub seeds: Vec<u64>,
}

impl Experiment<'_> {
    /// Plays every algorithm on every seed, on all cores, and averages over the seeds.
    pub fn run(&self, progress: &Progress) -> Report {
        // Each session has an optimum of its own, so that work can be split however finely.
        let shards = if self.workload.is_adversary() {
            0
        } else {
            rayon::current_num_threads().div_ceil(self.seeds.len().max(1))
        };
        let contestants = self
            .algorithms
            .iter()
            .map(|&algorithm| Role::Contestant { algorithm, with_optimum: shards == 0 });
        let roles: Vec<_> =
            contestants.chain((0..shards).map(|shard| Role::Hindsight { shard, shards })).collect();
        let plays: Vec<_> = roles
            .iter()
            .flat_map(|&role| self.seeds.iter().map(move |&seed| (role, seed)))
            .collect();
        progress.total.store(self.workload.slots() * plays.len() as u64, Ordering::Relaxed);

        let play = |&(role, seed): &(Role, u64)| {
            let mut stage = Stage::new(self.policy.clone(), role, progress);
            self.workload.play(&mut stage, seed);
            stage.finish()
        };
        let scores: Vec<_> = plays.par_iter().with_max_len(1).map(play).collect();
        let (contests, hindsight) = scores.split_at(self.algorithms.len() * self.seeds.len());
        let shared_optimum: Cost =
            hindsight.iter().map(|score| score.totals.sampled_optimal_cost).sum();
        let by_algorithm = self.algorithms.iter().zip(contests.chunks(self.seeds.len().max(1)));
        Report {
            results: by_algorithm
                .map(|(&algorithm, scores)| Outcome::mean(algorithm, scores, shared_optimum))
                .collect(),
        }
    }
}
