//! `sojourn host`: speaks the handoff protocol for a server that has only three routes, and relays
//! its clients, so that it can freeze a session with no help from that server.
//!
//! A client's request goes from `clients` to `exchange`, or to `opening` if it asks for a WebSocket.
//! `socket` decides everything about one of those, and `driver` carries that out. The operator's
//! calls go from the library to `server`, `session`, `state` and `backend`, in that order.

mod answers;
mod backend;
mod child;
mod clients;
mod digest;
mod driver;
mod exchange;
mod health;
pub(crate) mod metrics;
mod opening;
mod policy;
mod processes;
mod reports;
mod server;
mod session;
pub(crate) mod socket;
mod sockets;
mod spool;
mod startup;
mod state;
mod workers;

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::body::Body;
use nix::sys::signal::Signal;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use child::{become_server, parse_stop_signal};
pub use clients::READY_PATH;
pub use policy::{SocketMode, SocketPolicy, parse_close_code};

use crate::handoff::{Credential, Handle, Host, Saving, Store};
use crate::relay::{self, Routes};
use backend::Backend;
use child::{Child, News};
use clients::Clients;
use exchange::Limits;
use metrics::Metrics;
use server::Server;
use session::Session;
use workers::Workers;

/// After a crash, for the operator to come and hear of it.
const CRASH_NOTICE: Duration = Duration::from_millis(300);

pub struct Options {
    pub listen: SocketAddr,
    pub handoff_listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    pub token_file: PathBuf,
    pub routes: Routes,
    pub server_port: Option<u16>,
    pub start_timeout: Duration,
    pub health_timeout: Duration,
    pub ignore_workers: bool,
    pub request_grace: Duration,
    pub max_message: usize,
    pub sockets: SocketPolicy,
    pub stop_signal: Option<Signal>,
    pub store: Option<(Store, Saving)>,
    pub command: Vec<OsString>,
}

/// Returns the status to exit with.
pub async fn run(options: Options) -> anyhow::Result<i32> {
    startup::warn_without_token(&options.token_file);
    let loopback = async || TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
    let reports = loopback().await?;
    let port = match options.server_port {
        Some(port) => port,
        None => loopback().await?.local_addr()?.port(),
    };
    let backend = Arc::new(Backend::new(port, Workers::new(port, options.ignore_workers))?);
    let report_path = backend::secret_path();
    let environment = [
        ("HOST", Ipv4Addr::LOCALHOST.to_string()),
        ("PORT", port.to_string()),
        ("SOJOURN_STATE_PATH", backend.state_path().to_owned()),
        ("SOJOURN_REPORT_URL", format!("http://{}{report_path}", reports.local_addr()?)),
    ];
    let mut child = Child::start(&options.command, &environment, options.stop_signal)?;
    tokio::select! {
        listening = startup::until_listening(port, options.start_timeout) => listening?,
        news = child.news() => return Ok(match news {
            News::Exited(status) => {
                tracing::error!(status, "the server exited before it listened on 127.0.0.1:$PORT ({port})");
                status
            }
            News::AskedToStop => child.stop().await,
        }),
    }

    // Only now, so that a probe of any port passes only when the server is up.
    let metrics = Arc::new(Metrics::start()?);
    if let Some(address) = options.metrics_listen {
        let listener = listen(address, "--metrics-listen")?;
        tokio::spawn(axum::serve(listener, metrics::router(metrics.clone())).into_future());
    }
    let listener = listen(options.listen, "--listen")?;
    let handoff = listen(options.handoff_listen, "--handoff-listen")?;
    tracing::info!(clients = %listener.local_addr()?, handoff = %handoff.local_addr()?, server = port, "serving");

    let (lost, losses) = mpsc::unbounded_channel();
    let called = CancellationToken::new();
    tokio::spawn(startup::warn_without_operator(called.clone()));
    let server = Server {
        backend: backend.clone(),
        policy: options.sockets,
        metrics: metrics.clone(),
        called,
        lost,
    };
    let credential = Credential::file(options.token_file);
    let host = match options.store {
        Some((store, saving)) => Host::with_store(server, credential, store, saving),
        None => Host::new(server, credential),
    };
    let clients = Arc::new(Clients {
        host: host.clone(),
        backend: backend.clone(),
        routes: options.routes,
        budget: opening::budget(options.max_message),
        limits: Limits { request_grace: options.request_grace, max_message: options.max_message },
    });
    relay::serve(listener, Default::default(), move |request, peer| {
        clients.clone().answer(request.map(Body::new), peer)
    })?;
    tokio::spawn(axum::serve(reports, reports::router(&report_path, host.clone())).into_future());
    let watching = watch_server(host.clone(), backend, metrics, losses, options.health_timeout);
    serve(host, handoff, child, AbortOnDropHandle::new(tokio::spawn(watching))).await
}

fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    crate::net::listen(address)
        .and_then(TcpListener::from_std)
        .with_context(|| format!("cannot listen on {address}: choose another with {flag}"))
}

/// Tells the library when the server hangs, or has lost sessions.
async fn watch_server(
    host: Host<Server>,
    backend: Arc<Backend>,
    metrics: Arc<Metrics>,
    mut losses: mpsc::UnboundedReceiver<Handle<Session>>,
    health_timeout: Duration,
) {
    let report = |health: Result<(), String>| {
        metrics.set_healthy(health.is_ok());
        backend.set_hung(health.is_err());
        host.set_health(health);
    };
    let mut generations = backend.workers.generations();
    let pass_losses_on = async {
        loop {
            tokio::select! {
                biased;
                Ok(()) = generations.changed() => host.start_over(),
                Some(session) = losses.recv() => host.discard(&session),
                else => return,
            }
        }
    };
    tokio::join!(
        health::watch(&backend, health_timeout, report),
        backend.workers.watch(),
        pass_losses_on
    );
}

/// Obeys the operator until the server has exited, or has been emptied and stopped.
async fn serve(
    host: Host<Server>,
    handoff: TcpListener,
    mut child: Child,
    watching: AbortOnDropHandle<()>,
) -> anyhow::Result<i32> {
    let stop = CancellationToken::new();
    let mut serving =
        tokio::spawn(host.clone().serve_until(handoff, stop.clone().cancelled_owned()));
    loop {
        tokio::select! {
            emptied = &mut serving => {
                emptied??;
                drop(watching);
                return Ok(child.stop().await);
            }
            news = child.news() => match news {
                News::AskedToStop => {
                    tracing::info!("asked to stop: the server is told once its sessions have left");
                    stop.cancel();
                }
                News::Exited(status) => {
                    tracing::error!(status, "the server has exited");
                    drop(watching);
                    drop(tokio::time::timeout(CRASH_NOTICE, host.crashed()).await);
                    // For that answer, and the sockets' close frames, to be sent.
                    tokio::time::sleep(CRASH_NOTICE / 6).await;
                    return Ok(status);
                }
            },
        }
    }
}
