//! What must hold, checked by one who sees everything.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Add;
use std::sync::Arc;

use super::leader::CAPACITY;
use super::world::{Pod, Sessions};
use crate::api::{SessionPhase, SessionStatus};
use crate::handoff::ledger::Holding;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub steps: u64,
    pub handoffs: u64,
    pub aborts: u64,
    pub losses: u64,
    pub changes: u64,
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
        }
    }
}

#[derive(Default)]
struct Life {
    /// The changes acknowledged since the last reported loss.
    acknowledged: Vec<u64>,
    /// The epoch of that loss. Whoever serves at a lower one is fenced off.
    fence: u64,
    /// Which leader chose its present server.
    placed_by: usize,
}

#[derive(Default)]
pub struct Oracle {
    lives: BTreeMap<Arc<str>, Life>,
    /// The pods that some leader has had grounds to presume dead.
    pub presumed_dead: BTreeSet<String>,
    pub tally: Tally,
    /// A breach that was noticed in passing.
    breach: Option<String>,
}

impl Oracle {
    pub fn acknowledged(&mut self, uid: &Arc<str>, epoch: u64, change: u64) {
        let life = self.lives.entry(uid.clone()).or_default();
        life.acknowledged.extend((epoch >= life.fence).then_some(change));
        self.tally.changes += 1;
    }

    pub fn written(
        &mut self,
        uid: &Arc<str>,
        old: &SessionStatus,
        new: &SessionStatus,
        leader: usize,
        pods: &[Pod],
    ) {
        let life = self.lives.entry(uid.clone()).or_default();
        if new.holder != old.holder {
            life.placed_by = leader;
        }
        self.tally.handoffs += u64::from(old.migration.is_some() && new.holder != old.holder);
        self.tally.aborts += u64::from(
            old.migration.is_some() && new.migration.is_none() && new.holder == old.holder,
        );
        if new.epoch < old.epoch || new.epoch == old.epoch && new.holder != old.holder {
            self.breach.get_or_insert(format!("epoch: {uid} went from {old:?} to {new:?}"));
        }
        let Some(former) = old
            .holder
            .as_ref()
            .filter(|_| new.holder.is_none() || new.state_epoch > old.state_epoch)
        else {
            return;
        };
        let alive =
            pods.iter().any(|pod| pod.exists && Some(&pod.instance) == former.instance.as_ref());
        if alive && !self.presumed_dead.contains(&former.uid) {
            self.breach.get_or_insert(format!(
                "lost: {uid} was taken from {former:?}, which is alive and well"
            ));
        }
        if !new.conditions.iter().any(|condition| condition.kind == "StateLost") {
            self.breach
                .get_or_insert(format!("lost: {uid} lost its state, and that was not reported"));
        }
        life.acknowledged = Vec::new();
        life.fence = new.epoch;
        self.tally.losses += 1;
    }

    pub fn check(
        &mut self,
        sessions: &Sessions,
        pods: &[Pod],
        only_harm: bool,
    ) -> Result<(), String> {
        self.tally.steps += 1;
        if let Some(breach) =
            self.breach.take().filter(|breach| !only_harm || breach.starts_with("lost"))
        {
            return Err(breach);
        }
        let mut loads = BTreeMap::<_, usize>::new();
        for record in sessions.values() {
            let (uid, status) = (&record.id.uid, record.status.as_ref().unwrap());
            let life = self.lives.entry(uid.clone()).or_default();
            let holder = status.holder.as_ref().and_then(|holder| holder.instance.as_ref());
            let mut owners = 0;
            for pod in pods.iter().filter(|pod| pod.exists) {
                let Some(entry) = pod.ledger.entry(uid).filter(|entry| entry.epoch.0 >= life.fence)
                else {
                    continue;
                };
                let Holding::Active(log) = &entry.holding else { continue };
                owners += 1;
                if owners > 1 {
                    return Err(format!(
                        "two owners: {uid} is active on {} and on another pod",
                        pod.instance
                    ));
                }
                if !only_harm && holder != Some(&pod.instance) {
                    return Err(format!(
                        "usurper: {uid} is active on {}, but its status is {status:?}",
                        pod.instance
                    ));
                }
                if *log != life.acknowledged {
                    return Err(format!(
                        "lost: {uid} has {log:?} on {}, but {:?} were acknowledged",
                        pod.instance, life.acknowledged
                    ));
                }
            }
            let load = loads.entry((holder, life.placed_by)).or_default();
            *load += usize::from(holder.is_some());
            if *load > CAPACITY && !only_harm {
                return Err(format!(
                    "capacity: leader {} has put {load} sessions on {holder:?}",
                    life.placed_by
                ));
            }
        }
        Ok(())
    }

    /// What is still not as it should be, once the faults have stopped.
    pub fn unsettled(sessions: &Sessions, pods: &[Pod]) -> Option<String> {
        let mut held = 0;
        for pod in pods.iter().filter(|pod| pod.exists) {
            let inventory = pod.ledger.inventory(|_| false);
            if inventory.sessions.len() > if inventory.draining { 0 } else { CAPACITY } {
                return Some(format!("{inventory:?} holds too much"));
            }
            held += inventory.sessions.len();
        }
        for record in sessions.values() {
            let status = record.status.as_ref().unwrap();
            let pod = pods.iter().find(|pod| {
                pod.exists
                    && Some(&pod.instance)
                        == status.holder.as_ref().and_then(|holder| holder.instance.as_ref())
            });
            let entry = pod.and_then(|pod| pod.ledger.entry(&record.id.uid));
            let served = entry.is_some_and(|entry| {
                entry.epoch.0 == status.epoch && matches!(entry.holding, Holding::Active(_))
            });
            if !served || status.phase != Some(SessionPhase::Assigned) {
                return Some(format!("{} is not being served: {status:?}", record.id.uid));
            }
        }
        (held != sessions.len()).then(|| "a pod still has a copy that it does not own".to_owned())
    }
}
