//! One copy of a session's state: who may touch it, how it is used, and how much of it is saved.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::changes::ChangeLog;
use super::roster::{self, Roster};
use super::wire::{Basis, Finished, Measures, Provenance};
use super::{Epoch, Fence, NotHere};

#[derive(Clone, PartialEq)]
pub(super) enum Access {
    Open(Epoch, Fence),
    Closed,
    Gone(NotHere),
}

#[derive(Clone)]
pub(super) struct Door {
    pub access: Access,
    /// Saves that are keeping guards out.
    pub pauses: u32,
    /// It waits for the sockets on its roster.
    pub is_gathering: bool,
    /// The fence with which it was last open.
    pub fence: Option<Fence>,
}

pub(super) struct Usage {
    pub guards: usize,
    pub clients: u32,
    pub busy: bool,
    pub load: Option<f64>,
    pub last_used: Instant,
    /// Counts the moments after which the state may be different.
    pub touched: u64,
    /// The count at the last of those that was not a read.
    pub changed: u64,
    /// The count up to which somebody wants a save now.
    pub wanted: u64,
    /// The application has ended the session.
    pub finished: bool,
    /// The operator may delete it.
    pub deletable: bool,
}

/// Whether replies wait for saves.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(not(feature = "store"), expect(dead_code))]
pub(super) enum Hold {
    #[default]
    Never,
    WhileStoreWorks,
    Always,
}

#[derive(Clone, Default)]
pub(super) struct Saves {
    pub hold: Hold,
    /// The count of touches that the store has.
    pub saved: u64,
    pub failure: Option<String>,
    /// Nothing more will be saved.
    pub stopped: bool,
    /// As of the last save.
    pub basis: Basis,
}

pub(super) struct Origin {
    pub id: Finished,
    pub provenance: Provenance,
    /// The epoch at which this state began.
    pub state_epoch: Epoch,
    pub has_store: bool,
    pub log: Arc<ChangeLog>,
}

pub(super) struct Gate<S> {
    pub state: S,
    pub origin: Origin,
    pub door: watch::Sender<Door>,
    pub usage: Mutex<Usage>,
    pub saves: watch::Sender<Saves>,
    pub roster: Arc<Mutex<Roster>>,
    /// Wakes whoever waits for a change in `usage`.
    pub used: Notify,
}

impl<S> Gate<S> {
    pub fn closed(state: S, mut origin: Origin) -> Arc<Self> {
        let awaited: HashSet<_> =
            std::mem::take(&mut origin.provenance.sockets).into_iter().collect();
        let (now, idle) = (Instant::now(), Duration::from_secs(origin.provenance.idle_seconds));
        let usage = Usage {
            guards: 0,
            clients: 0,
            busy: false,
            load: origin.provenance.load,
            last_used: now.checked_sub(idle).unwrap_or(now),
            touched: 0,
            changed: 0,
            wanted: 0,
            finished: false,
            deletable: false,
        };
        Arc::new(Self {
            state,
            origin,
            door: watch::Sender::new(Door {
                access: Access::Closed,
                pauses: 0,
                is_gathering: !awaited.is_empty(),
                fence: None,
            }),
            roster: Arc::new(Mutex::new(Roster { awaited, ..Roster::default() })),
            usage: Mutex::new(usage),
            saves: watch::Sender::default(),
            used: Notify::new(),
        })
    }

    /// A session that has gone stays gone.
    pub fn set(&self, access: Access) {
        self.door.send_if_modified(|door| {
            if matches!(door.access, Access::Gone(_)) || door.access == access {
                return false;
            }
            if let Access::Open(_, fence) = access {
                // Others may have owned it meanwhile, which the next save finds out.
                let is_from_store = door.fence.is_none() && self.origin.provenance.basis.is_none();
                if door.fence.replace(fence) != Some(fence) && !is_from_store {
                    self.update(Usage::want_save);
                }
            }
            door.access = access;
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

    pub async fn when<T>(&self, found: impl Fn(&Door) -> Option<T>) -> T {
        let mut door = self.door.subscribe();
        loop {
            if let Some(found) = found(&door.borrow_and_update()) {
                return found;
            }
            // The sender is ours, so the channel cannot close.
            let _ = door.changed().await;
        }
    }

    pub async fn departed(&self) -> NotHere {
        self.when(|door| match &door.access {
            Access::Gone(departure) => Some(departure.clone()),
            Access::Open(..) | Access::Closed => None,
        })
        .await
    }

    /// Gives up the sockets that do not come in time.
    pub async fn gather(self: Arc<Self>) {
        self.when(|door| (door.access != Access::Closed).then_some(())).await;
        let is_over = |door: &Door| !door.is_gathering || matches!(door.access, Access::Gone(_));
        drop(
            tokio::time::timeout(roster::PATIENCE, self.when(|door| is_over(door).then_some(())))
                .await,
        );
        self.stop_awaiting(HashSet::clear);
    }

    pub fn stop_awaiting(&self, remove: impl FnOnce(&mut HashSet<u64>)) {
        let mut roster = self.roster.lock();
        remove(&mut roster.awaited);
        let is_whole = roster.awaited.is_empty();
        drop(roster);
        self.door.send_if_modified(|door| is_whole && std::mem::take(&mut door.is_gathering));
    }

    pub fn is_gone(&self) -> bool {
        matches!(self.door.borrow().access, Access::Gone(_))
    }

    /// With a store, the operator is told only once the saves are gone too.
    pub fn finish(&self) {
        if self.is_gone() {
            return;
        }
        self.update(|usage| usage.finished = true);
        self.set(Access::Gone(NotHere::default()));
        if !self.origin.has_store {
            self.allow_deletion();
        }
    }

    pub fn allow_deletion(&self) {
        if !std::mem::replace(&mut self.usage.lock().deletable, true) {
            self.origin.log.record(Some(self.origin.id.clone()));
        }
    }

    /// Ends the session if it has not been used for `idle`, and is saved as far as it can be.
    pub fn end_if_idle(&self, idle: Duration) -> bool {
        let saved = if self.origin.has_store { self.saves.borrow().saved } else { u64::MAX };
        // Guards are counted while the door is borrowed, so none can slip between.
        let ended = self.door.send_if_modified(|door| {
            let usage = self.usage.lock();
            let ends = matches!(door.access, Access::Open(..))
                && usage.idle().is_some_and(|since| since >= idle)
                && usage.touched <= saved;
            if ends {
                door.access = Access::Gone(NotHere::default());
            }
            ends
        });
        if ended {
            self.allow_deletion();
        }
        ended
    }

    /// Waits for the store to have `touches`, if replies have to. False if it never will.
    pub async fn saved(&self, touches: u64) -> bool {
        let is_free = |saves: &Saves| match saves.hold {
            _ if saves.saved >= touches => true,
            Hold::Never => true,
            Hold::WhileStoreWorks => saves.failure.is_some() || saves.stopped,
            Hold::Always => false,
        };
        let mut saves = self.saves.subscribe();
        saves.wait_for(|saves| is_free(saves) || saves.stopped).await.is_ok_and(|s| is_free(&s))
    }

    /// Has the state saved now, and gives up at the first failure.
    pub async fn save_now(&self) -> Result<(), String> {
        let touches = self.update(Usage::want_save);
        let is_over =
            |saves: &Saves| saves.saved >= touches || saves.failure.is_some() || saves.stopped;
        match self.saves.subscribe().wait_for(is_over).await.as_deref() {
            Ok(saves) if saves.saved >= touches => Ok(()),
            Ok(Saves { failure: Some(failure), .. }) => Err(failure.clone()),
            _ => Err("the session has left".to_owned()),
        }
    }

    pub fn measures(&self) -> Measures {
        let unsaved = self.saves.borrow().failure.clone();
        let usage = self.usage.lock();
        Measures {
            idle_seconds: usage.idle().map(|idle| idle.as_secs()),
            connections: Some(usage.clients),
            load: usage.load,
            unsaved,
            restored: self.origin.provenance.restored.clone(),
            blank: false,
        }
    }

    /// What goes with the state to its next owner.
    pub fn provenance(&self) -> Provenance {
        let Measures { idle_seconds, load, restored, .. } = self.measures();
        let (known, fence) = (self.saves.borrow().basis, self.door.borrow().fence);
        let basis = fence.filter(|_| self.origin.has_store).map(|fence| Basis {
            generation: known.generation,
            fence,
            claim: known.claim.filter(|_| known.fence == fence),
            earlier: None,
        });
        Provenance {
            basis,
            restored,
            idle_seconds: idle_seconds.unwrap_or(0),
            load,
            sockets: self.roster.lock().all(),
            ..Provenance::default()
        }
    }
}

impl Usage {
    pub fn touch(&mut self, changes: bool) -> u64 {
        self.touched += 1;
        if changes {
            self.changed = self.touched;
        }
        self.touched
    }

    pub fn want_save(&mut self) -> u64 {
        self.wanted = self.touch(false);
        self.wanted
    }

    fn idle(&self) -> Option<Duration> {
        (self.guards == 0 && self.clients == 0 && !self.busy).then(|| self.last_used.elapsed())
    }
}
