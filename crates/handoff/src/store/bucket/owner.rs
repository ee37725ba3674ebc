//! An owner's dealings with a bucket: the folder's rules, and beside them the session's history.

use bytes::Bytes;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::session::BucketFolder;
use crate::store::StoreError;
use crate::store::backend::Owner;
use crate::store::folder::FolderKeeper;
use crate::store::history::{self, Entry, History, Occasion, Schedule, to_microsecond};
use crate::store::keeper::{Answer, Boxed, Header, Keeper, Loaded, Parting, Save, Saved};
use crate::store::layout::Object;
use crate::wire::{Basis, Fence};

pub(super) struct BucketKeeper {
    inner: FolderKeeper<BucketFolder>,
    schedule: Mutex<Schedule>,
    newest: Mutex<Option<Newest>>,
}

/// The last save that this owner has read or written.
#[derive(Clone, Copy)]
struct Newest {
    object: Object,
    saved_at: Timestamp,
    bytes: usize,
}

impl BucketKeeper {
    pub fn new(folder: BucketFolder, owner: Owner) -> Self {
        Self {
            inner: FolderKeeper::new(folder, owner.realm, owner.basis),
            schedule: Mutex::new(Schedule::new(owner.keep, Timestamp::now())),
            newest: Mutex::default(),
        }
    }

    fn note(&self, save: Option<Object>, header: &Header, bytes: usize) {
        let saved_at = to_microsecond(header.saved_at);
        *self.newest.lock() = save.map(|object| Newest { object, saved_at, bytes });
    }
}

impl History for BucketKeeper {
    async fn add(&self, occasion: Occasion) -> Result<(), StoreError> {
        let Some(Newest { object, saved_at, bytes }) = *self.newest.lock() else { return Ok(()) };
        self.inner.folder.archive(object, Entry { saved_at, occasion }, bytes).await
    }

    async fn entries(&self) -> Result<Vec<Entry>, StoreError> {
        self.inner.folder.list_entries().await
    }

    async fn discard(&self, entries: Vec<Entry>) -> Result<(), StoreError> {
        self.inner.folder.delete_entries(entries).await
    }
}

impl Keeper for BucketKeeper {
    fn load(&self, fence: Fence, waits: bool) -> Answer<'_, Option<Loaded>> {
        Box::pin(async move {
            let loaded = self.inner.load(fence, waits).await?;
            if let Some(Loaded { save: Some((header, state)), .. }) = &loaded {
                self.note(*self.inner.folder.last_read.lock(), header, state.len());
                self.schedule.lock().found(header.saved_at);
            }
            Ok(loaded)
        })
    }

    fn claim(&self, fence: Fence) -> Answer<'_, Basis> {
        self.inner.claim(fence)
    }

    fn save<'a>(&'a self, header: &'a Header, state: Bytes, save: Save) -> Answer<'a, Saved> {
        Box::pin(async move {
            // The save that is being replaced stays until it is pruned, so both can go on at once.
            let occasion = self.schedule.lock().before_save(Timestamp::now());
            let keeping = history::tend(self, &self.schedule, occasion);
            let ((), saved) = tokio::join!(biased; keeping, self.inner.save(header, state, save));
            if let Ok(Saved { written: Some(bytes), .. }) = saved {
                self.note(self.inner.newest(), header, bytes);
                self.schedule.lock().saved();
            }
            saved
        })
    }

    fn mark(&self) -> Answer<'_, ()> {
        self.inner.mark()
    }

    fn unmark(&self) -> Answer<'_, ()> {
        self.inner.unmark()
    }

    fn prune(&self) -> Boxed<'_, ()> {
        self.inner.prune()
    }

    fn remove<'a>(&'a self, tombstone: &'a Header) -> Answer<'a, ()> {
        Box::pin(async {
            self.inner.remove(tombstone).await?;
            self.inner.folder.clear_history().await
        })
    }

    fn close(&self, parting: Parting) -> Boxed<'_, ()> {
        Box::pin(async move {
            let occasion = self.schedule.lock().on_leaving();
            history::tend(self, &self.schedule, occasion).await;
            self.inner.close(parting).await;
        })
    }

    fn expire(&self) -> Boxed<'_, ()> {
        self.inner.expire()
    }
}
