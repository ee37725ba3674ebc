//! Writes to a folder that overrule its owner: removing the session, or giving it another state.
//!
//! Such a write takes the last claim with the next attempt, and saves under that. So the owner
//! finds itself deposed, a copy that is being moved finds itself behind, and the next fence that
//! the operator gives out starts from that save.

use bytes::Bytes;

use super::{CLAIM_TRIES, Folder, read};
use crate::store::StoreError;
use crate::store::format::{self, Header};
use crate::store::layout::{Listing, Object, Term};
use crate::wire::Fence;

/// For a folder that has never had an owner.
const FIRST: Term = Term { generation: 0, fence: Fence(1), realm: 0, attempt: 0 };

/// Makes `state` the session's newest save, whoever owns it.
pub async fn impose(folder: &impl Folder, header: &Header, state: Bytes) -> Result<(), StoreError> {
    overrule(folder, header, state, None).await.map(drop)
}

/// Removes a session, and says whether it had a save.
pub async fn forget(folder: &impl Folder, tombstone: &Header) -> Result<bool, StoreError> {
    let listing = folder.list().await?;
    if listing.iter().next().is_none() {
        return Ok(false);
    }
    let had_a_save = match listing.saves().next() {
        Some(save) if save.is_imposed() => match read(folder, save).await {
            Ok((header, _)) => !header.removed,
            Err(StoreError::Damaged { .. }) => true,
            Err(error) => return Err(error),
        },
        newest => newest.is_some(),
    };
    bury(folder, tombstone, None).await.map(|_| had_a_save)
}

/// Lets the pools that have lost this folder take it over again, and says whether there were any.
pub async fn unlock(folder: &impl Folder) -> Result<bool, StoreError> {
    let displaced: Vec<_> = folder.list().await?.iter().filter(|it| it.is_displacement()).collect();
    let was_locked = !displaced.is_empty();
    folder.delete(displaced).await.map(|()| was_locked)
}

/// Deletes the tombstone of this term, after whatever has landed below it since.
pub async fn expire(folder: &impl Folder, tombstone: Term) -> Result<(), StoreError> {
    let listing = folder.list().await?;
    // Without it, the folder has been emptied, and what sorts below it may be a later session's.
    if !listing.has(Object::claim(tombstone)) {
        return Ok(());
    }
    let is_in_use = listing.claims().next_back() > Some(tombstone);
    let below =
        listing.iter().filter(|it| it.term < tombstone && !(is_in_use && it.is_displacement()));
    folder.delete(below.collect()).await?;
    folder.delete(listing.iter().filter(|object| object.term == tombstone).collect()).await
}

/// Stores a tombstone, and deletes all that came before. An `owner` gives way to a later one.
pub async fn bury(
    folder: &impl Folder,
    tombstone: &Header,
    owner: Option<Term>,
) -> Result<Term, StoreError> {
    let header = Header { removed: true, ..tombstone.clone() };
    let (term, listing) = overrule(folder, &header, Bytes::new(), owner).await?;
    let before = listing.iter().filter(|object| object.term < term && !object.is_displacement());
    folder.delete(before.collect()).await.map(|()| term)
}

/// Whether the newest save was put into a folder that had never had an owner, as by a copy from
/// another store. A state that is moved here from a server of that store is then the later one.
pub(super) async fn has_only_a_copy(
    folder: &impl Folder,
    listing: &Listing,
) -> Result<bool, StoreError> {
    match listing.saves().next().filter(|save| Term { attempt: 0, ..save.term } == FIRST) {
        Some(save) => Ok(!read(folder, save).await?.0.removed),
        None => Ok(false),
    }
}

async fn overrule(
    folder: &impl Folder,
    header: &Header,
    state: Bytes,
    owner: Option<Term>,
) -> Result<(Term, Listing), StoreError> {
    let mut listing = folder.list().await?;
    for _ in 0..CLAIM_TRIES {
        let last = listing.claims().next_back().unwrap_or(FIRST);
        if owner.is_some_and(|owner| owner != Term { attempt: owner.attempt, ..last }) {
            return Err(StoreError::Outranked);
        }
        let term = Term { attempt: last.attempt.saturating_add(1), ..last };
        let is_own = folder.create(Object::claim(term), &[]).await?;
        if is_own {
            folder.create(Object::imposed(term), &format::encode(header, state.clone())).await?;
        }
        // Whoever has claimed the folder meanwhile may have read the save before this one.
        listing = folder.list().await?;
        if is_own && listing.claims().next_back() == Some(term) {
            return Ok((term, listing));
        }
    }
    Err(StoreError::Unavailable("other claims keep getting in the way".to_owned()))
}
