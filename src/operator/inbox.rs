//! What a pool's task has yet to hear of.
//!
//! An inbox names what has changed and holds only the latest word on each thing, so a task that
//! falls behind finds more to do but never an unbounded queue, and nothing is dropped.

use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::engine::{Motion, Whereabouts};

/// Where a session's users are, by a report that does not go through the API server.
#[derive(Clone, Debug, PartialEq)]
pub struct Observation {
    pub whereabouts: Whereabouts,
    pub motion: Option<Box<Motion>>,
}

#[derive(Default)]
pub struct News {
    /// The pool's spec, or a pod, a node or a Server that may belong to it.
    pub membership: bool,
    /// Something that the operator itself writes and should check again, such as a Server's status.
    pub published: bool,
    pub sessions: IndexSet<Arc<str>>,
    pub observations: IndexMap<Arc<str>, Observation>,
}

#[derive(Default)]
pub struct Inbox {
    news: Mutex<News>,
    bell: Notify,
}

impl Inbox {
    pub fn post(&self, write: impl FnOnce(&mut News)) {
        write(&mut self.news.lock());
        self.bell.notify_one();
    }

    /// Ends when something has been posted since the last time that it did.
    pub async fn rung(&self) {
        self.bell.notified().await;
    }

    pub fn take(&self) -> News {
        std::mem::take(&mut self.news.lock())
    }
}
