//! Experiments in which the servers move, or one session does the rounds. They have measures of
//! their own, and no hold or move cost.

use std::collections::BTreeMap;

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

use crate::engine::Point;
use crate::engine::claims::{Claim, Tree, nearest_next, order};
use crate::engine::fleet::{FacilityLocation, MobileServers, Pace, ServiceCost};

/// For each contestant, its figures by name.
pub type Findings = BTreeMap<&'static str, BTreeMap<&'static str, f64>>;

/// The mean of `study` over `seeds`, on all cores.
pub fn averaged(seeds: &[u64], study: impl Fn(&mut ChaCha8Rng) -> Findings + Sync) -> Findings {
    use rayon::prelude::*;
    let mut mean = Findings::new();
    for (name, figures) in seeds
        .par_iter()
        .map(|&seed| study(&mut ChaCha8Rng::seed_from_u64(seed)))
        .collect::<Vec<_>>()
        .into_iter()
        .flatten()
    {
        figures.into_iter().for_each(|(figure, value)| {
            *mean.entry(name).or_default().entry(figure).or_default() += value / seeds.len() as f64
        });
    }
    mean
}

fn scatter(random: &mut ChaCha8Rng, count: usize) -> Vec<Point> {
    (0..count)
        .map(|_| Point::plane(random.random_range(0.0..1000.0), random.random_range(0.0..1000.0)))
        .collect()
}

/// Makes every move that is called for, and counts them.
fn rearrange(planner: &mut FacilityLocation, demand: &[f64], servers: &mut [usize]) -> f64 {
    let mut moves = 0.0;
    while let Some((from, to)) = planner.next_move(demand, servers, |_| true) {
        servers[from] -= 1;
        moves += 1.0;
        servers[to] += 1;
    }
    moves
}

/// Ten sessions for each server; each event replaces one, near a centre of demand that drifts.
pub fn shifting_demand(
    random: &mut ChaCha8Rng,
    sites: usize,
    count: usize,
    events: usize,
    (alpha, beta): (f64, f64),
) -> Findings {
    let costs = [
        ("Uncovered", ServiceCost::Uncovered),
        ("OverCapacity", ServiceCost::OverCapacity(10.0)),
        ("Distance", ServiceCost::Distance { sites: scatter(random, sites), per_cost: 100.0 }),
    ];
    // Each service cost meets the same events.
    let seed = random.random();
    let play = |(name, cost)| {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut planner = FacilityLocation::new(alpha, beta, cost);
        let mut demand = vec![0.0; sites];
        let mut servers = vec![0; sites];
        let mut present = vec![None; 10 * count];
        (0..count).for_each(|server| servers[server % sites] += 1);
        let (mut moves, mut service, mut least) = (0.0, 0.0, 0.0);
        for event in 0..events {
            let site =
                (event / 20 + (random.random::<f64>().powi(3) * sites as f64) as usize) % sites;
            present[event % (10 * count)]
                .replace(site)
                .into_iter()
                .for_each(|left: usize| demand[left] -= 1.0);
            demand[site] += 1.0;
            moves += rearrange(&mut planner, &demand, &mut servers);
            service += planner.service_cost(&demand, &servers) / events as f64;
            least += planner.least_cost(&demand, &servers) / events as f64;
        }
        (
            name,
            [("serverMoves", moves), ("meanServiceCost", service), ("meanLeastCost", least)].into(),
        )
    };
    costs.into_iter().map(play).collect()
}

/// The thesis's adversary (section 5.6.1) with one fresh site a phase. In each phase it raises
/// whichever contested site has no server, which forces at least `count − 2` moves.
pub fn facility_adversary(count: usize, phases: usize, (alpha, beta): (f64, f64)) -> Findings {
    let mut planner = FacilityLocation::new(alpha, beta, ServiceCost::Uncovered);
    let mut demand = vec![0.0; count + 1];
    let mut servers = [vec![1; count], vec![0]].concat();
    let (mut level, mut moves) = (0.0, 0.0);
    for _ in 0..phases {
        level += ((alpha - 1.0) * level + beta).ceil();
        for _ in 0..count {
            let Some(site) = (0..=count).find(|&site| servers[site] == 0 && demand[site] < level)
            else {
                break;
            };
            demand[site] = level;
            moves += rearrange(&mut planner, &demand, &mut servers);
        }
    }
    [(
        "FacilityLocation",
        [("serverMoves", moves), ("forcedMoves", (phases * count.saturating_sub(2)) as f64)].into(),
    )]
    .into()
}

/// A request wanders on a plane, `stride` a step.
pub fn wandering_request(
    random: &mut ChaCha8Rng,
    count: usize,
    steps: usize,
    stride: f64,
    pace: Pace,
) -> Findings {
    let mut fleet = MobileServers::new(scatter(random, count), pace, random.random());
    let mut request = Point::plane(500.0, 500.0);
    let mut target = scatter(random, 1)[0];
    let mut totals = (0.0, 0.0);
    for _ in 0..steps {
        match request.distance(target).filter(|&left| left > stride) {
            Some(left) => request = request.towards(target, stride / left),
            None => target = scatter(random, 1)[0],
        }
        let (moved, away) = fleet.step(request);
        totals = (totals.0 + moved * pace.movement_cost, totals.1 + away);
    }
    [(name_of(pace), [("movementCost", totals.0), ("serviceCost", totals.1)].into())].into()
}

fn name_of(pace: Pace) -> &'static str {
    if pace.movement_cost < 2.0 { "UMS" } else { "WMS" }
}

/// Two servers on a line of 16 points, against the exact optimum of servers that move 1 a step.
pub fn small_line(
    random: &mut ChaCha8Rng,
    steps: usize,
    stride: usize,
    augmentation: f64,
    movement_cost: f64,
) -> Findings {
    const POINTS: usize = 16;
    let pace = Pace { top_speed: 1.0 + augmentation, augmentation, movement_cost };
    let mut fleet = MobileServers::new(vec![Point::plane(0.0, 0.0); 2], pace, random.random());
    let mut best = [[f64::INFINITY; POINTS]; POINTS];
    let mut request = 0usize;
    let mut paid = 0.0;
    best[0][0] = 0.0;
    let near = |at: usize, reach: usize| at.saturating_sub(reach)..=(at + reach).min(POINTS - 1);
    for _ in 0..steps {
        request = random.random_range(near(request, stride));
        let (moved, away) = fleet.step(Point::plane(request as f64, 0.0));
        paid += moved * movement_cost + away;
        best = std::array::from_fn(|a| {
            std::array::from_fn(|b| {
                let earlier = near(a, 1).flat_map(|c| near(b, 1).map(move |d| (c, d)));
                let ways = earlier.map(|(c, d)| {
                    best[c][d] + movement_cost * (a.abs_diff(c) + b.abs_diff(d)) as f64
                });
                ways.fold(f64::INFINITY, f64::min)
                    + a.abs_diff(request).min(b.abs_diff(request)) as f64
            })
        });
    }
    let optimum = best.iter().flatten().copied().fold(f64::INFINITY, f64::min);
    [(
        name_of(pace),
        [("totalCost", paid), ("optimalCost", optimum), ("ratio", paid / optimum.max(1.0))].into(),
    )]
    .into()
}

/// The paper's Theorem 4: the request goes `length` to the right, comes a quarter of the way back
/// and stays, while the guide serves the way back with a second server from the start.
pub fn turnabout(length: usize) -> Findings {
    let (back, at) = (length / 4, |x: usize| Point::plane(x as f64, 0.0));
    let play = |(name, eager)| {
        let mut fleet = MobileServers::new(
            vec![at(0); 2],
            Pace { top_speed: 1.0, augmentation: 0.0, movement_cost: 1.0 },
            0,
        );
        let step = |time: usize| {
            let request = at(if time <= length { time } else { length - back.min(time - length) });
            let (moved, away) = fleet.follow(
                &if time <= length { [request, at(0)] } else { [at(length), request] },
                request,
                eager,
            );
            moved + away
        };
        // One server could simply have stayed on the request.
        (name, [("ratio", (1..=2 * length).map(step).sum::<f64>() / (length + back) as f64)].into())
    };
    [("Simple", false), ("UMS", true)].into_iter().map(play).collect()
}

/// Claims from random sites, all at once or spread over `spread` times the width of the map,
/// with messages that take up to as long as their way is.
pub fn claims(random: &mut ChaCha8Rng, sites: usize, count: usize, spread: f64) -> Findings {
    let points = scatter(random, sites);
    let tree = Tree::embed(&points.iter().copied().map(Some).collect::<Vec<_>>(), random.random());
    let claim = |number| Claim {
        site: random.random_range(0..sites),
        time: 1000.0 * spread * number as f64 / count as f64,
    };
    let claims: Vec<_> = (0..count).map(claim).collect();
    let travelled = |queue: Vec<usize>| {
        let stops: Vec<_> =
            [0].into_iter().chain(queue.into_iter().map(|claim| claims[claim].site)).collect();
        [(
            "distance",
            stops.windows(2).filter_map(|pair| points[pair[0]].distance(points[pair[1]])).sum(),
        )]
        .into()
    };
    [
        ("Arrow", travelled(order(&tree, 0, &claims, |length| length))),
        (
            "ArrowWithRandomDelays",
            travelled(order(&tree, 0, &claims, |length| length * random.random::<f64>())),
        ),
        ("NearestNext", travelled(nearest_in_batches(&points, &claims))),
        ("FirstComeFirstServed", travelled((0..count).collect())),
    ]
    .into()
}

/// As the operator does it: claims within one crossing of the map of the first are ordered together.
fn nearest_in_batches(points: &[Point], claims: &[Claim]) -> Vec<usize> {
    let (sites, mut queue): (Vec<_>, Vec<usize>) =
        (points.iter().copied().map(Some).collect(), Vec::new());
    while let Some(first) = claims.get(queue.len()) {
        let (done, tail) = (queue.len(), queue.last().map_or(0, |&last| claims[last].site));
        let batch: Vec<_> = claims[done..]
            .iter()
            .take_while(|claim| claim.time <= first.time + 1000.0)
            .map(|claim| claim.site)
            .collect();
        queue.extend(nearest_next(&sites, tail, &batch).into_iter().map(|index| done + index));
    }
    queue
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_adversary_forces_the_moves_that_the_thesis_predicts() {
        for limit in [(1.0, 1.0), (1.0, 5.0), (2.0, 1.0)] {
            let found = &facility_adversary(9, 12, limit)["FacilityLocation"];
            assert!(found["serverMoves"] >= found["forcedMoves"], "{limit:?}: {found:?}");
        }
    }

    #[test]
    fn only_the_simple_algorithm_gets_worse_with_the_length_of_the_turnabout() {
        let [short, long] = [100, 1600].map(turnabout);
        assert!(long["Simple"]["ratio"] > 10.0 * short["Simple"]["ratio"], "{short:?} {long:?}");
        assert!(long["UMS"]["ratio"] < 1.1 * short["UMS"]["ratio"], "{short:?} {long:?}");
    }

    #[test]
    fn both_mobile_algorithms_stay_near_the_exact_optimum_on_a_line() {
        for (name, movement_cost) in [("UMS", 1.0), ("WMS", 4.0)] {
            let ratio =
                averaged(&[1, 2, 3], |random| small_line(random, 300, 1, 0.0, movement_cost))[name]
                    ["ratio"];
            assert!((1.0..4.0).contains(&ratio), "{name}: {ratio}");
        }
    }
}
