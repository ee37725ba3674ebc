//! What each kind of store provides: keepers for servers, and records for commands.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use jiff::Timestamp;

use super::StoreError;
use super::history::Entry;
use super::keeper::{Answer, Header, Keeper};
use super::layout::Term;
use crate::wire::Basis;

/// What to do about a folder or tables that are not there.
#[derive(Clone, Copy, PartialEq)]
pub enum IfAbsent {
    Make,
    Refuse,
}

/// A pool's place in a store.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub namespace: &'a str,
    pub pool: &'a str,
}

/// What a keeper is told of the owner that it works for.
#[derive(Clone, Copy)]
pub(super) struct Owner {
    /// Tells the pool from others of its name.
    pub realm: u32,
    /// Of a state that has been moved.
    pub basis: Option<Basis>,
    /// How long history is kept.
    pub keep: Duration,
}

pub(super) trait Backend: Debug + Send + Sync {
    /// Makes sure that servers can rely on the store.
    fn check(&self) -> Answer<'_, ()>;

    fn keeper(&self, place: Place<'_>, key: &str, owner: Owner) -> Arc<dyn Keeper>;

    fn record(&self, place: Place<'_>, key: &str) -> Box<dyn Record>;

    /// Everything that a pool has in the store, tombstones and leftovers included.
    fn survey<'a>(&'a self, place: Place<'a>) -> Answer<'a, Survey>;
}

/// Sessions in no order, with a count for showing progress.
pub struct Survey {
    /// How many there are, at most.
    pub count: usize,
    /// Each of them.
    pub sessions: BoxStream<'static, Result<Found, StoreError>>,
}

/// A session that a survey has found.
pub struct Found {
    /// What it had then.
    pub summary: Summary,
    pub(super) record: Box<dyn Record>,
}

/// What a store has for a key.
#[derive(Clone, Debug, PartialEq)]
pub struct Summary {
    /// `None` if there is no save to tell it, or that is too damaged.
    pub key: Option<String>,
    /// What people know its newest save by.
    pub name: String,
    /// What that is.
    pub contents: Contents,
    /// When it was last saved, woken or moved.
    pub used_at: Timestamp,
    pub(super) last_claim: Option<Term>,
    /// It has changed since its newest save.
    pub(super) is_marked: bool,
}

/// What a key's newest save is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contents {
    /// There is none, though something is left of an owner or of a history.
    Nothing,
    /// A state.
    State {
        /// `None` if it is too damaged to tell.
        saved_at: Option<Timestamp>,
        /// Its size.
        bytes: u64,
    },
    /// A tombstone, which says that the session was removed at that time.
    Removed(Timestamp),
}

/// A state that a session has or has had.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    /// When it was taken.
    pub saved_at: Timestamp,
    /// Its size. In a bucket, that includes its header.
    pub bytes: u64,
    /// It is the session's newest save.
    pub is_current: bool,
    pub(super) source: Source,
}

/// Where a version is.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Source {
    /// An object, by its path.
    Object(String),
    /// A session's row, with its patch.
    Row,
    /// The whole state under that patch.
    Whole,
    /// A row of the history.
    History,
}

/// One session in a store, as commands see it. They need no claim, and overrule whoever has one.
pub(super) trait Record: Send + Sync {
    /// `None`, or one with [`Contents::Nothing`], if the store has never heard of the key.
    fn summary(&self) -> Answer<'_, Option<Summary>>;

    /// The newest save, with its time. `None` for a tombstone too.
    fn newest(&self) -> Answer<'_, Option<(Timestamp, Bytes)>>;

    /// In no order, and perhaps with one time twice. A session that has been removed has none.
    fn versions(&self) -> Answer<'_, Vec<Version>>;

    fn read_version<'a>(&'a self, version: &'a Version) -> Answer<'a, Bytes>;

    /// Makes `state` the newest save, and puts the one that it replaces into the history. If it
    /// `is_incomplete`, the next owner reports a loss.
    fn impose<'a>(
        &'a self,
        header: &'a Header,
        state: Bytes,
        is_incomplete: bool,
    ) -> Answer<'a, ()>;

    /// Deletes every copy of a version that is no longer the newest save.
    fn delete_version<'a>(&'a self, version: &'a Version) -> Answer<'a, ()>;

    /// Leaves only a tombstone, and says whether there was a save. With a `last_claim`, it gives
    /// way to any later owner.
    fn forget<'a>(&'a self, tombstone: &'a Header, last_claim: Option<Term>) -> Answer<'a, bool>;

    /// Deletes a tombstone, or what is left of a session that has no save, unless it has been
    /// claimed since `last_claim`.
    fn erase(&self, last_claim: Option<Term>) -> Answer<'_, ()>;

    /// Lets the pools that have lost the session take it again, and says whether there were any.
    fn unlock(&self) -> Answer<'_, bool>;

    fn entries(&self) -> Answer<'_, Vec<Entry>>;

    fn discard(&self, entries: Vec<Entry>) -> Answer<'_, ()>;
}
