//! How a coordinator spends its time. The simulation covers what it does under faults.

use super::*;
use crate::api::SessionStatus;
use crate::engine::{Demand, Offer, Point, Whereabouts};
use crate::operator::inbox::Observation;
use crate::operator::records::{Identity, Version};

const CROWD: usize = 3 * LOOKS_PER_TURN;

fn second(count: u64) -> Now {
    Now { elapsed: Duration::from_secs(count), ..Now::default() }
}

fn at(x: f64) -> Whereabouts {
    Whereabouts::At(Point::plane(x, 0.0))
}

fn create(coordinator: &mut Coordinator, name: &str) {
    let record = SessionRecord {
        id: Identity { name: name.into(), uid: name.into(), ..Identity::default() },
        pool: "rooms".into(),
        demand: Ok(Demand { whereabouts: at(0.0), ..Demand::default() }),
        status: Ok(SessionStatus::default()),
        wants: None,
    };
    coordinator.observe_session(name, Some(Arc::new(record)));
}

/// Plays one turn in which every write succeeds, and returns how many there were.
fn play_turn(coordinator: &mut Coordinator) -> usize {
    let mut writes = 0;
    while let Some(effect) = coordinator.poll() {
        if let Effect::Write { ticket, status, .. } = effect {
            let mut record = (*coordinator.entry(ticket.session).record).clone();
            record.id.version = Version(record.id.version.0 + 1);
            record.status = Ok(*status);
            coordinator.written(ticket, Written::Stored(Arc::new(record)));
            writes += 1;
        }
    }
    writes
}

/// Plays turns until there is nothing more to do at `now`.
fn catch_up(coordinator: &mut Coordinator, now: Now) {
    while coordinator.next_deadline() <= now.elapsed {
        coordinator.advance(now);
        play_turn(coordinator);
    }
}

/// One server, and a crowd on it that has just reported a cost of 1 each.
fn crowded() -> Coordinator {
    let settings = Settings { policy: Policy::default(), handoff_timeout: None };
    let mut coordinator = Coordinator::new(settings, second(0));
    let party = Party { holder: Holder::default(), address: "only:80".to_owned(), endpoint: None };
    let offer = Offer { location: Some(Point::plane(0.0, 0.0)), ..Offer::default() };
    coordinator.set_members(vec![Member { party, offer }]);
    (0..CROWD).for_each(|number| create(&mut coordinator, &number.to_string()));
    assert_eq!(play_turn(&mut coordinator), CROWD);
    catch_up(&mut coordinator, second(0));
    for number in 0..CROWD {
        let observation = Observation { whereabouts: at(100.0), motion: None };
        coordinator.observe_whereabouts(&number.to_string(), observation);
    }
    coordinator
}

#[test]
fn a_new_session_does_not_wait_for_a_crowd_to_be_looked_at() {
    let mut coordinator = crowded();
    coordinator.advance(second(1));
    play_turn(&mut coordinator);
    create(&mut coordinator, "new");
    assert_eq!(play_turn(&mut coordinator), 1);
    assert!(coordinator.backlog() > CROWD / 2);

    catch_up(&mut coordinator, second(1));
    assert_eq!((coordinator.backlog(), coordinator.advance(second(2))), (0, 0));
}

#[test]
fn a_pool_that_falls_behind_says_so_and_charges_the_time_that_passed() {
    let mut coordinator = crowded();
    assert_eq!(coordinator.advance(second(1)), 0);
    play_turn(&mut coordinator);
    assert_eq!(coordinator.advance(second(2)), 1, "the slot ended with most of its work undone");
    assert_eq!(coordinator.advance(second(7)), 4, "four slots had no turn at all");
    assert_eq!(coordinator.engine().totals().hold_cost.0, 6.0 * CROWD as f64);
}
