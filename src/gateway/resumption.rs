//! What keeps a socket's stream exact across moves, with no I/O.
//!
//! A socket is relayed over one leg after another, each a connection to a server. The server counts
//! the messages of its leg that it has delivered, and the gateway keeps those that have not been
//! counted. A leg that ends in a farewell has an exact count, so the rest go out on the next leg.
//! After any other end nobody knows what was delivered, and the socket is closed.

use std::collections::VecDeque;

use bytes::Bytes;
use http::HeaderValue;

use crate::handoff::relayed::{RESERVED, read_farewell, read_receipt};
use crate::relay::{Messages, Unit};

/// The client is not read while this much is unconfirmed.
const WINDOW: usize = 512 << 10;

/// What a server's answer to the opening of a leg says. Every leg of a socket has to say the same.
#[derive(Clone, Debug, PartialEq)]
pub struct Terms {
    /// Names the session's state, which is another after a crash. `None` if the server does not count.
    pub state: Option<HeaderValue>,
    pub subprotocol: Option<HeaderValue>,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Nothing,
    ToClient(Bytes),
    /// The server has closed the socket, with this frame.
    Closed(Bytes),
    /// Open the next leg. The address may be empty.
    Moved(String),
    /// The server's count cannot be right.
    Broken,
}

pub struct Resumption {
    terms: Terms,
    unconfirmed: VecDeque<Messages>,
    bytes: usize,
    /// On this leg.
    confirmed: u64,
    /// The client's last ping, until a pong comes.
    ping: Option<Bytes>,
    /// The client's close frame.
    close: Option<Bytes>,
}

impl Resumption {
    pub fn new(terms: Terms) -> Self {
        Self {
            terms,
            unconfirmed: VecDeque::new(),
            bytes: 0,
            confirmed: 0,
            ping: None,
            close: None,
        }
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    pub fn held(&self) -> usize {
        self.bytes
    }

    pub fn is_closing(&self) -> bool {
        self.close.is_some()
    }

    pub fn wants_input(&self) -> bool {
        self.bytes < WINDOW && self.close.is_none()
    }

    /// Takes what the client has sent, and returns what to send on the present leg.
    pub fn take_input(&mut self, unit: Unit) -> Bytes {
        match unit {
            Unit::Messages(messages) if self.terms.state.is_none() => messages.bytes,
            Unit::Messages(messages) => {
                self.bytes += messages.bytes.len();
                self.unconfirmed.push_back(messages.clone());
                messages.bytes
            }
            // Its pong would look like the server's count.
            Unit::Ping(ping) if ping.payload.starts_with(RESERVED.as_bytes()) => Bytes::new(),
            Unit::Ping(ping) => self.ping.insert(ping.frame).clone(),
            Unit::Pong(pong) => pong.frame,
            Unit::Close(close) => self.close(close.frame),
        }
    }

    /// The client's last frame, which follows its messages on whichever leg is the last.
    pub fn close(&mut self, frame: Bytes) -> Bytes {
        self.close.insert(frame).clone()
    }

    pub fn take_output(&mut self, unit: Unit) -> Step {
        let counts = self.terms.state.is_some();
        match unit {
            Unit::Messages(messages) => Step::ToClient(messages.bytes),
            Unit::Ping(ping) => Step::ToClient(ping.frame),
            Unit::Pong(pong) => match read_receipt(&pong.payload).filter(|_| counts) {
                Some(count) if self.confirm(count) => Step::Nothing,
                Some(_) => Step::Broken,
                None => {
                    self.ping = None;
                    Step::ToClient(pong.frame)
                }
            },
            Unit::Close(close) => match read_farewell(close.reason()).filter(|_| counts) {
                Some((count, address)) if self.confirm(count) => Step::Moved(address.to_owned()),
                Some(_) => Step::Broken,
                None => Step::Closed(close.frame),
            },
        }
    }

    /// Returns what to send on a new leg. `None` if the socket cannot go on there.
    pub fn resume(&mut self, terms: &Terms) -> Option<impl Iterator<Item = Bytes>> {
        self.confirmed = 0;
        let messages = self.unconfirmed.iter().map(|messages| messages.bytes.clone());
        (*terms == self.terms).then(|| messages.chain(self.ping.clone()).chain(self.close.clone()))
    }

    /// False if fewer than `count` messages have been sent, or more were confirmed before.
    fn confirm(&mut self, count: u64) -> bool {
        let Some(mut news) = count.checked_sub(std::mem::replace(&mut self.confirmed, count))
        else {
            return false;
        };
        while let Some(whole) = self.unconfirmed.pop_front_if(|messages| messages.count <= news) {
            (news, self.bytes) = (news - whole.count, self.bytes - whole.bytes.len());
        }
        let Some(part) = self.unconfirmed.front_mut() else {
            self.unconfirmed = VecDeque::new();
            return news == 0;
        };
        self.bytes -= part.bytes.len();
        part.skip(news);
        self.bytes += part.bytes.len();
        true
    }
}

#[cfg(test)]
mod simulation;
