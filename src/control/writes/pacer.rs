//! Decides which writes go out now, so that counts stay a small share of the operator's writes.

use std::collections::HashMap;
use std::time::Duration;

use crate::control::effect::{ObjectKey, ObjectWrite};

const IN_FLIGHT: usize = 8;
/// Counts are all written once no session has been written for this long.
const CALM: Duration = Duration::from_secs(1);
/// Until then, one is written for this many session writes, or else every so often.
const SESSION_WRITES_PER_COUNT: f64 = 200.0;
const TRICKLE: Duration = Duration::from_secs(2);
/// After a success, time for the watch to show it; after a failure, time for things to mend.
const AFTER_SUCCESS: Duration = Duration::from_millis(50);
const AFTER_FAILURE: Duration = Duration::from_secs(2);

/// Whether a write may wait for a calmer moment.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    Now,
    OnlyCounts,
}

#[derive(Default)]
pub struct Pacer {
    /// When each object may next be written; `None` while a write to it is in flight.
    blocked: HashMap<ObjectKey, Option<Duration>>,
    /// The turn on which each object's counts were last written, so that each gets its share.
    turns: HashMap<ObjectKey, u64>,
    turn: u64,
    credit: f64,
    credited: Duration,
    last_session_write: Duration,
}

impl Pacer {
    pub fn session_written(&mut self, now: Duration) {
        self.credit += 1.0 / SESSION_WRITES_PER_COUNT;
        self.last_session_write = now;
    }

    pub fn finished(&mut self, key: ObjectKey, succeeded: bool, now: Duration) {
        self.blocked.insert(key, Some(now + if succeeded { AFTER_SUCCESS } else { AFTER_FAILURE }));
    }

    pub fn pick(
        &mut self,
        mut writes: Vec<(Urgency, ObjectWrite)>,
        now: Duration,
    ) -> Vec<ObjectWrite> {
        self.blocked.retain(|_, until| until.is_none_or(|until| until > now));
        let earned = (now - std::mem::replace(&mut self.credited, now)).div_duration_f64(TRICKLE);
        self.credit = (self.credit + earned).min(IN_FLIGHT as f64);
        if writes.is_empty() {
            self.turns.clear();
        }
        let calm = now >= self.last_session_write + CALM;
        let mut room =
            IN_FLIGHT.saturating_sub(self.blocked.values().filter(|until| until.is_none()).count());
        writes.sort_by_cached_key(|(urgency, write)| {
            (*urgency, self.turns.get(&write.key()).copied())
        });
        writes.retain(|(urgency, write)| {
            let rationed = *urgency == Urgency::OnlyCounts && !calm;
            if room == 0 || self.blocked.contains_key(&write.key()) || rationed && self.credit < 1.0
            {
                return false;
            }
            room -= 1;
            self.blocked.insert(write.key(), None);
            if rationed {
                self.credit -= 1.0;
                self.turn += 1;
                self.turns.insert(write.key(), self.turn);
            }
            true
        });
        writes.into_iter().map(|(_, write)| write).collect()
    }
}
