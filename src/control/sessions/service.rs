//! Whether a session's owner serves it.

use std::time::Duration;

use crate::engine::ServerId;
use crate::handoff::Epoch;
use crate::handoff::wire::{Refused, Stage};

#[derive(Default)]
pub(super) struct Service {
    /// The epoch at which its owner is known to be serving it.
    pub active_at: Epoch,
    pub unserved: Option<Box<Unserved>>,
    pub unloaded: Option<Box<Unloaded>>,
    /// Its owner's latest inventory left it out, though it had been serving it.
    pub missed: bool,
}

/// A session's owner has failed to activate it, and will be made to hand it on.
pub(super) struct Unserved {
    pub cause: String,
    /// Its latest inventory shows that it has not served the session.
    pub never_began: bool,
    /// It refuses to hand the session on, too.
    pub stuck: bool,
}

/// A session's save could not be loaded, and it has not been served since.
pub(super) struct Unloaded {
    pub refusal: Refused,
    pub cause: String,
    /// The epoch of the latest activation that was refused.
    pub epoch: Epoch,
    /// When the first one was.
    pub since: Duration,
    pub retry_at: Duration,
    /// Those that have refused it in this round.
    pub servers: Vec<ServerId>,
}

impl Service {
    /// Why the session is not being served, if an activation has failed.
    pub fn trouble(&self) -> Option<&str> {
        let unserved = self.unserved.as_ref().map(|unserved| unserved.cause.as_str());
        unserved.or(self.unloaded.as_ref().map(|unloaded| unloaded.cause.as_str()))
    }

    /// Whether the owner will neither serve the session nor hand it on.
    pub fn is_stuck(&self) -> bool {
        self.unserved.as_ref().is_some_and(|unserved| unserved.stuck)
    }

    /// Notes a failure to activate the session. The first one's cause is kept.
    pub fn fail(&mut self, cause: String) {
        self.unserved.get_or_insert(Box::new(Unserved { cause, never_began: false, stuck: false }));
    }

    /// Notes the stage at which the owner's inventory has the session, if it has it.
    pub fn note_stage(&mut self, stage: Option<Stage>) {
        if let Some(unserved) = &mut self.unserved {
            unserved.never_began = !matches!(stage, Some(Stage::Active | Stage::Frozen));
        }
    }
}
