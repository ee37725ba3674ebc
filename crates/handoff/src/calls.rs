//! The [`Ledger`](super::ledger::Ledger)'s decisions, carried out on an [`Application`].

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use super::gate::{Gate, Origin};
use super::ledger::{Work, outranked};
use super::progress::{Hold, Progress, Touches};
use super::storage::{Keep, Resident};
use super::wire::{Call, Finished, Provenance, Refusal, Refused, Verb};
use super::{Application, Handle, Host, SessionInfo, StateStream};

pub(super) type Departure = (StateStream, Provenance);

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
        if let Some(gate) = &gate
            && gate.origin.state_epoch == call.state_epoch
            && call.loss_recorded == Some(true)
        {
            gate.update(|usage| usage.loss_recorded = true);
        }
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
                // The Session has been deleted, and the next of its key waits for this answer.
                (Verb::Release, _) if call.peer.is_none() => {
                    self.until(|_| (!self.0.savers.lock().contains_key(uid)).then_some(())).await
                }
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
        let take = async {
            let state = self.0.application.snapshot_stream(&gate.state).await.map_err(failed)?;
            if gate.is_gone() { Err(failed("the session has finished")) } else { Ok(state) }
        };
        let Some(storage) = self.0.storage.as_ref().filter(|_| may_hold_replies(gate)) else {
            return Ok((take.await?, gate.provenance()));
        };
        // Replies that are waiting for a save could not be sent once the session has left.
        let whole = async { take.await?.bytes().await.map_err(failed) };
        let state = storage.buffer(Box::pin(whole)).await?;
        if !gate.saved(gate.update(|usage| usage.touches.want_save())).await {
            return Err(failed("the store says that the session has another owner"));
        }
        Ok((state.into(), gate.provenance()))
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
        let (saved, provenance, progress, keep) = match &self.0.storage {
            Some(storage) => {
                let receipt = storage.receive(call, moved.as_ref()).await?;
                (receipt.state, receipt.provenance, receipt.progress, Some(receipt.keep))
            }
            None => (None, moved.clone().unwrap_or_default(), Progress::default(), None),
        };
        let touches = Touches::new(moved.as_ref(), saved.is_some() || progress.found_loss);
        let (application, info) = (self.0.application.clone(), info(uid, call));
        let state = match (stream, saved) {
            (Some(stream), _) => application.restore_stream(&info, stream).await.map_err(failed)?,
            (None, None) => application.restore(&info, None).await.map_err(failed)?,
            (None, saved) => application.restore(&info, saved).await.map_err(|error| {
                Refused::Unloadable.because(format_args!("its save cannot be loaded: {error}"))
            })?,
        };
        let observer = application.clone();
        let origin = Origin {
            id: Finished { uid: info.uid, name: info.name },
            provenance,
            state_epoch: call.state_epoch,
            has_store: keep.is_some(),
            log: self.0.change_log.clone(),
            notify: Box::new(move |notice| observer.noticed(notice)),
        };
        let gate = Gate::closed(state, origin, touches, progress);
        gate.usage.lock().loss_recorded = call.loss_recorded != Some(false);
        self.update(uid, name, None, |ledger| ledger.install(uid, call.epoch, gate.clone()))?;
        if let Some(keep) = keep {
            self.start_saving(&gate, keep);
        }
        if gate.admission.borrow().is_gathering {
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

    /// Runs the session's saver, which the host waits for before it answers a release or exits.
    fn start_saving(&self, gate: &Arc<Gate<A::Session>>, keep: Keep<A>) {
        let (host, own) = (self.clone(), gate.clone());
        let saving = keep(Resident {
            application: self.0.application.clone(),
            gate: gate.clone(),
            doomed: self.0.doomed.subscribe(),
            disown: Box::new(move || host.disown(&own)),
        });
        let (host, uid) = (self.clone(), gate.origin.id.uid.clone());
        *host.0.savers.lock().entry(uid.clone()).or_default() += 1;
        tokio::spawn(async move {
            saving.await;
            if let Entry::Occupied(mut savers) = host.0.savers.lock().entry(uid) {
                *savers.get_mut() -= 1;
                if *savers.get() == 0 {
                    savers.remove();
                }
            }
            host.0.changed.notify_waiters();
        });
    }
}

/// Whether a client may be owed a reply that has to wait for a save.
fn may_hold_replies<S>(gate: &Gate<S>) -> bool {
    let Progress { hold, saved, .. } = *gate.progress.borrow();
    let usage = gate.usage.lock();
    hold != Hold::Never && (usage.clients > 0 || usage.touches.count > saved)
}

async fn end<S>(gate: &Gate<S>, call: &Call) -> Result<(), Refusal> {
    if gate.is_gone() {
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
