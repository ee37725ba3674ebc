//! Carries out a pool's writes to objects other than its sessions.

use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde_json::json;

use super::Scope;
use crate::api::reason::Named;
use crate::api::{Server, keys};
use crate::control::ObjectWrite;
use crate::control::records::{ClaimRecord, PodRecord, PoolRecord, Raw, ServerRecord};
use crate::operator::cache::Record;
use crate::operator::cluster::ApiError;

impl Scope {
    /// Says whether it succeeded. Losing to a newer version counts: the next diff starts from that.
    pub(super) async fn write_object(&self, write: &ObjectWrite) -> bool {
        let error = self.send(write).await.err().filter(|error| !error.is_conflict());
        if let Some(error) = error.as_ref().filter(|error| !error.is_not_found()) {
            self.count_error(write.key().kind.write_error(), error);
        }
        error.is_none()
    }

    async fn send(&self, write: &ObjectWrite) -> Result<(), ApiError> {
        let cluster = self.leading()?;
        let namespace = self.namespace.as_str();
        match write {
            ObjectWrite::ApplyServer { pod, labels, spec } => {
                let copied = labels.keys().map(String::as_str).collect::<Vec<_>>().join(",");
                let server = json!({
                    "apiVersion": "sojourn.dev/v1alpha1",
                    "kind": "Server",
                    "metadata": {
                        "name": pod.name,
                        "labels": labels,
                        "annotations": { keys::POD_LABELS: copied },
                        "ownerReferences": [{ "apiVersion": "v1", "kind": "Pod", "name": pod.name, "uid": pod.uid }],
                    },
                    "spec": spec,
                });
                self.keep::<ServerRecord>(cluster.apply(namespace, &pod.name, &server).await?);
            }
            ObjectWrite::DeleteServer { server, unless_pod } => {
                if unless_pod.is_none()
                    || cluster.uid_of::<Pod>(namespace, &server.name).await? != *unless_pod
                {
                    cluster.delete::<Server>(namespace, server).await?;
                }
            }
            ObjectWrite::ServerStatus(server, status) => {
                self.keep::<ServerRecord>(cluster.write_status(namespace, server, status).await?);
            }
            ObjectWrite::PoolStatus(pool, status) => {
                self.keep::<PoolRecord>(cluster.write_status(namespace, pool, status).await?);
            }
            ObjectWrite::ClaimStatus(claim, status) => {
                self.keep::<ClaimRecord>(cluster.write_status(namespace, claim, status).await?);
            }
            ObjectWrite::MarkPod { pod, pinned, deletion_cost } => {
                let patch = json!({ "metadata": {
                    "uid": pod.uid,
                    "labels": { keys::PINNED: pinned.then_some("true") },
                    "annotations": { keys::DELETION_COST: deletion_cost.to_string() },
                } });
                self.keep::<PodRecord>(cluster.merge(namespace, &pod.name, &patch).await?);
            }
            ObjectWrite::SetGate { pod, open, cause } => {
                let condition = json!({
                    "type": keys::GATE,
                    "status": if *open { "True" } else { "False" },
                    "reason": cause.reason.name(),
                    "message": cause.message,
                    "lastTransitionTime": Time(Timestamp::now()),
                });
                let patch = json!({ "metadata": { "uid": pod.uid }, "status": { "conditions": [condition] } });
                self.keep::<PodRecord>(cluster.merge_status(namespace, &pod.name, &patch).await?);
            }
            ObjectWrite::PublishToken(pool) => {
                self.trust().publish_token(cluster, namespace, pool).await?
            }
        }
        Ok(())
    }

    fn keep<R: Record>(&self, written: Raw<R::Kind>) {
        self.context.cache.update(&self.namespace, &Arc::new(R::from(written)));
    }
}
