//! The I/O that a pool has in flight, and how the coordinator's effects become it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::Instrument;

use super::roster::Why;
use super::{PoolTask, pacer};
use crate::api::Holder;
use crate::handoff::wire::Inventory;
use crate::operator::cluster::Scale;
use crate::operator::coordinator::{Effect, Now, Request, Ticket, Written};
use crate::operator::trust::Endpoint;

/// Calls in flight to one server, beyond those of its moves. A server that hangs fills only its own.
const SPARE_CALLS: usize = 32;
/// Calls that nothing waits for are dropped beyond this many jobs; inventories bring them up again.
const MAX_JOBS: usize = 16_384;
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(10);

/// A job that has ended.
pub enum Done {
    Written(Ticket, Written),
    Called(Ticket, Result<(), String>),
    Probed(String, Endpoint, Result<Inventory, Why>),
    Verified(Holder, bool),
    Chore(pacer::Key, bool),
    Scaled(Option<String>, Result<Scale, Why>),
    Nothing,
}

#[derive(Default)]
pub struct Jobs {
    running: JoinSet<Done>,
    lanes: HashMap<Endpoint, Arc<Semaphore>>,
}

impl Jobs {
    pub fn is_empty(&self) -> bool {
        self.running.is_empty()
    }

    pub fn spawn(&mut self, job: impl Future<Output = Done> + Send + 'static) {
        self.running.spawn(job.in_current_span());
    }

    /// Waits for a job to end; `None` if there is none.
    pub async fn next(&mut self) -> Option<Done> {
        Some(self.running.join_next().await?.unwrap_or(Done::Nothing))
    }

    /// The jobs that have ended already.
    pub fn ended(&mut self) -> impl Iterator<Item = Done> {
        std::iter::from_fn(|| self.running.try_join_next()).filter_map(Result::ok)
    }

    pub fn close_idle_lanes(&mut self) {
        self.lanes.retain(|_, lane| Arc::strong_count(lane) > 1);
    }

    fn spawn_if_room(&mut self, job: impl Future<Output = ()> + Send + 'static) {
        if self.running.len() < MAX_JOBS {
            self.spawn(async move {
                job.await;
                Done::Nothing
            });
        }
    }

    fn lane(&mut self, to: &Endpoint, width: usize) -> Arc<Semaphore> {
        self.lanes.entry(to.clone()).or_insert_with(|| Arc::new(Semaphore::new(width))).clone()
    }
}

impl PoolTask {
    pub(super) fn carry_out(&mut self, effect: Effect, now: Now) {
        let scope = self.scope.clone();
        match effect {
            Effect::Report(session, report) => {
                if let Some(meter) = &self.meter {
                    meter.report(&session, report);
                }
            }
            Effect::Write { ticket, session, status } => {
                self.pacer.session_written(now.elapsed);
                self.jobs.spawn(async move {
                    Done::Written(ticket, scope.write_status(&session, &status).await)
                });
            }
            Effect::Call { ticket: Some(ticket), request, timeout } => {
                let call = self.call(request, timeout);
                self.jobs.spawn(async move { Done::Called(ticket, call.await) });
            }
            Effect::Call { ticket: None, request, timeout } => {
                let call = self.call(request, timeout);
                self.jobs.spawn_if_room(async move { drop(call.await) });
            }
            Effect::Verify(holder) => {
                let endpoint = self.probes.endpoint(&holder.uid).cloned();
                self.jobs.spawn(async move {
                    let gone = scope.is_gone(&holder, endpoint.as_ref()).await;
                    Done::Verified(holder, gone)
                });
            }
            Effect::ReleaseOrphan(request) => {
                let call = self.call(request.clone(), ORPHAN_TIMEOUT);
                self.jobs.spawn_if_room(async move {
                    if scope.is_deleted(&request).await {
                        drop(call.await);
                    }
                });
            }
            Effect::Delete(session) => {
                self.jobs.spawn_if_room(async move { scope.delete_session(&session).await });
            }
        }
    }

    fn call(
        &mut self,
        request: Request,
        limit: Duration,
    ) -> impl Future<Output = Result<(), String>> + use<> {
        let moves = self.spec.as_ref().map_or(0, |spec| spec.migration.max_per_server as usize);
        let lane = self.jobs.lane(&request.endpoint, moves + SPARE_CALLS);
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
}
