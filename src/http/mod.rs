//! What every replica serves on `--listen`: lookups, observations, health and metrics.

mod auth;
mod create;
mod forward_auth;
mod lookup;
mod observations;
mod problem;
mod tls;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use axum_server::accept::NoDelayAcceptor;
use axum_server::tls_rustls::RustlsAcceptor;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use hyper_util::rt::TokioTimer;
use tokio_util::sync::CancellationToken;

pub use observations::READER;
pub use tls::TlsFiles;

use crate::api::reason::ProblemReason;
use crate::operator::Context;
use crate::operator::limits::{Limit, Permit};
use auth::Guard;
use problem::Problem;
use tls::{Peers, Tls};

const MAX_BODY: usize = 4 << 20;
/// Large request bodies in memory at once: in all, and for one namespace. Small ones are not counted.
const UPLOADS: (usize, usize) = (24, 6);
const SMALL_BODY: u64 = 16 << 10;
/// Sessions being created at once: in all, and for one namespace.
const CREATES: (usize, usize) = (48, 16);
/// For a client to send its headers, and then its body.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

pub struct Settings {
    pub tls: Option<TlsFiles>,
    /// Watches, and lookups that are waiting for a move, together.
    pub max_watches: usize,
}

/// The kinds of request that are counted apart.
#[derive(Clone, Copy)]
enum RouteLabel {
    Get,
    Put,
    Watch,
    ForwardAuth,
    Observations,
    Observed,
}

impl RouteLabel {
    fn name(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::Put => "put",
            Self::Watch => "watch",
            Self::ForwardAuth => "forward-auth",
            Self::Observations => "observations",
            Self::Observed => "observed",
        }
    }
}

struct App {
    context: Arc<Context>,
    guard: Guard,
    peers: Peers,
    followers: Limit,
    /// Beyond those, a few for each namespace, so that one which has them all locks no other out.
    spare_followers: Limit,
    uploads: Limit,
    creates: Limit,
    stop: CancellationToken,
}

/// Serves until `stop`.
pub async fn serve(
    listener: TcpListener,
    context: Arc<Context>,
    Settings { tls, max_watches }: Settings,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let tls = tls.map(Tls::load).transpose()?;
    let app = App {
        guard: Guard::new(context.cluster.clone()),
        peers: Peers::new(tls.as_ref())?,
        followers: Limit::new(max_watches, max_watches),
        spare_followers: Limit::new(max_watches.div_ceil(10), max_watches / 100),
        uploads: Limit::new(UPLOADS.0, UPLOADS.1),
        creates: Limit::new(CREATES.0, CREATES.1),
        stop: stop.clone(),
        context,
    };
    let service = router(Arc::new(app)).into_make_service();
    let handle = axum_server::Handle::new();
    listener.set_nonblocking(true)?;
    let mut server = axum_server::from_tcp(listener)?.handle(handle.clone());
    server.http_builder().http1().timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT);
    let serving = async {
        match &tls {
            Some(tls) => {
                server
                    .acceptor(RustlsAcceptor::new(tls.config()).acceptor(NoDelayAcceptor))
                    .serve(service)
                    .await
            }
            None => server.acceptor(NoDelayAcceptor).serve(service).await,
        }
    };
    let tending = async {
        stop.run_until_cancelled(tls::keep_fresh(tls.as_ref())).await;
        handle.graceful_shutdown(Some(SHUTDOWN_GRACE));
        std::future::pending().await
    };
    tokio::select! {
        result = serving => Ok(result?),
        never = tending => never,
    }
}

fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route(
            "/readyz",
            get(async |State(app): State<Arc<App>>| app.check_ready().map(|()| "ok\n")),
        )
        .route("/metrics", get(metrics))
        .route("/v1/namespaces/{namespace}/sessions/{name}", get(lookup::get).put(create::by_name))
        .route("/v1/namespaces/{namespace}/sessions/{name}/watch", get(lookup::watch))
        .route(
            "/v1/namespaces/{namespace}/pools/{pool}/sessions/{key}",
            get(lookup::get_by_key).put(create::by_key),
        )
        .route(
            "/v1/namespaces/{namespace}/pools/{pool}/observations",
            get(observations::get).post(observations::post),
        )
        .route("/v1/namespaces/{namespace}/pools/{pool}/forward-auth", any(forward_auth::ask))
        .route("/v1/namespaces/{namespace}/pools/{pool}/forward-auth/", any(forward_auth::ask))
        .route(
            "/v1/namespaces/{namespace}/pools/{pool}/forward-auth/{*rest}",
            any(forward_auth::ask),
        )
        .fallback(async || {
            Problem::new(ProblemReason::NoSuchRoute, "see docs/lookups.md for the routes")
        })
        .with_state(app)
}

async fn metrics(State(app): State<Arc<App>>) -> Result<impl IntoResponse, Problem> {
    let text = app
        .context
        .metrics
        .render()
        .map_err(|error| Problem::new(ProblemReason::MetricsFailed, error))?;
    Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

impl App {
    fn check_ready(&self) -> Result<(), Problem> {
        self.context.is_ready().then_some(()).ok_or_else(|| {
            Problem::new(ProblemReason::Starting, "this replica is still filling its caches")
        })
    }

    /// Everything that has to be true before a request about sessions in `namespace` is looked at.
    async fn admit(
        &self,
        headers: &http::HeaderMap,
        verb: auth::Verb,
        namespace: &str,
        name: Option<&str>,
    ) -> Result<(), Problem> {
        self.guard.check(headers, verb, namespace, name).await?;
        self.check_ready()?;
        match &self.context.options.namespace {
            Some(own) if own != namespace => Err(Problem::new(
                ProblemReason::NamespaceNotWatched,
                format!("this operator watches only the namespace {own}"),
            )),
            _ => Ok(()),
        }
    }

    /// Returns the body, and the permit to hold for as long as it is kept.
    async fn upload(
        &self,
        namespace: &str,
        body: Body,
    ) -> Result<(Bytes, Option<Permit>), Problem> {
        let is_small = body.size_hint().upper().is_some_and(|size| size <= SMALL_BODY);
        let permit = if is_small { None } else { self.uploads.acquire(namespace).await };
        Ok((read_body(body).await?, permit))
    }

    fn answer(&self, route: RouteLabel, answer: Result<impl IntoResponse, Problem>) -> Response {
        let response = answer.into_response();
        self.context
            .metrics
            .http_requests
            .with_label_values(&[route.name(), response.status().as_str()])
            .inc();
        response
    }
}

async fn read_body(body: Body) -> Result<Bytes, Problem> {
    let too_large = || {
        Problem::new(
            ProblemReason::TooLarge,
            format!("a request may have up to {} MiB", MAX_BODY >> 20),
        )
    };
    match tokio::time::timeout(CLIENT_TIMEOUT, axum::body::to_bytes(body, MAX_BODY)).await {
        Ok(body) => body.map_err(|_| too_large()),
        Err(_) => {
            Err(Problem::new(ProblemReason::TooSlow, "the request's body did not arrive in time"))
        }
    }
}
