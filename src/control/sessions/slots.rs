//! The passing of slots, and the share of a slot's work that one turn may do.

use std::time::Duration;

/// Sessions that are looked at for optional moves in one turn, which takes about a millisecond.
/// Between turns, new events are taken in and other pools get to run.
pub(super) const LOOKS_PER_TURN: usize = 1024;

pub(super) struct Slots {
    ends: Duration,
    /// What is left of this turn's looks.
    pub looks: usize,
    /// Slots that ended before every session that was due in them had been looked at.
    late: u64,
}

impl Slots {
    pub fn new(ends: Duration) -> Self {
        Self { ends, looks: LOOKS_PER_TURN, late: 0 }
    }

    pub fn end_by(&mut self, time: Duration) {
        self.ends = self.ends.min(time);
    }

    /// Begins a turn, and returns how many slots of this `length` have ended since the last.
    pub fn advance(&mut self, now: Duration, length: Duration) -> u64 {
        let cut_short = std::mem::replace(&mut self.looks, LOOKS_PER_TURN) == 0;
        let Some(overdue) = now.checked_sub(self.ends) else { return 0 };
        let skipped = (overdue.as_nanos() / length.as_nanos()) as u64;
        self.ends += Duration::from_nanos_u128(length.as_nanos() * u128::from(skipped + 1));
        self.late += skipped + u64::from(cut_short);
        skipped + 1
    }

    pub fn next_deadline(&self, now: Duration) -> Duration {
        if self.looks == 0 { now } else { self.ends }
    }

    pub fn take_late(&mut self) -> u64 {
        std::mem::take(&mut self.late)
    }
}
