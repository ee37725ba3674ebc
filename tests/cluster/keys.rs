//! A session's life: its key, its fence, and its end.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::RequestBuilder;

use crate::faults::{is_step, proxied_server};
use crate::handoff::rooms_on_a;
use crate::lookups::answer;
use crate::support::*;

struct Caller {
    url: String,
    token: String,
}

impl Caller {
    async fn new(space: &Space, operator: &Operator) -> Self {
        Self {
            url: format!("{}/v1/namespaces/{}", operator.url, space.name),
            token: space.account("caller", "get,create").await,
        }
    }

    fn request(&self, method: http::Method, path: &str) -> RequestBuilder {
        http().request(method, format!("{}/{path}", self.url)).bearer_auth(&self.token)
    }

    fn by_key(&self, method: http::Method, key: &str) -> RequestBuilder {
        self.request(
            method,
            &format!("pools/rooms/sessions/{}", utf8_percent_encode(key, NON_ALPHANUMERIC)),
        )
    }

    fn put(&self, key: &str) -> RequestBuilder {
        self.by_key(http::Method::PUT, key)
    }
}

#[tokio::test]
async fn any_text_is_a_key_that_servers_are_told_and_commands_take() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let (_a, proxy) = proxied_server(&space, "a").await;
    let caller = Caller::new(&space, &operator).await;
    let long = "é".repeat(512);
    let keys = [
        "01ARZ3NDEKTSV4RRFFQ69G5FAV",
        "A3BB189E-8BF9-3888",
        "a3bb189e-8bf9-3888",
        "ann@example.com",
        "team/a",
        "team/b",
        "a,b=c\\d",
        "100% ?#",
        "部屋",
        "-",
        &long,
    ];
    for key in keys {
        let made = caller
            .put(key)
            .json(&json!({ "parameters": { "mode": "duel" } }))
            .send()
            .await
            .unwrap();
        let name = sojourn::api::session_name("rooms", key);
        assert_eq!(
            (made.status().as_u16(), made.headers()["sojourn-session"].to_str().unwrap()),
            (200, &*name),
            "{key}"
        );
        assert_eq!(answer(caller.by_key(http::Method::GET, key)).await.0, 200);
        let mut explain = space.command("sojourn");
        explain.args(["explain", "-n", &space.name, "-o", "json", "--", key]);
        assert_eq!(run(explain, "").await.json()["session"], name);
    }
    assert_eq!(space.list("sessions").await.len(), keys.len());
    assert!(space.run("kubectl get sessions").await.ok().contains("ann@example.com"));
    let told = proxy
        .seen()
        .into_iter()
        .filter(|call| is_step(call, "activate"))
        .map(|call| serde_json::from_str::<Value>(&call.body).unwrap());
    assert!(
        told.into_iter()
            .any(|call| call["key"] == "team/a" && call["parameters"]["mode"] == "duel")
    );

    // Sessions that were applied under names of their own are found too.
    space.session("plain", json!({})).await;
    space.session("named", json!({ "key": "Own Key" })).await;
    space.until_placed().await;
    for key in ["plain", "Own Key"] {
        assert_eq!(answer(caller.put(key)).await.0, 200);
    }
    assert_eq!(space.list("sessions").await.len(), keys.len() + 2);
    assert_eq!(answer(caller.put(&format!("{long}!"))).await.0, 422);
    assert_eq!(answer(caller.put("one").json(&json!({ "key": "another" }))).await.0, 422);
    space
        .run("kubectl patch session named --type=merge -p {\"spec\":{\"key\":null}}")
        .await
        .fails_with(&["cannot be changed"]);
}

#[tokio::test]
async fn the_fence_grows_when_a_name_is_used_again_and_a_late_call_cannot_take_the_name() {
    let space = Space::new().await;
    let (operator, a) = rooms_on_a(&space, 1, json!({})).await;
    let first = space.get("sessions/room-0").await;
    space.delete("sessions/room-0").await;
    space.rooms(0..1, json!({})).await;
    let second = space.until_on("room-0", "a").await;
    assert!(
        second["epoch"] == 1 && second["fence"].as_u64() > first["status"]["fence"].as_u64(),
        "{second}"
    );

    let writers = space.writers(&[&operator], 1, 20).await;
    let late = json!({ "name": "room-0", "epoch": 9, "stateEpoch": 1, "fence": first["status"]["fence"], "instance": second["holder"]["instance"] });
    let url = format!(
        "{}/sojourn/v1/sessions/{}/activate",
        a.handoff_url(),
        first["metadata"]["uid"].as_str().unwrap()
    );
    assert_eq!(
        answer(
            http().post(url).bearer_auth(space.secret("rooms-handoff", "token").await).json(&late)
        )
        .await
        .0,
        409
    );
    writers.assert_intact().await;
}

#[tokio::test]
async fn a_finished_room_takes_no_more_and_is_deleted_without_an_inventory() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.handoff_pool(json!({})).await;
    let (a, proxy) = proxied_server(&space, "a").await;
    let caller = Caller::new(&space, &operator).await;
    let name = sojourn::api::session_name("rooms", "Match");
    let room = format!("http://{}/rooms/{name}", a.address());
    assert_eq!(answer(caller.put("Match")).await.0, 200);
    assert_eq!(answer(http().post(&room).body("first")).await.1["seq"], 1);

    for _ in 0..10 {
        let asked = proxy.seen().iter().filter(|call| call.path.contains("/changes/")).count();
        http().delete(&room).send().await.unwrap().error_for_status().unwrap();
        let early = tokio::spawn(answer(http().post(&room).body("early")));
        until(
            "it is deleted",
            async || space.get(&format!("sessions/{name}")).await,
            Value::is_null,
        )
        .await;
        assert!(proxy.seen().iter().filter(|call| call.path.contains("/changes/")).count() > asked);
        assert_eq!(answer(caller.put("Match")).await.0, 200);
        let early_was_taken = early.await.unwrap().0 == 200;
        let messages = answer(http().get(&room)).await.1["messages"].take();
        assert_eq!(
            messages,
            if early_was_taken { json!([{ "seq": 1, "text": "early" }]) } else { json!([]) }
        );
    }
}

#[tokio::test]
async fn a_refusal_by_key_leaves_nothing_behind_and_a_mistyped_pool_blocks_nothing() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.pool(json!({ "capacity": 1 })).await;
    space.server("only", json!({})).await;
    let caller = Caller::new(&space, &operator).await;
    let by_name = |pool: &str| {
        answer(caller.request(http::Method::PUT, "sessions/kept").json(&json!({ "pool": pool })))
    };
    assert_eq!(answer(caller.put("first")).await.0, 200);
    let refused =
        futures::future::join_all(["b", "c", "c", "c"].map(|key| answer(caller.put(key)))).await;
    assert!(
        refused.iter().all(|(status, _)| *status == 503) && refused[0].1["reason"] == "NoRoom",
        "{refused:?}"
    );
    assert_eq!(by_name("roms").await.0, 404);
    assert_eq!(answer(caller.request(http::Method::PUT, "pools/roms/sessions/x")).await.0, 404);
    assert_eq!(space.list("sessions").await.len(), 1);
    assert_eq!((by_name("rooms").await.0, space.list("sessions").await.len()), (503, 2));
}

#[tokio::test]
async fn a_put_waits_while_pods_are_added_and_a_caller_who_leaves_takes_the_session_along() {
    let space = Space::new().await;
    let operator = space.operator().await;
    space.deploy_rooms().await;
    space.edit("deployments/rooms", json!({ "replicas": 0 })).await;
    let scaling = json!({ "workload": { "kind": "Deployment", "name": "rooms" }, "spare": 0, "minReplicas": 0 });
    space.edit("serverpools/rooms", json!({ "scaling": scaling })).await;
    let caller = Caller::new(&space, &operator).await;
    let awaits_pods = async |key| {
        space
            .until_reason(
                &format!("sessions/{}", sojourn::api::session_name("rooms", key)),
                "AwaitingPods",
                "PodsBeingAdded",
            )
            .await
    };

    let impatient = tokio::spawn(caller.put("impatient").send());
    awaits_pods("impatient").await;
    impatient.abort();
    space.until_census(&[]).await;

    let patient = tokio::spawn(answer(caller.put("patient")));
    awaits_pods("patient").await;
    let _kubelet = Kubelet::start(&space).await;
    assert_eq!(patient.await.unwrap().0, 200);
}

#[tokio::test]
async fn a_session_ends_when_it_expires_and_not_before() {
    let space = Space::new().await;
    let _operator = space.operator().await;
    space.pool(json!({})).await;
    space.server("only", json!({})).await;
    let made = std::time::Instant::now();
    for name in ["brief", "extended"] {
        space.session(name, json!({ "expireAfter": "2s" })).await;
    }
    space.edit("sessions/extended", json!({ "expireAfter": "720h" })).await;
    until("it has gone", async || space.get("sessions/brief").await, Value::is_null).await;
    assert!(made.elapsed() >= seconds(2));
    assert_eq!(
        stays("the sessions", seconds(1), async || space.list("sessions").await.len()).await,
        1
    );
}
