//! Every change that the operator makes to a Session's status.

use jiff::{SignedDuration, Timestamp};

use crate::api::reason::{
    AbortReason, Cause, ConditionType, LossReason, Named, QuarantineReason, SaveReason,
    SessionReason, WaitReason,
};
use crate::api::{Condition, Conditions, Holder, LastMove, Migration, SessionPhase, SessionStatus};
use crate::control::process::Process;
use crate::control::records::{Identity, Version};
use crate::engine::{Algorithm, Plan, Reason};
use crate::handoff::Epoch;

/// The part of a status that says who owns the session. A write is good for as long as this is
/// unchanged, whatever else has happened to the object.
#[derive(Clone, Debug)]
pub(super) struct Ownership {
    epoch: u64,
    state_epoch: u64,
    /// Tells one leader's write from another's that names the same owner at the same epoch.
    fence: u64,
    holder: Option<Holder>,
    moving_to: Option<String>,
    moved_by: Option<u64>,
}

impl Ownership {
    pub fn of(status: &SessionStatus) -> Self {
        let moving_to = status.migration.as_ref().map(|migration| migration.to.clone());
        let moved_by = status.migration.as_ref().and_then(|migration| migration.operator);
        let SessionStatus { epoch, state_epoch, fence, .. } = *status;
        Self { epoch, state_epoch, fence, holder: status.holder.clone(), moving_to, moved_by }
    }

    /// Whether this is what is stored. CRDs that were not upgraded drop `fence` and
    /// `migration.operator`.
    pub fn matches(&self, stored: &Self) -> bool {
        (self.epoch, self.state_epoch, &self.holder, &self.moving_to)
            == (stored.epoch, stored.state_epoch, &stored.holder, &stored.moving_to)
            && (stored.fence == 0 || stored.fence == self.fence)
            && (stored.moved_by.is_none() || stored.moved_by == self.moved_by)
    }
}

/// The condition that tells of its server's death, while it is not yet known what the store has.
pub(super) fn restoring(status: &SessionStatus) -> Option<&Condition> {
    Condition::find(&status.conditions, ConditionType::Restored).filter(|it| !it.holds())
}

/// A status being changed.
pub(super) struct Draft {
    status: SessionStatus,
    generation: i64,
    version: Version,
    now: Timestamp,
    unserved: Option<String>,
}

impl Draft {
    pub fn new(
        status: &SessionStatus,
        &Identity { generation, version, .. }: &Identity,
        now: Timestamp,
    ) -> Self {
        let mut status = status.clone();
        for condition in &mut status.conditions {
            condition.observed_generation = Some(generation);
        }
        Self { status, generation, version, now, unserved: None }
    }

    pub fn finish(self) -> SessionStatus {
        self.status
    }

    pub fn assigned(&mut self, to: &Process) {
        self.awaits_pods(false);
        self.status.phase = Some(SessionPhase::Assigned);
        self.status.server = Some(to.holder.name.clone());
        self.status.address = Some(to.address.clone());
        self.set_ready();
    }

    /// Says why its present server does not serve it, if that is so. This holds until a commit.
    pub fn unserved(&mut self, cause: Option<&str>) {
        self.unserved = cause.map(str::to_owned);
        if self.unserved.is_some() && self.status.server.is_some() {
            self.set_ready();
        }
    }

    fn set_ready(&mut self) {
        let cause = match &self.unserved {
            Some(cause) => SessionReason::ActivationFailed.because(cause),
            None => SessionReason::Assigned.because(""),
        };
        self.conditions().set(ConditionType::Ready, cause.reason == SessionReason::Assigned, cause);
    }

    pub fn awaits_pods(&mut self, awaits: bool) {
        let cause = awaits.then(|| {
            WaitReason::PodsBeingAdded.because("there will be room once more pods are ready")
        });
        self.conditions().flag(ConditionType::AwaitingPods, cause);
    }

    pub fn quarantine(&mut self, cause: Option<Cause<QuarantineReason>>) {
        self.conditions().flag(ConditionType::Quarantined, cause);
    }

    /// Keeps the holder, if there is one: a pool that comes back finds its sessions where they were.
    pub fn pending(&mut self, cause: Cause<SessionReason>) {
        self.status.phase = Some(SessionPhase::Pending);
        self.status.server = None;
        self.status.address = None;
        self.conditions().set(ConditionType::Ready, false, cause);
    }

    pub fn intend(&mut self, to: &Process, reason: Reason, operator: u64) {
        let migration = Migration {
            to: to.holder.name.clone(),
            reason: reason.name().to_owned(),
            start_time: self.now,
            operator: Some(operator),
        };
        self.status.phase = Some(SessionPhase::Migrating);
        self.status.migration = Some(Box::new(migration));
    }

    pub fn commit(&mut self, to: &Process, epoch: Epoch, reason: Reason, afresh: bool) {
        self.unserved = None;
        self.assigned(to);
        self.raise_epoch(epoch);
        self.status.migration = None;
        if afresh {
            // A loss that was recorded before any server restored the session is the one that the
            // next server will find.
            let SessionStatus { loss_epoch, state_epoch, ref conditions, .. } = self.status;
            let was_restored = Condition::find(conditions, ConditionType::Restored).is_some();
            if loss_epoch > 0 && loss_epoch == state_epoch && !was_restored {
                self.status.loss_epoch = epoch.0;
            }
            self.status.state_epoch = epoch.0;
        }
        if let Some(from) = self.status.holder.replace(to.as_holder()) {
            let to = to.holder.name.clone();
            let reason = reason.name().to_owned();
            self.status.last_move =
                Some(Box::new(LastMove { from: from.name, to, time: self.now, reason }));
            self.status.moves += 1;
        }
        self.conditions().remove(ConditionType::HandoffFailed);
    }

    pub fn abort(&mut self, owner: &Process, epoch: Epoch, cause: Option<Cause<AbortReason>>) {
        self.raise_epoch(epoch);
        self.status.migration = None;
        self.status.phase = Some(SessionPhase::Assigned);
        if !owner.address.is_empty() {
            self.assigned(owner);
        }
        if let Some(cause) = cause {
            self.conditions().set(ConditionType::HandoffFailed, true, cause);
        }
    }

    pub fn plan(&mut self, plan: Option<Plan>) {
        self.status.set_plan(plan);
    }

    /// The holder is dead, and there is no other server yet.
    pub fn orphan(&mut self) {
        self.plan(None);
        self.status.holder = None;
        self.raise_epoch(Epoch(self.status.epoch).next());
    }

    /// The state in memory is gone. Whether that is a loss is known once the next owner has looked
    /// in the store.
    pub fn await_store(&mut self, loss: &Cause<LossReason>) {
        self.forget_saves();
        let cause = SaveReason::Restoring.because(&loss.message);
        self.conditions().set(ConditionType::Restored, false, cause);
    }

    pub fn is_restoring(&self) -> bool {
        restoring(&self.status).is_some()
    }

    /// Records the loss that was left to the store, if there is one, and says `why` that cannot help.
    pub fn give_up_restoring(&mut self, why: &str) {
        if let Some(crash) = restoring(&self.status) {
            self.record_loss(
                LossReason::ServerGone.because(format!("{}, and {why}", crash.message)),
            );
        }
    }

    pub fn record_loss(&mut self, loss: Cause<LossReason>) {
        self.forget_saves();
        self.status.loss_epoch = self.status.state_epoch;
        // Its time is that of the latest loss, and tells two losses in one second apart.
        let earlier = Condition::find(&self.status.conditions, ConditionType::StateLost);
        let now = match earlier.map(|earlier| earlier.last_transition_time) {
            Some(time) if time == self.now => time + SignedDuration::from_secs(1),
            _ => self.now,
        };
        let mut conditions = Conditions { now, ..self.conditions() };
        conditions.remove(ConditionType::StateLost);
        conditions.set(ConditionType::StateLost, true, loss);
    }

    /// Drops what the status says of a state that is no more.
    pub fn forget_saves(&mut self) {
        self.status.loss_epoch = 0;
        self.conditions().remove(ConditionType::Unsaved);
        self.conditions().remove(ConditionType::Restored);
    }

    /// Says which save the state began from, and why it cannot be saved now.
    pub fn saves(&mut self, origin: Option<String>, unsaved: Option<&str>) {
        let restored = origin.map(|origin| SaveReason::FromSave.because(origin));
        self.conditions().flag(ConditionType::Restored, restored);
        let unsaved = unsaved.map(|cause| SaveReason::SaveFailed.because(cause));
        self.conditions().flag(ConditionType::Unsaved, unsaved);
    }

    /// What is wrong with the spec of a session that has a server all the same.
    pub fn spec_problem(&mut self, problem: Option<Cause<SessionReason>>) {
        self.conditions().flag(ConditionType::SpecUnusable, problem);
    }

    /// A field of the spec that the pool's algorithm does not read.
    pub fn unused_field(&mut self, algorithm: Algorithm, field: Option<&str>) {
        self.conditions().flag_unused(field.map(|field| (field, algorithm)));
    }

    /// The fence is the version that this write is conditional on. The API server gives each write
    /// to any Session a higher one, so it grows across Sessions of the same name, with no clock.
    fn raise_epoch(&mut self, epoch: Epoch) {
        self.status.fence = self.version.0.max(self.status.fence + 1);
        self.status.epoch = epoch.0;
    }

    fn conditions(&mut self) -> Conditions<'_> {
        Conditions { list: &mut self.status.conditions, generation: self.generation, now: self.now }
    }
}
