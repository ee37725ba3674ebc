//! Requests to the API server: each with a deadline, each counted, and none repeated behind the
//! caller's back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Method;
use http::header::CONTENT_TYPE;
use kube::core::{ApiResource, GroupVersionKind};
use kube::{Client, Resource};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use super::metrics::Metrics;
use crate::api::Workload;
use crate::api::keys::is_object_name;
use crate::control::Scale;
use crate::control::records::{Identity, Raw};

const DEADLINE: Duration = Duration::from_secs(10);
const JSON: &str = "application/json";

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    /// The HTTP status, if the API server answered.
    pub code: Option<u16>,
    pub message: String,
}

impl ApiError {
    pub fn is_not_found(&self) -> bool {
        self.code == Some(404)
    }

    pub fn is_conflict(&self) -> bool {
        self.code == Some(409)
    }

    /// The request did not take effect, and would not if repeated.
    pub fn is_refusal(&self) -> bool {
        matches!(self.code, Some(400 | 403 | 413 | 422))
    }

    pub fn unanswered(message: impl Into<String>) -> Self {
        Self { code: None, message: message.into() }
    }
}

impl From<kube::Error> for ApiError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self { code: Some(status.code), message: status.message },
            error => Self::unanswered(format!("{:#}", anyhow::Error::from(error).root_cause())),
        }
    }
}

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    metrics: Arc<Metrics>,
}

/// Where a request goes.
#[derive(Clone, Copy)]
struct Target<'a> {
    namespace: Option<&'a str>,
    name: Option<&'a str>,
    suffix: &'a str,
}

impl<'a> Target<'a> {
    fn object(namespace: &'a str, name: &'a str, suffix: &'a str) -> Self {
        Self { namespace: Some(namespace), name: Some(name), suffix }
    }
}

impl Cluster {
    /// `client` should have its own retries turned off.
    pub fn new(client: Client, metrics: Arc<Metrics>) -> Self {
        Self { client, metrics }
    }

    /// Reads from etcd, not from a cache.
    pub async fn get<K, T>(&self, namespace: &str, name: &str) -> Result<Option<T>, ApiError>
    where
        K: Resource<DynamicType = ()>,
        T: DeserializeOwned,
    {
        match self.send::<K, T>(Method::GET, Target::object(namespace, name, ""), JSON, &()).await {
            Err(error) if error.is_not_found() => Ok(None),
            answer => answer.map(Some),
        }
    }

    /// The UID of the object that has this name now.
    pub async fn uid_of<K: Resource<DynamicType = ()>>(
        &self,
        namespace: &str,
        name: &str,
    ) -> Result<Option<String>, ApiError> {
        Ok(self.get::<K, Raw<K>>(namespace, name).await?.and_then(|object| object.metadata.uid))
    }

    pub async fn create<K, T>(
        &self,
        namespace: Option<&str>,
        object: &impl Serialize,
    ) -> Result<T, ApiError>
    where
        K: Resource<DynamicType = ()>,
        T: DeserializeOwned,
    {
        let target = Target {
            namespace,
            name: None,
            suffix: "?fieldManager=sojourn&fieldValidation=Strict",
        };
        self.send::<K, T>(Method::POST, target, JSON, object).await
    }

    /// Succeeds only if the stored object still has the version that `object` names.
    pub async fn replace<K>(&self, namespace: &str, name: &str, object: &K) -> Result<K, ApiError>
    where
        K: Resource<DynamicType = ()> + Serialize + DeserializeOwned,
    {
        self.send::<K, K>(
            Method::PUT,
            Target::object(namespace, name, "?fieldManager=sojourn"),
            JSON,
            object,
        )
        .await
    }

    /// Succeeds only if the stored object is still this version of this one.
    pub async fn write_status<K>(
        &self,
        namespace: &str,
        of: &Identity,
        status: &impl Serialize,
    ) -> Result<Raw<K>, ApiError>
    where
        K: Resource<DynamicType = ()>,
    {
        let body = json!({
            "apiVersion": K::api_version(&()),
            "kind": K::kind(&()),
            "metadata": { "name": of.name, "uid": of.uid, "resourceVersion": of.version.0.to_string() },
            "status": status,
        });
        self.send::<K, _>(
            Method::PUT,
            Target::object(namespace, &of.name, "/status?fieldManager=sojourn"),
            JSON,
            &body,
        )
        .await
    }

    /// Server-side apply: sets the fields in `object`, and drops those that it used to set.
    pub async fn apply<K: Resource<DynamicType = ()>>(
        &self,
        namespace: &str,
        name: &str,
        object: &Value,
    ) -> Result<Raw<K>, ApiError> {
        let target = Target::object(namespace, name, "?fieldManager=sojourn&force=true");
        self.send::<K, _>(Method::PATCH, target, "application/apply-patch+yaml", object).await
    }

    pub async fn merge<K: Resource<DynamicType = ()>>(
        &self,
        namespace: &str,
        name: &str,
        patch: &Value,
    ) -> Result<Raw<K>, ApiError> {
        let target = Target::object(namespace, name, "?fieldManager=sojourn");
        self.send::<K, _>(Method::PATCH, target, "application/merge-patch+json", patch).await
    }

    /// For a built-in kind. Conditions are merged by their type.
    pub async fn merge_status<K: Resource<DynamicType = ()>>(
        &self,
        namespace: &str,
        name: &str,
        patch: &Value,
    ) -> Result<Raw<K>, ApiError> {
        let target = Target::object(namespace, name, "/status?fieldManager=sojourn");
        self.send::<K, _>(Method::PATCH, target, "application/strategic-merge-patch+json", patch)
            .await
    }

    /// Reads a workload's scale, after setting it if there is a `change` and that is of its present version.
    pub async fn scale(
        &self,
        namespace: &str,
        workload: &Workload,
        change: Option<&Scale>,
    ) -> Result<Scale, ApiError> {
        let (group, version) = workload.api_version.split_once('/').unwrap_or_default();
        let plural =
            ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, &workload.kind)).plural;
        if ![group, version, &plural, &workload.name].into_iter().all(is_object_name) {
            return Err(ApiError {
                code: Some(404),
                message: "nothing can have that name".to_owned(),
            });
        }
        let uri = format!(
            "/apis/{group}/{version}/namespaces/{namespace}/{plural}/{}/scale",
            workload.name
        );
        let patch = change.map(|to| json!({ "metadata": { "resourceVersion": to.version }, "spec": { "replicas": to.replicas } }));
        let request = http::Request::builder()
            .method(if patch.is_some() { Method::PATCH } else { Method::GET })
            .uri(uri);
        let request = request
            .header(CONTENT_TYPE, "application/merge-patch+json")
            .body(patch.map(|patch| patch.to_string().into_bytes()).unwrap_or_default());
        let text = self.exchange("scale", request.map_err(kube::Error::HttpError)?).await?;
        let mut scale: Value = serde_json::from_str(&text).map_err(kube::Error::SerdeError)?;
        Ok(Scale {
            replicas: scale["spec"]["replicas"].as_u64().unwrap_or(0) as u32,
            version: scale["metadata"]["resourceVersion"].take(),
        })
    }

    /// Deletes this very object, if it is still there.
    pub async fn delete<K: Resource<DynamicType = ()>>(
        &self,
        namespace: &str,
        which: &Identity,
    ) -> Result<(), ApiError> {
        self.delete_if::<K>(namespace, which, json!({ "uid": which.uid })).await
    }

    /// Deletes it only if it is still this version.
    pub async fn delete_unchanged<K: Resource<DynamicType = ()>>(
        &self,
        namespace: &str,
        which: &Identity,
    ) -> Result<(), ApiError> {
        self.delete_if::<K>(
            namespace,
            which,
            json!({ "uid": which.uid, "resourceVersion": which.version.0.to_string() }),
        )
        .await
    }

    async fn delete_if<K: Resource<DynamicType = ()>>(
        &self,
        namespace: &str,
        which: &Identity,
        preconditions: Value,
    ) -> Result<(), ApiError> {
        let options = json!({ "preconditions": preconditions });
        match self
            .send::<K, IgnoredAny>(
                Method::DELETE,
                Target::object(namespace, &which.name, ""),
                JSON,
                &options,
            )
            .await
        {
            Err(error) if !error.is_not_found() && !error.is_conflict() => Err(error),
            _ => Ok(()),
        }
    }

    async fn send<K, T>(
        &self,
        method: Method,
        target: Target<'_>,
        content_type: &str,
        body: &impl Serialize,
    ) -> Result<T, ApiError>
    where
        K: Resource<DynamicType = ()>,
        T: DeserializeOwned,
    {
        // Names come from users and from pods, and must not be able to steer the path elsewhere.
        if let Some(odd) =
            target.namespace.into_iter().chain(target.name).find(|name| !is_object_name(name))
        {
            return Err(ApiError {
                code: Some(404),
                message: format!("nothing can be called {odd:?}"),
            });
        }
        let name = target.name.map(|name| format!("/{name}")).unwrap_or_default();
        let uri = format!("{}{name}{}", K::url_path(&(), target.namespace), target.suffix);
        let body = if method == Method::GET { Ok(Vec::new()) } else { serde_json::to_vec(body) };
        let request =
            http::Request::builder().method(&method).uri(uri).header(CONTENT_TYPE, content_type);
        let request =
            request.body(body.map_err(kube::Error::SerdeError)?).map_err(kube::Error::HttpError)?;
        let text = self.exchange(&K::plural(&()), request).await?;
        Ok(serde_json::from_str(&text).map_err(kube::Error::SerdeError)?)
    }

    async fn exchange(
        &self,
        resource: &str,
        request: http::Request<Vec<u8>>,
    ) -> Result<String, ApiError> {
        let method = request.method().clone();
        let started = Instant::now();
        let answer = match tokio::time::timeout(DEADLINE, self.client.request_text(request)).await {
            Ok(answer) => answer.map_err(ApiError::from),
            Err(_) => Err(ApiError::unanswered("the API server did not answer in time")),
        };
        let code = match &answer {
            Ok(_) => "2xx".to_owned(),
            Err(error) => error.code.map_or("none".to_owned(), |code| code.to_string()),
        };
        self.metrics.api_requests.with_label_values(&[method.as_str(), resource, &code]).inc();
        self.metrics
            .api_duration
            .with_label_values(&[method.as_str()])
            .observe(started.elapsed().as_secs_f64());
        answer
    }
}
