//! The server, as the handoff library sees it: something that gives and takes states.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::backend::Backend;
use super::metrics::Metrics;
use super::policy::SocketPolicy;
use super::session::Session;
use crate::handoff::{Application, BoxError, Handle, Notice, SessionInfo, StateStream};

/// For a PUT that nobody waits for any more to end, so that the DELETE comes after it.
const ABANDONED_PUT: Duration = Duration::from_secs(5);

pub struct Server {
    pub backend: Arc<Backend>,
    /// What the flags say.
    pub policy: SocketPolicy,
    pub metrics: Arc<Metrics>,
    /// Fires when an operator first calls.
    pub called: CancellationToken,
    /// For the sessions that the server turns out to have lost.
    pub lost: mpsc::UnboundedSender<Handle<Session>>,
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
        session.state_for_move().await
    }

    async fn restore_stream(
        &self,
        session: &SessionInfo,
        state: StateStream,
    ) -> Result<Session, BoxError> {
        let lease = self.backend.lease(&session.name, &session.key, session.fence.0).await;
        let abandoned = CancellationToken::new();
        let _when_dropped = abandoned.clone().drop_guard();
        let put = Session::put(lease, session.clone(), state, self.policy);
        let put = tokio::spawn(async move {
            let given_up = async {
                abandoned.cancelled().await;
                sleep(ABANDONED_PUT).await;
            };
            tokio::select! {
                session = put => session,
                () = given_up => Err("abandoned".into()),
            }
        });
        put.await?.inspect_err(|error| tracing::warn!(session = session.name, "{error}"))
    }

    async fn checkpoint(&self, session: &Session) -> Result<Option<Bytes>, BoxError> {
        session.state_for_save().await.map(Some)
    }

    fn installed(&self, handle: Handle<Session>) {
        let lost = self.lost.clone();
        tokio::spawn(async move {
            tokio::select! {
                _ = handle.departed() => {}
                () = start_timers_when_open(&handle) => {}
                () = handle.state().until_lost() => drop(lost.send(handle.clone())),
            }
        });
    }

    fn noticed(&self, notice: Notice) {
        if notice == Notice::Called {
            self.called.cancel();
        }
        self.metrics.count(notice);
    }
}

async fn start_timers_when_open(handle: &Handle<Session>) {
    let session = handle.state();
    loop {
        session.until_paused().await;
        let Ok(guard) = handle.hold().await else { return };
        session.start_timers(guard.fence()).await;
    }
}
