//! Writes to a row that overrule its owner: removing the session, or giving it another state.
//!
//! Each claims the row first. After that no earlier owner can add to the row or to its history.

use bytes::Bytes;
use jiff::Timestamp;

use super::patch;
use super::row::{self, Claim, Head, Row, Write};
use crate::store::StoreError;
use crate::store::history::Occasion;
use crate::store::layout::Term;

pub const CLAIM_TRIES: usize = 32;

/// Makes `state` the newest save, and puts the one that it replaces into the history.
pub async fn impose(
    row: &impl Row,
    at: Timestamp,
    state: Bytes,
    is_incomplete: bool,
) -> Result<(), StoreError> {
    let size = state.len();
    let work = move || (row::checksum(&state), patch::compress(&state, &[]));
    let (checksum, frame) = patch::compute(size, work).await;
    let frame = frame?;
    for _ in 0..CLAIM_TRIES {
        let Some(head) = row.claim(Claim::overruling(row.head().await?.as_ref())).await? else {
            continue;
        };
        let term = head.claim;
        row.archive(term, Occasion::Last, head.stored_bytes()).await?;
        if is_incomplete {
            row.leave_marked(term).await?;
        }
        let (size, frame) = (size as u64, frame.clone());
        let write =
            Write { term, number: 0, at, size, checksum, frame, base: None, is_last: false };
        if row.write(write).await?.is_some() {
            return Ok(());
        }
    }
    Err(row::unsettled())
}

/// Leaves only a tombstone, and returns the row as it was just before, with the tombstone's claim.
/// An `owner` gives way to a later one.
pub async fn bury(
    row: &impl Row,
    at: Timestamp,
    owner: Option<Term>,
) -> Result<Option<Head>, StoreError> {
    for _ in 0..CLAIM_TRIES {
        let Some(seen) = row.head().await? else { return Ok(None) };
        if owner.is_some_and(|owner| owner != Term { attempt: owner.attempt, ..seen.claim }) {
            return Err(StoreError::Outranked);
        }
        if let Some(head) = row.claim(Claim::overruling(Some(&seen))).await?
            && row.bury(head.claim, at).await?
        {
            return Ok(Some(head));
        }
    }
    Err(row::unsettled())
}
