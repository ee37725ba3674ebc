//! A TCP connection, as the relays' HTTP uses it.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::connections::Shared;
use super::tcp;

/// Up to this many bytes, joining the pieces costs less than the kernel's way of taking several.
const SMALL: usize = 1024;

pub(super) struct Stream {
    pub tcp: TcpStream,
    /// `None` on a connection to a server.
    activity: Option<Shared>,
    /// Interim answers on their way out. hyper has no way to send them, so they go in between its writes.
    interim: Vec<u8>,
    limits_stalls: bool,
}

impl Stream {
    pub fn to_client(tcp: TcpStream, activity: Shared) -> TokioIo<Self> {
        tcp::configure(&tcp);
        tcp::limit_stalls(&tcp, true);
        TokioIo::new(Self {
            tcp,
            activity: Some(activity),
            interim: Vec::new(),
            limits_stalls: true,
        })
    }

    pub fn to_server(tcp: TcpStream) -> TokioIo<Self> {
        tcp::configure(&tcp);
        TokioIo::new(Self { tcp, activity: None, interim: Vec::new(), limits_stalls: false })
    }

    fn poll_interim(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.interim.is_empty() {
            let sent = ready!(Pin::new(&mut self.tcp).poll_write(context, &self.interim))?;
            self.interim.drain(..sent);
        }
        Poll::Ready(Ok(()))
    }

    /// A read would not show this while there are bytes before the end that nobody wants yet.
    fn has_hung_up(&self) -> bool {
        let readiness = self.tcp.ready(Interest::READABLE).now_or_never();
        readiness.is_some_and(|ready| ready.map_or(true, |ready| ready.is_read_closed()))
    }
}

pub(super) fn poll_send(
    tcp: &mut TcpStream,
    context: &mut Context<'_>,
    pieces: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    match (pieces, size(pieces)) {
        ([bytes], _) => Pin::new(tcp).poll_write(context, bytes),
        (_, ..=SMALL) => {
            let mut joined = [0; SMALL];
            let size = joined.as_mut_slice().write_vectored(pieces)?;
            Pin::new(tcp).poll_write(context, &joined[..size])
        }
        _ => Pin::new(tcp).poll_write_vectored(context, pieces),
    }
}

fn size(pieces: &[IoSlice<'_>]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.tcp).poll_read(context, buffer))?;
        if let Some(activity) = &self.activity
            && buffer.filled().len() > before
        {
            activity.lock().read(buffer.filled().len() - before);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let stream = self.get_mut();
        let Some(activity) = &stream.activity else {
            // No write to a server fails. A server may answer before it has read the whole request,
            // and close, so it is left to the reading to find either that answer or the failure.
            let sent = ready!(poll_send(&mut stream.tcp, context, pieces));
            return Poll::Ready(sent.or(Ok(size(pieces))));
        };
        if stream.limits_stalls && activity.lock().is_from_relay {
            stream.limits_stalls = false;
            tcp::limit_stalls(&stream.tcp, false);
        }
        stream.interim.extend(activity.lock().write(size(pieces)));
        ready!(stream.poll_interim(context))?;
        let sent = poll_send(&mut stream.tcp, context, pieces);
        if let (Poll::Pending, Some(activity)) = (&sent, &stream.activity) {
            activity.lock().block();
        }
        sent
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper calls this whenever it is polled with nothing left to write.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let stream = self.get_mut();
        let Some(shared) = &stream.activity else { return Poll::Ready(Ok(())) };
        let mut activity = shared.lock();
        stream.interim.extend(activity.flush());
        if std::mem::take(&mut activity.checks_hangup) && stream.has_hung_up() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        drop(activity);
        stream.poll_interim(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(context)
    }
}
