//! Tells whether two states are the same, without keeping either.

use std::hash::{DefaultHasher, Hasher};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::handoff::{BoxError, StateStream};

/// Reads all of a state. `None` if it breaks off.
pub async fn of(state: StateStream) -> Option<u64> {
    let mut state = Digesting::new(state, Arc::default());
    while state.frame().await.transpose().ok()?.is_some() {}
    Some(state.hasher.finish())
}

/// A state, whose digest is noted once all of it has passed.
pub struct Digesting {
    state: StateStream,
    hasher: DefaultHasher,
    digest: Arc<Mutex<Option<u64>>>,
}

impl Digesting {
    pub fn new(state: StateStream, digest: Arc<Mutex<Option<u64>>>) -> Self {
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

impl Body for Digesting {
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
