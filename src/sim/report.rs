//! What an experiment found.

use std::collections::BTreeMap;

use serde::Serialize;

use super::stage::Score;
use crate::engine::{Algorithm, Cost};

#[derive(Serialize)]
pub struct Report {
    pub results: Vec<Outcome>,
}

/// One algorithm's figures, as means over the seeds.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub algorithm: &'static str,
    pub hold_cost: f64,
    /// First assignments included.
    pub move_cost: f64,
    pub total_cost: f64,
    /// First assignments left out.
    pub moves: u64,
    pub optimal_cost: f64,
    pub ratio: f64,
    #[serde(flatten)]
    pub measures: BTreeMap<&'static str, f64>,
}

impl Outcome {
    /// `shared_optimum` is summed over the seeds, and is zero if each score has its own.
    pub(super) fn mean(algorithm: Algorithm, scores: &[Score], shared_optimum: Cost) -> Self {
        let count = scores.len() as f64;
        let mean = |of: fn(&Score) -> f64| scores.iter().map(of).sum::<f64>() / count;
        let hold_cost = mean(|score| score.totals.hold_cost.0);
        let move_cost = mean(|score| score.totals.move_cost.0);
        let optimal_cost =
            mean(|score| score.totals.sampled_optimal_cost.0) + shared_optimum.0 / count;
        let mut measures = BTreeMap::new();
        for (&name, value) in scores.iter().flat_map(|score| &score.measures) {
            *measures.entry(name).or_default() += value / count;
        }
        Self {
            algorithm: algorithm.name(),
            hold_cost,
            move_cost,
            total_cost: hold_cost + move_cost,
            moves: mean(|score| score.totals.moves as f64).round() as u64,
            optimal_cost,
            ratio: if optimal_cost > 0.0 { (hold_cost + move_cost) / optimal_cost } else { 1.0 },
            measures,
        }
    }
}
