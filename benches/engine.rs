//! The engine on one core, each figure beside its baseline.

#[path = "operator/report.rs"]
mod report;

use std::time::Instant;

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;
use report::{row, wanted};
use sojourn::engine::{
    Algorithm, Cost, Decision, Demand, Load, Offer, Point, Policy, Pool, ServerId, SessionId,
    Whereabouts,
};

const MOVE_COST: f64 = 50.0;
const SPEED: f64 = 10.0;
/// Slots played before any is timed, so that deficits are at their usual number.
const WARM_UP: usize = 60;
const ROUNDS: usize = 5;

/// Sessions that drive across servers about 100 apart.
struct Mesh {
    servers: Vec<[f64; 2]>,
    /// Each session's position and its step.
    walkers: Vec<([f64; 2], [f64; 2])>,
    side: f64,
}

impl Mesh {
    fn new(servers: usize, sessions: usize) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let side = 100.0 * (servers as f64).sqrt();
        let mut anywhere = || [random.random_range(0.0..side), random.random_range(0.0..side)];
        let servers = (0..servers).map(|_| anywhere()).collect();
        let walker = |number: usize| {
            let (sin, cos) = (number as f64).sin_cos();
            (anywhere(), [SPEED * cos, SPEED * sin])
        };
        Self { servers, walkers: (0..sessions).map(walker).collect(), side }
    }

    fn step(&mut self) {
        for (position, step) in &mut self.walkers {
            for axis in 0..2 {
                if !(0.0..self.side).contains(&(position[axis] + step[axis])) {
                    step[axis] = -step[axis];
                }
                position[axis] += step[axis];
            }
        }
    }

    fn positions(&self) -> impl Iterator<Item = Whereabouts> {
        self.walkers.iter().map(|([x, y], _)| Whereabouts::At(Point::plane(*x, *y)))
    }

    fn pool(&self, algorithm: Algorithm) -> (Pool, Vec<ServerId>, Vec<SessionId>) {
        let mut policy = Policy::default();
        (policy.algorithm, policy.move_cost) = (algorithm, Cost(MOVE_COST));
        let mut pool = Pool::new(policy);
        let servers = self.servers.iter().map(|[x, y]| {
            let mut offer = Offer::default();
            offer.location = Some(Point::plane(*x, *y));
            pool.add_server(offer)
        });
        let servers = servers.collect();
        let sessions = self.positions().map(|whereabouts| {
            let mut demand = Demand::default();
            demand.whereabouts = whereabouts;
            pool.add_session(demand)
        });
        let sessions = sessions.collect();
        play_slot(&mut pool);
        (pool, servers, sessions)
    }
}

fn play_slot(pool: &mut Pool) {
    pool.start_slot();
    decide(pool);
    pool.end_slots(1);
}

fn decide(pool: &mut Pool) {
    while let Some(decision) = pool.poll() {
        if let Decision::Assign(assignment) = decision {
            pool.confirm(assignment.session);
        }
    }
}

/// The median seconds that `slot` takes, after the warm-up.
fn median_slot(timed: usize, mut slot: impl FnMut()) -> f64 {
    let time = |_| {
        let began = Instant::now();
        slot();
        began.elapsed().as_secs_f64()
    };
    let mut times: Vec<_> = (0..WARM_UP + timed).map(time).skip(WARM_UP).collect();
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

/// Seconds per slot, and the number of the server on which each session ends.
fn moving(
    algorithm: Algorithm,
    servers: usize,
    sessions: usize,
    timed: usize,
) -> (f64, Vec<Option<usize>>) {
    let mut mesh = Mesh::new(servers, sessions);
    let (mut pool, servers, sessions) = mesh.pool(algorithm);
    let seconds = median_slot(timed, || {
        mesh.step();
        sessions.iter().zip(mesh.positions()).for_each(|(&session, at)| pool.relocate(session, at));
        play_slot(&mut pool);
    });
    let home =
        |&session: &SessionId| servers.iter().position(|&id| Some(id) == pool.server_of(session));
    (seconds, sessions.iter().take(1_000).map(home).collect())
}

/// The same for DTrackF with a deficit for every server.
fn by_plain_scan(servers: usize, sessions: usize, timed: usize) -> (f64, Vec<Option<usize>>) {
    let mut mesh = Mesh::new(servers, sessions);
    let mut states = vec![(None, vec![0.0; servers]); sessions];
    let mut decide = |mesh: &Mesh| {
        for (([x, y], _), (home, deficits)) in mesh.walkers.iter().zip(&mut states) {
            let hold = |[sx, sy]: &[f64; 2]| ((sx - x).powi(2) + (sy - y).powi(2)).sqrt() / 100.0;
            let here = home.map_or(f64::INFINITY, |home: usize| hold(&mesh.servers[home]));
            let mut exceeded = false;
            for (deficit, server) in deficits.iter_mut().zip(&mesh.servers) {
                *deficit = f64::max(0.0, *deficit + here - hold(server));
                exceeded |= *deficit > MOVE_COST;
            }
            if exceeded {
                *home = (0..servers)
                    .min_by(|&a, &b| hold(&mesh.servers[a]).total_cmp(&hold(&mesh.servers[b])));
                deficits.fill(0.0);
            }
        }
    };
    decide(&mesh);
    let seconds = median_slot(timed, || {
        mesh.step();
        decide(&mesh);
    });
    (seconds, states.into_iter().map(|(home, _)| home).collect())
}

fn standing(sessions: usize) -> f64 {
    let (mut pool, ..) = Mesh::new(2_500, sessions).pool(Algorithm::Adaptive);
    median_slot(200, || play_slot(&mut pool))
}

/// Seconds for one departure and one arrival, among `sessions` on as many servers as they need
/// under CPR, and on 100 otherwise.
fn churning(algorithm: Algorithm, sessions: usize) -> f64 {
    const EVENTS: usize = 500;
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut policy = Policy::default();
    let packs = algorithm.name().starts_with("CPR");
    policy.algorithm = algorithm;
    let mut pool = Pool::new(policy);
    for _ in 0..if packs { sessions / 50 + 50 } else { 100 } {
        let mut offer = Offer::default();
        offer.capacity = packs.then(|| Load::new(50.0));
        pool.add_server(offer);
    }
    let arrive = |pool: &mut Pool, random: &mut ChaCha8Rng| {
        let mut demand = Demand::default();
        demand.cadence = 1 << random.random_range(0..8);
        let session = pool.add_session(demand);
        decide(pool);
        session
    };
    let mut present: Vec<_> = (0..sessions).map(|_| arrive(&mut pool, &mut random)).collect();
    play_slot(&mut pool);
    let batch = median_slot(40, || {
        for _ in 0..EVENTS {
            let leaver = &mut present[random.random_range(0..sessions)];
            pool.remove_session(*leaver);
            decide(&mut pool);
            *leaver = arrive(&mut pool, &mut random);
        }
    });
    batch / EVENTS as f64
}

/// Milliseconds for an event of a `sojourn simulate` workload: for each of the second `events`, and
/// of the first. The fleet algorithms are not public, so they are timed through the command.
fn late_and_early(workload: &str, events: usize) -> [f64; 2] {
    let run = |events: usize| {
        let mut simulate = std::process::Command::new(env!("CARGO_BIN_EXE_sojourn"));
        simulate.args(["simulate", "--seeds", "1"]).args(workload.split(' '));
        let began = Instant::now();
        assert!(simulate.arg(events.to_string()).output().is_ok_and(|ran| ran.status.success()));
        began.elapsed().as_secs_f64() * 1e3
    };
    let (first, both) = (run(events), run(2 * events));
    [both - first, first].map(|millis| millis / events as f64)
}

/// Takes turns measuring each case, and keeps the least of its figures: noise only ever adds.
fn in_turns<T: Copy>(cases: [T; 2], mut measure: impl FnMut(T) -> f64) -> [f64; 2] {
    let rounds = (0..ROUNDS).map(|_| cases.map(&mut measure));
    rounds.fold([f64::INFINITY; 2], |least, round| [least[0].min(round[0]), least[1].min(round[1])])
}

fn fleets() {
    for (workload, events) in [
        ("facility --alpha 1.5 --sites 1000 --servers 100 --events", 500),
        ("mobile --servers 10 --stride 3 --steps", 5_000),
    ] {
        let [late, early] = late_and_early(workload, events);
        row(&format!("{workload} {events}, each of as many more, beside those"), late, early, "ms");
    }
}

fn churn() {
    for algorithm in ["Reroute", "UnitBalance", "CPRConstant", "CPRLog", "CPRLinear"] {
        let [many, few] = in_turns([100_000, 10_000], |sessions| {
            churning(algorithm.parse().expect("a known name"), sessions) * 1e6
        });
        let what = "a departure and an arrival, 100,000 sessions beside 10,000";
        row(&format!("{algorithm}, {what}"), many, few, "µs");
    }
}

fn tracking() {
    const SESSIONS: usize = 1_000;
    let each = |seconds: f64| seconds * 1e6 / SESSIONS as f64;
    for algorithm in [Algorithm::DTrackF, Algorithm::Adaptive] {
        let [many, few] =
            in_turns([10_000, 250], |servers| each(moving(algorithm, servers, SESSIONS, 200).0));
        row(
            &format!("{algorithm}, per session and slot, 10,000 servers beside 250"),
            many,
            few,
            "µs",
        );
        let seconds = moving(algorithm, 2_500, 100_000, 15).0;
        row(&format!("{algorithm}, 100,000 moving sessions, beside a slot"), seconds, 1.0, "s");
    }
    let mut homes = None;
    let [indexed, scanned] = in_turns([true, false], |indexed| {
        let (seconds, ended_on) = if indexed {
            moving(Algorithm::DTrackF, 10_000, SESSIONS, 100)
        } else {
            by_plain_scan(10_000, SESSIONS, 100)
        };
        assert_eq!(
            homes.get_or_insert_with(|| ended_on.clone()),
            &ended_on,
            "the scan has to decide the same"
        );
        each(seconds)
    });
    row(
        "DTrackF, per session and slot, 10,000 servers, beside a plain scan",
        indexed,
        scanned,
        "µs",
    );
    let [many, few] = in_turns([1_000_000, 10_000], |sessions| standing(sessions) * 1e6);
    row("A slot of 1,000,000 still sessions, beside 10,000", many, few, "µs");
}

fn main() {
    for (name, part) in [("tracking", tracking as fn()), ("churn", churn), ("fleets", fleets)] {
        if wanted(name) {
            part();
        }
    }
}
