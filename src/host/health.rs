//! Whether the server still answers. A host that hid a hung server would keep its sessions on it.
//!
//! Any answer or frame is a sign of life. A server may leave a path that it does not know
//! unanswered, so it is hung only if it leaves a state route unanswered too.

use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::backend::Backend;

/// A server that has sent nothing for this long is asked.
const IDLE: Duration = Duration::from_secs(4);
/// For an answer at the health path, before the server is put to the trouble of giving a state.
const HEAD_START: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(250);

/// Tells `report` of each change, for ever.
pub async fn watch(backend: &Backend, patience: Duration, report: impl Fn(Result<(), String>)) {
    loop {
        sleep(POLL).await;
        if !backend.has_sessions() || backend.silence() < IDLE.min(patience) {
            continue;
        }
        let mut life = std::pin::pin!(until_alive(backend, patience));
        if timeout(HEAD_START + patience, &mut life).await.is_ok() || !backend.has_sessions() {
            continue;
        }
        let illness =
            format!("the server has answered nothing for {patience:?} (--health-timeout)");
        tracing::error!("{illness}");
        report(Err(illness));
        life.await;
        tracing::info!("the server answers again");
        report(Ok(()));
    }
}

/// Ends at the next sign of life, whether or not it answers what is asked here.
async fn until_alive(backend: &Backend, patience: Duration) {
    let began = Instant::now();
    let heard = async {
        loop {
            sleep(POLL).await;
            if backend.silence() < began.elapsed() {
                return;
            }
        }
    };
    // One connection may hang for good, though the server comes back.
    let ask_again = async {
        loop {
            sleep(patience).await;
            let _ = timeout(HEAD_START + patience, ask(backend)).await;
        }
    };
    // The first questions stay open, since by the time it comes back it may have no session to ask for.
    tokio::select! {
        () = heard => {}
        _ = async { tokio::join!(ask(backend), ask_again) } => {}
    }
}

async fn ask(backend: &Backend) {
    let path = async {
        while backend.probe().await.is_err() {
            sleep(POLL).await;
        }
    };
    let state = async {
        sleep(HEAD_START).await;
        backend.probe_state().await;
    };
    tokio::join!(path, state);
}
