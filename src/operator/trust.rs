//! Which addresses the operator may call, and with which credential.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use k8s_openapi::api::core::v1::Secret;
use ring::hmac;
use serde::de::IgnoredAny;
use serde_json::json;

use super::cluster::{ApiError, Cluster};
use crate::api::keys::{self, hex};
use crate::control::Endpoint;
use crate::control::records::Identity;

/// In the operator's own namespace; the only Secret that it reads.
pub const KEY_SECRET: &str = "sojourn-key";

pub struct Trust {
    key: hmac::Key,
    allowed: Vec<IpNet>,
}

impl Trust {
    /// Reads the operator's key, and makes one if there is none.
    pub async fn load(
        cluster: &Cluster,
        namespace: &str,
        allowed: Vec<IpNet>,
    ) -> Result<Self, ApiError> {
        let secret = match cluster.get::<Secret, Secret>(namespace, KEY_SECRET).await? {
            Some(secret) => secret,
            None => {
                let key = hex(&rand::random::<[u8; 32]>());
                let secret = json!({ "metadata": { "name": KEY_SECRET }, "immutable": true, "stringData": { "key": key } });
                cluster.create::<Secret, Secret>(Some(namespace), &secret).await?
            }
        };
        match secret.data.as_ref().and_then(|data| data.get("key")).filter(|key| key.0.len() >= 16)
        {
            Some(key) => Ok(Self { key: hmac::Key::new(hmac::HMAC_SHA256, &key.0), allowed }),
            None => Err(ApiError {
                code: Some(422),
                message: format!(
                    "the Secret {namespace}/{KEY_SECRET} needs a `key` of 16 bytes or more: delete it to have one made"
                ),
            }),
        }
    }

    /// A pool's token. It follows from the pool's name, so a pool that is deleted and made again
    /// can still speak to its pods, and it says nothing about any other pool's.
    pub fn token(&self, namespace: &str, pool: &str) -> String {
        hex(hmac::sign(&self.key, format!("handoff/v1/{namespace}/{pool}").as_bytes()).as_ref())
    }

    /// Gives a pool's pods their token. An existing Secret is neither read nor changed.
    pub async fn publish_token(
        &self,
        cluster: &Cluster,
        namespace: &str,
        pool: &Identity,
    ) -> Result<(), ApiError> {
        let owner = json!({ "apiVersion": "sojourn.dev/v1alpha1", "kind": "ServerPool", "name": pool.name, "uid": pool.uid });
        let secret = json!({
            "metadata": { "name": keys::token_secret(&pool.name), "ownerReferences": [owner] },
            "stringData": { "token": self.token(namespace, &pool.name) },
        });
        match cluster.create::<Secret, IgnoredAny>(Some(namespace), &secret).await {
            Err(error) if !error.is_conflict() => Err(error),
            _ => Ok(()),
        }
    }

    /// The one socket address that may be called for `endpoint`. Call that, not the name, which
    /// could resolve to something else the next time.
    pub async fn resolve(&self, endpoint: &Endpoint) -> Result<SocketAddr, Unresolved> {
        let mut found =
            tokio::net::lookup_host(&endpoint.address).await.map_err(Unresolved::Lookup)?;
        found
            .find(|address| self.allows(address.ip().to_canonical(), endpoint.is_pod))
            .ok_or(Unresolved::NotAllowed)
    }

    fn allows(&self, ip: IpAddr, is_pod: bool) -> bool {
        // No network plugin gives a pod such an address, and clouds keep their metadata there.
        let special = match ip {
            IpAddr::V4(ip) => ip.is_link_local() || ip.is_unspecified() || ip.is_broadcast(),
            IpAddr::V6(ip) => ip.is_unicast_link_local() || ip.is_unspecified(),
        };
        is_pod && !special || self.allowed.iter().any(|range| range.contains(&ip))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Unresolved {
    #[error("its name does not resolve: {0}")]
    Lookup(std::io::Error),
    #[error("the operator calls only pods' own IPs, and the ranges given to it with --allow-cidr")]
    NotAllowed,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trust(allowed: &[&str]) -> Trust {
        let allowed = allowed.iter().map(|range| range.parse().unwrap()).collect();
        Trust { key: hmac::Key::new(hmac::HMAC_SHA256, b"0123456789abcdef"), allowed }
    }

    #[test]
    fn only_pods_and_named_ranges_are_allowed() {
        let allows = |ranges, ip: &str, is_pod| trust(ranges).allows(ip.parse().unwrap(), is_pod);
        assert!(allows(&[], "10.1.2.3", true));
        assert!(!allows(&[], "10.1.2.3", false));
        assert!(allows(&["10.1.0.0/16"], "10.1.2.3", false));
        assert!(!allows(&["10.1.0.0/16"], "10.2.0.1", false));
        assert!(!allows(&[], "169.254.10.10", true));
        assert!(!allows(&[], "fe80::1", true));
    }

    /// Pods keep their Secret across an upgrade of the operator, so the derivation must not change.
    #[test]
    fn a_token_follows_from_the_key_the_namespace_and_the_pool() {
        assert_eq!(
            trust(&[]).token("games", "rooms"),
            "c08f8f953dde77ae2c074ce4da0657d5a5386d45d45456d6e0f3ebeed146335a"
        );
        assert_ne!(trust(&[]).token("games", "rooms"), trust(&[]).token("other", "rooms"));
        assert_ne!(trust(&[]).token("games", "rooms"), trust(&[]).token("games", "calls"));
    }
}
