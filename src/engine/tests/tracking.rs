//! Costs, and when each tracker moves.

use super::*;

#[test]
fn each_tracker_moves_in_the_slot_that_its_rule_says() {
    // From slot 0 the session pays 70 a second where it is, and would pay 30 on the other server.
    for (algorithm, slot) in [
        (Algorithm::Greedy, 0),
        (Algorithm::DTrackF, 15), // The 16th slot would take the deficit from 600 to 640.
        (Algorithm::DTrackB, 15),
        (Algorithm::DTrackRR, 15),
        (Algorithm::CTrackF, 9), // Nine slots have cost 630.
        (Algorithm::CTrackRR, 9),
    ] {
        let mut rig = Rig::new(algorithm);
        rig.servers([server_at(0.0), server_at(10_000.0)]);
        let session = rig.session(from(at(0.0)));
        rig.pool.relocate(session, at(7_000.0));
        rig.pass(20);
        assert_eq!(
            rig.moves.iter().map(|(slot, _)| *slot).collect::<Vec<_>>(),
            [slot],
            "{algorithm}"
        );
        assert_eq!(
            rig.cost(),
            1200.0 + 70.0 * slot as f64 + 30.0 * (20 - slot) as f64,
            "{algorithm}"
        );
    }
}

#[test]
fn a_session_that_wobbles_between_two_servers_stays() {
    for algorithm in [Algorithm::DTrackF, Algorithm::Adaptive] {
        let mut rig = Rig::new(algorithm);
        rig.servers([server_at(0.0), server_at(1_000.0)]);
        let session = rig.session(from(at(100.0)));
        for slot in 0..2_000 {
            rig.pool.relocate(session, at(if slot / 5 % 2 == 0 { 900.0 } else { 100.0 }));
            rig.pass(1);
        }
        assert_eq!(rig.moves, [], "{algorithm}");
    }
}

#[test]
fn hold_cost_follows_sites_latencies_and_the_worst_member() {
    let sites = [
        ("west", Some(Point::plane(0.0, 0.0))),
        ("east", Some(Point::plane(500.0, 0.0))),
        ("cloud", None),
    ];
    let mut rig = Rig::with(Policy {
        sites: sites.map(|(name, at)| (name.to_owned(), at)).into(),
        ..Policy::default()
    });
    let servers = rig.servers(
        ["west", "east", "cloud"]
            .map(|site| Offer { site: Some(site.to_owned()), ..named(format!("{site}-1")) }),
    );
    let measured = Whereabouts::Latencies(
        [("west", 7.0), ("east", 9.0), ("east-1", 3.0)]
            .map(|(to, ms)| (to.to_owned(), Rate(ms)))
            .into(),
    );
    for (whereabouts, expected) in [
        (Whereabouts::Anywhere, [0.0, 0.0, 0.0]),
        (at(100.0), [1.0, 4.0, 1000.0]),
        (Whereabouts::Site("east".to_owned()), [5.0, 0.0, 1000.0]),
        (Whereabouts::Site("cloud".to_owned()), [1000.0, 1000.0, 0.0]),
        (measured.clone(), [7.0, 3.0, 1000.0]),
        (Whereabouts::Group(vec![at(100.0), measured]), [7.0, 4.0, 1000.0]),
    ] {
        let session = rig.session(from(whereabouts));
        assert_eq!(servers.map(|server| rig.pool.hold_cost(session, server).0), expected);
    }
}

#[test]
fn sessions_whose_costs_stand_still_are_left_alone() {
    for algorithm in [
        Algorithm::Adaptive,
        Algorithm::DTrackF,
        Algorithm::CTrackF,
        Algorithm::Greedy,
        Algorithm::TargetAware,
    ] {
        let mut rig = Rig::new(algorithm);
        rig.servers([server_at(0.0), server_at(10_000.0)]);
        rig.sessions(10, &from(at(3_000.0)));
        rig.pass(100);
        assert_eq!((rig.pool.next_busy_slot(), rig.pool.backlog()), (None, 0), "{algorithm}");
    }
}

#[test]
fn a_session_goes_back_to_a_cheaper_server_once_that_has_room() {
    for algorithm in
        [Algorithm::Adaptive, Algorithm::DTrackF, Algorithm::CTrackF, Algorithm::Greedy]
    {
        let mut rig = Rig::new(algorithm);
        let [near, _] = rig
            .servers([Offer { capacity: Some(Load::ONE), ..server_at(0.0) }, server_at(5_000.0)]);
        let sessions = rig.sessions(2, &from(at(0.0)));
        rig.pass(100);
        rig.pool.remove_session(sessions[0]);
        rig.pass(100);
        assert_eq!(rig.pool.server_of(sessions[1]), Some(near), "{algorithm}");
    }
}

/// DTrackF and CTrackF as the paper has them: every server, in every slot.
fn by_plain_scan(
    algorithm: Algorithm,
    servers: &[Point],
    path: &[Point],
    move_cost: f64,
) -> Vec<usize> {
    let mut home = None;
    let mut deficits = vec![0.0; servers.len()];
    let mut paid = 0.0;
    let step = |here: &Point| {
        let holds: Vec<_> =
            servers.iter().map(|server| server.distance(*here).unwrap() / 100.0).collect();
        let cheapest = (0..holds.len()).min_by(|&a, &b| holds[a].total_cmp(&holds[b])).unwrap();
        let at = *home.get_or_insert(cheapest);
        deficits
            .iter_mut()
            .zip(&holds)
            .for_each(|(deficit, hold)| *deficit = f64::max(0.0, *deficit + holds[at] - hold));
        if if algorithm == Algorithm::DTrackF {
            deficits.iter().any(|&deficit| deficit > move_cost)
        } else {
            paid > move_cost
        } {
            home = Some(cheapest);
            deficits = vec![0.0; servers.len()];
            paid = 0.0;
        }
        paid += holds[home.unwrap()];
        home.unwrap()
    };
    path.iter().map(step).collect()
}

#[test]
fn the_index_and_the_alarms_decide_as_a_plain_scan_does() {
    for (seed, algorithm) in
        (0..60).zip([Algorithm::DTrackF, Algorithm::CTrackF].into_iter().cycle())
    {
        let mut random = seeded(seed);
        let point = |random: &mut ChaCha8Rng| match seed % 4 < 2 {
            true => Point::plane(random.random_range(0.0..800.0), random.random_range(0.0..800.0)),
            false => Point::globe(
                random.random_range(60.0..70.0),
                (random.random_range(170.0..190.0) + 180.0) % 360.0 - 180.0,
            ),
        };
        let servers: Vec<_> = (0..40).map(|_| point(&mut random)).collect();
        let mut here = point(&mut random);
        let wander = |_| {
            if random.random_bool(0.1) {
                here = here.towards(point(&mut random), 0.3);
            }
            here
        };
        let path: Vec<_> = (0..1_000).map(wander).collect();

        let mut rig = Rig::with(Policy { algorithm, move_cost: Cost(5.0), ..Policy::default() });
        let ids: Vec<_> = servers
            .iter()
            .map(|&location| rig.pool.add_server(Offer { location: Some(location), ..plain() }))
            .collect();
        let session = rig.session(from(Whereabouts::At(path[0])));
        for (slot, expected) in
            by_plain_scan(algorithm, &servers, &path, 5.0).into_iter().enumerate()
        {
            rig.pool.relocate(session, Whereabouts::At(path[slot]));
            rig.pass(1);
            assert_eq!(
                rig.pool.server_of(session),
                Some(ids[expected]),
                "{algorithm}, seed {seed}, slot {slot}"
            );
        }
        assert!(rig.moves.len() > 10);
    }
}
