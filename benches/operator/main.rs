//! The release binary on a real control plane, each figure beside its baseline from the same run.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark fails by panicking")]

#[path = "../../tests/support/mod.rs"]
mod support;

mod latency;
mod observations;
mod report;
mod scale;
mod throughput;

use std::ops::Range;
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt};
use http::Method;
use report::{row, wanted};
use support::*;

#[tokio::main]
async fn main() {
    if wanted("placement") {
        throughput::placement().await;
    }
    if wanted("latency") {
        latency::create_to_assigned().await;
    }
    if wanted("pause") {
        latency::handoff_pause().await;
    }
    if wanted("lookups") {
        throughput::lookups().await;
    }
    if wanted("scale") {
        scale::restart_and_memory().await;
    }
}

/// The median and the 99th percentile.
fn quantiles(mut values: Vec<f64>) -> [f64; 2] {
    values.sort_by(f64::total_cmp);
    [0.5, 0.99].map(|share| values[(values.len() as f64 * share) as usize])
}

/// A control plane with no controllers, which would only add noise, and a namespace on it.
async fn fresh() -> (ControlPlane, Space) {
    let plane = ControlPlane::bare().await;
    plane.install_crds().await;
    let space = Space::on(&plane.kubeconfig()).await;
    (plane, space)
}

async fn operator(space: &Space) -> Operator {
    space.operator_with(&["--allow-cidr=127.0.0.0/8", "--lease-duration=60s"]).await
}

/// Creates `sN` for each number.
async fn add_servers(space: &Space, numbers: Range<usize>, spec: impl Fn(usize) -> Value) {
    let add = async |number| space.server(&format!("s{number}"), spec(number)).await;
    futures::stream::iter(numbers).for_each_concurrent(16, add).await;
}

/// The requests so far that were to change a resource of this kind.
async fn writes(operator: &Operator, kind: &str) -> f64 {
    let metrics = operator.metrics().await;
    let count = |method| metrics.sum(&format!("sojourn_api_requests_total {method} {kind}"));
    ["POST", "PUT", "PATCH", "DELETE"].map(count).iter().sum()
}

/// Writes the status that the operator would have written to place `session` on `server`.
async fn assign(space: &Space, session: &Value, server: &Value) {
    let (metadata, name) = (&session["metadata"], server["metadata"]["name"].as_str().unwrap());
    let ready = json!({ "type": "Ready", "status": "True", "reason": "Assigned", "message": "",
        "lastTransitionTime": "2026-01-01T00:00:00Z", "observedGeneration": 1 });
    let body = json!({
        "apiVersion": "sojourn.dev/v1alpha1", "kind": "Session",
        "metadata": { "name": metadata["name"], "uid": metadata["uid"], "resourceVersion": metadata["resourceVersion"] },
        "status": { "phase": "Assigned", "server": name, "address": format!("{name}.example:80"), "epoch": 1, "stateEpoch": 1,
            "moves": 0, "holder": { "name": name, "uid": server["metadata"]["uid"] }, "conditions": [ready] },
    });
    let path = space.path(&format!("sessions/{}/status", metadata["name"].as_str().unwrap()));
    let request = http::Request::builder()
        .method(Method::PUT)
        .uri(path)
        .header("content-type", "application/json");
    space.client.request_text(request.body(body.to_string().into_bytes()).unwrap()).await.unwrap();
}

/// Each change to `kind` from now on, as a line of JSON that nobody has spent time decoding.
async fn watch(space: &Space, kind: &str) -> impl Stream<Item = String> + Unpin + use<> {
    use futures::AsyncBufReadExt;
    let version = space.get(&format!("{kind}?limit=1")).await["metadata"]["resourceVersion"].take();
    let path =
        space.path(&format!("{kind}?watch=true&resourceVersion={}", version.as_str().unwrap()));
    let lines = space
        .client
        .request_stream(http::Request::get(path).body(Vec::new()).unwrap())
        .await
        .unwrap()
        .lines();
    lines.map(Result::unwrap).boxed()
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}
