//! A socket's connection to one server, and the request that opens another like it.

use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::request::Parts;
use http::{HeaderValue, Request, Response, Uri};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::Gateway;
use super::place::Place;
use super::resumption::Terms;
use crate::handoff::relayed::{CLOSE_CODE, RESUMABLE, RESUMED};
use crate::relay::Pipe;
use crate::relay::http::detach;

pub struct Leg {
    pub pipe: Pipe,
    pub terms: Terms,
    pub close_code: Option<u16>,
}

impl Leg {
    /// `None` unless the server has accepted the socket.
    pub async fn open(gateway: &Gateway, answer: &mut Response<Incoming>) -> Option<Self> {
        let pipe = gateway.pipe(hyper::upgrade::on(&mut *answer)).await?;
        let headers = answer.headers();
        let terms = Terms {
            state: headers.get(RESUMABLE).map(detach),
            subprotocol: headers.get(SEC_WEBSOCKET_PROTOCOL).map(detach),
        };
        Some(Self { pipe, terms, close_code: headers.get(CLOSE_CODE).and_then(number) })
    }

    /// The server knows which state it has, while the listing may not show a failover yet.
    pub fn correct(&self, place: &mut Place) {
        let own = self.terms.state.as_ref().and_then(number);
        place.state_epoch = place.state_epoch.max(own.unwrap_or_default());
    }
}

fn number<T: std::str::FromStr>(value: &HeaderValue) -> Option<T> {
    value.to_str().ok()?.parse().ok()
}

impl Gateway {
    pub(super) async fn pipe(&self, upgrade: OnUpgrade) -> Option<Pipe> {
        Pipe::open(upgrade, self.limits.message, self.bytes.open()).await
    }
}

/// The request that opened the socket, as lines: its target, and then each name and each value.
pub struct Opening(Box<[u8]>);

impl Opening {
    pub fn of(head: &Parts) -> Self {
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let headers =
            head.headers.iter().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        Self([target.as_bytes()].into_iter().chain(headers).collect::<Vec<_>>().join(&b'\n').into())
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn again(&self, terms: &Terms) -> Option<Parts> {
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
