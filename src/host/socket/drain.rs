//! Finds out when a server has said all that it had to say to a socket whose session has left.
//!
//! A pong usually shows that. But a server with a queue of its own for each client lets a pong
//! overtake that queue. So where there is a sign of one, the socket has to fall silent as well, and
//! then to stay silent for one more ping, which shows that the server was not merely slow to run.
//! A server that ticks never falls silent, so its session is asked whether that is what it does.

use std::time::Duration;

/// The session's next server waits 3 s for the socket, so it has to be well under that.
const LIMIT: Duration = Duration::from_millis(1500);
/// Longer than a server takes between two messages of a queue, even if it paces them or backs off.
pub const SILENCE: Duration = Duration::from_millis(200);

/// Why the server may have a queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queue {
    /// It makes no difference, since the client will be closed in any case.
    Ignored,
    NoSign,
    /// It has spoken since the state was taken.
    LateOutput,
    /// It was not being read when the move began, because the client was slow.
    Lag,
}

#[derive(Clone, Copy, Debug)]
enum Wait {
    /// The pong is the last thing needed, unless something comes before it.
    LastPong,
    Pong,
    Silence {
        until: Duration,
    },
}

#[derive(Debug, PartialEq)]
pub enum Progress {
    Waiting,
    Ping,
    /// The server has nothing more to say.
    Complete,
    /// It may have.
    Incomplete,
}

#[derive(Debug)]
pub struct Drain {
    queue: Queue,
    wait: Wait,
    limit: Duration,
    answers_pings: bool,
}

impl Drain {
    pub fn begin(now: Duration, queue: Queue, answers_pings: bool) -> (Self, Progress) {
        let mut drain = Self { queue, wait: Wait::LastPong, limit: now + LIMIT, answers_pings };
        let progress = match queue {
            Queue::Ignored | Queue::NoSign => drain.last_ping(),
            Queue::LateOutput | Queue::Lag => drain.await_silence(now),
        };
        (drain, progress)
    }

    pub fn deadline(&self) -> Duration {
        match self.wait {
            Wait::Silence { until } => until.min(self.limit),
            Wait::LastPong | Wait::Pong => self.limit,
        }
    }

    pub fn on_output(&mut self, now: Duration) {
        match self.queue {
            Queue::Ignored => return,
            Queue::NoSign => self.queue = Queue::LateOutput,
            Queue::LateOutput | Queue::Lag => {}
        }
        match self.wait {
            Wait::LastPong | Wait::Pong => self.wait = Wait::Pong,
            Wait::Silence { .. } => drop(self.await_silence(now)),
        }
    }

    pub fn on_pong(&mut self, now: Duration) -> Progress {
        match self.wait {
            Wait::LastPong => Progress::Complete,
            Wait::Pong => self.await_silence(now),
            Wait::Silence { .. } => Progress::Waiting,
        }
    }

    pub fn on_time(&mut self, now: Duration) -> Progress {
        match self.wait {
            _ if now >= self.limit => self.cut_short(),
            Wait::Silence { until } if now >= until => self.last_ping(),
            _ => Progress::Waiting,
        }
    }

    /// The outcome if nothing more can be read.
    pub fn cut_short(&self) -> Progress {
        match self.queue {
            Queue::Ignored | Queue::NoSign => Progress::Complete,
            Queue::LateOutput | Queue::Lag => Progress::Incomplete,
        }
    }

    fn last_ping(&mut self) -> Progress {
        self.wait = Wait::LastPong;
        if self.answers_pings { Progress::Ping } else { Progress::Complete }
    }

    fn await_silence(&mut self, now: Duration) -> Progress {
        self.wait = Wait::Silence { until: now + SILENCE };
        Progress::Waiting
    }
}
