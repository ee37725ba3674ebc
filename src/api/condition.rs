//! Conditions, in the form that `kubectl wait` reads.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::reason::{Cause, ConditionType, Named, UnusedReason};
use crate::engine::Algorithm;

/// One fact about an object's state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Condition {
    /// Which fact, such as Ready.
    #[serde(rename = "type")]
    pub kind: String,
    /// Whether it holds.
    pub status: ConditionStatus,
    /// Why, in one word that programs can rely on.
    pub reason: String,
    /// Why, for people.
    #[serde(default)]
    pub message: String,
    /// When the status last changed.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub last_transition_time: Timestamp,
    /// The generation of the spec that this was worked out from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

impl Condition {
    pub(crate) fn find(list: &[Self], kind: ConditionType) -> Option<&Self> {
        list.iter().find(|condition| condition.is(kind))
    }

    pub(crate) fn is(&self, kind: ConditionType) -> bool {
        self.kind == kind.name()
    }

    /// Whether `other` tells of the same thing, whichever generation it was worked out from.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.last_transition_time == other.last_transition_time
            && self.reason == other.reason
            && self.message == other.message
    }

    pub(crate) fn holds(&self) -> bool {
        self.status == ConditionStatus::True
    }
}

/// Whether a condition holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ConditionStatus {
    /// It does.
    True,
    /// It does not.
    False,
    /// Nobody can tell.
    Unknown,
}

/// Edits a list of conditions. Setting what is already there changes nothing, so a status can be
/// worked out afresh and compared with the stored one.
pub(crate) struct Conditions<'a> {
    pub list: &'a mut Vec<Condition>,
    pub generation: i64,
    pub now: Timestamp,
}

impl Conditions<'_> {
    pub fn set(&mut self, kind: ConditionType, holds: bool, cause: Cause<impl Named>) {
        let status = if holds { ConditionStatus::True } else { ConditionStatus::False };
        let position = self.list.iter().position(|condition| condition.is(kind));
        let unchanged = position.map(|at| &self.list[at]).filter(|old| old.status == status);
        let Cause { reason, mut message } = cause;
        // Parts of a message come from pods, which may say anything at any length.
        message.truncate(message.floor_char_boundary(1024));
        let condition = Condition {
            kind: kind.name().to_owned(),
            status,
            reason: reason.name().to_owned(),
            message,
            last_transition_time: unchanged.map_or(self.now, |old| old.last_transition_time),
            observed_generation: Some(self.generation),
        };
        match position {
            Some(at) => self.list[at] = condition,
            None => self.list.push(condition),
        }
    }

    /// Says which field of the spec, if any, the pool's algorithm does not read.
    pub fn flag_unused(&mut self, unused: Option<(&str, Algorithm)>) {
        let message = unused.map(|(field, algorithm)| format!("{algorithm} does not read {field}"));
        let cause = message.map(|message| UnusedReason::NotForThisAlgorithm.because(message));
        self.flag(ConditionType::UnusedField, cause);
    }

    /// Sets a condition that is only there while something is wrong.
    pub fn flag(&mut self, kind: ConditionType, problem: Option<Cause<impl Named>>) {
        match problem {
            Some(cause) => self.set(kind, true, cause),
            None => self.remove(kind),
        }
    }

    pub fn remove(&mut self, kind: ConditionType) {
        self.list.retain(|condition| !condition.is(kind));
    }
}
