//! Which process is which of the engine's servers.
//!
//! A session's status names its holder: one run of one server. Mostly that is a member of the pool.
//! When it is not, the engine gets a placeholder for it, which takes no sessions, so that the
//! holder's sessions have somewhere to be until they are failed over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::api::Holder;
use crate::control::process::Process;
use crate::engine::{Availability, Offer, Pool, ServerId};
use crate::handoff::wire::Inventory;

/// Between questions about a holder that is no member and has not been found dead.
const VERIFY_INTERVAL: Duration = Duration::from_secs(1);

/// When a server saves its sessions' changes, from the least safe to the safest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Saving {
    Never,
    ByInterval,
    BeforeReply,
}

#[derive(Default)]
pub(super) struct Processes {
    processes: BTreeMap<ServerId, Arc<Process>>,
    members: BTreeMap<String, ServerId>,
    instances: BTreeMap<String, ServerId>,
    placeholders: BTreeMap<Holder, ServerId>,
    /// Placeholders and former members, which go as soon as they are empty.
    leaving: BTreeSet<ServerId>,
    /// When to ask again about each holder that may still be alive.
    verify_at: BTreeMap<Holder, Duration>,
    /// How each instance that has answered this leader saves.
    savings: BTreeMap<String, Saving>,
}

impl Processes {
    pub fn get(&self, server: ServerId) -> &Arc<Process> {
        &self.processes[&server]
    }

    pub fn member(&self, uid: &str) -> Option<ServerId> {
        self.members.get(uid).copied()
    }

    pub fn is_member(&self, server: ServerId) -> bool {
        !self.leaving.contains(&server)
    }

    /// Whether it is a placeholder for a holder that has not been found dead.
    pub fn is_in_doubt(&self, engine: &Pool, server: ServerId) -> bool {
        !self.is_member(server) && engine.offer(server).availability != Availability::Gone
    }

    pub fn named(&self, name: &str) -> Option<ServerId> {
        self.members.values().copied().find(|server| self.processes[server].holder.name == name)
    }

    /// The member that `process` is, if it is still running as far as is known.
    pub fn running(&self, process: &Process) -> Option<ServerId> {
        let by_instance =
            process.holder.instance.as_ref().and_then(|instance| self.instances.get(instance));
        let member = by_instance.or_else(|| self.members.get(&process.holder.uid)).copied();
        member.filter(|server| self.processes[server].is(&process.as_holder()))
    }

    pub fn iter(&self) -> impl Iterator<Item = (ServerId, &Process)> {
        self.processes.iter().map(|(&server, process)| (server, &**process))
    }

    pub fn saving_of(&self, holder: &Holder) -> Option<Saving> {
        self.savings.get(holder.instance.as_ref()?).copied()
    }

    pub fn best_saving(&self) -> Option<Saving> {
        self.savings.values().copied().max()
    }

    pub fn note_saving(&mut self, inventory: &Inventory) {
        let saving = match (inventory.saves, inventory.saves_before_reply) {
            (false, _) => Saving::Never,
            (true, false) => Saving::ByInterval,
            (true, true) => Saving::BeforeReply,
        };
        self.savings.insert(inventory.instance.clone(), saving);
    }

    /// Makes these the members. Returns the servers whose sessions may now belong elsewhere, or
    /// have a new address.
    pub fn set_members(
        &mut self,
        engine: &mut Pool,
        members: impl Iterator<Item = (Process, Offer)>,
    ) -> Vec<ServerId> {
        let mut former = std::mem::take(&mut self.members);
        let mut changed = Vec::new();
        let mut dead = Vec::new();
        self.instances.clear();
        for (process, offer) in members {
            let server = match former.remove(&process.holder.uid) {
                Some(server) => {
                    let is_newly_gone = offer.availability == Availability::Gone
                        && engine.offer(server).availability != Availability::Gone;
                    // Its sessions' holder may be a later process than the one that was found dead.
                    changed.extend(
                        (is_newly_gone && process.holder.instance.is_none()).then_some(server),
                    );
                    engine.update_server(server, offer);
                    server
                }
                None => engine.add_server(offer),
            };
            self.members.insert(process.holder.uid.clone(), server);
            self.instances
                .extend(process.holder.instance.clone().map(|instance| (instance, server)));
            if self.processes.get(&server).is_none_or(|old| **old != process) {
                changed.push(server);
                let old = self.processes.insert(server, Arc::new(process.clone()));
                dead.extend(old.map(|old| old.as_holder()).filter(|old| !process.is(old)));
            }
        }
        for holder in dead {
            let placeholder = self.placeholder(engine, &holder, Availability::Gone);
            set_availability(engine, placeholder, Availability::Gone);
        }
        for server in former.into_values() {
            set_availability(engine, server, Availability::Gone);
            self.leaving.insert(server);
            changed.push(server);
            if let Some(process) = self.processes.get_mut(&server) {
                // A deleted pod's IP may be anyone's by now.
                Arc::make_mut(process).endpoint.take_if(|endpoint| endpoint.is_pod);
                self.placeholders.insert(process.as_holder(), server);
            }
        }
        if !changed.is_empty() {
            changed.extend(&self.leaving);
        }
        changed
    }

    /// The server that stands for `holder`, and whether it is a new placeholder that has to be verified.
    /// Watches are not in step with each other, so an unknown holder may just not have shown up yet.
    pub fn find_or_add(&mut self, engine: &mut Pool, holder: &Holder) -> (ServerId, bool) {
        let by_instance =
            holder.instance.as_ref().and_then(|instance| self.instances.get(instance));
        let member = by_instance.or_else(|| self.members.get(&holder.uid)).copied();
        // A member that died before it ever answered may have started again since, and be the holder.
        let may_have_restarted = |server: ServerId| {
            let process = &self.processes[&server];
            holder.instance.is_some()
                && process.holder.instance.is_none()
                && !process.has_ended
                && engine.offer(server).availability == Availability::Gone
        };
        match (member, self.placeholders.get(holder)) {
            (Some(server), _)
                if self.processes[&server].is(holder) && !may_have_restarted(server) =>
            {
                (server, false)
            }
            (_, Some(&placeholder)) => (placeholder, false),
            (Some(_), None) if holder.instance.is_none() => {
                (self.placeholder(engine, holder, Availability::Gone), false)
            }
            (_, None) => (self.placeholder(engine, holder, Availability::Unready), true),
        }
    }

    /// Takes the answer to whether `holder` is gone, and says whether that is a death not known before.
    pub fn verified(
        &mut self,
        engine: &mut Pool,
        holder: Holder,
        gone: bool,
        now: Duration,
    ) -> bool {
        let placeholder = self.placeholders.get(&holder).copied();
        match placeholder.filter(|&server| engine.offer(server).availability != Availability::Gone)
        {
            Some(server) if gone => set_availability(engine, server, Availability::Gone),
            Some(_) => drop(self.verify_at.insert(holder, now + VERIFY_INTERVAL)),
            None => return false,
        }
        gone
    }

    pub fn next_to_verify(&self) -> Option<Duration> {
        self.verify_at.values().copied().min()
    }

    pub fn take_due_to_verify(&mut self, now: Duration) -> impl Iterator<Item = Holder> {
        self.verify_at.extract_if(.., move |_, due| *due <= now).map(|(holder, _)| holder)
    }

    /// Removes the placeholders and former members that are empty.
    pub fn sweep(&mut self, engine: &mut Pool) {
        for server in self.leaving.extract_if(.., |&server| engine.remove_server(server)) {
            let instance = self.processes.remove(&server).and_then(|it| it.holder.instance.clone());
            if let Some(instance) = instance.filter(|it| !self.instances.contains_key(it)) {
                self.savings.remove(&instance);
            }
            self.placeholders.retain(|_, placeholder| *placeholder != server);
        }
    }

    fn placeholder(
        &mut self,
        engine: &mut Pool,
        holder: &Holder,
        availability: Availability,
    ) -> ServerId {
        *self.placeholders.entry(holder.clone()).or_insert_with(|| {
            let placeholder = engine.add_server(Offer { availability, ..Offer::default() });
            self.processes.insert(
                placeholder,
                Arc::new(Process {
                    holder: holder.clone(),
                    address: String::new(),
                    endpoint: None,
                    has_ended: false,
                }),
            );
            self.leaving.insert(placeholder);
            placeholder
        })
    }
}

fn set_availability(engine: &mut Pool, server: ServerId, availability: Availability) {
    engine.update_server(server, Offer { availability, ..engine.offer(server).clone() });
}
