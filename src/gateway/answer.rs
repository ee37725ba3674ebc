//! A server's answer on its way to the client. One that lasts is broken off when its server has lost
//! the session, or its client the right to it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};

use super::Gateway;
use super::authorize::Lease;
use super::place::Place;
use crate::handoff::BoxError;

/// Ends with the cause for breaking the answer off.
type Alarm = BoxFuture<'static, &'static str>;

pub fn guard(
    body: Incoming,
    gateway: Arc<Gateway>,
    key: String,
    place: Place,
    lease: Option<Box<Lease>>,
) -> Body {
    let set_alarm = move || {
        async move {
            let revoked = OptionFuture::from(lease.map(|lease| lease.until_revoked()));
            let cause = tokio::select! {
                () = gateway.directory.until_lost(&key, &place) => "the server has lost the session",
                Some(_) = revoked => "the authorizer no longer allows it",
            };
            tracing::debug!(key, cause, "an answer is broken off");
            cause
        }
        .boxed()
    };
    Body::new(Guarded { body, set_alarm: Some(set_alarm), alarm: None })
}

struct Guarded<F> {
    body: Incoming,
    /// Most answers are whole at the first look, and never need the alarm.
    set_alarm: Option<F>,
    alarm: Option<Alarm>,
}

impl<F: FnOnce() -> Alarm + Unpin> HttpBody for Guarded<F> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(Poll::Ready(cause)) = self.alarm.as_mut().map(|alarm| alarm.poll_unpin(context))
        {
            self.alarm = None;
            return Poll::Ready(Some(Err(cause.into())));
        }
        let polled = Pin::new(&mut self.body).poll_frame(context);
        if !matches!(polled, Poll::Ready(None))
            && !self.body.is_end_stream()
            && let Some(set_alarm) = self.set_alarm.take()
        {
            self.alarm = Some(set_alarm());
            context.waker().wake_by_ref();
        }
        polled.map_err(BoxError::from)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
