//! When a session is saved: one task for each, from its arrival until it has left.

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::bucket::{BucketFolder, Store};
use super::format::{self, Header};
use super::keeper::Keeper;
use super::{Saving, StoreError};
use crate::calls::{Boxed, Receipt, Storage};
use crate::gate::{Access, Gate, Hold};
use crate::wire::{Call, Provenance, Refusal, Refused, Restored};
use crate::{Application, BoxError, Fence, Host};

/// Between attempts at a save: at first, and at most.
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));
/// A save that takes longer is reported as failing, though it goes on.
const SLOW: Duration = Duration::from_secs(5);
/// For the application to give its state.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);
/// While many writers keep a session saving, old saves are deleted this many at a time.
const BUSY_PRUNING: usize = 6;

pub(super) struct Policy {
    pub store: Store,
    pub saving: Saving,
}

impl<A: Application> Storage<A> for Policy {
    fn receive<'a>(
        &'a self,
        call: &'a Call,
        moved: Option<&'a Provenance>,
    ) -> Boxed<'a, Result<Receipt<A>, Refusal>> {
        Box::pin(async move {
            let pool = call.pool.as_ref().ok_or_else(|| {
                Refused::BadRequest.because("saving needs a later operator, which names the pool")
            })?;
            let folder = self.store.folder(&pool.namespace, &pool.name, call.key());
            let realm = u32::from_str_radix(&format::sha256(&[pool.uid.as_bytes()])[..8], 16);
            let basis = moved.and_then(|moved| moved.basis);
            let mut keeper = Keeper::new(folder, realm.unwrap_or_default(), basis);
            let (state, provenance) = match moved {
                Some(moved) => (None, moved.clone()),
                None => {
                    load(&mut keeper, call).await.map_err(|error| Refused::Failed.because(error))?
                }
            };
            let (key, saving, is_moved) = (call.key().to_owned(), self.saving, moved.is_some());
            let is_whole =
                provenance.restored.as_ref().is_none_or(|it| it.complete || it.saved_at.is_none());
            let keep = move |host, gate: Arc<Gate<A::Session>>| {
                gate.saves.send_modify(|saves| saves.basis = keeper.basis());
                if is_moved || !is_whole {
                    gate.update(crate::gate::Usage::want_save);
                }
                tokio::spawn(
                    Saver { host, gate, keeper, key, saving, pruning: None, company: None }.run(),
                );
            };
            let hold = if saving == Saving::BeforeReply { Hold::Always } else { Hold::Never };
            Ok(Receipt { state, provenance, hold, keep: Box::new(keep) })
        })
    }
}

async fn load(
    keeper: &mut Keeper<BucketFolder>,
    call: &Call,
) -> Result<(Option<Bytes>, Provenance), StoreError> {
    let loaded = keeper.load(call.fence()).await?;
    let (header, state) = loaded.save.unzip();
    let saved_at = header.map(|header| header.saved_at.to_string());
    let restored = Some(Restored { saved_at, complete: loaded.complete, lost: false });
    Ok((state, Provenance { restored, ..Provenance::default() }))
}

struct Saver<A: Application> {
    host: Host<A>,
    gate: Arc<Gate<A::Session>>,
    keeper: Keeper<BucketFolder>,
    key: String,
    saving: Saving,
    pruning: Option<JoinHandle<()>>,
    /// The count of touches that the next save waits for, and until when.
    company: Option<(u64, Instant)>,
}

enum Failure {
    Store(StoreError),
    Application(BoxError),
}

impl<A: Application> Saver<A> {
    async fn run(mut self) {
        let gate = self.gate.clone();
        // A copy that was loaded for a move is not this server's until it has been opened.
        gate.when(|door| (door.access != Access::Closed).then_some(())).await;
        tokio::select! {
            biased;
            _ = gate.departed() => {}
            () = self.keep_saving() => self.give_up(),
        }
        self.wind_up().await;
        gate.saves.send_modify(|saves| saves.stopped = true);
    }

    fn fence(&self) -> Fence {
        self.gate.door.borrow().fence.unwrap_or_default()
    }

    /// Ends if the store says that the session is another's.
    async fn keep_saving(&mut self) {
        let mut wait = RETRY.0;
        loop {
            self.until_due().await;
            let (fence, gate) = (self.fence(), self.gate.clone());
            let slow = async {
                sleep(SLOW).await;
                report(&gate, format!("a save has taken over {} s", SLOW.as_secs()));
                std::future::pending().await
            };
            let outcome = tokio::select! {
                outcome = self.save(fence) => outcome,
                never = slow => never,
            };
            let cause = match outcome {
                Ok(()) => {
                    wait = RETRY.0;
                    continue;
                }
                Err(Failure::Store(StoreError::Behind)) => return,
                Err(Failure::Store(StoreError::Outranked)) => {
                    // A frozen copy is kept, since the operator may yet come back to it.
                    let is_open =
                        |door: &crate::gate::Door| matches!(door.access, Access::Open(..));
                    if gate.when(|door| door.fence.filter(|_| is_open(door))).await == fence {
                        return;
                    }
                    continue;
                }
                Err(Failure::Store(error)) => error.to_string(),
                Err(Failure::Application(error)) => format!("cannot get the state: {error}"),
            };
            report(&gate, cause);
            sleep(wait.mul_f64(rand::random_range(0.5..=1.0))).await;
            wait = RETRY.1.min(wait * 2);
        }
    }

    async fn until_due(&mut self) {
        let (gate, host) = (self.gate.clone(), self.host.clone());
        let (saved, is_failing) = {
            let saves = gate.saves.borrow();
            (saves.saved, saves.failure.is_some())
        };
        let mut doomed = host.0.doomed.subscribe();
        let Saving::Every(interval) = self.saving else {
            gate.until(|usage| usage.touched > saved).await;
            if let Some((touches, deadline)) = self.company.take() {
                let has_come = gate.until(|usage| usage.touched >= touches || usage.wanted > saved);
                drop(timeout_at(deadline, has_come).await);
            }
            return;
        };
        let in_time = async {
            gate.until(|usage| usage.touched > saved).await;
            if is_failing || gate.saves.borrow().hold != Hold::Never {
                return;
            }
            let (due, fence) = (Instant::now() + interval, self.fence());
            let mark = async {
                gate.until(|usage| usage.changed > saved).await;
                // If this fails then so will the save, which reports it.
                if self.keeper.mark_changed(fence).await.is_ok() {
                    std::future::pending().await
                }
            };
            tokio::select! {
                () = mark => {}
                () = sleep_until(due) => {}
            }
        };
        tokio::select! {
            biased;
            () = gate.until(|usage| usage.wanted > saved) => {}
            () = async { drop(doomed.wait_for(|doomed| *doomed).await) }, if gate.saves.borrow().hold == Hold::Never => {
                gate.saves.send_modify(|saves| saves.hold = Hold::WhileStoreWorks);
            }
            () = in_time => {}
        }
    }

    async fn save(&mut self, fence: Fence) -> Result<(), Failure> {
        let began = Instant::now();
        let header = Header { key: self.key.clone(), saved_at: jiff::Timestamp::now() };
        let state =
            timeout(SNAPSHOT_TIMEOUT, self.state()).await.unwrap_or_else(|late| Err(late.into()));
        let (touches, state) = state.map_err(Failure::Application)?;
        let obsolete = self.keeper.save(fence, &header, state).await.map_err(Failure::Store)?;
        // Writers who have their replies now usually write again at once. A save that began with the
        // first of them would make all the others wait for two.
        let released = touches.saturating_sub(self.gate.saves.borrow().saved);
        self.company =
            Some((self.gate.usage.lock().touched + released, Instant::now() + began.elapsed() / 2));
        self.gate.saves.send_modify(|saves| {
            (saves.saved, saves.basis) = (touches, self.keeper.basis());
            if saves.failure.take().is_some() {
                tracing::info!(key = self.key, "the session is saved again");
            }
        });
        let enough =
            if released > 1 && self.saving == Saving::BeforeReply { BUSY_PRUNING } else { 1 };
        if obsolete.len() >= enough && self.pruning.as_ref().is_none_or(JoinHandle::is_finished) {
            self.pruning = Some(tokio::spawn(self.keeper.folder.clone().prune(obsolete)));
        }
        Ok(())
    }

    /// The state, and the count of touches that it has.
    async fn state(&self) -> Result<(u64, Bytes), BoxError> {
        let (application, gate) = (&self.host.0.application, &*self.gate);
        let touches = gate.usage.lock().touched;
        if let Some(state) = application.checkpoint(&gate.state).await? {
            return Ok((touches, state));
        }
        let _pause = Pause::new(gate);
        gate.quiet().await;
        let touches = gate.usage.lock().touched;
        Ok((touches, application.snapshot(&gate.state).await?))
    }

    fn give_up(&self) {
        tracing::warn!(
            key = self.key,
            "dropping a session, because the store says that it has a later owner"
        );
        self.gate.saves.send_modify(|saves| saves.stopped = true);
        let id = &self.gate.origin.id;
        self.host.update(&id.uid, &id.name, None, |ledger| {
            ledger.disown(&id.uid, |gate| Arc::ptr_eq(gate, &self.gate))
        });
    }

    /// What is left to do for a session that has gone.
    async fn wind_up(&mut self) {
        let (gate, fence) = (self.gate.clone(), self.fence());
        let has_moved = gate.departed().await.address.is_some();
        let (saved, stopped) = {
            let saves = gate.saves.borrow();
            (saves.saved, saves.stopped)
        };
        let (finished, touched) = {
            let usage = gate.usage.lock();
            (usage.finished, usage.touched)
        };
        if stopped || gate.door.borrow().fence.is_none() {
            return;
        }
        if finished {
            while let Err(error @ StoreError::Unavailable(_)) = self.keeper.erase(fence).await {
                report(&gate, format!("cannot remove its saves: {error}"));
                sleep(RETRY.1).await;
            }
            gate.saves.send_modify(|saves| saves.saved = u64::MAX);
            gate.allow_deletion();
        } else if !has_moved && touched > saved {
            // Its Session was deleted, which its state outlives.
            drop(timeout(SLOW, self.save(fence)).await);
        }
    }
}

fn report<S>(gate: &Gate<S>, cause: String) {
    gate.saves.send_modify(|saves| {
        if saves.failure.is_none() {
            tracing::warn!(session = gate.origin.id.name, cause, "the session is not saved");
            saves.failure = Some(cause);
        }
    });
}

/// Keeps new guards out for as long as it lives.
struct Pause<'a, S>(&'a Gate<S>);

impl<'a, S> Pause<'a, S> {
    fn new(gate: &'a Gate<S>) -> Self {
        gate.door.send_modify(|door| door.pauses += 1);
        Self(gate)
    }
}

impl<S> Drop for Pause<'_, S> {
    fn drop(&mut self) {
        self.0.door.send_modify(|door| door.pauses -= 1);
    }
}
