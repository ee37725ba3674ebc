//! Which server the precedents favour, and by how much.

use smallvec::SmallVec;

use super::crowding::crowding;
use super::precedents::{Path, add_costs_to_go, move_as_distance};
use crate::engine::world::{Among, World};
use crate::engine::{Cost, Point, ServerId, SessionId};

/// How many servers are weighed near each of four points along the way.
const CANDIDATES: usize = 3;

/// The server that is expected to cost least from now on, and what it saves beside the session's
/// own. The session's present costs are expected to last for `dwell` slots.
pub(super) fn advise(
    world: &World,
    session: SessionId,
    paths: &[Path],
    dwell: f64,
    home: ServerId,
) -> Option<(ServerId, Cost)> {
    let servers = candidates(world, session, paths, home)?;
    let places: SmallVec<[Point; 24]> =
        servers.iter().map(|&server| world.atlas.location(server)).collect::<Option<_>>()?;
    let (move_cost, mut totals) = (move_as_distance(world, session), vec![0.0; servers.len()]);
    paths.iter().for_each(|path| add_costs_to_go(path, &places, move_cost, &mut totals));
    let mean = |of: fn(&Path) -> f64| paths.iter().map(of).sum::<f64>() / paths.len() as f64;
    let now = dwell.max(mean(|path| path[0].slots)) * world.slot_seconds();
    // A session is on a server for about half of a path.
    let stay = mean(|path| path.iter().map(|leg| leg.slots).sum()) * world.slot_seconds() * 0.5;
    let expected = |(&server, total): (&ServerId, f64)| {
        let later = world.move_cost(session) * (total / paths.len() as f64 / move_cost);
        (
            world.hold(session, server).over(now)
                + crowding(world, session, server).over(stay)
                + later,
            server,
        )
    };
    let expected: SmallVec<[_; 24]> = servers.iter().zip(totals).map(expected).collect();
    let &(least, best) = expected.iter().min_by(|a, b| a.0.0.total_cmp(&b.0.0))?;
    Some((best, expected[0].0 - least))
}

/// The session's own server first, and those near where it is and where it is expected to be.
fn candidates(
    world: &World,
    session: SessionId,
    paths: &[Path],
    home: ServerId,
) -> Option<SmallVec<[ServerId; 24]>> {
    let (costs, here) = (world.costs(session), paths.first()?[0].point);
    let mut servers: SmallVec<_> = [home].into_iter().collect();
    let mut add_near = |point: Point| {
        let spots = world.atlas.located.outwards(point).take(64);
        for server in
            spots.filter_map(|(_, (_, spot))| costs.best_at(spot, Among::OPEN)).take(CANDIDATES)
        {
            if !servers.contains(&server) {
                servers.push(server);
            }
        }
    };
    add_near(here);
    for share in [0.25, 0.5, 0.8] {
        add_near(centre(paths, here, share));
    }
    (servers.len() > 1).then_some(servers)
}

/// The mean position over the first `share` of each path's time.
pub(super) fn centre(paths: &[Path], here: Point, share: f64) -> Point {
    let (mut sum, mut weight) = ([0.0; 3], 0.0);
    for path in paths {
        let whole: f64 = path.iter().map(|leg| leg.slots).sum();
        let mut left = whole * share;
        for leg in path {
            let (slots, offset) = (leg.slots.min(left), here.offset_to(leg.point));
            sum = std::array::from_fn(|axis| sum[axis] + offset[axis] * slots);
            (weight, left) = (weight + slots, left - slots);
        }
    }
    if weight > 0.0 { here.shifted(sum, 1.0 / weight) } else { here }
}
