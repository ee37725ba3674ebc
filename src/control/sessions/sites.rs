//! What claims and fleets need to know and say about sites.

use std::collections::BTreeMap;

use super::Sessions;
use crate::api::reason::{Cause, ClaimReason, Named};
use crate::engine::{Availability, Demand, Exclusion, Mobility, Point, Whereabouts};

impl Sessions {
    /// The pool's sites and its servers', by name.
    pub fn sites(&self) -> Vec<(String, Option<Point>)> {
        let offers =
            self.context.processes.iter().map(|(server, _)| self.context.engine.offer(server));
        let mut sites: BTreeMap<_, _> =
            offers.filter_map(|offer| Some((offer.site.clone()?, offer.location))).collect();
        for (name, point) in &self.context.engine.policy().sites {
            let known = sites.entry(name.clone()).or_default();
            *known = point.or(*known);
        }
        sites.into_iter().collect()
    }

    /// Where a session is, if it is being served and not moving.
    pub fn serving_site(&self, name: &str) -> Option<&str> {
        let session = self.table.id(name)?;
        let offer = self.context.engine.offer(self.context.engine.server_of(session)?);
        let is_out_of_reach =
            offer.availability == Availability::Unready || offer.availability.is_dead();
        if is_out_of_reach || self.table.state(session).script().is_some() {
            return None;
        }
        offer.site.as_deref()
    }

    /// Whether a session is known to be somewhere else than at `site`, or nowhere.
    pub fn has_left(&self, name: &str, site: &str) -> bool {
        self.table.id(name).is_some_and(|session| match self.context.engine.server_of(session) {
            Some(home) => {
                self.context.processes.is_member(home)
                    && self.context.engine.offer(home).site.as_deref() != Some(site)
            }
            None => self.context.missing_pool.is_none(),
        })
    }

    /// Why a session cannot be had at `site` just now.
    pub fn obstacle_to_claim(&mut self, name: &str, site: &str) -> Option<Cause<ClaimReason>> {
        let Some(session) = self.table.id(name) else {
            return Some(
                ClaimReason::SessionNotFound
                    .because(format!("there is no Session {name:?} in this namespace")),
            );
        };
        if let Some(missing_pool) = &self.context.missing_pool {
            return Some(ClaimReason::PoolNotFound.because(missing_pool.clone()));
        }
        let servers = self.context.processes.iter().map(|(server, _)| server);
        let there: Vec<_> = servers
            .filter(|&server| self.context.engine.offer(server).site.as_deref() == Some(site))
            .collect();
        let home = self.context.engine.server_of(session);
        let target = self.context.engine.bound_for(session);
        let availability = |server| self.context.engine.offer(server).availability;
        // A drain outranks a claim: its session stays at the site only if a server there takes it.
        let draining = home.is_some_and(|home| availability(home) == Availability::Draining)
            && self.context.engine.demand(session).mobility != Mobility::Never;
        let stays = |server| !availability(server).is_dead() && (!draining || Some(server) != home);
        if there.iter().any(|&server| Some(server) == target.or(home) && stays(server)) {
            None
        } else if there.is_empty() && !self.context.engine.policy().sites.contains_key(site) {
            Some(
                ClaimReason::UnknownSite
                    .because(format!("the session's pool has no site {site:?}")),
            )
        } else if home.is_some() && self.context.engine.demand(session).mobility == Mobility::Never
        {
            Some(ClaimReason::SessionPinned.because("the session has movable: Never"))
        } else if there.iter().any(|&server| {
            matches!(
                self.context.engine.exclusion(session, server),
                None | Some(Exclusion::Claimed)
            ) && !(draining && self.context.engine.has_tried(session, server))
        }) {
            None
        } else {
            Some(ClaimReason::NoRoom.because(format!(
                "no server at {site} can take the session; later claims go ahead until one can"
            )))
        }
    }

    /// Keeps a session to one site, or with `None` lets it go anywhere again.
    pub fn confine(&mut self, name: &str, site: Option<&str>) {
        if let Some(session) = self.table.id(name)
            && self.context.engine.demand(session).claimed_at.as_deref() != site
        {
            let demand = Demand {
                claimed_at: site.map(Into::into),
                ..self.context.engine.demand(session).clone()
            };
            self.context.engine.update_session(session, demand);
        }
    }

    /// Where every user is, with its share of its session's load.
    pub fn users(&self) -> impl Iterator<Item = (&Whereabouts, f64)> {
        self.table.iter().map(|session| self.context.engine.demand(session.id)).flat_map(|demand| {
            let members = demand.whereabouts.members();
            members.iter().map(|member| (member, demand.load.get() / members.len() as f64))
        })
    }
}
