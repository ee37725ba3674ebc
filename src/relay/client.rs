//! Sends requests on, over connections that are kept for the next.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use axum::body::Body;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::uri::Authority;
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::http1::{Builder, SendRequest};
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::activity::BUFFER;
use super::http::{encode, root_cause};
use super::stream::Stream;
use super::workers;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// The server has seen nothing of the request.
    #[error("{0}")]
    NotSent(io::Error),
    #[error("{}", root_cause(.0))]
    Unanswered(hyper::Error),
}

type Connection = SendRequest<Body>;
/// Idle connections by their server's address, each with when it was last used, the oldest first.
type IdleConnections = Mutex<BTreeMap<String, Vec<(Connection, Instant)>>>;

pub struct Client {
    /// One for each worker.
    pools: Box<[Arc<IdleConnections>]>,
    keep_alive: Duration,
}

impl Client {
    /// A connection is not used again after `keep_alive`, which has to be less than its server's limit.
    pub fn new(keep_alive: Duration) -> Self {
        let new_pool = |_| {
            let pool = Arc::default();
            tokio::spawn(close_stale(Arc::downgrade(&pool), keep_alive));
            pool
        };
        Self { pools: (0..=workers::count()).map(new_pool).collect(), keep_alive }
    }

    /// The request's path goes as it is.
    pub async fn send(
        &self,
        server: &Authority,
        request: Request<Body>,
    ) -> Result<Response<Incoming>, SendError> {
        self.send_and_note(server, request, &AtomicBool::new(false)).await
    }

    /// For a caller that may give up, and then has to know whether the server can have seen the request.
    pub async fn send_and_note(
        &self,
        server: &Authority,
        mut request: Request<Body>,
        is_sent: &AtomicBool,
    ) -> Result<Response<Incoming>, SendError> {
        aim(&mut request, server);
        let has_body = !request.body().is_end_stream();
        let pool = &self.pools[workers::number() % self.pools.len()];
        loop {
            let (mut connection, is_new) = match self.take(pool, server) {
                Some(connection) => (connection, false),
                None => (Box::pin(connect(server)).await.map_err(SendError::NotSent)?, true),
            };
            is_sent.store(true, Ordering::Relaxed);
            let mut failure = match connection.try_send_request(request).await {
                Ok(response) => {
                    // A host of release 0.2 closes after refusing a body, and does not say so.
                    if !(has_body && response.status() == StatusCode::MISDIRECTED_REQUEST) {
                        keep(pool, server, connection);
                    }
                    return Ok(response);
                }
                Err(failure) => failure,
            };
            request = match failure.take_message() {
                Some(unsent) if !is_new => unsent,
                Some(_) => return Err(SendError::NotSent(io::ErrorKind::ConnectionReset.into())),
                None => return Err(SendError::Unanswered(failure.into_error())),
            };
            is_sent.store(false, Ordering::Relaxed);
        }
    }

    fn take(&self, pool: &IdleConnections, server: &Authority) -> Option<Connection> {
        let (connection, used) = pool.lock().get_mut(server.as_str())?.pop()?;
        (used.elapsed() < self.keep_alive).then_some(connection)
    }
}

fn aim(request: &mut Request<Body>, server: &Authority) {
    if !request.uri().path().starts_with('/') || request.uri().authority().is_some() {
        *request.uri_mut() =
            request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    }
    *request.version_mut() = Version::HTTP_11;
    request.headers_mut().entry(HOST).or_insert_with(|| encode(server.as_str()));
    // Unless it is told, hyper takes a GET of unknown length to have no body.
    if request.body().size_hint().exact().is_none()
        && !request.headers().contains_key(CONTENT_LENGTH)
    {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

async fn connect(server: &Authority) -> io::Result<Connection> {
    let address = (server.host().trim_matches(['[', ']']), server.port_u16().unwrap_or(80));
    let stream = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    let handshake = Builder::new().max_buf_size(BUFFER).handshake(Stream::to_server(stream));
    let (connection, driver) = handshake.await.map_err(io::Error::other)?;
    tokio::spawn(driver.with_upgrades());
    Ok(connection)
}

/// Puts a connection in the pool once both of its bodies have ended.
fn keep(pool: &Arc<IdleConnections>, server: &Authority, mut connection: Connection) {
    let put = |pool: &IdleConnections, server: &str, connection| {
        let (mut pool, entry) = (pool.lock(), (connection, Instant::now()));
        match pool.get_mut(server) {
            Some(idle) => idle.push(entry),
            None => drop(pool.insert(server.to_owned(), vec![entry])),
        }
    };
    if connection.is_ready() {
        return put(pool, server.as_str(), connection);
    }
    let (pool, server) = (pool.clone(), server.clone());
    tokio::spawn(async move {
        if connection.ready().await.is_ok() {
            put(&pool, server.as_str(), connection);
        }
    });
}

async fn close_stale(pool: Weak<IdleConnections>, keep_alive: Duration) {
    loop {
        tokio::time::sleep(keep_alive).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.lock().retain(|_, idle| {
            idle.retain(|(_, used)| used.elapsed() < keep_alive);
            !idle.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use futures::StreamExt;

    use super::*;

    #[tokio::test]
    async fn an_answer_is_heard_though_the_server_closes_with_the_request_unread() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string().parse().unwrap();
        // The server does all of its part between two pieces of the body, as it may on another core.
        let pieces = futures::stream::iter(0..64).map(move |number| {
            if number == 32 {
                let mut stream = listener.accept().unwrap().0;
                stream.read_exact(&mut [0; 4]).unwrap();
                stream.write_all(b"HTTP/1.1 421 Elsewhere\r\ncontent-length: 0\r\n\r\n").unwrap();
            }
            io::Result::Ok(vec![0; 100])
        });
        let request = Request::post("/").body(Body::from_stream(pieces)).unwrap();
        let answer = Client::new(CONNECT_TIMEOUT).send(&address, request).await;
        assert_eq!(answer.unwrap().status(), 421);
    }
}
