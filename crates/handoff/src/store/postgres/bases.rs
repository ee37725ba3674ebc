//! The whole states that patches are made against, kept in memory as far as a limit allows.
//!
//! A session whose base has been pushed out reads it from the database at its next save.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

/// For all the sessions of a server together.
const LIMIT: usize = 32 << 20;

#[derive(Clone, Default)]
pub struct Bases(Arc<Mutex<Cache>>);

#[derive(Default)]
struct Cache {
    /// The one that was used longest ago comes first.
    states: BTreeMap<u64, Bytes>,
    bytes: usize,
    issued: u64,
}

impl Cache {
    fn remove(&mut self, number: u64) -> Option<Bytes> {
        let state = self.states.remove(&number)?;
        self.bytes -= state.len();
        Some(state)
    }
}

/// Stands for one state in the cache, which goes when this does.
pub struct Ticket {
    bases: Bases,
    number: u64,
}

impl Bases {
    pub fn keep(&self, state: Bytes) -> Ticket {
        let mut cache = self.0.lock();
        cache.issued += 1;
        let number = cache.issued;
        if state.len() <= LIMIT {
            cache.bytes += state.len();
            cache.states.insert(number, state);
        }
        while cache.bytes > LIMIT
            && let Some(&oldest) = cache.states.keys().next()
        {
            cache.remove(oldest);
        }
        Ticket { bases: self.clone(), number }
    }
}

impl Ticket {
    pub fn redeem(self) -> Option<Bytes> {
        self.bases.0.lock().remove(self.number)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.bases.0.lock().remove(self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_make_room_and_a_session_that_leaves_frees_its_own() {
        let bases = Bases::default();
        let state = Bytes::from(vec![0; LIMIT / 2]);
        let [first, second, third] = [(); 3].map(|()| bases.keep(state.clone()));
        assert!(first.redeem().is_none() && second.redeem().is_some());
        drop(third);
        assert_eq!(bases.0.lock().bytes, 0);
    }
}
