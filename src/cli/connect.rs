//! Finds the cluster as kubectl does, and reads from it with errors that say what to do.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::Args;
use k8s_openapi::NamespaceResourceScope;
use kube::api::ListParams;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config, Resource};

use crate::api::keys;
use crate::control::records::Raw;
use crate::operator::cluster::ApiError;
use crate::operator::store::Record;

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
        let loaded = match &self.kubeconfig {
            Some(path) => {
                async {
                    Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await
                }
                .await
            }
            None => Config::from_kubeconfig(&options).await,
        };
        let in_cluster = || {
            Config::incluster().ok().filter(|_| self.kubeconfig.is_none() && self.context.is_none())
        };
        let mut config = loaded.or_else(|error| {
            in_cluster().ok_or_else(|| anyhow!("no usable kubeconfig ({error}): set KUBECONFIG, or pass --kubeconfig and --context"))
        })?;
        config.connect_timeout = Some(Duration::from_secs(5));
        Ok(config)
    }

    /// For a command that acts in one namespace.
    pub async fn open(&self) -> anyhow::Result<Remote> {
        let config = self.config().await?;
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        let url = config.cluster_url.to_string();
        Ok(Remote { client: client(config)?, namespace: Some(namespace), url })
    }
}

pub fn client(config: Config) -> anyhow::Result<Client> {
    Client::try_from(config).context("the kubeconfig's credentials cannot be used")
}

pub fn object_name(text: &str) -> Result<String, &'static str> {
    keys::is_object_name(text)
        .then(|| text.to_owned())
        .ok_or("a name has only lower-case letters, digits, dashes and dots")
}

pub struct Remote {
    client: Client,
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
