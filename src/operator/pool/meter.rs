//! Turns what happens in a pool into metrics, events and log lines.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Scope;
use crate::api::reason::{Cause, ErrorReason, LossReason, Named, WarningReason};
use crate::api::{ServerPhase, Session, SessionPhase};
use crate::control::records::Identity;
use crate::control::{Controller, Report, Scaling, Servers, Sessions, Step};
use crate::engine::{Link, Reason, Totals};
use crate::operator::metrics::Metrics;

const BALANCE_INTERVAL: Duration = Duration::from_secs(1);

/// A pool's series exist for as long as its meter does.
pub struct Meter {
    scope: Arc<Scope>,
    counted: Totals,
    servers: HashSet<String>,
    links: Vec<Link>,
    balance_due: Instant,
}

impl Meter {
    /// Counters start at zero rather than absent, so that `increase` sees their first step.
    pub fn new(scope: Arc<Scope>) -> Self {
        let meter = Self {
            scope,
            counted: Totals::default(),
            servers: HashSet::new(),
            links: Vec::new(),
            balance_due: Instant::now(),
        };
        let metrics = meter.metrics();
        for reason in Reason::MOVES {
            metrics.moves.with_label_values(&meter.labels_and(reason.name()));
        }
        for reason in LossReason::ALL.map(Named::name) {
            metrics.state_lost.with_label_values(&meter.labels_and(reason));
        }
        for step in [Step::Prepare, Step::Freeze, Step::Load, Step::Activate] {
            metrics.handoff_failures.with_label_values(&meter.labels_and(step.name()));
        }
        for histogram in
            [&metrics.placement_duration, &metrics.handoff_duration, &metrics.handoff_pause]
        {
            histogram.with_label_values(&meter.labels());
        }
        metrics.errors.with_label_values(&meter.labels_and(ErrorReason::SessionWrite.name()));
        meter.count_observations(0);
        meter
    }

    pub fn count_observations(&self, count: usize) {
        self.metrics().observations.with_label_values(&self.labels()).inc_by(count as u64);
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
                metrics.handoff_failures.with_label_values(&self.labels_and(step.name())).inc();
                self.warn(session, &WarningReason::HandoffFailed.because(step.explain(&cause)));
            }
            Report::StateLost(Cause { reason, message }) => {
                metrics.state_lost.with_label_values(&self.labels_and(reason.name())).inc();
                self.warn(session, &WarningReason::StateLost.because(message));
            }
            Report::Warning(cause) => self.warn(session, &cause),
        }
    }

    /// Brings the pool's counters and gauges up to date.
    pub fn read(&mut self, controller: &mut Controller, servers_changed: bool) {
        self.metrics()
            .rollout_held
            .with_label_values(&self.labels())
            .set(controller.is_holding_a_rollout().into());
        let (servers, sessions, scaling) = controller.parts();
        self.read_sessions(sessions);
        self.read_scaling(scaling);
        if servers_changed {
            self.read_servers(servers, sessions);
        }
        let began = Instant::now();
        if began >= self.balance_due {
            // With links this looks at every session, so it gets at most a hundredth of the time.
            self.read_balance(sessions);
            self.balance_due = began + (began.elapsed() * 100).max(BALANCE_INTERVAL);
        }
    }

    fn read_sessions(&mut self, sessions: &mut Sessions) {
        let now = sessions.engine().totals();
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
                .with_label_values(&self.labels_and(phase.name()))
                .set(sessions.count(phase) as i64);
        }
        metrics.late_slots.with_label_values(&self.labels()).inc_by(sessions.take_late_slots());
        metrics.quarantined.with_label_values(&self.labels()).set(sessions.quarantined() as i64);
        metrics
            .last_loss
            .with_label_values(&self.labels())
            .set(sessions.last_loss().map_or(0, jiff::Timestamp::as_second));
        metrics.queue_depth.with_label_values(&self.labels()).set(sessions.backlog() as i64);
    }

    fn read_servers(&mut self, servers: &Servers, sessions: &Sessions) {
        let names = servers.iter().map(|server| server.name().to_owned()).collect();
        let former = std::mem::replace(&mut self.servers, names);
        let metrics = self.metrics();
        // Removing a series that was never made is no fault.
        for name in former.difference(&self.servers) {
            let _ = metrics.server_load.remove_label_values(&self.labels_and(name));
            let _ = metrics.server_capacity.remove_label_values(&self.labels_and(name));
        }
        for server in servers.iter() {
            let labels = self.labels_and(server.name());
            metrics
                .server_load
                .with_label_values(&labels)
                .set(sessions.usage(server.uid()).load.get());
            match server.facts.offer.capacity {
                Some(capacity) => {
                    metrics.server_capacity.with_label_values(&labels).set(capacity.get())
                }
                None => drop(metrics.server_capacity.remove_label_values(&labels)),
            }
        }
        for phase in ServerPhase::ALL {
            let count = servers.count(phase);
            metrics.servers.with_label_values(&self.labels_and(phase.name())).set(count as i64);
        }
        metrics
            .no_room_to_drain
            .with_label_values(&self.labels())
            .set(servers.undrainable(sessions).is_some().into());
        metrics
            .failover_held
            .with_label_values(&self.labels())
            .set(servers.is_failover_held().into());
    }

    fn read_balance(&mut self, sessions: &mut Sessions) {
        let gauges = sessions.gauges();
        let former = std::mem::replace(&mut self.links, sessions.engine().policy().links.clone());
        let (metrics, [namespace, pool]) = (self.metrics(), self.labels());
        if former != self.links {
            for Link { sites: [from, to], .. } in &former {
                let _ = metrics.link_load.remove_label_values(&[namespace, pool, from, to]);
            }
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

    fn read_scaling(&self, scaling: &mut Scaling) {
        let metrics = self.metrics();
        let labels = self.labels();
        match scaling.wanted() {
            Some(wanted) => metrics.wanted_servers.with_label_values(&labels).set(wanted.into()),
            None => drop(metrics.wanted_servers.remove_label_values(&labels)),
        }
        let Some(fleet) = scaling.take_fleet_costs() else {
            return drop(metrics.service_cost.remove_label_values(&labels));
        };
        metrics.server_moves.with_label_values(&labels).inc_by(fleet.moves);
        metrics.server_move_cost.with_label_values(&labels).inc_by(fleet.movement_cost);
        metrics.service_cost.with_label_values(&labels).set(fleet.service_cost);
    }

    fn warn(&self, session: &Identity, cause: &Cause<WarningReason>) {
        tracing::warn!(session = &*session.name, reason = cause.reason.name(), "{}", cause.message);
        if !self
            .scope
            .context
            .events
            .warn(session.reference::<Session>(&self.scope.namespace), cause)
        {
            self.metrics()
                .errors
                .with_label_values(&self.labels_and(ErrorReason::EventDropped.name()))
                .inc();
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
