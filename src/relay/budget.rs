//! A limit on what many connections hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

pub struct Budget {
    used: AtomicUsize,
    limit: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { used: AtomicUsize::new(0), limit })
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    pub fn open(self: &Arc<Self>) -> Charge {
        Charge { budget: self.clone(), amount: 0 }
    }

    pub fn take(self: &Arc<Self>, amount: usize) -> Option<Charge> {
        let mut charge = self.open();
        charge.set(amount).then_some(charge)
    }
}

/// One holder's share, which is given back when it is dropped.
pub struct Charge {
    budget: Arc<Budget>,
    amount: usize,
}

/// Bytes are counted in steps of this, so that an ordinary socket never touches the shared count
/// and is never the one that is refused.
const STEP: usize = 32 << 10;

impl Charge {
    /// False, with nothing changed, if the budget has no room for the increase.
    pub fn set(&mut self, amount: usize) -> bool {
        let (Budget { used, limit }, old) = (&*self.budget, self.amount);
        let changed =
            |used: usize| Some(used - old + amount).filter(|used| amount < old || used <= limit);
        let fits = amount == old
            || used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, changed).is_ok();
        if fits {
            self.amount = amount;
        }
        fits
    }

    pub fn set_bytes(&mut self, bytes: usize) -> bool {
        self.set(bytes / STEP * STEP)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
