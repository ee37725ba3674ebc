//! When a socket is closed, and with what.

use super::*;
use crate::relay::Frames;

fn socket(is_resumable: bool) -> Resumption {
    Resumption::new(Terms { state: is_resumable.then(|| 1.into()), subprotocol: None })
}

fn unit(frame: &[u8]) -> Unit {
    let mut frames = Frames::new(usize::MAX);
    frames.extend(frame);
    frames.next().unwrap().unwrap()
}

fn seen(state_epoch: u64, is_orphan: bool, is_at_leg: bool) -> Whereabouts {
    Whereabouts::of(2, Some(Sighting { state_epoch, is_orphan, is_at_leg }))
}

#[test]
fn a_failover_closes_at_once_and_only_a_real_move_waits_for_a_farewell() {
    for failover in [seen(3, false, false), seen(3, false, true), seen(2, true, false)] {
        assert_eq!(socket(true).see(failover), Some(Ending::Broken));
    }
    for (is_resumable, whereabouts, wait) in [
        (true, seen(2, false, false), Wait::Farewell),
        (true, seen(1, true, false), Wait::Farewell),
        (false, seen(2, false, false), Wait::OwnClose(Ending::Moved)),
        (true, Whereabouts::of(2, None), Wait::OwnClose(Ending::Ended)),
    ] {
        let mut socket = socket(is_resumable);
        assert_eq!(socket.see(whereabouts), None);
        assert_eq!((socket.wait(), socket.wants_input()), (Some(wait), false));
        socket.see(seen(2, false, true));
        assert_eq!((socket.wait(), socket.wants_input()), (None, true));
    }
}

#[test]
fn a_server_chooses_the_code_that_asks_for_a_reconnection_but_no_other() {
    let code = |asked, ending| {
        let mut socket = socket(true);
        socket.set_close_code(Some(asked));
        let frame = socket.last_frame(ending);
        u16::from_be_bytes([frame[2], frame[3]])
    };
    for ending in [Ending::Broken, Ending::NotResumed, Ending::Moved, Ending::Stopping] {
        assert_eq!([4010, 1006, 99].map(|asked| code(asked, ending)), [4010, 1012, 1012]);
    }
    assert_eq!([code(4010, Ending::TooLarge), code(4010, Ending::Revoked)], [1009, 1008]);
}

#[test]
fn a_server_that_takes_no_input_is_not_waited_for_without_end() {
    let mut socket = socket(true);
    socket.take_input(unit(&b"\x81\x02hi".repeat(WINDOW / 4)));
    assert_eq!(socket.wait(), Some(Wait::Receipt));
    assert!(socket.begin_closing(Ending::Stopping).is_some());
    assert!(socket.begin_closing(Ending::ClientGone).is_none());
    assert_eq!((socket.wait(), socket.ending()), (Some(Wait::CloseReply), Some(Ending::Stopping)));
}

#[test]
fn no_input_makes_a_receipt_or_a_farewell_drop_other_messages_than_it_counts() {
    let messages = b"\x81\x01a\x81\x01b\x81\x01c\x81\x01d\x81\x01e";
    let seeds = ["sojourn:delivered:2", "sojourn:moved:3:10.0.0.1:80", "sojourn:moved:5:"];
    for text in crate::fuzz::mutations(&seeds, 5_000).filter(|text| text.len() < 124) {
        let close = Side::Client.frame(8, &[&[3, 244], &text[..]].concat());
        for (frame, count) in [
            (Side::Client.pong(&text), read_receipt(&text)),
            (close, read_farewell(&text).map(|(count, _)| count)),
        ] {
            let mut socket = socket(true);
            socket.take_input(unit(&messages[..9]));
            socket.take_input(unit(&messages[9..]));
            let step = socket.take_output(unit(&frame));
            let count = count.unwrap_or_default();
            assert_eq!(step == Step::Broken, count > 5, "{text:?}");
            if count <= 5 {
                let terms = socket.terms().clone();
                let backlog: Vec<u8> = socket.resume(&terms).unwrap().flatten().collect();
                assert_eq!(backlog, messages[3 * count as usize..], "{text:?}");
            }
        }
    }
}
