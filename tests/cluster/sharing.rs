//! The operator stays alive and fair, whatever one namespace or one connection does.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::{StreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::faults::ALLOW;
use crate::handoff::drain;
use crate::lookups::answer;
use crate::support::*;

/// An operator for all namespaces, on a control plane of its own.
async fn for_all_namespaces(space: &Space, arguments: &[&str]) -> Operator {
    let mut command = space.command("sojourn");
    Operator::start(
        space,
        command.args(["run", "--operator-namespace", &space.name]).args(arguments),
    )
    .await
}

#[tokio::test]
async fn one_namespace_cannot_use_up_uploads_or_watches_or_stall_the_cache() {
    let plane = ControlPlane::bare().await;
    plane.install_crds().await;
    let (loud, quiet) =
        (Space::on(&plane.kubeconfig()).await, Space::on(&plane.kubeconfig()).await);
    let operator = for_all_namespaces(&loud, &["--max-watches=100"]).await;
    for space in [&loud, &quiet] {
        space.pool(json!({ "selector": {}, "port": 7070 })).await;
        space.pod("only", json!({}), None).await;
    }
    let (loud_token, quiet_token) =
        (loud.account("a", "create,watch").await, quiet.account("a", "create,watch").await);
    loud.session("watched", json!({})).await;
    loud.until_placed().await;

    let mut held = Vec::new();
    for length in [100, 1 << 20].repeat(40) {
        let mut socket =
            TcpStream::connect(operator.url.trim_start_matches("http://")).await.unwrap();
        let head = format!(
            "PUT /v1/namespaces/{}/sessions/x HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {loud_token}\r\nContent-Length: {length}\r\n\r\n{{",
            loud.name
        );
        socket.write_all(head.as_bytes()).await.unwrap();
        held.push(socket);
    }
    let watch =
        || http().get(operator.session_url(&loud, "watched/watch")).bearer_auth(&loud_token).send();
    let watches = futures::future::try_join_all((0..105).map(|_| watch())).await.unwrap();
    assert!(watches.iter().any(|watch| watch.status() == 429));
    loud.pod(
        "wordy",
        json!({ "annotations": { "sojourn.dev/location": "[".repeat(200_000) } }),
        None,
    )
    .await;
    loud.until_reason("servers/wordy", "Ready", "InvalidOverride").await;

    let large = format!("{{\"pool\": \"rooms\"{}}}", " ".repeat(1 << 20));
    assert_eq!(
        answer(
            http().put(operator.session_url(&quiet, "new")).bearer_auth(&quiet_token).body(large)
        )
        .await
        .0,
        200
    );
    assert_eq!(
        http()
            .get(operator.session_url(&quiet, "new/watch"))
            .bearer_auth(&quiet_token)
            .send()
            .await
            .unwrap()
            .status(),
        200
    );
    assert_eq!(
        operator.metric("sojourn_http_requests_total 408").await,
        0.0,
        "it did not wait for the stalled uploads to time out"
    );
}

#[tokio::test]
async fn sessions_that_finish_at_once_are_deleted_once_each_and_a_few_at_a_time() {
    let space = Space::new().await;
    let (api, through_proxy) = Proxy::to_api_server(&space).await;
    let operator = space.operator_with(&[&through_proxy, ALLOW, "--lease-duration=60s"]).await;
    space.handoff_pool(json!({})).await;
    let a = space.room_server("a", &[]).await;
    space.rooms(0..200, json!({})).await;
    space.until_placed().await;
    api.treat(|request| {
        if request.method == "DELETE" { Treatment::Delay(seconds(2)) } else { Treatment::Pass }
    });
    let client = http();
    let finish = async |room| {
        drop(
            client
                .delete(format!("http://{}/rooms/room-{room}", a.address()))
                .send()
                .await
                .unwrap(),
        )
    };
    stream::iter(0..200).for_each_concurrent(16, finish).await;
    space.session("newcomer", json!({})).await;
    space.until_on("newcomer", "a").await;
    assert!(space.list("sessions").await.len() > 100, "it waited behind the deletions");
    api.pass_all();
    space.until_census(&[("a", 1)]).await;
    assert!(operator.metric("sojourn_api_requests_total DELETE").await <= 216.0);
}

#[tokio::test]
async fn connections_to_the_api_server_that_go_silent_are_replaced() {
    let space = Space::new().await;
    let (api, _) = Proxy::to_api_server(&space).await;
    let listener = TcpListener::bind((loopback(), 17002)).await.unwrap();
    let kubeconfig = space.file("through-relay");
    ControlPlane::shared().await.write_kubeconfig(
        &kubeconfig,
        &format!("http://{}", listener.local_addr().unwrap()),
        "unused",
    );
    // Sending on this silences every connection that is open, and closes none.
    let (silences, upstream) = (tokio::sync::watch::Sender::new(()), api.address);
    let (silenced, relay) = (Arc::new(AtomicUsize::new(0)), silences.clone());
    let count = silenced.clone();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (mut silence, count) = (relay.subscribe(), count.clone());
            tokio::spawn(async move {
                let mut far = TcpStream::connect(upstream).await.unwrap();
                tokio::select! {
                    _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
                    _ = silence.changed() => count.fetch_add(1, Ordering::Relaxed),
                };
                std::future::pending::<()>().await;
            });
        }
    });
    let operator = space.operator_with(&[&format!("--kubeconfig={}", kubeconfig.display())]).await;
    space.pool(json!({})).await;
    space.server("only", json!({})).await;
    space.until_ready_servers(1).await;
    silences.send_replace(());
    until("the watches are silent", async || silenced.load(Ordering::Relaxed), |count| *count >= 8)
        .await;
    space.session("unseen", json!({})).await;
    until_within(
        seconds(45),
        "it is placed",
        async || space.status("sessions/unseen").await,
        |status| status["server"] == "only",
    )
    .await;
    assert!(operator.metric("sojourn_watch_errors_total").await > 0.0);
}

#[tokio::test]
async fn a_deleted_secret_is_made_again_even_for_a_pool_with_the_longest_name() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let spec =
        json!({ "selector": {}, "port": 7070, "migration": { "handoff": { "port": 7071 } } });
    space.create("ServerPool", &"p".repeat(253), spec).await;
    let secrets = async || {
        space
            .list("secrets")
            .await
            .into_iter()
            .filter(|secret| secret["data"]["token"].is_string())
            .collect::<Vec<_>>()
    };
    let first = until("it is made", secrets, |secrets| secrets.len() == 1).await.remove(0);
    space.delete(&format!("secrets/{}", first["metadata"]["name"].as_str().unwrap())).await;
    // A pod that waits for it makes the operator look sooner.
    space.pod("new", json!({}), None).await;
    assert_eq!(
        until("it is back", secrets, |secrets| secrets.len() == 1).await[0]["data"],
        first["data"]
    );
}

#[tokio::test]
async fn a_token_for_sojourn_alone_opens_lookups_and_one_for_another_audience_does_not() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.account("reader", "get").await;
    for (audience, status) in [("sojourn", 404), ("vault", 401)] {
        let token =
            space.run(&format!("kubectl create token reader --audience={audience}")).await.ok();
        assert_eq!(
            answer(http().get(operator.session_url(&space, "none")).bearer_auth(token.trim()))
                .await
                .0,
            status
        );
    }
}

#[tokio::test]
async fn everything_works_over_ipv6() {
    let space = Space::new().await;
    let free_port = || std::net::TcpListener::bind("[::]:0").unwrap().local_addr().unwrap().port();
    let start = |name: &str, command: &mut std::process::Command| {
        Process::start(command, &space.file(name))
    };
    let port = free_port();
    let mut command = space.command("sojourn");
    command.args([
        "run",
        "-n",
        &space.name,
        "--operator-namespace",
        &space.name,
        "--allow-cidr=::1/128",
        "--advertise=::1",
    ]);
    let process = start("operator.log", command.arg(format!("--listen=[::]:{port}")));
    let operator = Operator { process, url: format!("http://[::1]:{port}") };
    until_listening(("127.0.0.1", port)).await;
    space.handoff_pool(json!({})).await;
    let mut servers = Vec::new();
    for name in ["a", "b"] {
        let (clients, handoff) = (format!("[::1]:{}", free_port()), free_port());
        let mut serve = tool("sojourn-demo");
        serve.args([
            "serve",
            "--listen",
            &clients,
            "--handoff-listen",
            &format!("[::1]:{handoff}"),
            "--token-file",
        ]);
        servers.push(start(name, serve.arg(space.token_file().await)));
        space.server(name, json!({ "address": clients, "handoffPort": handoff })).await;
        space.until_reason(&format!("servers/{name}"), "Ready", "Ready").await;
    }
    space.rooms(0..4, json!({})).await;
    let writers = space.writers(&[&operator], 4, 50).await;
    drain(&space, "a").await;
    space.until_census(&[("b", 4)]).await;
    writers.assert_intact().await;
    assert_eq!(space.run("sojourn explain room-0 -o json").await.json()["observed"], true);
}
