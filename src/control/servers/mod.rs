//! Which servers a pool has, and how each of them is.
//!
//! [`ServerFacts`] are what Kubernetes says of a server. A probe is what the server says itself,
//! when it is asked for its inventory. [`ServerHealth`] is the verdict from both.

mod facts;
mod health;
mod probes;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

pub use facts::{Selection, ServerFacts};
use health::Judge;
pub use health::ServerHealth;
use probes::Probes;

use super::effect::{Effect, Endpoint};
use super::sessions::Process;
use crate::api::reason::{Cause, ServerReason};
use crate::api::{Holder, MigrationPolicy, ServerPhase};
use crate::engine::Offer;
use crate::handoff::wire::Inventory;

/// A server, and the verdict on it.
pub struct ServerView {
    pub facts: Arc<ServerFacts>,
    pub health: ServerHealth,
}

impl ServerView {
    pub fn name(&self) -> &str {
        &self.facts.holder.name
    }

    /// Of its pod, or of the Server if that was written by hand.
    pub fn uid(&self) -> &str {
        &self.facts.holder.uid
    }

    pub(super) fn process(&self) -> Process {
        Process {
            holder: Holder { instance: self.health.instance.clone(), ..self.facts.holder.clone() },
            address: self.facts.address.clone().unwrap_or_default(),
            endpoint: self.facts.endpoint.clone(),
        }
    }

    pub(super) fn offer(&self) -> Offer {
        Offer { availability: self.health.availability, ..self.facts.offer.clone() }
    }
}

#[derive(Default)]
pub struct Servers {
    /// Oldest first.
    facts: Vec<Arc<ServerFacts>>,
    /// The pods that the selector matches but whose name another Server has.
    left_out: Vec<Arc<str>>,
    probes: Probes,
    judge: Judge,
    views: Vec<ServerView>,
}

impl Servers {
    /// Oldest first.
    pub fn iter(&self) -> std::slice::Iter<'_, ServerView> {
        self.views.iter()
    }

    pub fn count(&self, phase: ServerPhase) -> usize {
        self.iter().filter(|server| server.health.phase == phase).count()
    }

    pub fn is_failover_held(&self) -> bool {
        self.judge.is_failover_held()
    }

    /// Works out afresh which servers there are. [`judge`](Self::judge) them next.
    pub(super) fn select(&mut self, selection: &Selection<'_>, now: Duration) {
        let (facts, left_out) = selection.read();
        self.facts = facts.into_iter().map(Arc::new).collect();
        self.left_out = left_out;
        self.probes.follow(&self.facts, now);
    }

    /// `occupied` has the UIDs of the servers that have sessions.
    pub(super) fn judge(
        &mut self,
        occupied: &BTreeSet<String>,
        rules: &MigrationPolicy,
        now: Duration,
    ) {
        let verdicts = self.judge.judge(&self.facts, &self.probes, occupied, rules, now);
        let views = self.facts.iter().cloned().zip(verdicts);
        self.views = views.map(|(facts, health)| ServerView { facts, health }).collect();
    }

    /// Whether a verdict can change by the mere passing of time.
    pub(super) fn is_counting_down(&self) -> bool {
        self.judge.is_counting_down()
    }

    /// A pod that the pool selects and cannot have.
    pub(super) fn left_out(&self) -> Option<&str> {
        self.left_out.first().map(|name| &**name)
    }

    /// The UIDs of the pods that are only still here because they had sessions.
    pub(super) fn unselected(&self) -> impl Iterator<Item = &str> {
        let unselected = self.facts.iter().filter(|facts| !facts.selected);
        unselected.map(|facts| facts.holder.uid.as_str())
    }

    pub(super) fn endpoint(&self, uid: &str) -> Option<Endpoint> {
        self.probes.endpoint(uid).cloned()
    }

    /// Whether every server has answered a probe, or has failed to.
    pub(super) fn are_all_probed(&self) -> bool {
        self.probes.are_complete()
    }

    pub(super) fn due_probes(&mut self, now: Duration) -> impl Iterator<Item = Effect> {
        self.probes.take_due(now).into_iter().map(|(uid, endpoint)| Effect::Probe { uid, endpoint })
    }

    /// Takes the answer to a probe, and says whether the servers have to be judged again.
    pub(super) fn probed(
        &mut self,
        uid: &str,
        endpoint: &Endpoint,
        answer: Result<&Inventory, &Cause<ServerReason>>,
        sessions: usize,
        now: Duration,
    ) -> bool {
        self.probes.record(uid, endpoint, answer, sessions, now)
    }
}
