//! Sessions that kill their servers, and servers that are up but wrong.

mod blanks;
mod saves;

use std::time::Instant;

use crate::faults::{ALLOW, is_step, proxied_server};
use crate::handoff::{drain, rooms_on_a};
use crate::support::*;

async fn restarts(space: &Space) -> u64 {
    let pods = space.list("pods").await;
    pods.iter()
        .filter_map(|pod| pod["status"]["containerStatuses"][0]["restartCount"].as_u64())
        .sum()
}

#[tokio::test]
async fn a_session_that_kills_its_pods_is_set_aside_after_two_until_it_is_released() {
    let space = Space::new().await;
    let mut operator = space.operator().await;
    let example = read("deploy/examples/rooms.yaml").replace("replicas: 3", "replicas: 6");
    let example = example.replace("[serve]", "[serve, --crash-on=poison]");
    space.apply(&example.split("---\n").take(2).collect::<Vec<_>>().join("---\n")).await;
    let _kubelet = Kubelet::start(&space).await;
    space.until_ready_servers(6).await;
    space.rooms(0..60, json!({})).await;
    space.session("poison", json!({})).await;

    let message = space.until_reason("sessions/poison", "Quarantined", "CrashesServers").await;
    assert!(message.contains("sojourn release poison"), "{message}");
    space.until_reason("sessions/poison", "Ready", "Quarantined").await;
    space.writers(&[&operator], 60, 200).await;
    assert_eq!(operator.metric("sojourn_quarantined_sessions").await, 1.0);
    operator.process.signal(Signal::SIGTERM);
    operator.process.exited().await;
    let _next_leader = space.operator().await;
    assert_eq!(stays("the restarts", seconds(3), async || restarts(&space).await).await, 2);

    space.run("sojourn release room-0").await.fails_with(&["not quarantined"]);
    space.run("sojourn release poison").await.ok();
    until("it has been tried again", async || restarts(&space).await, |restarts| *restarts > 2)
        .await;
}

#[tokio::test]
async fn a_session_whose_state_kills_its_targets_stays_where_it_is() {
    let space = Space::new().await;
    let (operator, _a) = rooms_on_a(&space, 1, json!({})).await;
    let writers = space.writers(&[&operator], 1, 20).await;
    let mut targets = Vec::new();
    for name in ["b", "c", "d", "e"] {
        targets.push(space.room_server(name, &["--crash-on=room-0"]).await);
    }
    drain(&space, "a").await;
    space.until_reason("sessions/room-0", "Quarantined", "CrashesMoveTargets").await;
    let dead =
        async || targets.iter_mut().filter_map(|target| target.process.exit_status()).count();
    assert_eq!(stays("the dead servers", seconds(3), dead).await, 2);
    writers.assert_intact().await;
}

#[tokio::test]
async fn a_server_that_keeps_crashing_is_given_no_more_rooms() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.pod_pool(json!({ "placement": { "moveCost": 10 } })).await;
    let _steady =
        [space.served_pod("a", json!({}), &[]).await, space.served_pod("b", json!({}), &[]).await];
    space.rooms(0..60, json!({})).await;
    let mut flaky = space.served_pod("flaky", json!({}), &[]).await;
    until(
        "it has been fed",
        async || space.census().await,
        |census| census.get("flaky") > Some(&5),
    )
    .await;

    for life in 0..2 {
        let ip = flaky.ip;
        drop(flaky);
        flaky = RoomServer::start(&space, "flaky", ip, &space.token_file().await, &[]).await;
        space.until_reason("servers/flaky", "OnProbation", "Crashed").await;
        until(
            "its rooms have left",
            async || space.until_placed().await,
            |census| !census.contains_key("flaky"),
        )
        .await;
        space.rooms(60 + life..61 + life, json!({})).await;
        assert!(
            stays("what it holds", seconds(4), async || flaky.stages(&space).await)
                .await
                .is_empty()
        );
    }
    assert_eq!(operator.metric("sojourn_quarantined_sessions").await, 0.0);
}

#[tokio::test]
async fn the_rooms_of_a_server_that_fails_its_calls_are_served_elsewhere_and_it_says_why() {
    for failing in
        [&["activate", "load"][..], &["activate", "load", "prepare", "freeze", "release"]]
    {
        let space = Space::new().await;
        let operator = space.operator().await;
        space.handoff_pool(json!({})).await;
        let _good = [space.room_server("a", &[]).await, space.room_server("b", &[]).await];
        let (_bad, proxy) = proxied_server(&space, "bad").await;
        proxy.treat(|call| {
            if failing.iter().any(|verb| is_step(call, verb)) {
                Treatment::Answer(500)
            } else {
                Treatment::Pass
            }
        });
        space.rooms(0..30, json!({})).await;

        assert!(space.until_reason("servers/bad", "Ready", "CallsFailing").await.contains("500"));
        space.writers(&[&operator], 30, 100).await.assert_intact().await;
        space.rooms(30..36, json!({})).await;
        assert!(!space.until_placed().await.contains_key("bad"));
        assert_eq!(space.bereaved().await, [""; 0], "they had no state to lose");
    }
}

#[tokio::test]
async fn a_room_that_its_only_server_will_not_activate_is_not_ready() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let (_only, proxy) = proxied_server(&space, "only").await;
    proxy.treat(
        |call| if is_step(call, "activate") { Treatment::Answer(500) } else { Treatment::Pass },
    );
    space.rooms(0..1, json!({})).await;
    assert!(
        space.until_reason("sessions/room-0", "Ready", "ActivationFailed").await.contains("500")
    );
    proxy.pass_all();
    space.until_reason("sessions/room-0", "Ready", "Assigned").await;
}

#[tokio::test]
async fn a_target_that_loads_a_room_and_will_not_activate_it_hands_it_on_whole() {
    let space = Space::new().await;
    let (operator, _a) = rooms_on_a(&space, 1, json!({})).await;
    let writers = space.writers(&[&operator], 1, 20).await;
    let (_bad, proxy) = proxied_server(&space, "bad").await;
    proxy.treat(
        |call| if is_step(call, "activate") { Treatment::Answer(500) } else { Treatment::Pass },
    );
    space
        .patch(
            "sessions/room-0",
            json!({ "metadata": { "annotations": { "sojourn.dev/move-to": "bad@1" } } }),
        )
        .await;
    space
        .until_status("sessions/room-0", |status| status["lastMove"]["reason"] == "Unserved")
        .await;
    writers.assert_intact().await;
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn a_server_whose_proxy_answers_for_it_is_failed_over() {
    for status in [502, 503] {
        let space = Space::new().await;
        let _operator = space.operator().await;
        space.handoff_pool(json!({ "failoverAfter": "1s" })).await;
        let (_dead, proxy) = proxied_server(&space, "dead").await;
        space.rooms(0..3, json!({})).await;
        space.until_census(&[("dead", 3)]).await;
        let _b = space.room_server("b", &[]).await;
        proxy.treat(move |_| Treatment::Answer(status));
        space.until_census(&[("b", 3)]).await;
    }
}

#[tokio::test]
async fn a_room_that_its_server_has_dropped_is_made_anew_and_the_loss_reported() {
    let space = Space::new().await;
    let (operator, a) = rooms_on_a(&space, 1, json!({})).await;
    let writers = space.writers(&[&operator], 1, 20).await;
    let session = space.get("sessions/room-0").await;
    let call = json!({ "name": "room-0", "epoch": 1, "stateEpoch": 1, "instance": session["status"]["holder"]["instance"] });
    let url = format!(
        "{}/sojourn/v1/sessions/{}/release",
        a.handoff_url(),
        session["metadata"]["uid"].as_str().unwrap()
    );
    http()
        .post(url)
        .bearer_auth(space.secret("rooms-handoff", "token").await)
        .json(&call)
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    assert!(
        space
            .until_reason("sessions/room-0", "StateLost", "ServerGone")
            .await
            .contains("no longer has")
    );
    assert_eq!(writers.progress().await.damaged_rooms, ["room-0"]);
}

async fn until_a_commit_is_seen(api: &Proxy) {
    let is_commit = |write: &Passage| is_step(write, "commit");
    until("a commit is sent", async || api.seen(), |seen| seen.iter().any(is_commit)).await;
}

#[tokio::test]
async fn a_target_that_dies_while_the_commit_is_throttled_leaves_the_room_at_its_source() {
    // The commit is throttled for good, until just after the death, or until the death has been seen.
    for lands_after in [None, Some(seconds(0)), Some(seconds(3))] {
        let space = Space::new().await;
        let (api, through_proxy) = Proxy::to_api_server(&space).await;
        let operator = space.operator_with(&[&through_proxy, ALLOW, "--lease-duration=60s"]).await;
        space.handoff_pool(json!({})).await;
        let _a = space.room_server("a", &[]).await;
        space.rooms(0..1, json!({})).await;
        let writers = space.writers(&[&operator], 1, 20).await;
        let b = space.room_server("b", &[]).await;
        api.treat(
            |write| if is_step(write, "commit") { Treatment::Throttle } else { Treatment::Pass },
        );
        drain(&space, "a").await;
        until_a_commit_is_seen(&api).await;
        drop(b);
        if let Some(delay) = lands_after {
            let until = Instant::now() + delay;
            api.treat(move |write| {
                if write.path.contains("/sessions/") && Instant::now() < until {
                    Treatment::Throttle
                } else {
                    Treatment::Pass
                }
            });
        }
        space
            .until_status("sessions/room-0", |status| {
                status["server"] == "a" && status["epoch"] != 1
            })
            .await;
        writers.assert_intact().await;
        assert_eq!(space.bereaved().await, [""; 0]);
    }
}

#[tokio::test]
async fn a_source_and_a_leader_that_die_before_the_commit_leave_the_room_at_its_target() {
    let space = Space::new().await;
    let (api, through_proxy) = Proxy::to_api_server(&space).await;
    let leader = space.operator_with(&[&through_proxy, ALLOW]).await;
    space.handoff_pool(json!({})).await;
    let a = space.room_server("a", &[]).await;
    space.rooms(0..1, json!({})).await;
    let standby = space.operator().await;
    let writers = space.writers(&[&standby], 1, 20).await;
    let _b = space.room_server("b", &[]).await;
    api.treat(|write| if is_step(write, "commit") { Treatment::Throttle } else { Treatment::Pass });
    drain(&space, "a").await;
    until_a_commit_is_seen(&api).await;

    leader.process.signal(Signal::SIGKILL);
    drop(a);
    space.delete("servers/a").await;
    space.until_on("room-0", "b").await;
    writers.assert_intact().await;
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn a_server_that_comes_back_while_its_failover_is_throttled_keeps_its_room() {
    let space = Space::new().await;
    let (api, through_proxy) = Proxy::to_api_server(&space).await;
    let operator = space.operator_with(&[&through_proxy, ALLOW, "--lease-duration=60s"]).await;
    space.handoff_pool(json!({ "failoverAfter": "1s" })).await;
    let (_a, to_a) = proxied_server(&space, "a").await;
    space.rooms(0..1, json!({})).await;
    let writers = space.writers(&[&operator], 1, 20).await;
    let _b = space.room_server("b", &[]).await;
    api.treat(|write| if is_step(write, "commit") { Treatment::Throttle } else { Treatment::Pass });
    to_a.treat(|_| Treatment::Answer(502));
    until_a_commit_is_seen(&api).await;

    to_a.pass_all();
    let status = space.until_status("sessions/room-0", |status| status["epoch"] != 1).await;
    assert_eq!(status["server"], "a");
    writers.assert_intact().await;
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn a_sidecar_that_crashes_costs_no_state_whatever_ports_it_declares() {
    let container = |name, ports: &[u16]| {
        let ports: Vec<_> = ports.iter().map(|port| json!({ "containerPort": port })).collect();
        json!({ "name": name, "image": "none", "ports": ports })
    };
    let native = |mut container: Value| {
        container["restartPolicy"] = "Always".into();
        container
    };
    let layouts = [
        json!({ "containers": [container("main", &[]), container("proxy", &[7070])] }),
        json!({ "containers": [container("proxy", &[7070, 7071]), container("main", &[])] }),
        json!({ "containers": [container("proxy", &[]), container("main", &[7070, 7071])] }),
        json!({ "containers": [container("main", &[])], "initContainers": [native(container("proxy", &[7070]))] }),
        json!({ "containers": [container("proxy", &[7070])], "initContainers": [native(container("main", &[]))] }),
    ];
    let try_layout = async |layout: Value| {
        let space = Space::new().await;
        let operator = space.operator().await;
        space.pod_pool(json!({})).await;
        let server = space.served_pod("a", layout.clone(), &[]).await;
        space.rooms(0..2, json!({})).await;
        let writers = space.writers(&[&operator], 2, 50).await;
        let statuses = |list: &Value| -> Value {
            let status = |container: &Value| {
                let state = if container["name"] == "proxy" {
                    json!({ "terminated": { "exitCode": 1 } })
                } else {
                    json!({ "running": {} })
                };
                json!({ "name": container["name"], "restartCount": 0, "state": state })
            };
            list.as_array().into_iter().flatten().map(status).collect()
        };
        // Its handoff port is out of reach too, as it would be behind the proxy.
        server.process.signal(Signal::SIGSTOP);
        let status = json!({ "containerStatuses": statuses(&layout["containers"]), "initContainerStatuses": statuses(&layout["initContainers"]) });
        space.patch("pods/a/status", json!({ "status": status })).await;
        space.set_ready("a", false).await;
        space.until_reason("servers/a", "Ready", "PodNotReady").await;
        server.process.signal(Signal::SIGCONT);
        space.set_ready("a", true).await;
        space.until_reason("servers/a", "Ready", "Ready").await;
        writers.assert_intact().await;
        assert_eq!(space.bereaved().await, [""; 0], "{layout}");
    };
    futures::future::join_all(layouts.map(try_layout)).await;
}
