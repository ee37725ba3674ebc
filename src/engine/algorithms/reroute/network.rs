//! The pool's links as a graph, and who is on each link and server, in order of arrival.

use std::collections::BTreeMap;

use pathfinding::directed::dijkstra::dijkstra_all;

use crate::engine::{Link, ServerId, SessionId};

/// Something that a session puts load on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edge {
    Server(ServerId),
    /// By its place in the policy.
    Link(usize),
}

#[derive(Default)]
pub struct Pile {
    /// Each session's load relative to the edge's capacity, by when it came.
    pub layers: BTreeMap<u64, (SessionId, f64)>,
    pub load: f64,
    /// The highest that `load` has been since stability was last checked.
    pub high_water: f64,
    /// A session here would take less of some other server.
    pub is_uneven: bool,
}

#[derive(Default)]
pub struct Network {
    pub links: Vec<Link>,
    sites: BTreeMap<String, usize>,
    /// For each site, the far end and the number of each of its links.
    adjacent: Vec<Vec<(usize, usize)>>,
}

/// The lightest paths from one site.
pub struct Paths<'a> {
    network: &'a Network,
    from: &'a str,
    reached: std::collections::HashMap<usize, (usize, Weight)>,
}

/// A sum of weights, which are never NaN.
#[derive(Clone, Copy, Default, PartialEq)]
struct Weight(f64);

impl Eq for Weight {}

impl PartialOrd for Weight {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Weight {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl std::ops::Add for Weight {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl pathfinding::num_traits::Zero for Weight {
    fn zero() -> Self {
        Self(0.0)
    }

    fn is_zero(&self) -> bool {
        self.0 == 0.0
    }
}

impl Network {
    pub fn new(links: &[Link]) -> Self {
        let mut network = Self { links: links.to_vec(), ..Self::default() };
        for (number, link) in links.iter().enumerate() {
            let [a, b] = link.sites.each_ref().map(|site| {
                let next = network.sites.len();
                *network.sites.entry(site.clone()).or_insert(next)
            });
            network.adjacent.resize_with(network.sites.len(), Vec::new);
            network.adjacent[a].push((b, number));
            network.adjacent[b].push((a, number));
        }
        network
    }

    pub fn paths<'a>(&'a self, from: &'a str, weight: impl Fn(usize) -> f64) -> Paths<'a> {
        let onwards = |&site: &usize| {
            self.adjacent[site]
                .iter()
                .map(|&(to, link)| (to, Weight(weight(link))))
                .collect::<Vec<_>>()
        };
        let reached =
            self.sites.get(from).map(|start| dijkstra_all(start, onwards).into_iter().collect());
        Paths { network: self, from, reached: reached.unwrap_or_default() }
    }

    /// The links along a list of sites, if they all exist.
    pub fn links_along(&self, sites: &[String]) -> Option<Vec<usize>> {
        let between = |pair: &[String]| {
            self.link_between(*self.sites.get(&pair[0])?, *self.sites.get(&pair[1])?)
        };
        sites.windows(2).map(between).collect()
    }

    /// The sites along a list of links.
    pub fn sites_along(&self, from: &str, links: &[usize]) -> Vec<String> {
        let mut sites = vec![from.to_owned()];
        for &link in links {
            let [a, b] = &self.links[link].sites;
            sites.push(if sites.last() == Some(a) { b } else { a }.clone());
        }
        sites
    }

    fn link_between(&self, a: usize, b: usize) -> Option<usize> {
        self.adjacent[a].iter().find(|(to, _)| *to == b).map(|(_, link)| *link)
    }
}

impl Paths<'_> {
    pub fn weight_to(&self, site: &str) -> Option<f64> {
        if site == self.from {
            Some(0.0)
        } else {
            Some(self.reached.get(self.network.sites.get(site)?)?.1.0)
        }
    }

    pub fn links_to(&self, site: &str) -> Vec<usize> {
        let back = |site: &usize| self.reached.get(site).map(|(before, _)| *before);
        let sites: Vec<_> =
            std::iter::successors(self.network.sites.get(site).copied(), back).collect();
        sites
            .windows(2)
            .rev()
            .filter_map(|pair| self.network.link_between(pair[0], pair[1]))
            .collect()
    }
}
