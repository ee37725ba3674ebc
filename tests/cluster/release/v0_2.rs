//! What release 0.2.0 brought: the host, the gateway and the store.

#[path = "../../release/0.2.0/items.rs"]
mod items;

use std::collections::BTreeSet;

use super::{assert_routes, released};
use crate::support::*;

const WITNESS: &str = "tests/release/0.2.0/witness.js";

async fn host(space: &Space, name: &str, flags: &[&str], server: &[String]) -> RoomServer {
    space.room_server(name, &borrowed(&hosted(flags, server))).await
}

async fn body(request: reqwest::RequestBuilder) -> String {
    request.send().await.unwrap().error_for_status().unwrap().text().await.unwrap()
}

#[tokio::test]
async fn a_server_that_says_nothing_of_its_sockets_still_has_them_resumed() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let server = python("tests/release/0.2.0/server.py");
    let _hosts = tokio::join!(host(&space, "a", &[], &server), host(&space, "b", &[], &server));
    let gateway = space.gateway(&[]).await;
    let crowd = Crowd::gather(Door::through(&[&gateway]), Dialect::Plain, (1, 3), 40).await;
    for _ in 0..2 {
        space.move_on(&space.keyed("room-0"), &["a", "b"].map(String::from)).await;
        crowd.progress().await;
    }
    crowd.assert_exact().await;
}

#[tokio::test]
async fn its_headers_its_reports_and_the_routes_of_host_and_gateway_are_all_there() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let a = host(&space, "a", &[], &space.node(WITNESS)).await;
    let gateway = space.gateway(&[&format!("--authorize=http://{}/may", a.address())]).await;
    body(http().post(gateway.url("room")).body("x")).await;
    let _socket = connect(&gateway.socket_url("room")).await;
    let b = host(&space, "b", &[], &space.node(WITNESS)).await;
    space.move_on(&space.keyed("room"), &["a", "b"].map(String::from)).await;
    assert_eq!(body(http().get(gateway.url("room"))).await, "x");

    let token = space.account("proxy", "get,create").await;
    let pool = format!("{}/v1/namespaces/{}/pools/rooms", operator.url, space.name);
    let forward_auth = http()
        .get(format!("{pool}/forward-auth"))
        .bearer_auth(&token)
        .header("sojourn-route", "/rooms/{key}")
        .header("sojourn-idle-timeout", "1h")
        .header("x-forwarded-uri", "/rooms/proxied");
    let mut answered = BTreeSet::new();
    for (asked, request) in [
        ("lookup", http().get(format!("{pool}/sessions/room")).bearer_auth(&token)),
        ("forward-auth", forward_auth),
        ("former-host", http().get(format!("http://{}/rooms/room", a.address()))),
        ("refusal", http().get(format!("http://{}/", gateway.address))),
    ] {
        let answer = request.send().await.unwrap();
        answered.extend(answer.headers().keys().map(|name| format!("{asked} {name}")));
    }
    assert!(space.get(&space.keyed("proxied")).await["spec"]["idleTimeout"].is_string());
    let missing = async || {
        let logs = a.process.log() + &b.process.log();
        let mut headers = released("header");
        headers.retain(|it| !answered.contains(it) && !logs.contains(&format!("header {it}\n")));
        headers
    };
    until("no header is missing", missing, BTreeSet::is_empty).await;

    assert_routes("handoff-route", &b.handoff_url()).await;
    assert_routes("gateway-route", &format!("http://{}:17091", gateway.ip)).await;
    for report in released("report") {
        let answer = http().post(gateway.url("room/report")).body(report.clone()).send().await;
        assert_eq!(answer.unwrap().status(), 204, "{report}");
    }
}

/// In the folder, `asleep` fell asleep, `twice` has two saves, and the host of `awake` was killed
/// between a change and its save.
#[tokio::test]
async fn a_folder_that_it_saved_in_still_opens_and_its_loss_is_reported() {
    let space = Space::new().await;
    std::fs::create_dir(space.file("saves")).unwrap();
    let mut copy = tool("cp");
    copy.arg("-R").arg(checkout("tests/release/0.2.0/store/default"));
    copy.arg(space.file("saves").join(&space.name));
    run(copy, "").await.ok();
    let store = format!("--store=file://{}", space.file("saves").display());
    let states = [("asleep", "slept"), ("team/twice", "first,second"), ("awake", "saved")];

    let list = space.run(&format!("sojourn saved list {store} --pool rooms")).await.ok();
    for (key, state) in states {
        assert!(list.contains(key), "{list}");
        let export = format!("sojourn saved export {key} {store} --pool rooms");
        assert_eq!(space.run(&export).await.ok(), state);
    }

    let _operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let _a = host(&space, "a", &[&store, "--save=before-reply"], &space.node(WITNESS)).await;
    let gateway = space.gateway(&[]).await;
    for (key, state) in states {
        let woken = body(http().post(gateway.url(&key.replace('/', "%2F"))).body(",more")).await;
        assert_eq!(woken, format!("{state},more"));
        let export = format!("sojourn saved export {key} {store} --pool rooms");
        assert_eq!(space.run(&export).await.ok(), woken);
    }
    space.until_reason(&space.keyed("asleep"), "Restored", "FromSave").await;
    space.until_reason(&space.keyed("team/twice"), "Restored", "FromSave").await;
    space.until_reason(&space.keyed("awake"), "StateLost", "ChangedSinceSave").await;
    assert_eq!(space.bereaved().await.len(), 1);
}
