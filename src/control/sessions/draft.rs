//! Every change that the operator makes to a Session's status.

use jiff::Timestamp;

use super::processes::Process;
use crate::api::reason::{AbortReason, Cause, ConditionType, LossReason, Named, SessionReason};
use crate::api::{Conditions, Holder, LastMove, Migration, SessionPhase, SessionStatus};
use crate::engine::{Algorithm, Plan, Reason};
use crate::handoff::Epoch;

/// The part of a status that says who owns the session. A write is good for as long as this is
/// unchanged, whatever else has happened to the object.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Ownership {
    epoch: u64,
    holder: Option<Holder>,
    moving_to: Option<String>,
}

impl Ownership {
    pub fn of(status: &SessionStatus) -> Self {
        let moving_to = status.migration.as_ref().map(|migration| migration.to.clone());
        Self { epoch: status.epoch, holder: status.holder.clone(), moving_to }
    }
}

/// A status being changed.
pub(super) struct Draft {
    status: SessionStatus,
    generation: i64,
    now: Timestamp,
}

impl Draft {
    pub fn new(status: &SessionStatus, generation: i64, now: Timestamp) -> Self {
        let mut status = status.clone();
        for condition in &mut status.conditions {
            condition.observed_generation = Some(generation);
        }
        Self { status, generation, now }
    }

    pub fn finish(self) -> SessionStatus {
        self.status
    }

    pub fn assigned(&mut self, to: &Process) {
        self.status.phase = Some(SessionPhase::Assigned);
        self.status.server = Some(to.holder.name.clone());
        self.status.address = Some(to.address.clone());
        self.conditions().set(ConditionType::Ready, true, SessionReason::Assigned.because(""));
    }

    /// Keeps the holder, if there is one: a pool that comes back finds its sessions where they were.
    pub fn pending(&mut self, cause: Cause<SessionReason>) {
        self.status.phase = Some(SessionPhase::Pending);
        self.status.server = None;
        self.status.address = None;
        self.conditions().set(ConditionType::Ready, false, cause);
    }

    pub fn intend(&mut self, to: &Process, reason: Reason) {
        let migration = Migration {
            to: to.holder.name.clone(),
            reason: reason.name().to_owned(),
            start_time: self.now,
        };
        self.status.phase = Some(SessionPhase::Migrating);
        self.status.migration = Some(Box::new(migration));
    }

    pub fn commit(&mut self, to: &Process, epoch: Epoch, reason: Reason) {
        self.assigned(to);
        self.status.epoch = epoch.0;
        self.status.migration = None;
        if !reason.has_source() {
            self.status.state_epoch = epoch.0;
        }
        if let Some(from) = self.status.holder.replace(to.as_holder()) {
            let (to, reason) = (to.holder.name.clone(), reason.name().to_owned());
            self.status.last_move =
                Some(Box::new(LastMove { from: from.name, to, time: self.now, reason }));
            self.status.moves += 1;
        }
        self.conditions().remove(ConditionType::HandoffFailed);
    }

    pub fn abort(&mut self, owner: &Process, epoch: Epoch, cause: Option<Cause<AbortReason>>) {
        self.status.epoch = epoch.0;
        self.status.migration = None;
        self.status.phase = Some(SessionPhase::Assigned);
        if !owner.address.is_empty() {
            self.assigned(owner);
        }
        self.conditions().flag(ConditionType::HandoffFailed, cause);
    }

    pub fn plan(&mut self, plan: Option<Plan>) {
        self.status.set_plan(plan);
    }

    /// The holder is dead, and there is no other server yet.
    pub fn orphan(&mut self) {
        self.plan(None);
        self.status.holder = None;
        self.status.epoch = Epoch(self.status.epoch).next().0;
    }

    pub fn lose_state(&mut self, loss: &Cause<LossReason>) {
        // Set anew, so that its time is that of the latest loss.
        self.conditions().remove(ConditionType::StateLost);
        self.conditions().set(ConditionType::StateLost, true, loss.clone());
    }

    /// What is wrong with the spec of a session that has a server all the same.
    pub fn spec_problem(&mut self, problem: Option<Cause<SessionReason>>) {
        self.conditions().flag(ConditionType::SpecUnusable, problem);
    }

    /// A field of the spec that the pool's algorithm does not read.
    pub fn unused_field(&mut self, algorithm: Algorithm, field: Option<&str>) {
        self.conditions().flag_unused(field.map(|field| (field, algorithm)));
    }

    fn conditions(&mut self) -> Conditions<'_> {
        Conditions { list: &mut self.status.conditions, generation: self.generation, now: self.now }
    }
}
