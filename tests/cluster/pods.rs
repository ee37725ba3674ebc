//! Pods become Servers, and what happens to a pod happens to its sessions.

use http::Method;

use crate::support::*;

async fn pool_of_pods(space: &Space, migration: Value) {
    let placement = json!({ "algorithm": "DTrackF" });
    space.pool(json!({ "selector": { "matchLabels": { "app": "rooms" } }, "port": "clients", "placement": placement, "migration": migration })).await;
}

#[tokio::test]
async fn a_server_follows_its_pod_and_keeps_what_the_user_set() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let node = json!({ "metadata": { "name": space.name, "labels": { "topology.kubernetes.io/zone": "zone-a" } } });
    space.request(Method::POST, &space.path("nodes"), &node).await.unwrap();
    pool_of_pods(&space, json!({})).await;
    let ip = space.pod("one", json!({ "labels": { "gpu": "yes" } }), Some(&space.name)).await;
    space.session("render", json!({ "serverSelector": { "matchLabels": { "gpu": "yes" } } })).await;
    assert_eq!(space.until_on("render", "one").await["address"], format!("{ip}:7070"));
    let server = space.get("servers/one").await;
    assert_eq!(server["spec"], json!({ "pool": "rooms", "podName": "one", "site": "zone-a" }));
    assert_eq!(
        server["metadata"]["ownerReferences"][0]["uid"],
        space.get("pods/one").await["metadata"]["uid"]
    );

    space
        .patch(
            "servers/one",
            json!({ "metadata": { "labels": { "mine": "yes" } }, "spec": { "cordon": true } }),
        )
        .await;
    let overrides = json!({ "sojourn.dev/capacity": "7.5", "sojourn.dev/location": "50.11, 8.68" });
    space.patch("pods/one", json!({ "metadata": { "labels": { "gpu": null, "sojourn.dev/site": "fra" }, "annotations": overrides } })).await;
    let server = until(
        "the Server follows",
        async || space.get("servers/one").await,
        |server| server["spec"]["site"] == "fra",
    )
    .await;
    let expected = json!({ "pool": "rooms", "podName": "one", "site": "fra", "capacity": 7.5, "location": { "lat": 50.11, "lon": 8.68 }, "cordon": true });
    assert_eq!(server["spec"], expected);
    let labels = ["app", "mine", "gpu"].map(|key| server["metadata"]["labels"][key].as_str());
    assert_eq!(labels, [Some("rooms"), Some("yes"), None]);

    space.pod("two", json!({ "labels": { "gpu": "yes" } }), None).await;
    assert_eq!(space.until_on("render", "two").await["lastMove"]["reason"], "Unselected");
    space
        .patch(
            "pods/two",
            json!({ "metadata": { "annotations": { "sojourn.dev/capacity": "lots" } } }),
        )
        .await;
    assert!(
        space.until_reason("servers/two", "Ready", "InvalidOverride").await.contains("\"lots\"")
    );

    space.delete("servers/two").await;
    space.until_reason("servers/two", "Ready", "InvalidOverride").await;
    assert_eq!(space.moves().await, 1, "deleting a pod's Server disturbs none of its sessions");
}

#[tokio::test]
async fn deletion_a_node_cordon_and_a_lost_label_each_drain_a_pod() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let node = format!("nodes/{}", space.name);
    space
        .request(Method::POST, &space.path("nodes"), &json!({ "metadata": { "name": space.name } }))
        .await
        .unwrap();
    pool_of_pods(&space, json!({})).await;
    space.pod("deleted", json!({}), Some("elsewhere")).await;
    space.session("nomad", json!({})).await;
    space.until_on("nomad", "deleted").await;

    space.pod("cordoned", json!({}), Some(&space.name)).await;
    space.delete("pods/deleted").await;
    space.until_on("nomad", "cordoned").await;
    space.pod("relabelled", json!({}), None).await;
    space.edit(&node, json!({ "unschedulable": true })).await;
    space.until_on("nomad", "relabelled").await;
    space.pod("last", json!({}), None).await;
    space
        .patch("pods/relabelled", json!({ "metadata": { "labels": { "app": "debugging" } } }))
        .await;
    let status = space.until_on("nomad", "last").await;
    assert_eq!((&status["moves"], condition(&status, "StateLost")), (&json!(3), &Value::Null));
    until("the Server is removed", async || space.get("servers/relabelled").await, Value::is_null)
        .await;
}

#[tokio::test]
async fn a_restart_or_a_new_pod_of_the_same_name_is_another_server() {
    let space = Space::new().await;
    let operator = space.operator().await;
    pool_of_pods(&space, json!({})).await;
    space.pod("only", json!({}), None).await;
    space.session("victim", json!({})).await;
    space.until_on("victim", "only").await;

    let restarted =
        json!([{ "name": "main", "ready": true, "restartCount": 1, "state": { "running": {} } }]);
    space.patch("pods/only/status", json!({ "status": { "containerStatuses": restarted } })).await;
    space.until_reason("sessions/victim", "StateLost", "ServerGone").await;
    assert_eq!(space.until_on("victim", "only").await["stateEpoch"], 2);

    space.delete("pods/only").await;
    space.until_reason("sessions/victim", "Ready", "NoServers").await;
    let ip = space.pod("only", json!({}), None).await;
    assert_eq!(space.until_on("victim", "only").await["address"], format!("{ip}:7070"));
    operator.until_metric("sojourn_state_lost_total", |lost| lost == 2.0).await;
    space.until_event("victim", "StateLost").await;
}

#[tokio::test]
async fn one_unready_pod_is_failed_over_but_all_at_once_are_not() {
    let space = Space::new().await;
    let operator = space.operator().await;
    pool_of_pods(&space, json!({ "failoverAfter": "3s" })).await;
    let pods = ["a", "b", "c", "d", "e"];
    for pod in pods {
        space.pod(pod, json!({}), None).await;
    }
    space.until_ready_servers(5).await;
    space.rooms(0..10, json!({})).await;
    space.until_placed().await;

    futures::future::join_all(pods.map(|pod| space.set_ready(pod, false))).await;
    space.until_reason("serverpools/rooms", "FailoverHeld", "MostServersUnready").await;
    assert_eq!(operator.until_metric("sojourn_failover_held", |held| held == 1.0).await, 1.0);
    // The first to come back must not be given everybody else's sessions.
    space.set_ready("a", true).await;
    assert_eq!(stays("the moves", seconds(5), async || space.moves().await).await, 0);

    futures::future::join_all(["b", "c", "d"].map(|pod| space.set_ready(pod, true))).await;
    operator.until_metric("sojourn_state_lost_total ServerUnready", |lost| lost == 2.0).await;
    assert!(!space.until_placed().await.contains_key("e") && space.moves().await == 2);
}

#[tokio::test]
async fn a_pod_belongs_to_one_pool() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    pool_of_pods(&space, json!({})).await;
    space.pod("shared", json!({}), None).await;
    space.until_ready_servers(1).await;
    space.create("ServerPool", "rival", json!({ "selector": {}, "port": 80 })).await;
    assert!(
        space.until_reason("serverpools/rival", "PodLeftOut", "NameTaken").await.contains("shared")
    );
    space.delete("serverpools/rooms").await;
    space.until_status("serverpools/rival", |status| status["readyServers"] == 1).await;
}

#[tokio::test]
async fn scale_in_takes_the_emptiest_pod_and_a_pinned_one_is_labelled() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let _kubelet = Kubelet::start(&space).await;
    space.deploy_rooms().await;
    space.until_ready_servers(3).await;
    let pods = space.pods("app=rooms").await;
    // Left to itself, a ReplicaSet would not pick by this.
    space.edit(&format!("servers/{}", pods[1]), json!({ "cordon": true })).await;
    space.until_ready_servers(2).await;
    space.rooms(0..6, json!({})).await;
    space.session("final", json!({ "movable": "Never" })).await;
    let pinned = space.until_status("sessions/final", |status| status["server"].is_string()).await
        ["server"]
        .clone();
    until(
        "the pinned pod is labelled",
        async || space.pods("sojourn.dev/pinned").await,
        |pods| json!(pods) == json!([pinned]),
    )
    .await;
    for pod in [&pods[0], &pods[2]] {
        let cost = async || {
            space.get(&format!("pods/{pod}")).await["metadata"]["annotations"]["controller.kubernetes.io/pod-deletion-cost"].clone()
        };
        until("the pod has a deletion cost", cost, Value::is_string).await;
    }
    space.edit("deployments/rooms", json!({ "replicas": 2 })).await;
    until(
        "the empty pod goes",
        async || space.pods("app=rooms").await,
        |left| *left == [pods[0].clone(), pods[2].clone()],
    )
    .await;
    assert_eq!(space.moves().await, 0);

    space.delete("sessions/final").await;
    until("the label goes", async || space.pods("sojourn.dev/pinned").await, Vec::is_empty).await;
}

#[tokio::test]
async fn beside_an_injected_proxy_only_the_applications_restart_is_a_loss() {
    let plain = |name| json!({ "name": name, "image": "none" });
    let metered = json!({ "name": "mesh", "image": "none", "ports": [{ "containerPort": 15090 }] });
    let native = json!({ "name": "mesh", "image": "none", "restartPolicy": "Always" });
    let marked = json!({ "kubectl.kubernetes.io/default-container": "app" });
    let layouts = [
        (json!({ "containers": [plain("app"), plain("istio-proxy")] }), json!({})),
        (json!({ "containers": [plain("linkerd-proxy"), plain("app")] }), json!({})),
        (json!({ "containers": [metered, plain("app")] }), json!({})),
        (json!({ "containers": [plain("mesh"), plain("app")] }), marked),
        (json!({ "containers": [plain("app")], "initContainers": [native] }), json!({})),
    ];
    let space = Space::new().await;
    let operator = space.operator().await;
    space.pool(json!({ "selector": { "matchLabels": { "app": "rooms" } }, "port": 7070 })).await;
    for (number, (spec, annotations)) in layouts.iter().enumerate() {
        let name = format!("pod-{number}");
        let labels = json!({ "app": "rooms", "pod": name });
        let metadata = json!({ "name": name, "labels": labels, "annotations": annotations });
        let pod = json!({ "metadata": metadata, "spec": spec });
        space.request(Method::POST, &space.path("pods"), &pod).await.unwrap();
        let ip = loopback();
        let report = async |of_app: u32, of_proxy: u32, is_ready: bool| {
            let statuses = |containers: &Value| -> Value {
                let status = |container: &Value| {
                    let restarts = if container["name"] == "app" { of_app } else { of_proxy };
                    json!({ "name": container["name"], "restartCount": restarts, "state": { "running": {} } })
                };
                containers.as_array().into_iter().flatten().map(status).collect()
            };
            let status = json!({
                "phase": "Running",
                "podIP": ip,
                "conditions": [{ "type": "Ready", "status": if is_ready { "True" } else { "False" } }],
                "containerStatuses": statuses(&spec["containers"]),
                "initContainerStatuses": statuses(&spec["initContainers"]),
            });
            space.patch(&format!("pods/{name}/status"), json!({ "status": status })).await;
        };
        report(0, 0, true).await;
        space.session(&name, json!({ "serverSelector": { "matchLabels": labels } })).await;
        space.until_on(&name, &name).await;

        report(0, 1, false).await;
        space.until_reason(&format!("servers/{name}"), "Ready", "PodNotReady").await;
        report(0, 1, true).await;
        space.until_reason(&format!("servers/{name}"), "Ready", "Ready").await;
        assert_eq!(space.bereaved().await.len(), number, "{spec}");

        report(1, 1, true).await;
        space.until_reason(&format!("sessions/{name}"), "StateLost", "ServerGone").await;
    }
    operator.until_metric("sojourn_state_lost_total", |lost| lost == 5.0).await;
}
