//! `sojourn run`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use ipnet::IpNet;

use tokio_util::sync::CancellationToken;

use super::connect::{Connection, object_name};
use super::process::{Logging, stop_signal};
use super::values::{duration, within};
use crate::api::keys;
use crate::engine::Selector;
use crate::http::{self, TlsFiles};
use crate::operator::{Operator, Options};

#[derive(Args)]
pub struct Run {
    /// Where to serve metrics, health and lookups
    #[arg(long, value_name = "ADDR", default_value = ":8080", value_parser = listen_address)]
    listen: SocketAddr,
    /// The IP at which other replicas reach this one [default: that of --listen]
    #[arg(long, value_name = "IP", env = "POD_IP")]
    advertise: Option<IpAddr>,
    /// Run only the pools with these labels, such as tier=gold,region!=eu
    #[arg(long, value_name = "SELECTOR", default_value = "", hide_default_value = true)]
    pool_selector: String,
    /// A range of addresses, besides pods' own, on which handoff ports may be called; can be repeated
    #[arg(long, value_name = "CIDR", value_delimiter = ',')]
    allow_cidr: Vec<IpNet>,
    /// Where the Lease and the operator's key are kept [default: the pod's or the context's namespace]
    #[arg(long, value_name = "NAMESPACE", value_parser = object_name)]
    operator_namespace: Option<String>,
    /// The Lease that replicas compete for [default: one for each --namespace and --pool-selector]
    #[arg(long, value_name = "NAME", value_parser = object_name)]
    lease_name: Option<String>,
    /// How long a standby waits for a silent leader
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = duration)]
    lease_duration: Duration,
    /// The most watches, and lookups that wait for a move, on this replica
    #[arg(long, value_name = "COUNT", default_value_t = 10_000, value_parser = within(1..=10_000_000usize))]
    max_watches: usize,
    /// Serve TLS with this PEM certificate chain, which every replica has to share
    #[arg(long, value_name = "FILE", requires = "tls_key_file")]
    tls_cert_file: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    tls_key_file: Option<PathBuf>,
    #[command(flatten)]
    logging: Logging,
}

impl Run {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        ensure!(
            self.lease_duration >= Duration::from_secs(1),
            "--lease-duration has to be 1s or more"
        );
        let pool_selector = parse_selector(&self.pool_selector).context("--pool-selector")?;
        self.logging.start();
        let config = connection.config().await?;
        let listener = crate::net::listen(self.listen).with_context(|| {
            format!("cannot listen on {}: choose another with --listen", self.listen)
        })?;
        let listening = listener.local_addr()?;
        let own_ip = self.advertise.unwrap_or(if listening.ip().is_unspecified() {
            [127, 0, 0, 1].into()
        } else {
            listening.ip()
        });
        let options = Options {
            lease_name: self.lease_name.unwrap_or_else(|| {
                lease_name(connection.namespace.as_deref(), &self.pool_selector)
            }),
            namespace: connection.namespace.clone(),
            pool_selector,
            own_namespace: self
                .operator_namespace
                .unwrap_or_else(|| config.default_namespace.clone()),
            lease_duration: self.lease_duration,
            address: Some(SocketAddr::new(own_ip, listening.port()).to_string()),
            allowed_ranges: self.allow_cidr,
        };
        tracing::info!(version = env!("CARGO_PKG_VERSION"), cluster = %config.cluster_url, %listening, "starting");
        let operator = Operator::new(config, options)?;

        // Lookups go on while the last handoffs finish.
        let stop_leading = stop_signal()?;
        let stop_serving = CancellationToken::new();
        let tls = self
            .tls_cert_file
            .zip(self.tls_key_file)
            .map(|(certificate, key)| TlsFiles { certificate, key });
        let settings = http::Settings { tls, max_watches: self.max_watches };
        let serving = http::serve(listener, operator.context(), settings, stop_serving.clone());
        let operating = async {
            let _then_stop_serving = stop_serving.drop_guard_ref();
            operator.run(&stop_leading).await
        };
        tokio::try_join!(serving, operating)?;
        tracing::info!("stopped");
        Ok(())
    }
}

pub fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let full = if text.starts_with(':') {
        format!("[::]{text}")
    } else {
        text.replace("localhost:", "127.0.0.1:")
    };
    full.parse().map_err(|_| "give an IP and a port, such as 127.0.0.1:8080 or [::1]:8080; or only :8080 for every address")
}

/// Old and new replicas meet on this name during an upgrade, so it must never change.
fn lease_name(namespace: Option<&str>, selector: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, selector.replace(' ', "").as_bytes());
    let selection = (!selector.trim().is_empty()).then(|| keys::hex(&digest.as_ref()[..4]));
    ["sojourn"]
        .into_iter()
        .chain(namespace)
        .chain(selection.as_deref())
        .collect::<Vec<_>>()
        .join("-")
}

/// A label selector as kubectl's `-l` takes it.
fn parse_selector(text: &str) -> anyhow::Result<Selector> {
    let mut in_list = false;
    let terms = text.split(|c| {
        in_list = c == '(' || in_list && c != ')';
        c == ',' && !in_list
    });
    terms.map(str::trim).filter(|term| !term.is_empty()).try_fold(Selector::default(), |selector, term| {
        let operators = [(" notin ", false), (" in ", true), ("!=", false), ("==", true), ("=", true)];
        let compared = operators.into_iter().find_map(|(operator, wanted)| term.split_once(operator).map(|(key, values)| (key, Some(values), wanted)));
        let (key, values, wanted) = compared.unwrap_or((term.trim_start_matches('!'), None, !term.starts_with('!')));
        let list = |values: &str| values.trim().trim_matches(['(', ')']).split(',').map(|value| value.trim().to_owned()).collect::<Vec<_>>();
        let (key, values) = (key.trim(), values.map(list));
        let is_plain = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
        ensure!(
            !key.is_empty() && is_plain(key) && values.iter().flatten().all(|value| is_plain(value)),
            "cannot read {term:?}: write key=value, key!=value, key, !key, key in (a,b) or key notin (a,b)"
        );
        Ok(if wanted { selector.with(key, values) } else { selector.without(key, values) })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selectors_read_as_kubectl_reads_them() {
        let labels = [("tier".to_owned(), "gold".to_owned())].into();
        for (text, selected) in [
            ("", true),
            ("tier=gold,!beta", true),
            ("tier in (gold, silver), region!=eu", true),
            ("tier notin (gold)", false),
            ("tier==gold,region", false),
        ] {
            assert_eq!(parse_selector(text).unwrap().matches(&labels), selected, "{text}");
        }
        assert!(parse_selector("tier: gold").is_err());
    }

    #[test]
    fn each_share_of_the_work_has_its_own_lease() {
        assert_eq!(lease_name(None, ""), "sojourn");
        assert_eq!(lease_name(Some("games"), ""), "sojourn-games");
        assert_eq!(lease_name(None, "tier = gold"), "sojourn-66869e39");
    }
}
