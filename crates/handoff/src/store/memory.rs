//! A bound on the states that are in memory at once, for saves and for moves that wait for one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;

/// No further state is read while this much is held.
const LIMIT: usize = 16 << 20;
/// What a state counts as until its size is known.
const GUESS: usize = 4 << 20;
/// A state that was no larger than this last time never waits.
const SMALL: usize = 64 << 10;
/// After this long, a state that has not come no longer keeps others waiting.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub(super) struct Memory(Arc<watch::Sender<usize>>);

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
        let bytes = size.unwrap_or(GUESS);
        let mut share = match bytes {
            ..=SMALL => Share { memory: self.clone(), bytes: 0 },
            _ => self.reserve(bytes).await,
        };
        let mut read = std::pin::pin!(read);
        let (other, state) = match tokio::time::timeout(PATIENCE, &mut read).await {
            Ok(outcome) => outcome?,
            Err(_) => {
                share.set(0);
                read.await?
            }
        };
        share.set(if state.len() > SMALL { state.len() } else { 0 });
        Ok((other, Bytes::from_owner(Counted { state, _share: share })))
    }

    async fn reserve(&self, bytes: usize) -> Share {
        let mut changes = self.0.subscribe();
        let take = |used: &mut usize| {
            let fits = *used < LIMIT;
            *used += if fits { bytes } else { 0 };
            fits
        };
        while !self.0.send_if_modified(take) {
            // The sender is ours, so the channel cannot close.
            let _ = changes.changed().await;
        }
        Share { memory: self.clone(), bytes }
    }
}

impl Share {
    fn set(&mut self, bytes: usize) {
        let old = std::mem::replace(&mut self.bytes, bytes);
        if old != bytes {
            self.memory.0.send_modify(|used| *used = *used - old + bytes);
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
