//! Answers a client's request for a WebSocket.

use std::sync::Arc;

use axum::body::Body;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{Response, StatusCode};
use hyper::upgrade::OnUpgrade;
use tokio::sync::OwnedSemaphorePermit;
use tracing::Instrument;

use super::authorize::Grant;
use super::leg::{Leg, Opening};
use super::refusal::{Reason, Refusal};
use super::replay::Replay;
use super::resumption::Resumption;
use super::socket::{Session, Socket};
use super::upstream::Wanted;
use super::{Gateway, answer};
use crate::handoff::relayed::CONNECTION;
use crate::relay::http::{self as relay};

/// Opens a socket to the session of `key`, or with none to any server.
pub async fn open(
    gateway: &Arc<Gateway>,
    key: Option<String>,
    grant: Grant,
    mut head: Parts,
    permit: OwnedSemaphorePermit,
) -> Result<Response<Body>, Refusal> {
    let client = head.extensions.remove::<OnUpgrade>();
    let client = client.ok_or_else(|| Reason::BadUpgrade.because("a WebSocket needs HTTP/1.1"))?;
    let id = format!("{:032x}", rand::random::<u128>());
    let span = tracing::debug_span!(parent: None, "socket", key, connection = id);
    head.headers.insert(CONNECTION, relay::encode(&id));
    // It goes with no body, and a server would take the first frames for one.
    head.headers.remove(CONTENT_LENGTH);
    let (mut response, mut session) = match key {
        Some(key) => {
            let wanted = Wanted::Any(&grant.spec);
            let (response, place) = gateway.send(&key, wanted, &head, &Replay::none()).await?;
            (response, Some(Session { key: key.into(), place, opening: Opening::of(&head) }))
        }
        None => (gateway.send_to_any(None, &head, &Replay::none()).await?, None),
    };
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        relay::tidy_answer(&mut response);
        return Ok(response.map(|body| match session {
            Some(Session { key, place, .. }) => {
                answer::guard(body, gateway.clone(), key.to_string(), place, grant.lease)
            }
            None => Body::new(body),
        }));
    }
    let leg = Leg::open(gateway, &mut response).await;
    let leg = leg.ok_or_else(|| Reason::Unanswered.because("the server's socket did not open"))?;
    let mut presence = None;
    if let Some(Session { place, .. }) = &mut session {
        leg.correct(place);
        if let Some(positions) = &gateway.positions {
            presence = positions.count_socket(&place.listing, &head.headers);
        }
    }
    let mut resumption = Resumption::new(leg.terms);
    resumption.set_close_code(leg.close_code);

    let (gateway, tasks) = (gateway.clone(), gateway.drain.tasks.clone());
    let start = async move {
        let Some(client) = gateway.pipe(client).await else { return };
        let tasks = gateway.drain.tasks.clone();
        let socket = Socket::new(gateway, client, leg.pipe, resumption, session, grant.lease);
        // A task of its own, which is smaller than this one for as long as the socket lives.
        tasks.spawn(socket.run((permit, presence)).instrument(span));
    };
    tasks.spawn(start);
    relay::tidy_answer(&mut response);
    Ok(response.map(|_| Body::empty()))
}
