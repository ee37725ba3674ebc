//! Finds the sessions that have to be rerouted, without looking at most of those that do not.

use std::collections::VecDeque;

use super::network::Edge;
use super::{BASE, Reroute, Route, least_share};
use crate::engine::world::{Among, World};
use crate::engine::{Exclusion, Load, SessionId};

impl Reroute {
    /// What the session's route weighs, counting only those who were on each edge before it.
    fn own_weight(&self, session: SessionId) -> Option<f64> {
        let (route, number) = self.circuits.get(session)?.laid.as_ref()?;
        let on = |edge| {
            let pile = self.piles.get(&edge)?;
            let mut above = pile.layers.range(number..).map(|(_, (_, share))| *share);
            let own = above.next()?;
            Some(self.weight((pile.load - own - above.sum::<f64>()).max(0.0), own))
        };
        route.edges().map(on).sum()
    }

    /// Lines everyone up for a check if loads have fallen by more than the slack allows.
    pub(super) fn survey(&mut self, world: &World) {
        self.rescale(world);
        let fall = self.piles.values().map(|pile| pile.high_water - pile.load).fold(0.0, f64::max);
        if BASE.powf(fall / self.scale.max(1e-12)) > self.slack {
            self.piles.retain(|_, pile| !pile.layers.is_empty());
            self.piles.values_mut().for_each(|pile| pile.high_water = pile.load);
            let load = |id| self.piles.get(&Edge::Server(id)).map_or(0.0, |pile| pile.load);
            self.lowest = world.servers.ids().map(load).fold(f64::INFINITY, f64::min);
            // Where a session weighs the same everywhere, it is stable unless it stands this high.
            let stable_below = self.lowest + self.scale * 2f64.log(BASE);
            (self.slack, self.unchecked) = (2.0, VecDeque::new());
            for (_, pile) in self.piles.iter().filter(|(edge, _)| matches!(edge, Edge::Server(_))) {
                let mut height = pile.load;
                // The latest to come stand highest, and gain most by leaving.
                for &(session, share) in pile.layers.values().rev() {
                    height -= share;
                    if height < stable_below && !pile.is_uneven && self.network.links.is_empty() {
                        self.slack = 1.0;
                        break;
                    }
                    self.unchecked.push_back(session);
                }
            }
        }
    }

    /// A route that weighs less than half the session's own, if it may take one.
    pub(super) fn check(&mut self, world: &World, session: SessionId) -> Option<Route> {
        let own = self.own_weight(session).filter(|own| *own > 0.0 && world.may_move(session))?;
        let floor = if self.network.links.is_empty() {
            self.weight(self.lowest, least_share(world, session))
        } else {
            0.0
        };
        if own <= 2.0 * floor {
            self.slack = self.slack.min(2.0 * floor / own);
            return None;
        }
        // Sessions of one load that may go anywhere have the same alternatives.
        let kind = Some(world.need(session))
            .filter(|need| *need < Load::UNLIMITED && self.network.links.is_empty());
        self.alternatives.retain(|_, (version, _)| *version == world.load_version);
        if let Some(&(_, best)) =
            kind.and_then(|kind| self.alternatives.get(&kind)).filter(|(_, best)| own <= 2.0 * best)
        {
            self.slack = self.slack.min(2.0 * best / own).min(1.0);
            return None;
        }
        let home = world.home(session);
        let but_for_room = |server| {
            Some(server) == home
                || matches!(world.exclusion(session, server), None | Some(Exclusion::Full))
        };
        let (least, _) =
            self.lightest(world, session, world.servers.ids().filter(|&id| but_for_room(id)))?;
        let allowed = |server| Some(server) == home || world.admits(session, server, Among::OPEN);
        let best = (2.0 * least < own)
            .then(|| self.lightest(world, session, world.servers.ids().filter(|&id| allowed(id))))
            .flatten();
        self.alternatives.extend(kind.map(|kind| {
            (kind, (world.load_version, best.as_ref().map_or(least, |(weight, _)| *weight)))
        }));
        let better = best.filter(|(weight, _)| 2.0 * weight < own);
        if better.is_none() {
            self.slack = self.slack.min(2.0 * least / own);
        }
        better.map(|(_, route)| route)
    }
}
