//! Moves a fleet's pods between sites, make before break.
//!
//! The workloads' own replica counts are the record of a move: one more than the fleet has means
//! that one is under way. So a new leader finishes it, or gives it up, with nothing else stored.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::planner::Planner;
use super::replicas;
use crate::api::reason::{Cause, Named, ScalingReason};
use crate::api::{self, ServerPoolSpec};
use crate::control::effect::Scale;
use crate::control::servers::ServerView;
use crate::engine::Usage;

/// How many timeouts a site is left alone for, after a move was given up there.
const TIMEOUTS_OF_BACKOFF: u32 = 4;
/// How long after one workload appears the others may still be on their way.
const APPLYING: Duration = Duration::from_secs(3);

pub struct Fleet {
    pub planner: Planner,
    /// The spec that all this follows from.
    pub spec: ServerPoolSpec,
    /// By site, as last read.
    scales: BTreeMap<usize, Result<Scale, Cause<ScalingReason>>>,
    next_to_read: usize,
    /// How many workloads were there at the last look, and when to look again for the others.
    found: usize,
    look_again: Option<Duration>,
    /// The site that the move under way is to empty, if this leader began it; and the one it fills.
    source: Option<usize>,
    target: Option<usize>,
    /// Since when there has been a pod too many.
    since: Option<Duration>,
    pub retiring: BTreeSet<String>,
    /// Sites where a move was given up, until when they are left alone, and cause.
    backing_off: BTreeMap<usize, (Duration, Cause<ScalingReason>)>,
    /// The distance of the move that the write in flight completes.
    completing: Option<f64>,
    pub moves: u64,
}

impl Fleet {
    pub fn new(spec: &ServerPoolSpec, rules: &api::Fleet) -> Self {
        Self {
            planner: Planner::new(spec, rules),
            spec: spec.clone(),
            scales: BTreeMap::new(),
            next_to_read: 0,
            found: 0,
            look_again: None,
            source: None,
            target: None,
            since: None,
            retiring: BTreeSet::new(),
            backing_off: BTreeMap::new(),
            completing: None,
            moves: 0,
        }
    }

    /// What is wrong, if anything; `None` while not every workload has been read.
    pub fn outcome(&self) -> Option<Result<(), Cause<ScalingReason>>> {
        let failures = self.scales.values().filter_map(|scale| scale.as_ref().err());
        let problem = self.backing_off.values().map(|(_, cause)| cause).chain(failures).next();
        (self.unread().is_none() && !self.scales.is_empty())
            .then(|| problem.cloned().map_or(Ok(()), Err))
    }

    /// A site whose workload has never been read.
    pub fn unread(&self) -> Option<usize> {
        (0..self.spec.sites.len()).find(|site| {
            self.spec.sites[*site].workload.is_some() && !self.scales.contains_key(site)
        })
    }

    /// The next site whose scale to write, or with `None` only to read.
    pub fn step(
        &mut self,
        rules: &api::Fleet,
        pods: &[(&ServerView, Usage)],
        marked: &BTreeSet<String>,
        now: Duration,
    ) -> Option<(usize, Option<Scale>)> {
        if let Some(site) = self.unread() {
            return Some((site, None));
        }
        if let Some((site, change)) = self.decide(rules, pods, marked, now)
            && let Some(Ok(scale)) = self.scales.get(&site)
        {
            return Some((
                site,
                Some(Scale {
                    replicas: scale.replicas.saturating_add_signed(change),
                    version: scale.version.clone(),
                }),
            ));
        }
        let site = *self.scales.range(self.next_to_read..).chain(&self.scales).next()?.0;
        self.next_to_read = site + 1;
        Some((site, None))
    }

    pub fn answered(&mut self, site: usize, answer: Result<Scale, Cause<ScalingReason>>) {
        let count = |scale: Option<&Result<Scale, Cause<ScalingReason>>>| {
            Some(scale?.as_ref().ok()?.replicas)
        };
        if let Some(cost) = self.completing.take()
            && count(Some(&answer)).is_some_and(|now| Some(now) < count(self.scales.get(&site)))
        {
            self.moves += 1;
            self.planner.charge(cost);
        }
        self.scales.insert(site, answer);
    }

    /// Not knowing how many pods a workload has is not the same as its having none. Workloads are
    /// made together, so one counts as missing only if it still is a while after the last appeared.
    fn knows_the_counts(&mut self, now: Duration) -> bool {
        let mut failures = self.scales.values().filter_map(|scale| scale.as_ref().err());
        let found = self.scales.len() - failures.clone().count();
        if failures.any(|cause| cause.reason != ScalingReason::WorkloadNotFound) {
            return false;
        }
        if std::mem::replace(&mut self.found, found) < found {
            self.look_again = Some(now + APPLYING);
        }
        if self.look_again.take_if(|due| *due <= now || found == self.scales.len()).is_some() {
            self.scales.retain(|_, scale| scale.is_ok());
        }
        self.look_again.is_none() && self.unread().is_none()
    }

    fn decide(
        &mut self,
        rules: &api::Fleet,
        pods: &[(&ServerView, Usage)],
        marked: &BTreeSet<String>,
        now: Duration,
    ) -> Option<(usize, i32)> {
        let wanted = rules.servers? as usize;
        let timeout = Duration::from(rules.timeout);
        self.backing_off.retain(|_, (until, _)| *until > now);
        if !self.knows_the_counts(now) {
            return None;
        }
        let mut counts = vec![0; self.spec.sites.len()];
        for (&site, scale) in &self.scales {
            counts[site] = scale.as_ref().map_or(0, |scale| scale.replicas as usize);
        }
        let open = |site| {
            self.scales.get(&site).is_some_and(Result::is_ok)
                && !self.backing_off.contains_key(&site)
        };
        let total: usize = counts.iter().sum();
        if total <= wanted {
            self.retiring.retain(|uid| {
                pods.iter().any(|(server, _)| server.uid() == *uid)
                    && self.since.is_some_and(|since| now < since + timeout)
            });
            self.since.take_if(|_| self.retiring.is_empty());
            if total < wanted {
                return Some((self.planner.addition(&counts, open)?, 1));
            }
            let (from, to) = self.planner.next_move(&counts, open).filter(|(from, _)| {
                self.retiring.is_empty() && !self.backing_off.contains_key(from)
            })?;
            self.source = Some(from);
            self.target = Some(to);
            return Some((to, 1));
        }

        let overdue = now > *self.since.get_or_insert(now) + timeout;
        let at = |site| {
            pods.iter()
                .filter(|(server, _)| self.planner.site_of(server) == Some(site))
                .copied()
                .collect::<Vec<_>>()
        };
        let is_short = |&site: &usize| {
            counts[site] > 0
                && at(site).iter().filter(|(server, _)| replicas::is_ready(server)).count()
                    < counts[site]
        };
        if let Some(site) = self.target.into_iter().chain(0..counts.len()).find(is_short) {
            // Kubernetes removes a pod that is not ready before any other.
            return overdue.then(|| {
                self.give_up(
                    site,
                    ScalingReason::PodNeverReady,
                    "its new pod was not ready in time",
                    now + timeout * TIMEOUTS_OF_BACKOFF,
                )
            });
        }
        let from = *self.source.insert(
            self.source
                .filter(|&site| counts[site] > 0)
                .or_else(|| self.planner.removal(&counts))?,
        );
        let there = at(from);
        if overdue {
            let site = self.target.unwrap_or(from);
            let change = self.give_up(
                site,
                ScalingReason::PodNeverEmpty,
                "the old pod could not be emptied in time",
                now + timeout * TIMEOUTS_OF_BACKOFF,
            );
            return (site != from).then_some(change);
        }
        if !there.iter().any(|(server, _)| self.retiring.contains(server.uid())) {
            self.retiring = replicas::choose(self.spec.sites[from].workload.as_ref(), &there, 1);
        }
        let emptied =
            there.len() == counts[from] && replicas::emptied(&there, &self.retiring, marked) > 0;
        self.completing =
            emptied.then(|| self.target.map_or(0.0, |to| self.planner.distance(from, to)));
        emptied.then_some((from, -1))
    }

    fn give_up(
        &mut self,
        site: usize,
        reason: ScalingReason,
        cause: &str,
        until: Duration,
    ) -> (usize, i32) {
        let message = format!("a move was given up at {}: {cause}", self.spec.sites[site].name);
        self.backing_off.insert(site, (until, reason.because(message)));
        self.since = None;
        self.source = None;
        self.target = None;
        self.retiring = BTreeSet::new();
        (site, -1)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The sites that a fleet of one scales in ten seconds. The east's workload is there from the
    /// start with no pods, and the west's comes with one at `west_appears`.
    fn scaled_sites(west_appears: Duration) -> Vec<usize> {
        let site =
            |name| json!({ "name": name, "workload": { "kind": "Deployment", "name": name } });
        let spec = json!({ "fleet": { "servers": 1 }, "sites": [site("west"), site("east")] });
        let spec: ServerPoolSpec = serde_json::from_value(spec).unwrap();
        let rules = spec.fleet.as_ref().unwrap();
        let mut fleet = Fleet::new(&spec, rules);
        let mut replicas = [1, 0];
        let mut scaled = Vec::new();
        for now in (0..20).map(|step| Duration::from_millis(500 * step)) {
            let (site, change) = fleet.step(rules, &[], &BTreeSet::new(), now).unwrap();
            if let Some(change) = change {
                replicas[site] = change.replicas;
                scaled.push(site);
            }
            let scale = Scale { replicas: replicas[site], version: json!("1") };
            let exists = site == 1 || now >= west_appears;
            fleet.answered(
                site,
                exists.then_some(scale).ok_or(ScalingReason::WorkloadNotFound.because("")),
            );
        }
        scaled
    }

    #[test]
    fn a_workload_that_is_applied_a_moment_later_is_not_made_up_for() {
        for millis in [0, 100, 1_000, 3_000] {
            assert_eq!(scaled_sites(Duration::from_millis(millis)), [0; 0], "after {millis} ms");
        }
    }

    #[test]
    fn a_workload_that_stays_missing_is_made_up_for() {
        assert_eq!(scaled_sites(Duration::MAX), [1]);
    }
}
