//! Finds the cluster as kubectl does, and reads from it with errors that say what to do.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use k8s_openapi::NamespaceResourceScope;
use kube::api::ListParams;
use kube::config::{KubeConfigOptions, Kubeconfig, KubeconfigError};
use kube::{Api, Client, Config, Resource};

use super::environment;
use crate::api::keys;
use crate::control::records::{Raw, SessionRecord};
use crate::operator::cache::Record;
use crate::operator::cluster::ApiError;

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct Connection {
    /// The namespace; for `run`, the only one to watch [default: the context's; for `run`, all]
    #[arg(short, long, global = true, value_parser = object_name)]
    pub namespace: Option<String>,
    /// The kubeconfig context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG, then ~/.kube/config, then the pod's service account]
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

impl Connection {
    pub async fn config(&self) -> anyhow::Result<Config> {
        let options =
            KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let loaded =
            async { Config::from_custom_kubeconfig(self.read_kubeconfig()?, &options).await }.await;
        let in_cluster = || {
            Config::incluster().ok().filter(|_| self.kubeconfig.is_none() && self.context.is_none())
        };
        let mut config = loaded.or_else(|error| {
            in_cluster().ok_or_else(|| anyhow!("no usable kubeconfig ({error}): set KUBECONFIG, or pass --kubeconfig and --context"))
        })?;
        environment::keep_proxy_off_loopback(&mut config);
        config.connect_timeout = Some(Duration::from_secs(5));
        Ok(config)
    }

    /// Files in `KUBECONFIG` that do not exist are passed over, as kubectl does.
    fn read_kubeconfig(&self) -> Result<Kubeconfig, KubeconfigError> {
        let listed = std::env::var_os("KUBECONFIG").unwrap_or_default();
        let mut files = std::env::split_paths(&listed).filter(|path| path.exists()).peekable();
        match &self.kubeconfig {
            Some(path) => Kubeconfig::read_from(path),
            None if files.peek().is_none() => Kubeconfig::read(),
            None => files.try_fold(Kubeconfig::default(), |merged, path| {
                merged.merge(Kubeconfig::read_from(path)?)
            }),
        }
    }

    /// For a command that acts in one namespace.
    pub async fn open(&self) -> anyhow::Result<Remote> {
        let config = self.config().await?;
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        let url = config.cluster_url.to_string();
        Ok(Remote { client: client(config)?, namespace: Some(namespace), url })
    }
}

fn client(config: Config) -> anyhow::Result<Client> {
    Client::try_from(config).context("the kubeconfig's credentials cannot be used")
}

pub fn object_name(text: &str) -> Result<String, &'static str> {
    keys::is_object_name(text)
        .then(|| text.to_owned())
        .ok_or("a name has only lower-case letters, digits, dashes and dots")
}

/// A name, bare or as kubectl prints it: `server/NAME`, `server.sojourn.dev/NAME` or `pod/NAME`.
pub fn name_of(kind: &'static str) -> impl Fn(&str) -> Result<String, &'static str> + Clone {
    move |text| {
        object_name(
            without_kind(text, kind)
                .or(without_kind(text, "pod").filter(|_| kind == "server"))
                .unwrap_or(text),
        )
    }
}

fn without_kind<'a>(text: &'a str, kind: &str) -> Option<&'a str> {
    let (given, name) = text.split_once('/')?;
    let given = given.strip_suffix(".sojourn.dev").unwrap_or(given);
    given.strip_suffix('s').unwrap_or(given).eq_ignore_ascii_case(kind).then_some(name)
}

/// One session, as a user names it.
#[derive(Args)]
pub struct WhichSession {
    /// The session's name, session/NAME, or its key
    #[arg(value_name = "SESSION")]
    text: String,
    /// The pool, if several have a session with this key
    #[arg(long, value_parser = name_of("serverpool"))]
    pool: Option<String>,
}

impl WhichSession {
    pub async fn find(&self, remote: &Remote) -> anyhow::Result<SessionRecord> {
        let in_pool =
            |session: &SessionRecord| self.pool.as_ref().is_none_or(|pool| **pool == *session.pool);
        let name = object_name(without_kind(&self.text, "session").unwrap_or(&self.text));
        let by_name = match name {
            Ok(name) => remote.get::<SessionRecord>(&name).await,
            Err(_) => Err(anyhow!(
                "a session with the key {:?} was not found: check the key, or choose another namespace with -n",
                self.text
            )),
        };
        if by_name.as_ref().is_ok_and(in_pool) {
            return by_name;
        }
        let escaped = self.text.replace('\\', "\\\\").replace(',', "\\,").replace('=', "\\=");
        let by_key =
            remote.list::<SessionRecord>(&format!("spec.key={escaped}")).await.unwrap_or_default();
        let mut found: Vec<_> =
            by_key.into_iter().map(|(_, session)| session).filter(in_pool).collect();
        let pools: Vec<_> = found.iter().map(|session| &*session.pool).collect();
        ensure!(
            pools.len() < 2,
            "the pools {} each have a session with this key: choose with --pool",
            pools.join(" and ")
        );
        found.pop().ok_or_else(|| {
            by_name.err().unwrap_or_else(|| anyhow!("that session is in another pool"))
        })
    }
}

#[derive(Clone)]
pub struct Remote {
    pub client: Client,
    /// `None` for all.
    pub namespace: Option<String>,
    url: String,
}

impl Remote {
    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(
        &self,
    ) -> Api<Raw<K>> {
        match &self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }

    pub async fn get<R: Record<Kind: Resource<Scope = NamespaceResourceScope>>>(
        &self,
        name: &str,
    ) -> anyhow::Result<R> {
        self.request(self.api::<R::Kind>().get(name)).await.map(R::from)
    }

    /// Each object that `fields` selects, with its namespace.
    pub async fn list<R: Record<Kind: Resource<Scope = NamespaceResourceScope>>>(
        &self,
        fields: &str,
    ) -> anyhow::Result<Vec<(String, R)>> {
        let api = self.api::<R::Kind>();
        let mut params = ListParams::default().fields(fields).limit(1000);
        let mut all = Vec::new();
        loop {
            let page = self.request(api.list(&params)).await?;
            all.extend(
                page.items
                    .into_iter()
                    .map(|raw| (raw.metadata.namespace.clone().unwrap_or_default(), R::from(raw))),
            );
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok(all);
            }
        }
    }

    pub async fn request<T>(
        &self,
        request: impl Future<Output = kube::Result<T>>,
    ) -> anyhow::Result<T> {
        let answer = tokio::time::timeout(TIMEOUT, request)
            .await
            .map_err(|_| ApiError::unanswered("no answer in time"));
        answer.and_then(|answer| Ok(answer?)).map_err(|error| match error.code {
            None => anyhow!("cannot reach the cluster at {} ({error}): check that it is up, and the right context", self.url),
            Some(401) => anyhow!("the API server does not accept these credentials: log in again, or check the kubeconfig"),
            Some(403) => anyhow!("too few rights: {error}. Ask for the view role to read, or edit to change"),
            Some(404) if error.message.contains(".sojourn.dev \"") => {
                anyhow!("{error} in the namespace {}: check the name, or choose another with -n", self.namespace.as_deref().unwrap_or_default())
            }
            Some(404) => anyhow!("Sojourn's CRDs are not installed in this cluster: run `sojourn crds | kubectl apply -f -`"),
            Some(_) => error.into(),
        })
    }
}
