//! Every change that the operator makes to a Session's status.

use jiff::Timestamp;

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

/// What a session's owner says of its saves.
#[derive(PartialEq)]
pub(super) struct SaveNews {
    /// Of the state that it is about.
    pub state_epoch: u64,
    pub unsaved: Option<String>,
    /// Of the save that the state began from.
    pub saved_at: Option<Timestamp>,
    /// The store had all that the owner before had.
    pub complete: bool,
}

impl SaveNews {
    /// Whether there is anything to say, or to take back.
    pub fn bears_on(&self, status: &SessionStatus) -> bool {
        let has = |kind| Condition::find(&status.conditions, kind).is_some();
        self.unsaved.is_some()
            || self.saved_at.is_some()
            || has(ConditionType::Restored)
            || has(ConditionType::Unsaved)
    }
}

/// Whether the session's server has died, and it is not yet known what the store has.
pub(super) fn is_restoring(status: &SessionStatus) -> bool {
    Condition::find(&status.conditions, ConditionType::Restored)
        .is_some_and(|restored| !restored.holds())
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
    pub fn unserved(&mut self, cause: Option<String>) {
        self.unserved = cause;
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

    /// The state in memory is gone. Where servers are `saving`, whether that is a loss is known only
    /// once the next one has looked in the store.
    pub fn lose_state(&mut self, loss: &Cause<LossReason>, saving: bool) {
        let was_unsaved =
            Condition::find(&self.status.conditions, ConditionType::Unsaved).is_some();
        self.conditions().remove(ConditionType::Unsaved);
        self.conditions().remove(ConditionType::Restored);
        if saving && !was_unsaved {
            let cause = SaveReason::Restoring.because(&loss.message);
            return self.conditions().set(ConditionType::Restored, false, cause);
        }
        // Set anew, so that its time is that of the latest loss.
        self.conditions().remove(ConditionType::StateLost);
        self.conditions().set(ConditionType::StateLost, true, loss.clone());
    }

    /// Takes what the owner says of the session's saves, and returns the loss that this shows.
    pub fn saves(&mut self, news: &SaveNews) -> Option<Cause<LossReason>> {
        if news.state_epoch != self.status.state_epoch {
            return None;
        }
        let crash = Condition::find(&self.status.conditions, ConditionType::Restored);
        let loss = crash.filter(|crash| !crash.holds() && !news.complete).map(|crash| {
            match news.saved_at {
                Some(time) => LossReason::ChangedSinceSave.because(format!(
                    "{}, which had changed since the save of {time:.3}",
                    crash.message
                )),
                None => LossReason::ServerGone
                    .because(format!("{}, and there is no save", crash.message)),
            }
        });
        if let Some(loss) = &loss {
            self.lose_state(loss, false);
        }
        let restored = news
            .saved_at
            .map(|time| SaveReason::FromSave.because(format!("from the save of {time:.3}")));
        self.conditions().flag(ConditionType::Restored, restored);
        let unsaved = news.unsaved.as_ref().map(|cause| SaveReason::SaveFailed.because(cause));
        self.conditions().flag(ConditionType::Unsaved, unsaved);
        loss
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
