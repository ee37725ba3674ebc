//! Gets a request to its session, wherever that is or is going.
//!
//! A request is sent again only when it was not acted on: no connection was made, or the answer was
//! a 421 that says so.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::header::UPGRADE;
use http::request::Parts;
use http::uri::Authority;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use serde_json::{Map, Value};
use tokio::time::{Instant, timeout};

use super::Gateway;
use super::directory::Listing;
use super::misdirected::{self, Meaning, REPEATS, SETTLING};
use super::place::Place;
use super::refusal::{Reason, Refusal};
use super::replay::Replay;
use crate::api::reason::{Named, SessionReason};
use crate::handoff::relayed::UID;
use crate::relay::SendError;
use crate::relay::http::SESSION;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// While pods are being added for the session, if that is longer than the usual wait.
const POD_WAIT: Duration = Duration::from_mins(2);
/// For a Session that was just made to show in the watch.
const WATCH_LAG: Duration = Duration::from_secs(2);
/// For a server that has lost the session to say that it did not act on a request. No other answer counts.
const LAST_REFUSAL: Duration = Duration::from_millis(250);
/// How many servers' word on where the session went is followed in a row.
const HINTS: u8 = 4;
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

/// The pauses between attempts when nothing has changed.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    pub fn next(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.0
    }
}

/// How far the attempts for one request have come.
struct Progress {
    began: Instant,
    backoff: Backoff,
    hints: u8,
    /// How often it has gone again after a 421 of unclear meaning.
    repeats: usize,
}

enum Outcome {
    Answered(Response<Incoming>),
    /// The server may have said where to try next.
    NotThere(Option<Authority>),
    /// A 421 that could be either of those.
    Unclear(Response<Incoming>),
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
        let mut progress =
            Progress { began: Instant::now(), backoff: Backoff::default(), hints: 0, repeats: 0 };
        let mut made = None;
        loop {
            let changed = self.directory.changed(key);
            let listing =
                self.directory.get(key).filter(|listing| same.is_none_or(|uid| listing.uid == uid));
            let Some(listing) = listing else {
                let spec = spec.ok_or_else(|| Reason::Ended.because("the session has ended"))?;
                made = Box::pin(self.make(key, spec, progress.began)).await?.or(made);
                continue;
            };
            if let Some(address) = hint.take().or_else(|| listing.address.clone()) {
                let place = Place::new(listing.clone(), address);
                match self.attempt(key, &place, head, body).await? {
                    Outcome::Answered(response) => {
                        if place.is_listed() {
                            listing.note_served();
                        }
                        return Ok((response, place));
                    }
                    Outcome::NotThere(Some(next)) if progress.hints < HINTS => {
                        hint = Some(next);
                        progress.hints += 1;
                        continue;
                    }
                    Outcome::NotThere(_) => progress.hints = 0,
                    // The session waits only briefly for its sockets, so they cannot wait for the listing.
                    Outcome::Unclear(_) if same.is_some() => progress.hints = 0,
                    Outcome::Unclear(response) => {
                        if !Box::pin(self.wait_to_repeat(key, &place, head, &mut progress)).await? {
                            return Ok((response, place));
                        }
                        continue;
                    }
                }
            }
            if let Some(refusal) = self.overdue(&listing, progress.began) {
                if listing.state_epoch == 0 && made.is_some_and(|uid: String| listing.uid == uid) {
                    self.maker.take_back(&listing);
                }
                return Err(refusal);
            }
            drop(timeout(progress.backoff.next(), changed).await);
        }
    }

    /// Returns the Session's UID if this request has made it.
    async fn make(
        &self,
        key: &str,
        spec: &Map<String, Value>,
        began: Instant,
    ) -> Result<Option<String>, Refusal> {
        if began.elapsed() > self.wait {
            let message = "the Session was not seen after it was made: another may have its name";
            return Err(Reason::Pending.because(message));
        }
        let mut attempt = self.maker.make(key, spec).await?;
        if attempt.uid.is_some() {
            tracing::debug!("its Session is made");
            self.metrics.created.with_label_values(&[&self.directory.pool]).inc();
        }
        drop(timeout(WATCH_LAG, self.directory.until(key, |listing| listing.is_some())).await);
        Ok(attempt.uid.take())
    }

    /// Follows an unclear 421 by the rule in [`misdirected`]. False if it is the application's answer.
    async fn wait_to_repeat(
        &self,
        key: &str,
        place: &Place,
        head: &Parts,
        progress: &mut Progress,
    ) -> Result<bool, Refusal> {
        let listing = &place.listing;
        let changes_within = async |patience: Duration| {
            let differs = |now: Option<&Arc<Listing>>| now.is_none_or(|now| !now.is_like(listing));
            timeout(patience, self.directory.until(key, differs)).await.is_ok()
        };
        if !listing.is_settled() {
            loop {
                if let Some(refusal) = self.overdue(listing, progress.began) {
                    return Err(refusal);
                }
                if changes_within(LONGEST_PAUSE).await {
                    return Ok(true);
                }
            }
        }
        if place.is_listed() && listing.has_served() {
            return Ok(changes_within(SETTLING).await);
        }
        let pause = if head.method.is_safe() {
            (progress.began.elapsed() < self.wait).then(|| progress.backoff.next())
        } else {
            REPEATS.get(progress.repeats).copied()
        };
        let Some(pause) = pause else { return Ok(changes_within(Duration::ZERO).await) };
        progress.repeats += 1;
        changes_within(pause).await;
        Ok(true)
    }

    /// The refusal for a request that has waited long enough.
    fn overdue(&self, listing: &Listing, began: Instant) -> Option<Refusal> {
        let reason = listing.obstacle.as_ref().map(|obstacle| obstacle.reason.as_str());
        let patience = if HOPELESS.iter().any(|hopeless| Some(hopeless.name()) == reason) {
            Duration::ZERO
        } else if listing.awaits_pods {
            POD_WAIT.max(self.wait)
        } else {
            self.wait
        };
        (began.elapsed() >= patience).then(|| match (reason, &listing.address) {
            (Some(reason), _) => {
                Reason::NotReady.because(format_args!("the session is not ready: {reason}"))
            }
            (None, Some(_)) => {
                Reason::Unreachable.because("the session's server does not take the request")
            }
            (None, None) => Reason::Pending.because("no operator has placed the session yet"),
        })
    }

    async fn attempt(
        &self,
        key: &str,
        place: &Place,
        head: &Parts,
        body: &Replay,
    ) -> Result<Outcome, Refusal> {
        let mut request = Request::from_parts(head.clone(), body.body()?);
        request.headers_mut().insert(SESSION, place.listing.name.clone());
        request.headers_mut().insert(UID, place.listing.uid.clone());
        tracing::debug!(address = %place.address, "sending");
        let is_sent = AtomicBool::new(false);
        let mut sending = pin!(self.client.send_and_note(&place.address, request, &is_sent));
        let answer = tokio::select! {
            biased;
            answer = &mut sending => answer,
            () = self.directory.until_left(key, place) => {
                // An opening changes nothing, and is repeated after every move anyway.
                if !is_sent.load(Ordering::Relaxed) || head.headers.contains_key(UPGRADE) {
                    return Ok(Outcome::NotThere(None));
                }
                match Box::pin(timeout(LAST_REFUSAL, sending)).await {
                    Ok(Ok(answer)) if answer.status() == StatusCode::MISDIRECTED_REQUEST => Ok(answer),
                    _ => return Err(Refusal::unanswered("the session has left its server")),
                }
            }
        };
        match answer {
            Ok(response) if response.status() == StatusCode::MISDIRECTED_REQUEST => {
                let meaning = misdirected::meaning(response.headers());
                tracing::debug!(?meaning, "the server answered 421");
                Ok(match meaning {
                    Meaning::NotHere(next) => Outcome::NotThere(next),
                    Meaning::Application => Outcome::Answered(response),
                    Meaning::Unclear => Outcome::Unclear(response),
                })
            }
            Ok(response) => Ok(Outcome::Answered(response)),
            Err(SendError::NotSent(error)) => {
                tracing::debug!(%error, "not sent");
                Ok(Outcome::NotThere(None))
            }
            Err(error) => Err(body.blame(error)),
        }
    }
}
