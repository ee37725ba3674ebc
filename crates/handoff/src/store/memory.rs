//! A bound on the states that are in memory at once, for saves, loads, and moves that wait for a save.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{Semaphore, watch};

/// No further state is read while this much is held.
const LIMIT: usize = 16 << 20;
/// What a state counts as until its size is known.
const GUESS: usize = 4 << 20;
/// A state that was no larger than this last time does not wait for large ones.
pub(super) const SMALL: usize = 64 << 10;
/// Any of them may have grown, so only this many are read at once, and only up to this limit.
const SMALL_READS: usize = 8;
const SMALL_LIMIT: usize = 2 * LIMIT;
/// After this long, a state that has not come no longer keeps others waiting.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Memory {
    used: Arc<watch::Sender<usize>>,
    small_reads: Arc<Semaphore>,
}

impl Default for Memory {
    fn default() -> Self {
        Self { used: Arc::default(), small_reads: Arc::new(Semaphore::new(SMALL_READS)) }
    }
}

struct Share {
    memory: Memory,
    bytes: usize,
}

/// A state, which counts for as long as any part of it is kept.
struct Counted {
    state: Bytes,
    _share: Share,
}

impl Memory {
    /// Waits for room, and then has `read` get a state that is likely to be of this `size`.
    pub async fn read<T, E>(
        &self,
        size: Option<usize>,
        read: impl Future<Output = Result<(T, Bytes), E>>,
    ) -> Result<(T, Bytes), E> {
        let (turn, mut share) = match size.unwrap_or(GUESS) {
            ..=SMALL => (self.small_reads.acquire().await.ok(), self.reserve(0, SMALL_LIMIT).await),
            bytes => (None, self.reserve(bytes.min(LIMIT), LIMIT).await),
        };
        let mut read = std::pin::pin!(read);
        let (other, state) = match tokio::time::timeout(PATIENCE, &mut read).await {
            Ok(outcome) => outcome?,
            Err(_) => {
                drop(turn);
                share.set(0);
                read.await?
            }
        };
        share.set(if state.len() > SMALL { state.len().min(LIMIT) } else { 0 });
        Ok((other, Bytes::from_owner(Counted { state, _share: share })))
    }

    async fn reserve(&self, bytes: usize, limit: usize) -> Share {
        let mut changes = self.used.subscribe();
        loop {
            let mut fits = false;
            self.used.send_if_modified(|used| {
                fits = *used < limit;
                *used += if fits { bytes } else { 0 };
                // Nobody waits for more to be used.
                false
            });
            if fits {
                return Share { memory: self.clone(), bytes };
            }
            // The sender is ours, so the channel cannot close.
            let _ = changes.changed().await;
        }
    }
}

impl Share {
    fn set(&mut self, bytes: usize) {
        let old = std::mem::replace(&mut self.bytes, bytes);
        if old != bytes {
            self.memory.used.send_modify(|used| *used = *used - old + bytes);
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.state
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn states_that_have_grown_since_their_last_save_are_bounded_too() {
        let memory = Memory::default();
        let grown = || memory.read(Some(0), async { Ok::<_, ()>(((), vec![0; GUESS].into())) });
        let held: Vec<_> = std::iter::from_fn(|| grown().now_or_never()).take(60).collect();
        assert_eq!(held.len() * GUESS, SMALL_LIMIT);
    }

    #[tokio::test(start_paused = true)]
    async fn large_states_wait_their_turn_and_small_ones_do_not() {
        let memory = Memory::default();
        let read =
            |size| memory.read(Some(size), async move { Ok::<_, ()>(((), vec![0; size].into())) });
        let held = read(LIMIT).await;
        let mut large = std::pin::pin!(read(SMALL + 1));
        assert!(large.as_mut().now_or_never().is_none() && read(SMALL).now_or_never().is_some());
        drop(held);
        assert!(large.now_or_never().is_some());
    }
}
