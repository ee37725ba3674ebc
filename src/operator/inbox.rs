//! What a pool's task has yet to hear of.
//!
//! An inbox names what has changed and holds only the latest word on each thing, so a task that
//! falls behind finds more to do but never an unbounded queue, and nothing is dropped.

use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::api::Observed;
use crate::control::Observation;

#[derive(Default)]
pub struct Changes {
    /// The pool's spec, or a pod, a node or a Server that may belong to it.
    pub servers: bool,
    /// Any object but a session, if only in what the operator itself writes, such as its status.
    pub objects: bool,
    pub sessions: IndexSet<Arc<str>>,
    /// The latest for each session, source and kind: whether it tells of a position.
    pub observations: IndexMap<(Arc<str>, Option<String>, bool), Observation>,
    pub questions: Vec<Question>,
}

/// Asks where the users of one session, or of all, have been observed.
pub struct Question {
    pub session: Option<String>,
    pub answer: oneshot::Sender<Vec<Observed>>,
}

#[derive(Default)]
pub struct Inbox {
    changes: Mutex<Changes>,
    bell: Notify,
}

impl Inbox {
    pub fn post(&self, write: impl FnOnce(&mut Changes)) {
        write(&mut self.changes.lock());
        self.bell.notify_one();
    }

    /// Ends when something has been posted since the last time that it did.
    pub async fn posted(&self) {
        self.bell.notified().await;
    }

    pub fn take(&self) -> Changes {
        std::mem::take(&mut self.changes.lock())
    }
}
