//! The part of a pool's task that changes workloads: for its `scaling`, or for its `fleet`.

use std::collections::BTreeSet;
use std::time::Duration;

use super::PoolTask;
use super::fleet::Fleet;
use super::health::Standing;
use super::jobs::Done;
use super::roster::Why;
use super::scaler::{Need, RETIRING, Scaler};
use crate::api::{ServerPoolSpec, Site, Workload};
use crate::engine::{Load, Point, Slot};
use crate::operator::cluster::Scale;
use crate::operator::coordinator::Now;
use crate::operator::store::Namespace;

/// Between requests about workloads, while there is nothing to hurry for.
const INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Sizing {
    scaler: Scaler,
    fleet: Option<Fleet>,
    in_flight: bool,
    next_request: Duration,
    planned_in: Option<Slot>,
}

/// A workload to read, and perhaps to change.
struct Order {
    /// Its site, in a fleet.
    site: Option<String>,
    workload: Workload,
    change: Option<Scale>,
}

impl Sizing {
    /// All of this that the roster and the statuses depend on, to tell when they are out of date.
    pub fn influence(&self) -> impl PartialEq + use<> {
        let positions = self.fleet.as_ref().map(|fleet| fleet.planner.positions.clone());
        (self.retiring().clone(), self.outcome(), positions)
    }

    /// The UIDs of the pods that are being emptied in order to be removed.
    pub fn retiring(&self) -> &BTreeSet<String> {
        self.fleet.as_ref().map_or(&self.scaler.retiring, |fleet| &fleet.retiring)
    }

    /// Whether the workloads can be read and changed; `None` until that is known.
    pub fn outcome(&self) -> Option<Result<(), Why>> {
        self.fleet.as_ref().map_or_else(|| self.scaler.outcome.clone(), Fleet::outcome)
    }

    /// Where the mobile server with this UID is.
    pub fn position(&self, uid: &str) -> Option<Point> {
        self.fleet.as_ref()?.planner.positions.get(uid).copied()
    }

    /// The answer about a fleet's site, or about the one workload of `scaling`.
    pub fn answered(&mut self, site: Option<String>, answer: Result<Scale, Why>) {
        self.in_flight = false;
        match (site, &mut self.fleet) {
            (None, _) => self.scaler.answered(answer),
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

    /// Starts afresh where the spec calls for it.
    fn follow(&mut self, spec: &ServerPoolSpec) {
        if self.fleet.as_ref().map(|fleet| &fleet.spec) != spec.fleet.as_ref().map(|_| spec) {
            self.fleet = spec.fleet.as_ref().map(|rules| Fleet::new(spec, rules));
        }
        if spec.scaling.as_ref().is_none_or(|rules| rules.workload.is_none()) {
            self.scaler = Scaler::default();
        }
    }
}

impl PoolTask {
    pub(super) fn resize(&mut self, now: Now) {
        let before = self.sizing.influence();
        if let Some(Order { site, workload, change }) = self.plan_size(now) {
            let scope = self.scope.clone();
            self.jobs.spawn(async move {
                Done::Scaled(site, scope.scale(&workload, change.as_ref()).await)
            });
        }
        if let Some(meter) = &self.meter {
            meter.read_fleet(self.sizing.fleet.as_mut());
        }
        if before != self.sizing.influence() {
            self.read_roster(now);
        }
    }

    fn plan_size(&mut self, now: Now) -> Option<Order> {
        let (spec, coordinator) = self.spec.as_ref().zip(self.coordinator.as_mut())?;
        let sizing = &mut self.sizing;
        let namespace = || self.scope.context.store.namespace(&self.scope.namespace);
        sizing.follow(spec);
        let is_staying = |standing: &&Standing| match &standing.seat.pod {
            Some(pod) => spec.selector.is_some() && !pod.facts.deleting,
            None => spec.selector.is_none(),
        };
        let staying: Vec<_> = self.standings.iter().filter(is_staying).collect();
        let slot = coordinator.engine().slot();
        if let Some(fleet) = &mut sizing.fleet
            && sizing.planned_in.replace(slot) != Some(slot)
        {
            let stored = |standing: &Standing| {
                namespace()?.servers.get(&standing.seat.holder.name)?.status.position
            };
            fleet.planner.step(spec, coordinator, &staying, stored);
        }
        if sizing.in_flight || now.elapsed < sizing.next_request {
            return None;
        }

        let usage = |standing: &Standing| coordinator.usage(&standing.seat.holder.uid);
        let pods: Vec<_> = staying.into_iter().map(|pod| (pod, usage(pod))).collect();
        let marked = namespace().filter(|_| !sizing.retiring().is_empty());
        let marked = marked.map(|namespace| marked_pods(&namespace)).unwrap_or_default();
        let mut order = None;
        if let Some((rules, capacity)) = spec.scaling.as_ref().zip(spec.capacity) {
            let (servers, waiting) = coordinator.need(Load::new(capacity));
            let need = Need { servers, waiting };
            let change = sizing.scaler.step(rules, &need, &pods, &marked, now.elapsed);
            order = rules.workload.clone().map(|workload| Order { site: None, workload, change });
        } else if let Some((rules, fleet)) = spec.fleet.as_ref().zip(sizing.fleet.as_mut()) {
            order = fleet.step(rules, &pods, &marked, now.elapsed).and_then(|(site, change)| {
                let Site { name, workload, .. } = spec.sites[site].clone();
                Some(Order { site: Some(name), workload: workload?, change })
            });
        }
        sizing.in_flight = order.is_some();
        sizing.next_request = now.elapsed + INTERVAL;
        if let Some(meter) = &self.meter {
            meter.set_wanted(spec.scaling.as_ref().map(|_| sizing.scaler.wanted));
        }
        order
    }
}

/// The UIDs of the pods that Kubernetes has been told to remove first.
fn marked_pods(namespace: &Namespace) -> BTreeSet<String> {
    let marked = namespace.pods.iter().filter(|pod| pod.deletion_cost == Some(RETIRING));
    marked.map(|pod| pod.id.uid.to_string()).collect()
}
