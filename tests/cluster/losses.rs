//! With a store, nothing is lost in silence, and what is removed stays removed.

mod endings;
mod memory;
mod removal;
mod reports;
mod takeover;
mod unloadable;
mod unreliable_store;

use std::time::Duration;

use crate::support::*;

/// With this, only an ending or a stop saves a session.
const SELDOM: &str = "--save=1h";
const BEFORE_REPLY: &str = "--save=before-reply";

/// A pool with its operator, a gateway and a bucket. Each test adds the hosts that it needs.
struct Pool {
    space: Space,
    bucket: Bucket,
    operator: Operator,
    gateway: Gateway,
}

impl Pool {
    async fn new() -> Self {
        Self::with_gateway(&["--wait=50s"]).await
    }

    async fn with_gateway(flags: &[&str]) -> Self {
        let mut space = Space::new().await;
        let bucket = Bucket::new(&mut space).await;
        let (operator, gateway) = start_pool(&space, flags).await;
        Self { space, bucket, operator, gateway }
    }

    async fn host(&self, name: &str, save: &str) -> LogHost {
        self.space.log_host(name, &[&self.bucket.flag(), save]).await
    }

    /// As when a pod is deleted by force.
    async fn kill(&self, host: &LogHost) {
        host.process.signal(Signal::SIGKILL);
        self.space.delete(&format!("servers/{}", host.name)).await;
    }

    async fn cordon(&self, host: &LogHost) {
        let server = format!("servers/{}", host.name);
        self.space.edit(&server, json!({ "cordon": true })).await;
        self.space.until_reason(&server, "Ready", "Cordoned").await;
    }

    /// Adds entries with these numbers to a log, and returns them.
    async fn write(&self, key: &str, numbers: std::ops::Range<usize>) -> Vec<String> {
        let entries: Vec<_> = numbers.map(|number| format!("{key}-{number};")).collect();
        for entry in &entries {
            self.gateway.append(key, entry).await;
        }
        entries
    }

    async fn until_saved(&self, text: &str) {
        let saves = async || self.bucket.objects_with(text).await;
        until(&format!("{text} is saved"), saves, |saves| !saves.is_empty()).await;
    }

    /// The objects in the folders of the pool's sessions, in the order of their writing.
    async fn folders(&self) -> Vec<String> {
        let mut names = self.bucket.names().await;
        names.retain(|name| name.starts_with(&format!("{0}/{0}/rooms/", self.space.name)));
        names.sort();
        names
    }

    /// Whether the store shows that the pool's one session has changed since its last save.
    async fn is_marked(&self) -> bool {
        self.folders().await.last().is_some_and(|name| name.ends_with(".changed"))
    }

    async fn until_marked(&self) {
        until("the change is marked", async || self.is_marked().await, |is_marked| *is_marked)
            .await;
    }

    /// Puts a session to sleep, which also saves it.
    async fn put_to_sleep(&self, key: &str) {
        let session = self.space.keyed(key);
        self.space.edit(&session, json!({ "idleTimeout": "1s" })).await;
        until(&format!("{key} sleeps"), async || self.space.get(&session).await, Value::is_null)
            .await;
    }

    async fn uid(&self, key: &str) -> Value {
        self.space.get(&self.space.keyed(key)).await["metadata"]["uid"].take()
    }

    /// Keeps asking for a key, and returns its log once its Session is no longer `former`.
    async fn log_after(&self, former: &Value, key: &str) -> Log {
        let ask = async || {
            drop(self.gateway.try_log(key).await);
            self.uid(key).await
        };
        until("there is a new Session", ask, |uid| uid.is_string() && uid != former).await;
        self.gateway.log(key).await
    }

    /// How many losses have been told of by events, and by the counter.
    async fn reports(&self) -> (usize, usize) {
        let events = self.space.list("events?fieldSelector=reason=StateLost").await;
        (events.len(), self.operator.metric("sojourn_state_lost_total").await as usize)
    }

    /// `key` has the condition, and the pool has had one event and one count.
    async fn assert_reported_once(&self, key: &str) {
        let has_lost = |status: &Value| condition(status, "StateLost")["status"] == "True";
        self.space.until_status(&self.space.keyed(key), has_lost).await;
        let reports = async || self.reports().await;
        let are_there = |(events, count): &(usize, usize)| *events > 0 && *count > 0;
        until("the loss has an event and a count", reports, are_there).await;
        assert_eq!(stays("the reports", NEXT_INVENTORY, reports).await, (1, 1));
    }

    async fn assert_nothing_reported(&self) {
        let reports = async || (self.space.bereaved().await, self.reports().await);
        assert_eq!(stays("the reports", NEXT_INVENTORY, reports).await, (vec![], (0, 0)));
    }

    async fn assert_kept_or_reported(&self, key: &str, heard: &[String], log: &Log) {
        if !heard.iter().all(|entry| log.entries.contains(entry)) {
            self.assert_reported_once(key).await;
        }
    }
}

/// The operator asks each server what it has a little more often than this.
const NEXT_INVENTORY: Duration = Duration::from_millis(2500);

/// Tests may pause the operator, and no server is failed over just because the machine is slow.
async fn start_pool(space: &Space, gateway_flags: &[&str]) -> (Operator, Gateway) {
    let operator = space.operator_with(&["--allow-cidr=127.0.0.0/8", "--lease-duration=60s"]).await;
    space.handoff_pool(json!({ "failoverAfter": "5m" })).await;
    (operator, space.gateway(gateway_flags).await)
}

fn puts(passage: &Passage, kind: &str) -> bool {
    passage.method == "PUT" && passage.path.ends_with(kind)
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}
