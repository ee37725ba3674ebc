//! What keeps a socket's stream exact across moves, and decides when it is closed. No I/O and no clock.
//!
//! A socket is relayed over one leg after another, each a connection to a server. The server counts
//! the messages of its leg that it has delivered, and the gateway keeps those that have not been
//! counted. A leg that ends in a farewell has an exact count, so the rest go out on the next leg.
//! After any other end nobody knows what was delivered, and the socket is closed.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;

use crate::handoff::relayed::{RESERVED, RESTARTING, read_farewell, read_receipt};
use crate::relay::{Fault, Messages, Side, Unit, labels};

/// The client is not read while this much is unconfirmed.
const WINDOW: usize = 512 << 10;
/// What each unconfirmed run of messages costs beyond its bytes.
const OVERHEAD: usize = 64;
/// For a server whose session has moved to say so itself.
pub const FAREWELL: Duration = Duration::from_secs(5);

labels! {
    /// Why the gateway closes a socket. `docs/gateway.md` explains each.
    Ending {
        Broken,
        NotResumed,
        Moved,
        Ended,
        Stopping,
        CannotAuthorize,
        Revoked,
        Malformed,
        TooLarge,
        Overloaded,
        ClientGone,
    }
}

impl From<Fault> for Ending {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Broken => Self::Broken,
            Fault::Malformed => Self::Malformed,
            Fault::TooLarge => Self::TooLarge,
            Fault::Overloaded => Self::Overloaded,
        }
    }
}

/// What the status of a socket's own Session says.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub state_epoch: u64,
    /// No server has its state.
    pub is_orphan: bool,
    /// Its address is that of the socket's present leg, or it is older than that leg.
    pub is_at_leg: bool,
}

/// Where a session is, as seen from one leg.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Whereabouts {
    Here,
    /// It has gone elsewhere with its state.
    Moved,
    /// The leg's state has been given up, though its server may not know that.
    FailedOver,
    /// The Session has been deleted, or replaced by another.
    Gone,
}

impl Whereabouts {
    /// `state_epoch` is that of the leg's state.
    pub fn of(state_epoch: u64, sighting: Option<Sighting>) -> Self {
        match sighting {
            None => Self::Gone,
            Some(seen) if seen.state_epoch > state_epoch => Self::FailedOver,
            Some(seen) if seen.state_epoch == state_epoch && seen.is_orphan => Self::FailedOver,
            Some(seen) if seen.is_at_leg => Self::Here,
            Some(_) => Self::Moved,
        }
    }
}

/// What a socket is waiting for from its server. Its time runs from when the wait began.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    Farewell,
    /// The socket cannot go on, but the server's own close frame says more than the gateway's.
    OwnClose(Ending),
    /// The server has been sent a close frame.
    CloseReply,
    /// The window is full. Nobody reads the client meanwhile, so nobody would notice it go.
    Receipt,
}

impl Wait {
    pub fn limit(self) -> Duration {
        match self {
            Self::Farewell => FAREWELL,
            Self::OwnClose(_) => Duration::from_millis(500),
            Self::CloseReply => Duration::from_secs(35),
            Self::Receipt => Duration::from_secs(80),
        }
    }

    /// Why the socket is closed when the time is up.
    pub fn ending(self) -> Ending {
        match self {
            Self::Farewell | Self::Receipt => Ending::Broken,
            Self::CloseReply => Ending::ClientGone,
            Self::OwnClose(ending) => ending,
        }
    }
}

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
    /// How many messages the server of this leg has counted.
    confirmed: u64,
    /// The client's last ping, until a pong comes.
    ping: Option<Bytes>,
    /// The client's close frame.
    close: Option<Bytes>,
    /// Why the gateway is closing the socket, once the client's messages so far have been delivered.
    ending: Option<Ending>,
    whereabouts: Whereabouts,
    /// The code that asks this socket's client to connect again.
    close_code: u16,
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
            ending: None,
            whereabouts: Whereabouts::Here,
            close_code: RESTARTING,
        }
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// Takes the code that a server has asked for, if a close frame may have it.
    pub fn set_close_code(&mut self, code: Option<u16>) {
        let allowed = code.filter(|code| matches!(code, 1000..=1003 | 1007..=1014 | 3000..=4999));
        self.close_code = allowed.unwrap_or(RESTARTING);
    }

    pub fn held(&self) -> usize {
        self.bytes + self.unconfirmed.len() * OVERHEAD
    }

    /// Whether the session is no longer at the present leg's server.
    pub fn is_leaving(&self) -> bool {
        self.whereabouts != Whereabouts::Here
    }

    /// Input for a server that the session has left stays with the client until there is a new leg.
    pub fn wants_input(&self) -> bool {
        self.bytes < WINDOW && self.close.is_none() && !self.is_leaving()
    }

    /// Takes word of where the session is. Returns an ending if the socket has to be closed at once.
    pub fn see(&mut self, whereabouts: Whereabouts) -> Option<Ending> {
        self.whereabouts = whereabouts;
        (whereabouts == Whereabouts::FailedOver).then_some(Ending::Broken)
    }

    pub fn wait(&self) -> Option<Wait> {
        match self.whereabouts {
            Whereabouts::Gone => Some(Wait::OwnClose(Ending::Ended)),
            Whereabouts::Moved if self.terms.state.is_none() => Some(Wait::OwnClose(Ending::Moved)),
            Whereabouts::Moved => Some(Wait::Farewell),
            _ if self.close.is_some() => Some(Wait::CloseReply),
            _ if self.bytes >= WINDOW => Some(Wait::Receipt),
            _ => None,
        }
    }

    /// Closes the socket behind the client's messages so far. Returns what to send on the present leg.
    pub fn begin_closing(&mut self, ending: Ending) -> Option<Bytes> {
        if self.close.is_some() {
            return None;
        }
        self.ending = Some(ending);
        Some(self.close(Fault::Broken.close(Side::Server)))
    }

    /// Why the gateway has begun to close the socket. This outranks however the last leg ends.
    pub fn ending(&self) -> Option<Ending> {
        self.ending
    }

    /// The frame that tells the client of an ending.
    pub fn last_frame(&self, ending: Ending) -> Bytes {
        let reconnect = |reason| Side::Client.close(self.close_code, reason);
        match ending {
            Ending::Broken => reconnect("the connection to the server was lost"),
            Ending::NotResumed => reconnect("the socket could not follow its session"),
            Ending::Moved => reconnect("the session has moved"),
            Ending::Ended => reconnect("the session is not here"),
            Ending::Stopping => reconnect("the gateway is stopping"),
            Ending::CannotAuthorize => reconnect("the socket could not be authorized again"),
            Ending::ClientGone => reconnect("the client has not answered"),
            Ending::Revoked => Side::Client.close(1008, "the socket is no longer authorized"),
            Ending::Malformed => Fault::Malformed.close(Side::Client),
            Ending::TooLarge => Fault::TooLarge.close(Side::Client),
            Ending::Overloaded => Fault::Overloaded.close(Side::Client),
        }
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
        match unit {
            Unit::Pong(pong) if self.terms.state.is_none() => Step::ToClient(pong.frame),
            Unit::Close(close) if self.terms.state.is_none() => Step::Closed(close.frame),
            Unit::Messages(messages) => Step::ToClient(messages.bytes),
            Unit::Ping(ping) => Step::ToClient(ping.frame),
            Unit::Pong(pong) => match read_receipt(&pong.payload) {
                Some(count) if self.confirm(count) => Step::Nothing,
                Some(_) => Step::Broken,
                None => {
                    self.ping = None;
                    Step::ToClient(pong.frame)
                }
            },
            Unit::Close(close) => match read_farewell(close.reason()) {
                Some((count, address)) if self.confirm(count) => Step::Moved(address.to_owned()),
                Some(_) => Step::Broken,
                None => Step::Closed(close.frame),
            },
        }
    }

    /// Returns what to send on a new leg. `None` if the socket cannot go on there.
    pub fn resume(&mut self, terms: &Terms) -> Option<impl Iterator<Item = Bytes>> {
        self.confirmed = 0;
        self.whereabouts = Whereabouts::Here;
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
            news -= whole.count;
            self.bytes -= whole.bytes.len();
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
#[cfg(test)]
mod tests;
