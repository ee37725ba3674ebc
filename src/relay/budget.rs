//! A limit on the bytes that many connections hold together.
//!
//! When it is passed, holders are evicted until the rest fit. Those that can do without their bytes
//! go first, and then whoever holds most. Bytes weigh more the longer they have been held, so that a
//! large message that is passing through outlasts many small ones that have stalled.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use slab::Slab;
use tokio::time::Instant;

/// Bytes are counted in steps of this, so that an ordinary connection never touches the shared
/// count and is never the one that is evicted.
const STEP: usize = 32 << 10;
/// A holder's age counts as at least this.
const YOUNG: Duration = Duration::from_millis(250);
/// A holder's age counts as at most this.
const OLD: Duration = Duration::from_secs(15);

pub struct Budget {
    limit: usize,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    used: usize,
    holders: Slab<Holder>,
}

struct Holder {
    /// `None` once it has been evicted.
    amount: Option<usize>,
    since: Instant,
    is_optional: bool,
    waker: Waker,
}

/// One holder's share, which is given back when it is dropped.
pub struct Charge {
    budget: Arc<Budget>,
    /// Its place in the ledger, while it holds enough to count.
    slot: Option<usize>,
    is_optional: bool,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, ledger: Mutex::default() })
    }

    pub fn used(&self) -> usize {
        self.ledger.lock().used
    }

    pub fn open(self: &Arc<Self>) -> Charge {
        Charge { budget: self.clone(), slot: None, is_optional: false }
    }

    /// A share for bytes that their holder can drop and still go on.
    pub fn open_optional(self: &Arc<Self>) -> Charge {
        Charge { budget: self.clone(), slot: None, is_optional: true }
    }
}

impl Ledger {
    fn evict_down_to(&mut self, limit: usize) {
        while self.used > limit {
            let now = Instant::now();
            let rank = |holder: &Holder| {
                let age = (now - holder.since).clamp(YOUNG, OLD).as_millis();
                holder.amount.map(|amount| (holder.is_optional, amount as u128 * age))
            };
            let holders = self.holders.iter_mut().map(|(_, holder)| holder);
            let Some(heaviest) = holders.max_by_key(|holder| rank(holder)) else { return };
            self.used -= heaviest.amount.take().unwrap_or_default();
            heaviest.waker.wake_by_ref();
        }
    }
}

impl Charge {
    /// Says how much is held now. False if the holder has been evicted, and has to drop it all.
    /// `waker` is woken if that happens later.
    pub fn hold(&mut self, bytes: usize, waker: &Waker) -> bool {
        let amount = bytes / STEP * STEP;
        if amount == 0 {
            self.release();
            return true;
        }
        let ledger = &mut *self.budget.ledger.lock();
        let slot = *self.slot.get_or_insert_with(|| {
            ledger.holders.insert(Holder {
                amount: Some(0),
                since: Instant::now(),
                is_optional: self.is_optional,
                waker: waker.clone(),
            })
        });
        let holder = &mut ledger.holders[slot];
        let Some(before) = holder.amount else { return false };
        holder.amount = Some(amount);
        holder.waker.clone_from(waker);
        ledger.used = ledger.used - before + amount;
        ledger.evict_down_to(self.budget.limit);
        ledger.holders[slot].amount.is_some()
    }

    pub fn release(&mut self) {
        if let Some(slot) = self.slot.take() {
            let ledger = &mut *self.budget.ledger.lock();
            ledger.used -= ledger.holders.remove(slot).amount.unwrap_or_default();
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hold(charge: &mut Charge, steps: usize) -> bool {
        charge.hold(steps * STEP, Waker::noop())
    }

    #[tokio::test(start_paused = true)]
    async fn optional_bytes_go_first_and_then_whoever_holds_most() {
        let budget = Budget::new(10 * STEP);
        let mut optional = budget.open_optional();
        let [mut large, mut small] = [budget.open(), budget.open()];
        assert!(hold(&mut optional, 1) && hold(&mut large, 8) && hold(&mut small, 2));
        assert!(!hold(&mut optional, 1) && hold(&mut large, 8));
        assert!(hold(&mut small, 3) && !hold(&mut large, 8));
        assert!(!hold(&mut small, 11));
        drop((optional, large, small));
        assert_eq!(budget.used(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn many_small_holders_that_have_stalled_make_way_for_a_larger_one() {
        let budget = Budget::new(100 * STEP);
        let mut stalled: Vec<_> = (0..100).map(|_| budget.open()).collect();
        assert!(stalled.iter_mut().all(|charge| hold(charge, 1)));
        tokio::time::advance(OLD).await;
        let mut passing = budget.open();
        assert!(hold(&mut passing, 30));
        stalled.retain_mut(|charge| hold(charge, 1));
        assert_eq!(stalled.len(), 70);
    }
}
