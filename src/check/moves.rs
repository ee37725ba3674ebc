//! Has the real operator move a session, and looks at what its clients get through the gateway.
//!
//! A socket is dead if it stays open, and no longer gets what it got before the move.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use super::client::{Client, SocketScript, within};
use super::hosted::{Script, Speaker};
use super::pair::{FIRST_NUMBER, Pair, Silence};
use super::{Findings, Traffic};
use crate::api::session_name;
use crate::dev::{NAMESPACE, POOL, Plan, Stage, Workspace};
use crate::handoff::Store;
use crate::host::SocketMode;

const KEY: &str = "sojourn-check";
const RULE: &str = "no socket is open and dead after a move";
const CURE: &str = "The server seems to keep something for each connection, such as a login, a handshake or a \
                    subscription, which a client does not repeat on a socket that stayed open. Use --sockets reconnect, \
                    or keep that in the session's state under the socket's Sojourn-Connection, as the packages in sdk/ do";
/// The second finds what a server carries over once, and then forgets to hand on.
const MOVES: usize = 2;
const START_TIMEOUT: Duration = Duration::from_secs(60);
const DEFAULT_CLOSE_CODE: u16 = 1012;
/// How long to watch for what a message does, before a move and after one.
const WATCH_BEFORE: Duration = Duration::from_secs(2);
const WATCH_AFTER: Duration = Duration::from_secs(6);
/// For a close that a move has caused to arrive.
const CLOSE_TIME: Duration = Duration::from_secs(1);
const REPEAT: Duration = Duration::from_millis(150);

pub async fn check(workspace: &Workspace, script: &Script, findings: &mut Findings) -> Option<()> {
    let (stage, store) = match start(workspace, script).await {
        Ok(started) => started,
        Err(error) => return findings.require("it starts again", Err(format!("{error:#}"))),
    };
    let scene = Scene { address: stage.address.to_string(), stage, store, script };
    let outcome = match &script.speaker {
        Speaker::Socket(socket) => scene.with_sockets(socket).await,
        Speaker::Program(command) => scene.with_program(workspace, command).await,
    };
    match outcome {
        Ok(Outcome::Alive) => findings.require(RULE, Ok(()))?,
        Ok(Outcome::Unknown(why)) => findings.skip(RULE, why),
        Err(cause) => findings.require(RULE, Err(cause))?,
    }
    if let Some(traffic) = &script.traffic {
        let same = scene.with_traffic(&traffic.at(&scene.address)).await;
        findings.require("clients of a gateway find the same state after a move", same)?;
    }
    Some(())
}

async fn start(workspace: &Workspace, script: &Script) -> anyhow::Result<(Stage, Store)> {
    let mut server = script.server.clone();
    // The saves show whether a message has changed the state.
    server.host_flags.push("--save=50ms".to_owned());
    let routes = script.all_routes().map(str::parse).collect::<Result<_, _>>();
    let plan = Plan {
        server,
        routes: routes.map_err(anyhow::Error::msg)?,
        listen: (Ipv4Addr::LOCALHOST, 0).into(),
        store: workspace.store()?,
    };
    let store = Store::new(&plan.store)?;
    let started = timeout(START_TIMEOUT, Stage::start(workspace, plan)).await;
    let (stage, _news) = started.context("its hosts did not become ready")??;
    Ok((stage, store))
}

enum Outcome {
    Alive,
    Unknown(&'static str),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Hearing {
    Nothing,
    Something,
    /// A message with the number that was said.
    Echo,
}

/// What follows when one of two sockets speaks.
#[derive(Clone, Copy)]
struct Effects {
    speaker: Hearing,
    listener: Hearing,
    changes_state: bool,
}

impl Effects {
    const ALL: Self = Self { speaker: Hearing::Echo, listener: Hearing::Echo, changes_state: true };

    fn in_common(self, other: Self) -> Self {
        Self {
            speaker: self.speaker.min(other.speaker),
            listener: self.listener.min(other.listener),
            changes_state: self.changes_state && other.changes_state,
        }
    }

    /// A mere answer may be a complaint about the message.
    fn show_life(self) -> bool {
        self.changes_state || self.speaker.max(self.listener) == Hearing::Echo
    }

    /// The first of `expected` that is missing, in words.
    fn lack(self, expected: Self) -> Option<&'static str> {
        if self.listener < expected.listener {
            Some("a socket stayed open, and no longer heard what another said")
        } else if self.speaker < expected.speaker {
            Some("a socket stayed open, and no longer got the answers to its messages")
        } else if expected.changes_state && !self.changes_state {
            Some("a socket stayed open, and its messages no longer changed the state")
        } else {
            None
        }
    }
}

struct Sockets {
    speaker: Client,
    listener: Client,
    next_number: usize,
}

impl Sockets {
    fn close_code(&self) -> Option<u16> {
        self.speaker.close_code().or(self.listener.close_code())
    }

    fn are_both_closed(&self) -> bool {
        self.speaker.close_code().and(self.listener.close_code()).is_some()
    }
}

struct Scene<'a> {
    script: &'a Script,
    stage: Stage,
    address: String,
    store: Store,
}

impl Scene<'_> {
    async fn move_session(&self) -> Result<(), String> {
        let name = session_name(POOL, KEY);
        let moved = self.stage.unless_failed(self.stage.move_session(&name)).await;
        moved.flatten().map_err(|error| format!("the session could not move: {error:#}"))
    }

    async fn with_traffic(&self, traffic: &Traffic) -> Result<(), String> {
        traffic.change(KEY).await?;
        let before = traffic.read(KEY).await?;
        self.move_session().await?;
        let after = traffic.read(KEY).await?;
        if before != after {
            return Err(format!("--read printed {before:?}, and then {after:?}"));
        }
        Ok(())
    }

    async fn with_program(&self, workspace: &Workspace, command: &str) -> Result<Outcome, String> {
        let mut pair = Pair::start(workspace, command, &self.address, KEY).await?;
        let reconnects = self.script.sockets == Some(SocketMode::Reconnect);
        for _ in 0..MOVES {
            pair.clients.iter().for_each(Client::forget_close);
            self.move_session().await?;
            pair.converse(reconnects).await.map_err(|silence| match silence {
                Silence::Unnoticed => {
                    format!("the clients stayed connected, and no longer heard each other. {CURE}")
                }
                Silence::AfterClose if reconnects => {
                    "the sockets were closed, and the clients did not hear each other again. They have to \
                     connect again after that close code: choose one that they retry with --close-code"
                        .to_owned()
                }
                Silence::AfterClose => format!(
                    "a socket was closed, and the clients did not hear each other again. {CURE}. \
                     If a client gives up at the close code, choose another with --close-code"
                ),
            })?;
        }
        Ok(Outcome::Alive)
    }

    async fn with_sockets(&self, script: &SocketScript) -> Result<Outcome, String> {
        let open = || Client::socket(script, &self.address, KEY);
        let Ok((speaker, listener)) = tokio::try_join!(open(), open()) else {
            return Ok(Outcome::Unknown(
                "no WebSocket could be opened: give its path with --socket",
            ));
        };
        let mut sockets = Sockets { speaker, listener, next_number: FIRST_NUMBER };
        // What only the first look finds may have been a greeting.
        let first = self.speak(&mut sockets, Effects::ALL, WATCH_BEFORE).await;
        let expected = first.in_common(self.speak(&mut sockets, first, WATCH_BEFORE).await);
        if sockets.close_code().is_some() || !expected.show_life() {
            return Ok(Outcome::Unknown(
                "the messages had no effect to look for: give --open and --message, or your own --client",
            ));
        }
        for _ in 0..MOVES {
            self.move_session().await?;
            within(CLOSE_TIME, || sockets.are_both_closed()).await;
            self.require_life(script, &mut sockets, expected).await?;
        }
        Ok(Outcome::Alive)
    }

    /// A socket that the move has closed is opened again, as a client would.
    async fn require_life(
        &self,
        script: &SocketScript,
        sockets: &mut Sockets,
        expected: Effects,
    ) -> Result<(), String> {
        let move_code = self.script.close_code.unwrap_or(DEFAULT_CLOSE_CODE);
        // Each of the two sockets may yet turn out to have been closed by the move.
        for _ in 0..3 {
            for client in [&mut sockets.speaker, &mut sockets.listener] {
                if client.close_code().is_some() {
                    let again = Client::socket(script, &self.address, KEY).await;
                    *client =
                        again.map_err(|cause| format!("a client could not join again: {cause}"))?;
                }
            }
            let Some(lack) = self.speak(sockets, expected, WATCH_AFTER).await.lack(expected) else {
                return Ok(());
            };
            match sockets.close_code() {
                None => return Err(format!("{lack}. {CURE}")),
                Some(code) if code == move_code => {}
                Some(code) => {
                    return Err(format!(
                        "a socket stayed open until it was used, and was then closed with {code}. {CURE}"
                    ));
                }
            }
        }
        Err(format!("sockets that were opened after the move were closed with {move_code}"))
    }

    /// Speaks until all that is `wanted` has followed, a socket closes, or the time is up.
    async fn speak(&self, sockets: &mut Sockets, wanted: Effects, time: Duration) -> Effects {
        sockets.speaker.forget_messages();
        sockets.listener.forget_messages();
        let deadline = Instant::now() + time;
        let mut said = Vec::new();
        let mut saves = vec![self.save().await];
        loop {
            sockets.speaker.say(sockets.next_number).await;
            said.push(sockets.next_number);
            sockets.next_number += 1;
            sleep(REPEAT).await;
            saves.push(self.save().await);
            saves.dedup();
            let effects = Effects {
                speaker: hearing(&sockets.speaker, &said),
                listener: hearing(&sockets.listener, &said),
                // One new save may be due to the move, or to a socket's opening.
                changes_state: saves.iter().flatten().count() > 2,
            };
            let is_over = sockets.close_code().is_some() || Instant::now() >= deadline;
            if is_over || effects.lack(wanted).is_none() {
                return effects;
            }
        }
    }

    async fn save(&self) -> Option<Bytes> {
        self.store.export(NAMESPACE, POOL, KEY).await.ok()?
    }
}

fn hearing(client: &Client, said: &[usize]) -> Hearing {
    if client.has_heard_one_of(said) {
        Hearing::Echo
    } else if client.has_heard_anything() {
        Hearing::Something
    } else {
        Hearing::Nothing
    }
}
