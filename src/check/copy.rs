//! One copy of a server, under a `sojourn host` of its own.

use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use serde::Deserialize;
use tempfile::{NamedTempFile, TempPath};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::{Mutex, mpsc};
use tokio::time::timeout;

use crate::handoff::Epoch;
use crate::handoff::client::{CallError, Client};
use crate::handoff::wire::{Call, Peer, Verb};

pub const SESSION: &str = "sojourn-check";
const PATIENCE: Duration = Duration::from_secs(12);

/// A line of the host's log.
#[derive(Deserialize)]
struct Line {
    level: String,
    message: String,
    clients: Option<String>,
    handoff: Option<String>,
}

/// The token that the copies share. The file is removed when this is dropped.
pub struct TokenFile {
    path: TempPath,
    token: String,
}

impl TokenFile {
    pub fn new() -> std::io::Result<Self> {
        let path = NamedTempFile::with_prefix("sojourn-check-")?.into_temp_path();
        let token = format!("{:032x}", rand::random::<u128>());
        std::fs::write(&path, &token)?;
        Ok(Self { path, token })
    }
}

pub struct Copy {
    pub address: String,
    handoff: String,
    instance: String,
    token: String,
    client: Client,
    log: Mutex<mpsc::UnboundedReceiver<Line>>,
    _process: Child,
}

impl Copy {
    pub async fn start(
        command: &[OsString],
        TokenFile { path, token }: &TokenFile,
    ) -> Result<Self, String> {
        let token = token.clone();
        let (process, mut log) =
            spawn(command, path).map_err(|error| format!("cannot start a host: {error}"))?;
        let mut complaint = "the host exited".to_owned();
        let (address, handoff) = loop {
            let line = log.recv().await.ok_or(&complaint)?;
            match line.clients.zip(line.handoff) {
                Some(addresses) => break addresses,
                None => complaint = line.message,
            }
        };
        let client = Client::default();
        let instance =
            client.inventory(&handoff, &token).await.map_err(|error| error.to_string())?.instance;
        Ok(Self { address, handoff, instance, token, client, log: log.into(), _process: process })
    }

    pub async fn call(&self, verb: Verb, epoch: u64, peer: Option<&Self>) -> Result<(), String> {
        let peer = peer.map(|peer| Peer {
            address: peer.address.clone(),
            handoff_address: peer.handoff.clone(),
            instance: peer.instance.clone(),
        });
        let call = Call { peer, ..self.about(epoch) };
        self.explained(self.client.call(&self.handoff, &self.token, SESSION, verb, &call)).await
    }

    pub async fn state(&self, epoch: u64) -> Result<Bytes, String> {
        self.explained(self.client.pull(&self.handoff, &self.token, SESSION, &self.about(epoch)))
            .await
    }

    /// The host's next warning that has `text` in it.
    pub async fn complaint_within(&self, text: &str, time: Duration) -> Option<String> {
        let mut log = self.log.lock().await;
        let next = async {
            loop {
                let line = log.recv().await?;
                if line.level != "INFO" && line.message.contains(text) {
                    return Some(line.message);
                }
            }
        };
        timeout(time, next).await.ok()?
    }

    fn about(&self, epoch: u64) -> Call {
        Call {
            name: SESSION.to_owned(),
            epoch: Epoch(epoch),
            state_epoch: Epoch(1),
            instance: self.instance.clone(),
            ..Call::default()
        }
    }

    async fn explained<T>(
        &self,
        call: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, String> {
        let cause = match timeout(PATIENCE, call).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(CallError::Refused { refusal, .. })) => return Err(refusal.message),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("the route did not answer in {} s", PATIENCE.as_secs()),
        };
        Err(self.complaint_within("", Duration::from_millis(500)).await.unwrap_or(cause))
    }
}

fn spawn(
    command: &[OsString],
    token_file: &Path,
) -> std::io::Result<(Child, mpsc::UnboundedReceiver<Line>)> {
    let mut host = Command::new(std::env::current_exe()?);
    host.args([
        "host",
        "--listen",
        "127.0.0.1:0",
        "--handoff-listen",
        "127.0.0.1:0",
        "--start-timeout",
        "20s",
    ]);
    host.args(["--log-format", "json", "--token-file"]).arg(token_file).arg("--").args(command);
    let mut process = host
        .env_remove("RUST_LOG")
        .stdin(Stdio::null())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()?;
    let (output, (sender, log)) = (process.stderr.take(), mpsc::unbounded_channel());
    tokio::spawn(async move {
        let mut lines = BufReader::new(output?).split(b'\n');
        while let Some(line) = lines.next_segment().await.ok()? {
            match serde_json::from_slice(&line) {
                Ok(line) => drop(sender.send(line)),
                // The server's own.
                Err(_) => tokio::io::stderr().write_all(&[&line[..], b"\n"].concat()).await.ok()?,
            }
        }
        Some(())
    });
    Ok((process, log))
}
