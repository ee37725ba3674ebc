//! The queues that say which session to look at next. Each holds a session at most once, so
//! none outgrows the pool, and a session that is in none costs no time.
//!
//! An entry is only a prompt to look: it may outlive its session, or the reason for it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::table::Column;
use super::{ServerId, SessionId, Slot};

/// First in, first out, with no repeats.
#[derive(Default)]
pub(super) struct Queue {
    order: VecDeque<SessionId>,
    queued: Column<SessionId, bool>,
}

impl Queue {
    pub fn push(&mut self, session: SessionId) {
        if !std::mem::replace(self.queued.at(session), true) {
            self.order.push_back(session);
        }
    }

    pub fn pop(&mut self) -> Option<SessionId> {
        let session = self.order.pop_front()?;
        self.queued.take(session);
        Some(session)
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }
}

/// A queue of moves, some of them parked at a server that is at its limit of moves in flight.
#[derive(Default)]
pub(super) struct Lane {
    queue: Queue,
    parked: BTreeMap<ServerId, VecDeque<SessionId>>,
    /// Servers with parked sessions where a move has ended since they were last looked at.
    freed: BTreeSet<ServerId>,
}

impl Lane {
    pub fn push(&mut self, session: SessionId) {
        self.queue.push(session);
    }

    pub fn park(&mut self, session: SessionId, at: ServerId) {
        *self.queue.queued.at(session) = true;
        self.parked.entry(at).or_default().push_back(session);
    }

    pub fn free(&mut self, server: ServerId) {
        if self.parked.contains_key(&server) {
            self.freed.insert(server);
        }
    }

    pub fn free_all(&mut self) {
        self.freed.extend(self.parked.keys());
    }

    pub fn pop(&mut self, can_start: impl Fn(ServerId) -> bool) -> Option<SessionId> {
        while let Some(&server) = self.freed.first() {
            if can_start(server) {
                if let Some(session) = self.parked.get_mut(&server).and_then(VecDeque::pop_front) {
                    self.queue.queued.take(session);
                    return Some(session);
                }
                self.parked.remove(&server);
            }
            self.freed.remove(&server);
        }
        self.queue.pop()
    }

    pub fn len(&self) -> usize {
        self.queue.len() + self.parked.values().map(VecDeque::len).sum::<usize>()
    }
}

/// The slot in which each session is due to be looked at, if nothing changes before.
#[derive(Default)]
pub(super) struct Alarms {
    by_slot: BTreeSet<(Slot, SessionId)>,
    by_session: Column<SessionId, Option<Slot>>,
}

impl Alarms {
    /// Keeps an earlier alarm: ringing too soon does no harm, and is cheaper than resetting it.
    pub fn set(&mut self, session: SessionId, slot: Slot) {
        if self.by_session.at(session).is_none_or(|set| slot < set) {
            self.clear(session);
            *self.by_session.at(session) = Some(slot);
            self.by_slot.insert((slot, session));
        }
    }

    pub fn clear(&mut self, session: SessionId) {
        if let Some(slot) = self.by_session.take(session) {
            self.by_slot.remove(&(slot, session));
        }
    }

    pub fn next(&self) -> Option<Slot> {
        self.by_slot.first().map(|alarm| alarm.0)
    }

    pub fn pop_due(&mut self, now: Slot) -> Option<SessionId> {
        let &(_, session) = self.by_slot.first().filter(|alarm| alarm.0 <= now)?;
        self.clear(session);
        Some(session)
    }
}

/// Sessions that wait for room: the urgent ones first, and otherwise the longest first.
#[derive(Default)]
pub(super) struct WaitingRoom {
    by_ticket: BTreeMap<u64, SessionId>,
    tickets: Column<SessionId, Option<u64>>,
    issued: u64,
    /// The next ticket to call, while a round of calls is under way.
    calling: Option<u64>,
    /// The world's `room_version` when the latest round began.
    round: u64,
}

impl WaitingRoom {
    /// Tickets from this one on are called after all those of urgent sessions.
    const ORDINARY: u64 = 1 << 62;

    pub fn enter(&mut self, session: SessionId, urgent: bool) {
        if self.tickets.at(session).is_none_or(|ticket| urgent != (ticket < Self::ORDINARY)) {
            self.leave(session);
            self.issued += 1;
            let ticket = self.issued + if urgent { 0 } else { Self::ORDINARY };
            *self.tickets.at(session) = Some(ticket);
            self.by_ticket.insert(ticket, session);
        }
    }

    pub fn leave(&mut self, session: SessionId) {
        if let Some(ticket) = self.tickets.take(session) {
            self.by_ticket.remove(&ticket);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_ticket.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = SessionId> {
        self.by_ticket.values().copied()
    }

    /// Whether anyone has yet to be called since room was last made.
    pub fn has_news(&self, room_version: u64) -> bool {
        !self.is_empty() && (self.calling.is_some() || self.round != room_version)
    }

    /// The next session that has not been called since room was last made. It keeps its place.
    pub fn call(&mut self, room_version: u64) -> Option<SessionId> {
        loop {
            if self.calling.is_none() && self.round != room_version {
                self.calling = Some(0);
                self.round = room_version;
            }
            let next = self.by_ticket.range(self.calling?..).next();
            self.calling = next.map(|(ticket, _)| ticket + 1);
            if let Some((_, &session)) = next {
                return Some(session);
            }
        }
    }

    /// Ends the round, because the room has been used up.
    pub fn stop_calling(&mut self, room_version: u64) {
        (self.calling, self.round) = (None, room_version);
    }
}
