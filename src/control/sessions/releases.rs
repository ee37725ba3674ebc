//! The releases that the next Session of a key has to wait for.
//!
//! A server answers a release once it has saved the session. Until then, or until that server is dead
//! or the pool's `timeout` has passed, another Session with the same key would start from an old save.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::context::Context;
use super::session::Session;
use crate::control::effect::{Effect, Request, Ticket};
use crate::control::event::{CallFailure, Fate};
use crate::control::process::Process;
use crate::handoff::Epoch;
use crate::handoff::wire::{Refused, Verb};

/// The wait before a release that has failed is asked for again.
const RETRY: Duration = Duration::from_millis(500);
/// Beyond this many, releases are not waited for. A change that they fail to save is still reported.
const MAX_AWAITED: usize = 16_384;

struct Release {
    /// The session's key, or an orphan's name, since an inventory has no keys.
    key: String,
    keeper: Arc<Process>,
    request: Request,
    deadline: Duration,
}

#[derive(Default)]
pub(super) struct Releases {
    /// By their serial numbers, and so oldest first.
    awaited: BTreeMap<u64, Release>,
    by_key: BTreeMap<String, Vec<u64>>,
    /// The keys that have gained or lost a release since they were last taken.
    changed: Vec<String>,
}

impl Releases {
    /// Whether an earlier Session with this one's key or name may still be saving.
    pub fn hold_up(&self, Session { record, .. }: &Session) -> bool {
        let mut releases = self.of(record.key()).chain(self.of(&record.id.name));
        releases.any(|(_, release)| release.request.uid != record.id.uid)
    }

    pub fn pop_changed_key(&mut self) -> Option<String> {
        self.changed.pop()
    }

    /// Tells the owner of a session, and the servers that have a copy, to let it go at `epoch`.
    /// One that is never told will list it, and is told then.
    pub fn begin(&mut self, session: &Session, epoch: Epoch, context: &mut Context) {
        let Some(timeout) = context.settings.handoff_timeout else { return };
        let owner = context.home(session).map(|home| context.processes.get(home).clone());
        let copies = session.fallbacks.iter().map(|fallback| fallback.keeper.clone());
        let copies =
            copies.filter(|keeper| !owner.as_ref().is_some_and(|it| it.is(&keeper.holder)));
        for keeper in owner.iter().cloned().chain(copies) {
            let Some(request) = context.request(session, &keeper, Verb::Release, epoch, None)
            else {
                continue;
            };
            if self.awaited.len() >= MAX_AWAITED || context.has_died(&keeper) {
                context.tell(Some(request));
                continue;
            }
            let ticket = context.outbox.issue_ticket(session.id);
            context.outbox.send(Effect::Call {
                ticket: Some(ticket),
                request: request.clone(),
                timeout,
            });
            let key = session.record.key().to_owned();
            let deadline = context.now.elapsed + timeout;
            self.insert(ticket.serial, Release { key, keeper, request, deadline });
        }
    }

    /// Has a session released that the cache does not have, if it has really been deleted.
    pub fn begin_orphan(&mut self, keeper: &Arc<Process>, request: Request, context: &mut Context) {
        if self.find(&request).is_none()
            && self.awaited.len() < MAX_AWAITED
            && let Some(timeout) = context.settings.handoff_timeout
        {
            let release = Release {
                key: request.call.name.clone(),
                keeper: keeper.clone(),
                request: request.clone(),
                deadline: context.now.elapsed + timeout,
            };
            self.insert(context.outbox.issue_serial(), release);
        }
        context.outbox.send(Effect::ReleaseOrphan(request));
    }

    pub fn orphan_released(&mut self, request: &Request) {
        if let Some(serial) = self.find(request) {
            self.remove(serial);
        }
    }

    pub fn awaits(&self, ticket: Ticket) -> bool {
        self.awaited.contains_key(&ticket.serial)
    }

    pub fn answered(
        &mut self,
        ticket: Ticket,
        answer: Result<(), CallFailure>,
        context: &mut Context,
    ) {
        match answer.map_err(|failure| failure.fate) {
            Err(
                Fate::Undelivered
                | Fate::Unanswered
                | Fate::Refused(Refused::Failed | Refused::StoreUnavailable),
            ) => context.outbox.wake_at(context.now.elapsed + RETRY, ticket),
            // The other refusals show that the server has nothing that it could save.
            Ok(()) | Err(Fate::Refused(_)) => self.remove(ticket.serial),
        }
    }

    pub fn repeat(&self, ticket: Ticket, context: &mut Context) {
        if let Some(release) = self.awaited.get(&ticket.serial)
            && let Some(timeout) = release.deadline.checked_sub(context.now.elapsed)
        {
            let request = release.request.clone();
            context.outbox.send(Effect::Call { ticket: Some(ticket), request, timeout });
        }
    }

    pub fn give_up_on_the_late(&mut self, now: Duration) {
        while let Some((&serial, release)) = self.awaited.first_key_value()
            && release.deadline <= now
        {
            self.remove(serial);
        }
    }

    pub fn give_up_on_the_dead(&mut self, context: &Context) {
        let dead = self.awaited.iter().filter(|(_, release)| context.has_died(&release.keeper));
        for serial in dead.map(|(&serial, _)| serial).collect::<Vec<_>>() {
            self.remove(serial);
        }
    }

    fn of(&self, key: &str) -> impl Iterator<Item = (u64, &Release)> {
        self.by_key.get(key).into_iter().flatten().map(|serial| (*serial, &self.awaited[serial]))
    }

    fn find(&self, orphan: &Request) -> Option<u64> {
        let is_it = |Release { request, .. }: &Release| {
            request.uid == orphan.uid && request.endpoint == orphan.endpoint
        };
        self.of(&orphan.call.name).find(|(_, release)| is_it(release)).map(|(serial, _)| serial)
    }

    fn insert(&mut self, serial: u64, release: Release) {
        self.by_key.entry(release.key.clone()).or_default().push(serial);
        self.changed.push(release.key.clone());
        self.awaited.insert(serial, release);
    }

    fn remove(&mut self, serial: u64) {
        let Some(Release { key, .. }) = self.awaited.remove(&serial) else { return };
        if let Some(serials) = self.by_key.get_mut(&key) {
            serials.retain(|other| *other != serial);
            if serials.is_empty() {
                self.by_key.remove(&key);
            }
        }
        self.changed.push(key);
    }
}
