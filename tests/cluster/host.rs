//! `sojourn host`, with servers that were not written for it and servers that are awkward.

mod answers;
mod believing;
mod process;
mod sockets;

use futures::{SinkExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::support::*;

/// A pool with the odd server as `a`, which has a Session for each key, and then `b`.
pub async fn two_hosts(
    space: &Space,
    keys: &[&str],
    flaw_of_b: &str,
    migration: Value,
) -> (Operator, RoomServer, RoomServer) {
    let operator = space.operator().await;
    space.handoff_pool(migration).await;
    let a = space.host("a", "none", &["--request-grace=1s"]).await;
    for key in keys {
        space.session(key, json!({})).await;
        space.until_on(key, "a").await;
    }
    (operator, a, space.host("b", flaw_of_b, &["--request-grace=1s"]).await)
}

/// A pool with the odd server as `a`, which has the Session `room`.
async fn one_host(space: &Space, flaw: &str, flags: &[&str]) -> (Operator, RoomServer) {
    let operator = space.operator().await;
    space.handoff_pool(json!({ "failoverAfter": "2s" })).await;
    let a = space.host("a", flaw, flags).await;
    space.session("room", json!({})).await;
    space.until_on("room", "a").await;
    (operator, a)
}

async fn move_room(space: &Space) {
    space.move_on("sessions/room", &["a", "b"].map(str::to_owned)).await;
}

async fn get(host: &RoomServer, path: &str) -> (u16, String) {
    text(http().get(format!("http://{}{path}", host.address()))).await
}

async fn post(host: &RoomServer, path: &str, body: &str) -> (u16, String) {
    text(http().post(format!("http://{}{path}", host.address())).body(body.to_owned())).await
}

/// The flag for a store in a folder.
fn files(space: &Space) -> String {
    format!("--store=file://{}", space.file("saves").display())
}

pub async fn text(request: reqwest::RequestBuilder) -> (u16, String) {
    let answer = request.send().await.unwrap();
    (answer.status().as_u16(), answer.text().await.unwrap())
}

async fn start_draining(space: &Space) {
    space.edit("servers/a", json!({ "drain": true })).await;
}

#[tokio::test]
async fn with_no_gateway_sockets_close_with_1012_and_nothing_acknowledged_is_lost() {
    let space = Space::new().await;
    let (_operator, _kubelet) = (space.operator().await, Kubelet::start(&space).await);
    space.deploy(&hosted(&[], &hub())).await;
    space.rooms(0..4, json!({})).await;
    let crowd = Crowd::gather(Door::Direct(space.clone()), Dialect::Plain, (4, 2), 10).await;
    space.restart_rooms().await;
    crowd.progress().await;
    assert!(
        crowd.closes().len() >= 8 && crowd.closes().iter().all(|code| *code == 1012),
        "{:?}",
        crowd.closes()
    );
    assert_eq!(crowd.lost().await, 0);
}

#[tokio::test]
async fn a_move_waits_for_a_request_but_not_for_a_stream_or_for_a_session_that_hangs() {
    let space = Space::new().await;
    let keys = ["hangs", "streams", "slow", "ticks"];
    let (_operator, a, b) = two_hosts(&space, &keys, "none", json!({ "timeout": "20s" })).await;
    let url = |rest| format!("http://{}/rooms/{rest}", a.address());
    let events = http().get(url("streams/events")).send().await.unwrap();
    let endless = http().get(url("streams/endless")).send().await.unwrap();
    let never = tokio::spawn(text(http().get(url("streams/never"))));
    let slow = tokio::spawn(text(http().post(url("slow/slowly")).body("kept")));
    let mut ticks = connect(&url("ticks").replace("http", "ws")).await;
    ticks.next().await.unwrap().unwrap();
    start_draining(&space).await;
    for key in &keys[1..] {
        space.until_on(key, "b").await;
    }
    assert_eq!(space.status("sessions/hangs").await["phase"], "Migrating");

    assert!(events.text().await.unwrap().ends_with("data: more\n\n"));
    assert!(endless.text().await.is_err(), "a stream that was cut must not look whole");
    assert_eq!((never.await.unwrap().0, slow.await.unwrap()), (502, (200, "1".to_owned())));
    assert_eq!(close_code(&mut ticks).await, 1012);
    let late = http().get(url("slow")).send().await.unwrap();
    assert_eq!(
        (late.status().as_u16(), late.headers()["sojourn-address"].to_str().unwrap()),
        (421, &*b.address())
    );
    assert_eq!(
        text(http().get(format!("http://{}/rooms/slow", b.address()))).await.1,
        r#"["kept"]"#
    );
    connect(&format!("ws://{}/rooms/ticks", b.address())).await.next().await.unwrap().unwrap();
    assert!(!a.process.log().contains("went on changing"), "its timers were paused");
}

#[tokio::test]
async fn an_aborted_move_closes_no_socket() {
    let space = Space::new().await;
    let (operator, _a, _b) = two_hosts(&space, &["room-0"], "refuses-states", json!({})).await;
    let crowd = Crowd::gather(Door::Direct(space.clone()), Dialect::Plain, (1, 3), 2).await;
    start_draining(&space).await;
    let message = space.until_reason("sessions/room-0", "HandoffFailed", "LoadFailed").await;
    assert!(message.contains("PUT $SOJOURN_STATE_PATH/{name} answered 500"), "{message}");
    operator.until_metric("sojourn_handoff_failures_total", |count| count >= 2.0).await;
    crowd.assert_exact().await;
}

#[tokio::test]
async fn a_server_that_forgets_the_count_is_named_in_the_log() {
    let space = Space::new().await;
    let (_operator, a, _b) = two_hosts(&space, &["room-0"], "forgets-count", json!({})).await;
    let servers = ["a", "b"].map(str::to_owned);
    let gateway = space.gateway(&[]).await;
    let _crowd = Crowd::gather(Door::through(&[&gateway]), Dialect::Plain, (1, 1), 1).await;
    let warned = async || {
        space.move_on("sessions/room-0", &servers).await;
        _b.process.log().contains("has to wait for Sojourn-Messages")
    };
    until("the host warns", warned, |warned| *warned).await;
    assert!(!a.process.log().contains("Sojourn-Messages"));
}

#[tokio::test]
async fn a_state_of_256_mib_passes_through_hosts_of_under_64() {
    let space = Space::new().await;
    let (_operator, a, b) =
        two_hosts(&space, &["large"], "none", json!({ "timeout": "55s" })).await;
    start_draining(&space).await;
    space.until_on("large", "b").await;
    assert_eq!(
        text(http().get(format!("http://{}/rooms/large", b.address()))).await.1,
        format!("[{}]", 256 << 20)
    );
    let peaks = [a, b].map(|host| host.process.peak_memory());
    assert!(peaks.iter().all(|peak| *peak < 64.0), "{peaks:?}");
}

#[tokio::test]
async fn no_client_reaches_the_state_routes_or_forges_a_header() {
    let space = Space::new().await;
    let (_operator, a, _b) = two_hosts(&space, &["mine", "other"], "none", json!({})).await;
    let raw = async |head: String| {
        let (mut stream, mut answer) =
            (tokio::net::TcpStream::connect(a.address()).await.unwrap(), String::new());
        stream
            .write_all(
                format!("{head}\r\nHost: a\r\nConnection: close, sojourn-key\r\n\r\n").as_bytes(),
            )
            .await
            .unwrap();
        stream.read_to_string(&mut answer).await.unwrap();
        answer
    };
    // The server gives the path away, as an error page might.
    let secret = text(http().get(format!("http://{}/secret", a.address()))).await.1;
    let escaped = |percent: &str| {
        secret[1..].bytes().fold("/".to_owned(), |path, byte| format!("{path}{percent}{byte:02x}"))
    };
    for path in [
        secret.clone(),
        format!("/{secret}"),
        format!("/x/..{secret}"),
        secret.to_uppercase(),
        escaped("%"),
        escaped("%25"),
        format!("http://a{secret}"),
    ] {
        assert!(
            raw(format!("DELETE {path}/other HTTP/1.1")).await.starts_with("HTTP/1.1 404"),
            "{path}"
        );
    }
    assert!(
        raw(format!("DELETE / HTTP/1.1\r\nX-Original-URL: {secret}/other"))
            .await
            .starts_with("HTTP/1.1 404")
    );
    assert!(raw("GET /rooms/mine/../other HTTP/1.1".to_owned()).await.starts_with("HTTP/1.1 400"));

    let forged = [
        "Session: other",
        "Key: x",
        "Fence: 9999999999",
        "Resumed: true",
        "Connection: 1",
        "User: admin",
        "Messages: 0",
    ];
    let forged = forged.map(|header| format!("\r\nSojourn-{header}\r\nSojourn_{header}")).concat()
        + "\r\nUpgrade: h2c";
    let seen = async |path| {
        let answer = raw(format!("GET {path} HTTP/1.1{forged}")).await;
        let headers: serde_json::Map<_, _> =
            serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();
        Value::from_iter(
            headers
                .into_iter()
                .filter(|(name, _)| name.starts_with("sojourn") || name == "upgrade"),
        )
    };
    let fence = space.status("sessions/mine").await["fence"].to_string();
    assert_eq!(
        seen("/rooms/mine/headers").await,
        json!({ "sojourn-session": "mine", "sojourn-key": "mine", "sojourn-fence": fence })
    );
    let guess = http()
        .get(format!("http://{}/rooms/mine/headers", a.address()))
        .header("sojourn-uid", "guess");
    assert_eq!(text(guess).await.0, 421);
    let mut opening =
        format!("ws://{}/rooms/mine/headers", a.address()).into_client_request().unwrap();
    opening.headers_mut().insert("sojourn-resumed", "true".parse().unwrap());
    let mut socket = tokio_tungstenite::connect_async(opening).await.unwrap().0;
    assert!(!socket.next().await.unwrap().unwrap().to_text().unwrap().contains("resumed"));
}

#[tokio::test]
async fn the_host_is_a_good_first_process() {
    let space = Space::new().await;
    let (_operator, mut a, mut b) = two_hosts(&space, &["room"], "none", json!({})).await;
    let get = async |host: &RoomServer, path| {
        text(http().get(format!("http://{}{path}", host.address()))).await.1
    };
    a.process.signal(Signal::SIGHUP);
    until(
        "the server has the signal",
        async || a.process.log(),
        |log| log.contains("the server had SIGHUP"),
    )
    .await;
    get(&a, "/orphan").await;
    let children = async || {
        run(
            command(
                &[
                    "sh",
                    "-c",
                    "grep -l \"^PPid:.$0$\" /proc/[0-9]*/status 2>/dev/null | wc -l",
                    &a.process.id().to_string(),
                ]
                .map(str::to_owned),
            ),
            "",
        )
        .await
        .ok()
    };
    until("the orphan has been reaped", children, |count| count.trim() == "1").await;

    text(http().post(format!("http://{}/rooms/room", a.address())).body("kept")).await;
    a.process.signal(Signal::SIGTERM);
    assert!(a.process.exited().await.success());
    assert_eq!(get(&b, "/rooms/room").await, r#"["kept"]"#);

    let c = space.host("c", "none", &[]).await;
    let mut socket = connect(&format!("ws://{}/rooms/room", b.address())).await;
    drop(http().get(format!("http://{}/exit", b.address())).send().await);
    assert_eq!((close_code(&mut socket).await, b.process.exited().await.code()), (1012, Some(7)));
    // No pod's status tells of this death, and failoverAfter is far away.
    until_within(
        seconds(10),
        "the room is on c",
        async || space.status("sessions/room").await,
        |status| status["server"] == "c",
    )
    .await;
    assert_eq!(space.bereaved().await, ["room"]);

    let server = format!("/proc/{}/exe", get(&c, "/pid").await);
    c.process.signal(Signal::SIGKILL);
    until(
        "the server has died with its host",
        async || std::fs::read_link(&server).is_err(),
        |dead| *dead,
    )
    .await;
}

#[tokio::test]
async fn a_session_ends_when_it_is_idle_or_its_server_says_so_and_not_while_it_is_in_use() {
    let space = Space::new().await;
    let keys = ["idle", "connected", "busy", "over"];
    let (_operator, a, _b) = two_hosts(&space, &keys, "none", json!({})).await;
    let report = async |key, report: Value| {
        text(http().post(format!("http://{}/rooms/{key}/report", a.address())).json(&report))
            .await
            .0
    };
    let socket = connect(&format!("ws://{}/rooms/connected", a.address())).await;
    let mut over = connect(&format!("ws://{}/rooms/over", a.address())).await;
    assert_eq!(
        [
            report("busy", json!({ "busy": true })).await,
            report("busy", json!({ "bussy": true })).await
        ],
        [204, 400]
    );
    assert_eq!(
        (report("over", json!({ "finished": true })).await, close_code(&mut over).await),
        (204, 1000)
    );
    for key in &keys[..3] {
        space.edit(&format!("sessions/{key}"), json!({ "idleTimeout": "1s" })).await;
    }
    space.until_census(&[("a", 2)]).await;
    stays("the sessions in use", seconds(4), async || space.census().await).await;
    drop(socket);
    report("busy", json!({ "busy": false })).await;
    space.until_census(&[]).await;
}

#[tokio::test]
async fn measured_load_evens_out_and_then_rests_with_no_load_in_etcd() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pool(json!({ "loadFrom": "Connections", "placement": { "slot": "2s" }, "migration": { "handoff": { "port": 7071 } } })).await;
    let mut hosts = Vec::new();
    for name in ["a", "b", "c", "d"] {
        hosts.push(space.room_server(name, &borrowed(&hosted(&[], &hub()))).await);
    }
    space.rooms(0..40, json!({})).await;
    space.until_placed().await;
    let (gateway, sessions, mut sockets) =
        (space.gateway(&[]).await, space.list("sessions").await, Vec::new());
    for busy in sessions.iter().filter(|session| session["status"]["server"] == "a").take(5) {
        for _ in 0..20 {
            let mut socket =
                connect(&gateway.socket_url(busy["metadata"]["name"].as_str().unwrap())).await;
            socket.send("hello".into()).await.unwrap();
            sockets.push(socket);
        }
    }
    // 135 in all. One pod has to have two of the busy rooms, which is 40.
    let loads = async || {
        space
            .list("servers")
            .await
            .iter()
            .map(|server| server["status"]["load"].as_f64().unwrap_or(0.0))
            .collect::<Vec<_>>()
    };
    let is_even = |loads: &Vec<f64>| {
        loads.iter().sum::<f64>() > 120.0 && loads.iter().all(|load| (22.0..48.0).contains(load))
    };
    until_within(seconds(120), "the load is even", loads, is_even).await;
    let is_at_rest = async || {
        let moves = space.moves().await;
        tokio::time::sleep(seconds(10)).await;
        space.moves().await == moves
    };
    until("the moves have ended", is_at_rest, |rests| *rests).await;
    assert!(space.list("sessions").await.iter().all(|session| session["spec"]["load"] == 1));
}
