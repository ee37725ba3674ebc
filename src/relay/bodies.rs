//! The two bodies of an exchange, which tell their connection how far they have come.

use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};

use super::connections::Shared;
use super::forwarded::is_about_the_client;
use super::http::{is_sojourns, remove_where};

/// A request's body. The client's time runs only while a reader is waiting for it.
pub struct Upload {
    body: Incoming,
    /// `None` once the body has ended.
    reading: Option<Reading>,
}

/// Stops the client's time when the reader goes.
struct Reading(Shared);

impl Drop for Reading {
    fn drop(&mut self) {
        self.0.lock().receive_body(0);
    }
}

impl Upload {
    pub(super) fn new(body: Incoming, activity: &Shared) -> Self {
        Self { reading: (!body.is_end_stream()).then(|| Reading(activity.clone())), body }
    }

    /// For a reader that stops waiting, and leaves the rest to a later one.
    pub fn pause(&self) {
        if let Some(Reading(activity)) = &self.reading {
            activity.lock().receive_body(0);
        }
    }

    fn end(&mut self) {
        if let Some(reading) = self.reading.take() {
            reading.0.lock().end_body();
        }
    }
}

impl HttpBody for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let mut polled = Pin::new(&mut self.body).poll_frame(context);
        let Some(Reading(activity)) = &self.reading else { return polled };
        match &mut polled {
            Poll::Pending => activity.lock().await_body(),
            Poll::Ready(Some(Ok(frame))) => {
                if let Some(trailers) = frame.trailers_mut() {
                    // Some servers add trailers to the headers, where these would be believed.
                    remove_where(trailers, |name| is_sojourns(name) || is_about_the_client(name));
                }
                match frame.data_ref() {
                    Some(data) if !self.body.is_end_stream() => {
                        activity.lock().receive_body(data.len());
                    }
                    _ => self.end(),
                }
            }
            Poll::Ready(Some(Err(_))) => self.pause(),
            Poll::Ready(None) => self.end(),
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// An answer's body.
pub(super) struct Download {
    pub body: Body,
    pub activity: Shared,
}

impl Drop for Download {
    fn drop(&mut self) {
        self.activity.lock().end_answer();
    }
}

impl HttpBody for Download {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
