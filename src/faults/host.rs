//! A server's side of the calls: the real ledger, and what the library does around it.

use std::sync::Arc;
use std::time::Duration;

use rand::prelude::*;

use super::copies::{Access, Copy, CopyId, Origin, PartingStage, Saving, State, Usage, Waiter};
use super::pods::pod_at;
use super::script::NAMES;
use super::sockets::Room;
use super::store::{Done, Owner};
use super::world::{Caller, ForPod, Message, Sabotage, World};
use crate::control::{CallFailure, Fate, Request};
use crate::handoff::folder::FolderKeeper;
use crate::handoff::keeper::{Keeper, Loaded};
use crate::handoff::ledger::{Holding, Ledger, Work};
use crate::handoff::progress::Touches;
use crate::handoff::saver::{Saver, Start};
use crate::handoff::wire::{Call, Fence, Inventory, Provenance, Refusal, Refused, Verb};
use crate::handoff::{self, StoreError};
use crate::host::socket::Barrier;

const REALM: u32 = 1;
/// How long a new Session waits for the last save of the one before it.
const PREDECESSOR: Duration = Duration::from_secs(5);

/// A session that is being read from the store.
pub struct Arrival {
    pub pod: usize,
    pub request: Request,
    caller: Caller,
    keeper: Arc<dyn Keeper>,
    began: Duration,
}

/// A target's call for the state, on the source.
pub struct Snapshot {
    caller: Caller,
    request: Request,
    target: usize,
    stage: Stage,
}

enum Stage {
    BeforeState,
    AfterState(State),
    Saving(State, u64),
}

/// Where a copy's state comes from.
pub enum Source {
    Nothing,
    Moved(State, Provenance),
    Store(Loaded, Arc<dyn Keeper>),
}

pub fn refused(Refusal { reason, message }: Refusal) -> CallFailure {
    Fate::Refused(reason).because(message)
}

impl World {
    pub(super) fn inventory(&self, pod: usize) -> Inventory {
        let inventory = self.deployment.process(pod).unwrap().ledger.inventory(|&copy| {
            let copy = &self.copies[copy];
            let mut measures = copy.measures(self.network.now);
            if self.setup.crowded == Some(copy.origin.key) {
                measures.connections = Some(6);
            }
            (copy.usage.deletable, measures)
        });
        let saves_before_reply = self.setup.saving == Some(handoff::Saving::BeforeReply);
        Inventory { saves: self.setup.saving.is_some(), saves_before_reply, ..inventory }
    }

    pub(super) fn obey(&mut self, pod: usize, caller: Caller, request: Request) {
        let work = match self.apply(pod, &request.uid, request.verb, request.call.clone()) {
            Ok(work) => work,
            Err(refusal) => return self.answer(caller, Err(refused(refusal))),
        };
        let Request { uid, verb, call, .. } = &request;
        let held = self.held(pod, uid);
        if let Some(id) = held {
            let copy = &mut self.copies[id];
            if copy.origin.state_epoch == call.state_epoch && call.loss_recorded == Some(true) {
                copy.usage.loss_recorded = true;
            }
            if *verb == Verb::End && !copy.is_gone() {
                let idle = Duration::from_secs(call.idle_seconds.unwrap_or(0));
                copy.waiters.push(Waiter::End { touches: copy.usage.touches.want_save(), idle });
            }
            self.advance(id);
        }
        let is_ending = |&id: &CopyId| {
            let copy = &self.copies[id];
            copy.pod == pod && copy.origin.uid == *uid && self.is_saving(id)
        };
        match (work, self.live.iter().copied().find(is_ending)) {
            (Work::Pull, _) => {
                let source = pod_at(&call.peer.as_ref().unwrap().handoff_address);
                self.network.send(Message::ToPod(source, ForPod::Pull(caller, request, pod)));
            }
            (Work::Create, _) if self.setup.saving.is_none() => {
                self.network.send(Message::ToPod(pod, ForPod::Install(caller, request, None)));
            }
            (Work::Create, _) if self.is_loading(pod, uid, call.epoch.0) => {}
            (Work::Create, _) => {
                let keeper = Arc::new(FolderKeeper::new(self.store.remote.clone(), REALM, None));
                self.load(Arrival { pod, request, caller, keeper, began: self.network.now });
            }
            (Work::None, Some(copy)) if *verb == Verb::Release && call.peer.is_none() => {
                self.copies[copy].waiters.push(Waiter::Release(caller));
            }
            (Work::None, _) => self.answer(caller, Ok(())),
        }
    }

    pub(super) fn begin_snapshot(
        &mut self,
        pod: usize,
        caller: Caller,
        request: Request,
        target: usize,
    ) {
        let instance = request.call.peer.as_ref().unwrap().instance.clone();
        let call = Call { instance, peer: None, ..request.call.clone() };
        if let Err(refusal) = self.apply(pod, &request.uid, Verb::Snapshot, call) {
            return self
                .answer(caller, Err(Fate::Refused(Refused::Failed).because(refusal.message)));
        }
        let id = self.held(pod, &request.uid).unwrap();
        self.copies[id].snapshot =
            Some(Snapshot { caller, request, target, stage: Stage::BeforeState });
        if !self.copies[id].is_gone() {
            self.raise_barrier(id, Barrier::BeforeState);
        }
        self.advance(id);
    }

    pub(super) fn advance_snapshot(&mut self, id: CopyId) {
        let now = self.network.now;
        while let Some(mut snapshot) = self.copies[id].snapshot.take() {
            let is_stateless = now < self.deployment.pods[&self.copies[id].pod].stateless_until;
            let (has_passed, copy) = (self.has_passed_barrier(id), &mut self.copies[id]);
            let verdict = match &snapshot.stage {
                _ if copy.access != Access::Closed || is_stateless => Some(false),
                Stage::BeforeState | Stage::AfterState(_) => has_passed.then_some(true),
                Stage::Saving(_, touches) => copy.releases(*touches),
            };
            snapshot.stage = match (verdict, snapshot.stage) {
                (None, stage) => return copy.snapshot = Some(Snapshot { stage, ..snapshot }),
                (Some(false), _) => {
                    let failure = Fate::Refused(Refused::Failed).because("cannot pull the state");
                    return self.answer(snapshot.caller, Err(failure));
                }
                (_, Stage::BeforeState) => {
                    let state = copy.state.clone();
                    self.raise_barrier(id, Barrier::AfterState);
                    Stage::AfterState(state)
                }
                (_, Stage::AfterState(state)) => {
                    let saved = copy.progress().map_or(0, |progress| progress.saved);
                    let may_be_owed = copy.room.is_occupied() || copy.usage.touches.count > saved;
                    match copy.holds_replies() && may_be_owed {
                        true => Stage::Saving(state, copy.usage.touches.want_save()),
                        false => Stage::Saving(state, 0),
                    }
                }
                (_, Stage::Saving(state, _)) => {
                    copy.room.taken = state.log.len();
                    let moved = Some(Box::new((state, copy.provenance(now))));
                    let install = ForPod::Install(snapshot.caller, snapshot.request, moved);
                    return self.network.send(Message::ToPod(snapshot.target, install));
                }
            };
            self.copies[id].snapshot = Some(snapshot);
        }
    }

    fn load(&mut self, arrival: Arrival) {
        let (keeper, call) = (arrival.keeper.clone(), &arrival.request.call);
        let waits = call.is_first() && self.network.now < arrival.began + PREDECESSOR;
        let (key, fence) = (key_of(&call.name), call.fence());
        let load = async move { Done::Loaded(keeper.load(fence, waits).await) };
        self.start_job(key, Owner::Arrival(Box::new(arrival)), load);
    }

    /// Whether no later call has overtaken it.
    pub(super) fn is_awaited(&self, Arrival { pod, request, .. }: &Arrival) -> bool {
        let process =
            self.deployment.process(*pod).filter(|it| it.instance == request.call.instance);
        process.and_then(|process| process.ledger.entry(&request.uid)).is_some_and(|entry| {
            entry.epoch == request.call.epoch && matches!(entry.holding, Holding::Starting)
        })
    }

    pub(super) fn loaded(&mut self, arrival: Arrival, loaded: Result<Option<Loaded>, StoreError>) {
        let refuses_saves = self.network.now < self.deployment.pods[&arrival.pod].refusing_until;
        let refusal = match loaded {
            Ok(None) => return self.load(arrival),
            Ok(Some(loaded)) if refuses_saves && loaded.save.is_some() => {
                Refused::Unloadable.because("on purpose")
            }
            Ok(Some(loaded)) => {
                let Arrival { pod, request, caller, keeper, began } = arrival;
                if !loaded.had_an_owner && !request.call.is_first() {
                    self.promises.found_no_owner(key_of(&request.call.name));
                }
                if let Some(state) =
                    loaded.save.as_ref().and_then(|(_, state)| State::decode(state))
                {
                    self.promises.loaded(key_of(&request.call.name), state.life, began);
                }
                return self.install(pod, caller, &request, Source::Store(loaded, keeper));
            }
            Err(error) => error.refusal(),
        };
        self.answer(arrival.caller, Err(refused(refusal)));
    }

    pub(super) fn install(
        &mut self,
        pod: usize,
        caller: Caller,
        request: &Request,
        source: Source,
    ) {
        let Request { uid, call, .. } = request;
        let (id, key, now) = (self.copies.len(), key_of(&call.name), self.network.now);
        let (state, provenance, touches, start) = match source {
            Source::Nothing => (None, Provenance::default(), Touches::default(), None),
            Source::Moved(state, moved) => {
                let keeper = FolderKeeper::new(self.store.remote.clone(), REALM, moved.basis);
                let start = (Start::moved(&moved), Arc::new(keeper) as Arc<dyn Keeper>);
                let touches = Touches::new(Some(&moved), false);
                (Some(state), moved, touches, Some(start))
            }
            Source::Store(loaded, keeper) => {
                let (start, restored) = Start::loaded(&loaded);
                let touches = Touches::new(None, loaded.save.is_some() || loaded.is_marked);
                let state = loaded.save.and_then(|(_, state)| State::decode(&state));
                let provenance = Provenance { restored: Some(restored), ..Provenance::default() };
                (state, provenance, touches, Some((start, keeper)))
            }
        };
        let state =
            state.unwrap_or_else(|| State { life: self.promises.new_life(key), log: Vec::new() });
        let jitter = self.network.random.random_range(0.5..=1.0);
        let saving = self.setup.saving.zip(start).map(|(saving, (start, keeper))| Saving {
            saver: Saver::new(saving, &start, jitter),
            keeper,
            began: now,
            parting: PartingStage::NotBegun,
        });
        self.copies.push(Copy {
            id,
            pod,
            origin: Origin {
                uid: uid.clone(),
                key,
                run: self.deployment.process(pod).unwrap().run,
                state_epoch: call.state_epoch,
                restored: provenance.restored,
            },
            state,
            access: Access::Closed,
            served_at: None,
            usage: Usage {
                touches,
                last_used: now.saturating_sub(Duration::from_secs(provenance.idle_seconds)),
                loss_recorded: call.loss_recorded != Some(false),
                ..Usage::default()
            },
            saving,
            waiters: Vec::new(),
            room: Room::awaiting(provenance.sockets),
            snapshot: None,
            wakes_at: Duration::ZERO,
        });
        let installed =
            self.update(pod, uid, &call.name, None, |it| it.install(uid, call.epoch, id));
        if self.held(pod, uid) == Some(id) {
            self.live.push(id);
        }
        self.answer(caller, installed.map_err(refused));
    }

    pub(super) fn disown(&mut self, id: CopyId) {
        let Copy { pod, origin, .. } = &self.copies[id];
        let (pod, uid) = (*pod, origin.uid.clone());
        let ledger = &mut self.deployment.process_mut(pod).unwrap().ledger;
        ledger.disown(&uid, |held| *held == id);
        if !self.copies[id].is_gone() {
            self.copies[id].access = Access::Gone(None);
        }
    }

    /// The server's worker has restarted behind the host.
    pub(super) fn start_over(&mut self, pod: usize) {
        let Some(process) = self.deployment.process_mut(pod) else { return };
        process.instance.push('+');
        let lost = std::mem::replace(&mut process.ledger, Ledger::new(process.instance.clone()));
        process.ledger.draining = lost.draining;
        lost.states().for_each(|&copy| self.lose(copy));
    }

    pub(super) fn held(&self, pod: usize, uid: &str) -> Option<CopyId> {
        self.deployment.process(pod)?.ledger.entry(uid)?.holding.state().copied()
    }

    fn apply(
        &mut self,
        pod: usize,
        uid: &str,
        verb: Verb,
        mut call: Call,
    ) -> Result<Work, Refusal> {
        let process = self.deployment.process_mut(pod).unwrap();
        match self.sabotage {
            Sabotage::NoEpochCheck => process.ledger.lower_epoch(uid, call.epoch),
            Sabotage::NoFence => call.fence = None,
            Sabotage::NoInstanceCheck => call.instance.clone_from(&process.instance),
            _ => {}
        }
        let peer = call.peer.as_ref().map(|peer| peer.address.clone());
        self.update(pod, uid, &call.name, peer, |ledger| ledger.apply(uid, verb, &call))
    }

    /// Changes a ledger, and brings the copies into line with it.
    fn update<T>(
        &mut self,
        pod: usize,
        uid: &str,
        name: &str,
        peer: Option<String>,
        change: impl FnOnce(&mut Ledger<CopyId>) -> T,
    ) -> T {
        let ledger = &mut self.deployment.process_mut(pod).unwrap().ledger;
        let before = ledger.entry(uid).and_then(|entry| entry.holding.state().copied());
        let namesake = ledger.namesake(uid, name).and_then(|(_, it)| it.holding.state().copied());
        let outcome = change(ledger);
        let replaced = namesake.filter(|namesake| !ledger.states().any(|copy| copy == namesake));
        let entry = ledger.entry(uid);
        let served_at = entry.map(|it| (it.epoch, it.fence.unwrap_or(Fence(it.epoch.0))));
        let own = match (entry.map(|entry| &entry.holding), before) {
            (Some(Holding::Active(copy)), _) => Some((*copy, Access::Open)),
            (Some(Holding::Loaded(copy) | Holding::Frozen(copy)), _) => {
                Some((*copy, Access::Closed))
            }
            (Some(Holding::Released(address)), Some(copy)) => {
                Some((copy, Access::Gone(address.clone())))
            }
            (Some(Holding::Prepared), Some(copy)) => Some((copy, Access::Gone(peer))),
            (_, before) => before.map(|copy| (copy, Access::Gone(None))),
        };
        for (id, access) in replaced.map(|copy| (copy, Access::Gone(None))).into_iter().chain(own) {
            let copy = &mut self.copies[id];
            if !copy.is_gone() {
                if access == Access::Open {
                    copy.served_at = served_at;
                }
                copy.access = access;
                self.advance(id);
            }
        }
        outcome
    }
}

pub fn key_of(name: &str) -> usize {
    NAMES.iter().position(|known| *known == name).unwrap()
}
