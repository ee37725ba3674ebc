//! Accepts connections, and serves HTTP/1.1 on them.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::Pin;
use std::time::Duration;

use axum::body::Body;
use futures::FutureExt;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioTimer;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::stream::Stream;
use super::{Side, workers};

/// For a client to send a request's head, counted from the end of its last answer. It is longer
/// than load balancers usually keep an idle connection, so that they are the ones to close it.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
/// After a failure to accept, which usually means that the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// For a client to read the last answer and close its end.
const LINGER: Duration = Duration::from_secs(2);

/// Accepts connections until `stop`, and then has each close after its present request.
pub fn serve<F>(
    listener: TcpListener,
    (stop, connections): (CancellationToken, TaskTracker),
    answer: impl Fn(Request<Incoming>, IpAddr) -> F + Clone + Send + 'static,
) -> std::io::Result<()>
where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let workers = workers::start()?;
    tokio::spawn(async move {
        for worker in workers.iter().cycle() {
            let Some(accepted) = stop.run_until_cancelled(listener.accept()).await else { return };
            match accepted.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
                Ok((stream, peer)) => {
                    let (answer, peer) = (answer.clone(), peer.ip().to_canonical());
                    let answer = move |request| answer(request, peer);
                    connections.spawn_on(converse(stream, stop.child_token(), answer), worker);
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    });
    Ok(())
}

async fn converse<F: Future<Output = Response<Body>>>(
    stream: std::net::TcpStream,
    stop: CancellationToken,
    answer: impl Fn(Request<Incoming>) -> F,
) {
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    let service = hyper::service::service_fn(move |request| {
        Box::pin(answer(request)).map(Ok::<_, Infallible>)
    });
    let mut connection = Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .serve_connection(Stream::io(stream, Side::Client), service)
        .with_upgrades();
    let outcome = match stop.run_until_cancelled(&mut connection).await {
        Some(outcome) => outcome,
        None => {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    // An answer can come before the end of its request. Closing with the rest unread would reset
    // the connection, and the client might never see that answer.
    if let Some(parts) = connection.into_parts().filter(|_| outcome.is_ok()) {
        let (mut rest, mut nowhere) = (parts.io.into_inner().tcp, tokio::io::sink());
        drop(tokio::time::timeout(LINGER, tokio::io::copy(&mut rest, &mut nowhere)).await);
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn a_client_that_reads_only_after_its_upload_hears_an_early_refusal() {
        const SIZE: usize = 16 << 20;
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        serve(listener, Default::default(), |_, _| async { Response::new("refused".into()) })
            .unwrap();
        let head = format!("POST / HTTP/1.1\r\ncontent-length: {SIZE}\r\n\r\n");
        client.write_all(&[head.as_bytes(), &vec![0; SIZE]].concat()).await.unwrap();
        let mut answer = String::new();
        client.read_to_string(&mut answer).await.unwrap();
        assert!(answer.ends_with("refused"), "{answer}");
    }
}
