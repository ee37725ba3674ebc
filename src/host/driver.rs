//! Carries bytes and news to a [`Socket`], and carries out what it decides.

use std::collections::VecDeque;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until, timeout};

use super::session::Session;
use super::socket::{Action, Conditions, Departure, Effect, Input, Socket, Terms, Ticket};
use super::sockets::{Command, Membership};
use crate::handoff::{Handle, Relayed};
use crate::relay::{Fault, Pipe, Unit};

/// For the server to take the end of a socket.
const CLOSING: Duration = Duration::from_secs(1);

/// A socket that a gateway keeps open. However it ends, its session does not go on waiting for it.
pub struct RosterEntry {
    pub relayed: Relayed,
    pub session: Handle<Session>,
}

impl Drop for RosterEntry {
    fn drop(&mut self) {
        self.relayed.listening(&self.session);
    }
}

pub struct Driver {
    socket: Socket,
    began: Instant,
    session: Handle<Session>,
    /// Each is `None` once it has been closed.
    client: Option<Pipe>,
    server: Option<Pipe>,
    membership: Membership,
    roster_entry: Option<RosterEntry>,
    /// Dropped when the present barrier has been passed.
    barrier: Option<oneshot::Sender<()>>,
    /// The saves that are waited for, each with the count of touches that it has to cover.
    saves: VecDeque<(Ticket, u64)>,
    /// Inputs that come only once.
    awaited: FuturesUnordered<BoxFuture<'static, Input>>,
}

impl Driver {
    pub fn new(
        terms: Terms,
        session: Handle<Session>,
        (client, server): (Pipe, Pipe),
        membership: Membership,
        roster_entry: Option<RosterEntry>,
    ) -> Self {
        Self {
            socket: Socket::new(terms, Duration::ZERO),
            began: Instant::now(),
            awaited: FuturesUnordered::from_iter([departure(session.clone()).boxed()]),
            session,
            client: Some(client),
            server: Some(server),
            membership,
            roster_entry,
            barrier: None,
            saves: VecDeque::new(),
        }
    }

    pub async fn run(mut self) {
        let session = self.session.clone();
        let mut timer = std::pin::pin!(sleep_until(self.began));
        self.act();
        // A close that was reported while the socket opened comes before anything that its client says.
        while let Ok(command) = self.membership.commands.try_recv() {
            let input = self.input_for(command);
            self.give(input);
        }
        while !self.socket.is_done() {
            let deadline = self.socket.deadline().map(|deadline| self.began + deadline);
            if let Some(deadline) = deadline
                && deadline != timer.deadline()
            {
                timer.as_mut().reset(deadline);
            }
            let reads_server = self.socket.reads_server(self.backlog());
            let reads_client =
                self.socket.reads_client() && self.server.as_ref().is_none_or(Pipe::has_room);
            let (ticket, touches) = self.saves.front().copied().unwrap_or_default();
            let mut guard = None;
            let input = tokio::select! {
                Some(input) = self.awaited.next() => input,
                Some(command) = self.membership.commands.recv() => self.input_for(command),
                Ok(held) = session.hold(), if self.socket.awaits_admission() => {
                    guard = Some(held);
                    Input::Admitted
                }
                Ok(()) = session.opened(), if self.socket.awaits_reopening() => Input::Reopened,
                saved = session.saved_up_to(touches), if !self.saves.is_empty() => {
                    self.saves.pop_front();
                    saved.map_or(Input::NeverStored, |()| Input::Saved(ticket))
                }
                () = &mut timer, if deadline.is_some() => Input::Tick,
                unit = next(&mut self.server, reads_server) => unit.map_or(Input::Tick, Input::FromServer),
                unit = next(&mut self.client, reads_client) => unit.map_or(Input::Tick, Input::FromClient),
            };
            if matches!(input, Input::FromServer(Ok(_))) {
                session.state().backend().note_life();
            }
            self.give(input);
            drop(guard);
        }
        tracing::debug!("the socket has ended");
    }

    fn input_for(&mut self, command: Command) -> Input {
        match command {
            Command::Barrier(barrier, sender) => {
                self.barrier = Some(sender);
                Input::Barrier(barrier)
            }
            Command::Close { code, reason } => Input::Close { code, reason },
        }
    }

    fn give(&mut self, input: Input) {
        let conditions = Conditions {
            now: self.began.elapsed(),
            holds_replies: self.session.holds_replies(),
            backlog: self.backlog(),
        };
        self.socket.handle(input, conditions);
        self.act();
    }

    fn backlog(&self) -> usize {
        self.client.as_ref().map_or(0, Pipe::queued)
    }

    fn act(&mut self) {
        while let Some(action) = self.socket.next_action() {
            self.carry_out(action);
        }
    }

    fn carry_out(&mut self, action: Action) {
        let state = self.session.state();
        match action {
            Action::ToClient(frames) => {
                if let Some(client) = &mut self.client {
                    client.send(frames);
                }
            }
            Action::ToServer(frames) => {
                if let Some(server) = &mut self.server {
                    server.send(frames);
                }
            }
            Action::Delivered(messages) => state.count_delivered(messages),
            Action::CountInDoubt => state.doubt_count(),
            Action::Touch(effect) => drop(self.session.touch(effect == Effect::Change)),
            Action::Save(effect, ticket) => {
                self.saves.push_back((ticket, self.session.touch(effect == Effect::Change)));
            }
            Action::AwaitRemoval => self.awaited.push(removal(self.session.clone()).boxed()),
            Action::AskAboutTimers => self.awaited.push(timers(self.session.clone()).boxed()),
            Action::BarrierPassed => self.barrier = None,
            Action::Joined => {
                tracing::debug!("the session no longer waits for the socket");
                if let Some(entry) = &self.roster_entry {
                    entry.relayed.listening(&self.session);
                }
            }
            Action::Drained { has_late_output } => {
                tracing::debug!(has_late_output, "the session has left, and the socket is drained");
                self.membership.drained(has_late_output);
                self.awaited.push(all_drained(self.session.clone()).boxed());
            }
            Action::CloseClient(last) => {
                let reason = String::from_utf8_lossy(last.get(4..).unwrap_or_default());
                tracing::debug!(?reason, "closing the client");
                self.roster_entry = None;
                self.saves.clear();
                if let Some(client) = self.client.take() {
                    tokio::spawn(client.close(Some(last)));
                }
            }
            Action::CloseServer(last) => {
                let Some(server) = self.server.take() else { return };
                let session = self.session.clone();
                tokio::spawn(async move {
                    drop(timeout(CLOSING, server.close(last)).await);
                    // The server hears of this before it is told to forget the session.
                    drop(session);
                });
            }
        }
    }
}

/// `None` if the pipe has only made room.
async fn next(pipe: &mut Option<Pipe>, reads: bool) -> Option<Result<Unit, Fault>> {
    match pipe {
        Some(pipe) => pipe.next(reads).await.transpose(),
        None => std::future::pending().await,
    }
}

async fn departure(session: Handle<Session>) -> Input {
    Input::Departed(match session.departed().await.address {
        _ if session.is_finished() => Departure::Finished,
        Some(address) => Departure::Moved { address },
        None => Departure::Dropped,
    })
}

async fn removal(session: Handle<Session>) -> Input {
    session.removed().await.map_or(Input::NeverStored, |()| Input::Removed)
}

async fn timers(session: Handle<Session>) -> Input {
    if session.state().has_running_timers().await { Input::TimersRun } else { Input::Tick }
}

async fn all_drained(session: Handle<Session>) -> Input {
    Input::AllDrained(session.state().compare_when_drained().await)
}
