//! Rollouts that would do harm, and rollouts that are undone.

use http::Method;

use crate::support::*;

async fn deployed(space: &Space) -> (Operator, Kubelet) {
    let running = (space.operator().await, Kubelet::start(space).await);
    space.deploy_rooms().await;
    space.until_ready_servers(3).await;
    running
}

async fn gate_reasons(space: &Space) -> Vec<Value> {
    let pods = space.list("pods").await;
    let staying = pods.iter().filter(|pod| pod["metadata"]["deletionTimestamp"].is_null());
    staying.map(|pod| condition(&pod["status"], GATE)["reason"].clone()).collect()
}

#[tokio::test]
async fn the_gate_holds_a_revision_that_cannot_take_a_room_over_and_passes_one_that_can() {
    let space = Space::new().await;
    let (operator, _kubelet) = deployed(&space).await;
    space.rooms(0..40, json!({})).await;
    let writers = space.writers(&[&operator], 40, 200).await;
    space.hold_and_undo_a_bad_rollout(&writers).await;

    space.edit("serverpools/rooms", json!({ "migration": { "paused": true } })).await;
    space.restart("deployment/rooms").await;
    assert_eq!(gate_reasons(&space).await[0], "TookOverSession");
    writers.assert_intact().await;
}

#[tokio::test]
async fn the_gate_opens_when_every_session_is_pinned_and_waits_for_an_operator() {
    let space = Space::new().await;
    let (operator, _kubelet) = deployed(&space).await;
    space.rooms(0..3, json!({ "movable": "Never" })).await;
    space.until_placed().await;
    drop(operator);
    space.run("kubectl rollout restart deployment/rooms").await.ok();
    until(
        "a new pod is there",
        async || gate_reasons(&space).await,
        |reasons| reasons.contains(&Value::Null),
    )
    .await;
    assert_eq!(stays("the pods", seconds(1), async || space.list("pods").await.len()).await, 4);
    let _operator = space.operator().await;
    space.run("kubectl rollout status deployment/rooms --timeout=90s").await.ok();
    assert_eq!(gate_reasons(&space).await, ["NothingToTakeOver"; 3]);
}

#[tokio::test]
async fn a_gated_pod_that_no_pool_selects_is_told_so() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pod_pool(json!({})).await;
    let spec = json!({ "readinessGates": [{ "conditionType": GATE }], "containers": [{ "name": "main", "image": "none" }] });
    let pod = json!({ "metadata": { "name": "typo", "labels": { "app": "roms" } }, "spec": spec });
    space.request(Method::POST, &space.path("pods"), &pod).await.unwrap();
    assert!(space.until_reason("pods/typo", GATE, "NoPool").await.contains("selector"));
}

#[tokio::test]
async fn a_full_stateful_set_warns_and_with_overflow_loses_nothing() {
    let space = Space::new().await;
    let (operator, _kubelet) = (space.operator().await, Kubelet::start(&space).await);
    space.deploy_rooms_as_stateful_set().await;
    space.rooms(0..30, json!({})).await;
    space.roll_a_full_stateful_set_with_overflow(&space.writers(&[&operator], 30, 200).await).await;
}

/// No controller acts on these objects, so each stays half way for as long as the test needs.
#[tokio::test]
async fn after_an_undo_new_sessions_go_to_the_revision_that_stays() {
    let plane = ControlPlane::bare().await;
    plane.install_crds().await;
    for (workload, label, annotation) in [
        ("Deployment", "pod-template-hash", Some("deployment.kubernetes.io/revision")),
        ("Rollout", "rollouts-pod-template-hash", Some("rollout.argoproj.io/revision")),
        ("StatefulSet", "controller-revision-hash", None),
        ("DaemonSet", "controller-revision-hash", None),
    ] {
        let space = Space::on(&plane.kubeconfig()).await;
        let _operator = space.operator().await;
        space.pool(json!({ "selector": {}, "port": 7070, "migration": { "paused": true } })).await;
        let number = async |hash: &str, number: u32| {
            let (name, labels) = (format!("web-{hash}"), json!({ label: hash }));
            let template = json!({ "metadata": { "labels": labels }, "spec": { "containers": [{ "name": "main", "image": "none" }] } });
            let object = match annotation {
                Some(key) => {
                    json!({ "kind": "ReplicaSet", "apiVersion": "apps/v1", "metadata": { "name": name, "annotations": { key: number.to_string() } },
                    "spec": { "selector": { "matchLabels": labels }, "template": template } })
                }
                None => {
                    json!({ "kind": "ControllerRevision", "apiVersion": "apps/v1", "metadata": { "name": name }, "revision": number, "data": {} })
                }
            };
            space.apply(&object.to_string()).await;
        };
        for (hash, revision) in [("good", 1), ("bad", 2)] {
            number(hash, revision).await;
            let (kind, owner) = if annotation.is_some() {
                ("ReplicaSet", format!("web-{hash}"))
            } else {
                (workload, "web".to_owned())
            };
            let owner = json!({ "apiVersion": "apps/v1", "kind": kind, "name": owner, "uid": "1", "controller": true });
            let value =
                if workload == "StatefulSet" { format!("web-{hash}") } else { hash.to_owned() };
            space
                .pod(hash, json!({ "labels": { label: value }, "ownerReferences": [owner] }), None)
                .await;
        }
        space.until_reason("servers/good", "Ready", "Outdated").await;
        number("good", 3).await;
        space.until_reason("servers/bad", "Ready", "Outdated").await;
        space.rooms(0..4, json!({})).await;
        space.until_census(&[("good", 4)]).await;
    }
}

/// Kubernetes has no readiness to take from such a pod, so its status never changes again.
#[tokio::test]
async fn a_node_that_dies_before_its_pod_is_through_the_gate_still_loses_its_rooms() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pod_pool(json!({ "migration": { "failoverAfter": "1s", "paused": true } })).await;
    let a =
        space.served_pod("a", json!({ "readinessGates": [{ "conditionType": GATE }] }), &[]).await;
    space.rooms(0..2, json!({})).await;
    space.until_census(&[("a", 2)]).await;
    let _b = space.served_pod("b", json!({}), &[]).await;
    let conditions = json!([
        { "type": "Ready", "status": "False", "reason": "ReadinessGatesNotReady" },
        { "type": "ContainersReady", "status": "True" },
        { "type": GATE, "status": "True" },
    ]);
    space.patch("pods/a/status", json!({ "status": { "conditions": conditions } })).await;
    a.process.signal(Signal::SIGSTOP);
    space.until_census(&[("b", 2)]).await;
    assert_eq!(space.bereaved().await.len(), 2);
}
