//! What `sojourn saved` does to a pool's sessions, in any kind of store.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;

use super::StoreError;
use super::backend::{Backend, Place, Record};
pub use super::backend::{Contents, Found, Summary, Survey, Version};
use super::history;
use super::keeper::Header;

const TRIES: u32 = 3;
const PAUSE: Duration = Duration::from_millis(200);

/// A pool's sessions in a store.
pub struct SavedPool {
    backend: Arc<dyn Backend>,
    namespace: String,
    pool: String,
}

/// What copying a session has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Copied {
    /// The destination has its state now.
    Written,
    /// It had that already.
    Same,
    /// It has a later state, or has removed the session since, and was left as it was.
    Superseded,
    /// The source has removed the session, and the destination still has an earlier state.
    Outlived,
    /// The source has no state to copy.
    Nothing,
}

/// Makes a request again after a failure that may pass, as when a save was replaced while it was read.
async fn retrying<T, F>(request: impl Fn() -> F) -> Result<T, StoreError>
where
    F: Future<Output = Result<T, StoreError>>,
{
    for tries in 1..TRIES {
        match request().await {
            Err(StoreError::Unavailable(_)) => {}
            outcome => return outcome,
        }
        tokio::time::sleep(PAUSE * tries).await;
    }
    request().await
}

/// Newest first. A save that is in the history too is there twice, and one of the two may be damaged.
async fn versions(record: &dyn Record) -> Result<Vec<Version>, StoreError> {
    let mut versions = record.versions().await?;
    versions.sort_by_key(|version| std::cmp::Reverse((version.saved_at, version.is_current)));
    Ok(versions)
}

/// The first of these that is not damaged, with its state. If all are, the first one's error.
async fn first_intact(
    record: &dyn Record,
    versions: &[Version],
) -> Result<Option<(Timestamp, Bytes)>, StoreError> {
    let mut damage = None;
    for version in versions {
        match record.read_version(version).await {
            Err(error @ StoreError::Damaged { .. }) => damage = damage.or(Some(error)),
            state => return Ok(Some((version.saved_at, state?))),
        }
    }
    damage.map_or(Ok(None), Err)
}

impl SavedPool {
    pub(super) fn new(backend: Arc<dyn Backend>, Place { namespace, pool }: Place<'_>) -> Self {
        Self { backend, namespace: namespace.to_owned(), pool: pool.to_owned() }
    }

    fn place(&self) -> Place<'_> {
        Place { namespace: &self.namespace, pool: &self.pool }
    }

    fn record(&self, key: &str) -> Box<dyn Record> {
        self.backend.record(self.place(), key)
    }

    /// Everything that the pool has, tombstones and leftovers included.
    pub async fn survey(&self) -> Result<Survey, StoreError> {
        retrying(|| self.backend.survey(self.place())).await
    }

    /// The state in a session's newest save.
    pub async fn newest(&self, key: &str) -> Result<Option<Bytes>, StoreError> {
        let record = self.record(key);
        Ok(retrying(|| record.newest()).await?.map(|(_, state)| state))
    }

    /// The states that a session has and has had, newest first.
    pub async fn history(&self, key: &str) -> Result<Vec<Version>, StoreError> {
        let record = self.record(key);
        let mut history = retrying(|| versions(&*record)).await?;
        history.dedup_by_key(|version| version.saved_at);
        Ok(history)
    }

    /// The last state that is kept from no later than `time`, and when it was taken.
    pub async fn state_at(
        &self,
        key: &str,
        time: Timestamp,
    ) -> Result<Option<(Timestamp, Bytes)>, StoreError> {
        let record = self.record(key);
        retrying(|| async {
            let mut versions = versions(&*record).await?;
            let chosen = versions.iter().map(|it| it.saved_at).find(|&saved_at| saved_at <= time);
            versions.retain(|version| Some(version.saved_at) == chosen);
            first_intact(&*record, &versions).await
        })
        .await
    }

    /// Makes `state` the session's newest save, and deposes its owner. Returns the time of the save
    /// that this has replaced, which is in the history.
    pub async fn put(&self, key: &str, state: Bytes) -> Result<Option<Timestamp>, StoreError> {
        let record = self.record(key);
        let header = Header::now(key);
        retrying(|| record.impose(&header, state.clone(), false)).await?;
        // The owner may have saved after the time in the header, before it was deposed.
        let own = history::to_microsecond(header.saved_at);
        let entries = retrying(|| record.entries()).await?;
        Ok(entries.iter().map(|entry| entry.saved_at).filter(|&time| time != own).max())
    }

    /// Removes a session with its history, and says whether it had a save.
    pub async fn forget(&self, key: &str) -> Result<bool, StoreError> {
        let record = self.record(key);
        let summary = retrying(|| record.summary()).await?;
        let had_a_save = summary.is_some_and(|it| matches!(it.contents, Contents::State { .. }));
        let tombstone = Header::now(key);
        // A try whose answer was lost leaves the next one nothing to find.
        Ok(retrying(|| record.forget(&tombstone, None)).await? || had_a_save)
    }

    /// Goes back to the last intact save before the newest, and says whether there was a newest. If
    /// that is damaged and the history has an intact copy of it, nothing has to be given up.
    pub async fn forget_newest(&self, key: &str) -> Result<bool, StoreError> {
        let record = self.record(key);
        let mut others = retrying(|| versions(&*record)).await?;
        let Some(index) = others.iter().position(|it| it.is_current) else { return Ok(false) };
        let current = others.remove(index);
        match retrying(|| record.read_version(&current)).await {
            Ok(_) => others.retain(|other| other.saved_at < current.saved_at),
            Err(StoreError::Damaged { .. }) => {}
            Err(error) => return Err(error),
        }
        let (saved_at, state) = match retrying(|| first_intact(&*record, &others)).await {
            Ok(Some(found)) => found,
            Ok(None) | Err(StoreError::Damaged { .. }) => {
                return Err(StoreError::Unusable(format!(
                    "{key:?} has no earlier save to go back to, so its last copy was left alone. To remove that too, forget the whole session"
                )));
            }
            Err(error) => return Err(error),
        };
        let is_earlier = saved_at < current.saved_at;
        let was_marked = retrying(|| record.summary()).await?.is_some_and(|it| it.is_marked);
        let header = Header { saved_at, ..Header::now(key) };
        retrying(|| record.impose(&header, state.clone(), is_earlier || was_marked)).await?;
        if is_earlier {
            retrying(|| record.delete_version(&current)).await?;
        }
        Ok(true)
    }

    /// Lets the pools that have lost a session take it again, and says whether there were any.
    pub async fn unlock(&self, key: &str) -> Result<bool, StoreError> {
        let record = self.record(key);
        retrying(|| record.unlock()).await
    }

    /// Gives this pool the newest state of a session in another store, unless it has a later one.
    pub async fn copy(&self, source: &Found, overwrites: bool) -> Result<Copied, StoreError> {
        retrying(|| self.try_copy(source, overwrites)).await
    }

    async fn try_copy(&self, source: &Found, overwrites: bool) -> Result<Copied, StoreError> {
        let Summary { key, name, contents, is_marked, .. } = &source.summary;
        let key = match (key, contents) {
            (_, Contents::Nothing) => return Ok(Copied::Nothing),
            (Some(key), _) => key,
            (None, _) => {
                let flaw = "is damaged: it does not say whose it is".to_owned();
                return Err(StoreError::Damaged { name: name.clone(), flaw });
            }
        };
        let record = self.record(key);
        let own = record.summary().await?;
        let own_time = match own.as_ref().map(|own| own.contents) {
            Some(Contents::State { saved_at, .. }) => saved_at.map(history::to_microsecond),
            Some(Contents::Removed(time)) => Some(time),
            Some(Contents::Nothing) | None => None,
        };
        let has_state =
            own.as_ref().is_some_and(|it| matches!(it.contents, Contents::State { .. }));
        if let Contents::Removed(time) = *contents {
            let is_outlived = has_state && own_time < Some(time);
            return Ok(if is_outlived { Copied::Outlived } else { Copied::Nothing });
        }
        let Some((saved_at, state)) = source.record.newest().await? else {
            return Ok(Copied::Nothing);
        };
        let is_same = match record.newest().await {
            Err(StoreError::Damaged { .. }) => false,
            newest => newest?.is_some_and(|(_, own)| own == state),
        };
        let is_later = own_time > Some(saved_at);
        if is_same && (is_later || own.is_some_and(|own| own.is_marked == *is_marked)) {
            return Ok(Copied::Same);
        }
        if is_later && !overwrites {
            return Ok(Copied::Superseded);
        }
        // A state that replaces a later one is a new save, so that the history stays in order.
        let header = Header::now(key);
        let header = if is_later { header } else { Header { saved_at, ..header } };
        record.impose(&header, state, *is_marked).await.map(|()| Copied::Written)
    }
}

impl Found {
    /// Removes the session, or what is left of it, and says whether it did. One that has been used
    /// since it was found is left alone.
    pub async fn remove(&self) -> Result<bool, StoreError> {
        let Summary { key, contents, last_claim, .. } = &self.summary;
        let now = retrying(|| self.record.summary()).await?;
        if now.is_none_or(|now| (now.contents, now.last_claim) != (*contents, *last_claim)) {
            return Ok(false);
        }
        if !matches!(contents, Contents::State { .. }) {
            return retrying(|| self.record.erase(*last_claim)).await.map(|()| true);
        }
        let tombstone = Header::now(key.as_deref().unwrap_or_default());
        match retrying(|| self.record.forget(&tombstone, *last_claim)).await {
            Err(StoreError::Outranked) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    /// Counts the earlier states that a host would thin out if it kept them for `keep`, and if it
    /// `deletes`, deletes them.
    pub async fn thin(&self, keep: Duration, deletes: bool) -> Result<usize, StoreError> {
        let Contents::State { saved_at: Some(newest), .. } = self.summary.contents else {
            return Ok(0);
        };
        let entries = retrying(|| self.record.entries()).await?;
        let surplus = history::surplus(entries, keep, newest, Timestamp::now());
        if deletes {
            retrying(|| self.record.discard(surplus.clone())).await?;
        }
        Ok(surplus.len())
    }

    /// Like [`SavedPool::unlock`].
    pub async fn unlock(&self) -> Result<bool, StoreError> {
        retrying(|| self.record.unlock()).await
    }
}
