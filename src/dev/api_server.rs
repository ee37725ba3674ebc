//! As much of the Kubernetes API as the operator and the gateway use, over [`Objects`].
//!
//! It is called directly and listens nowhere. There is one pool in one namespace, so selectors are
//! not applied.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use bytes::Bytes;
use futures::StreamExt;
use http::{Method, StatusCode, Uri};
use serde::Deserialize;
use serde_json::{Value, json};

use super::objects::{Objects, Refusal};

const LONGEST_WATCH_SECONDS: u64 = 300;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Parameters {
    watch: bool,
    resource_version: u64,
    timeout_seconds: Option<u64>,
}

pub fn client(objects: &Arc<Objects>, namespace: &str) -> kube::Client {
    kube::Client::new(Router::new().fallback(answer).with_state(objects.clone()), namespace)
}

async fn answer(
    State(objects): State<Arc<Objects>>,
    Query(parameters): Query<Parameters>,
    method: Method,
    uri: Uri,
    body: Bytes,
) -> Result<Response, Refusal> {
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    let object = match (method.as_str(), &resource_path(uri.path())[..]) {
        ("GET", []) => discovery(&objects).into(),
        ("GET", [kind]) if parameters.watch => return Ok(watch(&objects, kind, &parameters)),
        ("GET", [kind]) => {
            let (items, version) = objects.list(kind);
            json!({ "metadata": { "resourceVersion": version.to_string() }, "items": items }).into()
        }
        ("GET", [kind, name]) => objects.get(kind, name).ok_or(Refusal::NotFound)?,
        ("POST", ["selfsubjectaccessreviews"]) => {
            json!({ "metadata": {}, "spec": {}, "status": { "allowed": true } }).into()
        }
        ("POST", [kind]) => objects.create(kind, body)?,
        ("PUT", [kind, name]) => objects.update(kind, name, &body["metadata"], |object| {
            let status = object["status"].take();
            *object = body.clone();
            object["status"] = status;
        })?,
        ("PUT", [kind, name, "status"]) => {
            let set_status = |object: &mut Value| object["status"] = body["status"].clone();
            objects.update(kind, name, &body["metadata"], set_status)?
        }
        ("PATCH", [kind, name] | [kind, name, "status"]) => objects.merge(kind, name, &body)?,
        ("DELETE", [kind, name]) => objects.delete(kind, name, &body["preconditions"])?,
        _ => return Err(Refusal::BadRequest(format!("sojourn dev cannot answer {method} {uri}"))),
    };
    Ok(Json(object).into_response())
}

/// What follows the API group, its version and the namespace.
fn resource_path(path: &str) -> Vec<&str> {
    let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
    let within_group = match &segments[..] {
        ["api", _version, rest @ ..] => rest,
        ["apis", _group, _version, rest @ ..] => rest,
        other => other,
    };
    match within_group {
        ["namespaces", _namespace, rest @ ..] => rest.to_vec(),
        other => other.to_vec(),
    }
}

/// The operator reads only the names.
fn discovery(objects: &Objects) -> Value {
    let resources = objects.custom_kinds().map(|name| {
        json!({ "name": name, "singularName": "", "kind": "", "namespaced": true, "verbs": [] })
    });
    json!({ "groupVersion": "sojourn.dev/v1alpha1", "resources": resources.collect::<Vec<_>>() })
}

fn watch(objects: &Arc<Objects>, kind: &str, parameters: &Parameters) -> Response {
    let time = Duration::from_secs(parameters.timeout_seconds.unwrap_or(LONGEST_WATCH_SECONDS));
    let lines = objects.watch(kind, parameters.resource_version).map(|change| {
        let (action, object) = match change {
            Ok(change) => (json!(change.action), change.object),
            Err(refusal) => (json!("ERROR"), status(&refusal).1.into()),
        };
        // The operator can decode an event only if its type comes first, and `json!` sorts keys.
        Ok::<_, Infallible>(format!("{{\"type\":{action},\"object\":{object}}}\n"))
    });
    Body::from_stream(lines.take_until(tokio::time::sleep(time))).into_response()
}

fn status(refusal: &Refusal) -> (StatusCode, Value) {
    let (code, reason) = match refusal {
        Refusal::NotFound => (StatusCode::NOT_FOUND, "NotFound"),
        Refusal::AlreadyExists => (StatusCode::CONFLICT, "AlreadyExists"),
        Refusal::Conflict => (StatusCode::CONFLICT, "Conflict"),
        Refusal::Expired => (StatusCode::GONE, "Expired"),
        Refusal::BadRequest(_) => (StatusCode::BAD_REQUEST, "BadRequest"),
    };
    let status = json!({
        "apiVersion": "v1",
        "kind": "Status",
        "status": "Failure",
        "code": code.as_u16(),
        "reason": reason,
        "message": refusal.to_string(),
    });
    (code, status)
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (code, status) = status(&self);
        (code, Json(status)).into_response()
    }
}
