//! Online facility location with mobile servers (Ghodselahi, sections 5.2 and 5.3).
//!
//! A fixed number of servers stand at sites. They stay while the service cost S is below
//! alpha · S* + beta, where S* is the least that any arrangement would cost; otherwise the one
//! move that lowers S most is made, and the test is repeated.
//!
//! With true distances S* is hard to find. It is then estimated by an arrangement that is kept on
//! paper and improved by single swaps, which leaves it within five times the optimum.

use super::distance;
use crate::engine::Point;

/// The most swaps by which one decision improves the arrangement on paper.
const SWAPS_AT_ONCE: usize = 4;

/// What it costs to have demand where servers are not.
#[derive(Clone, Debug, PartialEq)]
pub enum ServiceCost {
    /// The demand at sites with no server.
    Uncovered,
    /// The demand beyond what a site's servers hold, at this much each.
    OverCapacity(f64),
    /// Demand times the distance to the nearest server, over `per_cost`.
    Distance { sites: Vec<Point>, per_cost: f64 },
}

/// Demands and counts of servers are by site.
pub struct FacilityLocation {
    alpha: f64,
    beta: f64,
    cost: ServiceCost,
    distances: Vec<Vec<f64>>,
    on_paper: Vec<usize>,
}

impl FacilityLocation {
    pub fn new(alpha: f64, beta: f64, cost: ServiceCost) -> Self {
        let distances = match &cost {
            ServiceCost::Distance { sites, per_cost } => sites
                .iter()
                .map(|&a| sites.iter().map(|&b| distance(a, b) / per_cost).collect())
                .collect(),
            _ => Vec::new(),
        };
        Self { alpha, beta, cost, distances, on_paper: Vec::new() }
    }

    pub fn service_cost(&self, demand: &[f64], servers: &[usize]) -> f64 {
        match self.cost {
            ServiceCost::Distance { .. } => self
                .nearest_two(servers)
                .zip(demand)
                .map(|((_, near, _), demand)| near * demand)
                .sum(),
            _ => demand
                .iter()
                .zip(servers)
                .map(|(&demand, &count)| self.at_site(demand, count))
                .sum(),
        }
    }

    /// S*, or with true distances its estimate.
    pub fn least_cost(&mut self, demand: &[f64], servers: &[usize]) -> f64 {
        let count: usize = servers.iter().sum();
        if self.distances.is_empty() {
            // Each further server at a site saves no more than the one before, so greed is exact.
            self.on_paper = vec![0; demand.len()];
            for _ in 0..count {
                self.best_addition(demand, &self.on_paper, |_| true)
                    .into_iter()
                    .for_each(|site| self.on_paper[site] += 1);
            }
            return self.service_cost(demand, &self.on_paper);
        }
        if self.on_paper.iter().sum::<usize>() != count
            || self.service_cost(demand, servers) < self.service_cost(demand, &self.on_paper)
        {
            self.on_paper = servers.to_vec();
        }
        for _ in 0..SWAPS_AT_ONCE {
            let Some((from, to)) = self.best_move(demand, &self.on_paper, |_| true) else { break };
            self.on_paper[from] -= 1;
            self.on_paper[to] += 1;
        }
        self.service_cost(demand, &self.on_paper)
    }

    /// The move that is called for, from one site to another that is `open`.
    pub fn next_move(
        &mut self,
        demand: &[f64],
        servers: &[usize],
        open: impl Fn(usize) -> bool,
    ) -> Option<(usize, usize)> {
        let limit = self.alpha * self.least_cost(demand, servers) + self.beta;
        (self.service_cost(demand, servers) >= limit)
            .then(|| self.best_move(demand, servers, open))?
    }

    /// Where one more server saves most; among equals, where there are fewest.
    pub fn best_addition(
        &self,
        demand: &[f64],
        servers: &[usize],
        open: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let nearest: Vec<_> = self.nearest_two(servers).collect();
        let saving = |site: usize| match self.distances.get(site) {
            Some(away) => {
                (0..demand.len()).map(|at| demand[at] * (nearest[at].1 - away[at]).max(0.0)).sum()
            }
            None => {
                self.at_site(demand[site], servers[site])
                    - self.at_site(demand[site], servers[site] + 1)
            }
        };
        least(
            (0..demand.len())
                .filter(|&site| open(site))
                .map(|site| ((-saving(site), servers[site] as f64), site)),
        )
    }

    /// Where one server fewer costs least.
    pub fn best_removal(&self, demand: &[f64], servers: &[usize]) -> Option<usize> {
        let mut losses = vec![0.0; demand.len()];
        self.nearest_two(servers)
            .zip(demand)
            .for_each(|((site, near, next), demand)| losses[site] += demand * (next - near));
        let loss = |site: usize| match self.distances.is_empty() {
            true => {
                self.at_site(demand[site], servers[site] - 1)
                    - self.at_site(demand[site], servers[site])
            }
            false => losses[site],
        };
        least(
            (0..demand.len())
                .filter(|&site| servers[site] > 0)
                .map(|site| ((loss(site), demand[site]), site)),
        )
    }

    /// The single move that lowers the service cost most, if any does.
    fn best_move(
        &self,
        demand: &[f64],
        servers: &[usize],
        open: impl Fn(usize) -> bool,
    ) -> Option<(usize, usize)> {
        let (from, to) = if self.distances.is_empty() {
            (self.best_removal(demand, servers)?, self.best_addition(demand, servers, open)?)
        } else {
            let nearest: Vec<_> = self.nearest_two(servers).collect();
            let swaps =
                (0..demand.len()).filter(|&to| servers[to] == 0 && open(to)).filter_map(|to| {
                    // One pass gives what `to` saves, and what each site's leaving would then cost.
                    let (mut saving, mut losses) = (0.0, vec![0.0; demand.len()]);
                    for ((&(site, near, next), demand), &away) in
                        nearest.iter().zip(demand).zip(&self.distances[to])
                    {
                        saving += demand * (near - away).max(0.0);
                        losses[site] += demand * (next.min(away) - near.min(away));
                    }
                    let from = least(
                        (0..demand.len())
                            .filter(|&site| servers[site] > 0)
                            .map(|site| (losses[site], site)),
                    )?;
                    Some((losses[from] - saving, (from, to)))
                });
            least(swaps)?
        };
        let mut after = servers.to_vec();
        after[from] -= 1;
        after[to] += 1;
        (self.service_cost(demand, &after) < self.service_cost(demand, servers) * (1.0 - 1e-9))
            .then_some((from, to))
    }

    fn at_site(&self, demand: f64, servers: usize) -> f64 {
        match self.cost {
            ServiceCost::OverCapacity(each) => (demand - each * servers as f64).max(0.0),
            _ if servers == 0 => demand,
            _ => 0.0,
        }
    }

    /// For each site: the site of its nearest server, how far that is, and how far the next is.
    fn nearest_two<'a>(
        &'a self,
        servers: &[usize],
    ) -> impl Iterator<Item = (usize, f64, f64)> + use<'a> {
        /// Beyond any real distance, but finite, so that differences make sense.
        const NOWHERE: f64 = 1e18;
        let each = servers
            .iter()
            .enumerate()
            .flat_map(|(site, &count)| std::iter::repeat_n(site, count.min(2)));
        let each: Vec<_> =
            each.take(if self.distances.is_empty() { 0 } else { usize::MAX }).collect();
        self.distances.iter().map(move |away| {
            each.iter().fold((0, NOWHERE, NOWHERE), |(best, near, next), &site| match away[site] {
                nearer if nearer < near => (site, nearer, near),
                other => (best, near, next.min(other)),
            })
        })
    }
}

/// The first of those with the least key.
fn least<K: PartialOrd, T>(choices: impl Iterator<Item = (K, T)>) -> Option<T> {
    choices.reduce(|best, next| if next.0 < best.0 { next } else { best }).map(|(_, choice)| choice)
}
