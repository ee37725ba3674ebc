//! Runs one seed: delivers each message in its turn, and asks the oracle after every one.

use std::time::Duration;

use bytes::Bytes;
use rand::prelude::*;

use super::api_server::{ApiServer, Watch};
use super::copies::{Copy, CopyId, State};
use super::gateway::Gateway;
use super::leader::Leader;
use super::network::Network;
use super::oracle::{Breach, Oracle, Tally};
use super::pods::Deployment;
use super::promises::Promises;
use super::script::Setup;
use super::sockets::{Leg, LegId};
use super::store::{Operation, Reply, Store};
use crate::control::Ticket;
use crate::control::{Effect, Endpoint, Event, Request};
use crate::handoff::wire::Provenance;

pub const FAULTS_STOP: Duration = Duration::from_secs(20);
const GIVE_UP: Duration = Duration::from_secs(1500);
/// Longer than any message is delayed, or any party paused.
const CALM: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(250);

/// A safeguard to take out, to see that the oracle notices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    None,
    NoEpochCheck,
    NoInstanceCheck,
    UnconditionalWrites,
    /// The operator forgets that the source of a move still has the state.
    NoWayBack,
    NoFence,
    /// A session whose Session is deleted is dropped unsaved, and no marker tells of it.
    NoLastSave,
    /// The marker of a loss is cleared before the operator has recorded it.
    BuriesEvidence,
    /// A write that the store has refused with a conflict counts as stored.
    TrustsConflicts,
    /// `finished` is confirmed before the store has it.
    ConfirmsEarly,
    /// `forget` deletes a folder's objects, and leaves no tombstone.
    NoTombstone,
    /// The host does not notice that its server has forgotten a session.
    TrustsTheServer,
    /// A socket's output does not wait for saves.
    SocketsDoNotWait,
    /// A host closes each socket to its server without waiting for the others.
    ClosesOneByOne,
}

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub leader: usize,
    /// `None` if no answer is awaited.
    pub ticket: Option<Ticket>,
    /// The call was delivered more than once, so this copy's fate says nothing of the others'.
    pub repeated: bool,
    /// If the call releases an orphan: its number among those.
    pub orphan: Option<usize>,
}

#[derive(Clone, Debug)]
pub enum Message {
    Fault,
    Clients,
    /// The Deployment's controller and the kubelets have their turn.
    Kubernetes,
    /// This leader's watches catch up.
    Tick(usize),
    /// An effect of this leader reaches the API server.
    ToApiServer(usize, Effect),
    ToPod(usize, ForPod),
    /// A request about this key reaches the store, from this job if one still waits for the answer.
    ToStore(Option<u64>, usize, Operation),
    /// A job that uses the store begins, or has its answer.
    Job(u64, Option<Reply>),
    ToLeader(usize, Event),
    /// The answer to the request with this number, or its timeout: only the first to come counts.
    Answer(u64, usize, Event),
}

#[derive(Clone, Debug)]
pub enum ForPod {
    Call(Caller, Request),
    /// The target, which is the pod with this number, asks for the state.
    Pull(Caller, Request, usize),
    /// With the state, if it has been moved.
    Install(Caller, Request, Option<Box<(State, Provenance)>>),
    /// A timer of this copy rings.
    Wake(CopyId),
    /// The server gives its state for a save.
    Taken(CopyId, Result<(u64, Bytes), String>),
    /// The gateway opens a leg for this connection.
    Open(usize, Duration),
    Pump(LegId),
    Probe {
        request: u64,
        leader: usize,
        uid: String,
        endpoint: Endpoint,
    },
}

impl Message {
    /// Whether it can change a status, or who serves a session.
    fn bears_on_owners(&self) -> bool {
        match self {
            Self::Fault | Self::Clients | Self::Kubernetes | Self::ToApiServer(..) => true,
            Self::ToPod(_, message) => matches!(message, ForPod::Call(..)),
            _ => false,
        }
    }
}

impl ForPod {
    pub fn is_handoff_call(&self) -> bool {
        matches!(self, Self::Call(..) | Self::Pull(..) | Self::Probe { .. })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Faults,
    /// Clients go on for a while, and then fall silent.
    Settling,
    /// Every key is woken and read, to see what is left of it.
    Reading,
}

pub struct World {
    pub network: Network<Message>,
    pub sabotage: Sabotage,
    pub setup: Setup,
    pub phase: Phase,
    pub api: ApiServer,
    pub store: Store,
    pub gateway: Gateway,
    pub promises: Promises,
    /// Every copy and every leg that there has been.
    pub copies: Vec<Copy>,
    pub legs: Vec<Leg>,
    /// The copies that are served or saved, or may yet be.
    pub live: Vec<CopyId>,
    pub deployment: Deployment,
    pub leaders: Vec<Option<Leader>>,
    pub oracle: Oracle,
    /// When a session was last written.
    pub last_write: Duration,
    /// The API server turns writes to sessions away.
    pub throttled_until: Duration,
    /// The session that crashes each process that makes it anew.
    pub poison: Option<String>,
    /// Whether each request that is answered only once has been.
    pub answered: Vec<bool>,
    pub orphans: Vec<Request>,
}

impl World {
    pub fn new(seed: u64, sabotage: Sabotage) -> Self {
        let (mut network, api) = (Network::new(seed), ApiServer::default());
        Self {
            setup: Setup::choose(&mut network.random, sabotage),
            network,
            sabotage,
            phase: Phase::Faults,
            gateway: Gateway::new(Watch::new(&api.sessions, 0)),
            api,
            store: Store::default(),
            promises: Promises::default(),
            copies: Vec::new(),
            legs: Vec::new(),
            live: Vec::new(),
            deployment: Deployment::default(),
            leaders: Vec::new(),
            oracle: Oracle::default(),
            last_write: Duration::ZERO,
            throttled_until: Duration::ZERO,
            poison: None,
            answered: Vec::new(),
            orphans: Vec::new(),
        }
    }

    /// With `tell`, prints each step.
    pub fn run(mut self, tell: bool) -> Result<Tally, Breach> {
        self.set_up();
        if tell {
            println!("{:?}", self.setup);
        }
        self.network.after(Duration::ZERO, Message::Kubernetes);
        self.network.after(Duration::from_secs(2), Message::Fault);
        self.network.after(Duration::from_secs(2), Message::Clients);
        loop {
            let message = self.network.next();
            let now = self.network.now;
            if tell {
                println!("{now:?} {message:?}");
            }
            let (is_round, copies) = (matches!(message, Message::Kubernetes), self.copies.len());
            let bears_on_owners = message.bears_on_owners();
            self.deliver(message);
            if bears_on_owners || self.copies.len() > copies {
                self.note_deaths();
                self.promises
                    .breach
                    .take()
                    .into_iter()
                    .for_each(|breach| self.oracle.notice(breach));
                let only_harm = self.sabotage != Sabotage::None;
                self.oracle.check(&self.api, &self.deployment, &self.copies, only_harm)?;
            }
            let calm = if self.phase == Phase::Reading { Duration::ZERO } else { CALM };
            if is_round && (now > self.last_write.max(FAULTS_STOP) + calm || now > GIVE_UP) {
                match self.unsettled() {
                    None if now > GIVE_UP => {
                        return Err(Breach::Unsettled("the writes never end".to_owned()));
                    }
                    Some(problem) if now > GIVE_UP => return Err(Breach::Unsettled(problem)),
                    Some(_) => {}
                    None if self.phase == Phase::Reading => return self.verdict(),
                    None => self.phase = Phase::Reading,
                }
            }
        }
    }

    fn unsettled(&self) -> Option<String> {
        Oracle::unsettled(&self.api, &self.deployment)
            .or_else(|| self.unsettled_socket())
            .or_else(|| self.unsettled_key())
    }

    fn verdict(&self) -> Result<Tally, Breach> {
        self.made_up_departure().map_or(Ok(()), Err)?;
        let last_leader = self.leaders.len() - 1;
        self.promises.judge(self.setup.saving, last_leader, &self.copies, &self.store)?;
        Ok(Tally { removals: self.promises.removals, ..self.oracle.tally })
    }

    pub fn frozen_until(&self, pod: usize) -> Option<Duration> {
        Some(self.deployment.pods.get(&pod)?.frozen.end).filter(|thaw| *thaw > self.network.now)
    }

    /// Forgets the copies that will do nothing more.
    fn note_deaths(&mut self) {
        let now = self.network.now;
        let mut live = std::mem::take(&mut self.live);
        live.retain(|&copy| {
            if !self.is_running(copy) {
                self.promises.stopped(self.copies[copy].origin.key, now..now);
                return false;
            }
            !self.copies[copy].is_gone() || self.has_work_left(copy)
        });
        self.live = live;
    }

    /// A new leader starts from caches that are somewhat behind.
    pub fn start_leader(&mut self) {
        let Network { now, random, .. } = &mut self.network;
        self.leaders.push(Some(Leader::new(&self.api, *now, self.leaders.len(), || {
            random.random_range(0..6)
        })));
        self.network.after(Duration::ZERO, Message::Tick(self.leaders.len() - 1));
    }

    fn deliver(&mut self, message: Message) {
        let now = self.network.now;
        let paused_until = match &message {
            Message::ToPod(pod, _) => self.deployment.pods.get(pod).map(|pod| pod.frozen.end),
            Message::Tick(leader)
            | Message::ToLeader(leader, _)
            | Message::Answer(_, leader, _) => {
                self.leaders[*leader].as_ref().map(|leader| leader.paused_until)
            }
            _ => None,
        };
        if let Some(later) = paused_until.filter(|until| *until > now) {
            return self.network.at(later, message);
        }
        match message {
            Message::Fault if now >= FAULTS_STOP => self.stop_faults(),
            Message::Fault => self.fault(),
            Message::Clients => self.use_sessions(),
            Message::Kubernetes => self.run_kubernetes(),
            Message::Tick(number) => {
                let Some(leader) = &mut self.leaders[number] else { return };
                let events = leader.catch_up(&self.api, &mut || self.network.mishap());
                self.network.after(TICK, Message::Tick(number));
                self.at_leader(number, events);
            }
            Message::ToApiServer(leader, effect) => self.at_api_server(leader, effect),
            Message::ToPod(pod, message) => self.at_pod(pod, message),
            Message::ToStore(job, key, operation) => self.at_store(job, key, operation),
            Message::Job(job, reply) => self.resume_job(job, reply),
            Message::Answer(request, ..)
                if std::mem::replace(&mut self.answered[request as usize], true) => {}
            Message::ToLeader(leader, event) | Message::Answer(_, leader, event) => {
                self.at_leader(leader, vec![event])
            }
        }
    }

    fn at_leader(&mut self, number: usize, events: Vec<Event>) {
        let Some(leader) = &mut self.leaders[number] else { return };
        if self.sabotage == Sabotage::NoWayBack {
            leader.forget_fallbacks();
        }
        // A turn may send a write before it reads its events, so these count only from the next.
        let probes: Vec<_> = events.iter().filter_map(|event| leader.understands(event)).collect();
        for effect in leader.turn(self.network.now, events) {
            self.carry_out(number, effect);
        }
        self.oracle.leader_learns(number, &probes, self.network.now);
    }

    fn run_kubernetes(&mut self) {
        let (now, pause) = (self.network.now, self.network.millis(500));
        self.network.after(pause, Message::Kubernetes);
        self.deployment.reconcile(&mut self.api, now);
        for number in self.deployment.pods.keys().copied().collect::<Vec<_>>() {
            let here: Vec<_> =
                self.live.iter().copied().filter(|&copy| self.copies[copy].pod == number).collect();
            let is_saving = here.iter().any(|&copy| self.has_work_left(copy));
            if let Some(process) = self.deployment.process_mut(number) {
                process.is_saving = is_saving;
            }
            if !self.network.mishap() {
                self.deployment.tend(&mut self.api, number, now);
            }
            let is_doomed = self.deployment.process(number).is_some_and(|it| it.is_doomed(now));
            if is_doomed && self.frozen_until(number).is_none() {
                for copy in here {
                    if self.is_running(copy) {
                        self.advance(copy);
                    }
                }
            }
        }
        self.oracle.saw_pods(&self.api);
    }
}
