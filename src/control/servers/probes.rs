//! When each server is next asked for its inventory, and what it said last time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::facts::ServerFacts;
use crate::control::effect::{Effect, Endpoint};
use crate::control::event::{ProbeFailure, Sign};
use crate::handoff::wire::{Changes, Inventory};

/// Between probes of a server that is well, in a small pool.
const INTERVAL: Duration = Duration::from_secs(2);
/// The interval grows so that a large pool lists about this many sessions a second.
const SESSIONS_PER_SECOND: f64 = 10_000.0;
/// Between probes of a server that is starting or failing.
const RETRY: Duration = Duration::from_millis(500);

#[derive(Clone, Default, PartialEq)]
pub struct Probe {
    /// The process that answered last, even if it does not any more.
    pub instance: Option<String>,
    pub draining: bool,
    pub failure: Option<ProbeFailure>,
    /// Since when there has been no sign of life.
    pub silent_since: Option<Duration>,
    /// It found nothing there, and was sent after the pod's status said that the container is down.
    pub confirms_down: bool,
}

impl Probe {
    pub fn sign(&self) -> Sign {
        self.failure.as_ref().map_or(Sign::Alive, |failure| failure.sign)
    }
}

/// What Kubernetes says of a server. A change is a reason to ask it at once.
#[derive(Clone, Copy, PartialEq)]
struct Reported {
    restarts: u32,
    ready: bool,
    down: bool,
    draining: bool,
}

struct Target {
    endpoint: Endpoint,
    reported: Reported,
    last: Option<Probe>,
    /// `None` while a probe is in flight.
    due: Option<Duration>,
    /// Something has happened since that probe was sent.
    overtaken: bool,
    /// Where to ask for its changes from, if it offers that and is not being asked now.
    cursor: Option<u64>,
    awaiting_changes: bool,
    changes_failed_at: Option<Duration>,
}

impl Target {
    fn ask_soon(&mut self, now: Duration) {
        self.overtaken = self.due.is_none();
        self.due = self.due.map(|_| now);
    }
}

#[derive(Default)]
pub struct Probes(BTreeMap<String, Target>);

impl Probes {
    pub fn of(&self, server: &ServerFacts) -> Option<&Probe> {
        self.0.get(&server.holder.uid)?.last.as_ref()
    }

    pub fn endpoint(&self, uid: &str) -> Option<&Endpoint> {
        self.0.get(uid).map(|target| &target.endpoint)
    }

    /// Whether every server has been heard from, or has failed to be.
    pub fn are_complete(&self) -> bool {
        self.0.values().all(|target| target.last.is_some())
    }

    pub fn follow(&mut self, servers: &[Arc<ServerFacts>], now: Duration) {
        let mut former = std::mem::take(&mut self.0);
        // An ended pod's IP may be anyone's by now.
        for server in servers.iter().filter(|server| !server.ended) {
            let Some(endpoint) = server.endpoint.clone() else { continue };
            let reported = Reported {
                restarts: server.holder.restarts,
                ready: server.pod.as_ref().is_some_and(|pod| pod.facts.ready),
                down: server.down,
                draining: server.drain.is_some(),
            };
            let known =
                former.remove(&server.holder.uid).filter(|target| target.endpoint == endpoint);
            let mut target = known.unwrap_or(Target {
                endpoint,
                reported,
                last: None,
                due: Some(now),
                overtaken: false,
                cursor: None,
                awaiting_changes: false,
                changes_failed_at: None,
            });
            if std::mem::replace(&mut target.reported, reported) != reported {
                target.ask_soon(now);
            }
            self.0.insert(server.holder.uid.clone(), target);
        }
    }

    /// Has a server that seemed well asked at once.
    pub fn probe_soon(&mut self, uid: &str, now: Duration) {
        let seemed_well =
            |target: &&mut Target| target.last.as_ref().is_some_and(|last| last.failure.is_none());
        if let Some(target) = self.0.get_mut(uid).filter(seemed_well) {
            target.ask_soon(now);
        }
    }

    /// The questions to ask now.
    pub fn take_due(&mut self, now: Duration) -> Vec<Effect> {
        let mut due = Vec::new();
        for (uid, target) in &mut self.0 {
            if target.due.take_if(|due| *due <= now).is_some() {
                due.push(Effect::Probe { uid: uid.clone(), endpoint: target.endpoint.clone() });
            }
            if let Some(cursor) = target.cursor.take() {
                target.awaiting_changes = true;
                due.push(Effect::AwaitChanges {
                    uid: uid.clone(),
                    endpoint: target.endpoint.clone(),
                    cursor,
                });
            }
        }
        due
    }

    /// Takes the answer to [`Effect::AwaitChanges`], and returns the next such question. A question
    /// that breaks off is the first sign of a crash, but may only mean a proxy that will not wait.
    pub fn changed(
        &mut self,
        uid: &str,
        changes: Option<&Changes>,
        now: Duration,
    ) -> Option<Effect> {
        let target = self.0.get_mut(uid)?;
        let as_known = |changes: &&Changes| {
            target.last.as_ref().is_some_and(|last| {
                (last.instance.as_ref(), last.draining)
                    == (Some(&changes.instance), changes.draining)
            })
        };
        let cursor = changes.filter(as_known).map(|changes| changes.cursor);
        target.awaiting_changes = cursor.is_some();
        if cursor.is_none()
            && target.changes_failed_at.replace(now).is_none_or(|last| now >= last + INTERVAL * 2)
        {
            target.ask_soon(now);
        }
        Some(Effect::AwaitChanges {
            uid: uid.to_owned(),
            endpoint: target.endpoint.clone(),
            cursor: cursor?,
        })
    }

    /// Takes an answer, and says whether it differs from the one before.
    pub fn record(
        &mut self,
        uid: &str,
        endpoint: &Endpoint,
        answer: Result<&Inventory, &ProbeFailure>,
        sessions: usize,
        now: Duration,
    ) -> bool {
        let Some(target) = self.0.get_mut(uid).filter(|target| target.endpoint == *endpoint) else {
            return false;
        };
        let overtaken = std::mem::take(&mut target.overtaken);
        target.cursor = match answer {
            Ok(inventory) if !target.awaiting_changes => inventory.cursor,
            _ => None,
        };
        let (probe, wait) = match answer {
            Ok(Inventory { instance, draining, .. }) => (
                Probe { instance: Some(instance.clone()), draining: *draining, ..Probe::default() },
                INTERVAL.max(Duration::from_secs_f64(sessions as f64 / SESSIONS_PER_SECOND)),
            ),
            Err(failure) => {
                let last = target.last.clone().unwrap_or_default();
                let silent = matches!(failure.sign, Sign::Absent | Sign::Silent);
                let probe = Probe {
                    failure: Some(failure.clone()),
                    silent_since: silent.then(|| last.silent_since.unwrap_or(now)),
                    confirms_down: failure.sign == Sign::Absent
                        && target.reported.down
                        && !overtaken,
                    ..last
                };
                (probe, RETRY)
            }
        };
        target.due = Some(if overtaken { now } else { now + wait });
        target.last.replace(probe.clone()) != Some(probe)
    }
}
