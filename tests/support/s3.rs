//! A real S3 server, and a test's own part of one that can be made to fail.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{ObjectStore, ObjectStoreExt};
use tempfile::TempDir;
use tokio::sync::OnceCell;

use super::process::LastWill;
use super::{Process, Proxy, Space, http, loopback, tool, until, until_listening};

const CREDENTIALS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "tests"), ("AWS_SECRET_ACCESS_KEY", "not-a-secret")];

/// SeaweedFS, with the bucket `saves`.
pub struct S3 {
    pub process: Process,
    pub endpoint: String,
    _ports: Ports,
}

impl S3 {
    pub const URL: &str = "s3://saves/prefix";

    /// One for this test alone, which may stop it. A [`Bucket`] costs less.
    pub async fn start(space: &Space) -> Self {
        Self::start_in(&space.file("")).await
    }

    async fn shared() -> &'static Self {
        static SHARED: OnceCell<(S3, TempDir, LastWill)> = OnceCell::const_new();
        let start = async || {
            let folder = tempfile::Builder::new().prefix("sojourn-").tempdir().unwrap();
            let will = LastWill::new("sleep 1; rm -rf \"$1\"", folder.path());
            (Self::start_in(folder.path()).await, folder, will)
        };
        &SHARED.get_or_init(start).await.0
    }

    async fn start_in(folder: &Path) -> Self {
        let ip = loopback();
        let ports = Ports::reserve();
        let [master, volume, filer, s3] = [0, 1, 2, 3].map(|offset| ports.first + offset);
        std::fs::create_dir(folder.join("weed")).unwrap();
        let mut weed = tool("weed");
        weed.current_dir(folder.join("weed")).envs(CREDENTIALS).args([
            "server",
            "-dir=.",
            "-s3",
            "-master.telemetry=false",
            "-master.peers=none",
            "-master.volumeSizeLimitMB=256",
            "-volume.max=20",
            "-volume.minFreeSpace=0",
            &format!("-ip={ip}"),
            &format!("-ip.bind={ip}"),
            &format!("-master.port={master}"),
            &format!("-volume.port={volume}"),
            &format!("-filer.port={filer}"),
            &format!("-s3.port={s3}"),
        ]);
        let process = Process::start(&mut weed, &folder.join("weed.log"));
        let write = async || {
            http()
                .put(format!("http://{ip}:{filer}/buckets/saves/ready"))
                .body("x".repeat(9999))
                .send()
                .await
                .is_ok_and(|answer| answer.status().is_success())
        };
        until("SeaweedFS takes writes", write, |taken| *taken).await;
        until_listening((ip, s3)).await;
        Self { process, endpoint: format!("http://{ip}:{s3}"), _ports: ports }
    }

    /// For the processes that use it.
    pub fn environment(&self) -> Vec<(String, String)> {
        let mut variables = environment(&self.endpoint);
        variables.push(("AWS_TIMEOUT".to_owned(), "3s".to_owned()));
        variables
    }
}

fn environment(endpoint: &str) -> Vec<(String, String)> {
    let place = [("AWS_ENDPOINT", endpoint), ("AWS_ALLOW_HTTP", "true")];
    let variables = CREDENTIALS.into_iter().chain(place);
    variables.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
}

/// Four ports that no other SeaweedFS of these tests has, in any process. Its parts find each other
/// by Unix sockets that are named after their ports alone, so an address of its own is not enough.
struct Ports {
    first: u16,
    _lock: File,
}

impl Ports {
    fn reserve() -> Self {
        for first in (12_000..13_000).step_by(4) {
            // Another user's file cannot be opened, and that user's sockets could not be replaced.
            let Ok(lock) = File::create(format!("/tmp/seaweedfs-ports-{first}.lock")) else {
                continue;
            };
            if lock.try_lock().is_ok() {
                return Self { first, _lock: lock };
            }
        }
        panic!("no ports are left for SeaweedFS");
    }
}

/// A prefix on the S3 server that the tests share, behind a proxy that can make requests fail.
pub struct Bucket {
    pub proxy: Proxy,
    prefix: String,
    direct: AmazonS3,
}

impl Bucket {
    /// From now on the programs of `space` reach S3 through the proxy.
    pub async fn new(space: &mut Space) -> Self {
        let s3 = S3::shared().await;
        let proxy = Proxy::to(&s3.endpoint, (loopback(), 8333)).await;
        space.environment = environment(&format!("http://{}", proxy.address));
        let mut direct = AmazonS3Builder::new().with_bucket_name("saves");
        for (name, value) in environment(&s3.endpoint) {
            direct = direct.with_config(name.to_lowercase().parse().unwrap(), value);
        }
        Self { proxy, prefix: space.name.clone(), direct: direct.build().unwrap() }
    }

    /// For `sojourn host` and `sojourn saved`.
    pub fn flag(&self) -> String {
        format!("--store=s3://saves/{}", self.prefix)
    }

    /// Every object's name, asked for past the proxy.
    pub async fn names(&self) -> Vec<String> {
        let objects = self.direct.list(Some(&self.prefix.as_str().into()));
        objects.map_ok(|object| object.location.to_string()).try_collect().await.unwrap()
    }

    /// Every object's name and bytes.
    pub async fn objects(&self) -> BTreeMap<String, Bytes> {
        let mut objects = BTreeMap::new();
        for name in self.names().await {
            let read = async { self.direct.get(&name.as_str().into()).await?.bytes().await };
            match read.await {
                Err(object_store::Error::NotFound { .. }) => {}
                bytes => drop(objects.insert(name, bytes.unwrap())),
            }
        }
        objects
    }

    /// The names of the objects that have `text` among their bytes.
    pub async fn objects_with(&self, text: &str) -> Vec<String> {
        let mut objects = self.objects().await;
        objects.retain(|_, bytes| String::from_utf8_lossy(bytes).contains(text));
        objects.into_keys().collect()
    }

    /// Writes an object past the proxy.
    pub async fn put(&self, name: &str, bytes: Vec<u8>) {
        self.direct.put(&name.into(), bytes.into()).await.unwrap();
    }
}
