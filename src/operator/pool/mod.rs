//! One pool's task. It owns the pool's [`Coordinator`], feeds it from the store and from the
//! servers, and carries out its effects. The loop itself never waits for I/O.

mod chores;
mod claims;
mod fleet;
mod health;
mod housekeeping;
mod io;
mod jobs;
mod meter;
mod pacer;
mod planner;
mod probes;
mod roster;
mod scaler;
mod sizing;
mod survey;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

pub use io::Scope;

use super::coordinator::{Coordinator, Now, Settings};
use super::inbox::News;
use crate::api::{ServerPoolSpec, SessionPhase};
use claims::Claims;
use health::{Health, Standing};
use jobs::{Done, Jobs};
use meter::Meter;
use pacer::Pacer;
use probes::Probes;
use roster::{Reader, Roster};
use sizing::Sizing;

/// How long decisions wait, at the start, for every server's first inventory.
const WARM_UP: Duration = Duration::from_secs(1);
/// How long a retiring task waits for its handoffs. The next leader aborts those that outlast it.
const WIND_DOWN: Duration = Duration::from_secs(10);
/// How often the pool's Secret is made again while a server refuses the token.
const TOKEN_RETRY: Duration = Duration::from_secs(10);

/// Runs the pool with this UID, or with none stands in for one that is missing, until `retire`.
pub async fn run(scope: Scope, uid: Option<Arc<str>>, retire: CancellationToken) {
    let span = tracing::info_span!("pool", namespace = scope.namespace, pool = scope.name);
    PoolTask::new(Arc::new(scope), uid).run(&retire).instrument(span).await;
}

struct PoolTask {
    scope: Arc<Scope>,
    uid: Option<Arc<str>>,
    started: Instant,
    /// The last spec that could be used. Until there is one, the pool's sessions are left alone.
    spec: Option<ServerPoolSpec>,
    coordinator: Option<Coordinator>,
    roster: Roster,
    standings: Vec<Standing>,
    health: Health,
    probes: Probes,
    pacer: Pacer,
    sizing: Sizing,
    claims: Claims,
    next_gauges: Duration,
    /// A pool that does not exist has no series.
    meter: Option<Meter>,
    jobs: Jobs,
    /// When to make sure that the pool's Secret exists.
    token_due: Option<Duration>,
    /// Something that chores and gauges are worked out from may have changed.
    untidy: bool,
    next_housekeeping: Duration,
}

impl PoolTask {
    fn new(scope: Arc<Scope>, uid: Option<Arc<str>>) -> Self {
        Self {
            coordinator: uid
                .is_none()
                .then(|| Coordinator::without_pool(&scope.name, Now::default())),
            meter: uid.is_some().then(|| Meter::new(scope.clone())),
            scope,
            uid,
            started: Instant::now(),
            spec: None,
            roster: Roster::default(),
            standings: Vec::new(),
            health: Health::default(),
            probes: Probes::default(),
            pacer: Pacer::default(),
            sizing: Sizing::default(),
            claims: Claims::default(),
            next_gauges: Duration::ZERO,
            jobs: Jobs::default(),
            token_due: Some(Duration::ZERO),
            untidy: true,
            next_housekeeping: Duration::ZERO,
        }
    }

    async fn run(mut self, retire: &CancellationToken) {
        let mut inbox =
            self.scope.context.store.open_inbox(&self.scope.namespace, &self.scope.name);
        let mut done = Vec::new();
        let mut claims_are_read = false;
        let mut leave_by = None;
        loop {
            let now = self.now();
            let late = self.coordinator.as_mut().map_or(0, |coordinator| coordinator.advance(now));
            let mut news = inbox.take();
            if self.coordinator.is_none() && news.membership {
                // Sessions that came while the spec was unusable were not taken in.
                inbox =
                    self.scope.context.store.open_inbox(&self.scope.namespace, &self.scope.name);
                news = inbox.take();
            }
            if let Some(meter) = &self.meter {
                meter.count(late, news.observations.len());
            }
            self.take_news(news, now);
            done.extend(self.jobs.ended());
            self.take_answers(done.drain(..), now);

            if retire.is_cancelled() && leave_by.is_none() {
                leave_by = Some(now.elapsed + WIND_DOWN);
                if let Some(coordinator) = &mut self.coordinator {
                    coordinator.retire();
                }
            }
            let warm = now.elapsed >= WARM_UP || self.probes.are_complete();
            if warm && !claims_are_read && self.coordinator.is_some() {
                // Holds granted sessions where they are, before the algorithm can send them away.
                self.steer_claims(now);
                claims_are_read = true;
            }
            while let Some(effect) =
                self.coordinator.as_mut().filter(|_| warm).and_then(Coordinator::poll)
            {
                self.carry_out(effect, now);
            }
            if now.elapsed >= self.next_housekeeping {
                self.keep_house(now, warm && leave_by.is_none());
                let at_rest = || {
                    self.jobs.is_empty()
                        && self.coordinator.as_ref().is_none_or(Coordinator::is_at_rest)
                };
                if leave_by.is_some_and(|deadline| now.elapsed >= deadline || at_rest()) {
                    return;
                }
            }

            let deadline = self
                .coordinator
                .iter()
                .map(Coordinator::next_deadline)
                .fold(self.next_housekeeping, Duration::min);
            if deadline <= now.elapsed {
                // There is more to do at once, but other pools and the routes share this thread.
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                () = inbox.rung() => {}
                Some(job) = self.jobs.next() => done.push(job),
                () = sleep_until(self.started + deadline) => {}
            }
        }
    }

    fn now(&self) -> Now {
        // Kubernetes keeps the times in a status to the second.
        let wall = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
        Now { elapsed: self.started.elapsed(), wall }
    }

    fn take_news(&mut self, news: News, now: Now) {
        self.untidy |= news.membership || news.published || !news.sessions.is_empty();
        let first = self.spec.is_none();
        if news.membership {
            self.read_roster(now);
        }
        let Some(coordinator) = &mut self.coordinator else { return };
        let Scope { context, namespace, name: pool, .. } = &*self.scope;
        for name in &news.sessions {
            let record = context.store.session(namespace, name);
            coordinator.observe_session(name, record.filter(|record| *record.pool == **pool));
        }
        for (name, observation) in news.observations {
            coordinator.observe_whereabouts(&name, observation);
        }
        if first && news.membership {
            // Only now is it known which servers have sessions.
            self.read_roster(now);
        }
    }

    fn take_answers(&mut self, answers: impl Iterator<Item = Done>, now: Now) {
        let mut inventories = Vec::new();
        let mut health_changed = false;
        let mut roster_is_stale = false;
        for answer in answers {
            match (answer, &mut self.coordinator) {
                (Done::Chore(key, succeeded), _) => {
                    if key.0 == "SecretWrite" {
                        self.token_due = (!succeeded).then_some(now.elapsed);
                    }
                    self.pacer.finished(key, succeeded, now.elapsed);
                    self.untidy = true;
                }
                (Done::Written(ticket, outcome), Some(coordinator)) => {
                    coordinator.written(ticket, outcome);
                    self.untidy = true;
                }
                (Done::Called(ticket, outcome), Some(coordinator)) => {
                    coordinator.called(ticket, outcome)
                }
                (Done::Verified(holder, gone), Some(coordinator)) => {
                    // It may be a pod that the pool has stopped selecting, which has to be drained.
                    roster_is_stale |= !gone;
                    coordinator.verified(holder, gone);
                }
                (Done::Probed(uid, endpoint, answer), Some(coordinator)) => {
                    let sessions = coordinator.sessions_in(SessionPhase::Assigned);
                    health_changed |=
                        self.probes.record(&uid, &endpoint, answer.as_ref(), sessions, now.elapsed);
                    match answer {
                        Ok(inventory) => inventories.push((uid, inventory)),
                        Err(("HandoffUnauthorized", _)) => {
                            self.token_due = self.token_due.or(Some(now.elapsed + TOKEN_RETRY));
                        }
                        Err(_) => {}
                    }
                }
                (Done::Scaled(site, answer), _) => {
                    let before = self.sizing.influence();
                    self.sizing.answered(site, answer);
                    roster_is_stale |= before != self.sizing.influence();
                }
                (Done::Nothing, _) | (_, None) => {}
            }
        }
        if roster_is_stale {
            self.read_roster(now);
        } else if health_changed {
            self.judge(now);
        }
        let Some(coordinator) = &mut self.coordinator else { return };
        for (uid, inventory) in inventories {
            coordinator.inventory(&uid, &inventory);
        }
    }

    fn read_roster(&mut self, now: Now) {
        let cluster = self.scope.context.store.read();
        let Some(namespace) = cluster.namespace(&self.scope.namespace) else { return };
        let pool = namespace
            .pools
            .get(&self.scope.name)
            .filter(|pool| Some(&pool.id.uid) == self.uid.as_ref());
        if let Some(Ok((spec, policy))) = pool.map(|pool| &pool.spec) {
            let handoff_timeout =
                spec.migration.handoff.as_ref().map(|_| spec.migration.timeout.into());
            let settings = Settings { policy: policy.clone(), handoff_timeout };
            match &mut self.coordinator {
                Some(coordinator) => coordinator.configure(settings),
                None => self.coordinator = Some(Coordinator::new(settings, now)),
            }
            self.spec = Some(spec.clone());
        }
        let Some((spec, coordinator)) = self.spec.as_ref().zip(self.coordinator.as_ref()) else {
            return;
        };
        let reader = Reader {
            pool: &self.scope.name,
            spec,
            policy: coordinator.engine().policy(),
            occupied: &coordinator.occupied(),
            retiring: self.sizing.retiring(),
        };
        self.roster = reader.read(&cluster, namespace);
        drop(cluster);
        for seat in self.roster.seats.iter_mut().filter(|seat| seat.pod.is_none()) {
            seat.offer.location = self.sizing.position(&seat.holder.uid).or(seat.offer.location);
        }
        self.probes.follow(&self.roster.seats, now.elapsed);
        self.jobs.close_idle_lanes();
        self.judge(now);
    }

    fn judge(&mut self, now: Now) {
        let Some((spec, coordinator)) = self.spec.as_ref().zip(self.coordinator.as_mut()) else {
            return;
        };
        self.standings = self.health.judge(
            &self.roster.seats,
            &self.probes,
            &coordinator.occupied(),
            &spec.migration,
            now.elapsed,
        );
        coordinator
            .set_members(self.standings.iter().map(|standing| standing.member.clone()).collect());
        self.untidy = true;
    }
}

impl Drop for PoolTask {
    fn drop(&mut self) {
        self.scope.context.store.close_inbox(&self.scope.namespace, &self.scope.name);
    }
}
