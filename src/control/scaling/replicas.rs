//! Keeps a workload at the size that its pool's sessions need.
//!
//! Growing is one write. Shrinking empties the pods that are to go, gives them the lowest deletion
//! cost, and lowers the count only when nothing else would make Kubernetes pick another pod. If it
//! does all the same, that pod is drained like any deleted one. None of this is stored: a new
//! leader waits out the delay again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::api::reason::{Cause, ScalingReason, ServerReason};
use crate::api::{Scaling, ServerPhase, Workload};
use crate::control::effect::Scale;
use crate::control::servers::ServerView;
use crate::engine::{Availability, Usage};

/// The deletion cost of a pod that is to go.
pub const RETIRING: i64 = -1_000_000;
/// How long pods get to be emptied before they are taken back into use.
const PATIENCE: Duration = Duration::from_mins(5);
/// How long a pod may be unable to take sessions before another is added in its place: one that
/// has failed, and one that may only be slow to start.
const FAILED_FOR: Duration = Duration::from_secs(10);
const STARTING_FOR: Duration = Duration::from_mins(5);

#[derive(Default)]
pub struct Replicas {
    pub wanted: u32,
    /// Whether the workload could be read and changed; `None` until that has been tried.
    pub outcome: Option<Result<(), Cause<ScalingReason>>>,
    /// The UIDs of the pods that are being emptied.
    pub retiring: BTreeSet<String>,
    /// Since when there have been too many pods, or since when some have been retiring.
    since: Option<Duration>,
    scale: Option<Scale>,
    /// Since when each pod, by UID, has been unable to take sessions.
    unusable_since: BTreeMap<String, Duration>,
}

/// What the pool's sessions need just now.
pub struct Need {
    pub servers: usize,
    /// Some wait for room, whatever `servers` says.
    pub waiting: bool,
}

impl Replicas {
    /// What to do with the scale subresource next: write this, or with `None` only read it.
    /// `marked` are the pods whose stored deletion cost is [`RETIRING`].
    pub fn step(
        &mut self,
        rules: &Scaling,
        need: &Need,
        pods: &[(&ServerView, Usage)],
        marked: &BTreeSet<String>,
        now: Duration,
    ) -> Option<Scale> {
        self.wanted = self.count_wanted(rules, need, pods, now);
        let scale = self.scale.take()?;
        self.retiring.retain(|uid| pods.iter().any(|(server, _)| server.uid() == *uid));
        // A pod that its user has emptied is made up for, but need not be kept.
        let ordered = rules.workload.as_ref().is_some_and(Workload::is_ordered);
        let spent = pods.iter().filter(|(server, usage)| {
            !ordered && server.facts.held_by_user && *usage == Usage::default()
        });
        let kept = self.wanted.saturating_sub(spent.count() as u32).max(rules.min_replicas);
        let surplus = scale.replicas.saturating_sub(kept) as usize;
        let overdue =
            self.since.is_some_and(|since| now > since + PATIENCE) && !self.retiring.is_empty();
        if surplus == 0 || self.wanted > scale.replicas || need.waiting || overdue {
            self.since = None;
            self.retiring = BTreeSet::new();
            return (self.wanted > scale.replicas)
                .then_some(Scale { replicas: self.wanted, ..scale });
        }
        let since = *self.since.get_or_insert(now);
        let is_due = self.retiring.is_empty() && now >= since + rules.shrink_after.into();
        // During a rollout, deletion costs count only among the pods of one revision.
        if pods.iter().any(|(server, _)| server.facts.superseded)
            || pods.len() > scale.replicas as usize
        {
            return None;
        }
        // Kubernetes gives up missing and unready pods first, whatever their deletion costs.
        let is_unready = |server: &ServerView| {
            server.facts.pod.as_ref().is_some_and(|pod| !pod.facts.ready || pod.facts.gated)
        };
        let unready: Vec<_> =
            pods.iter().filter(|(server, _)| !ordered && is_unready(server)).collect();
        let first_to_go = scale.replicas as usize - pods.len() + unready.len();
        if first_to_go > 0 {
            self.retiring = BTreeSet::new();
            let harmless = !ordered && unready.iter().all(|(_, usage)| *usage == Usage::default());
            return (is_due && harmless).then(|| Scale {
                replicas: scale.replicas - first_to_go.min(surplus) as u32,
                ..scale
            });
        }
        if self.retiring.len() > surplus || is_due {
            self.since = Some(now);
            self.retiring = choose(rules.workload.as_ref(), pods, surplus);
        }
        let emptied = emptied(pods, &self.retiring, marked);
        (emptied > 0 && emptied == self.retiring.len())
            .then(|| Scale { replicas: scale.replicas - emptied as u32, ..scale })
    }

    /// The pods that the sessions need, the spare ones, and one for each that cannot be used.
    fn count_wanted(
        &mut self,
        rules: &Scaling,
        need: &Need,
        pods: &[(&ServerView, Usage)],
        now: Duration,
    ) -> u32 {
        let earlier = std::mem::take(&mut self.unusable_since);
        let mut held = 0;
        let mut broken = 0;
        let mut coming = 0;
        for (server, _) in pods.iter().filter(|(server, _)| !is_usable(server)) {
            let since = earlier.get(server.uid()).copied().unwrap_or(now);
            self.unusable_since.insert(server.uid().to_owned(), since);
            let has_failed =
                server.health.probation.is_some() || server.health.availability.is_dead();
            if server.facts.held_by_user {
                held += 1;
            } else if now - since >= if has_failed { FAILED_FOR } else { STARTING_FOR } {
                broken += 1;
            } else {
                coming += 1;
            }
        }
        // Loads may not fit together as well as `need` has it.
        let usable = pods.iter().filter(|(server, _)| is_usable(server));
        let all_in_use = usable.clone().all(|(server, usage)| {
            usage.sessions > 0 && server.facts.drain.is_none() && !server.facts.outdated
        });
        let floor = if need.waiting && all_in_use && coming == 0 { usable.count() + 1 } else { 0 };
        let needed = (need.servers.max(floor) as u32).saturating_add(rules.spare);
        // If every new pod is broken too, more of them will not help.
        needed
            .saturating_add(held + needed.min(broken))
            .min(rules.max_replicas)
            .max(rules.min_replicas)
    }

    pub fn answered(&mut self, answer: Result<Scale, Cause<ScalingReason>>) {
        self.outcome = Some(answer.map(|scale| self.scale = Some(scale)));
        if self.scale.is_none() {
            self.since = None;
            self.retiring = BTreeSet::new();
        }
    }
}

/// Ready to Kubernetes, which removes other pods first, and to Sojourn, which can give it sessions.
pub fn is_ready(server: &ServerView) -> bool {
    server.facts.pod.as_ref().is_some_and(|pod| pod.facts.ready && !pod.facts.gated)
        && server.health.phase != ServerPhase::NotReady
}

/// Whether it can take sessions, or could if it were not being scaled away.
fn is_usable(server: &ServerView) -> bool {
    let ServerView { facts, health } = server;
    match health.availability {
        Availability::Open | Availability::Outdated | Availability::Doomed => {
            health.phase != ServerPhase::Cordoned
        }
        _ => health.cause.reason == ServerReason::ScalingIn && !facts.held_by_user,
    }
}

/// How many of the `retiring` pods are empty, and `marked` as the first to go.
pub fn emptied(
    pods: &[(&ServerView, Usage)],
    retiring: &BTreeSet<String>,
    marked: &BTreeSet<String>,
) -> usize {
    let uids =
        pods.iter().filter(|(_, usage)| *usage == Usage::default()).map(|(server, _)| server.uid());
    uids.filter(|uid| retiring.contains(*uid) && marked.contains(*uid)).count()
}

/// The emptiest pods that can be emptied. A StatefulSet leaves no choice: its last pods go.
pub fn choose(
    workload: Option<&Workload>,
    pods: &[(&ServerView, Usage)],
    count: usize,
) -> BTreeSet<String> {
    let mut pods = pods.to_vec();
    if workload.is_some_and(Workload::is_ordered) {
        pods.sort_by_key(|(server, _)| std::cmp::Reverse((server.name().len(), server.name())));
    } else {
        pods.sort_by_key(|(server, usage)| {
            (
                usage.pinned > 0,
                usage.load + usage.reserved,
                is_usable(server) && !server.facts.held_by_user,
            )
        });
    }
    pods.iter()
        .take(count)
        .take_while(|(_, usage)| usage.pinned == 0)
        .map(|(server, _)| server.uid().to_owned())
        .collect()
}
