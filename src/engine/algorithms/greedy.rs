//! Greedy: always be on the cheapest server, whatever the moves cost. It has no bound; a session
//! that wobbles between two servers pays for a move in every slot.

use super::{Tracker, Verdict};
use crate::engine::world::{Among, World};
use crate::engine::{ServerId, SessionId};

pub(super) struct Greedy;

impl Tracker for Greedy {
    type Memory = ();

    fn review(&self, (): &mut (), world: &World, session: SessionId, home: ServerId) -> Verdict {
        let costs = world.costs(session);
        let (mut crowded_out, mut tempted) = (false, false);
        costs.each_below(costs.on(home), |spot, _| match costs.is_open(spot) {
            true => tempted = true,
            false => crowded_out = true,
        });
        match tempted.then(|| costs.cheapest(Among::OPEN)).flatten() {
            Some((_, server)) => Verdict::Move(server),
            None => Verdict::Stay { until: None, crowded_out },
        }
    }
}
