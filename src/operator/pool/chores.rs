//! What a pool writes besides its sessions: Servers, counts, claims, and marks on pods.

use std::sync::Arc;

use k8s_openapi::api::core::v1::Pod;
use serde_json::Value;

use super::Scope;
use crate::api::{Server, ServerPool, ServerPoolStatus, ServerStatus, SessionClaimStatus};
use crate::operator::cluster::ApiError;
use crate::operator::records::{ClaimRecord, Identity, PoolRecord, Raw, ServerRecord};
use crate::operator::store::Record;
use crate::operator::workloads::PodRecord;

pub enum Chore {
    MakeServer(Identity, Value),
    /// Delete a Server that was made from a pod, unless this pod turns out to be there after all.
    DeleteServer(Identity, Option<String>),
    ServerStatus(Identity, ServerStatus),
    PoolStatus(Identity, ServerPoolStatus),
    ClaimStatus(Identity, SessionClaimStatus),
    MarkPod(Identity, Value),
    PublishToken(Identity),
}

/// Whether a chore may wait for a calmer moment.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    Now,
    OnlyCounts,
}

impl Chore {
    /// The same for all chores that must not run at the same time.
    pub fn key(&self) -> (&'static str, Arc<str>) {
        match self {
            Self::MakeServer(id, _) | Self::DeleteServer(id, _) | Self::ServerStatus(id, _) => {
                ("ServerWrite", id.name.clone())
            }
            Self::PoolStatus(id, _) => ("PoolWrite", id.name.clone()),
            Self::ClaimStatus(id, _) => ("ClaimWrite", id.name.clone()),
            Self::MarkPod(id, _) => ("PodWrite", id.name.clone()),
            Self::PublishToken(id) => ("SecretWrite", id.name.clone()),
        }
    }

    pub async fn run(&self, scope: &Scope) -> Result<(), ApiError> {
        let (cluster, namespace) = (scope.leading()?, scope.namespace.as_str());
        match self {
            Self::MakeServer(pod, server) => {
                keep::<ServerRecord>(scope, cluster.apply(namespace, &pod.name, server).await?)
            }
            Self::DeleteServer(server, pod) => {
                if pod.is_none() || cluster.uid_of::<Pod>(namespace, &server.name).await? != *pod {
                    cluster.delete::<Server>(namespace, server).await?;
                }
            }
            Self::ServerStatus(server, status) => {
                keep::<ServerRecord>(scope, cluster.write_status(namespace, server, status).await?)
            }
            Self::PoolStatus(pool, status) => keep::<PoolRecord>(
                scope,
                cluster.write_status::<ServerPool>(namespace, pool, status).await?,
            ),
            Self::ClaimStatus(claim, status) => {
                keep::<ClaimRecord>(scope, cluster.write_status(namespace, claim, status).await?)
            }
            Self::MarkPod(pod, patch) => {
                keep::<PodRecord>(scope, cluster.merge(namespace, &pod.name, patch).await?)
            }
            Self::PublishToken(pool) => {
                scope.trust().publish_token(cluster, namespace, pool).await?
            }
        }
        Ok(())
    }
}

fn keep<R: Record>(scope: &Scope, written: Raw<R::Kind>) {
    scope.context.store.update(&scope.namespace, &Arc::new(R::from(written)));
}
