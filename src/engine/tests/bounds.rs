//! The optimum against brute force, and the trackers against their proven bounds.

use super::*;

const MOVE_COST: f64 = 10.0;

/// Hold costs by slot and server, up to `most`, that now and then stand still.
fn random_costs(random: &mut ChaCha8Rng, servers: usize, slots: usize, most: f64) -> Vec<Vec<f64>> {
    let mut costs = vec![0.0; servers];
    let restlessness = random.random_range(0.1..1.0);
    let slot = |_| {
        for cost in &mut costs {
            if random.random_bool(restlessness) {
                *cost = if random.random_bool(0.4) { 0.0 } else { random.random_range(0.0..most) };
            }
        }
        costs.clone()
    };
    (0..slots).map(slot).collect()
}

fn play(policy: Policy, costs: &[Vec<f64>], in_runs: bool) -> Rig {
    let mut rig = Rig::with(Policy { move_cost: Cost(MOVE_COST), ..policy });
    (0..costs[0].len()).for_each(|server| _ = rig.pool.add_server(named(server)));
    let session = rig.pool.add_session(from(latencies(&costs[0])));
    for run in costs.chunk_by(|a, b| in_runs && a == b) {
        rig.pool.relocate(session, latencies(&run[0]));
        rig.pool.start_slot();
        rig.settle();
        rig.pool.end_slots(run.len() as u64);
    }
    rig
}

fn brute_force(costs: &[Vec<f64>], on: Option<usize>) -> f64 {
    let Some((now, later)) = costs.split_first() else { return 0.0 };
    let via = |server| {
        now[server]
            + if on == Some(server) { 0.0 } else { MOVE_COST }
            + brute_force(later, Some(server))
    };
    (0..now.len()).map(via).fold(f64::INFINITY, f64::min)
}

#[test]
fn the_optimum_is_that_of_trying_every_schedule() {
    for seed in 0..300 {
        let costs = random_costs(&mut seeded(seed), 2 + seed as usize % 3, 7, 25.0);
        let expected = brute_force(&costs, None);
        for in_runs in [false, true] {
            let found =
                play(Policy::default(), &costs, in_runs).pool.totals().sampled_optimal_cost.0;
            assert!((found - expected).abs() < 1e-9, "seed {seed}: {found} is not {expected}");
        }
    }
}

#[test]
fn the_sample_is_bounded_and_covers_the_same_sessions_twice() {
    let mut rig = Rig::with(Policy { sample_size: 3, ..Policy::default() });
    rig.servers([server_at(0.0)]);
    let sessions = rig.sessions(10, &from(at(200.0)));
    rig.pass(4);
    rig.pool.start_slot();
    // Too late for this slot.
    rig.pool.relocate(sessions[0], at(9_000.0));
    rig.pool.end_slots(1);
    let totals = rig.pool.totals();
    assert_eq!(
        (totals.sampled_cost, totals.sampled_optimal_cost),
        (Cost(3.0 * 610.0), Cost(3.0 * 610.0))
    );
}

/// Checks the ratio to the optimum against `bound`, which is given the number of servers.
fn assert_within(policy: &Policy, most: f64, bound: impl Fn(f64) -> f64) {
    for seed in 0..40 {
        let servers = 2 + seed as usize % 4;
        let costs = random_costs(&mut seeded(seed), servers, 150, most);
        let rig = play(policy.clone(), &costs, false);
        let ratio = rig.cost() / rig.pool.totals().sampled_optimal_cost.0;
        assert!(
            (1.0 - 1e-9..=bound(servers as f64)).contains(&ratio),
            "{policy:?}, seed {seed}: {ratio}"
        );
    }
    // Any algorithm keeps to these bounds on random costs. One that moves too soon does not on the
    // first of these, and one that moves too late does not on the second.
    let flicker: Vec<_> =
        (0..400).map(|slot| if slot % 2 == 0 { vec![0.0, 0.1] } else { vec![0.1, 0.0] }).collect();
    let turn: Vec<_> =
        (0..400).map(|slot| if slot == 0 { vec![0.0, most] } else { vec![most, 0.0] }).collect();
    for (costs, wrong) in [(flicker, Algorithm::Greedy), (turn, Algorithm::Nearest)] {
        let [right, wrong] = [policy.algorithm, wrong].map(|algorithm| {
            let rig = play(Policy { algorithm, ..policy.clone() }, &costs, false);
            rig.cost() / rig.pool.totals().sampled_optimal_cost.0
        });
        assert!(right <= bound(2.0) && wrong > bound(2.0), "{policy:?}: {right} and {wrong}");
    }
}

#[test]
fn dtrack_rr_keeps_to_theorem_2() {
    for alpha in [0.25, 1.0, 3.0] {
        let bound = |k: f64| {
            if alpha <= 1.0 { k * (1.0 + 1.0 / alpha) } else { 1.0 + (k - 1.0) * alpha + k }
        };
        assert_within(
            &Policy { algorithm: Algorithm::DTrackRR, alpha, ..Policy::default() },
            40.0,
            bound,
        );
    }
}

#[test]
fn ctrack_rr_keeps_to_theorem_3() {
    for a in [0.2, 1.0, 4.0] {
        assert_within(
            &Policy { algorithm: Algorithm::CTrackRR, ..Policy::default() },
            a * MOVE_COST,
            |k| (2.0 + a) * k,
        );
    }
}

#[test]
fn dtrack_b_keeps_to_theorem_4() {
    for (alpha, beta) in [(0.5, 0.0), (1.0, 0.0), (3.0, 1.5), (1.0, 0.2), (2.0, 1.5)] {
        let bound = |k: f64| match (alpha, beta) {
            (..=1.0, 0.0) => k * (1.0 + 1.0 / alpha),
            _ if beta <= alpha - 1.0 => 1.0 + (k - 1.0) * alpha + k,
            _ => 1.0 + ((k - 1.0) * alpha + k) / (alpha - beta),
        };
        assert_within(
            &Policy { algorithm: Algorithm::DTrackB, alpha, beta, ..Policy::default() },
            40.0,
            bound,
        );
    }
}
