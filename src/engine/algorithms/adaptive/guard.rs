//! Keeps a session's forecast honest by running plain DTrackF beside it, on paper.

use crate::engine::algorithms::deficits::Deficits;
use crate::engine::atlas::Spot;
use crate::engine::world::World;
use crate::engine::{Cost, Rate, ServerId, SessionId, Slot};

/// The forecast counts for nothing once it is this many moves' cost behind.
const PATIENCE: f64 = 3.0;
/// The most that past success can excuse, and the most that has to be earned back, in moves' cost.
const CREDIT: f64 = 3.0;
const DEBT: f64 = 12.0;
/// The share of DTrackF's cost that the forecast may spend on earning trust back.
const ALLOWANCE: f64 = 0.005;

#[derive(Default)]
pub(super) struct Guard {
    /// Where DTrackF would have the session, and its deficits there.
    shadow: Option<ServerId>,
    deficits: Deficits,
    /// What DTrackF would have paid, less what the session has.
    lead: Cost,
    lead_rate: Rate,

    as_of: Slot,
}

impl Guard {
    /// Brings both accounts up to the present slot. Returns the slot in which DTrackF may next move.
    pub fn update(
        &mut self,
        pool: &mut Account,
        world: &World,
        session: SessionId,
        home: ServerId,
    ) -> Option<Slot> {
        pool.advance(world);
        let (costs, move_cost) = (world.costs(session), world.move_cost(session));
        let elapsed = (world.slot - std::mem::replace(&mut self.as_of, world.slot)) as f64;
        self.lead += self.lead_rate.over(elapsed * world.slot_seconds());

        let mut shadow =
            self.shadow.filter(|&server| world.servers.get(server).is_some()).unwrap_or(home);
        self.deficits.update(world, session, shadow);
        if self.deficits.exceed(move_cost, 1.0)
            && let Some((_, Spot(cheapest))) =
                costs.least(|spot, rate| costs.is_open(spot).then_some((rate, spot)))
        {
            shadow = cheapest;
            self.deficits = Deficits::default();
            self.lead += move_cost * (1.0 + ALLOWANCE);
            pool.lead += move_cost * (1.0 + ALLOWANCE);
        }
        self.shadow = Some(shadow);
        self.lead = self.lead.min(move_cost * CREDIT).max(move_cost * -DEBT);
        let rate = costs.on(shadow) * (1.0 + ALLOWANCE) - costs.on(home);
        pool.rate = pool.rate + rate - std::mem::replace(&mut self.lead_rate, rate);

        self.deficits.next_exceed(move_cost)
    }

    pub fn leave(&self, pool: &mut Account, world: &World) {
        pool.advance(world);
        pool.rate -= self.lead_rate;
    }

    /// The session itself has moved.
    pub fn charge(&mut self, move_cost: Cost) {
        self.lead -= move_cost;
    }

    /// How far to trust the forecast, from 0 to 1. A move is paid for before it pays back, so
    /// being one move behind is no fault.
    pub fn caution(&self, move_cost: Cost) -> f64 {
        ((PATIENCE + self.lead / move_cost) / (PATIENCE - 1.0)).clamp(0.0, 1.0)
    }
}

/// The same for all of a pool's sessions together, those that have ended included. Where sessions
/// end before their moves have paid, no one of them lives to learn that.
#[derive(Default)]
pub(super) struct Account {
    lead: Cost,
    rate: Rate,
    as_of: Slot,
}

impl Account {
    fn advance(&mut self, world: &World) {
        let elapsed = (world.slot - std::mem::replace(&mut self.as_of, world.slot)) as f64;
        self.lead += self.rate.over(elapsed * world.slot_seconds());
        let stake = world.policy.move_cost * (world.sessions.len() as f64 + PATIENCE);
        self.lead = self.lead.min(stake * CREDIT).max(stake * -DEBT);
    }

    pub fn charge(&mut self, move_cost: Cost) {
        self.lead -= move_cost;
    }

    /// A session has been placed, as DTrackF would have placed it.
    pub fn placed(&mut self, move_cost: Cost) {
        self.lead += move_cost * ALLOWANCE;
    }

    /// Whether the pool can afford to move on a forecast.
    pub fn has_credit(&self, move_cost: Cost) -> bool {
        self.lead > move_cost * -PATIENCE
    }
}
