//! `sojourn gateway`.

mod departures;
mod limits;
mod stub;
mod web;

use axum::response::IntoResponse;
use futures::future::join_all;
use futures::{SinkExt, StreamExt};
use http::{HeaderMap, StatusCode};
use tokio_tungstenite::tungstenite::Message;

use crate::host::{text, two_hosts};
use crate::support::*;

/// Moves each of these sessions `times` times, all of them at once.
async fn churn(space: &Space, keys: impl Iterator<Item = String>, times: usize) {
    let pods = space.pods("app=rooms").await;
    let churn = async |key: String| {
        for _ in 0..times {
            space.move_on(&space.keyed(&key), &pods).await;
        }
    };
    join_all(keys.map(churn)).await;
}

async fn lift_limits(space: &Space) {
    space
        .edit(
            "serverpools/rooms",
            json!({ "migration": { "maxConcurrent": 100, "maxPerServer": 100 } }),
        )
        .await;
}

#[tokio::test]
async fn two_hundred_stock_yjs_clients_notice_no_rollout_no_drain_and_none_of_1000_moves() {
    let space = Space::new().await;
    let (_operator, _kubelet) = (space.operator().await, Kubelet::start(&space).await);
    space.deploy(&hosted(&[], &space.node("deploy/examples/yjs/server.js"))).await;
    lift_limits(&space).await;
    let gateways = [space.gateway(&[]).await, space.gateway(&[]).await];
    let mut clients = command(&space.node("tests/programs/yjs-clients.js"));
    clients
        .arg(space.file("done"))
        .args(["50", "4"])
        .args(gateways.iter().map(|gateway| gateway.socket_url("")));
    let mut clients = Process::start(&mut clients, &space.file("clients.log"));
    until("they are connected", async || clients.log(), |log| log.contains("connected")).await;
    space.shake().await;
    churn(&space, (0..50).map(|number| format!("doc-{number}")), 20).await;

    std::fs::write(space.file("done"), "").unwrap();
    clients.exited().await;
    let report: Value = serde_json::from_str(clients.log().lines().last().unwrap()).unwrap();
    assert!(
        report["closes"] == 0 && report["damaged"] == 0 && report["sent"].as_u64() > Some(500),
        "{report}"
    );
    assert!(space.moves().await >= 1000);
}

#[tokio::test]
async fn numbered_messages_are_exact_through_1000_moves_of_the_demo_server() {
    let space = Space::new().await;
    let (_operator, _kubelet) = (space.operator().await, Kubelet::start(&space).await);
    space.deploy(&["serve".to_owned()]).await;
    lift_limits(&space).await;
    let (one, other) = (space.gateway(&[]).await, space.gateway(&[]).await);
    let crowd = Crowd::gather(Door::through(&[&one, &other]), Dialect::Demo, (25, 3), 100).await;
    space.shake().await;
    churn(&space, (0..25).map(|number| format!("room-{number}")), 40).await;
    crowd.assert_exact().await;
    assert!(one.metric("sojourn_gateway_resumption_seconds_count").await >= 1000.0);
}

#[tokio::test]
async fn requests_and_a_flood_of_messages_are_each_acted_on_once_through_moves() {
    let space = Space::new().await;
    let (_operator, _a, _b) = two_hosts(&space, &["room-0", "posts"], "none", json!({})).await;
    let (gateway, servers) = (space.gateway(&[]).await, ["a", "b"].map(str::to_owned));
    let crowd = Crowd::gather(Door::through(&[&gateway]), Dialect::Plain, (1, 4), 0).await;
    let moves = async {
        for _ in 0..15 {
            tokio::join!(
                space.move_on("sessions/room-0", &servers),
                space.move_on("sessions/posts", &servers)
            );
        }
    };
    let posts = async {
        let (client, large) = (http(), "x".repeat(300_000));
        for number in 1.. {
            assert_eq!(
                text(client.post(gateway.url("posts")).body("post")).await,
                (200, number.to_string())
            );
            let (status, echo) =
                text(client.post(gateway.url("posts/echo")).body(large.clone())).await;
            assert!(status == 200 && echo == large, "{status}, {} bytes: {echo:.200}", echo.len());
        }
    };
    tokio::select! {
        () = moves => crowd.assert_exact().await,
        () = posts => {}
    }
}

#[tokio::test]
async fn three_client_libraries_pass_through_both_hops() {
    let space = Space::new().await;
    let (_operator, _a, _b) = two_hosts(&space, &["room"], "none", json!({})).await;
    let gateway = space.gateway(&[]).await;
    let url = gateway.socket_url("room/echo");
    for program in [space.node("tests/programs/frames.js"), python("tests/programs/frames.py")] {
        run(command(&[program, vec![url.clone()]].concat()), "").await.ok();
    }
    assert!(text(http().get(gateway.url("room"))).await.1.contains("closed 4321 bye"));

    let opening = tokio_tungstenite::tungstenite::ClientRequestBuilder::new(url.parse().unwrap())
        .with_sub_protocol("b")
        .with_sub_protocol("a");
    let mut socket = tokio_tungstenite::connect_async(opening).await.unwrap().0;
    space.move_on("sessions/room", &["a", "b"].map(str::to_owned)).await;
    socket.send(Message::Ping("sojourn:delivered:99".into())).await.unwrap();
    socket.send("after the move".into()).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap(), "after the move".into());
}

#[tokio::test]
async fn a_refused_caller_creates_nothing_and_100_first_connections_make_one_session() {
    let space = Space::new().await;
    let (_operator, _a, _b) = two_hosts(&space, &[], "none", json!({})).await;
    let decide = async |headers: HeaderMap| {
        match headers.get("cookie").map(|cookie| cookie.to_str().unwrap()) {
        Some("user=ada") if headers["sojourn-key"] == "team/a" && !headers.contains_key("sojourn-user") => {
            axum::Json(json!({ "headers": { "Sojourn-User": "ada" }, "spec": { "load": 3, "pool": "elsewhere" } })).into_response()
        }
        Some("user=crash") => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        _ => (StatusCode::FORBIDDEN, "not yours").into_response(),
    }
    };
    let listener = tokio::net::TcpListener::bind((loopback(), 0)).await.unwrap();
    let flag = format!("--authorize=http://{}/may", listener.local_addr().unwrap());
    let _endpoint = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(
        axum::serve(listener, axum::Router::new().fallback(decide)).into_future(),
    ));
    let flags = [flag.as_str(), "--idle-timeout=1h", "--max-new-sessions=1"];
    let gateways = [space.gateway(&flags).await, space.gateway(&flags).await];
    let ask = async |gateway: usize, key: &str, user: &str| {
        let request = http().get(gateways[gateway % 2].url(&format!("{key}/headers")));
        text(
            request
                .header("cookie", format!("user={user}"))
                .header("sojourn-user", "root")
                .header("sojourn-role", "admin"),
        )
        .await
    };
    assert_eq!(ask(0, "team%2Fa", "eve").await, (403, "not yours".to_owned()));
    assert_eq!(
        [ask(0, "team%2Fb", "ada").await.0, ask(0, "team%2Fa", "crash").await.0],
        [403, 503]
    );
    assert_eq!(space.list("sessions").await.len(), 0);

    for (status, headers) in join_all((0..100).map(|number| ask(number, "team%2Fa", "ada"))).await {
        assert!(
            status == 200
                && headers.contains(r#""sojourn-user":"ada""#)
                && headers.contains(r#""sojourn-key":"team/a""#),
            "{headers}"
        );
        assert!(!headers.contains("admin") && !headers.contains("sojourn-uid"), "{headers}");
    }
    let [session] = &space.list("sessions").await[..] else { panic!("there is not just one") };
    assert_eq!(
        ["pool", "key", "load", "idleTimeout"].map(|field| session["spec"][field].to_string()),
        ["\"rooms\"", "\"team/a\"", "3", "\"3600s\""]
    );
    space
        .run("sojourn gateway --pool rooms --route /{key}")
        .await
        .fails_with(&["--authorize", "--anyone"]);
}

#[tokio::test]
async fn each_limit_refuses_at_once_and_a_slow_client_holds_nobody_up() {
    let space = Space::new().await;
    let (_operator, _a, _b) = two_hosts(&space, &["room-0", "echoes"], "none", json!({})).await;
    let gateway = space
        .gateway(&[
            "--max-new-sessions=2",
            "--max-sockets=2",
            "--max-message-size=1Mi",
            "--max-held-bytes=256Ki",
        ])
        .await;
    let statuses = join_all(
        (0..10).map(async |number| text(http().get(gateway.url(&format!("new-{number}")))).await.0),
    )
    .await;
    assert!(statuses.contains(&200) && statuses.contains(&429), "{statuses:?}");
    assert_eq!(text(http().get(gateway.url(&"k".repeat(1025)))).await.0, 400);
    let sockets = [
        connect(&gateway.socket_url("echoes/echo")).await,
        connect(&gateway.socket_url("echoes/echo")).await,
    ];
    assert!(
        tokio_tungstenite::connect_async(gateway.socket_url("room-0"))
            .await
            .unwrap_err()
            .to_string()
            .contains("503")
    );
    for (mut socket, (size, code)) in sockets.into_iter().zip([(2 << 20, 1009), (900 << 10, 1013)])
    {
        drop(socket.send(vec![0; size].into()).await);
        assert_eq!(close_code(&mut socket).await, code);
    }
    until(
        "nothing is held",
        async || gateway.metric("sojourn_gateway_held_bytes").await,
        |bytes| *bytes == 0.0,
    )
    .await;

    let gateway = space.gateway(&[]).await;
    let _never_read = connect(&gateway.socket_url("room-0/flood")).await;
    let crowd = Crowd::gather(Door::through(&[&gateway]), Dialect::Plain, (1, 2), 10).await;
    space.move_on("sessions/room-0", &["a", "b"].map(str::to_owned)).await;
    space.until_on("room-0", "b").await;
    crowd.assert_exact().await;
    assert!(gateway.process.peak_memory() < 100.0);
}

#[tokio::test]
async fn it_relays_with_the_cluster_away_closes_on_a_crash_and_lets_go_gradually() {
    let space = Space::new().await;
    let (operator, mut a, _b) = two_hosts(&space, &["room-0"], "none", json!({})).await;
    let (api_server, through_it) = Proxy::to_api_server(&space).await;
    let mut gateway = space.gateway(&[&through_it, "--drain-time=4s"]).await;
    let crowd = Crowd::gather(Door::through(&[&gateway]), Dialect::Plain, (1, 2), 10).await;
    api_server.treat(|_| Treatment::Answer(503));
    operator.process.signal(Signal::SIGSTOP);
    assert_eq!(
        [
            text(http().get(gateway.url("room-0"))).await.0,
            text(http().get(gateway.url("new"))).await.0
        ],
        [200, 503]
    );
    crowd.assert_exact().await;
    operator.process.signal(Signal::SIGCONT);
    api_server.pass_all();

    drop(http().get(format!("http://{}/exit", a.address())).send().await);
    assert_eq!(
        until("both sockets have closed", async || crowd.closes(), |closes| closes.len() == 2)
            .await,
        [1012; 2]
    );
    drop(crowd);
    // A socket that reached it in its last moment would get 502.
    a.process.exited().await;
    let sockets =
        join_all((0..30).map(async |_| connect(&gateway.socket_url("room-0")).await)).await;
    gateway.process.signal(Signal::SIGTERM);
    let ends = join_all(
        sockets
            .into_iter()
            .map(async |mut socket| (close_code(&mut socket).await, std::time::Instant::now())),
    )
    .await;
    let spread =
        ends.iter().map(|end| end.1).max().unwrap() - ends.iter().map(|end| end.1).min().unwrap();
    assert!(ends.iter().all(|end| end.0 == 1012) && spread > seconds(1), "{ends:?}");
    assert!(gateway.process.exited().await.success());
}

#[tokio::test]
async fn a_request_waits_for_a_server_and_one_that_gives_up_leaves_no_session() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let (patient, hasty) = (space.gateway(&[]).await, space.gateway(&["--wait=1s"]).await);
    let (status, why) = text(http().get(hasty.url("lonely"))).await;
    assert!(status == 503 && why.contains("NoServers"), "{why}");
    space.until_census(&[]).await;
    let waiting = tokio::spawn(text(http().get(patient.url("early"))));
    space.until_census(&[("Pending", 1)]).await;
    let _a = space.host("a", "none", &[]).await;
    assert_eq!(waiting.await.unwrap(), (200, "[]".to_owned()));
}

#[tokio::test]
async fn a_room_follows_its_players_and_the_gateways_views_add_up() {
    let space = Space::new().await;
    let operator = space.operator().await;
    let sites = [("west", 0), ("middle", 10), ("east", 20)]
        .map(|(name, lon)| json!({ "name": name, "location": { "lat": 50, "lon": lon } }));
    space.pool(json!({ "sites": sites, "placement": { "slot": "1s", "moveCost": 10 }, "migration": { "handoff": { "port": 7071 } } })).await;
    let mut servers = Vec::new();
    for site in ["west", "middle", "east"] {
        servers.push(space.room_server(site, &[]).await);
        space.edit(&format!("servers/{site}"), json!({ "site": site })).await;
    }
    std::fs::write(space.file("token"), space.account("gateway", "update").await).unwrap();
    let (to_operator, token) = (
        format!("--operator={}", operator.url),
        format!("--token-file={}", space.file("token").display()),
    );
    let west = space.gateway(&[&to_operator, &token, "--site=west"]).await;
    let cdn = space.gateway(&[&to_operator, &token, "--position-headers=cloudflare"]).await;
    let room = sojourn::api::session_name("rooms", "game");
    let mut westerner = connect(&west.socket_url("game")).await;
    space.until_on(&room, "west").await;

    let opening = tokio_tungstenite::tungstenite::ClientRequestBuilder::new(
        cdn.socket_url("game").parse().unwrap(),
    );
    let _easterner = tokio_tungstenite::connect_async(
        opening.with_header("cf-iplatitude", "50.01").with_header("cf-iplongitude", "20"),
    )
    .await
    .unwrap();
    space.until_on(&room, "middle").await;
    westerner.close(None).await.unwrap();
    space.until_on(&room, "east").await;
    operator.until_metric("sojourn_move_cost_total", |cost| cost >= 20.0).await;
    assert!(operator.metric("sojourn_hold_cost_total").await > 0.0);
}

#[tokio::test]
async fn two_tabs_type_in_the_demos_page_through_a_rollout_and_nothing_flickers() {
    let space = Space::new().await;
    let (_operator, _kubelet) = (space.operator().await, Kubelet::start(&space).await);
    space.deploy(&["serve".to_owned()]).await;
    let (gateway, mut browser) = (space.gateway(&[]).await, Browser::start(&space).await);
    let tabs = [
        browser.open(&gateway.url("notes/page")).await,
        browser.open(&gateway.url("notes/page")).await,
    ];
    for tab in &tabs {
        until(
            "the text can be edited",
            async || browser.evaluate(tab, "(text.focus(), text.disabled)").await,
            |disabled| *disabled == false,
        )
        .await;
    }
    let (first, mut typed) = (browser.evaluate(&tabs[0], "pod.textContent").await, 0);
    let mut rollout = std::pin::pin!(space.restart_rooms());
    while tokio::time::timeout(seconds(1) / 10, &mut rollout).await.is_err() {
        browser.type_text(&tabs[0], "<b>").await;
        browser.type_text(&tabs[1], "é").await;
        typed += 1;
    }
    let owner = space.status(&space.keyed("notes")).await["server"].take();
    let look = async || {
        let script = "[text.value, pod.textContent, drops.textContent]";
        [browser.evaluate(&tabs[0], script).await, browser.evaluate(&tabs[1], script).await]
    };
    let [seen, _] =
        until("both tabs agree", look, |[one, other]| one == other && one[1] == owner).await;
    let count = |part| seen[0].as_str().unwrap().matches(part).count();
    assert_eq!((count("<b>"), count("é"), &seen[2]), (typed, typed, &json!("0")));
    assert_ne!(first, owner);
}
