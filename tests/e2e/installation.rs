//! The chart, the examples and the manual.

use http::Method;

use crate::support::*;
use crate::{Scratch, kubeconfig};

#[tokio::test]
async fn the_examples_are_placed_on_real_pods_and_their_costs_are_counted() {
    let space = Scratch::new().await;
    space.run(&format!("kubectl apply -f {}", checkout("deploy/examples").display())).await.ok();
    space
        .run("kubectl wait --for=condition=Ready serverpools,sessions --all --timeout=3m")
        .await
        .ok();
    let lobby = space.status("sessions/lobby").await;
    let pod = space.get(&format!("pods/{}", lobby["server"].as_str().unwrap())).await;
    assert_eq!(lobby["address"], format!("{}:7070", pod["status"]["podIP"].as_str().unwrap()));
    assert_eq!(
        space.run("sojourn explain lobby -o json").await.json()["observed"],
        true,
        "the leader is reached through the API server"
    );
    for cost in ["sojourn_hold_cost_total", "sojourn_move_cost_total"] {
        until(&format!("{cost} counts"), async || space.metric(cost).await, |cost| *cost > 0.0)
            .await;
    }
}

#[tokio::test]
async fn the_walkthrough_runs_as_written() {
    let space = Scratch::new().await;
    let page = read("docs/walkthrough.md");
    let commands: String =
        page.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    std::fs::copy(kubeconfig(), space.file("kubeconfig")).unwrap();
    let mut shell = space.command("bash");
    shell.env("KUBECONFIG", space.file("kubeconfig")).current_dir(checkout(""));
    shell.args([
        "-euxc",
        &format!("trap 'kill $(jobs -p) || true' EXIT\nkubectl config set-context --current --namespace {}\n{commands}", space.name),
    ]);
    let said = run(shell, "").await.ok();
    assert!(
        said.contains("heard on the same socket: after") && said.contains(r#"["before","after"]"#),
        "{said}"
    );
}

#[tokio::test]
async fn an_upgrade_under_load_loses_nothing_and_pods_serve_on_after_an_uninstall() {
    let space = Scratch::with_pool().await;
    let home = Space::named(&kubeconfig(), "sojourn-system").await;
    let writers = space.fill(60).await;
    for room in 0..60 {
        space
            .call_room(
                Method::PUT,
                &format!("room-{room}"),
                "/settings",
                &json!({ "snapshotMillis": 500 }),
            )
            .await
            .unwrap();
    }
    std::fs::write(
        home.file("values.yaml"),
        home.run("helm get values sojourn -o yaml").await.ok(),
    )
    .unwrap();
    let install = format!(
        "helm upgrade --install sojourn {} -f {} --skip-crds --wait",
        checkout("deploy/chart").display(),
        home.file("values.yaml").display()
    );

    // One move at a time, so that rooms are on their way throughout the upgrade.
    space.edit("serverpools/rooms", json!({ "migration": { "maxConcurrent": 1 } })).await;
    let replicas = home.pods("app.kubernetes.io/name=sojourn").await;
    space.run("kubectl rollout restart deployment/rooms").await.ok();
    home.run(&format!("{install} --set podAnnotations.upgraded=yes")).await.ok();
    assert!(
        home.pods("app.kubernetes.io/name=sojourn").await.iter().all(|pod| !replicas.contains(pod))
    );
    space.run("kubectl rollout status deployment/rooms --timeout=3m").await.ok();
    space.until_pods(3).await;
    writers.assert_intact().await;

    home.run("helm uninstall sojourn --wait").await.ok();
    until("the operator has gone", async || home.list("pods").await.len(), |pods| *pods == 0).await;
    let served = space.call_room(Method::POST, "room-0", "", &json!("alone")).await;
    home.run(&install).await.ok();
    assert!(served.unwrap().contains("ack"));
    // The key has stayed, so the pods' tokens are still good.
    space.run(&format!("sojourn drain {}", space.pods("app=rooms").await[0])).await.ok();
    writers.assert_intact().await;
}
