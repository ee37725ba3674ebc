//! The sessions that are over, or will be at a known time, and have to be deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;

use crate::control::time::Now;
use crate::engine::SessionId;

/// Deletions that have been sent and not yet seen. A session that is over is in no hurry.
const IN_FLIGHT: usize = 8;
/// A deletion that has not been seen after this long is sent again.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Endings {
    expiries: BTreeSet<(Timestamp, SessionId)>,
    /// When each session that cannot be activated is given up, and the same in order of time.
    deadlines: BTreeMap<SessionId, Duration>,
    by_deadline: BTreeSet<(Duration, SessionId)>,
    over: BTreeSet<SessionId>,
    /// When each deletion was sent.
    sent: BTreeMap<SessionId, Duration>,
    /// The last to be sent, so that one which cannot be deleted does not keep the others waiting.
    last: Option<SessionId>,
}

impl Endings {
    pub fn reschedule(
        &mut self,
        session: SessionId,
        old: Option<Timestamp>,
        new: Option<Timestamp>,
    ) {
        if let Some(old) = old {
            self.expiries.remove(&(old, session));
        }
        self.expiries.extend(new.map(|time| (time, session)));
    }

    /// Sets when a session that cannot be activated is deleted, or with `None` calls that off.
    pub fn give_up_at(&mut self, session: SessionId, deadline: Option<Duration>) {
        if let Some(old) = self.deadlines.remove(&session) {
            self.by_deadline.remove(&(old, session));
        }
        if let Some(deadline) = deadline {
            self.deadlines.insert(session, deadline);
            self.by_deadline.insert((deadline, session));
        }
    }

    pub fn delete(&mut self, session: SessionId) {
        if !self.sent.contains_key(&session) {
            self.over.insert(session);
        }
    }

    pub fn forget(&mut self, session: SessionId, expiry: Option<Timestamp>) {
        self.reschedule(session, expiry, None);
        self.give_up_at(session, None);
        self.over.remove(&session);
        self.sent.remove(&session);
    }

    /// The next session to delete now.
    pub fn take_next(&mut self, now: Now) -> Option<SessionId> {
        while let Some(&(_, session)) = self.expiries.first().filter(|(time, _)| *time <= now.wall)
        {
            self.expiries.pop_first();
            self.delete(session);
        }
        while let Some(&(deadline, session)) = self.by_deadline.first()
            && deadline <= now.elapsed
        {
            self.give_up_at(session, None);
            self.delete(session);
        }
        let unseen = self.sent.extract_if(.., |_, sent| now.elapsed >= *sent + RETRY);
        self.over.extend(unseen.map(|(session, _)| session));
        if self.sent.len() >= IN_FLIGHT {
            return None;
        }
        let later =
            self.last.and_then(|last| self.over.range(last..).find(|session| **session != last));
        let session = *later.or(self.over.first())?;
        self.over.remove(&session);
        self.sent.insert(session, now.elapsed);
        self.last = Some(session);
        Some(session)
    }
}
