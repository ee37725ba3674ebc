//! How a gateway is set up.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::oneshot;

use super::cors::Origin;
use super::positions::Reporting;
use crate::relay::{HttpLimits, Proxies, Routes, Timeouts};

pub struct Options {
    pub namespace: String,
    pub pool: String,
    pub listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    pub routes: Routes,
    /// Whether a request with no key goes to any ready server.
    pub pass_keyless: bool,
    pub authorize: Option<reqwest::Url>,
    pub allowed_origins: Vec<Origin>,
    pub trusted_proxies: Proxies,
    pub idle_timeout: Option<Duration>,
    pub reporting: Option<Reporting>,
    pub wait: Duration,
    /// How long it goes on listening before `drain_time` begins. `None` takes the first quarter of that.
    pub shutdown_delay: Option<Duration>,
    pub drain_time: Duration,
    pub limits: Limits,
    /// Is told the address, once the gateway serves.
    pub listening: Option<oneshot::Sender<SocketAddr>>,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub new_sessions: u32,
    pub sockets: usize,
    pub message: usize,
    pub body: Option<usize>,
    pub bytes: usize,
    pub http: HttpLimits,
}

impl Options {
    /// A gateway that lets anyone in, with the defaults of the flags.
    pub fn new(namespace: &str, pool: &str, listen: SocketAddr, routes: Routes) -> Self {
        let timeouts = Timeouts {
            idle: Duration::from_secs(75),
            head: Duration::from_secs(20),
            body: Duration::from_secs(30),
        };
        Self {
            namespace: namespace.to_owned(),
            pool: pool.to_owned(),
            listen,
            metrics_listen: None,
            routes,
            pass_keyless: false,
            authorize: None,
            allowed_origins: Vec::new(),
            trusted_proxies: Proxies::private(),
            idle_timeout: None,
            reporting: None,
            wait: Duration::from_secs(30),
            shutdown_delay: None,
            drain_time: Duration::from_secs(20),
            limits: Limits {
                new_sessions: 200,
                sockets: 20_000,
                message: 16 << 20,
                body: None,
                bytes: 256 << 20,
                http: HttpLimits {
                    waits_for_relays: false,
                    connections: 10_000,
                    head: 64 << 10,
                    buffered: 256 << 20,
                    timeouts,
                },
            },
            listening: None,
        }
    }
}
