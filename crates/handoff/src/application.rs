//! What a server supplies.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};

use super::{Epoch, Fence, Handle, Notice};

/// Any error.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What a server supplies for its sessions to be movable. Only [`snapshot`](Self::snapshot) and
/// [`restore`](Self::restore) have to be written.
///
/// An error from any method, or taking longer than the pool's timeout, aborts the move, and the
/// session carries on where it was. The futures are dropped when that happens.
pub trait Application: Send + Sync + 'static {
    /// The state of one session.
    type Session: Send + Sync + 'static;

    /// Writes the state out. No [`Guard`](super::Guard) to it exists meanwhile.
    fn snapshot(
        &self,
        session: &Self::Session,
    ) -> impl Future<Output = Result<Bytes, BoxError>> + Send;

    /// Builds a session from a snapshot, or from none if it is new or its state was lost.
    ///
    /// This server may not own it yet, and never will if the move is aborted, so act on the
    /// outside world only under a guard.
    fn restore(
        &self,
        session: &SessionInfo,
        snapshot: Option<Bytes>,
    ) -> impl Future<Output = Result<Self::Session, BoxError>> + Send;

    /// Gets ready for a session that is still being served elsewhere: the time to warm a cache,
    /// to copy ahead, or to refuse.
    fn prepare(&self, _session: &SessionInfo) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }

    /// Replaces [`snapshot`](Self::snapshot) in moves, for a state too large to copy in memory.
    fn snapshot_stream(
        &self,
        session: &Self::Session,
    ) -> impl Future<Output = Result<StateStream, BoxError>> + Send {
        async { self.snapshot(session).await.map(StateStream::from) }
    }

    /// Replaces [`restore`](Self::restore) in moves, for a state too large to copy in memory.
    fn restore_stream(
        &self,
        session: &SessionInfo,
        state: StateStream,
    ) -> impl Future<Output = Result<Self::Session, BoxError>> + Send {
        async { self.restore(session, Some(state.bytes().await?)).await }
    }

    /// Writes the state out for a save, while guards to it exist. With `None`, each save holds the
    /// session's clients for as long as [`snapshot`](Self::snapshot) takes.
    fn checkpoint(
        &self,
        _session: &Self::Session,
    ) -> impl Future<Output = Result<Option<Bytes>, BoxError>> + Send {
        async { Ok(None) }
    }

    /// Is told of each session that has been restored here, which is the time to start its own
    /// tasks. This handle, unlike others, does not count as a client.
    fn installed(&self, _session: Handle<Self::Session>) {}

    /// For the metrics of `sojourn host`.
    #[doc(hidden)]
    fn noticed(&self, _notice: Notice) {}
}

/// Which session a call is about.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionInfo {
    /// The Session's name.
    pub name: String,
    /// Its UID, which tells it from an earlier one of the same name.
    pub uid: String,
    /// The epoch at which this server will own it.
    pub epoch: Epoch,
    /// Its fence. If it is being moved here, this is still that of its present owner.
    pub fence: Fence,
    /// Where clients reach its present owner, if it is being moved here.
    pub source: Option<String>,
    /// The application's own id for it: its `spec.key`, or else its name.
    pub key: String,
    /// Its `spec.parameters`.
    pub parameters: BTreeMap<String, String>,
}

/// A session's state, piece by piece. It is an HTTP body.
pub struct StateStream(UnsyncBoxBody<Bytes, BoxError>);

impl StateStream {
    /// The state is the body's data. An error in it aborts the move.
    pub fn new(body: impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static) -> Self {
        Self(body.map_err(Into::into).boxed_unsync())
    }

    /// Reads all of it.
    pub async fn bytes(self) -> Result<Bytes, BoxError> {
        Ok(self.0.collect().await?.to_bytes())
    }
}

impl From<Bytes> for StateStream {
    fn from(state: Bytes) -> Self {
        Self::new(Full::new(state))
    }
}

impl Body for StateStream {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        Pin::new(&mut self.0).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}
