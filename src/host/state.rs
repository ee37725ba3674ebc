//! Asks the server for a session's state, and does not take its word too easily.

use axum::body::Body;
use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{HeaderMap, HeaderName, Method, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::backend::{self, Lease, RouteError};
use super::spool;
use super::workers::{Generation, SEVERAL};
use crate::handoff::StateStream;

pub const FREEZING: HeaderName = HeaderName::from_static("sojourn-freezing");
const PAUSED: HeaderName = HeaderName::from_static("sojourn-paused");

/// How often a state that has no sure end is asked for, at most.
const LOOKS: usize = 3;

/// A session as the server has it.
pub struct Remote {
    pub lease: Lease,
    /// The server has said that it has stopped the session's timers.
    pub paused: Notify,
    /// The server no longer has the session.
    pub lost: CancellationToken,
    generation: Generation,
    /// What the server answered to the PUT.
    put_answer: Bytes,
}

impl Remote {
    /// Has the server make the session. The headers are those of its answer.
    pub async fn put(
        mut lease: Lease,
        headers: HeaderMap,
        state: StateStream,
    ) -> Result<(Self, HeaderMap), RouteError> {
        let failed = |problem| RouteError::new(Method::PUT, problem);
        // Some servers read a body only as far as its Content-Length, and take any other for empty.
        let state = spool::with_length(state).await;
        let state = state.map_err(|error| failed(format!("could not be sent ({error})")))?;
        let backend = lease.backend.clone();
        let generation = backend.workers.before_put().await;
        lease.is_made = true;
        let answer = backend.call(Method::PUT, &lease.name, headers, Body::new(state)).await?;
        let headers = answer.headers().clone();
        let put_answer = backend::read_answer(answer).await;
        if backend.workers.after_put(generation).await != generation {
            return Err(failed("was answered by a worker process that has gone".to_owned()));
        }
        lease.note_resident();
        let paused = Notify::new();
        if headers.contains_key(PAUSED) {
            paused.notify_one();
        }
        let lost = CancellationToken::new();
        Ok((Self { lease, paused, lost, generation, put_answer }, headers))
    }

    pub async fn get(&self, headers: HeaderMap) -> Result<StateStream, RouteError> {
        let answer = self.ask(headers.clone()).await?;
        let has_sure_end = answer.body().size_hint().exact().is_some()
            || answer.headers().contains_key(TRANSFER_ENCODING);
        let mut state = StateStream::new(answer.into_body());
        if !has_sure_end {
            state = self.confirm(state, &headers).await?;
        }
        self.unless_catch_all(state, headers).await
    }

    async fn ask(&self, headers: HeaderMap) -> Result<Response<Incoming>, RouteError> {
        let Lease { backend, name, .. } = &self.lease;
        let answer = backend.call(Method::GET, name, headers, Body::empty()).await;
        if backend.workers.check().await != self.generation {
            self.lost.cancel();
            return Err(failed(
                "cannot be believed: the worker process that had the session has gone",
            ));
        }
        let answer = match answer {
            Ok(answer) => answer,
            Err(error) => return Err(Box::pin(self.explain(error)).await),
        };
        if answer.headers().contains_key(PAUSED) {
            self.paused.notify_one();
        }
        Ok(answer)
    }

    /// A 404 means that the server has lost the session, if the route is there and only one worker is.
    async fn explain(&self, error: RouteError) -> RouteError {
        let Some(status @ (StatusCode::NOT_FOUND | StatusCode::GONE)) = error.status else {
            return error;
        };
        let backend = &self.lease.backend;
        if backend.workers.are_several().await {
            return failed(format!("answered {status}, and {SEVERAL}"));
        }
        if !backend.find_get_route().await {
            return error;
        }
        self.lost.cancel();
        failed(format!("answered {status}, so the server has lost the session"))
    }

    /// An answer that ends with its connection looks the same when it has broken off. So it is
    /// asked for again, until two in a row are as long as each other.
    async fn confirm(
        &self,
        first: StateStream,
        headers: &HeaderMap,
    ) -> Result<StateStream, RouteError> {
        let measure = async |state: StateStream| {
            let state = spool::with_length(state).await;
            let state = state.map_err(|error| failed(format!("broke off ({error})")))?;
            Ok::<_, RouteError>((state.size_hint().lower(), state))
        };
        let mut lengths = vec![measure(first).await?.0];
        loop {
            let answer = self.ask(headers.clone()).await?;
            let (length, state) = measure(StateStream::new(answer.into_body())).await?;
            let agrees = lengths.last() == Some(&length);
            lengths.push(length);
            let is_last = lengths.len() == LOOKS;
            // A session that is being saved goes on changing, so its state may never be twice the same.
            let has_only_grown = !headers.contains_key(FREEZING) && lengths.is_sorted();
            if agrees || is_last && has_only_grown {
                return Ok(state);
            }
            if is_last {
                return Err(failed(format!(
                    "has no Content-Length, and gave {lengths:?} bytes in turn, so it may have broken off. Send that header"
                )));
            }
        }
    }

    /// A server with no state routes that answers 200 to everything would lose every state, silently.
    async fn unless_catch_all(
        &self,
        state: StateStream,
        headers: HeaderMap,
    ) -> Result<StateStream, RouteError> {
        let size = state.size_hint().exact();
        if self.put_answer.is_empty() || size != Some(self.put_answer.len() as u64) {
            return Ok(state);
        }
        let state = state.bytes().await.map_err(|error| failed(format!("broke off ({error})")))?;
        let Lease { backend, name, .. } = &self.lease;
        if state == self.put_answer && backend.answers_anything_with(&state, name, headers).await {
            return Err(failed("gets the same answer as any other path, so the route is missing"));
        }
        Ok(state.into())
    }
}

fn failed(problem: impl Into<String>) -> RouteError {
    RouteError::new(Method::GET, problem)
}
