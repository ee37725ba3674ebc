//! A session whose save cannot be loaded harms nobody else.

use super::*;
use crate::api::reason::ConditionType::Ready;
use crate::control::event::Fate;
use crate::engine::Availability::Gone;
use crate::handoff::wire::Refused;

/// Refuses to activate the sessions whose keys name a refusal.
const BY_KEY: Answer = |request| {
    let refusal = match request.call.key() {
        _ if request.verb != Verb::Activate => return Some(Ok(())),
        "unloadable" => Refused::Unloadable,
        "taken" => Refused::Taken,
        "away" => Refused::StoreUnavailable,
        _ => return Some(Ok(())),
    };
    Some(Err(Fate::Refused(refusal).because("the cause")))
};

#[test]
fn they_take_no_room_blame_no_server_and_wake_once_it_is_mended() {
    let mut story = Story::new(Saving::ByInterval);
    story.capacity = 2.0;
    story.judge(Open, Open);
    story.answer = BY_KEY;
    let refused = ["unloadable", "taken", "away"].map(|key| story.visit(key));
    story.wait(seconds(20));
    for name in &refused {
        let ready = story.condition(name, Ready).unwrap();
        assert!(ready.reason == "ActivationFailed" && ready.message.contains("the cause"));
    }
    assert_eq!(story.sessions.occupied().len(), 0);
    assert_eq!(story.sessions.need(Load::new(2.0)), (0, false));
    assert!(story.sessions.take_outcomes().is_empty());

    story.answer = |_| Some(Ok(()));
    story.wait(seconds(16));
    for name in &refused {
        assert_eq!(story.reason(name, Ready), Some("Assigned"));
    }
    story.wait(seconds(60));
    assert_eq!((story.stored.len(), story.losses.len()), (3, 0));
}

#[test]
fn one_that_never_wakes_is_deleted_after_its_idle_timeout() {
    let mut story = Story::new(Saving::ByInterval);
    story.answer = BY_KEY;
    story.visit("unloadable");
    story.wait(seconds(59));
    assert_eq!(story.stored.len(), 1);
    assert!(story.made(Verb::Activate).len() < 10);
    story.wait(seconds(2));
    assert_eq!(story.stored.len(), 0);
}

#[test]
fn one_server_that_cannot_reach_the_store_is_passed_over() {
    let mut story = Story::new(Saving::ByInterval);
    story.answer = |request| match request.call.instance.as_str() {
        "a" => Some(Err(Fate::Refused(Refused::StoreUnavailable).because("no route"))),
        _ => Some(Ok(())),
    };
    let room = story.visit("room");
    story.wait(seconds(1));
    assert_eq!((story.server(&room), story.reason(&room, Ready)), (Some("b"), Some("Assigned")));
}

#[test]
fn after_a_crash_only_saves_that_another_pool_has_taken_are_a_loss_at_once() {
    for (key, losses) in [("taken", 1), ("away", 0)] {
        let mut story = Story::new(Saving::BeforeReply);
        story.visit(key);
        story.answer = BY_KEY;
        story.judge(Gone, Open);
        story.wait(seconds(20));
        assert_eq!(story.losses.len(), losses, "{key}");
    }
}
