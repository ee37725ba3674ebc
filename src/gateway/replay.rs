//! A request's body, kept as it passes so that the request can be sent again.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use parking_lot::Mutex;

use crate::handoff::BoxError;
use crate::relay::Charge;

/// `None` for a request with no body.
pub struct Replay(Option<Arc<Mutex<Recording>>>);

struct Recording {
    source: Incoming,
    size: Option<u64>,
    /// `None` once there has been more than can be kept.
    kept: Option<Vec<Bytes>>,
    kept_bytes: usize,
    limit: usize,
    charge: Charge,
    /// Only the latest attempt may read on.
    attempt: u32,
}

impl Replay {
    pub fn none() -> Self {
        Self(None)
    }

    pub fn new(source: Incoming, limit: usize, charge: impl FnOnce() -> Charge) -> Self {
        Self((!source.is_end_stream()).then(|| {
            let size = source.size_hint().exact();
            let recording = Recording {
                source,
                size,
                kept: Some(Vec::new()),
                kept_bytes: 0,
                limit,
                charge: charge(),
                attempt: 0,
            };
            Arc::new(Mutex::new(recording))
        }))
    }

    /// The body from its start. `None` if that has not been kept.
    pub fn body(&self) -> Option<Body> {
        let Some(recording) = &self.0 else { return Some(Body::empty()) };
        let mut state = recording.lock();
        state.kept.as_ref()?;
        state.attempt += 1;
        Some(Body::new(Attempt {
            recording: recording.clone(),
            number: state.attempt,
            next: 0,
            left: state.size,
        }))
    }
}

struct Attempt {
    recording: Arc<Mutex<Recording>>,
    number: u32,
    next: usize,
    left: Option<u64>,
}

impl Recording {
    fn poll_chunk(
        &mut self,
        index: usize,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, BoxError>>> {
        if let Some(chunk) = self.kept.as_ref().and_then(|kept| kept.get(index)) {
            return Poll::Ready(Some(Ok(chunk.clone())));
        }
        let frame = ready!(Pin::new(&mut self.source).poll_frame(context)?);
        let Some(chunk) = frame.and_then(|frame| frame.into_data().ok()) else {
            return Poll::Ready(None);
        };
        self.kept_bytes += chunk.len() + size_of::<Bytes>();
        match &mut self.kept {
            Some(kept)
                if self.kept_bytes <= self.limit && self.charge.set_bytes(self.kept_bytes) =>
            {
                kept.push(chunk.clone())
            }
            kept => {
                *kept = None;
                self.charge.set(0);
            }
        }
        Poll::Ready(Some(Ok(chunk)))
    }
}

impl HttpBody for Attempt {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let attempt = self.get_mut();
        let mut recording = attempt.recording.lock();
        if recording.attempt != attempt.number {
            return Poll::Ready(Some(Err("the request has been sent elsewhere".into())));
        }
        let chunk = ready!(recording.poll_chunk(attempt.next, context)?);
        attempt.next += 1;
        attempt.left = attempt
            .left
            .map(|left| left.saturating_sub(chunk.as_ref().map_or(0, Bytes::len) as u64));
        Poll::Ready(chunk.map(Frame::data).map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.left == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}
