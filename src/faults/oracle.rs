//! What must hold of owners and their states, checked with full knowledge of the API server and of every process.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Add;
use std::sync::Arc;
use std::time::Duration;

use super::api_server::ApiServer;
use super::copies::{Copy, CopyId};
use super::pods::{Deployment, Process};
use crate::api::reason::ConditionType;
use crate::api::{ClaimPhase, Condition, Holder, SessionPhase, SessionStatus};
use crate::control::Event;
use crate::handoff::ledger::{Entry, Holding};
use crate::handoff::wire::{Inventory, Stage};

pub const CAPACITY: usize = 4;
pub const FAILOVER_AFTER: Duration = Duration::from_secs(3);

#[derive(Debug, PartialEq)]
pub enum Breach {
    TwoOwners(String),
    /// An acknowledged change is gone, and that was not reported.
    SilentLoss(String),
    /// A loss is in the condition, but not in an event and the counter.
    Uncounted(String),
    /// A loss was reported where there was none, or more than once.
    FalseReport(String),
    /// What was confirmed as removed is there again.
    Resurrected(String),
    /// A socket has had something else than the exact stream or a close.
    Stream(String),
    /// State was given up while a living server held it.
    GivenUp(String),
    /// The same, of a session whose commit the API server had been turning away.
    GivenUpAfterThrottling(String),
    /// A server serves a session whose status names another.
    Usurper(String),
    Epoch(String),
    Capacity(String),
    Unsettled(String),
}

impl Breach {
    /// Whether users would have felt it.
    pub fn is_harm(&self) -> bool {
        matches!(
            self,
            Self::TwoOwners(_)
                | Self::SilentLoss(_)
                | Self::Resurrected(_)
                | Self::Stream(_)
                | Self::GivenUp(_)
                | Self::GivenUpAfterThrottling(_)
        )
    }
}

/// How much happened.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub steps: u64,
    pub handoffs: u64,
    pub aborts: u64,
    pub losses: u64,
    pub changes: u64,
    pub scalings: u64,
    pub returns: u64,
    pub quarantines: u64,
    pub resumptions: u64,
    pub sleeps: u64,
    pub removals: u64,
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            steps: self.steps + other.steps,
            handoffs: self.handoffs + other.handoffs,
            aborts: self.aborts + other.aborts,
            losses: self.losses + other.losses,
            changes: self.changes + other.changes,
            scalings: self.scalings + other.scalings,
            returns: self.returns + other.returns,
            quarantines: self.quarantines + other.quarantines,
            resumptions: self.resumptions + other.resumptions,
            sleeps: self.sleeps + other.sleeps,
            removals: self.removals + other.removals,
        }
    }
}

/// A leader's write to the status of the session with this UID.
#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub leader: usize,
    pub uid: &'a str,
    pub old: &'a SessionStatus,
    pub new: &'a SessionStatus,
}

impl Write<'_> {
    fn moves(self) -> bool {
        self.new.holder != self.old.holder
    }

    /// It gives the state up.
    fn is_afresh(self) -> bool {
        let Self { old, new, .. } = self;
        old.holder.is_some() && (new.holder.is_none() || new.state_epoch > old.state_epoch)
    }

    /// It is the commit of a handoff.
    fn carries(self) -> bool {
        let Self { old, new, .. } = self;
        self.moves() && !self.is_afresh() && old.migration.is_some() && new.epoch == old.epoch + 1
    }

    /// It gives the session to a server that has a copy from an earlier move.
    fn returns(self) -> bool {
        self.moves() && !self.is_afresh() && !self.carries() && self.old.holder.is_some()
    }
}

fn is(holder: Option<&Holder>, process: &Process) -> bool {
    holder.is_some_and(|holder| holder.instance.as_ref() == Some(&process.instance))
}

#[derive(Default)]
struct History {
    /// The changes acknowledged since the last reported loss.
    acknowledged: Vec<u64>,
    /// The epoch of that loss. Whoever serves at a lower one is fenced off.
    fence: u64,
    /// After a reported loss: whichever state is served first counts as the right one.
    starts_over: bool,
    /// Which leader found room for it on its present server.
    placed_by: Option<usize>,
    /// Where that leader moved it from, until the new owner has been active.
    source: Option<Holder>,
    /// The highest epoch at which it has been served.
    served_at: u64,
    /// A move's commit has been throttled since it was last served.
    throttled: bool,
}

#[derive(Default)]
pub struct Oracle {
    /// By the session's UID.
    histories: BTreeMap<String, History>,
    /// By UID: the pods that have been ready, and those that have been unready after that.
    been_ready: BTreeSet<Arc<str>>,
    been_unready: BTreeSet<Arc<str>>,
    /// Since when each leader's probes of each pod have failed.
    silent_since: BTreeMap<(usize, String), Duration>,
    /// The answer to each leader's latest probe of each pod, if there was one.
    inventories: BTreeMap<(usize, String), Inventory>,
    /// The pods that have been silent to some leader for `failoverAfter`.
    been_silent: BTreeSet<String>,
    /// The highest fence that each name has had.
    fences: BTreeMap<Arc<str>, u64>,
    pub tally: Tally,
    /// With a store, a state that begins need not be empty, and losses are judged by what clients heard.
    pub has_store: bool,
    /// A breach that was noticed in passing.
    breach: Option<Breach>,
}

impl Oracle {
    /// A server at `epoch` takes a change.
    pub fn applied(&mut self, uid: &str, epoch: u64, change: u64) {
        self.tally.changes += 1;
        if let Some(history) = self.histories.get_mut(uid).filter(|it| epoch >= it.fence) {
            history.acknowledged.push(change);
        }
    }

    pub fn notice(&mut self, breach: Breach) {
        self.breach.get_or_insert(breach);
    }

    pub fn saw_pods(&mut self, api: &ApiServer) {
        for pod in api.pods.objects.values() {
            if pod.facts.ready {
                self.been_ready.insert(pod.id.uid.clone());
            } else if self.been_ready.contains(&pod.id.uid) || pod.facts.deleting {
                self.been_unready.insert(pod.id.uid.clone());
            }
        }
    }

    pub fn leader_learns(&mut self, leader: usize, events: &[Event], now: Duration) {
        let long = self
            .silent_since
            .iter()
            .filter(|((by, _), since)| *by == leader && now - **since >= FAILOVER_AFTER);
        self.been_silent.extend(long.map(|((_, uid), _)| uid.clone()));
        for event in events {
            match event {
                Event::Probed { uid, answer: Ok(inventory), .. } => {
                    self.inventories.insert((leader, uid.clone()), inventory.clone());
                    self.silent_since.remove(&(leader, uid.clone()));
                }
                Event::Probed { uid, .. } => {
                    self.inventories.remove(&(leader, uid.clone()));
                    self.silent_since.entry((leader, uid.clone())).or_insert(now);
                }
                _ => {}
            }
        }
    }

    pub fn check_fence(&mut self, name: &Arc<str>, old: &SessionStatus, new: &SessionStatus) {
        if new.epoch != old.epoch && self.fences.insert(name.clone(), new.fence) >= Some(new.fence)
        {
            self.breach.get_or_insert(Breach::Epoch(format!(
                "the fence of {name} has not grown: {new:?}"
            )));
        }
    }

    /// A leader sends a write that can still land. What it has heard by then leaves it no excuse.
    pub fn sent(
        &mut self,
        write: Write<'_>,
        is_throttled: bool,
        pods: &Deployment,
        copies: &[Copy],
    ) {
        let Write { uid, leader, .. } = write;
        self.histories.entry(uid.to_owned()).or_default().throttled |=
            is_throttled && write.carries();
        self.check_keepers(write, pods, copies, |oracle, process, copy| {
            let heard = oracle.inventories.iter().filter(|((by, _), inventory)| {
                *by == leader && inventory.instance == process.instance
            });
            heard.flat_map(|(_, inventory)| &inventory.sessions).any(|held| {
                let is_copy =
                    matches!(held.stage, Stage::Frozen | Stage::Loaded) && held.epoch == copy.epoch;
                held.uid == uid && (is_copy || is(write.old.holder.as_ref(), process))
            })
        });
    }

    /// State is not given up while a living server holds it, if the leader `must_know` of that.
    fn check_keepers(
        &mut self,
        write: Write<'_>,
        pods: &Deployment,
        copies: &[Copy],
        must_know: impl Fn(&Self, &Process, &Entry<CopyId>) -> bool,
    ) {
        let Write { uid, old, new, .. } = write;
        let Some(history) = self.histories.get(uid) else { return };
        let keepers = pods.processes().filter_map(|process| {
            let copy = process.ledger.entry(uid)?;
            let held = &copies[*copy.holding.state()?];
            let is_current = copy.epoch.0 >= old.state_epoch
                && !held.is_gone()
                && held.state.log == history.acknowledged
                && (is(old.holder.as_ref(), process) || copy.epoch.0 > history.served_at);
            is_current.then_some((process, copy))
        });
        let is_kept = keepers.clone().any(|(process, _)| is(new.holder.as_ref(), process));
        // An owner that has not served yet keeps its copy as a fallback, so leaving it gives nothing up.
        let mut given_up = keepers.filter(|(_, copy)| {
            write.is_afresh() || write.returns() && !is_kept && copy.epoch.0 <= history.served_at
        });
        if let Some((keeper, _)) = given_up.find(|(process, copy)| must_know(self, process, copy)) {
            let breach =
                if history.throttled { Breach::GivenUpAfterThrottling } else { Breach::GivenUp };
            self.breach.get_or_insert(breach(format!("{uid} was taken from {}", keeper.instance)));
        }
    }

    pub fn written(&mut self, write: Write<'_>, pods: &Deployment, copies: &[Copy]) {
        let Write { uid, old, new, leader } = write;
        let (moved, carried, returned) = (write.moves(), write.carries(), write.returns());
        self.tally.handoffs += u64::from(carried);
        self.tally.returns += u64::from(returned);
        self.tally.aborts +=
            u64::from(old.migration.is_some() && new.migration.is_none() && !moved);
        if new.epoch < old.epoch || new.epoch == old.epoch && moved {
            self.breach.get_or_insert(Breach::Epoch(format!("{uid} went from {old:?} to {new:?}")));
        }
        self.check_keepers(write, pods, copies, |oracle, process, _| {
            let history = &oracle.histories[uid];
            let source = history.source.as_ref().filter(|_| history.placed_by == Some(leader));
            let is_presumed_dead = |Holder { uid, .. }: &Holder| {
                oracle.been_unready.contains(uid.as_str()) && oracle.been_silent.contains(uid)
            };
            [source, old.holder.as_ref()]
                .into_iter()
                .any(|keeper| is(keeper, process) && !keeper.is_some_and(is_presumed_dead))
        });

        let history = self.histories.entry(uid.to_owned()).or_default();
        if moved || write.is_afresh() {
            history.placed_by = (!returned).then_some(leader);
            history.source = old.holder.clone().filter(|_| carried);
        }
        let [old_loss, new_loss] = [old, new].map(|status| {
            Condition::find(&status.conditions, ConditionType::StateLost)
                .map(|loss| (loss.last_transition_time, &loss.message))
        });
        let begins = new.state_epoch > old.state_epoch || write.is_afresh() || returned;
        let starts_anew = if self.has_store { begins } else { new_loss != old_loss };
        if starts_anew {
            history.acknowledged.clear();
            (history.starts_over, history.fence) = (returned || self.has_store, new.epoch);
        }
    }

    /// With `only_harm`, lets the lesser breaches pass, to see what they lead to.
    pub fn check(
        &mut self,
        api: &ApiServer,
        pods: &Deployment,
        copies: &[Copy],
        only_harm: bool,
    ) -> Result<(), Breach> {
        self.tally.steps += 1;
        let report =
            |breach: Breach| if only_harm && !breach.is_harm() { Ok(()) } else { Err(breach) };
        self.breach.take().map_or(Ok(()), report)?;
        let mut placements = Vec::new();
        for record in api.sessions.objects.values() {
            let (uid, status) = (&*record.id.uid, record.status.as_ref().unwrap());
            let Some(history) = self.histories.get_mut(uid) else { continue };
            let holder = status.holder.as_ref().and_then(|holder| holder.instance.as_ref());
            let mut owners = 0;
            for process in pods.processes() {
                let entry =
                    process.ledger.entry(uid).filter(|entry| entry.epoch.0 >= history.fence);
                let Some(Entry { holding: Holding::Active(copy), epoch, .. }) = entry else {
                    continue;
                };
                if copies[*copy].is_gone() {
                    continue;
                }
                let log = &copies[*copy].state.log;
                if std::mem::take(&mut history.starts_over) {
                    history.acknowledged.clone_from(log);
                }
                (history.source, history.throttled) = (None, false);
                history.served_at = history.served_at.max(epoch.0);
                if process.ledger.namesake(uid, &record.id.name).is_some() {
                    report(Breach::SilentLoss(format!(
                        "clients of {uid} reach an earlier Session of its name"
                    )))?;
                }
                let (instance, acknowledged) = (&process.instance, &history.acknowledged);
                owners += 1;
                if owners > 1 {
                    report(Breach::TwoOwners(format!(
                        "{uid} is active on {instance} and on another"
                    )))?;
                }
                if holder != Some(instance) {
                    report(Breach::Usurper(format!(
                        "{uid} is active on {instance}, but has {status:?}"
                    )))?;
                }
                if log != acknowledged {
                    report(Breach::SilentLoss(format!(
                        "{uid} has {log:?} on {instance}, not {acknowledged:?}"
                    )))?;
                }
            }
            let placement = holder.zip(history.placed_by);
            placements.extend(placement);
            if placements.iter().filter(|other| Some(**other) == placement).count() > CAPACITY {
                report(Breach::Capacity(format!("one leader has overfilled {placement:?}")))?;
            }
        }
        Ok(())
    }

    /// What is still not as it should be, once the faults have stopped.
    pub fn unsettled(api: &ApiServer, pods: &Deployment) -> Option<String> {
        let mut held = 0;
        for process in pods.processes() {
            let inventory = process.ledger.inventory(|_| (false, Default::default()));
            if inventory.sessions.len() > if inventory.draining { 0 } else { CAPACITY } {
                return Some(format!("{inventory:?} holds too much"));
            }
            held += inventory.sessions.len();
        }
        for record in api.sessions.objects.values() {
            let status = record.status.as_ref().unwrap();
            let holder = status.holder.as_ref().and_then(|holder| holder.instance.as_ref());
            let owner = pods.processes().find(|process| Some(&process.instance) == holder);
            let entry = owner.and_then(|owner| {
                owner
                    .ledger
                    .entry(&record.id.uid)
                    .filter(|_| owner.ledger.namesake(&record.id.uid, &record.id.name).is_none())
            });
            let served = entry.is_some_and(|entry| {
                entry.epoch.0 == status.epoch && matches!(entry.holding, Holding::Active(_))
            });
            if !served || status.phase != Some(SessionPhase::Assigned) {
                return Some(format!("{} is not being served: {status:?}", record.id.uid));
            }
        }
        let mut claims = api.claims.objects.values();
        if let Some(claim) =
            claims.find(|claim| matches!(claim.status.phase, None | Some(ClaimPhase::Granted)))
        {
            return Some(format!("{claim:?} has not had its answer, or has outstayed its turn"));
        }
        if pods.pods.len() != pods.replicas as usize
            || !api.servers.objects.keys().eq(api.pods.objects.keys())
        {
            return Some("the pods, the replica count and the Servers differ".to_owned());
        }
        (held != api.sessions.objects.len())
            .then(|| "a pod still has a copy that it does not own".to_owned())
    }
}
