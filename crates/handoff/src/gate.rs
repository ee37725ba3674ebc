//! How an application reaches a session's state, and is kept from it while the session moves.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;

use super::changes::ChangeLog;
use super::wire::Finished;
use super::{Epoch, Fence};

/// A session is not on this server, or no longer.
#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
#[error("the session is {}", .address.as_ref().map_or("not here".to_owned(), |address| format!("now at {address}")))]
#[non_exhaustive]
pub struct NotHere {
    /// Where it went, as `host:port`. With none, the client has to look it up.
    pub address: Option<String>,
}

#[derive(Clone, PartialEq)]
pub(super) enum Access {
    Open(Epoch, Fence),
    Closed,
    Gone(NotHere),
}

/// One copy of a session's state, and who may touch it.
pub(super) struct Gate<S> {
    pub state: S,
    access: watch::Sender<Access>,
    guards: watch::Sender<usize>,
    finished: AtomicBool,
    /// Where to say that it has finished, and what to say.
    notice: (Arc<ChangeLog>, Finished),
}

impl<S> Gate<S> {
    pub fn closed(state: S, notice: (Arc<ChangeLog>, Finished)) -> Arc<Self> {
        let access = watch::Sender::new(Access::Closed);
        let guards = watch::Sender::new(0);
        Arc::new(Self { state, access, guards, finished: AtomicBool::new(false), notice })
    }

    /// A session that has gone stays gone.
    pub fn set(&self, access: Access) {
        self.access.send_if_modified(move |current| {
            !matches!(current, Access::Gone(_)) && std::mem::replace(current, access) != *current
        });
    }

    pub fn finish(&self) {
        if !self.finished.swap(true, Ordering::Relaxed) {
            self.set(Access::Gone(NotHere::default()));
            self.notice.0.record(Some(self.notice.1.clone()));
        }
    }

    pub fn is_finished(&self) -> bool {
        self.finished.load(Ordering::Relaxed)
    }

    /// Ends once every change that began before the gate closed has ended.
    pub async fn quiet(&self) {
        // The sender is ours, so the channel cannot close.
        let _ = self.guards.subscribe().wait_for(|guards| *guards == 0).await;
    }
}

/// A session on this server. Keep one for as long as a client is connected.
pub struct Handle<S>(pub(super) Arc<Gate<S>>);

impl<S> Clone for Handle<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S> Handle<S> {
    /// Gives access to the state. While the session is frozen this waits, and then either
    /// succeeds, because the move was aborted, or says where the session went.
    pub async fn enter(&self) -> Result<Guard<'_, S>, NotHere> {
        let mut access = self.0.access.subscribe();
        // The guard is counted while the access is still borrowed, so a freeze cannot slip between.
        match access.wait_for(|access| *access != Access::Closed).await.as_deref() {
            Ok(Access::Open(epoch, fence)) => {
                self.0.guards.send_modify(|guards| *guards += 1);
                Ok(Guard { gate: &self.0, epoch: *epoch, fence: *fence })
            }
            Ok(Access::Gone(departure)) => Err(departure.clone()),
            Ok(Access::Closed) | Err(_) => Err(NotHere::default()),
        }
    }

    /// Ends when the session has left this server. Tell its clients, and drop the handle.
    pub async fn departed(&self) -> NotHere {
        let mut access = self.0.access.subscribe();
        match access.wait_for(|access| matches!(access, Access::Gone(_))).await.as_deref() {
            Ok(Access::Gone(departure)) => departure.clone(),
            _ => NotHere::default(),
        }
    }
}

/// Leave to read and change a session's state. A move waits for every guard, so that whatever was
/// done under one is in the snapshot: hold it for one change, not for a connection.
///
/// Several guards can exist at once. The state does its own locking.
pub struct Guard<'a, S> {
    gate: &'a Gate<S>,
    epoch: Epoch,
    fence: Fence,
}

impl<S> Guard<'_, S> {
    /// The fencing token for writes to outside storage.
    pub fn fence(&self) -> Fence {
        self.fence
    }

    /// The epoch at which this server owns the session.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Ends the session. No further guard is given out, its handles report that it has departed, and
    /// the operator deletes its Session at once. The next caller who asks for it gets a new one.
    pub fn finish(&self) {
        self.gate.finish();
    }
}

impl<S> Deref for Guard<'_, S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.gate.state
    }
}

impl<S> Drop for Guard<'_, S> {
    fn drop(&mut self) {
        self.gate.guards.send_modify(|guards| *guards -= 1);
    }
}
