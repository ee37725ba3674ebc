//! The store's objects, and the keepers' requests on their way there and back.
//!
//! A keeper's futures are polled by hand. One that makes a request leaves it in the [`Mailbox`], and
//! is polled again when the answer is put there.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::prelude::*;

use super::copies::CopyId;
use super::host::Arrival;
use super::world::{ForPod, Message, Sabotage, World};
use crate::handoff::StoreError;
use crate::handoff::folder::Folder;
use crate::handoff::keeper::Loaded;
use crate::handoff::layout::{Kind, Listing, Object};
use crate::handoff::saver::Outcome;

/// For a request that gets no answer.
const TIMEOUT: Duration = Duration::from_secs(3);
/// How long a large state takes to write.
const SLOW_SAVE: Duration = Duration::from_secs(7);

#[derive(Clone, Debug)]
pub enum Operation {
    List,
    Create(Object, Bytes),
    Get(Object),
    Delete(Vec<Object>),
}

#[derive(Clone, Debug)]
pub enum Reply {
    Listed(Vec<Object>),
    Created(bool),
    Got(Bytes),
    Deleted,
    Failed,
}

#[derive(Default)]
pub struct Mailbox {
    request: Option<Operation>,
    reply: Option<Reply>,
}

#[derive(Clone, Default)]
pub struct Remote(Arc<Mutex<Mailbox>>);

pub enum Done {
    Saver(Outcome),
    Loaded(Result<Option<Loaded>, StoreError>),
    Forgotten(bool),
    Closed,
}

/// Who waits for a job.
pub enum Owner {
    Saver(CopyId),
    /// The same, for its last call.
    Parting(CopyId),
    Arrival(Box<Arrival>),
    /// Somebody who runs `sojourn saved forget`, and these are the lives that it removes.
    Command(Vec<u64>),
}

struct Job {
    key: usize,
    owner: Owner,
    future: Pin<Box<dyn Future<Output = Done>>>,
}

#[derive(Default)]
pub struct Store {
    /// By key.
    pub folders: BTreeMap<usize, BTreeMap<Object, Bytes>>,
    pub remote: Remote,
    /// The chance of each kind of mishap.
    pub unreliability: f64,
    pub away_until: Duration,
    pub slow_until: Duration,
    jobs: BTreeMap<u64, Job>,
    started: u64,
}

impl Remote {
    async fn ask(&self, operation: Operation) -> Reply {
        self.0.lock().request = Some(operation);
        std::future::poll_fn(|_| self.0.lock().reply.take().map_or(Poll::Pending, Poll::Ready))
            .await
    }
}

fn failed<T>() -> Result<T, StoreError> {
    Err(StoreError::Unavailable("no answer".to_owned()))
}

impl Folder for Remote {
    async fn list(&self) -> Result<Listing, StoreError> {
        let Reply::Listed(objects) = self.ask(Operation::List).await else { return failed() };
        Ok(Listing::new(objects))
    }

    async fn create(&self, object: Object, pieces: &[Bytes]) -> Result<bool, StoreError> {
        let create = Operation::Create(object, pieces.concat().into());
        let Reply::Created(is_new) = self.ask(create).await else { return failed() };
        Ok(is_new)
    }

    async fn get(&self, object: Object) -> Result<Bytes, StoreError> {
        let Reply::Got(contents) = self.ask(Operation::Get(object)).await else { return failed() };
        Ok(contents)
    }

    async fn delete(&self, objects: Vec<Object>) -> Result<(), StoreError> {
        if objects.is_empty() {
            return Ok(());
        }
        let Reply::Deleted = self.ask(Operation::Delete(objects)).await else { return failed() };
        Ok(())
    }

    fn describe(&self, object: Object) -> String {
        object.to_string()
    }
}

impl World {
    pub(super) fn start_job(
        &mut self,
        key: usize,
        owner: Owner,
        future: impl Future<Output = Done> + 'static,
    ) {
        self.store.started += 1;
        let number = self.store.started;
        self.store.jobs.insert(number, Job { key, owner, future: Box::pin(future) });
        // Not at once, so that the caller is done before any answer reaches it.
        self.network.after(Duration::ZERO, Message::Job(number, None));
    }

    /// Lets a job go on, unless whoever waits for it has died or lost interest.
    pub(super) fn resume_job(&mut self, number: u64, reply: Option<Reply>) {
        let Some(mut job) = self.store.jobs.remove(&number) else { return };
        let pod = match &job.owner {
            Owner::Saver(copy) if self.is_saving(*copy) => Some(self.copies[*copy].pod),
            Owner::Arrival(arrival) if self.is_awaited(arrival) => Some(arrival.pod),
            Owner::Parting(copy) if self.is_running(*copy) => Some(self.copies[*copy].pod),
            Owner::Command(_) => None,
            Owner::Saver(_) | Owner::Parting(_) | Owner::Arrival(_) => return,
        };
        if let Some(thaw) = pod.and_then(|pod| self.frozen_until(pod)) {
            self.store.jobs.insert(number, job);
            return self.network.at(thaw, Message::Job(number, reply));
        }
        self.store.remote.0.lock().reply = reply;
        match job.future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Pending => {
                let request = self.store.remote.0.lock().request.take().unwrap();
                self.send_to_store(number, job.key, request);
                self.store.jobs.insert(number, job);
            }
            Poll::Ready(done) => match (job.owner, done) {
                (Owner::Saver(copy), Done::Saver(outcome)) => self.tell_saver(copy, outcome),
                (Owner::Arrival(arrival), Done::Loaded(loaded)) => self.loaded(*arrival, loaded),
                (Owner::Command(lives), Done::Forgotten(is_done)) => {
                    self.promises.removal_ended(job.key, &lives, is_done, self.network.now);
                }
                (Owner::Parting(copy), Done::Closed) => self.parted(copy),
                _ => unreachable!("each owner starts its own kind of job"),
            },
        }
    }

    pub(super) fn is_loading(&self, pod: usize, uid: &str, epoch: u64) -> bool {
        self.store.jobs.values().any(|job| {
            matches!(&job.owner, Owner::Arrival(it) if it.pod == pod && *it.request.uid == *uid && it.request.call.epoch.0 == epoch)
        })
    }

    fn send_to_store(&mut self, job: u64, key: usize, operation: Operation) {
        let now = self.network.now;
        let is_save =
            matches!(&operation, Operation::Create(object, _) if object.kind == Kind::Save);
        let mut delay = self.network.millis(20);
        if is_save && now < self.store.slow_until {
            delay += SLOW_SAVE;
            self.promises.saved_slowly(key, now..now + delay);
        }
        let is_away = now < self.store.away_until;
        if !is_away && !self.network.random.random_bool(self.store.unreliability) {
            return self.network.after(delay, Message::ToStore(Some(job), key, operation));
        }
        let wait = if self.network.random.random() { TIMEOUT } else { delay };
        self.network.after(wait, Message::Job(job, Some(Reply::Failed)));
        let mut over = now + wait;
        if !is_away && self.network.random.random() {
            // It takes effect all the same, perhaps long after it was given up.
            let late = delay + self.network.millis(6000);
            over = over.max(now + late);
            self.network.after(late, Message::ToStore(None, key, operation));
        }
        self.promises.store_failed(key, now..over);
    }

    pub(super) fn at_store(&mut self, job: Option<u64>, key: usize, operation: Operation) {
        let is_conflict =
            self.sabotage == Sabotage::TrustsConflicts && self.network.random.random_ratio(1, 20);
        let has_no_markers = self.sabotage == Sabotage::NoLastSave;
        let objects = self.store.folders.entry(key).or_default();
        let reply = match operation {
            Operation::List => Reply::Listed(objects.keys().copied().collect()),
            Operation::Create(object, _) if is_conflict || objects.contains_key(&object) => {
                Reply::Created(false)
            }
            Operation::Create(object, _) if has_no_markers && object.kind == Kind::Changed => {
                Reply::Created(true)
            }
            Operation::Create(object, contents) => {
                objects.insert(object, contents);
                Reply::Created(true)
            }
            Operation::Get(object) => {
                objects.get(&object).cloned().map_or(Reply::Failed, Reply::Got)
            }
            Operation::Delete(gone) => {
                objects.retain(|object, _| !gone.contains(object));
                Reply::Deleted
            }
        };
        if let Some(job) = job {
            let delay = self.network.millis(20);
            self.network.after(delay, Message::Job(job, Some(reply)));
        }
    }

    pub(super) fn wake_at(&mut self, copy: CopyId, time: Duration) {
        let (now, copy) = (self.network.now, &mut self.copies[copy]);
        if copy.wakes_at <= now || time < copy.wakes_at {
            copy.wakes_at = time;
            self.network.at(time, Message::ToPod(copy.pod, ForPod::Wake(copy.id)));
        }
    }
}
