//! What goes into a [`Socket`](super::Socket), and what comes out.

use std::time::Duration;

use bytes::Bytes;

use crate::relay::{Fault, Unit};

/// What is settled when the socket opens.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// A gateway keeps the client's side open through moves, so it is sent receipts and a farewell.
    pub is_resumable: bool,
    /// The socket was open on the session's last server, and the session waits for it.
    pub is_resumed: bool,
    /// For a client that has to connect again.
    pub close_code: u16,
}

/// How things stand when an input comes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    /// Counted from any moment, as long as it is always the same one.
    pub now: Duration,
    /// Replies have to wait for saves.
    pub holds_replies: bool,
    /// The bytes that have been sent to the client, and that its connection has not taken yet.
    pub backlog: usize,
}

#[derive(Debug)]
pub enum Input {
    FromClient(Result<Unit, Fault>),
    FromServer(Result<Unit, Fault>),
    /// The session is open, and stays so until this input's actions have been carried out.
    Admitted,
    /// A move wants the server to read all that it was sent, and the host all that it has said.
    Barrier(Barrier),
    /// The move has been aborted.
    Reopened,
    /// The store has what was asked for with this ticket, and with all before it.
    Saved(Ticket),
    /// The store has the end of the session.
    Removed,
    /// The save or the removal that is awaited will never be stored.
    NeverStored,
    /// The server has reported that this socket is to be closed.
    Close {
        code: u16,
        reason: String,
    },
    Departed(Departure),
    /// The server's timers go on changing the session that has left.
    TimersRun,
    /// Every socket of the session is [drained](Action::Drained).
    AllDrained(Comparison),
    /// The deadline has come, or the backlog has shrunk.
    Tick,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    ToClient(Bytes),
    ToServer(Bytes),
    /// The server has been sent this many more messages.
    Delivered(u64),
    /// The server may never handle some of those, because their socket has ended.
    CountInDoubt,
    /// The state may be different now.
    Touch(Effect),
    /// The same, and [`Input::Saved`] is wanted once the store has that.
    Save(Effect, Ticket),
    /// [`Input::Removed`] is wanted.
    AwaitRemoval,
    /// The last barrier has been passed.
    BarrierPassed,
    /// The session need not wait for this socket any longer.
    Joined,
    /// [`Input::TimersRun`] is wanted, if it is true.
    AskAboutTimers,
    /// The session has left, and this socket will take nothing more from the server. If any socket
    /// has late output, the server's state has to be compared with the one that the move took.
    Drained {
        has_late_output: bool,
    },
    /// Send the client this last frame. The socket is off the session's roster from now on.
    CloseClient(Bytes),
    /// End the connection to the server, after this frame if there is one.
    CloseServer(Option<Bytes>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Barrier {
    BeforeState,
    /// What the server says after this one is *late*: it may be ahead of the state that was taken.
    AfterState,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Departure {
    Moved {
        address: String,
    },
    /// Its server has said that it is over.
    Finished,
    /// It was deleted, put to sleep or lost.
    Dropped,
}

/// How the server's state compares with the one that the move took.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comparison {
    Same,
    Changed,
    /// No socket asked, or the server did not say.
    Unknown,
}

/// A crash that comes after reads alone is not reported as a loss.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Read,
    Change,
}

/// Numbers a socket's requests for a save.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);
