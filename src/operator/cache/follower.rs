//! Waiting for one session to change.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::watch;

use super::Cache;
use crate::control::records::SessionRecord;

/// By namespace and name.
pub(super) type Followers = HashMap<(String, String), watch::Sender<()>>;

impl Cache {
    /// Follows the changes to one session, which need not exist yet.
    pub fn follow(self: &Arc<Self>, namespace: &str, name: &str) -> Follower {
        let key = (namespace.to_owned(), name.to_owned());
        let bell = self.followers.lock().entry(key.clone()).or_default().subscribe();
        Follower { cache: self.clone(), key, bell: Some(bell) }
    }
}

pub struct Follower {
    cache: Arc<Cache>,
    key: (String, String),
    /// Only `None` while being dropped.
    bell: Option<watch::Receiver<()>>,
}

impl Follower {
    pub fn current(&self) -> Option<Arc<SessionRecord>> {
        self.cache.session(&self.key.0, &self.key.1)
    }

    /// Ends when the session may have changed since the last time that this did.
    pub async fn changed(&mut self) {
        if let Some(bell) = &mut self.bell {
            // The cache keeps the sender for as long as there is a follower.
            let _ = bell.changed().await;
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let mut followers = self.cache.followers.lock();
        self.bell = None;
        if followers.get(&self.key).is_some_and(|bell| bell.receiver_count() == 0) {
            followers.remove(&self.key);
        }
    }
}
