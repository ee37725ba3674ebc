//! Runs one seed: delivers each message in its turn, and asks the oracle after every one.

use std::time::Duration;

use rand::prelude::*;

use super::api_server::ApiServer;
use super::leader::Leader;
use super::network::Network;
use super::oracle::{Breach, Oracle, Tally};
use super::pods::{Deployment, Log};
use crate::control::effect::Ticket;
use crate::control::{Effect, Endpoint, Event, Request};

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
}

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub leader: usize,
    /// `None` if no answer is awaited.
    pub ticket: Option<Ticket>,
    /// The call was delivered more than once, so this copy's fate says nothing of the others'.
    pub repeated: bool,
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
    ToLeader(usize, Event),
    /// The answer to the request with this number, or its timeout: only the first to come counts.
    Answer(u64, usize, Event),
}

#[derive(Clone, Debug)]
pub enum ForPod {
    Call(Caller, Request),
    /// The target, which is the pod with this number, asks for the state.
    Pull(Caller, Request, usize),
    Install(Caller, Request, Log),
    Probe {
        request: u64,
        leader: usize,
        uid: String,
        endpoint: Endpoint,
    },
}

pub struct World {
    pub network: Network<Message>,
    pub sabotage: Sabotage,
    pub api: ApiServer,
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
}

impl World {
    pub fn new(seed: u64, sabotage: Sabotage) -> Self {
        Self {
            network: Network::new(seed),
            sabotage,
            api: ApiServer::default(),
            deployment: Deployment::default(),
            leaders: Vec::new(),
            oracle: Oracle::default(),
            last_write: Duration::ZERO,
            throttled_until: Duration::ZERO,
            poison: None,
            answered: Vec::new(),
        }
    }

    /// With `tell`, prints each step.
    pub fn run(mut self, tell: bool) -> Result<Tally, Breach> {
        self.set_up();
        self.network.after(Duration::ZERO, Message::Kubernetes);
        self.network.after(Duration::from_secs(2), Message::Fault);
        self.network.after(Duration::from_secs(2), Message::Clients);
        loop {
            let message = self.network.next();
            let now = self.network.now;
            if tell {
                println!("{now:?} {message:?}");
            }
            self.deliver(message);
            self.oracle.check(&self.api, &self.deployment, self.sabotage != Sabotage::None)?;
            if now > self.last_write.max(FAULTS_STOP) + CALM || now > GIVE_UP {
                match Oracle::unsettled(&self.api, &self.deployment) {
                    None if now <= GIVE_UP => return Ok(self.oracle.tally),
                    None => return Err(Breach::Unsettled("the writes never end".to_owned())),
                    Some(problem) if now > GIVE_UP => return Err(Breach::Unsettled(problem)),
                    Some(_) => {}
                }
            }
        }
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
            if !self.network.mishap() {
                self.deployment.tend(&mut self.api, number, now);
            }
        }
        self.oracle.saw_pods(&self.api);
    }
}
