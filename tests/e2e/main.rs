//! What needs a kubelet, the images or the chart: run by `make e2e`, on kind, one test at a time.

#![allow(clippy::unwrap_used, clippy::panic, reason = "the tests' helpers fail by panicking too")]

#[path = "../support/mod.rs"]
mod support;

mod failures;
mod fleet;
mod hosting;
mod init;
mod installation;
mod rollouts;
mod scaling;

use std::path::PathBuf;

use support::*;

fn kubeconfig() -> PathBuf {
    std::env::var_os("KUBECONFIG").expect("run this with `make e2e`").into()
}

/// A namespace that is deleted with everything in it when the test ends.
struct Scratch(Space);

impl Scratch {
    async fn new() -> Self {
        Self(Space::on(&kubeconfig()).await)
    }

    /// With the `rooms` example at three ready pods. One that is deleted while it starts can miss
    /// its SIGTERM, so change the Deployment only after this.
    async fn with_pool() -> Self {
        let space = Self::new().await;
        space.deploy_rooms().await;
        space.until_pods(3).await;
        space
    }

    /// Makes `rooms` rooms, and starts a pod that writes to them all.
    async fn fill(&self, rooms: usize) -> Writers {
        self.rooms(0..rooms, json!({})).await;
        self.until_placed().await;
        self.write_to(rooms).await
    }

    async fn write_to(&self, rooms: usize) -> Writers {
        self.account("writers", "get").await;
        let line = format!(
            "load --lookup=http://sojourn.sojourn-system --namespace={} --rooms={rooms} --interval=1000 --listen=0.0.0.0:7000",
            self.name
        );
        let spec = json!({
            "serviceAccountName": "writers",
            "terminationGracePeriodSeconds": 0,
            "tolerations": [{ "operator": "Exists" }],
            "nodeSelector": { "node-role.kubernetes.io/control-plane": "" },
            "containers": [{ "name": "load", "image": "localhost/sojourn-demo:dev", "args": line.split(' ').collect::<Vec<_>>() }],
        });
        self.apply(&json!({ "apiVersion": "v1", "kind": "Pod", "metadata": { "name": "writers" }, "spec": spec }).to_string()).await;
        let writers = Writers::InCluster(self.0.clone());
        writers.progress().await;
        writers
    }

    /// Waits until the pool has just `count` pods, all ready, and every session is at rest.
    async fn until_pods(&self, count: usize) {
        let look = async || {
            (
                self.list("pods?labelSelector=app=rooms").await.len(),
                self.status("serverpools/rooms").await["readyServers"].clone(),
            )
        };
        until_within(seconds(180), &format!("there are {count} pods"), look, |(pods, ready)| {
            *pods == count && *ready == count
        })
        .await;
        self.until_placed().await;
    }

    /// Calls the demo server in the pod that has `room`.
    async fn call_room(
        &self,
        method: http::Method,
        room: &str,
        suffix: &str,
        body: &Value,
    ) -> kube::Result<String> {
        let pod =
            self.status(&format!("sessions/{room}")).await["server"].as_str().unwrap().to_owned();
        let request = http::Request::builder()
            .method(method)
            .uri(self.path(&format!("pods/{pod}:7070/proxy/rooms/{room}{suffix}")));
        self.client
            .request_text(
                request
                    .header("content-type", "application/json")
                    .body(body.to_string().into_bytes())
                    .unwrap(),
            )
            .await
    }

    /// A metric of this namespace, summed over the operator's replicas.
    async fn metric(&self, query: &str) -> f64 {
        let home = Space::named(&kubeconfig(), "sojourn-system").await;
        let mut sum = 0.0;
        for pod in home.pods("app.kubernetes.io/name=sojourn").await {
            let text = home
                .run(&format!(
                    "kubectl get --raw {}",
                    home.path(&format!("pods/{pod}:8080/proxy/metrics"))
                ))
                .await
                .ok();
            sum += Metrics::parse(&text).sum(&format!("{query} {}", self.name));
        }
        sum
    }
}

impl std::ops::Deref for Scratch {
    type Target = Space;

    fn deref(&self) -> &Space {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self
                .command("kubectl")
                .args(["get", "pods,servers", "-o", "wide", "-n", &self.name])
                .status();
            let _ = self
                .command("kubectl")
                .args(
                    "logs -n sojourn-system -l app.kubernetes.io/name=sojourn --tail 15".split(' '),
                )
                .status();
        }
        // With no pool, nothing would empty the pods, and they would wait out their grace period.
        for line in [
            "delete deployments,statefulsets --all --wait=false",
            "delete pods --all --force --wait=false",
        ] {
            let _ = self.command("kubectl").args(line.split(' ')).args(["-n", &self.name]).output();
        }
        let _ = self
            .command("kubectl")
            .args(["delete", "namespace", &self.name, "--wait=false"])
            .output();
    }
}
