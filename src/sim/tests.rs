//! The algorithms against the figures that are known for the papers' workloads. These use a few
//! seeds; `make figures` gives the ones in the manual.

use super::workloads::*;
use super::*;
use crate::engine::Algorithm::*;

fn ratios<const N: usize>(
    workload: &dyn Workload,
    algorithms: [Algorithm; N],
    seeds: u64,
) -> [f64; N] {
    let policy = Policy { move_cost: Cost(50.0), ..Policy::default() };
    let experiment = Experiment {
        workload,
        policy,
        algorithms: algorithms.to_vec(),
        seeds: (1..=seeds).collect(),
    };
    let report = experiment.run(&Progress::default());
    std::array::from_fn(|index| report.results[index].ratio)
}

fn mesh(servers: usize, speed: f64, noise: f64) -> Mesh {
    Mesh { servers, sessions: 1, slots: 10_000, speed, noise, capacity: None }
}

fn chatroom(servers: usize, members: f64) -> Chatroom {
    Chatroom { servers, sessions: 1, slots: 5_000, members, capacity: None }
}

#[track_caller]
fn assert_near<const N: usize>(found: [f64; N], expected: [f64; N]) {
    assert!(
        found.iter().zip(expected).all(|(found, expected)| (found / expected - 1.0).abs() < 0.06),
        "{found:.3?} is not {expected:?}"
    );
}

#[test]
fn the_papers_algorithms_land_on_the_known_figures() {
    let all = [Greedy, DTrackF, CTrackF, DTrackB, DTrackRR, CTrackRR, TargetAware, DirectionAware];
    assert_near(
        ratios(&mesh(100, 10.0, 0.0), all, 6),
        [3.54, 1.51, 1.53, 1.75, 3.1, 3.8, 1.08, 1.20],
    );
    assert_near(
        ratios(&mesh(400, 10.0, 0.0), all, 3),
        [3.26, 1.46, 1.46, 1.83, 5.4, 6.3, 1.04, 1.11],
    );
    assert_near(
        ratios(&mesh(100, 25.0, 0.0), all, 6),
        [5.97, 1.53, 1.61, 1.69, 2.4, 3.0, 1.15, 1.27],
    );
    assert_near(ratios(&chatroom(100, 3.0), [DTrackF], 4), [1.21]);
    assert_near(ratios(&chatroom(100, 75.0), [DTrackF], 1), [1.02]);
}

#[test]
fn adaptive_beats_them_on_the_mesh_with_no_hint() {
    for (servers, target) in [(100, 1.28), (400, 1.20), (2500, 1.12)] {
        let [ratio] = ratios(&mesh(servers, 10.0, 0.0), [Adaptive], 6);
        assert!(ratio <= target, "{ratio} on {servers} servers");
    }
}

#[test]
fn adaptive_is_never_much_worse_than_plain_tracking() {
    let workloads: [(&str, &dyn Workload); 8] = [
        ("a small group", &chatroom(100, 3.0)),
        ("a large group", &chatroom(100, 20.0)),
        ("noisy positions", &mesh(100, 10.0, 30.0)),
        ("more noise than motion", &mesh(100, 10.0, 150.0)),
        ("nothing but noise", &mesh(100, 0.0, 100.0)),
        ("turns that come too soon", &mesh(16, 10.0, 0.0)),
        ("the chase", &Chase { servers: 8, slots: 10_000 }),
        ("the decoy", &Decoy { patience: 50 }),
    ];
    for (name, workload) in workloads {
        let [adaptive, plain] = ratios(workload, [Adaptive, DTrackF], 4);
        assert!(adaptive <= plain * 1.02, "{name}: {adaptive} against {plain}");
    }
}

#[test]
fn the_chase_forces_every_algorithm_to_k_times_the_optimum() {
    for servers in [2, 5, 16] {
        for &algorithm in Algorithm::ALL {
            let [ratio] = ratios(&Chase { servers, slots: 10_000 }, [algorithm], 1);
            assert!(
                ratio >= servers as f64,
                "{algorithm} got away with {ratio} on {servers} servers"
            );
        }
    }
}

#[test]
fn the_decoy_catches_only_those_who_go_for_the_cheapest() {
    let [forward, backward, in_turn] =
        ratios(&Decoy { patience: 50 }, [DTrackF, DTrackB, DTrackRR], 1);
    assert!(forward > 40.0 && backward > 40.0 && in_turn < 6.0, "{forward}, {backward}, {in_turn}");
}

fn measured<const N: usize>(
    workload: &dyn Workload,
    algorithms: [Algorithm; N],
    measure: &str,
) -> [f64; N] {
    let experiment = Experiment {
        workload,
        policy: Policy::default(),
        algorithms: algorithms.to_vec(),
        seeds: vec![1],
    };
    let report = experiment.run(&Progress::default());
    std::array::from_fn(|index| report.results[index].measures[measure])
}

#[test]
fn pack_uses_fewer_servers_than_best_fit_and_with_small_loads_is_within_one_of_the_bound() {
    for largest in [5.0, 10.0, 50.0] {
        let workload = Mixed { sessions: 400, largest };
        let [pack, best_fit] = measured(&workload, [Pack, BestFit], "meanServers");
        assert!(pack < best_fit * 0.97, "{largest}: {pack} against {best_fit}");
        let [pack, best_fit] = measured(&workload, [Pack, BestFit], "mostServersOverBound");
        assert!(
            largest > 10.0 || pack <= 1.0 && best_fit > 2.0,
            "{largest}: {pack} against {best_fit}"
        );
    }
}

#[test]
fn cpr_gives_servers_back_as_a_pool_shrinks() {
    let workload = Mixed { sessions: 1000, largest: 10.0 };
    let [cpr, best_fit] = measured(&workload, [CPRConstant, BestFit], "meanServers");
    let [least] = measured(&workload, [CPRConstant], "meanLowerBound");
    // Rounding loads up to powers of two costs it about a half, and four classes have a server each to spare.
    assert!(cpr < 1.5 * least + 4.0 && best_fit > least * 1.15, "{cpr} and {best_fit} for {least}");
}

#[test]
fn the_cascades_catch_the_baselines_and_not_cpr() {
    for (lemma, baseline, measure) in [
        (1, Preemptive, "worstMovesAtOnce"),
        (2, PreemptiveByWeight, "worstMovedOverDeparted"),
        (3, Classified, "worstMovedOverDeparted"),
    ] {
        let [caught, cpr] =
            measured(&Cascade { lemma, depth: 5 }, [baseline, CPRConstant], measure);
        assert!(caught > 4.0 && cpr <= 3.0, "lemma {lemma}: {caught} and {cpr}");
    }
}

#[test]
fn a_network_with_a_misspelt_node_is_refused() {
    let network = |end: &str| {
        let ends = format!("<source>a</source><target>{end}</target>");
        let xml = format!(
            r#"<network><node id="a"/><node id="b"/><link>{ends}</link><demand>{ends}<demandValue>1</demandValue></demand></network>"#
        );
        Topology::sndlib(xml.as_bytes(), 10).map(|topology| topology.links.len())
    };
    assert_eq!(network("b").unwrap(), 1);
    assert_eq!(format!("{:#}", network("B").unwrap_err()), r#"line 1: no node has the id "B""#);
}
