//! A session whose state is in the server: how it is made, frozen and read.

use std::hash::{DefaultHasher, Hasher};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::backend::{self, Backend, Lease, RouteError};
use crate::handoff::{Application, BoxError, Fence, Handle, SessionInfo, StateStream};
use crate::relay::http::{FENCE, KEY, SESSION, encode};

const MESSAGES: HeaderName = HeaderName::from_static("sojourn-messages");
const PARAMETERS: HeaderName = HeaderName::from_static("sojourn-parameters");
const FREEZING: HeaderName = HeaderName::from_static("sojourn-freezing");
const PAUSED: HeaderName = HeaderName::from_static("sojourn-paused");

const PONG_TIMEOUT: Duration = Duration::from_secs(10);
/// For a server to catch up with a count that may have messages in it which it never read.
const DOUBT: Duration = Duration::from_secs(2);
/// For a PUT that nobody waits for any more to end, so that the DELETE comes after it.
const ABANDONED_PUT: Duration = Duration::from_secs(5);
/// A GET that takes longer is logged, since the operator hears only that the move timed out.
const SLOW_GET: Duration = Duration::from_secs(5);

pub struct Server(pub Arc<Backend>);

/// Asks a socket to have the server read all that it was sent, and to take in all that it has said.
pub struct Barrier {
    /// The state has been taken, so what the server says after this one is not passed on.
    pub is_last: bool,
    /// Dropped when that is done.
    pub _done: oneshot::Sender<()>,
}

impl Barrier {
    /// One that nobody waits for.
    pub fn unheeded() -> Self {
        Self { is_last: false, _done: oneshot::channel().0 }
    }
}

pub struct Session {
    lease: Lease,
    fence: AtomicU64,
    /// What the server answered to the PUT.
    put_answer: Bytes,
    sockets: Mutex<Vec<mpsc::UnboundedSender<Barrier>>>,
    /// WebSocket messages since the PUT.
    pub delivered: AtomicU64,
    /// A socket has ended, so the server may never handle that many.
    pub is_count_in_doubt: AtomicBool,
    paused: Notify,
    /// Of the state that the last move took.
    digest: Arc<Mutex<Option<u64>>>,
    is_as_taken: tokio::sync::OnceCell<bool>,
}

impl Application for Server {
    type Session = Session;

    async fn snapshot(&self, session: &Session) -> Result<Bytes, BoxError> {
        self.snapshot_stream(session).await?.bytes().await
    }

    async fn restore(
        &self,
        session: &SessionInfo,
        state: Option<Bytes>,
    ) -> Result<Session, BoxError> {
        self.restore_stream(session, state.unwrap_or_default().into()).await
    }

    async fn snapshot_stream(&self, session: &Session) -> Result<StateStream, BoxError> {
        *session.digest.lock() = None;
        session.barrier(false).await?;
        let state = session.settled_state().await.inspect_err(|error| session.warn(error))?;
        session.barrier(true).await?;
        Ok(StateStream::new(Digesting::new(state, session.digest.clone())))
    }

    async fn restore_stream(
        &self,
        session: &SessionInfo,
        state: StateStream,
    ) -> Result<Session, BoxError> {
        let headers = [
            (SESSION, encode(&session.name)),
            (KEY, encode(&session.key)),
            (FENCE, session.fence.0.into()),
        ];
        let lease = self.0.lease(&session.name, headers.into_iter().collect()).await;
        let escape = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
        let pairs = session
            .parameters
            .iter()
            .map(|(name, value)| format!("{}={}", escape(name), escape(value)));
        let parameters = HeaderValue::try_from(pairs.collect::<Vec<_>>().join("&"))?;
        let abandoned = CancellationToken::new();
        let _when_dropped = abandoned.clone().drop_guard();
        let put = Session::put(lease, session.fence, parameters, state);
        let put = tokio::spawn(async move {
            tokio::select! {
                session = put => session.map_err(BoxError::from),
                () = async { abandoned.cancelled().await; sleep(ABANDONED_PUT).await } => Err("abandoned".into()),
            }
        });
        put.await?.inspect_err(|error| tracing::warn!(session = session.name, "{error}"))
    }

    /// Whatever a client has been told is in the state already, so there is no count to wait for.
    async fn checkpoint(&self, session: &Session) -> Result<Option<Bytes>, BoxError> {
        session.state(0, false).await?.bytes().await.map(Some)
    }

    fn installed(&self, handle: Handle<Session>) {
        tokio::spawn(async move {
            tokio::select! {
                _ = handle.departed() => {}
                () = resume_when_open(&handle) => {}
            }
        });
    }
}

async fn resume_when_open(handle: &Handle<Session>) {
    let session = handle.state();
    loop {
        session.paused.notified().await;
        let Ok(guard) = handle.hold().await else { return };
        let headers = session.headers(Some(guard.fence()));
        let resume =
            session.lease.backend.call(Method::POST, &session.lease.name, headers, Body::empty());
        if let Ok(Err(error)) = timeout(PONG_TIMEOUT, resume).await {
            session.warn(&error);
        }
    }
}

impl Session {
    async fn put(
        mut lease: Lease,
        fence: Fence,
        parameters: HeaderValue,
        state: StateStream,
    ) -> Result<Self, RouteError> {
        let mut headers = lease.headers.clone();
        headers.insert(PARAMETERS, parameters);
        lease.is_made = true;
        let answer =
            lease.backend.call(Method::PUT, &lease.name, headers, Body::new(state)).await?;
        let paused = Notify::new();
        if answer.headers().contains_key(PAUSED) {
            paused.notify_one();
        }
        Ok(Self {
            lease,
            fence: fence.0.into(),
            put_answer: backend::read_answer(answer).await,
            sockets: Mutex::default(),
            delivered: AtomicU64::new(0),
            is_count_in_doubt: AtomicBool::new(false),
            paused,
            digest: Arc::default(),
            is_as_taken: tokio::sync::OnceCell::new(),
        })
    }

    /// Says which session a request is for. `fence` is that of the guard under which it is made.
    pub fn stamp(&self, headers: &mut HeaderMap, fence: Option<Fence>) {
        let fence = fence.map_or(0, |fence| fence.0);
        for name in [SESSION, KEY] {
            headers.insert(name.clone(), self.lease.headers[name].clone());
        }
        headers.insert(FENCE, self.fence.fetch_max(fence, Ordering::Relaxed).max(fence).into());
    }

    fn headers(&self, fence: Option<Fence>) -> HeaderMap {
        let mut headers = HeaderMap::new();
        self.stamp(&mut headers, fence);
        headers
    }

    /// Call this under a guard, so that no freeze misses the socket.
    pub fn add_socket(&self) -> mpsc::UnboundedReceiver<Barrier> {
        let ((sender, barriers), mut sockets) = (mpsc::unbounded_channel(), self.sockets.lock());
        if sockets.len() == sockets.capacity() {
            sockets.retain(|socket| !socket.is_closed());
        }
        sockets.push(sender);
        barriers
    }

    async fn barrier(&self, is_last: bool) -> Result<(), BoxError> {
        let ask = |socket: &mpsc::UnboundedSender<Barrier>| {
            let (_done, done) = oneshot::channel();
            drop(socket.send(Barrier { is_last, _done }));
            done
        };
        let answers: Vec<_> = self.sockets.lock().iter().map(ask).collect();
        let late = "the server did not answer a WebSocket ping. It has to go on reading every socket, and let its library answer pings";
        timeout(PONG_TIMEOUT, futures::future::join_all(answers))
            .await
            .map(drop)
            .map_err(|_| late.into())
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
                self.warn(&RouteError { method: Method::GET, problem });
                state.await
            }
        }
    }

    async fn state(&self, messages: u64, is_freezing: bool) -> Result<StateStream, RouteError> {
        let (Lease { backend, name, .. }, mut headers) = (&self.lease, self.headers(None));
        headers.insert(MESSAGES, messages.into());
        if is_freezing {
            headers.insert(FREEZING, HeaderValue::from_static("true"));
        }
        let answer = backend.call(Method::GET, name, headers, Body::empty()).await?;
        if answer.headers().contains_key(PAUSED) {
            self.paused.notify_one();
        }
        self.unless_catch_all(answer).await
    }

    /// A server with no state routes that answers 200 to everything would lose every state, silently.
    async fn unless_catch_all(
        &self,
        answer: Response<Incoming>,
    ) -> Result<StateStream, RouteError> {
        let size = answer.body().size_hint().exact();
        if self.put_answer.is_empty() || size != Some(self.put_answer.len() as u64) {
            return Ok(StateStream::new(answer.into_body()));
        }
        let failed = |problem| RouteError { method: Method::GET, problem };
        let state = StateStream::new(answer.into_body())
            .bytes()
            .await
            .map_err(|error| failed(format!("broke off ({error})")))?;
        let Lease { backend, name, .. } = &self.lease;
        if state == self.put_answer
            && backend.answers_anything_with(&state, name, self.headers(None)).await
        {
            return Err(failed(
                "gets the same answer as any other path, so the route is missing".to_owned(),
            ));
        }
        Ok(state.into())
    }

    /// After a move: whether the server's state is still the one that was taken. If so, what the
    /// server has said since was only late, and is owed to the clients.
    pub async fn is_as_taken(&self) -> bool {
        let compare = async || {
            let now = async {
                let state = self.state(0, true).await.ok()?;
                let mut state = Digesting::new(state, Arc::default());
                while state.frame().await.transpose().ok()?.is_some() {}
                Some(state.hasher.finish())
            };
            let now = timeout(DOUBT, now).await.ok().flatten();
            let is_same = now.is_some() && now == *self.digest.lock();
            if !is_same {
                tracing::warn!(
                    session = self.lease.name,
                    "the session went on changing after GET $SOJOURN_STATE_PATH/{{name}} had answered, and those changes are lost. \
                     A server that handles messages asynchronously has to wait for Sojourn-Messages, and one with timers has to pause them"
                );
            }
            is_same
        };
        *self.is_as_taken.get_or_init(compare).await
    }

    fn warn(&self, error: &RouteError) {
        tracing::warn!(session = self.lease.name, "{error}");
    }
}

/// A state, whose digest is noted once all of it has passed.
struct Digesting {
    state: StateStream,
    hasher: DefaultHasher,
    digest: Arc<Mutex<Option<u64>>>,
}

impl Digesting {
    fn new(state: StateStream, digest: Arc<Mutex<Option<u64>>>) -> Self {
        let mut digesting = Self { state, hasher: DefaultHasher::new(), digest };
        digesting.publish_if_whole();
        digesting
    }

    fn publish_if_whole(&mut self) {
        if self.state.is_end_stream() {
            *self.digest.lock() = Some(self.hasher.finish());
        }
    }
}

impl HttpBody for Digesting {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.state).poll_frame(context));
        match &frame {
            Some(Ok(frame)) => {
                self.hasher.write(frame.data_ref().map_or(&[], |data| data));
                self.publish_if_whole();
            }
            None => *self.digest.lock() = Some(self.hasher.finish()),
            Some(Err(_)) => {}
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.state.size_hint()
    }
}
