//! A server's side of the protocol: the [`Ledger`]'s decisions, carried out on an [`Application`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;

use super::changes::ChangeLog;
use super::client::Client;
use super::gate::{Access, Gate};
use super::ledger::{Holding, Ledger, Work, outranked};
use super::wire::{Call, Changes, Finished, Inventory, Refusal, Refused, Verb};
use super::{Credential, Epoch, Fence, Handle, NotHere};

/// How long a client waits here for a session that the status may already have promised it.
const ARRIVAL_WAIT: Duration = Duration::from_secs(3);
/// How long an emptied server stays up, for a placement that was already on its way.
const LINGER: Duration = Duration::from_secs(1);

/// How long a question about changes is left unanswered if there are none.
const LONG_POLL: Duration = Duration::from_secs(20);

/// Any error.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What a server supplies for its sessions to be movable.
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
    /// Where clients reach its present owner, if it is being moved here.
    pub source: Option<String>,
    /// The application's own id for it: its `spec.key`, or else its name.
    pub key: String,
    /// Its `spec.parameters`.
    pub parameters: BTreeMap<String, String>,
}

/// The sessions on this server. Clones share them.
pub struct Host<A: Application>(Arc<Shared<A>>);

struct Shared<A: Application> {
    application: A,
    credential: Credential,
    client: Client,
    ledger: Mutex<Ledger<Arc<Gate<A::Session>>>>,
    changed: Notify,
    change_log: Arc<ChangeLog>,
}

impl<A: Application> Clone for Host<A> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<A: Application> Host<A> {
    /// A server with no sessions, which obeys callers who present `credential`.
    pub fn new(application: A, credential: Credential) -> Self {
        let ledger = Mutex::new(Ledger::new(format!("{:016x}", rand::random::<u64>())));
        Self(Arc::new(Shared {
            application,
            credential,
            client: Client::default(),
            ledger,
            changed: Notify::new(),
            change_log: Arc::default(),
        }))
    }

    /// Answers the protocol on `listener` until the process has had SIGTERM and every session has
    /// been moved away. Exit when this returns.
    pub async fn serve(self, listener: TcpListener) -> std::io::Result<()> {
        let mut terminate = signal(SignalKind::terminate())?;
        self.serve_until(listener, async move { terminate.recv().await.unwrap_or_default() }).await
    }

    /// Like [`serve`](Self::serve), for a program that handles signals itself.
    pub async fn serve_until(
        self,
        listener: TcpListener,
        stop: impl Future<Output = ()>,
    ) -> std::io::Result<()> {
        use axum::serve::ListenerExt;
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        tokio::select! {
            result = axum::serve(listener, super::routes::router(self.clone())).into_future() => result,
            () = async { stop.await; self.drain().await } => Ok(()),
        }
    }

    /// Finds a session by name. A client can be a moment ahead of the call that brings its session
    /// here, so this waits a few seconds before it says that the session is unknown.
    pub async fn session(&self, name: &str) -> Result<Handle<A::Session>, NotHere> {
        let settled = |ledger: &Ledger<Arc<Gate<_>>>| match &ledger.named(name)?.holding {
            Holding::Released(Some(address)) => {
                Some(Err(NotHere { address: Some(address.clone()) }))
            }
            // If it has finished, the client may be here for the next session of its name.
            holding => holding
                .state()
                .filter(|gate| !gate.is_finished())
                .map(|gate| Ok(Handle(gate.clone()))),
        };
        tokio::time::timeout(ARRIVAL_WAIT, self.until(settled))
            .await
            .unwrap_or_else(|_| Err(NotHere::default()))
    }

    /// Asks the operator to empty this server, and ends when it is empty.
    async fn drain(&self) {
        self.0.ledger.lock().draining = true;
        self.0.change_log.record(None);
        loop {
            self.until(|ledger| ledger.is_empty().then_some(())).await;
            tokio::time::sleep(LINGER).await;
            if self.0.ledger.lock().is_empty() {
                return;
            }
        }
    }

    pub(super) fn credential(&self) -> &Credential {
        &self.0.credential
    }

    pub(super) fn inventory(&self) -> Inventory {
        let cursor = Some(self.0.change_log.cursor());
        Inventory { cursor, ..self.0.ledger.lock().inventory(|gate| gate.is_finished()) }
    }

    pub(super) async fn changes_after(&self, cursor: u64) -> Changes {
        let _ = tokio::time::timeout(LONG_POLL, self.0.change_log.changed_since(cursor)).await;
        let (cursor, finished) = self.0.change_log.since(cursor);
        let ledger = self.0.ledger.lock();
        Changes {
            instance: ledger.instance().to_owned(),
            cursor,
            draining: ledger.draining,
            finished,
        }
    }

    /// Carries out a call. Only a snapshot has anything to return.
    pub(super) async fn obey(&self, uid: &str, verb: Verb, call: &Call) -> Result<Bytes, Refusal> {
        let (work, gate) = self.update(uid, call, |ledger| {
            let work = ledger.apply(uid, verb, call)?;
            Ok((work, ledger.entry(uid).and_then(|entry| entry.holding.state().cloned())))
        })?;
        let overtaken = self.until(|ledger| {
            ledger.entry(uid).is_none_or(|entry| entry.epoch != call.epoch).then_some(())
        });
        tokio::select! {
            biased;
            answer = self.work(uid, verb, call, work, gate) => answer,
            () = overtaken => Err(outranked()),
        }
    }

    async fn work(
        &self,
        uid: &str,
        verb: Verb,
        call: &Call,
        work: Work,
        gate: Option<Arc<Gate<A::Session>>>,
    ) -> Result<Bytes, Refusal> {
        let application = &self.0.application;
        let failed = |error: BoxError| Refused::Failed.because(error);
        let source = call.peer.as_ref().map(|peer| peer.address.clone());
        let info = SessionInfo {
            name: call.name.clone(),
            uid: uid.to_owned(),
            epoch: call.epoch,
            source,
            key: call.key().to_owned(),
            parameters: call.parameters.clone(),
        };
        match (verb, gate) {
            (Verb::Prepare, None) => application.prepare(&info).await.map_err(failed)?,
            (Verb::Freeze, Some(gate)) => gate.quiet().await,
            (Verb::Snapshot, Some(gate)) => {
                gate.quiet().await;
                if gate.is_finished() {
                    return Err(Refused::Failed.because("the session has finished"));
                }
                return application.snapshot(&gate.state).await.map_err(failed);
            }
            _ if work != Work::None => {
                let snapshot = match call.peer.as_ref().filter(|_| work == Work::Pull) {
                    Some(source) => {
                        let pull =
                            Call { instance: source.instance.clone(), peer: None, ..call.clone() };
                        let state = self
                            .0
                            .client
                            .pull(&source.handoff_address, &self.0.credential.token(), uid, &pull)
                            .await;
                        Some(state.map_err(|error| {
                            Refused::Failed.because(format_args!("cannot pull the state: {error}"))
                        })?)
                    }
                    None => None,
                };
                let state = application.restore(&info, snapshot).await.map_err(failed)?;
                let notice =
                    (self.0.change_log.clone(), Finished { uid: info.uid, name: info.name });
                self.update(uid, call, |ledger| {
                    ledger.install(uid, call.epoch, Gate::closed(state, notice))
                })?;
            }
            _ => {}
        }
        Ok(Bytes::new())
    }

    /// Changes the ledger and, under the same lock, brings the session's gate into line with it.
    fn update<T>(
        &self,
        uid: &str,
        call: &Call,
        change: impl FnOnce(&mut Ledger<Arc<Gate<A::Session>>>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let mut ledger = self.0.ledger.lock();
        let before = ledger.entry(uid).and_then(|entry| entry.holding.state().cloned());
        let namesake = ledger.namesake(uid, &call.name);
        let namesake = namesake
            .and_then(|(uid, entry)| Some((uid.to_owned(), entry.holding.state()?.clone())));
        let outcome = change(&mut ledger);
        if let Some((_, gate)) = namesake.filter(|(uid, _)| {
            ledger.entry(uid).is_none_or(|entry| entry.holding.state().is_none())
        }) {
            gate.set(Access::Gone(NotHere::default()));
        }
        match (ledger.entry(uid).map(|entry| (&entry.holding, entry)), &before) {
            (Some((Holding::Active(gate), entry)), _) => {
                gate.set(Access::Open(entry.epoch, entry.fence.unwrap_or(Fence(entry.epoch.0))))
            }
            (Some((Holding::Loaded(gate) | Holding::Frozen(gate), _)), _) => {
                gate.set(Access::Closed)
            }
            (Some((Holding::Released(address), _)), Some(gate)) => {
                gate.set(Access::Gone(NotHere { address: address.clone() }))
            }
            (_, Some(gate)) => gate.set(Access::Gone(NotHere::default())),
            (_, None) => {}
        }
        drop(ledger);
        self.0.changed.notify_waiters();
        outcome
    }

    async fn until<T>(&self, found: impl Fn(&Ledger<Arc<Gate<A::Session>>>) -> Option<T>) -> T {
        loop {
            let changed = self.0.changed.notified();
            if let Some(found) = found(&self.0.ledger.lock()) {
                return found;
            }
            changed.await;
        }
    }
}
