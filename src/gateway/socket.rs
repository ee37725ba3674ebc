//! One client's WebSocket, relayed to one server after another. [`Resumption`] makes the decisions.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, OptionFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use http::uri::Authority;
use tokio::time::{Instant, Sleep, sleep};

use super::Gateway;
use super::authorize::Lease;
use super::directory::Listing;
use super::leg::{Leg, Opening};
use super::place::Place;
use super::replay::Replay;
use super::resumption::{Ending, Resumption, Step, Wait};
use super::upstream::Wanted;
use crate::relay::{Fault, Pipe, Unit};

/// How much is taken from a server that the session has left, for a client that is not reading.
const BACKLOG: usize = 32 << 20;
/// After the drain, for the last sockets' servers to answer their close frames.
const LAST_REPLY: Duration = Duration::from_secs(1);

/// The session that a socket follows.
pub struct Session {
    pub key: Arc<str>,
    pub place: Place,
    pub opening: Opening,
}

pub struct Socket {
    gateway: Arc<Gateway>,
    client: Pipe,
    server: Pipe,
    resumption: Resumption,
    /// `None` for a socket that has no key.
    session: Option<Session>,
    /// Only those that have been woken are polled, so they cost a message nothing.
    alarms: FuturesUnordered<BoxFuture<'static, Alarm>>,
    timer: Option<(Wait, Pin<Box<Sleep>>)>,
    /// The bytes of the requests that are kept to be sent again.
    kept: usize,
}

enum Alarm {
    ListingChanged,
    /// It is this socket's turn in the drain, of which this much is left.
    Drain(Duration),
    Close(Ending),
}

enum LegEnd {
    Moved(Option<Authority>),
    /// The server has closed the socket, with this frame.
    Closed(Bytes),
    Failed(Ending),
}

impl Socket {
    pub fn new(
        gateway: Arc<Gateway>,
        mut client: Pipe,
        server: Pipe,
        resumption: Resumption,
        session: Option<Session>,
        lease: Option<Box<Lease>>,
    ) -> Box<Self> {
        client.expect_pongs();
        let alarms = FuturesUnordered::new();
        alarms.push(turn_in_drain(gateway.clone()).boxed());
        let mut kept = 0;
        if let Some(session) = &session {
            kept += session.opening.size();
            alarms.push(change_from(&gateway, &session.key, session.place.listing.clone()));
        }
        if let Some(lease) = lease {
            kept += lease.size();
            alarms.push(lease.until_revoked().map(Alarm::Close).boxed());
        }
        Box::new(Self { gateway, client, server, resumption, session, alarms, timer: None, kept })
    }

    /// `_held` is dropped when the socket has closed.
    pub async fn run(mut self: Box<Self>, _held: impl Send) {
        tracing::debug!("open");
        let outcome = loop {
            match self.relay().await {
                LegEnd::Moved(hint) => {
                    if let Err(ending) = Box::pin(self.resume(hint)).await {
                        break Err(ending);
                    }
                }
                LegEnd::Closed(frame) => break Ok(frame),
                LegEnd::Failed(ending) => break Err(ending),
            }
        };
        let closing = Box::pin(self.finish(outcome));
        closing.await;
    }

    /// Lets go of all but the client, and sends that the server's close frame or else the gateway's.
    fn finish(self, outcome: Result<Bytes, Ending>) -> impl Future<Output = ()> {
        let last = match (self.resumption.ending(), outcome) {
            (None, Ok(frame)) => {
                tracing::debug!("closed by the server");
                frame
            }
            (Some(ending), _) | (None, Err(ending)) => {
                tracing::debug!(reason = ending.name(), "closed by the gateway");
                if ending != Ending::ClientGone {
                    let labels = [self.gateway.directory.pool.as_str(), ending.name()];
                    self.gateway.metrics.sockets_dropped.with_label_values(&labels).inc();
                }
                self.resumption.last_frame(ending)
            }
        };
        self.client.close(Some(last))
    }

    async fn relay(&mut self) -> LegEnd {
        loop {
            self.set_timer();
            self.client.hold_also(self.kept + self.resumption.held());
            let reads_client = self.resumption.wants_input() && self.server.has_room();
            // The session waits for this socket, whose farewell may be behind what a slow client has not taken.
            let reads_server = self.client.has_room()
                || self.resumption.is_leaving() && self.client.queued() < BACKLOG;
            let overdue = self.timer.as_mut().map(|(wait, sleep)| sleep.as_mut().map(|()| *wait));
            let end = tokio::select! {
                Some(alarm) = self.alarms.next() => self.take_alarm(&alarm).map(LegEnd::Failed),
                Some(wait) = OptionFuture::from(overdue) => Some(LegEnd::Failed(wait.ending())),
                output = self.server.next(reads_server) => self.take_output(output),
                input = self.client.next(reads_client) => self.take_input(input).map(LegEnd::Failed),
            };
            if let Some(end) = end {
                return end;
            }
        }
    }

    fn set_timer(&mut self) {
        let wait = self.resumption.wait();
        if wait != self.timer.as_ref().map(|(wait, _)| *wait) {
            self.timer = wait.map(|wait| (wait, Box::pin(sleep(wait.limit()))));
        }
    }

    fn take_output(&mut self, output: Result<Option<Unit>, Fault>) -> Option<LegEnd> {
        let unit = match output {
            Ok(unit) => unit?,
            Err(fault) => return Some(LegEnd::Failed(fault.into())),
        };
        match self.resumption.take_output(unit) {
            Step::Nothing => {}
            Step::ToClient(bytes) => self.client.send(bytes),
            Step::Closed(frame) => return Some(LegEnd::Closed(frame)),
            Step::Moved(address) => return Some(LegEnd::Moved(address.parse().ok())),
            Step::Broken => return Some(LegEnd::Failed(Ending::NotResumed)),
        }
        None
    }

    /// Returns an ending if the socket has to be closed at once.
    fn take_input(&mut self, input: Result<Option<Unit>, Fault>) -> Option<Ending> {
        match input {
            Ok(unit) => self.server.send(self.resumption.take_input(unit?)),
            Err(Fault::Overloaded) => return Some(Ending::Overloaded),
            Err(Fault::Broken) => self.begin_closing(Ending::ClientGone),
            Err(fault) => self.begin_closing(fault.into()),
        }
        None
    }

    /// Returns an ending if the socket has to be closed at once.
    fn take_alarm(&mut self, alarm: &Alarm) -> Option<Ending> {
        match *alarm {
            Alarm::ListingChanged => {
                let key = &self.session.as_ref()?.key;
                let listing = self.gateway.directory.get(key);
                if let Some(listing) = &listing {
                    self.alarms.push(change_from(&self.gateway, key, listing.clone()));
                }
                self.see(listing.as_ref())
            }
            Alarm::Drain(left) => {
                self.begin_closing(Ending::Stopping);
                let overdue = sleep(left + LAST_REPLY).map(|()| Alarm::Close(Ending::Stopping));
                self.alarms.push(overdue.boxed());
                None
            }
            Alarm::Close(ending) => Some(ending),
        }
    }

    fn see(&mut self, listing: Option<&Arc<Listing>>) -> Option<Ending> {
        let whereabouts = self.session.as_ref()?.place.whereabouts(listing);
        tracing::debug!(?whereabouts, "the listing has been read");
        self.resumption.see(whereabouts)
    }

    fn begin_closing(&mut self, ending: Ending) {
        if let Some(frame) = self.resumption.begin_closing(ending) {
            self.server.send(frame);
        }
    }

    async fn resume(&mut self, hint: Option<Authority>) -> Result<(), Ending> {
        let began = Instant::now();
        let gateway = self.gateway.clone();
        let session = self.session.as_ref().ok_or(Ending::NotResumed)?;
        let head = session.opening.again(self.resumption.terms()).ok_or(Ending::NotResumed)?;
        let (key, old) = (session.key.clone(), session.place.clone());
        let body = Replay::none();
        let mut answer = std::pin::pin!(gateway.send(&key, Wanted::Same(&old, hint), &head, &body));
        let answer = loop {
            let ending = tokio::select! {
                answer = &mut answer => break answer,
                Some(alarm) = self.alarms.next() => self.take_alarm(&alarm),
                input = self.client.next(false) => self.take_input(input),
            };
            if let Some(ending) = ending {
                return Err(ending);
            }
        };
        let (mut response, mut place) = answer.map_err(|refusal| {
            tracing::debug!(reason = refusal.reason.name(), cause = refusal.message, "not resumed");
            Ending::NotResumed
        })?;
        tracing::debug!(status = response.status().as_u16(), "the next server has answered");
        let mut leg = Leg::open(&gateway, &mut response).await.ok_or(Ending::NotResumed)?;
        let backlog = self.resumption.resume(&leg.terms).ok_or(Ending::NotResumed)?;
        backlog.for_each(|bytes| leg.pipe.send(bytes));
        self.resumption.set_close_code(leg.close_code);
        leg.correct(&mut place);
        place.follow(&old);
        self.server = leg.pipe;
        self.timer = None;
        if let Some(session) = &mut self.session {
            session.place = place;
        }
        let pool = gateway.directory.pool.as_str();
        gateway
            .metrics
            .resumptions
            .with_label_values(&[pool])
            .observe(began.elapsed().as_secs_f64());
        self.see(gateway.directory.get(&key).as_ref()).map_or(Ok(()), Err)
    }
}

fn change_from(gateway: &Gateway, key: &Arc<str>, seen: Arc<Listing>) -> BoxFuture<'static, Alarm> {
    let (directory, key) = (gateway.directory.clone(), key.clone());
    Box::pin(async move {
        directory.until(&key, |now| now.is_none_or(|now| !Arc::ptr_eq(now, &seen))).await;
        Alarm::ListingChanged
    })
}

/// Sockets take their turns at random, so that their clients do not all come back at once.
async fn turn_in_drain(gateway: Arc<Gateway>) -> Alarm {
    gateway.drain.begun.cancelled().await;
    let turn = gateway.drain.length.mul_f64(rand::random());
    Box::pin(sleep(turn)).await;
    Alarm::Drain(gateway.drain.length.saturating_sub(turn))
}
