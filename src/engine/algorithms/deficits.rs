//! What staying has cost a session, compared with each server that has lately been cheaper.
//!
//! The deficit against a server is the most that the session would have saved there, over any
//! stretch of time that ends now. While costs stand still it grows in a straight line, so it
//! needs no update until they change, and the slot at which it crosses a limit is known ahead.

use super::Verdict;
use crate::engine::atlas::Spot;
use crate::engine::world::World;
use crate::engine::{Cost, ServerId, SessionId, Slot};

/// Bounds a pool's memory. Sessions share these equally, so in a large pool one with very many
/// cheaper spots forgets the least promising, and may move a little late.
const LEADERS_PER_POOL: usize = 1 << 22;
const LEAST_SHARE: usize = 16;
/// A spot is as promising as its deficit would be after this many more slots.
const HORIZON: f64 = 16.0;

#[derive(Default)]
pub(super) struct Deficits {
    /// The spots with a positive deficit, sorted.
    leaders: Vec<Leader>,
    as_of: Slot,
    crowded_out: bool,
}

pub(super) struct Leader {
    pub spot: Spot,
    /// The deficit before the slot `as_of`.
    past: Cost,
    /// What each slot from `as_of` on adds to it.
    per_slot: Cost,
}

impl Leader {
    /// The deficit once the present slot, and more up to `slots`, has been spent in place.
    pub fn after(&self, slots: f64) -> Cost {
        self.past + self.per_slot * slots
    }
}

impl Deficits {
    /// Brings the deficits of staying on `home` up to the present slot, whose costs are known at
    /// its start.
    pub fn update(&mut self, world: &World, session: SessionId, home: ServerId) {
        let costs = world.costs(session);
        let here = costs.on(home);
        let elapsed = (world.slot - std::mem::replace(&mut self.as_of, world.slot)) as f64;
        let seconds = world.slot_seconds();

        self.leaders.retain_mut(|leader| {
            costs.is_open(leader.spot) && {
                leader.past = leader.after(elapsed).max(Cost::ZERO);
                leader.per_slot = (here - costs.on(leader.spot.0)).over(seconds);
                leader.after(1.0) > Cost::ZERO
            }
        });

        let known = self.leaders.len();
        self.crowded_out = false;
        let is_new =
            |leaders: &[Leader], spot| leaders.binary_search_by_key(&spot, |l| l.spot).is_err();
        costs.each_candidate_below(here, |spot| {
            if !is_new(&self.leaders[..known], spot) {
                return;
            }
            let per_slot = (here - costs.on(spot.0)).over(seconds);
            if per_slot > Cost::ZERO && costs.is_open(spot) {
                self.leaders.push(Leader { spot, past: Cost::ZERO, per_slot });
            } else if per_slot > Cost::ZERO {
                self.crowded_out = true;
            }
        });
        if self.leaders.len() > known {
            self.keep_at_most((LEADERS_PER_POOL / world.sessions.len()).max(LEAST_SHARE));
            self.leaders.sort_by_key(|leader| leader.spot);
        }
    }

    fn keep_at_most(&mut self, share: usize) {
        if self.leaders.len() > share {
            let promise = |leader: &Leader| leader.after(HORIZON).0;
            self.leaders.select_nth_unstable_by(share, |a, b| promise(b).total_cmp(&promise(a)));
            self.leaders.truncate(share);
        }
        self.leaders.shrink_to(share);
    }

    /// Whether a cheaper server could not take the session.
    pub fn is_crowded_out(&self) -> bool {
        self.crowded_out
    }

    pub fn leaders(&self) -> &[Leader] {
        &self.leaders
    }

    /// Whether staying for `slots`, the present one first, takes any deficit above `limit`.
    pub fn exceed(&self, limit: Cost, slots: f64) -> bool {
        self.leaders.iter().any(|leader| leader.after(slots).max(leader.after(1.0)) > limit)
    }

    /// Stays until a deficit may next exceed `limit`.
    pub fn stay_within(&self, limit: Cost) -> Verdict {
        Verdict::Stay { until: self.next_exceed(limit), crowded_out: self.crowded_out }
    }

    /// The slot in which a deficit may next exceed `limit`, if costs stand still.
    pub fn next_exceed(&self, limit: Cost) -> Option<Slot> {
        let growing = self.leaders.iter().filter(|leader| leader.per_slot > Cost::ZERO);
        let slots = growing.map(|leader| (limit - leader.past) / leader.per_slot).reduce(f64::min);
        // Rounding can make this a slot early, which costs one more look, but never late.
        slots.map(|slots| self.as_of.saturating_add((slots - 1e-6) as Slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::{Demand, Offer, Point, Policy, Pool, Whereabouts};

    #[test]
    fn a_large_pool_keeps_only_the_deficits_that_matter() {
        let mut pool = Pool::new(Policy::default());
        let at = |number: u32| Point::plane(10.0 * f64::from(number), 0.0);
        let offer = |number| Offer { location: Some(at(number)), ..Offer::default() };
        let servers: Vec<_> = (0..=200).map(|number| pool.add_server(offer(number))).collect();
        let session =
            pool.add_session(Demand { whereabouts: Whereabouts::At(at(200)), ..Demand::default() });
        let kept_and_due = |pool: &mut Pool| {
            let mut deficits = Deficits::default();
            deficits.update(pool.current().0, session, servers[0]);
            (deficits.leaders.capacity(), deficits.next_exceed(Cost(610.0)))
        };
        assert!(matches!(kept_and_due(&mut pool), (200.., Some(30))));
        for _ in 0..100_000 {
            pool.add_session(Demand::default());
        }
        assert_eq!(kept_and_due(&mut pool), (41, Some(30)));
    }
}
