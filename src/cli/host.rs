//! `sojourn host`.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use jiff::{Span, SpanRelativeTo};
use nix::sys::signal::Signal;

use super::process::Logging;
use super::run::listen_address;
use super::values::{duration, size};
use crate::handoff::{Saving, Store};
use crate::host::{self, Options, SocketMode, SocketPolicy, parse_close_code, parse_stop_signal};
use crate::relay::{Route, Routes};

#[derive(Args)]
pub struct Host {
    /// Where clients connect
    #[arg(long, value_name = "ADDR", default_value = ":7070", value_parser = listen_address)]
    listen: SocketAddr,
    /// Where the operator and other servers connect
    #[arg(long, value_name = "ADDR", default_value = ":7071", value_parser = listen_address)]
    handoff_listen: SocketAddr,
    /// Where to serve /metrics, such as :7072 [default: nowhere]
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    metrics_listen: Option<SocketAddr>,
    /// The file that holds the pool's handoff token
    #[arg(long, value_name = "FILE", default_value = "/var/run/sojourn/token")]
    token_file: PathBuf,
    /// Where a request that has not come through a gateway names its session, such as '/rooms/{key}'; may be repeated
    #[arg(long, value_name = "PATTERN")]
    route: Vec<Route>,
    /// What a move does to WebSockets [default: what the server says in Sojourn-Sockets]
    #[arg(long, value_name = "MODE")]
    sockets: Option<SocketMode>,
    /// The close code for a client that has to connect again [default: what the server says in Sojourn-Close-Code, or 1012]
    #[arg(long, value_name = "CODE", value_parser = parse_close_code)]
    close_code: Option<u16>,
    /// Save sessions in postgres://USER@HOST/DATABASE, s3://BUCKET/PREFIX, gs://…, az://… or file:///FOLDER
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// When to save a session that has changed: after a time, or before-reply [default: 5s]
    #[arg(long, value_name = "WHEN", requires = "store")]
    save: Option<Saving>,
    /// How long earlier saves are kept as a session's history; 0s keeps none [default: a day]
    #[arg(long, value_name = "TIME", requires = "store", value_parser = time_to_keep)]
    keep: Option<Duration>,
    /// The port of a server that does not read $PORT [default: a free one]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    server_port: Option<u16>,
    /// How long the server may take to listen
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = duration)]
    start_timeout: Duration,
    /// How long the server may answer nothing before the operator is told that it hangs
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    health_timeout: Duration,
    /// Keep the sessions when the process that takes the server's connections is replaced, since they are in another
    #[arg(long)]
    ignore_workers: bool,
    /// The image's STOPSIGNAL, if that is not SIGTERM or SIGQUIT
    #[arg(long, value_name = "SIGNAL", value_parser = parse_stop_signal)]
    stop_signal: Option<Signal>,
    /// How long a move waits for a request that is under way
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    request_grace: Duration,
    /// The largest WebSocket message from a client
    #[arg(long, value_name = "SIZE", default_value = "32Mi", value_parser = size)]
    max_message_size: usize,
    #[command(flatten)]
    logging: Logging,
    /// The server, which has to listen on 127.0.0.1:$PORT
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Host {
    pub async fn run(self) -> anyhow::Result<()> {
        self.logging.start();
        super::process::allow_many_connections();
        let saving = self.save.unwrap_or(Saving::Every(Duration::from_secs(5)));
        let store = match (&self.store, self.keep) {
            (Some(url), Some(keep)) => Some((Store::open(url).await?.with_history(keep), saving)),
            (Some(url), None) => Some((Store::open(url).await?, saving)),
            (None, _) => None,
        };
        let status = host::run(Options {
            listen: self.listen,
            handoff_listen: self.handoff_listen,
            metrics_listen: self.metrics_listen,
            token_file: self.token_file,
            health_timeout: self.health_timeout,
            ignore_workers: self.ignore_workers,
            stop_signal: self.stop_signal,
            routes: Routes(self.route),
            server_port: self.server_port,
            start_timeout: self.start_timeout,
            request_grace: self.request_grace,
            max_message: self.max_message_size,
            sockets: SocketPolicy { mode: self.sockets, close_code: self.close_code },
            store,
            command: self.command,
        });
        std::process::exit(status.await?)
    }
}

/// Unlike other times, this may be zero, or in days.
fn time_to_keep(text: &str) -> Result<Duration, &'static str> {
    let span = text.parse::<Span>();
    let time = span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    time.ok().and_then(|time| time.try_into().ok()).ok_or("give a time such as 0s, 12h or 7d")
}

/// For an init container, whose image has no `cp`.
pub fn copy_self(to: &std::path::Path) -> anyhow::Result<()> {
    use anyhow::Context;
    let to = if to.is_dir() { to.join("sojourn") } else { to.to_owned() };
    std::fs::copy(std::env::current_exe()?, &to)
        .map(drop)
        .with_context(|| format!("cannot write {}", to.display()))
}
