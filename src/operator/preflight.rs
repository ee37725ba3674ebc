//! Finds out at the start what would otherwise be a stream of failures, and says what to do.

use std::time::Duration;

use anyhow::bail;
use futures::future::try_join_all;
use k8s_openapi::api::authorization::v1::SelfSubjectAccessReview;
use serde_json::json;

use super::Options;
use super::cluster::{ApiError, Cluster};
use super::trust::{KEY_SECRET, Trust};

/// A CRD that was applied along with the operator takes a moment to be served.
const CRD_PATIENCE: u32 = 4;

#[derive(Clone, Copy)]
enum Scope {
    Watched,
    Own,
    Cluster,
}

/// Where, the API group, the resource, and the verbs.
type Right = (Scope, &'static str, &'static str, &'static [&'static str]);

/// The rights without which nothing works. The chart grants these and a few for side jobs.
const RIGHTS: &[Right] = &[
    (Scope::Watched, "sojourn.dev", "serverpools", &["list", "watch"]),
    (
        Scope::Watched,
        "sojourn.dev",
        "servers",
        &["get", "list", "watch", "create", "patch", "delete"],
    ),
    (Scope::Watched, "sojourn.dev", "sessions", &["get", "list", "watch"]),
    (Scope::Watched, "sojourn.dev", "serverpools/status", &["update"]),
    (Scope::Watched, "sojourn.dev", "servers/status", &["update"]),
    (Scope::Watched, "sojourn.dev", "sessions/status", &["update"]),
    (Scope::Watched, "sojourn.dev", "sessionclaims", &["list", "watch"]),
    (Scope::Watched, "sojourn.dev", "sessionclaims/status", &["update"]),
    (Scope::Watched, "", "pods", &["get", "list", "watch"]),
    (Scope::Cluster, "", "nodes", &["list", "watch"]),
    (Scope::Own, "", "secrets", &["get", "create"]),
    (Scope::Own, "coordination.k8s.io", "leases", &["get", "create", "update"]),
];

/// Without these, the revision that appeared last is taken to be the one that stays.
const REVISION_RIGHTS: &[Right] = &[
    (Scope::Watched, "apps", "replicasets", &["list", "watch"]),
    (Scope::Watched, "apps", "controllerrevisions", &["list", "watch"]),
];

pub struct Findings {
    pub trust: Trust,
    pub may_watch_revisions: bool,
}

/// Checks the CRDs and the operator's rights, and loads its key. An API server that is merely
/// away is waited for: exiting would only add Kubernetes' restart delay to the outage.
pub async fn run(cluster: &Cluster, options: &Options) -> anyhow::Result<Findings> {
    for attempt in 1.. {
        match check(cluster, options).await {
            Ok(Verdict::Ready(findings)) => return Ok(*findings),
            Ok(Verdict::NoCrds) if attempt < CRD_PATIENCE => {}
            Ok(Verdict::NoCrds) => {
                bail!(
                    "Sojourn's CRDs are not installed in this cluster: run `sojourn crds | kubectl apply -f -`"
                )
            }
            Ok(Verdict::MayNot(missing)) => bail!(
                "too few rights: this account may not {}. Grant them as the chart in deploy/ does, \
                 or narrow the operator to one namespace with --namespace",
                missing.join(", ")
            ),
            Err(error) if error.code == Some(401) => {
                bail!(
                    "the API server does not accept these credentials: log in again, or check the kubeconfig"
                )
            }
            Err(error) if error.is_not_found() => {
                bail!("{error}: create it, or name another with --operator-namespace")
            }
            Err(error) if error.is_refusal() => bail!(error),
            Err(error) => tracing::warn!(%error, "cannot reach the API server; trying again"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    bail!("the API server never answered")
}

enum Verdict {
    Ready(Box<Findings>),
    NoCrds,
    MayNot(Vec<String>),
}

async fn check(cluster: &Cluster, options: &Options) -> Result<Verdict, ApiError> {
    let served = match cluster
        .client
        .list_api_group_resources("sojourn.dev/v1alpha1")
        .await
        .map_err(ApiError::from)
    {
        Err(error) if error.is_not_found() => Vec::new(),
        served => served?.resources,
    };
    if !crate::api::crds()
        .iter()
        .all(|crd| served.iter().any(|resource| resource.name == crd.spec.names.plural))
    {
        return Ok(Verdict::NoCrds);
    }
    let missing = missing_rights(cluster, options, RIGHTS).await?;
    if !missing.is_empty() {
        return Ok(Verdict::MayNot(missing));
    }
    let trust =
        Trust::load(cluster, &options.own_namespace, options.allowed_ranges.clone()).await?;
    let missing = missing_rights(cluster, options, REVISION_RIGHTS).await?;
    if !missing.is_empty() {
        let missing = missing.join(", ");
        tracing::warn!(
            "this account may not {missing}, so a rollback will not be told from a rollout"
        );
    }
    Ok(Verdict::Ready(Box::new(Findings { trust, may_watch_revisions: missing.is_empty() })))
}

async fn missing_rights(
    cluster: &Cluster,
    options: &Options,
    rights: &[Right],
) -> Result<Vec<String>, ApiError> {
    let asked = rights.iter().flat_map(|&(scope, group, resource, verbs)| {
        verbs.iter().map(move |verb| denied(cluster, options, scope, group, resource, verb))
    });
    Ok(try_join_all(asked).await?.into_iter().flatten().collect())
}

async fn denied(
    cluster: &Cluster,
    options: &Options,
    scope: Scope,
    group: &str,
    resource: &str,
    verb: &str,
) -> Result<Option<String>, ApiError> {
    let (namespace, name) = match (scope, resource, verb) {
        (Scope::Watched, ..) => (options.namespace.as_deref(), None),
        (Scope::Cluster, ..) => (None, None),
        (Scope::Own, "secrets", "get") => (Some(options.own_namespace.as_str()), Some(KEY_SECRET)),
        (Scope::Own, ..) => (Some(options.own_namespace.as_str()), None),
    };
    let (parent, subresource) = resource.split_once('/').unwrap_or((resource, ""));
    let review = json!({ "spec": { "resourceAttributes": {
        "namespace": namespace, "group": group, "resource": parent, "subresource": subresource, "name": name, "verb": verb,
    } } });
    let review: SelfSubjectAccessReview =
        cluster.create::<SelfSubjectAccessReview, _>(None, &review).await?;
    let place = namespace.map(|namespace| format!(" in {namespace}")).unwrap_or_default();
    Ok((!review.status.is_some_and(|status| status.allowed))
        .then(|| format!("{verb} {resource}{place}")))
}
