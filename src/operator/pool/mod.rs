//! One pool's task. It owns the pool's [`Coordinator`], feeds it from the store and from the
//! servers, and carries out its effects. The loop itself never waits for I/O.

mod chores;
mod claims;
mod fleet;
mod health;
mod io;
mod meter;
mod pacer;
mod planner;
mod probes;
mod roster;
mod scaler;
mod sizing;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

pub use io::Scope;

use super::cluster::Scale;
use super::coordinator::{Coordinator, Effect, Now, Request, Settings, Ticket, Written};
use super::inbox::News;
use super::trust::Endpoint;
use crate::api::{Holder, ServerPoolSpec, SessionPhase};
use crate::handoff::wire::Inventory;
use chores::{Chore, Survey, Urgency};
use claims::Claims;
use health::{Health, Standing};
use meter::Meter;
use pacer::Pacer;
use probes::Probes;
use roster::{Reader, Roster, Why};
use sizing::Sizing;

/// How often probes, chores and gauges are looked at.
const HOUSEKEEPING: Duration = Duration::from_millis(100);
/// How long decisions wait, at the start, for every server's first inventory.
const WARM_UP: Duration = Duration::from_secs(1);
/// How long a retiring task waits for its handoffs. The next leader aborts those that outlast it.
const WIND_DOWN: Duration = Duration::from_secs(10);
/// How often the pool's Secret is made again while a server refuses the token.
const TOKEN_RETRY: Duration = Duration::from_secs(10);
/// Calls in flight to one server, beyond those of its moves. A server that hangs fills only its own.
const SPARE_CALLS: usize = 32;
/// Calls that nothing waits for are dropped beyond this many jobs; inventories bring them up again.
const MAX_JOBS: usize = 16_384;

/// A job that has ended.
enum Done {
    Written(Ticket, Written),
    Called(Ticket, Result<(), String>),
    Probed(String, Endpoint, Result<Inventory, Why>),
    Verified(Holder, bool),
    Chore(pacer::Key, bool),
    Scaled(Option<String>, Result<Scale, Why>),
    Nothing,
}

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
    jobs: JoinSet<Done>,
    lanes: HashMap<Endpoint, Arc<Semaphore>>,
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
            jobs: JoinSet::new(),
            lanes: HashMap::new(),
            token_due: Some(Duration::ZERO),
            untidy: true,
            next_housekeeping: Duration::ZERO,
        }
    }

    async fn run(mut self, retire: &CancellationToken) {
        let mut inbox =
            self.scope.context.store.open_inbox(&self.scope.namespace, &self.scope.name);
        let (mut done, mut leave_by) = (Vec::new(), None);
        loop {
            let now = self.now();
            let skipped =
                self.coordinator.as_mut().map_or(0, |coordinator| coordinator.advance(now));
            let mut news = inbox.take();
            if self.coordinator.is_none() && news.membership {
                // Sessions that came while the spec was unusable were not taken in.
                inbox =
                    self.scope.context.store.open_inbox(&self.scope.namespace, &self.scope.name);
                news = inbox.take();
            }
            self.meter.iter().for_each(|meter| meter.count(skipped, news.observations.len()));
            self.take_news(news, now);
            done.extend(std::iter::from_fn(|| self.jobs.try_join_next()));
            self.take_answers(done.drain(..).filter_map(Result::ok), now);

            if retire.is_cancelled() && leave_by.is_none() {
                leave_by = Some(now.elapsed + WIND_DOWN);
                self.coordinator.iter_mut().for_each(Coordinator::retire);
            }
            let warm = now.elapsed >= WARM_UP || self.probes.are_complete();
            if warm && !self.claims.has_begun {
                self.resume_claims(now);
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
            tokio::select! {
                () = inbox.rung() => {}
                Some(job) = self.jobs.join_next() => done.push(job),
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
        let (mut inventories, mut health_changed, mut roster_is_stale) = (Vec::new(), false, false);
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
                    let before = (self.sizing.outcome(), self.sizing.retiring().len());
                    self.sizing.answered(site, answer);
                    roster_is_stale |=
                        before != (self.sizing.outcome(), self.sizing.retiring().len());
                }
                (Done::Nothing, _) | (_, None) => {}
            }
        }
        if roster_is_stale {
            self.read_roster(now);
        } else if health_changed {
            self.judge(now);
        }
        for (uid, inventory) in inventories {
            self.coordinator
                .iter_mut()
                .for_each(|coordinator| coordinator.inventory(&uid, &inventory));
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
        self.lanes.retain(|_, lane| Arc::strong_count(lane) > 1);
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

    fn carry_out(&mut self, effect: Effect, now: Now) {
        let scope = self.scope.clone();
        match effect {
            Effect::Report(session, report) => self
                .meter
                .iter()
                .zip([report])
                .for_each(|(meter, report)| meter.report(&session, report)),
            Effect::Write { ticket, session, status } => {
                self.pacer.session_written(now.elapsed);
                self.spawn(async move {
                    Done::Written(ticket, scope.write_status(&session, &status).await)
                });
            }
            Effect::Call { ticket: Some(ticket), request, timeout } => {
                let call = self.call(request, timeout);
                self.spawn(async move { Done::Called(ticket, call.await) });
            }
            Effect::Verify(holder) => {
                let endpoint = self.probes.endpoint(&holder.uid).cloned();
                self.spawn(async move {
                    Done::Verified(holder.clone(), scope.is_gone(&holder, endpoint.as_ref()).await)
                });
            }
            Effect::Call { ticket: None, request, timeout } => {
                let call = self.call(request, timeout);
                self.spawn_if_room(async move { drop(call.await) });
            }
            Effect::ReleaseOrphan(request) => {
                let call = self.call(request.clone(), WIND_DOWN);
                self.spawn_if_room(async move {
                    if scope.is_deleted(&request).await {
                        drop(call.await);
                    }
                });
            }
            Effect::Delete(session) => {
                self.spawn_if_room(async move { scope.delete_session(&session).await })
            }
        }
    }

    fn call(
        &mut self,
        request: Request,
        limit: Duration,
    ) -> impl Future<Output = Result<(), String>> + use<> {
        let width = self.spec.as_ref().map_or(0, |spec| spec.migration.max_per_server as usize)
            + SPARE_CALLS;
        let lane = self
            .lanes
            .entry(request.endpoint.clone())
            .or_insert_with(|| Arc::new(Semaphore::new(width)))
            .clone();
        let scope = self.scope.clone();
        async move {
            let call = async {
                let _turn = lane.acquire().await;
                scope.call(&request).await
            };
            timeout(limit, call).await.unwrap_or_else(|_| {
                Err(format!("{} did not answer in time", request.endpoint.address))
            })
        }
    }

    fn keep_house(&mut self, now: Now, may_begin: bool) {
        self.next_housekeeping = now.elapsed + HOUSEKEEPING;
        let emptied = |seat: &roster::Seat| {
            seat.drain.as_ref().is_some_and(|why| why.0 == "PodNotSelected")
                && self
                    .coordinator
                    .as_ref()
                    .is_some_and(|coordinator| coordinator.usage(&seat.holder.uid).sessions == 0)
        };
        if self.untidy && self.roster.seats.iter().any(emptied) {
            self.read_roster(now);
        } else if self.health.is_counting() {
            self.judge(now);
        }
        if let Some((meter, coordinator)) = self.meter.as_mut().zip(self.coordinator.as_ref()) {
            meter.read_pool(coordinator);
            if self.untidy {
                meter.read_servers(coordinator, &self.standings, self.health.failover_held);
            }
        }
        if self.coordinator.as_ref().is_none_or(|coordinator| !coordinator.is_retiring()) {
            for (uid, endpoint) in self.probes.take_due(now.elapsed) {
                let scope = self.scope.clone();
                self.spawn(async move {
                    Done::Probed(uid, endpoint.clone(), scope.probe(&endpoint).await)
                });
            }
        }
        if now.elapsed >= self.next_gauges
            && let Some((meter, coordinator)) = self.meter.as_mut().zip(self.coordinator.as_mut())
        {
            // With links these take a look at every session, so they get at most a hundredth of the time.
            let began = Instant::now();
            meter.read_gauges(coordinator);
            self.next_gauges = now.elapsed + (began.elapsed() * 100).max(HOUSEKEEPING * 10);
        }
        if may_begin {
            self.resize(now);
        }
        if may_begin && (self.untidy || self.token_due.is_some() || self.claims.is_busy()) {
            self.do_chores(now);
        }
    }

    fn do_chores(&mut self, now: Now) {
        let Some(namespace) = self.scope.context.store.namespace(&self.scope.namespace) else {
            return;
        };
        let pool = namespace.pools.get(&self.scope.name).map(|pool| &**pool);
        if pool.map(|pool| &pool.id.uid) != self.uid.as_ref() {
            return;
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
        let has_handoff = self.spec.as_ref().is_some_and(|spec| spec.migration.handoff.is_some());
        if let Some(pool) =
            pool.filter(|_| has_handoff && self.token_due.is_some_and(|due| due <= now.elapsed))
        {
            chores.push((Urgency::Now, Chore::PublishToken(pool.id.clone())));
        }
        let claims = namespace.claims_in(&self.scope.name);
        drop(namespace);
        chores.extend(
            self.coordinator
                .iter_mut()
                .flat_map(|coordinator| self.claims.advance(&claims, coordinator, now)),
        );
        self.untidy = !chores.is_empty();
        for chore in self.pacer.pick(chores, now.elapsed) {
            let scope = self.scope.clone();
            self.spawn(async move {
                // Losing to a newer version is no failure: the next round starts from that.
                let error = chore.run(&scope).await.err().filter(|error| !error.is_conflict());
                error
                    .iter()
                    .filter(|error| !error.is_not_found())
                    .for_each(|error| scope.count_error(chore.key().0, error));
                Done::Chore(chore.key(), error.is_none())
            });
        }
    }

    /// Holds granted sessions where they are, before the algorithm can send them elsewhere. The
    /// statuses that this finds out of date are found again, and written, with the housekeeping.
    fn resume_claims(&mut self, now: Now) {
        let namespace = self.scope.context.store.namespace(&self.scope.namespace);
        let claims = namespace.map(|namespace| namespace.claims_in(&self.scope.name));
        if let Some((claims, coordinator)) = claims.zip(self.coordinator.as_mut()) {
            self.claims.advance(&claims, coordinator, now);
        }
    }

    fn spawn(&mut self, job: impl Future<Output = Done> + Send + 'static) {
        self.jobs.spawn(job.in_current_span());
    }

    fn spawn_if_room(&mut self, job: impl Future<Output = ()> + Send + 'static) {
        if self.jobs.len() < MAX_JOBS {
            self.spawn(async move {
                job.await;
                Done::Nothing
            });
        }
    }
}

impl Drop for PoolTask {
    fn drop(&mut self) {
        self.scope.context.store.close_inbox(&self.scope.namespace, &self.scope.name);
    }
}
