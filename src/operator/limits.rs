//! Limits on what all namespaces share, so that none can use it up.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// At most `total` permits at once, and at most `each` of them for one namespace.
pub struct Limit {
    total: Arc<Semaphore>,
    each: usize,
    namespaces: Mutex<HashMap<String, Weak<Semaphore>>>,
}

pub struct Permit {
    _own: OwnedSemaphorePermit,
    _shared: Option<OwnedSemaphorePermit>,
}

impl Limit {
    pub fn new(total: usize, each: usize) -> Self {
        Self { total: Arc::new(Semaphore::new(total)), each, namespaces: Mutex::default() }
    }

    /// A namespace queues for its own share first, so it never has more than that ahead of another.
    pub async fn acquire(&self, namespace: &str) -> Option<Permit> {
        let own = self.share_of(namespace).acquire_owned().await.ok()?;
        Some(Permit { _own: own, _shared: self.total.clone().acquire_owned().await.ok() })
    }

    pub fn try_acquire(&self, namespace: &str) -> Option<Permit> {
        let own = self.share_of(namespace).try_acquire_owned().ok()?;
        Some(Permit { _own: own, _shared: Some(self.total.clone().try_acquire_owned().ok()?) })
    }

    fn share_of(&self, namespace: &str) -> Arc<Semaphore> {
        let mut namespaces = self.namespaces.lock();
        namespaces.get(namespace).and_then(Weak::upgrade).unwrap_or_else(|| {
            namespaces.retain(|_, share| share.strong_count() > 0);
            let share = Arc::new(Semaphore::new(self.each));
            namespaces.insert(namespace.to_owned(), Arc::downgrade(&share));
            share
        })
    }
}
