//! Makes what servers hold agree with what the statuses say.
//!
//! An inventory and a cached status are both old by the time they meet. That is safe, because every
//! call made here carries the status's own epoch: if anything has happened since, the call loses.

use std::collections::HashMap;
use std::sync::Arc;

use super::Sessions;
use crate::control::effect::{Effect, Request};
use crate::control::process::Process;
use crate::engine::{ServerId, SessionId};
use crate::handoff::wire::{Call, Finished, Held, Inventory, Stage, Verb};

/// The most calls that one inventory leads to. The next inventory brings up the rest.
const REPAIRS_AT_ONCE: usize = 256;

impl Sessions {
    /// Takes the inventory of the member with this UID.
    pub fn inventory(&mut self, uid: &str, inventory: &Inventory) {
        let Some(server) = self.processes.member(uid).filter(|_| !self.stopping) else { return };
        let process = self.processes.get(server).clone();
        if process.holder.instance.as_ref() != Some(&inventory.instance) {
            return;
        }
        self.suspects.answered(server, self.now.elapsed);
        self.saving = inventory.saves;
        let limit = self.effects.len() + REPAIRS_AT_ONCE;
        let mut own = HashMap::with_capacity(inventory.sessions.len());
        for held in &inventory.sessions {
            let session = self.table.id(held.name.as_str());
            let session = session.filter(|&session| *self.table[session].record.id.uid == held.uid);
            if let Some(session) =
                session.filter(|_| matches!(held.stage, Stage::Frozen | Stage::Loaded))
            {
                self.found_copy(session, &process, held.epoch);
            }
            match session {
                Some(session) if self.engine.server_of(session) == Some(server) => {
                    own.insert(session, held.stage);
                    self.check_own(session, held);
                }
                _ if self.effects.len() >= limit => {}
                Some(session) => self.check_copy(session, &process, held),
                None => self.effects.extend(
                    orphan_release(&process, &inventory.instance, held).map(Effect::ReleaseOrphan),
                ),
            }
        }
        self.check_residents(server, &own);
    }

    /// The member with this UID says that a session is over.
    pub fn finished(&mut self, uid: &str, finished: &Finished) {
        let session = self
            .table
            .id(&finished.name)
            .filter(|&session| *self.table[session].record.id.uid == finished.uid);
        let is_owner = |&session: &SessionId| {
            self.processes
                .member(uid)
                .is_some_and(|server| self.engine.server_of(session) == Some(server))
        };
        if let Some(session) = session.filter(is_owner) {
            self.endings.delete(session);
        }
    }

    /// Activates the sessions that `server` should serve and does not. `listed` has those that it holds.
    fn check_residents(&mut self, server: ServerId, listed: &HashMap<SessionId, Stage>) {
        let mut repairs = 0;
        for session in self.engine.sessions_on(server).collect::<Vec<_>>() {
            let (stage, epoch) = (listed.get(&session).copied(), self.epoch(session));
            let entry = &mut self.table[session];
            if let Some(unserved) = &mut entry.unserved {
                unserved.never_began = !matches!(stage, Some(Stage::Active | Stage::Frozen));
            }
            let (idle, was_active) = (
                entry.operation.is_none() && entry.record.status.is_ok() && !entry.is_moving(),
                entry.active_at == epoch,
            );
            // The first inventory that misses it may have been taken before it arrived.
            let missed = idle && was_active && stage.is_none();
            let forgotten = std::mem::replace(&mut entry.missed, missed) && missed;
            if idle && (forgotten || !was_active) && repairs < REPAIRS_AT_ONCE {
                repairs += 1;
                if forgotten {
                    self.make_anew(session, server)
                } else {
                    self.settle(session, server)
                }
            }
        }
    }

    /// Tells the servers of a deleted session at once. If that fails, they will list it as an orphan.
    pub(super) fn release_deleted(&mut self, session: SessionId) {
        let Some((home, timeout)) = self.engine.server_of(session).zip(self.handoff_timeout) else {
            return;
        };
        let past_any_move = self.epoch(session).next().next();
        let request =
            self.request(session, self.processes.get(home), Verb::Release, past_any_move, None);
        self.effects.extend(request.map(|request| Effect::Call { ticket: None, request, timeout }));
    }

    fn check_own(&mut self, session: SessionId, held: &Held) {
        if held.epoch == self.epoch(session) && held.stage == Stage::Active {
            self.is_active(session);
            if !held.finished {
                self.measure(session, &held.measures);
            }
        }
        if held.finished {
            self.endings.delete(session);
        }
    }

    fn check_copy(&mut self, session: SessionId, process: &Arc<Process>, held: &Held) {
        let (entry, epoch) = (&self.table[session], self.epoch(session));
        let Ok(status) = &entry.record.status else { return };
        let owned_here = status.holder.as_ref().is_some_and(|holder| process.is(holder));
        let owner = self.engine.server_of(session);
        let owner_is_ready = owner.is_none() || entry.active_at == epoch;
        if held.epoch <= epoch
            && !owned_here
            && owner_is_ready
            && let Some(timeout) = self.handoff_timeout
        {
            let request = self.request(
                session,
                process,
                Verb::Release,
                epoch,
                owner.map(|owner| &**self.processes.get(owner)),
            );
            self.effects.extend(request.map(|request| Effect::Call {
                ticket: None,
                request,
                timeout,
            }));
        }
    }
}

fn orphan_release(process: &Process, instance: &str, held: &Held) -> Option<Request> {
    let call = Call {
        name: held.name.clone(),
        epoch: held.epoch.next(),
        instance: instance.to_owned(),
        ..Call::default()
    };
    Some(Request {
        endpoint: process.endpoint.clone()?,
        uid: held.uid.as_str().into(),
        verb: Verb::Release,
        call,
    })
}
