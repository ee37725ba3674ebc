//! Orders of events at the end of a move that the simulation meets only once in many thousand seeds.

use std::sync::Arc;
use std::time::Duration;

use crate::api::{Holder, LoadFrom, SessionStatus};
use crate::control::effect::{Effect, Endpoint};
use crate::control::event::Written;
use crate::control::process::Process;
use crate::control::records::{Identity, SessionRecord, Version};
use crate::control::sessions::{Sessions, Settings};
use crate::engine::Availability::{self, Draining, Failed, Gone, Open};
use crate::engine::{Demand, Offer, Policy};
use crate::handoff::Epoch;
use crate::handoff::wire::{Held, Inventory, Stage, Verb};

const ROOM: &str = "room";

/// One leader, whose only session is served by `a` at epoch 1. The other server is `b`.
struct Leader {
    sessions: Sessions,
    stored: SessionRecord,
}

fn process(name: &str) -> Process {
    let instance = Some(name.to_owned());
    Process {
        holder: Holder { name: name.to_owned(), uid: name.to_owned(), instance, restarts: 0 },
        address: format!("{name}:1"),
        endpoint: Some(Endpoint { address: format!("{name}:2"), is_pod: true }),
        has_ended: false,
    }
}

impl Leader {
    fn new() -> Self {
        let mut sessions = Sessions::new(0);
        sessions.configure(Settings {
            policy: Policy::default(),
            handoff_timeout: Some(Duration::from_secs(10)),
            load_from: LoadFrom::default(),
            id: None,
        });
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
        while leader.step().is_some() {}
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
    let held = Held {
        uid: ROOM.to_owned(),
        name: ROOM.to_owned(),
        epoch: Epoch(1),
        stage: Stage::Active,
        finished: false,
        measures: Default::default(),
    };
    let old = Inventory {
        instance: "a".to_owned(),
        draining: false,
        sessions: vec![held],
        cursor: None,
        saves: false,
    };
    // Intend, prepare, freeze, load, commit and activate.
    for arrives_during in 0..6 {
        let mut leader = Leader::new();
        leader.judge(Draining, Open);
        for step in 0..6 {
            let effect = leader.next().unwrap();
            if step == arrives_during {
                leader.sessions.inventory("a", &old);
            }
            if activates(&effect).is_none() {
                leader.succeed(effect);
            }
        }
        assert_eq!(leader.owner(), ("b", 1));

        leader.judge(Draining, Gone);
        while leader.step().is_some() {}
        let holder = leader.status().holder.as_ref().map(|holder| holder.name.as_str());
        assert_eq!((holder, leader.status().state_epoch), (Some("a"), 1), "step {arrives_during}");
    }
}

/// The other leader counts on the target never having served unless the epoch is raised first.
#[test]
fn another_leaders_commit_to_the_same_server_is_not_taken_for_ones_own() {
    for carried_the_state in [true, false] {
        let mut leader = Leader::new();
        leader.judge(Failed, Open);
        let Some(Effect::Write { status: ours, .. }) = leader.next() else { panic!("no failover") };

        let state_epoch = if carried_the_state { 1 } else { ours.state_epoch };
        let theirs = leader.store(SessionStatus { state_epoch, fence: ours.fence + 1, ..*ours });
        leader.sessions.observe_session(ROOM, Some(theirs));
        let empty = Inventory {
            instance: "b".to_owned(),
            draining: false,
            sessions: Vec::new(),
            cursor: None,
            saves: false,
        };
        leader.sessions.inventory("b", &empty);

        let effects = std::iter::from_fn(|| leader.step());
        assert_eq!(effects.filter_map(|effect| activates(&effect)).collect::<Vec<_>>(), [Epoch(4)]);
    }
}
