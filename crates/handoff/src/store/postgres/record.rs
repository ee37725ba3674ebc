//! A session's row and its history, as commands see them.

use bytes::Bytes;
use jiff::Timestamp;

use super::imposing;
use super::row::{self, Frames, Head, Row};
use super::sql::SqlRow;
use crate::store::StoreError;
use crate::store::backend::{Contents, Record, Source, Summary, Version};
use crate::store::history::{Entry, Occasion};
use crate::store::keeper::{Answer, Header};
use crate::store::layout::Term;

pub fn summarize(row: &SqlRow, head: &Head) -> Summary {
    let contents = match (&head.save, head.state()) {
        (None, _) => Contents::Nothing,
        (Some(save), None) => Contents::Removed(save.at),
        (Some(save), Some(state)) => Contents::State { saved_at: Some(save.at), bytes: state.size },
    };
    Summary {
        key: Some(row.key().to_owned()),
        name: row.describe(),
        contents,
        used_at: head.save.as_ref().map_or(head.claimed_at, |save| save.at.max(head.claimed_at)),
        last_claim: Some(head.claim),
        is_marked: head.is_marked || head.shows_a_loss(),
    }
}

async fn versions(row: &SqlRow) -> Result<Vec<Version>, StoreError> {
    let version = |saved_at, bytes, source| Version {
        saved_at,
        bytes,
        is_current: source == Source::Row,
        source,
    };
    let mut versions = Vec::new();
    if let Some(save) = row.head().await?.and_then(|head| head.save)
        && let Some(state) = save.state
    {
        versions.push(version(save.at, state.size, Source::Row));
        if state.patch_bytes > 0 {
            versions.push(version(state.whole.at, row.whole_size().await?, Source::Whole));
        }
    }
    let history = row.history().await?.into_iter();
    versions.extend(history.map(|(entry, size)| version(entry.saved_at, size, Source::History)));
    Ok(versions)
}

async fn read(row: &SqlRow, version: &Version) -> Result<Bytes, StoreError> {
    let found = if version.source == Source::History {
        row.read_history(version.saved_at, version.bytes).await?
    } else {
        let found = row.read(version.bytes as usize).await?;
        found.and_then(|(head, frames)| {
            let state = head.state()?;
            if version.source == Source::Row && head.save.as_ref()?.at == version.saved_at {
                return Some((frames, state.checksum));
            }
            let whole = Frames { patch: None, ..frames };
            (state.whole.at == version.saved_at).then_some((whole, state.whole.checksum))
        })
    };
    let replaced = || StoreError::Unavailable("that save has just been replaced".to_owned());
    let (frames, checksum) = found.ok_or_else(replaced)?;
    let name = format!("{} at {}", row.describe(), version.saved_at);
    frames.open(version.bytes, checksum).await.map_err(|flaw| StoreError::Damaged { name, flaw })
}

impl Record for SqlRow {
    fn summary(&self) -> Answer<'_, Option<Summary>> {
        Box::pin(async { Ok(self.head().await?.map(|head| summarize(self, &head))) })
    }

    fn newest(&self) -> Answer<'_, Option<(Timestamp, Bytes)>> {
        Box::pin(async {
            let Some(head) = self.head().await? else { return Ok(None) };
            let (head, state) = row::newest(self, head).await?;
            Ok(head.save.map(|save| save.at).zip(state))
        })
    }

    fn versions(&self) -> Answer<'_, Vec<Version>> {
        Box::pin(versions(self))
    }

    fn read_version<'a>(&'a self, version: &'a Version) -> Answer<'a, Bytes> {
        Box::pin(read(self, version))
    }

    fn impose<'a>(
        &'a self,
        header: &'a Header,
        state: Bytes,
        is_incomplete: bool,
    ) -> Answer<'a, ()> {
        Box::pin(imposing::impose(self, header.saved_at, state, is_incomplete))
    }

    fn delete_version<'a>(&'a self, version: &'a Version) -> Answer<'a, ()> {
        let entry = Entry { saved_at: version.saved_at, occasion: Occasion::Last };
        Box::pin(Row::discard(self, vec![entry]))
    }

    fn forget<'a>(&'a self, tombstone: &'a Header, last_claim: Option<Term>) -> Answer<'a, bool> {
        Box::pin(async move {
            let before = imposing::bury(self, tombstone.saved_at, last_claim).await?;
            Ok(before.is_some_and(|head| head.state().is_some()))
        })
    }

    fn erase(&self, last_claim: Option<Term>) -> Answer<'_, ()> {
        Box::pin(async move {
            match last_claim {
                Some(term) => Row::erase(self, term).await,
                None => Ok(()),
            }
        })
    }

    fn unlock(&self) -> Answer<'_, bool> {
        Box::pin(self.clear_displaced())
    }

    fn entries(&self) -> Answer<'_, Vec<Entry>> {
        Box::pin(Row::entries(self))
    }

    fn discard(&self, entries: Vec<Entry>) -> Answer<'_, ()> {
        Box::pin(Row::discard(self, entries))
    }
}
