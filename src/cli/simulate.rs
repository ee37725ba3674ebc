//! `sojourn simulate`: algorithms compared on a made-up workload.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::builder::TypedValueParser;
use clap::{Args, Subcommand};

use super::contest::Contest;
use super::studies::Study;
use super::values::{one_of, within};
use crate::engine::{Algorithm, Load, Policy};
use crate::sim::Workload;
use crate::sim::workloads::{
    Arrivals, Cadences, Cascade, Chase, Chatroom, Decoy, Mesh, Mixed, Packing, Topology, Unrelated,
};

/// The move cost of the nomadic paper's workloads.
const PAPERS_MOVE_COST: f64 = 50.0;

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
    /// Sessions of mixed loads come and go, in a pool that swells and shrinks
    Mixed {
        /// How many sessions at the most
        #[arg(long, default_value_t = 1000, value_parser = within(4..=100_000usize))]
        sessions: usize,
        /// The largest load, in hundredths of a server
        #[arg(long, default_value_t = 10.0, value_parser = within(0.1..=100.0))]
        largest: f64,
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
            Scenario::Mixed { sessions, largest } => run(
                "Mixed loads",
                &Mixed { sessions, largest },
                &[Algorithm::Pack, Algorithm::BestFit, Algorithm::CPRConstant],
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
