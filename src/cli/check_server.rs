//! `sojourn check-server`.

use anyhow::{Context, bail, ensure};
use clap::Args;

use super::host_flags::{SocketFlags, route};
use super::output::{plain, print};
use super::values::size;
use crate::check::{self, Finding, Report, Script, SocketScript, Speaker, Traffic, Verdict};
use crate::dev::{Janitor, Server};

const USUAL_PATHS: [&str; 5] = ["/{key}", "/rooms/{key}", "/ws/{key}", "/ws", "/"];
const MAX_STATE_SIZE: usize = 1 << 30;

#[derive(Args)]
pub struct CheckServer {
    /// The handoff port of a server that no operator is using, such as http://127.0.0.1:9090
    #[arg(required_unless_present = "command", conflicts_with = "command", requires = "token")]
    url: Option<http::Uri>,
    /// The token that the server expects
    #[arg(long, env = "SOJOURN_HANDOFF_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A shell command that makes a change to the session $SESSION, and fails unless that is acknowledged
    #[arg(long, value_name = "COMMAND", requires = "read")]
    change: Option<String>,
    /// A shell command that prints the state of the session $SESSION, and nothing that differs between servers
    #[arg(long, value_name = "COMMAND", requires = "change")]
    read: Option<String>,
    /// With a command: the path of a session's WebSocket, such as '/rooms/{key}' [default: some usual ones]
    #[arg(long, value_name = "PATH", requires = "command")]
    socket: Option<String>,
    /// With a command: a message that changes a session, in which an n in braces stands for its number [default: only that number]
    #[arg(long, value_name = "TEXT", default_value = "{n}", hide_default_value = true)]
    message: String,
    /// With a command: a message that each socket sends first, such as a login; may be repeated
    #[arg(long, value_name = "TEXT", requires = "command")]
    open: Vec<String>,
    /// With a command: the WebSocket subprotocol to ask for
    #[arg(long, value_name = "NAME", requires = "command")]
    subprotocol: Option<String>,
    /// With a command: your own client, as a shell command. It joins the session $SESSION at $ADDRESS, says each line of its input, and prints what it hears
    #[arg(long, value_name = "COMMAND", requires_all = ["command", "route"], conflicts_with_all = ["socket", "message", "open", "subprotocol"])]
    client: Option<String>,
    /// With a command: where a request has its key, as for the gateway; may be repeated
    #[arg(long, value_name = "PATTERN", requires = "command", value_parser = route)]
    route: Vec<String>,
    #[command(flatten)]
    socket_flags: SocketFlags,
    /// With a command: the size of the largest state that the server has to take
    #[arg(long, value_name = "SIZE", default_value = "4Mi", value_parser = size)]
    state_size: usize,
    /// A server that is to run under `sojourn host`. Two copies are started, and $ADDRESS leads to the one in use
    #[arg(last = true)]
    command: Vec<std::ffi::OsString>,
}

impl CheckServer {
    pub async fn run(mut self) -> anyhow::Result<()> {
        let commands = self.change.take().zip(self.read.take());
        let traffic = commands.map(|(change, read)| Traffic { change, read, address: None });
        let Some((url, token)) = self.url.take().zip(self.token.take()) else {
            return self.check_hosted(traffic).await;
        };
        ensure!(
            self.socket_flags.for_host().is_empty(),
            "--sockets and --close-code are for a server that is given as a command"
        );
        let Some(authority) =
            url.authority().filter(|_| url.scheme_str().is_none_or(|scheme| scheme == "http"))
        else {
            bail!("give the handoff port as http://HOST:PORT; the protocol does not use TLS");
        };
        let address = format!("{}:{}", authority.host(), authority.port_u16().unwrap_or(80));

        let findings = check::protocol(&address, token.trim(), traffic.as_ref()).await;
        let findings = findings.with_context(|| format!("cannot connect to {address}"))?;
        let Tally { kept, unchecked } = report(&findings)?;
        print(format_args!(
            "The server keeps all {kept} rules that are marked ok. {unchecked} could not be checked."
        ))
    }

    async fn check_hosted(self, traffic: Option<Traffic>) -> anyhow::Result<()> {
        ensure!(self.state_size <= MAX_STATE_SIZE, "--state-size can be 1Gi at most");
        let speaker = match self.client {
            Some(command) => Speaker::Program(command),
            None => Speaker::Socket(SocketScript {
                paths: self.socket.map_or_else(|| likely_paths(&self.route), |path| vec![path]),
                subprotocol: self.subprotocol,
                opening: self.open,
                message: self.message,
            }),
        };
        let mut host_flags = self.socket_flags.for_host();
        host_flags.push("--start-timeout=20s".to_owned());
        let script = Script {
            server: Server { command: self.command, host_flags, prints_warnings: false },
            routes: self.route,
            sockets: self.socket_flags.sockets,
            close_code: self.socket_flags.close_code,
            speaker,
            traffic,
            state_size: self.state_size,
        };
        let janitor = Janitor::start()?;
        let Report { routes, in_use } = check::hosted(&janitor.workspace, &script).await;
        let routes = report(&routes)?;
        print("With real keys, large states, and clients behind a gateway:")?;
        let in_use = report(&in_use)?;
        print(format_args!(
            "The server keeps all {} rules that are marked ok for its routes, and {} more in use. {} could not be checked.",
            routes.kept,
            in_use.kept,
            routes.unchecked + in_use.unchecked
        ))
    }
}

/// Where a session's WebSocket may be: where the routes point, and then some usual places.
fn likely_paths(routes: &[String]) -> Vec<String> {
    let from_route = |route: &String| {
        if route.starts_with('/') {
            return Some(route.replace("{*key}", "{key}").replace("{name}", "{key}"));
        }
        route.strip_prefix("query:").map(|name| format!("/?{name}={{key}}"))
    };
    routes.iter().filter_map(from_route).chain(USUAL_PATHS.map(str::to_owned)).collect()
}

#[derive(Default)]
struct Tally {
    kept: usize,
    unchecked: usize,
}

/// Fails at a broken rule.
fn report(findings: &[Finding]) -> anyhow::Result<Tally> {
    let mut tally = Tally::default();
    for Finding { rule, verdict } in findings {
        match verdict {
            Verdict::Kept => {
                tally.kept += 1;
                print(format_args!("ok           {rule}"))?;
            }
            Verdict::Advice(how) => print(format_args!("advice       {rule}: {}", plain(how)))?,
            Verdict::Unchecked(why) => {
                tally.unchecked += 1;
                print(format_args!("not checked  {rule}: {why}"))?;
            }
            Verdict::Broken(how) => {
                print(format_args!("BROKEN       {rule}"))?;
                bail!("the server breaks the rule that {rule}: {}", plain(how));
            }
        }
    }
    Ok(tally)
}
