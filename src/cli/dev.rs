//! `sojourn dev`.

mod keyboard;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use futures::FutureExt;
use kube::ResourceExt;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use super::host_flags::{SocketFlags, saving};
use super::output::{plain, print};
use super::run::listen_address;
use super::values::duration;
use crate::dev::{Feed, HostProcess, Janitor, Plan, Server, Stage, Workspace};
use crate::host::SocketMode;
use crate::relay::Route;
use keyboard::Keyboard;

const KEYS: &str =
    "Keys: m moves every session, k kills their servers, s puts them to sleep, q quits.";
const QUESTION: &str = "\
The server does not say what a move should do to its WebSockets. Choose, or pass --sockets:
  1  resume     They stay open. Right only if the server keeps nothing for a connection, such as a
                login or a subscription, or keeps that in the session's state.
  2  reconnect  They are closed, and clients connect again. Right for any server.";
const NO_SESSIONS: &str = "no session is awake: connect a client first";

#[derive(Args)]
pub struct Dev {
    /// Where a request has its key: a path such as '/rooms/{key}', header:NAME, query:NAME or cookie:NAME; may be repeated
    #[arg(long, value_name = "PATTERN", required = true)]
    route: Vec<Route>,
    #[command(flatten)]
    socket_flags: SocketFlags,
    /// Where clients connect. Whoever can reach it can use any session
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = listen_address)]
    listen: SocketAddr,
    /// Save sessions here, as `host` does, so that they outlast this run [default: a temporary folder]
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// When to save a session that has changed: after a time, or before-reply [default: 5s]
    #[arg(long, value_name = "WHEN", value_parser = saving)]
    save: Option<String>,
    /// Move every session this often
    #[arg(long, value_name = "TIME", value_parser = duration)]
    move_every: Option<Duration>,
    /// The server, which has to listen on 127.0.0.1:$PORT. Two copies are started
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Dev {
    pub async fn run(self) -> anyhow::Result<()> {
        // What the operator would log is told as news.
        let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("off"));
        let log = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false);
        log.with_writer(std::io::stderr).init();
        super::process::allow_many_connections();
        let mut interrupted = Box::pin(interruption()?);
        let janitor = Janitor::start()?;
        let mut keyboard = Keyboard::open().context("cannot read keys from the terminal")?;
        let move_every = self.move_every;

        let started = tokio::select! {
            started = self.start(&janitor.workspace, &mut keyboard) => started?,
            () = &mut interrupted => None,
        };
        let Some((stage, mut news)) = started else { return Ok(()) };
        let outcome = tokio::select! {
            outcome = stage.unless_failed(tell(&mut news)) => outcome.flatten(),
            outcome = obey(&stage, &mut keyboard, move_every) => outcome,
            () = &mut interrupted => Ok(()),
        };
        // The last thing that was asked for may not have been told yet.
        let _may_have_no_reader = tell(&mut news).now_or_never();
        // A second Ctrl-C does not wait for the servers.
        let interrupted_again = interruption()?;
        tokio::select! {
            () = stage.stop() => {}
            () = interrupted_again => {}
        }
        outcome
    }

    /// `None` if the user quits instead of choosing.
    async fn start(
        mut self,
        workspace: &Workspace,
        keyboard: &mut Keyboard,
    ) -> anyhow::Result<Option<(Stage, Feed)>> {
        let mut server =
            Server { command: self.command, host_flags: Vec::new(), prints_warnings: true };
        let mut mode = self.socket_flags.sockets;
        if mode.is_none() {
            let said = HostProcess::ask_about_sockets(workspace, &server).await;
            mode = said.context("the server did not start")?;
        }
        if mode.is_none() {
            mode = choose(keyboard).await?;
            self.socket_flags.sockets = mode;
        }
        let Some(mode) = mode else { return Ok(None) };

        server.host_flags = self.socket_flags.for_host();
        server.host_flags.extend(self.save.map(|when| format!("--save={when}")));
        let store = match self.store {
            Some(url) => url,
            None => workspace.store()?,
        };
        let plan = Plan { server, routes: self.route, listen: self.listen, store };
        let (stage, news) = Stage::start(workspace, plan).await?;
        print(format_args!(
            "Ready on http://{}, with the servers a and b, and sockets that {}.\n{KEYS}",
            stage.address,
            mode.name()
        ))?;
        Ok(Some((stage, news)))
    }
}

/// Ends at a signal that asks this process to stop. Signals are caught from this call on.
pub fn interruption() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

async fn choose(keyboard: &mut Keyboard) -> anyhow::Result<Option<SocketMode>> {
    print(QUESTION)?;
    loop {
        let answer = keyboard.next().await.context(
            "the server does not say what a move should do to its WebSockets: \
             choose with --sockets resume or --sockets reconnect",
        )?;
        match answer.as_str() {
            "1" | "resume" => return Ok(Some(SocketMode::Resume)),
            "2" | "reconnect" => return Ok(Some(SocketMode::Reconnect)),
            "q" | "quit" => return Ok(None),
            _ => print("Answer 1 or 2, or q to quit.")?,
        }
    }
}

/// Ends only with an error.
async fn tell(news: &mut Feed) -> anyhow::Result<()> {
    loop {
        print(plain(&news.next().await?.to_string()))?;
    }
}

/// Does one thing at a time, so that a script can send several. Ends when the user quits.
async fn obey(
    stage: &Stage,
    keyboard: &mut Keyboard,
    move_every: Option<Duration>,
) -> anyhow::Result<()> {
    loop {
        let next_move = async {
            match move_every {
                Some(interval) => tokio::time::sleep(interval).await,
                None => std::future::pending().await,
            }
        };
        let typed = tokio::select! {
            Some(typed) = keyboard.next() => typed,
            () = next_move => {
                move_all(stage).await;
                continue;
            }
        };
        match typed.as_str() {
            "m" | "move" | "s" | "sleep" if stage.sessions().is_empty() => print(NO_SESSIONS)?,
            "m" | "move" => move_all(stage).await,
            "k" | "kill" => stage.kill().await,
            "s" | "sleep" => {
                print("each session falls asleep once it has had no client for a second")?;
                for session in stage.sessions() {
                    stage.let_sleep(&session.name_any());
                }
            }
            "q" | "quit" => return Ok(()),
            _ => print(KEYS)?,
        }
    }
}

/// The news says how each move went.
async fn move_all(stage: &Stage) {
    let names: Vec<_> = stage.sessions().iter().map(ResourceExt::name_any).collect();
    futures::future::join_all(names.iter().map(|name| stage.move_session(name))).await;
}
