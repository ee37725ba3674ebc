//! What users are promised about their data, judged by what they have been told.
//!
//! - A change that a client heard of is in every later state, or else the loss shows in the
//!   condition, the event and the counter. With saving before each reply it is never lost.
//! - No loss is reported where there was none.
//! - What was confirmed as removed stays removed, from every object.
//!
//! The only excuses are those that `docs/guarantees.md` names.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::copies::{Copy, CopyId, State};
use super::oracle::Breach;
use super::store::Store;
use crate::api::Condition;
use crate::api::reason::{LossReason, Named};
use crate::handoff::Saving;
use crate::handoff::layout::{Kind, Listing};

/// A healthy store has a change's marker by then, even if a claim had to be written first.
const MARKING: Duration = Duration::from_millis(400);
/// After a failure, the saver may wait this long before it tries again.
const RETRY: Duration = Duration::from_millis(2500);
/// How long a marker may outlast the save that was due.
const LINGER: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
struct Heard {
    change: u64,
    life: u64,
    fence: u64,
    at: Duration,
    /// It came from a server whose Session had been deleted.
    is_from_orphan: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Alive,
    /// Its removal has begun, and has not been confirmed.
    Doubtful,
    Removed(Duration),
}

/// A write that has set `StateLost`.
#[derive(Debug)]
struct Recorded {
    uid: Arc<str>,
    fence: u64,
    leader: usize,
    condition: Condition,
    at: Duration,
    /// The leaders who have sent the event, which is when they count it.
    told_by: Vec<usize>,
    /// A user has deleted the Session, perhaps before its leader heard of the write.
    is_deleted: bool,
}

/// All that has been said of one key.
#[derive(Default)]
struct Story {
    heard: Vec<Heard>,
    lost: Vec<Heard>,
    /// The copy with the highest fence that a client has heard from.
    latest: Option<(u64, CopyId)>,
    lives: BTreeMap<u64, Fate>,
    removals_under_way: usize,
    /// An owner has died before it reached the store, which the next cannot tell from one with no store.
    had_an_unknown_owner: bool,
    recorded: Vec<Recorded>,
    changed_at: Vec<Duration>,
    /// When a server that had it died or stood still.
    stops: Vec<Range<Duration>>,
    /// When its saves were failing.
    failures: Vec<Range<Duration>>,
    /// These count as failing for the `Unsaved` condition, but are no excuse for a missing marker.
    slow_saves: Vec<Range<Duration>>,
}

#[derive(Default)]
pub struct Promises {
    stories: BTreeMap<usize, Story>,
    /// Changes and lives are numbered together.
    numbered: u64,
    pub breach: Option<Breach>,
    pub removals: u64,
}

impl Promises {
    fn story(&mut self, key: usize) -> &mut Story {
        self.stories.entry(key).or_default()
    }

    pub fn new_change(&mut self) -> u64 {
        self.numbered += 1;
        self.numbered
    }

    pub fn new_life(&mut self, key: usize) -> u64 {
        let life = self.new_change();
        let story = self.story(key);
        let fate = if story.removals_under_way > 0 { Fate::Doubtful } else { Fate::Alive };
        story.lives.insert(life, fate);
        life
    }

    pub fn changed(&mut self, key: usize, now: Duration) {
        self.story(key).changed_at.push(now);
    }

    pub fn stopped(&mut self, key: usize, time: Range<Duration>) {
        self.story(key).stops.push(time);
    }

    pub fn store_failed(&mut self, key: usize, time: Range<Duration>) {
        self.story(key).failures.push(time.start..time.end + RETRY);
    }

    pub fn saved_slowly(&mut self, key: usize, time: Range<Duration>) {
        self.story(key).slow_saves.push(time);
    }

    /// Returns the lives that there are now.
    pub fn removal_began(&mut self, key: usize) -> Vec<u64> {
        let story = self.story(key);
        story.removals_under_way += 1;
        for fate in story.lives.values_mut().filter(|fate| **fate == Fate::Alive) {
            *fate = Fate::Doubtful;
        }
        story.lives.keys().copied().collect()
    }

    pub fn removal_ended(&mut self, key: usize, lives: &[u64], is_confirmed: bool, now: Duration) {
        self.removals += u64::from(is_confirmed);
        let story = self.story(key);
        story.removals_under_way -= 1;
        for life in lives {
            if is_confirmed && story.lives[life] == Fate::Doubtful {
                story.lives.insert(*life, Fate::Removed(now));
            }
        }
    }

    pub fn found_no_owner(&mut self, key: usize) {
        self.story(key).had_an_unknown_owner = true;
    }

    /// A load that `began` then has found this life.
    pub fn loaded(&mut self, key: usize, life: u64, began: Duration) {
        if matches!(self.story(key).lives[&life], Fate::Removed(at) if at < began) {
            self.breach.get_or_insert(Breach::Resurrected(format!("s{key} was loaded again")));
        }
    }

    /// A client hears from a copy, of this change if any.
    pub fn told(
        &mut self,
        copies: &[Copy],
        id: CopyId,
        change: Option<u64>,
        is_from_orphan: bool,
        at: Duration,
    ) {
        let copy = &copies[id];
        let (story, fence) = (self.story(copy.origin.key), copy.fence().0);
        if story.latest.is_none_or(|(highest, _)| fence > highest) {
            story.latest = Some((fence, id));
            story
                .lost
                .extend(story.heard.extract_if(.., |it| !copy.state.log.contains(&it.change)));
        }
        let Some((change, (_, latest))) = change.zip(story.latest) else { return };
        if story.heard.iter().rev().take(8).any(|heard| heard.change == change) {
            return;
        }
        let is_replaced = latest != id && !copies[latest].state.log.contains(&change);
        let heard = Heard { change, life: copy.state.life, fence, at, is_from_orphan };
        if is_replaced { story.lost.push(heard) } else { story.heard.push(heard) }
    }

    pub fn is_removed(&self, copy: &Copy) -> bool {
        matches!(self.stories[&copy.origin.key].lives[&copy.state.life], Fate::Removed(_))
    }

    /// Whether a client has heard from this copy, and from none with a higher fence.
    pub fn has_told(&self, copy: &Copy) -> bool {
        let latest = self.stories.get(&copy.origin.key).and_then(|story| story.latest);
        latest == Some((copy.fence().0, copy.id))
    }

    pub fn recorded(
        &mut self,
        (key, uid): (usize, &Arc<str>),
        fence: u64,
        condition: &Condition,
        leader: usize,
        at: Duration,
    ) {
        let (uid, condition) = (uid.clone(), condition.clone());
        let recorded =
            Recorded { uid, fence, leader, condition, at, told_by: Vec::new(), is_deleted: false };
        self.story(key).recorded.push(recorded);
    }

    /// A leader sends the event, and counts the loss.
    pub fn reported(
        &mut self,
        key: usize,
        uid: &str,
        message: &str,
        leader: usize,
        is_deleted: bool,
    ) {
        let recorded = self.story(key).recorded.iter_mut();
        let untold = recorded.filter(|it| {
            *it.uid == *uid && it.condition.message == message && !it.told_by.contains(&leader)
        });
        match untold.min_by_key(|it| (it.leader != leader, it.at)) {
            Some(recorded) => recorded.told_by.push(leader),
            None if is_deleted => {}
            None => {
                let problem = format!("{uid} has an event with no condition of its own");
                self.breach.get_or_insert(Breach::FalseReport(problem));
            }
        }
    }

    pub fn deleted(&mut self, key: usize) {
        self.story(key).recorded.iter_mut().for_each(|recorded| recorded.is_deleted = true);
    }

    /// The verdict, once all has settled and every key has been read. Only the `last_leader` has
    /// lived to report all that it wrote.
    pub fn judge(
        &self,
        saving: Option<Saving>,
        last_leader: usize,
        copies: &[Copy],
        store: &Store,
    ) -> Result<(), Breach> {
        for (key, story) in &self.stories {
            story.judge_losses(saving).map_err(|it| Breach::SilentLoss(format!("s{key}: {it}")))?;
            // A rival leader may replace a condition before its writer has seen it.
            let is_overtaken = |it: &Recorded| {
                let next = story.recorded.iter().find(|next| next.at > it.at);
                next.is_some_and(|next| next.leader != it.leader && !next.told_by.is_empty())
            };
            let is_untold = |it: &&Recorded| {
                it.leader == last_leader && it.told_by.is_empty() && !is_overtaken(it)
            };
            if let Some(it) = story.recorded.iter().filter(is_untold).find(|it| !it.is_deleted) {
                return Err(Breach::Uncounted(format!(
                    "s{key} has no event and no count of {it:?}"
                )));
            }
            if let Some(saving) = saving {
                story
                    .judge_reports(saving)
                    .map_err(|it| Breach::FalseReport(format!("s{key}: {it}")))?;
            }
            let is_removed = |life| matches!(story.lives[&life], Fate::Removed(_));
            let served = story.latest.map(|(_, copy)| &copies[copy]);
            let stored = store.folders.get(key).into_iter().flatten();
            let listing = Listing::new(stored.clone().map(|(object, _)| *object).collect());
            let mut kept =
                stored.filter(|(object, _)| object.kind == Kind::Save).filter(|(_, save)| {
                    let state =
                        save.splitn(3, |byte| *byte == b'\n').nth(2).and_then(State::decode);
                    state.is_some_and(|state| is_removed(state.life))
                });
            // A write that was on its way may land in a folder whose owner never hears of the removal.
            let is_in_order = [&story.stops, &story.failures, &story.slow_saves]
                .iter()
                .all(|times| times.is_empty());
            if served.is_some_and(|copy| is_removed(copy.state.life))
                || kept
                    .any(|(object, _)| is_in_order || listing.saves().any(|save| save == *object))
            {
                return Err(Breach::Resurrected(format!("s{key} has outlived its removal")));
            }
        }
        Ok(())
    }
}

fn overlaps(times: &[Range<Duration>], time: Range<Duration>) -> bool {
    times.iter().any(|other| other.start <= time.end && time.start <= other.end)
}

impl Story {
    fn judge_losses(&self, saving: Option<Saving>) -> Result<(), String> {
        for lost in self.lost.iter().filter(|lost| self.lives[&lost.life] == Fate::Alive) {
            let is_reported = self.recorded.iter().any(|recorded| recorded.fence > lost.fence);
            let marking = || lost.at..lost.at + MARKING;
            let is_allowed = match saving {
                Some(Saving::BeforeReply) => false,
                Some(_) => {
                    is_reported
                        || lost.is_from_orphan
                        || overlaps(&self.stops, marking())
                        || overlaps(&self.failures, marking())
                }
                // Deleting a Session is then meant to end its state.
                None => true,
            };
            if !is_allowed {
                return Err(format!("{lost:?} is gone"));
            }
        }
        Ok(())
    }

    fn judge_reports(&self, saving: Saving) -> Result<(), String> {
        // Any later one may be the same loss, seen again before the evidence was cleared.
        let Some(first) = self.recorded.first() else { return Ok(()) };
        let Condition { reason, message, .. } = &first.condition;
        let was_marked = |interval: Duration| {
            let mut changes = self.changed_at.iter();
            changes.any(|&at| overlaps(&self.stops, at..at + interval + LINGER))
        };
        let is_allowed = self.lost.iter().any(|lost| lost.fence < first.fence)
            || overlaps(&self.failures, Duration::ZERO..first.at)
            || overlaps(&self.slow_saves, Duration::ZERO..first.at)
            || self.lives.values().any(|fate| *fate != Fate::Alive)
            || message.contains("just after the move")
            || self.had_an_unknown_owner
            || match saving {
                Saving::Every(interval) => {
                    reason == LossReason::ServerUnready.name() || was_marked(interval)
                }
                _ => false,
            };
        if is_allowed { Ok(()) } else { Err(format!("nothing was lost before {first:?}")) }
    }
}
