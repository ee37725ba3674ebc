//! Blank sessions give their room up first.

use super::*;
use crate::api::reason::ConditionType::Ready;
use crate::engine::Availability::Cordoned;

/// One server that is full, of sessions of which only the last may be ended.
fn full() -> (Story, String) {
    let mut story = Story::new(Saving::Never);
    story.capacity = 4.0;
    story.judge(Open, Cordoned);
    story.create("by-hand", "applied");
    let [real, in_use, junk] = ["real", "in use", "junk"].map(|key| story.visit(key));
    let measures = |blank, idle_seconds| Measures { blank, idle_seconds, ..Measures::default() };
    let inventory = [
        ("by-hand", measures(true, Some(1))),
        (&*real, measures(false, Some(1))),
        (&*in_use, measures(true, None)),
        (&*junk, measures(true, Some(0))),
    ];
    story.probe("a", &inventory);
    (story, junk)
}

#[test]
fn one_is_ended_for_a_newcomer_who_is_not_refused_and_gets_no_new_pod() {
    let (mut story, junk) = full();
    story.wait(seconds(1));
    assert_eq!(story.made(Verb::End).len(), 0);

    let newcomer = story.visit("newcomer");
    story.wait(seconds(2));
    let [end] = story.made(Verb::End)[..] else { panic!("not one end") };
    assert_eq!((&end.call.name, end.call.idle_seconds), (&junk, Some(0)));
    assert_eq!(story.reason(&newcomer, Ready), None);
    assert_eq!(story.sessions.need(Load::new(4.0)), (1, false));

    story.delete(&junk);
    assert_eq!(story.server(&newcomer), Some("a"));
    let late = story.visit("late");
    story.wait(seconds(1));
    assert_eq!(story.reason(&late, Ready), Some("NoRoom"));
}

#[test]
fn one_that_does_not_end_hides_the_lack_of_room_only_for_a_while() {
    let (mut story, _) = full();
    let newcomer = story.visit("newcomer");
    story.wait(seconds(6));
    assert_eq!(story.reason(&newcomer, Ready), Some("NoRoom"));
    assert!(story.sessions.need(Load::new(4.0)).1);
}
