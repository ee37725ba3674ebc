//! When a session is saved, with no I/O and no clock.
//!
//! The caller shows the saver a [`View`] of the session, carries out each [`Action`] that it gets,
//! and brings back the [`Outcome`]. Two things go on side by side, so that a slow save never keeps
//! a change from being marked:
//!
//! ```text
//! state:   Idle ─▶ Claiming ─▶ Idle ─▶ Taking ─▶ Writing ─▶ Idle ─▶ Removing ─▶ Stopped
//!                     └─────────────────┴──────────┴─▶ Retrying ◀──────┘
//!
//! marker:  Absent ─▶ Writing ─▶ Standing ─▶ Deleting ─▶ Absent
//!                       └─▶ Doubtful ◀─────────┘
//! ```

mod messages;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use messages::{Action, Outcome, Presence, Request, Start, View};

use super::keeper::{Check, Save, Saved};
use super::{Saving, StoreError};
use crate::progress::{Content, Hold, Progress};
use crate::wire::Fence;

/// Between attempts: at first, and at most.
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));
/// A save that takes longer is reported as failing, though it goes on.
const SLOW: Duration = Duration::from_secs(5);
/// A stopping server then lets its replies go, so their marker is written this much earlier.
const MARKING: Duration = Duration::from_secs(1);
/// How long a session that has gone is kept for its last save.
const GIVE_UP: Duration = Duration::from_mins(5);
/// A marker stays for this long after the last change, so that one does for a busy session.
const LINGER: Duration = Duration::from_secs(2);
/// Reads are answered for this long after a check with no further one.
const TRUST: Duration = Duration::from_secs(10);
/// How many saves in a row may go without a check, if no reply waits for them.
const UNCHECKED_SAVES: u8 = 5;
/// While many writers keep a session saving, old saves are deleted this many at a time.
pub(super) const BUSY_PRUNING: usize = 6;

#[derive(Clone, Debug, PartialEq)]
enum Stage {
    Idle,
    Claiming {
        fence: Fence,
        began: Duration,
    },
    Taking {
        began: Duration,
    },
    /// The state is here, and the next poll writes it.
    Taken {
        began: Duration,
        touches: u64,
        state: bytes::Bytes,
    },
    Writing {
        began: Duration,
        touches: u64,
        is_last: bool,
    },
    Removing {
        began: Duration,
    },
    Retrying {
        until: Duration,
    },
    /// The store says that the session is another's. A frozen copy is kept all the same, since the
    /// operator may yet come back to it with a higher fence.
    Deposed {
        fence: Fence,
        may_save: bool,
    },
    Stopped,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Marker {
    Absent,
    Writing,
    Standing,
    Deleting,
    /// A request has failed, so it may or may not be there.
    Doubtful {
        until: Duration,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Pruning {
    Done,
    /// There are this many obsolete objects, and they are deleted once there are `enough`.
    Due {
        obsolete: usize,
        enough: usize,
    },
    UnderWay,
}

/// The changes that clients may have heard of with no save.
#[derive(Default)]
struct Exposure {
    /// The count of touches at the last of them.
    touches: u64,
    /// The same for any change, heard of or not, and when that was.
    last_change: (u64, Duration),
    /// Replies were waiting for saves at the last look.
    was_held: bool,
}

#[derive(Default)]
struct Schedule {
    /// The store lacks something that no touch counts, such as a first save under a new claim.
    is_owed: bool,
    /// The count of touches that the last save to begin has.
    taken: u64,
    due: Option<Duration>,
    /// After a save that has served several writers: the count of touches that the next one waits
    /// for, and until when.
    company: Option<(u64, Duration)>,
    checked_at: Duration,
    unchecked_saves: u8,
    /// The last write has had no check, so the session may have been removed before it.
    is_unconfirmed: bool,
    failures: u32,
    /// Set when the session has gone.
    give_up_at: Option<Duration>,
}

/// The saving of one copy of a session.
pub struct Saver {
    saving: Saving,
    /// A factor for waits, so that many sessions do not all try again at once.
    jitter: f64,
    stage: Stage,
    marker: Marker,
    pruning: Pruning,
    claimed: Option<Fence>,
    exposure: Exposure,
    schedule: Schedule,
    progress: Progress,
}

impl Saver {
    /// The time starts at zero. `jitter` is between a half and one.
    pub fn new(saving: Saving, start: &Start, jitter: f64) -> Self {
        let hold = if saving == Saving::BeforeReply { Hold::Always } else { Hold::Never };
        let Start { basis, claimed, found_loss, is_unsaved } = *start;
        Self {
            saving,
            jitter,
            stage: Stage::Idle,
            marker: Marker::Absent,
            pruning: Pruning::Done,
            claimed,
            exposure: Exposure {
                // Such a state arrives with its first touch.
                touches: is_unsaved.into(),
                was_held: hold == Hold::Always,
                ..Exposure::default()
            },
            schedule: Schedule {
                is_owed: found_loss,
                unchecked_saves: UNCHECKED_SAVES,
                ..Schedule::default()
            },
            progress: Progress { hold, found_loss, basis, ..Progress::default() },
        }
    }

    /// Publish this after each round of polls.
    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// The next thing to do. Call it until there is none, whenever the view may have changed.
    pub fn poll(&mut self, now: Duration, view: &View) -> Option<Action> {
        self.observe(now, view);
        if self.stage == Stage::Stopped {
            return None;
        }
        self.poll_marker(now, view)
            .or_else(|| self.poll_pruning(view))
            .or_else(|| self.poll_state(now, view))
    }

    /// When to poll again if nothing happens before.
    pub fn deadline(&self, now: Duration) -> Option<Duration> {
        let stage = match self.stage {
            Stage::Retrying { until } => Some(until),
            _ => self.began().map(|began| began + SLOW),
        };
        let marking = self.began().map(|began| began + SLOW - MARKING);
        let marker = match self.marker {
            Marker::Doubtful { until } => Some(until),
            Marker::Standing => Some(self.quiet_at()),
            Marker::Absent | Marker::Writing | Marker::Deleting => None,
        };
        let Schedule { due, company, give_up_at, .. } = self.schedule;
        let all = [stage, marking, marker, due, company.map(|(_, until)| until), give_up_at];
        all.into_iter().flatten().filter(|time| *time > now).min()
    }

    /// Takes the answer to an action. Poll afterwards.
    pub fn handle(&mut self, now: Duration, outcome: Outcome, view: &View) {
        match (outcome, self.stage.clone()) {
            (Outcome::Marked(outcome), _) => self.marked(now, outcome),
            (Outcome::Unmarked(Ok(())), _) => self.marker = Marker::Absent,
            (Outcome::Unmarked(Err(_)), _) => {
                self.marker = Marker::Doubtful { until: now + RETRY.1.mul_f64(self.jitter) };
            }
            (Outcome::Pruned, _) => self.pruning = Pruning::Done,
            (Outcome::Claimed(Ok(basis)), Stage::Claiming { fence, .. }) => {
                (self.claimed, self.progress.basis) = (Some(fence), basis);
                (self.stage, self.marker) = (Stage::Idle, Marker::Absent);
                self.schedule.is_owed = view.touches.content != Content::Blank;
                if !self.schedule.is_owed {
                    self.progress.failure = None;
                }
            }
            (Outcome::Claimed(Err(error)), Stage::Claiming { fence, .. }) => {
                self.failed(now, fence, &error);
            }
            (Outcome::Taken(Ok((touches, state))), Stage::Taking { began }) => {
                self.stage = Stage::Taken { began, touches, state };
            }
            (Outcome::Taken(Err(cause)), Stage::Taking { .. }) => {
                self.retry(now, format!("cannot get the state: {cause}"));
            }
            (Outcome::Saved(Ok(saved)), Stage::Writing { began, touches, is_last }) => {
                self.saved(now, now - began, touches, saved, view);
                if is_last && self.marker == Marker::Standing {
                    self.marker = Marker::Absent;
                }
            }
            (Outcome::Removed(Ok(())), Stage::Removing { .. }) => {
                (self.progress.removed, self.progress.failure) = (true, None);
                self.stop();
            }
            (Outcome::Saved(Err(error)), Stage::Writing { is_last, .. }) => {
                self.failed(now, self.claimed.unwrap_or_default(), &error);
                if is_last && matches!(self.stage, Stage::Deposed { .. }) {
                    self.stop();
                }
            }
            (Outcome::Removed(Err(error)), Stage::Removing { .. }) => {
                self.failed(now, self.claimed.unwrap_or_default(), &error);
            }
            // The session has finished, or its state was lost, while that was being taken.
            _ => {}
        }
    }

    fn observe(&mut self, now: Duration, view: &View) {
        let touches = view.touches;
        if view.is_doomed && self.progress.hold == Hold::Never {
            self.progress.hold = Hold::WhileStoreWorks;
        }
        if self.began().is_some_and(|began| now >= began + SLOW) {
            self.report(format!("a save has taken over {} s", SLOW.as_secs()));
        }
        // A reply may have passed between the last look and the publishing of a hold.
        let is_giving_way = self.progress.hold == Hold::WhileStoreWorks
            && self.began().is_some_and(|began| now + MARKING >= began + SLOW);
        let is_held = self.holds_replies() && !is_giving_way;
        let was_held = std::mem::replace(&mut self.exposure.was_held, is_held);
        if !(is_held && was_held) {
            self.exposure.touches = touches.changed;
        }
        if touches.changed > self.exposure.last_change.0 {
            self.exposure.last_change = (touches.changed, now);
        }
        if let Saving::Every(interval) = self.saving
            && touches.count > self.schedule.taken
        {
            self.schedule.due.get_or_insert(now + interval);
        }
        match view.presence {
            Presence::Moved => self.stop(),
            Presence::Ended(_) | Presence::Lost(_) => {
                // The next owner may have loaded the session by the time that a save fails.
                self.hold_for_good();
                if now >= *self.schedule.give_up_at.get_or_insert(now + GIVE_UP) {
                    self.stop_refusing();
                }
            }
            _ => {}
        }
    }

    fn poll_marker(&mut self, now: Duration, view: &View) -> Option<Action> {
        let is_blocked = matches!(view.presence, Presence::Arriving | Presence::Finished(_))
            || matches!(self.stage, Stage::Claiming { .. } | Stage::Writing { is_last: true, .. })
            || matches!(self.stage, Stage::Deposed { may_save: false, .. })
            || matches!(self.marker, Marker::Doubtful { until } if now < until);
        if is_blocked || self.claimed.is_none() {
            return None;
        }
        let may_linger = matches!(view.presence, Presence::Serving(_))
            && !self.holds_replies()
            && now < self.quiet_at();
        match (self.marker, self.needs_marker(view)) {
            (Marker::Absent | Marker::Doubtful { .. }, true) => {
                self.marker = Marker::Writing;
                Some(Action::Store(Request::Mark))
            }
            (Marker::Standing, false) if may_linger => None,
            (Marker::Standing | Marker::Doubtful { .. }, false) => {
                self.marker = Marker::Deleting;
                self.schedule.unchecked_saves = UNCHECKED_SAVES;
                self.schedule.is_owed |= self.schedule.is_unconfirmed;
                Some(Action::Store(Request::Unmark))
            }
            _ => None,
        }
    }

    fn poll_pruning(&mut self, view: &View) -> Option<Action> {
        let Pruning::Due { obsolete, enough } = self.pruning else { return None };
        let is_due = obsolete >= enough || matches!(view.presence, Presence::Ended(_));
        if !is_due || self.lacks_evidence(view) {
            return None;
        }
        self.pruning = Pruning::UnderWay;
        Some(Action::Store(Request::Prune))
    }

    fn poll_state(&mut self, now: Duration, view: &View) -> Option<Action> {
        let fence = view.presence.fence()?;
        let is_void = matches!(view.presence, Presence::Finished(_) | Presence::Lost(_));
        match self.stage.clone() {
            Stage::Idle => {}
            Stage::Retrying { until } if now >= until => {}
            Stage::Taking { .. } | Stage::Taken { .. } if is_void => {}
            Stage::Taken { began, touches, state } => {
                let is_last = matches!(view.presence, Presence::Ended(_))
                    && touches >= view.touches.count
                    && !self.has_unrecorded_loss(view);
                let save = Save { check: self.check(now, view), is_last };
                self.stage = Stage::Writing { began, touches, is_last };
                return Some(Action::Store(Request::Save(state, save)));
            }
            Stage::Deposed { fence: deposed, .. } if deposed != fence => {}
            Stage::Deposed { may_save, .. } => return self.give_way(now, view, may_save),
            _ => return None,
        }
        self.stage = Stage::Idle;
        let is_unsaved = self.is_unsaved(view);
        let has_work = match view.presence {
            Presence::Ended(_) => is_unsaved || self.lacks_evidence(view),
            Presence::Lost(_) => self.needs_marker(view) && self.marker != Marker::Standing,
            _ => true,
        };
        let is_marking = matches!(self.marker, Marker::Writing | Marker::Deleting);
        match view.presence {
            _ if !has_work => self.stop_once_tidy(view),
            Presence::Lost(_) if self.claimed.is_some() => {}
            _ if self.claimed != Some(fence) && is_marking => {}
            _ if self.claimed != Some(fence) => {
                self.stage = Stage::Claiming { fence, began: now };
                return Some(Action::Store(Request::Claim(fence)));
            }
            Presence::Finished(_) if is_marking => {}
            Presence::Finished(_) => {
                self.stage = Stage::Removing { began: now };
                return Some(Action::Store(Request::Remove));
            }
            _ if is_unsaved && !self.lacks_evidence(view) && self.is_due(now, view) => {
                return Some(self.take_state(now, view));
            }
            _ => {}
        }
        None
    }

    /// The next owner may be waiting for this one's last save, which is why one is still made.
    fn give_way(&mut self, now: Duration, view: &View, may_save: bool) -> Option<Action> {
        match view.presence {
            Presence::Frozen(_) => None,
            Presence::Serving(_) => Some(Action::Disown),
            Presence::Ended(_)
                if may_save && self.needs_marker(view) && !self.has_unrecorded_loss(view) =>
            {
                Some(self.take_state(now, view))
            }
            Presence::Finished(_) => {
                self.stop_refusing();
                Some(Action::Disown)
            }
            _ => {
                self.stop_refusing();
                None
            }
        }
    }

    fn take_state(&mut self, now: Duration, view: &View) -> Action {
        self.stage = Stage::Taking { began: now };
        let schedule = &mut self.schedule;
        (schedule.taken, schedule.due, schedule.company) = (view.touches.count, None, None);
        Action::TakeState
    }

    fn is_due(&self, now: Duration, view: &View) -> bool {
        let Schedule { is_owed, due, company, .. } = self.schedule;
        if is_owed
            || self.progress.failure.is_some()
            || view.touches.wanted > self.progress.saved
            || matches!(view.presence, Presence::Ended(_))
        {
            return true;
        }
        match self.progress.hold {
            Hold::Never => due.is_some_and(|due| now >= due),
            Hold::WhileStoreWorks => true,
            Hold::Always => {
                company.is_none_or(|(touches, until)| view.touches.count >= touches || now >= until)
            }
        }
    }

    fn check(&self, now: Duration, view: &View) -> Check {
        let Schedule { is_owed, checked_at, unchecked_saves, .. } = self.schedule;
        let Progress { saved, hold, .. } = self.progress;
        if is_owed || view.touches.wanted > saved || matches!(view.presence, Presence::Ended(_)) {
            Check::Always
        } else if view.touches.changed <= saved {
            if now < checked_at + TRUST { Check::IfWritten } else { Check::Always }
        } else if hold == Hold::Never && unchecked_saves < UNCHECKED_SAVES && now < self.quiet_at()
        {
            Check::Never
        } else {
            Check::Always
        }
    }

    fn saved(&mut self, now: Duration, took: Duration, touches: u64, saved: Saved, view: &View) {
        // Writers who have their replies now usually write again at once. A save that began with the
        // first of them would make all the others wait for two.
        let released = touches.saturating_sub(self.progress.saved);
        let schedule = &mut self.schedule;
        schedule.company = Some((view.touches.count + released, now + took / 2));
        (schedule.is_owed, schedule.failures) = (false, 0);
        schedule.is_unconfirmed =
            !saved.is_checked && (schedule.is_unconfirmed || saved.written.is_some());
        if saved.is_checked {
            (schedule.checked_at, schedule.unchecked_saves) = (now, 0);
        } else {
            schedule.unchecked_saves = schedule.unchecked_saves.saturating_add(1);
        }
        if saved.obsolete > 0 && self.pruning != Pruning::UnderWay {
            let is_busy = released > 1 && self.saving == Saving::BeforeReply;
            let enough = if is_busy { BUSY_PRUNING } else { 1 };
            self.pruning = Pruning::Due { obsolete: saved.obsolete, enough };
        }
        self.progress.found_loss |= saved.found_marker;
        (self.progress.saved, self.progress.failure) = (touches, None);
        self.stage = Stage::Idle;
    }

    fn marked(&mut self, now: Duration, outcome: Result<(), StoreError>) {
        match outcome {
            Ok(()) => self.marker = Marker::Standing,
            Err(error) => {
                // A save does as well as a marker, and its success takes the report back.
                self.schedule.is_owed = true;
                self.report(error.to_string());
                self.marker = Marker::Doubtful { until: now + self.back_off() };
            }
        }
    }

    fn failed(&mut self, now: Duration, fence: Fence, error: &StoreError) {
        let may_save = match error {
            StoreError::Outranked => self.claimed == Some(fence),
            StoreError::Behind | StoreError::Taken => false,
            _ => return self.retry(now, error.to_string()),
        };
        self.stage = Stage::Deposed { fence, may_save };
    }

    fn retry(&mut self, now: Duration, cause: String) {
        self.report(cause);
        self.stage = Stage::Retrying { until: now + self.back_off() };
    }

    fn back_off(&mut self) -> Duration {
        let wait = RETRY.0 * (1 << self.schedule.failures.min(8));
        self.schedule.failures += 1;
        wait.min(RETRY.1).mul_f64(self.jitter)
    }

    fn report(&mut self, cause: String) {
        self.progress.failure.get_or_insert(cause);
    }

    fn stop_once_tidy(&mut self, view: &View) {
        let wanted = if self.needs_marker(view) { Marker::Standing } else { Marker::Absent };
        if self.marker == wanted && self.pruning != Pruning::UnderWay {
            self.stop_refusing();
        }
    }

    /// Stops, and refuses the replies that are waiting for a save.
    fn stop_refusing(&mut self) {
        self.hold_for_good();
        self.stop();
    }

    fn hold_for_good(&mut self) {
        if self.progress.hold == Hold::WhileStoreWorks {
            self.progress.hold = Hold::Always;
        }
    }

    fn stop(&mut self) {
        (self.stage, self.progress.stopped) = (Stage::Stopped, true);
    }

    /// When the request that is under way began.
    fn began(&self) -> Option<Duration> {
        match self.stage {
            Stage::Claiming { began, .. }
            | Stage::Taking { began }
            | Stage::Taken { began, .. }
            | Stage::Writing { began, .. }
            | Stage::Removing { began } => Some(began),
            _ => None,
        }
    }

    fn holds_replies(&self) -> bool {
        match self.progress.hold {
            Hold::Never => false,
            Hold::WhileStoreWorks => self.progress.failure.is_none(),
            Hold::Always => true,
        }
    }

    fn is_unsaved(&self, view: &View) -> bool {
        self.schedule.is_owed || view.touches.count > self.progress.saved
    }

    fn has_unrecorded_loss(&self, view: &View) -> bool {
        self.progress.found_loss && !view.loss_recorded
    }

    fn needs_marker(&self, view: &View) -> bool {
        self.exposure.touches > self.progress.saved || self.has_unrecorded_loss(view)
    }

    /// Whether an earlier owner's marker is the only evidence of a loss, which a save would bury.
    fn lacks_evidence(&self, view: &View) -> bool {
        self.has_unrecorded_loss(view) && self.marker != Marker::Standing
    }

    /// When the session counts as quiet, unless it changes again.
    fn quiet_at(&self) -> Duration {
        let linger = match self.saving {
            Saving::Every(interval) => LINGER.min(interval),
            Saving::BeforeReply => Duration::ZERO,
        };
        self.exposure.last_change.1 + linger
    }
}
