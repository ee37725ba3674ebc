//! How a pool's turns are spent. The simulation covers what happens under faults.

use crate::api::SessionStatus;
use crate::control::records::{Identity, Version};
use crate::control::sessions::slots::LOOKS_PER_TURN;
use crate::control::sessions::*;
use crate::engine::{Demand, Point, Whereabouts};

const CROWD: usize = 3 * LOOKS_PER_TURN;

fn second(count: u64) -> Now {
    Now { elapsed: Duration::from_secs(count), ..Now::default() }
}

fn at(x: f64) -> Whereabouts {
    Whereabouts::At(Point::plane(x, 0.0))
}

fn create(sessions: &mut Sessions, name: &str) {
    let record = SessionRecord {
        id: Identity { name: name.into(), uid: name.into(), ..Identity::default() },
        pool: "rooms".into(),
        demand: Ok(Demand { whereabouts: at(0.0), ..Demand::default() }),
        status: Ok(SessionStatus::default()),
        wants: None,
        released: false,
        extras: None,
    };
    sessions.observe_session(name, Some(Arc::new(record)));
}

/// Plays one turn in which every write succeeds, and returns how many there were.
fn play_turn(sessions: &mut Sessions) -> usize {
    let mut writes = 0;
    while let Some(effect) = sessions.poll() {
        if let Effect::Write { ticket, status, .. } = effect {
            let mut record = (*sessions.table[ticket.session].record).clone();
            record.id.version = Version(record.id.version.0 + 1);
            record.status = Ok(*status);
            sessions.written(ticket, Written::Stored(Arc::new(record)));
            writes += 1;
        }
    }
    writes
}

/// Begins a turn at `now`, and returns how many slots ended late.
fn late_at(sessions: &mut Sessions, now: Now) -> u64 {
    sessions.advance(now);
    sessions.take_late_slots()
}

/// Plays turns until there is nothing more to do at `now`.
fn catch_up(sessions: &mut Sessions, now: Now) {
    while sessions.next_deadline() <= now.elapsed {
        sessions.advance(now);
        play_turn(sessions);
    }
}

/// One server, and a crowd on it that has just reported a cost of 1 each.
fn crowded() -> Sessions {
    let mut sessions = Sessions::new(0);
    let process = Process {
        holder: Holder::default(),
        address: "only:80".to_owned(),
        endpoint: None,
        has_ended: false,
    };
    let offer = Offer { location: Some(Point::plane(0.0, 0.0)), ..Offer::default() };
    sessions.set_servers([(process, offer)].into_iter());
    (0..CROWD).for_each(|number| create(&mut sessions, &number.to_string()));
    assert_eq!(play_turn(&mut sessions), CROWD);
    catch_up(&mut sessions, second(0));
    for number in 0..CROWD {
        let observation = Observation { whereabouts: Some(at(100.0)), ..Observation::default() };
        sessions.observe(&number.to_string(), observation);
    }
    sessions
}

#[test]
fn a_new_session_does_not_wait_for_a_crowd_to_be_looked_at() {
    let mut sessions = crowded();
    sessions.advance(second(1));
    play_turn(&mut sessions);
    create(&mut sessions, "new");
    assert_eq!(play_turn(&mut sessions), 1);
    assert!(sessions.backlog() > CROWD / 2);

    catch_up(&mut sessions, second(1));
    assert_eq!((sessions.backlog(), late_at(&mut sessions, second(2))), (0, 0));
}

#[test]
fn a_pool_that_falls_behind_says_so_and_charges_the_time_that_passed() {
    let mut sessions = crowded();
    assert_eq!(late_at(&mut sessions, second(1)), 0);
    play_turn(&mut sessions);
    assert_eq!(late_at(&mut sessions, second(2)), 1, "the slot ended with most of its work undone");
    assert_eq!(late_at(&mut sessions, second(7)), 4, "four slots had no turn at all");
    assert_eq!(sessions.engine().totals().hold_cost.0, 6.0 * CROWD as f64);
}
