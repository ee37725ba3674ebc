//! The hosts' ends of sockets, each with the real core, and the user's server behind them. That
//! server tells each change to every socket of the session, and tells them when one has left.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use rand::prelude::*;

use super::copies::{Access, CopyId, Ending};
use super::world::{ForPod, Message, Sabotage, World};
use crate::host::socket::{
    Action, Barrier, Comparison, Conditions, Departure, Effect, Input, Socket, Terms, Ticket,
};
use crate::relay::{Fault, Frames, Side, Unit};

/// How long a session waits for the sockets on its roster.
const PATIENCE: Duration = Duration::from_secs(3);
/// In place of a change: the connection that follows has left.
pub const LEFT: u64 = 0;

pub type LegId = usize;

/// A copy's sockets.
#[derive(Default)]
pub struct Room {
    legs: Vec<LegId>,
    /// The connections that are here, and those that have yet to follow the session here.
    pub present: BTreeSet<u64>,
    pub awaited: BTreeSet<u64>,
    awaited_until: Option<Duration>,
    /// The length of the log that a move last took.
    pub taken: usize,
}

impl Room {
    pub fn awaiting(connections: Vec<u64>) -> Self {
        Self { awaited: connections.into_iter().collect(), ..Self::default() }
    }

    pub fn is_occupied(&self) -> bool {
        !self.legs.is_empty()
    }
}

/// One connection from the gateway, through a host, to the server.
pub struct Leg {
    pub copy: CopyId,
    pub connection: u64,
    socket: Socket,
    stage: Stage,
    /// From the gateway, and to it. `None` is the end of the connection.
    pub up: VecDeque<Option<Bytes>>,
    pub down: VecDeque<Bytes>,
    to_server: VecDeque<Option<Bytes>>,
    from_server: VecDeque<Bytes>,
    /// The server tells it of changes.
    is_listening: bool,
    /// Each with the count of touches that the store has to have. `None` is for the removal.
    awaited: VecDeque<(u64, Option<Ticket>)>,
    pumps_at: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Open,
    AtBarrier,
    Departed,
    Drained,
    Left,
}

pub fn unit(frame: &[u8]) -> Unit {
    let mut frames = Frames::new(usize::MAX);
    frames.extend(frame);
    frames.next().unwrap().unwrap()
}

pub fn message(numbers: [u64; 2]) -> Bytes {
    Side::Client.frame(2, numbers.map(u64::to_be_bytes).as_flattened())
}

pub fn read_message(frame: &[u8]) -> [u64; 2] {
    let numbers = frame[2..].as_chunks().0;
    [numbers[0], numbers[1]].map(u64::from_be_bytes)
}

impl World {
    /// `None` if the session has not waited for a socket that is resumed.
    pub(super) fn open_leg(
        &mut self,
        copy: CopyId,
        connection: u64,
        is_resumed: bool,
    ) -> Option<LegId> {
        let (id, room) = (self.legs.len(), &mut self.copies[copy].room);
        if is_resumed && !room.awaited.contains(&connection) || !room.present.insert(connection) {
            return None;
        }
        room.legs.push(id);
        let terms = Terms { is_resumable: true, is_resumed, close_code: 1012 };
        self.legs.push(Leg {
            copy,
            connection,
            socket: Socket::new(terms, self.network.now),
            stage: Stage::Open,
            up: VecDeque::new(),
            down: VecDeque::new(),
            to_server: VecDeque::new(),
            from_server: VecDeque::new(),
            is_listening: true,
            awaited: VecDeque::new(),
            pumps_at: Duration::ZERO,
        });
        self.give(id, Input::Tick);
        Some(id)
    }

    pub(super) fn broadcast(&mut self, copy: CopyId, numbers: [u64; 2]) {
        for id in self.copies[copy].room.legs.clone() {
            if self.legs[id].is_listening {
                self.legs[id].from_server.push_back(message(numbers));
                self.pump_soon(id);
            }
        }
    }

    pub(super) fn raise_barrier(&mut self, copy: CopyId, barrier: Barrier) {
        for id in self.copies[copy].room.legs.clone() {
            self.legs[id].stage = Stage::AtBarrier;
            self.give(id, Input::Barrier(barrier));
        }
    }

    pub(super) fn has_passed_barrier(&self, copy: CopyId) -> bool {
        self.copies[copy].room.legs.iter().all(|&id| self.legs[id].stage != Stage::AtBarrier)
    }

    /// Tells each socket what it has been waiting to hear of its session.
    pub(super) fn advance_room(&mut self, id: CopyId) {
        let (now, copy) = (self.network.now, &mut self.copies[id]);
        if copy.access == Access::Open && !copy.room.awaited.is_empty() {
            match *copy.room.awaited_until.get_or_insert(now + PATIENCE) {
                until if now < until => self.wake_at(id, until),
                _ => copy.room.awaited.clear(),
            }
        }
        for leg in self.copies[id].room.legs.clone() {
            while let Some(input) = self.news_for(leg) {
                self.give(leg, input);
            }
        }
        let copy = &self.copies[id];
        let legs = copy.room.legs.clone();
        let is_drained =
            |&leg: &LegId| matches!(self.legs[leg].stage, Stage::Drained | Stage::Left);
        if legs.iter().all(is_drained) || self.sabotage == Sabotage::ClosesOneByOne {
            let is_same = copy.state.log.len() == copy.room.taken;
            for leg in legs {
                if self.legs[leg].stage == Stage::Drained {
                    self.legs[leg].stage = Stage::Left;
                    let comparison = if is_same { Comparison::Same } else { Comparison::Changed };
                    self.give(leg, Input::AllDrained(comparison));
                }
            }
        }
    }

    fn news_for(&mut self, id: LegId) -> Option<Input> {
        let leg = &mut self.legs[id];
        let copy = &self.copies[leg.copy];
        if let Some(&(touches, ticket)) = leg.awaited.front()
            && let Some(is_stored) = copy.releases(touches)
        {
            leg.awaited.pop_front();
            return Some(match ticket {
                _ if !is_stored => Input::NeverStored,
                Some(ticket) => Input::Saved(ticket),
                None => Input::Removed,
            });
        }
        match &copy.access {
            Access::Gone(address) if matches!(leg.stage, Stage::Open | Stage::AtBarrier) => {
                leg.stage = Stage::Departed;
                Some(Input::Departed(match address.clone() {
                    _ if copy.usage.ending == Some(Ending::Finished) => Departure::Finished,
                    Some(address) => Departure::Moved { address },
                    None => Departure::Dropped,
                }))
            }
            Access::Open if leg.socket.awaits_reopening() => Some(Input::Reopened),
            _ if copy.takes_input() && leg.socket.awaits_admission() => Some(Input::Admitted),
            _ => None,
        }
    }

    fn give(&mut self, id: LegId, input: Input) {
        let (now, copy) = (self.network.now, self.legs[id].copy);
        let holds_replies =
            self.copies[copy].holds_replies() && self.sabotage != Sabotage::SocketsDoNotWait;
        self.legs[id].socket.handle(input, Conditions { now, holds_replies, backlog: 0 });
        while let Some(action) = self.legs[id].socket.next_action() {
            let (leg, room) = (&mut self.legs[id], &mut self.copies[copy].room);
            match action {
                Action::ToClient(frame) => leg.down.push_back(frame),
                Action::ToServer(frame) => leg.to_server.push_back(Some(frame)),
                Action::Touch(effect) => drop(self.touch(copy, effect == Effect::Change)),
                Action::Save(effect, ticket) => {
                    let touches = self.touch(copy, effect == Effect::Change);
                    self.legs[id].awaited.push_back((touches, Some(ticket)));
                }
                Action::AwaitRemoval => leg.awaited.push_back((0, None)),
                Action::BarrierPassed if leg.stage == Stage::AtBarrier => leg.stage = Stage::Open,
                Action::Joined => drop(room.awaited.remove(&leg.connection)),
                Action::Drained { .. } => leg.stage = Stage::Drained,
                Action::CloseClient(frame) => {
                    room.present.remove(&leg.connection);
                    leg.down.push_back(frame);
                }
                Action::CloseServer(_) => leg.to_server.push_back(None),
                _ => {}
            }
        }
        if self.legs[id].socket.is_done() {
            self.copies[copy].room.legs.retain(|leg| *leg != id);
            self.copies[copy].usage.last_used = now;
        }
        self.pump_soon(id);
    }

    pub(super) fn pump_soon(&mut self, id: LegId) {
        let (now, leg) = (self.network.now, &self.legs[id]);
        let is_reading = !leg.socket.is_done();
        let has_work = !leg.down.is_empty()
            || !leg.to_server.is_empty()
            || is_reading && !leg.up.is_empty() && leg.socket.reads_client()
            || is_reading && !leg.from_server.is_empty() && leg.socket.reads_server(0);
        let deadline = leg.socket.deadline().filter(|_| is_reading);
        let time = if has_work { Some(now + self.network.millis(8)) } else { deadline };
        let leg = &mut self.legs[id];
        if let Some(time) = time.filter(|time| leg.pumps_at <= now || *time < leg.pumps_at) {
            leg.pumps_at = time.max(now + Duration::from_micros(1));
            self.network
                .at(leg.pumps_at, Message::ToPod(self.copies[leg.copy].pod, ForPod::Pump(id)));
        }
    }

    /// Some of what is on its way along a leg arrives.
    pub(super) fn pump(&mut self, id: LegId) {
        let copy = self.legs[id].copy;
        if !self.is_running(copy) || self.network.now < self.legs[id].pumps_at {
            return;
        }
        let goes_on = |world: &mut Self| world.network.random.random_ratio(4, 5);
        while self.legs[id].socket.reads_client()
            && goes_on(self)
            && let Some(frame) = self.legs[id].up.pop_front()
        {
            self.give(id, Input::FromClient(frame.map(|frame| unit(&frame)).ok_or(Fault::Broken)));
            self.advance(copy);
        }
        while goes_on(self)
            && let Some(frame) = self.legs[id].to_server.pop_front()
        {
            self.at_server(id, frame.map(|frame| unit(&frame)));
        }
        while self.legs[id].socket.reads_server(0)
            && goes_on(self)
            && let Some(frame) = self.legs[id].from_server.pop_front()
        {
            self.give(id, Input::FromServer(Ok(unit(&frame))));
        }
        let socket = &self.legs[id].socket;
        if !socket.is_done() && socket.deadline().is_some_and(|time| time <= self.network.now) {
            self.give(id, Input::Tick);
        }
        self.advance(copy);
        while goes_on(self)
            && let Some(frame) = self.legs[id].down.pop_front()
        {
            self.at_gateway(id, &frame);
        }
        self.pump_soon(id);
    }

    fn at_server(&mut self, id: LegId, unit: Option<Unit>) {
        let leg = &mut self.legs[id];
        let (copy, connection) = (leg.copy, leg.connection);
        match unit {
            Some(Unit::Messages(messages)) => {
                self.apply_change(copy, read_message(&messages.bytes)[0])
            }
            Some(Unit::Ping(ping)) => leg.from_server.push_back(Side::Client.pong(&ping.payload)),
            Some(Unit::Pong(_)) => {}
            Some(Unit::Close(_)) | None if !leg.is_listening => {}
            Some(Unit::Close(_)) | None => {
                leg.is_listening = false;
                leg.from_server.push_back(Side::Client.close(1000, ""));
                self.broadcast(copy, [LEFT, connection]);
            }
        }
    }
}
