//! What the host waits for when it starts, and what it says when that does not come.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

/// How long something may take before the log says that it is being waited for.
const SLOW_START: Duration = Duration::from_secs(5);
const WITHOUT_CLUSTER: &str = "To try a server with no cluster, run it under `sojourn dev`";

pub async fn until_listening(port: u16, patience: Duration) -> anyhow::Result<()> {
    let cure = format!(
        "it has to listen on 127.0.0.1:$PORT, which is {port}; if its port is fixed, give that with --server-port"
    );
    let began = Instant::now();
    let mut has_warned = false;
    // A connection to a free port on loopback can be given that very port, and reach itself.
    let is_real = |stream: TcpStream| stream.local_addr().is_ok_and(|own| own.port() != port);
    while !TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.is_ok_and(is_real) {
        if began.elapsed() > patience {
            bail!("the server did not listen within --start-timeout: {cure}");
        }
        if began.elapsed() > SLOW_START && !has_warned {
            tracing::warn!("the server is not listening yet: {cure}");
            has_warned = true;
        }
        sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// Not an error, since a mounted Secret can appear late.
pub fn warn_without_token(file: &Path) {
    let problem = match std::fs::read_to_string(file) {
        Ok(token) if !token.trim().is_empty() => return,
        Ok(_) => "it is empty".to_owned(),
        Err(error) => error.to_string(),
    };
    tracing::warn!(
        "there is no handoff token in {} ({problem}), so no operator can give this host a session. \
         Mount the Secret POOL-handoff there, or name the file with --token-file. {WITHOUT_CLUSTER}",
        file.display()
    );
}

pub async fn warn_without_operator(called: CancellationToken) {
    if timeout(SLOW_START, called.cancelled()).await.is_err() {
        tracing::warn!(
            "no operator has called yet, so this host has no sessions, and answers requests for one with 421. \
             It needs a ServerPool that selects its pod and has its --handoff-listen port in migration.handoff. {WITHOUT_CLUSTER}"
        );
        called.cancelled().await;
        tracing::info!("an operator has called");
    }
}
