//! Which of a session's earlier saves are kept, and for how long.
//!
//! Each owner's last save goes into the history, and so does one every few minutes in between.
//! Those in between are thinned as they age. A save is kept until it has been out of date for the
//! whole of the time to keep, so the state of a session that slept for a month can still be had
//! after a bad change on the day that it wakes.

use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::StoreError;

/// Between an owner's entries, if a day or more is kept.
const LONGEST_SPACING: Duration = Duration::from_secs(300);
const SHORTEST_SPACING: Duration = Duration::from_secs(1);
const SPACINGS_IN_A_DAY: u32 = 288;
/// Thinning leaves about one interim entry in each span that is this fraction of their age.
const AGE_PER_GAP: i64 = 6;
/// The history is listed and thinned at most this often in the time to keep.
const THINNINGS: u32 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Occasion {
    /// The last save before a sleep, a move, a crash or a restore. It is never thinned.
    Last,
    /// A save of a session that went on changing.
    Interim,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub saved_at: Timestamp,
    pub occasion: Occasion,
}

/// When one owner adds to a session's history, and when it thins it.
pub(super) struct Schedule {
    keep: Duration,
    /// Why the newest save would be kept now. `None` if it has been, or if there is none.
    newest: Option<Occasion>,
    last_added: Timestamp,
    /// Of the first save that this owner knows of, or of its last thinning.
    last_thinned: Timestamp,
}

impl Schedule {
    pub fn new(keep: Duration, now: Timestamp) -> Self {
        Self { keep, newest: None, last_added: now, last_thinned: now }
    }

    /// The newest save is another owner's, who may not have lived to keep it.
    pub fn found(&mut self, saved_at: Timestamp) {
        self.newest = Some(Occasion::Last);
        self.last_thinned = self.last_thinned.min(saved_at);
    }

    /// This owner has written a save.
    pub fn saved(&mut self) {
        self.newest = Some(Occasion::Interim);
    }

    /// Why to keep the newest save before another replaces it, if at all.
    pub fn before_save(&self, now: Timestamp) -> Option<Occasion> {
        let is_time = now.duration_since(self.last_added).unsigned_abs() >= spacing(self.keep);
        match self.newest {
            _ if self.keep.is_zero() => None,
            Some(Occasion::Interim) if !is_time => None,
            occasion => occasion,
        }
    }

    /// Why to keep the newest save as the session leaves. An owner that wrote none does not.
    pub fn on_leaving(&self) -> Option<Occasion> {
        let is_own = self.newest == Some(Occasion::Interim);
        (is_own && !self.keep.is_zero()).then_some(Occasion::Last)
    }

    /// Notes that a save could not be kept, so that not every save that follows tries again.
    fn failed(&mut self, now: Timestamp) {
        self.last_added = now;
    }

    /// Notes that the newest save has been kept, and says whether to thin the history now.
    fn added(&mut self, now: Timestamp) -> bool {
        self.newest = None;
        self.last_added = now;
        // Fixed periods, so that a session whose owners are all brief is thinned too.
        let period = millis(self.keep / THINNINGS).max(1);
        let last = std::mem::replace(&mut self.last_thinned, now);
        last.as_millisecond() / period != now.as_millisecond() / period
    }
}

/// One session's history in a store, as its owner sees it.
pub(super) trait History: Sync {
    /// Copies the newest save into it, unless it is there.
    fn add(&self, occasion: Occasion) -> impl Future<Output = Result<(), StoreError>> + Send;
    fn entries(&self) -> impl Future<Output = Result<Vec<Entry>, StoreError>> + Send;
    fn discard(&self, entries: Vec<Entry>) -> impl Future<Output = Result<(), StoreError>> + Send;
}

/// Adds the newest save if there is an `occasion`. A failure here never keeps a session from being saved.
pub(super) async fn tend(
    history: &impl History,
    schedule: &Mutex<Schedule>,
    occasion: Option<Occasion>,
) {
    let Some(occasion) = occasion else { return };
    let now = Timestamp::now();
    let tended = async {
        history.add(occasion).await?;
        let keep = schedule.lock().keep;
        if schedule.lock().added(now) {
            history.discard(surplus(history.entries().await?, keep, now, now)).await?;
        }
        Ok::<_, StoreError>(())
    };
    if let Err(error) = tended.await {
        tracing::warn!(%error, "cannot keep a session's history");
        schedule.lock().failed(now);
    }
}

/// Times are kept to the microsecond, as PostgreSQL keeps them.
pub(super) fn to_microsecond(time: Timestamp) -> Timestamp {
    Timestamp::from_microsecond(time.as_microsecond()).unwrap_or(time)
}

fn spacing(keep: Duration) -> Duration {
    (keep / SPACINGS_IN_A_DAY).clamp(SHORTEST_SPACING, LONGEST_SPACING)
}

fn millis(time: Duration) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}

/// The entries to delete, of a session whose newest save is of the time `newest`.
pub(super) fn surplus(
    mut entries: Vec<Entry>,
    keep: Duration,
    newest: Timestamp,
    now: Timestamp,
) -> Vec<Entry> {
    entries.sort_unstable();
    let age = |time: Timestamp| now.as_millisecond() - time.as_millisecond();
    let mut surplus = Vec::new();
    let mut last_kept: Option<Timestamp> = None;
    for (index, &entry) in entries.iter().enumerate() {
        let replaced_at = entries.get(index + 1).map_or(newest, |next| next.saved_at);
        // Slots double in length with age, and nest, so what one thinning keeps the next may keep.
        let spacing = millis(spacing(keep));
        let slot = spacing << (age(replaced_at) / AGE_PER_GAP / spacing).max(1).ilog2();
        let slot_of = |time: Timestamp| time.as_millisecond() / slot;
        let is_crowded = entry.occasion == Occasion::Interim
            && last_kept.is_some_and(|kept| slot_of(kept) == slot_of(entry.saved_at));
        if is_crowded || age(replaced_at) > millis(keep) {
            surplus.push(entry);
        } else {
            last_kept = Some(entry.saved_at);
        }
    }
    surplus
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(1_800_000_000 + second).unwrap()
    }

    #[test]
    fn a_session_that_is_busy_for_days_has_a_short_history_that_is_denser_lately() {
        let mut schedule = Schedule::new(DAY, at(0));
        let (mut entries, mut requests, mut saves) = (Vec::new(), 0, 0);
        let end = 3 * 86_400;
        for second in (5..=end).step_by(5) {
            if let Some(occasion) = schedule.before_save(at(second)) {
                entries.push(Entry { saved_at: at(second - 5), occasion });
                requests += 1;
                if schedule.added(at(second)) {
                    let surplus = surplus(entries.clone(), DAY, at(second), at(second));
                    entries.retain(|entry| !surplus.contains(entry));
                    requests += 1;
                }
            }
            schedule.saved();
            saves += 1;
        }
        assert!(requests * 50 < saves, "{requests} requests for {saves} saves");
        assert!(entries.len() < 60, "{}", entries.len());
        for age in (600..=86_400).step_by(600) {
            let before = entries.iter().rfind(|entry| entry.saved_at <= at(end - age)).unwrap();
            let gap = at(end - age).duration_since(before.saved_at).as_secs();
            assert!(gap <= 300.max(age / 3), "{age} s ago, the nearest is {gap} s older");
        }
        assert!(entries[0].saved_at > at(end - 86_400 * 4 / 3));
    }

    #[test]
    fn the_save_of_each_sleep_stays_until_it_has_been_out_of_date_for_a_day() {
        let sleeps =
            [0, 1, 2].map(|second| Entry { saved_at: at(second), occasion: Occasion::Last });
        assert_eq!(surplus(sleeps.into(), DAY, at(80_000), at(80_000)), []);
        let month = at(30 * 86_400);
        assert_eq!(surplus(sleeps.into(), DAY, month, month), sleeps[..2]);
        assert_eq!(surplus(sleeps.into(), DAY, at(2), month), sleeps);
    }

    #[test]
    fn with_nothing_to_keep_nothing_is_added() {
        let mut schedule = Schedule::new(Duration::ZERO, at(0));
        schedule.found(at(0));
        assert_eq!(schedule.before_save(at(9999)), None);
        schedule.saved();
        assert_eq!(schedule.on_leaving(), None);
    }
}
