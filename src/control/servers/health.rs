//! Judges each server: does it take sessions, keep them, hand them over, or lose them?
//!
//! What the process says outranks what its pod's status says. A server that still answers is never
//! presumed dead, however long its pod has been unready.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::facts::ServerFacts;
use super::probes::{Probe, Probes};
use crate::api::reason::{Cause, Named, ServerReason};
use crate::api::{MigrationPolicy, ServerPhase};
use crate::control::event::Sign;
use crate::engine::Availability;

/// The longest that a ready pod is waited for, while its Server is made and its first probe answered.
const JOINING: Duration = Duration::from_secs(1);

/// The verdict on a server.
pub struct ServerHealth {
    pub availability: Availability,
    pub phase: ServerPhase,
    pub cause: Cause<ServerReason>,
    /// The process that answers for it, in a pool with a handoff.
    pub instance: Option<String>,
    /// Why it is the last choice for now, or is being filled gradually.
    pub probation: Option<Cause<ServerReason>>,
    pub session_limit: Option<usize>,
}

#[derive(Default)]
pub(super) struct Judge {
    /// Counted from when this leader saw it, never from a timestamp: time in which the operator
    /// could not see does not count against a server.
    sick_since: HashMap<String, Duration>,
    /// So many servers are sick that the fault is more likely shared, or the operator's own.
    failover_held: bool,
    /// Since when a ready pod has been on the point of taking sessions.
    joining_since: Option<Duration>,
}

/// All that is known of one server.
#[derive(Clone, Copy)]
struct Evidence<'a> {
    facts: &'a ServerFacts,
    probe: Option<&'a Probe>,
    rules: &'a MigrationPolicy,
}

impl Judge {
    pub fn is_counting_down(&self) -> bool {
        !self.sick_since.is_empty() || self.failover_held || self.joining_since.is_some()
    }

    pub fn is_failover_held(&self) -> bool {
        self.failover_held
    }

    pub fn judge(
        &mut self,
        servers: &[Arc<ServerFacts>],
        probes: &Probes,
        occupied: &BTreeSet<String>,
        rules: &MigrationPolicy,
        now: Duration,
    ) -> Vec<ServerHealth> {
        let all = servers.iter().map(|facts| Evidence { facts, probe: probes.of(facts), rules });
        self.time_the_sick(all.clone(), occupied, now);
        let mut instances = HashSet::new();
        let judge = |evidence: Evidence<'_>| {
            let instance = evidence.probe.and_then(|probe| probe.instance.clone());
            let twin = instance.clone().is_some_and(|instance| !instances.insert(instance));
            let sick_for =
                self.sick_since.get(&evidence.facts.holder.uid).map(|since| now - *since);
            let (availability, cause) = match twin {
                true => (
                    Availability::Unready,
                    ServerReason::Duplicate
                        .because("an older Server has the same process behind it"),
                ),
                false => evidence.verdict(sick_for, now),
            };
            let phase = match availability {
                Availability::Open | Availability::Outdated => ServerPhase::Ready,
                Availability::Cordoned if evidence.facts.problem.is_none() => ServerPhase::Cordoned,
                Availability::Draining | Availability::Doomed => ServerPhase::Draining,
                _ => ServerPhase::NotReady,
            };
            let instance = if twin { None } else { instance };
            ServerHealth {
                availability,
                phase,
                cause,
                instance,
                probation: None,
                session_limit: None,
            }
        };
        let mut verdicts: Vec<_> = all.map(judge).collect();
        self.wait_for_joiners(&mut verdicts, now);
        verdicts
    }

    /// Keeps sessions off doomed servers for a moment if a better one is about to open, which
    /// spares them a second move.
    fn wait_for_joiners(&mut self, verdicts: &mut [ServerHealth], now: Duration) {
        let is_doomed = |health: &ServerHealth| health.availability == Availability::Doomed;
        let is_joining = |health: &ServerHealth| {
            matches!(health.cause.reason, ServerReason::Registering | ServerReason::Probing)
        };
        let matters = verdicts.iter().any(is_doomed) && verdicts.iter().any(is_joining);
        self.joining_since = matters.then(|| self.joining_since.unwrap_or(now));
        if self.joining_since.is_some_and(|since| now < since + JOINING) {
            for health in verdicts.iter_mut().filter(|health| is_doomed(health)) {
                health.availability = Availability::Cordoned;
            }
        }
    }

    fn time_the_sick<'a>(
        &mut self,
        all: impl Iterator<Item = Evidence<'a>>,
        occupied: &BTreeSet<String>,
        now: Duration,
    ) {
        let (mut sick, well): (Vec<_>, Vec<_>) =
            all.filter(|server| !server.is_dead()).partition(|server| server.is_sick());
        // A pod that is only starting up is no sign of anything.
        sick.retain(|server| occupied.contains(&server.facts.holder.uid));
        // Whoever deleted a pod has said that it is no victim of a shared fault.
        let deleted: Vec<_> = sick.extract_if(.., |server| server.facts.is_deleting()).collect();
        self.failover_held = sick.len() > well.len() && (well.is_empty() || !share_a_node(&sick));
        let earlier = std::mem::take(&mut self.sick_since);
        if self.failover_held {
            sick.clear();
        }
        for server in sick.iter().chain(&deleted) {
            let uid = &server.facts.holder.uid;
            self.sick_since.insert(uid.clone(), earlier.get(uid).copied().unwrap_or(now));
        }
    }
}

fn share_a_node(servers: &[Evidence<'_>]) -> bool {
    let nodes: HashSet<_> = servers
        .iter()
        .map(|server| server.facts.pod.as_ref().and_then(|pod| pod.facts.node.as_ref()))
        .collect();
    nodes.len() == 1 && !nodes.contains(&None)
}

impl Evidence<'_> {
    /// Whether the process itself can be asked how it is.
    fn can_ask(self) -> bool {
        self.facts.endpoint.is_some()
            && self.probe.is_none_or(|probe| probe.sign() != Sign::Unknown)
    }

    fn is_dead(self) -> bool {
        let confirmed = !self.can_ask() || self.probe.is_some_and(|probe| probe.confirms_down);
        self.facts.ended || self.facts.down && confirmed
    }

    fn is_sick(self) -> bool {
        match &self.facts.pod {
            Some(pod) if !pod.facts.held_by_gates => !pod.facts.ready,
            _ => self.probe.is_some_and(|probe| probe.silent_since.is_some()),
        }
    }

    /// Why it cannot be called, in a pool with a handoff.
    fn silence(self) -> Option<Cause<ServerReason>> {
        self.rules.handoff.as_ref()?;
        match self.probe {
            Some(probe) => probe.failure.as_ref().map(|failure| failure.cause.clone()),
            None => self.facts.problem.clone().or_else(|| {
                Some(ServerReason::Probing.because("its handoff port has not answered yet"))
            }),
        }
    }

    fn verdict(
        self,
        sick_for: Option<Duration>,
        now: Duration,
    ) -> (Availability, Cause<ServerReason>) {
        let Self { facts, probe, rules } = self;
        if self.is_dead() {
            return (
                Availability::Gone,
                ServerReason::PodStopped.because("its pod's container is not running"),
            );
        }
        let silence = self.silence();
        let is_unready = facts.pod.as_ref().is_some_and(|pod| !pod.facts.ready);
        let illness = self.is_sick().then(|| match &silence {
            Some(silence) if !is_unready => silence.clone(),
            _ => ServerReason::PodNotReady.because("its pod is not ready"),
        });
        let shutting_down = probe.is_some_and(|probe| probe.draining);
        let drain = facts.drain.clone().or_else(|| {
            shutting_down
                .then(|| ServerReason::ShuttingDown.because("its process is shutting down"))
        });

        let patience = Duration::from(rules.failover_after);
        let long_sick = sick_for.is_some_and(|time| time >= patience);
        let long_silent =
            probe.and_then(|probe| probe.silent_since).is_some_and(|since| now - since >= patience);
        let presumed_dead = match self.can_ask() {
            true => long_silent && (long_sick || sick_for.is_some() && facts.is_deleting()),
            false => long_sick && (silence.is_some() || !facts.is_deleting()),
        };
        match (silence, drain, illness) {
            (.., Some(illness)) if presumed_dead => (Availability::Failed, illness),
            (Some(silence), _, illness) => (Availability::Unready, illness.unwrap_or(silence)),
            (None, Some(drain), _) => (Availability::Draining, drain),
            (None, None, Some(illness)) if long_sick => (Availability::Draining, illness),
            (None, None, Some(illness)) => (Availability::Unready, illness),
            (None, None, None) => self.verdict_if_well(),
        }
    }

    fn verdict_if_well(self) -> (Availability, Cause<ServerReason>) {
        let facts = self.facts;
        let unwanted = facts.cordoned || facts.problem.is_some();
        match (facts.doomed.clone(), facts.problem.clone()) {
            (Some(doomed), _) if unwanted => (Availability::Draining, doomed),
            (_, Some(problem)) => (Availability::Cordoned, problem),
            _ if facts.address.is_none() => {
                (Availability::Unready, ServerReason::PodNotReady.because("its pod has no IP"))
            }
            _ if facts.cordoned => {
                (Availability::Cordoned, ServerReason::Cordoned.because("spec.cordon is set"))
            }
            _ if facts.is_gated() => (
                Availability::LastResort,
                ServerReason::AwaitingGate.because("its pod's readiness gate is not open yet"),
            ),
            (Some(doomed), _) => (Availability::Doomed, doomed),
            _ if facts.outdated => (
                Availability::Outdated,
                ServerReason::Outdated.because(
                    "the revision that stays is ready, and gets the sessions that fit on it",
                ),
            ),
            _ => (Availability::Open, ServerReason::Ready.because("")),
        }
    }
}
