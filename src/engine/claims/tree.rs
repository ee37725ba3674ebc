//! A random tree over the sites, in which no two are nearer than they really are, and on average
//! only O(log n) times as far (Fakcharoenphol, Rao and Talwar). Edges halve in length at each level.

use std::collections::BTreeMap;

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

use crate::engine::Point;

pub struct Tree {
    /// Each node's parent and the length of the edge to it. Node 0 is the root.
    parents: Vec<Option<(usize, f64)>>,
    /// The node of each site. All are equally deep.
    leaves: Vec<usize>,
}

impl Tree {
    /// Unless every site has a location, all count as equally far apart.
    pub fn embed(sites: &[Option<Point>], seed: u64) -> Self {
        let located = sites.iter().all(Option::is_some);
        let apart = |a: usize, b: usize| match sites[a].zip(sites[b]) {
            Some((a, b)) if located => a.distance(b).unwrap_or(0.0),
            _ => f64::from(a != b),
        };
        let pairs =
            (0..sites.len()).flat_map(|a| (0..a).map(move |b| (a, b))).map(|(a, b)| apart(a, b));
        let (least, most) = pairs
            .filter(|&apart| apart > 0.0)
            .fold((f64::INFINITY, 0.0), |(least, most), apart| (apart.min(least), apart.max(most)));

        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut centres: Vec<_> = (0..sites.len()).collect();
        centres.shuffle(&mut random);
        let mut radius = most * random.random_range(0.0..1.0f64).exp2();
        let mut tree = Self { parents: vec![None], leaves: vec![0; sites.len()] };
        while radius >= least {
            // Each site joins the first centre within half the radius that held its cluster.
            let mut clusters = BTreeMap::new();
            for (site, leaf) in tree.leaves.iter_mut().enumerate() {
                let centre = centres.iter().find(|&&centre| apart(site, centre) <= radius / 2.0);
                *leaf = *clusters.entry((*leaf, centre)).or_insert_with(|| {
                    tree.parents.push(Some((*leaf, radius)));
                    tree.parents.len() - 1
                });
            }
            radius /= 2.0;
        }
        tree
    }

    pub(super) fn len(&self) -> usize {
        self.parents.len()
    }

    pub(super) fn leaf(&self, site: usize) -> usize {
        self.leaves[site]
    }

    pub(super) fn parent(&self, node: usize) -> Option<usize> {
        self.parents[node].map(|(parent, _)| parent)
    }

    /// The length of the edge between two neighbours.
    pub(super) fn edge(&self, a: usize, b: usize) -> f64 {
        self.parents[a.max(b)].map_or(0.0, |(_, length)| length)
    }

    #[cfg(test)]
    pub(super) fn distance(&self, a: usize, b: usize) -> f64 {
        let up = |site| std::iter::successors(Some(self.leaf(site)), |&node| self.parent(node));
        up(a).zip(up(b)).take_while(|(a, b)| a != b).map(|(node, _)| 2.0 * self.edge(0, node)).sum()
    }
}
