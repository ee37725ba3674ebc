//! One open WebSocket connection, as units that come in and bytes that wait to go out.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::IoSlice;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::budget::Charge;
use super::frames::{Fault, Frames, Side, Unit};
use super::stream::{self, Stream};
use super::tcp;

/// The side that feeds a pipe is not read while this much waits in it.
const WINDOW: usize = 128 << 10;
/// What a piece in the queue costs beyond its bytes.
const OVERHEAD: usize = 64;
/// An evicted pipe still finishes a message of which this much is left, so that it can say why it closes.
const REMAINDER: usize = 16 << 10;
/// For the other end to take what is left.
const FLUSH: Duration = Duration::from_secs(30);
/// For the other end to close after that.
const LINGER: Duration = Duration::from_secs(2);
/// Silence is counted in ticks of this length, so that no message has to set a timer.
const TICK: Duration = Duration::from_secs(10);
/// A silent client is pinged at this tick and those that follow, which is before a load balancer's usual minute is up.
const PING_AT: u8 = 5;
/// At this tick it has gone.
const GONE_AT: u8 = 8;

/// The payload of this process's pings, whose pongs are not passed on.
static PING: LazyLock<[u8; 8]> = LazyLock::new(rand::random);

thread_local! {
    /// Reads go through here, so that a quiet socket has no buffer.
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; WINDOW].into());
}

pub struct Pipe {
    stream: TcpStream,
    frames: Frames,
    queue: VecDeque<Bytes>,
    queued: usize,
    output: Output,
    charge: Charge,
    /// What the pipe's owner holds for the same socket.
    also_held: usize,
    /// `None` unless the other end has to show that it is there.
    tick: Option<Pin<Box<Sleep>>>,
    silent_ticks: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Output {
    Flowing,
    /// The other end has not taken all that it was offered, and may have part of a frame.
    Blocked,
    /// A frame has been broken off, so nothing can follow it.
    Cut,
}

impl Pipe {
    /// Takes over the connection of an HTTP exchange that has ended in 101.
    pub async fn open(upgrade: OnUpgrade, max_message: usize, charge: Charge) -> Option<Self> {
        let parts = upgrade.await.ok()?.downcast::<TokioIo<Stream>>().ok()?;
        let mut pipe = Self::new(parts.io.into_inner().tcp, max_message, charge);
        pipe.frames.extend(&parts.read_buf);
        Some(pipe)
    }

    fn new(stream: TcpStream, max_message: usize, charge: Charge) -> Self {
        Self {
            stream,
            frames: Frames::new(max_message),
            queue: VecDeque::new(),
            queued: 0,
            output: Output::Flowing,
            charge,
            also_held: 0,
            tick: None,
            silent_ticks: 0,
        }
    }

    /// Pings the client at the other end when it is silent, and counts it as gone if it stays so.
    /// TCP cannot tell that when there is a proxy in between.
    pub fn expect_pongs(&mut self) {
        self.tick = Some(Box::pin(sleep(TICK)));
    }

    /// Counts these bytes with the pipe's own, so that they are evicted together.
    pub fn hold_also(&mut self, bytes: usize) {
        self.also_held = bytes;
    }

    pub fn send(&mut self, bytes: Bytes) {
        if !bytes.is_empty() && self.output != Output::Cut {
            self.queued += bytes.len();
            self.queue.push_back(bytes);
        }
    }

    pub fn queued(&self) -> usize {
        self.queued
    }

    pub fn has_room(&self) -> bool {
        self.queued < WINDOW
    }

    /// Sends what is queued, and meanwhile reads if asked to. Ends with a unit, or with `None` when
    /// there is room again or nothing is left to send. Nothing is lost if it is dropped.
    ///
    /// After [`Fault::Overloaded`] both streams have a gap, so the pipe can only be closed.
    pub async fn next(&mut self, reads: bool) -> Result<Option<Unit>, Fault> {
        let was_full = !self.has_room();
        let was_sending = self.queued > 0;
        std::future::poll_fn(|context| {
            if self.poll_send(context).is_err() {
                // What the other end said before it went is still to be read.
                self.clear_queue();
                if !reads {
                    return Poll::Ready(Ok(None));
                }
            }
            if was_full && self.has_room() || was_sending && !reads && self.queued == 0 {
                return Poll::Ready(Ok(None));
            }
            if reads {
                return self.poll_unit(context).map_ok(Some);
            }
            self.pay(context)?;
            Poll::Pending
        })
        .await
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> std::io::Result<()> {
        while !self.queue.is_empty() {
            let mut slices = [IoSlice::new(&[]); 16];
            for (slice, bytes) in slices.iter_mut().zip(&self.queue) {
                *slice = IoSlice::new(bytes);
            }
            let slices = &slices[..self.queue.len().min(slices.len())];
            let Poll::Ready(sent) = stream::poll_send(&mut self.stream, context, slices) else {
                self.output = Output::Blocked;
                break;
            };
            let mut sent = sent?;
            // A slow reader is there, though a ping would wait long behind what it has yet to read.
            if std::mem::replace(&mut self.output, Output::Flowing) == Output::Blocked {
                self.silent_ticks = 0;
            }
            self.queued -= sent;
            while let Some(whole) = self.queue.pop_front_if(|bytes| bytes.len() <= sent) {
                sent -= whole.len();
            }
            match self.queue.front_mut() {
                Some(part) => part.advance(sent),
                None => self.queue.shrink_to(64),
            }
        }
        Ok(())
    }

    fn poll_unit(&mut self, context: &mut Context<'_>) -> Poll<Result<Unit, Fault>> {
        loop {
            self.pay(context)?;
            match self.frames.next()? {
                Some(Unit::Pong(pong)) if pong.payload == *PING => continue,
                Some(unit) => return Poll::Ready(Ok(unit)),
                None => {}
            }
            match poll_read(&mut self.stream, context, |bytes| self.frames.extend(bytes)) {
                Poll::Ready(outcome) => outcome?,
                Poll::Pending => return self.poll_silence(context).map(Err),
            }
            self.silent_ticks = 0;
        }
    }

    /// Ready once the other end has been silent for too long.
    fn poll_silence(&mut self, context: &mut Context<'_>) -> Poll<Fault> {
        while let Some(tick) = &mut self.tick {
            ready!(tick.as_mut().poll(context));
            tick.as_mut().reset(Instant::now() + TICK);
            self.silent_ticks = self.silent_ticks.saturating_add(1);
            if self.silent_ticks >= GONE_AT {
                return Poll::Ready(Fault::Broken);
            }
            if self.silent_ticks >= PING_AT {
                self.send(Side::Client.ping(&*PING));
                context.waker().wake_by_ref();
            }
        }
        Poll::Pending
    }

    /// Tells the budget what is held, and drops all of that if the budget says so.
    fn pay(&mut self, context: &Context<'_>) -> Result<(), Fault> {
        let held = self.frames.held() + self.queued + self.queue.len() * OVERHEAD + self.also_held;
        if self.charge.hold(held, context.waker()) {
            return Ok(());
        }
        let first = self.queue.pop_front();
        self.clear_queue();
        self.frames = Frames::new(0);
        match first {
            Some(first) if first.len() <= REMAINDER => self.send(Bytes::copy_from_slice(&first)),
            Some(_) => self.output = Output::Cut,
            None => {}
        }
        Err(Fault::Overloaded)
    }

    fn clear_queue(&mut self) {
        self.queue = VecDeque::new();
        self.queued = 0;
    }

    /// Sends what is queued and then `last`. It goes on reading until the other end has closed too,
    /// since closing with input unread would reset the connection and lose the end of the output.
    pub async fn close(mut self, last: Option<Bytes>) {
        self.frames = Frames::new(0);
        self.also_held = 0;
        self.send(last.unwrap_or_default());
        let flush = std::future::poll_fn(|context| {
            let is_sound = self.poll_send(context).is_ok() && self.pay(context).is_ok();
            if !is_sound || self.queue.is_empty() {
                return Poll::Ready(is_sound && self.output != Output::Cut);
            }
            let _ = poll_discard(&mut self.stream, context);
            Poll::Pending
        });
        if timeout(FLUSH, flush).await != Ok(true) {
            return tcp::reset_on_drop(&self.stream);
        }
        drop(self.stream.shutdown().await);
        let end = std::future::poll_fn(|context| poll_discard(&mut self.stream, context));
        drop(timeout(LINGER, end).await);
    }
}

fn poll_read(
    stream: &mut TcpStream,
    context: &mut Context<'_>,
    take: impl FnOnce(&[u8]),
) -> Poll<Result<(), Fault>> {
    SCRATCH.with_borrow_mut(|scratch| {
        let mut read = ReadBuf::new(scratch);
        let outcome = ready!(Pin::new(stream).poll_read(context, &mut read));
        if outcome.is_err() || read.filled().is_empty() {
            return Poll::Ready(Err(Fault::Broken));
        }
        take(read.filled());
        Poll::Ready(Ok(()))
    })
}

/// Ready when the other end has closed.
fn poll_discard(stream: &mut TcpStream, context: &mut Context<'_>) -> Poll<()> {
    while ready!(poll_read(stream, context, |_| ())).is_ok() {}
    Poll::Ready(())
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::relay::Budget;

    /// A pipe to a client, and the client's end of it.
    async fn pair(charge: Charge) -> (Pipe, Pipe) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let accepted = listener.accept().await.unwrap().0;
        let unlimited = Budget::new(usize::MAX).open();
        (Pipe::new(accepted, usize::MAX, charge), Pipe::new(client, usize::MAX, unlimited))
    }

    #[tokio::test(start_paused = true)]
    async fn a_quiet_client_stays_while_it_answers_pings_and_is_gone_within_90_s_of_the_last() {
        let (mut pipe, mut client) = pair(Budget::new(usize::MAX).open()).await;
        pipe.expect_pongs();
        let answer_five = async {
            for _ in 0..5 {
                let Ok(Some(Unit::Ping(ping))) = client.next(true).await else { panic!() };
                client.send(Side::Server.pong(&ping.payload));
                client.next(false).await.unwrap();
            }
            Instant::now()
        };
        let (end, last_pong) = tokio::join!(pipe.next(true), answer_five);
        assert_eq!(end, Err(Fault::Broken));
        assert!((60..=90).contains(&last_pong.elapsed().as_secs()), "{:?}", last_pong.elapsed());
    }

    #[tokio::test]
    async fn a_pipe_that_is_evicted_for_another_hears_of_it_and_can_still_say_why() {
        let budget = Budget::new(256 << 10);
        let (mut pipe, mut client) = pair(budget.open()).await;
        client.send([&b"\x82\x7f\0\0\0\0\0\x10\0\0"[..], &[0; 200 << 10]].concat().into());
        let waiting = tokio::spawn(async move {
            let fault = pipe.next(true).await.unwrap_err();
            pipe.close(Some(fault.close(Side::Client))).await;
        });
        client.next(false).await.unwrap();
        while budget.used() < 192 << 10 {
            tokio::task::yield_now().await;
        }
        assert!(budget.open().hold(128 << 10, std::task::Waker::noop()));
        let Ok(Some(Unit::Close(close))) = client.next(true).await else { panic!() };
        assert_eq!(close.payload[..2], 1013_u16.to_be_bytes());
        drop(client);
        waiting.await.unwrap();
    }
}
