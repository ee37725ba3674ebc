//! Changes a pool's workloads: for its `scaling`, how many pods there are; for its `fleet`, where.

mod fleet;
mod planner;
mod replicas;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fleet::Fleet;
pub use replicas::RETIRING;
use replicas::{Need, Replicas};

use super::effect::{Effect, Scale};
use super::records::Objects;
use super::servers::{ServerView, Servers};
use super::sessions::Sessions;
use crate::api::reason::{Cause, ScalingReason};
use crate::api::{ServerPoolSpec, Site};
use crate::engine::{Load, Point, Slot};

/// Between requests about workloads, while there is nothing to hurry for.
const INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Scaling {
    replicas: Replicas,
    /// The pods that `spec.scaling` asks for.
    wanted: Option<u32>,
    fleet: Option<Fleet>,
    in_flight: bool,
    next_request: Duration,
    planned_in: Option<Slot>,
}

pub struct FleetCosts {
    pub moves: u64,
    pub movement_cost: f64,
    pub service_cost: f64,
}

impl Scaling {
    pub fn wanted(&self) -> Option<u32> {
        self.wanted
    }

    /// The fleet's moves and their cost since the last call, and its service cost now.
    pub fn take_fleet_costs(&mut self) -> Option<FleetCosts> {
        self.fleet.as_mut().map(|fleet| FleetCosts {
            moves: std::mem::take(&mut fleet.moves),
            movement_cost: std::mem::take(&mut fleet.planner.movement_cost),
            service_cost: fleet.planner.service_cost,
        })
    }

    /// Whether the workload would be made larger for sessions that lack room.
    pub(super) fn can_grow(&self, spec: &ServerPoolSpec, servers: &Servers) -> bool {
        let rules = spec.scaling.as_ref().filter(|rules| rules.workload.is_some());
        rules.is_some_and(|rules| counted(spec, servers).len() < rules.max_replicas as usize)
            && !matches!(self.replicas.outcome, Some(Err(_)))
    }

    /// All that other parts read of this one, to tell when they are out of date.
    pub(super) fn outputs(&self) -> impl PartialEq + use<> {
        (self.retiring().clone(), self.outcome(), self.positions().clone())
    }

    /// The UIDs of the pods that are being emptied in order to be removed.
    pub(super) fn retiring(&self) -> &BTreeSet<String> {
        self.fleet.as_ref().map_or(&self.replicas.retiring, |fleet| &fleet.retiring)
    }

    /// Whether the workloads can be read and changed; `None` until that is known.
    pub(super) fn outcome(&self) -> Option<Result<(), Cause<ScalingReason>>> {
        self.fleet.as_ref().map_or_else(|| self.replicas.outcome.clone(), Fleet::outcome)
    }

    /// Where each mobile server is, by UID.
    pub(super) fn positions(&self) -> &BTreeMap<String, Point> {
        static NONE: BTreeMap<String, Point> = BTreeMap::new();
        self.fleet.as_ref().map_or(&NONE, |fleet| &fleet.planner.positions)
    }

    /// The answer about a fleet's site, or about the one workload of `scaling`.
    pub(super) fn answered(
        &mut self,
        site: Option<String>,
        answer: Result<Scale, Cause<ScalingReason>>,
    ) {
        self.in_flight = false;
        match (site, &mut self.fleet) {
            (None, _) => self.replicas.answered(answer),
            (Some(name), Some(fleet)) => {
                if let Some(site) = fleet.spec.sites.iter().position(|site| site.name == name) {
                    fleet.answered(site, answer);
                }
                if fleet.unread().is_some() {
                    self.next_request = Duration::ZERO;
                }
            }
            (Some(_), None) => {}
        }
    }

    /// The next workload to read or to change, if it is time for one.
    pub(super) fn step(
        &mut self,
        spec: &ServerPoolSpec,
        servers: &Servers,
        sessions: &Sessions,
        objects: &Objects,
        now: Duration,
    ) -> Option<Effect> {
        self.follow(spec);
        let staying = counted(spec, servers);
        let slot = sessions.engine().slot();
        if let Some(fleet) = &mut self.fleet
            && self.planned_in.replace(slot) != Some(slot)
        {
            let stored = |server: &ServerView| objects.servers.get(server.name())?.status.position;
            fleet.planner.step(spec, sessions, &staying, stored);
        }
        if self.in_flight || now < self.next_request {
            return None;
        }

        let pods: Vec<_> =
            staying.into_iter().map(|pod| (pod, sessions.usage(pod.uid()))).collect();
        let marked =
            if self.retiring().is_empty() { BTreeSet::new() } else { marked_pods(objects) };
        let mut effect = None;
        if let Some((rules, capacity)) = spec.scaling.as_ref().zip(spec.capacity) {
            let (servers, waiting) = sessions.need(Load::new(capacity));
            let change = self.replicas.step(rules, &Need { servers, waiting }, &pods, &marked, now);
            effect = rules.workload.clone().map(|workload| Effect::Scale {
                site: None,
                workload,
                change,
            });
        } else if let Some((rules, fleet)) = spec.fleet.as_ref().zip(self.fleet.as_mut()) {
            effect = fleet.step(rules, &pods, &marked, now).and_then(|(site, change)| {
                let Site { name, workload, .. } = spec.sites[site].clone();
                Some(Effect::Scale { site: Some(name), workload: workload?, change })
            });
        }
        self.in_flight = effect.is_some();
        self.next_request = now + INTERVAL;
        self.wanted = spec.scaling.as_ref().map(|_| self.replicas.wanted);
        effect
    }

    /// Starts afresh where the spec calls for it.
    fn follow(&mut self, spec: &ServerPoolSpec) {
        if self.fleet.as_ref().map(|fleet| &fleet.spec) != spec.fleet.as_ref().map(|_| spec) {
            self.fleet = spec.fleet.as_ref().map(|rules| Fleet::new(spec, rules));
        }
        if spec.scaling.as_ref().is_none_or(|rules| rules.workload.is_none()) {
            self.replicas = Replicas::default();
        }
    }
}

/// The UIDs of the pods that Kubernetes has been told to remove first.
fn marked_pods(objects: &Objects) -> BTreeSet<String> {
    let marked = objects.pods.values().filter(|pod| pod.deletion_cost == Some(RETIRING));
    marked.map(|pod| pod.id.uid.to_string()).collect()
}

/// The servers that count towards a workload's replicas. A pod that has ended is no replica, though
/// it stays until it is collected, and neither is one that merely has the same labels.
fn counted<'a>(spec: &ServerPoolSpec, servers: &'a Servers) -> Vec<&'a ServerView> {
    let is_replica = |server: &&ServerView| match &server.facts.pod {
        Some(pod) => spec.selector.is_some() && !pod.facts.deleting && !pod.facts.ended,
        None => spec.selector.is_none(),
    };
    let mut counted: Vec<_> = servers.iter().filter(is_replica).collect();
    if let Some(workload) = spec.scaling.as_ref().and_then(|rules| rules.workload.as_ref()) {
        let is_own = |server: &&ServerView| {
            server.facts.revision().is_some_and(|revision| {
                workload.name == revision.workload || workload.name == revision.name
            })
        };
        if counted.iter().any(is_own) {
            counted.retain(is_own);
        }
    }
    counted
}
