//! What the server has said and the client may not hear yet.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{Effect, Ticket};

#[derive(Default)]
pub struct Output {
    /// Each waits for the save with its ticket.
    unsaved: VecDeque<(Ticket, Bytes)>,
    /// What has come since a move took the state.
    late: Vec<(Effect, Bytes)>,
    last_ticket: Ticket,
    bytes: usize,
}

impl Output {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub fn has_late(&self) -> bool {
        !self.late.is_empty()
    }

    /// As opposed to control frames.
    pub fn has_late_messages(&self) -> bool {
        self.late.iter().any(|(effect, _)| *effect == Effect::Change)
    }

    pub fn hold_for_save(&mut self, frames: Bytes) -> Ticket {
        self.last_ticket.0 += 1;
        self.hold_behind_others(frames);
        self.last_ticket
    }

    /// For frames that need no save of their own.
    pub fn hold_behind_others(&mut self, frames: Bytes) {
        self.bytes += frames.len();
        self.unsaved.push_back((self.last_ticket, frames));
    }

    pub fn hold_as_late(&mut self, effect: Effect, frames: Bytes) {
        self.bytes += frames.len();
        self.late.push((effect, frames));
    }

    pub fn pop_saved(&mut self, saved: Ticket) -> Option<Bytes> {
        let (_, frames) = self.unsaved.pop_front_if(|(ticket, _)| *ticket <= saved)?;
        self.bytes -= frames.len();
        Some(frames)
    }

    pub fn take_late(&mut self) -> Vec<(Effect, Bytes)> {
        self.bytes -= self.late.iter().map(|(_, frames)| frames.len()).sum::<usize>();
        std::mem::take(&mut self.late)
    }

    pub fn clear(&mut self) {
        *self = Self { last_ticket: self.last_ticket, ..Self::default() };
    }
}
