//! Stories of one leader and two servers, `a` and `b`. The simulation covers what happens under faults.

mod blanks;
mod keys;
mod losses;
mod turns;
mod unloadable;

use std::collections::BTreeMap;

use super::*;
use crate::api::reason::LossReason;
use crate::api::{Condition, SessionStatus, session_name};
use crate::control::effect::{Endpoint, Report, Request};
use crate::control::records::{Extras, Identity, Version};
use crate::engine::Availability::{self, Open};
use crate::engine::{Demand, Load};
use crate::handoff::Epoch;
use crate::handoff::wire::{Held, Measures, Stage, Verb};
use processes::Saving;

const TIMEOUT: Duration = Duration::from_secs(10);

/// How the servers answer a call. With `None` the story answers it later, or never.
type Answer = fn(&Request) -> Option<Result<(), CallFailure>>;

struct Story {
    sessions: Sessions,
    stored: BTreeMap<String, SessionRecord>,
    version: u64,
    now: Now,
    saving: Saving,
    capacity: f64,
    answer: Answer,
    /// Writes are stored, and seen only through the watch.
    loses_answers: bool,
    calls: Vec<(Option<Ticket>, Request)>,
    orphans: Vec<Request>,
    losses: Vec<LossReason>,
}

pub(super) fn process(name: &str) -> Process {
    let instance = Some(name.to_owned());
    Process {
        holder: Holder { name: name.to_owned(), uid: name.to_owned(), instance, restarts: 0 },
        address: format!("{name}:1"),
        endpoint: Some(Endpoint { address: format!("{name}:2"), is_pod: true }),
        has_ended: false,
    }
}

fn leader() -> Sessions {
    let mut sessions = Sessions::new(0);
    let settings = Settings { handoff_timeout: Some(TIMEOUT), ..Settings::default() };
    sessions.configure(Policy::default(), settings);
    sessions
}

impl Story {
    fn new(saving: Saving) -> Self {
        let mut story = Self {
            sessions: leader(),
            stored: BTreeMap::new(),
            version: 0,
            now: Now::default(),
            saving,
            capacity: 10.0,
            answer: |_| Some(Ok(())),
            loses_answers: false,
            calls: Vec::new(),
            orphans: Vec::new(),
            losses: Vec::new(),
        };
        story.judge(Open, Open);
        story.probe("a", &[]);
        story.probe("b", &[]);
        story
    }

    /// Begins with a session for the key `room` on `a`, and returns its name too.
    fn with_room(saving: Saving) -> (Self, String) {
        let mut story = Self::new(saving);
        let room = story.visit("room");
        assert_eq!(story.server(&room), Some("a"));
        (story, room)
    }

    /// Another leader takes over, which has heard from no server yet.
    fn change_leader(&mut self, a: Availability, b: Availability) {
        self.sessions = leader();
        self.sessions.advance(self.now);
        self.set_servers(a, b);
        for (name, record) in &self.stored {
            self.sessions.observe_session(name, Some(Arc::new(record.clone())));
        }
    }

    fn set_servers(&mut self, a: Availability, b: Availability) {
        let capacity = Some(Load::new(self.capacity));
        let server = |(name, availability)| {
            (process(name), Offer { availability, capacity, ..Offer::default() })
        };
        self.sessions.set_servers([("a", a), ("b", b)].into_iter().map(server));
    }

    fn judge(&mut self, a: Availability, b: Availability) {
        self.set_servers(a, b);
        self.play();
    }

    /// Makes the Session that a gateway would make for `key`, and returns its name.
    fn visit(&mut self, key: &str) -> String {
        let name = session_name("rooms", key);
        self.create(&name, key);
        name
    }

    fn create(&mut self, name: &str, key: &str) {
        let idle_timeout = Some(Duration::from_secs(60));
        let uid = format!("{name}@{}", self.version).into();
        let record = self.store(SessionRecord {
            id: Identity { name: name.into(), uid, ..Identity::default() },
            pool: "rooms".into(),
            demand: Ok(Demand::default()),
            status: Ok(SessionStatus::default()),
            wants: None,
            released: false,
            extras: Some(Box::new(Extras {
                key: Some(key.into()),
                idle_timeout,
                ..Extras::default()
            })),
        });
        self.sessions.observe_session(name, Some(record));
        self.play();
    }

    fn delete(&mut self, name: &str) {
        self.stored.remove(name);
        self.sessions.observe_session(name, None);
        self.play();
    }

    fn store(&mut self, mut record: SessionRecord) -> Arc<SessionRecord> {
        self.version += 1;
        record.id.version = Version(self.version);
        self.stored.insert(record.id.name.to_string(), record.clone());
        Arc::new(record)
    }

    /// `server` answers that it serves these sessions.
    fn probe(&mut self, server: &str, sessions: &[(&str, Measures)]) {
        let held = sessions.iter().map(|(name, measures)| self.held(name, measures.clone()));
        self.list(server, held.collect());
    }

    fn held(&self, name: &str, measures: Measures) -> Held {
        Held {
            uid: self.stored[name].id.uid.to_string(),
            name: name.to_owned(),
            epoch: Epoch(self.status(name).epoch),
            stage: Stage::Active,
            finished: false,
            measures,
        }
    }

    fn list(&mut self, server: &str, sessions: Vec<Held>) {
        let inventory = Inventory {
            instance: server.to_owned(),
            draining: false,
            sessions,
            cursor: None,
            saves: self.saving != Saving::Never,
            saves_before_reply: self.saving == Saving::BeforeReply,
        };
        self.sessions.inventory(server, &inventory);
        self.play();
    }

    fn wait(&mut self, time: Duration) {
        let tick = Duration::from_millis(100);
        for _ in 0..time.as_millis() / tick.as_millis() {
            self.now = Now { elapsed: self.now.elapsed + tick, wall: self.now.wall + tick };
            self.sessions.advance(self.now);
            self.play();
        }
    }

    /// Carries out every effect that is ready.
    fn play(&mut self) {
        while let Some(effect) = self.sessions.poll() {
            match effect {
                Effect::Write { ticket, session, status } => self.write(ticket, &session, *status),
                Effect::Call { ticket, request, .. } => {
                    if let Some((ticket, answer)) = ticket.zip((self.answer)(&request)) {
                        self.sessions.called(ticket, answer);
                    }
                    self.calls.push((ticket, request));
                }
                Effect::ReleaseOrphan(request) => self.orphans.push(request),
                Effect::Delete(session) => self.delete(&session.name),
                Effect::Report(_, Report::StateLost(loss)) => self.losses.push(loss.reason),
                _ => {}
            }
        }
    }

    fn write(&mut self, ticket: Ticket, session: &Identity, status: SessionStatus) {
        let old = self.stored[&*session.name].clone();
        let record = self.store(SessionRecord { status: Ok(status), ..old });
        if self.loses_answers {
            self.sessions.written(ticket, Written::Unknown);
        } else {
            self.sessions.written(ticket, Written::Stored(record.clone()));
        }
        self.sessions.observe_session(&session.name, Some(record));
    }

    fn status(&self, name: &str) -> &SessionStatus {
        self.stored[name].status.as_ref().unwrap()
    }

    fn server(&self, name: &str) -> Option<&str> {
        self.status(name).server.as_deref()
    }

    fn condition(&self, name: &str, kind: ConditionType) -> Option<&Condition> {
        self.stored[name].condition(kind)
    }

    fn reason(&self, name: &str, kind: ConditionType) -> Option<&str> {
        Some(&self.condition(name, kind)?.reason)
    }

    /// The calls with this verb so far.
    fn made(&self, verb: Verb) -> Vec<&Request> {
        self.calls.iter().map(|(_, request)| request).filter(|it| it.verb == verb).collect()
    }
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
