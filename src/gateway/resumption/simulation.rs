//! A client that numbers its messages, a gateway's [`Resumption`], and servers that log and echo,
//! with a move, an abort or a death possible between any two steps.

use std::collections::VecDeque;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::relay::{Frames, Side};

#[derive(Clone, Copy, PartialEq)]
enum Sabotage {
    None,
    /// The gateway takes any server's answer for one with the same state.
    NoStateCheck,
    /// The gateway opens a new leg after a crash too.
    Guesses,
}

#[derive(Default)]
struct Leg {
    up: VecDeque<u8>,
    down: VecDeque<Bytes>,
    delivered: u64,
    is_frozen: bool,
    /// The server has said farewell, or has died.
    is_over: bool,
}

fn unit(frame: &[u8]) -> Unit {
    let mut frames = Frames::new(usize::MAX);
    frames.extend(frame);
    frames.next().unwrap().unwrap()
}

/// Each message is two fragments, or one frame, that end in its number.
fn message(number: u8) -> Vec<u8> {
    if number.is_multiple_of(3) { vec![0x02, 0, 0x80, 1, number] } else { vec![0x82, 1, number] }
}

/// Returns how many moves the socket lived through.
fn run(seed: u64, sabotage: Sabotage) -> Result<usize, String> {
    let mut random = StdRng::seed_from_u64(seed);
    let terms = |state: u64| Terms {
        state: Some(if sabotage == Sabotage::NoStateCheck { 0 } else { state }.into()),
        subprotocol: None,
    };
    let (mut state, mut log, mut sent, mut heard, mut moves) = (1, Vec::new(), 0, Vec::new(), 0);
    let (mut gateway, mut leg, mut from_client) =
        (Resumption::new(terms(state)), Some(Leg::default()), Frames::new(99));
    for step in 0..3000 {
        // At the end the faults stop, and everything has to come through.
        let action = random.random_range(0..if step < 600 { 200 } else { 150 });
        let Some(current) = &mut leg else {
            if action == 199 {
                // The target dies before the gateway has reached it.
                (state, log) = (state + 1, Vec::new());
            } else if action % 4 == 0 {
                let terms = terms(state);
                let Some(backlog) = gateway.resume(&terms) else { return Ok(moves) };
                leg = Some(Leg { up: backlog.flatten().collect(), ..Leg::default() });
                moves += 1;
            }
            continue;
        };
        match action {
            0..30 => {
                if let Some(unit) = from_client.next().unwrap() {
                    current.up.extend(gateway.take_input(unit));
                }
            }
            30..80 if !current.is_frozen && !current.is_over && !current.up.is_empty() => {
                let size = if current.up[0] == 0x02 { 5 } else { 3 };
                let number = current.up.drain(..size).next_back().unwrap();
                log.push(number);
                if log != (1..=number).collect::<Vec<_>>() {
                    return Err(format!("the server's log is {log:?}"));
                }
                current.delivered += 1;
                current.down.push_back(vec![0x82, 1, number].into());
            }
            80..85 if !current.is_over => {
                current.down.push_back(
                    Side::Client
                        .pong(format!("sojourn:delivered:{}", current.delivered).as_bytes()),
                );
            }
            85..90 => current.is_frozen = false,
            90..150 => {
                match current.down.pop_front().map(|frame| gateway.take_output(unit(&frame))) {
                    Some(Step::ToClient(frame)) => heard.push(frame[2]),
                    Some(Step::Moved(_)) => leg = None,
                    Some(Step::Nothing) => {}
                    Some(other) => return Err(format!("the gateway gave up: {other:?}")),
                    None if current.is_over && sabotage == Sabotage::Guesses => leg = None,
                    None if current.is_over => return Ok(moves),
                    None => {}
                }
            }
            150..185 if sent < u8::MAX => {
                sent += 1;
                from_client.extend(&message(sent));
            }
            185..190 => current.is_frozen = true,
            190..199 if current.is_frozen && !current.is_over => {
                current.down.push_back(
                    Side::Client.close(1012, &format!("sojourn:moved:{}:", current.delivered)),
                );
                current.is_over = true;
            }
            // The connection breaks with some of the output unsent, and the state lives on.
            199 if random.random_ratio(1, 4) => {
                current.down.truncate(random.random_range(0..=current.down.len()));
                current.is_over = true;
            }
            _ => {}
        }
        if heard.iter().zip(1..).any(|(heard, due): (&u8, u32)| u32::from(*heard) != due) {
            return Err(format!("the client heard {heard:?}"));
        }
    }
    if heard.len() == usize::from(sent) {
        Ok(moves)
    } else {
        Err(format!("the client heard {} of {sent}", heard.len()))
    }
}

#[test]
fn a_client_gets_the_exact_stream_or_a_close() {
    let moves: usize = (0..1000)
        .map(|seed| {
            run(seed, Sabotage::None).unwrap_or_else(|fault| unreachable!("seed {seed}: {fault}"))
        })
        .sum();
    assert!(moves > 3000, "{moves}");
}

#[test]
fn a_gateway_that_guesses_is_found_out() {
    for sabotage in [Sabotage::NoStateCheck, Sabotage::Guesses] {
        assert!((0..300).any(|seed| run(seed, sabotage).is_err()));
    }
}

#[test]
fn a_count_that_cannot_be_right_closes_the_socket() {
    let receipt =
        |count: u64| unit(&Side::Client.pong(format!("sojourn:delivered:{count}").as_bytes()));
    for counts in [[1, 3], [2, 1]] {
        let mut gateway = Resumption::new(Terms { state: Some(1.into()), subprotocol: None });
        gateway.take_input(unit(&[message(1), message(2)].concat()));
        assert_eq!(
            counts.map(|count| gateway.take_output(receipt(count))),
            [Step::Nothing, Step::Broken]
        );
    }
}
