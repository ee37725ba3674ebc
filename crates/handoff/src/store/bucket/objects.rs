//! Requests to a bucket, each with a time limit and none believed too readily.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};

use crate::store::StoreError;
use crate::store::cause::unavailable;
use crate::store::patience::Patience;

/// Enough for a header with the longest key, all of it escaped.
const HEADER_BYTES: u64 = 8 << 10;

#[derive(Debug)]
pub struct Objects {
    pub client: Arc<dyn ObjectStore>,
    /// If the objects are files: the folder that has them. A write to a file cannot be given up, so
    /// those have no time limits.
    pub root: Option<PathBuf>,
    // A store may be slow at one kind of request and quick at the others.
    empty_puts: Patience,
    lists: Patience,
    gets: Patience,
    deletes: Patience,
}

/// `None` in place of the error that there is no such object.
fn if_there<T>(answer: object_store::Result<T>) -> Result<Option<T>, StoreError> {
    match answer {
        Err(Error::NotFound { .. }) => Ok(None),
        answer => answer.map(Some).map_err(unavailable),
    }
}

impl Objects {
    pub fn new(client: Arc<dyn ObjectStore>, root: Option<PathBuf>) -> Self {
        let [empty_puts, lists, gets, deletes] = Default::default();
        Self { client, root, empty_puts, lists, gets, deletes }
    }

    async fn once<F: Future>(
        &self,
        patience: &Patience,
        bytes: usize,
        request: F,
    ) -> Result<F::Output, StoreError> {
        if self.root.is_some() { Ok(request.await) } else { patience.wait(bytes, request).await }
    }

    async fn repeat<F: Future>(
        &self,
        patience: &Patience,
        request: impl Fn() -> F,
    ) -> Result<F::Output, StoreError> {
        if self.root.is_some() { Ok(request().await) } else { patience.repeat(request).await }
    }

    /// False if the object is seen to be there already. `patience` is for one that is not empty.
    pub async fn create(
        &self,
        path: &Path,
        pieces: &[Bytes],
        patience: &Patience,
    ) -> Result<bool, StoreError> {
        let bytes = pieces.iter().map(Bytes::len).sum();
        let patience = if bytes == 0 { &self.empty_puts } else { patience };
        let put =
            self.client.put_opts(path, pieces.iter().cloned().collect(), PutMode::Create.into());
        match self.once(patience, bytes, put).await? {
            Ok(_) => Ok(true),
            // Every 409 has this name, and S3 also sends one for a write that has stored nothing.
            Err(conflict @ Error::AlreadyExists { .. }) => match self.head(path).await? {
                Some(_) => Ok(false),
                None => {
                    Err(StoreError::Unavailable(format!("it stored nothing, and said: {conflict}")))
                }
            },
            Err(error) => Err(unavailable(error)),
        }
    }

    pub async fn head(&self, path: &Path) -> Result<Option<ObjectMeta>, StoreError> {
        if_there(self.repeat(&self.gets, || self.client.head(path)).await?)
    }

    pub async fn get(&self, path: &Path) -> Result<Bytes, StoreError> {
        let answer =
            self.repeat(&self.gets, || self.client.get(path)).await?.map_err(unavailable)?;
        self.body(answer).await
    }

    /// It may take any time, as long as it keeps coming.
    async fn body(&self, answer: object_store::GetResult) -> Result<Bytes, StoreError> {
        if self.root.is_some() {
            return answer.bytes().await.map_err(unavailable);
        }
        let mut body = Vec::new();
        let length = (answer.range.end - answer.range.start) as usize;
        body.try_reserve_exact(length).map_err(unavailable)?;
        let mut pieces = answer.into_stream();
        while let Some(piece) = self.gets.wait_for_more(pieces.next()).await? {
            body.extend_from_slice(&piece.map_err(unavailable)?);
        }
        Ok(body.into())
    }

    /// An object's first bytes.
    pub async fn start(&self, path: &Path) -> Result<Option<(Bytes, ObjectMeta)>, StoreError> {
        let options = GetOptions { range: Some((0..HEADER_BYTES).into()), ..GetOptions::default() };
        let answer =
            self.repeat(&self.gets, || self.client.get_opts(path, options.clone())).await?;
        match if_there(answer) {
            Ok(Some(answer)) => {
                let meta = answer.meta.clone();
                Ok(Some((self.body(answer).await?, meta)))
            }
            Ok(None) => Ok(None),
            // An empty object has no range to give.
            Err(error) => match self.head(path).await? {
                Some(meta) if meta.size > 0 => Err(error),
                empty => Ok(empty.map(|meta| (Bytes::new(), meta))),
            },
        }
    }

    /// The objects that are directly in a folder.
    pub async fn list(&self, folder: &Path) -> Result<Vec<ObjectMeta>, StoreError> {
        let listed =
            self.repeat(&self.lists, || self.client.list_with_delimiter(Some(folder))).await?;
        Ok(listed.map_err(unavailable)?.objects)
    }

    /// The names of the folders in a folder, which may be very many.
    pub async fn list_folders(&self, folder: &Path) -> Result<Vec<String>, StoreError> {
        // This reads every page before it answers, so it gets the time for a long download.
        let listed = self.client.list_with_delimiter(Some(folder));
        let listed = Patience::ample().wait(16 << 20, listed).await?.map_err(unavailable)?;
        Ok(listed.common_prefixes.iter().filter_map(|it| Some(it.filename()?.to_owned())).collect())
    }

    /// The objects anywhere below a folder, which may be very many.
    pub async fn list_below(&self, folder: &Path) -> Result<Vec<ObjectMeta>, StoreError> {
        let patience = Patience::ample();
        let mut listed = self.client.list(Some(folder));
        let mut all = Vec::new();
        while let Some(meta) = patience.wait_for_more(listed.next()).await? {
            all.push(meta.map_err(unavailable)?);
        }
        Ok(all)
    }

    /// Within the store, so that the bytes do not travel. False if there is nothing to copy.
    pub async fn copy(
        &self,
        from: &Path,
        to: &Path,
        bytes: usize,
        patience: &Patience,
    ) -> Result<bool, StoreError> {
        Ok(if_there(self.once(patience, bytes, self.client.copy(from, to)).await?)?.is_some())
    }

    /// In one request, if the store can. An object that is not there is no error.
    pub async fn delete(&self, paths: Vec<Path>) -> Result<(), StoreError> {
        let delete = || {
            let paths = futures_util::stream::iter(paths.clone()).map(Ok).boxed();
            self.client.delete_stream(paths).map(if_there).try_collect::<Vec<_>>()
        };
        self.repeat(&self.deletes, delete).await?.map(drop)
    }
}
