//! What is in `deploy/`, as far as it can be tried without a kubelet.

use crate::support::*;

#[tokio::test]
async fn the_plain_manifest_is_what_the_chart_renders() {
    let mut render = tool("sh");
    render.arg(checkout("deploy/render"));
    assert!(
        run(render, "").await.ok() == read("deploy/sojourn.yaml"),
        "deploy/sojourn.yaml is stale: run `make generate`"
    );
    let plane = ControlPlane::shared().await;
    let applied =
        plane.kubectl(&["apply", "-f", checkout("deploy/sojourn.yaml").to_str().unwrap()]).await;
    assert!(
        applied.succeeded && applied.err.is_empty(),
        "it has to meet the restricted profile with no warning: {applied:?}"
    );
}

#[tokio::test]
async fn every_option_of_the_chart_renders_valid_objects() {
    let space = Space::new().await;
    let options = "serviceMonitor.enabled=true,serviceMonitor.labels.team=a,prometheusRule.enabled=true,dashboard.enabled=true,\
                   networkPolicy.enabled=true,networkPolicy.from[0].ipBlock.cidr=10.0.0.0/8,tls.secretName=tls,\
                   allowCidrs={10.0.0.0/8},poolSelector=tier,priorityClassName=high,imagePullSecrets[0].name=pull";
    let rendered = space
        .run(&format!("helm template all {} --set {options}", checkout("deploy/chart").display()))
        .await
        .ok();
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
    let (foreign, native): (Vec<_>, Vec<_>) =
        objects.into_iter().partition(|object| object["apiVersion"] == "monitoring.coreos.com/v1");
    assert_eq!(foreign.len(), 2);
    let rules: Value = serde_saphyr::from_str(&read("deploy/chart/files/rules.yaml")).unwrap();
    assert!(
        foreign.iter().any(|object| object["spec"] == rules)
            && foreign.iter().any(|object| object["metadata"]["labels"]["team"] == "a")
    );
    let list = json!({ "apiVersion": "v1", "kind": "List", "items": native });
    let applied =
        space.run_with("kubectl apply --dry-run=server -f -", &list.to_string()).await.ok();
    assert!(applied.contains("networkpolicy") && applied.contains("configmap"), "{applied}");
}

#[tokio::test]
async fn a_gateway_of_the_chart_runs_with_its_arguments_and_may_report_through_the_network_policy()
{
    let space = Space::new().await;
    let gateway = json!({
        "pool": "rooms", "namespace": space.name, "routes": ["/{key}"], "anyone": true, "site": "west",
        "passKeyless": true, "allowOrigins": ["https://app.example"], "trustedProxies": ["private", "192.0.2.0/24"],
        "keepAliveTimeout": "620s", "shutdownDelaySeconds": 60,
    });
    let chart = checkout("deploy/chart");
    let values = format!("--set networkPolicy.enabled=true --set-json gateways=[{gateway}]");
    let rendered = space.run(&format!("helm template all {} {values}", chart.display())).await.ok();
    space.run_with("kubectl apply --dry-run=server -f -", &rendered).await.ok();
    let objects: Vec<Value> = serde_saphyr::from_multiple(&rendered).unwrap();
    let spec = |kind: &str, name: &str| {
        let is_it = |object: &&Value| object["kind"] == kind && object["metadata"]["name"] == name;
        &objects.iter().find(is_it).unwrap()["spec"]
    };
    let pod = &spec("Deployment", "rooms-gateway")["template"];
    let peer = json!({
        "namespaceSelector": { "matchLabels": { "kubernetes.io/metadata.name": space.name } },
        "podSelector": { "matchLabels": pod["metadata"]["labels"] },
    });
    assert_eq!(spec("NetworkPolicy", "all")["ingress"][0]["from"][1], peer);
    assert_eq!(pod["spec"]["terminationGracePeriodSeconds"], 85);

    let arguments = pod["spec"]["containers"][0]["args"].as_array().unwrap();
    let arguments = arguments.iter().map(|argument| argument.as_str().unwrap());
    let given_by_harness = ["gateway", "--metrics-listen=:9090", "--anyone"];
    let arguments: Vec<_> = arguments.filter(|it| !given_by_harness.contains(it)).collect();
    for argument in ["--keep-alive-timeout=620s", "--shutdown-delay=60s", "--pass-keyless"] {
        assert!(arguments.contains(&argument), "{arguments:?}");
    }
    space.gateway(&arguments).await;
}

#[tokio::test]
async fn under_the_charts_rights_for_one_namespace_every_example_works() {
    let space = Space::new().await;
    let home = Space::new().await;
    let plane = ControlPlane::shared().await;
    let chart = checkout("deploy/chart");
    home.run(&format!(
        "helm install narrow {} --skip-crds --set watchNamespace={}",
        chart.display(),
        space.name
    ))
    .await
    .ok();
    plane.write_kubeconfig(&home.file("kubeconfig"), &plane.url(), &home.token_of("narrow").await);
    let mut command = home.command("sojourn");
    command.env("KUBECONFIG", home.file("kubeconfig")).args([
        "run",
        "-n",
        &space.name,
        "--operator-namespace",
        &home.name,
    ]);
    let operator = Operator::start(&home, &mut command).await;

    let _kubelet = Kubelet::start(&space).await;
    space.run(&format!("kubectl apply -f {}", checkout("deploy/examples").display())).await.ok();
    space
        .run("kubectl wait --for=condition=Ready serverpools,sessions --all --timeout=90s")
        .await
        .ok();
    space.until_status("serverpools/europe", |status| status["readyServers"] == 4).await;
    space.edit("sessions/paris", json!({ "location": { "lat": 41.39, "lon": -2.17 } })).await;
    space
        .until_status("sessions/paris", |status| {
            status["server"].as_str().is_some_and(|server| server.starts_with("europe-mad"))
        })
        .await;
    assert_eq!(operator.metric("sojourn_api_requests_total 403").await, 0.0);

    let may = async |space: &Space, who: &str, what: &str| {
        space.run(&format!("kubectl auth can-i --as={who} {what}")).await.succeeded
    };
    let account = format!("system:serviceaccount:{}:narrow", home.name);
    assert!(
        !may(&space, &account, "get secrets").await && !may(&home, &account, "list sessions").await
    );
    for role in ["view", "edit"] {
        space
            .run(&format!("kubectl create rolebinding {role} --clusterrole={role} --user={role}"))
            .await
            .ok();
    }
    until(
        "the roles are aggregated",
        async || {
            may(&space, "edit", "patch sessions").await && may(&space, "edit", "list servers").await
        },
        |may| *may,
    )
    .await;
    assert!(
        may(&space, "view", "list sessions").await && !may(&space, "view", "create sessions").await
    );
    assert!(!may(&space, "edit", "update sessions --subresource=status").await);
}
