//! One copy of a session on one server, with the real saver: what the library's gate and saving task
//! hold, and what the user's server does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::host::Snapshot;
use super::sockets::Room;
use super::store::{Done, Owner};
use super::world::{Caller, ForPod, Message, Sabotage, World};
use crate::handoff::Fence;
use crate::handoff::keeper::{Header, Keeper, Parting};
use crate::handoff::progress::{Hold, Progress, Touches};
use crate::handoff::saver::{Action, Outcome, Presence, Saver, View};
use crate::handoff::wire::{Epoch, Measures, Provenance, Restored};

pub type CopyId = usize;

/// A session's state: every change that it has taken since it began from nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    /// Tells this beginning from every other.
    pub life: u64,
    pub log: Vec<u64>,
}

impl State {
    pub fn encode(&self) -> Bytes {
        let numbers = std::iter::once(&self.life).chain(&self.log);
        numbers.flat_map(|number| (*number as u16).to_be_bytes()).collect()
    }

    /// `None` for a tombstone's.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut numbers = bytes.as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair).into());
        Some(Self { life: numbers.next()?, log: numbers.collect() })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Access {
    Open,
    Closed,
    /// With where it went.
    Gone(Option<String>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Finished,
    Idle,
    Lost,
}

/// What waits for the store.
pub enum Waiter {
    /// The answer to a request, which tells of this change if it made one.
    Reply {
        touches: u64,
        change: Option<u64>,
    },
    /// The answer to the server's `finished`.
    Finished,
    /// The operator's call to end it, if it has been idle for this long.
    End {
        touches: u64,
        idle: Duration,
    },
    Release(Caller),
}

pub struct Saving {
    pub saver: Saver,
    pub keeper: Arc<dyn Keeper>,
    pub began: Duration,
    pub parting: PartingStage,
}

/// How far the keeper's last call has got.
#[derive(Clone, Copy, PartialEq)]
pub enum PartingStage {
    NotBegun,
    UnderWay,
    Over,
}

/// What a copy is from its arrival on.
pub struct Origin {
    pub uid: Arc<str>,
    pub key: usize,
    /// Of the process.
    pub run: u64,
    pub state_epoch: Epoch,
    pub restored: Option<Restored>,
}

#[derive(Default)]
pub struct Usage {
    pub touches: Touches,
    pub last_used: Duration,
    pub ending: Option<Ending>,
    pub loss_recorded: bool,
    pub deletable: bool,
}

pub struct Copy {
    pub id: CopyId,
    pub pod: usize,
    pub origin: Origin,
    pub state: State,
    pub access: Access,
    /// The epoch and the fence at which it was last open.
    pub served_at: Option<(Epoch, Fence)>,
    pub usage: Usage,
    pub saving: Option<Saving>,
    pub waiters: Vec<Waiter>,
    pub room: Room,
    pub snapshot: Option<Snapshot>,
    pub wakes_at: Duration,
}

impl Copy {
    pub fn is_gone(&self) -> bool {
        matches!(self.access, Access::Gone(_))
    }

    pub fn takes_input(&self) -> bool {
        self.access == Access::Open && self.room.awaited.is_empty()
    }

    pub fn fence(&self) -> Fence {
        self.served_at.unwrap_or_default().1
    }

    pub fn progress(&self) -> Option<&Progress> {
        self.saving.as_ref().map(|saving| saving.saver.progress())
    }

    pub fn holds_replies(&self) -> bool {
        self.progress().is_some_and(|progress| progress.hold != Hold::Never)
    }

    /// As [`Progress::releases`].
    pub fn releases(&self, touches: u64) -> Option<bool> {
        let has_finished = self.usage.ending == Some(Ending::Finished);
        self.progress().map_or(Some(true), |progress| progress.releases(touches, has_finished))
    }

    pub fn idle(&self, now: Duration) -> Option<Duration> {
        let is_used = self.room.is_occupied()
            || self.waiters.iter().any(|waiter| matches!(waiter, Waiter::Reply { .. }));
        (!is_used).then(|| now - self.usage.last_used)
    }

    pub fn measures(&self, now: Duration) -> Measures {
        let lost = self.progress().is_some_and(|it| it.found_loss) && !self.usage.loss_recorded;
        Measures {
            idle_seconds: self.idle(now).map(|idle| idle.as_secs()),
            connections: Some(self.room.present.len() as u32),
            unsaved: self.progress().and_then(|progress| progress.failure.clone()),
            restored: self.origin.restored.clone().map(|restored| Restored { lost, ..restored }),
            ..Measures::default()
        }
    }

    pub fn provenance(&self, now: Duration) -> Provenance {
        let Measures { idle_seconds, restored, .. } = self.measures(now);
        Provenance {
            basis: self.progress().map(|progress| progress.basis.at(self.fence())),
            restored,
            idle_seconds: idle_seconds.unwrap_or(0),
            sockets: self.room.present.union(&self.room.awaited).copied().collect(),
            unsaved: self.progress().is_some_and(|it| self.usage.touches.changed > it.saved),
            ..Provenance::default()
        }
    }

    fn presence(&self) -> Presence {
        match (&self.access, self.served_at, self.usage.ending) {
            (Access::Gone(_), None, _) => Presence::Moved,
            (_, None, _) => Presence::Arriving,
            (.., Some(Ending::Finished)) => Presence::Finished(self.fence()),
            (.., Some(Ending::Lost)) => Presence::Lost(self.fence()),
            (Access::Open, ..) => Presence::Serving(self.fence()),
            (Access::Closed, ..) => Presence::Frozen(self.fence()),
            (Access::Gone(Some(_)), ..) => Presence::Moved,
            (Access::Gone(None), ..) => Presence::Ended(self.fence()),
        }
    }
}

impl World {
    pub(super) fn is_running(&self, copy: CopyId) -> bool {
        let Copy { pod, origin, .. } = &self.copies[copy];
        self.deployment.process(*pod).is_some_and(|process| process.run == origin.run)
    }

    pub(super) fn is_saving(&self, copy: CopyId) -> bool {
        self.copies[copy].progress().is_some_and(|progress| !progress.stopped)
            && self.is_running(copy)
    }

    pub(super) fn touch(&mut self, copy: CopyId, changes: bool) -> u64 {
        let (now, copy) = (self.network.now, &mut self.copies[copy]);
        if changes {
            self.promises.changed(copy.origin.key, now);
        }
        copy.usage.touches.touch(changes)
    }

    /// The user's server takes a change, and tells it to every socket.
    pub(super) fn apply_change(&mut self, id: CopyId, change: u64) {
        let copy = &mut self.copies[id];
        let previous = copy.state.log.last().copied().unwrap_or(copy.state.life);
        copy.state.log.push(change);
        self.oracle.applied(&copy.origin.uid, copy.served_at.unwrap_or_default().0.0, change);
        self.broadcast(id, [change, previous]);
    }

    /// A client's request, which may make a change.
    pub(super) fn request(&mut self, copy: CopyId, change: Option<u64>) {
        if let Some(change) = change {
            self.apply_change(copy, change);
        }
        let touches = self.touch(copy, change.is_some());
        self.copies[copy].usage.last_used = self.network.now;
        self.copies[copy].waiters.push(Waiter::Reply { touches, change });
        self.advance(copy);
    }

    /// The server reports that the session is over.
    pub(super) fn finish(&mut self, id: CopyId) {
        let copy = &mut self.copies[id];
        self.promises.removal_began(copy.origin.key);
        (copy.usage.ending, copy.access) = (Some(Ending::Finished), Access::Gone(None));
        copy.waiters.push(Waiter::Finished);
        self.advance(id);
    }

    /// The host finds that the server no longer has the state.
    pub(super) fn lose(&mut self, id: CopyId) {
        let copy = &mut self.copies[id];
        self.promises.stopped(copy.origin.key, self.network.now..self.network.now);
        copy.usage.ending.get_or_insert(Ending::Lost);
        if !copy.is_gone() {
            copy.access = Access::Gone(None);
        }
        self.advance(id);
    }

    /// Does all that has become possible for a copy.
    pub(super) fn advance(&mut self, id: CopyId) {
        loop {
            let before = (self.copies[id].usage.touches, self.copies[id].access.clone());
            self.poll_saver(id);
            self.release_waiters(id);
            self.advance_room(id);
            self.advance_snapshot(id);
            if before == (self.copies[id].usage.touches, self.copies[id].access.clone()) {
                return;
            }
        }
    }

    pub(super) fn tell_saver(&mut self, id: CopyId, outcome: Outcome) {
        let view = self.view(id);
        if let Some(Saving { saver, began, .. }) = &mut self.copies[id].saving {
            saver.handle(self.network.now - *began, outcome, &view);
        }
        self.advance(id);
    }

    fn view(&self, id: CopyId) -> View {
        let copy = &self.copies[id];
        let process = self.deployment.process(copy.pod);
        View {
            presence: match copy.presence() {
                Presence::Ended(_) if self.sabotage == Sabotage::NoLastSave => Presence::Moved,
                presence => presence,
            },
            touches: copy.usage.touches,
            is_doomed: process.is_some_and(|process| process.is_doomed(self.network.now)),
            loss_recorded: copy.usage.loss_recorded || self.sabotage == Sabotage::BuriesEvidence,
        }
    }

    fn poll_saver(&mut self, id: CopyId) {
        let (now, key) = (self.network.now, self.copies[id].origin.key);
        loop {
            let view = self.view(id);
            let Some(Saving { saver, keeper, began, .. }) = &mut self.copies[id].saving else {
                return;
            };
            match saver.poll(now - *began, &view) {
                Some(Action::TakeState) => self.take_state(id),
                Some(Action::Store(request)) => {
                    let (keeper, header) = (keeper.clone(), header(key, now));
                    let perform =
                        async move { Done::Saver(request.perform(&*keeper, &header).await) };
                    self.start_job(key, Owner::Saver(id), perform);
                }
                Some(Action::Disown) => {
                    self.promises.stopped(key, now..now);
                    self.disown(id);
                }
                None => {
                    if saver.progress().stopped {
                        return self.part(id);
                    }
                    let deadline = saver.deadline(now - *began).map(|deadline| *began + deadline);
                    if let Some(deadline) = deadline {
                        self.wake_at(id, deadline);
                    }
                    return;
                }
            }
        }
    }

    fn part(&mut self, id: CopyId) {
        let copy = &mut self.copies[id];
        let has_moved = copy.presence() == Presence::Moved && copy.served_at.is_some();
        let Some(saving) = copy.saving.as_mut().filter(|it| it.parting == PartingStage::NotBegun)
        else {
            return;
        };
        if !has_moved {
            return saving.parting = PartingStage::Over;
        }
        saving.parting = PartingStage::UnderWay;
        let (keeper, key) = (saving.keeper.clone(), copy.origin.key);
        self.start_job(key, Owner::Parting(id), async move {
            keeper.close(Parting::Moved).await;
            Done::Closed
        });
    }

    pub(super) fn parted(&mut self, id: CopyId) {
        if let Some(saving) = &mut self.copies[id].saving {
            saving.parting = PartingStage::Over;
        }
    }

    /// Whether its server would wait for it before it exits.
    pub(super) fn has_work_left(&self, id: CopyId) -> bool {
        self.copies[id].saving.as_ref().is_some_and(|saving| saving.parting != PartingStage::Over)
            && self.is_running(id)
    }

    fn take_state(&mut self, id: CopyId) {
        let (now, copy) = (self.network.now, &self.copies[id]);
        let taken = match now < self.deployment.pods[&copy.pod].stateless_until {
            true => {
                self.promises.store_failed(copy.origin.key, now..now);
                Err("on purpose".to_owned())
            }
            false => Ok((copy.usage.touches.count, copy.state.encode())),
        };
        let delay = self.network.millis(10);
        self.network.after(delay, Message::ToPod(copy.pod, ForPod::Taken(id, taken)));
    }

    fn release_waiters(&mut self, id: CopyId) {
        let now = self.network.now;
        for waiter in std::mem::take(&mut self.copies[id].waiters) {
            let copy = &mut self.copies[id];
            let progress = copy.progress();
            let has_stopped = progress.is_none_or(|progress| progress.stopped);
            match waiter {
                Waiter::Reply { touches, change } => match copy.releases(touches) {
                    Some(true) => self.tell_client(id, change),
                    Some(false) => {}
                    None => copy.waiters.push(waiter),
                },
                Waiter::Finished => match copy.releases(0) {
                    None if self.sabotage != Sabotage::ConfirmsEarly => copy.waiters.push(waiter),
                    verdict => {
                        let is_confirmed = verdict != Some(false);
                        let lives = [copy.state.life];
                        self.promises.removal_ended(copy.origin.key, &lives, is_confirmed, now);
                    }
                },
                Waiter::End { touches, idle } => {
                    let saved = progress.map_or(u64::MAX, |progress| progress.saved);
                    let is_failing = progress.is_some_and(|progress| progress.failure.is_some());
                    if saved < touches && !is_failing && !has_stopped {
                        copy.waiters.push(waiter);
                    } else if copy.access == Access::Open
                        && copy.idle(now).is_some_and(|since| since >= idle)
                        && copy.usage.touches.count <= saved
                    {
                        (copy.usage.ending, copy.access) = (Some(Ending::Idle), Access::Gone(None));
                        self.oracle.tally.sleeps += 1;
                    }
                }
                Waiter::Release(caller) if has_stopped => self.answer(caller, Ok(())),
                Waiter::Release(_) => copy.waiters.push(waiter),
            }
        }
        let copy = &mut self.copies[id];
        copy.usage.deletable = match copy.usage.ending {
            Some(Ending::Finished) => copy.progress().is_none_or(|progress| progress.removed),
            Some(Ending::Idle) => copy.progress().is_none_or(|progress| progress.stopped),
            Some(Ending::Lost) | None => false,
        };
    }

    /// A client hears from this copy, of this change if any.
    pub(super) fn tell_client(&mut self, id: CopyId, change: Option<u64>) {
        let Origin { uid, key, .. } = &self.copies[id].origin;
        let session = self.api.sessions.get(super::script::NAMES[*key]);
        let is_orphan = session.is_none_or(|session| session.id.uid != *uid);
        self.promises.told(&self.copies, id, change, is_orphan, self.network.now);
    }
}

pub fn header(key: usize, now: Duration) -> Header {
    Header { key: key.to_string(), saved_at: jiff::Timestamp::UNIX_EPOCH + now, removed: false }
}
