//! Stops a rollout before it does harm.
//!
//! A pod with Sojourn's readiness gate turns ready only once its revision has taken one real
//! session over from each revision that it replaces, or when there is none to take. A move that
//! fails is aborted and costs nothing, and Kubernetes keeps the old pods while the new are not ready.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::effect::ObjectWrite;
use super::records::{Objects, PodRecord, Revision};
use super::servers::{ServerView, Servers};
use super::sessions::Sessions;
use super::time::Backoff;
use crate::api::reason::{Cause, GateReason, Named};
use crate::engine::Availability;

const TRIAL_BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(1), longest: Duration::from_secs(15) };

#[derive(Default)]
pub struct ReadinessGates {
    /// The second revision of each pair has taken a session over from the first.
    proven: BTreeSet<(Revision, Revision)>,
    /// By the UID of the pod that waits.
    trials: BTreeMap<String, Trial>,
    verdicts: BTreeMap<String, Cause<GateReason>>,
}

#[derive(Default)]
struct Trial {
    attempts: u32,
    next_attempt: Duration,
    failure: Option<String>,
}

impl ReadinessGates {
    /// A move with a handoff between the servers with these UIDs has succeeded or failed.
    pub fn move_ended(&mut self, servers: &Servers, from: &str, to: &str, failure: Option<&str>) {
        let Some(trial) = self.trials.get_mut(to) else { return };
        trial.failure = failure.map(str::to_owned);
        let revision = |uid| servers.get(uid)?.facts.revision().cloned();
        if failure.is_none() {
            self.proven.extend(revision(from).zip(revision(to)));
        }
    }

    /// Why a rollout is being held, if it is.
    pub fn holding(&self) -> Option<&Cause<GateReason>> {
        self.verdicts.values().find(|cause| cause.reason == GateReason::TakeoverFailed)
    }

    /// Whether any pod waits at its gate.
    pub fn is_busy(&self) -> bool {
        !self.verdicts.is_empty()
    }

    /// Starts the moves that are due, and returns the conditions to write.
    pub fn advance(
        &mut self,
        servers: &Servers,
        sessions: &mut Sessions,
        objects: &Objects,
        now: Duration,
    ) -> Vec<ObjectWrite> {
        let waiting = servers.iter().filter(|server| {
            server.facts.is_gated() && server.facts.selected && !server.facts.is_deleting()
        });
        let mut verdicts = BTreeMap::new();
        let mut writes = Vec::new();
        for server in waiting {
            let cause = self.judge(server, servers, sessions, now);
            writes.extend(
                objects.pods.get(server.name()).and_then(|pod| restate(pod, cause.clone())),
            );
            verdicts.insert(server.uid().to_owned(), cause);
        }
        self.trials.retain(|uid, _| verdicts.contains_key(uid));
        let is_in_use = |revision: &Revision| {
            servers.iter().any(|server| server.facts.revision() == Some(revision))
        };
        self.proven.retain(|(from, _)| is_in_use(from));
        self.verdicts = verdicts;
        writes
    }

    fn judge(
        &mut self,
        server: &ServerView,
        servers: &Servers,
        sessions: &mut Sessions,
        now: Duration,
    ) -> Cause<GateReason> {
        let trial = self.trials.entry(server.uid().to_owned()).or_default();
        let failed = |trial: &Trial| {
            let message = |failure| {
                format!(
                    "{} cannot take a session over from the old revision: {failure}. Mend the new revision, or undo the rollout",
                    server.name()
                )
            };
            trial
                .failure
                .as_ref()
                .map(|failure| GateReason::TakeoverFailed.because(message(failure)))
        };
        if server.health.availability != Availability::LastResort {
            return failed(trial).unwrap_or_else(|| {
                GateReason::ServerNotReady.because(&server.health.cause.message)
            });
        }
        let nothing = || {
            GateReason::NothingToTakeOver
                .because("no older revision has a session that could move here")
        };
        let own = match server.facts.revision() {
            Some(own) if !server.facts.superseded => own,
            _ => return nothing(),
        };
        let mut older: Vec<_> = servers
            .iter()
            .filter(|other| !other.health.availability.is_dead())
            .filter_map(|other| Some((other.uid(), other.facts.revision()?)))
            .filter(|(_, revision)| revision.workload == own.workload && *revision != own)
            .collect();
        older.retain(|(_, revision)| !self.proven.contains(&((*revision).clone(), own.clone())));
        if now >= trial.next_attempt && !sessions.is_moving_to(server.uid()) || older.is_empty() {
            if !sessions.send_one(
                older.iter().map(|(uid, _)| *uid),
                server.uid(),
                trial.attempts as usize,
            ) {
                return match self.proven.iter().any(|(_, to)| to == own) {
                    true => GateReason::TookOverSession
                        .because("its revision has taken a session over from the old one"),
                    false => nothing(),
                };
            }
            trial.next_attempt = now + TRIAL_BACKOFF.after(trial.attempts);
            trial.attempts += 1;
        }
        failed(trial).unwrap_or_else(|| {
            GateReason::Trying.because("a session is being moved here, to see whether that works")
        })
    }
}

/// Tells the pods that wait at the gate but belong to no pool why nothing happens.
pub fn without_pool(objects: &Objects) -> Vec<ObjectWrite> {
    let specs =
        objects.pools.iter().filter_map(|pool| pool.spec.as_ref().ok().or(pool.salvaged.as_ref()));
    let selectors: Vec<_> =
        specs.filter_map(|(spec, _)| Some(spec.selector.as_ref()?.to_selector())).collect();
    let strays = objects.pods.values().filter(|pod| {
        pod.facts.gated
            && !pod.facts.deleting
            && !selectors.iter().any(|selector| selector.matches(&pod.facts.labels))
    });
    let cure = "no ServerPool selects this pod: mend its labels or the pool's selector, or take the gate away";
    strays.filter_map(|pod| restate(pod, GateReason::NoPool.because(cure))).collect()
}

fn restate(pod: &PodRecord, cause: Cause<GateReason>) -> Option<ObjectWrite> {
    let open = matches!(cause.reason, GateReason::TookOverSession | GateReason::NothingToTakeOver);
    let is_stored = pod.gate.as_ref().is_some_and(|stored| {
        stored.reason == cause.reason.name() && stored.message == cause.message
    });
    (pod.facts.gated && (open || !is_stored)).then(|| ObjectWrite::SetGate {
        pod: pod.id.clone(),
        open,
        cause,
    })
}
