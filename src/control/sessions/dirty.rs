//! The sessions whose stored status may be out of date, though they are not moving.
//!
//! What to write is worked out only when a session's time has come. Often that is nothing, because
//! a placement or a move has said it already.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use crate::engine::SessionId;

/// Objects that were applied together get this long to arrive before one is told that it waits.
const URGENT_DELAY: Duration = Duration::from_millis(200);
/// An edit gets this long to cause a move before it is merely acknowledged.
const LATER_DELAY: Duration = Duration::from_millis(1500);

#[derive(Default)]
struct Queue {
    order: VecDeque<(Duration, SessionId)>,
    queued: BTreeSet<SessionId>,
}

impl Queue {
    fn push(&mut self, session: SessionId, due: Duration) {
        if self.queued.insert(session) {
            self.order.push_back((due, session));
        }
    }

    fn pop(&mut self, now: Duration) -> Option<SessionId> {
        let (_, session) = self.order.pop_front_if(|(due, _)| *due <= now)?;
        self.queued.take(&session)
    }
}

#[derive(Default)]
pub(super) struct Dirty {
    urgent: Queue,
    later: Queue,
}

impl Dirty {
    pub fn mark_urgent(&mut self, session: SessionId, now: Duration) {
        self.urgent.push(session, now + URGENT_DELAY);
    }

    pub fn mark(&mut self, session: SessionId, now: Duration) {
        self.later.push(session, now + LATER_DELAY);
    }

    pub fn pop_urgent(&mut self, now: Duration) -> Option<SessionId> {
        self.urgent.pop(now)
    }

    pub fn pop_later(&mut self, now: Duration) -> Option<SessionId> {
        self.later.pop(now)
    }

    pub fn next_due(&self) -> Option<Duration> {
        [&self.urgent, &self.later]
            .into_iter()
            .filter_map(|queue| Some(queue.order.front()?.0))
            .min()
    }

    pub fn len(&self) -> usize {
        self.urgent.order.len() + self.later.order.len()
    }
}
