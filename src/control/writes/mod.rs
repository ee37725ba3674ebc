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

/// The operator may not read Secrets, so it tries to make the pool's this often, in case it has been deleted.
const TOKEN_INTERVAL: Duration = Duration::from_secs(30);
/// The same while a server refuses the token, or a pod is starting and may be waiting for it.
const TOKEN_RETRY: Duration = Duration::from_secs(5);

pub struct Writes {
    pacer: Pacer,
    /// What is stored may differ from what should be.
    dirty: bool,
    /// When the pool's Secret was last known to exist, and whether there is a sign that it does not.
    token_seen: Option<Duration>,
    token_in_doubt: bool,
}

impl Default for Writes {
    fn default() -> Self {
        Self { pacer: Pacer::default(), dirty: true, token_seen: None, token_in_doubt: false }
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

    pub fn doubt_token(&mut self) {
        self.token_in_doubt = true;
    }

    /// Those of the `wanted` writes that go out now; the next diff finds the others again.
    /// `needs_token` is the pool, if it has a handoff.
    pub fn pick(
        &mut self,
        mut wanted: Vec<(Urgency, ObjectWrite)>,
        needs_token: Option<&Identity>,
        now: Duration,
    ) -> Vec<ObjectWrite> {
        let interval = if self.token_in_doubt { TOKEN_RETRY } else { TOKEN_INTERVAL };
        if self.token_seen.is_none_or(|seen| now >= seen + interval)
            && let Some(pool) = needs_token
        {
            wanted.push((Urgency::Now, ObjectWrite::PublishToken(pool.clone())));
        }
        self.dirty = !wanted.is_empty();
        self.pacer.pick(wanted, now)
    }

    pub fn finished(&mut self, key: ObjectKey, succeeded: bool, now: Duration) {
        if key.kind == ObjectKind::Secret {
            (self.token_seen, self.token_in_doubt) = (succeeded.then_some(now), false);
        }
        self.pacer.finished(key, succeeded, now);
        self.dirty = true;
    }
}
