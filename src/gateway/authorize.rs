//! Asks the application whether a request may reach a key, and asks again when its answer runs out.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::body::Body;
use http::header::{self, HeaderName};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::time::{Instant, sleep, sleep_until};

use super::refusal::{Reason, Refusal};
use super::resumption::Ending;
use crate::handoff::relayed::{CONNECTION, RESUMED, UID};
use crate::relay::http::{self as relay, FENCE, KEY, SESSION};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER: usize = 64 << 10;
const MAX_IDLE_CONNECTIONS: usize = 256;
const SHORTEST_LEASE: Duration = Duration::from_secs(1);
const LONGEST_LEASE: Duration = Duration::from_hours(24 * 365);
/// The longest that a lease outlasts its time while the endpoint fails.
const GRACE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);

/// It follows no redirect and uses no proxy. One for plain HTTP needs no certificates in the image.
pub fn client(url: &reqwest::Url) -> reqwest::Result<reqwest::Client> {
    crate::net::choose_tls_provider();
    let builder = reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
        .timeout(TIMEOUT);
    if url.scheme() == "https" { builder } else { builder.tls_certs_only([]) }.build()
}

#[derive(Clone)]
pub struct Authorizer {
    url: reqwest::Url,
    client: reqwest::Client,
}

pub enum Verdict {
    Allowed(Grant),
    /// The application's own refusal, which is for the client.
    Denied(Response<Body>),
}

#[derive(Default)]
pub struct Grant {
    /// These are added to the request.
    pub headers: HeaderMap,
    /// These are set on the client.
    pub cookies: Vec<HeaderValue>,
    /// The Session gets this, if it has to be made.
    pub spec: Map<String, Value>,
    /// `None` if the grant holds for ever.
    pub lease: Option<Box<Lease>>,
}

/// A grant that holds for a time.
pub struct Lease {
    authorizer: Authorizer,
    question: HeaderMap,
    granted: Instant,
    length: Duration,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Answer {
    headers: BTreeMap<String, String>,
    spec: Map<String, Value>,
    /// In seconds.
    expires_in: Option<f64>,
}

impl Authorizer {
    pub fn new(url: reqwest::Url) -> reqwest::Result<Self> {
        Ok(Self { client: client(&url)?, url })
    }

    pub async fn ask(&self, request: &Parts, key: &str) -> Result<Verdict, Refusal> {
        self.send(&question(request, key)).await
    }

    async fn send(&self, question: &HeaderMap) -> Result<Verdict, Refusal> {
        self.try_send(question).await.map_err(|error| {
            tracing::warn!(cause = relay::root_cause(&*error), "the --authorize endpoint failed");
            Reason::CannotAuthorize
                .because("the request could not be authorized; the gateway's log says why")
        })
    }

    async fn try_send(&self, question: &HeaderMap) -> anyhow::Result<Verdict> {
        let request = self.client.get(self.url.clone()).headers(question.clone());
        let (mut head, body) = Response::from(request.send().await?).into_parts();
        let body = Limited::new(body, MAX_ANSWER).collect().await;
        let body = body.map_err(anyhow::Error::from_boxed)?.to_bytes();
        tracing::debug!(status = head.status.as_u16(), "the authorizer has answered");
        anyhow::ensure!(
            !head.status.is_server_error() && head.status >= StatusCode::OK,
            "it answered {}",
            head.status
        );
        if !head.status.is_success() {
            let mut refusal = Response::from_parts(head, body.into());
            relay::tidy_answer(&mut refusal);
            return Ok(Verdict::Denied(refusal));
        }
        let is_json = body.trim_ascii_start().starts_with(b"{");
        let answer: Answer =
            if is_json { serde_json::from_slice(&body)? } else { Answer::default() };
        let cookies = head.headers.get_all(header::SET_COOKIE).iter().cloned().collect();
        relay::remove_where(&mut head.headers, |name| !relay::is_sojourns(name));
        for (name, value) in answer.headers {
            head.headers.insert(HeaderName::try_from(name)?, HeaderValue::try_from(value)?);
        }
        relay::remove_where(&mut head.headers, |name| {
            [UID, SESSION, KEY, FENCE, CONNECTION, RESUMED, header::CONTENT_LENGTH].contains(name)
        });
        let lease = answer.expires_in.map(|seconds| Box::new(self.lease(question, seconds)));
        Ok(Verdict::Allowed(Grant { headers: head.headers, cookies, spec: answer.spec, lease }))
    }

    fn lease(&self, question: &HeaderMap, seconds: f64) -> Lease {
        let seconds = seconds.clamp(SHORTEST_LEASE.as_secs_f64(), LONGEST_LEASE.as_secs_f64());
        let copies = question.iter().map(|(name, value)| (name.clone(), relay::detach(value)));
        Lease {
            authorizer: self.clone(),
            question: copies.collect(),
            granted: Instant::now(),
            length: Duration::from_secs_f64(seconds),
        }
    }
}

/// The headers of the request to the authorizer.
fn question(request: &Parts, key: &str) -> HeaderMap {
    let mut headers = request.headers.clone();
    // Conditions and ranges are about the session's resource. The endpoint's framework would apply
    // them to its own answer.
    relay::remove_where(&mut headers, |name| {
        name.as_str().starts_with("if-")
            || matches!(
                name.as_str(),
                "host"
                    | "connection"
                    | "upgrade"
                    | "te"
                    | "trailer"
                    | "content-length"
                    | "content-range"
                    | "range"
                    | "accept-encoding"
            )
    });
    let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
    headers.insert(KEY, relay::encode(key));
    headers.insert("x-forwarded-method", relay::encode(request.method.as_str()));
    headers.insert("x-forwarded-uri", target.try_into().unwrap_or_else(|_| relay::encode(target)));
    headers
}

impl Lease {
    pub fn size(&self) -> usize {
        self.question.iter().map(|(name, value)| name.as_str().len() + value.len()).sum()
    }

    /// Renews the lease each time that it runs out, and ends when that fails.
    pub async fn until_revoked(mut self: Box<Self>) -> Ending {
        loop {
            let expiry = self.granted + self.length;
            sleep_until(expiry).await;
            match Box::pin(self.authorizer.send(&self.question)).await {
                Ok(Verdict::Allowed(Grant { lease: Some(next), .. })) => self = next,
                Ok(Verdict::Allowed(_)) => return std::future::pending().await,
                Ok(Verdict::Denied(_)) => return Ending::Revoked,
                Err(_) if expiry.elapsed() >= GRACE.min(self.length) => {
                    return Ending::CannotAuthorize;
                }
                Err(_) => sleep(RETRY.min(self.length)).await,
            }
        }
    }
}
