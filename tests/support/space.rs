//! One namespace of a cluster, and the things that a user does in it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use futures::{StreamExt, stream};
use http::Method;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};
use tempfile::TempDir;

use super::process::LastWill;
use super::{ControlPlane, Ran, Value, json, run, tool, until};

#[derive(Clone)]
pub struct Space {
    pub name: String,
    pub kubeconfig: PathBuf,
    pub client: Client,
    /// For every program that is started here.
    pub environment: Vec<(String, String)>,
    folder: Arc<(TempDir, LastWill)>,
}

impl Space {
    /// A new namespace on the shared control plane.
    pub async fn new() -> Self {
        Self::on(&ControlPlane::shared().await.kubeconfig()).await
    }

    pub async fn on(kubeconfig: &Path) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        Self::named(
            kubeconfig,
            &format!("test-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed)),
        )
        .await
    }

    pub async fn named(kubeconfig: &Path, name: &str) -> Self {
        let config = Config::from_custom_kubeconfig(
            Kubeconfig::read_from(kubeconfig).unwrap(),
            &KubeConfigOptions::default(),
        )
        .await
        .unwrap();
        let folder = tempfile::Builder::new().prefix("sojourn-").tempdir().unwrap();
        let will = LastWill::new("sleep 1; rm -rf \"$1\"", folder.path());
        let space = Self {
            name: name.to_owned(),
            kubeconfig: kubeconfig.to_owned(),
            client: config.try_into().unwrap(),
            environment: Vec::new(),
            folder: Arc::new((folder, will)),
        };
        let _may_exist = space
            .request(Method::POST, "/api/v1/namespaces", &json!({ "metadata": { "name": name } }))
            .await;
        space
    }

    /// A path for a scratch file.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.0.path().join(name)
    }

    /// A program that has this cluster as its current one.
    pub fn command(&self, program: &str) -> Command {
        let mut command = tool(program);
        command.env("KUBECONFIG", &self.kubeconfig).env("KUBECACHEDIR", self.file("cache"));
        command.envs(self.environment.clone());
        command
    }

    /// Runs `line`, split at spaces, with `-n` added.
    pub async fn run(&self, line: &str) -> Ran {
        self.run_with(line, "").await
    }

    pub async fn run_with(&self, line: &str, input: &str) -> Ran {
        let mut words = line.split_whitespace();
        let mut command = self.command(words.next().unwrap());
        command.args(words).args(["-n", &self.name]);
        run(command, input).await
    }

    pub async fn apply(&self, yaml: &str) {
        self.run_with("kubectl apply -f -", yaml).await.ok();
    }

    pub async fn request(&self, method: Method, path: &str, body: &Value) -> kube::Result<Value> {
        let kind = if method == Method::PATCH {
            "application/merge-patch+json"
        } else {
            "application/json"
        };
        let body = if body.is_null() { Vec::new() } else { body.to_string().into_bytes() };
        self.client
            .request(
                http::Request::builder()
                    .method(method)
                    .uri(path)
                    .header("content-type", kind)
                    .body(body)
                    .unwrap(),
            )
            .await
    }

    /// The API path of `sessions`, `pods/NAME`, `pods/NAME/status` and the like.
    pub fn path(&self, what: &str) -> String {
        let group = match what.split(['/', '?']).next().unwrap() {
            "nodes" => return format!("/api/v1/{what}"),
            "pods" | "secrets" | "events" | "serviceaccounts" | "services" => "api/v1",
            "deployments" | "statefulsets" => "apis/apps/v1",
            "leases" => "apis/coordination.k8s.io/v1",
            _ => "apis/sojourn.dev/v1alpha1",
        };
        format!("/{group}/namespaces/{}/{what}", self.name)
    }

    /// Null if there is no such thing.
    pub async fn get(&self, what: &str) -> Value {
        match self.request(Method::GET, &self.path(what), &Value::Null).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => Value::Null,
            found => found.unwrap(),
        }
    }

    pub async fn list(&self, kind: &str) -> Vec<Value> {
        serde_json::from_value(self.get(kind).await["items"].take()).unwrap()
    }

    pub async fn patch(&self, what: &str, patch: Value) -> Value {
        self.request(Method::PATCH, &self.path(what), &patch).await.unwrap()
    }

    pub async fn edit(&self, what: &str, spec: Value) {
        self.patch(what, json!({ "spec": spec })).await;
    }

    pub async fn delete(&self, what: &str) {
        self.request(Method::DELETE, &self.path(what), &Value::Null).await.unwrap();
    }

    /// Creates one of Sojourn's kinds.
    pub async fn create(&self, kind: &str, name: &str, spec: Value) -> Value {
        let object = json!({ "apiVersion": "sojourn.dev/v1alpha1", "kind": kind, "metadata": { "name": name }, "spec": spec });
        self.request(Method::POST, &self.path(&format!("{}s", kind.to_lowercase())), &object)
            .await
            .unwrap()
    }

    /// Creates the pool `rooms`.
    pub async fn pool(&self, spec: Value) {
        self.create("ServerPool", "rooms", spec).await;
    }

    /// Creates a hand-written server in `rooms`, by default with an address that is never called.
    pub async fn server(&self, name: &str, spec: Value) {
        self.create(
            "Server",
            name,
            merged(json!({ "pool": "rooms", "address": format!("{name}.example:80") }), spec),
        )
        .await;
    }

    pub async fn session(&self, name: &str, spec: Value) -> Value {
        self.create("Session", name, merged(json!({ "pool": "rooms" }), spec)).await
    }

    /// Creates `room-N` for each number, many at a time.
    pub async fn rooms(&self, numbers: std::ops::Range<usize>, spec: Value) {
        let create =
            async |number| drop(self.session(&format!("room-{number}"), spec.clone()).await);
        stream::iter(numbers).for_each_concurrent(16, create).await;
    }

    pub async fn status(&self, what: &str) -> Value {
        self.get(what).await["status"].take()
    }

    pub async fn until_status(&self, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        until(&format!("the status of {what} is right"), async || self.status(what).await, wanted)
            .await
    }

    /// Waits until the condition `kind` of `what` has `reason`, and returns its message.
    pub async fn until_reason(&self, what: &str, kind: &str, reason: &str) -> String {
        let status =
            self.until_status(what, |status| condition(status, kind)["reason"] == reason).await;
        condition(&status, kind)["message"].as_str().unwrap().to_owned()
    }

    /// Waits until a session is at rest on `server`, and returns its status.
    pub async fn until_on(&self, session: &str, server: &str) -> Value {
        self.until_status(&format!("sessions/{session}"), |status| {
            status["server"] == server && status["phase"] == "Assigned"
        })
        .await
    }

    /// How many sessions are assigned to each server. The others count under their phase.
    pub async fn census(&self) -> BTreeMap<String, usize> {
        let mut counts = BTreeMap::new();
        for session in self.list("sessions").await {
            let status = &session["status"];
            let place =
                if status["phase"] == "Assigned" { &status["server"] } else { &status["phase"] };
            *counts.entry(place.as_str().unwrap_or("Pending").to_owned()).or_default() += 1;
        }
        counts
    }

    /// Waits until every session is assigned.
    pub async fn until_placed(&self) -> BTreeMap<String, usize> {
        let placed = |counts: &BTreeMap<String, usize>| {
            !counts.contains_key("Pending") && !counts.contains_key("Migrating")
        };
        until("every session is assigned", async || self.census().await, placed).await
    }

    pub async fn until_census(&self, wanted: &[(&str, usize)]) {
        let wanted: BTreeMap<_, _> =
            wanted.iter().map(|(server, count)| (server.to_string(), *count)).collect();
        until(
            &format!("the sessions are at {wanted:?}"),
            async || self.census().await,
            |counts| *counts == wanted,
        )
        .await;
    }

    pub async fn until_ready_servers(&self, count: usize) {
        self.until_status("serverpools/rooms", |status| status["readyServers"] == count).await;
    }

    /// The moves of all sessions together.
    pub async fn moves(&self) -> u64 {
        self.list("sessions")
            .await
            .iter()
            .filter_map(|session| session["status"]["moves"].as_u64())
            .sum()
    }

    pub async fn until_event(&self, object: &str, reason: &str) -> String {
        let query = format!("events?fieldSelector=involvedObject.name={object},reason={reason}");
        let events = until(
            &format!("{object} has the event {reason}"),
            async || self.list(&query).await,
            |events| !events.is_empty(),
        )
        .await;
        events[0]["message"].as_str().unwrap().to_owned()
    }

    /// One value of a Secret, once that exists.
    pub async fn secret(&self, name: &str, key: &str) -> String {
        let secret = until(
            &format!("the Secret {name} exists"),
            async || self.get(&format!("secrets/{name}")).await,
            Value::is_object,
        )
        .await;
        String::from_utf8(
            serde_json::from_value::<k8s_openapi::ByteString>(secret["data"][key].clone())
                .unwrap()
                .0,
        )
        .unwrap()
    }

    /// The token of a new account that may use `verbs`, with commas between, on sessions here.
    pub async fn account(&self, name: &str, verbs: &str) -> String {
        self.run(&format!("kubectl create serviceaccount {name}")).await.ok();
        if !verbs.is_empty() {
            self.run(&format!(
                "kubectl create role {name} --verb={verbs} --resource=sessions.sojourn.dev"
            ))
            .await
            .ok();
            self.run(&format!(
                "kubectl create rolebinding {name} --role={name} --serviceaccount={}:{name}",
                self.name
            ))
            .await
            .ok();
        }
        self.token_of(name).await
    }

    pub async fn token_of(&self, account: &str) -> String {
        self.run(&format!("kubectl create token {account} --duration=24h"))
            .await
            .ok()
            .trim()
            .to_owned()
    }
}

/// Null if the status has no such condition.
pub fn condition<'a>(status: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = status["conditions"].as_array().into_iter().flatten();
    conditions.find(|condition| condition["type"] == kind).unwrap_or(&Value::Null)
}

fn merged(mut base: Value, mut extra: Value) -> Value {
    base.as_object_mut().unwrap().append(extra.as_object_mut().unwrap());
    base
}
