//! Asks the leading operator what it has observed, which is in its memory and nowhere else.
//!
//! Its Lease says where it is, and carries a token for this one question, so the user's own
//! credentials are never sent to it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use kube::api::ListParams;
use kube::{Api, Client, Config, ResourceExt};
use serde::{Deserialize, Serialize};

use super::connect::Remote;
use crate::api::{Observed, keys};
use crate::engine::Whereabouts;
use crate::http::READER;

const TIMEOUT: Duration = Duration::from_secs(2);

/// What the leader knows of a pool.
pub struct Observations {
    /// By the session's name.
    pub sessions: HashMap<String, Whereabouts>,
    pub costs: Option<Costs>,
}

/// What the pool has paid under this leader.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Costs {
    hold: f64,
    r#move: f64,
    sampled: f64,
    optimal: f64,
}

#[derive(Deserialize)]
struct Answer {
    observations: Vec<Observed>,
    costs: Option<Costs>,
}

/// The Leases of the operators that the user can see.
pub struct Leaders(Vec<Lease>);

impl Leaders {
    pub async fn find(remote: &Remote) -> Self {
        let within = |namespace: &str| Api::<Lease>::namespaced(remote.client.clone(), namespace);
        let places = [Api::all(remote.client.clone()), within("sojourn-system")];
        for leases in places.into_iter().chain(remote.namespace.as_deref().map(within)) {
            let params = ListParams::default().fields("metadata.namespace!=kube-node-lease");
            if let Ok(mut leases) = remote.request(leases.list(&params)).await {
                leases.items.retain(|lease| lease.annotations().contains_key(keys::READER_TOKEN));
                return Self(leases.items);
            }
        }
        Self(Vec::new())
    }

    /// `None` if no leader that runs the pool can be reached.
    pub async fn observations(
        &self,
        remote: &Remote,
        namespace: &str,
        pool: &str,
        session: Option<&str>,
    ) -> Option<Observations> {
        let query = session.map(|name| format!("?session={name}")).unwrap_or_default();
        let path = format!("/v1/namespaces/{namespace}/pools/{pool}/observations{query}");
        let asked = self.0.iter().map(|lease| {
            Box::pin(async {
                tokio::time::timeout(TIMEOUT, ask(remote, lease, &path))
                    .await
                    .ok()
                    .flatten()
                    .ok_or(())
            })
        });
        let asked: Vec<_> = asked.collect();
        let (Answer { observations, costs }, _) =
            futures::future::select_ok((!asked.is_empty()).then_some(asked)?).await.ok()?;
        let places = observations
            .into_iter()
            .filter_map(|one| Some((one.to_whereabouts().ok()?, one.session)));
        Some(Observations { sessions: places.map(|(at, name)| (name, at)).collect(), costs })
    }
}

/// An operator on this machine is asked directly, and one in a pod through the API server.
async fn ask(remote: &Remote, lease: &Lease, path: &str) -> Option<Answer> {
    let address: SocketAddr = lease.annotations().get(keys::LEADER_ADDRESS)?.parse().ok()?;
    let (pod, _) = lease.spec.as_ref()?.holder_identity.as_ref()?.rsplit_once('_')?;
    let ways = match address.ip().is_loopback() {
        true => vec![(
            Client::try_from(Config::new(format!("http://{address}").parse().ok()?)).ok()?,
            String::new(),
        )],
        false if keys::is_object_name(pod) => {
            let through = |scheme| {
                format!(
                    "/api/v1/namespaces/{}/pods/{scheme}:{pod}:{}/proxy",
                    lease.namespace().unwrap_or_default(),
                    address.port()
                )
            };
            ["http", "https"].map(|scheme| (remote.client.clone(), through(scheme))).into()
        }
        false => return None,
    };
    for (client, prefix) in ways {
        let request = http::Request::get(format!("{prefix}{path}"))
            .header(READER, lease.annotations().get(keys::READER_TOKEN)?);
        if let Ok(answer) = client.request(request.body(Vec::new()).ok()?).await {
            return Some(answer);
        }
    }
    None
}
