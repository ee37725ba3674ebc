//! Which servers a pool has, and how each of them is.
//!
//! [`ServerFacts`] are what Kubernetes says of a server. A probe is what the server says itself,
//! when it is asked for its inventory. [`ServerHealth`] is the verdict from both.

mod facts;
mod health;
mod probation;
mod probes;
mod revisions;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

pub use facts::{Selection, ServerFacts};
use health::Judge;
pub use health::ServerHealth;
pub use probation::Crash;
use probation::Records;
use probes::Probes;

use super::effect::{Effect, Endpoint};
use super::event::ProbeFailure;
use super::process::Process;
use super::sessions::Sessions;
use super::time::Now;
use crate::api::reason::ServerReason;
use crate::api::{Holder, MigrationPolicy, ServerPhase};
use crate::engine::{Offer, SessionId};
use crate::handoff::wire::{Changes, Inventory};

/// A pod that takes longer than this to start is not counted on.
const STARTING: Duration = Duration::from_mins(5);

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
            has_ended: self.facts.ended,
        }
    }

    pub(super) fn offer(&self) -> Offer {
        let ServerHealth { availability, session_limit, .. } = self.health;
        Offer { availability, session_limit, ..self.facts.offer.clone() }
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
    records: Records,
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

    /// The name of a pod whose sessions would be lost if it were deleted now: the other servers
    /// have no room for them, and its controller makes no new pod until this one has gone.
    pub fn undrainable<'a>(&self, sessions: &'a Sessions) -> Option<&'a str> {
        let replaced_late = self.iter().filter(|server| {
            let facts = &server.facts;
            facts.pod.is_some()
                && facts.endpoint.is_some()
                && facts.revision().is_none_or(|revision| !revision.is_replica_set)
        });
        sessions.undrainable(replaced_late.map(ServerView::uid))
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
        now: Now,
    ) -> Vec<Crash> {
        let mut verdicts =
            self.judge.judge(&self.facts, &self.probes, occupied, rules, now.elapsed);
        let all = self.facts.iter().zip(&mut verdicts);
        let crashes = self
            .records
            .review(all.map(|(facts, health)| (facts, self.probes.of(facts), health)), now);
        let views = self.facts.iter().cloned().zip(verdicts);
        self.views = views.map(|(facts, health)| ServerView { facts, health }).collect();
        crashes
    }

    /// Whether a verdict can change by the mere passing of time.
    pub(super) fn is_counting_down(&self) -> bool {
        self.judge.is_counting_down() || self.records.is_counting_down()
    }

    pub(super) fn get(&self, uid: &str) -> Option<&ServerView> {
        self.iter().find(|server| server.uid() == uid)
    }

    /// A session has been activated on the server with this UID.
    pub(super) fn arrived(&mut self, uid: &str) {
        self.records.arrived(uid);
    }

    /// That server has failed to take a session. Says whether the servers have to be judged again.
    pub(super) fn arrival_failed(
        &mut self,
        uid: &str,
        session: SessionId,
        cause: &str,
        now: Duration,
    ) -> bool {
        self.records.arrival_failed(uid, session, cause, now)
    }

    /// Has that server asked for its inventory now, if it seemed well.
    pub(super) fn probe_soon(&mut self, uid: &str, now: Duration) {
        self.probes.probe_soon(uid, now);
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

    pub(super) fn due_probes(&mut self, now: Duration) -> Vec<Effect> {
        self.probes.take_due(now)
    }

    /// Takes what a server says has changed, and returns the next question for it.
    pub(super) fn changed(
        &mut self,
        uid: &str,
        changes: Option<&Changes>,
        now: Duration,
    ) -> Option<Effect> {
        self.probes.changed(uid, changes, now)
    }

    /// Whether a pod that was made a short while ago has yet to take sessions for the first time.
    pub(super) fn any_starting(&self, now: Timestamp) -> bool {
        self.iter().any(|ServerView { facts, health }| {
            let is_young = facts
                .pod
                .as_ref()
                .is_some_and(|pod| now.duration_since(pod.facts.created).unsigned_abs() < STARTING);
            let is_on_its_way = matches!(
                health.cause.reason,
                ServerReason::PodNotReady
                    | ServerReason::Registering
                    | ServerReason::Probing
                    | ServerReason::HandoffUnreachable
            );
            is_young && is_on_its_way && health.probation.is_none() && !facts.is_deleting()
        })
    }

    /// Takes the answer to a probe, and says whether the servers have to be judged again.
    pub(super) fn probed(
        &mut self,
        uid: &str,
        endpoint: &Endpoint,
        answer: Result<&Inventory, &ProbeFailure>,
        sessions: usize,
        now: Duration,
    ) -> bool {
        self.probes.record(uid, endpoint, answer, sessions, now)
    }
}
