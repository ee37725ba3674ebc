//! A server's part in keeping a WebSocket open through a move. `docs/gateway.md` has the convention.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;

use super::handle::Purpose;
use super::roster::{self, Roster};
use super::{Guard, Handle, NotHere};

/// On a request: the Session's UID. Clients do not know it, so it also shows that a gateway asks.
pub const UID: HeaderName = HeaderName::from_static("sojourn-uid");
/// On the opening of a socket: an id that stays the same through moves.
pub const CONNECTION: HeaderName = HeaderName::from_static("sojourn-connection");
/// On the opening of a socket that was open on another server.
pub const RESUMED: HeaderName = HeaderName::from_static("sojourn-resumed");
/// On the answer of a server that keeps the convention: the epoch at which the state began.
pub const RESUMABLE: HeaderName = HeaderName::from_static("sojourn-resumable");
/// On a 421: where the session went.
pub const ADDRESS: HeaderName = HeaderName::from_static("sojourn-address");
/// On the answer that opens a socket: the code to close it with if its server is lost.
pub const CLOSE_CODE: HeaderName = HeaderName::from_static("sojourn-close-code");
/// On a 421 that is the server's own answer, and so says nothing of where the session is.
pub const ORIGIN: HeaderName = HeaderName::from_static("sojourn-origin");

/// The close code that asks a client to connect again.
pub const RESTARTING: u16 = 1012;
/// No frame that a server sends for itself may begin like this.
pub const RESERVED: &str = "sojourn:";
const RECEIPT: &str = "sojourn:delivered:";
const FAREWELL: &str = "sojourn:moved:";
/// The gateway keeps what it has sent until a receipt, and stops sending at many times this.
const BYTES_PER_RECEIPT: usize = 16 << 10;
const MAX_REASON: usize = 123;

/// One WebSocket that comes through `sojourn gateway`, and can stay open when its session moves.
///
/// 1. Take a guard with [`enter`](Self::enter). Under it, add [`accept`](Self::accept) to the answer
///    that opens the socket, and subscribe the client to whatever the session tells its clients.
/// 2. Call [`listening`](Self::listening). A session that has moved takes no input until all of its
///    sockets have, so that none misses anything.
/// 3. Call [`delivered`](Self::delivered) for each message, once it has been acted on under a guard.
/// 4. When the session has left, send what the client is still owed, and close with
///    [`farewell`](Self::farewell).
pub struct Relayed {
    id: u64,
    roster: Arc<Mutex<Roster>>,
    is_accepted: bool,
    resumed: bool,
    state_epoch: u64,
    receipts: Receipts,
}

impl Drop for Relayed {
    fn drop(&mut self) {
        if self.is_accepted {
            self.roster.lock().present.remove(&self.id);
        }
    }
}

impl Relayed {
    /// `None` unless a gateway made this request to open a socket of this session.
    pub fn new<S>(request: &HeaderMap, session: &Handle<S>) -> Option<Self> {
        let gate = session.gate();
        if *request.get(UID)? != gate.origin.id.uid {
            return None;
        }
        let connection = request.get(CONNECTION)?;
        Some(Self {
            id: roster::short_id(connection.as_bytes()),
            roster: gate.roster.clone(),
            is_accepted: false,
            resumed: request.contains_key(RESUMED),
            state_epoch: gate.origin.state_epoch.0,
            receipts: Receipts::default(),
        })
    }

    /// Whether the client was connected all along, and so needs no greeting.
    pub fn is_resumed(&self) -> bool {
        self.resumed
    }

    /// Like [`Handle::read`], but a socket that the session is waiting for does not wait for itself.
    pub async fn enter<'a, S>(&self, session: &'a Handle<S>) -> Result<Guard<'a, S>, NotHere> {
        session.guard(if self.resumed { Purpose::Rejoin } else { Purpose::Hold }).await
    }

    /// The header that tells the gateway that this server keeps the convention, or else that the
    /// socket has come too late, and has to be closed.
    pub fn accept(&mut self) -> (HeaderName, HeaderValue) {
        let mut roster = self.roster.lock();
        self.is_accepted =
            (!self.resumed || roster.awaited.contains(&self.id)) && roster.present.insert(self.id);
        (
            RESUMABLE,
            if self.is_accepted {
                self.state_epoch.into()
            } else {
                HeaderValue::from_static("late")
            },
        )
    }

    /// From now on the client will hear whatever the session tells its clients.
    pub fn listening<S>(&self, session: &Handle<S>) {
        session.gate().stop_awaiting(|awaited| {
            awaited.remove(&self.id);
        });
    }

    /// The socket will not be taken back, so the session is not to wait for it. Refuse its opening,
    /// or close it, and the gateway closes its client.
    pub fn decline<S>(self, session: &Handle<S>) {
        self.listening(session);
    }

    /// Counts `messages` of `bytes` in all. If this returns a payload, send it in a pong frame.
    pub fn delivered(&mut self, messages: u64, bytes: usize) -> Option<Bytes> {
        self.receipts.delivered(messages, bytes)
    }

    /// A payload for a pong frame, if anything has been delivered since the last. Sending one when
    /// a socket falls quiet frees memory in the gateway.
    pub fn receipt(&mut self) -> Option<Bytes> {
        self.receipts.receipt()
    }

    /// The code and the reason of the last frame.
    pub fn farewell(&self, departure: &NotHere) -> (u16, String) {
        self.receipts.farewell(departure.address.as_deref())
    }
}

/// The count of a socket's messages that a server has taken, and how the gateway is told of it.
#[derive(Clone, Debug, Default)]
pub struct Receipts {
    delivered: u64,
    unreceipted: usize,
}

impl Receipts {
    /// See [`Relayed::delivered`].
    pub fn delivered(&mut self, messages: u64, bytes: usize) -> Option<Bytes> {
        self.delivered += messages;
        // An empty message takes room in the gateway too.
        self.unreceipted += bytes + 16;
        if self.unreceipted < BYTES_PER_RECEIPT { None } else { self.receipt() }
    }

    /// See [`Relayed::receipt`].
    pub fn receipt(&mut self) -> Option<Bytes> {
        (std::mem::take(&mut self.unreceipted) > 0)
            .then(|| format!("{RECEIPT}{}", self.delivered).into())
    }

    /// The code and the reason of the last frame, for a session that has gone to `address`.
    pub fn farewell(&self, address: Option<&str>) -> (u16, String) {
        let Some(address) = address else { return (RESTARTING, NotHere::default().to_string()) };
        let bare = format!("{FAREWELL}{}:", self.delivered);
        let whole = format!("{bare}{address}");
        (RESTARTING, if whole.len() <= MAX_REASON { whole } else { bare })
    }
}

/// The count in a pong's payload, if that is a receipt.
pub fn read_receipt(payload: &[u8]) -> Option<u64> {
    str::from_utf8(payload).ok()?.strip_prefix(RECEIPT)?.parse().ok()
}

/// The count and the address in a close frame's reason, if that is a farewell.
pub fn read_farewell(reason: &[u8]) -> Option<(u64, &str)> {
    let (count, address) = str::from_utf8(reason).ok()?.strip_prefix(FAREWELL)?.split_once(':')?;
    Some((count.parse().ok()?, address))
}
