//! What a pool's task does ten times a second: health, metrics, probes, sizing, claims and chores.

use std::time::Duration;

use tokio::time::Instant;

use super::PoolTask;
use super::chores::{Chore, Urgency};
use super::jobs::Done;
use super::roster::Seat;
use super::survey::Survey;
use crate::operator::coordinator::{Coordinator, Now};

const INTERVAL: Duration = Duration::from_millis(100);
const GAUGE_INTERVAL: Duration = Duration::from_secs(1);

impl PoolTask {
    /// Writes nothing unless it `may_write`.
    pub(super) fn keep_house(&mut self, now: Now, may_write: bool) {
        self.next_housekeeping = now.elapsed + INTERVAL;
        if self.untidy && self.roster.seats.iter().any(|seat| self.has_left(seat)) {
            self.read_roster(now);
        } else if self.health.is_counting() {
            self.judge(now);
        }
        self.update_metrics(now);
        if !self.coordinator.as_ref().is_some_and(Coordinator::is_retiring) {
            self.send_probes(now);
        }
        if may_write {
            self.resize(now);
        }
        if may_write && (self.untidy || self.token_due.is_some() || self.claims.is_busy()) {
            self.do_chores(now);
        }
    }

    /// Sends claimed sessions where they are wanted, and returns the claims' statuses to write.
    /// Those that are not written are found again.
    pub(super) fn steer_claims(&mut self, now: Now) -> Vec<(Urgency, Chore)> {
        let namespace = self.scope.context.store.namespace(&self.scope.namespace);
        let claims = namespace.map(|namespace| namespace.claims_in(&self.scope.name));
        match claims.zip(self.coordinator.as_mut()) {
            Some((claims, coordinator)) => self.claims.advance(&claims, coordinator, now),
            None => Vec::new(),
        }
    }

    /// Whether this is a pod that the pool no longer selects, and that has been emptied.
    fn has_left(&self, seat: &Seat) -> bool {
        let is_empty = |pool: &Coordinator| pool.usage(&seat.holder.uid).sessions == 0;
        seat.drain.as_ref().is_some_and(|why| why.0 == "PodNotSelected")
            && self.coordinator.as_ref().is_some_and(is_empty)
    }

    fn update_metrics(&mut self, now: Now) {
        let Some((meter, coordinator)) = self.meter.as_mut().zip(self.coordinator.as_mut()) else {
            return;
        };
        meter.read_pool(coordinator);
        if self.untidy {
            meter.read_servers(coordinator, &self.standings, self.health.failover_held);
        }
        if now.elapsed >= self.next_gauges {
            // With links these look at every session, so they get at most a hundredth of the time.
            let began = Instant::now();
            meter.read_gauges(coordinator);
            self.next_gauges = now.elapsed + (began.elapsed() * 100).max(GAUGE_INTERVAL);
        }
    }

    fn send_probes(&mut self, now: Now) {
        for (uid, endpoint) in self.probes.take_due(now.elapsed) {
            let scope = self.scope.clone();
            self.jobs.spawn(async move {
                let answer = scope.probe(&endpoint).await;
                Done::Probed(uid, endpoint, answer)
            });
        }
    }

    fn do_chores(&mut self, now: Now) {
        let Some(mut chores) = self.find_chores(now) else { return };
        chores.extend(self.steer_claims(now));
        self.untidy = !chores.is_empty();
        for chore in self.pacer.pick(chores, now.elapsed) {
            let scope = self.scope.clone();
            self.jobs.spawn(async move {
                // Losing to a newer version is no failure: the next round starts from that.
                let error = chore.run(&scope).await.err().filter(|error| !error.is_conflict());
                if let Some(error) = error.as_ref().filter(|error| !error.is_not_found()) {
                    scope.count_error(chore.key().0, error);
                }
                Done::Chore(chore.key(), error.is_none())
            });
        }
    }

    /// `None` once the pool of this name is no longer the one that the task was started for.
    fn find_chores(&self, now: Now) -> Option<Vec<(Urgency, Chore)>> {
        let namespace = self.scope.context.store.namespace(&self.scope.namespace)?;
        let pool = namespace.pools.get(&self.scope.name).map(|pool| &**pool);
        if pool.map(|pool| &pool.id.uid) != self.uid.as_ref() {
            return None;
        }
        let survey = Survey {
            name: &self.scope.name,
            pool,
            namespace: &namespace,
            standings: &self.standings,
            taken: &self.roster.taken,
            failover_held: self.health.failover_held,
            sizing: &self.sizing,
            coordinator: self.coordinator.as_ref(),
            now: now.wall,
        };
        let mut chores = if self.untidy { survey.chores() } else { Vec::new() };
        let needs_token = self.spec.as_ref().is_some_and(|spec| spec.migration.handoff.is_some())
            && self.token_due.is_some_and(|due| due <= now.elapsed);
        if let Some(pool) = pool.filter(|_| needs_token) {
            chores.push((Urgency::Now, Chore::PublishToken(pool.id.clone())));
        }
        Some(chores)
    }
}
