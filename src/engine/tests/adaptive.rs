//! What Adaptive does about load, and what it learns from other sessions.

use super::*;

#[test]
fn a_new_server_fills_up_and_then_nothing_moves() {
    for offer in [plain(), holding(150.0), holding(1_000.0), server_at(5.0)] {
        let mut rig = Rig::new(Algorithm::Adaptive);
        let [a, b] = rig.servers([offer.clone(), offer.clone()]);
        rig.sessions(
            300,
            &if offer.location.is_some() { from(at(0.0)) } else { Demand::default() },
        );
        rig.pass(10);
        let [c] = rig.servers([offer]);
        rig.pass(120);
        let moves = rig.moves.len();
        assert!(
            rig.counts([a, b, c]).iter().all(|&count| count <= 110) && moves <= 110,
            "{:?} after {moves}",
            rig.counts([a, b, c])
        );
        rig.pass(10_000);
        assert_eq!((rig.moves.len(), rig.pool.next_busy_slot()), (moves, None));
    }
}

#[test]
fn servers_fill_in_proportion_to_their_capacity() {
    let mut rig = Rig::new(Algorithm::Adaptive);
    let servers = rig.servers([holding(100.0), holding(300.0)]);
    rig.sessions(200, &Demand::default());
    assert_eq!(rig.counts(servers), [50, 150]);
}

#[test]
fn two_sessions_on_three_servers_never_move() {
    let mut rig = Rig::new(Algorithm::Adaptive);
    rig.servers([plain()]);
    rig.sessions(2, &Demand::default());
    rig.servers([plain(), plain()]);
    rig.pass(10_000);
    assert_eq!(rig.moves, []);
}

#[test]
fn balance_is_not_bought_with_latency() {
    let mut rig = Rig::new(Algorithm::Adaptive);
    let servers = rig.servers([server_at(0.0), server_at(0.0), server_at(300.0)]);
    rig.sessions(100, &from(at(0.0)));
    rig.pass(1_000);
    assert_eq!(rig.counts(servers), [50, 50, 0]);
}

#[test]
fn the_last_room_is_kept_for_those_who_gain_most_from_it() {
    let mut rig = Rig::new(Algorithm::Adaptive);
    let [near, _] = rig
        .servers([0.0, 1_000.0].map(|x| Offer { capacity: Some(Load::new(50.0)), ..server_at(x) }));
    let nearly_indifferent = rig.sessions(50, &from(at(490.0)));
    assert!(
        rig.counts([near])[0] < 45
            && nearly_indifferent.iter().all(|&session| rig.pool.server_of(session).is_some())
    );
    let local = rig.session(from(at(0.0)));
    assert_eq!(rig.pool.server_of(local), Some(near));
}

#[test]
fn in_a_crowd_heading_for_one_server_nobody_bounces_back() {
    for (seed, move_cost) in (0..8).zip([5.0, 50.0, 600.0].into_iter().cycle()) {
        let mut random = seeded(seed);
        let mut rig = Rig::with(Policy { move_cost: Cost(move_cost), ..Policy::default() });
        let mut anywhere = || {
            Point::plane(
                random.random_range(-3_000.0..3_000.0),
                random.random_range(-3_000.0..3_000.0),
            )
        };
        let stage = Point::plane(0.0, 0.0);
        let offer = |location| Offer { location: Some(location), ..holding(20.0) };
        let [centre] = rig.servers([offer(stage)]);
        (0..15).for_each(|_| _ = rig.pool.add_server(offer(anywhere())));
        let crowd: Vec<_> = (0..120)
            .map(|_| anywhere())
            .map(|start| (rig.session(from(Whereabouts::At(start))), start))
            .collect();
        for slot in 1..=400 {
            for &(session, start) in &crowd {
                rig.pool.relocate(
                    session,
                    Whereabouts::At(start.towards(stage, f64::min(1.0, f64::from(slot) / 200.0))),
                );
            }
            rig.pass(1);
        }
        assert!((15..=20).contains(&rig.counts([centre])[0]));
        for (index, (slot, left)) in rig.moves.iter().enumerate() {
            let mut soon = rig.moves[index..].iter().take_while(|(later, _)| *later <= slot + 10);
            assert_eq!(
                soon.find(|(_, back)| back.session == left.session && Some(back.to) == left.from),
                None,
                "seed {seed}"
            );
        }
    }
}

#[test]
fn dear_moves_send_nobody_abroad_while_there_is_room_at_home() {
    let mut rig = Rig::with(Policy { move_cost: Cost(36_000.0), ..Policy::default() });
    let servers = rig.servers(
        [0.0, 9_700.0].map(|x| Offer { capacity: Some(Load::new(100.0)), ..server_at(x) }),
    );
    rig.sessions(100, &from(at(0.0)));
    assert_eq!(rig.counts(servers), [100, 0]);
}

#[test]
fn sessions_on_each_others_full_servers_change_places_through_one_free_place() {
    let mut rig = Rig::new(Algorithm::Adaptive);
    let place = |x| Offer { capacity: Some(Load::ONE), ..server_at(x) };
    let ring = rig.servers([0.0, 5_000.0, 10_000.0].map(place));
    let sessions = [0.0, 5_000.0, 10_000.0].map(|x| rig.session(from(at(x))));
    rig.servers([place(900_000.0)]);
    rig.pass(1);
    for (session, x) in sessions.into_iter().zip([5_000.0, 10_000.0, 0.0]) {
        rig.pool.relocate(session, at(x));
    }
    rig.pass(200);
    assert_eq!(
        sessions.map(|session| rig.pool.server_of(session)),
        [1, 2, 0].map(|index| Some(ring[index]))
    );
    assert!(rig.moves.len() <= 6, "{:?}", rig.moves);
}

#[test]
fn a_few_heavy_sessions_are_spread_out() {
    let mut rig = Rig::new(Algorithm::Adaptive);
    let servers = rig.servers([(); 4].map(|()| plain()));
    rig.sessions(40, &Demand::default());
    for session in rig.pool.sessions_on(servers[0]).take(5).collect::<Vec<_>>() {
        rig.pool.update_session(session, weighing(20.0));
    }
    rig.pass(100);
    assert!(servers.iter().all(|&server| rig.pool.usage(server).load.get() <= 45.0));
}

/// Buses on a zigzag, whose next step no straight line foretells.
fn cost_of_buses(algorithm: Algorithm, longitude: f64) -> f64 {
    let mut rig = Rig::with(Policy {
        algorithm,
        distance_per_cost: 0.1,
        move_cost: Cost(300.0),
        ..Policy::default()
    });
    let stop = |step: u32| {
        let along = f64::from(if step % 40 < 20 { step % 40 } else { 40 - step % 40 });
        Point::globe(0.02 * (along % 3.0), longitude + 0.01 * (along - 10.0))
    };
    (0..=20)
        .for_each(|step| _ = rig.pool.add_server(Offer { location: Some(stop(step)), ..plain() }));
    let buses: Vec<_> =
        (0..10).map(|bus| rig.session(from(Whereabouts::At(stop(4 * bus))))).collect();
    for step in 0..400 {
        buses.iter().zip(0..).for_each(|(&session, bus)| {
            rig.pool.relocate(session, Whereabouts::At(stop(step + 4 * bus)))
        });
        rig.pass(4);
    }
    rig.cost() / rig.pool.totals().sampled_optimal_cost.0
}

#[test]
fn sessions_learn_a_route_from_each_other_on_either_side_of_the_date_line() {
    let [here, there] = [0.0, 180.0].map(|longitude| cost_of_buses(Algorithm::Adaptive, longitude));
    let plain = cost_of_buses(Algorithm::DTrackF, 0.0);
    assert!(
        here < 1.06 && plain > 1.15 && (here - there).abs() < 0.005,
        "{here} and {there} against {plain}"
    );
}
