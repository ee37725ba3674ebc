//! Whether a session's owner serves it.

use crate::handoff::Epoch;
use crate::handoff::wire::Stage;

#[derive(Default)]
pub(super) struct Service {
    /// The epoch at which its owner is known to be serving it.
    pub active_at: Epoch,
    pub unserved: Option<Box<Unserved>>,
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

impl Service {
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
