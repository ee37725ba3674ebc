//! Stands in for a kubelet where there is no Docker: runs each pod of a namespace as a demo
//! server on a loopback address, and reports on it as a kubelet would.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use http::Method;
use jiff::Timestamp;
use tokio::task::JoinSet;

use super::rooms::{CLIENT_PORT, HANDOFF_PORT};
use super::{RoomServer, Signal, Space, Value, condition, json, loopback};

pub const GATE: &str = "sojourn.dev/accepts-sessions";

/// Runs pods for as long as it exists.
pub struct Kubelet(JoinSet<()>);

struct Container {
    server: RoomServer,
    restarts: u32,
    told_to_stop: bool,
}

impl Kubelet {
    pub async fn start(space: &Space) -> Self {
        let node = json!({ "metadata": { "name": space.name, "labels": { "kubernetes.io/hostname": space.name } } });
        space.request(Method::POST, &space.path("nodes"), &node).await.unwrap();
        let (space, mut running) = (space.clone(), JoinSet::new());
        running.spawn(async move {
            let mut containers = HashMap::new();
            loop {
                // The API server may be away, and every pod can vanish at any moment.
                if let Ok(list) =
                    space.request(Method::GET, &space.path("pods"), &Value::Null).await
                {
                    let mut former = std::mem::take(&mut containers);
                    for pod in list["items"].as_array().unwrap() {
                        let uid = pod["metadata"]["uid"].clone();
                        containers.extend(
                            tend(&space, pod, former.remove(&uid))
                                .await
                                .map(|container| (uid, container)),
                        );
                    }
                }
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        });
        Self(running)
    }
}

async fn tend(space: &Space, pod: &Value, mut container: Option<Container>) -> Option<Container> {
    let name = pod["metadata"]["name"].as_str().unwrap();
    let path = space.path(&format!("pods/{name}"));
    let deleting = pod["metadata"]["deletionTimestamp"].is_string();
    let killed_at = pod["metadata"]["deletionTimestamp"]
        .as_str()
        .map(|time| time.parse::<Timestamp>().unwrap());
    if let Some(running) = container.as_mut()
        && running.server.process.exit_status().is_none()
        && killed_at.is_none_or(|time| Timestamp::now() < time)
    {
        follow_gate(space, pod).await;
        if deleting && !std::mem::replace(&mut running.told_to_stop, true) {
            running.server.process.signal(Signal::SIGTERM);
        }
        return container;
    }
    if deleting {
        let _ = space.request(Method::DELETE, &path, &json!({ "gracePeriodSeconds": 0 })).await;
        return None;
    }
    // A pod that asks for a particular node stays pending, as if no node suited it.
    if pod["spec"]["nodeSelector"].is_object() {
        return None;
    }
    if pod["spec"]["nodeName"].is_null() {
        let binding = json!({ "metadata": { "name": name }, "target": { "name": space.name } });
        space.request(Method::POST, &format!("{path}/binding"), &binding).await.ok()?;
    }
    let token_file = space.file(&format!("{name}.token"));
    if let Some(secret) = pod["spec"]["volumes"][0]["secret"]["secretName"].as_str() {
        let secret = space
            .request(Method::GET, &space.path(&format!("secrets/{secret}")), &Value::Null)
            .await
            .ok()?;
        std::fs::write(
            &token_file,
            serde_json::from_value::<k8s_openapi::ByteString>(secret["data"]["token"].clone())
                .ok()?
                .0,
        )
        .unwrap();
    }
    let (ip, restarts) =
        container.map_or_else(|| (loopback(), 0), |old| (old.server.ip, old.restarts + 1));
    let arguments = pod["spec"]["containers"][0]["args"].as_array().into_iter().flatten();
    let arguments: Vec<_> = arguments.filter_map(Value::as_str).collect();
    let server = RoomServer::start(space, name, ip, &token_file, &arguments).await;
    let mut status =
        running_status(pod["spec"]["containers"][0]["name"].as_str().unwrap(), ip, restarts);
    status["status"]["conditions"] = conditions(pod);
    space.request(Method::PATCH, &format!("{path}/status"), &status).await.ok()?;
    Some(Container { server, restarts, told_to_stop: false })
}

/// Those of a pod whose containers are ready: it is ready itself once its gate, if any, is open.
fn conditions(pod: &Value) -> Value {
    let gate = condition(&pod["status"], GATE);
    let ready = match pod["spec"]["readinessGates"].is_null() || gate["status"] == "True" {
        true => json!({ "type": "Ready", "status": "True" }),
        false => json!({ "type": "Ready", "status": "False", "reason": "ReadinessGatesNotReady" }),
    };
    let all = [ready, json!({ "type": "ContainersReady", "status": "True" }), gate.clone()];
    all.into_iter().filter(Value::is_object).collect()
}

async fn follow_gate(space: &Space, pod: &Value) {
    if condition(&pod["status"], "Ready")["reason"] == "ReadinessGatesNotReady"
        && condition(&pod["status"], GATE)["status"] == "True"
    {
        let path =
            space.path(&format!("pods/{}/status", pod["metadata"]["name"].as_str().unwrap()));
        let _ = space
            .request(Method::PATCH, &path, &json!({ "status": { "conditions": conditions(pod) } }))
            .await;
    }
}

fn running_status(container: &str, ip: Ipv4Addr, restarts: u32) -> Value {
    json!({ "status": {
        "phase": "Running",
        "podIP": ip,
        "podIPs": [{ "ip": ip }],
        "conditions": [{ "type": "Ready", "status": "True" }],
        "containerStatuses": [{ "name": container, "ready": true, "restartCount": restarts, "state": { "running": {} } }],
    } })
}

impl Space {
    /// A ready pod with nothing behind it. Its label is `app: rooms`, plus what `metadata` has.
    pub async fn pod(&self, name: &str, mut metadata: Value, node: Option<&str>) -> Ipv4Addr {
        (metadata["name"], metadata["labels"]["app"]) = (name.into(), "rooms".into());
        let container = json!({ "name": "main", "image": "none", "ports": [{ "name": "clients", "containerPort": 7070 }] });
        let pod = json!({ "metadata": metadata, "spec": { "nodeName": node, "containers": [container] } });
        self.request(Method::POST, &self.path("pods"), &pod).await.unwrap();
        let ip = loopback();
        self.patch(&format!("pods/{name}/status"), running_status("main", ip, 0)).await;
        ip
    }

    /// A pod with a demo server behind it that no kubelet looks after. `spec` may have its
    /// `containers` and `initContainers`, which are all reported as running.
    pub async fn served_pod(&self, name: &str, mut spec: Value, arguments: &[&str]) -> RoomServer {
        if spec["containers"].is_null() {
            spec["containers"] = json!([{ "name": "main", "image": "none" }]);
        }
        let server =
            RoomServer::start(self, name, loopback(), &self.token_file().await, arguments).await;
        let pod =
            json!({ "metadata": { "name": name, "labels": { "app": "rooms" } }, "spec": spec });
        self.request(Method::POST, &self.path("pods"), &pod).await.unwrap();
        self.patch(&format!("pods/{name}/status"), running_status("main", server.ip, 0)).await;
        self.until_status(&format!("servers/{name}"), |status| {
            status["phase"] == "Ready" || status["phase"] == "Draining"
        })
        .await;
        server
    }

    /// Creates the pool `rooms` for pods with a handoff, and with whatever else `spec` has.
    pub async fn pod_pool(&self, mut spec: Value) {
        (spec["selector"], spec["port"]) =
            (json!({ "matchLabels": { "app": "rooms" } }), CLIENT_PORT.into());
        spec["migration"]["handoff"] = json!({ "port": HANDOFF_PORT });
        self.pool(spec).await;
    }

    /// Gives the pods of the Deployment `rooms` other arguments, which starts a rollout.
    pub async fn roll_out(&self, arguments: &[&str]) {
        let patch = json!([{ "op": "replace", "path": "/spec/template/spec/containers/0/args", "value": arguments }]);
        self.run(&format!("kubectl patch deployment rooms --type=json -p {patch}")).await.ok();
    }

    /// The sessions whose status says that they have lost their state.
    pub async fn bereaved(&self) -> Vec<String> {
        let sessions = self.list("sessions").await;
        let lost = sessions
            .iter()
            .filter(|session| condition(&session["status"], "StateLost")["status"] == "True");
        lost.map(|session| session["metadata"]["name"].as_str().unwrap().to_owned()).collect()
    }

    pub async fn set_ready(&self, pod: &str, ready: bool) {
        let conditions =
            json!([{ "type": "Ready", "status": if ready { "True" } else { "False" } }]);
        self.patch(
            &format!("pods/{pod}/status"),
            json!({ "status": { "conditions": conditions } }),
        )
        .await;
    }

    /// The names of the pods that are not being deleted.
    pub async fn pods(&self, selector: &str) -> Vec<String> {
        let pods = self.list(&format!("pods?labelSelector={selector}")).await;
        let staying = pods
            .iter()
            .map(|pod| &pod["metadata"])
            .filter(|metadata| metadata["deletionTimestamp"].is_null());
        staying.map(|metadata| metadata["name"].as_str().unwrap().to_owned()).collect()
    }

    /// Applies `deploy/examples/fleet.yaml` with its pool called `rooms`, and waits for its one pod.
    pub async fn deploy_fleet(&self) {
        self.apply(&super::read("deploy/examples/fleet.yaml").replace("follower", "rooms")).await;
        self.until_ready_servers(1).await;
    }

    /// Waits until the fleet's only pod is at `site`.
    pub async fn until_fleet_at(&self, site: &str) {
        let sites = async || {
            self.list("pods?labelSelector=app=rooms")
                .await
                .iter()
                .map(|pod| pod["metadata"]["labels"]["sojourn.dev/site"].clone())
                .collect::<Vec<_>>()
        };
        super::until(&format!("the pod is at {site}"), sites, |sites| *sites == [site]).await;
    }

    /// Makes the pool of [`deploy_rooms`](Self::deploy_rooms) pack its pods, and scale their Deployment.
    pub async fn pack_and_scale(&self, capacity: usize) {
        let scaling = json!({ "workload": { "kind": "Deployment", "name": "rooms" }, "spare": 1, "maxReplicas": 12, "shrinkAfter": "5s" });
        self.edit("serverpools/rooms", json!({ "capacity": capacity, "placement": { "algorithm": "CPRConstant" }, "scaling": scaling })).await;
    }

    /// Applies `deploy/examples/rooms.yaml` without its Sessions.
    pub async fn deploy_rooms(&self) {
        let example = super::read("deploy/examples/rooms.yaml");
        self.apply(
            &example
                .split("---\n")
                .filter(|object| !object.contains("kind: Session"))
                .collect::<Vec<_>>()
                .join("---\n"),
        )
        .await;
    }
}
