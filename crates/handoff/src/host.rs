//! The sessions on a server: how clients find them, and how the server stops.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, watch};

use super::calls::Storage;
use super::changes::ChangeLog;
use super::client::Client;
use super::gate::{Access, Gate};
use super::ledger::{Entry, Holding, Ledger};
use super::relayed::UID;
use super::wire::{Changes, Inventory};
use super::{Application, Credential, Handle, NotHere};

/// How long a client waits here for a session that the status may already have promised it.
const ARRIVAL_WAIT: Duration = Duration::from_secs(3);
/// How long an emptied server stays up, for a placement that was already on its way.
const LINGER: Duration = Duration::from_secs(1);
/// How long a question about changes is left unanswered if there are none.
const LONG_POLL: Duration = Duration::from_secs(20);

pub(super) type Sessions<A> = Ledger<Arc<Gate<<A as Application>::Session>>>;

/// The sessions on this server. Clones share them.
pub struct Host<A: Application>(pub(super) Arc<Shared<A>>);

pub(super) struct Shared<A: Application> {
    pub application: A,
    pub credential: Credential,
    pub client: Client,
    pub storage: Option<Box<dyn Storage<A>>>,
    pub ledger: Mutex<Sessions<A>>,
    /// The names of the sessions that are being restored.
    pub arriving: Mutex<HashSet<String>>,
    /// Wakes whoever waits for a change in either of those.
    pub changed: Notify,
    pub change_log: Arc<ChangeLog>,
    /// Sessions have stayed on after the call to stop, so the kill may find them here.
    pub doomed: watch::Sender<bool>,
    inventory_taken: Notify,
}

impl<A: Application> Clone for Host<A> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<A: Application> Host<A> {
    /// A server with no sessions, which obeys callers who present `credential`.
    pub fn new(application: A, credential: Credential) -> Self {
        Self::with_storage(application, credential, None)
    }

    pub(super) fn with_storage(
        application: A,
        credential: Credential,
        storage: Option<Box<dyn Storage<A>>>,
    ) -> Self {
        Self(Arc::new(Shared {
            application,
            credential,
            client: Client::default(),
            storage,
            ledger: Mutex::new(empty_ledger()),
            arriving: Mutex::default(),
            changed: Notify::new(),
            change_log: Arc::default(),
            doomed: watch::Sender::new(false),
            inventory_taken: Notify::new(),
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
        self.find(|ledger| visit(ledger.named(name)?, false)).await
    }

    /// Like [`session`](Self::session), by the application's own id: its key, or else its name.
    pub async fn session_by_key(&self, key: &str) -> Result<Handle<A::Session>, NotHere> {
        self.find(|ledger| visit(ledger.keyed(key)?, false)).await
    }

    /// Finds the session of a request that has come through `sojourn gateway`. `None` for any other.
    pub async fn session_of(
        &self,
        request: &HeaderMap,
    ) -> Option<Result<Handle<A::Session>, NotHere>> {
        let uid = request.get(UID)?.to_str().unwrap_or_default();
        // A gateway tries again by itself, and a server that is stopping may not be here to answer later.
        let found = |ledger: &Sessions<A>| match ledger.entry(uid) {
            Some(entry) => visit(entry, true),
            None => ledger.draining.then(|| Err(NotHere::default())),
        };
        Some(self.find(found).await)
    }

    /// The session that has this name now, with no wait, and not as a client.
    #[doc(hidden)]
    pub fn resident(&self, name: &str) -> Option<Handle<A::Session>> {
        Some(Handle::new(self.0.ledger.lock().named(name)?.holding.state()?.clone(), false))
    }

    /// Every session's state is gone. Ends once the operator has been told.
    #[doc(hidden)]
    pub async fn crashed(&self) {
        let told = self.0.inventory_taken.notified();
        let mut fresh = empty_ledger();
        fresh.draining = true;
        let lost = std::mem::replace(&mut *self.0.ledger.lock(), fresh);
        for gate in lost.states() {
            gate.saves.send_modify(|saves| saves.stopped = true);
            gate.set(Access::Gone(NotHere::default()));
        }
        self.0.changed.notify_waiters();
        self.0.change_log.record(None);
        told.await;
    }

    async fn find(
        &self,
        settled: impl Fn(&Sessions<A>) -> Option<Result<Handle<A::Session>, NotHere>>,
    ) -> Result<Handle<A::Session>, NotHere> {
        if let Some(found) = settled(&self.0.ledger.lock()) {
            return found;
        }
        let found = tokio::time::timeout(ARRIVAL_WAIT, self.until(settled));
        found.await.unwrap_or_else(|_| Err(NotHere::default()))
    }

    /// Asks the operator to empty this server, and ends when it is empty.
    async fn drain(&self) {
        self.0.ledger.lock().draining = true;
        self.0.change_log.record(None);
        loop {
            tokio::time::sleep(LINGER).await;
            if self.0.ledger.lock().is_empty() {
                return;
            }
            self.0.doomed.send_replace(true);
            self.until(|ledger| ledger.is_empty().then_some(())).await;
        }
    }

    pub(super) fn inventory(&self) -> Inventory {
        let cursor = Some(self.0.change_log.cursor());
        let inventory = self.0.ledger.lock().inventory(|gate| {
            let deletable = gate.usage.lock().deletable;
            (deletable, gate.measures())
        });
        self.0.inventory_taken.notify_waiters();
        Inventory { cursor, saves: self.0.storage.is_some(), ..inventory }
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

    pub(super) async fn until<T>(&self, found: impl Fn(&Sessions<A>) -> Option<T>) -> T {
        loop {
            let changed = self.0.changed.notified();
            if let Some(found) = found(&self.0.ledger.lock()) {
                return found;
            }
            changed.await;
        }
    }
}

fn empty_ledger<S>() -> Ledger<S> {
    Ledger::new(format!("{:016x}", rand::random::<u64>()))
}

/// `None` if it is worth waiting. A client that gave only a name may be here for the next session
/// of that name, and one that gave a UID will not.
fn visit<S>(entry: &Entry<Arc<Gate<S>>>, by_uid: bool) -> Option<Result<Handle<S>, NotHere>> {
    match (&entry.holding, entry.holding.state()) {
        (Holding::Released(address), _) if by_uid || address.is_some() => {
            Some(Err(NotHere { address: address.clone() }))
        }
        (_, Some(gate)) if gate.is_gone() => by_uid.then(|| Err(NotHere::default())),
        (_, gate) => gate.map(|gate| Ok(Handle::new(gate.clone(), true))),
    }
}
