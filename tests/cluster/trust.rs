//! A user with rights in one namespace gets no further through the operator. Every address here is
//! a mock of the test's own, on loopback.

use crate::support::*;

/// A listener that only counts who calls it.
async fn bystander(ip: std::net::Ipv4Addr) -> Proxy {
    let mock = Proxy::to(&format!("http://{ip}:7073"), (ip, 7071)).await;
    mock.treat(|_| Treatment::Throttle);
    mock
}

#[tokio::test]
async fn only_pods_and_allowed_ranges_are_called_and_no_redirect_is_followed() {
    let (space, neighbour) = (Space::new().await, Space::new().await);
    let allowed = bystander(loopback()).await;
    let forbidden = bystander(loopback()).await;
    let their_pod = bystander(neighbour.pod("theirs", json!({}), None).await).await;
    let target = forbidden.address;
    allowed.treat(move |_| Treatment::Redirect(target));
    let _operator =
        space.operator_with(&[&format!("--allow-cidr={}/32", allowed.address.ip())]).await;
    space
        .pool(json!({ "selector": {}, "port": 7070, "migration": { "handoff": { "port": 7071 } } }))
        .await;

    for (name, mock) in [("outside", &forbidden), ("their-pod", &their_pod)] {
        space.server(name, json!({ "address": mock.address })).await;
        assert!(
            space
                .until_reason(&format!("servers/{name}"), "Ready", "AddressNotAllowed")
                .await
                .contains("--allow-cidr")
        );
    }
    space.create("Server", "borrowed", json!({ "pool": "rooms", "podName": "theirs" })).await;
    space.until_reason("servers/borrowed", "Ready", "PodNotSelected").await;

    // A pod on the host's network has its node's address, not one of its own.
    let on_host = json!({ "metadata": { "name": "on-host" }, "spec": { "hostNetwork": true, "containers": [{ "name": "main", "image": "none" }] } });
    space.request(http::Method::POST, &space.path("pods"), &on_host).await.unwrap();
    space.patch("pods/on-host/status", json!({ "status": { "podIP": target.ip(), "conditions": [{ "type": "Ready", "status": "True" }] } })).await;
    space.until_reason("servers/on-host", "Ready", "AddressNotAllowed").await;

    space.server("redirects", json!({ "address": allowed.address })).await;
    assert!(
        space.until_reason("servers/redirects", "Ready", "HandoffBroken").await.contains("307")
    );
    assert_eq!((forbidden.seen().len(), their_pod.seen().len()), (0, 0));
}

#[tokio::test]
async fn a_token_or_a_server_of_one_namespace_is_nothing_in_another() {
    let plane = ControlPlane::bare().await;
    plane.install_crds().await;
    let mine = Space::on(&plane.kubeconfig()).await;
    let theirs = Space::on(&plane.kubeconfig()).await;
    let operator =
        Operator::start(&mine, mine.command("sojourn").args(["run", "--allow-cidr=127.0.0.0/8"]))
            .await;
    theirs.handoff_pool(json!({})).await;
    let their_server = theirs.room_server("a", &[]).await;
    theirs.session("secret", json!({})).await;
    theirs.until_on("secret", "a").await;
    let untouched = theirs.get("sessions/secret").await;

    mine.handoff_pool(json!({})).await;
    mine.server("stolen", json!({ "address": their_server.address() })).await;
    mine.until_reason("servers/stolen", "Ready", "HandoffUnauthorized").await;

    // A server of mine claims to hold their session, and that it is finished.
    let held = |name: &str| json!({ "uid": untouched["metadata"]["uid"], "name": name, "epoch": 1, "stage": "Active", "finished": true });
    let inventory = json!({ "instance": "liar", "sessions": [held("secret"), held(&format!("../../{}/sessions/secret", theirs.name))] });
    let liar = tokio::net::TcpListener::bind((loopback(), 7073)).await.unwrap();
    let address = liar.local_addr().unwrap();
    let to_liar = Proxy::to(&format!("http://{address}"), (loopback(), 7071)).await;
    tokio::spawn(
        axum::serve(
            liar,
            axum::Router::new().fallback(async move || axum::Json(inventory.clone())),
        )
        .into_future(),
    );
    mine.server("liar", json!({ "address": to_liar.address })).await;
    until(
        "it is told to let go",
        async || to_liar.seen(),
        |calls| calls.iter().any(|call| call.path.ends_with("release")),
    )
    .await;

    let token = mine.account("owner", "get,watch,create,update").await;
    let observations =
        format!("{}/v1/namespaces/{}/pools/rooms/observations", operator.url, theirs.name);
    for request in [
        http().get(operator.session_url(&theirs, "secret")),
        http().get(operator.session_url(&theirs, "secret/watch")),
        http().put(operator.session_url(&theirs, "planted")).json(&json!({ "pool": "rooms" })),
        http().post(observations).json(&json!({ "observations": [] })),
    ] {
        assert_eq!(request.bearer_auth(&token).send().await.unwrap().status(), 403);
    }
    assert_eq!(theirs.list("sessions").await.len(), 1);
    assert_eq!(
        (theirs.get("sessions/secret").await, their_server.stages(&theirs).await),
        (untouched, vec!["Active".to_owned()])
    );
}
