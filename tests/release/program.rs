//! A server written against the library of release 0.1.0.

use std::sync::atomic::{AtomicU64, Ordering};

use sojourn::handoff::{Application, BoxError, Bytes, Credential, Host, SessionInfo};
use tokio::net::TcpListener;

pub struct Counters;

impl Application for Counters {
    type Session = AtomicU64;

    async fn snapshot(&self, count: &AtomicU64) -> Result<Bytes, BoxError> {
        Ok(count.load(Ordering::SeqCst).to_string().into())
    }

    async fn restore(&self, _: &SessionInfo, state: Option<Bytes>) -> Result<AtomicU64, BoxError> {
        let count = state.map_or(Ok(0), |state| String::from_utf8_lossy(&state).parse())?;
        Ok(AtomicU64::new(count))
    }
}

pub async fn start(address: &str, token: &str) -> Host<Counters> {
    let host = Host::new(Counters, Credential::new(token));
    let port = TcpListener::bind(address).await.unwrap();
    tokio::spawn(host.clone().serve_until(port, std::future::pending()));
    host
}

pub async fn add_one(host: &Host<Counters>, name: &str) -> Result<u64, BoxError> {
    Ok(host.session(name).await?.enter().await?.fetch_add(1, Ordering::SeqCst) + 1)
}
