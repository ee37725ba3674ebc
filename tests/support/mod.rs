//! The harness that the tests, the demo and the benchmarks share. Everything in it is real, and
//! nothing that it starts outlives the process that started it.

#![allow(dead_code, unused_imports, reason = "each program uses its own part of the harness")]
#![allow(clippy::unwrap_used, clippy::panic, reason = "a harness fails by panicking")]

mod browser;
mod crowd;
mod hosting;
mod kubelet;
mod logs;
mod operator;
mod plane;
mod process;
mod proxy;
mod rooms;
mod s3;
mod space;
mod stories;

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use browser::{Browser, chromium};
pub use crowd::{Crowd, Dialect, Door, Socket, close_code, connect};
pub use hosting::{Gateway, ROUTE, borrowed, command, hosted, hub, python};
pub use kubelet::{GATE, Kubelet};
pub use logs::{Log, LogHost};
pub use nix::sys::signal::Signal;
pub use operator::{Metrics, Operator, prometheus};
pub use plane::ControlPlane;
pub use process::{Process, Ran, loopback, run, tool};
pub use proxy::{Passage, Proxy, Treatment};
pub use rooms::{Report, RoomServer, Writers};
pub use s3::{Bucket, S3};
pub use serde_json::{Value, json};
pub use space::{Space, condition};

const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(50);

/// A file of the checkout.
pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn read(path: &str) -> String {
    std::fs::read_to_string(checkout(path)).unwrap()
}

pub fn http() -> reqwest::Client {
    #[allow(deprecated, reason = "ring is what the kube client uses")]
    let _may_be_chosen = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().tls_certs_only([]).no_proxy().timeout(PATIENCE).build().unwrap()
}

/// Looks until what is seen is `wanted`, and returns that.
pub async fn until<T: Debug>(
    what: &str,
    look: impl AsyncFnMut() -> T,
    wanted: impl Fn(&T) -> bool,
) -> T {
    until_within(PATIENCE, what, look, wanted).await
}

pub async fn until_within<T: Debug>(
    patience: Duration,
    what: &str,
    mut look: impl AsyncFnMut() -> T,
    wanted: impl Fn(&T) -> bool,
) -> T {
    let began = Instant::now();
    loop {
        let looked = Instant::now();
        let seen = look().await;
        if wanted(&seen) {
            return seen;
        }
        assert!(
            began.elapsed() < patience,
            "gave up waiting until {what}; last saw {:.3000}",
            format!("{seen:?}")
        );
        // A costly look is repeated less often, so that it does not slow down what it waits for.
        tokio::time::sleep(POLL.max(looked.elapsed().min(POLL * 10) * 3)).await;
    }
}

pub async fn until_listening(address: impl tokio::net::ToSocketAddrs + Copy + Debug) {
    let began = Instant::now();
    while tokio::net::TcpStream::connect(address).await.is_err() {
        assert!(began.elapsed() < PATIENCE, "nothing listens on {address:?}");
        tokio::time::sleep(POLL / 5).await;
    }
}

/// Looks for the whole of `period`, and fails as soon as what is seen changes.
pub async fn stays<T: Debug + PartialEq>(
    what: &str,
    period: Duration,
    mut look: impl AsyncFnMut() -> T,
) -> T {
    let (began, first) = (Instant::now(), look().await);
    while began.elapsed() < period {
        tokio::time::sleep(POLL * 4).await;
        assert_eq!(look().await, first, "{what} changed");
    }
    first
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
