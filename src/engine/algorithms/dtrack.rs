//! DTrack, the deficit tracker (Bortnikov, Cidon and Keidar, sections 5.2 and 5.4).
//!
//! A session stays until it would have saved more than alpha times the move cost on some other
//! server. The variants differ in where it then goes. On k servers and with alpha 1, going round
//! in turn costs at most 2k times the optimum, and no deterministic rule stays below k. Going to
//! the cheapest has no such bound, and does far better on ordinary input.

use super::deficits::Deficits;
use super::{Tracker, Verdict, next_in_turn};
use crate::engine::world::{Among, World};
use crate::engine::{Rate, ServerId, SessionId};

pub(super) enum DTrack {
    /// To the server that is cheapest now.
    Forward,
    /// To the next in turn among those that would have saved beta times the move cost.
    Backward,
    /// To the next in turn.
    RoundRobin,
}

impl Tracker for DTrack {
    type Memory = Deficits;

    fn review(
        &self,
        deficits: &mut Deficits,
        world: &World,
        session: SessionId,
        home: ServerId,
    ) -> Verdict {
        let limit = world.move_cost(session) * world.policy.alpha;
        deficits.update(world, session, home);
        let choice = deficits.exceed(limit, 1.0).then(|| self.choose(deficits, world, session));
        choice.flatten().map_or_else(|| deficits.stay_within(limit), Verdict::Move)
    }
}

impl DTrack {
    fn choose(&self, deficits: &Deficits, world: &World, session: SessionId) -> Option<ServerId> {
        let costs = world.costs(session);
        let move_cost = world.move_cost(session);
        let policy = &world.policy;
        let (least, cheapest) = costs.cheapest(Among::OPEN)?;
        // Anything dearer would be over the limit in its very first slot.
        let tolerable = least + Rate(move_cost.0 * policy.alpha / world.slot_seconds());
        let mut spots = Vec::new();
        match self {
            Self::Forward => return (least < costs.on(world.home(session)?)).then_some(cheapest),
            Self::RoundRobin => {
                costs.each_below(Rate(tolerable.0.next_up()), |spot, _| spots.push(spot))
            }
            Self::Backward => {
                let saving = move_cost * policy.beta.min(policy.alpha);
                let proven = deficits.leaders().iter().filter(|leader| leader.after(1.0) > saving);
                spots.extend(
                    proven.map(|leader| leader.spot).filter(|spot| costs.on(spot.0) <= tolerable),
                );
            }
        }
        let servers = spots.iter().filter_map(|&spot| costs.best_at(spot, Among::OPEN));
        next_in_turn(world, session, servers).or(Some(cheapest))
    }
}
