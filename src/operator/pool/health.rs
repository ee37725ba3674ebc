//! Judges each server: does it take sessions, keep them, hand them over, or lose them?

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use super::probes::{Probe, Probes};
use super::roster::{Seat, Why};
use crate::api::{MigrationPolicy, ServerPhase};
use crate::engine::{Availability, Offer};
use crate::operator::coordinator::{Member, Party};

/// A server and the verdict on it.
#[derive(Clone)]
pub struct Standing {
    pub seat: Seat,
    pub member: Member,
    pub phase: ServerPhase,
    pub why: Why,
}

#[derive(Default)]
pub struct Health {
    /// Counted from when this leader saw it, never from a timestamp: time in which the operator
    /// could not see does not count against a server.
    sick_since: HashMap<String, Duration>,
    /// So many servers are sick that the fault is more likely shared, or the operator's own.
    pub failover_held: bool,
}

impl Health {
    /// Whether the verdicts can change by the mere passing of time.
    pub fn is_counting(&self) -> bool {
        !self.sick_since.is_empty() || self.failover_held
    }

    pub fn judge(
        &mut self,
        seats: &[Seat],
        probes: &Probes,
        occupied: &BTreeSet<String>,
        rules: &MigrationPolicy,
        now: Duration,
    ) -> Vec<Standing> {
        let is_sick = |seat: &Seat| match &seat.pod {
            Some(pod) => !pod.facts.ready,
            None => probes.of(seat).is_some_and(Probe::is_silent),
        };
        let (sick, well): (Vec<_>, Vec<_>) =
            seats.iter().filter(|seat| !seat.dead).partition(|seat| is_sick(seat));
        // A pod that is only starting up is no sign of anything.
        let sick: Vec<_> =
            sick.into_iter().filter(|seat| occupied.contains(&seat.holder.uid)).collect();
        self.failover_held = sick.len() > well.len() && (well.is_empty() || !share_a_node(&sick));
        let earlier = std::mem::take(&mut self.sick_since);
        for uid in sick.iter().map(|seat| &seat.holder.uid).filter(|_| !self.failover_held) {
            self.sick_since.insert(uid.clone(), earlier.get(uid).copied().unwrap_or(now));
        }

        let mut instances = HashSet::new();
        let judge = |seat: &Seat| {
            let probe = probes.of(seat);
            let instance = probe.and_then(|probe| probe.instance.clone());
            let twin = instance.clone().is_some_and(|instance| !instances.insert(instance));
            let sick_for = self.sick_since.get(&seat.holder.uid).map(|since| now - *since);
            let (availability, why) = match twin {
                true => (
                    Availability::Unready,
                    ("Duplicate", "an older Server has the same process behind it".to_owned()),
                ),
                false => verdict(seat, probe, is_sick(seat), sick_for, rules),
            };
            let holder =
                crate::api::Holder { instance: instance.filter(|_| !twin), ..seat.holder.clone() };
            let party = Party {
                holder,
                address: seat.address.clone().unwrap_or_default(),
                endpoint: seat.endpoint.clone(),
            };
            let phase = match availability {
                Availability::Open | Availability::Outdated => ServerPhase::Ready,
                Availability::Cordoned if seat.problem.is_none() => ServerPhase::Cordoned,
                Availability::Draining => ServerPhase::Draining,
                _ => ServerPhase::NotReady,
            };
            Standing {
                seat: seat.clone(),
                member: Member { party, offer: Offer { availability, ..seat.offer.clone() } },
                phase,
                why,
            }
        };
        seats.iter().map(judge).collect()
    }
}

fn share_a_node(seats: &[&Seat]) -> bool {
    let nodes: HashSet<_> = seats
        .iter()
        .map(|seat| seat.pod.as_ref().and_then(|pod| pod.facts.node.as_ref()))
        .collect();
    nodes.len() == 1 && !nodes.contains(&None)
}

fn verdict(
    seat: &Seat,
    probe: Option<&Probe>,
    sick: bool,
    sick_for: Option<Duration>,
    rules: &MigrationPolicy,
) -> (Availability, Why) {
    let because = |reason, message: &str| (reason, message.to_owned());
    let silence = match probe.map(|probe| &probe.failure) {
        _ if rules.handoff.is_none() => None,
        Some(failure) => failure.clone(),
        None => Some(
            seat.problem
                .clone()
                .unwrap_or_else(|| because("Probing", "its handoff port has not answered yet")),
        ),
    };
    let illness = sick.then(|| match (&seat.pod, &silence) {
        (None, Some(silence)) => silence.clone(),
        _ => because("PodNotReady", "its pod is not ready"),
    });
    let drain = seat.drain.clone().or_else(|| {
        probe
            .filter(|probe| probe.draining)
            .map(|_| because("ShuttingDown", "its process is shutting down"))
    });

    if seat.dead {
        return (Availability::Gone, because("PodStopped", "its pod's container is not running"));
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
    match (silence, drain, illness, seat.problem.clone()) {
        (Some(silence), _, illness, _) => (Availability::Unready, illness.unwrap_or(silence)),
        (None, Some(drain), ..) => (Availability::Draining, drain),
        (None, None, Some(illness), _) => (Availability::Unready, illness),
        (None, None, None, Some(problem)) => (Availability::Cordoned, problem),
        _ if seat.address.is_none() => {
            (Availability::Unready, because("PodNotReady", "its pod has no IP"))
        }
        _ if seat.cordoned => (Availability::Cordoned, because("Cordoned", "spec.cordon is set")),
        _ if seat.outdated => (
            Availability::Outdated,
            because("Outdated", "a newer revision is ready, and gets the sessions that fit on it"),
        ),
        _ => (Availability::Open, because("Ready", "")),
    }
}
