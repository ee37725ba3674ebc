//! The processes, what is done to them, and how each fault is mended.

use std::convert::Infallible;
use std::time::Duration;

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::story::{Happening, Millis, Story, now};
use super::{KEYS, SAVE_INTERVAL, Saving, witness};
use crate::support::*;

const HOSTS: usize = 3;
const GATEWAY_FLAGS: [&str; 2] = ["--idle-timeout=1s", "--wait=5s"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    Drain,
    StopHost,
    /// The pod goes, and another comes.
    KillHost,
    /// The container starts again in the same pod.
    RestartHost,
    CrashServer,
    PauseHost,
    CutHostOff,
    PauseHostAndCutItOff,
    KillGateway,
    KillLeader,
    PauseLeader,
    StoreRefuses,
    StoreIsErratic,
}

/// Dealt in a random order and then again, so that even a short storm has every fault.
const DECK: [Fault; 16] = {
    use Fault::*;
    [
        Drain,
        Drain,
        StopHost,
        KillHost,
        KillHost,
        RestartHost,
        CrashServer,
        CrashServer,
        PauseHost,
        CutHostOff,
        PauseHostAndCutItOff,
        KillGateway,
        KillLeader,
        PauseLeader,
        StoreRefuses,
        StoreIsErratic,
    ]
};

/// What is still to be done about a fault. A host that is in here is spared other faults.
enum Repair {
    Uncordon(LogHost),
    AwaitExit(LogHost),
    Restart(LogHost),
    Resume(LogHost),
    ResumeCutOff(LogHost),
    Discard(LogHost),
    StartGateway(String),
    ResumeOperator(Operator),
    Store,
}

pub struct Cluster<'a> {
    space: &'a Space,
    bucket: &'a Bucket,
    story: &'a Story,
    host_flags: [String; 2],
    hosts: Vec<LogHost>,
    hosts_started: usize,
    gateways: Vec<Gateway>,
    operators: Vec<Operator>,
    witnesses: JoinSet<()>,
    repairs: Vec<(Instant, Repair)>,
    store_fails_since: Option<Millis>,
}

impl<'a> Cluster<'a> {
    pub async fn start(
        space: &'a Space,
        bucket: &'a Bucket,
        story: &'a Story,
        saving: Saving,
    ) -> Self {
        let save = match saving {
            Saving::BeforeReply => "--save=before-reply".to_owned(),
            Saving::ByInterval => format!("--save={}s", SAVE_INTERVAL.as_secs()),
        };
        let mut cluster = Self {
            space,
            bucket,
            story,
            host_flags: [bucket.flag(), save],
            hosts: Vec::new(),
            hosts_started: 0,
            gateways: Vec::new(),
            operators: Vec::new(),
            witnesses: JoinSet::new(),
            repairs: Vec::new(),
            store_fails_since: None,
        };
        // The rules have to know of every failover, so none may come of a slow machine.
        space.handoff_pool(json!({ "failoverAfter": "10m", "timeout": "5s" })).await;
        for _ in 0..2 {
            cluster.start_operator().await;
            cluster.gateways.push(space.gateway(&GATEWAY_FLAGS).await);
        }
        cluster.repair().await;
        space.until_ready_servers(HOSTS).await;
        cluster
    }

    pub fn gateway_addresses(&self) -> Vec<String> {
        self.gateways.iter().map(|gateway| gateway.address.clone()).collect()
    }

    /// Has faults and moves for `length`, and returns when all have been mended.
    pub async fn suffer(&mut self, length: Duration, random: &mut ChaCha8Rng) {
        let end = Instant::now() + length;
        let mut deck = Vec::new();
        while Instant::now() < end {
            if deck.is_empty() {
                deck.extend(DECK);
                deck.shuffle(random);
            }
            // A fault draws from a generator of its own, so that what it meets changes no later one.
            let mut random = ChaCha8Rng::seed_from_u64(random.random());
            let next = Instant::now() + Duration::from_millis(random.random_range(500..4000));
            self.ask_for_a_move(&mut random).await;
            sleep(Duration::from_millis(random.random_range(0..200))).await;
            self.strike(deck.pop().unwrap(), &mut random).await;
            while Instant::now() < next {
                self.repair().await;
                sleep(Duration::from_millis(random.random_range(200..800))).await;
                self.ask_for_a_move(&mut random).await;
            }
        }
        let all_are_mended = async || {
            self.repair().await;
            self.repairs.len()
        };
        until("every fault is mended", all_are_mended, |left| *left == 0).await;
        self.story.note(None, "The faults are over");
    }

    async fn ask_for_a_move(&self, random: &mut ChaCha8Rng) {
        let session = self.space.keyed(KEYS.choose(random).unwrap());
        let Some(host) = self.hosts.choose(random) else { return };
        let epoch = &self.space.status(&session).await["epoch"];
        if epoch.is_u64() {
            annotate(self.space, &session, "move-to", &format!("{}@{epoch}", host.name)).await;
        }
    }

    async fn strike(&mut self, fault: Fault, random: &mut ChaCha8Rng) {
        let due = Instant::now() + Duration::from_millis(random.random_range(500..4000));
        let repair = match fault {
            Fault::KillGateway => self.kill_gateway(),
            Fault::KillLeader | Fault::PauseLeader => self.strike_leader(fault).await,
            Fault::StoreRefuses | Fault::StoreIsErratic => self.strike_store(fault, random),
            _ => self.strike_host(fault, random).await,
        };
        // A leader is paused for longer than its Lease.
        let extra = if matches!(fault, Fault::PauseLeader) { seconds(4) } else { Duration::ZERO };
        self.repairs.extend(repair.map(|repair| (due + extra, repair)));
    }

    fn kill_gateway(&mut self) -> Option<Repair> {
        if self.gateways.is_empty() {
            return None;
        }
        self.story.note(None, "KillGateway");
        Some(Repair::StartGateway(self.gateways.remove(0).address))
    }

    async fn strike_leader(&mut self, fault: Fault) -> Option<Repair> {
        let mut leader = None;
        for (index, operator) in self.operators.iter().enumerate() {
            if operator.metric("sojourn_leader").await == 1.0 {
                leader = Some(index);
            }
        }
        let leader = self.operators.remove(leader?);
        self.story.note(None, format_args!("{fault:?}"));
        if matches!(fault, Fault::PauseLeader) {
            leader.process.signal(Signal::SIGSTOP);
            return Some(Repair::ResumeOperator(leader));
        }
        drop(leader);
        self.start_operator().await;
        None
    }

    fn strike_store(&mut self, fault: Fault, random: &mut ChaCha8Rng) -> Option<Repair> {
        self.story.note(None, format_args!("{fault:?}"));
        let mut random = ChaCha8Rng::seed_from_u64(random.random());
        self.bucket.proxy.treat(move |passage| match (fault, random.random_range(0..8)) {
            (Fault::StoreRefuses, _) => Treatment::Answer(503),
            (_, 0..2) if passage.method == "PUT" => Treatment::Answer(409),
            (_, 2) => Treatment::Swallow,
            (_, 3) => Treatment::SwallowAnswer,
            (_, 4) => Treatment::Late(seconds(1)),
            _ => Treatment::Pass,
        });
        self.store_fails_since.get_or_insert_with(now);
        Some(Repair::Store)
    }

    async fn strike_host(&mut self, fault: Fault, random: &mut ChaCha8Rng) -> Option<Repair> {
        let host = self.take_an_owner(random).await?;
        let server = format!("servers/{}", host.name);
        self.story.note(None, format_args!("{fault:?} {}", host.name));
        match fault {
            Fault::KillHost | Fault::RestartHost | Fault::CrashServer => {
                self.story.add(None, Happening::Died(host.name.clone()));
            }
            Fault::CutHostOff | Fault::PauseHostAndCutItOff => {
                self.story.add(None, Happening::CutOff(host.name.clone()));
            }
            _ => {}
        }
        match fault {
            Fault::Drain => self.space.edit(&server, json!({ "drain": true })).await,
            Fault::StopHost => host.process.signal(Signal::SIGTERM),
            Fault::KillHost | Fault::RestartHost => host.process.signal(Signal::SIGKILL),
            Fault::CrashServer => host.crash_server(),
            Fault::CutHostOff => host.refuse_the_operator().await,
            Fault::PauseHost | Fault::PauseHostAndCutItOff => host.process.signal(Signal::SIGSTOP),
            _ => {}
        }
        if matches!(fault, Fault::KillHost | Fault::CutHostOff | Fault::PauseHostAndCutItOff) {
            self.space.delete(&server).await;
        }
        Some(match fault {
            Fault::Drain => Repair::Uncordon(host),
            Fault::StopHost => Repair::AwaitExit(host),
            Fault::RestartHost | Fault::CrashServer => Repair::Restart(host),
            Fault::PauseHost => Repair::Resume(host),
            Fault::PauseHostAndCutItOff => Repair::ResumeCutOff(host),
            _ => Repair::Discard(host),
        })
    }

    /// A host that has a session, if there is one.
    async fn take_an_owner(&mut self, random: &mut ChaCha8Rng) -> Option<LogHost> {
        let census = self.space.census().await;
        self.hosts.shuffle(random);
        self.hosts.sort_by_key(|host| census.contains_key(&host.name));
        self.hosts.pop()
    }

    /// Does what is due, as a kubelet, a Deployment and an administrator would.
    async fn repair(&mut self) {
        for (due, repair) in std::mem::take(&mut self.repairs) {
            let left =
                if due <= Instant::now() { self.carry_out(repair).await } else { Some(repair) };
            self.repairs.extend(left.map(|repair| (due, repair)));
        }
        for host in &mut self.hosts {
            assert_eq!(host.process.exit_status(), None, "{} has exited by itself", host.name);
        }
        // A host does not start while the store is away.
        while self.store_fails_since.is_none() && self.hosts.len() + self.returning() < HOSTS {
            self.hosts_started += 1;
            let host = self.start_host(&format!("host-{}", self.hosts_started), loopback()).await;
            self.space.server(&host.name, json!({ "address": host.address() })).await;
            self.hosts.push(host);
        }
    }

    /// How many hosts will serve again once they are repaired.
    fn returning(&self) -> usize {
        let returns = |it: &Repair| {
            matches!(it, Repair::Uncordon(_) | Repair::Restart(_) | Repair::Resume(_))
        };
        self.repairs.iter().filter(|(_, repair)| returns(repair)).count()
    }

    /// Returns what is left to do.
    async fn carry_out(&mut self, repair: Repair) -> Option<Repair> {
        match repair {
            Repair::Uncordon(host) => {
                self.space.edit(&format!("servers/{}", host.name), json!({ "drain": false })).await;
                self.hosts.push(host);
            }
            Repair::AwaitExit(mut host) => {
                if host.process.exit_status().is_none() {
                    return Some(Repair::AwaitExit(host));
                }
                self.story.note(None, format_args!("{} has exited", host.name));
                self.space.delete(&format!("servers/{}", host.name)).await;
            }
            Repair::Restart(_) if self.store_fails_since.is_some() => return Some(repair),
            Repair::Restart(LogHost { name, ip, process, .. }) => {
                drop(process);
                let host = self.start_host(&name, ip).await;
                self.hosts.push(host);
            }
            Repair::Resume(host) => {
                self.resume(&host);
                self.hosts.push(host);
            }
            Repair::ResumeCutOff(host) => {
                self.resume(&host);
                self.repairs.push((Instant::now() + SAVE_INTERVAL, Repair::Discard(host)));
            }
            Repair::Discard(host) => drop(host),
            Repair::StartGateway(address) => {
                self.gateways.push(self.space.gateway_at(&address, &GATEWAY_FLAGS).await);
            }
            Repair::ResumeOperator(operator) => {
                operator.process.signal(Signal::SIGCONT);
                self.operators.push(operator);
            }
            Repair::Store => {
                self.bucket.proxy.pass_all();
                if let Some(since) = self.store_fails_since.take() {
                    self.story.add(None, Happening::StoreFailed { since });
                }
            }
        }
        None
    }

    fn resume(&self, host: &LogHost) {
        self.story.note(None, format_args!("{} resumes", host.name));
        host.process.signal(Signal::SIGCONT);
    }

    async fn start_host(&self, name: &str, ip: std::net::Ipv4Addr) -> LogHost {
        let host = LogHost::start(self.space, name, ip, &borrowed(&self.host_flags)).await;
        self.story.note(None, format_args!("{name} has started"));
        host
    }

    async fn start_operator(&mut self) {
        let flags = ["--allow-cidr=127.0.0.0/8", "--lease-duration=4s"];
        let operator = self.space.operator_with(&flags).await;
        self.witnesses.spawn(witness::operator(operator.url.clone(), self.story.clone()));
        self.operators.push(operator);
    }
}

/// A session that has been on several crashing servers in a row is taken for the cause, and stays
/// in quarantine until an administrator releases it.
pub async fn release_the_innocent(space: &Space) -> Infallible {
    loop {
        for session in space.list("sessions").await {
            if condition(&session["status"], "Quarantined")["status"] == "True" {
                let name = format!("sessions/{}", session["metadata"]["name"].as_str().unwrap());
                annotate(space, &name, "release", &session["status"]["epoch"].to_string()).await;
            }
        }
        sleep(seconds(1)).await;
    }
}

async fn annotate(space: &Space, session: &str, name: &str, value: &str) {
    let patch = json!({ "metadata": { "annotations": { format!("sojourn.dev/{name}"): value } } });
    let _may_be_asleep = space.request(http::Method::PATCH, &space.path(session), &patch).await;
}
