//! Judges each server: does it take sessions, keep them, hand them over, or lose them?

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::facts::ServerFacts;
use super::probes::{Probe, Probes};
use crate::api::reason::{Cause, Named, ServerReason};
use crate::api::{MigrationPolicy, ServerPhase};
use crate::engine::Availability;

/// The verdict on a server.
pub struct ServerHealth {
    pub availability: Availability,
    pub phase: ServerPhase,
    pub cause: Cause<ServerReason>,
    /// The process that answers for it, in a pool with a handoff.
    pub instance: Option<String>,
}

#[derive(Default)]
pub(super) struct Judge {
    /// Counted from when this leader saw it, never from a timestamp: time in which the operator
    /// could not see does not count against a server.
    sick_since: HashMap<String, Duration>,
    /// So many servers are sick that the fault is more likely shared, or the operator's own.
    failover_held: bool,
}

impl Judge {
    pub fn is_counting_down(&self) -> bool {
        !self.sick_since.is_empty() || self.failover_held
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
        let is_sick = |server: &ServerFacts| match &server.pod {
            Some(pod) => !pod.facts.ready,
            None => probes.of(server).is_some_and(Probe::is_silent),
        };
        let living = servers.iter().map(|server| &**server).filter(|server| !server.dead);
        let (mut sick, well): (Vec<_>, Vec<_>) = living.partition(|server| is_sick(server));
        // A pod that is only starting up is no sign of anything.
        sick.retain(|server| occupied.contains(&server.holder.uid));
        self.failover_held = sick.len() > well.len() && (well.is_empty() || !share_a_node(&sick));
        let earlier = std::mem::take(&mut self.sick_since);
        for uid in sick.iter().map(|server| &server.holder.uid).filter(|_| !self.failover_held) {
            self.sick_since.insert(uid.clone(), earlier.get(uid).copied().unwrap_or(now));
        }

        let mut instances = HashSet::new();
        let judge = |server: &Arc<ServerFacts>| {
            let probe = probes.of(server);
            let instance = probe.and_then(|probe| probe.instance.clone());
            let twin = instance.clone().is_some_and(|instance| !instances.insert(instance));
            let sick_for = self.sick_since.get(&server.holder.uid).map(|since| now - *since);
            let (availability, cause) = match twin {
                true => (
                    Availability::Unready,
                    ServerReason::Duplicate
                        .because("an older Server has the same process behind it"),
                ),
                false => verdict(server, probe, is_sick(server), sick_for, rules),
            };
            let phase = match availability {
                Availability::Open | Availability::Outdated => ServerPhase::Ready,
                Availability::Cordoned if server.problem.is_none() => ServerPhase::Cordoned,
                Availability::Draining => ServerPhase::Draining,
                _ => ServerPhase::NotReady,
            };
            ServerHealth { availability, phase, cause, instance: instance.filter(|_| !twin) }
        };
        servers.iter().map(judge).collect()
    }
}

fn share_a_node(servers: &[&ServerFacts]) -> bool {
    let nodes: HashSet<_> = servers
        .iter()
        .map(|server| server.pod.as_ref().and_then(|pod| pod.facts.node.as_ref()))
        .collect();
    nodes.len() == 1 && !nodes.contains(&None)
}

fn verdict(
    server: &ServerFacts,
    probe: Option<&Probe>,
    sick: bool,
    sick_for: Option<Duration>,
    rules: &MigrationPolicy,
) -> (Availability, Cause<ServerReason>) {
    let silence = match probe.map(|probe| &probe.failure) {
        _ if rules.handoff.is_none() => None,
        Some(failure) => failure.clone(),
        None => Some(server.problem.clone().unwrap_or_else(|| {
            ServerReason::Probing.because("its handoff port has not answered yet")
        })),
    };
    let illness = sick.then(|| match (&server.pod, &silence) {
        (None, Some(silence)) => silence.clone(),
        _ => ServerReason::PodNotReady.because("its pod is not ready"),
    });
    let drain = server.drain.clone().or_else(|| {
        probe
            .filter(|probe| probe.draining)
            .map(|_| ServerReason::ShuttingDown.because("its process is shutting down"))
    });

    if server.dead {
        return (
            Availability::Gone,
            ServerReason::PodStopped.because("its pod's container is not running"),
        );
    }
    if let Some((illness, overdue)) =
        illness.clone().zip(sick_for.and_then(|time| time.checked_sub(rules.failover_after.into())))
    {
        // One that still answers gets the chance to hand its sessions over, state and all.
        let cooperates = rules.handoff.is_some()
            && silence.is_none()
            && overdue < Duration::from(rules.timeout) * 2;
        return (if cooperates { Availability::Draining } else { Availability::Failed }, illness);
    }
    match (silence, drain, illness, server.problem.clone()) {
        (Some(silence), _, illness, _) => (Availability::Unready, illness.unwrap_or(silence)),
        (None, Some(drain), ..) => (Availability::Draining, drain),
        (None, None, Some(illness), _) => (Availability::Unready, illness),
        (None, None, None, Some(problem)) => (Availability::Cordoned, problem),
        _ if server.address.is_none() => {
            (Availability::Unready, ServerReason::PodNotReady.because("its pod has no IP"))
        }
        _ if server.cordoned => {
            (Availability::Cordoned, ServerReason::Cordoned.because("spec.cordon is set"))
        }
        _ if server.outdated => (
            Availability::Outdated,
            ServerReason::Outdated
                .because("a newer revision is ready, and gets the sessions that fit on it"),
        ),
        _ => (Availability::Open, ServerReason::Ready.because("")),
    }
}
