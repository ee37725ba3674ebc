//! A request's body, kept as it passes so that the request can be sent again.

use std::convert::Infallible;
use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use axum::body::Body;
use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use parking_lot::Mutex;

use super::options::Limits;
use super::refusal::{Reason, Refusal};
use crate::handoff::BoxError;
use crate::relay::{Budget, Charge, Upload};

/// A smaller chunk is copied to be kept, since it would keep a whole read buffer alive.
const SMALL: usize = 32 << 10;
/// What a kept chunk costs beyond its bytes.
const OVERHEAD: usize = 64;

/// `None` for a request with no body.
pub struct Replay(Option<Arc<Mutex<Recording>>>);

struct Recording {
    source: Upload,
    size: Option<u64>,
    /// How many more bytes the client may send. `None` once it has sent too many.
    allowed: Option<usize>,
    tape: Tape,
    /// Only the latest attempt may read on.
    attempt: u32,
}

/// What has been read of the body.
struct Tape {
    /// False once the body is not to be sent again. The chunks go when the present attempt has had them.
    is_kept: bool,
    chunks: Vec<Bytes>,
    trailers: Option<HeaderMap>,
    /// The chunk that the present attempt reads next.
    next: usize,
    bytes: usize,
    limit: usize,
    charge: Charge,
    /// Wakes the task that runs [`Replay::obey_budget`].
    waker: Waker,
}

fn too_large() -> Refusal {
    Reason::BodyTooLarge.because("the request's body is larger than --max-body-size")
}

impl Replay {
    pub fn none() -> Self {
        Self(None)
    }

    pub fn new(source: Upload, limits: &Limits, budget: &Arc<Budget>) -> Result<Self, Refusal> {
        if source.is_end_stream() {
            return Ok(Self::none());
        }
        let size = source.size_hint().exact();
        let allowed = limits.body.unwrap_or(usize::MAX);
        if size.is_some_and(|size| size > allowed as u64) {
            return Err(too_large());
        }
        let tape = Tape {
            is_kept: true,
            chunks: Vec::new(),
            trailers: None,
            next: 0,
            bytes: 0,
            limit: limits.message,
            charge: budget.open_optional(),
            waker: Waker::noop().clone(),
        };
        let recording = Recording { source, size, allowed: Some(allowed), tape, attempt: 0 };
        Ok(Self(Some(Arc::new(Mutex::new(recording)))))
    }

    /// The body from its start.
    pub fn body(&self) -> Result<Body, Refusal> {
        let Some(shared) = &self.0 else { return Ok(Body::empty()) };
        let mut recording = shared.lock();
        if !recording.tape.is_kept {
            let message =
                "the session has moved, and the request's body was too large to send again";
            return Err(Reason::NotReplayable.because(message));
        }
        recording.attempt += 1;
        recording.tape.next = 0;
        recording.source.pause();
        let (number, left) = (recording.attempt, recording.size);
        Ok(Body::new(Attempt { recording: shared.clone(), number, left }))
    }

    /// The refusal for an attempt that has failed with `error`, which may be the body's own doing.
    pub fn blame(&self, error: impl Display) -> Refusal {
        match &self.0 {
            Some(recording) if recording.lock().allowed.is_none() => too_large(),
            _ => Refusal::unanswered(error),
        }
    }

    /// Drops what is kept when another needs the memory. The request itself goes on.
    pub async fn obey_budget(&self) -> Infallible {
        std::future::poll_fn(|context| {
            if let Some(recording) = &self.0 {
                let tape = &mut recording.lock().tape;
                tape.waker.clone_from(context.waker());
                tape.pay();
            }
            Poll::Pending
        })
        .await
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        if let Some(recording) = &self.0 {
            recording.lock().tape.stop_keeping();
        }
    }
}

impl Tape {
    fn play(&mut self) -> Option<Frame<Bytes>> {
        let Some(chunk) = self.chunks.get(self.next).cloned() else {
            return self.trailers.clone().map(Frame::trailers);
        };
        self.next += 1;
        if !self.is_kept {
            self.stop_keeping();
        }
        Some(Frame::data(chunk))
    }

    fn record(&mut self, frame: &Frame<Bytes>) {
        if !self.is_kept {
            return;
        }
        let Some(chunk) = frame.data_ref() else {
            self.trailers = frame.trailers_ref().cloned();
            return;
        };
        // The first shares its buffer with the head, which is kept anyway.
        let is_copied = chunk.len() < SMALL && !self.chunks.is_empty();
        self.chunks.push(if is_copied { Bytes::copy_from_slice(chunk) } else { chunk.clone() });
        self.next += 1;
        self.bytes += chunk.len() + OVERHEAD;
        self.pay();
    }

    fn pay(&mut self) {
        if self.bytes > self.limit || !self.charge.hold(self.bytes, &self.waker) {
            self.stop_keeping();
        }
    }

    fn stop_keeping(&mut self) {
        self.is_kept = false;
        if self.next >= self.chunks.len() {
            self.chunks = Vec::new();
            self.bytes = 0;
            self.charge.release();
        }
    }
}

impl Recording {
    fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(frame) = self.tape.play() {
            return Poll::Ready(Some(Ok(frame)));
        }
        let Some(frame) = ready!(Pin::new(&mut self.source).poll_frame(context)) else {
            return Poll::Ready(None);
        };
        let frame = frame.map_err(BoxError::from).and_then(|frame| {
            let size = frame.data_ref().map_or(0, Bytes::len);
            self.allowed = self.allowed.and_then(|allowed| allowed.checked_sub(size));
            self.allowed.ok_or("the body is too large")?;
            Ok(frame)
        });
        match &frame {
            Ok(frame) => self.tape.record(frame),
            // Another attempt would take what has come for the whole.
            Err(_) => self.tape.stop_keeping(),
        }
        Poll::Ready(Some(frame))
    }
}

struct Attempt {
    recording: Arc<Mutex<Recording>>,
    number: u32,
    left: Option<u64>,
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let recording = &mut *self.recording.lock();
        if recording.attempt == self.number {
            recording.source.pause();
            recording.tape.next = recording.tape.chunks.len();
        }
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
        let frame = ready!(recording.poll_frame(context)?);
        let size = frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len);
        attempt.left = attempt.left.map(|left| left.saturating_sub(size as u64));
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.left == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}
