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
use crate::gateway::{self, Limits, Options, Origin, PositionHeaders, Reporting};
use crate::relay::{HttpLimits, Proxies, Route, Routes, Timeouts};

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
    /// Pass a request that has no key to any ready server, without asking --authorize
    #[arg(long)]
    pass_keyless: bool,
    /// The application's endpoint that says whether a request may reach its key
    #[arg(long, value_name = "URL", group = "access", value_parser = web_url)]
    authorize: Option<Url>,
    /// Let anyone who can connect make and use any session
    #[arg(long, group = "access")]
    anyone: bool,
    /// Let pages of this origin, or of any with *, make requests, and answer their preflights; may be repeated
    #[arg(long, value_name = "ORIGIN")]
    allow_origin: Vec<Origin>,
    /// Whose X-Forwarded- headers to believe: addresses, ranges and `private` with commas between, or `none`
    #[arg(long, value_name = "RANGES", default_value = "private")]
    trusted_proxies: Proxies,
    /// The idleTimeout of the Sessions that it makes [default: none, so they stay]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    idle_timeout: Option<Duration>,
    /// How long a request waits for its session to have a server
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    wait: Duration,
    /// How long it goes on taking connections after SIGTERM, before --drain-time begins [default: the first quarter of --drain-time]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    shutdown_delay: Option<Duration>,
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
    /// The most open HTTP connections, WebSockets not included
    #[arg(long, value_name = "N", default_value = "10000", value_parser = within(1..=100_000_000_usize), help_heading = "Limits")]
    max_connections: usize,
    /// The most in the buffers of all HTTP connections, beyond 32Ki for each
    #[arg(long, value_name = "SIZE", default_value = "256Mi", value_parser = size, help_heading = "Limits")]
    max_buffered_bytes: usize,
    /// The largest head of a request
    #[arg(long, value_name = "SIZE", default_value = "64Ki", value_parser = size, help_heading = "Limits")]
    max_head_size: usize,
    /// The largest body of a request [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    max_body_size: Option<usize>,
    /// How long a client may take from the first byte of a request's head to the last
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = duration, help_heading = "Limits")]
    head_timeout: Duration,
    /// How long a client may pause in a request's body
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration, help_heading = "Limits")]
    body_timeout: Duration,
    /// How long an idle HTTP connection stays open; give more than your load balancer's idle timeout
    #[arg(long, value_name = "TIME", default_value = "75s", value_parser = duration, help_heading = "Limits")]
    keep_alive_timeout: Duration,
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
            pass_keyless: self.pass_keyless,
            authorize: self.authorize,
            allowed_origins: self.allow_origin,
            trusted_proxies: self.trusted_proxies,
            idle_timeout: self.idle_timeout,
            reporting: reports.then_some(reporting),
            listening: None,
            wait: self.wait,
            shutdown_delay: self.shutdown_delay,
            drain_time: self.drain_time,
            limits: Limits {
                new_sessions: self.max_new_sessions,
                sockets: self.max_sockets,
                message: self.max_message_size,
                body: self.max_body_size,
                bytes: self.max_held_bytes,
                http: HttpLimits {
                    waits_for_relays: false,
                    connections: self.max_connections,
                    head: self.max_head_size,
                    buffered: self.max_buffered_bytes,
                    timeouts: Timeouts {
                        idle: self.keep_alive_timeout,
                        head: self.head_timeout,
                        body: self.body_timeout,
                    },
                },
            },
        };
        gateway::run(config.try_into()?, options, process::stop_signal()?).await
    }
}
