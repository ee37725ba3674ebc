//! `sojourn ui`: one read-only page, served on localhost with the user's own credentials.

mod scene;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use clap::Args;
use futures::StreamExt;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use k8s_openapi::NamespaceResourceScope;
use kube::Resource;
use kube::api::ListParams;
use kube::runtime::{WatchStreamExt, watcher};
use parking_lot::Mutex;

use super::connect::{Connection, Remote};
use super::environment::is_loopback;
use super::leader::{Leaders, Observations};
use super::output::print;
use super::run::listen_address;
use crate::control::records::{PoolRecord, ServerRecord, SessionRecord};
use crate::operator::cache::{Cache, Namespace, Record};
use scene::Scene;

/// A watch whose connection has died is noticed soon after it should have ended.
const WATCH_SECONDS: u32 = 15;
const OBSERVATION_INTERVAL: Duration = Duration::from_secs(1);
/// How many of those intervals pass before the leaders are looked for again.
const ROUNDS_PER_SEARCH: usize = 10;

#[derive(Args)]
pub struct Ui {
    /// Where to serve the page; it has no login, so only on a loopback address
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8090", value_parser = listen_address)]
    listen: SocketAddr,
    /// Show the pools of every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
}

#[derive(Default)]
struct Live {
    cache: Cache,
    /// Why what is shown may be out of date.
    trouble: Mutex<Option<String>>,
    /// By namespace and pool, where the leader could be reached.
    observed: Mutex<HashMap<(String, String), Observations>>,
}

impl Ui {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        ensure!(
            self.listen.ip().is_loopback(),
            "the page has no login, so --listen has to be a loopback address"
        );
        let mut remote = connection.open().await?;
        if self.all_namespaces {
            remote.namespace = None;
        }
        let live = Arc::new(Live::default());
        follow::<PoolRecord>(&remote, &live).await?;
        follow::<ServerRecord>(&remote, &live).await?;
        follow::<SessionRecord>(&remote, &live).await?;

        tokio::spawn(follow_observations(remote, live.clone()));

        let file = |kind: &'static str, text: &'static str| {
            get(async move || ([(CONTENT_TYPE, kind)], text))
        };
        let scene = async |State(live): State<Arc<Live>>| {
            Json(Scene::of(&live.cache, &live.observed.lock(), live.trouble.lock().clone()))
        };
        let router = Router::new()
            .route("/", file("text/html; charset=utf-8", include_str!("index.html")))
            .route("/page.css", file("text/css", include_str!("page.css")))
            .route("/page.js", file("text/javascript", include_str!("page.js")))
            .route("/scene.json", get(scene))
            .layer(middleware::from_fn(confine))
            .with_state(live);
        let listener = tokio::net::TcpListener::bind(self.listen).await;
        let listener = listener.with_context(|| {
            format!("cannot listen on {}: choose another with --listen", self.listen)
        })?;
        print(format_args!("Serving http://{}", listener.local_addr()?))?;
        Ok(axum::serve(listener, router).await?)
    }
}

/// Reads once, so that what is wrong is said at the start, and then watches in the background.
async fn follow<R: Record<Kind: Resource<Scope = NamespaceResourceScope>>>(
    remote: &Remote,
    live: &Arc<Live>,
) -> anyhow::Result<()> {
    let api = remote.api::<R::Kind>();
    let live = live.clone();
    remote.request(api.list(&ListParams::default().limit(1))).await?;
    tokio::spawn(async move {
        let mut events = watcher(api, watcher::Config::default().timeout(WATCH_SECONDS))
            .default_backoff()
            .boxed();
        let mut listing = 0;
        while let Some(event) = events.next().await {
            *live.trouble.lock() = event
                .map(|event| live.cache.take::<R>(event, &mut listing))
                .err()
                .map(|error| error.to_string());
        }
    });
    Ok(())
}

async fn follow_observations(remote: Remote, live: Arc<Live>) {
    loop {
        let leaders = Leaders::find(&remote).await;
        for _ in 0..ROUNDS_PER_SEARCH {
            let names = |(namespace, tables): (&String, &Namespace)| {
                tables
                    .pools
                    .iter()
                    .map(|pool| (namespace.clone(), pool.id.name.to_string()))
                    .collect::<Vec<_>>()
            };
            let pools: Vec<_> = live.cache.read().namespaces().flat_map(names).collect();
            let mut observed = HashMap::new();
            for (namespace, pool) in pools {
                let found = leaders.observations(&remote, &namespace, &pool, None).await;
                observed.extend(found.map(|found| ((namespace, pool), found)));
            }
            *live.observed.lock() = observed;
            tokio::time::sleep(OBSERVATION_INTERVAL).await;
        }
    }
}

/// Keeps other sites out, even one whose name resolves to this machine, and the page in.
async fn confine(request: Request, next: Next) -> Response {
    let authority = request
        .headers()
        .get(HOST)
        .and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    let Some(policy) = authority.and_then(|authority| content_policy(authority.host())) else {
        return (StatusCode::FORBIDDEN, "open this page as localhost\n").into_response();
    };
    let mut response = next.run(request).await;
    response.headers_mut().extend([
        (CONTENT_SECURITY_POLICY, policy),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ]);
    response
}

/// The policy for a page that was opened as `host`, unless that is not a loopback one. A page on
/// another port of the same host may show the map in a frame, as the demo's does.
fn content_policy(host: &str) -> Option<HeaderValue> {
    if !is_loopback(host) {
        return None;
    }
    format!("default-src 'self'; img-src data:; frame-ancestors http://{host}:*").try_into().ok()
}
