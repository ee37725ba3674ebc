//! A measured load steers choices, and never keeps a session from having a server.

use super::*;

const TEN: f64 = 10.0;

fn measured(load: f64) -> Demand {
    Demand { stated_load: Some(Load::ONE), ..weighing(load) }
}

fn for_each_algorithm(story: impl Fn(Rig)) {
    for &algorithm in Algorithm::ALL {
        println!("{algorithm}");
        story(Rig::new(algorithm));
    }
}

#[test]
fn a_session_over_capacity_is_placed_drained_and_failed_over() {
    for_each_algorithm(|mut rig| {
        let [a] = rig.servers([holding(TEN)]);
        let large = rig.session(measured(14.0));
        rig.session(weighing(1.0));
        assert_eq!(rig.counts([a]), [2]);

        let [b] = rig.servers([holding(TEN)]);
        rig.set(a, Availability::Draining);
        rig.pass(1);
        assert_eq!(rig.counts([a, b]), [0, 2]);

        rig.set(a, Availability::Open);
        rig.set(b, Availability::Gone);
        rig.pass(1);
        assert_eq!((rig.counts([a, b]), rig.pool.server_of(large)), ([2, 0], Some(a)));
    });
}

#[test]
fn each_counts_as_a_whole_server_and_gets_one_to_itself() {
    for_each_algorithm(|mut rig| {
        let [a] = rig.servers([holding(TEN)]);
        rig.sessions(3, &measured(14.0));
        assert_eq!(rig.pool.servers_needed(Load::new(TEN)), 3);

        let [b, c, d] = rig.servers([holding(TEN), holding(TEN), holding(TEN)]);
        rig.pass(30);
        assert_eq!(rig.counts([a, b, c, d]).into_iter().max(), Some(1));
        assert_eq!((rig.moves.len(), rig.pool.servers_needed(Load::new(TEN))), (2, 3));
    });
}

#[test]
fn stated_loads_are_still_a_hard_limit() {
    for_each_algorithm(|mut rig| {
        let [a] = rig.servers([holding(2.0)]);
        let sessions = rig.sessions(3, &measured(14.0));
        assert_eq!(rig.counts([a]), [2]);
        assert_eq!(rig.waits.last(), Some(&(sessions[2], Obstacle::NoRoom)));

        rig.pool.remove_session(sessions[0]);
        rig.settle();
        assert_eq!(rig.pool.server_of(sessions[2]), Some(a));
    });
}

#[test]
fn one_can_be_sent_to_an_empty_server_so_that_a_readiness_gate_has_a_session_to_try() {
    for_each_algorithm(|mut rig| {
        rig.servers([holding(TEN)]);
        let large = rig.session(measured(14.0));
        let [gated] =
            rig.servers([Offer { availability: Availability::LastResort, ..holding(TEN) }]);
        assert_eq!(rig.pool.request_move(large, gated), Ok(()));
        rig.pass(5);
        assert_eq!((rig.pool.server_of(large), rig.moves.len()), (Some(gated), 1));
    });
}
