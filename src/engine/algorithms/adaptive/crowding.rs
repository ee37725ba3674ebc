//! The price that keeps a server's last room for those who gain most from it.

use crate::engine::world::World;
use crate::engine::{Load, Rate, ServerId, SessionId};

/// The last place on a server is priced at one move in this many seconds, but at no more than this
/// latency: however dear moves are, a session is not to live far away for the sake of a spare place.
const FULL_PRICE_SECONDS: f64 = 60.0;
const FULL_PRICE: Rate = Rate(10.0);
/// The price falls with this power of the fill: to a fifth at 90%, and to nearly nothing at 70%.
const STEEPNESS: i32 = 16;

/// What `session` adds to the crowding of `server`: the mean price of the room that it takes.
pub(super) fn crowding(world: &World, session: SessionId, server: ServerId) -> Rate {
    let (host, load) = (&world.servers[server], world.load_on(session, server));
    let Some(capacity) =
        host.offer.capacity.filter(|&capacity| capacity > Load::ZERO && load > Load::ZERO)
    else {
        return Rate::ZERO;
    };
    let others =
        host.expected_load() - if world.home(session) == Some(server) { load } else { Load::ZERO };
    let area = |load: Load| {
        (load.get() / capacity.get()).min(1.0).powi(STEEPNESS + 1) / f64::from(STEEPNESS + 1)
    };
    let mean = (area(others + load) - area(others)) * capacity.get() / load.get();
    Rate((world.policy.move_cost.0 / FULL_PRICE_SECONDS).min(FULL_PRICE.0) * mean)
}
