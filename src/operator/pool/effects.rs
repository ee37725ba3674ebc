//! The requests that a pool has in flight, and how the controller's effects become them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::Instrument;

use super::Scope;
use crate::api::ServerPoolSpec;
use crate::control::{CallFailure, Effect, Endpoint, Event, Fate, Request};

/// Calls in flight to one server, beyond those of its moves. A server that hangs fills only its own.
const SPARE_CALLS: usize = 32;
/// Beyond this many requests, those that nothing waits for are dropped; inventories bring them up again.
const MAX_REQUESTS: usize = 16_384;
/// Reads in flight that make sure that a session has been deleted.
const ORPHAN_CHECKS: usize = 4;
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(10);

pub struct InFlight {
    scope: Arc<Scope>,
    requests: JoinSet<Option<Event>>,
    /// Questions that a server answers only when it has something to say. Nothing waits for these to end.
    long_polls: JoinSet<Option<Event>>,
    orphan_checks: Arc<Semaphore>,
    /// Limits the calls to each server.
    limits: HashMap<Endpoint, Arc<Semaphore>>,
}

impl InFlight {
    pub fn new(scope: Arc<Scope>) -> Self {
        Self {
            scope,
            requests: JoinSet::new(),
            long_polls: JoinSet::new(),
            orphan_checks: Arc::new(Semaphore::new(ORPHAN_CHECKS)),
            limits: HashMap::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Waits for a request to end, and returns its answer if it has one. `None` if there is no request.
    pub async fn next(&mut self) -> Option<Option<Event>> {
        tokio::select! {
        Some(ended) = self.requests.join_next() => Some(answer(ended)),
        Some(ended) = self.long_polls.join_next() => Some(answer(ended)),
        else => None,
        }
    }

    /// The answers of the requests that have ended already.
    pub fn ended(&mut self) -> impl Iterator<Item = Event> {
        std::iter::from_fn(|| {
            self.requests.try_join_next().or_else(|| self.long_polls.try_join_next())
        })
        .filter_map(answer)
    }

    pub fn start(&mut self, effect: Effect, spec: Option<&ServerPoolSpec>) {
        let scope = self.scope.clone();
        let moves = spec.map_or(0, |spec| spec.migration.max_per_server as usize);
        match effect {
            Effect::Write { ticket, session, status } => self.ask(async move {
                Event::Written(ticket, scope.write_status(&session, &status).await)
            }),
            Effect::Call { ticket, request, timeout } => {
                let call = self.call(request, timeout, moves);
                match ticket {
                    Some(ticket) => self.ask(async move { Event::Called(ticket, call.await) }),
                    None => self.tell(async move { drop(call.await) }),
                }
            }
            Effect::ReleaseOrphan(request) => {
                let limit = spec.map_or(Duration::ZERO, |spec| spec.migration.timeout.into());
                let call = self.call(request.clone(), limit.max(ORPHAN_TIMEOUT), moves);
                let checks = self.orphan_checks.clone();
                self.ask_unless_busy(async move {
                    let permit = checks.acquire().await;
                    let is_deleted = scope.is_deleted(&request).await;
                    drop(permit);
                    let is_released = is_deleted && call.await.is_ok();
                    is_released.then(|| Event::OrphanReleased(Box::new(request)))
                });
            }
            Effect::Delete(session) => {
                self.tell(async move { scope.delete_session(&session).await })
            }
            Effect::Probe { uid, endpoint } => self.ask(async move {
                Event::Probed { answer: scope.probe(&endpoint).await, uid, endpoint }
            }),
            Effect::AwaitChanges { uid, endpoint, cursor } => {
                self.long_polls.spawn(async move {
                    Some(Event::Changed { uid, changes: scope.changes(&endpoint, cursor).await })
                });
            }
            Effect::Verify { holder, endpoint, is_down } => self.ask(async move {
                Event::Verified {
                    gone: scope.is_gone(&holder, endpoint.as_ref(), is_down).await,
                    holder,
                }
            }),
            Effect::WriteObject(write) => self.ask(async move {
                Event::ObjectWritten {
                    succeeded: scope.write_object(&write).await,
                    key: write.key(),
                }
            }),
            Effect::Scale { site, workload, change } => self.ask(async move {
                Event::Scaled { site, answer: scope.scale(&workload, change.as_ref()).await }
            }),
            Effect::Report(..) | Effect::Measure { .. } => {}
        }
    }

    /// Starts a request whose answer the controller waits for.
    fn ask(&mut self, request: impl Future<Output = Event> + Send + 'static) {
        self.requests.spawn(async move { Some(request.await) }.in_current_span());
    }

    /// Starts one that nothing waits for.
    fn tell(&mut self, request: impl Future<Output = ()> + Send + 'static) {
        self.ask_unless_busy(async move {
            request.await;
            None
        });
    }

    /// Starts one whose answer the controller can do without.
    fn ask_unless_busy(&mut self, request: impl Future<Output = Option<Event>> + Send + 'static) {
        if self.requests.len() < MAX_REQUESTS {
            self.requests.spawn(request.in_current_span());
        }
    }

    fn call(
        &mut self,
        request: Request,
        limit: Duration,
        moves: usize,
    ) -> impl Future<Output = Result<(), CallFailure>> + use<> {
        if !self.limits.contains_key(&request.endpoint) {
            self.limits.retain(|_, limit| Arc::strong_count(limit) > 1);
        }
        let permits = self.limits.entry(request.endpoint.clone());
        let permits =
            permits.or_insert_with(|| Arc::new(Semaphore::new(moves + SPARE_CALLS))).clone();
        let scope = self.scope.clone();
        async move {
            let call = async {
                let _permit = permits.acquire().await;
                scope.call(&request).await
            };
            let late = || {
                Err(Fate::Unanswered
                    .because(format!("{} did not answer in time", request.endpoint.address)))
            };
            timeout(limit, call).await.unwrap_or_else(|_| late())
        }
    }
}

/// The controller would wait for ever for a request that has panicked, so the pool starts afresh.
fn answer(ended: Result<Option<Event>, tokio::task::JoinError>) -> Option<Event> {
    ended.unwrap_or_else(|error| {
        error.try_into_panic().ok().and_then(|panic| std::panic::resume_unwind(panic))
    })
}
