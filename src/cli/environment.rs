//! Reads the proxy variables as kubectl does, where the Kubernetes client for Rust differs.

use std::net::IpAddr;
use std::os::unix::process::CommandExt;

use kube::Config;

const PROXY: [&str; 2] = ["HTTPS_PROXY", "https_proxy"];
const NO_PROXY: [&str; 2] = ["NO_PROXY", "no_proxy"];

/// The client reads these variables itself and refuses forms that kubectl takes. A running program
/// cannot safely change its own environment, so this starts it again with tidy ones, if need be.
pub fn tidy_proxy_variables() -> std::io::Result<()> {
    let tidied = |names: [&'static str; 2], tidy: fn(&str) -> String| {
        names.into_iter().filter_map(move |name| {
            let given = std::env::var(name).ok().filter(|given| !given.is_empty())?;
            Some((name, tidy(&given))).filter(|(_, tidy)| *tidy != given)
        })
    };
    let changes: Vec<_> =
        tidied(PROXY, with_scheme).chain(tidied(NO_PROXY, usable_entries)).collect();
    if changes.is_empty() || PROXY.iter().all(|name| std::env::var_os(name).is_none()) {
        return Ok(());
    }
    let mut arguments = std::env::args_os();
    let mut again = std::process::Command::new(std::env::current_exe()?);
    Err(again.arg0(arguments.next().unwrap_or_default()).args(arguments).envs(changes).exec())
}

fn with_scheme(proxy: &str) -> String {
    if proxy.contains("://") { proxy.to_owned() } else { format!("http://{proxy}") }
}

fn usable_entries(list: &str) -> String {
    let is_usable = |entry: &&str| match entry.contains('/') {
        true => entry.parse::<ipnet::IpNet>().is_ok(),
        false => entry.parse::<IpAddr>().is_ok() || entry.parse::<http::uri::Authority>().is_ok(),
    };
    list.split(',').map(str::trim).filter(is_usable).collect::<Vec<_>>().join(",")
}

/// A proxy from the environment is not for a cluster on this machine, or for plain HTTP. One that
/// the kubeconfig names is.
pub fn keep_proxy_off_loopback(config: &mut Config) {
    let from_environment = |proxy: &mut http::Uri| {
        PROXY.iter().any(|name| {
            std::env::var(name)
                .is_ok_and(|given| given.parse::<http::Uri>().is_ok_and(|given| given == *proxy))
        })
    };
    if config.cluster_url.host().is_some_and(is_loopback)
        || config.cluster_url.scheme_str() == Some("http")
    {
        config.proxy_url.take_if(from_environment);
    }
}

pub fn is_loopback(host: &str) -> bool {
    host == "localhost"
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
