//! `sojourn simulate` and `sojourn replay`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};

use super::output::{Output, duration, figure, spaced, table, within};
use super::studies::Study;
use crate::engine::{Algorithm, Cost, Load, Policy};
use crate::sim::trace::{DateOrder, DecimalMark, Dialect, File, Trace};
use crate::sim::workloads::{
    Arrivals, Cadences, Cascade, Chase, Chatroom, Decoy, Mesh, Packing, Topology, Unrelated,
};
use crate::sim::{self, Experiment, Progress, Report, Workload};

/// The move cost of the nomadic paper's workloads.
const PAPERS_MOVE_COST: f64 = 50.0;

/// What both commands take.
#[derive(Args)]
struct Contest {
    /// The algorithms to compare, with commas between [default: all that suit the workload]
    #[arg(short, long, value_delimiter = ',', global = true, value_name = "NAMES")]
    algorithm: Vec<Algorithm>,
    /// What a move is worth [default: 600 for replay, 50 for simulate]
    #[arg(long, global = true, value_parser = within(0.001..=1e12))]
    move_cost: Option<f64>,
    /// The length of a slot
    #[arg(long, global = true, value_name = "DURATION", default_value = "1s", value_parser = duration)]
    slot: Duration,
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
    plot: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub struct Simulate {
    #[command(subcommand)]
    workload: Scenario,
    /// The first seed
    #[arg(long, global = true, default_value_t = 1)]
    seed: u32,
    /// How many seeds to average over
    #[arg(long, global = true, default_value_t = 20, value_parser = within(1..=10_000u64))]
    seeds: u64,
    #[command(flatten)]
    contest: Contest,
}

#[derive(Subcommand)]
enum Scenario {
    /// Users drive between random waypoints, over servers about 100 units apart
    Mesh {
        #[command(flatten)]
        size: Size,
        /// Units per second
        #[arg(long, default_value_t = 10.0, value_parser = within(0.0..=1e6))]
        speed: f64,
        /// The standard deviation of the error in reported positions
        #[arg(long, default_value_t = 0.0, value_parser = within(0.0..=1e6))]
        noise: f64,
    },
    /// Groups whose members join and leave at random
    Chatroom {
        #[command(flatten)]
        size: Size,
        /// The mean size of a group
        #[arg(long, default_value_t = 3.0, value_parser = within(0.1..=256.0))]
        members: f64,
    },
    /// The adversary that forces any algorithm on k servers to k times the optimum
    Chase {
        /// k
        #[arg(long, default_value_t = 8, value_parser = within(2..=1024usize))]
        servers: usize,
        /// When to give up on an algorithm that does not move
        #[arg(long, default_value_t = 100_000, value_parser = within(1..=50_000_000u64))]
        slots: u64,
    },
    /// The adversary of algorithms that go for the cheapest server; worse the higher the move cost
    Decoy,
    /// Sessions come and go, each able to use three servers, with a different load on each
    Unrelated {
        /// How many servers
        #[arg(long, default_value_t = 20, value_parser = within(3..=100_000usize))]
        servers: usize,
        /// How many sessions at a time
        #[arg(long, default_value_t = 500, value_parser = within(4..=1_000_000usize))]
        sessions: usize,
        /// Give every session a load of 1 everywhere
        #[arg(long)]
        unit: bool,
    },
    /// Sessions come and go between the sites of a network
    Topology {
        /// A network with demands, in SNDlib's XML format [default: a grid of 5 by 5]
        #[arg(long, value_name = "FILE")]
        network: Option<PathBuf>,
        /// How many sessions at a time
        #[arg(long, default_value_t = 500, value_parser = within(4..=1_000_000usize))]
        sessions: usize,
    },
    /// Sessions with a cadence come and go, as in the packing paper's experiment
    Packing {
        /// How many sessions in all
        #[arg(long, default_value_t = 4000, value_parser = within(3..=1_000_000usize))]
        sessions: usize,
        /// Which cadences are likelier
        #[arg(long, default_value = "uniform", value_parser = one_of(&[("uniform", Cadences::Uniform), ("short", Cadences::Short), ("long", Cadences::Long)]))]
        cadences: Cadences,
        /// When sessions arrive
        #[arg(long, default_value = "uniform", value_parser = one_of(&[("uniform", Arrivals::Uniform), ("batched", Arrivals::Batched), ("poisson", Arrivals::Poisson)]))]
        arrivals: Arrivals,
        /// The longest cadence is 2 to this power
        #[arg(long, default_value_t = 10, value_parser = within(1..=14u32))]
        doublings: u32,
    },
    /// The inputs of the packing paper's lemmas against its baselines
    Cascade {
        /// 1 against Preemptive, 2 against PreemptiveByWeight, 3 against Classified
        #[arg(long, default_value_t = 1, value_parser = within(1..=3u8))]
        lemma: u8,
        /// How large to make it
        #[arg(long, default_value_t = 5, value_parser = within(2..=7u32))]
        depth: u32,
    },
    #[command(flatten)]
    Study(Study),
}

fn one_of<T: Copy + Send + Sync>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    let chosen =
        |name: String| choices.iter().find(|choice| choice.0 == name).unwrap_or(&choices[0]).1;
    PossibleValuesParser::new(choices.iter().map(|choice| choice.0)).map(chosen)
}

#[derive(Args, Clone, Copy)]
struct Size {
    /// How many servers
    #[arg(long, default_value_t = 100, value_parser = within(1..=1_000_000usize))]
    servers: usize,
    /// How many sessions
    #[arg(long, default_value_t = 1, value_parser = within(1..=10_000_000usize))]
    sessions: usize,
    /// How many slots
    #[arg(long, default_value_t = 10_000, value_parser = within(1..=50_000_000u64))]
    slots: u64,
    /// The capacity of each server [default: no limit]
    #[arg(long, value_parser = within(0.0..=1e12).map(Load::new))]
    capacity: Option<Load>,
}

#[derive(Args)]
pub struct Replay {
    /// A CSV file with server, then lat and lon or x and y, and optionally capacity
    #[arg(long, value_name = "FILE")]
    servers: PathBuf,
    /// A CSV file with time and session, the same coordinates, and optionally load
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// The decimal mark, for files in which 1,234 could be read either way
    #[arg(long, value_parser = one_of(&[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)]))]
    decimal: Option<DecimalMark>,
    /// Which comes first, for files in which 01/02/2024 could be read either way
    #[arg(long, value_parser = one_of(&[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)]))]
    date_order: Option<DateOrder>,
    #[command(flatten)]
    contest: Contest,
}

impl Simulate {
    pub fn run(self) -> anyhow::Result<()> {
        use Algorithm::{
            Adaptive, BoundedHash, CTrackF, CTrackRR, DTrackB, DTrackF, DTrackRR, DirectionAware,
            Greedy, LeastLoaded, Nearest, TargetAware,
        };
        let trackers = [Adaptive, DTrackF, DTrackB, DTrackRR, CTrackF, CTrackRR, Greedy];
        let with_baselines = [&trackers[..], &[Nearest, LeastLoaded, BoundedHash]].concat();
        let packers = [
            Algorithm::CPRConstant,
            Algorithm::CPRLog,
            Algorithm::CPRLinear,
            Algorithm::Preemptive,
            Algorithm::PreemptiveByWeight,
            Algorithm::Classified,
        ];
        let policy = self.contest.policy(PAPERS_MOVE_COST);
        let seeds: Vec<_> = (u64::from(self.seed)..).take(self.seeds as usize).collect();
        let run = |title: &str, workload: &dyn Workload, suited: &[Algorithm], seeds| {
            self.contest.run(title, workload, policy.clone(), suited, seeds)
        };
        match self.workload {
            Scenario::Mesh { size: Size { servers, sessions, slots, capacity }, speed, noise } => {
                let suited = [&[TargetAware, DirectionAware], &with_baselines[..]].concat();
                run(
                    &format!("Mesh of {servers} servers, speed {speed}"),
                    &Mesh { servers, sessions, slots, speed, noise, capacity },
                    &suited,
                    seeds,
                )
            }
            Scenario::Chatroom { size: Size { servers, sessions, slots, capacity }, members } => {
                let title = format!("Groups of {members} on {servers} servers");
                run(
                    &title,
                    &Chatroom { servers, sessions, slots, members, capacity },
                    &with_baselines,
                    seeds,
                )
            }
            Scenario::Chase { servers, slots } => run(
                &format!("The chase over {servers} servers"),
                &Chase { servers, slots },
                &trackers,
                vec![0],
            ),
            Scenario::Unrelated { servers, sessions, unit } => {
                let suited = [
                    Algorithm::Reroute,
                    Algorithm::UnitBalance,
                    Adaptive,
                    LeastLoaded,
                    BoundedHash,
                ];
                run(
                    &format!("Churn on {servers} servers"),
                    &Unrelated { servers, sessions, unit },
                    &suited,
                    seeds,
                )
            }
            Scenario::Topology { network, sessions } => {
                let read = |path: PathBuf| {
                    let topology = std::fs::read(&path)
                        .map_err(Into::into)
                        .and_then(|bytes| Topology::sndlib(&bytes, sessions));
                    topology.with_context(|| format!("cannot read the network {}", path.display()))
                };
                let topology = network.map_or_else(|| Ok(Topology::grid(5, sessions)), read)?;
                let policy = Policy { links: topology.links.clone(), ..policy.clone() };
                self.contest.run(
                    "Churn on a network",
                    &topology,
                    policy,
                    &[Algorithm::Reroute, Algorithm::ShortestPath],
                    seeds,
                )
            }
            Scenario::Packing { sessions, cadences, arrivals, doublings } => run(
                "Packing",
                &Packing { sessions, cadences, arrivals, doublings },
                &packers[..3],
                seeds,
            ),
            Scenario::Cascade { lemma, depth } => run(
                &format!("The cascade of lemma {lemma}"),
                &Cascade { lemma, depth },
                &packers,
                vec![0],
            ),
            Scenario::Study(study) => {
                ensure!(
                    self.contest.algorithm.is_empty() && self.contest.plot.is_none(),
                    "this workload takes no --algorithm and no --plot"
                );
                study.run(&seeds, (policy.alpha.max(1.0), policy.beta), &self.contest.output)
            }
            Scenario::Decoy => {
                let patience = (policy.move_cost.0 / policy.slot.as_secs_f64()) as u64;
                ensure!(
                    (2..=5000).contains(&patience),
                    "the decoy needs a --move-cost of 2 to 5000 times the slot in seconds"
                );
                run("The decoy", &Decoy { patience }, &trackers, vec![0])
            }
        }
    }
}

impl Replay {
    pub fn run(self) -> anyhow::Result<()> {
        use Algorithm::{Adaptive, BoundedHash, DTrackF, Greedy, LeastLoaded, Nearest};
        let read = |path: &Path| {
            std::fs::read(path)
                .map(|bytes| (path.display().to_string(), bytes))
                .with_context(|| format!("cannot read {}", path.display()))
        };
        let files = [read(&self.servers)?, read(&self.trace)?];
        let [servers, trace] = files.each_ref().map(|(name, bytes)| File { name, bytes });
        let dialect = Dialect { decimal_mark: self.decimal, date_order: self.date_order };
        let trace = Trace::read(servers, trace, self.contest.slot, dialect)?;
        drop(files);
        let policy = self.contest.policy(Policy::default().move_cost.0);
        let title = format!(
            "{}, move cost {}",
            self.trace.file_name().unwrap_or_default().display(),
            policy.move_cost.0
        );
        self.contest.run(
            &title,
            &trace,
            policy,
            &[Adaptive, DTrackF, Greedy, Nearest, LeastLoaded, BoundedHash],
            vec![0],
        )
    }
}

impl Contest {
    fn policy(&self, default_move_cost: f64) -> Policy {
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

    fn run(
        &self,
        title: &str,
        workload: &dyn Workload,
        policy: Policy,
        suited: &[Algorithm],
        seeds: Vec<u64>,
    ) -> anyhow::Result<()> {
        let algorithms =
            if self.algorithm.is_empty() { suited.to_vec() } else { self.algorithm.clone() };
        let report = with_progress_bar(&Experiment { workload, policy, algorithms, seeds })?;
        self.output.show(&report, describe)?;
        if let Some(path) = &self.plot {
            std::fs::write(path, sim::draw(&report, title)?)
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
