//! Clients' sockets, each behind the gateway's real [`Resumption`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use rand::prelude::*;

use super::api_server::Watch;
use super::copies::Access;
use super::oracle::Breach;
use super::pods::pod_at;
use super::script::NAMES;
use super::sockets::{LEFT, LegId, message, read_message, unit};
use super::world::{ForPod, Message, World};
use crate::control::records::SessionRecord;
use crate::gateway::resumption::{Resumption, Sighting, Step, Terms, Wait, Whereabouts};

/// The keys of the clients that have sockets.
const SOCKETS: [usize; 3] = [0, 0, 0];
/// For a server to answer the opening of a leg, and for a socket to find its session.
const OPENING: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(10));

pub struct Gateway {
    directory: Watch<SessionRecord>,
    connections: Vec<Connection>,
    /// The connections that clients were told had left.
    said_to_have_left: Vec<u64>,
}

struct Connection {
    key: usize,
    uid: Arc<str>,
    link: Link,
    /// `None` until the first leg has opened.
    resumption: Option<Resumption>,
    /// The client's changes that it has not heard of yet.
    unheard: VecDeque<u64>,
    last_heard: Option<u64>,
}

#[derive(Clone, Copy)]
enum Link {
    Opening {
        since: Duration,
        tries_at: Duration,
    },
    /// With the version of the Session when the leg opened, and what the gateway waits for.
    Open {
        leg: LegId,
        version: u64,
        wait: Option<(Wait, Duration)>,
    },
    Closed,
}

impl Gateway {
    pub fn new(directory: Watch<SessionRecord>) -> Self {
        Self { directory, connections: Vec::new(), said_to_have_left: Vec::new() }
    }

    pub fn keeps_awake(key: usize) -> bool {
        SOCKETS.contains(&key)
    }

    fn listing(&self, connection: &Connection) -> Option<&Arc<SessionRecord>> {
        self.directory.objects.get(NAMES[connection.key]).filter(|it| it.id.uid == connection.uid)
    }
}

impl World {
    /// The gateway hears of Sessions, and its clients connect, and speak or leave if they are `active`.
    pub(super) fn run_gateway(&mut self, active: bool) {
        let now = self.network.now;
        while !self.network.mishap() && self.gateway.directory.next(&self.api.sessions).is_some() {}
        let mut absent = SOCKETS.to_vec();
        for id in 0..self.gateway.connections.len() {
            let Connection { key, link, .. } = self.gateway.connections[id];
            match link {
                Link::Closed => continue,
                Link::Opening { since, .. } if now > since + OPENING.1 => self.close(id),
                Link::Opening { tries_at, .. } if now >= tries_at => self.try_to_open(id, None),
                Link::Opening { .. } => {}
                Link::Open { leg, .. } if !self.is_running(self.legs[leg].copy) => self.close(id),
                Link::Open { .. } if active && self.network.random.random_ratio(1, 100) => {
                    self.close(id)
                }
                Link::Open { .. } => self.tend(id, active),
            }
            absent.remove(absent.iter().position(|absent| *absent == key).unwrap());
        }
        for key in absent {
            let Some(session) = self.gateway.directory.objects.get(NAMES[key]) else { continue };
            self.gateway.connections.push(Connection {
                key,
                uid: session.id.uid.clone(),
                link: Link::Opening { since: now, tries_at: now },
                resumption: None,
                unheard: VecDeque::new(),
                last_heard: None,
            });
        }
    }

    fn tend(&mut self, id: usize, active: bool) {
        let (now, connection) = (self.network.now, &self.gateway.connections[id]);
        let Link::Open { leg, version, wait } = connection.link else { return };
        let copy = &self.copies[self.legs[leg].copy];
        let sighting = self.gateway.listing(connection).map(|session| {
            let status = session.status.as_ref().unwrap();
            let is_at_leg = status.address.as_deref().map(pod_at) == Some(copy.pod);
            Sighting {
                state_epoch: status.state_epoch,
                is_orphan: status.holder.is_none(),
                // The old server's word, which led to this leg, may be ahead of the listing.
                is_at_leg: is_at_leg || session.id.version.0 == version,
            }
        });
        let connection = &mut self.gateway.connections[id];
        let resumption = connection.resumption.as_mut().unwrap();
        let ending = resumption.see(Whereabouts::of(copy.origin.state_epoch.0, sighting));
        let wait =
            resumption.wait().map(|it| wait.filter(|wait| wait.0 == it).unwrap_or((it, now)));
        if ending.is_some() || wait.is_some_and(|(wait, since)| now >= since + wait.limit()) {
            return self.close(id);
        }
        connection.link = Link::Open { leg, version, wait };
        if active && resumption.wants_input() && self.network.random.random_ratio(1, 4) {
            let change = self.promises.new_change();
            connection.unheard.push_back(change);
            self.legs[leg].up.push_back(Some(resumption.take_input(unit(&message([change, 0])))));
            self.pump_soon(leg);
        }
    }

    fn try_to_open(&mut self, id: usize, hint: Option<String>) {
        let (now, connection) = (self.network.now, &self.gateway.connections[id]);
        let Some(session) = self.gateway.listing(connection) else { return self.close(id) };
        let address = hint.or_else(|| session.status.as_ref().unwrap().address.clone());
        if let Some(address) = address
            && let Link::Opening { tries_at, .. } = &mut self.gateway.connections[id].link
        {
            *tries_at = now + OPENING.0;
            let delay = self.network.millis(30);
            self.network
                .after(delay, Message::ToPod(pod_at(&address), ForPod::Open(id, *tries_at)));
        }
    }

    /// The opening of a leg reaches a pod. `attempt` tells it from later ones.
    pub(super) fn open(&mut self, pod: usize, id: usize, attempt: Duration) {
        let (now, connection) = (self.network.now, &self.gateway.connections[id]);
        let Link::Opening { since, tries_at } = connection.link else { return };
        if tries_at != attempt {
            return;
        }
        let is_resumed = connection.resumption.is_some();
        let copy = self.held(pod, &connection.uid).filter(|&copy| {
            let copy = &self.copies[copy];
            copy.takes_input() || is_resumed && copy.access == Access::Open
        });
        let Some(copy) = copy else {
            return self.gateway.connections[id].link = Link::Opening { since, tries_at: now };
        };
        let version = self.gateway.listing(connection).map_or(0, |session| session.id.version.0);
        let Some(leg) = self.open_leg(copy, id as u64, is_resumed) else { return self.close(id) };
        let state = Some(HeaderValue::from(self.copies[copy].origin.state_epoch.0));
        let terms = Terms { state, subprotocol: None };
        let connection = &mut self.gateway.connections[id];
        connection.link = Link::Open { leg, version, wait: None };
        let resumption =
            connection.resumption.get_or_insert_with(|| Resumption::new(terms.clone()));
        let Some(backlog) = resumption.resume(&terms).map(Iterator::collect::<Vec<_>>) else {
            return self.close(id);
        };
        self.legs[leg].up.extend(backlog.into_iter().map(Some));
        self.oracle.tally.resumptions += u64::from(is_resumed);
        self.pump_soon(leg);
    }

    pub(super) fn at_gateway(&mut self, leg: LegId, frame: &[u8]) {
        let (now, id) = (self.network.now, self.legs[leg].connection as usize);
        let connection = &mut self.gateway.connections[id];
        if !matches!(connection.link, Link::Open { leg: own, .. } if own == leg) {
            return;
        }
        match connection.resumption.as_mut().unwrap().take_output(unit(frame)) {
            Step::Nothing => {}
            Step::ToClient(frame) => self.at_client(id, leg, read_message(&frame)),
            Step::Closed(_) => self.close(id),
            Step::Broken => self.oracle.notice(Breach::Stream(format!("{id} had a wrong count"))),
            Step::Moved(address) => {
                connection.link = Link::Opening { since: now, tries_at: now };
                self.try_to_open(id, Some(address).filter(|address| !address.is_empty()));
            }
        }
    }

    fn at_client(&mut self, id: usize, leg: LegId, [change, previous]: [u64; 2]) {
        if change == LEFT {
            return self.gateway.said_to_have_left.push(previous);
        }
        let connection = &mut self.gateway.connections[id];
        let is_next = connection.last_heard.replace(change).is_none_or(|last| last == previous);
        connection.unheard.pop_front_if(|own| *own == change);
        let copy = self.legs[leg].copy;
        let is_doubled = self.copies[copy].state.log.iter().filter(|it| **it == change).count() > 1;
        if !is_next || is_doubled || connection.unheard.contains(&change) {
            let problem =
                format!("socket {id} heard {change}, which follows {previous}, out of turn");
            self.oracle.notice(Breach::Stream(problem));
        }
        self.tell_client(copy, Some(change));
    }

    fn close(&mut self, id: usize) {
        let link = std::mem::replace(&mut self.gateway.connections[id].link, Link::Closed);
        if let Link::Open { leg, .. } = link {
            self.legs[leg].up.push_back(None);
            self.pump_soon(leg);
        }
    }

    /// What is wrong with the sockets that are open, once nothing more is being said.
    pub(super) fn unsettled_socket(&self) -> Option<String> {
        let mut open = 0;
        for (id, connection) in self.gateway.connections.iter().enumerate() {
            let Link::Open { leg, .. } = connection.link else { continue };
            let copy = &self.copies[self.legs[leg].copy];
            let has_heard_all = connection.unheard.is_empty()
                && connection.last_heard.is_none_or(|last| copy.state.log.last() == Some(&last));
            if !has_heard_all || copy.access != Access::Open {
                return Some(format!("socket {id} is open and dead"));
            }
            open += 1;
        }
        (open < SOCKETS.len()).then(|| "a client cannot connect".to_owned())
    }

    /// A client whose socket is still open cannot have left.
    pub(super) fn made_up_departure(&self) -> Option<Breach> {
        let is_open =
            |id: &&u64| !matches!(self.gateway.connections[**id as usize].link, Link::Closed);
        let id = self.gateway.said_to_have_left.iter().find(is_open)?;
        Some(Breach::Stream(format!("socket {id} was said to have left")))
    }
}
