//! Operators, and the control plane, fail while clients write.

use std::time::{Duration, Instant};

use crate::handoff::drain;
use crate::support::*;

pub const ALLOW: &str = "--allow-cidr=127.0.0.0/8";

/// A demo server whose handoff port the operator reaches through a proxy.
pub async fn proxied_server(space: &Space, name: &str) -> (RoomServer, Proxy) {
    let server = RoomServer::start(space, name, loopback(), &space.token_file().await, &[]).await;
    let proxy = Proxy::to(&server.handoff_url(), (server.ip, 7072)).await;
    space.server(name, json!({ "address": server.address(), "handoffPort": 7072 })).await;
    space.until_reason(&format!("servers/{name}"), "Ready", "Ready").await;
    (server, proxy)
}

pub fn is_step(request: &Passage, step: &str) -> bool {
    let is_write = request.method == "PUT" && request.path.contains("/sessions/");
    match step {
        "intend" => is_write && request.body.contains("Migrating"),
        "commit" => is_write && request.body.contains("lastMove"),
        verb => request.path.ends_with(verb),
    }
}

/// Stops the leader with `signal` just as it takes `step` of a move, with a standby ready.
async fn stop_leader_at(step: &'static str, treatment: Treatment, signal: Signal) {
    let space = Space::new().await;
    let (api, through_proxy) = Proxy::to_api_server(&space).await;
    let leader = space.operator_with(&[&through_proxy, ALLOW]).await;
    space.handoff_pool(json!({ "timeout": "10s" })).await;
    let (a, to_a) = proxied_server(&space, "a").await;
    space.rooms(0..1, json!({})).await;
    let standby = space.operator().await;
    let writers = space.writers(&[&standby], 1, 20).await;
    let (b, to_b) = proxied_server(&space, "b").await;

    let proxies = [&api, &to_a, &to_b];
    proxies.iter().for_each(|proxy| {
        proxy.treat(move |request| if is_step(request, step) { treatment } else { Treatment::Pass })
    });
    drain(&space, "a").await;
    until(
        &format!("the leader is at {step}"),
        async || proxies.map(Proxy::swallowed),
        |counts| *counts != [0; 3],
    )
    .await;
    leader.process.signal(signal);
    proxies.iter().for_each(|proxy| proxy.pass_all());

    space.until_on("room-0", "b").await;
    standby.until_leading().await;
    if signal == Signal::SIGSTOP {
        leader.process.signal(Signal::SIGCONT);
        leader.until_metric("sojourn_leader", |leading| leading == 0.0).await;
    }
    let stages = async || (a.stages(&space).await, b.stages(&space).await);
    until("only the new owner has it", stages, |(a, b)| a.is_empty() && *b == ["Active"]).await;
    let silence = writers.assert_intact().await.longest_silence;
    // The takeover is the Lease's 6 s, and up to a second for the standby to notice.
    assert!(silence < 7_000.0 + 10_000.0, "{step}: frozen for {silence} ms");
    assert_eq!(space.moves().await, 1, "{step}");
}

const STEPS: [&str; 7] = ["intend", "prepare", "freeze", "load", "commit", "activate", "release"];

#[tokio::test]
async fn the_leader_is_killed_before_each_step_takes_effect() {
    for steps in STEPS.chunks(4) {
        futures::future::join_all(
            steps.iter().map(|step| stop_leader_at(step, Treatment::Swallow, Signal::SIGKILL)),
        )
        .await;
    }
}

#[tokio::test]
async fn the_leader_is_killed_after_each_step_takes_effect() {
    for steps in STEPS.chunks(4) {
        futures::future::join_all(
            steps
                .iter()
                .map(|step| stop_leader_at(step, Treatment::SwallowAnswer, Signal::SIGKILL)),
        )
        .await;
    }
}

#[tokio::test]
async fn the_leader_is_stopped_past_its_lease_and_then_resumed() {
    futures::future::join_all(
        ["freeze", "load", "activate"]
            .map(|step| stop_leader_at(step, Treatment::SwallowAnswer, Signal::SIGSTOP)),
    )
    .await;
}

#[tokio::test]
async fn of_two_operators_started_together_one_leads_and_hands_over_at_once() {
    let space = Space::new().await;
    // So long that nothing below can be owed to the Lease running out.
    let start = || space.operator_with(&[ALLOW, "--lease-duration=10m"]);
    let mut operators = <[_; 2]>::from(tokio::join!(start(), start()));
    space.handoff_pool(json!({})).await;
    let _a = space.room_server("a", &[]).await;
    space.rooms(0..20, json!({})).await;
    let writers = space.writers(&[&operators[0], &operators[1]], 20, 50).await;
    let _b = space.room_server("b", &[]).await;
    let leading =
        [operators[0].metric("sojourn_leader").await, operators[1].metric("sojourn_leader").await];
    assert_eq!(leading.iter().sum::<f64>(), 1.0);

    space.configure_room("room-0", json!({ "snapshotMillis": 1_000 })).await;
    drain(&space, "a").await;
    space.until_status("sessions/room-0", |status| status["phase"] == "Migrating").await;
    let leader = &mut operators[leading[1] as usize];
    leader.process.signal(Signal::SIGTERM);
    assert!(leader.process.exited().await.success());
    space.until_census(&[("b", 20)]).await;
    writers.assert_intact().await;
    assert_eq!(space.moves().await, 20);
}

#[tokio::test]
async fn a_pool_selector_splits_the_work() {
    let space = Space::new().await;
    let gold = space.operator_with(&["--pool-selector=tier=gold"]).await;
    let rest = space.operator_with(&["--pool-selector=tier!=gold"]).await;
    space.pool(json!({})).await;
    space.server("only", json!({})).await;
    space.rooms(0..3, json!({})).await;
    rest.until_metric("sojourn_sessions Assigned", |count| count == 3.0).await;
    gold.until_leading().await;
    assert!(!gold.metrics_text().await.contains("sojourn_sessions"));

    space.patch("serverpools/rooms", json!({ "metadata": { "labels": { "tier": "gold" } } })).await;
    gold.until_metric("sojourn_sessions Assigned", |count| count == 3.0).await;
    rest.until_metric("sojourn_sessions", |count| count == 0.0).await;
    assert_eq!((space.moves().await, space.list("leases").await.len()), (0, 2));
}

#[tokio::test]
async fn throttling_slow_writes_and_lost_answers_lose_nothing() {
    let space = Space::new().await;
    let (api, through_proxy) = Proxy::to_api_server(&space).await;
    let operator = space.operator_with(&[&through_proxy, ALLOW, "--lease-duration=60s"]).await;
    space.handoff_pool(json!({})).await;
    let _a = space.room_server("a", &[]).await;
    let mut count = 0;
    api.treat(move |request| {
        count += usize::from(request.method == "PUT");
        match count % 10 {
            _ if request.method != "PUT" || !request.path.contains("/sessions/") => Treatment::Pass,
            0 => Treatment::SwallowAnswer,
            1..=5 => Treatment::Throttle,
            _ => Treatment::Delay(Duration::from_millis(300)),
        }
    });
    space.rooms(0..30, json!({})).await;
    let writers = space.writers(&[&operator], 30, 100).await;
    let _b = space.room_server("b", &[]).await;
    drain(&space, "a").await;
    space.until_census(&[("b", 30)]).await;
    writers.assert_intact().await;
    operator.until_metric("sojourn_moves_total", |moves| moves == 30.0).await;
    assert!(operator.metric("sojourn_api_requests_total 429").await > 30.0 && api.swallowed() > 0);
    assert_eq!(
        operator.metric("sojourn_move_cost_total").await,
        60.0 * 600.0,
        "nothing was charged twice"
    );
}

#[tokio::test]
async fn a_write_that_is_refused_gives_its_room_back() {
    let space = Space::new().await;
    space.apply(&format!(
        r#"
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {{name: {0}}}
spec:
  matchConstraints:
    namespaceSelector: {{matchLabels: {{kubernetes.io/metadata.name: {0}}}}}
    resourceRules: [{{apiGroups: [sojourn.dev], apiVersions: ['*'], operations: [UPDATE], resources: [sessions/status]}}]
  validations: [{{expression: "object.metadata.name != 'cursed'", message: not this one}}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {{name: {0}}}
spec: {{policyName: {0}, validationActions: [Deny]}}
"#,
        space.name
    ))
    .await;
    space.pool(json!({ "capacity": 1 })).await;
    space.server("only", json!({})).await;
    space.session("cursed", json!({})).await;
    let try_write = async || {
        space
            .request(
                http::Method::PATCH,
                &space.path("sessions/cursed/status?dryRun=All"),
                &json!({ "status": {} }),
            )
            .await
    };
    until("the policy is in force", try_write, Result::is_err).await.unwrap_err();

    let _operator = space.operator().await;
    assert!(space.until_event("cursed", "WriteRefused").await.contains("not this one"));
    space.session("blessed", json!({})).await;
    space.until_on("blessed", "only").await;
}

#[tokio::test]
async fn the_control_plane_is_away_for_a_minute_and_comes_back_compacted() {
    let mut plane = ControlPlane::start().await;
    let space = Space::on(&plane.kubeconfig()).await;
    let operators = [space.operator().await, space.operator().await];
    let _kubelet = Kubelet::start(&space).await;
    space.deploy_rooms().await;
    space.edit("serverpools/rooms", json!({ "migration": { "failoverAfter": "5s" } })).await;
    space.until_ready_servers(3).await;
    space.rooms(0..31, json!({})).await;
    let writers = space.writers(&[&operators[0], &operators[1]], 30, 200).await;
    let before = space
        .list("sessions")
        .await
        .iter()
        .map(|session| session["status"].clone())
        .collect::<Vec<_>>();

    plane.kill_api_server();
    plane.kill_etcd();
    let went = Instant::now();
    plane.start_etcd().await;
    plane.compact_etcd().await;
    // Each report looks every room up, on either replica, and reads it from its pod.
    while went.elapsed() < seconds(60) {
        stays("the unreachable rooms", seconds(1), async || {
            writers.report().await.unwrap().unreachable_rooms.len()
        })
        .await;
        writers.assert_intact().await;
    }
    for operator in &operators {
        assert_eq!(operator.metric("sojourn_leader").await, 0.0);
        operator.process.signal(Signal::SIGSTOP);
    }
    plane.start_api_server().await;
    // Only a new list can tell the operators of this.
    let deleted = space.get("sessions/room-30").await["status"].clone();
    space.delete("sessions/room-30").await;
    operators.iter().for_each(|operator| operator.process.signal(Signal::SIGCONT));

    space.session("later", json!({})).await;
    space
        .until_status("serverpools/rooms", |status| {
            status["sessions"] == 31 && status["pendingSessions"] == 0
        })
        .await;
    space.until_reason("sessions/later", "Ready", "Assigned").await;
    for operator in &operators {
        operator.until_metric("sojourn_lists_total sessions", |lists| lists >= 2.0).await;
    }
    assert_eq!(stays("the moves", seconds(8), async || space.moves().await).await, 0);
    let after: Vec<_> =
        space.list("sessions").await.iter().map(|session| session["status"].clone()).collect();
    assert!(before.iter().all(|status| after.contains(status) || *status == deleted));
    writers.assert_intact().await;
}
