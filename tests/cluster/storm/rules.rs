//! The rules that a story has to keep, and the exceptions that docs/guarantees.md names.
//!
//! 1. A change that a client heard of is in every later state, or else the loss shows in the
//!    condition, an event and the counter. Under `before-reply` it is never lost. No loss is
//!    reported where there was none.
//! 2. A socket gets the exact stream, or a close.
//! 3. What was confirmed as removed stays removed, from every object.
//! 4. When the faults stop, every session is served, and every idle one sleeps.
//!
//! The clients check the second and the fourth as they go.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use bytes::Bytes;

use super::story::{Happening, Line, Means, Millis, Removal, number_of};
use super::{KEYS, SAVE_INTERVAL, Saving};
use crate::support::{Log, Value};

/// How long a marker may outlast the save that makes it needless.
const MARKER_LINGERS: Millis = 2000;
/// How long a host may take to get over a failure of the store: a timeout, and a pause after it.
const STORE_RECOVERY: Millis = 8000;
/// How long the operator may take to record a loss, with a change of leader on the way.
const RECORDING: Millis = 10_000;
/// How long a session may go unasked for and unplaced, with a loss that nobody has seen yet.
const DISCOVERY: Millis = 30_000;

pub struct Breach {
    pub key: Option<&'static str>,
    pub at: Millis,
    pub text: String,
}

pub struct Evidence {
    pub saving: Saving,
    pub lines: Vec<Line>,
    /// Those with the reason `StateLost`.
    pub events: Vec<Value>,
    pub objects: BTreeMap<String, Bytes>,
}

/// An entry that a client has heard of.
#[derive(Clone, Copy)]
struct Heard {
    at: Millis,
    /// When the log that had it began.
    began: Millis,
}

/// An entry that was heard of, and was missing from a later state.
struct Loss<'a> {
    entry: &'a str,
    heard: Heard,
    noticed: Millis,
}

impl Evidence {
    pub fn breaches(&self) -> Vec<Breach> {
        let mut breaches = Vec::new();
        for key in KEYS {
            let story = KeyStory::new(self, key);
            let losses = story.losses();
            breaches.extend(story.seen_by_the_client());
            breaches.extend(story.forbidden_losses(&losses));
            breaches.extend(story.unfounded_reports(&losses));
            breaches.extend(story.wrong_events());
            breaches.extend(story.returns());
            breaches.extend(story.remains());
        }
        breaches.extend(self.wrong_count());
        breaches
    }

    fn between(&self, times: RangeInclusive<Millis>) -> &[Line] {
        let (first, last) = times.into_inner();
        let start = self.lines.partition_point(|line| line.at < first);
        let end = self.lines.partition_point(|line| line.at <= last);
        &self.lines[start..end.max(start)]
    }

    /// "About one write to the store", at the speed that the machine had around that time.
    fn moment(&self, at: Millis) -> Millis {
        let slowness = self.between(at - 3000..=at + 10_000).iter().map(|line| match line.what {
            Happening::Slowness(slowness) => slowness,
            _ => 0,
        });
        500 + 4 * slowness.max().unwrap_or(0)
    }

    fn store_was_failing(&self, at: Millis) -> bool {
        let moment = self.moment(at);
        self.between(at - STORE_RECOVERY - moment..=Millis::MAX).iter().any(
            |line| matches!(line.what, Happening::StoreFailed { since } if since <= at + moment),
        )
    }

    /// A leader that dies just after writing the condition may not count it or send the event. One
    /// that wakes from a pause may do both, although its successor has.
    fn leader_was_lost(&self, at: Millis) -> bool {
        let moment = self.moment(at);
        self.between(at - moment..=Millis::MAX).iter().any(
            |line| matches!(line.what, Happening::OperatorLost { since } if since <= at + moment),
        )
    }

    /// The least and the most events, or counts, that these conditions may have come with.
    fn due<'a>(&self, conditions: impl Iterator<Item = &'a Line>) -> RangeInclusive<usize> {
        let (doubtful, certain): (Vec<_>, Vec<_>) =
            conditions.partition(|line| self.leader_was_lost(line.at));
        certain.len()..=certain.len() + 2 * doubtful.len()
    }

    fn wrong_count(&self) -> Option<Breach> {
        let due = self.due(self.lines.iter().filter(|line| is_report(line)));
        let counts = self.lines.iter().map(|line| match line.what {
            Happening::Counted(count) => count,
            _ => 0,
        });
        let counted: usize = counts.sum();
        if due.contains(&counted) {
            return None;
        }
        let text = format!("{counted} losses were counted, where the conditions call for {due:?}");
        Some(Breach { key: None, at: self.lines.last()?.at, text })
    }
}

fn is_report(line: &Line) -> bool {
    matches!(line.what, Happening::Reported { .. })
}

/// One key's part of the evidence.
struct KeyStory<'a> {
    all: &'a Evidence,
    key: &'static str,
    lines: Vec<&'a Line>,
}

impl<'a> KeyStory<'a> {
    fn new(all: &'a Evidence, key: &'static str) -> Self {
        Self { all, key, lines: all.lines.iter().filter(|line| line.key == Some(key)).collect() }
    }

    fn breach(&self, at: Millis, text: impl std::fmt::Display) -> Breach {
        Breach { key: Some(self.key), at, text: format!("{}: {text}", self.key) }
    }

    fn has(&self, times: RangeInclusive<Millis>, is: impl Fn(&Line) -> bool) -> bool {
        self.all.between(times).iter().any(|line| line.key == Some(self.key) && is(line))
    }

    fn removals(&self) -> impl Iterator<Item = (Millis, Removal)> {
        self.lines.iter().filter_map(|line| match line.what {
            Happening::Removal(removal) => Some((line.at, removal)),
            _ => None,
        })
    }

    /// A server that was cut off may answer for a moment longer, with a state that is not the latest.
    fn is_stale(&self, log: &Log, at: Millis) -> bool {
        let is_cut_off =
            |line: &Line| matches!(&line.what, Happening::CutOff(server) if *server == log.server);
        self.all.between(at - DISCOVERY..=at).iter().any(is_cut_off)
    }

    /// The deaths and cuts, within `times`, of servers that may have had the session.
    fn deaths(&self, times: RangeInclusive<Millis>) -> impl Iterator<Item = &'a Line> {
        self.all.between(times).iter().filter(|death| {
            let (Happening::Died(server) | Happening::CutOff(server)) = &death.what else {
                return false;
            };
            let names_it = |line: &Line| match &line.what {
                Happening::Placed(servers) => servers.contains(server),
                _ => false,
            };
            // A server keeps its copy for a while after the status has stopped naming it.
            let since = death.at - RECORDING;
            let is_earlier =
                |line: &&&Line| line.at < since && matches!(line.what, Happening::Placed(_));
            self.lines.iter().rfind(is_earlier).is_some_and(|line| names_it(line))
                || self.has(since..=death.at + RECORDING, names_it)
        })
    }

    fn seen_by_the_client(&self) -> impl Iterator<Item = Breach> {
        self.lines.iter().filter_map(|line| match &line.what {
            Happening::Broken(text) => Some(self.breach(line.at, text)),
            Happening::Heard(log)
                if BTreeSet::from_iter(&log.entries).len() < log.entries.len() =>
            {
                Some(self.breach(line.at, format_args!("an entry was added twice: {log:?}")))
            }
            _ => None,
        })
    }

    /// All but those that a removal asked for.
    fn losses(&self) -> Vec<Loss<'a>> {
        let mut known = BTreeMap::<&str, Heard>::new();
        let mut losses = Vec::new();
        for line in &self.lines {
            let Happening::Heard(log) = &line.what else { continue };
            let entries: BTreeSet<_> = log.entries.iter().map(String::as_str).collect();
            if !self.is_stale(log, line.at) {
                let missing = known.extract_if(.., |entry, _| !entries.contains(entry));
                let missing = missing.map(|(entry, heard)| Loss { entry, heard, noticed: line.at });
                losses.extend(missing.filter(|loss| !self.was_removed(loss, log)));
            }
            for entry in entries {
                known.entry(entry).or_insert(Heard { at: line.at, began: log.began });
            }
        }
        losses
    }

    fn was_removed(&self, loss: &Loss, later: &Log) -> bool {
        let took_it = |(at, removal): (Millis, Removal)| {
            let was_sent_before = number_of(loss.entry) < removal.sent;
            // A removal that failed may land late. An owner that saves by interval learns of
            // `forget` at its next write to the store, and what it takes until then goes too.
            let may_act_late = !removal.is_confirmed
                || removal.means == Means::Forget && self.all.saving == Saving::ByInterval;
            let is_of_that_log = loss.heard.began <= at + self.all.moment(at);
            at <= loss.noticed && (was_sent_before || may_act_late && is_of_that_log)
        };
        later.began != loss.heard.began && self.removals().any(took_it)
    }

    fn forbidden_losses(&self, losses: &[Loss]) -> Vec<Breach> {
        let mut forbidden: Vec<_> = losses.iter().filter(|loss| !self.is_allowed(loss)).collect();
        forbidden.dedup_by_key(|loss| loss.noticed);
        let describe = |loss: &Loss| {
            let age = loss.noticed - loss.heard.at;
            let text = format!("{} is gone, {age} ms after a client heard of it", loss.entry);
            self.breach(loss.noticed, text)
        };
        forbidden.into_iter().map(describe).collect()
    }

    fn is_allowed(&self, loss: &Loss) -> bool {
        if self.all.saving == Saving::BeforeReply {
            return false;
        }
        let at = loss.heard.at;
        let moment = self.all.moment(at);
        let is_removal = |line: &Line| matches!(line.what, Happening::Removal(_));
        self.has(at..=loss.noticed + DISCOVERY, is_report)
            || self.deaths(at - moment..=at + moment).next().is_some()
            || self.all.store_was_failing(at)
            // The evidence goes with the session, if that is removed before the operator has it.
            || self.has(loss.noticed..=loss.noticed + RECORDING, is_removal)
    }

    fn unfounded_reports(&self, losses: &[Loss]) -> Vec<Breach> {
        let mut breaches = Vec::new();
        for line in &self.lines {
            let Happening::Reported { message, .. } = &line.what else { continue };
            let recently = line.at - DISCOVERY..=line.at;
            let is_real = losses.iter().any(|loss| recently.contains(&loss.heard.at));
            let is_unsure = |line: &Line| {
                matches!(line.what, Happening::Deleted) && self.all.store_was_failing(line.at)
            };
            let is_allowed =
                self.deaths(recently.clone()).any(|death| self.leaves_doubt(death, line))
                    || self.has(recently, is_unsure);
            if !is_real && !is_allowed {
                let text = format_args!("nothing was lost, but the Session says: {message}");
                breaches.push(self.breach(line.at, text));
            }
        }
        breaches
    }

    /// Whether nobody could tell, after this death, that nothing had been lost.
    fn leaves_doubt(&self, death: &Line, report: &Line) -> bool {
        let moment = self.all.moment(death.at);
        let unsettled = SAVE_INTERVAL.as_millis() as Millis + MARKER_LINGERS + moment;
        let causes_a_save = |line: &Line| {
            matches!(line.what, Happening::Sent(_) | Happening::Heard(_) | Happening::Placed(_))
        };
        let was_busy = self.has(death.at - unsettled..=death.at, causes_a_save);
        // An owner that dies before it has reached the store leaves no sign that it had nothing.
        let had_no_save = matches!(&report.what, Happening::Reported { message, .. } if message.contains("no save"));
        matches!(death.what, Happening::CutOff(_))
            || had_no_save && self.was_being_placed(death.at - moment..=report.at)
            || self.all.store_was_failing(death.at)
            || was_busy && self.all.saving == Saving::ByInterval
            || self.has(death.at - RECORDING..=report.at - 1, is_report)
    }

    /// Whether the session had a new Session or server within `times`, and a later one after that.
    fn was_being_placed(&self, times: RangeInclusive<Millis>) -> bool {
        let lines = self.all.between(times).iter().filter(|line| line.key == Some(self.key));
        lines.filter(|line| matches!(line.what, Happening::Placed(_))).count() > 1
    }

    /// Each condition comes with one event about the same Session.
    fn wrong_events(&self) -> Vec<Breach> {
        let mut conditions = BTreeMap::<&str, Vec<&Line>>::new();
        for line in &self.lines {
            if let Happening::Reported { uid, .. } = &line.what {
                conditions.entry(uid).or_default().push(line);
            }
        }
        let name = sojourn::api::session_name("rooms", self.key);
        let objects = self.all.events.iter().map(|event| &event["involvedObject"]);
        let uids: Vec<_> =
            objects.filter(|it| it["name"] == name).map(|it| it["uid"].as_str().unwrap()).collect();
        for uid in &uids {
            conditions.entry(uid).or_default();
        }
        let mut breaches = Vec::new();
        for (uid, lines) in conditions {
            let due = self.all.due(lines.iter().copied());
            let events = uids.iter().filter(|other| **other == uid).count();
            if !due.contains(&events) {
                let at = lines.last().or(self.lines.last()).unwrap().at;
                let text =
                    format!("{events} events, where the conditions of {uid} call for {due:?}");
                breaches.push(self.breach(at, text));
            }
        }
        breaches
    }

    /// The entries that had been heard of by a time.
    fn heard_by(&self, at: Millis, sent: usize) -> BTreeSet<&'a String> {
        let lines = self.lines.iter().take_while(|line| line.at <= at);
        let entries = lines.flat_map(|line| match &line.what {
            Happening::Heard(log) => &log.entries[..],
            _ => &[],
        });
        entries.filter(|entry| number_of(entry) < sent).collect()
    }

    /// `forget` does not tell an awake session's owner, which shows what it has in memory until it
    /// next turns to the store. After that, and at once after `finished`, no state has any of it.
    fn returns(&self) -> Vec<Breach> {
        let mut removed = BTreeSet::<&String>::new();
        let mut still_in_memory = BTreeSet::<&String>::new();
        let mut breaches = Vec::new();
        for line in &self.lines {
            match &line.what {
                Happening::Removal(removal) if removal.is_confirmed => {
                    let entries = self.heard_by(line.at, removal.sent);
                    match removal.means {
                        Means::Finished => removed.extend(entries),
                        Means::Forget => still_in_memory.extend(entries),
                    }
                }
                Happening::AsleepAfterTheStorm => removed.append(&mut still_in_memory),
                Happening::Heard(log) if !self.is_stale(log, line.at) => {
                    if let Some(entry) = log.entries.iter().find(|entry| removed.contains(entry)) {
                        breaches.push(self.breach(line.at, format_args!("{entry} is back")));
                        removed.clear();
                    }
                    if !log.entries.iter().any(|entry| still_in_memory.contains(entry)) {
                        removed.append(&mut still_in_memory);
                    }
                }
                _ => {}
            }
        }
        breaches
    }

    fn remains(&self) -> Option<Breach> {
        let (at, removal) = self.removals().filter(|(_, removal)| removal.is_confirmed).last()?;
        let removed = self.heard_by(at, removal.sent);
        self.all.objects.iter().find_map(|(name, bytes)| {
            let text = String::from_utf8_lossy(bytes);
            let entry = removed.iter().find(|entry| text.contains(entry.as_str()))?;
            Some(self.breach(at, format_args!("{entry} was removed, and is in {name}")))
        })
    }
}
