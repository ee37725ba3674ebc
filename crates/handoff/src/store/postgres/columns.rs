//! How a session's row is spelled in the table, and read back from it.

use bytes::Bytes;
use tokio_postgres::types::FromSql;

use super::row::{Checksum, Frames, Head, Measures, Stamp, Whole};
use crate::store::StoreError;
use crate::store::layout::Term;
use crate::wire::Fence;

/// The columns that [`Columns::head`] reads. Taking a frame's length does not read the frame.
pub const HEAD: &str = "claim, claimed_at, had_owner, displaced, marked, left_marked, saved_by, \
    number, saved_at, size, checksum, whole_at, whole_checksum, \
    octet_length(whole) AS whole_bytes, octet_length(patch) AS patch_bytes";

/// Each part has a fixed width, so terms sort as their texts do.
pub fn spell(Term { generation, fence, realm, attempt }: Term) -> String {
    format!("{generation:010}-{fence:020}-{realm:08x}-{attempt:010}")
}

fn parse(text: &str) -> Option<Term> {
    let [generation, fence, realm, attempt] = text.split('-').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(Term {
        generation: generation.parse().ok()?,
        fence: Fence(fence.parse().ok()?),
        realm: u32::from_str_radix(realm, 16).ok()?,
        attempt: attempt.parse().ok()?,
    })
}

/// A row of an answer, and what to call it if it is damaged.
pub struct Columns<'a> {
    pub row: &'a tokio_postgres::Row,
    pub name: &'a (dyn Fn() -> String + Sync),
}

impl<'a> Columns<'a> {
    fn damaged(&self, column: &str) -> StoreError {
        let flaw = format!("is damaged: its column {column} cannot be read");
        StoreError::Damaged { name: (self.name)(), flaw }
    }

    pub fn get<T: FromSql<'a>>(&self, column: &str) -> Result<T, StoreError> {
        self.row.try_get(column).map_err(|_| self.damaged(column))
    }

    pub fn term(&self, column: &str) -> Result<Option<Term>, StoreError> {
        let text: Option<&str> = self.get(column)?;
        text.map(|text| parse(text).ok_or_else(|| self.damaged(column))).transpose()
    }

    /// One that is missing or of the wrong length matches no state, so that commands can still
    /// replace or remove such a save.
    pub fn checksum(&self, column: &str) -> Result<Checksum, StoreError> {
        let bytes: Option<&[u8]> = self.get(column)?;
        Ok(bytes.and_then(|bytes| bytes.try_into().ok()).unwrap_or_default())
    }

    pub fn size(&self) -> Result<u64, StoreError> {
        Ok(self.get::<i64>("size")?.unsigned_abs())
    }

    pub fn head(&self) -> Result<Head, StoreError> {
        let displaced: Vec<i64> = self.get("displaced")?;
        Ok(Head {
            claim: self.term("claim")?.ok_or_else(|| self.damaged("claim"))?,
            claimed_at: self.get("claimed_at")?,
            had_owner: self.get("had_owner")?,
            displaced: displaced.into_iter().filter_map(|realm| realm.try_into().ok()).collect(),
            is_marked: self.get("marked")?,
            left_marked: self.term("left_marked")?,
            save: self.term("saved_by")?.map(|by| self.stamp(by)).transpose()?,
        })
    }

    fn stamp(&self, by: Term) -> Result<Stamp, StoreError> {
        // Only a tombstone has no size. A state whose frame has gone is damaged, not removed.
        let is_state = self.get::<Option<i64>>("size")?.is_some();
        let state = if is_state { Some(self.measures()?) } else { None };
        Ok(Stamp { by, number: self.get("number")?, at: self.get("saved_at")?, state })
    }

    fn measures(&self) -> Result<Measures, StoreError> {
        let length = |column| self.get::<Option<i32>>(column).map(|it| it.unwrap_or(0) as usize);
        let whole = Whole {
            at: self.get("whole_at")?,
            checksum: self.checksum("whole_checksum")?,
            bytes: length("whole_bytes")?,
        };
        let patch_bytes = length("patch_bytes")?;
        Ok(Measures {
            size: self.size()?,
            checksum: self.checksum("checksum")?,
            whole,
            patch_bytes,
        })
    }

    pub fn frames(&self) -> Result<Frames, StoreError> {
        let frame = |column| self.get::<Option<Vec<u8>>>(column).map(|it| it.map(Bytes::from));
        Ok(Frames { whole: frame("whole")?.unwrap_or_default(), patch: frame("patch")? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_read_back_and_sort_as_their_texts_do() {
        let mut terms = Vec::new();
        for part in [0, 9, 10, 0xa0, 10_000, u32::MAX] {
            let least = Term { generation: 9, fence: Fence(9), realm: 9, attempt: 9 };
            terms.push(Term { generation: part, ..least });
            terms.push(Term { fence: Fence(u64::from(part) << 32), ..least });
            terms.push(Term { realm: part, ..least });
            terms.push(Term { attempt: part, ..least });
        }
        terms.sort();
        assert!(terms.iter().map(|&term| spell(term)).is_sorted());
        assert!(terms.iter().all(|&term| parse(&spell(term)) == Some(term)));
    }
}
