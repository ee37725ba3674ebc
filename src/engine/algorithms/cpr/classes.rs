//! Which sessions may share a tree.

use super::forest::Class;
use crate::engine::SessionId;
use crate::engine::world::World;

/// How wide a range of cadences one class has. Wider ones need fewer servers and more moves.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Classes {
    /// From `w` to `2w`.
    #[default]
    Constant,
    /// From `w` to `w · log w`.
    Logarithmic,
    /// From `w` to `w²`.
    Linear,
    /// The baseline Preemptive Reallocation: one class for all.
    Single,
    /// The same, but moving the lighter of two subtrees, as CPR does, not that of fewer sessions.
    SingleByWeight,
    /// The baseline Classified Reallocation: one class for each cadence, but one for all those
    /// that are long compared with the number of sessions.
    ByCount,
}

impl Classes {
    pub fn of(self, world: &World, session: SessionId) -> Class {
        let period = world.period(session);
        let load = world.sessions[session].demand.load;
        let base = match self {
            Self::Single | Self::SingleByWeight => 1,
            Self::ByCount if period as usize > 2 * world.sessions.len().next_power_of_two() => 1,
            Self::Constant | Self::ByCount => period,
            _ if period < 4 => period,
            Self::Logarithmic => lower_bound(period, |low| low * low.log2()),
            Self::Linear => lower_bound(period, |low| low * low),
        };
        let shares =
            (world.atlas.largest_capacity.get() / load.get()).clamp(1.0, f64::from(u32::MAX));
        Class { base, lanes: 1 << (shares as u64).ilog2() }
    }
}

/// The bound below `period`, rounded up to a power of two, of bounds that start at 4.
fn lower_bound(period: u32, next: fn(f64) -> f64) -> u32 {
    let bounds = std::iter::successors(Some(4.0), |&low| Some(next(low)));
    let low = bounds.take_while(|&low| low <= f64::from(period)).last().unwrap_or(4.0);
    (low.ceil() as u32).next_power_of_two()
}
