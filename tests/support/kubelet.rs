//! Stands in for a kubelet where there is no Docker: runs each pod of a namespace as a demo
//! server on a loopback address, and reports on it as a kubelet would.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use http::Method;
use tokio::task::JoinSet;

use super::{RoomServer, Signal, Space, Value, json, loopback};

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
    if let Some(running) = container.as_mut()
        && running.server.process.exit_status().is_none()
    {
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
    let server = RoomServer::start(space, name, ip, &token_file, &[]).await;
    let status =
        running_status(pod["spec"]["containers"][0]["name"].as_str().unwrap(), ip, restarts);
    space.request(Method::PATCH, &format!("{path}/status"), &status).await.ok()?;
    Some(Container { server, restarts, told_to_stop: false })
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
