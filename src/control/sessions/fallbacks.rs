//! Remembers the copies of a session's state that a move leaves behind.
//!
//! From the load until somebody serves the session again, both ends of a move have its state. So
//! whichever of them is made the owner, the other can still stand in for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::api::SessionStatus;
use crate::control::process::Process;
use crate::engine::SessionId;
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

#[derive(Default)]
pub(super) struct Fallbacks(BTreeMap<SessionId, Vec<Fallback>>);

impl Fallbacks {
    pub fn of(&self, session: SessionId) -> &[Fallback] {
        self.0.get(&session).map_or(&[], Vec::as_slice)
    }

    /// The source of the move at `epoch`, if its copy is [intact](Fallback::is_intact_at).
    pub fn intact(&self, session: SessionId, epoch: Epoch) -> Option<&Process> {
        let mut all = self.of(session).iter();
        Some(&all.find(|fallback| fallback.is_intact_at(epoch))?.keeper)
    }

    /// This operator has seen the move at `epoch` through its load.
    pub fn loaded(
        &mut self,
        session: SessionId,
        [source, target]: [&Arc<Process>; 2],
        epoch: Epoch,
    ) {
        let own_source = Origin::OwnSource { has_called: false };
        for (keeper, origin) in [(source, own_source), (target, Origin::Other)] {
            self.insert(session, Fallback { keeper: keeper.clone(), epoch, origin });
        }
    }

    /// An inventory lists a copy, perhaps before `status` shows its move. Says whether that is news.
    pub fn found(
        &mut self,
        session: SessionId,
        status: &SessionStatus,
        keeper: &Arc<Process>,
        epoch: Epoch,
    ) -> bool {
        let found = Fallback { keeper: keeper.clone(), epoch, origin: Origin::Other };
        let is_known = |known: &Fallback| known.epoch >= epoch && known.keeper.is(&keeper.holder);
        let is_news = found.is_of_use(status) && !self.of(session).iter().any(is_known);
        if is_news {
            self.insert(session, found);
        }
        is_news
    }

    /// Says whether a call to activate the target of this operator's move at `epoch` can have arrived.
    pub fn set_called(&mut self, session: SessionId, epoch: Epoch, can_have_arrived: bool) {
        let all = self.0.get_mut(&session).into_iter().flatten();
        for fallback in all.filter(|fallback| fallback.epoch == epoch) {
            if let Origin::OwnSource { has_called } = &mut fallback.origin {
                *has_called = can_have_arrived;
            }
        }
    }

    /// The session has been served at `epoch`. That news may be older than a later move's copies.
    pub fn served(&mut self, session: SessionId, epoch: Epoch) {
        self.retain(session, |fallback| fallback.epoch > epoch);
    }

    pub fn status_changed(&mut self, session: SessionId, status: &SessionStatus) {
        self.retain(session, |fallback| fallback.is_of_use(status));
    }

    pub fn forget(&mut self, session: SessionId) {
        self.0.remove(&session);
    }

    fn insert(&mut self, session: SessionId, fallback: Fallback) {
        let all = self.0.entry(session).or_default();
        all.retain(|other| !other.keeper.is(&fallback.keeper.holder));
        all.push(fallback);
    }

    fn retain(&mut self, session: SessionId, keep: impl Fn(&Fallback) -> bool) {
        let Some(all) = self.0.get_mut(&session) else { return };
        all.retain(keep);
        if all.is_empty() {
            self.forget(session);
        }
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
