//! The time, as the caller tells it.

use std::time::Duration;

use jiff::Timestamp;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Since the controller was made, on a clock that only goes forward. Deadlines use this.
    pub elapsed: Duration,
    /// For the times that are written into statuses.
    pub wall: Timestamp,
}

/// A wait that doubles with each failure.
#[derive(Clone, Copy)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    /// The wait when there have been this many failures before the present one.
    pub fn after(self, earlier_failures: u32) -> Duration {
        (self.first * (1 << earlier_failures.min(16))).min(self.longest)
    }
}
