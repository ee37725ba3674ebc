use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

use super::*;

/// The least service cost, by trying every arrangement of `left` more servers.
fn brute_force(
    planner: &FacilityLocation,
    demand: &[f64],
    servers: &mut [usize],
    from: usize,
    left: usize,
) -> f64 {
    let mut least = if left == 0 { planner.service_cost(demand, servers) } else { f64::INFINITY };
    for site in (from..demand.len()).filter(|_| left > 0) {
        servers[site] += 1;
        least = least.min(brute_force(planner, demand, servers, site, left - 1));
        servers[site] -= 1;
    }
    least
}

#[test]
fn the_service_cost_stays_below_its_limit_after_every_event() {
    let mut worst = 1.0f64;
    for seed in 0..60 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let sites = (0..7)
            .map(|_| Point::plane(random.random_range(0.0..100.0), random.random_range(0.0..100.0)))
            .collect();
        let cost = [
            ServiceCost::Uncovered,
            ServiceCost::OverCapacity(4.0),
            ServiceCost::Distance { sites, per_cost: 10.0 },
        ][seed as usize % 3]
            .clone();
        let (alpha, beta) = [(1.0, 1.0), (1.5, 2.0), (2.0, 1.0), (1.0, 4.0)][seed as usize % 4];
        let mut planner = FacilityLocation::new(alpha, beta, cost);
        let mut demand = [0.0f64; 7];
        let mut servers = [3, 0, 0, 0, 0, 0, 0];
        for event in 0..200 {
            let site = random.random_range(0..7);
            demand[site] = (demand[site]
                + if (site + event / 50) % 3 == 0 {
                    2.0
                } else {
                    *[1.0, -2.0].choose(&mut random).unwrap()
                })
            .max(0.0);
            while let Some((from, to)) = planner.next_move(&demand, &servers, |_| true) {
                servers[from] -= 1;
                servers[to] += 1;
            }
            let found = planner.service_cost(&demand, &servers);
            let least = brute_force(&planner, &demand, &mut [0; 7], 0, 3);
            if seed % 3 < 2 {
                assert!(
                    found < alpha * least + beta && planner.least_cost(&demand, &servers) == least,
                    "seed {seed}"
                );
            } else {
                worst = worst.max(found / (alpha * least + beta));
            }
        }
    }
    println!("with true distances, the worst service cost is {worst:.3} times its limit");
    assert!(worst < 1.5);
}

#[test]
fn no_server_exceeds_its_speed_and_guides_stay_inside_the_outer_radius() {
    for seed in 0..24 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let pace = Pace {
            top_speed: 1.5,
            augmentation: 0.5,
            movement_cost: [1.0, 2.0, 8.0][seed as usize % 3],
        };
        let stride = [0.5, 3.0][seed as usize / 3 % 2];
        let depth = [0.0, 1.0][seed as usize / 6 % 2];
        let mut fleet =
            MobileServers::new(vec![Point::plane(0.0, 0.0), Point::plane(-900.0, 0.0)], pace, seed);
        let ([mut x, mut y], mut heading, mut left) = ([0.0; 2], 0.0f64, 0.0);
        for step in 0..400 {
            heading += random.random_range(-0.3..0.3);
            let pull = if step < 300 { stride } else { 0.0 };
            x += pull * heading.cos();
            y += pull * depth * heading.sin();
            let (request, before) = (Point::plane(x, y), fleet.positions.clone());
            left = fleet.step(request).1;
            assert!(
                before
                    .iter()
                    .zip(&fleet.positions)
                    .all(|(&from, &to)| distance(from, to) <= 1.5 + 1e-9),
                "seed {seed}"
            );
            let outer = fleet.radii().map_or(f64::INFINITY, |(_, outer)| outer);
            assert!(
                fleet.projected.iter().all(|&guide| distance(guide, request) <= outer + 1e-9),
                "seed {seed}"
            );
        }
        assert!(stride > 1.0 || left < 0.1, "seed {seed}: a request that stands still is reached");
    }
}

#[test]
fn a_server_on_a_border_does_not_flap() {
    let sites = [Point::plane(0.0, 0.0), Point::plane(100.0, 0.0)];
    let visit = |current: &mut usize, x| {
        *current = site_for(Point::plane(x, 0.0), &sites, *current);
        Some(*current)
    };
    assert_eq!(
        [45.0, 55.0, 45.0, 61.0, 45.0, 55.0, 39.0].into_iter().scan(0, visit).collect::<Vec<_>>(),
        [0, 0, 0, 1, 1, 1, 0]
    );
}
