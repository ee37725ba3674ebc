//! One open WebSocket connection, as units that come in and bytes that wait to go out.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::IoSlice;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;

use super::frames::Frames;
use super::stream::{self, Stream};
use super::{Charge, Fault, Unit};

/// The side that feeds a pipe is not read while this much waits in it.
const WINDOW: usize = 128 << 10;
/// For the other end to take what is left, and then to close.
const CLOSING: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(2));

thread_local! {
    /// Reads go through here, so that a quiet socket has no buffer.
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; WINDOW].into());
}

pub struct Pipe {
    stream: TcpStream,
    frames: Frames,
    queue: VecDeque<Bytes>,
    queued: usize,
    charge: Charge,
}

impl Pipe {
    /// Takes over the connection of an HTTP exchange that has ended in 101.
    pub async fn open(upgrade: OnUpgrade, max_message: usize, charge: Charge) -> Option<Self> {
        let parts = upgrade.await.ok()?.downcast::<TokioIo<Stream>>().ok()?;
        let (stream, mut frames) = (parts.io.into_inner().tcp, Frames::new(max_message));
        frames.extend(&parts.read_buf);
        Some(Self { stream, frames, queue: VecDeque::new(), queued: 0, charge })
    }

    pub fn send(&mut self, bytes: Bytes) {
        self.queued += bytes.len();
        self.queue.push_back(bytes);
    }

    pub fn queued(&self) -> usize {
        self.queued
    }

    pub fn has_room(&self) -> bool {
        self.queued < WINDOW
    }

    /// Sends what is queued, and meanwhile reads if asked to. Ends with a unit, or with `None` when
    /// there is room again or nothing is left to send. Nothing is lost if it is dropped.
    pub async fn next(&mut self, reads: bool) -> Result<Option<Unit>, Fault> {
        let (was_full, was_sending) = (!self.has_room(), self.queued > 0);
        std::future::poll_fn(|context| {
            if self.poll_send(context).is_err() {
                // What the other end said before it went is still to be read.
                (self.queued, self.queue) = (0, VecDeque::new());
                if !reads {
                    return Poll::Ready(Ok(None));
                }
            }
            if was_full && self.has_room() || was_sending && !reads && self.queued == 0 {
                return Poll::Ready(Ok(None));
            }
            if reads { self.poll_unit(context).map_ok(Some) } else { Poll::Pending }
        })
        .await
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> std::io::Result<()> {
        while !self.queue.is_empty() {
            let mut slices = [IoSlice::new(&[]); 16];
            slices
                .iter_mut()
                .zip(&self.queue)
                .for_each(|(slice, bytes)| *slice = IoSlice::new(bytes));
            let slices = &slices[..self.queue.len().min(slices.len())];
            let Poll::Ready(sent) = stream::poll_send(&mut self.stream, context, slices) else {
                break;
            };
            let mut sent = sent?;
            self.queued -= sent;
            while let Some(whole) = self.queue.pop_front_if(|bytes| bytes.len() <= sent) {
                sent -= whole.len();
            }
            if let Some(part) = self.queue.front_mut() {
                part.advance(sent);
            }
        }
        Ok(())
    }

    fn poll_unit(&mut self, context: &mut Context<'_>) -> Poll<Result<Unit, Fault>> {
        loop {
            if !self.charge.set_bytes(self.frames.held() + self.queued) {
                return Poll::Ready(Err(Fault::Overloaded));
            }
            if let Some(unit) = self.frames.next()? {
                return Poll::Ready(Ok(unit));
            }
            ready!(SCRATCH.with_borrow_mut(|scratch| {
                let mut read = ReadBuf::new(scratch);
                let outcome = ready!(Pin::new(&mut self.stream).poll_read(context, &mut read));
                self.frames.extend(read.filled());
                Poll::Ready(
                    outcome.ok().filter(|()| !read.filled().is_empty()).ok_or(Fault::Broken),
                )
            }))?;
        }
    }

    /// Sends what is queued and then `last`. It goes on reading until the other end has closed too,
    /// since closing with input unread would reset the connection and lose the end of the output.
    pub async fn close(mut self, last: Option<Bytes>) {
        self.queue.extend(last);
        self.frames = Frames::new(0);
        let (mut input, mut output) = self.stream.split();
        let send = async {
            for bytes in self.queue.drain(..) {
                output.write_all(&bytes).await?;
            }
            output.shutdown().await
        };
        let mut discard =
            std::pin::pin!(async { tokio::io::copy(&mut input, &mut tokio::io::sink()).await });
        let mut send = std::pin::pin!(tokio::time::timeout(CLOSING.0, send));
        tokio::select! {
            _ = &mut send => drop(tokio::time::timeout(CLOSING.1, discard).await),
            _ = &mut discard => drop(send.await),
        }
    }
}
