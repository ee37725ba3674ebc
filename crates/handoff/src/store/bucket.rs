//! A store's I/O, on S3, Google Cloud Storage, Azure Blob Storage or a folder.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, RetryConfig};

use super::StoreError;
use super::folder::{self, Folder, FolderKeeper};
use super::format::{self, Header};
use super::keeper::Keeper;
use super::layout::{Listing, Object};
use crate::wire::{Basis, PoolId};

/// Enough for a header with the longest key, all of it escaped.
const HEADER_BYTES: u64 = 8 << 10;
const READS_AT_ONCE: usize = 16;

/// A bucket, and a prefix in it, where sessions are saved.
#[derive(Clone, Debug)]
pub struct Store {
    objects: Arc<dyn ObjectStore>,
    prefix: Path,
    /// If the objects are files: the folder that has them.
    root: Option<PathBuf>,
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

fn unavailable(error: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(error.to_string())
}

impl Store {
    /// Opens `s3://BUCKET/PREFIX`, `gs://…`, `az://…` or `file:///FOLDER`, with the credentials that
    /// the environment has for that cloud. It makes no request.
    pub fn new(url: &str) -> Result<Self, StoreError> {
        let unusable = |cause: &dyn std::fmt::Display| {
            StoreError::Unusable(format!("cannot use the store {url}: {cause}"))
        };
        let wrong_form = || unusable(&"give s3://BUCKET/PREFIX, gs://…, az://… or file:///FOLDER");
        let (scheme, place) = url.split_once("://").ok_or_else(wrong_form)?;
        if scheme == "file" {
            let root = Some(PathBuf::from(place))
                .filter(|root| root.is_absolute())
                .ok_or_else(wrong_form)?;
            std::fs::create_dir_all(&root).map_err(|error| unusable(&error))?;
            let files =
                LocalFileSystem::new_with_prefix(&root).map_err(|error| unusable(&error))?;
            let objects = Arc::new(files.with_fsync(true).with_automatic_cleanup(true));
            return Ok(Self { objects, prefix: Path::default(), root: Some(root) });
        }
        // It fails only if the program has chosen a provider itself.
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but needs no C++ compiler"
        )]
        drop(rustls::crypto::ring::default_provider().install_default());
        // Whoever saves tries again, and says meanwhile that the session is not saved.
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(5),
            ..RetryConfig::default()
        };
        fn shared(objects: impl ObjectStore) -> Arc<dyn ObjectStore> {
            Arc::new(objects)
        }
        let objects = match scheme {
            "s3" => AmazonS3Builder::from_env().with_url(url).with_retry(retry).build().map(shared),
            "gs" => GoogleCloudStorageBuilder::from_env()
                .with_url(url)
                .with_retry(retry)
                .build()
                .map(shared),
            "az" => MicrosoftAzureBuilder::from_env()
                .with_url(url)
                .with_retry(retry)
                .build()
                .map(shared),
            _ => return Err(wrong_form()),
        };
        let prefix = Path::parse(place.split_once('/').unwrap_or_default().1);
        Ok(Self {
            objects: objects.map_err(|error| unusable(&error))?,
            prefix: prefix.map_err(|error| unusable(&error))?,
            root: None,
        })
    }

    /// Like [`new`](Self::new), and makes sure that the store honours conditional writes and lists
    /// what has just been written. A server should not start on one that does not.
    pub async fn open(url: &str) -> Result<Self, StoreError> {
        let store = Self::new(url)?;
        let folder = store.prefix.clone().join(format!(".trial-{:016x}", rand::random::<u64>()));
        let path = folder.clone().join("trial");
        let create = || store.objects.put_opts(&path, "trial".into(), PutMode::Create.into());
        create().await.map_err(unavailable)?;
        let (second, listed) =
            (create().await, store.objects.list_with_delimiter(Some(&folder)).await);
        let deleted = store.objects.delete(&path).await;
        let flaw = match second {
            Ok(_) => {
                "it let an object be created twice, so it does not honour conditional writes (If-None-Match)"
            }
            Err(object_store::Error::AlreadyExists { .. }) => {
                match listed.map_err(unavailable)?.objects.len() {
                    1 => return deleted.map(|()| store).map_err(unavailable),
                    _ => "it does not list an object that has just been written",
                }
            }
            Err(error) => return Err(unavailable(error)),
        };
        Err(StoreError::Unusable(format!("cannot use the store {url}: {flaw}")))
    }

    /// The sessions that a pool has in the store, in no order.
    pub async fn list(
        &self,
        namespace: &str,
        pool: &str,
    ) -> Result<impl Stream<Item = Result<SavedSession, StoreError>>, StoreError> {
        let mut folders = BTreeMap::<_, BTreeMap<_, _>>::new();
        let mut objects = self.objects.list(Some(&self.pool(namespace, pool)));
        while let Some(meta) = objects.try_next().await.map_err(unavailable)? {
            if let Some(object) = meta.location.filename().and_then(Object::parse) {
                folders.entry(meta.location.parent()).or_default().insert(object, meta.size);
            }
        }
        let newest = folders.into_iter().filter_map(|(folder, sizes)| {
            let save = Listing::new(sizes.keys().copied().collect()).saves().next()?;
            Some((folder?.join(save.to_string()), sizes[&save]))
        });
        let describe = async |(path, bytes): (Path, u64)| {
            let start = match bytes {
                0 => Bytes::new(),
                _ => match self.objects.get_range(&path, 0..bytes.min(HEADER_BYTES)).await {
                    Err(object_store::Error::NotFound { .. }) => return Ok(None),
                    start => start.map_err(unavailable)?,
                },
            };
            let header = format::peek(&start);
            if header.as_ref().is_some_and(|header| header.removed) {
                return Ok(None);
            }
            let (key, saved_at) = header.map(|it| (it.key, it.saved_at.to_string())).unzip();
            Ok(Some(SavedSession { key, saved_at, object: path.to_string(), bytes }))
        };
        let described = futures_util::stream::iter(newest).map(describe).buffered(READS_AT_ONCE);
        Ok(described.filter_map(async |session| session.transpose()))
    }

    /// The state in a session's newest save, if it has one.
    pub async fn export(
        &self,
        namespace: &str,
        pool: &str,
        key: &str,
    ) -> Result<Option<Bytes>, StoreError> {
        let folder = self.folder(namespace, pool, key);
        let Some(newest) = folder.list().await?.saves().next() else { return Ok(None) };
        let (header, state) = folder::read(&folder, newest).await?;
        Ok((!header.removed).then_some(state))
    }

    /// Removes a session, and says whether it had a save. A server that still has the session drops
    /// it at its next save.
    pub async fn forget(&self, namespace: &str, pool: &str, key: &str) -> Result<bool, StoreError> {
        folder::forget(&self.folder(namespace, pool, key), &Header::now(key)).await
    }

    /// Removes a session's newest save alone, so that the one before it counts, and says whether
    /// there was one.
    pub async fn forget_newest(
        &self,
        namespace: &str,
        pool: &str,
        key: &str,
    ) -> Result<bool, StoreError> {
        let folder = self.folder(namespace, pool, key);
        let Some(newest) = folder.list().await?.saves().next() else { return Ok(false) };
        // The next owner then reports that changes were lost.
        folder.create(Object { kind: super::layout::Kind::Changed, ..newest }, &[]).await?;
        folder.delete(vec![newest]).await.map(|()| true)
    }

    /// For one owner of a session. A state that has been moved to it has a `basis`.
    pub(super) fn keeper(&self, pool: &PoolId, key: &str, basis: Option<Basis>) -> Arc<dyn Keeper> {
        let realm = u32::from_str_radix(&format::sha256(&[pool.uid.as_bytes()])[..8], 16);
        let folder = self.folder(&pool.namespace, &pool.name, key);
        Arc::new(FolderKeeper::new(folder, realm.unwrap_or_default(), basis))
    }

    #[cfg(test)]
    pub(super) fn over(objects: impl ObjectStore) -> Self {
        Self { objects: Arc::new(objects), prefix: "saves".into(), root: None }
    }

    /// Each part of a path is escaped, so none can lead out of the prefix.
    fn pool(&self, namespace: &str, pool: &str) -> Path {
        self.prefix.clone().join(namespace).join(pool)
    }

    pub(super) fn folder(&self, namespace: &str, pool: &str, key: &str) -> BucketFolder {
        let path = self.pool(namespace, pool).join(format::sha256(&[key.as_bytes()]));
        let on_disk = self.root.as_ref().map(|root| root.join(path.as_ref()));
        BucketFolder { objects: self.objects.clone(), path, on_disk }
    }
}

#[derive(Clone)]
pub(super) struct BucketFolder {
    objects: Arc<dyn ObjectStore>,
    path: Path,
    on_disk: Option<PathBuf>,
}

impl BucketFolder {
    fn path(&self, object: Object) -> Path {
        self.path.clone().join(object.to_string())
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
        if let Some(folder) = self.on_disk.clone() {
            let files = tokio::task::spawn_blocking(move || list_files(&folder)).await;
            return Ok(Listing::new(files.map_err(unavailable)?.map_err(unavailable)?));
        }
        let listed =
            self.objects.list_with_delimiter(Some(&self.path)).await.map_err(unavailable)?;
        let objects =
            listed.objects.iter().filter_map(|meta| Object::parse(meta.location.filename()?));
        Ok(Listing::new(objects.collect()))
    }

    async fn create(&self, object: Object, pieces: &[Bytes]) -> Result<bool, StoreError> {
        let payload = pieces.iter().cloned().collect();
        match self.objects.put_opts(&self.path(object), payload, PutMode::Create.into()).await {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            Err(error) => Err(unavailable(error)),
        }
    }

    async fn get(&self, object: Object) -> Result<Bytes, StoreError> {
        let answer = self.objects.get(&self.path(object)).await.map_err(unavailable)?;
        answer.bytes().await.map_err(unavailable)
    }

    async fn delete(&self, objects: Vec<Object>) -> Result<(), StoreError> {
        let paths: Vec<_> = objects.into_iter().map(|object| Ok(self.path(object))).collect();
        let mut answers = self.objects.delete_stream(futures_util::stream::iter(paths).boxed());
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(unavailable(error)),
            }
        }
        Ok(())
    }

    fn describe(&self, object: Object) -> String {
        self.path(object).to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_key_pool_or_namespace_leads_out_of_the_prefix() {
        let store = Store::over(object_store::memory::InMemory::new());
        for text in
            ["..", "../../other", "/", ".", "a/b", "%2e%2e", "\\..\\", "\0", "é", &"k".repeat(1024)]
        {
            for folder in [store.folder("team", "rooms", text), store.folder(text, text, "key")] {
                let parts: Vec<_> = folder.path.as_ref().split('/').collect();
                assert!(
                    parts.len() == 4 && parts[0] == "saves" && !parts.contains(&".."),
                    "{parts:?}"
                );
            }
        }
    }
}
