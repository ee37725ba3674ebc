//! Saving sessions in a bucket, so that they outlive their servers and their Sessions.
//!
//! [`keeper`] has the rules by which owners share a bucket, [`saver`] says when to save, and
//! [`bucket`] does the I/O. `docs/saving.md` describes what is stored.

mod bucket;
mod format;
mod keeper;
mod layout;
mod saver;
#[cfg(test)]
mod simulation;

use std::str::FromStr;
use std::time::Duration;

pub use bucket::{SavedSession, Store};

use super::{Application, Credential, Host};

/// When a session that has changed is saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Saving {
    /// At most this long after a change. A crash loses the changes since the last save.
    Every(Duration),
    /// Before [`Handle::saved`](super::Handle::saved) ends. A crash loses nothing that a client was told.
    BeforeReply,
}

impl FromStr for Saving {
    type Err = String;

    /// Reads `before-reply`, or a time such as `5s`.
    fn from_str(text: &str) -> Result<Self, String> {
        let interval =
            text.parse::<jiff::SignedDuration>().ok().and_then(|time| time.try_into().ok());
        match interval.filter(|interval: &Duration| !interval.is_zero()) {
            Some(interval) => Ok(Self::Every(interval)),
            None if text == "before-reply" => Ok(Self::BeforeReply),
            None => Err("give before-reply, or a time such as 5s".to_owned()),
        }
    }
}

/// What went wrong with a store.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Its URL or its settings are wrong, or it does not honour conditional writes.
    #[error("{0}")]
    Unusable(String),
    /// A request failed, and may succeed later.
    #[error("the store failed: {0}")]
    Unavailable(String),
    /// A save is not what was written.
    #[error("the save {name} {flaw}")]
    #[non_exhaustive]
    Damaged {
        /// The object's name.
        name: String,
        /// What is wrong with it.
        flaw: String,
    },
    /// A later owner has claimed the session.
    #[error("the store says that the session has a later owner")]
    Outranked,
    /// Another owner has saved the session since this copy of its state was made.
    #[error("the store has a later state of the session than this server")]
    Behind,
}

impl<A: Application> Host<A> {
    /// Like [`new`](Self::new), for a server that saves its sessions, and restores them from their
    /// saves after a crash or a sleep.
    pub fn with_store(
        application: A,
        credential: Credential,
        store: Store,
        saving: Saving,
    ) -> Self {
        Self::with_storage(application, credential, Some(Box::new(saver::Policy { store, saving })))
    }
}
