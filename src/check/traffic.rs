//! The user's own way to change and to read a session.

use std::process::Stdio;
use std::time::Duration;

use tokio::process::Command;

const PATIENCE: Duration = Duration::from_secs(30);

/// Two shell commands. They find the session's name in `$SESSION`.
#[derive(Clone)]
pub struct Traffic {
    pub change: String,
    pub read: String,
    /// `$ADDRESS`, where the check has started the server itself.
    pub address: Option<String>,
}

impl Traffic {
    pub(super) fn at(&self, address: &str) -> Self {
        Self { address: Some(address.to_owned()), ..self.clone() }
    }

    pub(super) async fn change(&self, session: &str) -> Result<(), String> {
        self.run("--change", &self.change, session, PATIENCE).await.map(drop)
    }

    /// Whether a change is acknowledged within `time`.
    pub(super) async fn takes_change(&self, session: &str, time: Duration) -> bool {
        self.run("--change", &self.change, session, time).await.is_ok()
    }

    pub(super) async fn read(&self, session: &str) -> Result<String, String> {
        self.run("--read", &self.read, session, PATIENCE).await
    }

    async fn run(
        &self,
        flag: &str,
        script: &str,
        session: &str,
        time: Duration,
    ) -> Result<String, String> {
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).env("SESSION", session).stdin(Stdio::null()).kill_on_drop(true);
        shell.envs(self.address.iter().map(|address| ("ADDRESS", address)));
        let output = tokio::time::timeout(time, shell.output())
            .await
            .map_err(|_| format!("{flag} did not end in time"))?;
        let output = output.map_err(|error| format!("{flag} cannot be run: {error}"))?;
        let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
        match output.status.success() {
            true => Ok(text(&output.stdout)),
            false => Err(format!(
                "{flag} failed with {}: {}",
                output.status,
                text(&output.stderr).lines().last().unwrap_or_default()
            )),
        }
    }
}
