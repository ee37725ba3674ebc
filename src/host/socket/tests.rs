use super::*;
use crate::relay::Frames;

const MILLISECOND: Duration = Duration::from_millis(1);
const THROUGH_GATEWAY: Terms = Terms { is_resumable: true, is_resumed: false, close_code: 4010 };

/// A socket, and a transcript of what it does.
struct Story {
    socket: Socket,
    conditions: Conditions,
    /// What the client has had since the last look.
    heard: Vec<String>,
    /// The same for the server, without the host's pings.
    sent: Vec<String>,
    actions: Vec<Action>,
    unanswered_ping: Option<Vec<u8>>,
}

fn unit(frame: &[u8]) -> Unit {
    let mut frames = Frames::new(usize::MAX);
    frames.extend(frame);
    frames.next().unwrap().unwrap()
}

fn text(text: &str) -> Bytes {
    Side::Client.frame(1, text.as_bytes())
}

fn describe(frame: &[u8]) -> String {
    let lossy = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    match unit(frame) {
        Unit::Messages(messages) => lossy(&messages.bytes[2..]),
        Unit::Ping(ping) => format!("ping {}", lossy(&ping.payload)),
        Unit::Pong(pong) => format!("pong {}", lossy(&pong.payload)),
        Unit::Close(close) => {
            let code = u16::from_be_bytes([close.payload[0], close.payload[1]]);
            format!("close {code} {}", lossy(close.reason()))
        }
    }
}

impl Story {
    fn new(terms: Terms, holds_replies: bool) -> Self {
        let mut story = Self {
            socket: Socket::new(terms, Duration::ZERO),
            conditions: Conditions { holds_replies, ..Conditions::default() },
            heard: Vec::new(),
            sent: Vec::new(),
            actions: Vec::new(),
            unanswered_ping: None,
        };
        story.give(Input::Tick);
        story
    }

    fn give(&mut self, input: Input) {
        self.socket.handle(input, self.conditions);
        while let Some(action) = self.socket.next_action() {
            match action {
                Action::ToClient(frame) | Action::CloseClient(frame) => {
                    self.heard.push(describe(&frame));
                }
                Action::ToServer(frame) | Action::CloseServer(Some(frame)) => match unit(&frame) {
                    Unit::Ping(ping) if is_reserved(&ping.payload) => {
                        self.unanswered_ping = Some(ping.payload);
                    }
                    _ => self.sent.push(describe(&frame)),
                },
                other => self.actions.push(other),
            }
        }
    }

    fn client_says(&mut self, frame: &[u8]) {
        assert!(self.socket.reads_client());
        self.give(Input::FromClient(Ok(unit(frame))));
    }

    fn server_says(&mut self, frame: &[u8]) {
        self.give(Input::FromServer(Ok(unit(frame))));
    }

    fn pong(&mut self) {
        let payload = self.unanswered_ping.take().expect("the server has been pinged");
        self.server_says(&Side::Client.pong(&payload));
    }

    fn wait(&mut self, time: Duration) {
        let end = self.conditions.now + time;
        while let Some(deadline) = self.socket.deadline().filter(|deadline| *deadline <= end) {
            self.conditions.now = deadline;
            self.give(Input::Tick);
        }
        self.conditions.now = end;
    }

    fn freeze(&mut self) {
        for barrier in [Barrier::BeforeState, Barrier::AfterState] {
            self.give(Input::Barrier(barrier));
            self.pong();
            assert!(self.did(&Action::BarrierPassed));
        }
    }

    fn moved(&mut self) {
        self.give(Input::Departed(Departure::Moved { address: "b:1".to_owned() }));
    }

    fn save_all(&mut self) {
        let ticket = self.actions.iter().rev().find_map(|action| match action {
            Action::Save(_, ticket) => Some(*ticket),
            _ => None,
        });
        self.give(Input::Saved(ticket.expect("a save has been asked for")));
    }

    fn did(&mut self, action: &Action) -> bool {
        let position = self.actions.iter().position(|done| done == action);
        position.map(|position| self.actions.remove(position)).is_some()
    }

    #[track_caller]
    fn assert_heard(&mut self, expected: &[&str]) {
        assert_eq!(std::mem::take(&mut self.heard), expected);
    }

    /// The server lets the client's connection fill up, and then a move takes the state.
    fn lagging() -> Self {
        let mut story = Self::new(THROUGH_GATEWAY, false);
        story.conditions.backlog = WINDOW;
        story.give(Input::Tick);
        assert!(!story.socket.reads_server(WINDOW));
        story.conditions.backlog = 0;
        story.freeze();
        story.moved();
        story
    }
}

#[test]
fn the_farewell_counts_what_was_delivered_and_not_what_waited() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.client_says(&text("one"));
    story.give(Input::Admitted);
    story.client_says(&text("two"));
    story.freeze();
    story.moved();
    story.pong();
    story.assert_heard(&["close 1012 sojourn:moved:1:b:1"]);
    assert_eq!(story.sent, ["one"]);
}

#[test]
fn the_server_is_closed_only_when_every_socket_is_drained() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.freeze();
    story.moved();
    story.pong();
    assert!(story.did(&Action::Drained { has_late_output: false }));
    assert!(story.sent.is_empty() && !story.socket.reads_server(0));
    story.give(Input::AllDrained(Comparison::Unknown));
    assert_eq!(story.sent, ["close 1001 the session has left"]);
    assert!(story.socket.is_done());
}

#[test]
fn a_client_that_goes_during_a_freeze_is_not_announced_until_the_session_opens() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.freeze();
    story.give(Input::FromClient(Err(Fault::Broken)));
    assert!(story.sent.is_empty());
    story.give(Input::Admitted);
    assert_eq!(story.sent, ["close 1001 the client has gone"]);
    story.wait(CLOSING);
    assert!(story.socket.is_done());
}

#[test]
fn late_output_is_heard_after_an_abort_or_if_the_state_has_not_changed() {
    const FAREWELL: &str = "close 1012 sojourn:moved:0:b:1";
    let late = || {
        let mut story = Story::new(THROUGH_GATEWAY, false);
        story.freeze();
        story.server_says(&text("late"));
        story.assert_heard(&[]);
        story
    };
    let mut story = late();
    story.give(Input::Reopened);
    story.assert_heard(&["late"]);
    for (comparison, heard) in [
        (Comparison::Same, &["late", FAREWELL][..]),
        (Comparison::Changed, &["close 4010 the session is now at b:1"]),
        (Comparison::Unknown, &["close 4010 the session is now at b:1"]),
    ] {
        let mut story = late();
        story.moved();
        story.wait(SILENCE);
        story.pong();
        assert!(story.did(&Action::Drained { has_late_output: true }));
        story.give(Input::AllDrained(comparison));
        story.assert_heard(heard);
    }
}

#[test]
fn a_slow_client_does_not_keep_the_server_from_giving_its_state() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.give(Input::Barrier(Barrier::BeforeState));
    story.pong();
    assert!(story.socket.reads_server(WINDOW));
    story.give(Input::Reopened);
    assert!(!story.socket.reads_server(WINDOW));
}

#[test]
fn a_queue_that_the_pong_overtook_is_heard_to_its_end() {
    let mut story = Story::lagging();
    for _ in 0..10 {
        story.wait(100 * MILLISECOND);
        story.server_says(&text("queued"));
    }
    story.wait(200 * MILLISECOND);
    story.pong();
    story.give(Input::AllDrained(Comparison::Same));
    assert_eq!(story.heard.pop().unwrap(), "close 1012 sojourn:moved:0:b:1");
    story.assert_heard(&["queued"; 10]);
}

#[test]
fn a_queue_that_does_not_end_or_cannot_be_passed_on_ends_in_a_close() {
    let mut endless = Story::lagging();
    while endless.socket.reads_server(0) {
        endless.server_says(&text("queued"));
        endless.wait(100 * MILLISECOND);
    }
    endless.give(Input::AllDrained(Comparison::Same));
    assert_eq!(endless.heard.last().unwrap(), "close 4010 the session is now at b:1");

    let mut changed = Story::lagging();
    changed.server_says(&text("queued"));
    changed.wait(200 * MILLISECOND);
    changed.pong();
    changed.give(Input::AllDrained(Comparison::Changed));
    changed.assert_heard(&["close 4010 the session is now at b:1"]);
}

#[test]
fn a_paced_queue_is_heard_to_its_end_though_the_client_keeps_up() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.freeze();
    story.server_says(&text("queued"));
    story.moved();
    for _ in 1..10 {
        story.wait(20 * MILLISECOND);
        assert!(story.unanswered_ping.is_none());
        story.server_says(&text("queued"));
    }
    story.wait(SILENCE);
    story.pong();
    story.give(Input::AllDrained(Comparison::Same));
    assert_eq!(story.heard.pop().unwrap(), "close 1012 sojourn:moved:0:b:1");
    story.assert_heard(&["queued"; 10]);
}

#[test]
fn ticks_are_dropped_with_no_close_unless_the_client_lags() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.freeze();
    story.moved();
    story.server_says(&text("tick"));
    assert!(story.did(&Action::AskAboutTimers));
    story.give(Input::TimersRun);
    story.give(Input::AllDrained(Comparison::Changed));
    story.assert_heard(&["close 1012 sojourn:moved:0:b:1"]);

    let mut story = Story::lagging();
    story.server_says(&text("tick"));
    story.give(Input::TimersRun);
    assert!(!story.did(&Action::Drained { has_late_output: true }));
}

#[test]
fn every_kind_of_answer_waits_for_its_save() {
    for (frame, heard) in [
        (text("stored"), "stored"),
        (Side::Client.ping(b"stored"), "ping stored"),
        (Side::Client.pong(b"stored"), "pong stored"),
        (Side::Client.close(4000, "stored"), "close 4000 stored"),
    ] {
        let mut story = Story::new(THROUGH_GATEWAY, true);
        story.server_says(&frame);
        story.assert_heard(&[]);
        story.save_all();
        story.assert_heard(&[heard]);

        let mut story = Story::new(THROUGH_GATEWAY, true);
        story.server_says(&frame);
        story.give(Input::NeverStored);
        story.assert_heard(&["close 4010 the session is not here"]);
    }
}

#[test]
fn a_heartbeat_needs_no_save_unless_it_follows_a_message() {
    let mut story = Story::new(THROUGH_GATEWAY, true);
    let echo = |story: &mut Story| {
        story.client_says(&Side::Server.ping(b"1"));
        story.give(Input::Admitted);
        story.server_says(&Side::Client.pong(b"1"));
    };
    story.server_says(&Side::Client.ping(b""));
    echo(&mut story);
    story.assert_heard(&["ping ", "pong 1"]);
    story.client_says(&text("change"));
    story.give(Input::Admitted);
    echo(&mut story);
    story.assert_heard(&[]);
}

#[test]
fn a_close_frame_that_is_ahead_of_the_state_is_not_passed_on() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.freeze();
    story.server_says(&Side::Client.close(4000, "stored"));
    story.moved();
    story.give(Input::AllDrained(Comparison::Changed));
    story.assert_heard(&["close 4010 the session is not here"]);
    assert!(story.socket.is_done());
}

#[test]
fn the_end_of_a_session_is_told_only_once_it_is_stored() {
    let finished = || {
        let mut story = Story::new(THROUGH_GATEWAY, false);
        story.give(Input::Departed(Departure::Finished));
        story.server_says(&text("game over"));
        story.pong();
        story.give(Input::AllDrained(Comparison::Unknown));
        story.assert_heard(&["game over"]);
        assert!(story.did(&Action::AwaitRemoval));
        story
    };
    let mut story = finished();
    story.give(Input::Removed);
    story.assert_heard(&["close 1000 the session has ended"]);
    let mut story = finished();
    story.wait(Duration::from_secs(10));
    story.assert_heard(&["close 4010 the store has not answered"]);
}

#[test]
fn a_resumed_socket_is_waited_for_until_the_server_takes_it_or_declines_it() {
    let resumed = || Story::new(Terms { is_resumed: true, ..THROUGH_GATEWAY }, true);
    let mut taken = resumed();
    assert!(!taken.did(&Action::Joined));
    taken.pong();
    assert!(taken.did(&Action::Joined));
    let mut declined = resumed();
    declined.server_says(&Side::Client.close(4401, "expired"));
    assert!(declined.did(&Action::Joined));
}

#[test]
fn a_barrier_waits_without_limit_only_for_a_server_that_has_messages_to_read() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.give(Input::Barrier(Barrier::BeforeState));
    story.wait(Duration::from_secs(1));
    assert!(story.did(&Action::BarrierPassed));
    story.client_says(&text("unread"));
    story.give(Input::Admitted);
    // This answers a ping from before the message.
    story.pong();
    story.give(Input::Barrier(Barrier::BeforeState));
    story.wait(Duration::from_secs(60));
    assert!(!story.did(&Action::BarrierPassed));
}

#[test]
fn neither_end_can_forge_what_the_host_tells_the_gateway() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.client_says(&Side::Server.ping(b"sojourn:delivered:9"));
    story.give(Input::Admitted);
    story.server_says(&Side::Client.pong(b"sojourn:delivered:9"));
    assert!(story.sent.is_empty());
    story.server_says(&Side::Client.close(1012, "sojourn:moved:0:evil:1"));
    story.assert_heard(&["close 1012 "]);
}

#[test]
fn a_reported_close_follows_what_the_server_had_said() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.give(Input::Close { code: 4403, reason: "banned".to_owned() });
    story.client_says(&text("one more thing"));
    story.server_says(&text("goodbye"));
    story.server_says(&Side::Client.close(1000, ""));
    story.assert_heard(&["goodbye", "close 4403 banned"]);
    assert_eq!(story.sent, ["close 4403 banned"]);
}

#[test]
fn a_client_that_is_over_the_budget_hears_nothing_after_the_gap() {
    let mut story = Story::new(THROUGH_GATEWAY, false);
    story.give(Input::FromClient(Err(Fault::Overloaded)));
    story.server_says(&text("after the gap"));
    story.assert_heard(&[describe(&Fault::Overloaded.close(Side::Client)).as_str()]);
}
