//! One client's WebSocket, relayed to one server after another.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures::future::OptionFuture;
use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri};
use hyper::upgrade::OnUpgrade;
use serde_json::{Map, Value};
use tokio::time::{Instant, sleep};

use super::Gateway;
use super::positions::Presence;
use super::refusal::Refusal;
use super::replay::Replay;
use super::resumption::{Resumption, Step, Terms};
use super::upstream::{Place, Wanted};
use crate::handoff::relayed::{CONNECTION, RESTARTING, RESUMABLE, RESUMED};
use crate::relay::http::{self as relay};
use crate::relay::{Charge, Fault, Pipe, Side};

/// How much is taken from a server that the session has left, for a client that is not reading.
const BACKLOG: usize = 32 << 20;
/// For a server to answer the close frame of a client that has gone.
const CLOSING: Duration = Duration::from_secs(35);

pub async fn open(
    gateway: Arc<Gateway>,
    key: String,
    spec: &Map<String, Value>,
    mut head: Parts,
    seat: Charge,
) -> Result<Response<Body>, Refusal> {
    let client = head.extensions.remove::<OnUpgrade>();
    let client = client.ok_or_else(|| {
        Refusal::new(StatusCode::BAD_REQUEST, "BadUpgrade", "a WebSocket needs HTTP/1.1")
    })?;
    head.headers.insert(CONNECTION, relay::encode(&format!("{:032x}", rand::random::<u128>())));
    let (mut response, place) =
        gateway.send(&key, Wanted::Any(spec), &head, &Replay::none()).await?;
    let terms = terms(response.headers());
    relay::tidy_answer(&mut response);
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(response.map(Body::new));
    }
    let server =
        Pipe::open(hyper::upgrade::on(&mut response), gateway.max_message, gateway.bytes.open())
            .await;
    let server = server.ok_or_else(|| {
        Refusal::new(StatusCode::BAD_GATEWAY, "Unanswered", "the server's socket did not open")
    })?;
    let presence = gateway
        .positions
        .as_ref()
        .and_then(|positions| positions.enter(&place.listing, &head.headers));
    let (opening, resumption) = (Opening::of(&head), Resumption::new(terms));
    gateway.connections.clone().spawn(async move {
        if let Some(client) = Pipe::open(client, gateway.max_message, gateway.bytes.open()).await {
            let charge = gateway.bytes.open();
            let socket = Socket {
                client,
                server,
                resumption,
                opening,
                charge,
                fault: None,
                _presence: presence,
                _seat: seat,
            };
            gateway.connections.spawn(Box::new(socket).run(gateway.clone(), key, place));
        }
    });
    Ok(response.map(|_| Body::empty()))
}

fn terms(answer: &HeaderMap) -> Terms {
    // A header's value shares the buffer that it was read into, which is not to live as long as the socket.
    let copy = |name| {
        answer
            .get(name)
            .and_then(|value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok())
    };
    Terms { state: copy(RESUMABLE), subprotocol: copy(SEC_WEBSOCKET_PROTOCOL) }
}

/// The request that opened the socket, as lines: its target, and then each name and each value.
struct Opening(Box<[u8]>);

impl Opening {
    fn of(head: &Parts) -> Self {
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let headers =
            head.headers.iter().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        Self([target.as_bytes()].into_iter().chain(headers).collect::<Vec<_>>().join(&b'\n').into())
    }

    fn again(&self, terms: &Terms) -> Option<Parts> {
        let mut lines = self.0.split(|&byte| byte == b'\n');
        let mut request = Request::builder().uri(Uri::try_from(lines.next()?).ok()?);
        while let Some((name, value)) = lines.next().zip(lines.next()) {
            request = request.header(name, value);
        }
        let (mut head, ()) = request.header(RESUMED, "true").body(()).ok()?.into_parts();
        // The others that were offered may be credentials, so they stay; the one in use goes first.
        if let Some(chosen) = &terms.subprotocol {
            let offered = head.headers.get_all(SEC_WEBSOCKET_PROTOCOL).iter();
            let offered = offered
                .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
                .map(<[u8]>::trim_ascii);
            let mut offered: Vec<_> = offered.collect();
            offered.sort_by_key(|offer| *offer != chosen.as_bytes());
            let offer = HeaderValue::try_from(offered.join(&b", "[..])).ok()?;
            head.headers.insert(SEC_WEBSOCKET_PROTOCOL, offer);
        }
        Some(head)
    }
}

struct Socket {
    client: Pipe,
    server: Pipe,
    resumption: Resumption,
    opening: Opening,
    charge: Charge,
    /// Why the gateway is closing the socket, once the client's messages so far have been delivered.
    fault: Option<Ending>,
    _presence: Option<Presence>,
    _seat: Charge,
}

#[derive(Clone, Copy)]
enum Ending {
    ClientGone,
    Fault(Fault),
    NotResumed,
    Stopping,
}

enum Leg {
    Moved(Option<Authority>),
    Closed(Bytes),
    Failed(Ending),
}

impl Socket {
    async fn run(mut self: Box<Self>, gateway: Arc<Gateway>, key: String, mut place: Place) {
        let mut stopping = std::pin::pin!(async {
            gateway.closing.cancelled().await;
            Box::pin(sleep(gateway.spread.mul_f64(rand::random()))).await;
        });
        let last = loop {
            let hint = match self.relay(&gateway, &key, &place, stopping.as_mut()).await {
                Leg::Moved(hint) => hint,
                Leg::Closed(frame) => {
                    break self.fault.map_or(frame, |ending| gateway.close_frame(ending));
                }
                Leg::Failed(ending) => break gateway.close_frame(self.fault.unwrap_or(ending)),
            };
            match Box::pin(self.resume(&gateway, &key, &place, hint)).await {
                Some(next) => place = next,
                None => break gateway.close_frame(Ending::NotResumed),
            }
        };
        drop(self.server);
        Box::pin(self.client.close(Some(last))).await;
    }

    async fn relay(
        &mut self,
        gateway: &Gateway,
        key: &str,
        place: &Place,
        mut stopping: Pin<&mut impl Future<Output = ()>>,
    ) -> Leg {
        let (mut moved_on, mut deserted, mut patience) =
            (std::pin::pin!(gateway.moved_on(key, place)), None, None);
        loop {
            let is_open = self.fault.is_none();
            let reads_client = self.resumption.wants_input() && self.server.has_room() && is_open;
            // The session waits for this socket, whose farewell may be behind what a slow client has not taken.
            let reads_server =
                self.client.has_room() || deserted.is_some() && self.client.queued() < BACKLOG;
            let ending = tokio::select! {
                            () = &mut moved_on, if deserted.is_none() => {
                                deserted = Some(Box::pin(gateway.deserted(key, place)));
                                None
                            }
                            Some(()) = OptionFuture::from(deserted.as_mut()) => return Leg::Failed(Ending::Fault(Fault::Broken)),
                            unit = self.server.next(reads_server) => match unit.map(|unit| unit.map(|unit| self.resumption.take_output(unit))) {
            Ok(Some(Step::ToClient(bytes))) => {
                                    self.client.send(bytes);
                                    None
                                }
                                Ok(Some(Step::Nothing) | None) => None,
                                Ok(Some(Step::Closed(frame))) => return Leg::Closed(frame),
                                Ok(Some(Step::Moved(address))) => return Leg::Moved(address.parse().ok()),
                                Ok(Some(Step::Broken)) => return Leg::Failed(Ending::NotResumed),
                                Err(fault) => return Leg::Failed(Ending::Fault(fault)),
                            },
                            unit = self.client.next(reads_client) => match unit {
                                Ok(unit) => {
                                    unit.into_iter().for_each(|unit| self.server.send(self.resumption.take_input(unit)));
                                    None
                                }
                                Err(Fault::Broken) => Some(Ending::ClientGone),
                                Err(fault) => Some(Ending::Fault(fault)),
                            },
                            () = &mut stopping, if is_open => Some(Ending::Stopping),
                            Some(()) = OptionFuture::from(patience.as_mut()) => return Leg::Failed(Ending::ClientGone),
                        };
            let overloaded = !self.charge.set_bytes(
                self.resumption.held() + if reads_client { 0 } else { self.client.queued() },
            );
            if let Some(ending) = ending
                .or(overloaded.then_some(Ending::Fault(Fault::Overloaded)))
                .filter(|_| is_open)
            {
                self.fault = Some(ending);
                self.server.send(self.resumption.close(Fault::Broken.close(Side::Server)));
            }
            if self.resumption.is_closing() {
                patience.get_or_insert_with(|| Box::pin(sleep(CLOSING)));
            }
        }
    }

    async fn resume(
        &mut self,
        gateway: &Gateway,
        key: &str,
        place: &Place,
        hint: Option<Authority>,
    ) -> Option<Place> {
        let (began, head, body) =
            (Instant::now(), self.opening.again(self.resumption.terms())?, Replay::none());
        let mut answer = std::pin::pin!(gateway.send(key, Wanted::Same(place, hint), &head, &body));
        let (response, next) = loop {
            tokio::select! {
                answer = &mut answer => break answer.ok()?,
                _ = self.client.next(false) => {}
            }
        };
        let terms = terms(response.headers());
        let mut server =
            Pipe::open(hyper::upgrade::on(response), gateway.max_message, gateway.bytes.open())
                .await?;
        self.resumption.resume(&terms)?.for_each(|bytes| server.send(bytes));
        self.server = server;
        gateway
            .metrics
            .resumptions
            .with_label_values(&[&gateway.directory.pool])
            .observe(began.elapsed().as_secs_f64());
        Some(next)
    }
}

impl Gateway {
    fn close_frame(&self, ending: Ending) -> Bytes {
        let (reason, frame) = match ending {
            Ending::ClientGone => return Bytes::new(),
            Ending::Fault(fault) => (format!("{fault:?}"), fault.close(Side::Client)),
            Ending::NotResumed => (
                "NotResumed".to_owned(),
                Side::Client.close(RESTARTING, "the socket could not follow its session"),
            ),
            Ending::Stopping => {
                ("Stopping".to_owned(), Side::Client.close(RESTARTING, "the gateway is stopping"))
            }
        };
        self.metrics.dropped.with_label_values(&[&self.directory.pool, &reason]).inc();
        frame
    }
}
