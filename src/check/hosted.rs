//! Tries a server that has only the three routes: two copies under `sojourn host`, and no cluster.

use std::time::Duration;

use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use tokio::time::{sleep, timeout};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use super::copy::{Copy, SESSION, TokenFile};
use super::{Finding, Findings, Traffic};
use crate::handoff::wire::Verb;

/// Messages in one burst, which is more than a server that falls behind catches up with at once.
const BURST: usize = 100;
const ROUNDS: usize = 3;
/// For a server that answered too early to go on and change its state.
const CATCH_UP: Duration = Duration::from_millis(700);
const USUAL_PATHS: [&str; 5] = ["/{key}", "/rooms/{key}", "/ws/{key}", "/ws", "/"];

/// How to change a session.
pub struct Script {
    pub command: Vec<std::ffi::OsString>,
    pub socket_path: Option<String>,
    pub message: String,
    pub traffic: Option<Traffic>,
}

struct Trial<'a> {
    script: &'a Script,
    source: Copy,
    target: Copy,
    epoch: u64,
    sent: usize,
}

type Socket = futures::stream::SplitSink<
    tokio_tungstenite::WebSocketStream<tokio_tungstenite::MaybeTlsStream<tokio::net::TcpStream>>,
    Message,
>;

pub async fn hosted(script: &Script) -> std::io::Result<Vec<Finding>> {
    let (mut findings, token) = (Findings::default(), TokenFile::new()?);
    let rule = "two copies can listen, each on 127.0.0.1:$PORT";
    match tokio::try_join!(
        Copy::start(&script.command, &token),
        Copy::start(&script.command, &token)
    ) {
        Ok((source, target)) => {
            findings.require(rule, Ok(()));
            Trial { script, source, target, epoch: 1, sent: 0 }.run(&mut findings).await
        }
        Err(cause) => findings.require(rule, Err(cause)),
    };
    Ok(findings.0)
}

impl Trial<'_> {
    async fn run(&mut self, findings: &mut Findings) -> Option<()> {
        let made = self.source.call(Verb::Activate, self.epoch, None).await;
        findings.require("PUT with an empty body makes a new session", made)?;
        let states = self.two_states().await;
        findings.require("GET answers with the session's state", states.clone().map(drop))?;
        let (fresh, later) = states.ok()?;
        let is_steady = fresh == later;
        let restless = "two GETs with no client between them gave different states. If it has timers, pause them on \
                        Sojourn-Freezing; until then, the states below cannot be compared";
        findings.advise(
            "the state stands still while the session is frozen",
            is_steady.then_some(()).ok_or(restless.to_owned()),
        );

        let mut socket = self.open_socket().await;
        let changed = self.keeps_up(socket.as_mut(), is_steady).await;
        let rule = "GET waits until the messages in Sojourn-Messages have been handled";
        let is_changed = changed.as_ref().is_ok_and(|state| *state != fresh);
        match &changed {
            Ok(_) if socket.is_none() => {
                findings.skip(rule, "no WebSocket could be opened: give its path with --socket")
            }
            Ok(_) if !is_changed => findings
                .skip(rule, "the messages changed nothing: give one that does with --message"),
            Ok(_) if !is_steady => findings.skip(rule, "the state never stands still"),
            outcome => findings.require(rule, outcome.clone().map(drop))?,
        }

        let moved = self.move_session(socket.as_mut()).await;
        findings.require("PUT takes what GET gave", moved.clone().map(drop))?;
        let (taken, arrived, read_before) = moved.ok()?;
        let rule = "the second copy has the state that the first gave";
        match () {
            () if !is_changed || !is_steady => {
                findings.skip(rule, "that needs a state that changes with traffic, and only then")
            }
            () if arrived == fresh => findings.require(
                rule,
                Err("it has a new session's state: PUT has to read its body".to_owned()),
            )?,
            () if arrived == taken => findings.require(rule, Ok(()))?,
            () => findings.advise(
                rule,
                Err("GET gives other bytes there, which is right only if they mean the same"
                    .to_owned()),
            ),
        }
        if let Some((traffic, before)) = self.script.traffic.as_ref().zip(read_before) {
            let same = |after: String| {
                (after == before)
                    .then_some(())
                    .ok_or(format!("--read printed {before:?}, and then {after:?}"))
            };
            let after = traffic.at(&self.target.address).read(SESSION).await;
            findings.require("clients find the same state after the move", after.and_then(same))?;
        }
        drop(socket);
        findings.require(
            "DELETE forgets the session",
            self.source.complaint_within("DELETE", CATCH_UP * 2).await.map_or(Ok(()), Err),
        )
    }

    /// Freezes the session, takes its state twice with a wait between, and lets it go on.
    async fn two_states(&mut self) -> Result<(Bytes, Bytes), String> {
        self.source.call(Verb::Freeze, self.epoch + 1, None).await?;
        let first = self.source.state(self.epoch + 1).await?;
        sleep(CATCH_UP).await;
        let second = self.source.state(self.epoch + 1).await?;
        self.epoch += 2;
        self.source.call(Verb::Activate, self.epoch, None).await.map(|()| (first, second))
    }

    async fn open_socket(&self) -> Option<Socket> {
        let given = self.script.socket_path.as_deref();
        for path in given.into_iter().chain(USUAL_PATHS.into_iter().filter(|_| given.is_none())) {
            let mut request =
                format!("ws://{}{}", self.source.address, path.replace("{key}", SESSION))
                    .into_client_request()
                    .ok()?;
            request.headers_mut().insert("sojourn-session", SESSION.try_into().ok()?);
            if let Ok(Ok((socket, _))) =
                timeout(CATCH_UP * 5, tokio_tungstenite::connect_async(request)).await
            {
                let (output, input) = socket.split();
                tokio::spawn(input.count());
                return Some(output);
            }
        }
        None
    }

    async fn change(&mut self, socket: Option<&mut Socket>) -> Result<(), String> {
        if let Some(traffic) = &self.script.traffic {
            traffic.at(&self.source.address).change(SESSION).await?;
        }
        let Some(socket) = socket else { return Ok(()) };
        for _ in 0..BURST {
            self.sent += 1;
            // A server that closes the socket on such a message is found to have changed nothing.
            drop(
                socket
                    .feed(self.script.message.replace("{n}", &self.sent.to_string()).into())
                    .await,
            );
        }
        drop(socket.flush().await);
        // For the host to have passed them on.
        sleep(Duration::from_millis(10)).await;
        Ok(())
    }

    /// Returns the state after some bursts of messages.
    async fn keeps_up(
        &mut self,
        mut socket: Option<&mut Socket>,
        is_steady: bool,
    ) -> Result<Bytes, String> {
        let mut state = Bytes::new();
        for _ in 0..ROUNDS {
            self.change(socket.as_deref_mut()).await?;
            let (first, second) = self.two_states().await?;
            if first != second && is_steady {
                return Err("the state went on changing after GET had answered, so a move would lose messages. Count the messages \
                            that each session has handled since its PUT, and have GET wait until that is at least Sojourn-Messages"
                    .to_owned());
            }
            state = second;
        }
        Ok(state)
    }

    /// Returns the state on each copy, and what `--read` printed on the first.
    async fn move_session(
        &mut self,
        socket: Option<&mut Socket>,
    ) -> Result<(Bytes, Bytes, Option<String>), String> {
        let (mut read, epoch) = (None, self.epoch + 1);
        self.target.call(Verb::Prepare, epoch, Some(&self.source)).await?;
        match &self.script.traffic {
            Some(traffic) => read = Some(traffic.at(&self.source.address).read(SESSION).await?),
            None => self.change(socket).await?,
        }
        let (source, target) = (&self.source, &self.target);
        source.call(Verb::Freeze, epoch, Some(target)).await?;
        target.call(Verb::Load, epoch, Some(source)).await?;
        let taken = source.state(epoch).await?;
        target.call(Verb::Activate, epoch, None).await?;
        source.call(Verb::Release, epoch, Some(target)).await?;
        target.call(Verb::Freeze, epoch + 1, None).await?;
        let arrived = target.state(epoch + 1).await?;
        target.call(Verb::Activate, epoch + 2, None).await?;
        Ok((taken, arrived, read))
    }
}
