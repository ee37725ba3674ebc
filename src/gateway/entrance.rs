//! What happens to a client's request, from its head to its answer.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;

use super::authorize::Grant;
use super::refusal::Refusal;
use super::replay::Replay;
use super::upstream::Wanted;
use super::{Gateway, socket};
use crate::api::keys::MAX_KEY;
use crate::relay::http::{self as relay, KEY};

impl Gateway {
    pub(super) async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: IpAddr,
    ) -> Response<Body> {
        let pool = self.directory.pool.as_str();
        let response = self.relay(request, peer).await.unwrap_or_else(|refusal| {
            self.metrics.refusals.with_label_values(&[pool, refusal.reason]).inc();
            refusal.into_response()
        });
        self.metrics.requests.with_label_values(&[pool, response.status().as_str()]).inc();
        response
    }

    async fn relay(
        self: &Arc<Self>,
        request: Request<Incoming>,
        peer: IpAddr,
    ) -> Result<Response<Body>, Refusal> {
        let (mut head, body) = request.into_parts();
        let key = self.key(&head)?;
        let is_socket = relay::remove_hop_headers(&mut head.headers);
        relay::remove_where(&mut head.headers, relay::is_sojourns);
        relay::add_forwarded_for(&mut head.headers, peer);
        let full = || {
            Refusal::unavailable(
                "TooManySockets",
                "this gateway has all the sockets that --max-sockets allows",
            )
        };
        let seat = is_socket.then(|| self.sockets.take(1).ok_or_else(full)).transpose()?;
        let grant = match &self.authorizer {
            Some(authorizer) => match Box::pin(authorizer.ask(&head, &key)).await? {
                Ok(grant) => grant,
                Err(refusal) => return Ok(refusal),
            },
            None => Grant::default(),
        };
        head.headers.extend(grant.headers);
        head.headers.insert(KEY, relay::encode(&key));
        if let Some(seat) = seat {
            return Box::pin(socket::open(self.clone(), key, &grant.spec, head, seat)).await;
        }
        let body = Replay::new(body, self.max_message, || self.bytes.open());
        let (mut response, place) = self.send(&key, Wanted::Any(&grant.spec), &head, &body).await?;
        if let Some(positions) = &self.positions {
            positions.visit(&place.listing, &head.headers);
        }
        relay::tidy_answer(&mut response);
        Ok(response.map(Body::new))
    }

    fn key(&self, head: &http::request::Parts) -> Result<String, Refusal> {
        let bad_key = |flaw| Refusal::new(StatusCode::BAD_REQUEST, "BadKey", flaw);
        match self.routes.key(&head.uri, &head.headers).map_err(bad_key)? {
            Some(key) if key.len() > MAX_KEY => Err(bad_key("a key has up to 1,024 bytes")),
            Some(key) if head.method != Method::CONNECT => Ok(key.into_owned()),
            _ => Err(Refusal::new(StatusCode::NOT_FOUND, "NoKey", "the request names no session")),
        }
    }
}
