//! Makes what servers hold agree with what the statuses say.
//!
//! An inventory and a cached status are both old by the time they meet. That is safe, because every
//! call made here carries the status's own epoch: if anything has happened since, the call loses.

use super::effects::{Effect, Request};
use super::{Coordinator, Party};
use crate::engine::SessionId;
use crate::handoff::Epoch;
use crate::handoff::wire::{Call, Held, Inventory, Stage, Verb};

/// The most calls that one inventory leads to. The next inventory brings up the rest.
const REPAIRS_AT_ONCE: usize = 256;

impl Coordinator {
    /// Takes the inventory of the member with this UID.
    pub fn inventory(&mut self, uid: &str, inventory: &Inventory) {
        let Some(server) = self.hosts.member(uid).filter(|_| !self.retiring) else { return };
        let party = self.hosts.party(server).clone();
        if party.holder.instance.as_ref() != Some(&inventory.instance) {
            return;
        }
        let limit = self.effects.len() + REPAIRS_AT_ONCE;
        for held in &inventory.sessions {
            let session = self.ids.get(held.name.as_str()).copied();
            match session.filter(|&session| *self.entry(session).record.id.uid == held.uid) {
                Some(session) if self.engine.server_of(session) == Some(server) => {
                    self.check_own(session, held)
                }
                _ if self.effects.len() >= limit => {}
                Some(session) => self.check_copy(session, &party, held),
                None => self.effects.extend(
                    orphan_release(&party, &inventory.instance, held).map(Effect::ReleaseOrphan),
                ),
            }
        }
        let inactive = self.engine.sessions_on(server).filter(|&session| {
            let entry = self.entry(session);
            entry.task.is_none()
                && entry.record.status.is_ok()
                && entry.active_at != self.epoch(session)
        });
        for session in inactive.take(REPAIRS_AT_ONCE).collect::<Vec<_>>() {
            self.settle(session, server);
        }
    }

    /// Tells the servers of a deleted session at once. If that fails, they will list it as an orphan.
    pub(super) fn release_deleted(&mut self, session: SessionId) {
        let Some((home, timeout)) = self.engine.server_of(session).zip(self.handoff_timeout) else {
            return;
        };
        let past_any_move = self.epoch(session).next().next();
        let request =
            self.request(session, self.hosts.party(home), Verb::Release, past_any_move, None);
        self.effects.extend(request.map(|request| Effect::Call { ticket: None, request, timeout }));
    }

    fn check_own(&mut self, session: SessionId, held: &Held) {
        if held.epoch == self.epoch(session) && held.stage == Stage::Active {
            self.entry_mut(session).active_at = held.epoch;
            if held.finished {
                self.effects.push_back(Effect::Delete(self.entry(session).record.id.clone()));
            }
        }
    }

    fn check_copy(&mut self, session: SessionId, party: &Party, held: &Held) {
        let (entry, epoch) = (self.entry(session), self.epoch(session));
        let Ok(status) = &entry.record.status else { return };
        let owned_here = status.holder.as_ref().is_some_and(|holder| party.is(holder));
        let owner = self.engine.server_of(session);
        let owner_is_ready = owner.is_none() || entry.active_at == epoch;
        if held.epoch <= epoch
            && !owned_here
            && owner_is_ready
            && let Some(timeout) = self.handoff_timeout
        {
            let request = self.request(
                session,
                party,
                Verb::Release,
                epoch,
                owner.map(|owner| &**self.hosts.party(owner)),
            );
            self.effects.extend(request.map(|request| Effect::Call {
                ticket: None,
                request,
                timeout,
            }));
        }
    }
}

fn orphan_release(party: &Party, instance: &str, held: &Held) -> Option<Request> {
    let call = Call {
        name: held.name.clone(),
        epoch: held.epoch.next(),
        state_epoch: Epoch(0),
        instance: instance.to_owned(),
        peer: None,
    };
    Some(Request {
        endpoint: party.endpoint.clone()?,
        uid: held.uid.as_str().into(),
        verb: Verb::Release,
        call,
    })
}
