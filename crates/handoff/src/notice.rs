//! What a server may want to measure.

use std::time::Duration;

/// Something that has happened to a session, or to the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Notice {
    /// A state was written to the store.
    Saved {
        /// Its size.
        bytes: usize,
        /// How long the store took.
        took: Duration,
    },
    /// A request to the store has failed, or the state could not be had.
    SaveFailed,
    /// A reply has waited this long for a save.
    Held(Duration),
    /// It was frozen for this long, until it left or the move was aborted.
    Frozen(Duration),
    /// An operator has asked for the inventory.
    Called,
}
