//! Saving in S3, Google Cloud Storage, Azure Blob Storage or a folder.

mod cloud;
mod objects;
mod owner;
mod record;
mod session;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::StreamExt;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectMeta, PutMode};

pub(super) use self::cloud::Cloud;
use self::objects::Objects;
use self::owner::BucketKeeper;
use self::session::BucketFolder;
use super::backend::{Backend, Found, Owner, Place, Record, Survey};
use super::cause::{explain, unavailable, unusable};
use super::keeper::{Answer, Keeper};
use super::patience::Patience;
use super::{StoreError, format};

/// The folder of all histories. No namespace has such a name, and released hosts never look there.
const HISTORY: &str = ".history";
const READS_AT_ONCE: usize = 16;
const TRIALS: usize = 3;

/// A bucket, and a prefix in it.
#[derive(Debug)]
pub(super) struct Bucket {
    url: String,
    objects: Arc<Objects>,
    prefix: Path,
}

impl Bucket {
    /// `place` is what follows the URL's scheme. It makes no request.
    pub fn in_cloud(cloud: Cloud, url: &str, place: &str) -> Result<Self, StoreError> {
        let prefix = Path::parse(place.split_once('/').unwrap_or_default().1);
        let prefix = prefix.map_err(|error| unusable(url, error))?;
        let client = cloud.client(url).map_err(|error| unusable(url, explain(&error)))?;
        Ok(Self { url: url.to_owned(), objects: Arc::new(Objects::new(client, None)), prefix })
    }

    pub fn on_disk(url: &str, root: PathBuf) -> Result<Self, StoreError> {
        std::fs::create_dir_all(&root).map_err(|error| unusable(url, error))?;
        let files =
            LocalFileSystem::new_with_prefix(&root).map_err(|error| unusable(url, error))?;
        let client = Arc::new(files.with_fsync(true).with_automatic_cleanup(true));
        let objects = Arc::new(Objects::new(client, Some(root)));
        Ok(Self { url: url.to_owned(), objects, prefix: Path::default() })
    }

    #[cfg(test)]
    pub fn over(client: Arc<dyn object_store::ObjectStore>) -> Self {
        let objects = Arc::new(Objects::new(client, None));
        Self { url: "test://".to_owned(), objects, prefix: "saves".into() }
    }

    /// Finds out whether the store honours conditional writes, and lists what has just been written.
    async fn trial(&self, patience: &Patience) -> Result<(), StoreError> {
        let folder = self.prefix.clone().join(format!(".trial-{:016x}", rand::random::<u64>()));
        let path = folder.clone().join("trial");
        self.objects.create(&path, &["trial".into()], patience).await?;
        let again = self.objects.client.put_opts(&path, "trial".into(), PutMode::Create.into());
        let again = patience.wait(0, again).await;
        let listed = self.objects.list(&folder).await;
        let deleted = self.objects.delete(vec![path]).await;
        let flaw = match again? {
            Ok(_) => {
                "it let an object be created twice, so it does not honour conditional writes (If-None-Match)"
            }
            Err(object_store::Error::AlreadyExists { .. }) => match listed?.len() {
                1 => return deleted,
                _ => "it does not list an object that has just been written",
            },
            Err(error) => return Err(unavailable(error)),
        };
        Err(unusable(&self.url, flaw))
    }

    /// The folders of a pool's sessions and of their histories. Each part of a path is escaped, so
    /// none can lead out of the prefix.
    fn pool(&self, Place { namespace, pool }: Place<'_>) -> [Path; 2] {
        [self.prefix.clone(), self.prefix.clone().join(HISTORY)]
            .map(|it| it.join(namespace).join(pool))
    }

    fn folder_named(&self, place: Place<'_>, name: &str) -> BucketFolder {
        let [path, history] = self.pool(place).map(|pool| pool.join(name));
        BucketFolder::new(self.objects.clone(), path, history)
    }

    pub fn folder(&self, place: Place<'_>, key: &str) -> BucketFolder {
        self.folder_named(place, &format::sha256(&[key.as_bytes()]))
    }

    async fn try_survey(&self, place: Place<'_>) -> Result<Survey, StoreError> {
        let name_of = |meta: &ObjectMeta| Some(meta.location.parent()?.filename()?.to_owned());
        let [sessions, histories] = self.pool(place);
        let mut folders = BTreeMap::<String, Vec<ObjectMeta>>::new();
        for meta in self.objects.list_below(&sessions).await? {
            if let Some(name) = name_of(&meta) {
                folders.entry(name).or_default().push(meta);
            }
        }
        // A released host that removes a session leaves its history.
        for name in self.objects.list_folders(&histories).await? {
            folders.entry(name).or_default();
        }
        let folders: Vec<_> = folders
            .into_iter()
            .map(|(name, objects)| (self.folder_named(place, &name), objects))
            .collect();
        let count = folders.len();
        let look = |(folder, objects): (BucketFolder, Vec<ObjectMeta>)| async move {
            let summary = folder.summarize(&objects).await?;
            Ok(Found { summary, record: Box::new(folder) })
        };
        let sessions = futures_util::stream::iter(folders).map(look).buffered(READS_AT_ONCE);
        Ok(Survey { count, sessions: sessions.boxed() })
    }
}

impl Backend for Bucket {
    fn check(&self) -> Answer<'_, ()> {
        Box::pin(async {
            let patience = Patience::default();
            for _ in 1..TRIALS {
                match self.trial(&patience).await {
                    Err(StoreError::Unavailable(_)) => {}
                    outcome => return outcome,
                }
            }
            self.trial(&patience).await
        })
    }

    fn keeper(&self, place: Place<'_>, key: &str, owner: Owner) -> Arc<dyn Keeper> {
        Arc::new(BucketKeeper::new(self.folder(place, key), owner))
    }

    fn record(&self, place: Place<'_>, key: &str) -> Box<dyn Record> {
        Box::new(self.folder(place, key))
    }

    fn survey<'a>(&'a self, place: Place<'a>) -> Answer<'a, Survey> {
        Box::pin(self.try_survey(place))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_key_pool_or_namespace_leads_out_of_the_prefix() {
        let bucket = Bucket::over(Arc::new(object_store::memory::InMemory::new()));
        for text in
            ["..", "../../other", "/", ".", "a/b", "%2e%2e", "\\..\\", "\0", "é", &"k".repeat(1024)]
        {
            let by_key = bucket.folder(Place { namespace: "team", pool: "rooms" }, text);
            for folder in [by_key, bucket.folder(Place { namespace: text, pool: text }, "key")] {
                for (path, length) in [(folder.path, 4), (folder.history, 5)] {
                    let parts: Vec<_> = path.as_ref().split('/').collect();
                    assert!(
                        parts.len() == length && parts[0] == "saves" && !parts.contains(&".."),
                        "{parts:?}"
                    );
                }
            }
        }
    }
}
