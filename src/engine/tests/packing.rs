//! CPR: its schedules, its invariant, and its bounds, after every event.

use std::collections::BTreeMap;

use super::*;

const CPR: [Algorithm; 3] = [Algorithm::CPRConstant, Algorithm::CPRLog, Algorithm::CPRLinear];

fn schedule(rig: &mut Rig, session: SessionId) -> Schedule {
    let Some(Plan::Schedule(schedule)) = rig.pool.plan(session) else {
        panic!("it has no schedule")
    };
    schedule
}

/// Unrolls every schedule: each session has a slot within its cadence, and none is overbooked.
fn assert_sound(rig: &mut Rig, sessions: &[SessionId]) {
    let mut booked = BTreeMap::<_, Load>::new();
    for &session in sessions {
        let Schedule { period, offset, .. } = schedule(rig, session);
        let server = rig.pool.server_of(session).unwrap();
        assert!(offset < period && period <= rig.pool.demand(session).cadence);
        for slot in (offset..64).step_by(period as usize) {
            *booked.entry((server, slot)).or_default() += rig.pool.demand(session).load;
        }
    }
    assert!(
        booked.iter().all(|((server, _), load)| Some(*load) <= rig.pool.offer(*server).capacity)
    );
}

/// The shortest period of the class that `period` is in.
fn base(algorithm: Algorithm, period: u32) -> u32 {
    let bounds: &[(u32, u32)] = match algorithm {
        Algorithm::CPRLog => &[(1, 1), (2, 2), (4, 4), (8, 8), (24, 32)],
        Algorithm::CPRLinear => &[(1, 1), (2, 2), (4, 4), (16, 16)],
        _ => return period,
    };
    bounds.iter().rfind(|(low, _)| *low <= period).unwrap().1
}

#[test]
fn the_invariant_the_bounds_and_the_schedule_hold_after_every_event() {
    for (seed, algorithm) in (0..18).zip(CPR.into_iter().cycle()) {
        // The paper's loads are powers of two; every other run has any.
        let (mut random, exact) = (seeded(seed), seed % 2 == 0);
        let mut rig = Rig::new(algorithm);
        let servers: Vec<_> = (0..80).map(|_| rig.pool.add_server(holding(4.0))).collect();
        let mut sessions = Vec::new();
        for event in 0..500 {
            let (before, mut departed) = (rig.pool.totals().reallocation_cost, 0.0);
            if sessions.is_empty() || random.random_bool(if event < 300 { 0.8 } else { 0.2 }) {
                let load = if exact {
                    *[2.0, 4.0].choose(&mut random).unwrap()
                } else {
                    random.random_range(0.6..2.0)
                };
                let cadence =
                    if exact { 1 << random.random_range(0..7) } else { random.random_range(1..65) };
                sessions.push(rig.session(Demand { cadence, ..weighing(load) }));
            } else {
                let session = sessions.swap_remove(random.random_range(0..sessions.len()));
                departed = 1.0 / f64::from(rig.pool.demand(session).cadence);
                rig.pool.remove_session(session);
                rig.settle();
            }
            assert_sound(&mut rig, &sessions);

            // In lanes of the paper's rounding: what each class takes of each server.
            let mut taken = BTreeMap::<_, BTreeMap<_, f64>>::new();
            for &session in &sessions {
                let period = schedule(&mut rig, session).period;
                let lanes = 1 << ((4.0 / rig.pool.demand(session).load.get()) as u32).ilog2();
                let class = taken.entry((base(algorithm, period), lanes)).or_default();
                *class.entry(rig.pool.server_of(session)).or_default() +=
                    f64::from(base(algorithm, period)) / f64::from(period);
            }
            let mut by_the_paper = 0;
            for (&(base, lanes), stations) in &taken {
                let trees = f64::from(base * lanes);
                by_the_paper += (stations.values().sum::<f64>() / trees).ceil() as usize;
                assert!(
                    stations.values().filter(|used| used.ceil() < trees).count() <= 1,
                    "{algorithm}, seed {seed}: spare trees"
                );
                for depth in 1..7 {
                    let has_hole = |used: &&f64| {
                        ((used.ceil() - **used) * f64::from(1 << depth)) as u32 % 2 == 1
                    };
                    assert!(
                        stations.values().filter(has_hole).count() <= 1,
                        "{algorithm}, seed {seed}: holes at depth {depth}"
                    );
                }
            }
            let active =
                servers.iter().filter(|&&server| rig.pool.usage(server).sessions > 0).count();
            assert!(active <= by_the_paper, "{algorithm}, seed {seed}: {active} servers");
            let weight: f64 = sessions
                .iter()
                .map(|&session| 1.0 / f64::from(rig.pool.demand(session).cadence))
                .sum();
            assert!(
                active as f64 <= 4.0 * (weight.ceil() + 1.0 + taken.len() as f64),
                "Corollary 1's alpha"
            );
            let beta = [3.0, 2.0 * 6.0 - 1.0, 2.0 * 8.0 - 1.0][seed as usize % 3];
            assert!(
                !exact || rig.pool.totals().reallocation_cost - before <= beta * departed + 1e-9,
                "Corollary 1's beta"
            );
        }
        assert!(!rig.moves.is_empty());
    }
}

#[test]
fn equal_loads_fill_servers_of_any_capacity_and_pack_again_after_departures() {
    let mut rig = Rig::new(Algorithm::CPRConstant);
    let servers = rig.servers([50.0, 30.0, 50.0, 50.0].map(holding));
    let mut sessions = rig.sessions(140, &Demand::default());
    assert_eq!(rig.counts(servers), [50, 30, 50, 10]);
    sessions.shuffle(&mut seeded(1));
    sessions.drain(45..).for_each(|session| rig.pool.remove_session(session));
    rig.settle();
    assert_eq!(rig.pool.gauges().active_servers, 1);
}

#[test]
fn classes_share_a_server_when_none_is_empty() {
    let mut rig = Rig::new(Algorithm::CPRLog);
    rig.servers([holding(3.0)]);
    let sessions: Vec<_> =
        [1, 2, 2, 8, 1].map(|cadence| rig.session(Demand { cadence, ..Demand::default() })).into();
    assert_sound(&mut rig, &sessions[..4]);
    assert_eq!(rig.waits, [(sessions[4], Obstacle::NoRoom)]);
}

#[test]
fn a_lowered_capacity_is_mended_slot_by_slot() {
    let mut rig = Rig::new(Algorithm::CPRConstant);
    let [first, _] = rig.servers([holding(4.0), holding(4.0)]);
    let sessions = rig.sessions(5, &Demand { cadence: 2, ..Demand::default() });
    // Enough on average, but not in the slots that three of them share.
    rig.change(first, |offer| offer.capacity = Some(Load::new(2.6)));
    rig.pass(1);
    assert_sound(&mut rig, &sessions);
}

#[test]
fn a_restart_keeps_every_server_and_every_schedule() {
    for algorithm in CPR {
        let mut random = seeded(3);
        let mut old = Rig::new(algorithm);
        let mut new = Rig::new(algorithm);
        (0..40).for_each(|_| {
            _ = (old.pool.add_server(holding(3.0)), new.pool.add_server(holding(3.0)))
        });
        let mut sessions: Vec<_> = (0..300)
            .map(|_| {
                old.session(Demand { cadence: random.random_range(1..65), ..Demand::default() })
            })
            .collect();
        sessions.shuffle(&mut random);
        sessions.drain(200..).for_each(|session| old.pool.remove_session(session));
        old.settle();
        for session in sessions {
            let copy = new.pool.add_session(old.pool.demand(session).clone());
            let plan = old.pool.plan(session);
            new.pool.restore(copy, old.pool.server_of(session).unwrap(), plan.as_ref());
            assert_eq!(new.pool.plan(copy), plan);
        }
        new.pass(2);
        assert_eq!((new.moves, new.revisions), (vec![], vec![]), "{algorithm}");
    }
}
