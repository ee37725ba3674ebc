//! One copy of the user's server, under a `sojourn host` that is a child of this process.

use std::ffi::OsString;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::process::Child;
use tokio::sync::{Mutex, mpsc, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::workspace::{Processes, Workspace};
use crate::handoff::Epoch;
use crate::handoff::client::Client;
use crate::handoff::wire::{Call, Verb};
use crate::host::SocketMode;

/// Warnings beyond this many that nobody has read are dropped.
const UNREAD_WARNINGS: usize = 256;
/// For a line that the host has written to arrive here.
const LOG_DELAY: Duration = Duration::from_secs(5);
const PUT_TIMEOUT: Duration = Duration::from_secs(10);

/// How to run the user's server.
#[derive(Clone)]
pub struct Server {
    pub command: Vec<OsString>,
    pub host_flags: Vec<String>,
    /// Whether the host's warnings are printed, as the server's own output always is.
    pub prints_warnings: bool,
}

/// What the host's log has shown so far.
#[derive(Default)]
struct Facts {
    /// Of its clients' port and its handoff port.
    addresses: Option<(String, String)>,
    /// `resume`, `reconnect` or `nothing`, from the first PUT on.
    server_says: Option<String>,
    last_complaint: Option<String>,
    first_error: Option<String>,
}

/// Dropping it kills the host, the server, and whatever that has started.
pub struct HostProcess {
    pub address: String,
    pub handoff_address: String,
    pub token: String,
    facts: watch::Receiver<Facts>,
    warnings: Mutex<mpsc::Receiver<String>>,
    stopping: CancellationToken,
    /// It is killed first, so that it cannot report its server's death.
    child: Child,
    _processes: Processes,
}

impl HostProcess {
    /// Returns once the server listens. Its output goes to standard error, after `name`.
    pub async fn start(
        workspace: &Workspace,
        name: &'static str,
        server: &Server,
        token: &str,
    ) -> anyhow::Result<Self> {
        let processes = workspace.processes()?;
        let token_file = workspace.path(&format!("{name}.token"));
        std::fs::write(&token_file, token)?;
        let mut words = vec![std::env::current_exe()?.into(), "host".into()];
        let fixed = ["--listen=127.0.0.1:0", "--handoff-listen=127.0.0.1:0", "--log-format=json"];
        words.extend(fixed.map(OsString::from));
        words.extend(server.host_flags.iter().map(OsString::from));
        words.extend(["--token-file".into(), token_file.into(), "--".into()]);
        // The user's filter is for their server. It could hide the lines that are read here.
        if let Ok(filter) = std::env::var("RUST_LOG") {
            words.extend(["env".into(), format!("RUST_LOG={filter}").into()]);
        }
        words.extend(processes.listed(&server.command)?);

        let mut command = processes.command(&words)?;
        // Python holds back what it prints to a pipe.
        command.env_remove("RUST_LOG").env("PYTHONUNBUFFERED", "1");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn().context("cannot start a host")?;
        let (learnt, mut facts) = watch::channel(Facts::default());
        let (warn, warnings) = mpsc::channel(UNREAD_WARNINGS);
        let stopping = CancellationToken::new();
        let log = Log {
            name,
            prints_warnings: server.prints_warnings,
            learnt,
            warn,
            stopping: stopping.clone(),
        };
        tokio::spawn(log.clone().read(child.stdout.take().context("the host has no output")?));
        tokio::spawn(log.read(child.stderr.take().context("the host has no log")?));

        let serving = async {
            let facts = facts.wait_for(|facts| facts.addresses.is_some()).await.ok()?;
            facts.addresses.clone()
        };
        let addresses = tokio::select! {
            addresses = serving => addresses,
            _ = child.wait() => None,
        };
        let Some((address, handoff_address)) = addresses else {
            drop(processes);
            // What it said last is the cause, so that has to be printed first.
            let _ = timeout(LOG_DELAY, async { while facts.changed().await.is_ok() {} }).await;
            let complaint = facts.borrow().last_complaint.clone();
            bail!(complaint.unwrap_or_else(|| "its host exited".to_owned()));
        };
        Ok(Self {
            address,
            handoff_address,
            token: token.to_owned(),
            facts,
            warnings: warnings.into(),
            stopping,
            child,
            _processes: processes,
        })
    }

    pub async fn exited(&mut self) -> std::io::Result<ExitStatus> {
        self.child.wait().await
    }

    /// The host stops its server, and exits, once it has no sessions.
    pub fn ask_to_stop(&self) {
        self.stopping.cancel();
        if let Some(pid) = self.child.id().and_then(|id| id.try_into().ok()) {
            let _may_have_ended = kill(Pid::from_raw(pid), Signal::SIGTERM);
        }
    }

    /// The host's next warning that has `text` in it.
    pub async fn warning_within(&self, text: &str, time: Duration) -> Option<String> {
        let mut warnings = self.warnings.lock().await;
        let next = async {
            loop {
                let warning = warnings.recv().await?;
                if warning.contains(text) {
                    return Some(warning);
                }
            }
        };
        timeout(time, next).await.ok()?
    }

    /// The host logs an error only for what no server may do, such as having several workers.
    pub fn first_error(&self) -> Option<String> {
        self.facts.borrow().first_error.clone()
    }

    pub async fn last_warning_after(&self, time: Duration) -> Option<String> {
        tokio::time::sleep(time).await;
        self.facts.borrow().last_complaint.clone()
    }

    /// What the server said of its sockets in its answer to the first PUT, which has to be over.
    pub async fn sockets_said(&self) -> Option<SocketMode> {
        let mut facts = self.facts.clone();
        let said = timeout(LOG_DELAY, facts.wait_for(|facts| facts.server_says.is_some())).await;
        clap::ValueEnum::from_str(said.ok()?.ok()?.server_says.as_deref()?, false).ok()
    }

    /// Starts a copy of the server, and gives it one session, to hear what it says of its sockets.
    pub async fn ask_about_sockets(
        workspace: &Workspace,
        server: &Server,
    ) -> anyhow::Result<Option<SocketMode>> {
        const SESSION: &str = "sojourn-dev";
        let token = format!("{:032x}", rand::random::<u128>());
        let host = Self::start(workspace, "a", server, &token).await?;
        let client = Client::default();
        let call = Call {
            name: SESSION.to_owned(),
            epoch: Epoch(1),
            state_epoch: Epoch(1),
            instance: client.inventory(&host.handoff_address, &token).await?.instance,
            ..Call::default()
        };
        let made = client.call(&host.handoff_address, &token, SESSION, Verb::Activate, &call);
        // A server may well refuse a session that it does not know. It has then said nothing.
        match timeout(PUT_TIMEOUT, made).await {
            Ok(Ok(())) => Ok(host.sockets_said().await),
            _ => Ok(None),
        }
    }
}

/// A line of the host's own log, which shares a pipe with the server's.
#[derive(Deserialize)]
struct Entry {
    #[serde(rename = "timestamp")]
    _timestamp: jiff::Timestamp,
    level: Level,
    message: String,
    clients: Option<String>,
    handoff: Option<String>,
    server_says: Option<String>,
    #[serde(flatten)]
    fields: Map<String, Value>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
enum Level {
    Info,
    Warn,
    Error,
}

#[derive(Clone)]
struct Log {
    name: &'static str,
    prints_warnings: bool,
    learnt: watch::Sender<Facts>,
    warn: mpsc::Sender<String>,
    stopping: CancellationToken,
}

impl Log {
    async fn read(self, output: impl AsyncRead + Unpin) {
        let mut lines = BufReader::new(output).split(b'\n');
        let mut stderr = tokio::io::stderr();
        while let Ok(Some(line)) = lines.next_segment().await {
            if let Some(text) = self.take(&String::from_utf8_lossy(&line)) {
                // With nobody to read this, the server still has to be able to write.
                let _ = stderr.write_all(format!("{} | {text}\n", self.name).as_bytes()).await;
                let _ = stderr.flush().await;
            }
        }
    }

    /// Returns what to print.
    fn take(&self, line: &str) -> Option<String> {
        let Ok(entry) = serde_json::from_str::<Entry>(line) else {
            if let Some(fatal) = line.strip_prefix("error: ") {
                self.learnt.send_modify(|facts| facts.last_complaint = Some(fatal.to_owned()));
            }
            return Some(line.to_owned());
        };
        if let Some(addresses) = entry.clients.zip(entry.handoff) {
            self.learnt.send_modify(|facts| facts.addresses = Some(addresses));
            return None;
        }
        if entry.server_says.is_some() {
            self.learnt.send_modify(|facts| facts.server_says = entry.server_says);
            return None;
        }
        let fields = entry.fields.iter().map(|(name, value)| format!(" {name}={value}"));
        let text = format!("{}{}", entry.message, fields.collect::<String>());
        if entry.level == Level::Info {
            // That the host is stopping is no news to whoever asked it to.
            return (!self.stopping.is_cancelled()).then_some(text);
        }
        self.learnt.send_modify(|facts| {
            facts.last_complaint = Some(text.clone());
            if entry.level == Level::Error {
                facts.first_error.get_or_insert_with(|| text.clone());
            }
        });
        let _may_be_full = self.warn.try_send(entry.message);
        self.prints_warnings.then(|| format!("warning: {text}"))
    }
}
