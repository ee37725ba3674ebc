//! The examples for people who keep their own proxy, with the real programs.

use futures::{SinkExt, StreamExt};

use crate::host::text;
use crate::support::*;

const TOKEN: &str = "/var/run/secrets/kubernetes.io/serviceaccount/token";

async fn pool(space: &Space) -> (Operator, [RoomServer; 2]) {
    let operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    std::fs::write(space.file("token"), "expired").unwrap();
    (operator, [space.host("a", "none", &[]).await, space.host("b", "none", &[]).await])
}

async fn makes_and_follows_sessions(space: &Space, front: &str) {
    until_listening(front).await;
    let url = |key| format!("http://{front}/rooms/{key}");
    assert_eq!(text(http().get(url("first"))).await.0, 503);
    std::fs::write(space.file("token"), space.account("proxy", "get,create").await).unwrap();
    // While nginx reloads, the worker with the old token still takes some of the requests.
    let mut in_a_row = 0;
    let successes = async || {
        in_a_row = if text(http().get(url("first"))).await.0 == 200 { in_a_row + 1 } else { 0 };
        in_a_row
    };
    until("only the new token is used", successes, |successes| *successes == 20).await;

    for key in ["team%2Fa", "team%2Fb"] {
        let forged = http()
            .post(url(key))
            .header("sojourn-address", "127.0.0.1:1")
            .header("sojourn-session", "first");
        assert_eq!(text(forged.body(key)).await, (200, "1".to_owned()));
    }
    let mut socket = connect(&url("team%2Fa").replace("http", "ws")).await;
    socket.send("said".into()).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap(), "said".into());
    space.move_on(&space.keyed("team/a"), &["a", "b"].map(str::to_owned)).await;
    assert_eq!(close_code(&mut socket).await, 1012);
    assert_eq!(text(http().get(url("team%2Fa"))).await, (200, r#"["team%2Fa","said"]"#.to_owned()));
    assert_eq!((text(http().get(url(""))).await.0, space.list("sessions").await.len()), (404, 3));
}

#[tokio::test]
async fn nginx_makes_sessions_follows_them_and_renews_its_token() {
    let space = Space::new().await;
    let ((operator, _servers), front) = (pool(&space).await, format!("{}:17000", loopback()));
    let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"))
        .concat();
    let config = read("deploy/examples/proxies/nginx.conf")
        .replace("sojourn.sojourn-system:80", operator.url.trim_start_matches("http://"))
        .replace("listen 8000", &format!("listen {front}"))
        .replace("namespaces/default", &format!("namespaces/{}", space.name))
        .replace("\nhttp {", &format!("\nhttp {{ access_log off; {scratch}"));
    std::fs::write(space.file("nginx.conf"), config).unwrap();
    let mut nginx = tool(checkout("deploy/examples/proxies/run-nginx").to_str().unwrap());
    nginx
        .current_dir(space.file(""))
        .env("TOKEN_FILE", space.file("token"))
        .env("CHECK_SECONDS", "1");
    let _nginx = Process::start(&mut nginx, &space.file("nginx.log"));
    makes_and_follows_sessions(&space, &front).await;
}

#[tokio::test]
async fn envoy_does_so_too() {
    let space = Space::new().await;
    let ((operator, _servers), ip) = (pool(&space).await, loopback());
    let config = read("deploy/examples/proxies/envoy.yaml")
        .replace(
            "sojourn.sojourn-system, port_value: 80",
            &operator.url.trim_start_matches("http://").replace(':', ", port_value: "),
        )
        .replace("STRICT_DNS", "STATIC")
        .replace("0.0.0.0", &ip.to_string())
        .replace("namespaces/default", &format!("namespaces/{}", space.name))
        .replace(TOKEN, space.file("token").to_str().unwrap());
    let _envoy = Process::start(
        tool("envoy").args([
            "--disable-hot-restart",
            "--concurrency",
            "1",
            "--config-yaml",
            &config,
        ]),
        &space.file("envoy.log"),
    );
    makes_and_follows_sessions(&space, &format!("{ip}:8000")).await;
}
