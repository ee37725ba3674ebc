//! Every decision about one WebSocket of a session, with no I/O and no clock.
//!
//! Give [`Socket::handle`] each [`Input`], carry out what [`Socket::next_action`] yields, and come
//! back at [`Socket::deadline`]. The rules are these:
//!
//! - The server is sent something only while the session is open.
//! - Where replies wait for saves, so does everything that the server says, in order.
//! - What it says after a move has taken the state is *late*. The client hears that only if the move
//!   is aborted, or the state turns out not to have changed.
//! - When the session has left, no connection to the server is closed until all have been drained.
//!   Otherwise the server would tell the remaining clients that the others have left.
//! - A gateway gets a farewell, which lets it resume the socket, only if the client has had
//!   everything but the ticks of timers, which the next server repeats. Otherwise it is closed.

mod drain;
mod ending;
mod events;
mod output;
mod pace;
mod pings;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

pub use drain::SILENCE;
pub use events::{
    Action, Barrier, Comparison, Conditions, Departure, Effect, Input, Terms, Ticket,
};

use crate::handoff::relayed::{RESERVED, Receipts};
use crate::relay::{Fault, Side, Unit};
use drain::Drain;
use output::Output;
use pace::Pace;
use pings::Pings;

/// The server is not read while this much waits for the client's connection.
const WINDOW: usize = 128 << 10;
/// Nor while this much waits for a save, or for the outcome of a move.
const HELD: usize = 1 << 20;
/// During a move the server is read however slow the client is. Beyond this, that client is dropped.
const BACKLOG: usize = 16 << 20;
/// After a client's message: when the gateway is sent a receipt, and a save is asked for if no
/// answer has asked for one.
const QUIET: Duration = Duration::from_millis(250);
/// For a server to answer a close frame.
const CLOSING: Duration = Duration::from_secs(3);

/// Where the session is in a move, as far as this socket knows.
#[derive(Debug)]
enum Stage {
    Serving,
    /// A barrier waits for the server's pong.
    Pinged {
        barrier: Barrier,
        until: Option<Duration>,
    },
    /// The server is being asked for the state, and may not answer while it cannot send.
    Frozen,
    /// The state has been taken, so output is late.
    Taken,
    /// The session has left, and the server may have more to say.
    Draining(Departure, Drain),
    /// Other sockets may still be draining.
    Drained(Departure),
    Left,
}

#[derive(Debug)]
enum Client {
    Open,
    /// It gets this last frame once it has had all of the server's output.
    Ending(Bytes),
    /// The same, for one that has broken the protocol or a limit, and cannot be read any further.
    Faulty(Fault),
    /// It is told that the session is over once the store has that.
    AwaitingRemoval,
    Closed,
}

#[derive(Debug, PartialEq)]
enum Server {
    Open,
    /// It has been sent a close frame.
    Closing {
        until: Duration,
    },
    Closed,
}

/// Whether the server's late output comes of timers that it has not paused.
#[derive(PartialEq)]
enum Timers {
    NoSign,
    Suspected,
    Running,
}

/// What the client has said.
#[derive(Default)]
struct Speech {
    /// It waits for the session to be open.
    pending: Option<Pending>,
    /// `Some` if a gateway counts on them.
    receipts: Option<Receipts>,
    /// When the messages that have been delivered are followed up.
    quiet_at: Option<Duration>,
    /// The payload of its last ping, until the pong comes.
    ping: Option<Vec<u8>>,
    has_sent_messages: bool,
}

enum Pending {
    Unit(Unit),
    /// The frame that tells the server of the client's fault.
    Close(Bytes),
}

pub struct Socket {
    stage: Stage,
    client: Client,
    server: Server,
    speech: Speech,
    output: Output,
    pings: Pings,
    pace: Pace,
    timers: Timers,
    /// The session takes no input until this socket has joined.
    is_awaited: bool,
    /// When a client whose session has left stops waiting for the store.
    give_up_at: Option<Duration>,
    close_code: u16,
    conditions: Conditions,
    actions: VecDeque<Action>,
}

impl Socket {
    pub fn new(terms: Terms, now: Duration) -> Self {
        let receipts = terms.is_resumable.then(Receipts::default);
        let mut socket = Self {
            stage: Stage::Serving,
            client: Client::Open,
            server: Server::Open,
            speech: Speech { receipts, ..Speech::default() },
            output: Output::default(),
            pings: Pings::default(),
            pace: Pace::default(),
            timers: Timers::NoSign,
            is_awaited: terms.is_resumed,
            give_up_at: None,
            close_code: terms.close_code,
            conditions: Conditions { now, ..Conditions::default() },
            actions: VecDeque::new(),
        };
        if terms.is_resumed {
            // A server that answers a ping has taken the socket into its session.
            socket.ping_for(Barrier::BeforeState);
        }
        socket
    }

    pub fn handle(&mut self, input: Input, conditions: Conditions) {
        self.conditions = conditions;
        self.pace = self.pace.observe(conditions.now, self.has_room(conditions.backlog));
        match input {
            Input::FromClient(unit) => self.on_client(unit),
            Input::FromServer(unit) => self.on_server(unit),
            Input::Admitted => self.deliver(),
            Input::Barrier(barrier) => self.on_barrier(barrier),
            Input::Reopened => self.reopen(),
            Input::Saved(ticket) => {
                while let Some(frames) = self.output.pop_saved(ticket) {
                    self.send(frames);
                }
            }
            Input::Removed => self.on_removed(),
            Input::NeverStored => self.on_never_stored(),
            Input::Close { code, reason } => self.on_close_report(code, &reason),
            Input::Departed(departure) => self.on_departure(departure),
            Input::TimersRun => self.on_timers_run(),
            Input::AllDrained(comparison) => self.on_all_drained(comparison),
            Input::Tick => {}
        }
        self.on_time();
        self.end_client_if_due();
        self.pace = self.pace.observe(conditions.now, self.has_room(self.conditions.backlog));
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When [`Input::Tick`] is wanted.
    pub fn deadline(&self) -> Option<Duration> {
        let stage = match &self.stage {
            Stage::Pinged { until, .. } => *until,
            Stage::Draining(_, drain) => Some(drain.deadline()),
            _ => None,
        };
        let server = match self.server {
            Server::Closing { until } => Some(until),
            Server::Open | Server::Closed => None,
        };
        [stage, server, self.speech.quiet_at, self.give_up_at].into_iter().flatten().min()
    }

    /// A client that has no more to say is still read, so that it is noticed when it goes.
    pub fn reads_client(&self) -> bool {
        self.speech.pending.is_none() && !matches!(self.client, Client::Faulty(_) | Client::Closed)
    }

    pub fn reads_server(&self, backlog: usize) -> bool {
        match (&self.server, &self.stage) {
            (Server::Closed, _) | (_, Stage::Drained(_) | Stage::Left) => false,
            (Server::Closing { .. }, _)
            | (_, Stage::Pinged { .. } | Stage::Frozen | Stage::Draining(..)) => true,
            (Server::Open, Stage::Serving | Stage::Taken) => self.has_room(backlog),
        }
    }

    /// Whether [`Input::Admitted`] is wanted.
    pub fn awaits_admission(&self) -> bool {
        self.speech.pending.is_some()
    }

    /// Whether [`Input::Reopened`] is wanted.
    pub fn awaits_reopening(&self) -> bool {
        matches!(self.stage, Stage::Frozen | Stage::Taken)
    }

    /// Both connections have been closed.
    pub fn is_done(&self) -> bool {
        matches!(self.client, Client::Closed) && self.server == Server::Closed
    }

    fn has_room(&self, backlog: usize) -> bool {
        backlog < WINDOW && self.output.bytes() < HELD
    }

    fn has_departed(&self) -> bool {
        matches!(self.stage, Stage::Draining(..) | Stage::Drained(_) | Stage::Left)
    }

    fn on_time(&mut self) {
        let now = self.conditions.now;
        if self.speech.quiet_at.take_if(|at| *at <= now).is_some() {
            self.actions.push_back(Action::Touch(Effect::Change));
            let receipt = self.speech.receipts.as_mut().and_then(Receipts::receipt);
            self.send_receipt(receipt);
        }
        if matches!(self.server, Server::Closing { until } if until <= now) {
            self.on_server(Err(Fault::Broken));
        }
        if self.give_up_at.is_some_and(|at| at <= now) {
            self.close_client(self.reconnect("the store has not answered"));
        }
        match &mut self.stage {
            Stage::Pinged { until: Some(until), .. } if *until <= now => {
                self.pings.note_no_answer();
                self.pass_barrier();
            }
            Stage::Draining(_, drain) => {
                let progress = drain.on_time(now);
                self.advance_drain(&progress);
            }
            _ => {}
        }
    }

    fn on_client(&mut self, unit: Result<Unit, Fault>) {
        let can_deliver = self.server == Server::Open && !self.has_departed();
        match unit {
            Ok(unit) if can_deliver && matches!(self.client, Client::Open) => {
                self.speech.pending = Some(Pending::Unit(unit));
            }
            Ok(_) => {}
            Err(fault) => {
                self.on_client_fault(fault);
                if can_deliver {
                    self.speech.pending = Some(Pending::Close(fault.close(Side::Server)));
                }
            }
        }
    }

    fn deliver(&mut self) {
        self.reopen();
        match self.speech.pending.take() {
            Some(Pending::Unit(Unit::Messages(messages))) => {
                self.pings.note_message();
                // The session is open, so any move that a barrier was for has been aborted.
                self.pass_barrier();
                self.reopen();
                self.speech.has_sent_messages = true;
                self.speech.quiet_at.get_or_insert(self.conditions.now + QUIET);
                self.actions.push_back(Action::Delivered(messages.count));
                // A save that began now would miss the message, and hold up the one that its answer needs.
                if !self.conditions.holds_replies {
                    self.actions.push_back(Action::Touch(Effect::Change));
                }
                let receipts = self.speech.receipts.as_mut();
                let receipt =
                    receipts.and_then(|it| it.delivered(messages.count, messages.bytes.len()));
                self.send_receipt(receipt);
                self.actions.push_back(Action::ToServer(messages.bytes));
            }
            // Its pong would look like one of the host's own.
            Some(Pending::Unit(Unit::Ping(ping))) if is_reserved(&ping.payload) => {}
            Some(Pending::Unit(Unit::Ping(ping))) => {
                self.speech.ping = Some(ping.payload);
                self.actions.push_back(Action::ToServer(ping.frame));
            }
            Some(Pending::Unit(Unit::Pong(pong))) => {
                self.actions.push_back(Action::ToServer(pong.frame));
            }
            Some(Pending::Unit(Unit::Close(close))) => self.begin_closing_server(close.frame),
            Some(Pending::Close(frame)) => self.begin_closing_server(frame),
            None => {}
        }
    }

    fn on_server(&mut self, unit: Result<Unit, Fault>) {
        match unit {
            Ok(Unit::Messages(messages)) => self.take_output(Effect::Change, messages.bytes),
            Ok(Unit::Pong(pong)) if is_reserved(&pong.payload) => {
                if self.pings.is_answer(&pong.payload) {
                    self.on_own_pong();
                }
            }
            Ok(Unit::Pong(pong)) => {
                // An echo says only that the server has read so far, which is news after a message.
                let is_echo = self.speech.ping.take_if(|ping| *ping == pong.payload).is_some();
                if is_echo && self.speech.quiet_at.is_none() && !self.output.has_unsaved() {
                    self.send(pong.frame);
                } else {
                    self.take_output(Effect::Read, pong.frame);
                }
            }
            Ok(Unit::Ping(ping)) if ping.payload.is_empty() => self.send(ping.frame),
            Ok(Unit::Ping(ping)) => self.take_output(Effect::Read, ping.frame),
            Ok(Unit::Close(close)) => {
                let answer = Side::Server.echo(&close);
                // A gateway would take such a reason for a farewell.
                let is_forged = is_reserved(close.reason());
                let last = if is_forged { Side::Client.echo(&close) } else { close.frame };
                self.on_server_end(Some(last), Some(answer));
            }
            Err(_) => self.on_server_end(None, None),
        }
    }

    fn take_output(&mut self, effect: Effect, frames: Bytes) {
        // One message may be of any size, so this goes by what was waiting before it.
        if self.conditions.backlog + self.output.bytes() > BACKLOG {
            self.drop_slow_client();
        }
        match &mut self.stage {
            Stage::Taken => self.output.hold_as_late(effect, frames),
            Stage::Draining(Departure::Moved { .. }, drain) => {
                // A server may ping as often as it likes, and that is no sign of a queue.
                if effect == Effect::Change {
                    drain.on_output(self.conditions.now);
                    if self.timers == Timers::NoSign && !self.pace.lags() {
                        self.timers = Timers::Suspected;
                        self.actions.push_back(Action::AskAboutTimers);
                    }
                }
                self.output.hold_as_late(effect, frames);
            }
            _ => self.pass(effect, frames),
        }
        if matches!(self.client, Client::Closed) {
            self.output.clear();
        }
    }

    fn pass(&mut self, effect: Effect, frames: Bytes) {
        let is_heard = !matches!(self.client, Client::Closed);
        if is_heard && (self.conditions.holds_replies || self.output.has_unsaved()) {
            let ticket = self.output.hold_for_save(frames);
            self.actions.push_back(Action::Save(effect, ticket));
            return;
        }
        if effect == Effect::Change {
            self.actions.push_back(Action::Touch(effect));
        }
        self.send(frames);
    }

    fn send(&mut self, frames: Bytes) {
        if !frames.is_empty() && !matches!(self.client, Client::Closed) {
            self.conditions.backlog += frames.len();
            self.actions.push_back(Action::ToClient(frames));
        }
    }

    fn send_receipt(&mut self, receipt: Option<Bytes>) {
        if let Some(receipt) = receipt {
            self.send(Side::Client.pong(&receipt));
        }
    }

    fn on_barrier(&mut self, barrier: Barrier) {
        if self.has_departed() {
            return self.actions.push_back(Action::BarrierPassed);
        }
        self.reopen();
        self.pace = self.pace.frozen();
        self.ping_for(barrier);
    }

    fn ping_for(&mut self, barrier: Barrier) {
        self.stage = Stage::Pinged { barrier, until: None };
        match self.server {
            Server::Open => {
                let until = self.pings.patience().map(|patience| self.conditions.now + patience);
                self.stage = Stage::Pinged { barrier, until };
                self.actions.push_back(Action::ToServer(self.pings.next()));
            }
            // Its answer to the close frame will do for a pong.
            Server::Closing { .. } => {}
            Server::Closed => self.pass_barrier(),
        }
    }

    fn on_own_pong(&mut self) {
        self.pings.note_answer();
        if let Stage::Draining(_, drain) = &mut self.stage {
            let progress = drain.on_pong(self.conditions.now);
            self.advance_drain(&progress);
        } else {
            self.pass_barrier();
        }
    }

    fn pass_barrier(&mut self) {
        let Stage::Pinged { barrier, .. } = self.stage else { return };
        self.stage = match barrier {
            Barrier::BeforeState => Stage::Frozen,
            Barrier::AfterState => Stage::Taken,
        };
        self.actions.push_back(Action::BarrierPassed);
        if std::mem::take(&mut self.is_awaited) {
            self.actions.push_back(Action::Joined);
        }
    }

    /// The state that was taken will not be used, so what came after it is ordinary output.
    fn reopen(&mut self) {
        if matches!(self.stage, Stage::Frozen | Stage::Taken) {
            self.stage = Stage::Serving;
            self.pace = self.pace.reopened();
            for (effect, frames) in self.output.take_late() {
                self.pass(effect, frames);
            }
        }
    }
}

fn is_reserved(payload: &[u8]) -> bool {
    payload.starts_with(RESERVED.as_bytes())
}
