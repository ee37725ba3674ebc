//! The headers in which proxies say who the client is, and whose word for them is taken.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use super::http::{FORWARDED_FOR, remove_where};

const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
/// A longer chain is cut off at its start.
const MAX_PROXIES: usize = 16;
const PRIVATE: [&str; 5] =
    ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7"];

/// The addresses of the proxies that are trusted.
#[derive(Clone)]
pub struct Proxies(Vec<IpNet>);

impl FromStr for Proxies {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut ranges = Vec::new();
        for word in text.split(',').map(str::trim) {
            match word {
                "none" => {}
                "private" => ranges.extend(Self::private().0),
                _ => {
                    let range = word.parse().or_else(|_| word.parse::<IpAddr>().map(IpNet::from));
                    ranges.push(range.map_err(|_| {
                        format!("{word:?} is not an address, a range such as 10.0.0.0/8, private or none")
                    })?);
                }
            }
        }
        Ok(Self(ranges))
    }
}

impl Proxies {
    /// The ranges that a cluster's own Ingress is in, and that no client on the internet is.
    pub fn private() -> Self {
        Self(PRIVATE.iter().filter_map(|range| range.parse().ok()).collect())
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(&address.to_canonical()))
    }

    /// Leaves one `X-Forwarded-For` that begins with the client, and a `-Host` and a `-Proto`.
    pub fn set_headers(&self, headers: &mut HeaderMap, peer: IpAddr) {
        let mut chain = peer.to_string();
        if self.trusts(peer) {
            // Each proxy vouches for the entry before its own, so all before the first stranger is hearsay.
            let lines = headers.get_all(FORWARDED_FOR).iter();
            let entries = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
            for address in entries.rev().map_while(read_address).take(MAX_PROXIES) {
                chain = format!("{address}, {chain}");
                if !self.trusts(address) {
                    break;
                }
            }
            remove_where(headers, |name| is_about_the_client(name) && name.as_str().contains('_'));
        } else {
            remove_where(headers, is_about_the_client);
        }
        if let Ok(chain) = HeaderValue::try_from(chain) {
            headers.insert(FORWARDED_FOR, chain);
        }
        if let Some(host) = headers.get(HOST).cloned() {
            headers.entry(FORWARDED_HOST).or_insert(host);
        }
        headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static("http"));
    }
}

/// Some load balancers add the client's port.
fn read_address(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?.trim();
    text.parse().or_else(|_| text.parse().map(|address: SocketAddr| address.ip())).ok()
}

/// Some servers read `_` in a header's name as `-`.
pub(super) fn is_about_the_client(name: &HeaderName) -> bool {
    let begins = |prefix: &str| {
        let own = name.as_str().bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
        own.take(prefix.len()).eq(prefix.bytes())
    };
    name == "forwarded" || begins("x-forwarded-") || begins("x-real-ip")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(peer: &str, sent: &[(&str, &str)]) -> Vec<String> {
        let mut headers = HeaderMap::new();
        for (name, value) in sent {
            headers.append(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        }
        let proxies: Proxies = "private, 192.0.2.9".parse().unwrap();
        proxies.set_headers(&mut headers, peer.parse().unwrap());
        let line =
            |(name, value): (_, &HeaderValue)| format!("{name}: {}", value.to_str().unwrap());
        let mut lines: Vec<_> = headers.iter().map(line).collect();
        lines.sort();
        lines
    }

    #[test]
    fn only_a_trusted_proxy_is_believed_and_only_about_whom_it_saw() {
        let sent = [
            ("host", "inner"),
            ("x-forwarded-for", "10.6.6.6"),
            ("x-forwarded-for", "203.0.113.7:4711, 192.0.2.9"),
            ("x-forwarded-host", "example.com"),
            ("x-forwarded-proto", "https"),
            ("x_forwarded_for", "10.6.6.6"),
            ("x-real-ip", "203.0.113.7"),
        ];
        assert_eq!(
            seen("10.0.0.1", &sent),
            [
                "host: inner",
                "x-forwarded-for: 203.0.113.7, 192.0.2.9, 10.0.0.1",
                "x-forwarded-host: example.com",
                "x-forwarded-proto: https",
                "x-real-ip: 203.0.113.7",
            ]
        );
        assert_eq!(
            seen("198.51.100.1", &sent),
            [
                "host: inner",
                "x-forwarded-for: 198.51.100.1",
                "x-forwarded-host: inner",
                "x-forwarded-proto: http",
            ]
        );
    }

    #[test]
    fn no_input_makes_a_chain_that_is_not_of_addresses() {
        for chain in crate::fuzz::mutations(&["203.0.113.7:80, [fd00::1]:80,10.0.0.2"], 2_000) {
            let Ok(chain) = HeaderValue::try_from(chain) else { continue };
            let mut headers = HeaderMap::from_iter([(FORWARDED_FOR, chain)]);
            Proxies::private().set_headers(&mut headers, [10, 0, 0, 1].into());
            let chain = headers[FORWARDED_FOR].to_str().unwrap();
            assert!(chain.split(", ").all(|entry| entry.parse::<IpAddr>().is_ok()), "{chain}");
        }
    }
}
