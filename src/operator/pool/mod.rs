//! One pool's task: it feeds the pool's [`Controller`], and carries out what that decides.

mod effects;
mod io;
mod meter;
mod objects;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use effects::InFlight;
pub use io::Scope;
use meter::Meter;

use super::inbox::{Inbox, Question};
use crate::control::{Controller, Effect, Event, Now};

/// The most sessions in one answer about observations, which is as many as the map draws.
const MAX_OBSERVED: usize = 2000;

/// Runs the pool with this UID, or with none stands in for one that is missing, until `stop`.
pub async fn run(scope: Scope, uid: Option<Arc<str>>, stop: CancellationToken) {
    let span = tracing::info_span!("pool", namespace = scope.namespace, pool = scope.name);
    drive(Arc::new(scope), uid, &stop).instrument(span).await;
}

/// The loop never waits for a request: each runs as a task of its own, and ends in an event.
async fn drive(scope: Arc<Scope>, uid: Option<Arc<str>>, stop: &CancellationToken) {
    let started = Instant::now();
    // A pool that does not exist has no series.
    let mut meter = uid.is_some().then(|| Meter::new(scope.clone()));
    let mut controller = Controller::new(&scope.name, uid, rand::random::<u32>().into());
    let mut feed = Feed::open(scope.clone());
    let mut in_flight = InFlight::new(scope);
    let mut answers = Vec::new();
    let mut stopping = false;
    loop {
        // 1. Gather what has happened: changes in the cache, answers, and the order to stop.
        let now = now(started.elapsed());
        let mut events = feed.take(controller.ticks_at(now), meter.as_ref());
        events.append(&mut answers);
        events.extend(in_flight.ended());
        if stop.is_cancelled() && !std::mem::replace(&mut stopping, true) {
            events.push(Event::Stop);
        }

        // 2. Let the controller decide, and start what it asks for.
        for effect in controller.turn(now, events) {
            match (effect, &mut meter) {
                (Effect::Report(session, report), Some(meter)) => meter.report(&session, report),
                (Effect::Measure { servers_changed }, Some(meter)) => {
                    meter.read(&mut controller, servers_changed)
                }
                (effect, _) => in_flight.start(effect, controller.spec()),
            }
        }
        for Question { session, answer } in feed.questions.drain(..) {
            // The caller may have left.
            let _ = answer.send(controller.parts().1.observed(session.as_deref(), MAX_OBSERVED));
        }
        if controller.has_stopped(now, !in_flight.is_empty()) {
            return;
        }

        // 3. Wait for the next thing to happen.
        let deadline = controller.next_deadline();
        if deadline <= now.elapsed {
            // There is more to do at once, but other pools and the routes share this thread.
            tokio::task::yield_now().await;
            continue;
        }
        tokio::select! {
            () = feed.inbox.posted() => {}
            Some(answer) = in_flight.next() => answers.extend(answer),
            () = sleep_until(started + deadline) => {}
        }
    }
}

fn now(elapsed: Duration) -> Now {
    // Kubernetes keeps the times in a status to the second.
    Now { elapsed, wall: Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default() }
}

/// Turns the changes in a pool's inbox into events.
struct Feed {
    scope: Arc<Scope>,
    inbox: Arc<Inbox>,
    /// Objects have changed in a way that can wait for the controller's next tick.
    kept_back: bool,
    questions: Vec<Question>,
}

impl Feed {
    fn open(scope: Arc<Scope>) -> Self {
        let inbox = scope.context.cache.open_inbox(&scope.namespace, &scope.name);
        Self { scope, inbox, kept_back: false, questions: Vec::new() }
    }

    fn take(&mut self, ticks: bool, meter: Option<&Meter>) -> Vec<Event> {
        let Scope { context, namespace, name: pool, .. } = &*self.scope;
        let changes = self.inbox.take();
        let mut events = Vec::new();
        self.questions = changes.questions;
        self.kept_back |= changes.objects;
        if changes.servers || self.kept_back && ticks {
            self.kept_back = false;
            let objects = Box::new(context.cache.objects(namespace, pool));
            events.push(Event::Objects { objects, servers_changed: changes.servers });
        }
        events.extend(changes.sessions.into_iter().map(|name| {
            let record = context.cache.session(namespace, &name);
            Event::Session(name, record.filter(|record| *record.pool == **pool))
        }));
        if !changes.observations.is_empty()
            && let Some(meter) = meter
        {
            meter.count_observations(changes.observations.len());
        }
        events.extend(
            changes.observations.into_iter().map(|((name, ..), seen)| Event::Observed(name, seen)),
        );
        events
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.scope.context.cache.close_inbox(&self.scope.namespace, &self.scope.name);
    }
}
