//! The saver's decisions, with a store and an application that answer when the test says.

use bytes::Bytes;

use super::*;
use crate::progress::Touches;
use crate::store::keeper::Loaded;
use crate::wire::{Basis, Provenance};

const FENCE: Fence = Fence(7);
const EVERY_5S: Saving = Saving::Every(Duration::from_secs(5));

struct Bench {
    saver: Saver,
    view: View,
    now: Duration,
    /// What has been asked for and not answered.
    pending: Vec<Action>,
    /// A word for each request that a bucket bills.
    billed: Vec<&'static str>,
}

impl Bench {
    fn loaded(saving: Saving, is_marked: bool) -> Self {
        let basis = Basis { fence: FENCE, ..Basis::default() };
        let loaded = Loaded { save: None, is_marked, had_an_owner: true, basis };
        Self::new(saving, &Start::loaded(&loaded).0, Touches::default())
    }

    fn new(saving: Saving, start: &Start, touches: Touches) -> Self {
        let presence = Presence::Serving(FENCE);
        let mut bench = Self {
            saver: Saver::new(saving, start, 1.0),
            view: View { presence, touches, is_doomed: false, loss_recorded: false },
            now: Duration::ZERO,
            pending: Vec::new(),
            billed: Vec::new(),
        };
        bench.poll();
        bench
    }

    fn poll(&mut self) {
        while let Some(action) = self.saver.poll(self.now, &self.view) {
            match action {
                Action::Disown => self.view.presence = Presence::Ended(FENCE),
                action => self.pending.push(action),
            }
        }
    }

    fn touch(&mut self, changes: bool) -> u64 {
        let touches = self.view.touches.touch(changes);
        self.poll();
        touches
    }

    fn turn(&mut self, presence: Presence) {
        self.view.presence = presence;
        self.poll();
    }

    fn pass(&mut self, seconds: f64) {
        self.now += Duration::from_secs_f64(seconds);
        self.poll();
    }

    fn answer(&mut self, outcome: Outcome) {
        self.pending.remove(0);
        self.saver.handle(self.now, outcome, &self.view);
        self.poll();
    }

    /// Answers the oldest request as a healthy store would.
    fn succeed(&mut self) {
        let outcome = match &self.pending[0] {
            Action::Store(Request::Claim(_)) => Outcome::Claimed(Ok(Basis::default())),
            Action::Store(Request::Save(_, save)) => {
                let changed = self.view.touches.changed > self.saver.progress.saved;
                let is_checked =
                    save.check == Check::Always || save.check == Check::IfWritten && changed;
                self.billed.extend(changed.then_some("put"));
                self.billed.extend(is_checked.then_some("list"));
                Outcome::Saved(Ok(Saved {
                    is_checked,
                    written: changed.then_some(0),
                    ..Saved::default()
                }))
            }
            Action::Store(Request::Mark) => {
                self.billed.push("mark");
                Outcome::Marked(Ok(()))
            }
            Action::Store(Request::Unmark) => Outcome::Unmarked(Ok(())),
            Action::Store(Request::Prune) => Outcome::Pruned,
            Action::Store(Request::Remove) => Outcome::Removed(Ok(())),
            _ => Outcome::Taken(Ok((self.view.touches.count, Bytes::new()))),
        };
        self.answer(outcome);
    }

    fn settle(&mut self) {
        while !self.pending.is_empty() {
            self.succeed();
        }
    }

    fn releases(&self, touches: u64) -> Option<bool> {
        let has_finished = matches!(self.view.presence, Presence::Finished(_));
        self.saver.progress().releases(touches, has_finished)
    }
}

fn away() -> StoreError {
    StoreError::Unavailable("away".to_owned())
}

#[test]
fn a_write_a_second_makes_at_most_8_billed_requests_in_any_30_seconds() {
    let (mut bench, mut totals) = (Bench::loaded(EVERY_5S, false), vec![0]);
    for _ in 0..300 {
        bench.touch(true);
        bench.settle();
        assert_eq!(bench.saver.marker, Marker::Standing);
        bench.pass(1.0);
        bench.settle();
        totals.push(bench.billed.len());
    }
    assert_eq!(totals.windows(31).map(|window| window[30] - window[0]).max(), Some(8));
    bench.pass(5.0);
    bench.settle();
    assert_eq!(bench.saver.marker, Marker::Absent);
}

#[test]
fn a_busy_spell_ends_with_a_check_that_the_session_has_not_been_removed() {
    let mut bench = Bench::loaded(EVERY_5S, false);
    for second in 0..20 {
        if second < 10 {
            bench.touch(true);
        }
        bench.settle();
        bench.pass(1.0);
        bench.settle();
    }
    assert_eq!(bench.billed, ["mark", "put", "list", "put", "list"]);
}

#[test]
fn reads_before_reply_ask_the_store_only_now_and_then() {
    let mut bench = Bench::loaded(Saving::BeforeReply, false);
    for _ in 0..250 {
        let read = bench.touch(false);
        assert_eq!(bench.releases(read), None);
        bench.settle();
        assert_eq!(bench.releases(read), Some(true));
        bench.pass(0.1);
    }
    assert_eq!(bench.billed, ["list", "list"]);
}

#[test]
fn a_stopping_server_marks_what_a_slow_save_lets_through_and_nothing_else() {
    let mut bench = Bench::loaded(EVERY_5S, false);
    bench.view.is_doomed = true;
    bench.poll();
    let write = bench.touch(true);
    assert_eq!((&bench.pending[..], bench.releases(write)), (&[Action::TakeState][..], None));
    bench.pass(4.0);
    assert_eq!((&bench.pending[1], bench.releases(write)), (&Action::Store(Request::Mark), None));
    bench.pass(1.0);
    assert_eq!(bench.releases(write), Some(true));
}

#[test]
fn a_reply_that_waits_when_its_session_ends_leaves_only_with_a_save() {
    let mut bench = Bench::loaded(EVERY_5S, false);
    bench.view.is_doomed = true;
    bench.poll();
    let write = bench.touch(true);
    bench.turn(Presence::Ended(FENCE));
    bench.pass(6.0);
    assert_eq!(bench.releases(write), None);
    bench.settle();
    assert_eq!(bench.releases(write), Some(true));
}

#[test]
fn the_evidence_of_a_loss_stays_until_the_operator_has_recorded_it() {
    let mut bench = Bench::loaded(Saving::BeforeReply, true);
    bench.touch(true);
    assert_eq!(bench.pending, [Action::Store(Request::Mark)]);
    bench.settle();
    bench.pass(60.0);
    assert_eq!((bench.saver.marker, bench.saver.progress.saved), (Marker::Standing, 1));
    bench.view.loss_recorded = true;
    bench.poll();
    assert_eq!(bench.pending, [Action::Store(Request::Unmark)]);
}

#[test]
fn a_state_that_arrives_with_unsaved_changes_is_marked_before_it_is_saved() {
    let moved = Provenance { unsaved: true, ..Provenance::default() };
    let touches = Touches::new(Some(&moved), false);
    let mut bench = Bench::new(Saving::BeforeReply, &Start::moved(&moved), touches);
    bench.succeed();
    assert_eq!(bench.pending, [Action::Store(Request::Mark), Action::TakeState]);
}

#[test]
fn a_session_that_ends_is_saved_however_many_tries_that_takes() {
    let mut bench = Bench::loaded(EVERY_5S, false);
    bench.touch(true);
    bench.settle();
    bench.turn(Presence::Ended(FENCE));
    for _ in 0..20 {
        bench.succeed();
        bench.answer(Outcome::Saved(Err(away())));
        bench.pass(2.0);
    }
    assert!(!bench.saver.progress.stopped);
    bench.settle();
    assert_eq!((bench.saver.progress.stopped, bench.saver.progress.saved), (true, 1));
}

#[test]
fn a_deposed_owner_makes_one_last_save_unless_the_session_was_removed() {
    for (error, saves) in [(StoreError::Outranked, true), (StoreError::Behind, false)] {
        let mut bench = Bench::loaded(EVERY_5S, false);
        bench.touch(true);
        bench.settle();
        bench.pass(5.0);
        bench.succeed();
        bench.answer(Outcome::Saved(Err(error)));
        assert_eq!((bench.pending.len(), bench.saver.progress.stopped), (saves.into(), !saves));
    }
}

#[test]
fn finishing_waits_for_a_save_on_its_way_and_is_confirmed_only_by_the_store() {
    let mut bench = Bench::loaded(Saving::BeforeReply, false);
    bench.touch(true);
    bench.succeed();
    bench.turn(Presence::Finished(FENCE));
    assert_eq!(bench.pending.len(), 1);
    bench.succeed();
    bench.answer(Outcome::Removed(Err(away())));
    assert_eq!(bench.releases(0), None);
    bench.pass(1.0);
    bench.settle();
    assert_eq!(bench.releases(0), Some(true));
}

#[test]
fn a_state_that_the_application_has_lost_is_never_written() {
    let mut bench = Bench::loaded(Saving::BeforeReply, false);
    let write = bench.touch(true);
    bench.turn(Presence::Lost(FENCE));
    bench.settle();
    assert_eq!((bench.billed.len(), bench.releases(write)), (0, Some(false)));
}

#[test]
fn a_session_that_has_only_answered_errors_is_never_saved() {
    let mut bench = Bench::loaded(Saving::BeforeReply, false);
    let error = bench.view.touches.touch_after_error(true);
    assert_eq!(bench.releases(error), Some(true));
    bench.view.touches.want_save();
    bench.turn(Presence::Ended(FENCE));
    assert_eq!((bench.pending.len(), bench.saver.progress.stopped), (0, true));
}
