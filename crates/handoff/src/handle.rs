//! How an application reaches a session's state, and is kept from it while the session moves.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use super::gate::{Access, Admission, Gate};
use super::progress::Hold;
use super::{Epoch, Fence};

/// A session is not on this server, or no longer.
#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
#[error("the session is {}", .address.as_ref().map_or("not here".to_owned(), |address| format!("now at {address}")))]
#[non_exhaustive]
pub struct NotHere {
    /// Where it went, as `host:port`. With none, the client has to look it up.
    pub address: Option<String>,
}

/// A session on this server. Keep one for as long as a client is connected: with its clones it
/// counts as one connection, and a session that has none is idle.
pub struct Handle<S>(Arc<Reference<S>>);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Change,
    Read,
    /// The caller says itself when the state may have changed.
    Hold,
    /// To subscribe a socket that the session is waiting for.
    Rejoin,
}

struct Reference<S> {
    gate: Arc<Gate<S>>,
    is_client: bool,
}

impl<S> Clone for Handle<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S> Drop for Reference<S> {
    fn drop(&mut self) {
        if self.is_client {
            let mut usage = self.gate.usage.lock();
            usage.clients -= 1;
            usage.last_used = Instant::now();
        }
    }
}

impl<S> Handle<S> {
    pub(super) fn new(gate: Arc<Gate<S>>, is_client: bool) -> Self {
        gate.usage.lock().clients += u32::from(is_client);
        Self(Arc::new(Reference { gate, is_client }))
    }

    pub(super) fn gate(&self) -> &Gate<S> {
        &self.0.gate
    }

    /// Gives access to the state. While the session is frozen this waits, and then either
    /// succeeds, because the move was aborted, or says where the session went.
    pub async fn enter(&self) -> Result<Guard<'_, S>, NotHere> {
        self.guard(Purpose::Change).await
    }

    /// Like [`enter`](Self::enter), for a caller that means to change nothing. A crash that comes
    /// after reads alone is not reported as a loss.
    pub async fn read(&self) -> Result<Guard<'_, S>, NotHere> {
        self.guard(Purpose::Read).await
    }

    pub(super) async fn guard(&self, purpose: Purpose) -> Result<Guard<'_, S>, NotHere> {
        let gate = self.gate();
        // The guard is counted while the admission is still borrowed, so a freeze cannot slip between.
        let pass = |admission: &Admission| match &admission.access {
            &Access::Open(epoch, fence)
                if admission.pauses == 0
                    && (!admission.is_gathering || purpose == Purpose::Rejoin) =>
            {
                gate.usage.lock().guards += 1;
                Some(Ok((epoch, fence)))
            }
            Access::Gone(departure) => Some(Err(departure.clone())),
            Access::Open(..) | Access::Closed => None,
        };
        let at_once = pass(&gate.admission.borrow());
        let (epoch, fence) = match at_once {
            Some(outcome) => outcome?,
            None => gate.when(pass).await?,
        };
        Ok(Guard { gate, epoch, fence, purpose })
    }

    /// Ends when the session has left this server. Tell its clients, and drop the handle.
    pub async fn departed(&self) -> NotHere {
        self.gate().departed().await
    }

    /// Await this after dropping a guard, and before telling a client anything that was read or
    /// done under it. With saving before each reply, it ends once the store has that. Otherwise it
    /// ends at once, unless the session has finished: then it ends once the store says so. After an
    /// error, tell the client nothing: the change may or may not survive.
    pub async fn saved(&self) -> Result<(), NotHere> {
        // The caller may have seen a change whose guard has not been dropped yet.
        let touches = self.gate().update(|usage| match usage.guards {
            0 => usage.touches.count,
            _ => usage.touches.touch(false),
        });
        self.saved_up_to(touches).await
    }

    /// Says how much the session weighs, for a pool with `loadFrom: Reported`.
    pub fn report_load(&self, load: f64) {
        self.gate().usage.lock().load = Some(load).filter(|load| load.is_finite());
    }

    /// A busy session is not idle, though it has no client.
    pub fn report_busy(&self, busy: bool) {
        let mut usage = self.gate().usage.lock();
        (usage.busy, usage.last_used) = (busy, Instant::now());
    }
}

/// For `sojourn host`, whose sessions' state is in another process.
#[doc(hidden)]
impl<S> Handle<S> {
    pub fn state(&self) -> &S {
        &self.gate().state
    }

    /// A guard whose end is no reason to save.
    pub async fn hold(&self) -> Result<Guard<'_, S>, NotHere> {
        self.guard(Purpose::Hold).await
    }

    /// Notes that the state may be different now, and returns the count of such moments.
    pub fn touch(&self, changes: bool) -> u64 {
        self.gate().update(|usage| usage.touches.touch(changes))
    }

    /// The same after an answer that was an error. A session that has given no other is not saved.
    pub fn touch_after_error(&self, changes: bool) -> u64 {
        self.gate().update(|usage| usage.touches.touch_after_error(changes))
    }

    /// For a session that has finished: ends once nothing of it is left in the store.
    pub async fn removed(&self) -> Result<(), NotHere> {
        self.saved_up_to(0).await
    }

    pub fn holds_replies(&self) -> bool {
        self.gate().progress.borrow().hold != Hold::Never
    }

    pub async fn saved_up_to(&self, touches: u64) -> Result<(), NotHere> {
        match self.gate().saved(touches).await {
            true => Ok(()),
            false => Err(self.departed().await),
        }
    }

    /// Ends when a move wants the guards back, or the session has left.
    pub async fn closing(&self) {
        self.gate()
            .when(|admission| (!matches!(admission.access, Access::Open(..))).then_some(()))
            .await;
    }

    /// Like [`enter`](Self::enter), but takes no guard, and waits only for a move.
    pub async fn opened(&self) -> Result<(), NotHere> {
        let found = |admission: &Admission| match &admission.access {
            Access::Open(..) => Some(Ok(())),
            Access::Gone(departure) => Some(Err(departure.clone())),
            Access::Closed => None,
        };
        self.gate().when(found).await
    }

    /// False if the session is not this server's to end.
    pub fn finish(&self) -> bool {
        if self.gate().admission.borrow().fence.is_some() {
            self.gate().finish();
        }
        self.is_finished()
    }

    pub fn is_finished(&self) -> bool {
        self.gate().has_finished()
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
    purpose: Purpose,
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

    /// Ends the session. No further guard is given out, its handles report that it has departed, its
    /// saves are removed, and the operator deletes its Session at once. The next caller who asks
    /// for it gets a new one.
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
        self.gate.update(|usage| {
            usage.guards -= 1;
            if matches!(self.purpose, Purpose::Change | Purpose::Read) {
                usage.touches.touch(self.purpose == Purpose::Change);
            }
        });
    }
}
