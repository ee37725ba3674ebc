//! One WebSocket of a session. Messages go to the server only while the session is open, and come
//! back only once they are covered by a save, if they have to be.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, sleep, timeout};

use super::clients::{Clients, misdirected};
use super::exchange::{Stay, cut_off};
use super::session::{Barrier, Session};
use crate::handoff::relayed::{RESERVED, RESTARTING};
use crate::handoff::{Handle, NotHere, Relayed};
use crate::relay::{Fault, Pipe, Side, Unit};

/// How much output may wait for a save.
const HELD: usize = 1 << 20;
/// During a move the server is read however slow the client is. Beyond this, that client is dropped.
const BACKLOG: usize = 16 << 20;
/// After a client's message: when the gateway is sent a receipt, and a save is asked for if no
/// answer has asked for one.
const QUIET: Duration = Duration::from_millis(250);
/// For a pong from a server that was sent nothing, and so need not be reading.
const DEAF: Duration = Duration::from_secs(1);
/// For a server to answer a close frame.
const CLOSING: Duration = Duration::from_secs(3);

pub async fn open(
    clients: &Clients,
    session: Handle<Session>,
    mut request: Request<Body>,
    mut relayed: Option<Relayed>,
) -> Response<Body> {
    let handle = session.clone();
    let guard = match &relayed {
        Some(relayed) => relayed.enter(&session).await,
        None => session.hold().await,
    };
    let guard = match guard {
        Ok(guard) => guard,
        Err(departure) => return misdirected(&departure),
    };
    let (client, mut stay) = (
        hyper::upgrade::on(&mut request),
        Stay::new(&session, guard, clients.request_grace, false),
    );
    let mut response = match stay.head(clients, request).await {
        Ok(Ok(response)) if stay.has_guard() => response,
        Ok(Err(failure)) => return failure,
        Ok(Ok(_)) | Err(_) => return cut_off(),
    };
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return stay.saved().await.map_or_else(|_| cut_off(), |()| response.map(Body::new));
    }
    let (server, barriers) = (hyper::upgrade::on(&mut response), session.state().add_socket());
    response.headers_mut().extend(relayed.as_mut().map(Relayed::accept));
    drop(stay);
    let client = Pipe::open(client, clients.max_message, clients.bytes.open());
    let server = Pipe::open(server, usize::MAX, clients.bytes.open());
    tokio::spawn(async move {
        if let (Some(client), Some(server)) = tokio::join!(client, server) {
            let (output, ping) = (Output::default(), None);
            let socket = Socket {
                client,
                server,
                relayed,
                input: None,
                output,
                ping,
                pings: 0,
                is_deaf: false,
                is_unread: false,
                is_closing: false,
                has_spoken: false,
            };
            socket.run(handle, barriers).await;
        }
    });
    response.map(|_| Body::empty())
}

/// What the server has said and the client may not hear yet.
#[derive(Default)]
struct Output {
    /// Each with the count of touches that a save has to cover.
    unsaved: VecDeque<(u64, Bytes)>,
    /// `Some` once a move has taken the state: what has come since.
    late: Option<Vec<Bytes>>,
    bytes: usize,
}

struct Socket {
    client: Pipe,
    server: Pipe,
    relayed: Option<Relayed>,
    /// From the client, and waiting for the session to be open.
    input: Option<Unit>,
    output: Output,
    /// The barrier that waits for the answer to the last ping.
    ping: Option<Barrier>,
    pings: u64,
    /// The server has left a ping unanswered, and has been sent no message since.
    is_deaf: bool,
    /// The server has been sent messages since its last pong.
    is_unread: bool,
    /// The server has been sent a close frame.
    is_closing: bool,
    has_spoken: bool,
}

enum End {
    /// With the last frame for the client.
    Closed(Bytes),
    Departed(NotHere),
}

impl Socket {
    async fn run(mut self, session: Handle<Session>, mut barriers: UnboundedReceiver<Barrier>) {
        let end = self.relay(&session, &mut barriers).await;
        if self.has_spoken {
            session.state().is_count_in_doubt.store(true, Ordering::Relaxed);
            session.touch(true);
        }
        drop((barriers, self.ping.take()));
        let last = match end {
            End::Closed(frame) => {
                self.unseal(&session);
                self.deliver_saved(&session).await.then_some(frame)
            }
            End::Departed(departure) => Box::pin(self.leave(&session, &departure)).await,
        };
        let last =
            last.unwrap_or_else(|| Side::Client.close(RESTARTING, "the session is not here"));
        let goodbye = (!self.is_closing).then(|| Side::Server.close(1001, "the session has left"));
        let closing_server = async {
            // The server hears of this before it is told to forget the session.
            drop(timeout(DEAF, self.server.close(goodbye)).await);
            drop(session);
        };
        Box::pin(async { tokio::join!(closing_server, self.client.close(Some(last))) }).await;
    }

    async fn relay(
        &mut self,
        session: &Handle<Session>,
        barriers: &mut UnboundedReceiver<Barrier>,
    ) -> End {
        let mut departed = std::pin::pin!(session.departed());
        let (mut quiet, mut patience) = (std::pin::pin!(sleep(QUIET)), std::pin::pin!(sleep(DEAF)));
        let (mut awaits_quiet, mut last_words) = (false, None);
        if self.relayed.as_ref().is_some_and(Relayed::is_resumed) {
            // A server that answers a ping has taken the socket into its session.
            self.begin(Barrier::unheeded(), session);
        }
        loop {
            let reads_client = self.input.is_none() && !self.is_closing && self.server.has_room();
            let has_room = self.client.has_room() && self.output.bytes < HELD;
            let reads_server = has_room || self.ping.is_some() || self.is_closing;
            let unsaved = self.output.unsaved.front().map(|(touches, _)| *touches);
            tokio::select! {
                departure = &mut departed => return End::Departed(departure),
                Some(barrier) = barriers.recv() => {
                    self.begin(barrier, session);
                    if !self.is_closing {
                        patience.as_mut().reset(Instant::now() + if self.is_deaf { Duration::ZERO } else { DEAF });
                    }
                }
                Ok(_guard) = session.hold(), if self.input.is_some() => {
                    self.unseal(session);
                    self.deliver(session);
                    if !std::mem::replace(&mut awaits_quiet, true) {
                        quiet.as_mut().reset(Instant::now() + QUIET);
                    }
                    if self.is_closing {
                        patience.as_mut().reset(Instant::now() + CLOSING);
                    }
                }
                Ok(()) = session.opened(), if self.output.late.is_some() => self.unseal(session),
                Ok(()) = session.saved_up_to(unsaved.unwrap_or(0)), if unsaved.is_some() => self.release(),
                () = &mut quiet, if awaits_quiet => {
                    awaits_quiet = false;
                    session.touch(true);
                    if let Some(receipt) = self.relayed.as_mut().and_then(Relayed::receipt) {
                        self.client.send(Side::Client.pong(&receipt));
                    }
                }
                () = &mut patience, if self.is_closing || self.ping.is_some() && !self.is_unread => {
                    if self.is_closing {
                        return End::Closed(last_words.unwrap_or(Fault::Broken).close(Side::Client));
                    }
                    self.is_deaf = true;
                    self.answered(session);
                }
                unit = self.server.next(reads_server) => match unit {
                    Ok(Some(Unit::Close(close))) => {
                        if !std::mem::replace(&mut self.is_closing, true) {
                            self.server.send(Side::Server.echo(&close));
                        }
                        let is_forged = close.reason().starts_with(RESERVED.as_bytes());
                        let frame = if is_forged { Side::Client.echo(&close) } else { close.frame };
                        return End::Closed(last_words.map_or(frame, |fault| fault.close(Side::Client)));
                    }
                    Ok(Some(unit)) => {
                        self.take_output(unit, session);
                        if self.client.queued() + self.output.bytes > BACKLOG && !has_room {
                            return End::Closed(Fault::Overloaded.close(Side::Client));
                        }
                    }
                    Ok(None) => {}
                    Err(_) => return End::Closed(last_words.unwrap_or(Fault::Broken).close(Side::Client)),
                },
                unit = self.client.next(reads_client) => match unit {
                    Ok(unit) => self.input = self.input.take().or(unit),
                    Err(fault) => {
                        (self.is_closing, last_words) = (true, Some(fault));
                        self.server.send(fault.close(Side::Server));
                        patience.as_mut().reset(Instant::now() + CLOSING);
                    }
                },
            }
        }
    }

    /// Call this under a guard.
    fn deliver(&mut self, session: &Handle<Session>) {
        match self.input.take() {
            Some(Unit::Messages(messages)) => {
                session.state().delivered.fetch_add(messages.count, Ordering::Relaxed);
                (self.is_unread, self.has_spoken, self.is_deaf) = (true, true, false);
                // The session is open, so the move that it was for has been aborted.
                self.ping = None;
                // A save that began now would miss the message, and hold up the one that its answer needs.
                if !session.holds_replies() {
                    session.touch(true);
                }
                let relayed = self.relayed.as_mut();
                if let Some(receipt) = relayed
                    .and_then(|relayed| relayed.delivered(messages.count, messages.bytes.len()))
                {
                    self.client.send(Side::Client.pong(&receipt));
                }
                self.server.send(messages.bytes);
            }
            Some(Unit::Ping(ping)) if ping.payload.starts_with(RESERVED.as_bytes()) => {}
            Some(Unit::Ping(control) | Unit::Pong(control)) => self.server.send(control.frame),
            Some(Unit::Close(close)) => {
                self.is_closing = true;
                self.server.send(close.frame);
            }
            None => {}
        }
    }

    fn take_output(&mut self, unit: Unit, session: &Handle<Session>) {
        match unit {
            Unit::Messages(messages) => match &mut self.output.late {
                Some(late) => {
                    self.output.bytes += messages.bytes.len();
                    late.push(messages.bytes);
                }
                None => self.pass(messages.bytes, session),
            },
            Unit::Pong(pong) if pong.payload == self.ping_payload().as_bytes() => {
                (self.is_unread, self.is_deaf) = (self.is_unread && self.ping.is_none(), false);
                self.answered(session);
            }
            Unit::Pong(pong) if pong.payload.starts_with(RESERVED.as_bytes()) => {}
            Unit::Ping(control) | Unit::Pong(control) => self.client.send(control.frame),
            Unit::Close(_) => {}
        }
    }

    fn pass(&mut self, bytes: Bytes, session: &Handle<Session>) {
        let touches = session.touch(true);
        if session.holds_replies() || !self.output.unsaved.is_empty() {
            self.output.bytes += bytes.len();
            self.output.unsaved.push_back((touches, bytes));
        } else {
            self.client.send(bytes);
        }
    }

    fn release(&mut self) {
        if let Some((_, bytes)) = self.output.unsaved.pop_front() {
            self.output.bytes -= bytes.len();
            self.client.send(bytes);
        }
    }

    /// False if some of the output will never be saved.
    async fn deliver_saved(&mut self, session: &Handle<Session>) -> bool {
        while let Some(&(touches, _)) = self.output.unsaved.front() {
            if session.saved_up_to(touches).await.is_err() {
                return false;
            }
            self.release();
        }
        true
    }

    /// The state that was taken will not be used, so what came after it is ordinary output.
    fn unseal(&mut self, session: &Handle<Session>) {
        for bytes in self.output.late.take().into_iter().flatten() {
            self.output.bytes -= bytes.len();
            self.pass(bytes, session);
        }
    }

    fn begin(&mut self, barrier: Barrier, session: &Handle<Session>) {
        self.unseal(session);
        self.ping = Some(barrier);
        self.send_ping();
    }

    fn send_ping(&mut self) {
        self.pings += 1;
        if !self.is_closing {
            self.server.send(Side::Server.ping(self.ping_payload().as_bytes()));
        }
    }

    fn ping_payload(&self) -> String {
        format!("{RESERVED}ping:{}", self.pings)
    }

    fn answered(&mut self, session: &Handle<Session>) {
        if let Some(relayed) = self.relayed.as_ref().filter(|relayed| relayed.is_resumed()) {
            relayed.listening(session);
        }
        if self.ping.take().is_some_and(|barrier| barrier.is_last) {
            self.output.late = Some(Vec::new());
        }
    }

    /// Gives the client what it is still owed, and returns the last frame if it has had all of that.
    async fn leave(&mut self, session: &Handle<Session>, departure: &NotHere) -> Option<Bytes> {
        let was_frozen = self.output.late.is_some();
        if (was_frozen || session.is_finished()) && !self.is_deaf && !self.is_closing {
            self.send_ping();
            let last_words = async {
                while let Ok(unit) = self.server.next(true).await {
                    match unit {
                        Some(Unit::Pong(pong))
                            if pong.payload == self.ping_payload().as_bytes() =>
                        {
                            break;
                        }
                        Some(Unit::Close(_)) => break,
                        Some(unit) if self.output.bytes < BACKLOG => {
                            self.take_output(unit, session)
                        }
                        _ => {}
                    }
                }
            };
            drop(timeout(DEAF, last_words).await);
        }
        if !self.deliver_saved(session).await {
            return None;
        }
        let late = self.output.late.take().unwrap_or_default();
        if !late.is_empty() && session.state().is_as_taken().await {
            late.into_iter().for_each(|bytes| self.client.send(bytes));
        }
        Some(match self.relayed.as_ref().filter(|_| was_frozen && !self.is_closing) {
            _ if session.is_finished() => Side::Client.close(1000, "the session has ended"),
            Some(relayed) => {
                let (code, reason) = relayed.farewell(departure);
                Side::Client.close(code, &reason)
            }
            None => Side::Client.close(RESTARTING, &departure.to_string()),
        })
    }
}
