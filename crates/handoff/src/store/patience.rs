//! How long to wait for an answer from a store.
//!
//! A request that has been lost should be made again within seconds, and yet a store that is only
//! slow has to be usable. So the time allowed starts short, grows with the request's size, doubles
//! whenever it runs out, and shrinks again when an answer comes quickly.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::StoreError;

/// For a request of no size: at first, and at most.
const FIRST: Duration = Duration::from_secs(3);
const LONGEST: Duration = Duration::from_secs(30);
/// The rate that is expected at first, in bytes a second.
const RATE: f64 = (4 << 20) as f64;
const MOST_DOUBLINGS: u32 = 8;
const TRIES: usize = 3;

/// The time allowed for one kind of request.
#[derive(Debug, Default)]
pub struct Patience {
    doublings: AtomicU32,
}

fn allowance(doublings: u32, bytes: usize) -> Duration {
    let factor = 1 << doublings;
    LONGEST.min(FIRST * factor) + Duration::from_secs_f64(bytes as f64 / RATE) * factor
}

impl Patience {
    /// For a request that nobody will make again.
    pub fn ample() -> Self {
        Self { doublings: AtomicU32::new(MOST_DOUBLINGS) }
    }

    /// Waits for a request that carries `bytes`. If it is given up, it may still take effect.
    pub async fn wait<F: Future>(&self, bytes: usize, request: F) -> Result<F::Output, StoreError> {
        let doublings = self.doublings.load(Ordering::Relaxed);
        let allowed = allowance(doublings, bytes);
        let began = Instant::now();
        let Ok(answer) = timeout(allowed, request).await else {
            self.doublings.fetch_max(MOST_DOUBLINGS.min(doublings + 1), Ordering::Relaxed);
            return Err(StoreError::Unavailable(format!("no answer in {} s", allowed.as_secs())));
        };
        let ample = began.elapsed() * 2;
        let enough = (0..doublings).find(|&fewer| allowance(fewer, bytes) >= ample);
        self.doublings.store(enough.unwrap_or(doublings), Ordering::Relaxed);
        Ok(answer)
    }

    /// Waits for the next piece of an answer. That one piece comes quickly says nothing of the next.
    pub async fn wait_for_more<F: Future>(&self, piece: F) -> Result<F::Output, StoreError> {
        let doublings = self.doublings.load(Ordering::Relaxed);
        let allowed = allowance(doublings + 1, 0);
        timeout(allowed, piece).await.map_err(|_| {
            StoreError::Unavailable(format!("an answer stood still for {} s", allowed.as_secs()))
        })
    }

    /// Like [`wait`](Self::wait), for a small request that can safely be made more than once.
    pub async fn repeat<F: Future>(
        &self,
        request: impl Fn() -> F,
    ) -> Result<F::Output, StoreError> {
        for _ in 1..TRIES {
            if let Ok(answer) = self.wait(0, request()).await {
                return Ok(answer);
            }
        }
        self.wait(0, request()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a request that takes `seconds` is answered, and after how many seconds that is known.
    async fn ask(patience: &Patience, bytes: usize, seconds: u64) -> (bool, u64) {
        let began = Instant::now();
        let answer = patience.wait(bytes, tokio::time::sleep(Duration::from_secs(seconds))).await;
        (answer.is_ok(), began.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_lost_request_is_given_up_within_seconds_each_time() {
        let patience = Patience::default();
        for _ in 0..3 {
            assert_eq!(ask(&patience, 1000, 9999).await, (false, 3));
            assert_eq!(ask(&patience, 1000, 0).await, (true, 0));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_store_is_waited_for_once_it_is_known_to_be_slow() {
        let patience = Patience::default();
        for expected in [(false, 3), (false, 6), (true, 7), (true, 7)] {
            assert_eq!(ask(&patience, 0, 7).await, expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_large_request_may_take_minutes() {
        assert_eq!(ask(&Patience::default(), 1 << 30, 200).await, (true, 200));
    }
}
