//! `sojourn check-server`.

use anyhow::{Context, bail};
use clap::Args;

use super::output::{plain, print};
use crate::check::{self, Finding, Traffic, Verdict};

#[derive(Args)]
pub struct CheckServer {
    /// The handoff port of a server that no operator is using, such as http://127.0.0.1:9090
    url: http::Uri,
    /// The token that the server expects
    #[arg(long, env = "SOJOURN_HANDOFF_TOKEN", hide_env_values = true)]
    token: String,
    /// A shell command that makes a change to the session $SESSION, and fails unless that is acknowledged
    #[arg(long, value_name = "COMMAND", requires = "read")]
    change: Option<String>,
    /// A shell command that prints the state of the session $SESSION, and nothing that differs between servers
    #[arg(long, value_name = "COMMAND", requires = "change")]
    read: Option<String>,
}

impl CheckServer {
    pub async fn run(self) -> anyhow::Result<()> {
        let Some(authority) = self
            .url
            .authority()
            .filter(|_| self.url.scheme_str().is_none_or(|scheme| scheme == "http"))
        else {
            bail!("give the handoff port as http://HOST:PORT; the protocol does not use TLS");
        };
        let address = format!("{}:{}", authority.host(), authority.port_u16().unwrap_or(80));
        let traffic = self.change.zip(self.read).map(|(change, read)| Traffic { change, read });
        let findings = check::protocol(&address, self.token.trim(), traffic.as_ref()).await;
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
