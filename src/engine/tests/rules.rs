//! The hard rules and the move limits, which bind every algorithm.

use super::*;

#[test]
fn what_fits_nowhere_waits_with_the_reason_and_is_placed_when_it_fits() {
    let mut rig = Rig::new(Algorithm::DTrackF);
    let first = rig.session(weighing(0.1));
    let [server] = rig.servers([Offer { location: Some(Point::plane(0.0, 0.0)), ..holding(1.0) }]);
    rig.sessions(9, &weighing(0.1));
    let extra = rig.session(weighing(0.1));
    rig.session(weighing(2.0));
    rig.session(Demand { selector: Selector::default().with("gpu", None), ..weighing(0.0) });
    rig.session(from(Whereabouts::Site("mars".to_owned())));
    rig.session(from(Whereabouts::At(Point::globe(0.0, 0.0))));
    use Obstacle::*;
    let reasons: Vec<_> = rig.waits.iter().map(|(_, obstacle)| *obstacle).collect();
    assert_eq!(
        reasons,
        [NoServers, NoRoom, TooLarge, NoMatchingServer, UnknownSite, MixedCoordinates]
    );

    rig.pool.remove_session(first);
    let newcomer = rig.session(weighing(0.1));
    assert_eq!((rig.pool.server_of(extra), rig.pool.server_of(newcomer)), (Some(server), None));
}

#[test]
fn a_cancelled_assignment_frees_its_room_and_is_tried_elsewhere() {
    let mut rig = Rig::new(Algorithm::DTrackF);
    rig.servers([holding(1.0), holding(1.0)]);
    let session = rig.pool.add_session(Demand::default());
    let failed = rig.pending()[0].to;
    rig.pool.cancel(session);
    assert_eq!((rig.pool.usage(failed), rig.cost()), (Usage::default(), 0.0));
    assert_ne!(rig.pending()[0].to, failed);
}

#[test]
fn mobility_says_what_may_move_a_session() {
    let mut rig = Rig::new(Algorithm::Greedy);
    let [old, new] = rig.servers([server_at(0.0), server_at(1_000.0)]);
    for mobility in [Mobility::Always, Mobility::OnDrain, Mobility::Never] {
        let session = rig.session(Demand { mobility, ..from(at(0.0)) });
        rig.pool.relocate(session, at(1_000.0));
    }
    for (availability, counts) in [
        (Availability::Unready, [3, 0]),
        (Availability::Cordoned, [2, 1]),
        (Availability::Draining, [1, 2]),
        (Availability::Gone, [0, 3]),
    ] {
        rig.set(old, availability);
        rig.pass(2);
        assert_eq!(rig.counts([old, new]), counts, "{availability:?}");
    }
    assert_eq!(
        rig.moves.iter().map(|(_, moved)| moved.reason).collect::<Vec<_>>(),
        [Reason::Cheaper, Reason::Drain, Reason::Failover]
    );
}

#[test]
fn a_lowered_capacity_moves_off_the_excess_and_drops_nobody() {
    let mut rig = Rig::new(Algorithm::DTrackF);
    let [crowded] = rig.servers([holding(10.0)]);
    rig.sessions(10, &Demand::default());
    rig.change(crowded, |offer| offer.capacity = Some(Load::new(6.0)));
    rig.pass(3);
    assert_eq!(rig.counts([crowded]), [10]);
    let [spare] = rig.servers([holding(10.0)]);
    rig.pass(3);
    assert_eq!(rig.counts([crowded, spare]), [6, 4]);
}

#[test]
fn a_drain_goes_to_the_new_revision_while_that_has_room() {
    let mut rig = Rig::new(Algorithm::Adaptive);
    let [leaving] = rig.servers([holding(10.0)]);
    rig.sessions(10, &Demand::default());
    let [old, new] = rig
        .servers([Offer { availability: Availability::Outdated, ..holding(10.0) }, holding(7.0)]);
    rig.set(leaving, Availability::Draining);
    rig.pass(1);
    assert_eq!(rig.counts([leaving, old, new]), [0, 3, 7]);
}

#[test]
fn placements_go_first_then_drains_and_a_pause_stops_only_the_rest() {
    let policy = Policy { algorithm: Algorithm::Greedy, paused: true, ..Policy::default() };
    let mut rig = Rig::with(policy.clone());
    let [_, _, draining] = rig.servers([server_at(0.0), server_at(1_000.0), server_at(2_000.0)]);
    let restless = rig.session(from(at(0.0)));
    rig.session(from(at(2_000.0)));
    rig.pool.relocate(restless, at(1_000.0));
    rig.set(draining, Availability::Draining);
    rig.pool.add_session(Demand::default());
    rig.pool.start_slot();
    assert_eq!(
        rig.pending().iter().map(|next| next.reason).collect::<Vec<_>>(),
        [Reason::Placed, Reason::Drain]
    );
    rig.pool.set_policy(Policy { paused: false, ..policy });
    assert_eq!(rig.pending().iter().map(|next| next.reason).collect::<Vec<_>>(), [Reason::Cheaper]);
}

#[test]
fn a_doomed_server_is_left_only_for_a_better_one_and_a_last_resort_only_in_need() {
    for &algorithm in Algorithm::ALL.iter().filter(|algorithm| !algorithm.is_baseline()) {
        let mut rig = Rig::new(algorithm);
        let with = |availability, capacity| Offer { availability, ..holding(capacity) };
        let [risky, doomed, other] = rig.servers([
            with(Availability::LastResort, 9.0),
            with(Availability::Doomed, 4.0),
            with(Availability::Cordoned, 1.0),
        ]);
        rig.sessions(4, &Demand::default());
        rig.set(other, Availability::Doomed);
        rig.pass(2);
        assert_eq!(rig.counts([risky, doomed, other]), [0, 4, 0], "{algorithm}");
        let [good] = rig.servers([holding(2.0)]);
        rig.pass(2);
        assert_eq!(rig.counts([risky, doomed, other, good]), [0, 2, 0, 2], "{algorithm}");
        rig.set(doomed, Availability::Draining);
        rig.pass(2);
        assert_eq!(rig.counts([risky, doomed, other, good]), [1, 0, 1, 2], "{algorithm}");
    }
}

#[test]
fn only_a_drain_uses_the_overflow_and_its_excess_comes_out_again() {
    for &algorithm in Algorithm::ALL.iter().filter(|algorithm| !algorithm.is_baseline()) {
        let mut rig = Rig::with(Policy { algorithm, overflow: 0.5, ..Policy::default() });
        let [a, b, c] = rig.servers([holding(4.0), holding(4.0), holding(4.0)]);
        rig.sessions(12, &Demand { mobility: Mobility::OnDrain, ..Demand::default() });
        let extra = rig.session(Demand::default());
        assert_eq!(rig.pool.server_of(extra), None, "{algorithm}");
        rig.pool.remove_session(extra);
        rig.set(c, Availability::Draining);
        rig.pass(2);
        assert_eq!(rig.counts([a, b, c]), [6, 6, 0], "{algorithm}");
        rig.set(c, Availability::Open);
        rig.pass(2);
        assert_eq!(rig.counts([a, b, c]), [4, 4, 4], "{algorithm}");
    }
}

#[test]
fn a_drain_gets_new_room_before_the_sessions_that_have_none() {
    let mut rig = Rig::with(Policy { max_per_server: 1, ..Policy::default() });
    let [old] = rig.servers([holding(5.0)]);
    rig.sessions(9, &Demand::default());
    rig.set(old, Availability::Draining);
    rig.pass(1);
    let [new] = rig.servers([holding(6.0)]);
    rig.pass(1);
    assert_eq!(rig.counts([old, new]), [0, 6]);
}

/// Random events, with answers that come late, out of order, or as a cancellation.
#[test]
fn every_algorithm_keeps_the_rules_and_the_limits_and_gets_everything_done() {
    use Availability::*;
    for (seed, &algorithm) in
        (0..40 * Algorithm::ALL.len() as u64).zip(Algorithm::ALL.iter().cycle())
    {
        let mut random = seeded(seed);
        let policy = Policy {
            algorithm,
            move_cost: Cost(3.0),
            max_concurrent: 3,
            max_per_server: 2,
            ..Policy::default()
        };
        let mut rig = Rig::with(policy.clone());
        let offer = |random: &mut ChaCha8Rng| Offer {
            location: Some(Point::plane(100.0 * f64::from(random.random_range(0..4)), 0.0)),
            labels: random
                .random_bool(0.5)
                .then(|| ("gpu".to_owned(), String::new()))
                .into_iter()
                .collect(),
            availability: *[
                Open, Open, Open, Open, Outdated, Cordoned, Unready, Draining, Failed, Gone,
            ]
            .choose(random)
            .unwrap(),
            ..holding(random.random_range(2..9).into())
        };
        let demand = |random: &mut ChaCha8Rng| Demand {
            selector: if random.random_bool(0.2) {
                Selector::default().with("gpu", None)
            } else {
                Selector::default()
            },
            whereabouts: if random.random_bool(0.3) {
                Whereabouts::Anywhere
            } else {
                at(random.random_range(0.0..400.0))
            },
            motion: random
                .random_bool(0.3)
                .then(|| Box::new(Motion::Heading { degrees: 90.0, speed: 10.0 })),
            cadence: random.random_range(1..20),
            ..weighing(random.random_range(0..4).into())
        };
        let mut servers: Vec<_> = (0..5).map(|_| rig.pool.add_server(offer(&mut random))).collect();
        let mut sessions = Vec::new();
        let mut outstanding = Vec::<Assignment>::new();
        for _ in 0..400 {
            let server = random.random_range(0..5);
            let session = random.random_range(0..sessions.len() + 1);
            match (random.random_range(0..12), sessions.get(session).copied()) {
                (0, _) if rig.pool.remove_server(servers[server]) => {
                    servers[server] = rig.pool.add_server(offer(&mut random))
                }
                (0, _) => rig.pool.update_server(servers[server], offer(&mut random)),
                (1..=3, _) if sessions.len() < 16 => {
                    sessions.push(rig.pool.add_session(demand(&mut random)))
                }
                (3, Some(id)) => {
                    rig.pool.remove_session(sessions.swap_remove(session));
                    outstanding.retain(|assignment| assignment.session != id);
                }
                (4, Some(id)) => rig.pool.update_session(id, demand(&mut random)),
                (5, _) => {
                    rig.pool.end_slots(1);
                    rig.pool.start_slot();
                }
                (6, Some(_)) if seed % 4 == 0 && random.random_bool(0.2) => {
                    rig.pool.set_policy(Policy {
                        algorithm: *Algorithm::ALL.choose(&mut random).unwrap(),
                        ..policy.clone()
                    });
                }
                (kind, _) if !outstanding.is_empty() => {
                    let session =
                        outstanding.swap_remove(random.random_range(0..outstanding.len())).session;
                    if kind == 7 { rig.pool.cancel(session) } else { rig.pool.confirm(session) }
                }
                _ => {}
            }
            for assignment in rig.pending() {
                let offer = rig.pool.offer(assignment.to);
                let usage = rig.pool.usage(assignment.to);
                assert!(matches!(offer.availability, Open | Outdated), "{algorithm}, seed {seed}");
                assert!(
                    rig.pool.demand(assignment.session).selector.matches(&offer.labels),
                    "{algorithm}, seed {seed}"
                );
                assert!(
                    Some(usage.load + usage.reserved) <= offer.capacity
                        && assignment.from != Some(assignment.to),
                    "{algorithm}, seed {seed}"
                );
                outstanding.push(assignment);
            }
            let moves = outstanding.iter().filter(|assignment| assignment.reason.has_source());
            let at = |server| {
                moves
                    .clone()
                    .filter(|moving| moving.to == server || moving.from == Some(server))
                    .count()
            };
            assert!(
                moves.clone().count() <= 3 && servers.iter().all(|&server| at(server) <= 2),
                "{algorithm}, seed {seed}"
            );
        }

        outstanding.iter().for_each(|assignment| rig.pool.confirm(assignment.session));
        rig.pass(3);
        for &session in &sessions {
            let home = rig.pool.server_of(session);
            let must_leave = home.is_none_or(|home| {
                let offer = rig.pool.offer(home);
                matches!(offer.availability, Draining | Failed | Gone)
                    || offer.availability != Unready
                        && Some(rig.pool.usage(home).load) > offer.capacity
            });
            let could = servers.iter().any(|&server| {
                Some(server) != home && rig.pool.exclusion(session, server).is_none()
            });
            assert!(
                !(must_leave && could),
                "{algorithm}, seed {seed}: {session:?} was forgotten on {home:?}"
            );
        }
    }
}

#[test]
fn room_is_held_for_a_session_that_smaller_ones_keep_passing() {
    for drains in [false, true] {
        let mut rig = Rig::new(Algorithm::DTrackF);
        let [server] = rig.servers([holding(10.0)]);
        let mut small = std::collections::VecDeque::from(rig.sessions(10, &Demand::default()));
        let leaving = drains.then(|| rig.pool.add_server(holding(2.0)));
        let large = rig.session(weighing(2.0));
        leaving.into_iter().for_each(|leaving| rig.set(leaving, Availability::Draining));
        for _ in 0..15 {
            rig.pool.remove_session(small.pop_front().unwrap());
            small.push_back(rig.pool.add_session(Demand::default()));
            rig.pass(1);
        }
        assert_eq!(rig.pool.server_of(large), Some(server));
    }
}
