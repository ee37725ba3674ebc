//! What happens to a client's request, from its head to its answer.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use http::header::SET_COOKIE;
use http::request::Parts;
use http::{Method, Request, Response};
use tokio::sync::OwnedSemaphorePermit;
use tracing::{Instrument, Span, field};

use super::authorize::{Grant, Verdict};
use super::refusal::{Reason, Refusal};
use super::replay::Replay;
use super::upstream::Wanted;
use super::{Gateway, answer, cors, opening};
use crate::api::keys::MAX_KEY;
use crate::relay::Upload;
use crate::relay::http::{self as relay, KEY};

impl Gateway {
    pub(super) async fn answer(
        self: Arc<Self>,
        request: Request<Upload>,
        peer: IpAddr,
    ) -> Response<Body> {
        // The query is left out, since it often has a token.
        let span = tracing::debug_span!("request", key = field::Empty, method = %request.method(), path = request.uri().path(), %peer);
        let origin = self.policy.cors.allowed(request.headers());
        let outcome = self.relay(request, peer, &span).instrument(span.clone()).await;
        let _entered = span.enter();
        let mut response = outcome.unwrap_or_else(|refusal| self.refuse(refusal));
        self.policy.cors.share(origin, response.headers_mut());
        let status = response.status();
        tracing::debug!(status = status.as_u16(), "answered");
        let labels = [self.directory.pool.as_str(), status.as_str()];
        self.metrics.requests.with_label_values(&labels).inc();
        response
    }

    fn refuse(&self, refusal: Refusal) -> Response<Body> {
        let reason = refusal.reason.name();
        tracing::debug!(reason, cause = refusal.message, "refused");
        self.metrics.refusals.with_label_values(&[self.directory.pool.as_str(), reason]).inc();
        refusal.into_response()
    }

    async fn relay(
        self: &Arc<Self>,
        request: Request<Upload>,
        peer: IpAddr,
        span: &Span,
    ) -> Result<Response<Body>, Refusal> {
        let (mut head, body) = request.into_parts();
        let key = self.key(&head)?;
        span.record("key", key.as_deref());
        let is_socket = relay::remove_hop_headers(&mut head.headers);
        relay::remove_where(&mut head.headers, relay::is_sojourns);
        self.policy.proxies.set_headers(&mut head.headers, peer);
        if relay::is_preflight(&head) {
            return match self.policy.cors.allowed(&head.headers) {
                Some(_) => Ok(cors::consent(&head.headers)),
                None => Box::pin(self.preflight(key.as_deref(), head)).await,
            };
        }
        if head.method == Method::CONNECT || key.is_none() && !self.policy.pass_keyless {
            return Err(Reason::NoKey.because("the request names no session"));
        }
        let permit = is_socket.then(|| self.socket_permit()).transpose()?;
        let body = Replay::new(body, &self.limits, &self.bytes)?;
        let Some(key) = key else {
            return Box::pin(self.relay_keyless(head, body, permit)).await;
        };

        let mut grant = match &self.policy.authorizer {
            Some(authorizer) => match Box::pin(authorizer.ask(&head, &key)).await? {
                Verdict::Allowed(grant) => grant,
                Verdict::Denied(answer) => return Ok(answer),
            },
            None => Grant::default(),
        };
        head.headers.extend(std::mem::take(&mut grant.headers));
        head.headers.insert(KEY, relay::encode(&key));
        let cookies = std::mem::take(&mut grant.cookies);
        let outcome = match permit {
            Some(permit) => Box::pin(opening::open(self, Some(key), grant, head, permit)).await,
            None => self.relay_to_session(key, grant, &head, &body).await,
        };
        // The authorizer may have replaced the client's cookie, whatever has come of the request.
        let mut response = outcome.unwrap_or_else(|refusal| self.refuse(refusal));
        for cookie in cookies {
            response.headers_mut().append(SET_COOKIE, cookie);
        }
        Ok(response)
    }

    async fn relay_to_session(
        self: &Arc<Self>,
        key: String,
        grant: Grant,
        head: &Parts,
        body: &Replay,
    ) -> Result<Response<Body>, Refusal> {
        let (mut response, place) = tokio::select! {
            biased;
            outcome = self.send(&key, Wanted::Any(&grant.spec), head, body) => outcome?,
            never = body.obey_budget() => match never {},
        };
        if let Some(positions) = &self.positions {
            positions.count_request(&place.listing, &head.headers);
        }
        relay::tidy_answer(&mut response);
        Ok(response.map(|body| answer::guard(body, self.clone(), key, place, grant.lease)))
    }

    async fn relay_keyless(
        self: &Arc<Self>,
        head: Parts,
        body: Replay,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Result<Response<Body>, Refusal> {
        if let Some(permit) = permit {
            return opening::open(self, None, Grant::default(), head, permit).await;
        }
        let mut response = tokio::select! {
            biased;
            outcome = self.send_to_any(None, &head, &body) => outcome?,
            never = body.obey_budget() => match never {},
        };
        relay::tidy_answer(&mut response);
        Ok(response.map(Body::new))
    }

    fn key(&self, head: &Parts) -> Result<Option<String>, Refusal> {
        match self.policy.routes.key(&head.uri, &head.headers) {
            Ok(Some(key)) if key.len() > MAX_KEY => {
                Err(Reason::BadKey.because("a key has up to 1,024 bytes"))
            }
            Ok(key) => Ok(key.map(String::from)),
            Err(flaw) => Err(Reason::BadKey.because(flaw)),
        }
    }

    fn socket_permit(&self) -> Result<OwnedSemaphorePermit, Refusal> {
        self.sockets.clone().try_acquire_owned().map_err(|_| {
            Reason::TooManySockets
                .because("this gateway has all the sockets that --max-sockets allows")
        })
    }
}
