//! How much of a session's state is saved, and which replies may leave.

use super::wire::{Basis, Provenance};

/// Counts the moments after which a session's state may be different. A save covers the count
/// that there was just before its state was taken.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Touches {
    pub count: u64,
    /// The count at the last touch that was not a read.
    pub changed: u64,
    /// The count up to which somebody wants a save now.
    pub wanted: u64,
    pub content: Content,
}

/// Whether a session has anything that is worth keeping.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Content {
    /// It began from nothing, and no client has reached it.
    #[default]
    New,
    /// It began from nothing, and has only ever answered with errors.
    Blank,
    Used,
}

impl Touches {
    /// For a state that has been `moved` here, or else `is_restored` from a save or is new.
    pub fn new(moved: Option<&Provenance>, is_restored: bool) -> Self {
        let mut touches = Self::default();
        match moved {
            Some(moved) if moved.blank => touches.content = Content::Blank,
            Some(moved) => drop(touches.touch(moved.unsaved)),
            None if is_restored => touches.content = Content::Used,
            None => {}
        }
        touches
    }

    /// Each of these returns the count that a save has to cover.
    pub fn touch(&mut self, changes: bool) -> u64 {
        self.count += 1;
        self.content = Content::Used;
        if changes {
            self.changed = self.count;
        }
        self.count
    }

    pub fn touch_after_error(&mut self, changes: bool) -> u64 {
        if self.content == Content::Used {
            return self.touch(changes);
        }
        self.content = Content::Blank;
        self.count
    }

    pub fn want_save(&mut self) -> u64 {
        if self.content != Content::Blank {
            self.wanted = self.touch(false);
        }
        self.count
    }
}

/// Whether replies wait for saves.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Hold {
    #[default]
    Never,
    WhileStoreWorks,
    Always,
}

/// What a session's saver has achieved so far.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Progress {
    pub hold: Hold,
    /// The count of touches that the store has.
    pub saved: u64,
    /// Why saves are failing.
    pub failure: Option<String>,
    /// The store shows that an earlier owner had more than this state began with.
    pub found_loss: bool,
    /// The session has finished, and the store says so.
    pub removed: bool,
    /// Nothing more will be saved.
    pub stopped: bool,
    /// As of the last claim.
    pub basis: Basis,
}

impl Progress {
    /// Whether a reply that may tell of the state at `touches` can leave. `None` while it has to
    /// wait. Any reply of a session that `has_finished` may tell of that.
    pub fn releases(&self, touches: u64, has_finished: bool) -> Option<bool> {
        let is_free = match self.hold {
            _ if has_finished => self.removed,
            _ if self.saved >= touches => true,
            Hold::Never => true,
            Hold::WhileStoreWorks => self.failure.is_some() || self.stopped,
            Hold::Always => false,
        };
        (is_free || self.stopped).then_some(is_free)
    }
}
