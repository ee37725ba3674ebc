//! The request that opens a WebSocket of a session.

use std::sync::{Arc, Once};

use axum::body::Body;
use http::{HeaderValue, Request, Response, StatusCode};
use tracing::Instrument;

use super::answers::{cut_off, misdirected};
use super::driver::{Driver, RosterEntry};
use super::exchange::{self, Exchange, Limits, Reply};
use super::policy::SocketMode;
use super::session::Session;
use super::socket::Terms;
use crate::handoff::relayed::{CLOSE_CODE, CONNECTION};
use crate::handoff::{Handle, Relayed};
use crate::relay::http::{encode, plain};
use crate::relay::{Budget, Charge, Pipe};

/// What the clients' sockets may hold together: unfinished messages, and those not yet taken.
const HELD: usize = 256 << 20;
/// What a socket may hold besides one message of the largest size.
const HEADROOM: usize = 32 << 20;

pub fn budget(max_message: usize) -> Arc<Budget> {
    Budget::new(HELD.max(max_message.saturating_add(HEADROOM)))
}

/// `relayed` is `Some` if the request is a gateway's.
pub async fn open(
    session: Handle<Session>,
    request: Request<Body>,
    relayed: Option<Relayed>,
    limits: Limits,
    charge: Charge,
) -> Response<Body> {
    let mut entry = relayed.map(|relayed| RosterEntry { relayed, session: session.clone() });
    let policy = session.state().policy;
    match policy.mode_for(&request) {
        SocketMode::Reconnect => {
            if entry.take().is_some_and(|entry| entry.relayed.is_resumed()) {
                return plain(StatusCode::CONFLICT, "this server does not resume sockets");
            }
        }
        SocketMode::Resume if policy.mode.is_none() => warn_of_silence(),
        SocketMode::Resume => {}
    }
    exchange::respond(|reply| upgrade(session, request, entry, limits, charge, reply)).await
}

fn warn_of_silence() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        tracing::warn!(
            "the server has not said whether its sockets can follow a move, so they are kept open. \
             If it keeps anything for a connection, such as a login or subscriptions, they will be dead after one. \
             Choose with --sockets resume or --sockets reconnect, or with Sojourn-Sockets in the answer to the PUT"
        );
    });
}

async fn upgrade(
    session: Handle<Session>,
    mut request: Request<Body>,
    mut entry: Option<RosterEntry>,
    limits: Limits,
    charge: Charge,
    reply: Reply,
) {
    let guard = match &entry {
        Some(entry) => entry.relayed.enter(&session).await,
        None => session.hold().await,
    };
    let mut exchange = match guard {
        Ok(guard) => Exchange::new(&session, guard, limits.request_grace, false),
        Err(departure) => return reply.send(misdirected(&departure)),
    };
    let terms = Terms {
        is_resumable: entry.is_some(),
        is_resumed: entry.as_ref().is_some_and(|entry| entry.relayed.is_resumed()),
        close_code: session.state().policy.close_code(),
    };
    let client = hyper::upgrade::on(&mut request);
    let is_direct = !request.headers().contains_key(CONNECTION);
    let connection = request.headers_mut().entry(CONNECTION).or_insert_with(new_id).clone();
    let mut membership = session.state().sockets.add(connection.as_bytes());
    let mut response = match exchange.send(request).await {
        Ok(Ok(response)) if response.status() == StatusCode::SWITCHING_PROTOCOLS => response,
        Ok(refusal) => {
            // Its session is not to wait while the refusal waits for a save.
            drop(entry);
            return exchange.pass_answer(refusal, reply).await;
        }
        Err(_) => return reply.send(cut_off()),
    };
    // The 101 may tell the client that it has a seat. That of a resumed socket reaches no client.
    let is_saved = terms.is_resumed || exchange.save_upgrade().await.is_ok();
    if !is_saved || !exchange.has_guard() {
        return reply.send(cut_off());
    }
    membership.open();
    let server = hyper::upgrade::on(&mut response);
    response.headers_mut().extend(entry.as_mut().map(|entry| entry.relayed.accept()));
    response.headers_mut().insert(CLOSE_CODE, terms.close_code.into());
    drop(exchange);
    tracing::debug!(?connection, ?terms, "the socket is open");

    let client = Pipe::open(client, limits.max_message, charge);
    let server = Pipe::open(server, usize::MAX, Budget::new(usize::MAX).open());
    let session = session.clone();
    let drive = async move {
        if let (Some(mut client), Some(server)) = tokio::join!(client, server) {
            // A gateway does this for its own clients.
            if is_direct {
                client.expect_pongs();
            }
            Driver::new(terms, session, (client, server), membership, entry).run().await;
        }
    };
    tokio::spawn(drive.in_current_span());
    reply.send(response.map(|_| Body::empty()));
}

/// For a client that has come with no gateway.
fn new_id() -> HeaderValue {
    encode(&format!("{:032x}", rand::random::<u128>()))
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[tokio::test]
    async fn clients_share_a_budget_that_has_room_for_the_largest_message() {
        let shared = budget(32 << 20);
        let mut charges: Vec<_> = (0..12).map(|_| shared.open()).collect();
        for charge in &mut charges {
            charge.hold(30 << 20, Waker::noop());
        }
        assert_eq!(shared.used(), 240 << 20);
        assert!(budget(1 << 30).open().hold((1 << 30) + (1 << 20), Waker::noop()));
    }
}
