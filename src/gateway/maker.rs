//! Makes Sessions on first use.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::core::Request;
use kube::{Api, Resource};
use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use super::directory::{Listing, Stored};
use super::refusal::{Reason, Refusal};
use crate::api::session_name;

const API_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Maker {
    cluster: kube::Client,
    namespace: String,
    pool: String,
    idle_timeout: Option<Duration>,
    per_second: f64,
    /// How many may be made now, and when that was worked out.
    allowance: Mutex<(f64, Instant)>,
    /// So that many first requests for one key count, and cost, as one.
    attempts: Mutex<HashMap<String, Arc<OnceCell<()>>>>,
}

/// A request's share in the making of a Session. Keep it until the Session has been seen.
pub struct Attempt<'a> {
    maker: &'a Maker,
    key: &'a str,
    done: Option<Arc<OnceCell<()>>>,
    /// The Session's UID, if this very request made it.
    pub uid: Option<String>,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let mut attempts = self.maker.attempts.lock();
        if self.done.take().is_some_and(|done| {
            attempts.get(self.key).is_some_and(|latest| Arc::ptr_eq(latest, &done))
        }) {
            attempts.remove(self.key);
        }
    }
}

impl Maker {
    pub fn new(
        cluster: kube::Client,
        namespace: &str,
        pool: &str,
        idle_timeout: Option<Duration>,
        per_second: u32,
    ) -> Self {
        Self {
            cluster,
            namespace: namespace.to_owned(),
            pool: pool.to_owned(),
            idle_timeout,
            per_second: per_second.into(),
            allowance: Mutex::new((per_second.into(), Instant::now())),
            attempts: Mutex::default(),
        }
    }

    pub async fn make<'a>(
        &'a self,
        key: &'a str,
        spec: &Map<String, Value>,
    ) -> Result<Attempt<'a>, Refusal> {
        let done = self.attempts.lock().entry(key.to_owned()).or_default().clone();
        let mut attempt = Attempt { maker: self, key, done: Some(done.clone()), uid: None };
        done.get_or_try_init(async || self.create(key, spec).await.map(|uid| attempt.uid = uid))
            .await?;
        Ok(attempt)
    }

    /// `None` if another gateway got there first.
    async fn create(
        &self,
        key: &str,
        spec: &Map<String, Value>,
    ) -> Result<Option<String>, Refusal> {
        if !self.take_allowance() {
            let message = "sessions are being made faster than --max-new-sessions allows";
            return Err(Reason::TooManyNewSessions.because(message));
        }
        let mut spec = spec.clone();
        spec.extend([("pool".to_owned(), json!(self.pool)), ("key".to_owned(), json!(key))]);
        if let Some(idle) = self.idle_timeout {
            spec.entry("idleTimeout").or_insert_with(|| json!(kube::core::Duration::from(idle)));
        }
        let name = session_name(&self.pool, key);
        let session = json!({ "apiVersion": Stored::api_version(&()), "kind": "Session", "metadata": { "name": name }, "spec": spec });
        let request = Request::new(Stored::url_path(&(), Some(&self.namespace)))
            .create(&PostParams::default(), session.to_string().into());
        let create = async {
            self.cluster.request::<Stored>(request.map_err(kube::Error::BuildRequest)?).await
        };
        // The cause is for the log: a client has no business with the cluster's affairs.
        let (status, cause) = match timeout(API_TIMEOUT, create).await {
            Ok(Ok(made)) => return Ok(made.metadata.uid),
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => return Ok(None),
            Ok(Err(kube::Error::Api(status))) if matches!(status.code, 400 | 422) => {
                (StatusCode::BAD_GATEWAY, status.message)
            }
            Ok(Err(error)) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
            Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "no answer in time".to_owned()),
        };
        tracing::warn!(session = name, cause, "cannot create a Session");
        let message = "the session could not be made; the gateway's log says why";
        Err(Refusal { status, ..Reason::CannotCreate.because(message) })
    }

    fn take_allowance(&self) -> bool {
        let (allowance, then) = &mut *self.allowance.lock();
        let now = Instant::now();
        let earned = (now - std::mem::replace(then, now)).as_secs_f64() * self.per_second;
        *allowance = self.per_second.min(*allowance + earned);
        let allowed = *allowance >= 1.0;
        *allowance -= f64::from(allowed);
        allowed
    }

    /// Deletes a Session that never had a server, unless it has changed since `listing`.
    pub fn take_back(&self, listing: &Listing) {
        let sessions = Api::<Stored>::namespaced(self.cluster.clone(), &self.namespace);
        let name = listing.name.to_str().unwrap_or_default().to_owned();
        let preconditions =
            Some(Preconditions { resource_version: listing.version.clone(), uid: None });
        tokio::spawn(async move {
            sessions
                .delete(&name, &DeleteParams { preconditions, ..DeleteParams::default() })
                .await
                .is_ok()
        });
    }
}
