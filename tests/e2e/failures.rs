//! Pods and nodes die, and the loss is reported.

use std::process::Command;

use crate::Scratch;
use crate::support::*;

async fn node_of(space: &Space, pod: &str) -> String {
    space.get(&format!("pods/{pod}")).await["spec"]["nodeName"].as_str().unwrap().to_owned()
}

fn docker(arguments: &[&str]) -> Command {
    let mut docker = tool("docker");
    docker.args(arguments);
    docker
}

/// Signals the one process of `pod`, by its id on its node.
async fn signal(space: &Space, pod: &str, signal: &str) {
    signal_in(&node_of(space, pod).await, pod, signal).await;
}

async fn signal_in(node: &str, hostname: &str, signal: &str) {
    let kill = r#"kill -s "$1" "$(grep -lz "^HOSTNAME=$0$" /proc/[0-9]*/environ 2>/dev/null | cut -d/ -f3)""#;
    run(docker(&["exec", node, "sh", "-c", kill, hostname, signal]), "").await.ok();
}

#[tokio::test]
async fn a_container_that_restarts_and_a_pod_that_vanishes_have_their_loss_reported() {
    let space = Scratch::with_pool().await;
    let writers = space.fill(9).await;
    let pods = space.pods("app=rooms").await;

    signal(&space, &pods[0], "KILL").await;
    until("three rooms are reported", async || space.bereaved().await, |rooms| rooms.len() == 3)
        .await;
    space.until_pods(3).await;

    // Stopped first, or it would hand its rooms over even in the moment that a forced delete leaves.
    signal(&space, &pods[1], "STOP").await;
    let doomed = space.census().await[&pods[1]];
    space.run(&format!("kubectl delete pod {} --force", pods[1])).await.ok();
    until(
        "the loss is counted",
        async || space.metric("sojourn_state_lost_total").await,
        |lost| *lost == 3.0 + doomed as f64,
    )
    .await;
    space.until_pods(3).await;
    let damaged = writers.progress().await.damaged_rooms;
    let reported = space.bereaved().await;
    assert!(
        damaged.len() >= 3 && damaged.iter().all(|room| reported.contains(room)),
        "{damaged:?} were damaged, {reported:?} reported"
    );
    space.until_event(&reported[0], "StateLost").await;
}

#[tokio::test]
async fn a_sidecar_that_declares_the_ports_and_crashes_costs_no_state() {
    let space = Scratch::with_pool().await;
    let writers = space.fill(6).await;
    let template = space.get("deployments/rooms").await["spec"]["template"].take();
    let mut server = template["spec"]["containers"][0].clone();
    let sidecar = json!({
        "name": "proxy", "image": server["image"], "ports": server["ports"].take(),
        "args": ["serve", "--listen=0.0.0.0:8070", "--handoff-listen=0.0.0.0:8071"],
        "env": [{ "name": "HOSTNAME", "value": "pair-proxy" }],
    });
    server["readinessProbe"] = Value::Null;
    let mut pod = json!({ "apiVersion": "v1", "kind": "Pod", "metadata": { "name": "pair", "labels": { "app": "rooms" } }, "spec": template["spec"] });
    pod["spec"]["containers"] = json!([sidecar, server]);
    space.apply(&pod.to_string()).await;
    space.until_reason("servers/pair", "Ready", "Ready").await;
    space.run("sojourn move room-0 --to pair").await.ok();

    signal_in(&node_of(&space, "pair").await, "pair-proxy", "KILL").await;
    let restarted = |status: &Value| {
        status["containerStatuses"][0]["restartCount"] == 1
            && condition(status, "Ready")["status"] == "True"
    };
    space.until_status("pods/pair", restarted).await;
    writers.assert_intact().await;
    assert_eq!(space.bereaved().await, [""; 0]);
}

/// Thaws a node whatever becomes of the test.
pub struct Frozen(String);

/// Freezes the node of the first pod, and waits until the second has all `rooms`.
pub async fn freeze_until_taken(space: &Space, pods: &[String], rooms: usize) -> Frozen {
    let node = Frozen(node_of(space, &pods[0]).await);
    run(docker(&["pause", &node.0]), "").await.ok();
    let taken = async || space.census().await.get(&pods[1]).copied();
    until_within(seconds(180), "the rooms are taken", taken, |taken| *taken == Some(rooms)).await;
    node
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = docker(&["unpause", &self.0]).output();
    }
}

#[tokio::test]
async fn a_frozen_node_loses_its_rooms_and_gives_them_up_when_it_is_back() {
    let space = Scratch::with_pool().await;
    let spread = json!({ "topologyKey": "kubernetes.io/hostname", "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule",
        "nodeTaintsPolicy": "Honor", "matchLabelKeys": ["pod-template-hash"], "labelSelector": { "matchLabels": { "app": "rooms" } } });
    space.edit("deployments/rooms", json!({ "replicas": 2, "template": { "spec": { "topologySpreadConstraints": [spread] } } })).await;
    space
        .edit(
            "serverpools/rooms",
            json!({ "migration": { "failoverAfter": "5s", "paused": true } }),
        )
        .await;
    space.run("kubectl rollout status deployment/rooms --timeout=3m").await.ok();
    space.until_pods(2).await;
    let writers = space.fill(10).await;
    let pods = space.pods("app=rooms").await;

    let node = freeze_until_taken(&space, &pods, 10).await;
    assert_eq!(space.bereaved().await.len(), 5);
    drop(node);

    // The API server keeps the Authorization header for itself, so ask as a client would.
    let taken = space.bereaved().await;
    for room in &taken {
        let path = space.path(&format!("pods/{}:7070/proxy/rooms/{room}", pods[0]));
        let request = || http::Request::get(&path).body(kube::client::Body::empty()).unwrap();
        let ask = async || space.client.send(request()).await.unwrap().status();
        until("the old owner has let go", ask, |status| *status == 421).await;
    }
    space.until_pods(2).await;
    assert_eq!(writers.progress().await.damaged_rooms, taken);
}
