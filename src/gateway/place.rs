//! Where a request or a socket was sent, and whether its session is still there.

use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use tokio::time::{sleep, timeout};

use super::directory::{Directory, Listing};
use super::resumption::{FAREWELL, Sighting, Whereabouts};
use crate::api::reason::{Named, SessionReason};

/// For the server of a deleted Session to answer what it had been sent before. That is usually the
/// 421 by which a request wakes a session that has just gone to sleep.
const ENDED: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Place {
    /// The listing at the time. A server's word, which may have led to `address`, can be ahead of it.
    pub listing: Arc<Listing>,
    pub address: Authority,
    /// The epoch of the state that the server has, as far as is known.
    pub state_epoch: u64,
    /// The session's epoch at the server is at least this.
    epoch: u64,
}

impl Place {
    pub fn new(listing: Arc<Listing>, address: Authority) -> Self {
        Self { state_epoch: listing.state_epoch, epoch: listing.epoch, listing, address }
    }

    /// Notes that the session has come here from `old`. Every move raises the epoch.
    pub fn follow(&mut self, old: &Self) {
        self.epoch = self.epoch.max(old.epoch + 1);
    }

    /// Whether `now` is from before the session came here, and so cannot say that it has left.
    fn is_ahead_of(&self, now: &Listing) -> bool {
        now.epoch < self.epoch
            || now.epoch == self.listing.epoch && now.address == self.listing.address
    }

    pub fn is_listed(&self) -> bool {
        self.listing.address.as_ref() == Some(&self.address)
    }

    pub fn whereabouts(&self, now: Option<&Arc<Listing>>) -> Whereabouts {
        if now.is_some_and(|now| Arc::ptr_eq(now, &self.listing)) {
            return Whereabouts::Here;
        }
        let sighting = now.filter(|now| now.uid == self.listing.uid).map(|now| Sighting {
            state_epoch: now.state_epoch,
            is_orphan: now.is_orphan,
            is_at_leg: now.address.as_ref() == Some(&self.address) || self.is_ahead_of(now),
        });
        Whereabouts::of(self.state_epoch, sighting)
    }

    /// A request may be waiting at a restarted server for the very failover that brings its session there.
    fn whereabouts_for_request(&self, now: Option<&Arc<Listing>>) -> Whereabouts {
        let is_here = now.is_some_and(|now| now.address.as_ref() == Some(&self.address));
        match self.whereabouts(now) {
            Whereabouts::FailedOver if is_here => Whereabouts::Here,
            other => other,
        }
    }
}

// A server on a node that has frozen closes no connection, so the listing is the only sign.
impl Directory {
    /// Ends when a request's answer is no longer worth waiting for.
    pub async fn until_left(&self, key: &str, place: &Place) {
        self.until_overdue(key, place, Some(FAREWELL)).await;
        // A server that could not start the session is alive, and will soon refuse the request itself.
        let has_failed_to_start = self.get(key).is_some_and(|now| {
            let reason = now.obstacle.as_ref().map(|obstacle| obstacle.reason.as_str());
            reason == Some(SessionReason::ActivationFailed.name())
        });
        if has_failed_to_start {
            Box::pin(sleep(FAREWELL)).await;
        }
    }

    /// Ends when the rest of an answer is not to be believed. After a move its server sees to that.
    pub async fn until_lost(&self, key: &str, place: &Place) {
        self.until_overdue(key, place, None).await;
    }

    async fn until_overdue(&self, key: &str, place: &Place, after_move: Option<Duration>) {
        let mut seen = Whereabouts::Here;
        loop {
            let patience = match seen {
                Whereabouts::Here => None,
                Whereabouts::Moved => after_move,
                Whereabouts::Gone => Some(ENDED),
                Whereabouts::FailedOver => return,
            };
            let change = self.until(key, move |now| place.whereabouts_for_request(now) != seen);
            let now = match patience {
                None => change.await,
                Some(patience) => match timeout(patience, change).await {
                    Ok(now) => now,
                    Err(_) => return,
                },
            };
            seen = place.whereabouts_for_request(now.as_ref());
        }
    }
}
