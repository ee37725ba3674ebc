//! CTrack, the cost tracker (Bortnikov, Cidon and Keidar, sections 5.3 and 5.4).
//!
//! A session looks for another server once it has paid more than alpha times the move cost on its
//! own, and until then needs no other server's cost. If no slot costs more than `a` moves, going
//! round k servers in turn with alpha 1 costs at most (2 + a)k times the optimum.

use super::{Tracker, Verdict, next_in_turn};
use crate::engine::world::{Among, World};
use crate::engine::{Cost, ServerId, SessionId, Slot};

pub(super) enum CTrack {
    /// To the server that is cheapest now, which may be where it is.
    Forward,
    /// To the next in turn.
    RoundRobin,
}

#[derive(Default)]
pub(super) struct Bill {
    /// Hold cost before the slot `as_of`, since the session last moved or chose to stay.
    paid: Cost,
    per_slot: Cost,
    as_of: Slot,
    /// No server was cheaper, so every look since `as_of` would have ended in staying.
    dormant: bool,
}

impl Bill {
    /// How many more slots it takes to go over `limit`.
    fn slots_to_exceed(&self, limit: Cost) -> f64 {
        ((limit - self.paid) / self.per_slot).floor() + 1.0
    }

    fn advance(&mut self, now: Slot, limit: Cost) {
        let mut slots = (now - std::mem::replace(&mut self.as_of, now)) as f64;
        let first_look = self.slots_to_exceed(limit);
        if self.dormant && slots > first_look {
            self.paid = Cost::ZERO;
            slots = (slots - first_look - 1.0) % self.slots_to_exceed(limit) + 1.0;
        }
        self.paid += self.per_slot * slots;
    }
}

impl Tracker for CTrack {
    type Memory = Bill;

    fn review(
        &self,
        bill: &mut Bill,
        world: &World,
        session: SessionId,
        home: ServerId,
    ) -> Verdict {
        let costs = world.costs(session);
        let limit = world.move_cost(session) * world.policy.alpha;
        let here = costs.on(home);
        let per_slot = here.over(world.slot_seconds());
        let standing_still = !world.sessions[session].relocated;
        bill.advance(world.slot, limit);
        (bill.per_slot, bill.dormant) = (per_slot, false);

        if bill.paid > limit {
            let choice = match self {
                Self::Forward => {
                    costs.cheapest(Among::OPEN).filter(|best| best.0 < here).map(|best| best.1)
                }
                Self::RoundRobin => next_in_turn(world, session, world.servers.ids()),
            };
            if let Some(server) = choice {
                return Verdict::Move(server);
            }
            bill.paid = Cost::ZERO;
            bill.dormant = standing_still;
        }
        let counting = !bill.dormant && per_slot > Cost::ZERO;
        let until =
            counting.then(|| world.slot.saturating_add(bill.slots_to_exceed(limit) as Slot));
        Verdict::Stay { until, crowded_out: bill.dormant }
    }
}
