use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

use super::*;
use crate::engine::Point;

/// Twelve sites, some in the same place, and a tree over them.
fn terrain(seed: u64) -> (ChaCha8Rng, Vec<Option<Point>>, Tree) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut coordinate = || f64::from(random.random_range(0..8)).powi(3);
    let sites: Vec<_> = (0..12)
        .map(|_| {
            Some(Point::plane(coordinate(), coordinate())).filter(|_| !seed.is_multiple_of(10))
        })
        .collect();
    let tree = Tree::embed(&sites, seed);
    (random, sites, tree)
}

#[test]
fn no_two_sites_are_nearer_on_the_tree_than_they_really_are() {
    for seed in 0..200 {
        let (_, sites, tree) = terrain(seed);
        for (a, b) in (0..12).flat_map(|a| (0..a).map(move |b| (a, b))) {
            assert!(
                tree.distance(a, b)
                    >= sites[a].zip(sites[b]).map_or(1.0, |(a, b)| a.distance(b).unwrap()),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn claims_form_one_line_under_any_delays() {
    for seed in 0..500 {
        let (mut random, _, tree) = terrain(seed);
        let claims: Vec<_> = (0..30)
            .map(|_| Claim {
                site: random.random_range(0..12),
                time: random.random_range(0.0..500.0),
            })
            .collect();
        let mut queue = order(&tree, 0, &claims, |_| random.random_range(0.0..10.0f64).powi(3));
        queue.sort_unstable();
        assert!(queue.into_iter().eq(0..30), "seed {seed}");
    }
}

fn shortest_walk(tree: &Tree, from: usize, sites: &[usize]) -> f64 {
    let via = |index: usize| {
        tree.distance(from, sites[index])
            + shortest_walk(tree, sites[index], &[&sites[..index], &sites[index + 1..]].concat())
    };
    (0..sites.len()).map(via).reduce(f64::min).unwrap_or(0.0)
}

#[test]
fn claims_made_at_once_take_a_shortest_walk_of_the_tree() {
    for seed in 0..100 {
        let (mut random, _, tree) = terrain(seed);
        let sites: Vec<_> = (0..6).map(|_| random.random_range(0..12)).collect();
        let claims: Vec<_> = sites.iter().map(|&site| Claim { site, time: 0.0 }).collect();
        let stops: Vec<_> = [3]
            .into_iter()
            .chain(order(&tree, 3, &claims, |length| length).into_iter().map(|claim| sites[claim]))
            .collect();
        let walked: f64 = stops.windows(2).map(|pair| tree.distance(pair[0], pair[1])).sum();
        assert!(walked <= shortest_walk(&tree, 3, &sites) * (1.0 + 1e-9), "seed {seed}");
    }
}
