//! Who a pool's servers are, read from its pods and its Servers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use jiff::Timestamp;

use crate::api::{Holder, Location, Port, ServerPoolSpec, ServerSpec, keys};
use crate::engine::{Labels, Offer, Policy};
use crate::operator::records::ServerRecord;
use crate::operator::store::{Namespace, Snapshot};
use crate::operator::trust::Endpoint;
use crate::operator::workloads::{PodRecord, Revision};

/// A reason for a condition, and its message.
pub type Why = (&'static str, String);

/// One server, as the API server describes it.
#[derive(Clone, Default)]
pub struct Seat {
    pub holder: Holder,
    pub pod: Option<Arc<PodRecord>>,
    /// What its Server should say, if that is made from a pod.
    pub spec: ServerSpec,
    pub offer: Offer,
    pub address: Option<String>,
    pub endpoint: Option<Endpoint>,
    /// What makes it unfit for new sessions, though it may be alive.
    pub problem: Option<Why>,
    pub drain: Option<Why>,
    pub cordoned: bool,
    /// A newer revision of its workload is ready.
    pub outdated: bool,
    pub dead: bool,
    created: Timestamp,
}

#[derive(Default)]
pub struct Roster {
    /// Oldest first.
    pub seats: Vec<Seat>,
    /// The pods that the selector matches but whose name another Server has.
    pub taken: Vec<Arc<str>>,
}

pub struct Reader<'a> {
    pub pool: &'a str,
    pub spec: &'a ServerPoolSpec,
    pub policy: &'a Policy,
    /// The UIDs of servers that have sessions, which stay until they are empty.
    pub occupied: &'a BTreeSet<String>,
    /// The UIDs of pods that are to be scaled away.
    pub retiring: &'a BTreeSet<String>,
}

impl Reader<'_> {
    pub fn read(&self, cluster: &Snapshot<'_>, namespace: &Namespace) -> Roster {
        let mut roster = Roster::default();
        let selector = self.spec.selector.as_ref().map(|selector| selector.to_selector());
        for pod in namespace.pods.iter() {
            let selected =
                selector.as_ref().is_some_and(|selector| selector.matches(&pod.facts.labels));
            let server = namespace.servers.get(&pod.id.name);
            let taken = server.is_some_and(|server| {
                *server.pool != *self.pool
                    || server.spec.as_ref().is_ok_and(|spec| spec.pod_name.is_none())
            });
            if selected && taken {
                roster.taken.push(pod.id.name.clone());
            }
            if selected && !taken || self.occupied.contains(&*pod.id.uid) {
                let own = server
                    .filter(|server| !taken && server.pod_uid.as_deref() == Some(&pod.id.uid));
                roster.seats.push(self.pod_seat(
                    cluster,
                    pod,
                    own.map(|server| &**server),
                    selected && !taken,
                ));
            }
        }
        let by_hand = |server: &&Arc<ServerRecord>| {
            *server.pool == *self.pool
                && server
                    .spec
                    .as_ref()
                    .map_or(server.pod_uid.is_none(), |spec| spec.pod_name.is_none())
        };
        roster.seats.extend(
            namespace.servers.iter().filter(by_hand).map(|server| self.written_seat(server)),
        );
        roster.seats.sort_by(|a, b| (a.created, &a.holder.name).cmp(&(b.created, &b.holder.name)));
        roster.taken.sort();
        self.check_coordinates(&mut roster.seats);
        mark_outdated(&mut roster.seats);
        roster
    }

    fn pod_seat(
        &self,
        cluster: &Snapshot<'_>,
        pod: &Arc<PodRecord>,
        server: Option<&ServerRecord>,
        selected: bool,
    ) -> Seat {
        let facts = &pod.facts;
        let node = facts.node.as_ref().and_then(|node| cluster.node(node));
        let wishes = server.and_then(|server| server.spec.as_ref().ok());
        let handoff_port = self.spec.migration.handoff.as_ref().map(|handoff| &handoff.port);
        let container = [handoff_port, self.spec.port.as_ref()]
            .into_iter()
            .flatten()
            .find_map(|port| facts.container(port));
        let mut seat = Seat {
            holder: Holder {
                name: pod.id.name.to_string(),
                uid: pod.id.uid.to_string(),
                instance: None,
                restarts: container.map_or(0, |container| container.restarts),
            },
            pod: Some(pod.clone()),
            cordoned: wishes.is_some_and(|wishes| wishes.cordon),
            dead: facts.ended || container.is_some_and(|container| container.down),
            created: facts.created,
            drain: [
                (facts.deleting, "PodDeleted", "its pod is being deleted"),
                (
                    self.retiring.contains(&*pod.id.uid),
                    "ScalingIn",
                    "the pool needs fewer pods here",
                ),
                (!selected, "PodNotSelected", "the pool no longer selects its pod"),
                (
                    node.is_some_and(|node| node.cordoned),
                    "NodeCordoned",
                    "its pod's node is cordoned",
                ),
                (wishes.is_some_and(|wishes| wishes.drain), "DrainRequested", "spec.drain is set"),
            ]
            .into_iter()
            .find_map(|(applies, reason, message)| applies.then(|| (reason, message.to_owned()))),
            ..Seat::default()
        };

        let capacity = seat.accept(facts.capacity.as_deref().map(parse_capacity).transpose());
        let location = seat.accept(facts.location.as_deref().map(parse_location).transpose());
        let site = facts
            .site
            .clone()
            .or_else(|| node?.zone.clone())
            .filter(|site| (1..=253).contains(&site.len()));
        seat.spec = ServerSpec {
            pool: self.pool.to_owned(),
            pod_name: Some(seat.holder.name.clone()),
            site,
            location,
            capacity,
            ..ServerSpec::default()
        };
        self.make_offer(&mut seat, &own_labels(server).chain(facts.labels.clone()).collect());

        let socket = |port: &Port| match facts.port(port) {
            Some(number) => Ok(facts.ip.map(|ip| SocketAddr::new(ip, number).to_string())),
            None => {
                Err(("PortNotFound", format!("no container of its pod has a port named {port}")))
            }
        };
        seat.address = seat.accept(self.spec.port.as_ref().map_or(Ok(None), socket));
        let endpoint = seat.accept(handoff_port.map_or(Ok(None), socket));
        seat.endpoint = endpoint.map(|address| Endpoint { address, is_pod: !facts.host_network });
        // Another pool may want the same pod. Whichever makes the Server has it.
        seat.accept(
            server.map(|_| Some(())).ok_or(("Registering", "its Server is being made".to_owned())),
        );
        seat
    }

    fn written_seat(&self, server: &ServerRecord) -> Seat {
        let holder = Holder {
            name: server.id.name.to_string(),
            uid: server.id.uid.to_string(),
            ..Holder::default()
        };
        let mut seat = Seat { holder, created: server.created, ..Seat::default() };
        let spec = server.spec.clone().map(Some).map_err(|problem| ("InvalidSpec", problem));
        let Some(spec) = seat.accept(spec) else { return seat };
        let handoff_port = match (
            spec.handoff_port,
            self.spec.migration.handoff.as_ref().map(|handoff| &handoff.port),
        ) {
            (_, None) => Ok(None),
            (Some(port), _) | (None, Some(&Port::Number(port))) => Ok(Some(port)),
            (None, Some(port)) => Err((
                "PortNotFound",
                format!("only pods have a port named {port}: set spec.handoffPort"),
            )),
        };
        let host = spec
            .address
            .as_ref()
            .and_then(|address| address.rsplit_once(':'))
            .filter(|(_, port)| port.parse::<u16>().is_ok());
        let host = seat.accept(host.map(|(host, _)| Some(host)).ok_or((
            "InvalidSpec",
            "spec.address: give host:port, with a port up to 65535".to_owned(),
        )));
        seat.endpoint = host
            .zip(seat.accept(handoff_port))
            .map(|(host, port)| Endpoint { address: format!("{host}:{port}"), is_pod: false });
        seat.address = host.and(spec.address.clone());
        seat.drain = spec.drain.then(|| ("DrainRequested", "spec.drain is set".to_owned()));
        (seat.cordoned, seat.spec) = (spec.cordon, spec);
        self.make_offer(&mut seat, &server.labels);
        seat
    }

    fn make_offer(&self, seat: &mut Seat, labels: &Labels) {
        let offer = seat.spec.to_offer(&seat.holder.name, labels.clone(), self.spec);
        seat.offer = seat
            .accept(offer.map(Some).map_err(|invalid| ("InvalidSpec", invalid.to_string())))
            .unwrap_or_default();
    }

    /// The sites, or else the oldest server with a location, decide the kind of coordinates.
    fn check_coordinates(&self, seats: &mut [Seat]) {
        let mut space = self.policy.sites.values().flatten().next().map(|point| point.space());
        for seat in seats {
            if seat
                .offer
                .location
                .take_if(|point| *space.get_or_insert(point.space()) != point.space())
                .is_some()
            {
                let message = "its location and its pool use different coordinates: use {lat, lon} or {x, y} throughout";
                seat.problem = Some(("MixedCoordinates", message.to_owned()));
            }
        }
    }
}

impl Seat {
    /// Notes a problem, unless there is one already, and goes on without the value.
    fn accept<T>(&mut self, value: Result<Option<T>, Why>) -> Option<T> {
        value.unwrap_or_else(|problem| {
            self.problem.get_or_insert(problem);
            None
        })
    }
}

/// The labels that somebody has put on a pod's Server itself.
fn own_labels(server: Option<&ServerRecord>) -> impl Iterator<Item = (String, String)> {
    server.into_iter().flat_map(|server| {
        server
            .labels
            .clone()
            .into_iter()
            .filter(|(key, _)| !server.pod_labels.split(',').any(|copied| copied == key))
    })
}

fn parse_capacity(text: &str) -> Result<f64, Why> {
    let capacity = text.trim().parse().ok().filter(|capacity| (0.0..=1e12).contains(capacity));
    capacity.ok_or_else(|| {
        (
            "InvalidOverride",
            format!("its pod's {} is {text:?}: give a number from 0 to 1e12", keys::CAPACITY),
        )
    })
}

fn parse_location(text: &str) -> Result<Location, Why> {
    let pair = || {
        let (lat, lon) = text.split_once(',')?;
        Some(Location::globe(lat.trim().parse().ok()?, lon.trim().parse().ok()?))
    };
    let location = pair()
        .or_else(|| serde_saphyr::from_str(text).ok())
        .filter(|location| location.to_point("").is_ok());
    location.ok_or_else(|| {
        let cure = "give \"50.11,8.68\", \"{lat: 50.11, lon: 8.68}\" or \"{x: 0, y: 0}\"";
        ("InvalidOverride", format!("its pod's {} is {text:?}: {cure}", keys::LOCATION))
    })
}

/// Of the revisions of a workload that have a ready pod, the newest is the one that appeared last.
fn mark_outdated(seats: &mut [Seat]) {
    let mut first_seen: BTreeMap<Revision, (Timestamp, bool)> = BTreeMap::new();
    for facts in seats
        .iter()
        .filter_map(|seat| Some(&seat.pod.as_ref()?.facts))
        .filter(|facts| !facts.deleting)
    {
        if let Some(revision) = &facts.revision {
            first_seen.entry(revision.clone()).or_insert((facts.created, false)).1 |= facts.ready;
        }
    }
    for seat in seats {
        let own = seat
            .pod
            .as_ref()
            .and_then(|pod| first_seen.get_key_value(pod.facts.revision.as_ref()?));
        seat.outdated = own.is_some_and(|(own, (since, _))| {
            first_seen.iter().any(|(other, (other_since, ready))| {
                other.workload == own.workload && *ready && other_since > since
            })
        });
    }
}
