//! Whether the server still answers. A host that hid a hung server would keep its sessions on it.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::backend::Backend;

/// A server that has answered nothing for this long is asked.
const IDLE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(250);

/// Tells `report` of each change, for ever.
pub async fn watch(backend: &Backend, patience: Duration, report: impl Fn(Result<(), String>)) {
    loop {
        sleep(POLL).await;
        if !backend.has_sessions() || backend.silence() < IDLE.min(patience) {
            continue;
        }
        if timeout(patience, until_answered(backend)).await.is_ok() || backend.silence() < patience
        {
            continue;
        }
        let illness =
            format!("the server has answered nothing for {patience:?} (--health-timeout)");
        tracing::error!("{illness}");
        report(Err(illness));
        // One connection may hang for good, though the server comes back.
        while timeout(patience, until_answered(backend)).await.is_err() {}
        tracing::info!("the server answers again");
        report(Ok(()));
    }
}

async fn until_answered(backend: &Backend) {
    while backend.probe().await.is_err() {
        sleep(POLL).await;
    }
}
