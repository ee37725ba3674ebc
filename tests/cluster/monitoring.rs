//! The dashboard, the alerts and the live map, against the real programs that show them.

use crate::handoff::{drain, rooms_on_a};
use crate::support::*;

/// The string under every `key`, at any depth.
fn strings_under(value: &Value, key: &str) -> Vec<String> {
    match value {
        Value::Array(items) => items.iter().flat_map(|item| strings_under(item, key)).collect(),
        Value::Object(fields) => {
            let own = fields.get(key).and_then(Value::as_str).map(str::to_owned);
            own.into_iter()
                .chain(fields.values().flat_map(|field| strings_under(field, key)))
                .collect()
        }
        _ => Vec::new(),
    }
}

#[tokio::test]
async fn every_query_of_the_dashboard_and_the_rules_works_in_prometheus() {
    let space = Space::new().await;
    let (operator, _a) = rooms_on_a(&space, 3, json!({})).await;
    let _b = space.room_server("b", &[]).await;
    space.edit("serverpools/rooms", json!({ "capacity": 10 })).await;
    space.edit("sessions/room-0", json!({ "latencies": { "a": 5, "b": 5 } })).await;
    let gateway = space.gateway(&[]).await;
    let _socket = connect(&gateway.socket_url("room-0")).await;
    http().get(format!("http://{}/", gateway.address)).send().await.unwrap();
    let host = hosted(&[&format!("--metrics-listen={}:17092", gateway.ip)], &hub());
    let token = space.token_file().await;
    let _host = RoomServer::start(&space, "host", loopback(), &token, &borrowed(&host)).await;
    let (_prometheus, url) =
        prometheus(&space, &operator, &gateway, &format!("{}:17090", loopback())).await;
    let ask = async |query: &str| {
        let answer: Value = http()
            .get(format!("{url}/api/v1/query"))
            .query(&[("query", query)])
            .send()
            .await
            .unwrap()
            .json()
            .await
            .unwrap();
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        answer["data"]["result"].as_array().unwrap().clone()
    };
    until(
        "Prometheus has scraped",
        async || ask("sojourn_moves_total").await,
        |series| !series.is_empty(),
    )
    .await;
    drain(&space, "a").await;
    for query in ["rate(sojourn_hold_cost_total[1m]) > 0", "sojourn_move_cost_total == 6 * 600"] {
        until(query, async || ask(query).await, |series| series.len() == 1).await;
    }

    let dashboard: Value =
        serde_json::from_str(&read("deploy/chart/files/dashboard.json")).unwrap();
    let rules: Value = serde_saphyr::from_str(&read("deploy/chart/files/rules.yaml")).unwrap();
    let fill_in = |query: String| {
        query
            .replace("$__rate_interval", "1m")
            .replace("$namespace", &space.name)
            .replace("$pool", "rooms")
    };
    let panels: Vec<_> = strings_under(&dashboard, "expr").into_iter().map(fill_in).collect();
    let alerts = strings_under(&rules, "expr");
    assert!(panels.len() >= 10 && alerts.len() >= 8);
    for query in &panels {
        until(&format!("{query} has data"), async || ask(query).await, |series| !series.is_empty())
            .await;
    }
    for query in &alerts {
        assert_eq!(ask(query).await, [] as [Value; 0], "{query} fires on a healthy pool");
    }
    let all = [panels, alerts, strings_under(&dashboard, "query")].concat().join(" ");
    for name in all
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("sojourn_"))
    {
        assert!(!ask(name).await.is_empty(), "no metric is called {name}");
    }

    let mut promtool = tool("promtool");
    promtool.args(["check", "metrics"]);
    run(promtool, &operator.metrics_text().await).await.ok();
}

#[tokio::test]
async fn each_alert_fires_when_it_should_and_not_before() {
    let mut promtool = tool("promtool");
    promtool.args(["test", "rules"]).arg(checkout("tests/cluster/rules.test.yaml"));
    run(promtool, "").await.ok();
    let rules: Value = serde_saphyr::from_str(&read("deploy/chart/files/rules.yaml")).unwrap();
    let tests = read("tests/cluster/rules.test.yaml");
    assert!(
        strings_under(&rules, "alert").iter().all(|alert| tests.contains(alert)),
        "an alert has no test"
    );
}

/// The page as Chromium has it after its script has run.
async fn in_chromium(space: &Space, url: &str) -> String {
    let mut chromium = chromium(space);
    chromium.args(["--virtual-time-budget=3000", "--dump-dom", url]);
    run(chromium, "").await.ok()
}

#[tokio::test]
async fn the_map_shows_servers_sessions_and_moves_and_names_stay_text() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    let markup = r#"<img src=x onerror="document.title='owned'">"#;
    space.pool(json!({ "sites": [{ "name": markup, "location": { "lat": 50, "lon": 8 } }] })).await;
    space.server("marked-up", json!({ "site": markup })).await;
    space.server("plain", json!({ "location": { "lat": 40, "lon": -3 } })).await;
    space.until_ready_servers(2).await;
    space.rooms(0..3, json!({ "location": { "lat": 48, "lon": 2 } })).await;
    space.create("ServerPool", "flat", json!({})).await;
    space.server("bar-only", json!({ "pool": "flat", "capacity": 4 })).await;
    space.session("nowhere", json!({ "pool": "flat" })).await;
    space.until_placed().await;

    let address = format!("{}:17090", loopback());
    let _ui = Process::start(
        space.command("sojourn").args(["ui", "-n", &space.name, "--listen", &address]),
        &space.file("ui.log"),
    );
    let url = format!("http://{address}/");
    let scene =
        async || http().get(format!("{url}scene.json")).send().await.ok()?.text().await.ok();
    until("the page is up", scene, |scene| {
        scene.as_ref().is_some_and(|scene| scene.contains("room-2"))
    })
    .await;
    space.run("sojourn drain marked-up").await.ok();
    until("the page has the moves", scene, |scene| {
        scene.as_ref().is_some_and(|scene| {
            scene.matches("\"Drain\"").count() == 3
                && !scene.contains("\"optimal\":0.0")
                && scene.contains("optimal")
        })
    })
    .await;

    let page = in_chromium(&space, &url).await;
    let counts =
        ["Servers and sessions", "<circle", "class=\"server\"", "class=\"bar\"", "→ plain"]
            .map(|part| page.matches(part).count());
    assert_eq!(counts, [1, 3, 2, 3, 3], "{page}");
    assert!(
        page.contains("width: 25%")
            && page.contains("<polyline")
            && page.contains("times the optimum")
            && page.contains("1 session ·")
            && page.contains("&lt;img src=x")
            && !page.contains("<img")
            && page.contains("<title>Sojourn"),
        "{page}"
    );

    // A server that travels is drawn where it has got to.
    space.apply(&read("deploy/examples/drones.yaml")).await;
    until("the drone has arrived", scene, |scene| {
        scene.as_ref().is_some_and(|scene| scene.contains(r#""capacity":null,"at":[60.0,80.0]"#))
    })
    .await;

    assert_eq!(
        http().get(&url).header("host", "elsewhere.example").send().await.unwrap().status(),
        403
    );
    assert_eq!(http().post(format!("{url}scene.json")).send().await.unwrap().status(), 405);
    space.run("sojourn ui --listen 0.0.0.0:0").await.fails_with(&["loopback"]);
}

#[tokio::test]
async fn the_demos_page_shows_the_map_and_no_other_host_may_frame_it() {
    let space = Space::new().await;
    let (_operator, a) = rooms_on_a(&space, 1, json!({})).await;
    let address = format!("{}:17090", a.ip);
    let _ui = Process::start(
        space.command("sojourn").args(["ui", "-n", &space.name, "--listen", &address]),
        &space.file("ui.log"),
    );
    until_listening(&address).await;

    let mut browser = Browser::start(&space).await;
    let tab = browser.open(&format!("http://{}/rooms/room-0/page?map=17090", a.address())).await;
    let in_the_frame = async || browser.evaluate_in_frame(&tab, "document.body.innerText").await;
    until("the frame shows the pool", in_the_frame, |text| {
        text.as_str().is_some_and(|text| text.contains("rooms") && text.contains("1 session"))
    })
    .await;
    let is_in_view = "map.getBoundingClientRect().top < innerHeight / 2 && map.clientWidth > 300";
    assert_eq!(browser.evaluate(&tab, is_in_view).await, true);

    let answer = http().get(format!("http://{address}/")).send().await.unwrap();
    let policy = answer.headers()["content-security-policy"].to_str().unwrap();
    assert!(policy.ends_with(&format!("; frame-ancestors http://{}:*", a.ip)), "{policy}");
}
