//! The client port: which session a request is for, and what the server may be told.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, Request, Response, StatusCode};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tracing::Instrument;

use super::answers::{misdirected, unanswered};
use super::backend::Backend;
use super::exchange::{self, Limits};
use super::opening;
use super::server::Server;
use super::session::Session;
use crate::handoff::relayed::UID;
use crate::handoff::{Handle, Host, Relayed};
use crate::relay::http::{self as relay, SESSION, plain};
use crate::relay::{Budget, Routes};

/// The host answers this itself, for a readiness probe.
pub const READY_PATH: &str = "/.well-known/sojourn/ready";

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
/// Once one end of a tunnel has closed, for the other to do so.
const LINGER: Duration = Duration::from_secs(2);

pub struct Clients {
    pub host: Host<Server>,
    pub backend: Arc<Backend>,
    pub routes: Routes,
    pub limits: Limits,
    /// For what their sockets hold.
    pub budget: Arc<Budget>,
}

impl Clients {
    pub async fn answer(self: Arc<Self>, request: Request<Body>, peer: IpAddr) -> Response<Body> {
        let (mut head, body) = request.into_parts();
        if head.method == Method::CONNECT || self.names_state_routes(&head) {
            return plain(StatusCode::NOT_FOUND, "not found");
        }
        if asks_if_ready(&head) {
            return self.readiness();
        }
        let session = match self.session(&head).await {
            Ok(session) => session,
            Err(refusal) => return *refusal,
        };
        let headers = &mut head.headers;
        let relayed = session.as_ref().and_then(|session| Relayed::new(headers, session));
        // Only a gateway knows the UID by which the session was found, and it has checked the rest.
        let is_trusted = headers.remove(UID).is_some() && session.is_some();
        let is_socket = relay::remove_hop_headers(headers);
        if is_trusted {
            keep_last_forwarded_for(headers);
        } else {
            relay::remove_where(headers, relay::is_sojourns);
            relay::add_forwarded_for(headers, peer);
        }
        let request = Request::from_parts(head, body);
        let Some(session) = session else { return Box::pin(self.pass_on(request)).await };
        let key = session.state().key();
        if is_socket {
            let span = tracing::debug_span!("socket", key);
            let open = opening::open(session, request, relayed, self.limits, self.budget.open());
            Box::pin(open.instrument(span)).await
        } else {
            let path = request.uri().path();
            let span = tracing::debug_span!("request", key, method = %request.method(), path);
            exchange::relay(session, request, self.limits).instrument(span).await
        }
    }

    fn readiness(&self) -> Response<Body> {
        if self.backend.is_hung() {
            plain(StatusCode::SERVICE_UNAVAILABLE, "the server does not answer")
        } else {
            plain(StatusCode::OK, "ready")
        }
    }

    fn names_state_routes(&self, head: &Parts) -> bool {
        let target = head.uri.path_and_query().map_or("", |target| target.as_str());
        // Some servers take their path from a header such as X-Original-URL.
        let values = head.headers.values().map(|value| value.as_bytes());
        values.chain([target.as_bytes()]).any(|text| self.backend.is_secret(text))
    }

    /// The route outranks the header, since the server may go by the path.
    async fn session(&self, head: &Parts) -> Result<Option<Handle<Session>>, Box<Response<Body>>> {
        // A browser sends it with no credentials, so it is not to reach or keep a session.
        if relay::is_preflight(head) {
            return Ok(None);
        }
        let found = match self.host.session_of(&head.headers).await {
            Some(found) => found,
            None => match (self.routes.key(&head.uri, &head.headers), head.headers.get(SESSION)) {
                (Err(flaw), _) => return Err(Box::new(plain(StatusCode::BAD_REQUEST, flaw))),
                (Ok(Some(key)), _) => self.host.session_by_key(&key).await,
                (Ok(None), Some(name)) => {
                    self.host.session(name.to_str().unwrap_or_default()).await
                }
                (Ok(None), None) => return Ok(None),
            },
        };
        found.map(Some).map_err(|departure| {
            tracing::debug!(path = head.uri.path(), "{departure}");
            Box::new(misdirected(&departure))
        })
    }

    /// For a request that names no session, such as a probe.
    async fn pass_on(&self, mut request: Request<Body>) -> Response<Body> {
        let client = hyper::upgrade::on(&mut request);
        let mut response = match self.backend.relay(request).await {
            Ok(response) => response,
            Err(error) => return unanswered(&error),
        };
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let server = hyper::upgrade::on(&mut response);
            tokio::spawn(tunnel(client, server));
        }
        response.map(Body::new)
    }
}

/// A request that a gateway or a client has addressed to a session is the server's, whatever its path.
fn asks_if_ready(head: &Parts) -> bool {
    head.uri.path() == READY_PATH
        && matches!(head.method, Method::GET | Method::HEAD)
        && !head.headers.contains_key(UID)
        && !head.headers.contains_key(SESSION)
}

/// A gateway before release 0.3.0 sends the client's own lines, and then the whole chain.
fn keep_last_forwarded_for(headers: &mut HeaderMap) {
    if let Some(chain) = headers.get_all(FORWARDED_FOR).iter().next_back().cloned() {
        headers.insert(FORWARDED_FOR, chain);
    }
}

/// Carries a WebSocket that belongs to no session, until either end has gone.
async fn tunnel(client: OnUpgrade, server: OnUpgrade) {
    let Ok((client, server)) = tokio::try_join!(client, server) else { return };
    let (from_client, to_client) = tokio::io::split(TokioIo::new(client));
    let (from_server, to_server) = tokio::io::split(TokioIo::new(server));
    let up = std::pin::pin!(carry(from_client, to_server));
    let down = std::pin::pin!(carry(from_server, to_client));
    let ((), other) = futures::future::select(up, down).await.factor_first();
    drop(tokio::time::timeout(LINGER, other).await);
}

async fn carry(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    drop(tokio::io::copy(&mut from, &mut to).await);
    drop(to.shutdown().await);
}
