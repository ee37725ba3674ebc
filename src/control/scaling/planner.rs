//! Where a fleet's servers should be, by the engine's fleet algorithms.

use std::collections::BTreeMap;

use super::replicas;
use crate::api::{self, FleetAlgorithm, Location, ServerPoolSpec};
use crate::control::servers::ServerView;
use crate::control::sessions::Sessions;
use crate::engine::fleet::{FacilityLocation, MobileServers, Pace, ServiceCost, site_for};
use crate::engine::{Index, Point, Space, Whereabouts, centres};

const MAX_MOBILE: usize = 32;
/// Mobile servers go by this many users at most.
const MAX_USERS: usize = 2048;

/// Sites go by their place in the pool's spec.
pub struct Planner {
    names: Vec<String>,
    points: Vec<Option<Point>>,
    located: Index<usize>,
    rule: Rule,
    /// The service cost now, and what moving has cost since that was last read.
    pub service_cost: f64,
    pub movement_cost: f64,
    /// Where each mobile server is, by the UID of its pod or Server.
    pub positions: BTreeMap<String, Point>,
}

enum Rule {
    Facility(FacilityLocation, Vec<f64>),
    Mobile(Option<Box<Roaming>>),
}

struct Roaming {
    servers: MobileServers,
    /// For each server, its site in a fleet of pods, or its UID if it was written by hand.
    sites: Vec<usize>,
    uids: Vec<String>,
    steps: usize,
}

impl Planner {
    pub fn new(spec: &ServerPoolSpec, fleet: &api::Fleet) -> Self {
        let points: Vec<_> =
            spec.sites.iter().map(|site| site.location?.to_point("").ok()).collect();
        let cost = match (fleet.service_cost, points.iter().copied().collect::<Option<Vec<_>>>()) {
            (Some(api::ServiceCost::OverCapacity), _) => {
                ServiceCost::OverCapacity(spec.capacity.unwrap_or(f64::MAX))
            }
            (Some(api::ServiceCost::Distance) | None, Some(sites)) => {
                ServiceCost::Distance { sites, per_cost: spec.placement.distance_per_cost }
            }
            _ => ServiceCost::Uncovered,
        };
        let rule = match fleet.algorithm {
            FleetAlgorithm::FacilityLocation => Rule::Facility(
                FacilityLocation::new(fleet.alpha.unwrap_or(1.5), fleet.beta.unwrap_or(1.0), cost),
                vec![0.0; points.len()],
            ),
            FleetAlgorithm::MobileServers => Rule::Mobile(None),
        };
        let names = spec.sites.iter().map(|site| site.name.clone()).collect();
        let located: Vec<_> =
            points.iter().zip(0..).filter_map(|(point, site)| Some(((*point)?, site))).collect();
        Self {
            names,
            located: Index::new(&located),
            points,
            rule,
            service_cost: 0.0,
            movement_cost: 0.0,
            positions: BTreeMap::new(),
        }
    }

    pub fn site_of(&self, server: &ServerView) -> Option<usize> {
        self.names.iter().position(|name| Some(name) == server.facts.spec.site.as_ref())
    }

    /// What moving a pod between two sites costs.
    pub fn distance(&self, from: usize, to: usize) -> f64 {
        self.points[from]
            .zip(self.points[to])
            .and_then(|(from, to)| from.distance(to))
            .unwrap_or(1.0)
    }

    /// A pod has moved this far. Mobile servers have paid for their movement as they went.
    pub fn charge(&mut self, distance: f64) {
        self.movement_cost += if matches!(self.rule, Rule::Facility(..)) { distance } else { 0.0 };
    }

    /// Takes in one slot. `stored` gives a server's published position, to carry on from.
    pub fn step(
        &mut self,
        spec: &ServerPoolSpec,
        sessions: &Sessions,
        servers: &[&ServerView],
        stored: impl Fn(&ServerView) -> Option<Location>,
    ) {
        let mut counts = vec![0; self.names.len()];
        let ready = servers.iter().filter(|server| replicas::is_ready(server));
        for site in ready.filter_map(|server| self.site_of(server)) {
            counts[site] += 1;
        }
        if let Rule::Facility(..) = self.rule {
            let found = self.demand(sessions);
            let Rule::Facility(facility, demand) = &mut self.rule else { return };
            self.service_cost = facility.service_cost(&found, &counts);
            *demand = found;
        } else if let Some(fleet) = &spec.fleet {
            self.roam(spec, fleet, sessions, servers, stored);
        }
    }

    /// The site for one more pod.
    pub fn addition(&self, counts: &[usize], open: impl Fn(usize) -> bool) -> Option<usize> {
        match &self.rule {
            Rule::Facility(facility, demand) => facility.best_addition(demand, counts, open),
            Rule::Mobile(_) => (0..counts.len())
                .filter(|&site| open(site))
                .min_by_key(|&site| (self.surplus(counts, site), counts[site])),
        }
    }

    /// The site that can best do with one fewer.
    pub fn removal(&self, counts: &[usize]) -> Option<usize> {
        match &self.rule {
            Rule::Facility(facility, demand) => facility.best_removal(demand, counts),
            Rule::Mobile(_) => (0..counts.len())
                .filter(|&site| counts[site] > 0)
                .max_by_key(|&site| self.surplus(counts, site)),
        }
    }

    /// A move that is called for, from one site to another.
    pub fn next_move(
        &mut self,
        counts: &[usize],
        open: impl Fn(usize) -> bool,
    ) -> Option<(usize, usize)> {
        match &mut self.rule {
            Rule::Facility(facility, demand) => facility.next_move(demand, counts, open),
            Rule::Mobile(None) => None,
            Rule::Mobile(Some(_)) => {
                self.removal(counts).zip(self.addition(counts, open)).filter(|&(from, to)| {
                    self.surplus(counts, from) > 0 && self.surplus(counts, to) < 0
                })
            }
        }
    }

    fn surplus(&self, counts: &[usize], site: usize) -> isize {
        let Rule::Mobile(Some(roaming)) = &self.rule else { return counts[site] as isize };
        counts[site] as isize - roaming.sites.iter().filter(|&&at| at == site).count() as isize
    }

    /// The load at each site. A user counts at the site that it names, or is nearest or fastest to.
    fn demand(&self, sessions: &Sessions) -> Vec<f64> {
        let numbers: BTreeMap<_, _> = self.names.iter().zip(0..).collect();
        let mut demand = vec![0.0; self.names.len()];
        for (user, load) in sessions.users() {
            let site: Option<usize> = match user {
                Whereabouts::Site(name) => numbers.get(name).copied(),
                Whereabouts::At(point) => self.located.nearest(*point),
                Whereabouts::Latencies(latencies) => {
                    let known = latencies
                        .iter()
                        .filter_map(|(name, rate)| Some((rate.0, *numbers.get(name)?)));
                    known.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, site)| site)
                }
                Whereabouts::Anywhere | Whereabouts::Group(_) => None,
            };
            if let Some(site) = site {
                demand[site] += load;
            }
        }
        demand
    }

    fn roam(
        &mut self,
        spec: &ServerPoolSpec,
        fleet: &api::Fleet,
        sessions: &Sessions,
        servers: &[&ServerView],
        stored: impl Fn(&ServerView) -> Option<Location>,
    ) {
        let start = |server: &ServerView| {
            let published = stored(server).and_then(|location| location.to_point("").ok());
            published
                .or(server.facts.offer.location)
                .or_else(|| self.points[self.site_of(server)?])
        };
        let placed: Vec<_> = servers
            .iter()
            .filter_map(|server| Some((*server, start(server)?)))
            .take(MAX_MOBILE)
            .collect();
        let uids: Vec<_> = match fleet.servers {
            Some(_) => Vec::new(),
            None => placed.iter().map(|(server, _)| server.uid().to_owned()).collect(),
        };
        let at_sites: Vec<_> = placed.iter().map(|(server, _)| self.site_of(server)).collect();
        let (Rule::Mobile(roaming), Some(space)) =
            (&mut self.rule, placed.first().map(|(_, point)| point.space()))
        else {
            return;
        };
        roaming.take_if(|roaming| roaming.uids != uids);
        if roaming.is_none() && fleet.servers.is_none_or(|count| count as usize == placed.len()) {
            let per_slot =
                fleet.speed.unwrap_or(0.0) * sessions.engine().policy().slot.as_secs_f64();
            let top_speed = if space == Space::Globe { per_slot / 1000.0 } else { per_slot };
            let pace = Pace {
                top_speed,
                augmentation: fleet.augmentation.unwrap_or(0.5),
                movement_cost: fleet.movement_cost.unwrap_or(1.0),
            };
            let servers =
                MobileServers::new(placed.iter().map(|(_, point)| *point).collect(), pace, 0);
            *roaming = Some(Box::new(Roaming {
                servers,
                sites: at_sites.iter().map(|site| site.unwrap_or(0)).collect(),
                uids,
                steps: 0,
            }));
        }
        let Some(Roaming { servers, sites, uids, steps }) = roaming.as_deref_mut() else { return };

        // The algorithm takes one request a step, so requests take turns. With more users than
        // servers they are the centres of groups, or a server would go to and fro between users for ever.
        let users = sessions.users().filter_map(|(user, _)| match user {
            Whereabouts::At(point) if point.space() == space => Some(*point),
            _ => None,
        });
        let requests = centres(&users.take(MAX_USERS).collect::<Vec<_>>(), servers.positions.len());
        *steps += 1;
        if let Some(request) = steps.checked_rem(requests.len()).map(|turn| requests[turn]) {
            let (moved, away) = servers.step(request);
            self.movement_cost += moved * fleet.movement_cost.unwrap_or(1.0);
            self.service_cost = away;
        }
        self.positions = uids.iter().cloned().zip(servers.positions.iter().copied()).collect();
        let usable: Vec<_> =
            (0..self.points.len()).filter(|&site| spec.sites[site].workload.is_some()).collect();
        let Some(points) = usable
            .iter()
            .map(|&site| self.points[site])
            .collect::<Option<Vec<_>>>()
            .filter(|points| !points.is_empty())
        else {
            return;
        };
        let mut unmatched: Vec<_> = placed.iter().zip(at_sites).collect();
        for (site, &position) in sites.iter_mut().zip(&servers.positions) {
            *site = usable[site_for(
                position,
                &points,
                usable.iter().position(|usable| usable == site).unwrap_or(0),
            )];
            if let Some(pod) = unmatched.iter().position(|(_, at)| *at == Some(*site)) {
                self.positions.insert(unmatched.remove(pod).0.0.uid().to_owned(), position);
            }
        }
    }
}
