//! The sessions that have to go somewhere and have found no room, and when to look at them again.

use super::agenda::{Queue, WaitingRoom};
use super::table::Column;
use super::world::{Tier, World};
use super::{Decision, Load, Obstacle, Reason, SessionId, Slot};

/// After this long, room is held for a waiting session, so that smaller ones cannot pass it for ever.
const LONG_WAIT_SECONDS: f64 = 10.0;
/// How many of those who have waited longest are looked at for that.
const HOLD_TRIES: usize = 16;

pub(super) struct Waiting {
    room: WaitingRoom,
    /// The obstacle that was last reported for each.
    reported: Column<SessionId, Option<Obstacle>>,
    since: Column<SessionId, Option<Slot>>,
    /// Those for whom a move in flight was about to make room.
    untold: Queue,
    modest: Modest,
}

/// The least that any waiting session would make do with.
struct Modest {
    load: Load,
    /// Among those that need a server, for whom only stated loads count.
    stated_load: Load,
    tier: Tier,
}

impl Modest {
    const NOBODY: Self =
        Self { load: Load::UNLIMITED, stated_load: Load::UNLIMITED, tier: Tier::Open };

    fn include(&mut self, world: &World, session: SessionId) {
        let reason = world.compulsion(session).unwrap_or(Reason::Placed);
        let tiers = world.choices(session, reason).map(|among| among.worst);
        self.tier = tiers.fold(self.tier, Tier::max);
        let demand = &world.sessions[session].demand;
        let load = world.least_load(session);
        self.load = self.load.min(load);
        if demand.stated_load.is_some() {
            // An empty server is enough for it, whatever is measured.
            self.load = self.load.min(world.atlas.largest_capacity);
        }
        if world.needs_server(session, reason) {
            let stated = demand.stated().spread_over(world.period(session));
            self.stated_load = self.stated_load.min(stated.min(load));
        }
    }
}

impl Waiting {
    pub fn new() -> Self {
        Self {
            room: WaitingRoom::default(),
            reported: Column::default(),
            since: Column::default(),
            untold: Queue::default(),
            modest: Modest::NOBODY,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = SessionId> {
        self.room.iter()
    }

    pub fn report_again(&mut self, session: SessionId) {
        self.reported.take(session);
    }

    /// Gathers room for the session that has waited longest, if that is long.
    pub fn hold_room(&self, world: &mut World) {
        let has_waited_long = |&session: &SessionId| {
            let since = self.since.get(session).copied().flatten();
            since.is_some_and(|since| {
                (world.slot - since) as f64 * world.slot_seconds() >= LONG_WAIT_SECONDS
            }) && self.reported.get(session) == Some(&Some(Obstacle::NoRoom))
        };
        let mut longest = self.room.iter().take(HOLD_TRIES).filter(has_waited_long);
        let held = longest.find_map(|session| Some((session, world.nearest_fit(session)?)));
        drop(longest);
        world.hold_room(held);
    }

    /// The next session that may fit now. If none does, those that have no obstacle yet go to `again`.
    pub fn call(&mut self, world: &World, again: &mut Queue) -> Option<SessionId> {
        let session = self.room.call(world.room_version)?;
        let servers = world.servers.iter().map(|(_, server)| server);
        let mut open =
            servers.filter(|server| server.tier().is_some_and(|tier| tier <= self.modest.tier));
        let overflow = if world.draining.is_empty() { 0.0 } else { world.policy.overflow };
        if open.any(|server| {
            server.room_with(overflow) >= self.modest.load
                || server.stated_room(overflow) >= self.modest.stated_load
        }) {
            return Some(session);
        }
        // Nobody fits, so those who were promised room by a move in flight have to be told.
        self.room.stop_calling(world.room_version);
        while let Some(session) = self.untold.pop() {
            again.push(session);
        }
        None
    }

    /// Returns the decision to wait, if its obstacle is news.
    pub fn enter(
        &mut self,
        world: &World,
        session: SessionId,
        obstacle: Option<Obstacle>,
    ) -> Option<Decision> {
        if self.room.is_empty() {
            self.modest = Modest::NOBODY;
        }
        self.since.at(session).get_or_insert(world.slot);
        self.room.enter(session, world.is_being_drained(session));
        self.modest.include(world, session);
        if obstacle.is_none() {
            self.untold.push(session);
        }
        let news = obstacle
            .filter(|&obstacle| self.reported.at(session).replace(obstacle) != Some(obstacle));
        news.map(|obstacle| Decision::Wait(session, obstacle))
    }

    pub fn leave(&mut self, session: SessionId) {
        self.room.leave(session);
        self.since.take(session);
        self.reported.take(session);
    }
}
