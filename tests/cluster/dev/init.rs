//! What `sojourn init` prints, and the examples, on a real API server.

use std::path::{Path, PathBuf};

use http::Method;

use crate::support::*;

async fn init(arguments: &[&str]) -> Ran {
    let mut command = tool("sojourn");
    command.args(["init", "--image=registry.example/rooms:1", ROUTE]).args(arguments);
    run(command, "").await
}

fn objects(yaml: &str) -> Vec<Value> {
    serde_saphyr::from_multiple(yaml).unwrap()
}

fn container_arguments(objects: &[Value], deployment: &str) -> Vec<String> {
    let is_it = |it: &&Value| it["kind"] == "Deployment" && it["metadata"]["name"] == deployment;
    let pod = &objects.iter().find(is_it).unwrap()["spec"]["template"]["spec"];
    serde_json::from_value(pod["containers"][0]["args"].clone()).unwrap()
}

fn manifests_in(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let within = |path: PathBuf| {
        if path.is_dir() && !path.ends_with("node_modules") {
            manifests_in(&path)
        } else if path.extension().is_some_and(|extension| extension == "yaml") {
            vec![path]
        } else {
            Vec::new()
        }
    };
    entries.flat_map(within).collect()
}

#[tokio::test]
async fn its_manifest_and_every_example_pass_the_restricted_pod_security_level() {
    let space = Space::new().await;
    let enforce = "pod-security.kubernetes.io/enforce=restricted";
    space.run(&format!("kubectl label namespace {} {enforce}", space.name)).await.ok();
    space.account("any", "").await;
    let admit = async |mut spec: Value| {
        spec["serviceAccountName"] = "any".into();
        let pod = json!({ "metadata": { "name": "trial" }, "spec": spec });
        let answer = space.request(Method::POST, &space.path("pods?dryRun=All"), &pod).await;
        answer.map(drop).map_err(|error| error.to_string())
    };
    let lax = json!({ "containers": [{ "name": "main", "image": "none" }] });
    let is_refused = |answer: &Result<(), String>| {
        answer.as_ref().is_err_and(|error| error.contains("violates PodSecurity"))
    };
    until("the level is enforced", async || admit(lax.clone()).await, is_refused)
        .await
        .unwrap_err();

    let own = init(&["--anyone", "--", "node", "server.js"]).await.ok();
    let mut manifests = vec![("sojourn init".to_owned(), own)];
    for path in manifests_in(&checkout("deploy/examples")) {
        manifests.push((path.display().to_string(), std::fs::read_to_string(path).unwrap()));
    }
    let mut pods = 0;
    for (source, yaml) in manifests {
        for object in objects(&yaml) {
            let template =
                if object["kind"] == "Pod" { &object } else { &object["spec"]["template"] };
            if template["spec"].is_object() {
                assert_eq!(admit(template["spec"].clone()).await, Ok(()), "{source}");
                pods += 1;
            }
        }
    }
    assert!(pods >= 12, "only {pods} pods were tried");
}

#[tokio::test]
async fn its_manifest_takes_a_node_server_through_a_rollout_with_exact_sockets() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let _kubelet = Kubelet::start(&space).await;
    let server = space.node("tests/programs/log-rooms.js");
    let flags = ["-n", &space.name, "--anyone", "--replicas=2", "--"];
    let yaml = init(&[&flags[..], &borrowed(&server)].concat()).await.ok();
    // The stand-in kubelet runs only servers. The gateway is run below, with the manifest's rights.
    let mut manifest = objects(&yaml);
    let is_gateway =
        |it: &&mut Value| it["kind"] == "Deployment" && it["metadata"]["name"] == "rooms-gateway";
    manifest.iter_mut().find(is_gateway).unwrap()["spec"]["replicas"] = 0.into();
    space
        .apply(&json!({ "apiVersion": "v1", "kind": "List", "items": manifest }).to_string())
        .await;
    space.until_ready_servers(2).await;

    let plane = ControlPlane::shared().await;
    let kubeconfig = space.file("gateway-kubeconfig");
    plane.write_kubeconfig(&kubeconfig, &plane.url(), &space.token_of("rooms-gateway").await);
    let ip = loopback();
    let address = format!("{ip}:17090");
    let arguments = container_arguments(&manifest, "rooms-gateway");
    let mut command = tool("sojourn");
    command.args(arguments.iter().map(|word| word.replace("=:9090", &format!("={ip}:17091"))));
    command.env("KUBECONFIG", kubeconfig).args(["-n", &space.name, "--listen", &address]);
    let gateway = Process::start(&mut command, &space.file("gateway.log"));
    until_listening(&address).await;

    let crowd = Crowd::gather(Door::Gateways(vec![address]), Dialect::Plain, (3, 2), 100).await;
    space.restart("deployment/rooms").await;
    let pods = async || space.list("pods").await.len();
    until("the old pods have gone", pods, |count| *count == 2).await;
    crowd.assert_exact().await;
    assert!(space.moves().await >= 3);
    assert!(!gateway.log().contains("forbidden"), "{}", gateway.log());
}

#[tokio::test]
async fn readiness_is_asked_of_the_host_unless_the_server_has_a_path_for_it() {
    let default = init(&["--anyone", "--", "server"]).await.ok();
    assert!(default.contains(r#"httpGet: {path: "/.well-known/sojourn/ready", port: clients}"#));
    let own = init(&["--anyone", "--probe=/well", "--", "server"]).await.ok();
    assert!(own.contains(r#"httpGet: {path: "/well", port: clients}"#));
}

#[tokio::test]
async fn the_users_text_stays_text() {
    let odd = ["a: b\n---\n#c", "%POOL%", "\"'\\\u{85}\u{2028}", "", "$PORT", "$(date) $$"];
    let flags = ["--name=no", "--authorize=http://accounts/may?a=%20", "--sockets=reconnect", "--"];
    let manifest = objects(&init(&[&flags[..], &odd].concat()).await.ok());
    let escaped = ["$$(date) $$$$"];
    let expected = [&["host", "--sockets=reconnect", "--"], &odd[..5], &escaped].concat();
    assert_eq!(container_arguments(&manifest, "no"), expected);
    let gateway = container_arguments(&manifest, "no-gateway");
    assert!(gateway.contains(&flags[1].to_owned()) && !gateway.contains(&"--anyone".to_owned()));
}

#[tokio::test]
async fn what_could_not_work_in_a_cluster_is_refused() {
    init(&["--", "server"]).await.fails_with(&["--authorize", "--anyone"]);
    for (flag, cause) in [
        ("--name=1st", "beginning with a letter"),
        ("--route=/rooms", "/rooms/{key}"),
        ("--close-code=1006", "3000 to 4999"),
        ("--user=0", "from 1 to"),
        ("--store=file:///saves", "same volume"),
        ("--store=postgres://ada:secret@db/rooms", "--env-from"),
    ] {
        init(&["--anyone", flag, "--", "server"]).await.fails_with(&[cause]);
    }
}
