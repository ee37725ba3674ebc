//! The operator's I/O: watches in, one task per pool, writes and handoff calls out.
//!
//! ```text
//! watches ─▶ store ─▶ inbox ─▶ pool task ─▶ controller (every decision; no I/O)
//!              │                   │◀───── effects ─────┘
//!              ▼                   ├─▶ cluster: conditional writes
//!           lookups                └─▶ servers: handoff calls and inventories
//! ```
//!
//! Every replica runs the left column. The right one runs only while the replica holds the Lease.

pub mod cluster;
mod events;
pub mod inbox;
pub mod lease;
pub mod metrics;
mod pool;
mod preflight;
pub mod store;
mod supervisor;
mod trust;
mod watches;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ipnet::IpNet;
use k8s_openapi::NamespaceResourceScope;
use kube::{Api, Client, Resource};
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::control::records::{
    ClaimRecord, ControllerRevisionRecord, NodeRecord, PodRecord, PoolRecord, Raw,
    ReplicaSetRecord, ServerRecord, SessionRecord,
};
use crate::engine::Selector;
use crate::handoff;
use cluster::Cluster;
use events::Events;
use lease::{Elector, Leader};
use metrics::Metrics;
use preflight::Findings;
use store::{Record, Store};
use supervisor::Supervisor;
use trust::Trust;
pub use trust::hex;

/// Session writes in flight, over all pools. Each takes a connection, and a pool has at most half.
const WRITERS: usize = 64;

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
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    pub leader: watch::Receiver<Leader>,
    /// Set once the store is complete.
    trust: OnceLock<Trust>,
    events: Events,
    handoff: handoff::client::Client,
    writers: Semaphore,
}

impl Context {
    /// Whether the store has had all of its first lists.
    pub fn is_ready(&self) -> bool {
        self.trust.get().is_some()
    }
}

pub struct Operator {
    context: Arc<Context>,
    elector: Elector,
    background: JoinSet<()>,
}

impl Operator {
    pub fn new(client: Client, options: Options) -> anyhow::Result<Self> {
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
            leader: watch::Sender::new(Leader::Unknown),
        };
        let (events, send_events) = Events::new(cluster.clone(), elector.identity.clone());
        let mut background = JoinSet::new();
        background.spawn(send_events);
        let context = Arc::new(Context {
            options,
            cluster,
            store: Arc::default(),
            metrics,
            leader: elector.leader.subscribe(),
            trust: OnceLock::new(),
            events,
            handoff: handoff::client::Client::default(),
            writers: Semaphore::new(WRITERS),
        });
        Ok(Self { context, elector, background })
    }

    pub fn context(&self) -> Arc<Context> {
        self.context.clone()
    }

    /// Stands by, leads when it can, and returns after `stop`, having handed over.
    pub async fn run(mut self, stop: &CancellationToken) -> anyhow::Result<()> {
        let leading = self.context.metrics.leader.with_label_values::<&str>(&[]);
        stop.run_until_cancelled(self.start()).await.transpose()?;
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
        Ok(())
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
            self.watch::<NodeRecord>(Api::all(self.context.cluster.client.clone())),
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
        let client = self.context.cluster.client.clone();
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
