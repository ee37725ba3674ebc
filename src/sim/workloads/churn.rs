//! Sessions that come and go: on servers that suit each differently, or across a network.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;

use super::seeded;
use super::sndlib::{Network, Pair};
use crate::engine::{Demand, Link, Load, Offer, Selector, Whereabouts};
use crate::sim::{Stage, Workload};

/// How many events there are for each session that is present at once.
const TURNOVER: usize = 4;

/// Sessions arrive until there are `sessions`; from then on a random one leaves for each newcomer.
fn churn<R: Rng>(
    stage: &mut Stage<'_>,
    random: &mut R,
    sessions: usize,
    mut demand: impl FnMut(&mut R) -> Demand,
) {
    for event in 0..sessions * TURNOVER {
        let number = if event < sessions { event } else { random.random_range(0..sessions) };
        stage.remove(number);
        stage.set(number, demand(random));
        stage.pass(1);
        if event % 16 == 15
            && let Some(gauges) = stage.gauges()
        {
            stage.raise("peakRelativeLoad", gauges.peak);
            stage.raise("peakLowerBound", gauges.peak_lower_bound);
        }
    }
}

/// Each session can use three of the servers, and unless `unit` weighs from 1 to 4 on each.
pub struct Unrelated {
    pub servers: usize,
    pub sessions: usize,
    pub unit: bool,
}

impl Workload for Unrelated {
    fn play(&self, stage: &mut Stage<'_>, seed: u64) {
        let names: Vec<_> = (0..self.servers).map(|server| server.to_string()).collect();
        for name in &names {
            stage.add_server(Offer {
                name: name.clone(),
                labels: [("name".to_owned(), name.clone())].into(),
                ..Offer::default()
            });
        }
        churn(stage, &mut seeded(seed), self.sessions, |random| {
            let usable: Vec<_> = names.sample(random, 3).cloned().collect();
            let weighed = usable
                .iter()
                .filter(|_| !self.unit)
                .map(|name| (name.clone(), Load::new(random.random_range(1.0..4.0))));
            let load_on = weighed.collect();
            let load = if self.unit { Load::ONE } else { Load::new(4.0) };
            Demand {
                load,
                load_on,
                selector: Selector::default().with("name", Some(usable)),
                ..Demand::default()
            }
        });
    }

    fn slots(&self) -> u64 {
        (self.sessions * TURNOVER) as u64
    }
}

/// Sessions of load 1 between pairs of sites, each pair as likely as its share of the demand.
pub struct Topology {
    pub sessions: usize,
    pub links: Vec<Link>,
    demands: Vec<Pair>,
}

impl Topology {
    /// A square grid with the same demand between any two sites.
    pub fn grid(side: usize, sessions: usize) -> Self {
        let site = |number: usize| format!("{}-{}", number / side, number % side);
        let pairs = (0..side * side).flat_map(|a| (0..a).map(move |b| (a, b)));
        let adjacent = pairs.clone().filter(|(a, b)| a - b == side || a - b == 1 && a % side != 0);
        let links = adjacent
            .map(|(a, b)| Link { sites: [site(a), site(b)], capacity: sessions as f64 })
            .collect();
        Self { sessions, links, demands: pairs.map(|(a, b)| ([site(a), site(b)], 1.0)).collect() }
    }

    /// From a file in SNDlib's XML format. Capacities are scaled so that the largest could carry
    /// every session, and links with none installed count as equal.
    pub fn sndlib(bytes: &[u8], sessions: usize) -> anyhow::Result<Self> {
        let Network { links: installed, demands } = Network::read(bytes)?;
        let largest = installed.iter().map(|(_, capacity)| *capacity).fold(0.0, f64::max);
        let mut merged = BTreeMap::<_, f64>::new();
        for (mut sites, capacity) in installed {
            sites.sort();
            *merged.entry(sites).or_default() +=
                if capacity > 0.0 { capacity / largest } else { 1.0 } * sessions as f64;
        }
        Ok(Self {
            sessions,
            links: merged.into_iter().map(|(sites, capacity)| Link { sites, capacity }).collect(),
            demands,
        })
    }
}

impl Workload for Topology {
    fn play(&self, stage: &mut Stage<'_>, seed: u64) {
        let sites: BTreeSet<_> = self.links.iter().flat_map(|link| &link.sites).collect();
        for site in sites {
            stage.add_server(Offer {
                site: Some(site.clone()),
                labels: [("site".to_owned(), site.clone())].into(),
                ..Offer::default()
            });
        }
        churn(stage, &mut seeded(seed), self.sessions, |random| {
            let [from, to] = self
                .demands
                .choose_weighted(random, |(_, amount)| *amount)
                .unwrap_or(&self.demands[0])
                .0
                .clone();
            Demand {
                whereabouts: Whereabouts::Site(from),
                selector: Selector::default().with("site", Some(vec![to])),
                ..Demand::default()
            }
        });
    }

    fn slots(&self) -> u64 {
        (self.sessions * TURNOVER) as u64
    }
}
