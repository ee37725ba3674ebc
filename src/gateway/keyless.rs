//! Gets a request that is for no session to any server of the pool.

use axum::body::Body;
use http::header::{CONTENT_LENGTH, UPGRADE};
use http::request::Parts;
use http::uri::Authority;
use http::{Request, Response, StatusCode, Uri};
use hyper::body::Incoming;
use tokio::time::{Instant, sleep};

use super::Gateway;
use super::refusal::{Reason, Refusal};
use super::replay::Replay;
use super::servers::Unknown;
use super::upstream::Backoff;
use crate::relay::SendError;
use crate::relay::http::tidy_answer;

impl Gateway {
    /// Tries `first` before the others.
    pub(super) async fn send_to_any(
        &self,
        mut first: Option<Authority>,
        head: &Parts,
        body: &Replay,
    ) -> Result<Response<Incoming>, Refusal> {
        let began = Instant::now();
        let mut backoff = Backoff::default();
        let mut tried = Vec::new();
        loop {
            if let Some(address) = first.take().or_else(|| self.any_server(&tried)) {
                let request = Request::from_parts(head.clone(), body.body()?);
                match self.client.send(&address, request).await {
                    Ok(response) => return Ok(response),
                    Err(SendError::NotSent(error)) => tracing::debug!(%address, %error, "not sent"),
                    Err(error) => return Err(body.blame(error)),
                }
                tried.push(address);
            } else {
                tried.clear();
                sleep(backoff.next()).await;
            }
            if began.elapsed() > self.wait {
                return Err(Reason::NoServers.because("no server of the pool is ready"));
            }
        }
    }

    fn any_server(&self, tried: &[Authority]) -> Option<Authority> {
        self.servers.choose(tried).unwrap_or_else(|Unknown| self.directory.any_address(tried))
    }

    /// A preflight has no credentials, so it must not make or wake a session. It goes to the server
    /// of its key if there is one, but as a request for no session.
    pub(super) async fn preflight(
        &self,
        key: Option<&str>,
        mut head: Parts,
    ) -> Result<Response<Body>, Refusal> {
        head.headers.remove(CONTENT_LENGTH);
        head.headers.remove(UPGRADE);
        let owner = key.and_then(|key| self.directory.get(key)?.address.clone());
        let mut response = self.send_to_any(owner, &head, &Replay::none()).await?;
        // A host of release 0.2 looks for the key's session even so. Most servers have one policy for all paths.
        if response.status() == StatusCode::MISDIRECTED_REQUEST {
            head.uri = Uri::default();
            response = self.send_to_any(None, &head, &Replay::none()).await?;
        }
        tidy_answer(&mut response);
        Ok(response.map(Body::new))
    }
}
