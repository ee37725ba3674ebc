//! Finding a session, and reporting where its users are.

use reqwest::RequestBuilder;

use crate::handoff::{drain, rooms_on_a};
use crate::support::*;

pub async fn answer(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap())
}

#[tokio::test]
async fn a_lookup_needs_a_token_and_the_right() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.pool(json!({ "capacity": 1 })).await;
    space.server("only", json!({})).await;
    space.session("here", json!({})).await;
    space.until_on("here", "only").await;
    space.session("waiting", json!({})).await;
    let reader = space.account("reader", "get").await;
    let nobody = space.account("nobody", "").await;
    let get = |name: &str| http().get(operator.session_url(&space, name));

    let found = get("here").bearer_auth(&reader).send().await.unwrap();
    assert_eq!(
        ["sojourn-server", "sojourn-address", "sojourn-epoch"]
            .map(|name| found.headers()[name].clone()),
        ["only", "only.example:80", "1"]
    );
    assert_eq!(
        found.json::<Value>().await.unwrap(),
        json!({ "server": "only", "address": "only.example:80", "epoch": 1 })
    );
    for (request, status, reason) in [
        (get("here"), 401, "Unauthorized"),
        (get("here").bearer_auth("forged"), 401, "Unauthorized"),
        (get("here").bearer_auth(&nobody), 403, "Forbidden"),
        (get("missing").bearer_auth(&nobody), 403, "Forbidden"),
        (get("here/watch").bearer_auth(&reader), 403, "Forbidden"),
        (
            http().put(operator.session_url(&space, "new")).bearer_auth(&reader).body("{}"),
            403,
            "Forbidden",
        ),
        (get("missing").bearer_auth(&reader), 404, "NotFound"),
        (get("waiting").bearer_auth(&reader), 503, "NoRoom"),
    ] {
        let (found, body) = answer(request).await;
        assert_eq!((found, body["reason"].as_str().unwrap()), (status, reason));
    }

    // A right to one session is no right to another.
    let guest = space.account("guest", "get --resource-name=here").await;
    assert_eq!(
        (
            answer(get("here").bearer_auth(&guest)).await.0,
            answer(get("waiting").bearer_auth(&guest)).await.0
        ),
        (200, 403)
    );
}

#[tokio::test]
async fn put_makes_a_session_once() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.pool(json!({})).await;
    space.server("only", json!({})).await;
    space.until_ready_servers(1).await;
    let token = space.account("maker", "get,create").await;
    let put = |name: &str, body: Value| {
        answer(http().put(operator.session_url(&space, name)).bearer_auth(&token).json(&body))
    };

    let racing = futures::future::join_all(
        (0..8).map(|_| put("new", json!({ "pool": "rooms", "load": 2 }))),
    )
    .await;
    assert!(
        racing.iter().all(|(status, place)| *status == 200 && place["server"] == "only"),
        "{racing:?}"
    );
    assert_eq!(put("new", json!({ "spec": { "pool": "rooms", "load": 9 } })).await.0, 200);
    assert_eq!(space.get("sessions/new").await["spec"]["load"], 2);

    for (name, body, status, part) in [
        ("bad", json!({ "pool": "rooms", "load": -1 }), 422, "spec.load"),
        ("bad", json!({ "pool": "rooms", "lode": 1 }), 422, "lode"),
        ("bad", json!([]), 400, "JSON object"),
        ("..%2F..%2Fsecrets", json!({ "pool": "rooms" }), 422, "name"),
        ("bad", json!({ "pool": "x".repeat(5 << 20) }), 413, "4 MiB"),
    ] {
        let (found, problem) = put(name, body).await;
        assert!(
            found == status && problem["message"].as_str().unwrap().contains(part),
            "{found} {problem}"
        );
    }
    assert_eq!(space.list("sessions").await.len(), 1);
}

#[tokio::test]
async fn a_lookup_during_a_move_waits_for_the_new_server_and_a_watch_tells_of_it() {
    let space = Space::new().await;
    let (operator, _a) = rooms_on_a(&space, 1, json!({})).await;
    let b = space.room_server("b", &[]).await;
    let token = space.account("reader", "get,watch").await;
    let mut watch = http()
        .get(operator.session_url(&space, "room-0/watch"))
        .bearer_auth(&token)
        .send()
        .await
        .unwrap();
    space.configure_room("room-0", json!({ "snapshotMillis": 3_000 })).await;
    drain(&space, "a").await;
    operator.until_metric("sojourn_sessions Migrating", |moving| moving == 1.0).await;

    let found =
        answer(http().get(operator.session_url(&space, "room-0")).bearer_auth(&token)).await;
    assert_eq!(found, (200, json!({ "server": "b", "address": b.address(), "epoch": 2 })));
    let mut events = String::new();
    while !events.contains("moved") {
        events += std::str::from_utf8(&watch.chunk().await.unwrap().unwrap()).unwrap();
    }
    space.delete("sessions/room-0").await;
    events += &watch.text().await.unwrap();
    let kinds: Vec<_> = events.lines().filter_map(|line| line.strip_prefix("event: ")).collect();
    assert!(
        kinds == ["placed", "moved", "deleted"] && events.contains(r#"data: {"server":"b""#),
        "{events}"
    );
}

#[tokio::test]
async fn watches_beyond_the_limit_are_refused_until_one_ends() {
    let space = Space::new().await;
    space.session("watched", json!({})).await;
    let operator = space.operator_with(&["--max-watches=1"]).await;
    let token = space.account("watcher", "watch").await;
    let watch = || http().get(operator.session_url(&space, "watched/watch")).bearer_auth(&token);
    let first = watch().send().await.unwrap().error_for_status().unwrap();
    let (status, problem) = answer(watch()).await;
    assert_eq!((status, &problem["reason"]), (429, &json!("TooManyWatches")));
    drop(first);
    until(
        "there is room again",
        async || watch().send().await.unwrap().status(),
        |status| *status == 200,
    )
    .await;
}

pub async fn two_sites(space: &Space) {
    let sites = json!([{ "name": "west", "location": { "x": 0, "y": 0 } }, { "name": "east", "location": { "x": 10_000, "y": 0 } }]);
    space.pool(json!({ "placement": { "slot": "100ms", "moveCost": 20 }, "sites": sites })).await;
    for site in ["west", "east"] {
        space.server(site, json!({ "site": site })).await;
    }
    space.until_ready_servers(2).await;
    space.session("walker", json!({ "site": "west" })).await;
    space.until_on("walker", "west").await;
}

#[tokio::test]
async fn any_replica_takes_observations_and_they_cost_no_write() {
    let space = Space::new().await;
    let leader = space.operator().await;
    two_sites(&space).await;
    let standby = space.operator().await;
    let token = space.account("tracker", "update").await;
    let url = format!("{}/v1/namespaces/{}/pools/rooms/observations", standby.url, space.name);
    let post = |observations: Value| {
        answer(http().post(&url).bearer_auth(&token).json(&json!({ "observations": observations })))
    };

    let version = space.get("sessions/walker").await["metadata"]["resourceVersion"].clone();
    let nearby = json!([{ "session": "walker", "location": { "x": 1_000, "y": 0 } }, { "session": "ghost", "site": "east" }]);
    let taken = until(
        "the standby knows the leader",
        async || post(nearby.clone()).await,
        |(status, _)| *status == 200,
    )
    .await;
    assert_eq!(taken.1, json!({ "accepted": 1, "unknownSessions": ["ghost"] }));
    leader.until_metric("sojourn_hold_cost_total", |cost| cost >= 10.0).await;
    assert_eq!(space.get("sessions/walker").await["metadata"]["resourceVersion"], version);

    post(json!([{ "session": "walker", "latencies": { "west": 90, "east": 5 } }])).await;
    space.until_on("walker", "east").await;
    post(json!([{ "session": "walker", "members": [{ "site": "west" }, { "location": { "x": 10, "y": 0 } }] }])).await;
    space.until_on("walker", "west").await;
    assert_eq!(space.get("sessions/walker").await["metadata"]["generation"], 1);

    for (batch, status, part) in [
        (
            json!([{ "session": "walker", "site": "east" }, { "session": "walker", "latencies": { "west": -1 } }]),
            422,
            "observations[1].latencies.west",
        ),
        (
            json!([{ "session": "walker", "location": { "lat": 1, "lon": 1 } }]),
            422,
            "different coordinates",
        ),
        (json!([{ "session": "walker", "position": {} }]), 400, "position"),
        (json!(vec![json!({ "session": "walker", "site": "east" }); 10_001]), 413, "up to 10000"),
    ] {
        let (found, problem) = post(batch).await;
        assert!(
            found == status && problem["message"].as_str().unwrap().contains(part),
            "{found} {problem}"
        );
    }
    assert_eq!(
        leader.metric("sojourn_observations_total").await,
        3.0,
        "no part of a refused batch is taken"
    );
}

#[tokio::test]
async fn with_tls_a_standby_reaches_the_leader_over_tls_too() {
    let space = Space::new().await;
    let plane = ControlPlane::shared().await;
    // The API server's own certificate is as good as any.
    let [certificate, key] =
        ["crt", "key"].map(|kind| plane.folder().join(format!("apiserver.{kind}")));
    let start = || {
        let mut command = space.command("sojourn");
        command
            .args([
                "run",
                "-n",
                &space.name,
                "--operator-namespace",
                &space.name,
                "--tls-cert-file",
            ])
            .arg(&certificate);
        Operator::spawn(&space, command.arg("--tls-key-file").arg(&key))
    };
    let _leader = start();
    two_sites(&space).await;
    let standby = start();

    let mut config = kube::Config::from_custom_kubeconfig(
        kube::config::Kubeconfig::read_from(plane.kubeconfig()).unwrap(),
        &Default::default(),
    )
    .await
    .unwrap();
    (config.cluster_url, config.tls_server_name) =
        (standby.url.replace("http:", "https:").parse().unwrap(), Some("kubernetes".to_owned()));
    let client = kube::Client::try_from(config).unwrap();
    let batch = json!({ "observations": [{ "session": "walker", "site": "east" }] }).to_string();
    let request = || {
        http::Request::post(format!("/v1/namespaces/{}/pools/rooms/observations", space.name))
            .body(batch.clone().into_bytes())
            .unwrap()
    };
    until("the batch is taken", async || client.request::<Value>(request()).await, Result::is_ok)
        .await
        .unwrap();
    space.until_on("walker", "east").await;
    assert!(
        http().get(format!("{}/healthz", standby.url)).send().await.is_err(),
        "plain HTTP is not served"
    );
}
