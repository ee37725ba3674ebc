//! Each loss is recorded and reported once, and none that the store has prevented.

use super::*;
use crate::api::reason::ConditionType::{Restored, StateLost};
use crate::api::reason::LossReason::{ChangedSinceSave, ServerGone, ServerUnready};
use crate::control::event::Fate;
use crate::engine::Availability::{Cordoned, Failed, Gone};
use crate::handoff::wire;

/// What an owner that has restored a save says of a session that has long been idle.
fn restored(complete: bool, lost: bool) -> Measures {
    let saved_at = Some("2026-01-01T00:00:00Z".to_owned());
    let restored = Some(wire::Restored { saved_at, complete, lost });
    Measures { restored, idle_seconds: Some(3600), ..Measures::default() }
}

fn last_told(story: &Story) -> Option<bool> {
    story.made(Verb::Activate).last()?.call.loss_recorded
}

#[test]
fn a_crash_is_reported_once_the_store_shows_a_loss_and_only_once() {
    for (says_lost, loses_answers) in [(true, false), (true, true), (false, false), (false, true)] {
        let (mut story, room) = Story::with_room(Saving::ByInterval);
        story.loses_answers = loses_answers;
        story.judge(Gone, Open);
        assert_eq!(story.reason(&room, Restored), Some("Restoring"));
        assert_eq!((story.losses.len(), last_told(&story)), (0, Some(false)));

        for _ in 0..3 {
            story.probe("b", &[(&room, restored(false, says_lost))]);
            story.wait(seconds(1));
            assert_eq!(story.losses, [ChangedSinceSave]);
            story.change_leader(Gone, Open);
        }
        assert_eq!(story.reason(&room, StateLost), Some("ChangedSinceSave"));
        assert_eq!(last_told(&story), Some(says_lost));
    }
}

#[test]
fn a_session_that_wakes_to_a_loss_does_not_sleep_until_that_is_recorded() {
    for says_lost in [true, false] {
        let (mut story, room) = Story::with_room(Saving::ByInterval);
        story.probe("a", &[(&room, restored(false, says_lost))]);
        assert_eq!(story.made(Verb::End).len(), 0);
        story.wait(seconds(1));
        story.probe("a", &[(&room, restored(false, false))]);
        story.wait(seconds(2));
        assert_eq!((story.made(Verb::End).len(), &story.losses[..]), (1, &[ChangedSinceSave][..]));
    }
}

#[test]
fn crds_that_drop_the_loss_epoch_do_not_make_a_loss_count_again() {
    let (mut story, room) = Story::with_room(Saving::ByInterval);
    for _ in 0..3 {
        story.probe("a", &[(&room, restored(false, true))]);
        story.wait(seconds(1));
        let mut pruned = story.stored[&room].clone();
        pruned.status.as_mut().unwrap().loss_epoch = 0;
        let pruned = story.store(pruned);
        story.sessions.observe_session(&room, Some(pruned));
    }
    assert_eq!(story.losses, [ChangedSinceSave]);
}

#[test]
fn an_owner_that_was_only_cut_off_costs_a_loss_unless_it_saves_before_replying() {
    let (mut story, room) = Story::with_room(Saving::ByInterval);
    story.judge(Failed, Open);
    assert_eq!(last_told(&story), Some(true));
    story.probe("b", &[(&room, restored(false, false))]);
    story.wait(seconds(2));
    assert_eq!(story.losses, [ServerUnready]);

    let (mut story, room) = Story::with_room(Saving::BeforeReply);
    story.judge(Failed, Open);
    story.probe("b", &[(&room, restored(true, false))]);
    story.wait(seconds(2));
    assert_eq!((story.losses.len(), story.reason(&room, Restored)), (0, Some("FromSave")));
}

#[test]
fn a_loss_that_was_heard_of_is_recorded_although_its_finder_dies_first() {
    let (mut story, room) = Story::with_room(Saving::ByInterval);
    story.judge(Gone, Open);
    story.probe("b", &[(&room, restored(false, false))]);
    story.judge(Gone, Gone);
    story.wait(seconds(1));
    assert_eq!((story.server(&room), story.losses.len()), (None, 1));

    story.judge(Open, Gone);
    assert_eq!(last_told(&story), Some(true), "the next owner finds the same loss");
}

#[test]
fn a_leader_that_has_heard_from_no_server_leaves_the_verdict_to_the_next_owner() {
    for (saving, losses) in [(Saving::ByInterval, &[][..]), (Saving::Never, &[ServerGone][..])] {
        let (mut story, room) = Story::with_room(saving);
        story.change_leader(Gone, Cordoned);
        story.wait(seconds(1));
        assert_eq!((story.reason(&room, Restored), story.losses.len()), (Some("Restoring"), 0));

        story.probe("b", &[]);
        story.judge(Gone, Open);
        assert_eq!(story.losses, losses);
        if saving == Saving::ByInterval {
            story.probe("b", &[(&room, restored(true, false))]);
        }
        story.wait(seconds(2));
        assert_eq!(story.losses, losses);
    }
}

#[test]
fn two_like_losses_in_one_instant_count_as_two() {
    let (mut story, _) = Story::with_room(Saving::Never);
    story.judge(Gone, Open);
    story.judge(Open, Gone);
    story.judge(Gone, Open);
    assert_eq!(story.losses, [ServerGone; 3]);
}

#[test]
fn a_new_leader_is_told_that_the_owner_has_dropped_the_state_and_reports_that() {
    for saving in [Saving::Never, Saving::ByInterval] {
        let (mut story, room) = Story::with_room(saving);
        story.change_leader(Open, Open);
        story.answer = |request| match request.call.state_epoch {
            Epoch(1) => Some(Err(Fate::Refused(wire::Refused::Dropped).because("dropped"))),
            _ => Some(Ok(())),
        };
        story.probe("a", &[]);
        assert!(story.server(&room) == Some("a") && story.status(&room).state_epoch > 1);
        if saving == Saving::ByInterval {
            assert_eq!(story.losses, []);
            story.probe("a", &[(&room, restored(false, true))]);
        }
        story.wait(seconds(1));
        assert_eq!(story.losses.len(), 1);
    }
}

#[test]
fn a_target_that_drops_what_it_has_loaded_leaves_the_session_to_its_source() {
    let (mut story, room) = Story::with_room(Saving::Never);
    story.answer = |request| match (request.verb, request.call.instance.as_str()) {
        (Verb::Activate, "b") => {
            Some(Err(Fate::Refused(wire::Refused::Dropped).because("dropped")))
        }
        _ => Some(Ok(())),
    };
    let asking =
        story.store(SessionRecord { wants: Some("b".into()), ..story.stored[&room].clone() });
    story.stored.get_mut(&room).unwrap().wants = None;
    story.sessions.observe_session(&room, Some(asking));
    story.play();
    assert_eq!(story.status(&room).moves, 2);
    assert_eq!((story.server(&room), story.status(&room).state_epoch), (Some("a"), 1));
    assert_eq!(story.losses.len(), 1, "a call that was delivered twice may have let it serve");
}
