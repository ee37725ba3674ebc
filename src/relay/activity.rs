//! What a client's HTTP connection is doing, and so by when it has to have done it. No I/O.

use std::task::Waker;
use std::time::Duration;

use tokio::time::Instant;

use super::labels::labels;

/// The most that HTTP reads at once, and queues for writing, on one connection.
pub(super) const BUFFER: usize = 64 << 10;
/// Each byte of a body buys this much more time, so one that is slower than 100 bytes a second runs out.
const TIME_PER_BYTE: Duration = Duration::from_millis(10);
/// The most that is passed on of the interim answers to one request.
const MAX_INTERIM: usize = 16 << 10;
/// What is read or written in one piece can be in this many buffers at once on its way through.
const COPIES: usize = 3;

labels! {
    /// Why a relay has closed an HTTP connection that was in use.
    Dropped {
        HeadTimeout,
        BodyTimeout,
        TooManyConnections,
        Overloaded,
    }
}

#[derive(Clone, Copy)]
pub struct Timeouts {
    /// From the end of an answer to the first byte of the next request.
    pub idle: Duration,
    /// From the first byte of a request's head to its last.
    pub head: Duration,
    /// The longest pause in a request's body.
    pub body: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Idle,
    Head,
    /// The head is whole, and the answer has not begun.
    Request,
    Answer,
    /// The answer is whole, and some of it may be in a buffer.
    Flushing,
}

#[derive(Clone, Copy, PartialEq)]
enum Incoming {
    Complete,
    /// More is to come, and nobody is waiting for it.
    Unfinished,
    AwaitedSince(Instant),
}

#[derive(Clone, Copy, PartialEq)]
enum Outgoing {
    Flushed,
    Writing,
    BlockedSince(Instant),
}

/// Sizes from which to tell how large the connection's buffers have grown.
#[derive(Default)]
struct Sizes {
    /// The head, or the largest read of this exchange.
    read: usize,
    written: usize,
    /// The read buffer does not shrink between exchanges.
    retained: usize,
    interim: usize,
}

pub(super) struct Activity {
    timeouts: Timeouts,
    phase: Phase,
    /// When the connection fell idle, or the present request began.
    since: Instant,
    /// Counts the requests.
    exchange: u64,
    incoming: Incoming,
    /// How much longer the body may keep the relay waiting.
    allowance: Duration,
    outgoing: Outgoing,
    sizes: Sizes,
    /// Interim answers that are to go out before the final one.
    interim: Vec<u8>,
    /// The next flush is to look whether the client has hung up.
    pub checks_hangup: bool,
    /// The peer passes answers on to a client, and so takes them only as fast as that does.
    pub is_from_relay: bool,
    pub is_evicted: bool,
    /// Wakes the connection's task.
    pub waker: Waker,
}

impl Activity {
    pub fn new(timeouts: Timeouts) -> Self {
        Self {
            timeouts,
            phase: Phase::Idle,
            since: Instant::now(),
            exchange: 0,
            incoming: Incoming::Complete,
            allowance: timeouts.body,
            outgoing: Outgoing::Flushed,
            sizes: Sizes::default(),
            interim: Vec::new(),
            checks_hangup: false,
            is_from_relay: false,
            is_evicted: false,
            waker: Waker::noop().clone(),
        }
    }

    pub fn read(&mut self, bytes: usize) {
        if self.phase == Phase::Idle && self.incoming == Incoming::Complete {
            self.phase = Phase::Head;
            self.since = Instant::now();
        }
        self.sizes.read = match self.phase {
            Phase::Head => self.sizes.read + bytes,
            _ => self.sizes.read.max(bytes),
        };
    }

    /// Returns the request's number.
    pub fn begin_request(&mut self, has_body: bool) -> u64 {
        self.phase = Phase::Request;
        self.incoming = if has_body { Incoming::Unfinished } else { Incoming::Complete };
        self.allowance = self.timeouts.body;
        self.sizes.interim = 0;
        self.exchange += 1;
        self.exchange
    }

    pub fn await_body(&mut self) {
        if self.incoming == Incoming::Unfinished {
            self.incoming = Incoming::AwaitedSince(Instant::now());
        }
    }

    /// The wait for the body is over for now, and has brought this many bytes.
    pub fn receive_body(&mut self, bytes: usize) {
        if let Incoming::AwaitedSince(then) = self.incoming {
            self.allowance = self.allowance.saturating_sub(then.elapsed());
            self.incoming = Incoming::Unfinished;
        }
        let bought = TIME_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        self.allowance = self.timeouts.body.min(self.allowance + bought);
    }

    pub fn end_body(&mut self) {
        self.incoming = Incoming::Complete;
    }

    pub fn has_whole_body(&self) -> bool {
        self.incoming == Incoming::Complete
    }

    /// Queues an interim answer to the request with this number, unless it is too late or too much.
    pub fn add_interim(&mut self, exchange: u64, head: &[u8]) {
        if exchange == self.exchange
            && self.phase == Phase::Request
            && self.sizes.interim + head.len() <= MAX_INTERIM
        {
            self.sizes.interim += head.len();
            self.interim.extend(head);
            self.waker.wake_by_ref();
        }
    }

    pub fn begin_answer(&mut self) {
        self.phase = Phase::Answer;
    }

    pub fn end_answer(&mut self) {
        if self.phase == Phase::Answer {
            self.phase = Phase::Flushing;
        }
    }

    /// Returns the interim answers to write first. They are dropped if an earlier answer is in the way.
    pub fn write(&mut self, bytes: usize) -> Vec<u8> {
        self.sizes.written = self.sizes.written.max(bytes);
        let interim = std::mem::take(&mut self.interim);
        if self.outgoing != Outgoing::Flushed {
            return Vec::new();
        }
        self.outgoing = Outgoing::Writing;
        interim
    }

    pub fn block(&mut self) {
        if !self.is_blocked() {
            self.outgoing = Outgoing::BlockedSince(Instant::now());
        }
    }

    /// Everything so far has been written. Returns the interim answers to write now.
    pub fn flush(&mut self) -> Vec<u8> {
        self.outgoing = Outgoing::Flushed;
        if self.phase == Phase::Flushing {
            self.phase = Phase::Idle;
            self.since = Instant::now();
            let retained = self.sizes.retained.max(self.sizes.read);
            self.sizes = Sizes { retained, ..Sizes::default() };
        }
        std::mem::take(&mut self.interim)
    }

    /// When to close the connection if nothing changes, and why. An idle one needs no reason.
    pub fn deadline(&self) -> Option<(Instant, Option<Dropped>)> {
        match (self.phase, self.incoming) {
            (_, Incoming::AwaitedSince(then)) => {
                Some((then + self.allowance, Some(Dropped::BodyTimeout)))
            }
            (Phase::Idle, _) => Some((self.since + self.timeouts.idle, None)),
            (Phase::Head, _) => Some((self.since + self.timeouts.head, Some(Dropped::HeadTimeout))),
            (Phase::Request | Phase::Answer | Phase::Flushing, _) => None,
        }
    }

    /// Since when the relay has been waiting for the client. `None` while it waits for a server.
    pub fn waiting_since(&self) -> Option<Instant> {
        match (self.phase, self.incoming, self.outgoing) {
            (Phase::Idle | Phase::Head, ..) => Some(self.since),
            (_, Incoming::AwaitedSince(then), _) | (.., Outgoing::BlockedSince(then)) => Some(then),
            _ => None,
        }
    }

    /// Whether the client expects an answer, and has had none of it.
    pub fn is_unanswered(&self) -> bool {
        matches!(self.phase, Phase::Head | Phase::Request) && self.outgoing == Outgoing::Flushed
    }

    pub fn is_blocked(&self) -> bool {
        matches!(self.outgoing, Outgoing::BlockedSince(_))
    }

    /// An estimate of the bytes in its buffers, and in those of its connection to a server.
    pub fn buffered(&self) -> usize {
        // Behind a client that does not read, even an answer in tiny pieces fills the buffers.
        let written = if self.is_blocked() { BUFFER } else { self.sizes.written };
        self.sizes.retained.max(COPIES * self.sizes.read) + COPIES * written
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn activity() -> Activity {
        Activity::new(Timeouts { idle: 75 * SECOND, head: 20 * SECOND, body: 30 * SECOND })
    }

    fn left(activity: &Activity) -> Option<(u64, Option<Dropped>)> {
        activity.deadline().map(|(when, why)| ((when - Instant::now()).as_secs(), why))
    }

    #[tokio::test(start_paused = true)]
    async fn a_head_gains_no_time_by_dripping_and_a_server_may_take_as_long_as_it_likes() {
        let mut activity = activity();
        assert_eq!(left(&activity), Some((75, None)));
        for _ in 0..5 {
            activity.read(1);
            advance(SECOND).await;
        }
        assert_eq!(left(&activity), Some((15, Some(Dropped::HeadTimeout))));
        activity.begin_request(false);
        activity.begin_answer();
        activity.flush();
        activity.end_answer();
        assert_eq!(left(&activity), None);
        activity.flush();
        assert_eq!(left(&activity), Some((75, None)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_body_goes_on_and_one_that_drips_runs_out() {
        for (bytes_a_second, seconds_left) in [(200, 30), (1, 0)] {
            let mut activity = activity();
            activity.begin_request(true);
            for _ in 0..60 {
                activity.await_body();
                advance(SECOND).await;
                activity.receive_body(bytes_a_second);
            }
            assert_eq!(left(&activity), None, "it is the server that is slow now");
            activity.await_body();
            assert_eq!(left(&activity), Some((seconds_left, Some(Dropped::BodyTimeout))));
        }
    }
}
