//! Serving and forwarding HTTP/1.1.

use std::convert::Infallible;
use std::net::IpAddr;
use std::time::Duration;

use axum::body::Body;
use http::header::{self, HeaderName};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub const SESSION: HeaderName = HeaderName::from_static("sojourn-session");
pub const KEY: HeaderName = HeaderName::from_static("sojourn-key");
pub const FENCE: HeaderName = HeaderName::from_static("sojourn-fence");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// For a client to send a request's head, counted from the end of its last answer. It is longer
/// than load balancers usually keep an idle connection, so that they are the ones to close it.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
/// After a failure to accept, which usually means that the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub type Client = hyper_util::client::legacy::Client<HttpConnector, Body>;

/// A connection is not used again after `keep_alive`, which has to be less than its server's limit.
pub fn client(keep_alive: Duration) -> Client {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(Duration::from_secs(2)));
    let mut builder = hyper_util::client::legacy::Client::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new()).pool_idle_timeout(keep_alive).build(connector)
}

/// The innermost cause, which is the one that says something.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

/// Accepts connections until `stop`, and then has each close after its present request.
pub async fn serve<F>(
    listener: TcpListener,
    (stop, connections): (CancellationToken, TaskTracker),
    answer: impl Fn(Request<Incoming>, IpAddr) -> F + Clone + Send + 'static,
) where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        drop(stream.set_nodelay(true));
        let (answer, stop) = (answer.clone(), stop.child_token());
        let service = hyper::service::service_fn(move |request| {
            let answer = answer(request, peer.ip().to_canonical());
            Box::pin(async { Ok::<_, Infallible>(answer.await) })
        });
        let mut connection =
            Box::pin(http.serve_connection(TokioIo::new(stream), service).with_upgrades());
        connections.spawn(async move {
            if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                drop(connection.await);
            }
        });
    }
}

/// An answer of Sojourn's own.
pub fn plain(status: StatusCode, message: impl std::fmt::Display) -> Response<Body> {
    let mut response = Response::new(Body::from(format!("{message}\n")));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Any text as a header's value. Percent-decoding gives it back.
pub fn encode(text: &str) -> HeaderValue {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
    let encoded = utf8_percent_encode(text, ESCAPED).to_string();
    HeaderValue::try_from(encoded).unwrap_or(HeaderValue::from_static(""))
}

/// Addresses a request to another server, with its path as it is.
pub fn aim<B>(request: &mut Request<B>, server: &Authority) {
    let mut parts = std::mem::take(request.uri_mut()).into_parts();
    (parts.scheme, parts.authority) = (Some(Scheme::HTTP), Some(server.clone()));
    parts.path_and_query.get_or_insert(PathAndQuery::from_static("/"));
    *request.uri_mut() = Uri::from_parts(parts).unwrap_or_default();
    *request.version_mut() = Version::HTTP_11;
}

/// Some servers read `_` in a header's name as `-`.
pub fn is_sojourns(name: &HeaderName) -> bool {
    name.as_str()
        .strip_prefix("sojourn")
        .is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
}

pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    for name in headers.keys().filter(|name| unwanted(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// Removes the headers that are about one connection, and says whether they asked for a WebSocket.
/// That is the only upgrade that is passed on: through any other, a client could send what it liked.
pub fn remove_hop_headers(headers: &mut HeaderMap) -> bool {
    let is_socket = headers
        .get(header::UPGRADE)
        .is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"));
    let listed = headers
        .get_all(header::CONNECTION)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let listed: Vec<_> =
        listed.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()).collect();
    remove_where(headers, |name| {
        // A compressor's memory of earlier messages could not follow a move, so no extension is agreed.
        matches!(
            name.as_str(),
            "connection"
                | "keep-alive"
                | "proxy-connection"
                | "te"
                | "trailer"
                | "transfer-encoding"
                | "upgrade"
                | "expect"
                | "sec-websocket-extensions"
        ) || listed.contains(name) && name != header::CONTENT_LENGTH
    });
    if is_socket {
        headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    }
    is_socket
}

pub fn add_forwarded_for(headers: &mut HeaderMap, client: IpAddr) {
    let earlier = headers.get_all(FORWARDED_FOR).iter().filter_map(|line| line.to_str().ok());
    let chain =
        earlier.fold(String::new(), |chain, line| chain + line + ", ") + &client.to_string();
    headers.extend(HeaderValue::try_from(chain).map(|chain| (FORWARDED_FOR, chain)));
}

/// Makes an answer from upstream fit to pass on.
pub fn tidy_answer<B>(response: &mut Response<B>) {
    if remove_hop_headers(response.headers_mut())
        && response.status() != StatusCode::SWITCHING_PROTOCOLS
    {
        response.headers_mut().remove(header::CONNECTION);
    }
    remove_where(response.headers_mut(), is_sojourns);
    *response.version_mut() = Version::HTTP_11;
}
