//! One HTTP request for a session, and its answer. A move waits for it, but not for ever.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame, Incoming};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};
use tracing::Instrument;

use super::answers::{cut_off, misdirected, unanswered};
use super::backend::MAX_ANSWER;
use super::policy::{SocketMode, is_long_poll};
use super::session::Session;
use crate::handoff::{BoxError, Guard, Handle, NotHere};
use crate::relay::SendError;
use crate::relay::http::plain;

/// How long a move waits for a long poll to be answered.
const POLL_GRACE: Duration = Duration::from_millis(100);
/// How much of a streamed answer is read ahead of the saves, so that its pieces can share one.
const READ_AHEAD: u32 = 1 << 20;
/// What a piece takes up besides its bytes.
const PIECE_OVERHEAD: usize = 128;

#[derive(Clone, Copy)]
pub struct Limits {
    pub request_grace: Duration,
    pub max_message: usize,
}

/// Where an answer's head goes.
pub struct Reply(oneshot::Sender<Response<Body>>);

impl Reply {
    pub fn send(self, response: Response<Body>) {
        tracing::debug!(status = response.status().as_u16(), "answered");
        drop(self.0.send(response));
    }
}

/// Runs `work` until it has replied. What is left of it then goes on as a task of its own.
pub async fn respond<F>(work: impl FnOnce(Reply) -> F) -> Response<Body>
where
    F: Future<Output = ()> + Send + 'static,
{
    let (sender, mut head) = oneshot::channel();
    let mut work = Box::pin(work(Reply(sender)));
    let response = tokio::select! {
        biased;
        () = &mut work => head.try_recv().ok(),
        response = &mut head => {
            tokio::spawn(work.in_current_span());
            response.ok()
        }
    };
    response.unwrap_or_else(cut_off)
}

pub async fn relay(
    session: Handle<Session>,
    request: Request<Body>,
    limits: Limits,
) -> Response<Body> {
    respond(async move |reply| {
        let guard = match session.hold().await {
            Ok(guard) => guard,
            Err(departure) => return reply.send(misdirected(&departure)),
        };
        let reconnects = session.state().policy.mode_for(&request) == SocketMode::Reconnect;
        let is_poll = is_long_poll(&request);
        let grace = limits.request_grace;
        let first_grace = if is_poll { grace.min(POLL_GRACE) } else { grace };
        let mut exchange = Exchange::new(&session, guard, first_grace, !request.method().is_safe());
        match exchange.send(request).await {
            Ok(answer) => {
                exchange.grace = grace;
                exchange.pass_answer(answer, reply).await;
            }
            // It was given next to no time, and a poll that is sent again does nothing twice.
            Err(departure) if is_poll && reconnects && departure.address.is_some() => {
                reply.send(misdirected(&departure))
            }
            Err(_) => reply.send(cut_off()),
        }
    })
    .await
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Unanswered,
    Error,
    Success,
}

/// A part of a streamed answer, with its share of [`READ_AHEAD`].
type Piece = (Result<Frame<Bytes>, BoxError>, Option<OwnedSemaphorePermit>);

/// A request's hold on its session.
pub struct Exchange<'a> {
    session: &'a Handle<Session>,
    guard: Option<Guard<'a, Session>>,
    /// How long the guard is kept once a move wants it.
    grace: Duration,
    wanted_since: Option<Instant>,
    changes: bool,
    outcome: Outcome,
    /// Whether the session has been touched for all that the server may have done.
    is_touched: bool,
}

impl<'a> Exchange<'a> {
    pub fn new(
        session: &'a Handle<Session>,
        guard: Guard<'a, Session>,
        grace: Duration,
        changes: bool,
    ) -> Self {
        Self {
            session,
            guard: Some(guard),
            grace,
            wanted_since: None,
            changes,
            outcome: Outcome::Unanswered,
            is_touched: false,
        }
    }

    pub fn has_guard(&self) -> bool {
        self.guard.is_some()
    }

    /// Sends the request, and gives the head of the server's answer.
    pub async fn send(
        &mut self,
        mut request: Request<Body>,
    ) -> Result<Result<Response<Incoming>, SendError>, NotHere> {
        let state = self.session.state();
        state.stamp(request.headers_mut(), self.guard.as_ref().map(Guard::fence));
        if self.session.holds_replies() {
            // An early answer such as a 103 would reach the client through these, ahead of any save.
            request.extensions_mut().clear();
        }
        let answer = self.during(state.backend().relay(request)).await?;
        if let Ok(response) = &answer {
            let is_error = response.status().as_u16() >= 400;
            self.outcome = if is_error { Outcome::Error } else { Outcome::Success };
        }
        Ok(answer)
    }

    /// Waits for the save that a 101 needs.
    pub async fn save_upgrade(&mut self) -> Result<(), NotHere> {
        let saved = self.session.saved_up_to(self.touch());
        self.during(saved).await?
    }

    /// Gives the client the answer, each part of it once a save has covered that.
    pub async fn pass_answer(
        mut self,
        answer: Result<Response<Incoming>, SendError>,
        reply: Reply,
    ) {
        let (head, body) = match answer {
            Ok(response) => response.into_parts(),
            Err(error) => return self.pass_whole(unanswered(&error), reply).await,
        };
        if body.size_hint().exact().is_some_and(|size| size <= MAX_ANSWER as u64) {
            let response = match self.during(body.collect()).await {
                Ok(Ok(body)) => Response::from_parts(head, body.to_bytes().into()),
                Ok(Err(_)) => plain(StatusCode::BAD_GATEWAY, "the server's answer broke off"),
                Err(_) => return reply.send(cut_off()),
            };
            return self.pass_whole(response, reply).await;
        }
        if self.session.saved_up_to(self.touch()).await.is_err() {
            return reply.send(cut_off());
        }
        let kind = head.headers.get(CONTENT_TYPE);
        let is_events = kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        if is_events {
            self.guard = None;
        }
        let (ready, mut pieces) = mpsc::unbounded_channel::<Piece>();
        let frames = futures::stream::poll_fn(move |context| {
            pieces.poll_recv(context).map(|piece| piece.map(|(frame, _share)| frame))
        });
        reply.send(Response::from_parts(head, Body::new(StreamBody::new(frames))));
        self.stream(body, &ready, is_events).await;
    }

    async fn pass_whole(mut self, response: Response<Body>, reply: Reply) {
        let saved = self.session.saved_up_to(self.touch()).await;
        reply.send(saved.map_or_else(|_| cut_off(), |()| response));
    }

    /// When the session leaves, a stream of events is ended, which makes its client connect again.
    /// Any other is broken off, so that it cannot be taken for whole.
    async fn stream(
        mut self,
        body: Incoming,
        ready: &mpsc::UnboundedSender<Piece>,
        is_events: bool,
    ) {
        let session = self.session;
        let (unsaved, mut queue) = mpsc::unbounded_channel();
        let read = async move {
            let outcome = self.read_ahead(body, &unsaved).await;
            // The end of a stream says something too, whether it is whole or broken.
            (outcome, self.touch())
        };
        let release = async {
            while let Some((touches, piece)) = queue.recv().await {
                session.saved_up_to(touches).await?;
                drop(ready.send(piece));
            }
            Ok::<_, NotHere>(())
        };
        let whole = async {
            let ((outcome, touches), ()) = tokio::try_join!(async { Ok(read.await) }, release)?;
            if !outcome.as_ref().is_err_and(|error| error.is::<NotHere>()) {
                session.saved_up_to(touches).await?;
            }
            outcome
        };
        let outcome: Result<(), BoxError> = tokio::select! {
            outcome = whole => outcome,
            () = ready.closed() => Ok(()),
        };
        if let Err(error) = outcome
            && !(is_events && error.is::<NotHere>())
        {
            drop(ready.send((Err(error), None)));
        }
    }

    async fn read_ahead(
        &mut self,
        mut body: Incoming,
        unsaved: &mpsc::UnboundedSender<(u64, Piece)>,
    ) -> Result<(), BoxError> {
        let room = Arc::new(Semaphore::new(READ_AHEAD as usize));
        while let Some(frame) = self.during(body.frame()).await? {
            let frame = frame?;
            self.session.state().backend().note_life();
            let touches = self.touch();
            let size = frame.data_ref().map_or(0, Bytes::len) + PIECE_OVERHEAD;
            // With no saves to share, there is no reason to be more than one piece ahead.
            let share = match u32::try_from(size) {
                Ok(size) if self.session.holds_replies() => size.min(READ_AHEAD),
                _ => READ_AHEAD,
            };
            let share = self.during(room.clone().acquire_many_owned(share)).await??;
            drop(unsaved.send((touches, (Ok(frame), Some(share)))));
        }
        Ok(())
    }

    /// With no guard, what comes while the session is frozen may be ahead of its state, and so is
    /// kept back until the move is aborted.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, NotHere> {
        let mut work = std::pin::pin!(work);
        let session = self.session;
        if self.guard.is_some() {
            let overdue = async {
                session.closing().await;
                sleep_until(*self.wanted_since.get_or_insert_with(Instant::now) + self.grace).await;
            };
            tokio::select! {
                biased;
                () = overdue => {}
                outcome = &mut work => return Ok(outcome),
            }
            tracing::debug!("the move waits no longer for the request");
            self.guard = None;
        }
        tokio::select! {
            outcome = work => session.opened().await.map(|()| outcome),
            departure = session.departed() => Err(departure),
        }
    }

    /// Notes that the state may be different now, and returns what a save has to cover.
    fn touch(&mut self) -> u64 {
        self.is_touched = true;
        match self.outcome {
            Outcome::Error | Outcome::Unanswered => self.session.touch_after_error(self.changes),
            Outcome::Success => self.session.touch(self.changes),
        }
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        match self.outcome {
            _ if self.is_touched => {}
            // Its client has gone, and the server may yet carry it out.
            Outcome::Unanswered if self.changes => drop(self.session.touch(true)),
            _ => drop(self.touch()),
        }
    }
}
