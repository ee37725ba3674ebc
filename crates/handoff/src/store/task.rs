//! Carries out a [`Saver`]'s decisions: one task for each session, from its arrival until it has left.

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::Instrument;

use super::keeper::{Header, Keeper, Loaded, Parting};
use super::memory::{Memory, SMALL};
use super::saver::{Action, Outcome, Presence, Request, Saver, Start, View};
use super::{Saving, Store, StoreError};
use crate::gate::{Access, Ending, Gate};
use crate::progress::{Content, Progress};
use crate::storage::{Boxed, Receipt, Resident, Storage};
use crate::wire::{Call, Provenance, Refusal, Refused};
use crate::{Application, BoxError, Notice};

/// For the application to give its state.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a new Session waits for the last save of the one before it, and how often it looks.
const PREDECESSOR: (Duration, Duration) = (Duration::from_secs(5), Duration::from_millis(100));
/// How long a tombstone stands. No copy of the state that it has buried is on its way by then.
const TOMBSTONE_LIFE: Duration = Duration::from_mins(15);

pub(super) struct Policy {
    store: Store,
    saving: Saving,
    /// Each has its own, since a move that holds a state waits for a save.
    saves: Memory,
    moves: Memory,
    loads: Memory,
    /// The size of the last save that was loaded, which is the best guess at the next.
    last_load: Mutex<Option<usize>>,
}

impl Policy {
    pub fn new(store: Store, saving: Saving) -> Self {
        let [saves, moves, loads] = Default::default();
        Self { store, saving, saves, moves, loads, last_load: Mutex::default() }
    }

    /// Also returns a share of the memory for loads, to be kept until the state has been restored.
    async fn load(&self, keeper: &dyn Keeper, call: &Call) -> Result<(Loaded, Bytes), StoreError> {
        let deadline = Instant::now() + PREDECESSOR.0;
        loop {
            let waits = call.is_first() && Instant::now() < deadline;
            let load = async {
                let loaded = keeper.load(call.fence(), waits).await?;
                let save = loaded.as_ref().and_then(|loaded| loaded.save.as_ref());
                let state = save.map(|(_, state)| state.clone()).unwrap_or_default();
                *self.last_load.lock() = Some(state.len());
                Ok::<_, StoreError>((loaded, state))
            };
            let guess = *self.last_load.lock();
            // Small loads take as long as the store's answers do, so a limit would slow waking.
            let answer = match guess {
                Some(..=SMALL) => load.await?,
                _ => self.loads.read(guess, load).await?,
            };
            match answer {
                (Some(loaded), share) => return Ok((loaded, share)),
                (None, _) => sleep(PREDECESSOR.1).await,
            }
        }
    }
}

impl<A: Application> Storage<A> for Policy {
    fn saves_before_reply(&self) -> bool {
        self.saving == Saving::BeforeReply
    }

    fn receive<'a>(
        &'a self,
        call: &'a Call,
        moved: Option<&'a Provenance>,
    ) -> Boxed<'a, Result<Receipt<A>, Refusal>> {
        Box::pin(async move {
            let pool = call.pool.as_ref().ok_or_else(|| {
                Refused::BadRequest.because("saving needs a later operator, which names the pool")
            })?;
            let key = call.key().to_owned();
            let keeper = self.store.keeper(pool, &key, moved.and_then(|moved| moved.basis));
            let mut share = Bytes::new();
            let (start, state, provenance) = match moved {
                Some(moved) => (Start::moved(moved), None, moved.clone()),
                None => {
                    let loaded;
                    (loaded, share) =
                        self.load(&*keeper, call).await.map_err(|error| error.refusal())?;
                    let (start, restored) = Start::loaded(&loaded);
                    let provenance = Provenance { restored: Some(restored), ..Default::default() };
                    (start, loaded.save.map(|(_, state)| state), provenance)
                }
            };
            let saver = Saver::new(self.saving, &start, rand::random_range(0.5..=1.0));
            let progress = saver.progress().clone();
            let (memory, size) = (self.saves.clone(), state.as_ref().map(Bytes::len));
            let keep = move |session| {
                drop(share);
                let span = tracing::debug_span!("saver", key);
                let task = Task { session, keeper, key, memory };
                Box::pin(task.run(saver, size).instrument(span)) as Boxed<'static, ()>
            };
            Ok(Receipt { state, provenance, progress, keep: Box::new(keep) })
        })
    }

    fn buffer<'a>(
        &'a self,
        state: Boxed<'a, Result<Bytes, Refusal>>,
    ) -> Boxed<'a, Result<Bytes, Refusal>> {
        Box::pin(async { Ok(self.moves.read(None, async { Ok(((), state.await?)) }).await?.1) })
    }
}

struct Task<A: Application> {
    session: Resident<A>,
    keeper: Arc<dyn Keeper>,
    key: String,
    memory: Memory,
}

impl<A: Application> Task<A> {
    /// `size` is that of the state, if it is known.
    async fn run(self, mut saver: Saver, mut size: Option<usize>) {
        let (gate, began) = (&*self.session.gate, Instant::now());
        let (mut admission, mut doomed) = (gate.admission.subscribe(), self.session.doomed.clone());
        let mut requests = FuturesUnordered::<Boxed<'_, Outcome>>::new();
        let mut timer = std::pin::pin!(sleep_until(began));
        let mut header = Header::now(&self.key);
        loop {
            let used = gate.used.notified();
            admission.mark_unchanged();
            doomed.mark_unchanged();
            let now = began.elapsed();
            while let Some(action) = saver.poll(now, &self.view()) {
                match action {
                    Action::TakeState => {
                        header = Header::now(&self.key);
                        requests.push(Box::pin(self.take_state(size)));
                    }
                    Action::Store(request) => {
                        requests.push(Box::pin(self.perform(request, header.clone())));
                    }
                    Action::Disown => self.disown(),
                }
            }
            self.publish(saver.progress());
            if saver.progress().stopped {
                break;
            }
            let deadline = saver.deadline(now).map(|deadline| began + deadline);
            if let Some(deadline) = deadline.filter(|deadline| *deadline != timer.deadline()) {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                Some(outcome) = requests.next() => {
                    if let Outcome::Taken(Ok((_, state))) = &outcome {
                        size = Some(state.len());
                    }
                    saver.handle(began.elapsed(), outcome, &self.view());
                }
                () = used => {}
                _ = admission.changed() => {}
                Ok(()) = doomed.changed() => {}
                () = &mut timer, if deadline.is_some() => {}
            }
        }
        drop(requests);
        self.wind_up(saver.progress()).await;
    }

    fn view(&self) -> View {
        let gate = &self.session.gate;
        let admission = gate.admission.borrow();
        let usage = gate.usage.lock();
        let presence = match (&admission.access, admission.fence, usage.ending) {
            (Access::Gone(_), None, _) => Presence::Moved,
            (_, None, _) => Presence::Arriving,
            (_, Some(fence), Some(Ending::Finished)) => Presence::Finished(fence),
            (_, Some(fence), Some(Ending::Lost)) => Presence::Lost(fence),
            (Access::Open(..), Some(fence), _) => Presence::Serving(fence),
            (Access::Closed, Some(fence), _) => Presence::Frozen(fence),
            (Access::Gone(departure), ..) if departure.address.is_some() => Presence::Moved,
            (Access::Gone(_), Some(fence), _) => Presence::Ended(fence),
        };
        View {
            presence,
            touches: usage.touches,
            is_doomed: *self.session.doomed.borrow(),
            loss_recorded: usage.loss_recorded,
        }
    }

    async fn take_state(&self, size: Option<usize>) -> Outcome {
        let take = async {
            timeout(SNAPSHOT_TIMEOUT, self.state()).await.unwrap_or_else(|late| Err(late.into()))
        };
        let taken = self.memory.read(size, take).await.map_err(|error| error.to_string());
        if let Err(cause) = &taken {
            tracing::debug!(cause, "cannot get the state");
            self.session.application.noticed(Notice::SaveFailed);
        }
        Outcome::Taken(taken)
    }

    /// The state, and the count of touches that it has.
    async fn state(&self) -> Result<(u64, Bytes), BoxError> {
        let Resident { application, gate, .. } = &self.session;
        let touches = gate.usage.lock().touches.count;
        if let Some(state) = application.checkpoint(&gate.state).await? {
            return Ok((touches, state));
        }
        let _pause = Pause::new(gate);
        gate.quiet().await;
        let touches = gate.usage.lock().touches.count;
        Ok((touches, application.snapshot(&gate.state).await?))
    }

    async fn perform(&self, request: Request, header: Header) -> Outcome {
        let began = Instant::now();
        let outcome = request.perform(&*self.keeper, &header).await;
        let took = began.elapsed();
        tracing::debug!(?outcome, ?took, "the store has answered");
        let notice = match &outcome {
            Outcome::Saved(Ok(saved)) => saved.written.map(|bytes| Notice::Saved { bytes, took }),
            Outcome::Claimed(Err(_))
            | Outcome::Saved(Err(_))
            | Outcome::Marked(Err(_))
            | Outcome::Removed(Err(_)) => Some(Notice::SaveFailed),
            _ => None,
        };
        if let Some(notice) = notice {
            self.session.application.noticed(notice);
        }
        outcome
    }

    fn disown(&self) {
        tracing::warn!(
            key = self.key,
            "dropping a session, because the store says that it was removed or has a later owner"
        );
        (self.session.disown)();
    }

    fn publish(&self, progress: &Progress) {
        self.session.gate.progress.send_if_modified(|known| {
            match (&known.failure, &progress.failure) {
                (None, Some(cause)) => {
                    tracing::warn!(key = self.key, cause, "the session is not saved")
                }
                (Some(_), None) => tracing::info!(key = self.key, "the session is saved again"),
                _ => {}
            }
            let is_news = known != progress;
            if is_news {
                known.clone_from(progress);
            }
            is_news
        });
    }

    async fn wind_up(&self, progress: &Progress) {
        let (gate, view) = (&self.session.gate, self.view());
        let is_idle = gate.usage.lock().ending == Some(Ending::Idle);
        if is_idle || progress.removed {
            gate.allow_deletion();
        }
        let was_served = gate.admission.borrow().fence.is_some();
        let is_blank = view.touches.content == Content::Blank;
        match view.presence {
            _ if progress.removed => {
                let keeper = self.keeper.clone();
                tokio::spawn(async move {
                    sleep(TOMBSTONE_LIFE).await;
                    keeper.expire().await;
                });
            }
            Presence::Ended(_) if is_blank => self.keeper.close(Parting::Blank).await,
            Presence::Ended(_) if view.touches.count <= progress.saved => {
                self.keeper.close(Parting::Saved).await;
            }
            Presence::Ended(_) if view.touches.changed > progress.saved => {
                tracing::warn!(
                    key = self.key,
                    "the session has gone, and its last save was not confirmed"
                );
            }
            Presence::Moved if was_served && !is_blank => self.keeper.close(Parting::Moved).await,
            _ => {}
        }
    }
}

/// Keeps new guards out for as long as it lives.
struct Pause<'a, S>(&'a Gate<S>);

impl<'a, S> Pause<'a, S> {
    fn new(gate: &'a Gate<S>) -> Self {
        gate.admission.send_modify(|admission| admission.pauses += 1);
        Self(gate)
    }
}

impl<S> Drop for Pause<'_, S> {
    fn drop(&mut self) {
        self.0.admission.send_modify(|admission| admission.pauses -= 1);
    }
}
