//! What is known about one session, whatever state it is in.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::draft::Ownership;
use super::fallbacks::Fallbacks;
use super::measures::Measured;
use super::service::Service;
use crate::api::SessionStatus;
use crate::api::reason::{ConditionType, Named, SessionReason};
use crate::control::records::SessionRecord;
use crate::engine::{Obstacle, SessionId};
use crate::handoff::Epoch;
use crate::handoff::wire::Refused;

pub(super) struct Session {
    pub id: SessionId,
    /// Only the table changes this, since it counts the sessions in each phase.
    pub record: Arc<SessionRecord>,
    /// Why it waits for a server, as the engine last said.
    pub obstacle: Option<Obstacle>,
    /// Blank sessions are being ended for it, so its lack of room is not worth telling yet.
    pub room_is_coming: bool,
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
    /// Stands in for `status.lossEpoch`, which CRDs that were not upgraded drop.
    pub loss_epoch: u64,
    pub standing: Standing,
}

/// How a session stands among those that have, or had, its key.
#[derive(Clone, PartialEq)]
pub(super) enum Standing {
    /// The key is its own.
    Sole,
    /// It will be, once another has let go.
    Next,
    /// Another has a better claim.
    Duplicate { winner: Arc<str>, winner_is_placed: bool },
}

/// What a session's owner says of its saves.
#[derive(PartialEq)]
pub(super) struct SaveNews {
    /// The epoch at which the state that this is about began.
    pub state_epoch: u64,
    pub unsaved: Option<String>,
    /// The time of the save that the state began from.
    pub saved_at: Option<Timestamp>,
    /// The store had all that the owner before had.
    pub complete: bool,
    /// The store shows a loss, and the owner has not heard that it is recorded.
    pub lost: bool,
}

impl SaveNews {
    pub fn is_empty(&self) -> bool {
        self.unsaved.is_none() && self.saved_at.is_none() && !self.lost
    }

    /// The message of the `Restored` condition.
    pub fn origin(&self) -> Option<String> {
        self.saved_at.map(|time| format!("from the save of {time:.3}"))
    }
}

impl Session {
    pub fn new(id: SessionId, record: Arc<SessionRecord>, now: Duration) -> Self {
        Self {
            id,
            record,
            obstacle: None,
            room_is_coming: false,
            unplaced_since: now,
            failures: 0,
            own_epoch: Epoch(0),
            service: Service::default(),
            fallbacks: Fallbacks::default(),
            measured: None,
            saves: None,
            loss_epoch: 0,
            standing: Standing::Sole,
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

    /// The refusal of its present owner, if that could not load its save.
    pub fn refusal(&self) -> Option<Refused> {
        let unloaded = self.service.unloaded.as_ref()?;
        (unloaded.epoch == self.epoch()).then_some(unloaded.refusal)
    }

    /// Why it waits for a server, unless that is about to end.
    pub fn lasting_obstacle(&self) -> Option<Obstacle> {
        if self.room_is_coming { None } else { self.obstacle }
    }

    pub fn is_duplicate(&self) -> bool {
        matches!(self.standing, Standing::Duplicate { .. })
    }

    /// Whether its status says that it is a duplicate, which may no longer be so.
    pub fn shows_as_duplicate(&self) -> bool {
        let ready = self.record.condition(ConditionType::Ready);
        ready.is_some_and(|ready| ready.reason == SessionReason::DuplicateKey.name())
    }

    /// What its owner has said of the saves of its present state.
    pub fn save_news(&self) -> Option<&SaveNews> {
        let state_epoch = self.status()?.state_epoch;
        self.saves.as_deref().filter(|news| news.state_epoch == state_epoch)
    }

    /// Whether it is on record that its present state lacks something.
    pub fn has_recorded_loss(&self) -> bool {
        self.status().is_some_and(|status| {
            status.state_epoch > 0
                && [status.loss_epoch, self.loss_epoch].contains(&status.state_epoch)
        })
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
