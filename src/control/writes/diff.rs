//! Compares what should be stored with what the cache has.
//!
//! Nothing is remembered from one diff to the next, so a write that fails, or that somebody
//! undoes, is simply found again.

use std::collections::HashMap;

use jiff::Timestamp;

use super::Urgency;
use crate::api::reason::{
    ConditionType, LoadReason, Named, PoolReason, ScalingReason, ServerReason,
};
use crate::api::{
    Condition, Conditions, ServerPhase, ServerPoolStatus, ServerSpec, ServerStatus, SessionPhase,
};
use crate::control::effect::ObjectWrite;
use crate::control::readiness::ReadinessGates;
use crate::control::records::{Identity, Objects, PodRecord, PoolRecord, ServerRecord};
use crate::control::scaling::{RETIRING, Scaling};
use crate::control::servers::{ServerFacts, ServerView, Servers};
use crate::control::sessions::Sessions;
use crate::engine::Usage;

type Wanted = (Urgency, ObjectWrite);

pub struct Diff<'a> {
    /// The pool's.
    pub name: &'a str,
    pub objects: &'a Objects,
    pub servers: &'a Servers,
    /// `None` until the pool has had a usable spec.
    pub sessions: Option<&'a Sessions>,
    pub readiness: &'a ReadinessGates,
    pub scaling: &'a Scaling,
    pub now: Timestamp,
}

impl Diff<'_> {
    pub fn writes(&self) -> Vec<Wanted> {
        let pool = self.objects.pool.as_deref();
        let mut writes = Vec::from_iter(pool.and_then(|pool| self.pool_status(pool)));
        if self.sessions.is_none() {
            return writes;
        }
        let by_uid: HashMap<_, _> = self.servers.iter().map(|view| (view.uid(), view)).collect();
        for server in self.objects.servers.values().filter(|server| *server.pool == *self.name) {
            writes.extend(match by_uid.get(server.pod_uid.as_deref().unwrap_or(&server.id.uid)) {
                Some(view) => self.server_status(server, view),
                None => self.stray(server),
            });
        }
        for view in self.servers.iter() {
            let pod = self.objects.pods.get(view.name());
            if let Some(pod) = pod.filter(|pod| *pod.id.uid == *view.uid()) {
                writes
                    .extend(self.apply_server(&view.facts, pod).map(|write| (Urgency::Now, write)));
                writes.extend(mark_pod(
                    pod,
                    self.usage(view),
                    self.scaling.retiring().contains(view.uid()),
                ));
            }
        }
        writes
    }

    fn usage(&self, view: &ServerView) -> Usage {
        self.sessions.map(|sessions| sessions.usage(view.uid())).unwrap_or_default()
    }

    fn apply_server(&self, facts: &ServerFacts, pod: &PodRecord) -> Option<ObjectWrite> {
        let labels = &pod.facts.labels;
        if let Some(server) = self.objects.servers.get(&pod.id.name) {
            let spec = server.spec.as_ref().ok();
            let spec = spec.filter(|spec| spec.pool == self.name && spec.pod_name.is_some())?;
            let up_to_date = ServerSpec { cordon: false, drain: false, ..spec.clone() }
                == facts.spec
                && server.pod_labels.iter().eq(labels.keys())
                && labels.iter().all(|(key, value)| server.labels.get(key) == Some(value));
            // One that an earlier pod of this name left behind is deleted first, cordon and all.
            if server.pod_uid.as_deref().is_some_and(|owner| up_to_date || *owner != *pod.id.uid) {
                return None;
            }
        }
        let spec = Box::new(facts.spec.clone());
        Some(ObjectWrite::ApplyServer { pod: pod.id.clone(), labels: labels.clone(), spec })
    }

    /// A Server that names this pool but is none of its servers.
    fn stray(&self, server: &ServerRecord) -> Option<Wanted> {
        let cause = match (&server.pod_uid, &self.objects.pool) {
            (Some(uid), _) => {
                let pod = self.objects.pods.get(&server.id.name);
                let seen = pod.is_some_and(|pod| *pod.id.uid == **uid);
                let unless_pod = (!seen).then(|| uid.clone());
                return Some((
                    Urgency::Now,
                    ObjectWrite::DeleteServer { server: server.id.clone(), unless_pod },
                ));
            }
            (None, None) => ServerReason::PoolNotFound.because(format!(
                "there is no ServerPool {:?} in this namespace: create it",
                self.name
            )),
            (None, Some(_)) => ServerReason::PodNotSelected.because(
                "Sojourn makes the Servers of pods itself: give this one an address, or delete it",
            ),
        };
        let mut status = ServerStatus {
            phase: Some(ServerPhase::NotReady),
            conditions: server.status.conditions.clone(),
            ..ServerStatus::default()
        };
        self.conditions(&mut status.conditions, &server.id).set(ConditionType::Ready, false, cause);
        (status != server.status)
            .then(|| (Urgency::Now, ObjectWrite::ServerStatus(server.id.clone(), status)))
    }

    fn server_status(&self, server: &ServerRecord, view: &ServerView) -> Option<Wanted> {
        let (usage, old, ServerView { facts, health }) = (self.usage(view), &server.status, view);
        let fleet =
            self.objects.pool.as_ref().and_then(|pool| pool.spec.as_ref().ok()?.0.fleet.as_ref());
        let is_mobile = fleet.is_some_and(|fleet| fleet.speed.is_some());
        let position = self.scaling.positions().get(view.uid()).copied().map(Into::into);
        let mut status = ServerStatus {
            phase: Some(health.phase),
            address: facts.address.clone(),
            // A new leader carries on from the stored one.
            position: if is_mobile { position.or(old.position) } else { position },
            capacity: facts.offer.capacity.map(|limit| limit.get()),
            ..old.clone()
        };
        let mut conditions = self.conditions(&mut status.conditions, &server.id);
        conditions.set(
            ConditionType::Ready,
            health.phase == ServerPhase::Ready,
            health.cause.clone(),
        );
        if facts.drain.is_some() || health.phase == ServerPhase::Draining {
            let empty = usage == Usage::default();
            let cause = match usage.pinned {
                _ if empty => LoadReason::Empty.because(""),
                0 if self
                    .sessions
                    .is_some_and(|sessions| sessions.has_nowhere_to_drain(view.uid())) =>
                {
                    LoadReason::SessionsRemain
                        .because("there is nowhere to go: add a server, or make room on one")
                }
                0 => LoadReason::SessionsRemain
                    .because("its sessions move as other servers have room for them"),
                _ => LoadReason::SessionsPinned.because("it has sessions with movable: Never"),
            };
            conditions.set(ConditionType::Drained, empty, cause);
        } else {
            conditions.remove(ConditionType::Drained);
        }
        conditions.flag(ConditionType::OnProbation, health.probation.clone());
        let over = facts.offer.capacity.is_some_and(|capacity| usage.load > capacity);
        let excess = "it takes no more, and the excess moves off when there is room";
        conditions.flag(
            ConditionType::OverCapacity,
            over.then(|| LoadReason::OverCapacity.because(excess)),
        );

        let urgency = if status == *old { Urgency::OnlyCounts } else { Urgency::Now };
        status.sessions = usage.sessions as u32;
        status.load = usage.load.get();
        (status != *old).then(|| (urgency, ObjectWrite::ServerStatus(server.id.clone(), status)))
    }

    fn pool_status(&self, pool: &PoolRecord) -> Option<Wanted> {
        let ready = self.servers.count(ServerPhase::Ready) as u32;
        let mut status = ServerPoolStatus {
            servers: self.servers.iter().len() as u32,
            ready_servers: ready,
            ..pool.status.clone()
        };
        let mut conditions = self.conditions(&mut status.conditions, &pool.id);
        let cause = match (&pool.spec, self.servers.iter().next()) {
            (Err(problem), _) => PoolReason::InvalidSpec.because(problem),
            _ if ready > 0
                || self
                    .servers
                    .iter()
                    .any(|view| view.facts.doomed.as_ref() == Some(&view.health.cause)) =>
            {
                PoolReason::Ready.because("")
            }
            (_, Some(view)) => PoolReason::NoReadyServers.because(format!(
                "no server is ready; {}: {}",
                view.name(),
                view.health.cause.message
            )),
            (_, None) => PoolReason::NoServers
                .because("no pod matches spec.selector, and no Server names this pool"),
        };
        conditions.set(ConditionType::Ready, cause.reason == PoolReason::Ready, cause);
        let held = "most servers with sessions are unready at once, so none is presumed dead; delete the pods or hand-written Servers of those that are";
        let held =
            self.servers.is_failover_held().then(|| PoolReason::MostServersUnready.because(held));
        conditions.flag(ConditionType::FailoverHeld, held);
        conditions.flag(ConditionType::RolloutHeld, self.readiness.holding().cloned());
        let undrainable =
            self.sessions.and_then(|sessions| self.servers.undrainable(sessions)).map(|pod| {
                let cure =
                    "it is replaced only after it has gone, so add pods or set migration.overflow";
                PoolReason::PoolTooFull.because(format!(
                    "the other servers have no room for the sessions of {pod}; {cure}"
                ))
            });
        conditions.flag(ConditionType::NoRoomToDrain, undrainable);
        let spec = pool.spec.as_ref().ok().map(|(spec, _)| spec);
        conditions.flag_unused(
            spec.and_then(|spec| Some((spec.unused_field()?, spec.placement.algorithm))),
        );
        let left_out = self.servers.left_out().map(|pod| {
            let cause = "a Server of its name belongs to another pool, or was written by hand";
            PoolReason::NameTaken.because(format!("the pod {pod} is left out: {cause}"))
        });
        conditions.flag(ConditionType::PodLeftOut, left_out);
        let has_workloads = spec.is_some_and(|spec| {
            spec.scaling.as_ref().is_some_and(|rules| rules.workload.is_some())
                || spec.fleet.as_ref().is_some_and(|fleet| fleet.servers.is_some())
        });
        match self.scaling.outcome() {
            Some(Ok(())) => conditions.set(
                ConditionType::Scalable,
                true,
                ScalingReason::WorkloadFound.because(""),
            ),
            Some(Err(cause)) => conditions.set(ConditionType::Scalable, false, cause),
            None if has_workloads => {}
            None => conditions.remove(ConditionType::Scalable),
        }

        let urgency = if status == pool.status { Urgency::OnlyCounts } else { Urgency::Now };
        if let Some(sessions) = self.sessions {
            status.sessions =
                SessionPhase::ALL.map(|phase| sessions.count(phase) as u32).iter().sum();
            status.pending_sessions = sessions.count(SessionPhase::Pending) as u32;
        }
        (status != pool.status).then(|| (urgency, ObjectWrite::PoolStatus(pool.id.clone(), status)))
    }

    fn conditions<'a>(&self, list: &'a mut Vec<Condition>, of: &Identity) -> Conditions<'a> {
        Conditions { list, generation: of.generation, now: self.now }
    }
}

/// Tells Kubernetes which pods are dear to delete, and lets a disruption budget find those that
/// must not be evicted.
fn mark_pod(pod: &PodRecord, usage: Usage, retiring: bool) -> Option<Wanted> {
    let pinned = usage.pinned > 0;
    let cost = if pinned { 1_000_000_000 } else { 0 } + usage.sessions.min(1_000_000_000) as i64;
    let deletion_cost = if retiring { RETIRING } else { cost };
    // Every node's kubelet and proxy hear of a change to a pod, so small ones are not worth telling.
    let stored = pod.deletion_cost.unwrap_or(0);
    let drifted = (deletion_cost - stored).unsigned_abs() > usage.sessions as u64 / 20;
    let only_counts = pinned == pod.pinned && retiring == (stored == RETIRING);
    let urgency = if only_counts { Urgency::OnlyCounts } else { Urgency::Now };
    ((drifted || pinned != pod.pinned) && !pod.facts.deleting)
        .then(|| (urgency, ObjectWrite::MarkPod { pod: pod.id.clone(), pinned, deletion_cost }))
}
