//! Saving sessions in a store, so that they outlive their servers and their Sessions.
//!
//! [`saver`] says when to save, and [`task`] carries that out through a [`keeper`]. Each kind of
//! store is a [`backend`]: [`postgres`], or a [`bucket`], whose owners follow the rules in
//! [`folder`]. [`history`] says which earlier saves are kept, and [`saved`] has what commands do.
//! `docs/storage.md` and `docs/saving.md` describe what is stored.

mod backend;
mod bucket;
mod cause;
#[allow(missing_docs, reason = "only the fault simulation uses it")]
pub mod folder;
mod format;
mod history;
#[allow(missing_docs, reason = "only the fault simulation uses it")]
pub mod keeper;
#[allow(missing_docs, reason = "only the fault simulation uses it")]
pub mod layout;
mod memory;
mod opening;
mod patience;
mod postgres;
mod roots;
pub mod saved;
#[allow(missing_docs, reason = "only the fault simulation uses it")]
pub mod saver;
#[cfg(test)]
mod simulation;
mod task;

use std::str::FromStr;
use std::time::Duration;

pub use opening::{SavedSession, Store};

use super::wire::{Refusal, Refused};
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
    /// Its URL or its settings are wrong, or it cannot do what is asked, so trying again is no use.
    #[error("{0}")]
    Unusable(String),
    /// A request failed, and may succeed later.
    #[error("the store failed: {0}")]
    Unavailable(String),
    /// A save is not what was written.
    #[error("the save {name} {flaw}")]
    #[non_exhaustive]
    Damaged {
        /// The name of the object or the row.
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
    /// Another pool of the same name, as in another cluster, has taken the session over.
    #[error(
        "another pool that uses this store has taken the session over. Give each pool a prefix or a schema of its own, or stop the other and run `sojourn saved unlock`"
    )]
    Taken,
}

impl StoreError {
    /// What the operator is told when a session cannot be loaded for this reason.
    #[doc(hidden)]
    pub fn refusal(&self) -> Refusal {
        let reason = match self {
            Self::Damaged { .. } => Refused::Unloadable,
            Self::Taken => Refused::Taken,
            Self::Unusable(_) | Self::Unavailable(_) => Refused::StoreUnavailable,
            Self::Outranked | Self::Behind => Refused::Failed,
        };
        reason.because(self)
    }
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
        Self::with_storage(
            application,
            credential,
            Some(Box::new(task::Policy::new(store, saving))),
        )
    }
}
