//! When each server is next asked for its inventory, and what it said last time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::facts::ServerFacts;
use crate::api::reason::{Cause, ServerReason};
use crate::control::effect::Endpoint;
use crate::handoff::wire::Inventory;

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
    pub failure: Option<Cause<ServerReason>>,
}

impl Probe {
    pub fn is_silent(&self) -> bool {
        self.failure.as_ref().is_some_and(|cause| cause.reason == ServerReason::HandoffUnreachable)
    }
}

struct Target {
    endpoint: Endpoint,
    /// What Kubernetes says of it. A change is a reason to ask at once.
    signs: (u32, bool, bool),
    last: Option<Probe>,
    /// `None` while a probe is in flight.
    due: Option<Duration>,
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
        for server in servers.iter().filter(|server| !server.dead) {
            let Some(endpoint) = server.endpoint.clone() else { continue };
            let signs = (
                server.holder.restarts,
                server.pod.as_ref().is_some_and(|pod| pod.facts.ready),
                server.drain.is_some(),
            );
            let target = match former
                .remove(&server.holder.uid)
                .filter(|target| target.endpoint == endpoint)
            {
                Some(target) if target.signs == signs => target,
                Some(target) => Target { signs, due: target.due.map(|_| now), ..target },
                None => Target { endpoint, signs, last: None, due: Some(now) },
            };
            self.0.insert(server.holder.uid.clone(), target);
        }
    }

    /// The probes to start now.
    pub fn take_due(&mut self, now: Duration) -> Vec<(String, Endpoint)> {
        let due = self.0.iter_mut().filter_map(|(uid, target)| {
            target.due.take_if(|due| *due <= now).map(|_| (uid.clone(), target.endpoint.clone()))
        });
        due.collect()
    }

    /// Takes an answer, and says whether it differs from the one before.
    pub fn record(
        &mut self,
        uid: &str,
        endpoint: &Endpoint,
        answer: Result<&Inventory, &Cause<ServerReason>>,
        sessions: usize,
        now: Duration,
    ) -> bool {
        let Some(target) = self.0.get_mut(uid).filter(|target| target.endpoint == *endpoint) else {
            return false;
        };
        let (probe, wait) = match answer {
            Ok(inventory) => (
                Probe {
                    instance: Some(inventory.instance.clone()),
                    draining: inventory.draining,
                    failure: None,
                },
                INTERVAL.max(Duration::from_secs_f64(sessions as f64 / SESSIONS_PER_SECOND)),
            ),
            Err(cause) => (
                Probe { failure: Some(cause.clone()), ..target.last.clone().unwrap_or_default() },
                RETRY,
            ),
        };
        target.due = Some(now + wait);
        target.last.replace(probe.clone()) != Some(probe)
    }
}
