//! The [`Ledger`](super::ledger::Ledger)'s decisions, carried out on an [`Application`].

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::gate::{Access, Gate, Hold, Origin, Usage};
use super::host::Sessions;
use super::ledger::{Holding, Work, outranked};
use super::wire::{Call, Finished, Peer, Provenance, Refusal, Refused, Verb};
use super::{Application, BoxError, Fence, Handle, Host, NotHere, SessionInfo, StateStream};

pub(super) type Departure = (StateStream, Provenance);
pub(super) type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Where sessions are saved.
pub(super) trait Storage<A: Application>: Send + Sync {
    /// For a session that is `moved` here with its state, or else has to be looked for in the store.
    fn receive<'a>(
        &'a self,
        call: &'a Call,
        moved: Option<&'a Provenance>,
    ) -> Boxed<'a, Result<Receipt<A>, Refusal>>;
}

pub(super) struct Receipt<A: Application> {
    pub state: Option<Bytes>,
    pub provenance: Provenance,
    pub hold: Hold,
    /// Starts saving the session.
    pub keep: Keep<A>,
}

type Keep<A> = Box<dyn FnOnce(Host<A>, Arc<Gate<<A as Application>::Session>>) + Send>;

/// The sole right to restore a session of this name.
struct Turn<'a, A: Application>(&'a Host<A>, &'a str);

impl<A: Application> Drop for Turn<'_, A> {
    fn drop(&mut self) {
        self.0.0.arriving.lock().remove(self.1);
        self.0.0.changed.notify_waiters();
    }
}

fn failed(error: impl std::fmt::Display) -> Refusal {
    Refused::Failed.because(error)
}

impl<A: Application> Host<A> {
    /// Carries out a call. Only a snapshot has anything to return.
    pub(super) async fn obey(
        &self,
        uid: &str,
        verb: Verb,
        call: &Call,
    ) -> Result<Option<Departure>, Refusal> {
        let (work, gate) = self.update(uid, &call.name, call.peer.as_ref(), |ledger| {
            let work = ledger.apply(uid, verb, call)?;
            Ok((work, ledger.entry(uid).and_then(|entry| entry.holding.state().cloned())))
        })?;
        let overtaken = self.until(|ledger| {
            let is_current = ledger.entry(uid).is_some_and(|entry| {
                entry.epoch == call.epoch && (work == Work::None || entry.holding.is_here())
            });
            (!is_current).then_some(())
        });
        let answer = async {
            match (verb, gate) {
                (Verb::Prepare, None) => {
                    self.0.application.prepare(&info(uid, call)).await.map_err(failed)?
                }
                (Verb::Freeze, Some(gate)) => gate.quiet().await,
                (Verb::Snapshot, Some(gate)) => return self.snapshot(&gate).await.map(Some),
                (Verb::End, Some(gate)) => end(&gate, call).await?,
                _ if work != Work::None => self.arrive(uid, call, work == Work::Pull).await?,
                _ => {}
            }
            Ok(None)
        };
        tokio::select! {
            biased;
            answer = answer => answer,
            () = overtaken => Err(outranked()),
        }
    }

    async fn snapshot(&self, gate: &Gate<A::Session>) -> Result<Departure, Refusal> {
        gate.quiet().await;
        if gate.is_gone() {
            return Err(failed("the session has finished"));
        }
        let mut state = self.0.application.snapshot_stream(&gate.state).await.map_err(failed)?;
        if gate.is_gone() {
            return Err(failed("the session has finished"));
        }
        if gate.saves.borrow().hold != Hold::Never {
            // Replies that are waiting for a save could not be sent once the session has left.
            state = state.bytes().await.map_err(failed)?.into();
            if !gate.saved(gate.update(Usage::want_save)).await {
                return Err(failed("the store says that the session has another owner"));
            }
        }
        Ok((state, gate.provenance()))
    }

    async fn arrive(&self, uid: &str, call: &Call, pulls: bool) -> Result<(), Refusal> {
        let name = call.name.as_str();
        self.until(|_| self.0.arriving.lock().insert(name.to_owned()).then_some(())).await;
        let _turn = Turn(self, name);
        match self.0.ledger.lock().entry(uid).filter(|entry| entry.epoch == call.epoch) {
            // A repeat of the call got there first.
            Some(entry) if entry.holding.state().is_some() => return Ok(()),
            Some(entry) if entry.holding.is_here() => {}
            _ => return Err(outranked()),
        }
        let (stream, moved) = if pulls { self.pull(uid, call).await? } else { None }.unzip();
        let (saved, provenance, hold, keep) = match &self.0.storage {
            Some(storage) => {
                let receipt = storage.receive(call, moved.as_ref()).await?;
                (receipt.state, receipt.provenance, receipt.hold, Some(receipt.keep))
            }
            None => (None, moved.unwrap_or_default(), Hold::Never, None),
        };
        let (application, info) = (&self.0.application, info(uid, call));
        let state: Result<_, BoxError> = match stream {
            Some(stream) => application.restore_stream(&info, stream).await,
            None => application.restore(&info, saved).await,
        };
        let origin = Origin {
            id: Finished { uid: info.uid, name: info.name },
            provenance,
            state_epoch: call.state_epoch,
            has_store: keep.is_some(),
            log: self.0.change_log.clone(),
        };
        let gate = Gate::closed(state.map_err(failed)?, origin);
        gate.saves.send_modify(|saves| saves.hold = hold);
        self.update(uid, name, None, |ledger| ledger.install(uid, call.epoch, gate.clone()))?;
        if let Some(keep) = keep {
            keep(self.clone(), gate.clone());
        }
        if gate.door.borrow().is_gathering {
            tokio::spawn(gate.clone().gather());
        }
        application.installed(Handle::new(gate, false));
        Ok(())
    }

    async fn pull(&self, uid: &str, call: &Call) -> Result<Option<Departure>, Refusal> {
        let Some(source) = &call.peer else { return Ok(None) };
        let pull = Call { instance: source.instance.clone(), peer: None, ..call.clone() };
        let token = self.0.credential.token();
        let state = self.0.client.pull_stream(&source.handoff_address, &token, uid, &pull).await;
        state.map(Some).map_err(|error| failed(format_args!("cannot pull the state: {error}")))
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
}

async fn end<S>(gate: &Gate<S>, call: &Call) -> Result<(), Refusal> {
    if gate.usage.lock().deletable {
        return Ok(());
    }
    if gate.origin.has_store {
        gate.save_now().await.map_err(failed)?;
    }
    match gate.end_if_idle(Duration::from_secs(call.idle_seconds.unwrap_or(0))) {
        true => Ok(()),
        false => Err(Refused::WrongStage.because("the session is in use")),
    }
}

fn info(uid: &str, call: &Call) -> SessionInfo {
    SessionInfo {
        name: call.name.clone(),
        uid: uid.to_owned(),
        epoch: call.epoch,
        fence: call.fence(),
        source: call.peer.as_ref().map(|peer| peer.address.clone()),
        key: call.key().to_owned(),
        parameters: call.parameters.clone(),
    }
}
