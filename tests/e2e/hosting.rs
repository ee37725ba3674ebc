//! The hub example under `sojourn host`, behind the chart's gateway.

use crate::Scratch;
use crate::failures::freeze_until_taken;
use crate::support::*;

/// Applies the example with its pod changed, and returns the way in through the gateway.
async fn deploy(space: &Scratch, replicas: usize, change_pod: impl FnOnce(&mut Value)) -> Door {
    let mut objects: Vec<Value> =
        serde_saphyr::from_multiple(&read("deploy/examples/hub/pool.yaml")).unwrap();
    objects[1]["spec"]["replicas"] = replicas.into();
    change_pod(&mut objects[1]["spec"]["template"]["spec"]);
    space.apply(&json!({ "apiVersion": "v1", "kind": "List", "items": objects }).to_string()).await;
    let gateway = json!({ "pool": "rooms", "namespace": space.name, "routes": ["/rooms/{key}"], "anyone": true, "serviceType": "NodePort",
        "tolerations": [{ "operator": "Exists" }], "nodeSelector": { "node-role.kubernetes.io/control-plane": "" } });
    let render = format!(
        "helm template sojourn {} --show-only templates/gateways.yaml --set-json gateways=[{gateway}]",
        checkout("deploy/chart").display()
    );
    space.apply(&space.run(&render).await.ok()).await;
    space.run("kubectl rollout status deployment/rooms-gateway --timeout=2m").await.ok();
    space.until_pods(replicas).await;
    through_node_port(space).await
}

/// The way in to the Service `rooms-gateway`, which has to be of the type NodePort.
pub async fn through_node_port(space: &Scratch) -> Door {
    let node =
        space.list("nodes?labelSelector=node-role.kubernetes.io/control-plane").await[0]["status"]
            ["addresses"][0]["address"]
            .take();
    Door::Gateways(vec![format!(
        "{}:{}",
        node.as_str().unwrap(),
        space.get("services/rooms-gateway").await["spec"]["ports"][0]["nodePort"]
    )])
}

#[tokio::test]
async fn no_socket_notices_a_rollout_a_drain_or_a_scale_in() {
    let space = Scratch::new().await;
    let crowd = Crowd::gather(deploy(&space, 3, |_| {}).await, Dialect::Plain, (20, 3), 200).await;
    space.shake().await;
    crowd.assert_exact().await;
}

#[tokio::test]
async fn with_a_store_a_frozen_node_loses_nothing() {
    let space = Scratch::new().await;
    let door = deploy(&space, 2, |pod| {
        pod["topologySpreadConstraints"] = json!([{ "topologyKey": "kubernetes.io/hostname", "maxSkew": 1, "whenUnsatisfiable": "DoNotSchedule",
            "nodeTaintsPolicy": "Honor", "labelSelector": { "matchLabels": { "app": "rooms" } } }]);
        pod["containers"][0]["args"] =
            json!(["host", "--store=file:///saves", "--save=before-reply", "--", "/hub"]);
        pod["containers"][0]["volumeMounts"]
            .as_array_mut()
            .unwrap()
            .push(json!({ "name": "saves", "mountPath": "/saves" }));
        pod["volumes"]
            .as_array_mut()
            .unwrap()
            .push(json!({ "name": "saves", "hostPath": { "path": "/saves" } }));
    });
    let crowd = Crowd::gather(door.await, Dialect::Plain, (6, 2), 200).await;
    space
        .edit(
            "serverpools/rooms",
            json!({ "migration": { "failoverAfter": "5s", "paused": true } }),
        )
        .await;
    let pods = space.pods("app=rooms").await;
    let node = freeze_until_taken(&space, &pods, 6).await;
    crowd.progress().await;
    drop(node);
    space.until_pods(2).await;
    crowd.progress().await;
    assert!(!crowd.closes().is_empty());
    assert_eq!((crowd.lost().await, space.bereaved().await), (0, vec![]));
}
