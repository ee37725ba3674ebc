//! Finds the chores that are to be done.
//!
//! Each round compares what should be stored with what the cache has, so a write that fails, or
//! that somebody undoes, is simply found again.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::json;

use super::chores::{Chore, Urgency};
use super::health::Standing;
use super::roster::{Seat, Why};
use super::scaler::RETIRING;
use super::sizing::Sizing;
use crate::api::{
    Conditions, ServerPhase, ServerPoolStatus, ServerSpec, ServerStatus, SessionPhase, keys,
};
use crate::engine::Usage;
use crate::operator::coordinator::Coordinator;
use crate::operator::records::{Identity, PoolRecord, ServerRecord};
use crate::operator::store::Namespace;
use crate::operator::workloads::PodRecord;

/// What a round of chores is worked out from.
pub struct Survey<'a> {
    pub name: &'a str,
    pub pool: Option<&'a PoolRecord>,
    pub namespace: &'a Namespace,
    pub standings: &'a [Standing],
    pub taken: &'a [Arc<str>],
    pub failover_held: bool,
    pub sizing: &'a Sizing,
    pub coordinator: Option<&'a Coordinator>,
    pub now: Timestamp,
}

impl Survey<'_> {
    pub fn chores(&self) -> Vec<(Urgency, Chore)> {
        let mut chores = Vec::from_iter(self.pool.and_then(|pool| self.pool_status(pool)));
        if self.pool.is_some() && self.coordinator.is_none() {
            return chores;
        }
        let seats: HashMap<_, _> = self
            .standings
            .iter()
            .map(|standing| (standing.seat.holder.uid.as_str(), standing))
            .collect();
        for server in self.namespace.servers.iter().filter(|server| *server.pool == *self.name) {
            let uid = server.pod_uid.as_deref().unwrap_or(&server.id.uid);
            chores.extend(match seats.get(uid) {
                Some(standing) => self.server_status(server, standing),
                None => self.stray(server),
            });
        }
        for Standing { seat, .. } in self.standings {
            if let Some(pod) = self
                .namespace
                .pods
                .get(&seat.holder.name)
                .filter(|pod| *pod.id.uid == seat.holder.uid)
            {
                chores.extend(self.make_server(seat, pod).map(|chore| (Urgency::Now, chore)));
                chores.extend(mark_pod(
                    pod,
                    self.usage(seat),
                    self.sizing.retiring().contains(&seat.holder.uid),
                ));
            }
        }
        chores
    }

    fn usage(&self, seat: &Seat) -> Usage {
        self.coordinator.map(|coordinator| coordinator.usage(&seat.holder.uid)).unwrap_or_default()
    }

    fn make_server(&self, seat: &Seat, pod: &PodRecord) -> Option<Chore> {
        let copied = pod.facts.labels.keys().map(String::as_str).collect::<Vec<_>>().join(",");
        if let Some(server) = self.namespace.servers.get(&pod.id.name) {
            let spec = server
                .spec
                .as_ref()
                .ok()
                .filter(|spec| spec.pool == self.name && spec.pod_name.is_some())?;
            let up_to_date = ServerSpec { cordon: false, drain: false, ..spec.clone() }
                == seat.spec
                && server.pod_labels == copied
                && pod
                    .facts
                    .labels
                    .iter()
                    .all(|(key, value)| server.labels.get(key) == Some(value));
            // One that an earlier pod of this name left behind is deleted first, cordon and all.
            if server.pod_uid.as_deref().is_some_and(|owner| up_to_date || *owner != *pod.id.uid) {
                return None;
            }
        }
        let server = json!({
            "apiVersion": "sojourn.dev/v1alpha1",
            "kind": "Server",
            "metadata": {
                "name": pod.id.name,
                "labels": pod.facts.labels,
                "annotations": { keys::POD_LABELS: copied },
                "ownerReferences": [{ "apiVersion": "v1", "kind": "Pod", "name": pod.id.name, "uid": pod.id.uid }],
            },
            "spec": seat.spec,
        });
        Some(Chore::MakeServer(pod.id.clone(), server))
    }

    /// A Server of this pool that is none of its members.
    fn stray(&self, server: &ServerRecord) -> Option<(Urgency, Chore)> {
        let why = match (&server.pod_uid, self.pool) {
            (Some(uid), _) => {
                let seen = self
                    .namespace
                    .pods
                    .get(&server.id.name)
                    .is_some_and(|pod| *pod.id.uid == **uid);
                return Some((
                    Urgency::Now,
                    Chore::DeleteServer(server.id.clone(), (!seen).then(|| uid.clone())),
                ));
            }
            (None, None) => (
                "PoolNotFound",
                format!("there is no ServerPool {:?} in this namespace: create it", self.name),
            ),
            (None, Some(_)) => (
                "PodNotSelected",
                "Sojourn makes the Servers of pods itself: give this one an address, or delete it"
                    .to_owned(),
            ),
        };
        let mut status = ServerStatus {
            phase: Some(ServerPhase::NotReady),
            conditions: server.status.conditions.clone(),
            ..ServerStatus::default()
        };
        self.conditions(&mut status.conditions, &server.id).set("Ready", false, why.0, why.1);
        (status != server.status)
            .then(|| (Urgency::Now, Chore::ServerStatus(server.id.clone(), status)))
    }

    fn server_status(
        &self,
        server: &ServerRecord,
        Standing { seat, phase, why, .. }: &Standing,
    ) -> Option<(Urgency, Chore)> {
        let (usage, old) = (self.usage(seat), &server.status);
        let fleet = self.pool.and_then(|pool| pool.spec.as_ref().ok()?.0.fleet.as_ref());
        let is_mobile = fleet.is_some_and(|fleet| fleet.speed.is_some());
        let mut status = ServerStatus {
            phase: Some(*phase),
            address: seat.address.clone(),
            // A new leader carries on from the stored one.
            position: self
                .sizing
                .position(&seat.holder.uid)
                .map(Into::into)
                .or(old.position.filter(|_| is_mobile)),
            capacity: seat.offer.capacity.map(|limit| limit.get()),
            ..old.clone()
        };
        let mut conditions = self.conditions(&mut status.conditions, &server.id);
        conditions.set("Ready", *phase == ServerPhase::Ready, why.0, why.1.clone());
        match (seat.drain.is_some() || *phase == ServerPhase::Draining, usage) {
            (false, _) => conditions.flag("Drained", None),
            (true, usage) if usage == Usage::default() => {
                conditions.set("Drained", true, "Empty", "")
            }
            (true, Usage { pinned: 1.., .. }) => conditions.set(
                "Drained",
                false,
                "SessionsPinned",
                "it has sessions with movable: Never",
            ),
            (true, _) => conditions.set(
                "Drained",
                false,
                "SessionsRemain",
                "its sessions move as other servers have room for them",
            ),
        }
        let over = seat.offer.capacity.is_some_and(|capacity| usage.load > capacity);
        conditions.flag(
            "OverCapacity",
            over.then(|| {
                (
                    "OverCapacity",
                    "it takes no more, and the excess moves off when there is room".to_owned(),
                )
            }),
        );
        let urgency = if status == *old { Urgency::OnlyCounts } else { Urgency::Now };
        status.sessions = usage.sessions as u32;
        status.load = usage.load.get();
        (status != *old).then(|| (urgency, Chore::ServerStatus(server.id.clone(), status)))
    }

    fn pool_status(&self, pool: &PoolRecord) -> Option<(Urgency, Chore)> {
        let ready =
            self.standings.iter().filter(|standing| standing.phase == ServerPhase::Ready).count()
                as u32;
        let mut status = ServerPoolStatus {
            servers: self.standings.len() as u32,
            ready_servers: ready,
            ..pool.status.clone()
        };
        let mut conditions = self.conditions(&mut status.conditions, &pool.id);
        let problem: Option<Why> = match (&pool.spec, self.standings.first()) {
            (Err(problem), _) => Some(("InvalidSpec", problem.clone())),
            _ if ready > 0 => None,
            (_, Some(Standing { seat, why, .. })) => Some((
                "NoReadyServers",
                format!("no server is ready; {}: {}", seat.holder.name, why.1),
            )),
            (_, None) => Some((
                "NoServers",
                "no pod matches spec.selector, and no Server names this pool".to_owned(),
            )),
        };
        let (reason, message) = problem.clone().unwrap_or(("Ready", String::new()));
        conditions.set("Ready", problem.is_none(), reason, message);
        let held = "most servers with sessions are unready at once, so none is presumed dead; delete those that are";
        conditions.flag(
            "FailoverHeld",
            self.failover_held.then(|| ("MostServersUnready", held.to_owned())),
        );
        let unused = pool
            .spec
            .as_ref()
            .ok()
            .and_then(|(spec, policy)| Some((spec.unused_field()?, policy.algorithm)));
        conditions.flag_unused(unused);
        let taken = self.taken.first().map(|pod| ("NameTaken", format!("the pod {pod} is left out: a Server of its name belongs to another pool, or was written by hand")));
        conditions.flag("PodLeftOut", taken);
        match &self.sizing.outcome() {
            Some(Ok(())) => conditions.set("Scalable", true, "WorkloadFound", ""),
            Some(Err((reason, message))) => {
                conditions.set("Scalable", false, reason, message.clone())
            }
            None if pool.spec.as_ref().is_ok_and(|(spec, _)| {
                spec.scaling.as_ref().is_some_and(|rules| rules.workload.is_some())
                    || spec.fleet.as_ref().is_some_and(|fleet| fleet.servers.is_some())
            }) => {}
            None => conditions.flag("Scalable", None),
        }

        let urgency = if status == pool.status { Urgency::OnlyCounts } else { Urgency::Now };
        if let Some(coordinator) = self.coordinator {
            status.sessions =
                SessionPhase::ALL.map(|phase| coordinator.sessions_in(phase) as u32).iter().sum();
            status.pending_sessions = coordinator.sessions_in(SessionPhase::Pending) as u32;
        }
        (status != pool.status).then(|| (urgency, Chore::PoolStatus(pool.id.clone(), status)))
    }

    fn conditions<'a>(
        &self,
        list: &'a mut Vec<crate::api::Condition>,
        of: &Identity,
    ) -> Conditions<'a> {
        Conditions { list, generation: of.generation, now: self.now }
    }
}

/// Tells Kubernetes which pods are dear to delete, and lets a disruption budget find those that
/// must not be evicted.
fn mark_pod(pod: &PodRecord, usage: Usage, retiring: bool) -> Option<(Urgency, Chore)> {
    let pinned = usage.pinned > 0;
    let cost = if pinned { 1_000_000_000 } else { 0 } + usage.sessions.min(1_000_000_000) as i64;
    let cost = if retiring { RETIRING } else { cost };
    // Every node's kubelet and proxy hear of a change to a pod, so small ones are not worth telling.
    let stored = pod.deletion_cost.unwrap_or(0);
    let drifted = (cost - stored).unsigned_abs() > usage.sessions as u64 / 20;
    let patch = json!({ "metadata": {
        "uid": pod.id.uid,
        "labels": { keys::PINNED: pinned.then_some("true") },
        "annotations": { keys::DELETION_COST: cost.to_string() },
    } });
    let urgency = if pinned == pod.pinned && retiring == (stored == RETIRING) {
        Urgency::OnlyCounts
    } else {
        Urgency::Now
    };
    ((drifted || pinned != pod.pinned) && !pod.facts.deleting)
        .then(|| (urgency, Chore::MarkPod(pod.id.clone(), patch)))
}
