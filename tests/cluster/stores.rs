//! Each kind of store, and the commands that look after one.

mod buckets;
mod commands;
pub mod database;
mod postgres;
mod wire;

use crate::support::*;

/// The pool `rooms` with its operator and a gateway, whose servers save in one store.
struct Scene {
    space: Space,
    gateway: Gateway,
    /// The store's URL.
    store: String,
    _operator: Operator,
}

impl Scene {
    async fn new(space: Space, store: &str) -> Self {
        let operator = space.operator().await;
        space.handoff_pool(json!({ "failoverAfter": "2s" })).await;
        let gateway = space.gateway(&["--wait=60s"]).await;
        Self { space, gateway, store: store.to_owned(), _operator: operator }
    }

    async fn host(&self, name: &str, save: &str) -> RoomServer {
        self.space.host(name, "none", &["--store", &self.store, "--save", save]).await
    }

    async fn post(&self, key: &str, text: &str) {
        let answer = http().post(self.gateway.url(key)).body(text.to_owned()).send().await.unwrap();
        assert_eq!(answer.status(), 200, "{:?}", answer.text().await);
    }

    /// Waits until the room's state, as a client sees it, is these texts.
    async fn until_log(&self, key: &str, texts: &[&str]) {
        let look = async || http().get(self.gateway.url(key)).send().await.ok()?.json().await.ok();
        until(&format!("{key} has {texts:?}"), look, |log| *log == Some(json!(texts))).await;
    }

    async fn put_to_sleep(&self, key: &str) {
        let session = self.space.keyed(key);
        self.space.edit(&session, json!({ "idleTimeout": "1s" })).await;
        until("it sleeps", async || self.space.get(&session).await, Value::is_null).await;
    }

    async fn saved(&self, words: &str) -> Ran {
        saved(&self.space, &self.store, words, "").await
    }
}

async fn saved(space: &Space, store: &str, words: &str, input: &str) -> Ran {
    space.run_with(&format!("sojourn saved {words} --store {store} --pool rooms"), input).await
}

/// Runs a host whose server ends at once, so all that it does is to open its store.
async fn open(space: &Space, store: &str, variables: &[(&str, &str)]) -> Ran {
    let ip = loopback();
    let token = space.file("any-token");
    std::fs::write(&token, "token").unwrap();
    let flags = [
        format!("--store={store}"),
        format!("--listen={ip}:7070"),
        format!("--handoff-listen={ip}:7071"),
        format!("--token-file={}", token.display()),
    ];
    let mut host = space.command("sojourn");
    host.envs(variables.iter().copied());
    host.args(hosted(&borrowed(&flags), &["echo".to_owned(), STARTED.to_owned()]));
    run(host, "").await
}

const STARTED: &str = "the server has started";

#[track_caller]
fn assert_opened(ran: &Ran) {
    assert!(ran.out.contains(STARTED), "{ran:?}");
}

fn folder(space: &Space, name: &str) -> String {
    format!("file://{}", space.file(name).display())
}
