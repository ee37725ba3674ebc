//! A session whose state is in the server: how it is made, frozen and read.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};

use super::backend::{Backend, Lease, MESSAGES, RouteError};
use super::digest::{self, Digesting};
use super::policy::{SocketMode, SocketPolicy};
use super::socket::{Barrier, Comparison, SILENCE};
use super::sockets::Sockets;
use super::state::{FREEZING, Remote};
use crate::handoff::{BoxError, Fence, SessionInfo, StateStream};
use crate::relay::http::{FENCE, KEY, SESSION};

const PARAMETERS: HeaderName = HeaderName::from_static("sojourn-parameters");

/// For the POST that starts a session's timers.
const POST_TIMEOUT: Duration = Duration::from_secs(10);
/// For a server to catch up with a count that may have messages in it which it never read.
const DOUBT: Duration = Duration::from_secs(2);
/// A GET that takes longer is logged, since the operator hears only that the move timed out.
const SLOW_GET: Duration = Duration::from_secs(5);
/// Enough for a clock in a state to move on, and seldom enough for a timer to fire.
const MOMENT: Duration = Duration::from_millis(2);
/// How often a state is looked at for a moment in which it does not change.
const MOMENTS: usize = 8;

pub struct Session {
    pub policy: SocketPolicy,
    pub sockets: Arc<Sockets>,
    remote: Remote,
    key: String,
    fence: AtomicU64,
    /// WebSocket messages since the PUT.
    delivered: AtomicU64,
    /// A socket has ended, so the server may never handle that many.
    is_count_in_doubt: AtomicBool,
    /// Of the state that the last move took.
    digest: Arc<Mutex<Option<u64>>>,
    comparison: OnceCell<Comparison>,
    has_running_timers: OnceCell<bool>,
}

impl Session {
    /// Has the server make the session.
    pub async fn put(
        lease: Lease,
        info: SessionInfo,
        state: StateStream,
        flags: SocketPolicy,
    ) -> Result<Self, BoxError> {
        let mut headers = lease.headers.clone();
        headers.insert(PARAMETERS, parameters(&info)?);
        let (remote, answer) = Remote::put(lease, headers, state).await?;
        let servers = SocketPolicy::of_answer(&answer)
            .map_err(|problem| RouteError::new(Method::PUT, problem))?;
        static FIRST: Once = Once::new();
        FIRST.call_once(|| {
            let server_says = servers.mode.map_or("nothing", SocketMode::name);
            tracing::info!(server_says, "what the server says of its sockets");
        });
        tracing::debug!(key = info.key, "the server has the session");
        Ok(Self {
            policy: flags.with_servers(servers),
            sockets: Arc::default(),
            remote,
            key: info.key,
            fence: info.fence.0.into(),
            delivered: AtomicU64::new(0),
            is_count_in_doubt: AtomicBool::new(false),
            digest: Arc::default(),
            comparison: OnceCell::new(),
            has_running_timers: OnceCell::new(),
        })
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn backend(&self) -> &Backend {
        &self.remote.lease.backend
    }

    pub fn count_delivered(&self, messages: u64) {
        self.delivered.fetch_add(messages, Ordering::Relaxed);
    }

    pub fn doubt_count(&self) {
        self.is_count_in_doubt.store(true, Ordering::Relaxed);
    }

    /// Ends when the server has said that it has stopped the session's timers.
    pub async fn until_paused(&self) {
        self.remote.paused.notified().await;
    }

    /// Ends when the server turns out not to have the session any more.
    pub async fn until_lost(&self) {
        self.remote.lost.cancelled().await;
    }

    pub async fn start_timers(&self, fence: Fence) {
        let headers = self.headers(Some(fence));
        let post =
            self.backend().call(Method::POST, &self.remote.lease.name, headers, Body::empty());
        if let Ok(Err(error)) = timeout(POST_TIMEOUT, post).await {
            self.warn(&error);
        }
    }

    /// Says which session a request is for. `fence` is that of the guard under which it is made.
    pub fn stamp(&self, headers: &mut HeaderMap, fence: Option<Fence>) {
        let fence = fence.map_or(0, |fence| fence.0);
        for name in [SESSION, KEY] {
            headers.insert(name.clone(), self.remote.lease.headers[name].clone());
        }
        headers.insert(FENCE, self.fence.fetch_max(fence, Ordering::Relaxed).max(fence).into());
    }

    fn headers(&self, fence: Option<Fence>) -> HeaderMap {
        let mut headers = HeaderMap::new();
        self.stamp(&mut headers, fence);
        headers
    }

    pub async fn state_for_move(&self) -> Result<StateStream, BoxError> {
        tracing::debug!(key = self.key, "taking the state for a move");
        *self.digest.lock() = None;
        self.sockets.pass(Barrier::BeforeState).await?;
        let state = self.settled_state().await.inspect_err(|error| self.warn(error))?;
        self.sockets.pass(Barrier::AfterState).await?;
        Ok(StateStream::new(Digesting::new(state, self.digest.clone())))
    }

    /// Whatever a client has been told is in the state already, so there is no count to wait for.
    pub async fn state_for_save(&self) -> Result<Bytes, BoxError> {
        tracing::debug!(key = self.key, "taking the state for a save");
        self.state(0, false).await?.bytes().await
    }

    /// The state once the server has handled every message that it was sent.
    async fn settled_state(&self) -> Result<StateStream, RouteError> {
        let delivered = self.delivered.load(Ordering::Relaxed);
        let mut state = std::pin::pin!(self.state(delivered, true));
        let in_doubt = self.is_count_in_doubt.load(Ordering::Relaxed);
        match timeout(if in_doubt { DOUBT } else { SLOW_GET }, state.as_mut()).await {
            Ok(state) => state,
            Err(_) if in_doubt => tokio::select! {
                state = state => state,
                state = self.state(0, true) => state,
            },
            Err(_) => {
                let problem = format!(
                    "has not answered for {} s. If it waits for Sojourn-Messages ({delivered}), count every message since the PUT, even one that fails",
                    SLOW_GET.as_secs()
                );
                self.warn(&RouteError::new(Method::GET, problem));
                state.await
            }
        }
    }

    async fn state(&self, messages: u64, is_freezing: bool) -> Result<StateStream, RouteError> {
        let mut headers = self.headers(None);
        headers.insert(MESSAGES, messages.into());
        if is_freezing {
            headers.insert(FREEZING, HeaderValue::from_static("true"));
        }
        self.remote.get(headers).await
    }

    /// Once the session has left and its sockets are drained: whether the server's state is still
    /// the one that was taken. If so, what the server has said since is owed to the clients.
    pub async fn compare_when_drained(&self) -> Comparison {
        if !self.sockets.all_drained().await {
            return Comparison::Unknown;
        }
        *self.comparison.get_or_init(|| self.compare()).await
    }

    /// Once the session has left: whether its state goes on changing in steps. A server that only
    /// works off a queue changes nothing. A clock in the state never rests, or else is too slow.
    pub async fn has_running_timers(&self) -> bool {
        *self.has_running_timers.get_or_init(|| self.changes_in_steps()).await
    }

    async fn changes_in_steps(&self) -> bool {
        let Some(mut last) = self.resting_digest().await else { return false };
        for _ in 0..2 {
            sleep(SILENCE).await;
            match self.present_digest().await {
                Some(now) if now != last => last = now,
                _ => return false,
            }
        }
        true
    }

    async fn resting_digest(&self) -> Option<u64> {
        let mut last = self.present_digest().await?;
        for _ in 0..MOMENTS {
            sleep(MOMENT).await;
            let now = self.present_digest().await?;
            if now == last {
                return Some(now);
            }
            last = now;
        }
        None
    }

    async fn present_digest(&self) -> Option<u64> {
        digest::of(self.state(0, true).await.ok()?).await
    }

    async fn compare(&self) -> Comparison {
        let now = timeout(DOUBT, self.present_digest()).await;
        let Ok(Some(now)) = now else { return Comparison::Unknown };
        if Some(now) == *self.digest.lock() {
            return Comparison::Same;
        }
        tracing::warn!(
            session = self.remote.lease.name,
            "the session went on changing after GET $SOJOURN_STATE_PATH/{{name}} had answered, and those changes are lost. \
             A server that handles messages asynchronously has to wait for Sojourn-Messages, and one with timers has to pause them"
        );
        Comparison::Changed
    }

    fn warn(&self, error: &RouteError) {
        tracing::warn!(session = self.remote.lease.name, "{error}");
    }
}

fn parameters(info: &SessionInfo) -> Result<HeaderValue, BoxError> {
    let escape = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
    let pairs =
        info.parameters.iter().map(|(name, value)| format!("{}={}", escape(name), escape(value)));
    Ok(pairs.collect::<Vec<_>>().join("&").try_into()?)
}
