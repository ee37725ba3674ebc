//! What users do, and what goes wrong, as the seed has it.

use std::time::Duration;

use rand::prelude::*;
use serde_json::json;

use super::api_server::POOL;
use super::oracle::{CAPACITY, FAILOVER_AFTER};
use super::pods::NODES;
use super::world::{FAULTS_STOP, Message, World};
use crate::api::reason::{ConditionType, Named, ServerReason};
use crate::api::{Condition, ServerPoolSpec, SessionClaimSpec, SessionStatus};
use crate::control::records::{ClaimRecord, NodeRecord, PoolRecord, SessionRecord};
use crate::engine::{Demand, Point, Policy, Whereabouts};

const SESSIONS: usize = 7;

#[derive(Clone, Copy)]
enum Fault {
    Crash,
    CrashLoop,
    CrashProxy,
    FailCalls,
    Poison,
    Throttle,
    BadRollout,
    UndoRollout,
    FreezeNode,
    FailReadiness,
    ForceDelete,
    Evict,
    EndPod,
    Drain,
    Cordon,
    Rollout,
    Claim,
    RemakeSession,
    KillLeader,
    PauseLeader,
}

const FAULTS: &[Fault] = {
    use Fault::*;
    &[
        Crash,
        Crash,
        FreezeNode,
        FreezeNode,
        FailReadiness,
        ForceDelete,
        Evict,
        EndPod,
        Drain,
        Cordon,
        Rollout,
        Claim,
        RemakeSession,
        CrashLoop,
        CrashProxy,
        FailCalls,
        Poison,
        Throttle,
        Throttle,
        BadRollout,
        UndoRollout,
        KillLeader,
        KillLeader,
        PauseLeader,
        PauseLeader,
    ]
};

impl World {
    pub(super) fn set_up(&mut self) {
        let random = &mut self.network.random;
        let site =
            |node| json!({ "name": format!("{node}"), "location": { "x": 150 * node, "y": 0 } });
        let scaling = json!({ "workload": { "kind": "Deployment", "name": "rooms" }, "minReplicas": 2, "maxReplicas": 6, "shrinkAfter": "3s" });
        let spec = json!({
            "selector": {},
            "port": 1,
            "capacity": CAPACITY,
            "sites": (0..NODES).map(site).collect::<Vec<_>>(),
            "placement": { "algorithm": (["Greedy", "DTrackF", "Adaptive"].choose(random)), "moveCost": 1, "slot": "500ms" },
            "migration": { "handoff": { "port": 2 }, "maxPerServer": 2, "timeout": "2s", "failoverAfter": format!("{FAILOVER_AFTER:?}") },
            "scaling": random.random_bool(0.3).then_some(scaling),
        });
        let spec: ServerPoolSpec = serde_json::from_value(spec).unwrap();
        let policy = Policy { sample_size: 0, ..spec.to_policy().unwrap() };
        self.deployment.replicas =
            if spec.scaling.is_some() { random.random_range(2..6) } else { 3 };
        (self.deployment.has_gate, self.deployment.has_proxy) =
            (random.random(), random.random_bool(0.3));
        self.deployment.roll(&mut self.api, false);
        let (id, spec) = (self.api.pools.identity(POOL), Ok((spec, policy)));
        self.api.pools.put(PoolRecord {
            namespace: "default".to_owned(),
            id,
            spec,
            salvaged: None,
            labels: Default::default(),
            status: Default::default(),
        });
        for name in (0..NODES).map(|node| node.to_string()) {
            let id = self.api.nodes.identity(&name);
            self.api.nodes.put(NodeRecord { id, zone: Some(name), doomed: None });
        }
        for _ in 0..self.deployment.replicas {
            self.deployment.reconcile(&mut self.api, Duration::ZERO);
        }
        (0..SESSIONS).for_each(|number| self.edit_session(number, true));
        self.start_leader();
    }

    /// Clients ask every pod for their session by name, however out of date that address may be,
    /// and write to it if it is there. Now and then a session's users go elsewhere.
    pub(super) fn use_sessions(&mut self) {
        let (now, pause) = (self.network.now, self.network.millis(400));
        self.network.after(pause, Message::Clients);
        let running = self.deployment.pods.values_mut().filter(|pod| !pod.frozen.contains(&now));
        for process in running.filter_map(|pod| pod.process.as_mut()) {
            for name in
                self.api.sessions.objects.keys().filter(|_| self.network.random.random_bool(0.5))
            {
                if let Some((uid, epoch, log)) = process.ledger.active_state(name) {
                    log.push(self.oracle.acknowledge(uid, epoch.0));
                }
            }
        }
        if now < FAULTS_STOP {
            let number = self.network.random.random_range(0..SESSIONS);
            self.edit_session(number, false);
        } else {
            self.release_quarantined();
        }
    }

    fn release_quarantined(&mut self) {
        for (name, session) in self.api.sessions.objects.clone() {
            let conditions = &session.status.as_ref().unwrap().conditions;
            if !session.released
                && Condition::find(conditions, ConditionType::Quarantined).is_some()
            {
                self.api.sessions.edit(&name, |session| session.released = true);
                self.oracle.tally.quarantines += 1;
            }
        }
    }

    pub(super) fn fault(&mut self) {
        let (now, pause) = (self.network.now, self.network.millis(2000));
        let until = now + self.network.millis(8000);
        self.network.after(pause, Message::Fault);
        let random = &mut self.network.random;
        let Some((&number, pod)) = self.deployment.pods.iter_mut().choose(random) else { return };
        let leaders = (0..self.leaders.len()).filter(|&leader| self.leaders[leader].is_some());
        let leader = leaders.choose(random).unwrap();
        let (session, node) =
            (random.random_range(0..SESSIONS), random.random_range(0..NODES).to_string());
        match FAULTS.choose(random).unwrap() {
            Fault::Crash => pod.crash(now + (until - now) / 4),
            Fault::FreezeNode => pod.frozen = now..until,
            Fault::FailReadiness => pod.unready_until = until + (until - now),
            Fault::ForceDelete => self.deployment.remove(&mut self.api, number),
            Fault::Evict => self.deployment.delete(&mut self.api, number, now),
            Fault::EndPod => self.deployment.end(&mut self.api, number),
            Fault::Drain => self.set_drain(&number.to_string(), true),
            Fault::Cordon => self
                .api
                .nodes
                .edit(&node, |node| node.doomed = Some(ServerReason::NodeCordoned.because(""))),
            Fault::CrashLoop => pod.crashing_until = until,
            Fault::CrashProxy if self.deployment.has_proxy => {
                pod.proxy_down_until = now + (until - now) / 4
            }
            Fault::CrashProxy => {}
            Fault::FailCalls => pod.failing_until = until,
            Fault::Poison => self.poison = Some(format!("s{session}")),
            Fault::Throttle => self.throttled_until = now + (until - now) / 2,
            Fault::Rollout => drop(self.deployment.roll(&mut self.api, false)),
            Fault::BadRollout => {
                self.deployment.bad_revision = Some(self.deployment.roll(&mut self.api, false))
            }
            Fault::UndoRollout => drop(self.deployment.roll(&mut self.api, true)),
            Fault::Claim => self.claim(session, node),
            Fault::RemakeSession => self.edit_session(session, true),
            Fault::KillLeader => {
                self.leaders[leader] = None;
                self.start_leader();
            }
            Fault::PauseLeader => {
                self.leaders[leader].as_mut().unwrap().paused_until = until;
                self.start_leader();
            }
        }
    }

    pub(super) fn stop_faults(&mut self) {
        self.network.unreliability = 0.0;
        (self.poison, self.deployment.bad_revision) = (None, None);
        let last = self.leaders.iter().rposition(Option::is_some).unwrap();
        self.leaders[..last].fill_with(|| None);
        for node in 0..NODES {
            self.api.nodes.edit(&node.to_string(), |node| node.doomed = None);
        }
        for server in self.api.servers.objects.clone().keys() {
            self.set_drain(server, false);
        }
    }

    fn set_drain(&mut self, server: &str, drain: bool) {
        self.api.servers.edit(server, |server| server.spec.as_mut().unwrap().drain = drain);
    }

    fn claim(&mut self, session: usize, site: String) {
        let hold_for = Some(Duration::from_secs(2).into());
        let spec = Ok(SessionClaimSpec { session: format!("s{session}"), site, hold_for });
        let id = self.api.claims.identity(&format!("c{}", self.api.claims.objects.len()));
        self.api.claims.put(ClaimRecord { id, spec, status: Default::default() });
    }

    /// Moves a session's users, or makes it anew under the same name.
    fn edit_session(&mut self, number: usize, anew: bool) {
        let (name, sessions) = (format!("s{number}"), &mut self.api.sessions);
        let point = Point::plane(self.network.random.random_range(0.0..300.0), 0.0);
        let demand = Ok(Demand { whereabouts: Whereabouts::At(point), ..Demand::default() });
        if anew {
            sessions.delete(&name);
            let (id, status) = (sessions.identity(&name), Ok(SessionStatus::default()));
            sessions.put(SessionRecord {
                id,
                pool: POOL.into(),
                demand,
                status,
                wants: None,
                released: false,
                extras: None,
            });
        } else {
            sessions.edit(&name, |session| {
                (session.demand, session.id.generation) = (demand, session.id.generation + 1)
            });
        }
        self.last_write = self.network.now;
    }
}
