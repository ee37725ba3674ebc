//! One copy of a server, whose host is called directly, so that its states can be looked at.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use crate::dev::{HostProcess, Server, Workspace};
use crate::handoff::Epoch;
use crate::handoff::client::{CallError, Client};
use crate::handoff::wire::{Call, Peer, Verb};

const PATIENCE: Duration = Duration::from_secs(12);
/// For the warning in which a host explains a failed call.
const EXPLANATION: Duration = Duration::from_millis(500);
/// The packages in sdk/ end a state with a line that begins so, and lists the open connections.
const NOTES_MARK: &[u8] = b"\nsojourn-notes 1 ";

/// A made-up session. Its name serves as its UID too.
#[derive(Clone, Copy)]
pub struct Subject {
    pub name: &'static str,
    pub key: &'static str,
}

pub struct Copy {
    pub host: HostProcess,
    instance: String,
    client: Client,
}

impl Copy {
    pub async fn start(
        workspace: &Workspace,
        name: &'static str,
        server: &Server,
        token: &str,
    ) -> Result<Self, String> {
        let host = HostProcess::start(workspace, name, server, token).await;
        let host = host.map_err(|error| format!("{error:#}"))?;
        let client = Client::default();
        let inventory = client.inventory(&host.handoff_address, token).await;
        let instance = inventory.map_err(|error| error.to_string())?.instance;
        Ok(Self { host, instance, client })
    }

    pub fn as_peer(&self) -> Peer {
        Peer {
            address: self.host.address.clone(),
            handoff_address: self.host.handoff_address.clone(),
            instance: self.instance.clone(),
        }
    }

    pub async fn call(
        &self,
        verb: Verb,
        subject: Subject,
        epoch: u64,
        peer: Option<Peer>,
    ) -> Result<(), String> {
        let HostProcess { handoff_address, token, .. } = &self.host;
        let call = Call { peer, ..self.about(subject, epoch) };
        self.explained(self.client.call(handoff_address, token, subject.name, verb, &call)).await
    }

    /// The server's own state, without a package's notes, which change when a socket comes or goes.
    /// The session has to be frozen at this epoch.
    pub async fn state(&self, subject: Subject, epoch: u64) -> Result<Bytes, String> {
        let HostProcess { handoff_address, token, .. } = &self.host;
        let call = self.about(subject, epoch);
        let pull = self.client.pull(handoff_address, token, subject.name, &call);
        let state = self.explained(pull).await?;
        let notes = state.windows(NOTES_MARK.len()).rposition(|part| part == NOTES_MARK);
        Ok(state.slice(..notes.unwrap_or(state.len())))
    }

    fn about(&self, subject: Subject, epoch: u64) -> Call {
        Call {
            name: subject.name.to_owned(),
            key: Some(subject.key.to_owned()),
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
        match self.host.last_warning_after(EXPLANATION).await {
            Some(warning) => Err(format!("{cause}; the host's last warning was: {warning}")),
            None => Err(cause),
        }
    }
}
