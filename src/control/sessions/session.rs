//! What is known about one session, whatever state it is in.

use std::sync::Arc;
use std::time::Duration;

use super::draft::{Ownership, SaveNews};
use super::fallbacks::Fallbacks;
use super::measures::Measured;
use super::service::Service;
use crate::api::SessionStatus;
use crate::control::records::SessionRecord;
use crate::engine::{Obstacle, SessionId};
use crate::handoff::Epoch;

pub(super) struct Session {
    pub id: SessionId,
    /// Only the table changes this, since it counts the sessions in each phase.
    pub record: Arc<SessionRecord>,
    /// Why it waits for a server, as the engine last said.
    pub obstacle: Option<Obstacle>,
    /// When it was last known to have no server.
    pub unplaced_since: Duration,
    /// Failures since its last success, which set how long it backs off after the next.
    pub failures: u8,
    /// The epoch that this operator itself last stored, and so may activate with no further write.
    pub own_epoch: Epoch,
    pub service: Service,
    pub fallbacks: Fallbacks,
    pub measured: Option<Box<Measured>>,
    pub saves: Option<Box<SaveNews>>,
}

impl Session {
    pub fn new(id: SessionId, record: Arc<SessionRecord>, now: Duration) -> Self {
        Self {
            id,
            record,
            obstacle: None,
            unplaced_since: now,
            failures: 0,
            own_epoch: Epoch(0),
            service: Service::default(),
            fallbacks: Fallbacks::default(),
            measured: None,
            saves: None,
        }
    }

    /// Its stored status, if that can be read.
    pub fn status(&self) -> Option<&SessionStatus> {
        self.record.status.as_ref().ok()
    }

    pub fn ownership(&self) -> Ownership {
        Ownership::of(self.status().unwrap_or(&SessionStatus::default()))
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.status().map_or(0, |status| status.epoch))
    }

    /// The highest epoch that a server can have been called with.
    pub fn last_epoch(&self) -> Epoch {
        if self.shows_a_move() { self.epoch().next() } else { self.epoch() }
    }

    pub fn shows_a_move(&self) -> bool {
        self.status().is_some_and(|status| status.migration.is_some())
    }

    /// Whether it is known to have been served since it was last made anew.
    pub fn had_state(&self) -> bool {
        !self.fallbacks.is_empty()
            || self.status().is_some_and(|status| self.service.active_at.0 >= status.state_epoch)
    }

    /// Drops what was known about the owner that it had in its `old` version.
    pub fn forget_former_owner(&mut self, old: &SessionRecord) {
        let (Ok(old), Ok(new)) = (&old.status, &self.record.status) else { return };
        if old.holder != new.holder || old.state_epoch != new.state_epoch {
            self.service.unserved = None;
        }
        self.fallbacks.status_changed(new);
    }
}
