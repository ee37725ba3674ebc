//! The operator's I/O: watches in, one task per pool, writes and handoff calls out.
//!
//! ```text
//! watches ─▶ cache ─▶ inbox ─▶ pool task ─▶ controller (every decision; no I/O)
//!              │                   │◀───── effects ─────┘
//!              ▼                   ├─▶ cluster: conditional writes
//!           lookups                └─▶ servers: handoff calls and inventories
//! ```
//!
//! Every replica runs the left column. The right one runs only while the replica holds the Lease.

pub mod cache;
pub mod cluster;
mod events;
pub mod inbox;
pub mod lease;
pub mod limits;
pub mod metrics;
mod pool;
mod preflight;
mod supervisor;
mod trust;
mod watches;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use ipnet::IpNet;
use k8s_openapi::NamespaceResourceScope;
use kube::{Api, Client, Config, Resource};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::api::keys;
use crate::control::records::{
    ClaimRecord, ControllerRevisionRecord, NodeRecord, PodRecord, PoolRecord, Raw,
    ReplicaSetRecord, ServerRecord, SessionRecord,
};
use crate::engine::Selector;
use crate::handoff;
use cache::{Cache, Record};
use cluster::Cluster;
use events::Events;
use lease::{Elector, Leader};
use limits::Limit;
use metrics::Metrics;
use preflight::Findings;
use supervisor::Supervisor;
use trust::Trust;

/// Requests about sessions in flight, each of which takes a connection: in all, and for one namespace.
const WRITERS: usize = 64;
const WRITERS_PER_NAMESPACE: usize = 44;

pub struct Options {
    /// The one namespace to watch, if not all.
    pub namespace: Option<String>,
    pub pool_selector: Selector,
    /// Where the Lease and the key are.
    pub own_namespace: String,
    pub lease_name: String,
    pub lease_duration: Duration,
    /// Where other replicas reach this one.
    pub address: Option<String>,
    pub allowed_ranges: Vec<IpNet>,
}

/// What the operator's parts, and the HTTP routes, share.
pub struct Context {
    pub options: Options,
    pub cluster: Cluster,
    pub cache: Arc<Cache>,
    pub metrics: Arc<Metrics>,
    pub leader: watch::Receiver<Leader>,
    /// Published on the Lease, for `sojourn explain` and `sojourn ui`.
    pub reader_token: String,
    /// Set once the cache is complete.
    trust: OnceLock<Trust>,
    events: Events,
    handoff: handoff::client::Client,
    writers: Limit,
}

impl Context {
    /// Whether the cache has had all of its first lists.
    pub fn is_ready(&self) -> bool {
        self.trust.get().is_some()
    }
}

pub struct Operator {
    context: Arc<Context>,
    elector: Elector,
    /// For lists and watches, with connections of its own.
    watch_client: Client,
    background: JoinSet<()>,
}

impl Operator {
    pub fn new(mut config: Config, options: Options) -> anyhow::Result<Self> {
        // The operator has to know what became of each request, and paces its own retries.
        config.default_retry = false;
        config.read_timeout = Some(watches::SILENCE);
        let connect = || {
            Client::try_from(config.clone()).context("the kubeconfig's credentials cannot be used")
        };
        Self::with_clients(connect()?, connect()?, options)
    }

    /// Neither client may repeat a request by itself. `watch_client` is for lists and watches.
    pub fn with_clients(
        client: Client,
        watch_client: Client,
        options: Options,
    ) -> anyhow::Result<Self> {
        let metrics = Arc::new(Metrics::new()?);
        let cluster = Cluster::new(client, metrics.clone());
        let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "sojourn".to_owned());
        let elector = Elector {
            cluster: cluster.clone(),
            namespace: options.own_namespace.clone(),
            name: options.lease_name.clone(),
            duration: options.lease_duration,
            identity: format!("{host}_{:08x}", rand::random::<u32>()),
            address: options.address.clone(),
            reader_token: keys::hex(&rand::random::<[u8; 16]>()),
            leader: watch::Sender::new(Leader::Unknown),
        };
        let events = Events::default();
        let mut background = JoinSet::new();
        background.spawn(events.clone().send(cluster.clone(), elector.identity.clone()));
        let context = Arc::new(Context {
            options,
            cluster,
            cache: Arc::default(),
            metrics,
            leader: elector.leader.subscribe(),
            reader_token: elector.reader_token.clone(),
            trust: OnceLock::new(),
            events,
            handoff: handoff::client::Client::default(),
            writers: Limit::new(WRITERS, WRITERS_PER_NAMESPACE),
        });
        Ok(Self { context, elector, watch_client, background })
    }

    pub fn context(&self) -> Arc<Context> {
        self.context.clone()
    }

    /// Stands by, leads when it can, and returns after `stop`, having handed over.
    pub async fn run(mut self, stop: &CancellationToken) -> anyhow::Result<()> {
        self.context.metrics.leader.with_label_values::<&str>(&[]).set(0);
        stop.run_until_cancelled(self.start()).await.transpose()?;
        let mut background = std::mem::take(&mut self.background);
        tokio::select! {
            () = self.lead(stop) => Ok(()),
            error = first_to_end(&mut background) => Err(error),
        }
    }

    async fn lead(&self, stop: &CancellationToken) {
        let leading = self.context.metrics.leader.with_label_values::<&str>(&[]);
        while let Some(term) = stop.run_until_cancelled(self.elector.acquire()).await {
            tracing::info!(lease = self.elector.name, "leading");
            leading.set(1);
            let mut supervisor = Supervisor::new(self.context.clone(), term.clone());
            tokio::select! {
                () = self.elector.hold(&term) => tracing::warn!("lost the Lease; standing by"),
                () = supervisor.run(stop) => {}
            }
            supervisor.abort().await;
            leading.set(0);
            if stop.is_cancelled() {
                self.elector.release().await;
            }
        }
    }

    async fn start(&mut self) -> anyhow::Result<()> {
        let Findings { trust, may_watch_revisions } =
            preflight::run(&self.context.cluster, &self.context.options).await?;
        let mut lists = vec![
            self.watch::<PoolRecord>(self.scoped()),
            self.watch::<ServerRecord>(self.scoped()),
            self.watch::<SessionRecord>(self.scoped()),
            self.watch::<ClaimRecord>(self.scoped()),
            self.watch::<PodRecord>(self.scoped()),
            self.watch::<NodeRecord>(Api::all(self.watch_client.clone())),
        ];
        if may_watch_revisions {
            lists.push(self.watch::<ReplicaSetRecord>(self.scoped()));
            lists.push(self.watch::<ControllerRevisionRecord>(self.scoped()));
        }
        futures::future::try_join_all(lists).await?;
        self.context.trust.get_or_init(|| trust);
        tracing::info!("caches are filled; answering lookups");
        Ok(())
    }

    fn scoped<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<Raw<K>> {
        let client = self.watch_client.clone();
        match &self.context.options.namespace {
            Some(namespace) => Api::namespaced(client, namespace),
            None => Api::all(client),
        }
    }

    fn watch<R: Record>(&mut self, api: Api<Raw<R::Kind>>) -> oneshot::Receiver<()> {
        let (listed, first_list) = oneshot::channel();
        self.background.spawn(watches::run::<R>(self.context.clone(), api, listed));
        first_list
    }
}

/// These tasks are meant to run for ever. Without one the operator is blind or mute, so it exits,
/// which lets a standby take over and Kubernetes start it again.
async fn first_to_end(tasks: &mut JoinSet<()>) -> anyhow::Error {
    match tasks.join_next().await {
        Some(Err(error)) => anyhow!("a watch or the sender of events has failed: {error}"),
        _ => anyhow!("a watch or the sender of events has ended"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_background_task_that_panics_or_ends_is_an_error() {
        let mut tasks = JoinSet::new();
        tasks.spawn(std::future::pending());
        tasks.spawn(async { panic!("on purpose") });
        assert!(first_to_end(&mut tasks).await.to_string().contains("on purpose"));
        tasks.spawn(async {});
        assert!(first_to_end(&mut tasks).await.to_string().contains("has ended"));
    }
}
