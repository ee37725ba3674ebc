//! Which servers a pool has, read from its pods and its Servers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use jiff::Timestamp;

use super::revisions::Revisions;
use crate::api::reason::{Cause, Named, ServerReason};
use crate::api::{Holder, Location, Port, ServerPoolSpec, ServerSpec, keys};
use crate::control::effect::Endpoint;
use crate::control::records::{Objects, PodRecord, Revision, ServerRecord};
use crate::engine::{Labels, Offer, Point, Policy};

/// One server, as the API server describes it.
#[derive(Default)]
pub struct ServerFacts {
    pub holder: Holder,
    pub pod: Option<Arc<PodRecord>>,
    /// What its Server should say, if that is made from a pod.
    pub spec: ServerSpec,
    pub offer: Offer,
    pub address: Option<String>,
    pub endpoint: Option<Endpoint>,
    /// It belongs to the pool, and is not just waiting to be emptied.
    pub selected: bool,
    /// What makes it unfit for new sessions, though it may be alive.
    pub problem: Option<Cause<ServerReason>>,
    pub drain: Option<Cause<ServerReason>>,
    /// Its node is going to be emptied.
    pub doomed: Option<Cause<ServerReason>>,
    pub cordoned: bool,
    /// Its Server has `cordon` or `drain`.
    pub held_by_user: bool,
    /// Another revision of its workload is to stay.
    pub superseded: bool,
    /// That revision has a ready pod.
    pub outdated: bool,
    /// Its pod has ended for good.
    pub ended: bool,
    /// Its pod's status says that the server's container is not running.
    pub down: bool,
    /// Since when that container has been running again, if it has restarted.
    pub restarted_at: Option<Timestamp>,
    created: Timestamp,
}

/// All that it takes to tell which servers a pool has.
pub struct Selection<'a> {
    pub pool: &'a str,
    pub spec: &'a ServerPoolSpec,
    pub policy: &'a Policy,
    pub objects: &'a Objects,
    /// The UIDs of servers that have sessions, which stay until they are empty.
    pub occupied: &'a BTreeSet<String>,
    /// The UIDs of pods that are to be scaled away.
    pub retiring: &'a BTreeSet<String>,
    /// Where mobile servers have got to, by UID.
    pub positions: &'a BTreeMap<String, Point>,
}

impl Selection<'_> {
    /// The servers, oldest first; and the selected pods whose name another Server has.
    pub(super) fn read(&self) -> (Vec<ServerFacts>, Vec<Arc<str>>) {
        let mut servers = Vec::new();
        let mut left_out = Vec::new();
        let selector = self.spec.selector.as_ref().map(|selector| selector.to_selector());
        for pod in self.objects.pods.values() {
            let matches =
                selector.as_ref().is_some_and(|selector| selector.matches(&pod.facts.labels));
            let server = self.objects.servers.get(&pod.id.name).map(|server| &**server);
            let taken = server.is_some_and(|server| {
                *server.pool != *self.pool
                    || server.spec.as_ref().is_ok_and(|spec| spec.pod_name.is_none())
            });
            if matches && taken {
                left_out.push(pod.id.name.clone());
            }
            if matches && !taken || self.occupied.contains(&*pod.id.uid) {
                let own = server
                    .filter(|server| !taken && server.pod_uid.as_deref() == Some(&pod.id.uid));
                servers.push(self.of_pod(pod, own, matches && !taken));
            }
        }
        let by_hand = self.objects.servers.values().filter(|server| {
            let spec = server.spec.as_ref();
            *server.pool == *self.pool
                && spec.map_or(server.pod_uid.is_none(), |spec| spec.pod_name.is_none())
        });
        servers.extend(by_hand.map(|server| self.written_by_hand(server)));
        servers.sort_by(|a, b| (a.created, &a.holder.name).cmp(&(b.created, &b.holder.name)));
        self.check_coordinates(&mut servers);
        self.mark_superseded(&mut servers);
        for server in servers.iter_mut().filter(|server| server.pod.is_none()) {
            server.offer.location =
                self.positions.get(&server.holder.uid).copied().or(server.offer.location);
        }
        (servers, left_out)
    }

    fn of_pod(
        &self,
        pod: &Arc<PodRecord>,
        server: Option<&ServerRecord>,
        selected: bool,
    ) -> ServerFacts {
        let facts = &pod.facts;
        let node = facts.node.as_ref().and_then(|node| self.objects.nodes.get(node.as_str()));
        let written = server.and_then(|server| server.spec.as_ref().ok());
        let handoff_port = self.spec.migration.handoff.as_ref().map(|handoff| &handoff.port);
        let container = match handoff_port {
            // The process tells of its own restarts, so no guess is needed.
            Some(_) => facts.server_container(),
            None => facts.server_container().or(facts.likely_container(self.spec.port.as_ref())),
        };
        let all_down =
            !facts.containers.is_empty() && facts.containers.iter().all(|container| container.down);
        let drains = [
            (facts.deleting, ServerReason::PodDeleted, "its pod is being deleted"),
            (
                self.retiring.contains(&*pod.id.uid),
                ServerReason::ScalingIn,
                "the pool needs fewer pods here",
            ),
            (!selected, ServerReason::PodNotSelected, "the pool no longer selects its pod"),
            (
                written.is_some_and(|written| written.drain),
                ServerReason::DrainRequested,
                "spec.drain is set",
            ),
        ];
        let mut found = ServerFacts {
            holder: Holder {
                name: pod.id.name.to_string(),
                uid: pod.id.uid.to_string(),
                instance: None,
                restarts: container.map_or(0, |container| container.restarts),
            },
            pod: Some(pod.clone()),
            selected,
            cordoned: written.is_some_and(|written| written.cordon),
            held_by_user: written.is_some_and(|written| written.cordon || written.drain),
            doomed: node.and_then(|node| node.doomed.clone()),
            ended: facts.ended,
            down: container.map_or(all_down, |container| container.down),
            restarted_at: container
                .filter(|container| container.restarts > 0)
                .and_then(|container| container.running_since),
            created: facts.created,
            drain: drains
                .into_iter()
                .find_map(|(applies, reason, message)| applies.then(|| reason.because(message))),
            ..ServerFacts::default()
        };

        let capacity = found.accept(facts.capacity.as_deref().map(parse_capacity).transpose());
        let location = found.accept(facts.location.as_deref().map(parse_location).transpose());
        let site = facts
            .site
            .clone()
            .or_else(|| node?.zone.clone())
            .filter(|site| (1..=253).contains(&site.len()));
        found.spec = ServerSpec {
            pool: self.pool.to_owned(),
            pod_name: Some(found.holder.name.clone()),
            site,
            location,
            capacity,
            ..ServerSpec::default()
        };
        self.make_offer(&mut found, &own_labels(server).chain(facts.labels.clone()).collect());

        let socket = |port: &Port| match facts.port(port) {
            Some(number) => Ok(facts.ip.map(|ip| SocketAddr::new(ip, number).to_string())),
            None => Err(ServerReason::PortNotFound
                .because(format!("no container of its pod has a port named {port}"))),
        };
        found.address = found.accept(self.spec.port.as_ref().map_or(Ok(None), socket));
        let endpoint = found.accept(handoff_port.map_or(Ok(None), socket));
        found.endpoint = endpoint.map(|address| Endpoint { address, is_pod: !facts.host_network });
        // Another pool may want the same pod. Whichever makes the Server has it.
        found.accept(
            server
                .map(|_| Some(()))
                .ok_or(ServerReason::Registering.because("its Server is being made")),
        );
        found
    }

    fn written_by_hand(&self, server: &ServerRecord) -> ServerFacts {
        let holder = Holder {
            name: server.id.name.to_string(),
            uid: server.id.uid.to_string(),
            ..Holder::default()
        };
        let mut found = ServerFacts {
            holder,
            created: server.created,
            selected: true,
            ..ServerFacts::default()
        };
        let spec = server
            .spec
            .clone()
            .map(Some)
            .map_err(|problem| ServerReason::InvalidSpec.because(problem));
        let Some(spec) = found.accept(spec) else { return found };
        let handoff_port = match (
            spec.handoff_port,
            self.spec.migration.handoff.as_ref().map(|handoff| &handoff.port),
        ) {
            (_, None) => Ok(None),
            (Some(port), _) | (None, Some(&Port::Number(port))) => Ok(Some(port)),
            (None, Some(port)) => Err(ServerReason::PortNotFound
                .because(format!("only pods have a port named {port}: set spec.handoffPort"))),
        };
        let host = spec
            .address
            .as_ref()
            .and_then(|address| address.rsplit_once(':'))
            .filter(|(_, port)| port.parse::<u16>().is_ok());
        let host = found.accept(
            host.map(|(host, _)| Some(host)).ok_or(
                ServerReason::InvalidSpec
                    .because("spec.address: give host:port, with a port up to 65535"),
            ),
        );
        found.endpoint = host
            .zip(found.accept(handoff_port))
            .map(|(host, port)| Endpoint { address: format!("{host}:{port}"), is_pod: false });
        found.address = host.and(spec.address.clone());
        found.drain = spec.drain.then(|| ServerReason::DrainRequested.because("spec.drain is set"));
        (found.cordoned, found.spec) = (spec.cordon, spec);
        self.make_offer(&mut found, &server.labels);
        found
    }

    fn make_offer(&self, found: &mut ServerFacts, labels: &Labels) {
        let offer = found.spec.to_offer(&found.holder.name, labels.clone(), self.spec);
        found.offer = found
            .accept(
                offer
                    .map(Some)
                    .map_err(|invalid| ServerReason::InvalidSpec.because(invalid.to_string())),
            )
            .unwrap_or_default();
    }

    fn mark_superseded(&self, servers: &mut [ServerFacts]) {
        let pods = servers.iter().filter_map(|server| server.pod.as_deref());
        let revisions = Revisions::of(pods, &self.objects.ranks);
        for server in servers {
            server.superseded = server.revision().is_some_and(|own| revisions.is_superseded(own));
            server.outdated = server.revision().is_some_and(|own| revisions.is_outdated(own));
        }
    }

    /// The sites, or else the oldest server with a location, decide the kind of coordinates.
    fn check_coordinates(&self, servers: &mut [ServerFacts]) {
        let mut space = self.policy.sites.values().flatten().next().map(|point| point.space());
        for found in servers {
            if found
                .offer
                .location
                .take_if(|point| *space.get_or_insert(point.space()) != point.space())
                .is_some()
            {
                let message = "its location and its pool use different coordinates: use {lat, lon} or {x, y} throughout";
                found.problem = Some(ServerReason::MixedCoordinates.because(message));
            }
        }
    }
}

impl ServerFacts {
    pub fn revision(&self) -> Option<&Revision> {
        self.pod.as_ref()?.facts.revision.as_ref()
    }

    pub fn is_deleting(&self) -> bool {
        self.pod.as_ref().is_some_and(|pod| pod.facts.deleting)
    }

    pub fn is_gated(&self) -> bool {
        self.pod.as_ref().is_some_and(|pod| pod.facts.gated)
    }

    /// Notes a problem, unless there is one already, and goes on without the value.
    fn accept<T>(&mut self, value: Result<Option<T>, Cause<ServerReason>>) -> Option<T> {
        value.unwrap_or_else(|problem| {
            self.problem.get_or_insert(problem);
            None
        })
    }
}

/// The labels that somebody has put on a pod's Server itself.
fn own_labels(server: Option<&ServerRecord>) -> impl Iterator<Item = (String, String)> {
    server.into_iter().flat_map(|server| {
        server.labels.clone().into_iter().filter(|(key, _)| !server.pod_labels.contains(key))
    })
}

fn parse_capacity(text: &str) -> Result<f64, Cause<ServerReason>> {
    let capacity = text.trim().parse().ok().filter(|capacity| (0.0..=1e12).contains(capacity));
    capacity.ok_or_else(|| {
        ServerReason::InvalidOverride.because(format!(
            "its pod's {} is {text:?}: give a number from 0 to 1e12",
            keys::CAPACITY
        ))
    })
}

fn parse_location(text: &str) -> Result<Location, Cause<ServerReason>> {
    let pair = || {
        let (lat, lon) = text.split_once(',')?;
        Some(Location::globe(lat.trim().parse().ok()?, lon.trim().parse().ok()?))
    };
    let location = pair()
        .or_else(|| serde_saphyr::from_str(text).ok())
        .filter(|location| location.to_point("").is_ok());
    location.ok_or_else(|| {
        let cure = "give \"50.11,8.68\", \"{lat: 50.11, lon: 8.68}\" or \"{x: 0, y: 0}\"";
        ServerReason::InvalidOverride
            .because(format!("its pod's {} is {text:?}: {cure}", keys::LOCATION))
    })
}
