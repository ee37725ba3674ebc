//! One session's row, and the conditions on which it changes.
//!
//! The row holds the last claim. An owner takes the session by replacing the claim that it has read
//! with a higher one, and every other write holds only while its writer's claim is the row's. So a
//! write that is late, or whose writer has been replaced, changes nothing.

use bytes::Bytes;
use jiff::Timestamp;
use ring::digest::{SHA256, digest};

use super::patch;
use crate::store::StoreError;
use crate::store::history::{Entry, Occasion};
use crate::store::layout::Term;
use crate::wire::{Basis, Fence};

/// The claim under which a command saves a session that has never had an owner.
pub const FIRST: Term = Term { generation: 0, fence: Fence(1), realm: 0, attempt: 0 };

/// SHA-256.
pub type Checksum = [u8; 32];

pub fn checksum(bytes: &[u8]) -> Checksum {
    let mut checksum = Checksum::default();
    checksum.copy_from_slice(digest(&SHA256, bytes).as_ref());
    checksum
}

/// Each request is atomic. Any may fail, and may take effect all the same, at any later time.
pub trait Row: Send + Sync {
    fn head(&self) -> impl Reply<Option<Head>>;
    /// The row with its state, which takes up about `bytes`.
    fn read(&self, bytes: usize) -> impl Reply<Option<(Head, Frames)>>;
    /// The row as the claim has left it, or `None` if it was not as the claim expects.
    fn claim(&self, claim: Claim) -> impl Reply<Option<Head>>;
    /// `None` if the claim is another, a later save is there, or a patch's base is not.
    fn write(&self, write: Write) -> impl Reply<Option<Written>>;
    /// Sets or clears the marker, unless a request with a higher number has. False if the claim is another.
    fn mark(&self, term: Term, number: i64, is_marked: bool) -> impl Reply<bool>;
    /// Notes that the owner of `term`, present or past, had more than it saved.
    fn leave_marked(&self, term: Term) -> impl Reply<()>;
    /// Deletes the state and the history, and leaves a tombstone. False if the claim is another.
    fn bury(&self, term: Term, at: Timestamp) -> impl Reply<bool>;
    /// Deletes the row if it has this claim and no state.
    fn erase(&self, term: Term) -> impl Reply<()>;
    /// Copies the state into the history, if the row has this claim.
    fn archive(&self, term: Term, occasion: Occasion, bytes: usize) -> impl Reply<()>;
    fn entries(&self) -> impl Reply<Vec<Entry>>;
    fn discard(&self, entries: Vec<Entry>) -> impl Reply<()>;
    fn key(&self) -> &str;
    /// What people know the row by.
    fn describe(&self) -> String;
}

pub trait Reply<T>: Future<Output = Result<T, StoreError>> + Send {}

impl<T, F: Future<Output = Result<T, StoreError>> + Send> Reply<T> for F {}

/// A row without its state.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    pub claim: Term,
    pub claimed_at: Timestamp,
    /// There was a claim at another fence before this one.
    pub had_owner: bool,
    /// The realms of the pools that have lost the session to another.
    pub displaced: Vec<u32>,
    /// The present owner's marker.
    pub is_marked: bool,
    /// The last owner that has left its marker behind.
    pub left_marked: Option<Term>,
    pub save: Option<Stamp>,
}

/// Who wrote the newest save, and when.
#[derive(Clone, Debug, PartialEq)]
pub struct Stamp {
    pub by: Term,
    /// Owners number their saves from 1. What a command or a removal writes has 0.
    pub number: i64,
    pub at: Timestamp,
    /// `None` for a tombstone.
    pub state: Option<Measures>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Measures {
    pub size: u64,
    pub checksum: Checksum,
    pub whole: Whole,
    /// The length of the patch's frame, or 0.
    pub patch_bytes: usize,
}

/// The last state that was saved whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Whole {
    pub at: Timestamp,
    pub checksum: Checksum,
    /// The length of its frame.
    pub bytes: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Frames {
    pub whole: Bytes,
    pub patch: Option<Bytes>,
}

#[derive(Clone, Debug)]
pub struct Claim {
    /// The claim to replace. `None` to make the row.
    pub from: Option<Term>,
    pub to: Term,
    pub had_owner: bool,
    /// The realm of a pool that loses the session by this.
    pub displaces: Option<u32>,
    /// It does not hold while the present owner has its marker.
    pub waits: bool,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub term: Term,
    pub number: i64,
    pub at: Timestamp,
    pub size: u64,
    pub checksum: Checksum,
    pub frame: Bytes,
    /// If the frame is a patch: the checksum of the whole state that it is made against.
    pub base: Option<Checksum>,
    /// It clears its owner's marker.
    pub is_last: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Written {
    pub left_marked: Option<Term>,
}

impl Head {
    pub fn state(&self) -> Option<&Measures> {
        self.save.as_ref()?.state.as_ref()
    }

    /// How much the state takes up in the row.
    pub fn stored_bytes(&self) -> usize {
        self.state().map_or(0, |state| state.whole.bytes + state.patch_bytes)
    }

    pub fn saved_by(&self) -> Option<Term> {
        self.save.as_ref().map(|save| save.by)
    }

    /// Whether a past owner had more than the newest save has.
    pub fn shows_a_loss(&self) -> bool {
        self.left_marked.is_some() && self.left_marked >= self.saved_by()
    }

    /// Whether the newest save may have something that a state with this basis lacks.
    pub fn is_ahead_of(&self, basis: Basis) -> bool {
        let Some(Stamp { by, number, state, .. }) = &self.save else { return false };
        // What was copied here before any owner came gives way to a state that is moved in from the
        // old store, though a removal does not. This store's own owners have later generations.
        if *by == (Term { attempt: by.attempt, ..FIRST }) {
            return state.is_none() && basis.generation == FIRST.generation;
        }
        let (realm, attempt) = basis.claim.unwrap_or((u32::MAX, u32::MAX));
        let is_later =
            *by > Term { generation: basis.generation, fence: basis.fence, realm, attempt };
        // An imposed save may lie below the fence of an owner that never reached the store.
        let is_unheard_of = basis.last_claim().is_some_and(|last| {
            *number == 0 && (by.generation, (by.fence, by.attempt)) > (basis.generation, last)
        });
        is_later || is_unheard_of
    }
}

impl Claim {
    /// The claim of an owner that has found `head`, if it may have the session. `least` has its
    /// fence and realm, and the lowest generation and attempt that it may use.
    pub fn of_owner(head: Option<&Head>, least: Term, waits: bool) -> Result<Self, StoreError> {
        let mut claim = Self { from: None, to: least, had_owner: false, displaces: None, waits };
        let Some(head) = head else { return Ok(claim) };
        let last = head.claim;
        claim.from = Some(last);
        claim.had_owner = head.had_owner || (last.fence, last.realm) != (least.fence, least.realm);
        if last.realm == least.realm {
            if last.fence > least.fence {
                return Err(StoreError::Outranked);
            }
            claim.to.generation = last.generation;
            if last.fence == least.fence {
                claim.to.attempt = least.attempt.max(last.attempt.saturating_add(1));
            }
        } else if head.displaced.contains(&least.realm) {
            return Err(StoreError::Taken);
        } else {
            // Another pool's fences say nothing about this one's.
            claim.to.generation = least.generation.max(last.generation.saturating_add(1));
            claim.displaces = Some(last.realm);
        }
        Ok(claim)
    }

    /// A claim that deposes the present owner, and that the next fence outranks.
    pub fn overruling(head: Option<&Head>) -> Self {
        let from = head.map(|head| head.claim);
        let last = from.unwrap_or(FIRST);
        let to = Term { attempt: last.attempt.saturating_add(1), ..last };
        let had_owner = head.is_some_and(|head| head.had_owner);
        Self { from, to, had_owner, displaces: None, waits: false }
    }
}

impl Frames {
    /// The state, if it is the one that was saved. An error completes the sentence "the save …".
    pub async fn open(self, size: u64, expected: Checksum) -> Result<Bytes, String> {
        let work = move || {
            let whole =
                patch::expand(&self.whole, &[]).map_err(|it| format!("is damaged: {it}"))?;
            let Some(patch) = &self.patch else {
                return verified(whole, expected).ok_or("is damaged: its checksum is wrong".into());
            };
            let state = patch::expand(patch, &whole)
                .map_err(|flaw| format!("is damaged: its patch cannot be applied: {flaw}"))?;
            verified(state, expected)
                .ok_or("is damaged: with its patch, its checksum is wrong".into())
        };
        patch::compute(size as usize, work).await
    }
}

fn verified(state: Bytes, expected: Checksum) -> Option<Bytes> {
    (checksum(&state) == expected).then_some(state)
}

/// The newest save of a row that has just been seen to have `seen`, with the row as it is now.
pub async fn newest(row: &impl Row, seen: Head) -> Result<(Head, Option<Bytes>), StoreError> {
    if seen.state().is_none() {
        return Ok((seen, None));
    }
    let (head, frames) = row.read(seen.stored_bytes()).await?.ok_or_else(unsettled)?;
    let Some(state) = head.state() else { return Ok((head, None)) };
    let state = frames.open(state.size, state.checksum).await;
    Ok((head, Some(state.map_err(|flaw| StoreError::Damaged { name: row.describe(), flaw })?)))
}

pub fn unsettled() -> StoreError {
    StoreError::Unavailable("other claims keep getting in the way".to_owned())
}
