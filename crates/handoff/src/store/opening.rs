//! A store of any kind, as servers and programs open it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};

use super::backend::{Backend, Contents, Found, IfAbsent, Owner, Place};
use super::bucket::{Bucket, Cloud};
use super::cause::unusable;
use super::keeper::Keeper;
use super::postgres::Database;
use super::saved::SavedPool;
use super::{StoreError, format};
use crate::wire::{Basis, PoolId};

const FORMS: &str =
    "give postgres://USER@HOST/DATABASE, s3://BUCKET/PREFIX, gs://…, az://… or file:///FOLDER";
const A_DAY: Duration = Duration::from_hours(24);

/// Where sessions are saved: a PostgreSQL database, or a prefix in a bucket.
#[derive(Clone, Debug)]
pub struct Store {
    backend: Arc<dyn Backend>,
    keep: Duration,
    #[cfg(test)]
    objects: Option<Arc<dyn object_store::ObjectStore>>,
}

/// A session that a store has.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedSession {
    /// Its key. `None` if the save is too damaged to tell.
    pub key: Option<String>,
    /// When its state was taken, in the form of RFC 3339.
    pub saved_at: Option<String>,
    /// The name of its newest save.
    pub object: String,
    /// The size of that.
    pub bytes: u64,
}

impl Store {
    /// Opens `postgres://USER@HOST/DATABASE`, `s3://BUCKET/PREFIX`, `gs://…`, `az://…` or
    /// `file:///FOLDER`, with the credentials that the environment has for it. It makes no request.
    pub fn new(url: &str) -> Result<Self, StoreError> {
        Self::at(url, IfAbsent::Make)
    }

    /// Like [`new`](Self::new), but makes no folder and no tables. For `sojourn saved`.
    #[doc(hidden)]
    pub fn existing(url: &str) -> Result<Self, StoreError> {
        Self::at(url, IfAbsent::Refuse)
    }

    fn at(url: &str, if_absent: IfAbsent) -> Result<Self, StoreError> {
        let (scheme, place) = url.split_once("://").unwrap_or_default();
        let backend: Arc<dyn Backend> = match scheme {
            "postgres" | "postgresql" => Arc::new(Database::new(url, if_absent)?),
            "s3" => Arc::new(Bucket::in_cloud(Cloud::Amazon, url, place)?),
            "gs" => Arc::new(Bucket::in_cloud(Cloud::Google, url, place)?),
            "az" => Arc::new(Bucket::in_cloud(Cloud::Azure, url, place)?),
            "file" if Path::new(place).is_absolute() => {
                if if_absent == IfAbsent::Refuse && !Path::new(place).exists() {
                    return Err(unusable(url, "it has no saves, since there is no such folder"));
                }
                Arc::new(Bucket::on_disk(url, place.into())?)
            }
            _ => return Err(unusable(url, FORMS)),
        };
        Ok(Self {
            backend,
            keep: A_DAY,
            #[cfg(test)]
            objects: None,
        })
    }

    /// Like [`new`](Self::new), and makes sure that a server can rely on the store: that a bucket
    /// honours conditional writes and lists what has just been written, or that a database has
    /// Sojourn's tables and takes writes. A server should not start on one that does not.
    pub async fn open(url: &str) -> Result<Self, StoreError> {
        let store = Self::new(url)?;
        store.backend.check().await.map(|()| store)
    }

    /// Sets how long a session's earlier states are kept, which is a day unless this is called.
    /// With zero, none is added to the history.
    #[must_use]
    pub fn with_history(self, keep: Duration) -> Self {
        Self { keep, ..self }
    }

    /// The sessions that a pool has in the store, in no order.
    pub async fn list(
        &self,
        namespace: &str,
        pool: &str,
    ) -> Result<impl Stream<Item = Result<SavedSession, StoreError>>, StoreError> {
        let sessions = self.pool(namespace, pool).survey().await?.sessions;
        Ok(sessions.try_filter_map(|Found { summary, .. }| {
            std::future::ready(Ok(match summary.contents {
                Contents::State { saved_at, bytes } => {
                    let saved_at = saved_at.map(|time| time.to_string());
                    Some(SavedSession { key: summary.key, saved_at, object: summary.name, bytes })
                }
                Contents::Nothing | Contents::Removed(_) => None,
            }))
        }))
    }

    /// The state in a session's newest save, if it has one.
    pub async fn export(
        &self,
        namespace: &str,
        pool: &str,
        key: &str,
    ) -> Result<Option<Bytes>, StoreError> {
        self.pool(namespace, pool).newest(key).await
    }

    /// Removes a session with its history, and says whether it had a save. A server that still has
    /// the session drops it at its next save.
    pub async fn forget(&self, namespace: &str, pool: &str, key: &str) -> Result<bool, StoreError> {
        self.pool(namespace, pool).forget(key).await
    }

    /// Removes a session's newest save alone, so that the last intact one before it counts, and says
    /// whether the session had a save. If there is none to go back to, it fails and removes nothing.
    pub async fn forget_newest(
        &self,
        namespace: &str,
        pool: &str,
        key: &str,
    ) -> Result<bool, StoreError> {
        self.pool(namespace, pool).forget_newest(key).await
    }

    /// For `sojourn saved`, and no part of the public interface.
    #[doc(hidden)]
    pub fn pool(&self, namespace: &str, pool: &str) -> SavedPool {
        SavedPool::new(self.backend.clone(), Place { namespace, pool })
    }

    /// For one owner of a session. A state that has been moved to it has a `basis`.
    pub(super) fn keeper(&self, pool: &PoolId, key: &str, basis: Option<Basis>) -> Arc<dyn Keeper> {
        let realm = u32::from_str_radix(&format::sha256(&[pool.uid.as_bytes()])[..8], 16);
        let owner = Owner { realm: realm.unwrap_or_default(), basis, keep: self.keep };
        self.backend.keeper(Place { namespace: &pool.namespace, pool: &pool.name }, key, owner)
    }
}

#[cfg(test)]
impl Store {
    pub(super) fn over(objects: impl object_store::ObjectStore) -> Self {
        let objects = Arc::new(objects);
        Self {
            backend: Arc::new(Bucket::over(objects.clone())),
            keep: A_DAY,
            objects: Some(objects),
        }
    }

    /// Of a store that was made by [`over`](Self::over).
    pub(super) fn folder(
        &self,
        namespace: &str,
        pool: &str,
        key: &str,
    ) -> impl super::folder::Folder + use<> {
        Bucket::over(self.objects.clone().unwrap()).folder(Place { namespace, pool }, key)
    }
}
