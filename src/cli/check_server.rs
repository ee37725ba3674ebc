//! `sojourn check-server`.

use anyhow::{Context, bail};
use clap::Args;

use super::output::{plain, print};
use crate::check::{self, Finding, Script, Traffic, Verdict};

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
    /// With a command: a message that changes a session, in which {n} stands for its number
    #[arg(long, value_name = "TEXT", default_value = "{n}")]
    message: String,
    /// A server that is to run under `sojourn host`. Two copies are started, and $ADDRESS is that of the one in use
    #[arg(last = true)]
    command: Vec<std::ffi::OsString>,
}

impl CheckServer {
    pub async fn run(self) -> anyhow::Result<()> {
        let traffic = self.change.zip(self.read).map(|(change, read)| Traffic {
            change,
            read,
            address: None,
        });
        let Some((url, token)) = self.url.zip(self.token) else {
            let script = Script {
                command: self.command,
                socket_path: self.socket,
                message: self.message,
                traffic,
            };
            return report(&check::hosted(&script).await?);
        };
        let Some(authority) =
            url.authority().filter(|_| url.scheme_str().is_none_or(|scheme| scheme == "http"))
        else {
            bail!("give the handoff port as http://HOST:PORT; the protocol does not use TLS");
        };
        let address = format!("{}:{}", authority.host(), authority.port_u16().unwrap_or(80));

        let findings = check::protocol(&address, token.trim(), traffic.as_ref()).await;
        report(&findings.with_context(|| format!("cannot connect to {address}"))?)
    }
}

fn report(findings: &[Finding]) -> anyhow::Result<()> {
    for Finding { rule, verdict } in findings {
        match verdict {
            Verdict::Kept => print(format_args!("ok           {rule}"))?,
            Verdict::Advice(how) => print(format_args!("advice       {rule}: {}", plain(how)))?,
            Verdict::Unchecked(why) => print(format_args!("not checked  {rule}: {why}"))?,
            Verdict::Broken(how) => {
                print(format_args!("BROKEN       {rule}"))?;
                bail!("the server breaks the rule that {rule}: {}", plain(how));
            }
        }
    }
    let kept = findings.iter().filter(|finding| finding.verdict == Verdict::Kept).count();
    let unchecked =
        findings.iter().filter(|finding| matches!(finding.verdict, Verdict::Unchecked(_))).count();
    print(format_args!(
        "The server keeps all {kept} rules that are marked ok. {unchecked} could not be checked."
    ))
}
