//! The store, the pods, the users and the faults.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::prelude::*;

use super::leader::Leader;
use super::network::Network;
use super::oracle::{Oracle, Tally};
use crate::api::{Holder, SessionStatus};
use crate::engine::{Algorithm, Demand, Point, Whereabouts};
use crate::handoff::ledger::{Ledger, Work};
use crate::handoff::wire::{Call, Inventory, Verb};
use crate::operator::coordinator::{Effect, Now, Request, Ticket, Written};
use crate::operator::records::{Identity, SessionRecord, Version};

const SESSIONS: usize = 7;
const PODS: usize = 3;
const FAULTS_STOP: Duration = Duration::from_secs(20);
const GIVE_UP: Duration = Duration::from_secs(200);
/// Longer than any message is delayed, or any party paused.
const CALM: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    None,
    NoEpochCheck,
    NoInstanceCheck,
    UnconditionalWrites,
}

pub type Sessions = BTreeMap<Arc<str>, Arc<SessionRecord>>;

pub struct Pod {
    pub exists: bool,
    pub instance: String,
    pub ledger: Ledger<Vec<u64>>,
    paused_until: Duration,
}

/// Who to answer, if anyone.
type Caller = Option<(usize, Ticket)>;

#[derive(Clone, Debug)]
enum Message {
    Fault,
    Use,
    Write(usize, Ticket, Identity, Box<SessionStatus>),
    ReleaseOrphan(Request),
    Verify(usize, Holder),
    ToPod(usize, ForPod),
    ToLeader(usize, ForLeader),
}

#[derive(Clone, Debug)]
enum ForPod {
    Call(Caller, Request),
    /// The target, which is this pod and this process, asks for the state.
    Pull(Caller, Request, usize),
    Install(Caller, Request, Vec<u64>),
    Probe(usize, u64),
}

#[derive(Clone, Debug)]
enum ForLeader {
    Tick,
    Written(Ticket, Written),
    Called(Ticket, Result<(), String>),
    Probed(usize, u64, Option<Inventory>),
    Verified(Holder, bool),
}

pub struct World {
    network: Network<Message>,
    sabotage: Sabotage,
    tell: bool,
    sessions: Sessions,
    /// The name of the session that each write to the store changed, and what it became.
    history: Vec<(Arc<str>, Option<Arc<SessionRecord>>)>,
    last_write: Duration,
    pods: Vec<Pod>,
    leaders: Vec<Option<Leader>>,
    oracle: Oracle,
    serial: u64,
}

impl World {
    pub fn new(seed: u64, sabotage: Sabotage, tell: bool) -> Self {
        Self {
            network: Network::new(seed),
            sabotage,
            tell,
            sessions: Sessions::new(),
            history: Vec::new(),
            last_write: Duration::ZERO,
            pods: Default::default(),
            leaders: Default::default(),
            oracle: Oracle::default(),
            serial: 0,
        }
    }

    pub fn run(mut self) -> Result<Tally, String> {
        (0..PODS).for_each(|pod| self.start_pod(pod));
        (0..SESSIONS).for_each(|number| self.edit_session(number, true));
        self.start_leader();
        self.network.after(TIMEOUT, Message::Fault);
        self.network.after(TIMEOUT, Message::Use);
        loop {
            let message = self.network.next();
            if self.tell {
                println!("{:?} {message:?}", self.network.now);
            }
            self.deliver(message);
            self.oracle.check(&self.sessions, &self.pods, self.sabotage != Sabotage::None)?;
            let now = self.network.now;
            if now > self.last_write.max(FAULTS_STOP) + CALM || now > GIVE_UP {
                match Oracle::unsettled(&self.sessions, &self.pods) {
                    None if now <= GIVE_UP => return Ok(self.oracle.tally),
                    problem if now > GIVE_UP => {
                        return Err(format!(
                            "unsettled: {}",
                            problem.unwrap_or("the writes never end".to_owned())
                        ));
                    }
                    _ => {}
                }
            }
        }
    }

    fn deliver(&mut self, message: Message) {
        let now = self.network.now;
        let paused_until = match &message {
            Message::ToPod(pod, _) => self.pods[*pod].paused_until,
            Message::ToLeader(leader, _) => {
                self.leaders[*leader].as_ref().map_or(now, |leader| leader.paused_until)
            }
            _ => now,
        };
        match message {
            _ if paused_until > now => self.network.at(paused_until, message),
            Message::Fault if now >= FAULTS_STOP => self.stop_faults(),
            Message::Fault => self.fault(),
            Message::Use => self.use_sessions(),
            Message::Write(leader, ticket, session, status) => {
                let outcome = self.write(leader, &session, *status);
                self.network.send(Message::ToLeader(leader, ForLeader::Written(ticket, outcome)));
            }
            Message::ReleaseOrphan(request)
                if self.sessions.values().all(|session| session.id.uid != request.uid) =>
            {
                self.call(None, request)
            }
            Message::ReleaseOrphan(_) => {}
            Message::Verify(leader, holder) => {
                let gone = !self
                    .pods
                    .iter()
                    .any(|pod| pod.exists && Some(&pod.instance) == holder.instance.as_ref());
                let answer = ForLeader::Verified(holder, gone && !self.network.mishap());
                let delay = self.network.delay();
                self.network.after(delay, Message::ToLeader(leader, answer));
            }
            Message::ToPod(pod, message) if self.pods[pod].exists => self.at_pod(pod, message),
            Message::ToPod(..) => {}
            Message::ToLeader(number, message) => {
                if let Some(mut leader) = self.leaders[number].take() {
                    self.at_leader(number, &mut leader, message);
                    self.leaders[number] = Some(leader);
                }
            }
        }
    }

    fn write(&mut self, leader: usize, session: &Identity, status: SessionStatus) -> Written {
        let Some(old) =
            self.sessions.get(&session.name).filter(|old| old.id.uid == session.uid).cloned()
        else {
            return Written::Deleted;
        };
        if old.id.version != session.version && self.sabotage != Sabotage::UnconditionalWrites {
            return Written::Stored(old);
        }
        self.oracle.written(
            &session.uid,
            old.status.as_ref().unwrap(),
            &status,
            leader,
            &self.pods,
        );
        Written::Stored(self.store(SessionRecord { status: Ok(status), ..(*old).clone() }))
    }

    fn store(&mut self, mut record: SessionRecord) -> Arc<SessionRecord> {
        record.id.version = Version(self.history.len() as u64 + 1);
        let record = Arc::new(record);
        self.sessions.insert(record.id.name.clone(), record.clone());
        self.history.push((record.id.name.clone(), Some(record.clone())));
        self.last_write = self.network.now;
        record
    }

    fn call(&mut self, caller: Caller, request: Request) {
        self.network.send(Message::ToPod(
            request.endpoint.address.parse().unwrap(),
            ForPod::Call(caller, request),
        ));
    }

    fn at_pod(&mut self, number: usize, message: ForPod) {
        let Pod { ledger, instance, .. } = &mut self.pods[number];
        let sabotage = self.sabotage;
        let mut apply = |uid: &str, verb, mut call: Call| {
            match sabotage {
                Sabotage::NoEpochCheck => ledger.lower_epoch(uid, call.epoch),
                Sabotage::NoInstanceCheck => call.instance.clone_from(instance),
                _ => {}
            }
            ledger.apply(uid, verb, &call).map_err(|refusal| refusal.to_string())
        };
        let (caller, answer) = match message {
            ForPod::Probe(leader, probe) => {
                return self.network.send(Message::ToLeader(
                    leader,
                    ForLeader::Probed(number, probe, Some(ledger.inventory(|_| false))),
                ));
            }
            ForPod::Call(caller, request) => {
                match apply(&request.uid, request.verb, request.call.clone()) {
                    Ok(Work::Pull) => {
                        let source =
                            request.call.peer.as_ref().unwrap().handoff_address.parse().unwrap();
                        return self
                            .network
                            .send(Message::ToPod(source, ForPod::Pull(caller, request, number)));
                    }
                    Ok(Work::Create) => {
                        return self.network.send(Message::ToPod(
                            number,
                            ForPod::Install(caller, request, Vec::new()),
                        ));
                    }
                    outcome => (caller, outcome.map(drop)),
                }
            }
            ForPod::Pull(caller, request, target) => {
                let pull = Call {
                    instance: request.call.peer.as_ref().unwrap().instance.clone(),
                    peer: None,
                    ..request.call.clone()
                };
                match apply(&request.uid, Verb::Snapshot, pull) {
                    Ok(_) => {
                        let state =
                            ledger.entry(&request.uid).unwrap().holding.state().unwrap().clone();
                        return self
                            .network
                            .send(Message::ToPod(target, ForPod::Install(caller, request, state)));
                    }
                    Err(refusal) => (caller, Err(refusal)),
                }
            }
            // Work in progress dies with its process.
            ForPod::Install(_, request, _)
                if request.call.instance != *instance && sabotage != Sabotage::NoInstanceCheck =>
            {
                return;
            }
            ForPod::Install(caller, request, state) => (
                caller,
                ledger
                    .install(&request.uid, request.call.epoch, state)
                    .map_err(|refusal| refusal.to_string()),
            ),
        };
        if let Some((leader, ticket)) = caller {
            self.network.send(Message::ToLeader(leader, ForLeader::Called(ticket, answer)));
        }
    }

    fn at_leader(&mut self, number: usize, leader: &mut Leader, message: ForLeader) {
        let now = self.network.now;
        leader.coordinator.advance(Now { elapsed: now, ..Now::default() });
        match message {
            ForLeader::Tick => self.tick(number, leader),
            ForLeader::Written(ticket, outcome) => leader.coordinator.written(ticket, outcome),
            ForLeader::Called(ticket, outcome) => leader.coordinator.called(ticket, outcome),
            ForLeader::Verified(holder, gone) => leader.coordinator.verified(holder, gone),
            ForLeader::Probed(pod, probe, answer) => {
                let Some(belief) =
                    leader.beliefs.get_mut(&pod).filter(|belief| belief.probe == Some(probe))
                else {
                    return;
                };
                (belief.probe, belief.silent_since) = (None, belief.silent_since.or(Some(now)));
                if let Some(inventory) = &answer {
                    belief.instance = Some(inventory.instance.clone());
                    belief.draining = inventory.draining;
                    belief.silent_since = None;
                }
                self.oracle.presumed_dead.extend(leader.judge(now));
                if let Some(inventory) = &answer {
                    leader.coordinator.inventory(&pod.to_string(), inventory);
                }
            }
        }
        while let Some(effect) = leader.coordinator.poll() {
            let to_leader = |message| Message::ToLeader(number, message);
            match effect {
                // A webhook or a quota says no.
                Effect::Write { ticket, .. } if self.network.mishap() && self.network.mishap() => {
                    self.network.after(
                        Duration::ZERO,
                        to_leader(ForLeader::Written(ticket, Written::Refused("no".to_owned()))),
                    );
                }
                Effect::Write { ticket, session, status } => {
                    self.network.send(Message::Write(number, ticket, session, status));
                    self.network
                        .after(TIMEOUT, to_leader(ForLeader::Written(ticket, Written::Unknown)));
                }
                Effect::Call { ticket, request, timeout } => {
                    self.call(ticket.map(|ticket| (number, ticket)), request);
                    if let Some(ticket) = ticket {
                        let silence = ForLeader::Called(ticket, Err("timed out".to_owned()));
                        self.network.after(timeout, to_leader(silence));
                    }
                }
                Effect::ReleaseOrphan(request) => {
                    self.network.send(Message::ReleaseOrphan(request))
                }
                Effect::Verify(holder) => {
                    self.network.after(Duration::ZERO, Message::Verify(number, holder))
                }
                Effect::Delete(_) | Effect::Report(..) => {}
            }
        }
    }

    /// The watches catch up, each by its own amount, and pods are probed.
    fn tick(&mut self, number: usize, leader: &mut Leader) {
        self.network.after(Duration::from_millis(250), Message::ToLeader(number, ForLeader::Tick));
        while leader.cursor < self.history.len() && !self.network.mishap() {
            let (name, record) = &self.history[leader.cursor];
            leader.coordinator.observe_session(name, record.clone());
            leader.cursor += 1;
        }
        for pod in 0..self.pods.len() {
            if self.pods[pod].exists != leader.beliefs.contains_key(&pod) && !self.network.mishap()
            {
                if leader.beliefs.remove(&pod).is_none() {
                    leader.beliefs.entry(pod).or_default();
                }
                self.oracle.presumed_dead.extend(leader.judge(self.network.now));
            }
            if let Some(belief) = leader
                .beliefs
                .get_mut(&pod)
                .filter(|belief| belief.probe.is_none() && self.network.random.random_bool(0.3))
            {
                self.serial += 1;
                belief.probe = Some(self.serial);
                self.network.send(Message::ToPod(pod, ForPod::Probe(number, self.serial)));
                self.network.after(
                    TIMEOUT,
                    Message::ToLeader(number, ForLeader::Probed(pod, self.serial, None)),
                );
            }
        }
    }

    /// Clients write to whichever pod will have them, and now and then a session relocates.
    fn use_sessions(&mut self) {
        let pause = self.network.millis(400);
        self.network.after(pause, Message::Use);
        for pod in
            self.pods.iter_mut().filter(|pod| pod.exists && pod.paused_until <= self.network.now)
        {
            for session in self.sessions.values().filter(|_| self.network.random.random_bool(0.5)) {
                if let Some((epoch, log)) = pod.ledger.active_state(&session.id.uid) {
                    self.serial += 1;
                    log.push(self.serial);
                    self.oracle.acknowledged(&session.id.uid, epoch.0, self.serial);
                }
            }
        }
        if self.network.now < FAULTS_STOP {
            let number = self.network.random.random_range(0..SESSIONS);
            self.edit_session(number, false);
        }
    }

    /// Relocates a session, or makes it anew under the same name.
    fn edit_session(&mut self, number: usize, anew: bool) {
        let name: Arc<str> = format!("s{number}").into();
        let whereabouts =
            Whereabouts::At(Point::plane(self.network.random.random_range(0.0..300.0), 0.0));
        let demand = Ok(Demand { whereabouts, ..Demand::default() });
        let mut record = match self.sessions.get(&name).filter(|_| !anew) {
            Some(old) => SessionRecord { demand, ..(**old).clone() },
            None => {
                self.history.push((name.clone(), None));
                let id = Identity {
                    uid: format!("{name}-{}", self.history.len()).into(),
                    name,
                    ..Identity::default()
                };
                SessionRecord {
                    id,
                    pool: "pool".into(),
                    demand,
                    status: Ok(SessionStatus::default()),
                    wants: None,
                }
            }
        };
        record.id.generation += 1;
        self.store(record);
    }

    fn fault(&mut self) {
        let pause = self.network.millis(2000);
        let until = self.network.now + self.network.millis(8000);
        self.network.after(pause, Message::Fault);
        let random = &mut self.network.random;
        let pod = (0..self.pods.len()).filter(|&pod| self.pods[pod].exists).choose(random).unwrap();
        let leader = (0..self.leaders.len())
            .filter(|&leader| self.leaders[leader].is_some())
            .choose(random)
            .unwrap();
        match random.random_range(0..9) {
            0 => self.start_pod(pod),
            1 => self.pods[pod].paused_until = until,
            2 => {
                self.pods[pod].exists = false;
                self.start_pod(self.pods.len());
            }
            3 => {
                self.pods[pod].ledger.draining = true;
                self.start_pod(self.pods.len());
            }
            4 => {
                let number = random.random_range(0..SESSIONS);
                self.edit_session(number, true);
            }
            5 | 6 => {
                self.leaders[leader] = None;
                self.start_leader();
            }
            _ => {
                self.leaders[leader].as_mut().unwrap().paused_until = until;
                self.start_leader();
            }
        }
    }

    fn stop_faults(&mut self) {
        self.network.unreliability = 0.0;
        let last = self.leaders.iter().rposition(Option::is_some).unwrap();
        self.leaders[..last].fill_with(|| None);
    }

    fn start_pod(&mut self, number: usize) {
        self.serial += 1;
        let instance = format!("{number}-{}", self.serial);
        let pod = Pod {
            exists: true,
            ledger: Ledger::new(instance.clone()),
            instance,
            paused_until: Duration::ZERO,
        };
        self.pods.splice(number..self.pods.len().min(number + 1), [pod]);
    }

    /// A new leader starts from a cache that is somewhat behind.
    fn start_leader(&mut self) {
        let algorithm = *[Algorithm::Greedy, Algorithm::DTrackF, Algorithm::Adaptive]
            .choose(&mut self.network.random)
            .unwrap();
        let cursor = self.history.len().saturating_sub(self.network.random.random_range(0..6));
        let mut leader = Leader::new(algorithm, self.network.now, cursor);
        for (name, record) in self.history[..cursor].iter().cloned().collect::<BTreeMap<_, _>>() {
            leader.coordinator.observe_session(&name, record);
        }
        self.network.after(Duration::ZERO, Message::ToLeader(self.leaders.len(), ForLeader::Tick));
        self.leaders.push(Some(leader));
    }
}
