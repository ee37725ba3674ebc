//! Makes the protocol's calls. It follows no redirect and uses no proxy, so a call goes to the
//! address that it is given and nowhere else.

use std::error::Error as _;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::StateStream;
use super::wire::{
    CHANGES_PATH, Call, Changes, Inventory, PROVENANCE, Provenance, Refusal, SESSIONS_PATH, Verb,
};

const MAX_ANSWER: usize = 64 << 10;
/// Room for some 100,000 sessions on one server.
const MAX_INVENTORY: usize = 32 << 20;
const MAX_ID_LENGTH: usize = 64;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum CallError {
    #[error("refused with {}: {refusal}", status.as_u16())]
    Refused { status: StatusCode, refusal: Refusal },
    #[error("answered {0}")]
    Status(StatusCode),
    #[error("answered with something else than the protocol's JSON: {0}")]
    Garbled(String),
    /// No connection could be made, so the call has certainly not arrived.
    #[error("no answer: {0}")]
    NotConnected(String),
    #[error("no answer: {0}")]
    Unreachable(String),
    #[error("no answer in time")]
    TimedOut,
}

impl CallError {
    pub fn status(&self) -> Option<StatusCode> {
        match self {
            Self::Refused { status, .. } | Self::Status(status) => Some(*status),
            Self::Garbled(_) | Self::NotConnected(_) | Self::Unreachable(_) | Self::TimedOut => {
                None
            }
        }
    }
}

#[derive(Clone)]
pub struct Client(hyper_util::client::legacy::Client<HttpConnector, Full<Bytes>>);

impl Default for Client {
    fn default() -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(Duration::from_secs(5)));
        let mut builder = hyper_util::client::legacy::Client::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(Duration::from_secs(30))
            .pool_max_idle_per_host(8);
        Self(builder.build(connector))
    }
}

impl Client {
    pub async fn inventory(&self, address: &str, token: &str) -> Result<Inventory, CallError> {
        let response = self.send(Method::GET, address, SESSIONS_PATH, token, Vec::new()).await?;
        let body = read(response, MAX_INVENTORY).await?;
        let inventory: Inventory = serde_json::from_slice(&body).map_err(|error| {
            // Not the error's own text, which quotes whatever is listening at that address.
            CallError::Garbled(format!(
                "no inventory (line {}, column {})",
                error.line(),
                error.column()
            ))
        })?;
        match is_id(&inventory.instance) && inventory.sessions.iter().all(|held| is_id(&held.uid)) {
            true => Ok(inventory),
            false => Err(CallError::Garbled(format!(
                "an instance or uid is not 1 to {MAX_ID_LENGTH} letters, digits and dashes"
            ))),
        }
    }

    pub async fn changes(
        &self,
        address: &str,
        token: &str,
        cursor: u64,
    ) -> Result<Changes, CallError> {
        let path = format!("{CHANGES_PATH}/{cursor}");
        let response = self.send(Method::GET, address, &path, token, Vec::new()).await?;
        let body = read(response, MAX_INVENTORY).await?;
        serde_json::from_slice(&body).map_err(|_| CallError::Garbled("no changes".to_owned()))
    }

    pub async fn call(
        &self,
        address: &str,
        token: &str,
        uid: &str,
        verb: Verb,
        call: &Call,
    ) -> Result<(), CallError> {
        read(self.post(address, token, uid, verb, call).await?, MAX_ANSWER).await.map(drop)
    }

    pub async fn pull(
        &self,
        address: &str,
        token: &str,
        uid: &str,
        call: &Call,
    ) -> Result<Bytes, CallError> {
        read(self.post(address, token, uid, Verb::Snapshot, call).await?, usize::MAX).await
    }

    pub(super) async fn pull_stream(
        &self,
        address: &str,
        token: &str,
        uid: &str,
        call: &Call,
    ) -> Result<(StateStream, Provenance), CallError> {
        let (head, state) =
            self.post(address, token, uid, Verb::Snapshot, call).await?.into_parts();
        let provenance = head
            .headers
            .get(PROVENANCE)
            .and_then(|json| serde_json::from_slice(json.as_bytes()).ok());
        Ok((state, provenance.unwrap_or_default()))
    }

    async fn post(
        &self,
        address: &str,
        token: &str,
        uid: &str,
        verb: Verb,
        call: &Call,
    ) -> Result<Response<StateStream>, CallError> {
        if !is_id(uid) {
            return Err(CallError::Unreachable(format!("{uid:?} is not a UID")));
        }
        let body =
            serde_json::to_vec(call).map_err(|error| CallError::Unreachable(error.to_string()))?;
        self.send(Method::POST, address, &format!("{SESSIONS_PATH}/{uid}/{verb}"), token, body)
            .await
    }

    /// An empty `token` sends no credentials at all.
    async fn send(
        &self,
        method: Method,
        address: &str,
        path: &str,
        token: &str,
        body: Vec<u8>,
    ) -> Result<Response<StateStream>, CallError> {
        let request = http::Uri::builder()
            .scheme("http")
            .authority(address)
            .path_and_query(path)
            .build()
            .and_then(|uri| {
                let request = Request::builder()
                    .method(method)
                    .uri(uri)
                    .header(CONTENT_TYPE, "application/json");
                match token {
                    "" => request.body(Full::from(body)),
                    _ => request
                        .header(AUTHORIZATION, format!("Bearer {token}"))
                        .body(Full::from(body)),
                }
            });
        let request = request.map_err(|error| CallError::Unreachable(error.to_string()))?;
        let response = self.0.request(request).await.map_err(|error| {
            let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
            let cause = cause.map_or_else(|| error.to_string(), ToString::to_string);
            if error.is_connect() {
                CallError::NotConnected(cause)
            } else {
                CallError::Unreachable(cause)
            }
        })?;
        let (status, response) = (response.status(), response.map(StateStream::new));
        if status.is_success() {
            return Ok(response);
        }
        let body = read(response, MAX_ANSWER).await;
        Err(match body.ok().and_then(|body| serde_json::from_slice(&body).ok()) {
            Some(refusal) => CallError::Refused { status, refusal },
            None => CallError::Status(status),
        })
    }
}

async fn read(response: Response<StateStream>, limit: usize) -> Result<Bytes, CallError> {
    let body = Limited::new(response.into_body(), limit).collect().await;
    body.map(|body| body.to_bytes()).map_err(|error| CallError::Unreachable(error.to_string()))
}

fn is_id(id: &str) -> bool {
    (1..=MAX_ID_LENGTH).contains(&id.len())
        && id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}
