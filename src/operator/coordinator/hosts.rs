//! Which process is which of the engine's servers.
//!
//! A status names its holder: one run of one server. Mostly that is a member of the pool. When it
//! is not, the holder gets a *ghost*, a server that takes nothing, so that its sessions have
//! somewhere to be until they are failed over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::api::Holder;
use crate::engine::{Availability, Offer, Pool, ServerId};
use crate::handoff::wire::Peer;
use crate::operator::trust::Endpoint;

/// One end of a handoff.
#[derive(Clone, Debug, PartialEq)]
pub struct Party {
    pub holder: Holder,
    /// Where clients connect.
    pub address: String,
    pub endpoint: Option<Endpoint>,
}

impl Party {
    pub fn peer(&self) -> Option<Peer> {
        Some(Peer {
            address: self.address.clone(),
            handoff_address: self.endpoint.as_ref()?.address.clone(),
            instance: self.holder.instance.clone()?,
        })
    }

    /// Whether this is the process that `holder` names, as far as can be told.
    pub fn is(&self, holder: &Holder) -> bool {
        match (&holder.instance, &self.holder.instance) {
            (Some(theirs), Some(ours)) => theirs == ours,
            (Some(_), None) => holder.uid == self.holder.uid,
            // Fewer restarts than the status knows of only means that our cache is behind.
            (None, _) => holder.uid == self.holder.uid && self.holder.restarts <= holder.restarts,
        }
    }

    /// How a status should name this process.
    pub fn as_holder(&self) -> Holder {
        let restarts = if self.holder.instance.is_some() { 0 } else { self.holder.restarts };
        Holder { restarts, ..self.holder.clone() }
    }
}

/// A server of the pool.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub party: Party,
    pub offer: Offer,
}

#[derive(Default)]
pub(super) struct Hosts {
    parties: BTreeMap<ServerId, Arc<Party>>,
    members: BTreeMap<String, ServerId>,
    instances: BTreeMap<String, ServerId>,
    ghosts: BTreeMap<Holder, ServerId>,
    /// Ghosts and former members, which go as soon as they are empty.
    leaving: BTreeSet<ServerId>,
}

impl Hosts {
    pub fn party(&self, server: ServerId) -> &Arc<Party> {
        &self.parties[&server]
    }

    pub fn member(&self, uid: &str) -> Option<ServerId> {
        self.members.get(uid).copied()
    }

    pub fn is_member(&self, server: ServerId) -> bool {
        !self.leaving.contains(&server)
    }

    pub fn named(&self, name: &str) -> Option<ServerId> {
        self.members.values().copied().find(|server| self.parties[server].holder.name == name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ServerId, &Party)> {
        self.parties.iter().map(|(&server, party)| (server, &**party))
    }

    /// Makes these the members. Returns the servers whose sessions may now belong elsewhere, or
    /// have a new address.
    pub fn set_members(&mut self, engine: &mut Pool, members: Vec<Member>) -> Vec<ServerId> {
        let mut former = std::mem::take(&mut self.members);
        let (mut changed, mut dead) = (Vec::new(), Vec::new());
        self.instances.clear();
        for Member { party, offer } in members {
            let server = match former.remove(&party.holder.uid) {
                Some(server) => {
                    engine.update_server(server, offer);
                    server
                }
                None => engine.add_server(offer),
            };
            self.members.insert(party.holder.uid.clone(), server);
            self.instances.extend(party.holder.instance.clone().map(|instance| (instance, server)));
            if self.parties.get(&server).is_none_or(|old| **old != party) {
                changed.push(server);
                let old = self.parties.insert(server, Arc::new(party.clone()));
                dead.extend(old.map(|old| old.as_holder()).filter(|old| !party.is(old)));
            }
        }
        for holder in dead {
            let ghost = self.ghost(engine, &holder, Availability::Gone);
            set_availability(engine, ghost, Availability::Gone);
        }
        for server in former.into_values() {
            set_availability(engine, server, Availability::Gone);
            self.leaving.insert(server);
            changed.push(server);
            if let Some(party) = self.parties.get_mut(&server) {
                // A deleted pod's IP may be anyone's by now.
                Arc::make_mut(party).endpoint.take_if(|endpoint| endpoint.is_pod);
                self.ghosts.insert(party.as_holder(), server);
            }
        }
        if !changed.is_empty() {
            changed.extend(&self.leaving);
        }
        changed
    }

    /// The server that stands for `holder`, and whether it is a new ghost that has to be verified.
    /// Watches are not in step with each other, so an unknown holder may just not have shown up yet.
    pub fn find(&mut self, engine: &mut Pool, holder: &Holder) -> (ServerId, bool) {
        let by_instance =
            holder.instance.as_ref().and_then(|instance| self.instances.get(instance));
        let member = by_instance.or_else(|| self.members.get(&holder.uid)).copied();
        match (member, self.ghosts.get(holder)) {
            (Some(server), _) if self.parties[&server].is(holder) => (server, false),
            (_, Some(&ghost)) => (ghost, false),
            (Some(_), None) if holder.instance.is_none() => {
                (self.ghost(engine, holder, Availability::Gone), false)
            }
            (_, None) => (self.ghost(engine, holder, Availability::Unready), true),
        }
    }

    /// The ghost of `holder`, if nobody knows yet whether it is dead.
    pub fn unverified(&self, engine: &Pool, holder: &Holder) -> Option<ServerId> {
        self.ghosts
            .get(holder)
            .copied()
            .filter(|&ghost| engine.offer(ghost).availability != Availability::Gone)
    }

    pub fn sweep(&mut self, engine: &mut Pool) {
        for server in self.leaving.extract_if(.., |&server| engine.remove_server(server)) {
            self.parties.remove(&server);
            self.ghosts.retain(|_, ghost| *ghost != server);
        }
    }

    fn ghost(
        &mut self,
        engine: &mut Pool,
        holder: &Holder,
        availability: Availability,
    ) -> ServerId {
        *self.ghosts.entry(holder.clone()).or_insert_with(|| {
            let ghost = engine.add_server(Offer { availability, ..Offer::default() });
            self.parties.insert(
                ghost,
                Arc::new(Party { holder: holder.clone(), address: String::new(), endpoint: None }),
            );
            self.leaving.insert(ghost);
            ghost
        })
    }
}

pub(super) fn set_availability(engine: &mut Pool, server: ServerId, availability: Availability) {
    engine.update_server(server, Offer { availability, ..engine.offer(server).clone() });
}
