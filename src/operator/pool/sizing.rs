//! The part of a pool's task that changes workloads: for its `scaling`, or for its `fleet`.

use std::collections::BTreeSet;
use std::time::Duration;

use super::fleet::Fleet;
use super::health::Standing;
use super::roster::Why;
use super::scaler::{Need, RETIRING, Scaler};
use super::{Done, PoolTask};
use crate::engine::{Load, Point, Slot};
use crate::operator::cluster::Scale;
use crate::operator::coordinator::Now;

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

impl Sizing {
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
                fleet
                    .spec
                    .sites
                    .iter()
                    .position(|site| site.name == name)
                    .into_iter()
                    .zip([answer])
                    .for_each(|(site, answer)| fleet.answered(site, answer));
                self.next_request =
                    if fleet.unread().is_some() { Duration::ZERO } else { self.next_request };
            }
            (Some(_), None) => {}
        }
    }
}

impl PoolTask {
    pub(super) fn resize(&mut self, now: Now) {
        let Some((spec, coordinator)) = self.spec.as_ref().zip(self.coordinator.as_mut()) else {
            return;
        };
        let (sizing, store) = (&mut self.sizing, &self.scope.context.store);
        let before = (
            sizing.retiring().clone(),
            sizing.outcome(),
            sizing.fleet.as_ref().map(|fleet| fleet.planner.positions.clone()),
        );
        if sizing.fleet.as_ref().map(|fleet| &fleet.spec) != spec.fleet.as_ref().map(|_| spec) {
            sizing.fleet = spec.fleet.as_ref().map(|rules| Fleet::new(spec, rules));
        }
        if spec.scaling.as_ref().is_none_or(|rules| rules.workload.is_none()) {
            sizing.scaler = Scaler::default();
        }
        let staying = self
            .standings
            .iter()
            .filter(|standing| standing.seat.pod.as_ref().is_none_or(|pod| !pod.facts.deleting));
        let staying: Vec<_> = staying
            .filter(|standing| standing.seat.pod.is_some() == spec.selector.is_some())
            .collect();
        let slot = coordinator.engine().slot();
        if let Some(fleet) = &mut sizing.fleet
            && sizing.planned_in.replace(slot) != Some(slot)
        {
            let stored = |standing: &Standing| {
                store
                    .namespace(&self.scope.namespace)?
                    .servers
                    .get(&standing.seat.holder.name)?
                    .status
                    .position
            };
            fleet.planner.step(spec, coordinator, &staying, stored);
        }

        let mut request = None;
        if !sizing.in_flight && now.elapsed >= sizing.next_request {
            sizing.next_request = now.elapsed + INTERVAL;
            let pods: Vec<_> = staying
                .iter()
                .map(|standing| (*standing, coordinator.usage(&standing.seat.holder.uid)))
                .collect();
            let marked = store
                .namespace(&self.scope.namespace)
                .filter(|_| !sizing.retiring().is_empty())
                .map(|namespace| {
                    namespace
                        .pods
                        .iter()
                        .filter(|pod| pod.deletion_cost == Some(RETIRING))
                        .map(|pod| pod.id.uid.to_string())
                        .collect()
                });
            let marked = marked.unwrap_or_default();
            if let Some((rules, capacity)) = spec.scaling.as_ref().zip(spec.capacity) {
                let (servers, waiting) = coordinator.need(Load::new(capacity));
                let change = sizing.scaler.step(
                    rules,
                    &Need { servers, waiting },
                    &pods,
                    &marked,
                    now.elapsed,
                );
                request = rules.workload.clone().map(|workload| (None, workload, change));
            } else if let Some((rules, fleet)) = spec.fleet.as_ref().zip(sizing.fleet.as_mut()) {
                let next = fleet.step(rules, &pods, &marked, now.elapsed);
                request = next.and_then(|(site, change)| {
                    Some((
                        Some(spec.sites[site].name.clone()),
                        spec.sites[site].workload.clone()?,
                        change,
                    ))
                });
            }
            sizing.in_flight = request.is_some();
            self.meter.iter().for_each(|meter| {
                meter.set_wanted(spec.scaling.as_ref().map(|_| sizing.scaler.wanted))
            });
        }
        self.meter.iter().for_each(|meter| meter.read_fleet(sizing.fleet.as_mut()));
        let changed = before
            != (
                sizing.retiring().clone(),
                sizing.outcome(),
                sizing.fleet.as_ref().map(|fleet| fleet.planner.positions.clone()),
            );
        if let Some((site, workload, change)) = request {
            let scope = self.scope.clone();
            self.spawn(
                async move { Done::Scaled(site, scope.scale(&workload, change.as_ref()).await) },
            );
        }
        if changed {
            self.read_roster(now);
        }
    }
}
