//! One HTTP request for a session, and its answer. A move waits for it, but not for ever.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::backend::MAX_ANSWER;
use super::clients::{Clients, misdirected, unanswered};
use super::session::Session;
use crate::handoff::{BoxError, Guard, Handle, NotHere};
use crate::relay::http::{plain, tidy_answer};

pub async fn relay(
    clients: Arc<Clients>,
    session: Handle<Session>,
    request: Request<Body>,
) -> Response<Body> {
    let (sender, mut head) = oneshot::channel();
    let mut exchange = Box::pin(async move {
        let guard = match session.hold().await {
            Ok(guard) => guard,
            Err(departure) => return drop(sender.send(misdirected(&departure))),
        };
        let mut stay =
            Stay::new(&session, guard, clients.request_grace, !request.method().is_safe());
        let (response, rest) =
            stay.answer(&clients, request).await.unwrap_or_else(|_| (cut_off(), None));
        drop(sender.send(response));
        if let Some((body, chunks, is_events)) = rest {
            stay.stream(body, &chunks, is_events).await;
        }
    });
    let response = tokio::select! {
        biased;
        () = &mut exchange => head.try_recv().ok(),
        response = &mut head => {
            tokio::spawn(exchange);
            response.ok()
        }
    };
    response.unwrap_or_else(cut_off)
}

/// Not a 421, since the server may have acted on the request.
pub fn cut_off() -> Response<Body> {
    plain(
        StatusCode::BAD_GATEWAY,
        "the session left before the answer could be given; the request may have had its effect",
    )
}

type Chunks = mpsc::Sender<Result<Bytes, BoxError>>;

/// A request's hold on its session.
pub struct Stay<'a> {
    session: &'a Handle<Session>,
    guard: Option<Guard<'a, Session>>,
    grace: Duration,
    /// When the guard is given up, now that a move wants it.
    deadline: Option<Instant>,
    changes: bool,
    is_answered: bool,
}

impl<'a> Stay<'a> {
    pub fn new(
        session: &'a Handle<Session>,
        guard: Guard<'a, Session>,
        grace: Duration,
        changes: bool,
    ) -> Self {
        Self { session, guard: Some(guard), grace, deadline: None, changes, is_answered: false }
    }

    /// Sends the request, and gives the answer's head once the client may be told of it.
    pub async fn head(
        &mut self,
        clients: &Clients,
        mut request: Request<Body>,
    ) -> Result<Result<Response<Incoming>, Response<Body>>, NotHere> {
        self.session.state().stamp(request.headers_mut(), self.guard.as_ref().map(Guard::fence));
        Ok(match self.during(clients.backend.forward(request)).await? {
            Ok(mut response) => {
                tidy_answer(&mut response);
                Ok(response)
            }
            Err(error) => Err(unanswered(&error)),
        })
    }

    pub fn has_guard(&self) -> bool {
        self.guard.is_some()
    }

    async fn answer(
        &mut self,
        clients: &Clients,
        request: Request<Body>,
    ) -> Result<(Response<Body>, Option<(Incoming, Chunks, bool)>), NotHere> {
        let (head, body) = match self.head(clients, request).await? {
            Ok(response) => response.into_parts(),
            Err(failure) => return Ok((failure, None)),
        };
        if body.size_hint().exact().is_some_and(|size| size <= MAX_ANSWER as u64) {
            let Ok(body) = self.during(body.collect()).await? else {
                return Ok((plain(StatusCode::BAD_GATEWAY, "the server's answer broke off"), None));
            };
            self.saved().await?;
            return Ok((Response::from_parts(head, body.to_bytes().into()), None));
        }
        self.saved().await?;
        let is_events = head
            .headers
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        if is_events {
            self.guard = None;
        }
        let (chunks, mut receiver) = mpsc::channel(1);
        let stream = futures::stream::poll_fn(move |context| receiver.poll_recv(context));
        Ok((Response::from_parts(head, Body::from_stream(stream)), Some((body, chunks, is_events))))
    }

    /// When the session leaves, a stream of events is ended, which makes its client connect again.
    /// Any other is broken off, so that it cannot be taken for whole.
    async fn stream(&mut self, mut body: Incoming, chunks: &Chunks, is_events: bool) {
        let pump = async {
            while let Some(frame) = self.during(body.frame()).await? {
                let Ok(chunk) = frame?.into_data() else { continue };
                self.saved().await?;
                self.during(chunks.send(Ok(chunk))).await??;
            }
            self.saved().await?;
            Ok::<_, BoxError>(())
        };
        let outcome = tokio::select! {
            outcome = pump => outcome,
            () = chunks.closed() => Ok(()),
        };
        if let Some(error) = outcome.err().filter(|error| !(is_events && error.is::<NotHere>())) {
            // A task of its own, so that a slow client does not keep the session's name in use.
            let chunks = chunks.clone();
            tokio::spawn(async move { chunks.send(Err(error)).await.is_ok() });
        }
    }

    /// With no guard, what comes while the session is frozen may be ahead of its state, and so is
    /// kept back until the move is aborted.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, NotHere> {
        let (mut work, session) = (std::pin::pin!(work), self.session);
        if self.guard.is_some() {
            let (grace, deadline) = (self.grace, &mut self.deadline);
            let overdue = async {
                session.closing().await;
                sleep_until(*deadline.get_or_insert_with(|| Instant::now() + grace)).await;
            };
            tokio::select! {
                biased;
                () = overdue => self.guard = None,
                outcome = &mut work => return Ok(outcome),
            }
        }
        tokio::select! {
            outcome = work => session.opened().await.map(|()| outcome),
            departure = session.departed() => Err(departure),
        }
    }

    pub async fn saved(&mut self) -> Result<(), NotHere> {
        self.is_answered = true;
        self.session.saved_up_to(self.session.touch(self.changes)).await
    }
}

impl Drop for Stay<'_> {
    fn drop(&mut self) {
        if !self.is_answered {
            self.session.touch(self.changes);
        }
    }
}
