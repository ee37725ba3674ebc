//! One owner's dealings with one session in a store, whatever kind of store that is.
//!
//! Beside a session's saves, a store has a *marker* for as long as clients have heard of a change
//! that no save has. A marker that its owner has left behind tells the next owner of a loss.

use bytes::Bytes;

use super::StoreError;
pub use super::format::Header;
pub use crate::storage::Boxed;
use crate::wire::{Basis, Fence};

pub type Answer<'a, T> = Boxed<'a, Result<T, StoreError>>;

/// Any request may fail, and may take effect all the same, at any later time.
///
/// The [`Saver`](super::saver::Saver) makes at most one of `mark` and `unmark` at a time, one
/// `prune`, and one of the others. A `load` or a `claim` comes first, and no marker is being
/// written or deleted during one. [`StoreError::Outranked`] means that a later owner has claimed the
/// session, and [`StoreError::Behind`] that nothing more of this state may be written.
pub trait Keeper: Send + Sync {
    /// Takes the session over, and reads its newest save. If it `waits`, then while the owner before
    /// has a marker it gives `None`, and lets that owner's last save count. It is then called again.
    fn load(&self, fence: Fence, waits: bool) -> Answer<'_, Option<Loaded>>;

    /// Takes the session over for a state that is in memory, or fails with [`StoreError::Behind`].
    /// Earlier owners' markers go with the first save after this, which is always written.
    fn claim(&self, fence: Fence) -> Answer<'_, Basis>;

    /// Once this has succeeded with [`Check::Always`], every later owner will have `state` or a
    /// later one. It leaves this owner's marker, unless it [`is_last`](Save::is_last). `state`
    /// counts against the memory for saves, so no clone of it may outlast the call.
    fn save<'a>(&'a self, header: &'a Header, state: Bytes, save: Save) -> Answer<'a, Saved>;

    fn mark(&self) -> Answer<'_, ()>;

    fn unmark(&self) -> Answer<'_, ()>;

    /// Deletes what the last save has found to be obsolete. What a failure leaves is found again.
    fn prune(&self) -> Boxed<'_, ()>;

    /// Puts a tombstone in the session's place, and deletes all of its state.
    fn remove<'a>(&'a self, tombstone: &'a Header) -> Answer<'a, ()>;

    /// The last call for a session that has left this server in good order.
    fn close(&self, parting: Parting) -> Boxed<'_, ()>;

    /// Deletes the tombstone that [`remove`](Self::remove) made, which has stood for long enough.
    fn expire(&self) -> Boxed<'_, ()>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Parting {
    /// It has no next owner, and all that it had is saved.
    Saved,
    /// It has no next owner and no save, and is to leave nothing.
    Blank,
    Moved,
}

#[derive(Debug)]
pub struct Loaded {
    /// `None` after a tombstone too.
    pub save: Option<(Header, Bytes)>,
    /// An earlier owner has left its marker.
    pub is_marked: bool,
    pub had_an_owner: bool,
    pub basis: Basis,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Save {
    pub check: Check,
    /// No change can follow, so the save takes the marker's place, even if a next owner is waiting.
    pub is_last: bool,
}

/// When a save has to make sure that its writer is still the owner, where that costs a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    Always,
    /// Not if the state is the same as last time.
    IfWritten,
    Never,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Saved {
    /// The bytes that were written. `None` if the state was the same as last time.
    pub written: Option<usize>,
    pub is_checked: bool,
    /// How many objects [`prune`](Keeper::prune) would delete.
    pub obsolete: usize,
    /// The owner before has set a marker since the load, so it had more than was loaded.
    pub found_marker: bool,
}
