//! Writes to everything but sessions: Servers, the pool's and the claims' statuses, marks on pods,
//! and the pool's Secret.

mod diff;
mod pacer;

use std::time::Duration;

pub use diff::Diff;
use pacer::Pacer;
pub use pacer::Urgency;

use super::effect::{ObjectKey, ObjectKind, ObjectWrite};
use super::records::Identity;

/// How often the pool's Secret is made again while a server refuses the token.
const TOKEN_RETRY: Duration = Duration::from_secs(10);

pub struct Writes {
    pacer: Pacer,
    /// What is stored may differ from what should be.
    dirty: bool,
    /// When to make sure that the pool's Secret exists.
    token_due: Option<Duration>,
}

impl Default for Writes {
    fn default() -> Self {
        Self { pacer: Pacer::default(), dirty: true, token_due: Some(Duration::ZERO) }
    }
}

impl Writes {
    pub fn is_dirty(&self) -> bool {
        self.dirty
    }

    pub fn mark_dirty(&mut self) {
        self.dirty = true;
    }

    pub fn session_written(&mut self, now: Duration) {
        self.pacer.session_written(now);
    }

    pub fn token_refused(&mut self, now: Duration) {
        self.token_due.get_or_insert(now + TOKEN_RETRY);
    }

    /// Those of the `wanted` writes that go out now; the next diff finds the others again.
    /// `needs_token` is the pool, if it has a handoff.
    pub fn pick(
        &mut self,
        mut wanted: Vec<(Urgency, ObjectWrite)>,
        needs_token: Option<&Identity>,
        now: Duration,
    ) -> Vec<ObjectWrite> {
        if let Some(pool) = needs_token.filter(|_| self.token_due.is_some_and(|due| due <= now)) {
            wanted.push((Urgency::Now, ObjectWrite::PublishToken(pool.clone())));
        }
        self.dirty = !wanted.is_empty();
        self.pacer.pick(wanted, now)
    }

    pub fn finished(&mut self, key: ObjectKey, succeeded: bool, now: Duration) {
        if key.kind == ObjectKind::Secret {
            self.token_due = (!succeeded).then_some(now);
        }
        self.pacer.finished(key, succeeded, now);
        self.dirty = true;
    }
}
