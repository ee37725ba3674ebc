//! Saving and sleeping, on files and on a real S3 server.

use std::path::PathBuf;

use futures::future::join_all;
use http::Method;

use crate::host::text;
use crate::support::*;

fn files(space: &Space) -> String {
    format!("--store=file://{}", space.file("saves").display())
}

/// Every object in that store.
fn objects(space: &Space) -> Vec<PathBuf> {
    let list = |folder: PathBuf| {
        std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let mut objects: Vec<_> =
        list(space.file("saves").join(&space.name).join("rooms")).flat_map(list).collect();
    objects.sort();
    objects
}

async fn pool(space: &Space) -> Operator {
    let operator = space.operator().await;
    space.handoff_pool(json!({ "failoverAfter": "2s" })).await;
    operator
}

async fn with_s3() -> (Space, S3, String) {
    let mut space = Space::new().await;
    let s3 = S3::start(&space).await;
    space.environment = s3.environment();
    (space, s3, format!("--store={}", S3::URL))
}

async fn post(gateway: &Gateway, key: &str) -> String {
    let (status, length) = text(http().post(gateway.url(key)).body("x")).await;
    assert_eq!(status, 200, "{length}");
    length
}

async fn crash(host: &RoomServer) {
    let server = text(http().get(format!("http://{}/pid", host.address()))).await.1;
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(server.parse().unwrap()), Signal::SIGKILL)
        .unwrap();
}

#[tokio::test]
async fn on_s3_no_kill_and_no_pause_loses_what_was_acknowledged() {
    let (space, _s3, store) = with_s3().await;
    let (_operator, flags) = (pool(&space).await, [store.as_str(), "--save=before-reply"]);
    let (a, gateway) =
        (space.host("a", "none", &flags).await, space.gateway(&["--wait=60s"]).await);
    let crowd = Crowd::gather(Door::through(&[&gateway]), Dialect::Plain, (3, 2), 20).await;
    let b = space.host("b", "none", &flags).await;
    space.move_on(&space.keyed("room-0"), &["a", "b"].map(str::to_owned)).await;
    crowd.progress().await;
    assert_eq!(crowd.closes().len(), 0);
    crash(&a).await;
    space.until_census(&[("b", 3)]).await;
    crowd.progress().await;

    let c = space.host("c", "none", &flags).await;
    b.process.signal(Signal::SIGKILL);
    space.delete("servers/b").await;
    space.until_census(&[("c", 3)]).await;
    crowd.progress().await;

    // A client that is still on the stopped owner is told nothing that the new one does not have.
    let _d = space.host("d", "none", &flags).await;
    c.process.signal(Signal::SIGSTOP);
    let stale = tokio::spawn(text(
        http().post(format!("http://{}/rooms/room-0", c.address())).body("stale"),
    ));
    space.delete("servers/c").await;
    space.until_census(&[("d", 3)]).await;
    crowd.progress().await;
    c.process.signal(Signal::SIGCONT);
    assert_ne!(stale.await.unwrap().0, 200);
    crowd.progress().await;
    assert_eq!(crowd.lost().await, 0);
    assert!(
        space
            .until_reason(&space.keyed("room-0"), "Restored", "FromSave")
            .await
            .contains("from the save of 20")
    );
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn killing_every_pod_at_once_loses_nothing_of_the_rust_librarys_rooms() {
    let space = Space::new().await;
    let (operator, _kubelet) = (space.operator().await, Kubelet::start(&space).await);
    space.deploy(&["serve".to_owned(), files(&space), "--save=before-reply".to_owned()]).await;
    let gateway = space.gateway(&[]).await;
    let crowd = Crowd::gather(Door::through(&[&gateway]), Dialect::Demo, (6, 2), 20).await;
    // kubectl deletes them one by one, and an operator that is watching moves rooms ahead of it.
    operator.process.signal(Signal::SIGSTOP);
    space.run("kubectl delete pods --all --force --grace-period=0").await.ok();
    tokio::time::sleep(seconds(1)).await;
    operator.process.signal(Signal::SIGCONT);
    until("every socket has closed", async || crowd.closes().len(), |closes| *closes >= 12).await;
    crowd.progress().await;
    assert_eq!(crowd.lost().await, 0);
    for room in 0..6 {
        space.until_reason(&space.keyed(&format!("room-{room}")), "Restored", "FromSave").await;
    }
    assert_eq!(space.bereaved().await, [""; 0]);
}

#[tokio::test]
async fn saving_by_interval_writes_only_changes_and_reports_only_real_losses() {
    let space = Space::new().await;
    let (_operator, store) = (pool(&space).await, files(&space));
    let (a, gateway) =
        (space.host("a", "none", &[&store, "--save=2s"]).await, space.gateway(&[]).await);
    let saves = async || {
        objects(&space)
            .into_iter()
            .filter(|path| path.extension().is_some_and(|kind| kind != "claim"))
            .collect::<Vec<_>>()
    };
    post(&gateway, "quiet").await;
    post(&gateway, "busy").await;
    let are_saved = |paths: &Vec<PathBuf>| {
        paths.len() == 2 && paths.iter().all(|path| path.extension().unwrap() == "save")
    };
    until("both are saved", saves, are_saved).await;
    stays("the saves, with nothing but reads", seconds(3), async || {
        (text(http().get(gateway.url("quiet"))).await, saves().await)
    })
    .await;

    let _b = space.host("b", "none", &[&store]).await;
    post(&gateway, "busy").await;
    until("the change is noted", saves, |paths| paths.len() == 3).await;
    crash(&a).await;
    assert!(
        space
            .until_reason(&space.keyed("busy"), "StateLost", "ChangedSinceSave")
            .await
            .contains("the save of 20")
    );
    space.until_reason(&space.keyed("quiet"), "Restored", "FromSave").await;
    assert_eq!(
        (space.bereaved().await.len(), post(&gateway, "quiet").await, post(&gateway, "busy").await),
        (1, "2".into(), "2".into())
    );
}

#[tokio::test]
async fn sessions_sleep_and_wake_and_a_request_that_races_that_is_answered_once() {
    let space = Space::new().await;
    let (_operator, store) = (pool(&space).await, files(&space));
    let _hosts = [
        space.host("a", "none", &[&store, "--save=1h"]).await,
        space.host("b", "none", &[&store, "--save=1h"]).await,
    ];
    let gateway = space.gateway(&["--idle-timeout=1s"]).await;
    let visit = async |number: u64| {
        for length in 1..=5 {
            assert_eq!(post(&gateway, &format!("room-{number}")).await, length.to_string());
            // Sleep comes between one and three seconds after the last request.
            tokio::time::sleep(std::time::Duration::from_millis(
                1000 + (number * 97 + length * 613) % 2200,
            ))
            .await;
        }
    };
    join_all((0..30).map(visit)).await;
    assert!(gateway.metric("sojourn_gateway_sessions_created_total").await > 45.0);
    post(&gateway, "..%2F..%2Fescape").await;
    space.until_census(&[]).await;
    until("old saves are pruned", async || objects(&space).len(), |count| *count <= 31 * 5).await;

    let saved =
        async |words| space.run(&format!("sojourn saved {words} {store} --pool rooms")).await;
    let list = saved("list").await.ok();
    assert!(list.lines().count() == 32 && list.contains("  ../../escape\n"), "{list}");
    assert_eq!(saved("export room-0").await.json(), json!(vec!["x"; 5]));
    saved("forget room-0").await.ok();
    saved("export room-0").await.fails_with(&["no save", "room-0"]);
    assert_eq!(
        text(http().post(gateway.url("room-1/report")).body(r#"{"finished": true}"#)).await.0,
        204
    );
    until(
        "the finished one is gone",
        async || saved("list").await.ok().lines().count(),
        |lines| *lines == 30,
    )
    .await;
    assert_eq!(
        [
            post(&gateway, "room-0").await,
            post(&gateway, "room-1").await,
            post(&gateway, "room-2").await
        ],
        ["1", "1", "6"]
    );
}

#[tokio::test]
async fn with_the_store_away_none_sleeps_none_starts_empty_and_only_before_reply_waits() {
    let (space, s3, store) = with_s3().await;
    let stop = |stops| s3.process.signal(if stops { Signal::SIGSTOP } else { Signal::SIGCONT });
    rides_out_an_outage(space, store, stop).await;
}

#[tokio::test]
async fn the_same_holds_while_the_store_throttles() {
    let (mut space, mut s3, store) = with_s3().await;
    let proxy = Proxy::to(&s3.endpoint, (loopback(), 8333)).await;
    s3.endpoint = format!("http://{}", proxy.address);
    space.environment = s3.environment();
    let throttle = |throttles| {
        proxy.treat(move |_| if throttles { Treatment::Answer(503) } else { Treatment::Pass })
    };
    rides_out_an_outage(space, store, throttle).await;
}

async fn rides_out_an_outage(space: Space, store: String, set_outage: impl Fn(bool)) {
    let _operator = pool(&space).await;
    let (_a, gateway) = (
        space.host("a", "none", &[&store, "--save=1s"]).await,
        space.gateway(&["--wait=60s"]).await,
    );
    for key in ["sleeper", "loose"] {
        post(&gateway, key).await;
    }
    space.delete(&space.keyed("sleeper")).await;
    space.edit("servers/a", json!({ "cordon": true })).await;
    space.until_reason("servers/a", "Ready", "Cordoned").await;
    let _b = space.host("b", "none", &[&store, "--save=before-reply"]).await;
    post(&gateway, "strict").await;

    set_outage(true);
    let waiting = ["strict", "sleeper"]
        .map(|key| tokio::spawn(text(http().post(gateway.url(key)).body("x"))));
    assert_eq!(post(&gateway, "loose").await, "2");
    space.until_reason(&space.keyed("loose"), "Unsaved", "SaveFailed").await;
    space.edit(&space.keyed("loose"), json!({ "idleTimeout": "1s" })).await;
    assert!(
        stays("the unsaved session", seconds(4), async || space
            .get(&space.keyed("loose"))
            .await
            .is_object())
        .await
    );
    assert!(!waiting.iter().any(|request| request.is_finished()));

    set_outage(false);
    for answer in join_all(waiting).await {
        assert_eq!(answer.unwrap(), (200, "2".to_owned()));
    }
    until("it sleeps", async || space.get(&space.keyed("loose")).await, Value::is_null).await;
    assert_eq!(post(&gateway, "loose").await, "3");
}

#[tokio::test]
async fn a_damaged_save_is_reported_and_never_loaded() {
    let space = Space::new().await;
    let (_operator, store) = (pool(&space).await, files(&space));
    let (_a, gateway) = (
        space.host("a", "none", &[&store, "--save=before-reply"]).await,
        space.gateway(&["--wait=2s"]).await,
    );
    for _ in 0..2 {
        post(&gateway, "room").await;
    }
    space.delete(&space.keyed("room")).await;
    let newest = objects(&space).pop().unwrap();
    std::fs::write(&newest, std::fs::read(&newest).unwrap().strip_suffix(b"]").unwrap()).unwrap();
    until(
        "it is refused",
        async || text(http().get(gateway.url("room"))).await.0,
        |status| *status == 503,
    )
    .await;
    let message = space.until_reason(&space.keyed("room"), "Ready", "ActivationFailed").await;
    assert!(message.contains("cut short") && message.contains(".save"), "{message}");
    let saved =
        async |words| space.run(&format!("sojourn saved {words} {store} --pool rooms")).await;
    saved("export room").await.fails_with(&["cut short"]);
    saved("forget --newest room").await.ok();
    until(
        "it has the save before",
        async || text(http().get(gateway.url("room"))).await.1,
        |log| log == r#"["x"]"#,
    )
    .await;
}

#[tokio::test]
async fn a_store_that_ignores_conditions_is_refused_at_the_start() {
    let careless = async |method: Method| {
        (
            [("etag", "\"1\"")],
            if method == Method::GET { "<ListBucketResult/>" } else { "<DeleteResult/>" },
        )
    };
    let listener = tokio::net::TcpListener::bind((loopback(), 0)).await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let _store = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(
        axum::serve(listener, axum::Router::new().fallback(careless)).into_future(),
    ));
    let host = async |flags: &[&str]| {
        let mut host = tool("sojourn");
        host.envs([
            ("AWS_ENDPOINT", endpoint.as_str()),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_SKIP_SIGNATURE", "true"),
        ])
        .args(hosted(flags, &["true".to_owned()]));
        run(host, "").await
    };
    host(&["--store=s3://saves"]).await.fails_with(&["does not honour conditional writes"]);
    host(&["--store=ftp://saves"]).await.fails_with(&["s3://BUCKET/PREFIX"]);
    host(&["--save=1s"]).await.fails_with(&["--store"]);
}

#[tokio::test]
async fn a_full_stateful_set_rolls_with_a_store_and_no_overflow_and_loses_nothing() {
    let space = Space::new().await;
    let (_operator, _kubelet) = (space.operator().await, Kubelet::start(&space).await);
    let arguments = json!(hosted(&[&files(&space), "--save=1h"], &hub()));
    space
        .deploy_rooms_as_stateful_set_with(|pod| {
            (pod["containers"][0]["args"], pod["terminationGracePeriodSeconds"]) =
                (arguments, 5.into())
        })
        .await;
    let gateway = space.gateway(&[]).await;
    let crowd = Crowd::gather(Door::through(&[&gateway]), Dialect::Plain, (30, 1), 200).await;
    space.restart("statefulset/rooms").await;
    crowd.progress().await;
    assert!(crowd.closes().len() >= 30);
    assert_eq!((crowd.lost().await, space.bereaved().await), (0, vec![]));
}
