//! Pods as they really are, and the Deployment and the kubelets that run them and report on them.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::api_server::ApiServer;
use super::copies::CopyId;
use crate::control::records::{Container, PodFacts, PodRecord, Rank, Revision};
use crate::handoff::ledger::Ledger;

pub const NODES: usize = 3;
const GRACE_PERIOD: Duration = Duration::from_secs(12);
const SHORT_LIFE: Duration = Duration::from_secs(2);
/// How long a node has to be silent before its pods are marked unready.
const NODE_TIMEOUT: Duration = Duration::from_secs(1);

/// A server that still has sessions this long after SIGTERM saves before each reply.
const LINGER: Duration = Duration::from_secs(1);

pub struct Process {
    /// Tells it from every other.
    pub run: u64,
    pub instance: String,
    pub ledger: Ledger<CopyId>,
    /// It has a last save to make.
    pub is_saving: bool,
    stopping_since: Option<Duration>,
}

impl Process {
    pub fn is_doomed(&self, now: Duration) -> bool {
        self.stopping_since.is_some_and(|since| now >= since + LINGER)
    }
}

#[derive(Default)]
pub struct Pod {
    /// `None` between a crash and the restart.
    pub process: Option<Process>,
    /// Its node is frozen: nothing in it runs, and nothing is reported.
    pub frozen: std::ops::Range<Duration>,
    /// It serves, but fails its readiness probe.
    pub unready_until: Duration,
    /// A container beside the server, and in front of its ports, is down.
    pub proxy_down_until: Duration,
    /// It answers 500 when it is to take a session.
    pub failing_until: Duration,
    /// Its server will not give a session's state.
    pub stateless_until: Duration,
    /// Its server refuses every save.
    pub refusing_until: Duration,
    /// It crashes again soon after each start.
    pub crashing_until: Duration,
    pub revision: u32,
    starts: u32,
    restart_at: Duration,
    killed_at: Option<Duration>,
}

/// Pods go by number, which is also their name and the end of their address.
#[derive(Default)]
pub struct Deployment {
    pub replicas: u32,
    /// Of the scale subresource.
    pub version: u64,
    revision: u32,
    /// The revision that cannot load any other's state.
    pub bad_revision: Option<u32>,
    pub has_gate: bool,
    pub has_proxy: bool,
    pub pods: BTreeMap<usize, Pod>,
    made: usize,
}

pub fn pod_at(address: &str) -> usize {
    let SocketAddr::V4(address) = address.parse().unwrap() else { unreachable!() };
    address.ip().to_bits() as usize
}

fn revision(number: u32) -> Revision {
    Revision { workload: "rooms".to_owned(), name: format!("rooms-{number}"), is_replica_set: true }
}

impl Pod {
    pub fn crash(&mut self, restart_at: Duration) {
        (self.process, self.restart_at) = (None, restart_at);
    }
}

impl Deployment {
    pub fn processes(&self) -> impl Iterator<Item = &Process> + Clone {
        self.pods.values().filter_map(|pod| pod.process.as_ref())
    }

    pub fn process(&self, pod: usize) -> Option<&Process> {
        self.pods.get(&pod)?.process.as_ref()
    }

    pub fn process_mut(&mut self, pod: usize) -> Option<&mut Process> {
        self.pods.get_mut(&pod)?.process.as_mut()
    }

    /// Rolls out a revision that is new, or with `undo` the one before the present. Returns it.
    pub fn roll(&mut self, api: &mut ApiServer, undo: bool) -> u32 {
        let number = api.ranks.values().map(|rank| rank.number + 1).max().unwrap_or(0);
        self.revision = if undo { self.revision.saturating_sub(1) } else { number as u32 };
        api.ranks.insert(revision(self.revision), Rank { wanted: true, number });
        self.revision
    }

    /// Deletes a pod, which then has its grace period.
    pub fn delete(&mut self, api: &mut ApiServer, number: usize, now: Duration) {
        if let Some(pod) = self.pods.get_mut(&number).filter(|pod| pod.killed_at.is_none()) {
            pod.killed_at = Some(now + GRACE_PERIOD);
            api.pods.edit(&number.to_string(), |pod| pod.facts.deleting = true);
        }
    }

    /// Ends a pod at once.
    pub fn remove(&mut self, api: &mut ApiServer, number: usize) {
        self.pods.remove(&number);
        api.pods.delete(&number.to_string());
    }

    /// As a kubelet that is short of memory does: the pod stops for good, and its object stays.
    pub fn end(&mut self, api: &mut ApiServer, number: usize) {
        self.pods.remove(&number);
        api.pods
            .edit(&number.to_string(), |pod| (pod.facts.ended, pod.facts.ready) = (true, false));
    }

    /// One step of a rolling update with a surge of one and no pod unavailable.
    pub fn reconcile(&mut self, api: &mut ApiServer, now: Duration) {
        let staying = self.pods.iter().filter(|(_, pod)| pod.killed_at.is_none());
        let mut staying: Vec<_> = staying
            .map(|(&number, pod)| {
                let record = api.pods.get(&number.to_string()).unwrap();
                (
                    pod.revision == self.revision,
                    record.facts.ready && !record.facts.gated,
                    record.deletion_cost.unwrap_or(0),
                    number,
                )
            })
            .collect();
        // The order in which they go: old first, then unready, then cheap to delete.
        staying.sort_unstable();
        let (wanted, rolling) = (self.replicas as usize, staying.first().is_some_and(|pod| !pod.0));
        let ready = staying.iter().filter(|pod| pod.1).count();
        if staying.len() < wanted + usize::from(rolling) {
            self.create(api, now);
        } else if let Some(&(_, is_ready, _, number)) = staying.first()
            && staying.len() > wanted
            && (!rolling || !is_ready || ready > wanted)
        {
            self.delete(api, number, now);
        }
    }

    /// One round of a pod's kubelet.
    pub fn tend(&mut self, api: &mut ApiServer, number: usize, now: Duration) {
        let (name, pod) = (number.to_string(), self.pods.get_mut(&number).unwrap());
        let mut facts = api.pods.get(&name).unwrap().facts.clone();
        if pod.frozen.contains(&now) {
            facts.ready &= now < pod.frozen.start + NODE_TIMEOUT;
        } else {
            match (&mut pod.process, pod.killed_at) {
                (Some(process), Some(deadline))
                    if now < deadline && (process.is_saving || !process.ledger.is_empty()) =>
                {
                    process.stopping_since.get_or_insert(now);
                    process.ledger.draining = true;
                }
                (_, Some(_)) => return self.remove(api, number),
                (Some(_), None)
                    if now < pod.crashing_until && now > pod.restart_at + SHORT_LIFE =>
                {
                    pod.crash(now)
                }
                (None, None) if now >= pod.restart_at => {
                    pod.starts += 1;
                    let instance = format!("{number}-{}", pod.starts);
                    pod.process = Some(Process {
                        run: number as u64 * 1000 + u64::from(pod.starts),
                        ledger: Ledger::new(instance.clone()),
                        instance,
                        is_saving: false,
                        stopping_since: None,
                    });
                }
                _ => {}
            }
            facts.ready =
                pod.process.is_some() && now >= pod.unready_until.max(pod.proxy_down_until);
            if let Some(proxy) = facts.containers.get_mut(1) {
                proxy.down = now < pod.proxy_down_until;
            }
            facts.containers[0].restarts = pod.starts.saturating_sub(1);
            facts.containers[0].down = pod.process.is_none();
        }
        if facts != api.pods.get(&name).unwrap().facts {
            api.pods.edit(&name, |record| record.facts = facts);
        }
    }

    fn create(&mut self, api: &mut ApiServer, now: Duration) {
        self.made += 1;
        let number = self.made;
        self.pods.insert(number, Pod { revision: self.revision, ..Pod::default() });
        let facts = PodFacts {
            created: jiff::Timestamp::UNIX_EPOCH + now,
            revision: Some(revision(self.revision)),
            gated: self.has_gate,
            node: Some((number % NODES).to_string()),
            ip: Some(Ipv4Addr::from_bits(number as u32).into()),
            containers: vec![Container::default(); 1 + usize::from(self.has_proxy)],
            ..PodFacts::default()
        };
        api.pods.put(PodRecord {
            id: api.pods.identity(&number.to_string()),
            facts,
            ..PodRecord::default()
        });
    }
}
