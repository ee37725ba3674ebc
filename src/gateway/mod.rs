//! `sojourn gateway`: one address for all of a pool's sessions. It finds a request's key, makes the
//! Session on first use, relays, and keeps WebSockets open through moves.

mod answer;
mod authorize;
mod cors;
mod directory;
mod keyless;
mod leg;
mod maker;
pub mod metrics;
mod misdirected;
mod opening;
mod options;
mod place;
mod positions;
mod refusal;
mod replay;
mod request;
pub(crate) mod resumption;
mod servers;
mod socket;
mod status;
mod upstream;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use kube::Api;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

pub use cors::Origin;
pub use options::{Limits, Options};
pub use positions::{PositionHeaders, Reporting};

use crate::relay::{self, Budget, Proxies, Routes};
use authorize::Authorizer;
use cors::Cors;
use directory::Directory;
use maker::Maker;
use metrics::Metrics;
use positions::Positions;
use servers::Servers;

/// Servers under the host keep an idle connection for longer, and so do most others.
const KEEP_ALIVE: Duration = Duration::from_secs(4);
/// After the drain, for the last close frames to go out.
const FLUSH: Duration = Duration::from_secs(2);

struct Gateway {
    policy: Policy,
    limits: Limits,
    directory: Arc<Directory>,
    servers: Arc<Servers>,
    maker: Maker,
    positions: Option<Arc<Positions>>,
    client: relay::Client,
    metrics: Arc<Metrics>,
    sockets: Arc<Semaphore>,
    bytes: Arc<Budget>,
    wait: Duration,
    drain: Drain,
}

/// Which requests are let in, and what is believed of them.
struct Policy {
    routes: Routes,
    pass_keyless: bool,
    authorizer: Option<Authorizer>,
    cors: Cors,
    proxies: Proxies,
}

/// How the gateway lets its clients go.
struct Drain {
    begun: CancellationToken,
    /// Over how long the sockets are closed.
    length: Duration,
    tasks: TaskTracker,
}

/// Serves until `stop`, and then lets its clients go.
pub async fn run(
    cluster: kube::Client,
    options: Options,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let Options { ref namespace, ref pool, limits, drain_time, .. } = options;
    // Load balancers go on sending for a while after a pod has stopped being ready.
    let (delay, length) = match options.shutdown_delay {
        Some(delay) => (delay, drain_time),
        None => (drain_time / 4, drain_time * 3 / 4),
    };
    let positions = options.reporting.map(|reporting| Positions::new(reporting, namespace, pool));
    let gateway = Arc::new(Gateway {
        policy: Policy {
            routes: options.routes,
            pass_keyless: options.pass_keyless,
            authorizer: options.authorize.map(Authorizer::new).transpose()?,
            cors: Cors(options.allowed_origins),
            proxies: options.trusted_proxies,
        },
        limits,
        directory: Arc::new(Directory::new(pool)),
        servers: Arc::new(Servers::new(pool)),
        maker: Maker::new(
            cluster.clone(),
            namespace,
            pool,
            options.idle_timeout,
            limits.new_sessions,
        ),
        positions: positions.transpose()?.map(Arc::new),
        client: relay::Client::new(KEEP_ALIVE),
        metrics: Arc::new(Metrics::for_pool(pool)?),
        sockets: Arc::new(Semaphore::new(limits.sockets)),
        bytes: Budget::new(limits.bytes),
        wait: options.wait,
        drain: Drain { begun: CancellationToken::new(), length, tasks: TaskTracker::new() },
    });
    let server = relay::Server::new(limits.http, {
        let (counter, pool) = (gateway.metrics.connections_dropped.clone(), pool.clone());
        move |reason| counter.with_label_values(&[pool.as_str(), reason.name()]).inc()
    });
    if let Some(address) = options.metrics_listen {
        let listener = listen(address, "--metrics-listen")?;
        status::serve(listener, gateway.clone(), server.clone(), stop.clone())?;
    }

    let sessions = gateway.directory.clone().follow(Api::namespaced(cluster.clone(), namespace));
    let mut sessions = AbortOnDropHandle::new(tokio::spawn(sessions));
    let servers = gateway.servers.clone().follow(Api::namespaced(cluster, namespace));
    let _servers = AbortOnDropHandle::new(tokio::spawn(servers));
    tokio::select! {
        () = gateway.directory.listed.cancelled() => {}
        failure = &mut sessions => return failure?,
        () = stop.cancelled() => return Ok(()),
    }
    let reports = gateway.positions.clone().map(Positions::report_for_ever);
    let _reports = reports.map(tokio::spawn).map(AbortOnDropHandle::new);

    let listener = listen(options.listen, "--listen")?;
    let address = listener.local_addr()?;
    tracing::info!(listening = %address, namespace, pool, "serving");
    let Drain { begun, tasks, .. } = &gateway.drain;
    server.serve(listener, (begun.clone(), tasks.clone()), {
        let gateway = gateway.clone();
        move |request, peer| gateway.clone().answer(request, peer)
    })?;
    if let Some(listening) = options.listening {
        let _ = listening.send(address);
    }

    stop.cancelled().await;
    tracing::info!("stopping: clients are let go one by one");
    sleep(delay).await;
    begun.cancel();
    tasks.close();
    drop(timeout(length + FLUSH, tasks.wait()).await);
    Ok(())
}

fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    crate::net::listen(address)
        .and_then(TcpListener::from_std)
        .with_context(|| format!("cannot listen on {address}: choose another with {flag}"))
}
