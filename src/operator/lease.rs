//! Leader election on a Lease.
//!
//! Every change to the Lease is a compare-and-swap, and no two clocks are ever compared: a leader
//! stops when its own clock says that it has not renewed for two thirds of the duration, and a
//! standby takes over when its own says that the Lease has not changed for all of it. Safety does
//! not rest on this, though. A leader that overstays loses every conditional write and every epoch.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, ResourceExt};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::cluster::{ApiError, Cluster};
use super::watches::WATCH_SECONDS;
use crate::api::keys;

/// One unbroken period of leadership.
pub struct Term {
    deadline: Mutex<Instant>,
}

impl Term {
    /// Check this right before acting: the process may have been stopped since the last check.
    pub fn is_current(&self) -> bool {
        Instant::now() < *self.deadline.lock()
    }
}

/// Who leads, as far as this replica knows.
#[derive(Clone, Debug, PartialEq)]
pub enum Leader {
    Unknown,
    This,
    /// Another replica, at this address if it has published one.
    Other(Option<String>),
}

pub struct Elector {
    pub cluster: Cluster,
    pub namespace: String,
    pub name: String,
    pub duration: Duration,
    pub identity: String,
    pub address: Option<String>,
    pub reader_token: String,
    pub leader: watch::Sender<Leader>,
}

impl Elector {
    /// Waits until this replica holds the Lease.
    pub async fn acquire(&self) -> Arc<Term> {
        let mut changes = self.changes();
        let mut unchanged_since = (None, Instant::now());
        loop {
            let started = Instant::now();
            match self.try_acquire(&mut unchanged_since).await {
                Ok(true) => {
                    self.leader.send_replace(Leader::This);
                    return Arc::new(Term {
                        deadline: Mutex::new(started + self.duration * 2 / 3),
                    });
                }
                Ok(false) => {}
                Err(error) if error.is_conflict() => {}
                Err(error) => {
                    tracing::warn!(lease = self.name, %error, "cannot read or take the Lease")
                }
            }
            tokio::select! {
                () = sleep(self.interval() / 2) => {}
                Some(()) = changes.next() => {}
            }
        }
    }

    /// Renews the Lease, and ends when `term` does.
    pub async fn hold(&self, term: &Term) {
        let mut next = Instant::now() + self.interval();
        while term.is_current() {
            let deadline = *term.deadline.lock();
            sleep_until(next.min(deadline)).await;
            let started = Instant::now();
            next = started + self.interval() / 4;
            match timeout_at(deadline.min(started + self.interval() * 2), self.rewrite_own(true))
                .await
            {
                Ok(Ok(true)) if term.is_current() => {
                    *term.deadline.lock() = started + self.duration * 2 / 3;
                    next = started + self.interval();
                }
                Ok(Ok(_)) => *term.deadline.lock() = started,
                Ok(Err(error)) => {
                    tracing::warn!(lease = self.name, %error, "cannot renew the Lease")
                }
                Err(_) => tracing::warn!(lease = self.name, "renewing the Lease timed out"),
            }
        }
        self.leader.send_replace(Leader::Unknown);
    }

    /// Lets a standby take over at once. Call it only when all work has stopped.
    pub async fn release(&self) {
        self.leader.send_replace(Leader::Unknown);
        if !matches!(
            tokio::time::timeout(self.interval(), self.rewrite_own(false)).await,
            Ok(Ok(_))
        ) {
            tracing::warn!(lease = self.name, "cannot release the Lease; it will run out instead");
        }
    }

    fn interval(&self) -> Duration {
        self.duration / 6
    }

    fn changes(&self) -> BoxStream<'static, ()> {
        let api = Api::<Lease>::namespaced(self.cluster.client.clone(), &self.namespace);
        let config = watcher::Config::default()
            .fields(&format!("metadata.name={}", self.name))
            .timeout(WATCH_SECONDS);
        watcher(api, config).default_backoff().map(drop).boxed()
    }

    async fn read(&self) -> Result<Option<Lease>, ApiError> {
        self.cluster.get::<Lease, Lease>(&self.namespace, &self.name).await
    }

    async fn try_acquire(
        &self,
        unchanged_since: &mut (Option<String>, Instant),
    ) -> Result<bool, ApiError> {
        let Some(mut lease) = self.read().await? else {
            let mut lease = Lease::default();
            lease.metadata.name = Some(self.name.clone());
            self.claim(&mut lease);
            return self
                .cluster
                .create::<Lease, Lease>(Some(&self.namespace), &lease)
                .await
                .map(|_| true);
        };
        if unchanged_since.0 != lease.metadata.resource_version {
            *unchanged_since = (lease.resource_version(), Instant::now());
        }
        let promised =
            lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds).unwrap_or(0);
        let expired = unchanged_since.1.elapsed() >= Duration::from_secs(promised.max(0) as u64);
        if !expired && holder(&lease).is_some_and(|holder| holder != self.identity) {
            self.leader.send_replace(Leader::Other(
                lease.annotations().get(keys::LEADER_ADDRESS).cloned(),
            ));
            return Ok(false);
        }
        self.claim(&mut lease);
        self.cluster.replace(&self.namespace, &self.name, &lease).await.map(|_| true)
    }

    /// Renews or gives up the Lease, and says whether it was still this replica's.
    async fn rewrite_own(&self, keep: bool) -> Result<bool, ApiError> {
        let Some(mut lease) =
            self.read().await?.filter(|lease| holder(lease) == Some(&self.identity))
        else {
            return Ok(false);
        };
        match keep {
            true => self.claim(&mut lease),
            false => lease.spec.get_or_insert_default().holder_identity = None,
        }
        self.cluster.replace(&self.namespace, &self.name, &lease).await.map(|_| true)
    }

    fn claim(&self, lease: &mut Lease) {
        let now = Some(MicroTime(Timestamp::now()));
        let renewing = holder(lease) == Some(&self.identity);
        let old = lease.spec.take().unwrap_or_default();
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(self.duration.as_secs_f64().ceil() as i32),
            acquire_time: if renewing { old.acquire_time } else { now.clone() },
            lease_transitions: Some(
                old.lease_transitions.map_or(0, |count| count + i32::from(!renewing)),
            ),
            renew_time: now,
            ..LeaseSpec::default()
        });
        lease.annotations_mut().insert(keys::READER_TOKEN.to_owned(), self.reader_token.clone());
        match &self.address {
            Some(address) => {
                lease.annotations_mut().insert(keys::LEADER_ADDRESS.to_owned(), address.clone())
            }
            None => lease.annotations_mut().remove(keys::LEADER_ADDRESS),
        };
    }
}

fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}
