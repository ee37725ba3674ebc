//! A TCP connection, as the relays' HTTP uses it.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll};

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::Side;

/// Up to this many bytes, joining the pieces costs less than the kernel's way of taking several.
const SMALL: usize = 1024;

pub(super) struct Stream {
    pub tcp: TcpStream,
    to: Side,
}

impl Stream {
    pub fn io(tcp: TcpStream, to: Side) -> TokioIo<Self> {
        drop(tcp.set_nodelay(true));
        TokioIo::new(Self { tcp, to })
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
        Pin::new(&mut self.tcp).poll_read(context, buffer)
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

    /// No write to a server fails. A server may answer before it has read the whole request, and
    /// close, so it is left to the reading to find either that answer or the failure.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match poll_send(&mut self.tcp, context, pieces) {
            Poll::Ready(Err(_)) if self.to == Side::Server => Poll::Ready(Ok(size(pieces))),
            sent => sent,
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(context)
    }
}
