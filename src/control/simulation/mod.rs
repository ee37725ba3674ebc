//! A deterministic simulation of the real controller, engine and server-side ledger.
//!
//! From one seed, messages are dropped, delayed, repeated and reordered, and answers to writes are
//! lost. Containers crash and restart, pods fail their probes or are evicted, nodes freeze or are
//! cordoned, servers fail their calls, sessions kill their servers, and revisions are rolled out
//! that may be unable to load the old state. There is no Lease: several operators lead at once, so
//! nothing here can be owed to an election. After every step the oracle checks what must always
//! hold, and once the faults stop everything has to settle.
//!
//! `SOJOURN_SEEDS=100000` runs more seeds; `SOJOURN_SEED=7` runs one, and prints each step.

mod api_server;
mod effects;
mod leader;
mod network;
mod oracle;
mod pods;
mod script;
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
    let run = |seed| World::new(seed, Sabotage::None).run(tell).map_err(|breach| (seed, breach));
    let (tallies, breaches): (Vec<_>, Vec<_>) =
        seeds.clone().into_par_iter().map(run).partition(Result::is_ok);
    assert!(
        breaches.is_empty(),
        "{} seeds fail, such as \n{}",
        breaches.len(),
        breaches.iter().take(8).map(|breach| format!("{breach:?}\n")).collect::<String>()
    );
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
    ];
    assert!(tell || each.iter().all(|&count| count >= seeds.end), "{tally:?}");
}

#[test]
fn a_seed_always_plays_out_the_same() {
    let run = || World::new(11, Sabotage::None).run(false);
    assert_eq!(run(), run());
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
        let breaches: Vec<_> = (0..300)
            .into_par_iter()
            .filter_map(|seed| World::new(seed, sabotage).run(false).err())
            .collect();
        let harm = breaches.iter().filter(|breach| breach.is_harm()).count();
        println!("{sabotage:?}: {harm} of 300 seeds end in two owners or lost state");
        assert!(harm > 0, "{sabotage:?} went unnoticed: {breaches:?}");
    }
}

#[test]
fn without_the_way_back_it_finds_a_target_that_dies_while_its_commit_is_throttled() {
    let found = (0..3000).into_par_iter().find_map_first(|seed| {
        let breach = World::new(seed, Sabotage::NoWayBack).run(false).err()?;
        matches!(breach, Breach::GivenUpAfterThrottling(_)).then_some((seed, breach))
    });
    let (seed, breach) = found.expect("it went unnoticed");
    println!("seed {seed}: {breach:?}");
    assert!(World::new(seed, Sabotage::None).run(false).is_ok());
}
