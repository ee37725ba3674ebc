//! Asks the application whether a request may reach a key.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::body::Body;
use http::header::{self, HeaderName};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::refusal::Refusal;
use crate::handoff::relayed::{CONNECTION, RESUMED, UID};
use crate::relay::http::{self as relay, FENCE, KEY, SESSION};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER: usize = 64 << 10;

/// It follows no redirect and uses no proxy. One for plain HTTP needs no certificates in the image.
pub fn client(url: &reqwest::Url) -> reqwest::Result<reqwest::Client> {
    crate::net::choose_tls_provider();
    let builder = reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .timeout(TIMEOUT);
    if url.scheme() == "https" { builder } else { builder.tls_certs_only([]) }.build()
}

pub struct Authorizer {
    url: reqwest::Url,
    client: reqwest::Client,
}

#[derive(Default)]
pub struct Grant {
    /// For the server.
    pub headers: HeaderMap,
    /// For the Session, if it has to be made.
    pub spec: Map<String, Value>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Answer {
    headers: BTreeMap<String, String>,
    spec: Map<String, Value>,
}

impl Authorizer {
    pub fn new(url: reqwest::Url) -> reqwest::Result<Self> {
        Ok(Self { client: client(&url)?, url })
    }

    /// The inner error is the application's own refusal, for the client.
    pub async fn ask(
        &self,
        request: &Parts,
        key: &str,
    ) -> Result<Result<Grant, Response<Body>>, Refusal> {
        self.try_ask(request, key).await.map_err(|error| {
            tracing::warn!(cause = relay::root_cause(&*error), "the --authorize endpoint failed");
            Refusal::unavailable(
                "CannotAuthorize",
                "the request could not be authorized; the gateway's log says why",
            )
        })
    }

    async fn try_ask(
        &self,
        request: &Parts,
        key: &str,
    ) -> anyhow::Result<Result<Grant, Response<Body>>> {
        let mut headers = request.headers.clone();
        relay::remove_where(&mut headers, |name| {
            matches!(
                name.as_str(),
                "host" | "connection" | "upgrade" | "content-length" | "accept-encoding"
            )
        });
        headers.insert(KEY, relay::encode(key));
        headers.insert("x-forwarded-method", request.method.as_str().try_into()?);
        headers.insert(
            "x-forwarded-uri",
            request.uri.path_and_query().map_or("/", |target| target.as_str()).try_into()?,
        );
        if let Some(host) = request.headers.get(header::HOST) {
            headers.insert("x-forwarded-host", host.clone());
        }
        let answer: Response<_> =
            self.client.get(self.url.clone()).headers(headers).send().await?.into();
        let (mut head, body) = answer.into_parts();
        let body = Limited::new(body, MAX_ANSWER)
            .collect()
            .await
            .map_err(anyhow::Error::from_boxed)?
            .to_bytes();
        anyhow::ensure!(
            !head.status.is_server_error() && head.status >= StatusCode::OK,
            "it answered {}",
            head.status
        );
        if !head.status.is_success() {
            let mut refusal = Response::from_parts(head, body.into());
            relay::tidy_answer(&mut refusal);
            return Ok(Err(refusal));
        }
        let answer: Answer = match body.trim_ascii_start().starts_with(b"{") {
            true => serde_json::from_slice(&body)?,
            false => Answer::default(),
        };
        relay::remove_where(&mut head.headers, |name| !relay::is_sojourns(name));
        for (name, value) in answer.headers {
            head.headers.insert(HeaderName::try_from(name)?, HeaderValue::try_from(value)?);
        }
        relay::remove_where(&mut head.headers, |name| {
            [UID, SESSION, KEY, FENCE, CONNECTION, RESUMED, header::CONTENT_LENGTH].contains(name)
        });
        Ok(Ok(Grant { headers: head.headers, spec: answer.spec }))
    }
}
