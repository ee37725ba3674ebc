//! Accepts connections, and serves HTTP/1.1 on them within limits.

use std::convert::Infallible;
use std::io::{self, Write};
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use futures::FutureExt;
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1::Builder;
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::activity::{Activity, BUFFER, Dropped, Timeouts};
use super::bodies::{Download, Upload};
use super::budget::{Budget, Charge};
use super::connections::{Connections, Entry, Shared};
use super::http::{FORWARDED_FOR, interim_head};
use super::stream::Stream;
use super::{tcp, workers};

/// After a failure to accept, which usually means that the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// For a client to read the last answer and close its end.
const LINGER: Duration = Duration::from_secs(2);
/// A connection's deadline is looked at this often at least, so that no request has to set a timer.
const CHECK: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub struct HttpLimits {
    /// Those that have become WebSockets do not count.
    pub connections: usize,
    pub head: usize,
    /// Of all connections together.
    pub buffered: usize,
    pub timeouts: Timeouts,
    /// Whether a gateway or another proxy may take nothing of an answer for as long as it lives.
    pub waits_for_relays: bool,
}

/// These leave room for whatever a gateway in front lets through by default.
impl Default for HttpLimits {
    fn default() -> Self {
        let timeouts = Timeouts {
            idle: Duration::from_secs(75),
            head: Duration::from_secs(20),
            body: Duration::from_secs(60),
        };
        Self {
            connections: 20_000,
            head: 128 << 10,
            buffered: 256 << 20,
            timeouts,
            waits_for_relays: true,
        }
    }
}

pub struct Server {
    limits: HttpLimits,
    connections: Arc<Connections>,
    buffers: Arc<Budget>,
    on_drop: Box<dyn Fn(Dropped) + Send + Sync>,
}

/// Serves with the default limits. See [`Server::serve`].
pub fn serve<F>(
    listener: TcpListener,
    lifetime: (CancellationToken, TaskTracker),
    answer: impl Fn(Request<Upload>, IpAddr) -> F + Clone + Send + 'static,
) -> io::Result<()>
where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    Server::new(HttpLimits::default(), drop).serve(listener, lifetime, answer)
}

impl Server {
    pub fn new(limits: HttpLimits, on_drop: impl Fn(Dropped) + Send + Sync + 'static) -> Arc<Self> {
        // Each connection may need a second file for its server, and sockets need some too.
        let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        let most = usize::try_from(files / 3).unwrap_or(usize::MAX);
        Arc::new(Self {
            limits,
            connections: Connections::new(limits.connections.min(most)),
            buffers: Budget::new(limits.buffered),
            on_drop: Box::new(on_drop),
        })
    }

    pub fn connections(&self) -> usize {
        self.connections.count()
    }

    /// Accepts connections until `stop`, and then has each close after its present request.
    pub fn serve<F>(
        self: Arc<Self>,
        listener: TcpListener,
        (stop, tasks): (CancellationToken, TaskTracker),
        answer: impl Fn(Request<Upload>, IpAddr) -> F + Clone + Send + 'static,
    ) -> io::Result<()>
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let workers = workers::start()?;
        tokio::spawn(async move {
            for worker in workers.iter().cycle() {
                let Some(accepted) = stop.run_until_cancelled(self.accept(&listener)).await else {
                    return;
                };
                let (answer, peer) = (answer.clone(), accepted.peer);
                let answer = move |request| answer(request, peer);
                tasks.spawn_on(self.clone().converse(accepted, stop.child_token(), answer), worker);
            }
        });
        Ok(())
    }

    async fn accept(&self, listener: &TcpListener) -> Accepted {
        loop {
            match listener.accept().await.and_then(|(tcp, peer)| Ok((tcp.into_std()?, peer))) {
                Ok((mut tcp, peer)) => {
                    let peer = peer.ip().to_canonical();
                    let activity = Arc::new(Mutex::new(Activity::new(self.limits.timeouts)));
                    if let Some(entry) = self.connections.admit(peer, &activity) {
                        return Accepted { tcp, peer, activity, _entry: entry };
                    }
                    (self.on_drop)(Dropped::TooManyConnections);
                    drop(tcp.write(refusal(Dropped::TooManyConnections).as_bytes()));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    self.connections.make_room();
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    async fn converse<F: Future<Output = Response<Body>>>(
        self: Arc<Self>,
        Accepted { tcp, peer, activity, _entry }: Accepted,
        stop: CancellationToken,
        answer: impl Fn(Request<Upload>) -> F,
    ) {
        let Ok(tcp) = TcpStream::from_std(tcp) else { return };
        let shared = activity.clone();
        let waits_for_relays = self.limits.waits_for_relays;
        let service = hyper::service::service_fn(move |request: Request<hyper::body::Incoming>| {
            let activity = shared.clone();
            if waits_for_relays && request.headers().contains_key(FORWARDED_FOR) {
                activity.lock().is_from_relay = true;
            }
            Box::pin(answer(begin(request, &activity)))
                .map(move |response| Ok::<_, Infallible>(finish(response, activity)))
        });
        let mut connection = Builder::new()
            .header_read_timeout(None)
            .max_header_size(self.limits.head)
            .max_buf_size(self.limits.head.max(BUFFER))
            .serve_connection(Stream::to_client(tcp, activity.clone()), service)
            .with_upgrades();
        let mut watchdog = Watchdog::new(&self, &activity);
        let mut stopped = pin!(stop.cancelled().fuse());
        let dropped = std::future::poll_fn(|context| {
            if stopped.as_mut().poll(context).is_ready() {
                Pin::new(&mut connection).graceful_shutdown();
            }
            match Pin::new(&mut connection).poll(context) {
                Poll::Ready(_) => Poll::Ready(None),
                Poll::Pending => watchdog.poll(context),
            }
        })
        .await;
        drop(watchdog);
        let (is_unanswered, is_blocked) = {
            let activity = activity.lock();
            (activity.is_unanswered(), activity.is_blocked())
        };
        let Some(mut tcp) = connection.into_parts().map(|parts| parts.io.into_inner().tcp) else {
            return;
        };
        if let Some(dropped) = dropped {
            tracing::debug!(%peer, reason = dropped.name(), "a connection is dropped");
            (self.on_drop)(dropped);
            if is_unanswered {
                drop(tcp.try_write(refusal(dropped).as_bytes()));
            } else if is_blocked {
                tcp::reset_on_drop(&tcp);
            }
        } else if tcp.shutdown().await.is_ok() {
            // An answer can come before the end of its request. Closing with the rest unread would
            // reset the connection, and the client might never see that answer.
            drop(timeout(LINGER, tokio::io::copy(&mut tcp, &mut tokio::io::sink())).await);
        }
    }
}

struct Accepted {
    tcp: std::net::TcpStream,
    peer: IpAddr,
    activity: Shared,
    _entry: Entry,
}

/// Holds one connection to its deadlines, and to its share of the memory.
struct Watchdog<'a> {
    activity: &'a Shared,
    charge: Charge,
    timer: Pin<Box<Sleep>>,
    period: Duration,
}

impl<'a> Watchdog<'a> {
    fn new(server: &Server, activity: &'a Shared) -> Self {
        let Timeouts { idle, head, body } = server.limits.timeouts;
        let period = CHECK.min(idle).min(head).min(body);
        Self { activity, charge: server.buffers.open(), timer: Box::pin(sleep(period)), period }
    }

    /// Ready when the connection has to be closed, with the reason unless it was idle.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Dropped>> {
        let mut activity = self.activity.lock();
        activity.waker.clone_from(context.waker());
        if activity.is_evicted {
            return Poll::Ready(Some(Dropped::TooManyConnections));
        }
        if !self.charge.hold(activity.buffered(), context.waker()) {
            return Poll::Ready(Some(Dropped::Overloaded));
        }
        if self.timer.as_mut().poll(context).is_ready() {
            let now = Instant::now();
            let next = match activity.deadline() {
                Some((deadline, reason)) if deadline <= now => return Poll::Ready(reason),
                Some((deadline, _)) => deadline.min(now + self.period),
                None => now + self.period,
            };
            self.timer.as_mut().reset(next);
            activity.checks_hangup = true;
            context.waker().wake_by_ref();
        }
        Poll::Pending
    }
}

/// Whoever sends the request on with its extensions has its interim answers passed back.
fn begin(mut request: Request<Incoming>, activity: &Shared) -> Request<Upload> {
    let exchange = activity.lock().begin_request(!request.body().is_end_stream());
    if request.version() == Version::HTTP_11 && !request.headers().contains_key(UPGRADE) {
        let activity = activity.clone();
        hyper::ext::on_informational(&mut request, move |interim| {
            if interim.status() != StatusCode::CONTINUE {
                let head = interim_head(interim.status(), interim.headers());
                activity.lock().add_interim(exchange, &head);
            }
        });
    }
    request.map(|body| Upload::new(body, activity))
}

fn finish(mut response: Response<Body>, shared: Shared) -> Response<Download> {
    let mut activity = shared.lock();
    activity.begin_answer();
    // The rest of the body may never be read, and then the connection cannot be used again.
    if !activity.has_whole_body() && response.status() != StatusCode::SWITCHING_PROTOCOLS {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    drop(activity);
    response.map(|body| Download { body, activity: shared })
}

/// The whole answer for a connection that is dropped.
fn refusal(reason: Dropped) -> String {
    let status = match reason {
        Dropped::HeadTimeout | Dropped::BodyTimeout => StatusCode::REQUEST_TIMEOUT,
        Dropped::TooManyConnections | Dropped::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
    };
    let reason = reason.name();
    format!(
        "HTTP/1.1 {status}\r\nsojourn-reason: {reason}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
    )
}

#[cfg(test)]
mod tests;
