//! What the controller asks to have done.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::handoff::Step;
use super::records::Identity;
use crate::api::reason::{Cause, ErrorReason, GateReason, LossReason, WarningReason};
use crate::api::{
    Holder, ServerPoolStatus, ServerSpec, ServerStatus, SessionClaimStatus, SessionStatus, Workload,
};
use crate::engine::{Labels, Reason, SessionId};
use crate::handoff::wire::{Call, Verb};

#[derive(Clone, Debug)]
pub enum Effect {
    /// Replace a session's status, if it is still at this version. Answer with `Written`.
    Write { ticket: Ticket, session: Identity, status: Box<SessionStatus> },
    /// Call a server. If there is a ticket, answer with `Called`.
    Call { ticket: Option<Ticket>, request: Request, timeout: Duration },
    /// Make this call only if a fresh read shows that its session no longer exists. If it
    /// succeeds, answer with `OrphanReleased`.
    ReleaseOrphan(Request),
    /// Delete a session that is over.
    Delete(Identity),
    /// Ask the server with this UID for its inventory. Answer with `Probed`.
    Probe { uid: String, endpoint: Endpoint },
    /// Ask that server what has changed since `cursor`, which it answers when there is something.
    /// Answer with `Changed`.
    AwaitChanges { uid: String, endpoint: Endpoint, cursor: u64 },
    /// Find out, past every cache, whether this process is gone. Answer with `Verified`.
    Verify {
        holder: Holder,
        endpoint: Option<Endpoint>,
        /// Its container is reported as down, so it is gone if nothing listens.
        is_down: bool,
    },
    /// Write to something other than a session. Answer with `ObjectWritten`.
    WriteObject(ObjectWrite),
    /// Read a workload's scale, after setting it if there is a `change`. Answer with `Scaled`.
    Scale { site: Option<String>, workload: Workload, change: Option<Scale> },
    /// Tell of something that happened to a session, in metrics, events and logs.
    Report(Identity, Report),
    /// Bring the pool's gauges up to date, those of its servers only if they may have changed.
    Measure { servers_changed: bool },
}

/// Names one write or call, so that a late answer is not taken for the answer to a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub(super) session: SessionId,
    pub(super) serial: u64,
}

/// A server's handoff port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    /// `host:port`.
    pub address: String,
    /// The host is the IP that Kubernetes gave to a pod in the pool's namespace, for its own use.
    pub is_pod: bool,
}

/// One call of the handoff protocol, about the session with this UID.
#[derive(Clone, Debug)]
pub struct Request {
    pub endpoint: Endpoint,
    pub uid: Arc<str>,
    pub verb: Verb,
    pub call: Call,
}

/// A workload's scale subresource.
#[derive(Clone, Debug)]
pub struct Scale {
    pub replicas: u32,
    pub version: Value,
}

#[derive(Clone, Debug)]
pub enum ObjectWrite {
    /// Make or update the Server of a pod.
    ApplyServer {
        pod: Identity,
        labels: Labels,
        spec: Box<ServerSpec>,
    },
    /// Delete a Server that was made from a pod, unless a fresh read finds the pod with this UID.
    DeleteServer {
        server: Identity,
        unless_pod: Option<String>,
    },
    ServerStatus(Identity, ServerStatus),
    PoolStatus(Identity, ServerPoolStatus),
    ClaimStatus(Identity, SessionClaimStatus),
    MarkPod {
        pod: Identity,
        pinned: bool,
        deletion_cost: i64,
    },
    /// Set the condition of a pod's readiness gate.
    SetGate {
        pod: Identity,
        open: bool,
        cause: Cause<GateReason>,
    },
    /// Make the Secret with this pool's token, if it is missing.
    PublishToken(Identity),
}

/// The object that a write changes. Each has at most one write in flight.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ObjectKey {
    pub kind: ObjectKind,
    pub name: Arc<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ObjectKind {
    Server,
    Pool,
    Claim,
    Pod,
    Secret,
}

impl ObjectKind {
    /// What a write to such an object is counted as when it fails.
    pub fn write_error(self) -> ErrorReason {
        match self {
            Self::Server => ErrorReason::ServerWrite,
            Self::Pool => ErrorReason::PoolWrite,
            Self::Claim => ErrorReason::ClaimWrite,
            Self::Pod => ErrorReason::PodWrite,
            Self::Secret => ErrorReason::SecretWrite,
        }
    }
}

impl ObjectWrite {
    pub fn key(&self) -> ObjectKey {
        let (kind, id) = match self {
            Self::ApplyServer { pod: id, .. }
            | Self::DeleteServer { server: id, .. }
            | Self::ServerStatus(id, _) => (ObjectKind::Server, id),
            Self::PoolStatus(id, _) => (ObjectKind::Pool, id),
            Self::ClaimStatus(id, _) => (ObjectKind::Claim, id),
            Self::MarkPod { pod, .. } | Self::SetGate { pod, .. } => (ObjectKind::Pod, pod),
            Self::PublishToken(id) => (ObjectKind::Secret, id),
        };
        ObjectKey { kind, name: id.name.clone() }
    }
}

#[derive(Clone, Debug)]
pub enum Report {
    Placed { waited: Duration },
    Moved { from: String, to: String, reason: Reason },
    HandedOff { took: Duration, paused: Duration },
    StepFailed { step: Step, cause: String },
    StateLost(Cause<LossReason>),
    Warning(Cause<WarningReason>),
}
