//! What users do, and what goes wrong, as the seed has it.

use std::time::Duration;

use rand::prelude::*;
use serde_json::json;

use super::api_server::POOL;
use super::copies::{CopyId, header};
use super::gateway::Gateway;
use super::oracle::{CAPACITY, FAILOVER_AFTER};
use super::pods::NODES;
use super::store::{Done, Owner};
use super::world::{FAULTS_STOP, Message, Phase, Sabotage, World};
use crate::api::reason::{ConditionType, Named, ServerReason};
use crate::api::{Condition, ServerPoolSpec, SessionClaimSpec, SessionStatus};
use crate::control::records::{ClaimRecord, Extras, NodeRecord, PoolRecord, SessionRecord};
use crate::engine::{Demand, Point, Policy, Whereabouts};
use crate::handoff::{Saving, folder};

/// A session's number is its key.
pub const NAMES: [&str; 7] = ["s0", "s1", "s2", "s3", "s4", "s5", "s6"];
const SESSIONS: usize = NAMES.len();
/// With a store, the keys from this one on are seldom used, and fall asleep.
const FIRST_QUIET: usize = 2;
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// Clients go on until then.
const CLIENTS_STOP: Duration = Duration::from_secs(23);

/// How a seed's pool is set up.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub saving: Option<Saving>,
    /// Load is measured, and this key has more connections than a server's capacity.
    pub crowded: Option<usize>,
}

impl Setup {
    pub fn choose(random: &mut impl Rng, sabotage: Sabotage) -> Self {
        use Sabotage::*;
        let by_interval = Saving::Every(Duration::from_secs(random.random_range(1..4)));
        let any =
            *[Option::None, Some(by_interval), Some(Saving::BeforeReply)].choose(random).unwrap();
        let saving = match sabotage {
            None | ClosesOneByOne => any,
            NoEpochCheck | NoInstanceCheck | UnconditionalWrites | NoWayBack | NoFence => {
                Option::None
            }
            NoLastSave | BuriesEvidence | ConfirmsEarly | NoTombstone => Some(by_interval),
            TrustsConflicts | TrustsTheServer | SocketsDoNotWait => Some(Saving::BeforeReply),
        };
        Self { saving, crowded: (saving.is_some() && random.random_ratio(1, 4)).then_some(1) }
    }
}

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

/// What can go wrong with a store, or with a server that is up.
#[derive(Clone, Copy)]
enum DataFault {
    StoreAway,
    SlowSaves,
    DeleteSession,
    Finish,
    Forget,
    ServerForgets,
    WorkerRestarts,
    ServerKeepsStates,
    ServerRefusesSaves,
}

const DATA_FAULTS: &[DataFault] = {
    use DataFault::*;
    &[
        StoreAway,
        SlowSaves,
        DeleteSession,
        DeleteSession,
        Finish,
        Forget,
        ServerForgets,
        WorkerRestarts,
        ServerKeepsStates,
        ServerRefusesSaves,
    ]
};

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
            "loadFrom": if self.setup.crowded.is_some() { "Connections" } else { "Spec" },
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
        self.store.unreliability = *[0.0, 0.0, 0.0, 0.01, 0.1].choose(random).unwrap();
        self.oracle.has_store = self.setup.saving.is_some();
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
        let is_active = now < CLIENTS_STOP;
        self.run_gateway(is_active);
        for (key, name) in NAMES.into_iter().enumerate() {
            let is_reading = self.phase == Phase::Reading;
            let chance = if self.falls_asleep(key) { 0.04 } else { 0.5 };
            let is_wanted = is_reading || is_active && self.network.random.random_bool(chance);
            if self.api.sessions.get(name).is_none() && (is_wanted || Gateway::keeps_awake(key)) {
                self.edit_session(key, true);
            }
            if !is_wanted {
                continue;
            }
            for copy in self.serving(key) {
                let changes = !is_reading && self.network.random.random_ratio(9, 10);
                let change = changes.then(|| self.promises.new_change());
                self.request(copy, change);
            }
        }
        if now < FAULTS_STOP {
            let number = self.network.random.random_range(0..SESSIONS);
            self.edit_session(number, false);
        } else {
            self.release_quarantined();
        }
    }

    fn falls_asleep(&self, key: usize) -> bool {
        self.setup.saving.is_some() && key >= FIRST_QUIET && self.phase != Phase::Reading
    }

    /// The copies that would answer a client who asks for this key.
    fn serving(&self, key: usize) -> Vec<CopyId> {
        let answers = |&id: &CopyId| {
            let copy = &self.copies[id];
            copy.origin.key == key
                && copy.takes_input()
                && self.frozen_until(copy.pod).is_none()
                && self.is_running(id)
        };
        self.live.iter().copied().filter(answers).collect()
    }

    /// What is wrong with a key, once the faults have stopped.
    pub(super) fn unsettled_key(&self) -> Option<String> {
        for (key, name) in NAMES.into_iter().enumerate() {
            if self.falls_asleep(key) && self.api.sessions.get(name).is_some() {
                return Some(format!("{name} is idle, and does not fall asleep"));
            }
            let copies = self.serving(key).into_iter().map(|copy| &self.copies[copy]);
            let is_read = copies
                .clone()
                .any(|copy| self.promises.has_told(copy) && !self.promises.is_removed(copy));
            if self.phase == Phase::Reading && !is_read {
                return Some(format!("{name} cannot be read"));
            }
            let restored = copies.filter_map(|copy| copy.measures(self.network.now).restored);
            if restored.into_iter().any(|restored| restored.lost) {
                return Some(format!("the loss of {name} is never recorded"));
            }
        }
        None
    }

    fn data_fault(&mut self, number: usize, key: usize, until: Duration) {
        let now = self.network.now;
        let copy = self.serving(key).pop();
        let pod = self.deployment.pods.get_mut(&number).unwrap();
        match (DATA_FAULTS.choose(&mut self.network.random).unwrap(), copy) {
            (DataFault::StoreAway, _) => self.store.away_until = until,
            (DataFault::SlowSaves, _) => self.store.slow_until = now + (until - now) / 2,
            (DataFault::DeleteSession, _) => self.delete_session(key),
            (DataFault::Finish, Some(copy)) => self.finish(copy),
            (DataFault::Forget, _) => self.forget(key),
            (DataFault::ServerForgets, Some(copy))
                if self.sabotage == Sabotage::TrustsTheServer =>
            {
                self.copies[copy].state.log.clear();
            }
            (DataFault::ServerForgets, Some(copy)) => {
                self.lose(copy);
                self.disown(copy);
            }
            (DataFault::WorkerRestarts, _) if !pod.frozen.contains(&now) => self.start_over(number),
            (DataFault::ServerKeepsStates, _) => pod.stateless_until = now + (until - now) / 2,
            (DataFault::ServerRefusesSaves, _) => pod.refusing_until = until,
            (DataFault::Finish | DataFault::ServerForgets | DataFault::WorkerRestarts, _) => {}
        }
    }

    fn forget(&mut self, key: usize) {
        let (now, lives) = (self.network.now, self.promises.removal_began(key));
        if self.sabotage == Sabotage::NoTombstone {
            self.store.folders.remove(&key);
            return self.promises.removal_ended(key, &lives, true, now);
        }
        let remote = self.store.remote.clone();
        let forget = async move {
            Done::Forgotten(folder::forget(&remote, &header(key, now)).await.is_ok())
        };
        self.start_job(key, Owner::Command(lives), forget);
    }

    fn delete_session(&mut self, key: usize) {
        self.api.sessions.delete(NAMES[key]);
        self.promises.deleted(key);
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
        if self.setup.saving.is_some() && random.random_ratio(2, 5) {
            return self.data_fault(number, session, until);
        }
        match FAULTS.choose(random).unwrap() {
            Fault::Crash => pod.crash(now + (until - now) / 4),
            Fault::FreezeNode => {
                pod.frozen = now..until;
                for &copy in self.live.iter().filter(|&&copy| self.copies[copy].pod == number) {
                    self.promises.stopped(self.copies[copy].origin.key, now..until);
                }
            }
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
        self.phase = Phase::Settling;
        (self.network.unreliability, self.store.unreliability) = (0.0, 0.0);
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
        let idle_timeout = self.falls_asleep(number).then_some(IDLE_TIMEOUT);
        if anew {
            self.delete_session(number);
        }
        let (name, sessions) = (NAMES[number], &mut self.api.sessions);
        let point = Point::plane(self.network.random.random_range(0.0..300.0), 0.0);
        let demand = Ok(Demand { whereabouts: Whereabouts::At(point), ..Demand::default() });
        if anew {
            let (id, status) = (sessions.identity(name), Ok(SessionStatus::default()));
            sessions.put(SessionRecord {
                id,
                pool: POOL.into(),
                demand,
                status,
                wants: None,
                released: false,
                extras: Some(Box::new(Extras { idle_timeout, ..Extras::default() })),
            });
        } else {
            sessions.edit(name, |session| {
                (session.demand, session.id.generation) = (demand, session.id.generation + 1)
            });
        }
        self.last_write = self.network.now;
    }
}
