//! What `sojourn simulate` and `sojourn replay` share: their options, and how a result is shown.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::output::{Output, figure, spaced, table};
use super::values::{duration, within};
use crate::engine::{Algorithm, Cost, Policy};
use crate::sim::{self, Experiment, Progress, Report, Workload};

#[derive(Args)]
pub struct Contest {
    /// The algorithms to compare, with commas between [default: all that suit the workload]
    #[arg(short, long, value_delimiter = ',', global = true, value_name = "NAMES")]
    pub algorithm: Vec<Algorithm>,
    /// What a move is worth [default: 600 for replay, 50 for simulate]
    #[arg(long, global = true, value_parser = within(0.001..=1e12))]
    move_cost: Option<f64>,
    /// The length of a slot
    #[arg(long, global = true, value_name = "DURATION", default_value = "1s", value_parser = duration)]
    pub slot: Duration,
    /// The kilometres, or plane units, that cost 1 per second
    #[arg(long, global = true, default_value_t = 100.0, value_parser = within(1e-6..=1e12))]
    distance_per_cost: f64,
    /// placement.alpha, or fleet.alpha
    #[arg(long, global = true, default_value_t = 1.0, value_parser = within(0.0..=1e6))]
    alpha: f64,
    /// placement.beta, or fleet.beta
    #[arg(long, global = true, default_value_t = 1.0, value_parser = within(0.0..=1e6))]
    beta: f64,
    /// Also draw the result into this SVG file
    #[arg(long, global = true, value_name = "FILE")]
    pub plot: Option<PathBuf>,
    #[command(flatten)]
    pub output: Output,
}

impl Contest {
    pub fn policy(&self, default_move_cost: f64) -> Policy {
        let Self { slot, distance_per_cost, alpha, beta, .. } = *self;
        Policy {
            move_cost: Cost(self.move_cost.unwrap_or(default_move_cost)),
            slot,
            distance_per_cost,
            alpha,
            beta,
            ..Policy::default()
        }
    }

    pub fn run(
        &self,
        title: &str,
        workload: &dyn Workload,
        policy: Policy,
        suited: &[Algorithm],
        seeds: Vec<u64>,
    ) -> anyhow::Result<()> {
        self.show(title, &self.play(workload, policy, suited, seeds)?)
    }

    pub fn play(
        &self,
        workload: &dyn Workload,
        policy: Policy,
        suited: &[Algorithm],
        seeds: Vec<u64>,
    ) -> anyhow::Result<Report> {
        let algorithms =
            if self.algorithm.is_empty() { suited.to_vec() } else { self.algorithm.clone() };
        with_progress_bar(&Experiment { workload, policy, algorithms, seeds })
    }

    pub fn show(&self, title: &str, report: &Report) -> anyhow::Result<()> {
        self.output.show(report, describe)?;
        if let Some(path) = &self.plot {
            std::fs::write(path, sim::draw(report, title)?)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

/// The bar shows only on a terminal.
fn with_progress_bar(experiment: &Experiment<'_>) -> anyhow::Result<Report> {
    let progress = Progress::default();
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left")?);
    let (finished, report) = std::sync::mpsc::channel();
    std::thread::scope(|threads| {
        let progress = &progress;
        threads.spawn(move || finished.send(experiment.run(progress)));
        loop {
            match report.recv_timeout(Duration::from_millis(100)) {
                Err(std::sync::mpsc::RecvTimeoutError::Timeout) => {
                    let (done, total) = progress.read();
                    bar.set_length(total);
                    bar.set_position(done);
                }
                outcome => {
                    bar.finish_and_clear();
                    return Ok(outcome?);
                }
            }
        }
    })
}

fn describe(report: &Report) -> String {
    let mut measures: Vec<_> = report
        .results
        .iter()
        .flat_map(|outcome| &outcome.measures)
        .filter(|(_, value)| **value != 0.0)
        .map(|(name, _)| *name)
        .collect();
    measures.sort_unstable();
    measures.dedup();
    let titles: Vec<_> = measures.iter().map(|name| spaced(name)).collect();
    let header = ["algorithm", "ratio", "hold cost", "move cost", "total", "optimum", "moves"]
        .into_iter()
        .chain(titles.iter().map(String::as_str));
    let rows = report.results.iter().map(|outcome| {
        let costs = [
            outcome.hold_cost,
            outcome.move_cost,
            outcome.total_cost,
            outcome.optimal_cost,
            outcome.moves as f64,
        ];
        let others = measures
            .iter()
            .map(|name| outcome.measures.get(name).copied().map(figure).unwrap_or_default());
        [outcome.algorithm.to_owned(), format!("{:.3}", outcome.ratio)]
            .into_iter()
            .chain(costs.map(figure))
            .chain(others)
            .collect::<Vec<_>>()
    });
    table(&header.collect::<Vec<_>>(), rows)
}
