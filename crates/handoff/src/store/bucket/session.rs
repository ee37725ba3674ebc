//! One session's objects in a bucket: its folder, and its history under a prefix of its own.

use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;
use object_store::ObjectMeta;
use object_store::path::Path;
use parking_lot::Mutex;

use super::objects::Objects;
use crate::store::StoreError;
use crate::store::cause::unavailable;
use crate::store::folder::Folder;
use crate::store::format;
use crate::store::history::{Entry, Occasion, to_microsecond};
use crate::store::keeper::Header;
use crate::store::layout::{Listing, Object};
use crate::store::patience::Patience;

pub struct BucketFolder {
    pub objects: Arc<Objects>,
    pub path: Path,
    pub history: Path,
    /// For this session's saves and copies, whose size and speed say nothing about another's.
    saves: Patience,
    copies: Patience,
    /// The save that was last read whole.
    pub last_read: Mutex<Option<Object>>,
}

/// What the first bytes of a save say, unchecked.
pub struct Peek {
    /// `None` if it is damaged.
    pub header: Option<Header>,
    /// From the header, or else when the object was written.
    pub saved_at: Timestamp,
    pub bytes: u64,
}

impl Peek {
    pub fn is_tombstone(&self) -> bool {
        self.header.as_ref().is_some_and(|header| header.removed)
    }
}

pub fn modified(meta: &ObjectMeta) -> Timestamp {
    Timestamp::from_microsecond(meta.last_modified.timestamp_micros()).unwrap_or(Timestamp::MAX)
}

pub fn listing_of(objects: &[ObjectMeta]) -> Listing {
    Listing::new(
        objects.iter().filter_map(|meta| Object::parse(meta.location.filename()?)).collect(),
    )
}

fn entry_name(Entry { saved_at, occasion }: Entry) -> String {
    let kind = match occasion {
        Occasion::Last => "last",
        Occasion::Interim => "interim",
    };
    format!("{}.{kind}", saved_at.strftime("%Y%m%dT%H%M%S%.6fZ"))
}

fn parse_entry(name: &str) -> Option<Entry> {
    let (time, occasion) = match name.rsplit_once('.')? {
        (time, "last") => (time, Occasion::Last),
        (time, "interim") => (time, Occasion::Interim),
        _ => return None,
    };
    Some(Entry { saved_at: time.parse().ok()?, occasion })
}

impl BucketFolder {
    pub fn new(objects: Arc<Objects>, path: Path, history: Path) -> Self {
        let [saves, copies] = Default::default();
        Self { objects, path, history, saves, copies, last_read: Mutex::default() }
    }

    pub fn path(&self, object: Object) -> Path {
        self.path.clone().join(object.to_string())
    }

    pub fn entry_path(&self, entry: Entry) -> Path {
        self.history.clone().join(entry_name(entry))
    }

    /// `None` if the save has gone.
    pub async fn peek(&self, save: Object) -> Result<Option<Peek>, StoreError> {
        Ok(self.objects.start(&self.path(save)).await?.map(|(start, meta)| {
            let header = format::peek(&start);
            let saved_at = header.as_ref().map_or_else(|| modified(&meta), |it| it.saved_at);
            Peek { header, saved_at: to_microsecond(saved_at), bytes: meta.size }
        }))
    }

    /// Copies a save of about `bytes` into the history, unless it is there.
    pub async fn archive(
        &self,
        save: Object,
        entry: Entry,
        bytes: usize,
    ) -> Result<(), StoreError> {
        let (from, to) = (self.path(save), self.entry_path(entry));
        if self.objects.head(&to).await?.is_some() {
            return Ok(());
        }
        // A removal writes its tombstone and then clears the history. So either it finds this copy,
        // or the look after the copy finds the tombstone. A copy that has failed may be there too.
        let copied = self.objects.copy(&from, &to, bytes, &self.copies).await;
        if self.is_removed(save).await? {
            self.objects.delete(vec![to, from]).await?;
        }
        copied.map(drop)
    }

    /// Whether a save is of a session that has been removed, perhaps before the save was written.
    async fn is_removed(&self, save: Object) -> Result<bool, StoreError> {
        let listing = self.list().await?;
        for later in listing.iter().filter(|it| it.is_imposed() && it.term > save.term) {
            if self.peek(later).await?.is_some_and(|peek| peek.is_tombstone()) {
                return Ok(true);
            }
        }
        // The tombstone may have gone. A later owner that only prunes takes a save with its claim,
        // and leaves one of its own.
        let was_pruned = !listing.has(save) && listing.saves().next().is_some();
        Ok(!listing.has(Object::claim(save.term)) && !was_pruned)
    }

    /// The entries of the history, each with its size.
    pub async fn list_history(&self) -> Result<Vec<(Entry, u64)>, StoreError> {
        let entry = |meta: &ObjectMeta| Some((parse_entry(meta.location.filename()?)?, meta.size));
        Ok(self.objects.list(&self.history).await?.iter().filter_map(entry).collect())
    }

    pub async fn list_entries(&self) -> Result<Vec<Entry>, StoreError> {
        Ok(self.list_history().await?.into_iter().map(|(entry, _)| entry).collect())
    }

    pub async fn delete_entries(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        self.objects.delete(entries.into_iter().map(|entry| self.entry_path(entry)).collect()).await
    }

    pub async fn clear_history(&self) -> Result<(), StoreError> {
        self.delete_entries(self.list_entries().await?).await
    }
}

/// A listing has to be of one moment. `object_store` looks each file up after reading its name, and
/// leaves out those that have gone by then.
fn list_files(folder: &std::path::Path) -> std::io::Result<Vec<Object>> {
    let entries = match std::fs::read_dir(folder) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let objects = entries.map(|entry| Ok(entry?.file_name().to_str().and_then(Object::parse)));
    objects.filter_map(Result::transpose).collect()
}

impl Folder for BucketFolder {
    async fn list(&self) -> Result<Listing, StoreError> {
        let Some(root) = &self.objects.root else {
            return Ok(listing_of(&self.objects.list(&self.path).await?));
        };
        let folder = root.join(self.path.as_ref());
        let files = tokio::task::spawn_blocking(move || list_files(&folder)).await;
        Ok(Listing::new(files.map_err(unavailable)?.map_err(unavailable)?))
    }

    async fn create(&self, object: Object, pieces: &[Bytes]) -> Result<bool, StoreError> {
        self.objects.create(&self.path(object), pieces, &self.saves).await
    }

    async fn get(&self, object: Object) -> Result<Bytes, StoreError> {
        *self.last_read.lock() = Some(object);
        self.objects.get(&self.path(object)).await
    }

    async fn delete(&self, objects: Vec<Object>) -> Result<(), StoreError> {
        self.objects.delete(objects.into_iter().map(|object| self.path(object)).collect()).await
    }

    fn describe(&self, object: Object) -> String {
        self.path(object).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_named_by_its_time() {
        let entry =
            Entry { saved_at: "2026-01-02T03:04:05.6Z".parse().unwrap(), occasion: Occasion::Last };
        assert_eq!(entry_name(entry), "20260102T030405.600000Z.last");
        assert_eq!(parse_entry(&entry_name(entry)), Some(entry));
    }
}
