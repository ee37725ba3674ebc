//! A session's folder and its history, as commands see them.

use bytes::Bytes;
use jiff::Timestamp;
use object_store::ObjectMeta;
use object_store::path::Path;

use super::session::{BucketFolder, listing_of, modified};
use crate::store::StoreError;
use crate::store::backend::{Contents, Record, Source, Summary, Version};
use crate::store::cause::unavailable;
use crate::store::folder::{self, Folder};
use crate::store::format;
use crate::store::history::{Entry, Occasion, to_microsecond};
use crate::store::keeper::{Answer, Header};
use crate::store::layout::{Kind, Listing, Object, Term};

/// How often to look at a folder whose saves are replaced faster than they can be read.
const LOOKS: usize = 8;

fn too_busy() -> StoreError {
    StoreError::Unavailable("the session's saves are replaced before they can be read".to_owned())
}

impl BucketFolder {
    /// From objects that were listed a while ago, or else from a new look.
    pub(super) async fn summarize(&self, objects: &[ObjectMeta]) -> Result<Summary, StoreError> {
        let used_at = objects.iter().map(modified).max().unwrap_or(Timestamp::UNIX_EPOCH);
        let mut listing = listing_of(objects);
        // A listing of files may have missed them.
        if listing.saves().next().is_none() {
            listing = self.list().await?;
        }
        for _ in 0..LOOKS {
            if let Some(summary) = self.describe_listing(&listing, used_at).await? {
                return Ok(summary);
            }
            listing = self.list().await?;
        }
        Err(too_busy())
    }

    /// `None` if the newest save has gone since.
    async fn describe_listing(
        &self,
        listing: &Listing,
        used_at: Timestamp,
    ) -> Result<Option<Summary>, StoreError> {
        let newest = listing.saves().next();
        let mut summary = Summary {
            key: None,
            name: newest.map_or_else(|| self.path.to_string(), |save| self.describe(save)),
            contents: Contents::Nothing,
            used_at,
            last_claim: listing.claims().next_back(),
            is_marked: listing.markers_since(newest).next().is_some(),
        };
        if let Some(save) = newest {
            let Some(peek) = self.peek(save).await? else { return Ok(None) };
            summary.contents = if peek.is_tombstone() {
                Contents::Removed(peek.saved_at)
            } else {
                let saved_at = peek.header.as_ref().map(|header| header.saved_at);
                Contents::State { saved_at, bytes: peek.bytes }
            };
            summary.key = peek.header.map(|header| header.key);
        }
        Ok(Some(summary))
    }

    async fn read_newest(&self) -> Result<Option<(Timestamp, Bytes)>, StoreError> {
        let Some(save) = self.list().await?.saves().next() else { return Ok(None) };
        let (header, state) = folder::read(self, save).await?;
        Ok((!header.removed).then(|| (to_microsecond(header.saved_at), state)))
    }

    async fn list_versions(&self) -> Result<Vec<Version>, StoreError> {
        let mut versions = Vec::new();
        let mut removed_at = Timestamp::MIN;
        let saves: Vec<_> = self.list().await?.saves().collect();
        for (index, save) in saves.into_iter().enumerate() {
            let is_current = index == 0;
            match self.peek(save).await? {
                None if is_current => return Err(too_busy()),
                None => {}
                Some(peek) if peek.is_tombstone() => {
                    removed_at = peek.saved_at;
                    break;
                }
                Some(peek) => {
                    let source = Source::Object(self.describe(save));
                    versions.push(Version {
                        saved_at: peek.saved_at,
                        bytes: peek.bytes,
                        is_current,
                        source,
                    });
                }
            }
        }
        // What a removal has not got to yet is removed all the same.
        if versions.is_empty() {
            return Ok(versions);
        }
        for (entry, bytes) in self.list_history().await? {
            if entry.saved_at > removed_at {
                let source = Source::Object(self.entry_path(entry).to_string());
                versions.push(Version {
                    saved_at: entry.saved_at,
                    bytes,
                    is_current: false,
                    source,
                });
            }
        }
        Ok(versions)
    }

    async fn archive_found(&self, save: Option<Object>) -> Result<(), StoreError> {
        if let Some(save) = save
            && let Some(peek) = self.peek(save).await?
            && !peek.is_tombstone()
        {
            let entry = Entry { saved_at: peek.saved_at, occasion: Occasion::Last };
            self.archive(save, entry, peek.bytes as usize).await?;
        }
        Ok(())
    }

    async fn put(
        &self,
        header: &Header,
        state: Bytes,
        is_incomplete: bool,
    ) -> Result<(), StoreError> {
        let replaced = self.list().await?.saves().next();
        self.archive_found(replaced).await?;
        folder::impose(self, header, state).await?;
        let saves: Vec<_> = self.list().await?.saves().skip_while(|it| !it.is_imposed()).collect();
        if is_incomplete && let Some(&imposed) = saves.first() {
            self.create(Object { kind: Kind::Changed, number: 1, ..imposed }, &[]).await?;
        }
        // The owner may have saved again before it was deposed.
        self.archive_found(saves.get(1).copied().filter(|&save| Some(save) != replaced)).await
    }
}

fn path_of(version: &Version) -> Result<Path, StoreError> {
    match &version.source {
        Source::Object(path) => Path::parse(path).map_err(unavailable),
        _ => Err(StoreError::Unusable("that save is in another store".to_owned())),
    }
}

impl Record for BucketFolder {
    fn summary(&self) -> Answer<'_, Option<Summary>> {
        Box::pin(async { self.summarize(&self.objects.list(&self.path).await?).await.map(Some) })
    }

    fn newest(&self) -> Answer<'_, Option<(Timestamp, Bytes)>> {
        Box::pin(self.read_newest())
    }

    fn versions(&self) -> Answer<'_, Vec<Version>> {
        Box::pin(self.list_versions())
    }

    fn read_version<'a>(&'a self, version: &'a Version) -> Answer<'a, Bytes> {
        Box::pin(async {
            let path = path_of(version)?;
            let damaged = |flaw| StoreError::Damaged { name: path.to_string(), flaw };
            Ok(format::decode(&self.objects.get(&path).await?).map_err(damaged)?.1)
        })
    }

    fn impose<'a>(
        &'a self,
        header: &'a Header,
        state: Bytes,
        is_incomplete: bool,
    ) -> Answer<'a, ()> {
        Box::pin(self.put(header, state, is_incomplete))
    }

    fn delete_version<'a>(&'a self, version: &'a Version) -> Answer<'a, ()> {
        Box::pin(async {
            let mut copies = self.list_versions().await?;
            copies.retain(|copy| copy.saved_at == version.saved_at && !copy.is_current);
            self.objects.delete(copies.iter().map(path_of).collect::<Result<_, _>>()?).await
        })
    }

    fn forget<'a>(&'a self, tombstone: &'a Header, last_claim: Option<Term>) -> Answer<'a, bool> {
        Box::pin(async move {
            let had_a_save = match last_claim {
                Some(_) => folder::bury(self, tombstone, last_claim).await.map(|_| true)?,
                None => folder::forget(self, tombstone).await?,
            };
            self.clear_history().await.map(|()| had_a_save)
        })
    }

    fn erase(&self, last_claim: Option<Term>) -> Answer<'_, ()> {
        Box::pin(async move {
            let listing = self.list().await?;
            if listing.claims().next_back() != last_claim {
                return Ok(());
            }
            self.clear_history().await?;
            match last_claim {
                Some(term) => folder::expire(self, term).await,
                // With no claim, nothing in the folder counts.
                None => self.delete(listing.iter().collect()).await,
            }
        })
    }

    fn unlock(&self) -> Answer<'_, bool> {
        Box::pin(folder::unlock(self))
    }

    fn entries(&self) -> Answer<'_, Vec<Entry>> {
        Box::pin(self.list_entries())
    }

    fn discard(&self, entries: Vec<Entry>) -> Answer<'_, ()> {
        Box::pin(self.delete_entries(entries))
    }
}
