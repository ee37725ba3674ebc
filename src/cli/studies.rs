//! The workloads of `sojourn simulate` in which servers move, or claims queue.

use std::collections::BTreeSet;

use clap::Subcommand;
use serde_json::{Value, json};

use super::output::{Output, figure, spaced, table};
use super::values::within;
use crate::engine::fleet::Pace;
use crate::sim::studies::{self, Findings, averaged};

#[derive(Subcommand)]
pub enum Study {
    /// FacilityLocation with each service cost, while demand drifts over the sites
    Facility {
        /// How many sites
        #[arg(long, default_value_t = 50, value_parser = within(1..=1024usize))]
        sites: usize,
        /// How many servers
        #[arg(long, default_value_t = 5, value_parser = within(1..=1024usize))]
        servers: usize,
        /// How many sessions arrive; with --adversary, how many phases there are, up to 40
        #[arg(long, default_value_t = 1000, value_parser = within(1..=10_000_000usize))]
        events: usize,
        /// Play the adversary that forces nearly every server to move in each phase
        #[arg(long)]
        adversary: bool,
    },
    /// MobileServers, following a request that wanders on a plane
    Mobile {
        /// How many servers
        #[arg(long, default_value_t = 3, value_parser = within(1..=32usize))]
        servers: usize,
        /// How many steps; with --turnabout, how far the request goes
        #[arg(long, default_value_t = 1000, value_parser = within(1..=10_000_000usize))]
        steps: usize,
        /// How far the request moves in a step, where the optimum's servers move 1
        #[arg(long, default_value_t = 1, value_parser = within(1..=100usize))]
        stride: usize,
        /// fleet.augmentation
        #[arg(long, default_value_t = 0.5, value_parser = within(0.0..=1.0))]
        augmentation: f64,
        /// fleet.movementCost
        #[arg(long, default_value_t = 1.0, value_parser = within(1.0..=1e6))]
        movement_cost: f64,
        /// Instead, two servers on a line of 16 points, beside the exact optimum
        #[arg(long)]
        line: bool,
        /// Instead, the input on which only following the guide is arbitrarily bad
        #[arg(long, conflicts_with = "line")]
        turnabout: bool,
    },
    /// The distance that a claimed session travels under Arrow, and in order of arrival
    Claims {
        /// How many sites
        #[arg(long, default_value_t = 50, value_parser = within(1..=1024usize))]
        sites: usize,
        /// How many claims
        #[arg(long, default_value_t = 50, value_parser = within(1..=1_000_000usize))]
        claims: usize,
        /// The time over which they are made, where a message crosses the map in 1
        #[arg(long, default_value_t = 0.0, value_parser = within(0.0..=1e6))]
        spread: f64,
    },
}

impl Study {
    /// `limit` is alpha and beta.
    pub fn run(self, seeds: &[u64], limit: (f64, f64), output: &Output) -> anyhow::Result<()> {
        let findings = match self {
            Self::Facility { servers, events, adversary: true, .. } => {
                studies::facility_adversary(servers, events.min(40), limit)
            }
            Self::Facility { sites, servers, events, .. } => averaged(seeds, |random| {
                studies::shifting_demand(random, sites, servers, events, limit)
            }),
            Self::Mobile { steps, turnabout: true, .. } => studies::turnabout(steps),
            Self::Mobile { steps, stride, augmentation, movement_cost, line: true, .. } => {
                averaged(seeds, |random| {
                    studies::small_line(random, steps, stride, augmentation, movement_cost)
                })
            }
            Self::Mobile { servers, steps, stride, augmentation, movement_cost, .. } => {
                let pace = Pace { top_speed: 1.0 + augmentation, augmentation, movement_cost };
                averaged(seeds, |random| {
                    studies::wandering_request(random, servers, steps, stride as f64, pace)
                })
            }
            Self::Claims { sites, claims, spread } => {
                averaged(seeds, |random| studies::claims(random, sites, claims, spread))
            }
        };
        let results = findings.iter().map(|(name, figures)| {
            let mut result = json!(figures);
            result["algorithm"] = (*name).into();
            result
        });
        output.show(&json!({ "results": results.collect::<Value>() }), |_| describe(&findings))
    }
}

fn describe(findings: &Findings) -> String {
    let names: BTreeSet<_> = findings.values().flat_map(|figures| figures.keys()).collect();
    let titles: Vec<_> = names.into_iter().map(|name| spaced(name)).collect();
    let rows = findings.iter().map(|(name, figures)| {
        [(*name).to_owned()]
            .into_iter()
            .chain(figures.values().copied().map(figure))
            .collect::<Vec<_>>()
    });
    table(
        &["algorithm"].into_iter().chain(titles.iter().map(String::as_str)).collect::<Vec<_>>(),
        rows,
    )
}
