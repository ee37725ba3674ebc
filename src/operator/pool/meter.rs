//! Turns what happens in a pool into metrics, events and log lines.

use std::collections::HashSet;
use std::sync::Arc;

use super::Scope;
use super::fleet::Fleet;
use super::health::Standing;
use crate::api::{ServerPhase, Session, SessionPhase};
use crate::engine::{Link, Reason, Totals};
use crate::handoff::machine::Step;
use crate::operator::coordinator::{Coordinator, Loss, Report};
use crate::operator::metrics::Metrics;
use crate::operator::records::Identity;

/// A pool's series exist for as long as its meter does.
pub struct Meter {
    scope: Arc<Scope>,
    counted: Totals,
    servers: HashSet<String>,
    links: Vec<Link>,
}

impl Meter {
    /// Counters start at zero rather than absent, so that `increase` sees their first step.
    pub fn new(scope: Arc<Scope>) -> Self {
        let meter =
            Self { scope, counted: Totals::default(), servers: HashSet::new(), links: Vec::new() };
        let metrics = meter.metrics();
        for reason in Reason::MOVES {
            metrics.moves.with_label_values(&meter.labels_and(reason.name()));
        }
        for reason in [Loss::GONE, Loss::UNREADY] {
            metrics.state_lost.with_label_values(&meter.labels_and(reason));
        }
        for step in [Step::Prepare, Step::Freeze, Step::Load, Step::Activate] {
            metrics.handoff_failures.with_label_values(&meter.labels_and(&format!("{step:?}")));
        }
        for histogram in
            [&metrics.placement_duration, &metrics.handoff_duration, &metrics.handoff_pause]
        {
            histogram.with_label_values(&meter.labels());
        }
        metrics.errors.with_label_values(&meter.labels_and("SessionWrite"));
        meter.count(0, 0);
        meter
    }

    pub fn count(&self, late_slots: u64, observations: usize) {
        self.metrics().late_slots.with_label_values(&self.labels()).inc_by(late_slots);
        self.metrics().observations.with_label_values(&self.labels()).inc_by(observations as u64);
    }

    pub fn report(&self, session: &Identity, report: Report) {
        let metrics = self.metrics();
        match report {
            Report::Placed { waited } => {
                tracing::debug!(session = &*session.name, "placed");
                metrics
                    .placement_duration
                    .with_label_values(&self.labels())
                    .observe(waited.as_secs_f64());
            }
            Report::Moved { from, to, reason } => {
                tracing::info!(session = &*session.name, from, to, reason = reason.name(), "moved");
                metrics.moves.with_label_values(&self.labels_and(reason.name())).inc();
            }
            Report::HandedOff { took, paused } => {
                metrics
                    .handoff_duration
                    .with_label_values(&self.labels())
                    .observe(took.as_secs_f64());
                metrics
                    .handoff_pause
                    .with_label_values(&self.labels())
                    .observe(paused.as_secs_f64());
            }
            Report::StepFailed { step, cause } => {
                metrics
                    .handoff_failures
                    .with_label_values(&self.labels_and(&format!("{step:?}")))
                    .inc();
                self.warn(session, "HandoffFailed", &format!("{step:?}: {cause}"));
            }
            Report::StateLost(Loss { reason, message }) => {
                metrics.state_lost.with_label_values(&self.labels_and(reason)).inc();
                self.warn(session, "StateLost", &message);
            }
            Report::Warning { reason, message } => self.warn(session, reason, &message),
        }
    }

    /// Brings the pool's counters and gauges up to date.
    pub fn read_pool(&mut self, coordinator: &Coordinator) {
        let now = coordinator.engine().totals();
        let before = std::mem::replace(&mut self.counted, now);
        let metrics = self.metrics();
        for (counter, gain) in [
            (&metrics.hold_cost, now.hold_cost - before.hold_cost),
            (&metrics.move_cost, now.move_cost - before.move_cost),
            (&metrics.sampled_cost, now.sampled_cost - before.sampled_cost),
            (&metrics.sampled_optimal_cost, now.sampled_optimal_cost - before.sampled_optimal_cost),
        ] {
            counter.with_label_values(&self.labels()).inc_by(gain.0.max(0.0));
        }
        metrics
            .reallocation_cost
            .with_label_values(&self.labels())
            .inc_by(now.reallocation_cost - before.reallocation_cost);
        for phase in SessionPhase::ALL {
            metrics
                .sessions
                .with_label_values(&self.labels_and(&format!("{phase:?}")))
                .set(coordinator.sessions_in(phase) as i64);
        }
        metrics.queue_depth.with_label_values(&self.labels()).set(coordinator.backlog() as i64);
    }

    /// Brings the servers' gauges up to date.
    pub fn read_servers(
        &mut self,
        coordinator: &Coordinator,
        standings: &[Standing],
        failover_held: bool,
    ) {
        let names = standings.iter().map(|standing| standing.seat.holder.name.clone()).collect();
        let former = std::mem::replace(&mut self.servers, names);
        let metrics = self.metrics();
        // Removing a series that was never made is no fault.
        for name in former.difference(&self.servers) {
            let _ = metrics.server_load.remove_label_values(&self.labels_and(name));
            let _ = metrics.server_capacity.remove_label_values(&self.labels_and(name));
        }
        for Standing { seat, .. } in standings {
            let labels = self.labels_and(&seat.holder.name);
            metrics
                .server_load
                .with_label_values(&labels)
                .set(coordinator.usage(&seat.holder.uid).load.get());
            match seat.offer.capacity {
                Some(capacity) => {
                    metrics.server_capacity.with_label_values(&labels).set(capacity.get())
                }
                None => drop(metrics.server_capacity.remove_label_values(&labels)),
            }
        }
        for phase in ServerPhase::ALL {
            let count = standings.iter().filter(|standing| standing.phase == phase).count();
            metrics
                .servers
                .with_label_values(&self.labels_and(&format!("{phase:?}")))
                .set(count as i64);
        }
        metrics.failover_held.with_label_values(&self.labels()).set(failover_held.into());
    }

    /// Brings the gauges of balance and packing up to date.
    pub fn read_gauges(&mut self, coordinator: &mut Coordinator) {
        let gauges = coordinator.gauges();
        let former =
            std::mem::replace(&mut self.links, coordinator.engine().policy().links.clone());
        let (metrics, [namespace, pool]) = (self.metrics(), self.labels());
        for Link { sites: [from, to], .. } in former.iter().filter(|_| former != self.links) {
            let _ = metrics.link_load.remove_label_values(&[namespace, pool, from, to]);
        }
        for (Link { sites: [from, to], .. }, load) in self.links.iter().zip(gauges.links) {
            metrics.link_load.with_label_values(&[namespace, pool, from, to]).set(load);
        }
        metrics.peak_load.with_label_values(&self.labels()).set(gauges.peak);
        metrics.peak_load_bound.with_label_values(&self.labels()).set(gauges.peak_lower_bound);
        metrics.active_servers.with_label_values(&self.labels()).set(gauges.active_servers as i64);
        metrics
            .active_servers_bound
            .with_label_values(&self.labels())
            .set(gauges.active_servers_lower_bound as i64);
    }

    /// Takes over what the fleet has counted since the last time.
    pub fn read_fleet(&self, fleet: Option<&mut Fleet>) {
        let (metrics, labels) = (self.metrics(), self.labels());
        let Some(fleet) = fleet else {
            return drop(metrics.service_cost.remove_label_values(&labels));
        };
        metrics.server_moves.with_label_values(&labels).inc_by(std::mem::take(&mut fleet.moves));
        metrics
            .server_move_cost
            .with_label_values(&labels)
            .inc_by(std::mem::take(&mut fleet.planner.movement_cost));
        metrics.service_cost.with_label_values(&labels).set(fleet.planner.service_cost);
    }

    pub fn set_wanted(&self, wanted: Option<u32>) {
        match wanted {
            Some(wanted) => {
                self.metrics().wanted_servers.with_label_values(&self.labels()).set(wanted.into())
            }
            None => drop(self.metrics().wanted_servers.remove_label_values(&self.labels())),
        }
    }

    fn warn(&self, session: &Identity, reason: &str, message: &str) {
        tracing::warn!(session = &*session.name, reason, "{message}");
        if !self.scope.context.events.warn(
            session.reference::<Session>(&self.scope.namespace),
            reason,
            message,
        ) {
            self.metrics().errors.with_label_values(&self.labels_and("EventDropped")).inc();
        }
    }

    fn metrics(&self) -> &Metrics {
        &self.scope.context.metrics
    }

    fn labels(&self) -> [&str; 2] {
        [&self.scope.namespace, &self.scope.name]
    }

    fn labels_and<'a>(&'a self, third: &'a str) -> [&'a str; 3] {
        [&self.scope.namespace, &self.scope.name, third]
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.metrics().forget(&[("namespace", &self.scope.namespace), ("pool", &self.scope.name)]);
    }
}
