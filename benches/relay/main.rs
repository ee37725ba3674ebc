//! The way from a client to its server: the release binary as gateway and host, each figure beside
//! its baseline from the same run.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark fails by panicking")]

#[path = "../operator/report.rs"]
mod report;
#[path = "../../tests/support/mod.rs"]
mod support;

mod lifecycle;
mod server;
mod traffic;

use std::time::Instant;

use report::{row, wanted};
use support::*;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if let Ok(port) = std::env::var("PORT") {
        return server::serve(&port).await;
    }
    if wanted("traffic") {
        traffic::beside_nginx().await;
    }
    if wanted("lifecycle") {
        lifecycle::beside_bare_requests().await;
    }
    if wanted("turnover") {
        lifecycle::turnover().await;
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

async fn millis(work: impl Future) -> f64 {
    let began = Instant::now();
    work.await;
    began.elapsed().as_secs_f64() * 1e3
}
