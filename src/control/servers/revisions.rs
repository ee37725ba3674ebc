//! Which of a workload's revisions stays, and which are on their way out.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::control::records::{PodRecord, Rank, Revision};

/// The revisions that have a pod which is neither leaving nor over.
pub(super) struct Revisions<'a> {
    seen: BTreeMap<Revision, Seen>,
    ranks: &'a BTreeMap<Revision, Rank>,
}

struct Seen {
    first: Timestamp,
    has_ready_pod: bool,
}

impl<'a> Revisions<'a> {
    /// `pods` come oldest first.
    pub fn of<'p>(
        pods: impl Iterator<Item = &'p PodRecord>,
        ranks: &'a BTreeMap<Revision, Rank>,
    ) -> Self {
        let mut seen = BTreeMap::new();
        for pod in pods.map(|pod| &pod.facts).filter(|pod| !pod.deleting && !pod.ended) {
            if let Some(revision) = pod.revision.clone() {
                let first = Seen { first: pod.created, has_ready_pod: false };
                seen.entry(revision).or_insert(first).has_ready_pod |= pod.ready && !pod.gated;
            }
        }
        Self { seen, ranks }
    }

    /// Whether another revision of the same workload is to stay.
    pub fn is_superseded(&self, revision: &Revision) -> bool {
        self.later_than(revision).next().is_some()
    }

    /// Whether such a revision has a ready pod.
    pub fn is_outdated(&self, revision: &Revision) -> bool {
        self.later_than(revision).any(|later| later.has_ready_pod)
    }

    /// Goes by the workloads' own numbering, and where that is not known, by when each appeared.
    fn later_than(&self, own: &Revision) -> impl Iterator<Item = &Seen> {
        let own_first = self.seen.get(own).map(|seen| seen.first);
        self.seen.iter().filter_map(move |(other, seen)| {
            let appeared_later = seen.first > own_first?;
            let ranks = self.ranks.get(other).zip(self.ranks.get(own));
            let is_later = ranks.map_or(appeared_later, |(other, own)| other > own);
            (other.workload == own.workload && is_later).then_some(seen)
        })
    }
}
