//! Remembers the copies of a session's state that a move leaves behind.
//!
//! From the load until somebody serves the session again, both ends of a move have its state. So
//! whichever of them is made the owner, the other can still stand in for it.

use std::sync::Arc;

use crate::api::SessionStatus;
use crate::control::process::Process;
use crate::handoff::Epoch;

/// A copy that is frozen at the source of a move, or loaded at its target.
pub(super) struct Fallback {
    pub keeper: Arc<Process>,
    /// The epoch of the move.
    pub epoch: Epoch,
    origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// The source of this operator's own move. Until it `has_called` on the target to serve, the copy
    /// lacks nothing: another operator raises the epoch before it makes such a call.
    OwnSource {
        has_called: bool,
    },
    Other,
}

/// The copies of one session's state.
#[derive(Default)]
pub(super) struct Fallbacks(Vec<Fallback>);

impl Fallbacks {
    pub fn iter(&self) -> impl Iterator<Item = &Fallback> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The source of the move at `epoch`, if its copy is [intact](Fallback::is_intact_at).
    pub fn intact(&self, epoch: Epoch) -> Option<&Process> {
        Some(&self.iter().find(|fallback| fallback.is_intact_at(epoch))?.keeper)
    }

    /// Notes that this operator has seen the move at `epoch` through its load.
    pub fn loaded(&mut self, source: &Arc<Process>, target: &Arc<Process>, epoch: Epoch) {
        let own_source = Origin::OwnSource { has_called: false };
        for (keeper, origin) in [(source, own_source), (target, Origin::Other)] {
            self.insert(Fallback { keeper: keeper.clone(), epoch, origin });
        }
    }

    /// Adds a copy that an inventory lists, perhaps before `status` shows its move. Says whether
    /// that is news.
    pub fn add(&mut self, status: &SessionStatus, keeper: &Arc<Process>, epoch: Epoch) -> bool {
        let found = Fallback { keeper: keeper.clone(), epoch, origin: Origin::Other };
        let is_known = |known: &Fallback| known.epoch >= epoch && known.keeper.is(&keeper.holder);
        let is_news = found.is_of_use(status) && !self.iter().any(is_known);
        if is_news {
            self.insert(found);
        }
        is_news
    }

    /// Notes whether a call to activate the target of this operator's move at `epoch` can have arrived.
    pub fn set_called(&mut self, epoch: Epoch, can_have_arrived: bool) {
        for fallback in self.0.iter_mut().filter(|fallback| fallback.epoch == epoch) {
            if let Origin::OwnSource { has_called } = &mut fallback.origin {
                *has_called = can_have_arrived;
            }
        }
    }

    /// The session has been served at `epoch`. That news may be older than a later move's copies.
    pub fn served(&mut self, epoch: Epoch) {
        self.retain(|fallback| fallback.epoch > epoch);
    }

    pub fn status_changed(&mut self, status: &SessionStatus) {
        self.retain(|fallback| fallback.is_of_use(status));
    }

    fn insert(&mut self, fallback: Fallback) {
        self.0.retain(|other| !other.keeper.is(&fallback.keeper.holder));
        self.0.push(fallback);
    }

    /// Nearly all sessions have no copy, and those should hold no memory for one.
    fn retain(&mut self, keep: impl Fn(&Fallback) -> bool) {
        self.0.retain(keep);
        self.0.shrink_to_fit();
    }
}

impl Fallback {
    /// Whether it is known to lack nothing, if the session is at `epoch`.
    pub fn is_intact_at(&self, epoch: Epoch) -> bool {
        self.epoch == epoch && self.origin == Origin::OwnSource { has_called: false }
    }

    /// Whether its move is not over yet, or else the session's state is still the one that it copied.
    fn is_of_use(&self, status: &SessionStatus) -> bool {
        let Epoch(epoch) = self.epoch;
        status.epoch < epoch || status.holder.is_some() && status.state_epoch < epoch
    }
}
