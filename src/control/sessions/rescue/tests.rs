//! Orders of events around a commit, some of which the simulation meets once in many thousand seeds.

use std::sync::Arc;
use std::time::Duration;

use crate::api::reason::ConditionType;
use crate::api::{Condition, SessionStatus};
use crate::control::effect::{Effect, Report};
use crate::control::event::{Fate, Written};
use crate::control::records::{Identity, SessionRecord, Version};
use crate::control::sessions::tests::process;
use crate::control::sessions::{Sessions, Settings};
use crate::control::time::Now;
use crate::engine::Availability::{self, Draining, Failed, Gone, Open};
use crate::engine::{Demand, Offer, Policy};
use crate::handoff::Epoch;
use crate::handoff::wire::{Held, Inventory, Stage, Verb};

const ROOM: &str = "room";
/// How many steps of a move come before each of these.
const LOAD: usize = 3;
const ACTIVATE: usize = 5;

/// One leader, whose only session is served by `a` at epoch 1. The other server is `b`.
struct Leader {
    sessions: Sessions,
    stored: SessionRecord,
}

impl Leader {
    fn new() -> Self {
        let mut sessions = Sessions::new(0);
        let handoff_timeout = Some(Duration::from_secs(10));
        sessions.configure(Policy::default(), Settings { handoff_timeout, ..Settings::default() });
        let stored = SessionRecord {
            id: Identity { name: ROOM.into(), uid: ROOM.into(), ..Identity::default() },
            pool: "rooms".into(),
            demand: Ok(Demand::default()),
            status: Ok(SessionStatus::default()),
            wants: None,
            released: false,
            extras: None,
        };
        sessions.observe_session(ROOM, Some(Arc::new(stored.clone())));
        let mut leader = Self { sessions, stored };
        leader.judge(Open, Gone);
        leader.settle();
        leader.probe("a", Some((Stage::Active, 1)));
        assert_eq!(leader.owner(), ("a", 1));
        leader
    }

    fn judge(&mut self, a: Availability, b: Availability) {
        let server =
            |(name, availability)| (process(name), Offer { availability, ..Offer::default() });
        self.sessions.set_servers([("a", a), ("b", b)].into_iter().map(server));
    }

    fn store(&mut self, status: SessionStatus) -> Arc<SessionRecord> {
        self.stored.id.version = Version(self.stored.id.version.0 + 1);
        self.stored.status = Ok(status);
        Arc::new(self.stored.clone())
    }

    /// `server` answers that it holds the session at this stage and epoch, or not at all.
    fn probe(&mut self, server: &str, copy: Option<(Stage, u64)>) {
        let held = copy.map(|(stage, epoch)| Held {
            uid: ROOM.to_owned(),
            name: ROOM.to_owned(),
            epoch: Epoch(epoch),
            stage,
            finished: false,
            measures: Default::default(),
        });
        let inventory = Inventory {
            instance: server.to_owned(),
            draining: false,
            sessions: held.into_iter().collect(),
            cursor: None,
            saves: false,
            saves_before_reply: false,
        };
        self.sessions.inventory(server, &inventory);
    }

    /// Takes a status that the watch brings.
    fn see(&mut self, status: SessionStatus) {
        let stored = self.store(status);
        self.sessions.observe_session(ROOM, Some(stored));
    }

    /// Begins a failover from `a`, and returns its write, which is still on its way.
    fn fail_over(&mut self) -> SessionStatus {
        self.judge(Failed, Open);
        let Some(Effect::Write { status, .. }) = self.next() else { panic!("no failover") };
        *status
    }

    /// Begins to drain `a`, and returns the write or call that is under way after this many steps.
    fn drain_for(&mut self, steps: usize) -> Effect {
        self.judge(Draining, Open);
        for _ in 0..steps {
            self.step();
        }
        self.next().unwrap()
    }

    fn has_reported_a_loss(&self) -> bool {
        Condition::find(&self.status().conditions, ConditionType::StateLost).is_some()
    }

    fn settle(&mut self) {
        while self.step().is_some() {}
    }

    /// The next write or call.
    fn next(&mut self) -> Option<Effect> {
        std::iter::from_fn(|| self.sessions.poll())
            .find(|effect| matches!(effect, Effect::Write { .. } | Effect::Call { .. }))
    }

    fn succeed(&mut self, effect: Effect) {
        match effect {
            Effect::Write { ticket, status, .. } => {
                let stored = self.store(*status);
                self.sessions.written(ticket, Written::Stored(stored));
            }
            Effect::Call { ticket: Some(ticket), .. } => self.sessions.called(ticket, Ok(())),
            _ => {}
        }
    }

    /// Lets the next write or call succeed, and returns it.
    fn step(&mut self) -> Option<Effect> {
        self.next().inspect(|effect| self.succeed(effect.clone()))
    }

    fn status(&self) -> &SessionStatus {
        self.stored.status.as_ref().unwrap()
    }

    /// The server that the status names, and the epoch at which its state was made.
    fn owner(&self) -> (&str, u64) {
        (&self.status().holder.as_ref().unwrap().name, self.status().state_epoch)
    }
}

fn activates(effect: &Effect) -> Option<Epoch> {
    match effect {
        Effect::Call { request, .. } if request.verb == Verb::Activate => Some(request.call.epoch),
        _ => None,
    }
}

#[test]
fn an_inventory_from_before_the_move_does_not_close_the_way_back() {
    for arrives_during in 0..=ACTIVATE {
        let mut leader = Leader::new();
        leader.judge(Draining, Open);
        for step in 0..=ACTIVATE {
            let effect = leader.next().unwrap();
            if step == arrives_during {
                leader.probe("a", Some((Stage::Active, 1)));
            }
            if activates(&effect).is_none() {
                leader.succeed(effect);
            }
        }
        assert_eq!(leader.owner(), ("b", 1));

        leader.judge(Draining, Gone);
        leader.settle();
        let holder = leader.status().holder.as_ref().map(|holder| holder.name.as_str());
        assert_eq!((holder, leader.status().state_epoch), (Some("a"), 1), "step {arrives_during}");
    }
}

/// The other leader counts on the target never having served unless the epoch is raised first.
#[test]
fn another_leaders_commit_to_the_same_server_is_not_taken_for_ones_own() {
    for carried_the_state in [true, false] {
        let mut leader = Leader::new();
        let ours = leader.fail_over();
        let state_epoch = if carried_the_state { 1 } else { ours.state_epoch };
        leader.see(SessionStatus { state_epoch, fence: ours.fence + 1, ..ours });
        leader.probe("b", None);

        let effects = std::iter::from_fn(|| leader.step());
        assert_eq!(effects.filter_map(|effect| activates(&effect)).collect::<Vec<_>>(), [Epoch(4)]);
    }
}

#[test]
fn a_frozen_copy_that_is_seen_before_its_move_is_still_a_way_back() {
    let mut other = Leader::new();
    other.judge(Draining, Open);
    other.settle();
    let commit = other.status().clone();

    // As the other leader left it, and after a third has taken over.
    for epoch in [commit.epoch, commit.epoch + 2] {
        let mut leader = Leader::new();
        leader.probe("a", Some((Stage::Frozen, commit.epoch)));
        leader.see(SessionStatus { epoch, ..commit.clone() });
        leader.settle();
        assert_eq!(leader.owner(), ("a", 1), "at epoch {epoch}");
    }
}

#[test]
fn a_failover_that_is_not_stored_yet_is_called_off_when_the_owner_is_back() {
    let mut leader = Leader::new();
    let failover = leader.fail_over();
    leader.judge(Open, Open);
    leader.settle();
    assert_eq!(leader.owner(), ("a", 1));
    assert!(leader.status().epoch > failover.epoch, "the failover could still land");
}

#[test]
fn a_failover_that_lands_although_it_was_called_off_reports_its_loss() {
    let mut leader = Leader::new();
    let failover = leader.fail_over();
    leader.judge(Open, Open);
    leader.see(failover);
    let losses = std::iter::from_fn(|| leader.sessions.poll())
        .filter(|effect| matches!(effect, Effect::Report(_, Report::StateLost(_))));
    assert_eq!(losses.count(), 1);
}

#[test]
fn a_load_that_outlives_its_source_is_seen_through() {
    let mut leader = Leader::new();
    let load = leader.drain_for(LOAD);
    leader.judge(Gone, Open);
    leader.succeed(load);
    leader.settle();
    assert_eq!((leader.owner(), leader.has_reported_a_loss()), (("b", 1), false));
}

#[test]
fn a_target_that_has_loaded_an_interrupted_move_stands_in_for_its_dead_source() {
    let mut other = Leader::new();
    other.drain_for(LOAD);

    // Once the abort is stored, the source may have been serving again.
    for was_aborted in [false, true] {
        let mut leader = Leader::new();
        leader.judge(Open, Open);
        leader.see(other.status().clone());
        if was_aborted {
            leader.step();
        }
        leader.probe("b", Some((Stage::Loaded, 2)));
        leader.judge(Gone, Open);
        // The call to activate the source has gone unanswered.
        if was_aborted {
            leader.next();
        }
        leader.settle();
        assert_eq!((leader.owner(), leader.has_reported_a_loss()), (("b", 1), was_aborted));
    }
}

#[test]
fn a_way_back_that_the_api_server_refuses_is_not_asked_for_again_at_once() {
    let mut leader = Leader::new();
    let Effect::Call { ticket: Some(activate), .. } = leader.drain_for(ACTIVATE) else { panic!() };
    leader.sessions.called(activate, Err(Fate::Undelivered.because("refused")));
    leader.judge(Draining, Gone);
    let Some(Effect::Write { ticket, .. }) = leader.next() else { panic!("no way back") };
    leader.sessions.written(ticket, Written::Refused("no".to_owned()));
    assert!(leader.next().is_none());

    leader.sessions.advance(Now { elapsed: Duration::from_secs(2), ..Now::default() });
    leader.settle();
    assert_eq!((leader.owner(), leader.has_reported_a_loss()), (("a", 1), false));
}

#[test]
fn a_target_that_was_left_before_it_served_stands_in_for_a_source_that_dies_next() {
    let mut leader = Leader::new();
    let Effect::Call { ticket: Some(activate), .. } = leader.drain_for(ACTIVATE) else { panic!() };
    leader.sessions.called(activate, Err(Fate::Undelivered.because("refused")));
    leader.step();
    assert_eq!(leader.owner(), ("a", 1));

    leader.next();
    leader.judge(Gone, Open);
    leader.settle();
    assert_eq!(leader.owner(), ("b", 1));
}

/// What was found dead may be an earlier process in the same pod.
#[test]
fn the_death_of_a_server_that_has_never_answered_is_verified_for_each_holder() {
    let mut leader = Leader::new();
    for availability in [Open, Gone] {
        let mut unknown = process("a");
        unknown.holder.instance = None;
        let servers = [
            (unknown, Offer { availability, ..Offer::default() }),
            (process("b"), Offer::default()),
        ];
        leader.sessions.set_servers(servers.into_iter());
    }
    let effects: Vec<_> = std::iter::from_fn(|| leader.sessions.poll()).collect();
    assert!(matches!(effects[..], [Effect::Verify { .. }]), "{effects:?}");
}
