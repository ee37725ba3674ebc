//! Tries a server that has only the three routes, with no cluster.
//!
//! First two hosts are called directly, since only that shows the states. Then a session moves on
//! the stage of `sojourn dev`, and is judged by what its clients get through the gateway.

use super::client::SocketScript;
use super::copy::{Copy, Subject};
use super::routes::Trial;
use super::{Finding, Findings, Traffic, large, moves};
use crate::dev::{Server, Workspace};
use crate::host::SocketMode;

/// The route by which the check's own sockets, and `--change` and `--read`, can name any session.
const OWN_ROUTE: &str = "header:Sojourn-Session";
const PLAIN: Subject = Subject { name: "sojourn-check", key: "sojourn-check" };
/// As a gateway makes them.
const KEYED: Subject = Subject { name: "sojourn-check-name", key: "sojourn-check-key" };

/// How to run a server, and how to use its sessions.
pub struct Script {
    pub server: Server,
    pub routes: Vec<String>,
    pub sockets: Option<SocketMode>,
    pub close_code: Option<u16>,
    pub speaker: Speaker,
    pub traffic: Option<Traffic>,
    pub state_size: usize,
}

pub enum Speaker {
    Socket(SocketScript),
    /// A shell command.
    Program(String),
}

impl Script {
    pub(super) fn all_routes(&self) -> impl Iterator<Item = &str> {
        std::iter::once(OWN_ROUTE).chain(self.routes.iter().map(String::as_str))
    }
}

pub struct Report {
    pub routes: Vec<Finding>,
    /// With real keys, large states, and clients behind a gateway.
    pub in_use: Vec<Finding>,
}

pub async fn hosted(workspace: &Workspace, script: &Script) -> Report {
    let mut routes = Findings::default();
    let mut in_use = Findings::default();
    if check_directly(workspace, script, &mut routes, &mut in_use).await.is_some() {
        moves::check(workspace, script, &mut in_use).await;
    }
    Report { routes: routes.0, in_use: in_use.0 }
}

async fn check_directly(
    workspace: &Workspace,
    script: &Script,
    routes: &mut Findings,
    in_use: &mut Findings,
) -> Option<()> {
    let mut server = script.server.clone();
    server.host_flags.extend(script.all_routes().map(|route| format!("--route={route}")));
    let token = format!("{:032x}", rand::random::<u128>());
    let start = |name| Copy::start(workspace, name, &server, &token);
    let copies = tokio::try_join!(start("a"), start("b"));
    let (source, target) = routes.take("two copies can listen, each on 127.0.0.1:$PORT", copies)?;

    let trial = |subject| Trial::new(workspace, script, subject, &source, &target);
    let shown = trial(PLAIN).check_routes(routes).await;
    // Whatever else has gone wrong is then only a symptom.
    if let Some(error) = source.host.first_error().or_else(|| target.host.first_error()) {
        routes.blame("it has one worker process, which stays up", error);
        return None;
    }
    let shown = shown?;
    trial(KEYED).check_key(&shown, in_use).await?;
    let said = source.host.sockets_said().await;
    if shown.has_sockets {
        let unsaid = "it does not, so they are resumed unless their protocol is known to have a handshake. \
                      This check cannot show that it keeps nothing else for a connection, such as a login or \
                      a subscription: choose with --sockets resume or --sockets reconnect";
        let outcome = said.or(script.sockets).map(drop).ok_or(unsaid.to_owned());
        in_use.advise("it says what a move should do to its sockets", outcome);
    }
    large::check(&target, &shown.state, script.state_size, in_use).await
}
