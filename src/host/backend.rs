//! Calls to the server, and what to tell its author when they go wrong.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;
use percent_encoding::percent_decode;
use tokio::sync::Notify;

use crate::handoff::relayed::ORIGIN;
use crate::relay::http::tidy_answer;
use crate::relay::{Client, SendError};

/// Less than any common server keeps an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(1);
const DELETE_TIMEOUT: Duration = Duration::from_secs(10);
/// Of an answer that is not a state.
pub const MAX_ANSWER: usize = 64 << 10;
const PREFIX: &str = "/sojourn-";

pub fn secret_path() -> String {
    format!("{PREFIX}{:032x}", rand::random::<u128>())
}

/// One of the server's routes has failed.
#[derive(Debug, thiserror::Error)]
#[error("{method} $SOJOURN_STATE_PATH/{{name}} {problem}. {}", cure(.method))]
pub struct RouteError {
    pub method: Method,
    pub problem: String,
}

fn cure(method: &Method) -> &'static str {
    match *method {
        Method::PUT => {
            "It has to make the session from the body, or a new one if that is empty, and answer 2xx"
        }
        Method::GET => "It has to answer 200 with the session's state, in a form that PUT takes",
        Method::DELETE => "It has to forget the session, and answer 2xx",
        _ => {
            "A server that answers with Sojourn-Paused needs it, to start the session's timers, and has to answer 2xx"
        }
    }
}

pub struct Backend {
    client: Client,
    address: Authority,
    state_path: String,
    /// The names that the server has, or is being given, or is being told to forget.
    names: Mutex<HashSet<String>>,
    name_freed: Notify,
}

impl Backend {
    pub fn new(port: u16) -> anyhow::Result<Self> {
        Ok(Self {
            client: Client::new(KEEP_ALIVE),
            address: format!("127.0.0.1:{port}").parse()?,
            state_path: secret_path(),
            names: Mutex::default(),
            name_freed: Notify::new(),
        })
    }

    pub fn state_path(&self) -> &str {
        &self.state_path
    }

    /// A server can give its routes away, in an error page or an API description. Whatever it does
    /// to a path, the random part cannot come of it unless it is there, in some case and encoding.
    pub fn is_secret(&self, text: &[u8]) -> bool {
        let secret = &self.state_path.as_bytes()[PREFIX.len()..];
        if text.windows(secret.len()).any(|part| part.eq_ignore_ascii_case(secret)) {
            return true;
        }
        let mut text = std::borrow::Cow::from(text);
        // No server decodes more often than this, and a client is not to have the host do so for long.
        for _ in 0..4 {
            if text.len() <= secret.len() || !text.contains(&b'%') {
                return false;
            }
            text = percent_decode(&text).collect::<Vec<_>>().into();
            if text.windows(secret.len()).any(|part| part.eq_ignore_ascii_case(secret)) {
                return true;
            }
        }
        false
    }

    /// Sends a client's request, and makes the answer fit to pass on.
    pub async fn relay(&self, request: Request<Body>) -> Result<Response<Incoming>, SendError> {
        let mut response = self.send(request).await?;
        tidy_answer(&mut response);
        if response.status() == StatusCode::MISDIRECTED_REQUEST {
            response.headers_mut().insert(ORIGIN, HeaderValue::from_static("server"));
        }
        Ok(response)
    }

    fn send(
        &self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> {
        self.client.send(&self.address, request)
    }

    /// Calls a state route, and requires a 2xx.
    pub async fn call(
        &self,
        method: Method,
        name: &str,
        headers: HeaderMap,
        body: Body,
    ) -> Result<Response<Incoming>, RouteError> {
        let problem = match self
            .request(&method, &format!("{}/{name}", self.state_path), headers, body)
            .await
        {
            Ok(response) if response.status().is_success() => return Ok(response),
            Ok(response) if method == Method::DELETE && response.status() == StatusCode::GONE => {
                return Ok(response);
            }
            Ok(response) => {
                let (status, body) = (response.status(), read_answer(response).await);
                let text =
                    String::from_utf8_lossy(&body).replace(&self.state_path, "$SOJOURN_STATE_PATH");
                let missing = matches!(status.as_u16(), 404 | 405 | 501)
                    .then_some(", so the route may be missing");
                format!(
                    "answered {status}{} ({:?})",
                    missing.unwrap_or_default(),
                    text[..text.floor_char_boundary(120)].trim()
                )
            }
            Err(cause) => format!("got no HTTP answer ({cause})"),
        };
        Err(RouteError { method, problem })
    }

    /// Whether a path that cannot be a route is answered with `state` too.
    pub async fn answers_anything_with(
        &self,
        state: &[u8],
        name: &str,
        headers: HeaderMap,
    ) -> bool {
        match self
            .request(&Method::GET, &format!("{}/{name}", secret_path()), headers, Body::empty())
            .await
        {
            Ok(response) => response.status().is_success() && read_answer(response).await == state,
            Err(_) => false,
        }
    }

    async fn request(
        &self,
        method: &Method,
        path: &str,
        mut headers: HeaderMap,
        body: Body,
    ) -> Result<Response<Incoming>, String> {
        if method == Method::PUT {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
        }
        if method != Method::GET {
            headers.extend(body.size_hint().exact().map(|size| (CONTENT_LENGTH, size.into())));
        }
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .body(body)
            .map_err(|error| error.to_string())?;
        *request.headers_mut() = headers;
        self.send(request).await.map_err(|error| error.to_string())
    }

    /// Waits until the server has forgotten any earlier session of this name.
    pub async fn lease(self: &Arc<Self>, name: &str, headers: HeaderMap) -> Lease {
        loop {
            let freed = self.name_freed.notified();
            if self.names.lock().insert(name.to_owned()) {
                return Lease {
                    backend: self.clone(),
                    name: name.to_owned(),
                    headers,
                    is_made: false,
                };
            }
            freed.await;
        }
    }
}

pub async fn read_answer(response: Response<Incoming>) -> Bytes {
    let body = Limited::new(response.into_body(), MAX_ANSWER).collect();
    let body = tokio::time::timeout(Duration::from_secs(1), body).await;
    body.ok().and_then(Result::ok).map(|body| body.to_bytes()).unwrap_or_default()
}

/// The sole use of a name on the server. Dropping it has the server forget the session.
pub struct Lease {
    pub backend: Arc<Backend>,
    pub name: String,
    /// For every call about the session.
    pub headers: HeaderMap,
    /// The server has, or may have, made the session.
    pub is_made: bool,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (backend, name, headers) = (
            self.backend.clone(),
            std::mem::take(&mut self.name),
            std::mem::take(&mut self.headers),
        );
        let is_made = self.is_made;
        tokio::spawn(async move {
            let delete = backend.call(Method::DELETE, &name, headers, Body::empty());
            let late = |_| {
                Err(RouteError {
                    method: Method::DELETE,
                    problem: "did not answer in time".to_owned(),
                })
            };
            if is_made
                && let Err(error) =
                    tokio::time::timeout(DELETE_TIMEOUT, delete).await.unwrap_or_else(late)
            {
                tracing::warn!(session = name, "{error}");
            }
            backend.names.lock().remove(&name);
            backend.name_freed.notify_waiters();
        });
    }
}
