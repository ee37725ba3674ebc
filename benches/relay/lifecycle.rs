//! Making, moving, saving and waking sessions, beside the bare requests that each has to make.

use futures::future::join_all;
use futures::{SinkExt, StreamExt, stream};
use http::Method;
use object_store::ObjectStoreExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};

use super::*;

const STATE: usize = 64 << 10;
const SAMPLES: usize = 100;
/// As many requests as the operator has under way for a pool.
const AT_ONCE: usize = 32;

/// The API server and the store, with no Sojourn in between.
struct Bare {
    space: Space,
    bucket: AmazonS3,
}

impl Bare {
    async fn create(&self, name: &str) -> Value {
        self.space.create("Session", name, json!({ "pool": "none" })).await
    }

    async fn write_status(&self, mut session: Value) -> Value {
        let epoch = session["status"]["epoch"].as_u64().unwrap_or(0) + 1;
        let ready = json!({ "type": "Ready", "status": "True", "reason": "Assigned", "message": "", "lastTransitionTime": "2026-01-01T00:00:00Z" });
        session["status"] = json!({ "phase": "Assigned", "server": "a", "address": "a:1", "epoch": epoch, "holder": { "name": "a", "uid": "a" }, "conditions": [ready] });
        let path = self
            .space
            .path(&format!("sessions/{}/status", session["metadata"]["name"].as_str().unwrap()));
        self.space.request(Method::PUT, &path, &session).await.unwrap()
    }

    async fn put(&self, number: usize) {
        self.bucket.put(&format!("bare/{number}").into(), vec![1; STATE].into()).await.unwrap();
    }

    async fn get_and_put(&self, number: usize) {
        self.bucket.get(&"bare/0".into()).await.unwrap().bytes().await.unwrap();
        self.put(number + 1).await;
    }

    async fn sessions(&self, prefix: &str, count: usize) -> Vec<Value> {
        stream::iter(0..count)
            .map(async |number| self.create(&format!("{prefix}-{number}")).await)
            .buffered(AT_ONCE)
            .collect()
            .await
    }
}

async fn median(work: impl AsyncFn(usize) -> f64) -> f64 {
    quantile(stream::iter(0..SAMPLES).then(|number| work(number)).collect().await, 0.5)
}

async fn send(request: reqwest::RequestBuilder) {
    request.send().await.unwrap().error_for_status().unwrap();
}

async fn each(count: usize, work: impl AsyncFn(usize)) {
    stream::iter(0..count).for_each_concurrent(AT_ONCE, |number| work(number)).await;
}

async fn with_store() -> (Rig, S3, Bare) {
    let mut rig = Rig::new().await;
    let s3 = S3::start(&rig.space).await;
    rig.space.environment = s3.environment();
    let bucket =
        s3.environment().into_iter().fold(AmazonS3Builder::new(), |builder, (name, value)| {
            builder.with_config(name.to_lowercase().parse().unwrap(), value)
        });
    let bare = Bare {
        space: Space::on(&rig.space.kubeconfig).await,
        bucket: bucket.with_url(S3::URL).build().unwrap(),
    };
    bare.put(0).await;
    (rig, s3, bare)
}

pub async fn beside_bare_requests() {
    let ((rig, _s3, bare), client) = (with_store().await, http());
    let (space, gateway) = (&rig.space, rig.space.gateway(&["--max-new-sessions=100000"]).await);
    let _a = rig.host("a", &[]).await;
    let visit = async |key: String| send(client.get(gateway.url(&key))).await;
    let fill = async |key: String| send(client.put(gateway.url(&key)).body(vec![1; STATE])).await;
    let placing = median(async |number| {
        millis(async { bare.write_status(bare.create(&format!("new-{number}")).await).await }).await
    })
    .await;
    row(
        "First answer for a new key, beside a create and a status write",
        median(async |number| millis(visit(format!("room-{number}"))).await).await,
        placing,
        "ms",
    );

    each(1000, async |number| visit(format!("room-{number}")).await).await;
    let (_b, sessions) = (rig.host("b", &[]).await, bare.sessions("drained", 1000).await);
    let twice = millis(each(1000, async |number| {
        drop(bare.write_status(bare.write_status(sessions[number].clone()).await).await)
    }))
    .await;
    space.edit("servers/a", json!({ "drain": true })).await;
    row(
        "Emptying a pod of 1,000 rooms, beside 2,000 status writes",
        millis(rig.operator.until_metric("sojourn_moves_total Drain", |moves| moves >= 1000.0))
            .await,
        twice,
        "ms",
    );
    space.edit("servers/a", json!({ "drain": false })).await;
    space.until_ready_servers(2).await;

    fill("room-0".to_owned()).await;
    let (socket, servers) = (
        tokio::sync::Mutex::new(connect(&gateway.socket_url("room-0/echo")).await),
        ["a", "b"].map(str::to_owned),
    );
    let silence = async |_| {
        let (mut socket, mut longest, room) = (socket.lock().await, 0.0, space.keyed("room-0"));
        let has_moved = std::cell::Cell::new(false);
        let talk = async {
            while !has_moved.get() {
                socket.send(vec![0; 64].into()).await.unwrap();
                longest = millis(socket.next()).await.max(longest);
                tokio::time::sleep(std::time::Duration::from_micros(500)).await;
            }
        };
        let moving = async {
            space.move_on(&room, &servers).await;
            has_moved.set(true);
        };
        tokio::join!(talk, moving);
        longest
    };
    let sessions = bare.sessions("written", SAMPLES).await;
    let write =
        median(async |number| millis(bare.write_status(sessions[number].clone())).await).await;
    row(
        "Longest silence while a 64 KiB room moves, beside a status write",
        median(silence).await,
        write,
        "ms",
    );

    space.run("kubectl delete servers --all").await.ok();
    space.request(Method::DELETE, &space.path("sessions"), &Value::Null).await.unwrap();
    let flags = [&format!("--store={}", S3::URL), "--save=before-reply"];
    let c = rig.host("c", &flags).await;
    each(200, async |number| fill(format!("saved-{number}")).await).await;
    let wake = async |number| {
        space.delete(&space.keyed(&format!("saved-{number}"))).await;
        tokio::time::sleep(seconds(1) / 30).await;
        millis(visit(format!("saved-{number}"))).await
    };
    let round_trip = median(async |number| millis(bare.get_and_put(number)).await).await;
    row(
        "Waking a 64 KiB session, beside a create, a status write, a get and a put",
        median(wake).await,
        placing + round_trip,
        "ms",
    );

    let write = async |writer: u8| {
        for turn in 0..50 {
            send(
                client
                    .put(gateway.url("saved-0"))
                    .body([vec![turn], vec![writer; STATE / 64]].concat()),
            )
            .await;
        }
    };
    let small_puts = millis(stream::iter(0..200).for_each(async |number| {
        drop(
            bare.bucket
                .put(&format!("small/{number}").into(), vec![1; STATE / 64].into())
                .await
                .unwrap(),
        )
    }))
    .await;
    row(
        "Acknowledged writes of 32 writers, beside puts one at a time",
        32.0 * 50e3 / millis(join_all((0..32).map(write))).await,
        200e3 / small_puts,
        "a second",
    );

    let (_d, sessions) = (rig.host("d", &flags).await, bare.sessions("restored", 200).await);
    let restoring = millis(each(200, async |number| {
        drop(tokio::join!(bare.write_status(sessions[number].clone()), bare.get_and_put(number)))
    }))
    .await;
    c.process.signal(Signal::SIGKILL);
    space.delete("servers/c").await;
    let recovery = millis(each(200, async |number| visit(format!("saved-{number}")).await)).await;
    row(
        "200 rooms answering again after a death, beside 200 status writes, gets and puts",
        recovery,
        restoring,
        "ms",
    );
}

/// `KEYS` sets how many.
pub async fn turnover() {
    let keys: usize = std::env::var("KEYS").map_or(50_000, |keys| keys.parse().unwrap());
    let (rig, client) = (Rig::new().await, http());
    let host =
        rig.host("a", &[&format!("--store=file://{}", rig.space.file("saves").display())]).await;
    let gateway = rig.space.gateway(&["--max-new-sessions=100000", "--idle-timeout=1s"]).await;
    let mut tenths = Vec::new();
    for tenth in 0..10 {
        let visit = async |number: usize| {
            while number.is_multiple_of(AT_ONCE)
                && gateway.metric("sojourn_gateway_sessions").await > 1000.0
            {
                tokio::time::sleep(seconds(1) / 20).await;
            }
            send(client.put(gateway.url(&format!("key-{tenth}-{number}"))).body("state")).await;
        };
        let rate = (keys / 10) as f64 * 1e3 / millis(each(keys / 10, visit)).await;
        tenths.push((
            rate,
            [&gateway.process, &host.process, &rig.operator.process].map(Process::peak_memory),
        ));
    }
    row(
        &format!("The last tenth of {keys} keys used in turn, beside the first"),
        tenths[9].0,
        tenths[0].0,
        "a second",
    );
    for (index, part) in ["gateway", "host", "operator"].into_iter().enumerate() {
        row(&format!("  peak memory of the {part}"), tenths[9].1[index], tenths[0].1[index], "MiB");
    }
}
