//! Gets a request to its session, wherever that is or is going.
//!
//! A request is sent again only when it was certainly not acted on: no connection was made, or the
//! answer was 421.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::uri::Authority;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use serde_json::{Map, Value};
use tokio::time::{Instant, sleep, timeout};

use super::Gateway;
use super::directory::Listing;
use super::refusal::Refusal;
use super::replay::Replay;
use crate::api::reason::{Named, SessionReason};
use crate::handoff::relayed::{ADDRESS, UID};
use crate::relay::SendError;
use crate::relay::http::SESSION;

/// Between attempts when nothing has changed: at first, and at most.
const RETRY: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(500));
/// While pods are being added for the session, if that is longer than the usual wait.
const POD_WAIT: Duration = Duration::from_mins(2);
/// For a Session that was just made to show in the watch.
const WATCH_LAG: Duration = Duration::from_secs(2);
/// How many servers' word on where the session went is followed in a row.
const HINTS: u8 = 4;
/// For a server whose session has gone elsewhere to say so itself.
const LAST_WORD: Duration = Duration::from_secs(5);
/// Waiting mends none of these.
const HOPELESS: [SessionReason; 4] = {
    use SessionReason::*;
    [PoolNotFound, InvalidSpec, TooLarge, Quarantined]
};

pub enum Wanted<'a> {
    /// The Session of the key, made with this spec if there is none.
    Any(&'a Map<String, Value>),
    /// The very Session that a socket was on, and where its server said that it went.
    Same(&'a Place, Option<Authority>),
}

/// Where a request was sent.
pub struct Place {
    pub listing: Arc<Listing>,
    pub address: Authority,
}

impl Place {
    fn is_in(&self, listing: Option<&Arc<Listing>>) -> bool {
        listing.is_some_and(|listing| {
            listing.uid == self.listing.uid && listing.address.as_ref() == Some(&self.address)
        })
    }
}

enum Outcome {
    Answered(Response<Incoming>),
    /// With where to try next, if the server knew.
    NotThere(Option<Authority>),
}

impl Gateway {
    pub(super) async fn send(
        &self,
        key: &str,
        wanted: Wanted<'_>,
        head: &Parts,
        body: &Replay,
    ) -> Result<(Response<Incoming>, Place), Refusal> {
        let (spec, same, mut hint) = match wanted {
            Wanted::Any(spec) => (Some(spec), None, None),
            Wanted::Same(place, hint) => (None, Some(&place.listing.uid), hint),
        };
        let (began, mut pause, mut hints, mut made) = (Instant::now(), RETRY.0, 0, None);
        loop {
            let changed = self.directory.changed(key);
            let listing =
                self.directory.get(key).filter(|listing| same.is_none_or(|uid| listing.uid == uid));
            let Some(listing) = listing else {
                let spec = spec.ok_or_else(|| {
                    Refusal::new(StatusCode::GONE, "Ended", "the session has ended")
                })?;
                if began.elapsed() > self.wait {
                    return Err(Refusal::unavailable(
                        "Pending",
                        "the Session was not seen after it was made: another may have its name",
                    ));
                }
                made = Box::pin(self.make(key, spec)).await?.or(made);
                continue;
            };
            if let Some(address) = hint.take().or_else(|| listing.address.clone()) {
                let place = Place { listing: listing.clone(), address };
                match self.attempt(key, &place, head, body).await? {
                    Outcome::Answered(response) => return Ok((response, place)),
                    Outcome::NotThere(Some(next)) if hints < HINTS => {
                        (hint, hints) = (Some(next), hints + 1);
                        continue;
                    }
                    Outcome::NotThere(_) => hints = 0,
                }
            }
            if let Some(refusal) = self.give_up(&listing, began) {
                if listing.state_epoch == 0 && made.is_some_and(|uid: String| listing.uid == uid) {
                    self.maker.take_back(&listing);
                }
                return Err(refusal);
            }
            drop(timeout(pause, changed).await);
            pause = RETRY.1.min(pause * 2);
        }
    }

    /// Returns the Session's UID if this request has made it.
    async fn make(&self, key: &str, spec: &Map<String, Value>) -> Result<Option<String>, Refusal> {
        let mut attempt = self.maker.make(key, spec).await?;
        if attempt.uid.is_some() {
            self.metrics.created.with_label_values(&[&self.directory.pool]).inc();
        }
        drop(timeout(WATCH_LAG, self.until(key, |listing| listing.is_some())).await);
        Ok(attempt.uid.take())
    }

    fn give_up(&self, listing: &Listing, began: Instant) -> Option<Refusal> {
        let reason = listing.obstacle.as_ref().map(|obstacle| obstacle.reason.as_str());
        let patience = match HOPELESS.iter().any(|hopeless| Some(hopeless.name()) == reason) {
            true => Duration::ZERO,
            false if listing.awaits_pods => POD_WAIT.max(self.wait),
            false => self.wait,
        };
        (began.elapsed() >= patience).then(|| match (reason, &listing.address) {
            (Some(reason), _) => {
                Refusal::unavailable("NotReady", format_args!("the session is not ready: {reason}"))
            }
            (None, Some(_)) => Refusal::unavailable(
                "Unreachable",
                "the session's server does not take the request",
            ),
            (None, None) => {
                Refusal::unavailable("Pending", "no operator has placed the session yet")
            }
        })
    }

    async fn attempt(
        &self,
        key: &str,
        place: &Place,
        head: &Parts,
        body: &Replay,
    ) -> Result<Outcome, Refusal> {
        let too_large = || {
            Refusal::unavailable(
                "NotReplayable",
                "the session has moved, and the request's body was too large to send again",
            )
        };
        let mut request = Request::from_parts(head.clone(), body.body().ok_or_else(too_large)?);
        request.headers_mut().insert(SESSION, place.listing.name.clone());
        request.headers_mut().insert(UID, place.listing.uid.clone());

        let unanswered = |cause| {
            Refusal::new(
                StatusCode::BAD_GATEWAY,
                "Unanswered",
                format_args!("{cause}; the request may have had its effect"),
            )
        };
        let answer = tokio::select! {
            biased;
            answer = self.client.send(&place.address, request) => answer,
            () = self.deserted(key, place) => return Err(unanswered("the session's server has stopped answering".to_owned())),
        };
        match answer {
            Ok(response) if response.status() == StatusCode::MISDIRECTED_REQUEST => {
                Ok(Outcome::NotThere(
                    response
                        .headers()
                        .get(ADDRESS)
                        .and_then(|address| address.as_bytes().try_into().ok()),
                ))
            }
            Ok(response) => Ok(Outcome::Answered(response)),
            Err(SendError::NotSent(_)) => Ok(Outcome::NotThere(None)),
            Err(error) => Err(unanswered(error.to_string())),
        }
    }

    /// Ends when the listing says that the session is elsewhere. The server's own word, which may
    /// have led to `place`, can be ahead of the listing that was there at the time.
    pub(super) async fn moved_on(&self, key: &str, place: &Place) {
        self.until(key, |listing| {
            !place.is_in(listing) && !listing.is_some_and(|it| Arc::ptr_eq(it, &place.listing))
        })
        .await;
    }

    /// Ends when that has been so for a while. A server on a node that has frozen closes no
    /// connection, so this is the only sign.
    pub(super) async fn deserted(&self, key: &str, place: &Place) {
        loop {
            self.moved_on(key, place).await;
            sleep(LAST_WORD).await;
            if !place.is_in(self.directory.get(key).as_ref()) {
                return;
            }
        }
    }

    async fn until(&self, key: &str, holds: impl Fn(Option<&Arc<Listing>>) -> bool) {
        loop {
            let changed = self.directory.changed(key);
            if holds(self.directory.get(key).as_ref()) {
                return;
            }
            changed.await;
        }
    }
}
