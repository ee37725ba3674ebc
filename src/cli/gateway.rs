//! `sojourn gateway`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args};
use reqwest::Url;

use super::connect::{Connection, object_name};
use super::process::{self, Logging};
use super::run::listen_address;
use super::values::{duration, size, within};
use crate::gateway::{self, Limits, Options, PositionHeaders, Reporting};
use crate::relay::{Route, Routes};

#[derive(Args)]
#[command(group = ArgGroup::new("access").required(true), group = ArgGroup::new("positions").multiple(true))]
pub struct Gateway {
    /// The ServerPool whose sessions it serves
    #[arg(long, value_parser = object_name)]
    pool: String,
    /// Where clients connect
    #[arg(long, value_name = "ADDR", default_value = ":8080", value_parser = listen_address)]
    listen: SocketAddr,
    /// Where a request has its key: a path such as '/rooms/{key}', header:NAME, query:NAME or cookie:NAME; may be repeated
    #[arg(long, value_name = "PATTERN", required = true)]
    route: Vec<Route>,
    /// The application's endpoint that says whether a request may reach its key
    #[arg(long, value_name = "URL", group = "access", value_parser = web_url)]
    authorize: Option<Url>,
    /// Let anyone who can connect make and use any session
    #[arg(long, group = "access")]
    anyone: bool,
    /// The idleTimeout of the Sessions that it makes [default: none, so they stay]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    idle_timeout: Option<Duration>,
    /// How long a request waits for its session to have a server
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    wait: Duration,
    /// Over how long it lets its clients go after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = duration)]
    drain_time: Duration,
    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    metrics_listen: Option<SocketAddr>,
    #[command(flatten)]
    logging: Logging,

    /// Tell the operator that this gateway's users are at this site of the pool
    #[arg(long, group = "positions", help_heading = "Positions")]
    site: Option<String>,
    /// Tell it where they are by a CDN's headers: cloudflare, cloudfront, vercel, or LATITUDE,LONGITUDE
    #[arg(long, value_name = "HEADERS", group = "positions", help_heading = "Positions")]
    position_headers: Option<PositionHeaders>,
    /// The operator's address
    #[arg(long, value_name = "URL", default_value = "http://sojourn.sojourn-system", value_parser = web_url, requires = "positions", help_heading = "Positions")]
    operator: Url,
    /// A file with the Kubernetes token to show the operator
    #[arg(
        long,
        value_name = "FILE",
        default_value = "/var/run/secrets/kubernetes.io/serviceaccount/token",
        requires = "positions",
        help_heading = "Positions"
    )]
    token_file: PathBuf,

    /// The most Sessions that it makes in a second
    #[arg(long, value_name = "N", default_value = "200", value_parser = within(1..=1_000_000_u32), help_heading = "Limits")]
    max_new_sessions: u32,
    /// The most open WebSockets
    #[arg(long, value_name = "N", default_value = "20000", value_parser = within(1..=100_000_000_usize), help_heading = "Limits")]
    max_sockets: usize,
    /// The largest WebSocket message, and the largest request body that can be sent again after a move
    #[arg(long, value_name = "SIZE", default_value = "16Mi", value_parser = size, help_heading = "Limits")]
    max_message_size: usize,
    /// The most that it holds of messages and bodies in all, beyond 32Ki for each
    #[arg(long, value_name = "SIZE", default_value = "256Mi", value_parser = size, help_heading = "Limits")]
    max_held_bytes: usize,
}

fn web_url(text: &str) -> Result<Url, &'static str> {
    let url = text.parse().ok().filter(|url: &Url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("give a URL that begins with http:// or https://")
}

impl Gateway {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        self.logging.start();
        process::allow_many_connections();
        let config = connection.config().await?;
        let reports = self.site.is_some() || self.position_headers.is_some();
        let reporting = Reporting {
            operator: self.operator,
            token_file: self.token_file,
            site: self.site,
            headers: self.position_headers,
        };
        let options = Options {
            namespace: connection
                .namespace
                .clone()
                .unwrap_or_else(|| config.default_namespace.clone()),
            pool: self.pool,
            listen: self.listen,
            metrics_listen: self.metrics_listen,
            routes: Routes(self.route),
            authorize: self.authorize,
            idle_timeout: self.idle_timeout,
            reporting: reports.then_some(reporting),
            listening: None,
            wait: self.wait,
            drain_time: self.drain_time,
            limits: Limits {
                new_sessions: self.max_new_sessions,
                sockets: self.max_sockets,
                message: self.max_message_size,
                bytes: self.max_held_bytes,
            },
        };
        gateway::run(config.try_into()?, options, process::stop_signal()?).await
    }
}
