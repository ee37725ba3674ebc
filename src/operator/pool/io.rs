//! A pool's dealings with the API server and with its servers.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use k8s_openapi::api::core::v1::Pod;

use crate::api::reason::{Cause, ErrorReason, Named, ScalingReason, ServerReason};
use crate::api::{Holder, Server, Session, SessionStatus, Workload, keys};
use crate::control::records::{Identity, Raw, SessionRecord};
use crate::control::{CallFailure, Endpoint, Fate, ProbeFailure, Request, Scale, Sign, Written};
use crate::handoff::client::CallError;
use crate::handoff::wire::{Changes, Inventory, Refused};
use crate::operator::Context;
use crate::operator::cluster::{ApiError, Cluster};
use crate::operator::lease::Term;
use crate::operator::trust::{Trust, Unresolved};

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

const CHANGES_TIMEOUT: Duration = Duration::from_secs(30);

/// One pool, in one term of leadership.
pub struct Scope {
    pub context: Arc<Context>,
    pub term: Arc<Term>,
    pub namespace: String,
    pub name: String,
}

impl Scope {
    /// The way to the API server for anything that changes it.
    pub(super) fn leading(&self) -> Result<&Cluster, ApiError> {
        self.term
            .is_current()
            .then_some(&self.context.cluster)
            .ok_or_else(|| ApiError::unanswered("no longer the leader"))
    }

    pub(super) fn trust(&self) -> &Trust {
        self.context.trust.get().expect("pools only run after the operator has loaded its key")
    }

    pub(super) fn count_error(&self, reason: ErrorReason, error: &ApiError) {
        let reason = reason.name();
        tracing::warn!(%error, reason, "a write failed");
        self.context.metrics.errors.with_label_values(&[&self.namespace, &self.name, reason]).inc();
    }

    pub(super) async fn write_status(&self, session: &Identity, status: &SessionStatus) -> Written {
        let _turn = self.context.writers.acquire(&self.namespace).await;
        let stored = async {
            let cluster = self.leading()?;
            match cluster.write_status::<Session>(&self.namespace, session, status).await {
                Err(error) if error.is_conflict() || error.is_not_found() => {
                    cluster.get::<Session, Raw<Session>>(&self.namespace, &session.name).await
                }
                written => written.map(Some),
            }
        };
        match stored.await.map(|raw| raw.map(SessionRecord::from)) {
            Ok(Some(record)) if record.id.uid == session.uid => {
                let record = Arc::new(record);
                self.context.cache.update(&self.namespace, &record);
                Written::Stored(record)
            }
            Ok(_) => Written::Deleted,
            Err(error) => {
                self.count_error(ErrorReason::SessionWrite, &error);
                if error.is_refusal() { Written::Refused(error.message) } else { Written::Unknown }
            }
        }
    }

    pub(super) async fn call(
        &self,
        Request { endpoint, uid, verb, call }: &Request,
    ) -> Result<(), CallFailure> {
        let address = self
            .trust()
            .resolve(endpoint)
            .await
            .map_err(|error| Fate::Undelivered.because(error.to_string()))?;
        self.leading().map_err(|error| Fate::Undelivered.because(error.message))?;
        let called =
            self.context.handoff.call(&address.to_string(), &self.token(), uid, *verb, call).await;
        called.map_err(|error| {
            let fate = match &error {
                CallError::NotConnected(_) => Fate::Undelivered,
                CallError::Refused { refusal, .. } => Fate::Refused(refusal.reason),
                CallError::Status(status) if !is_from_a_proxy(*status) => {
                    Fate::Refused(Refused::Failed)
                }
                _ => Fate::Unanswered,
            };
            fate.because(format!("{} {error}", endpoint.address))
        })
    }

    pub(super) async fn probe(&self, endpoint: &Endpoint) -> Result<Inventory, ProbeFailure> {
        let failure = |sign, reason: ServerReason, cause: &dyn std::fmt::Display| ProbeFailure {
            sign,
            cause: reason.because(format!("handoff port {}: {cause}", endpoint.address)),
        };
        let unreachable = |sign, cause: &dyn std::fmt::Display| {
            failure(sign, ServerReason::HandoffUnreachable, cause)
        };
        let ask = async {
            let address = self.trust().resolve(endpoint).await.map_err(|error| match error {
                Unresolved::Lookup(_) => unreachable(Sign::Silent, &error),
                Unresolved::NotAllowed => {
                    failure(Sign::Unknown, ServerReason::AddressNotAllowed, &error)
                }
            })?;
            let answer = self.context.handoff.inventory(&address.to_string(), &self.token()).await;
            answer.map_err(|error| match error {
                CallError::NotConnected(_) => unreachable(Sign::Absent, &error),
                CallError::Status(status) if is_from_a_proxy(status) => unreachable(Sign::Absent, &error),
                CallError::Unreachable(_) | CallError::TimedOut => unreachable(Sign::Silent, &error),
                _ if error.status() == Some(StatusCode::UNAUTHORIZED) => {
                    let secret = keys::token_secret(&self.name);
                    let cure = format!("it refuses the pool's token: mount the Secret {secret}, or delete that Secret if the operator's key has changed");
                    failure(Sign::Alive, ServerReason::HandoffUnauthorized, &cure)
                }
                _ => {
                    // A proxy with no route left to the server says 404.
                    let sign = if error == CallError::Status(StatusCode::NOT_FOUND) { Sign::Absent } else { Sign::Alive };
                    failure(sign, ServerReason::HandoffBroken, &format_args!("{error}: try `sojourn check-server`"))
                }
            })
        };
        let answer = tokio::time::timeout(PROBE_TIMEOUT, ask).await;
        answer.unwrap_or_else(|_| Err(unreachable(Sign::Silent, &CallError::TimedOut)))
    }

    pub(super) async fn changes(&self, endpoint: &Endpoint, cursor: u64) -> Option<Changes> {
        let ask = async {
            let address = self.trust().resolve(endpoint).await.ok()?.to_string();
            let changes =
                self.context.handoff.changes(&address, &self.token(), cursor).await.ok()?;
            // A server that answers at once with nothing new must not be asked in a tight loop.
            if changes.cursor == cursor {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            Some(changes)
        };
        tokio::time::timeout(CHANGES_TIMEOUT, ask).await.ok()?
    }

    /// Whether `holder` is certainly gone, by fresh reads rather than by the caches.
    pub(super) async fn is_gone(
        &self,
        holder: &Holder,
        endpoint: Option<&Endpoint>,
        is_down: bool,
    ) -> bool {
        if let Some((endpoint, instance)) = endpoint.zip(holder.instance.as_ref()) {
            match self.probe(endpoint).await {
                Ok(inventory) => return inventory.instance != *instance,
                Err(failure) if is_down && failure.sign == Sign::Absent => return true,
                Err(_) => {}
            }
        }
        let (cluster, Holder { name, uid, .. }) = (&self.context.cluster, holder);
        let found = tokio::try_join!(
            cluster.uid_of::<Pod>(&self.namespace, name),
            cluster.uid_of::<Server>(&self.namespace, name)
        );
        found.is_ok_and(|(pod, server)| pod.as_ref() != Some(uid) && server.as_ref() != Some(uid))
    }

    /// UIDs never come back, so what a fresh read does not find can be released by anyone, any time.
    pub(super) async fn is_deleted(&self, request: &Request) -> bool {
        let _turn = self.context.writers.acquire(&self.namespace).await;
        let found =
            self.context.cluster.uid_of::<Session>(&self.namespace, &request.call.name).await;
        found.is_ok_and(|uid| uid.as_deref() != Some(&request.uid))
    }

    pub(super) async fn delete_session(&self, session: &Identity) {
        let _turn = self.context.writers.acquire(&self.namespace).await;
        if let Err(error) =
            async { self.leading()?.delete::<Session>(&self.namespace, session).await }.await
        {
            self.count_error(ErrorReason::SessionDelete, &error);
        }
    }

    pub(super) async fn scale(
        &self,
        workload: &Workload,
        change: Option<&Scale>,
    ) -> Result<Scale, Cause<ScalingReason>> {
        let scale = async |change| self.leading()?.scale(&self.namespace, workload, change).await;
        let answer = match scale(change).await {
            Err(error) if error.is_conflict() => scale(None).await,
            answer => answer,
        };
        let Workload { kind, name, .. } = workload;
        answer.map_err(|error| match error.code {
            Some(404) => ScalingReason::WorkloadNotFound.because(format!(
                "there is no {kind} {name:?} with a scale subresource in this namespace"
            )),
            Some(403) => ScalingReason::Forbidden.because(format!(
                "the operator may not scale a {kind}: add it to the chart's scalableResources"
            )),
            _ => ScalingReason::ScaleFailed.because(error.message),
        })
    }

    fn token(&self) -> String {
        self.trust().token(&self.namespace, &self.name)
    }
}

/// Whether this status, with no refusal of the protocol's in its body, is how a proxy or a mesh
/// says that it got no answer.
fn is_from_a_proxy(status: StatusCode) -> bool {
    status >= StatusCode::BAD_GATEWAY
}
