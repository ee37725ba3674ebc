//! Calls to the server, and what to tell its author when they go wrong.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE};
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;
use percent_encoding::percent_decode;
use tokio::sync::Notify;

use super::workers::{PROBE_PATH, Workers};
use crate::handoff::relayed::ORIGIN;
use crate::relay::http::{FENCE, KEY, SESSION, encode, tidy_answer};
use crate::relay::{Client, SendError};

/// Less than any common server keeps an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(1);
const DELETE_TIMEOUT: Duration = Duration::from_secs(10);
/// For the rest of a state that nobody needs.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(10);
pub const MESSAGES: HeaderName = HeaderName::from_static("sojourn-messages");
/// Of an answer that is not a state.
pub const MAX_ANSWER: usize = 64 << 10;
const PREFIX: &str = "/sojourn-";
const TRIAL_SESSION: &str = "sojourn-trial";

pub fn secret_path() -> String {
    format!("{PREFIX}{:032x}", rand::random::<u128>())
}

/// One of the server's routes has failed.
#[derive(Debug, thiserror::Error)]
#[error("{method} $SOJOURN_STATE_PATH/{{name}} {problem}. {}", cure(.method))]
pub struct RouteError {
    method: Method,
    problem: String,
    /// If the problem is the status of the answer.
    pub status: Option<StatusCode>,
}

impl RouteError {
    pub fn new(method: Method, problem: impl Into<String>) -> Self {
        Self { method, problem: problem.into(), status: None }
    }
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
    pub workers: Workers,
    client: Client,
    address: Authority,
    state_path: String,
    /// The names that the server has, or is being given, or is being told to forget. Those that it has
    /// come with the headers for a call about them.
    names: Mutex<HashMap<String, Option<HeaderMap>>>,
    name_freed: Notify,
    has_given_a_state: AtomicBool,
    began: Instant,
    /// When the server last sent anything, in milliseconds since `began`.
    heard_at: AtomicU64,
    is_hung: AtomicBool,
}

impl Backend {
    pub fn new(port: u16, workers: Workers) -> anyhow::Result<Self> {
        Ok(Self {
            workers,
            client: Client::new(KEEP_ALIVE),
            address: format!("127.0.0.1:{port}").parse()?,
            state_path: secret_path(),
            names: Mutex::default(),
            name_freed: Notify::new(),
            has_given_a_state: AtomicBool::new(false),
            began: Instant::now(),
            heard_at: AtomicU64::new(0),
            is_hung: AtomicBool::new(false),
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

    async fn send(&self, request: Request<Body>) -> Result<Response<Incoming>, SendError> {
        let answer = self.client.send(&self.address, request).await;
        // Even a server that hangs up on a request is running.
        if !matches!(answer, Err(SendError::NotSent(_))) {
            self.note_life();
        }
        answer
    }

    pub fn note_life(&self) {
        self.heard_at.store(self.began.elapsed().as_millis() as u64, Ordering::Relaxed);
    }

    /// How long it is since the server sent anything.
    pub fn silence(&self) -> Duration {
        let heard_at = Duration::from_millis(self.heard_at.load(Ordering::Relaxed));
        self.began.elapsed().saturating_sub(heard_at)
    }

    pub fn is_hung(&self) -> bool {
        self.is_hung.load(Ordering::Relaxed)
    }

    pub fn set_hung(&self, is_hung: bool) {
        self.is_hung.store(is_hung, Ordering::Relaxed);
    }

    pub fn has_sessions(&self) -> bool {
        !self.names.lock().is_empty()
    }

    /// Asks for a path that need not exist. It fails only if the server takes no connection.
    pub async fn probe(&self) -> Result<(), SendError> {
        let mut request = Request::new(Body::empty());
        *request.uri_mut() = Uri::from_static(PROBE_PATH);
        // A server with one thread would serve nobody else while the connection stayed open.
        request.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        match self.send(request).await {
            Ok(answer) => drop(read_answer(answer).await),
            Err(error @ SendError::NotSent(_)) => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }

    /// Asks for the state of any one session, only to see whether an answer comes.
    pub async fn probe_state(&self) {
        let Some((name, mut headers)) = self.any_resident() else { return };
        headers.insert(MESSAGES, HeaderValue::from_static("0"));
        let path = format!("{}/{name}", self.state_path);
        if let Ok(answer) = self.request(&Method::GET, &path, headers, Body::empty()).await {
            let mut body = answer.into_body();
            // Closing with an answer unread would put an error in the server's log.
            tokio::spawn(tokio::time::timeout(DISCARD_TIMEOUT, async move {
                while let Some(Ok(_)) = body.frame().await {}
            }));
        }
    }

    /// By chance, so that one session that hangs does not speak for the server every time.
    fn any_resident(&self) -> Option<(String, HeaderMap)> {
        let names = self.names.lock();
        let residents = names.iter().filter_map(|(name, headers)| Some((name, headers.as_ref()?)));
        let (name, headers) = residents.max_by_key(|_| rand::random::<u32>())?;
        Some((name.clone(), headers.clone()))
    }

    /// Calls a state route, and requires a 2xx.
    pub async fn call(
        &self,
        method: Method,
        name: &str,
        headers: HeaderMap,
        body: Body,
    ) -> Result<Response<Incoming>, RouteError> {
        let path = format!("{}/{name}", self.state_path);
        let response = match self.request(&method, &path, headers, body).await {
            Ok(response) => response,
            Err(cause) => {
                return Err(RouteError::new(method, format!("got no HTTP answer ({cause})")));
            }
        };
        let status = response.status();
        if status.is_success() && method == Method::GET {
            self.has_given_a_state.store(true, Ordering::Relaxed);
        }
        if status.is_success() || method == Method::DELETE && status == StatusCode::GONE {
            return Ok(response);
        }
        let body = read_answer(response).await;
        let text = String::from_utf8_lossy(&body).replace(&self.state_path, "$SOJOURN_STATE_PATH");
        let excerpt = text[..text.floor_char_boundary(120)].trim();
        let hint = match status.as_u16() {
            404 | 405 | 501 => ", so the route may be missing",
            _ => "",
        };
        let problem = format!("answered {status}{hint} ({excerpt:?})");
        Err(RouteError { method, problem, status: Some(status) })
    }

    /// Whether the server can give a state at all. If it never has, it is tried on an empty session.
    pub async fn find_get_route(self: &Arc<Self>) -> bool {
        if self.has_given_a_state.load(Ordering::Relaxed) {
            return true;
        }
        let mut lease = self.lease(TRIAL_SESSION, TRIAL_SESSION, 0).await;
        lease.is_made = true;
        let call = |method| self.call(method, TRIAL_SESSION, lease.headers.clone(), Body::empty());
        call(Method::PUT).await.is_ok() && call(Method::GET).await.is_ok()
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
    pub async fn lease(self: &Arc<Self>, name: &str, key: &str, fence: u64) -> Lease {
        let headers = HeaderMap::from_iter([
            (SESSION, encode(name)),
            (KEY, encode(key)),
            (FENCE, fence.into()),
        ]);
        loop {
            let freed = self.name_freed.notified();
            if self.take_name(name) {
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

    fn take_name(&self, name: &str) -> bool {
        let mut names = self.names.lock();
        let is_free = !names.contains_key(name);
        if is_free {
            names.insert(name.to_owned(), None);
        }
        is_free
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

impl Lease {
    /// The server has made the session, and so can be asked for it.
    pub fn note_resident(&self) {
        self.backend.names.lock().insert(self.name.clone(), Some(self.headers.clone()));
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let backend = self.backend.clone();
        let name = std::mem::take(&mut self.name);
        let headers = std::mem::take(&mut self.headers);
        let is_made = self.is_made;
        backend.names.lock().insert(name.clone(), None);
        tokio::spawn(async move {
            let delete = backend.call(Method::DELETE, &name, headers, Body::empty());
            let late = |_| Err(RouteError::new(Method::DELETE, "did not answer in time"));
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
