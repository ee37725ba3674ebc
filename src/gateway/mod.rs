//! `sojourn gateway`: one address for all of a pool's sessions. It finds a request's key, makes the
//! Session on first use, relays, and keeps WebSockets open through moves.

mod authorize;
mod directory;
mod entrance;
mod maker;
pub mod metrics;
mod positions;
mod refusal;
mod replay;
pub(crate) mod resumption;
mod socket;
mod upstream;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use positions::{PositionHeaders, Reporting};

use crate::relay::{self, Budget, Routes};
use authorize::Authorizer;
use directory::Directory;
use maker::Maker;
use metrics::Metrics;
use positions::Positions;

/// Servers under the host keep an idle connection for longer, and so do most others.
const KEEP_ALIVE: Duration = Duration::from_secs(4);

pub struct Options {
    pub namespace: String,
    pub pool: String,
    pub listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    pub routes: Routes,
    pub authorize: Option<reqwest::Url>,
    pub idle_timeout: Option<Duration>,
    pub reporting: Option<Reporting>,
    pub wait: Duration,
    pub drain_time: Duration,
    pub limits: Limits,
    /// Is told the address, once the gateway serves.
    pub listening: Option<tokio::sync::oneshot::Sender<SocketAddr>>,
}

impl Options {
    /// A gateway that lets anyone in, with the defaults of the flags.
    #[allow(dead_code, reason = "it is for commands that run a gateway in their own process")]
    pub fn new(namespace: &str, pool: &str, listen: SocketAddr, routes: Routes) -> Self {
        Self {
            namespace: namespace.to_owned(),
            pool: pool.to_owned(),
            listen,
            metrics_listen: None,
            routes,
            authorize: None,
            idle_timeout: None,
            reporting: None,
            listening: None,
            wait: Duration::from_secs(30),
            drain_time: Duration::from_secs(20),
            limits: Limits {
                new_sessions: 200,
                sockets: 20_000,
                message: 16 << 20,
                bytes: 256 << 20,
            },
        }
    }
}

pub struct Limits {
    pub new_sessions: u32,
    pub sockets: usize,
    pub message: usize,
    pub bytes: usize,
}

struct Gateway {
    routes: Routes,
    authorizer: Option<Authorizer>,
    directory: Arc<Directory>,
    maker: Maker,
    positions: Option<Arc<Positions>>,
    client: relay::Client,
    metrics: Arc<Metrics>,
    sockets: Arc<Budget>,
    bytes: Arc<Budget>,
    max_message: usize,
    wait: Duration,
    /// Over how long the sockets are closed, once `closing` has fired.
    spread: Duration,
    closing: CancellationToken,
    connections: TaskTracker,
}

/// Serves until `stop`, and then lets its clients go.
pub async fn run(
    cluster: kube::Client,
    options: Options,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let listen = |address, flag| {
        crate::net::listen(address)
            .and_then(TcpListener::from_std)
            .with_context(|| format!("cannot listen on {address}: choose another with {flag}"))
    };
    let (namespace, pool, limits) = (&options.namespace, &options.pool, &options.limits);
    let (directory, metrics) = (Arc::new(Directory::new(pool)), Arc::new(Metrics::new()?));
    metrics.dropped.with_label_values(&[pool, "Broken"]);
    let positions = options
        .reporting
        .map(|reporting| Positions::new(reporting, namespace, pool))
        .transpose()?
        .map(Arc::new);
    // Load balancers go on sending for a moment after a pod has stopped being ready.
    let notice = options.drain_time / 4;
    let gateway = Arc::new(Gateway {
        routes: options.routes,
        authorizer: options.authorize.map(Authorizer::new).transpose()?,
        directory: directory.clone(),
        maker: Maker::new(
            cluster.clone(),
            namespace,
            pool,
            options.idle_timeout,
            limits.new_sessions,
        ),
        positions: positions.clone(),
        client: relay::Client::new(KEEP_ALIVE),
        metrics,
        sockets: Budget::new(limits.sockets),
        bytes: Budget::new(limits.bytes),
        max_message: limits.message,
        wait: options.wait,
        spread: options.drain_time - notice,
        closing: CancellationToken::new(),
        connections: TaskTracker::new(),
    });
    if let Some(address) = options.metrics_listen {
        let routes = own_routes(gateway.clone(), pool.clone(), stop.clone());
        tokio::spawn(axum::serve(listen(address, "--metrics-listen")?, routes).into_future());
    }
    let mut watching =
        tokio::spawn(directory.clone().follow(kube::Api::namespaced(cluster, namespace)));
    tokio::select! {
        () = directory.listed.cancelled() => {}
        failure = &mut watching => return failure?,
        () = stop.cancelled() => return Ok(()),
    }
    positions.map(|positions| tokio::spawn(positions.report_for_ever()));

    let listener = listen(options.listen, "--listen")?;
    let address = listener.local_addr()?;
    tracing::info!(listening = %address, namespace, pool, "serving");
    let (closing, connections) = (gateway.closing.clone(), gateway.connections.clone());
    let answer = move |request, peer| gateway.clone().answer(request, peer);
    relay::serve(listener, (closing.clone(), connections.clone()), answer)?;
    if let Some(listening) = options.listening {
        let _ = listening.send(address);
    }
    stop.cancelled().await;
    tracing::info!("stopping: clients are let go one by one");
    tokio::time::sleep(notice).await;
    closing.cancel();
    connections.close();
    drop(
        tokio::time::timeout(
            options.drain_time - notice + Duration::from_secs(2),
            connections.wait(),
        )
        .await,
    );
    Ok(())
}

fn own_routes(gateway: Arc<Gateway>, pool: String, stop: CancellationToken) -> Router {
    let directory = gateway.directory.clone();
    let ready = async move || match directory.listed.is_cancelled() && !stop.is_cancelled() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n"),
    };
    let metrics = async move || {
        let Gateway { metrics, sockets, bytes, directory, .. } = &*gateway;
        metrics.sockets.with_label_values(&[&pool]).set(sockets.used() as i64);
        metrics.held_bytes.with_label_values(&[&pool]).set(bytes.used() as i64);
        metrics.sessions.with_label_values(&[&pool]).set(directory.len() as i64);
        ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], metrics.render().unwrap_or_default())
    };
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
}
