//! The host's own pings, which show how far a server has read.

use std::time::Duration;

use bytes::Bytes;

use crate::handoff::relayed::RESERVED;
use crate::relay::Side;

/// For a pong from a server that was sent nothing, and so need not be reading.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq)]
enum Reader {
    /// It has read every message that it was sent.
    #[default]
    UpToDate,
    /// It has been sent messages since its last pong.
    Behind,
    /// It has left a ping unanswered, and has been sent no message since.
    NotReading,
}

#[derive(Default)]
pub struct Pings {
    sent: u64,
    reader: Reader,
}

impl Pings {
    pub fn next(&mut self) -> Bytes {
        self.sent += 1;
        Side::Server.ping(self.payload().as_bytes())
    }

    /// Whether a pong with this payload answers the last ping.
    pub fn is_answer(&self, payload: &[u8]) -> bool {
        payload == self.payload().as_bytes()
    }

    /// How long a pong is waited for. `None` if the move cannot go on without it.
    pub fn patience(&self) -> Option<Duration> {
        match self.reader {
            Reader::UpToDate => Some(PATIENCE),
            Reader::Behind => None,
            Reader::NotReading => Some(Duration::ZERO),
        }
    }

    pub fn are_answered(&self) -> bool {
        self.reader != Reader::NotReading
    }

    pub fn note_message(&mut self) {
        // The pong for an earlier ping will say nothing of this message.
        self.sent += 1;
        self.reader = Reader::Behind;
    }

    pub fn note_answer(&mut self) {
        self.reader = Reader::UpToDate;
    }

    pub fn note_no_answer(&mut self) {
        self.reader = Reader::NotReading;
    }

    fn payload(&self) -> String {
        format!("{RESERVED}ping:{}", self.sent)
    }
}
