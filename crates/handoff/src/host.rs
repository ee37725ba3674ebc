//! The sessions on a server: how clients find them, and how the server stops.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::changes::ChangeLog;
use super::client::Client;
use super::gate::{Access, Gate};
use super::ledger::{Entry, Holding, Ledger};
use super::relayed::UID;
use super::storage::Storage;
use super::wire::{Changes, Inventory, Peer};
use super::{Application, Credential, Fence, Handle, NotHere, Notice};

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
    pub application: Arc<A>,
    pub credential: Credential,
    pub client: Client,
    pub storage: Option<Box<dyn Storage<A>>>,
    pub ledger: Mutex<Sessions<A>>,
    /// The names of the sessions that are being restored.
    pub arriving: Mutex<HashSet<String>>,
    /// How many savers are running for each UID. A saver outlasts its session by its last save.
    pub savers: Mutex<HashMap<String, usize>>,
    /// Wakes whoever waits for a change in any of those three.
    pub changed: Notify,
    pub change_log: Arc<ChangeLog>,
    /// Sessions have stayed on after the call to stop, so the kill may find them here.
    pub doomed: watch::Sender<bool>,
    /// Why the application cannot serve, if it cannot.
    pub illness: Mutex<Option<String>>,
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
            application: Arc::new(application),
            credential,
            client: Client::default(),
            storage,
            ledger: Mutex::new(empty_ledger()),
            arriving: Mutex::default(),
            savers: Mutex::default(),
            changed: Notify::new(),
            change_log: Arc::default(),
            doomed: watch::Sender::new(false),
            illness: Mutex::default(),
            inventory_taken: Notify::new(),
        }))
    }

    /// Finds a session by name. A client can be a moment ahead of the call that brings its session
    /// here, so this waits a few seconds before it says that the session is unknown.
    pub async fn session(&self, name: &str) -> Result<Handle<A::Session>, NotHere> {
        self.find(|ledger| handle_of(ledger.named(name)?, false)).await
    }

    /// Like [`session`](Self::session), by the application's own id: its key, or else its name.
    pub async fn session_by_key(&self, key: &str) -> Result<Handle<A::Session>, NotHere> {
        self.find(|ledger| handle_of(ledger.keyed(key)?, false)).await
    }

    /// Finds the session of a request that has come through `sojourn gateway`. `None` for any other.
    pub async fn session_of(
        &self,
        request: &HeaderMap,
    ) -> Option<Result<Handle<A::Session>, NotHere>> {
        let uid = request.get(UID)?.to_str().unwrap_or_default();
        // A gateway tries again by itself, and a server that is stopping may not be here to answer later.
        let found = |ledger: &Sessions<A>| match ledger.entry(uid) {
            Some(entry) => handle_of(entry, true),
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
        self.0.ledger.lock().draining = true;
        self.start_over();
        told.await;
    }

    /// The application has lost every session, and can be given them again. To the operator this
    /// is a restart.
    #[doc(hidden)]
    pub fn start_over(&self) {
        let mut ledger = self.0.ledger.lock();
        let lost = std::mem::replace(&mut *ledger, empty_ledger());
        ledger.draining = lost.draining;
        drop(ledger);
        lost.states().for_each(|gate| gate.lose());
        self.0.changed.notify_waiters();
        self.0.change_log.record(None);
    }

    /// The application has lost this session. The operator finds it missing, and has it restored.
    #[doc(hidden)]
    pub fn discard(&self, session: &Handle<A::Session>) {
        let gate = session.gate();
        if !gate.is_gone() {
            gate.lose();
            self.disown(gate);
        }
    }

    /// While the application is not well, the operator gets no inventory, as if the host hung too.
    #[doc(hidden)]
    pub fn set_health(&self, health: Result<(), String>) {
        *self.0.illness.lock() = health.err();
    }

    pub(super) fn disown(&self, gate: &Gate<A::Session>) {
        let id = &gate.origin.id;
        self.update(&id.uid, &id.name, None, |ledger| {
            ledger.disown(&id.uid, |held| std::ptr::eq(&**held, gate))
        });
    }

    /// Changes the ledger and, under the same lock, brings the session's gate into line with it.
    pub(super) fn update<T>(
        &self,
        uid: &str,
        name: &str,
        peer: Option<&Peer>,
        change: impl FnOnce(&mut Sessions<A>) -> T,
    ) -> T {
        let mut ledger = self.0.ledger.lock();
        let before = ledger.entry(uid).and_then(|entry| entry.holding.state().cloned());
        let namesake = ledger.namesake(uid, name);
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
            // It has moved and is on its way back already, before this copy's release has come.
            (Some((Holding::Prepared, _)), Some(gate)) => {
                gate.set(Access::Gone(NotHere { address: peer.map(|peer| peer.address.clone()) }))
            }
            (_, Some(gate)) => gate.set(Access::Gone(NotHere::default())),
            (_, None) => {}
        }
        drop(ledger);
        self.0.changed.notify_waiters();
        outcome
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

    /// Asks the operator to empty this server, and ends when it is empty and all is saved.
    pub(super) async fn drain(&self) {
        self.0.ledger.lock().draining = true;
        self.0.change_log.record(None);
        loop {
            tokio::time::sleep(LINGER).await;
            if self.is_empty(&self.0.ledger.lock()) {
                return;
            }
            self.0.doomed.send_replace(true);
            self.until(|ledger| self.is_empty(ledger).then_some(())).await;
        }
    }

    fn is_empty(&self, ledger: &Sessions<A>) -> bool {
        ledger.is_empty() && self.0.savers.lock().is_empty()
    }

    pub(super) fn inventory(&self) -> Inventory {
        let cursor = Some(self.0.change_log.cursor());
        let inventory = self.0.ledger.lock().inventory(|gate| {
            let deletable = gate.usage.lock().deletable;
            (deletable, gate.measures())
        });
        self.0.inventory_taken.notify_waiters();
        self.0.application.noticed(Notice::Called);
        let storage = self.0.storage.as_ref();
        let saves_before_reply = storage.is_some_and(|storage| storage.saves_before_reply());
        Inventory { cursor, saves: storage.is_some(), saves_before_reply, ..inventory }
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
fn handle_of<S>(entry: &Entry<Arc<Gate<S>>>, by_uid: bool) -> Option<Result<Handle<S>, NotHere>> {
    match (&entry.holding, entry.holding.state()) {
        (Holding::Released(address), _) if by_uid || address.is_some() => {
            Some(Err(NotHere { address: address.clone() }))
        }
        (_, Some(gate)) if gate.is_gone() => by_uid.then(|| Err(NotHere::default())),
        (_, gate) => gate.map(|gate| Ok(Handle::new(gate.clone(), true))),
    }
}
