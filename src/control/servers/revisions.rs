//! Which of a workload's revisions stays, and which are on their way out.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::facts::ServerFacts;
use crate::control::records::{Rank, Revision};

struct Seen {
    first: Timestamp,
    has_ready_pod: bool,
}

/// Goes by the workloads' own numbering. Where that is not known, the revision that appeared last stays.
pub(super) fn mark_superseded(servers: &mut [ServerFacts], ranks: &BTreeMap<Revision, Rank>) {
    let mut revisions: BTreeMap<Revision, Seen> = BTreeMap::new();
    let pods = servers.iter().filter_map(|server| Some(&server.pod.as_ref()?.facts));
    for pod in pods.filter(|pod| !pod.deleting && !pod.ended) {
        if let Some(revision) = pod.revision.clone() {
            let seen = revisions
                .entry(revision)
                .or_insert(Seen { first: pod.created, has_ready_pod: false });
            seen.has_ready_pod |= pod.ready && !pod.gated;
        }
    }
    for server in servers {
        let Some((own, seen)) = server.revision().and_then(|own| revisions.get_key_value(own))
        else {
            continue;
        };
        let is_later = |(other, other_seen): &(&Revision, &Seen)| {
            other.workload == own.workload
                && ranks
                    .get(other)
                    .zip(ranks.get(own))
                    .map_or(other_seen.first > seen.first, |(other, own)| other > own)
        };
        let mut later = revisions.iter().filter(is_later).peekable();
        server.superseded = later.peek().is_some();
        server.outdated = later.any(|(_, seen)| seen.has_ready_pod);
    }
}
