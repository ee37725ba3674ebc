//! The client port: which session a request is for, and what the server may be told.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::backend::Backend;
use super::session::{Server, Session};
use super::{exchange, socket};
use crate::handoff::relayed::{ADDRESS, UID};
use crate::handoff::{Handle, Host, NotHere, Relayed};
use crate::relay::http::{self as relay, SESSION, plain};
use crate::relay::{Budget, Routes, SendError};

pub struct Clients {
    pub host: Host<Server>,
    pub backend: Arc<Backend>,
    pub routes: Routes,
    pub request_grace: Duration,
    pub max_message: usize,
    pub bytes: Arc<Budget>,
}

impl Clients {
    pub async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: IpAddr,
    ) -> Response<Body> {
        let mut request = request.map(Body::new);
        let target = request.uri().path_and_query().map_or("", |target| target.as_str());
        // Some servers take their path from a header such as X-Original-URL.
        let mut texts =
            request.headers().values().map(|value| value.as_bytes()).chain([target.as_bytes()]);
        if request.method() == Method::CONNECT || texts.any(|text| self.backend.is_secret(text)) {
            return plain(StatusCode::NOT_FOUND, "not found");
        }
        drop(texts);
        let (head, body) = request.into_parts();
        let session = match self.session(&head).await {
            Ok(session) => session,
            Err(refusal) => return *refusal,
        };
        request = Request::from_parts(head, body);
        let headers = request.headers_mut();
        let relayed = session.as_ref().and_then(|session| Relayed::new(headers, session));
        // Only a gateway knows the UID by which the session was found, and it has checked the rest.
        let is_trusted = headers.remove(UID).is_some();
        let is_socket = relay::remove_hop_headers(headers);
        if !is_trusted {
            relay::remove_where(headers, relay::is_sojourns);
            relay::add_forwarded_for(headers, peer);
        }
        match session {
            Some(session) if is_socket => {
                Box::pin(socket::open(&self, session, request, relayed)).await
            }
            Some(session) => exchange::relay(self, session, request).await,
            None => Box::pin(self.pass_on(request)).await,
        }
    }

    /// The route outranks the header, since the server may go by the path.
    async fn session(
        &self,
        head: &http::request::Parts,
    ) -> Result<Option<Handle<Session>>, Box<Response<Body>>> {
        let found = match self.host.session_of(&head.headers).await {
            Some(found) => found,
            None => match (self.routes.key(&head.uri, &head.headers), head.headers.get(SESSION)) {
                (Err(flaw), _) => return Err(Box::new(plain(StatusCode::BAD_REQUEST, flaw))),
                (Ok(Some(key)), _) => self.host.session_by_key(&key).await,
                (Ok(None), Some(name)) => {
                    self.host.session(name.to_str().unwrap_or_default()).await
                }
                (Ok(None), None) => return Ok(None),
            },
        };
        found.map(Some).map_err(|departure| Box::new(misdirected(&departure)))
    }

    /// For a request that names no session, such as a probe.
    async fn pass_on(&self, mut request: Request<Body>) -> Response<Body> {
        let client = hyper::upgrade::on(&mut request);
        let mut response = match self.backend.forward(request).await {
            Ok(response) => response,
            Err(error) => return unanswered(&error),
        };
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let server = hyper::upgrade::on(&mut response);
            tokio::spawn(async {
                let (client, server) = tokio::try_join!(client, server).ok()?;
                tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(server))
                    .await
                    .ok()
            });
        }
        relay::tidy_answer(&mut response);
        response.map(Body::new)
    }
}

/// The server has not seen the request, so it can be sent elsewhere.
pub fn misdirected(departure: &NotHere) -> Response<Body> {
    let mut response = plain(StatusCode::MISDIRECTED_REQUEST, departure);
    response
        .headers_mut()
        .extend(departure.address.as_deref().map(|address| (ADDRESS, relay::encode(address))));
    response
}

pub fn unanswered(error: &SendError) -> Response<Body> {
    match error {
        SendError::NotSent(_) => {
            plain(StatusCode::SERVICE_UNAVAILABLE, "the server is not listening")
        }
        SendError::Unanswered(_) => {
            plain(StatusCode::BAD_GATEWAY, format_args!("the server gave no HTTP answer: {error}"))
        }
    }
}
