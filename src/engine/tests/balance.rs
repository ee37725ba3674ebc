//! Reroute and UnitBalance against their theorems, with the optimum by brute force.

use std::collections::BTreeMap;

use super::*;

/// One way to serve a session: the load that it puts on each edge.
type Choice = Vec<(usize, f64)>;

/// The least peak, if each session adds one of its choices of (edge, load) lists.
fn least_peak(choices: &[Vec<Choice>], loads: &mut [f64; 8]) -> f64 {
    let Some((first, rest)) = choices.split_first() else {
        return loads.iter().copied().fold(0.0, f64::max);
    };
    let with = |choice: &Choice| {
        let mut loads = *loads;
        choice.iter().for_each(|(edge, load)| loads[*edge] += load);
        least_peak(rest, &mut loads)
    };
    first.iter().map(with).fold(f64::INFINITY, f64::min)
}

/// What Theorem 2.4 allows on `edges`, with the doubling: a multiple of the optimum.
fn allowed(edges: f64) -> f64 {
    2.0 * (edges / 0.1).log(1.45)
}

/// Whether some guess at the optimum that the peak permits makes every session stable. Each comes
/// with its own choice, in order of arrival, and with all that it could have.
fn is_stable(edges: f64, sessions: &[(Choice, &Vec<Choice>)]) -> bool {
    let mut loads = [0.0; 8];
    sessions.iter().flat_map(|(own, _)| own).for_each(|(edge, load)| loads[*edge] += load);
    let least =
        (loads.iter().copied().fold(1e-9, f64::max) * 2.0 / allowed(edges)).log2().ceil().exp2();
    [least, 2.0 * least].into_iter().any(|scale| {
        let weight = |below: &[f64; 8], choice: &[(usize, f64)]| {
            choice
                .iter()
                .map(|(edge, load)| {
                    1.45f64.powf((below[*edge] + load) / scale) - 1.45f64.powf(below[*edge] / scale)
                })
                .sum::<f64>()
        };
        let mut heights = [0.0; 8];
        sessions.iter().all(|(own, choices)| {
            let stable = choices
                .iter()
                .all(|choice| weight(&heights, own) <= 2.0 * weight(&loads, choice) * (1.0 + 1e-6));
            own.iter().for_each(|(edge, load)| heights[*edge] += load);
            stable
        })
    })
}

/// Churns up to seven sessions, and checks both bounds after every event and stability after every departure.
fn churn(
    rig: &mut Rig,
    seed: u64,
    edges: f64,
    make: impl Fn(&mut ChaCha8Rng) -> (Demand, Vec<Choice>),
    chosen: impl Fn(&mut Pool, SessionId) -> usize,
) -> usize {
    let (mut random, mut best, mut reroutes) = (seeded(seed), 0.0f64, 0);
    let (mut order, mut options) = (Vec::new(), BTreeMap::new());
    for _ in 0..60 {
        let departed = order.len() == 7 || !order.is_empty() && !random.random_bool(0.6);
        if !departed {
            let (demand, choices) = make(&mut random);
            order.push(rig.pool.add_session(demand));
            options.insert(order[order.len() - 1], choices);
        } else {
            rig.pool.remove_session(order.remove(random.random_range(0..order.len())));
        }
        let mut counts = BTreeMap::<_, f64>::new();
        while let Some(Decision::Assign(Assignment { session, .. }) | Decision::Revise(session)) =
            rig.pool.poll()
        {
            reroutes += usize::from(rig.pool.server_of(session).is_some());
            rig.pool.confirm(session);
            order.retain(|other| *other != session);
            order.push(session);
            *counts.entry(session).or_default() += 1.0;
        }
        let sessions: Vec<_> = order
            .iter()
            .map(|session| {
                (options[session][chosen(&mut rig.pool, *session)].clone(), &options[session])
            })
            .collect();
        assert!(!departed || is_stable(edges, &sessions), "seed {seed}: {sessions:?}");
        best = best.max(least_peak(
            &order.iter().map(|session| options[session].clone()).collect::<Vec<_>>(),
            &mut [0.0; 8],
        ));
        let gauges = rig.pool.gauges();
        assert!(
            gauges.peak <= allowed(edges) * best && gauges.peak_lower_bound <= best + 1e-6,
            "seed {seed}: {gauges:?}, {best}"
        );
        assert!(counts.values().all(|count| *count <= (edges / 0.1).log2() + 2.0), "seed {seed}");
    }
    reroutes
}

#[test]
fn reroute_on_unrelated_servers_keeps_to_theorem_3_1() {
    let run = |seed| {
        let mut rig = Rig::new(Algorithm::Reroute);
        let servers = rig.servers([0, 1, 2].map(named));
        let make = |random: &mut ChaCha8Rng| {
            let loads = [0; 3].map(|_| f64::from(random.random_range(1..30)));
            let load_on = loads
                .iter()
                .enumerate()
                .map(|(server, load)| (server.to_string(), Load::new(*load)))
                .collect();
            (
                Demand { load_on, ..weighing(30.0) },
                loads.into_iter().enumerate().map(|choice| vec![choice]).collect(),
            )
        };
        churn(&mut rig, seed, 3.0, make, |pool, session| {
            servers.iter().position(|&id| Some(id) == pool.server_of(session)).unwrap()
        })
    };
    assert!((0..20).map(run).sum::<usize>() > 20);
}

/// A ring a, b, c, d with its one server at c; so from a there are two ways.
fn ring(capacities: [f64; 4]) -> Rig {
    let ends = [["a", "b"], ["b", "c"], ["c", "d"], ["d", "a"]];
    let links = ends
        .into_iter()
        .zip(capacities)
        .map(|(sites, capacity)| Link { sites: sites.map(str::to_owned), capacity })
        .collect();
    let sites = ["a", "b", "c", "d", "island"].map(|site| (site.to_owned(), None)).into();
    let mut rig =
        Rig::with(Policy { algorithm: Algorithm::Reroute, links, sites, ..Policy::default() });
    rig.servers([Offer { site: Some("c".to_owned()), ..plain() }]);
    rig
}

#[test]
fn reroute_on_links_keeps_to_theorem_2_4() {
    let capacities = [10.0, 20.0, 10.0, 30.0];
    let make = |random: &mut ChaCha8Rng| {
        let ways: [(&str, [&[usize]; 2]); 3] =
            [("a", [&[0, 1], &[3, 2]]), ("b", [&[1], &[0, 3, 2]]), ("d", [&[3, 0, 1], &[2]])];
        let (site, paths) = *ways.choose(random).unwrap();
        let load = f64::from(random.random_range(1..9));
        let choices =
            paths.map(|path| path.iter().map(|&link| (link, load / capacities[link])).collect());
        (
            Demand { whereabouts: Whereabouts::Site(site.to_owned()), ..weighing(load) },
            choices.into(),
        )
    };
    let chosen = |pool: &mut Pool, session| match pool.plan(session) {
        Some(Plan::Route(sites)) => usize::from(sites[sites.len() - 2] == "d"),
        plan => panic!("{plan:?}"),
    };
    assert!(
        (0..20).map(|seed| churn(&mut ring(capacities), seed, 5.0, make, chosen)).sum::<usize>()
            > 0
    );
}

#[test]
fn a_site_with_no_path_waits_until_a_link_is_added() {
    let mut rig = ring([1.0; 4]);
    let session = rig.session(from(Whereabouts::Site("island".to_owned())));
    assert_eq!(rig.waits, [(session, Obstacle::NoPath)]);
    let mut policy = rig.pool.policy().clone();
    policy.links.insert(0, Link { sites: ["b", "island"].map(str::to_owned), capacity: 1.0 });
    rig.pool.set_policy(policy);
    rig.settle();
    assert_eq!(
        rig.pool.plan(session),
        Some(Plan::Route(["island", "b", "c"].map(str::to_owned).into()))
    );
}

#[test]
fn the_guess_comes_down_after_a_peak_and_a_new_server_is_used() {
    for algorithm in [Algorithm::Reroute, Algorithm::UnitBalance] {
        let mut rig = Rig::new(algorithm);
        let [old] = rig.servers([plain()]);
        rig.sessions(2_000, &weighing(1e6))
            .into_iter()
            .for_each(|session| rig.pool.remove_session(session));
        rig.sessions(60, &Demand::default());
        let new = rig.servers([(); 7].map(|()| plain()));
        rig.pass(1);
        assert!(
            rig.counts([old])[0] <= 20 && rig.moves.len() <= 60,
            "{algorithm}: {:?}",
            rig.counts(new)
        );
    }
}

#[test]
fn unit_balance_keeps_to_theorem_3_5() {
    for seed in 0..10 {
        let mut random = seeded(seed);
        let mut rig = Rig::new(Algorithm::UnitBalance);
        let servers = rig.servers(
            [0, 1, 2, 3]
                .map(|n| Offer { labels: [("n".to_owned(), n.to_string())].into(), ..plain() }),
        );
        let (mut sessions, mut guess, mut arrivals) = (Vec::new(), 2.0f64, 0);
        for event in 0..400 {
            if sessions.is_empty() || random.random_bool(if event % 200 < 120 { 0.8 } else { 0.2 })
            {
                let usable = random.random_range(1..16u32) & if event % 100 < 50 { 15 } else { 3 }
                    | 1 << (seed % 2);
                let names =
                    (0..4).filter(|n| usable >> n & 1 == 1).map(|n| n.to_string()).collect();
                sessions.push((
                    rig.session(Demand {
                        selector: Selector::default().with("n", Some(names)),
                        ..Demand::default()
                    }),
                    usable,
                ));
                arrivals += 1;
            } else {
                rig.pool
                    .remove_session(sessions.swap_remove(random.random_range(0..sessions.len())).0);
                rig.settle();
            }
            // By Hall's theorem the optimum is set by the set of servers that is most in demand.
            let confined = |set: u32| {
                sessions
                    .iter()
                    .filter(|(_, usable)| usable & !set == 0)
                    .count()
                    .div_ceil(set.count_ones() as usize)
            };
            guess = guess.max(2.0 * (1..16).map(confined).max().unwrap() as f64);
            let counts = rig.counts(servers);
            assert!(*counts.iter().max().unwrap() as f64 <= 4.0 * guess, "seed {seed}");
            for &(session, usable) in &sessions {
                let here = rig.pool.usage(rig.pool.server_of(session).unwrap()).sessions;
                let least =
                    (0..4).filter(|n| usable >> n & 1 == 1).map(|n| counts[n]).min().unwrap();
                let peak = *counts.iter().max().unwrap() as f64;
                assert!(
                    (here - least) as f64 <= f64::max(2.0, 0.75 * peak),
                    "seed {seed}: not stable for any guess that the peak permits"
                );
            }
        }
        assert!(rig.moves.len() <= 9 * arrivals);
    }
}

#[test]
fn reroute_moves_nobody_until_a_load_falls() {
    let (mut rig, mut random) = (Rig::new(Algorithm::Reroute), seeded(1));
    rig.servers([100.0, 10_000.0, 1_000.0].map(holding));
    rig.pass(1);
    for _ in 0..1500 {
        rig.session(weighing(f64::from(random.random_range(1..6))));
        rig.pass(1);
    }
    assert_eq!(rig.moves, []);
}

#[test]
fn unit_balance_does_the_same_in_any_unit() {
    let play = |load| {
        let mut rig = Rig::new(Algorithm::UnitBalance);
        let [old] = rig.servers([plain()]);
        rig.sessions(200, &weighing(load));
        let [new] = rig.servers([plain()]);
        rig.pass(1);
        rig.counts([old, new])
    };
    assert!(play(1.0)[1] > 0 && [0.01, 0.3, 1000.0].map(play) == [play(1.0); 3]);
}

/// With few servers no placement at all can break a bound of 8, so this has 64. All the sessions are
/// there before any server but the first.
#[test]
fn the_bound_of_unit_balance_is_one_that_never_moving_breaks() {
    let over_optimum = |algorithm| {
        let mut rig = Rig::new(algorithm);
        let [first] = rig.servers([plain()]);
        rig.sessions(640, &Demand::default());
        rig.servers([(); 63].map(|()| plain()));
        rig.pass(1);
        rig.counts([first])[0] as f64 / 10.0
    };
    assert!(
        over_optimum(Algorithm::UnitBalance) <= 8.0 && over_optimum(Algorithm::LeastLoaded) > 8.0
    );
}

/// One direct link, and 63 ways round that are each two links long.
#[test]
fn the_bound_of_reroute_is_one_that_shortest_paths_break() {
    let over_optimum = |algorithm| {
        let link = |a: &str, b: &str| Link { sites: [a, b].map(str::to_owned), capacity: 10.0 };
        let ways =
            (0..63).flat_map(|way| [link("a", &way.to_string()), link(&way.to_string(), "z")]);
        let links: Vec<_> = [link("a", "z")].into_iter().chain(ways).collect();
        let sites =
            links.iter().flat_map(|link| link.sites.clone()).map(|site| (site, None)).collect();
        let mut rig = Rig::with(Policy { algorithm, links, sites, ..Policy::default() });
        rig.servers([Offer { site: Some("z".to_owned()), ..plain() }]);
        rig.sessions(640, &from(Whereabouts::Site("a".to_owned())));
        rig.pool.gauges().peak
    };
    assert!(
        over_optimum(Algorithm::Reroute) <= allowed(128.0)
            && over_optimum(Algorithm::ShortestPath) > allowed(128.0)
    );
}
