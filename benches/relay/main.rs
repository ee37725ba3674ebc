//! The way from a client to its server: the release binary as gateway and host, each figure beside
//! its baseline from the same run.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark fails by panicking")]

#[allow(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/cluster/stores/database.rs"]
mod database;
#[path = "../operator/report.rs"]
mod report;
#[path = "../../tests/support/mod.rs"]
mod support;

mod distance;
mod lifecycle;
mod postgres;
mod server;
mod traffic;
mod turnover;

use std::time::Instant;

use futures::StreamExt;
use report::{row, wanted};
use support::*;

/// As many requests as the operator has under way for a pool.
const AT_ONCE: usize = 32;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if let Ok(port) = std::env::var("PORT") {
        return server::serve(&port).await;
    }
    if wanted("traffic") {
        traffic::beside_nginx().await;
    }
    lifecycle::beside_bare_requests().await;
    if wanted("postgres") {
        postgres::beside_own_commits().await;
    }
    if wanted("turnover") {
        turnover::keys_in_turn().await;
    }
}

struct Rig {
    space: Space,
    operator: Operator,
    _plane: ControlPlane,
}

impl Rig {
    async fn new() -> Self {
        let plane = ControlPlane::bare().await;
        plane.install_crds().await;
        let space = Space::on(&plane.kubeconfig()).await;
        let operator =
            space.operator_with(&["--allow-cidr=127.0.0.0/8", "--lease-duration=60s"]).await;
        space.handoff_pool(json!({ "maxConcurrent": 32, "maxPerServer": 32 })).await;
        Self { space, operator, _plane: plane }
    }

    async fn host(&self, name: &str, flags: &[&str]) -> RoomServer {
        self.space.room_server(name, &borrowed(&hosted(flags, &own_program()))).await
    }
}

/// With `$PORT` set, this program is the server.
fn own_program() -> Vec<String> {
    vec![std::env::current_exe().unwrap().display().to_string()]
}

fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() as f64 * share) as usize]
}

/// Measures way 0 and then way 1, again and again, and keeps the pair with the median ratio. A
/// machine's speed changes from second to second, but little within a pair.
async fn in_turns(pairs: usize, measure: impl AsyncFn(usize) -> f64) -> [f64; 2] {
    let mut found = Vec::new();
    for _ in 0..pairs {
        found.push([measure(0).await, measure(1).await]);
    }
    found.sort_by(|a, b| (a[0] / a[1]).total_cmp(&(b[0] / b[1])));
    found[pairs / 2]
}

async fn millis(work: impl Future) -> f64 {
    let began = Instant::now();
    work.await;
    began.elapsed().as_secs_f64() * 1e3
}

async fn send(request: reqwest::RequestBuilder) {
    let answer = request.send().await.unwrap();
    assert!(answer.status().is_success(), "{}", answer.text().await.unwrap());
}

async fn each(count: usize, work: impl AsyncFn(usize)) {
    futures::stream::iter(0..count).for_each_concurrent(AT_ONCE, |number| work(number)).await;
}
