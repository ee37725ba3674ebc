//! A key is served by one Session at a time, and the next waits until the last has been saved.

use super::*;
use crate::api::reason::ConditionType::Ready;
use crate::control::event::Fate;
use crate::engine::Availability::Gone;

const SLOW_TO_RELEASE: Answer = |request| (request.verb != Verb::Release).then_some(Ok(()));

impl Story {
    fn answer_release(&mut self, answer: Result<(), CallFailure>) {
        let mut releases = self.calls.iter().filter(|(_, request)| request.verb == Verb::Release);
        let ticket = releases.next_back().unwrap().0.unwrap();
        self.sessions.called(ticket, answer);
        self.play();
    }
}

#[test]
fn the_next_session_of_a_key_waits_for_an_answer_a_death_or_the_timeout() {
    let endings: [fn(&mut Story); 3] = [
        |story| story.answer_release(Ok(())),
        |story| story.judge(Gone, Open),
        |story| story.wait(TIMEOUT),
    ];
    for (end, has_same_name) in endings.into_iter().flat_map(|end| [(end, true), (end, false)]) {
        let (mut story, room) = Story::with_room(Saving::ByInterval);
        story.answer = SLOW_TO_RELEASE;
        story.delete(&room);
        let next = if has_same_name { &room } else { "by-hand" };
        story.create(next, "room");
        let other = story.visit("other");
        story.wait(seconds(3));
        assert!(story.server(&other).is_some());
        assert_eq!(story.status(next).phase, None, "a lookup would go on waiting");
        end(&mut story);
        assert!(story.server(next).is_some());
    }
}

#[test]
fn a_release_that_fails_is_repeated() {
    let (mut story, room) = Story::with_room(Saving::ByInterval);
    story.answer = SLOW_TO_RELEASE;
    story.delete(&room);
    story.visit("room");
    story.answer_release(Err(Fate::Undelivered.because("refused")));
    story.wait(seconds(1));
    assert_eq!((story.made(Verb::Release).len(), story.server(&room)), (2, None));
    story.answer_release(Ok(()));
    assert!(story.server(&room).is_some());
}

#[test]
fn a_session_that_was_made_again_while_no_operator_ran_waits_for_the_orphan() {
    let (mut story, room) = Story::with_room(Saving::ByInterval);
    let orphan = story.held(&room, Measures::default());
    let mut again = story.stored[&room].clone();
    again.id.uid = "again".into();
    again.status = Ok(SessionStatus::default());
    story.store(again);
    story.change_leader(Open, Open);
    story.list("a", vec![orphan]);
    story.wait(seconds(3));
    assert_eq!(story.server(&room), None);

    story.sessions.orphan_released(&story.orphans[0]);
    story.play();
    assert!(story.server(&room).is_some());
}

#[test]
fn of_two_sessions_with_one_key_the_loser_saves_and_waits_until_the_winner_has_gone() {
    for (saving, losses) in [(Saving::ByInterval, 0), (Saving::Never, 1)] {
        let mut story = Story::new(saving);
        story.answer = SLOW_TO_RELEASE;
        story.create("zebra", "room");
        let room = story.visit("room");
        story.wait(seconds(1));
        assert_eq!(story.reason("zebra", Ready), Some("DuplicateKey"));
        assert_eq!((story.server("zebra"), story.server(&room)), (None, None));
        story.answer_release(Ok(()));
        story.wait(seconds(1));
        assert_eq!((story.server(&room).is_some(), story.losses.len()), (true, losses));

        story.judge(Availability::Draining, Open);
        let fence = story.status(&room).fence;
        story.answer = |_| Some(Ok(()));
        story.delete(&room);
        story.wait(seconds(1));
        assert_eq!(story.reason("zebra", Ready), Some("Assigned"));
        assert!(story.status("zebra").fence > fence);
    }
}
