//! One copy of a session's state: who may touch it, how it is used, and how much of it is saved.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::changes::ChangeLog;
use super::progress::{Content, Progress, Touches};
use super::roster::{self, Roster};
use super::wire::{Finished, Measures, Provenance, Restored};
use super::{Epoch, Fence, NotHere, Notice};

#[derive(Clone, PartialEq)]
pub(super) enum Access {
    Open(Epoch, Fence),
    Closed,
    Gone(NotHere),
}

#[derive(Clone)]
pub(super) struct Admission {
    pub access: Access,
    /// Saves that are keeping guards out.
    pub pauses: u32,
    /// It waits for the sockets on its roster.
    pub is_gathering: bool,
    /// The fence with which it was last open.
    pub fence: Option<Fence>,
    frozen_since: Option<Instant>,
}

pub(super) struct Usage {
    pub guards: usize,
    pub clients: u32,
    pub busy: bool,
    pub load: Option<f64>,
    pub last_used: Instant,
    pub touches: Touches,
    /// Set if it has gone for a reason of this server's own.
    pub ending: Option<Ending>,
    /// The operator may delete it.
    pub deletable: bool,
    /// The operator has recorded a loss for this state, or does not say whether it has.
    pub loss_recorded: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    /// The application has ended the session.
    Finished,
    /// It was idle for long enough.
    Idle,
    /// The application no longer has its state.
    Lost,
}

pub(super) struct Origin {
    pub id: Finished,
    pub provenance: Provenance,
    /// The epoch at which this state began.
    pub state_epoch: Epoch,
    pub has_store: bool,
    pub log: Arc<ChangeLog>,
    pub notify: Box<dyn Fn(Notice) + Send + Sync>,
}

pub(super) struct Gate<S> {
    pub state: S,
    pub origin: Origin,
    pub admission: watch::Sender<Admission>,
    pub usage: Mutex<Usage>,
    pub progress: watch::Sender<Progress>,
    pub roster: Arc<Mutex<Roster>>,
    /// Wakes whoever waits for a change in `usage`.
    pub used: Notify,
}

impl<S> Gate<S> {
    pub fn closed(state: S, mut origin: Origin, touches: Touches, progress: Progress) -> Arc<Self> {
        let awaited: HashSet<_> =
            std::mem::take(&mut origin.provenance.sockets).into_iter().collect();
        let (now, idle) = (Instant::now(), Duration::from_secs(origin.provenance.idle_seconds));
        let usage = Usage {
            guards: 0,
            clients: 0,
            busy: false,
            load: origin.provenance.load,
            last_used: now.checked_sub(idle).unwrap_or(now),
            touches,
            ending: None,
            deletable: false,
            loss_recorded: false,
        };
        Arc::new(Self {
            state,
            origin,
            admission: watch::Sender::new(Admission {
                access: Access::Closed,
                pauses: 0,
                is_gathering: !awaited.is_empty(),
                fence: None,
                frozen_since: None,
            }),
            roster: Arc::new(Mutex::new(Roster { awaited, ..Roster::default() })),
            usage: Mutex::new(usage),
            progress: watch::Sender::new(progress),
            used: Notify::new(),
        })
    }

    /// A session that has gone stays gone.
    pub fn set(&self, access: Access) {
        self.admission.send_if_modified(|admission| {
            if matches!(admission.access, Access::Gone(_)) || admission.access == access {
                return false;
            }
            if let Some(since) = admission.frozen_since.take() {
                (self.origin.notify)(Notice::Frozen(since.elapsed()));
            }
            match access {
                Access::Open(_, fence) => admission.fence = Some(fence),
                Access::Closed => admission.frozen_since = Some(Instant::now()),
                Access::Gone(_) => {}
            }
            admission.access = access;
            true
        });
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Usage) -> T) -> T {
        let outcome = change(&mut self.usage.lock());
        self.used.notify_waiters();
        outcome
    }

    pub async fn until(&self, holds: impl Fn(&Usage) -> bool) {
        loop {
            let used = self.used.notified();
            if holds(&self.usage.lock()) {
                return;
            }
            used.await;
        }
    }

    /// Ends once every change that began before the gate closed has ended.
    pub async fn quiet(&self) {
        self.until(|usage| usage.guards == 0).await;
    }

    pub async fn when<T>(&self, found: impl Fn(&Admission) -> Option<T>) -> T {
        let mut admission = self.admission.subscribe();
        loop {
            if let Some(found) = found(&admission.borrow_and_update()) {
                return found;
            }
            // The sender is ours, so the channel cannot close.
            let _ = admission.changed().await;
        }
    }

    pub async fn departed(&self) -> NotHere {
        self.when(|admission| match &admission.access {
            Access::Gone(departure) => Some(departure.clone()),
            Access::Open(..) | Access::Closed => None,
        })
        .await
    }

    /// Gives up the sockets that do not come in time.
    pub async fn gather(self: Arc<Self>) {
        self.when(|admission| (admission.access != Access::Closed).then_some(())).await;
        let is_over = |admission: &Admission| {
            !admission.is_gathering || matches!(admission.access, Access::Gone(_))
        };
        drop(
            tokio::time::timeout(
                roster::PATIENCE,
                self.when(|admission| is_over(admission).then_some(())),
            )
            .await,
        );
        self.stop_awaiting(HashSet::clear);
    }

    pub fn stop_awaiting(&self, remove: impl FnOnce(&mut HashSet<u64>)) {
        let mut roster = self.roster.lock();
        remove(&mut roster.awaited);
        let is_whole = roster.awaited.is_empty();
        drop(roster);
        self.admission
            .send_if_modified(|admission| is_whole && std::mem::take(&mut admission.is_gathering));
    }

    pub fn is_gone(&self) -> bool {
        matches!(self.admission.borrow().access, Access::Gone(_))
    }

    pub fn has_finished(&self) -> bool {
        self.usage.lock().ending == Some(Ending::Finished)
    }

    /// With a store, the operator is told only once the saves are gone too.
    pub fn finish(&self) {
        if self.is_gone() {
            return;
        }
        self.update(|usage| usage.ending = Some(Ending::Finished));
        self.set(Access::Gone(NotHere::default()));
        if !self.origin.has_store {
            self.allow_deletion();
        }
    }

    /// The application no longer has the state, so whatever it would give now must not be saved.
    pub fn lose(&self) {
        self.update(|usage| *usage.ending.get_or_insert(Ending::Lost));
        self.set(Access::Gone(NotHere::default()));
    }

    pub fn allow_deletion(&self) {
        if !std::mem::replace(&mut self.usage.lock().deletable, true) {
            self.origin.log.record(Some(self.origin.id.clone()));
        }
    }

    /// Ends the session if it has not been used for `idle`, and is saved as far as it can be. With a
    /// store, the operator is told only once the store shows that nothing is unsaved.
    pub fn end_if_idle(&self, idle: Duration) -> bool {
        let saved = if self.origin.has_store { self.progress.borrow().saved } else { u64::MAX };
        // Guards are counted while the admission is borrowed, so none can slip between.
        let ended = self.admission.send_if_modified(|admission| {
            let mut usage = self.usage.lock();
            let ends = matches!(admission.access, Access::Open(..))
                && usage.idle().is_some_and(|since| since >= idle)
                && usage.touches.count <= saved;
            if ends {
                usage.ending = Some(Ending::Idle);
                admission.access = Access::Gone(NotHere::default());
            }
            ends
        });
        if ended && !self.origin.has_store {
            self.allow_deletion();
        }
        ended
    }

    /// Waits for the store to have `touches`, if replies have to. False if it never will.
    pub async fn saved(&self, touches: u64) -> bool {
        if !self.origin.has_store {
            return true;
        }
        let has_finished = self.has_finished();
        let verdict = |progress: &Progress| progress.releases(touches, has_finished);
        if let Some(is_free) = verdict(&self.progress.borrow()) {
            return is_free;
        }
        let began = Instant::now();
        let mut progress = self.progress.subscribe();
        let settled = progress.wait_for(|progress| verdict(progress).is_some()).await;
        let is_free = settled.is_ok_and(|progress| verdict(&progress) == Some(true));
        (self.origin.notify)(Notice::Held(began.elapsed()));
        is_free
    }

    /// Has the state saved now, and gives up at the first failure.
    pub async fn save_now(&self) -> Result<(), String> {
        let touches = self.update(|usage| usage.touches.want_save());
        let is_over = |progress: &Progress| {
            progress.saved >= touches || progress.failure.is_some() || progress.stopped
        };
        match self.progress.subscribe().wait_for(is_over).await.as_deref() {
            Ok(progress) if progress.saved >= touches => Ok(()),
            Ok(Progress { failure: Some(failure), .. }) => Err(failure.clone()),
            _ => Err("the session has left".to_owned()),
        }
    }

    pub fn measures(&self) -> Measures {
        let Progress { failure, found_loss, .. } = self.progress.borrow().clone();
        let usage = self.usage.lock();
        let restored = self.origin.provenance.restored.clone();
        Measures {
            idle_seconds: usage.idle().map(|idle| idle.as_secs()),
            connections: Some(usage.clients),
            load: usage.load,
            unsaved: failure,
            restored: restored
                .map(|restored| Restored { lost: found_loss && !usage.loss_recorded, ..restored }),
            blank: usage.touches.content == Content::Blank,
        }
    }

    /// What goes with the state to its next owner.
    pub fn provenance(&self) -> Provenance {
        let Measures { idle_seconds, load, restored, blank, .. } = self.measures();
        let Progress { basis, saved, .. } = *self.progress.borrow();
        let fence = self.admission.borrow().fence.filter(|_| self.origin.has_store);
        let changed = self.usage.lock().touches.changed;
        Provenance {
            basis: fence.map(|fence| basis.at(fence)),
            restored,
            idle_seconds: idle_seconds.unwrap_or(0),
            load,
            sockets: self.roster.lock().all(),
            unsaved: changed > saved,
            blank,
        }
    }
}

impl Usage {
    fn idle(&self) -> Option<Duration> {
        (self.guards == 0 && self.clients == 0 && !self.busy).then(|| self.last_used.elapsed())
    }
}
