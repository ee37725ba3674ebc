//! Making, moving, saving and waking sessions, beside the bare requests that each has to make.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures::future::join_all;
use futures::{SinkExt, StreamExt, stream};
use http::Method;
use object_store::ObjectStoreExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use tokio::sync::Mutex;

use super::*;

const STATE: usize = 64 << 10;
const SMALL_STATE: usize = 1 << 10;
/// Of the order of a cloud bucket.
const FAR: Duration = Duration::from_millis(20);
const TURNS: usize = 5;
const SAMPLES: usize = 31;

/// The API server and the store, with no Sojourn in between.
struct Bare {
    space: Space,
    bucket: AmazonS3,
}

impl Bare {
    async fn create(&self, name: &str) -> Value {
        self.space.create("Session", name, json!({ "pool": "none" })).await
    }

    async fn write_status(&self, session: Value) -> Value {
        let epoch = session["status"]["epoch"].as_u64().unwrap_or(0) + 1;
        let ready = json!({ "type": "Ready", "status": "True", "reason": "Assigned", "message": "", "lastTransitionTime": "2026-01-01T00:00:00Z" });
        let status = json!({ "phase": "Assigned", "server": "a", "address": "a:1", "epoch": epoch, "holder": { "name": "a", "uid": "a" }, "conditions": [ready] });
        self.write(session, status).await
    }

    async fn write(&self, mut session: Value, status: Value) -> Value {
        session["status"] = status;
        let path = self
            .space
            .path(&format!("sessions/{}/status", session["metadata"]["name"].as_str().unwrap()));
        self.space.request(Method::PUT, &path, &session).await.unwrap()
    }

    async fn put(&self, name: &str, state: Vec<u8>) {
        self.bucket.put(&format!("bare/{name}").into(), state.into()).await.unwrap();
    }

    async fn get_and_put(&self, name: &str) {
        self.bucket.get(&"bare/first".into()).await.unwrap().bytes().await.unwrap();
        self.put(name, vec![1; STATE]).await;
    }
}

/// Of way 0 and way 1, which take turns.
async fn medians(sample: impl AsyncFn(usize) -> f64) -> [f64; 2] {
    let median =
        async |way| quantile(stream::iter(0..SAMPLES).then(|_| sample(way)).collect().await, 0.5);
    in_turns(TURNS, median).await
}

/// With `delay`, the store answers that much later, to Sojourn and to the bare client alike.
async fn scene(delay: Option<Duration>) -> Scene {
    let mut rig = Rig::new().await;
    let mut s3 = S3::start(&rig.space).await;
    if let Some(delay) = delay {
        let far = distance::far_from(s3.endpoint.replace("http://", ""), delay).await;
        s3.endpoint = format!("http://{far}");
    }
    rig.space.environment = s3.environment();
    let bucket =
        s3.environment().into_iter().fold(AmazonS3Builder::new(), |builder, (name, value)| {
            builder.with_config(name.to_lowercase().parse().unwrap(), value)
        });
    let bare = Bare {
        space: Space::on(&rig.space.kubeconfig).await,
        bucket: bucket.with_url(S3::URL).build().unwrap(),
    };
    bare.put("first", vec![1; STATE]).await;
    let gateway = rig.space.gateway(&["--max-new-sessions=100000"]).await;
    Scene { gateway, bare, _s3: s3, rig, client: http(), taken: Cell::new(0) }
}

pub async fn beside_bare_requests() {
    let parts = ["first-answer", "emptying", "silence", "waking", "writers", "recovery"];
    let parts: Vec<_> =
        parts.into_iter().filter(|part| wanted("lifecycle") || wanted(part)).collect();
    if wanted("lifecycle") || wanted("far-writers") {
        print!("With the store {} ms away. ", FAR.as_millis());
        scene(Some(FAR)).await.writers().await;
    }
    if parts.is_empty() {
        return;
    }
    let scene = scene(None).await;
    for part in parts {
        match part {
            "first-answer" => scene.first_answers().await,
            "emptying" => scene.emptying().await,
            "silence" => scene.silence().await,
            "waking" => scene.waking().await,
            "writers" => scene.writers().await,
            _ => scene.deaths().await,
        }
        scene.clear().await;
    }
}

struct Scene {
    gateway: Gateway,
    bare: Bare,
    _s3: S3,
    rig: Rig,
    client: reqwest::Client,
    taken: Cell<usize>,
}

impl Scene {
    async fn visit(&self, key: &str) {
        send(self.client.get(self.gateway.url(key))).await;
    }

    async fn fill(&self, key: &str, state: Vec<u8>) {
        send(self.client.put(self.gateway.url(key)).body(state)).await;
    }

    fn new_name(&self) -> String {
        format!("new-{}", self.taken.replace(self.taken.get() + 1))
    }

    async fn bare_sessions(&self, count: usize) -> Vec<Value> {
        let creations =
            stream::iter(0..count).map(async |_| self.bare.create(&self.new_name()).await);
        creations.buffered(AT_ONCE).collect().await
    }

    async fn bare_placement(&self) {
        self.bare.write_status(self.bare.create(&self.new_name()).await).await;
    }

    async fn saving_host(&self, name: &str, save: &str) -> RoomServer {
        self.rig.host(name, &[&format!("--store={}", S3::URL), save]).await
    }

    async fn clear(&self) {
        for kind in ["sessions", "servers"] {
            let space = &self.rig.space;
            space.request(Method::DELETE, &space.path(kind), &Value::Null).await.unwrap();
        }
        self.rig.space.until_ready_servers(0).await;
    }

    async fn first_answers(&self) {
        let _host = self.rig.host("first", &[]).await;
        let [ours, bare] = medians(async |way| match way {
            0 => millis(self.visit(&self.new_name())).await,
            _ => millis(self.bare_placement()).await,
        })
        .await;
        row("First answer for a new key, beside a create and a status write", ours, bare, "ms");
    }

    async fn emptying(&self) {
        let (space, servers) = (&self.rig.space, ["a", "b"].map(str::to_owned));
        let _a = self.rig.host("a", &[]).await;
        each(1000, async |number| self.visit(&format!("room-{number}")).await).await;
        space.edit("servers/a", json!({ "drain": true })).await;
        space.until_reason("servers/a", "Ready", "DrainRequested").await;
        let _b = self.rig.host("b", &[]).await;
        let emptied = Cell::new(0);
        let until_emptied = async || {
            emptied.set(emptied.get() + 1);
            let is_empty = |moves| moves >= (1000 * emptied.get()) as f64;
            self.rig.operator.until_metric("sojourn_moves_total Drain", is_empty).await;
        };
        until_emptied().await;
        let [ours, bare] = in_turns(TURNS, async |way| {
            if way == 0 {
                let [full, empty] =
                    [0, 1].map(|next| format!("servers/{}", servers[(emptied.get() + next) % 2]));
                space.edit(&full, json!({ "drain": true })).await;
                space.until_reason(&full, "Ready", "DrainRequested").await;
                space.edit(&empty, json!({ "drain": false })).await;
                return millis(until_emptied()).await;
            }
            // The two statuses of a real move.
            let (bare, after) = (&self.bare, space.status(&space.keyed("room-0")).await);
            let mut during = after.clone();
            during["phase"] = "Migrating".into();
            during["migration"] = json!({ "to": "b", "reason": "Drain", "operator": 1, "startTime": after["lastMove"]["time"] });
            let sessions = self.bare_sessions(1000).await;
            millis(each(1000, async |number| {
                let session = bare.write(sessions[number].clone(), during.clone()).await;
                bare.write(session, after.clone()).await;
            }))
            .await
        })
        .await;
        row("Emptying a pod of 1,000 rooms, beside 2,000 status writes", ours, bare, "ms");
    }

    async fn silence(&self) {
        let (space, servers) = (&self.rig.space, ["c", "d"].map(str::to_owned));
        let _hosts = [self.rig.host("c", &[]).await, self.rig.host("d", &[]).await];
        self.fill("talk", vec![1; STATE]).await;
        let socket = Mutex::new(connect(&self.gateway.socket_url("talk/echo")).await);
        let [ours, bare] = medians(async |way| {
            if way == 1 {
                let session = self.bare.create(&self.new_name()).await;
                return millis(self.bare.write_status(session)).await;
            }
            let (mut socket, mut longest, has_moved) = (socket.lock().await, 0.0, Cell::new(false));
            let talk = async {
                while !has_moved.get() {
                    socket.send(vec![0; 64].into()).await.unwrap();
                    longest = millis(socket.next()).await.max(longest);
                    tokio::time::sleep(Duration::from_micros(500)).await;
                }
            };
            let moving = async {
                space.move_on(&space.keyed("talk"), &servers).await;
                has_moved.set(true);
            };
            tokio::join!(talk, moving);
            longest
        })
        .await;
        row("Longest silence while a 64 KiB room moves, beside a status write", ours, bare, "ms");
    }

    async fn waking(&self) {
        let (space, _host) = (&self.rig.space, self.saving_host("sleepy", "--save=5s").await);
        let keys: Vec<_> = (0..TURNS * SAMPLES).map(|_| self.new_name()).collect();
        each(keys.len(), async |number| {
            self.fill(&keys[number], vec![1; STATE]).await;
            space.edit(&space.keyed(&keys[number]), json!({ "idleTimeout": "1s" })).await;
        })
        .await;
        space.until_census(&[]).await;
        let keys = RefCell::new(keys);
        let [ours, bare] = medians(async |way| {
            if way == 0 {
                let key = keys.borrow_mut().pop().unwrap();
                return millis(self.visit(&key)).await;
            }
            millis(self.bare_placement()).await
                + millis(self.bare.get_and_put(&self.new_name())).await
        })
        .await;
        row(
            "Waking a 64 KiB session, beside a create, a status write, a get and a put",
            ours,
            bare,
            "ms",
        );
    }

    async fn writers(&self) {
        const WRITES: u8 = 50;
        let _host = self.saving_host("strict", "--save=before-reply").await;
        self.visit("shared").await;
        let [ours, bare] = in_turns(TURNS, async |way| {
            let writers = [32, 1][way];
            let write = async |writer| {
                for turn in 0..WRITES {
                    let state = [vec![turn], vec![writer; SMALL_STATE]].concat();
                    match way {
                        0 => self.fill("shared", state).await,
                        _ => self.bare.put(&self.new_name(), state).await,
                    }
                }
            };
            f64::from(writers) * f64::from(WRITES) * 1e3
                / millis(join_all((0..writers).map(write))).await
        })
        .await;
        row("Acknowledged writes of 32 writers, beside puts one at a time", ours, bare, "a second");
    }

    async fn deaths(&self) {
        let space = &self.rig.space;
        let pods = json!({ "selector": { "matchLabels": { "app": "rooms" } }, "port": 7070, "migration": { "handoff": { "port": 7071 } } });
        space.edit("serverpools/rooms", pods).await;
        let arguments = hosted(&[&format!("--store={}", S3::URL), "--save=1s"], &own_program());
        let pod = async || {
            let name = self.new_name();
            (space.served_pod(&name, json!({}), &borrowed(&arguments)).await, name)
        };
        let owner = RefCell::new(pod().await);
        let [ours, bare] = in_turns(TURNS, async |way| {
            if way == 1 {
                let sessions = self.bare_sessions(200).await;
                return millis(each(200, async |number| {
                    let name = self.new_name();
                    tokio::join!(self.bare.write_status(sessions[number].clone()), self.bare.get_and_put(&name));
                }))
                .await;
            }
            space.request(Method::DELETE, &space.path("sessions"), &Value::Null).await.unwrap();
            let keys: Vec<_> = (0..200).map(|_| self.new_name()).collect();
            each(200, async |number| self.fill(&keys[number], vec![1; STATE]).await).await;
            // Until they are saved.
            tokio::time::sleep(seconds(3)).await;
            let next = pod().await;
            let (dying, name) = owner.replace(next);
            drop(dying);
            let failed = json!({ "phase": "Failed", "conditions": [{ "type": "Ready", "status": "False" }] });
            space.patch(&format!("pods/{name}/status"), json!({ "status": failed })).await;
            millis(each(200, async |number| self.visit(&keys[number]).await)).await
        })
        .await;
        row(
            "200 rooms answering again after a death, beside 200 status writes, gets and puts",
            ours,
            bare,
            "ms",
        );
    }
}
