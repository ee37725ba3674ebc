//! Keeps a workload at the size that its pool's sessions need.
//!
//! Growing is one write. Shrinking empties the pods that are to go, gives them the lowest deletion
//! cost, and lowers the count only when nothing else would make Kubernetes pick another pod. If it
//! does all the same, that pod is drained like any deleted one. None of this is stored: a new
//! leader waits out the delay again.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::api::reason::{Cause, ScalingReason};
use crate::api::{Scaling, ServerPhase, Workload};
use crate::control::effect::Scale;
use crate::control::servers::ServerView;
use crate::engine::Usage;

/// The deletion cost of a pod that is to go.
pub const RETIRING: i64 = -1_000_000;
/// How long pods get to be emptied before they are taken back into use.
const PATIENCE: Duration = Duration::from_mins(5);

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
        let all_ready = pods.iter().all(|(server, _)| is_ready(server) && !server.facts.outdated);
        let all_in_use = all_ready
            && pods
                .iter()
                .all(|(server, usage)| usage.sessions > 0 && server.facts.drain.is_none());
        let floor = if need.waiting && all_in_use { pods.len() + 1 } else { 0 };
        self.wanted = (need.servers.max(floor) as u32)
            .saturating_add(rules.spare)
            .min(rules.max_replicas)
            .max(rules.min_replicas);

        let scale = self.scale.take()?;
        self.retiring.retain(|uid| pods.iter().any(|(server, _)| server.uid() == *uid));
        let surplus = scale.replicas.saturating_sub(self.wanted) as usize;
        let overdue =
            self.since.is_some_and(|since| now > since + PATIENCE) && !self.retiring.is_empty();
        if surplus == 0 || need.waiting || overdue {
            self.since = None;
            self.retiring = BTreeSet::new();
            return (self.wanted > scale.replicas)
                .then_some(Scale { replicas: self.wanted, ..scale });
        }
        let since = *self.since.get_or_insert(now);
        if !all_ready || pods.len() != scale.replicas as usize {
            return None;
        }
        if self.retiring.len() > surplus
            || self.retiring.is_empty() && now >= since + rules.shrink_after.into()
        {
            self.since = Some(now);
            self.retiring = choose(rules.workload.as_ref(), pods, surplus);
        }
        let emptied = emptied(pods, &self.retiring, marked);
        (emptied > 0 && emptied == self.retiring.len())
            .then(|| Scale { replicas: scale.replicas - emptied as u32, ..scale })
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
    server.facts.pod.as_ref().is_some_and(|pod| pod.facts.ready)
        && server.health.phase != ServerPhase::NotReady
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
        pods.sort_by_key(|(_, usage)| (usage.pinned > 0, usage.load + usage.reserved));
    }
    pods.iter()
        .take(count)
        .take_while(|(_, usage)| usage.pinned == 0)
        .map(|(server, _)| server.uid().to_owned())
        .collect()
}
