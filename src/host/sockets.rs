//! A session's open WebSockets, and what is asked of all of them together.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use super::socket::Barrier;

const PONG_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Command {
    /// The sender is dropped when the barrier has been passed.
    Barrier(Barrier, oneshot::Sender<()>),
    Close {
        code: u16,
        reason: String,
    },
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the server did not answer a WebSocket ping. It has to go on reading every socket, and let its library answer pings"
)]
pub struct NoPong;

struct Member {
    /// Its `Sojourn-Connection`.
    connection: Box<[u8]>,
    commands: mpsc::UnboundedSender<Command>,
    /// Until then it can be told to close, and a move does not wait for it.
    is_open: bool,
}

#[derive(Clone, Copy, Default)]
struct Draining {
    /// The sockets that may take more from the server.
    remaining: usize,
    has_late_output: bool,
}

#[derive(Default)]
pub struct Sockets {
    members: Mutex<Slab<Member>>,
    draining: watch::Sender<Draining>,
}

/// One socket's place among them, which it gives up when this is dropped.
pub struct Membership {
    sockets: Arc<Sockets>,
    index: usize,
    is_drained: bool,
    pub commands: mpsc::UnboundedReceiver<Command>,
}

impl Sockets {
    /// Call this before the server hears of the socket, so that no report misses it.
    pub fn add(self: &Arc<Self>, connection: &[u8]) -> Membership {
        let (sender, commands) = mpsc::unbounded_channel();
        let member = Member { connection: connection.into(), commands: sender, is_open: false };
        let index = self.members.lock().insert(member);
        Membership { sockets: self.clone(), index, is_drained: true, commands }
    }

    pub async fn pass(&self, barrier: Barrier) -> Result<(), NoPong> {
        let ask = |(_, member): (usize, &Member)| {
            let (sender, passed) = oneshot::channel();
            drop(member.commands.send(Command::Barrier(barrier, sender)));
            passed
        };
        let passed: Vec<_> =
            self.members.lock().iter().filter(|(_, it)| it.is_open).map(ask).collect();
        timeout(PONG_TIMEOUT, join_all(passed)).await.map(drop).map_err(|_| NoPong)
    }

    /// Closes the socket with this id, or all of them.
    pub fn close(&self, connection: Option<&str>, code: u16, reason: &str) {
        for (_, member) in self.members.lock().iter() {
            if connection.is_none_or(|id| *id.as_bytes() == *member.connection) {
                drop(member.commands.send(Command::Close { code, reason: reason.to_owned() }));
            }
        }
    }

    /// Ends when every socket is drained or gone, and says whether any has late output.
    pub async fn all_drained(&self) -> bool {
        let mut draining = self.draining.subscribe();
        let drained = draining.wait_for(|draining| draining.remaining == 0).await;
        drained.is_ok_and(|draining| draining.has_late_output)
    }
}

impl Membership {
    /// Call this under a guard, so that no freeze misses the socket.
    pub fn open(&mut self) {
        self.sockets.members.lock()[self.index].is_open = true;
        self.sockets.draining.send_modify(|draining| draining.remaining += 1);
        self.is_drained = false;
    }

    pub fn drained(&mut self, has_late_output: bool) {
        if !std::mem::replace(&mut self.is_drained, true) {
            // Only the last wakes the others, or a large room would wake each of them for each.
            self.sockets.draining.send_if_modified(|draining| {
                draining.remaining -= 1;
                draining.has_late_output |= has_late_output;
                draining.remaining == 0
            });
        }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.drained(false);
        self.sockets.members.lock().remove(self.index);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_socket_that_is_opening_is_told_to_close_and_holds_up_no_move() {
        let sockets = Arc::new(Sockets::default());
        let mut opening = sockets.add(b"one");
        assert!(matches!(sockets.pass(Barrier::BeforeState).now_or_never(), Some(Ok(()))));
        assert_eq!(sockets.all_drained().now_or_never(), Some(false));
        sockets.close(Some("one"), 4403, "banned");
        opening.open();
        assert!(matches!(opening.commands.try_recv(), Ok(Command::Close { code: 4403, .. })));
        assert_eq!(sockets.all_drained().now_or_never(), None);
    }
}
