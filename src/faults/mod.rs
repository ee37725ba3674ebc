//! A deterministic simulation from client to store. It runs the real controller, engine, ledger,
//! saver, keeper, host socket and gateway resumption. Only the clients, the user's server, the
//! store's objects and Kubernetes are made up, with the code that carries bytes between the parts.
//!
//! From one seed, messages are dropped, delayed, repeated and reordered, and answers to writes are
//! lost. Containers crash and restart, pods fail their probes or are evicted, nodes freeze or are
//! cordoned, servers fail their calls, sessions kill their servers, and revisions are rolled out
//! that may be unable to load the old state. There is no Lease: several operators lead at once, so
//! nothing here can be owed to an election.
//!
//! Two seeds in three have a store, saved to by interval or before each reply. It is away, slow, or
//! applies writes long after they have failed. Sessions sleep, finish, and are forgotten or deleted,
//! and servers lose them or will not give or take their states.
//!
//! `oracle` checks owners after every step, `promises` what clients were told, and `gateway` their
//! streams. Once the faults stop, every session has to be served and every idle one has to sleep.
//!
//! `SOJOURN_SEEDS=100000` runs more seeds; `SOJOURN_SEED=7` runs one, and prints each step.

mod api_server;
mod copies;
mod effects;
mod gateway;
mod host;
mod leader;
mod network;
mod oracle;
mod pods;
mod promises;
mod script;
mod sockets;
mod store;
mod world;

use rayon::prelude::*;

use oracle::{Breach, Tally};
use world::{Sabotage, World};

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[test]
fn no_fault_loses_a_session_or_gives_it_two_owners() {
    let seeds = setting("SOJOURN_SEED")
        .map_or(0..setting("SOJOURN_SEEDS").unwrap_or(3000), |seed| seed..seed + 1);
    let tell = setting("SOJOURN_SEED").is_some();
    let run = |seed| {
        let outcome = World::new(seed, Sabotage::None).run(tell);
        outcome.inspect_err(|breach| println!("seed {seed}: {breach:?}"))
    };
    let (tallies, breaches): (Vec<_>, Vec<_>) =
        seeds.clone().into_par_iter().map(run).partition(Result::is_ok);
    assert!(breaches.is_empty(), "{} seeds fail", breaches.len());
    let tally = tallies.into_iter().flatten().fold(Tally::default(), |a, b| a + b);
    println!("{seeds:?}: {tally:?}");
    // A simulation in which nothing much happens would pass too.
    let each = [
        tally.handoffs,
        tally.aborts,
        tally.losses,
        tally.changes,
        tally.scalings * 10,
        tally.returns * 20,
        tally.quarantines * 100,
        tally.resumptions,
        tally.sleeps,
        tally.removals * 4,
    ];
    assert!(tell || each.iter().all(|&count| count >= seeds.end), "{tally:?}");
}

#[test]
fn a_seed_always_plays_out_the_same() {
    let run = || World::new(11, Sabotage::None).run(false);
    assert_eq!(run(), run());
}

/// The first seed that ends in such a breach, and the breach.
fn first_breach(sabotage: Sabotage, is_it: fn(&Breach) -> bool) -> Option<(u64, Breach)> {
    let run = |seed| Some((seed, World::new(seed, sabotage).run(false).err().filter(is_it)?));
    let found = (0..10_000).find_map(run);
    println!("{sabotage:?}: {found:?}");
    found
}

#[test]
fn it_finds_the_fault_when_a_safeguard_is_taken_out() {
    for sabotage in [
        Sabotage::NoEpochCheck,
        Sabotage::UnconditionalWrites,
        Sabotage::NoInstanceCheck,
        Sabotage::NoWayBack,
        Sabotage::NoFence,
    ] {
        assert!(first_breach(sabotage, Breach::is_harm).is_some(), "{sabotage:?} went unnoticed");
    }
}

#[test]
fn it_finds_the_fault_when_a_safeguard_of_the_data_is_taken_out() {
    for sabotage in [
        Sabotage::NoLastSave,
        Sabotage::BuriesEvidence,
        Sabotage::TrustsConflicts,
        Sabotage::ConfirmsEarly,
        Sabotage::NoTombstone,
        Sabotage::TrustsTheServer,
        Sabotage::SocketsDoNotWait,
        Sabotage::ClosesOneByOne,
    ] {
        assert!(first_breach(sabotage, Breach::is_harm).is_some(), "{sabotage:?} went unnoticed");
    }
}

#[test]
fn without_the_way_back_it_finds_a_target_that_dies_while_its_commit_is_throttled() {
    let is_it = |breach: &Breach| matches!(breach, Breach::GivenUpAfterThrottling(_));
    let (seed, _) = first_breach(Sabotage::NoWayBack, is_it).expect("it went unnoticed");
    assert!(World::new(seed, Sabotage::None).run(false).is_ok());
}
