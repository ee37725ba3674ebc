//! `sojourn host`: speaks the handoff protocol for a server that has only three routes, and relays
//! its clients, so that it can freeze a session with no help from that server.

mod answers;
mod backend;
mod child;
mod clients;
mod digest;
mod driver;
mod exchange;
mod opening;
mod policy;
mod reports;
mod server;
mod session;
pub(crate) mod socket;
mod sockets;

use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use axum::body::Body;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

pub use child::become_server;
pub use policy::{SocketMode, SocketPolicy, parse_close_code};

use crate::handoff::{Credential, Host, Saving, Store};
use crate::relay::{self, Routes};
use backend::Backend;
use child::{Child, News};
use clients::Clients;
use exchange::Limits;
use server::Server;

/// After a crash, for the operator to come and hear of it.
const CRASH_NOTICE: Duration = Duration::from_millis(300);
/// How long a server may take to listen before the log says what is being waited for.
const SLOW_START: Duration = Duration::from_secs(5);

pub struct Options {
    pub listen: SocketAddr,
    pub handoff_listen: SocketAddr,
    pub credential: Credential,
    pub routes: Routes,
    pub server_port: Option<u16>,
    pub start_timeout: Duration,
    pub request_grace: Duration,
    pub max_message: usize,
    pub sockets: SocketPolicy,
    pub store: Option<(Store, Saving)>,
    pub command: Vec<OsString>,
}

/// Returns the status to exit with.
pub async fn run(options: Options) -> anyhow::Result<i32> {
    let loopback = async || TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
    let reports = loopback().await?;
    let port = match options.server_port {
        Some(port) => port,
        None => loopback().await?.local_addr()?.port(),
    };
    let (backend, report_path) = (Arc::new(Backend::new(port)?), backend::secret_path());
    let environment = [
        ("HOST", Ipv4Addr::LOCALHOST.to_string()),
        ("PORT", port.to_string()),
        ("SOJOURN_STATE_PATH", backend.state_path().to_owned()),
        ("SOJOURN_REPORT_URL", format!("http://{}{report_path}", reports.local_addr()?)),
    ];
    let mut child = Child::start(&options.command, &environment)?;
    tokio::select! {
        listening = until_listening(port, options.start_timeout) => listening?,
        news = child.news() => return Ok(match news {
            News::Exited(status) => {
                tracing::error!(status, "the server exited before it listened on 127.0.0.1:$PORT ({port})");
                status
            }
            News::AskedToStop => child.stop().await,
        }),
    }

    // Only now, so that a probe of either port passes only when the server is up.
    let listen = |address, flag| {
        crate::net::listen(address)
            .and_then(TcpListener::from_std)
            .with_context(|| format!("cannot listen on {address}: choose another with {flag}"))
    };
    let (listener, handoff) =
        (listen(options.listen, "--listen")?, listen(options.handoff_listen, "--handoff-listen")?);
    tracing::info!(clients = %listener.local_addr()?, handoff = %handoff.local_addr()?, server = port, "serving");
    let server = Server { backend: backend.clone(), policy: options.sockets };
    let host = match options.store {
        Some((store, saving)) => Host::with_store(server, options.credential, store, saving),
        None => Host::new(server, options.credential),
    };
    let limits = Limits { request_grace: options.request_grace, max_message: options.max_message };
    let clients = Arc::new(Clients { host: host.clone(), backend, routes: options.routes, limits });
    relay::serve(listener, Default::default(), move |request, peer| {
        clients.clone().answer(request.map(Body::new), peer)
    })?;
    tokio::spawn(axum::serve(reports, reports::router(&report_path, host.clone())).into_future());

    let stop = CancellationToken::new();
    let mut serving =
        tokio::spawn(host.clone().serve_until(handoff, stop.clone().cancelled_owned()));
    loop {
        tokio::select! {
            emptied = &mut serving => {
                emptied??;
                return Ok(child.stop().await);
            }
            news = child.news() => match news {
                News::AskedToStop => {
                    tracing::info!("asked to stop: the server is told once its sessions have left");
                    stop.cancel();
                }
                News::Exited(status) => {
                    tracing::error!(status, "the server has exited");
                    drop(tokio::time::timeout(CRASH_NOTICE, host.crashed()).await);
                    // For that answer, and the sockets' close frames, to be sent.
                    tokio::time::sleep(CRASH_NOTICE / 6).await;
                    return Ok(status);
                }
            },
        }
    }
}

async fn until_listening(port: u16, timeout: Duration) -> anyhow::Result<()> {
    let cure = format!(
        "it has to listen on 127.0.0.1:$PORT, which is {port}; if its port is fixed, give that with --server-port"
    );
    let (began, mut has_warned) = (tokio::time::Instant::now(), false);
    // A connection to a free port on loopback can be given that very port, and reach itself.
    let is_real = |stream: TcpStream| stream.local_addr().is_ok_and(|own| own.port() != port);
    while !TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.is_ok_and(is_real) {
        if began.elapsed() > timeout {
            bail!("the server did not listen within --start-timeout: {cure}");
        }
        if began.elapsed() > SLOW_START && !std::mem::replace(&mut has_warned, true) {
            tracing::warn!("the server is not listening yet: {cure}");
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}
