//! The labels and annotations that Sojourn reads and writes.

/// On a pod, as a label or an annotation: overrides for its Server.
pub const SITE: &str = "sojourn.dev/site";
pub const CAPACITY: &str = "sojourn.dev/capacity";
pub const LOCATION: &str = "sojourn.dev/location";
/// A label on a pod for as long as it has a session with `movable: Never`.
pub const PINNED: &str = "sojourn.dev/pinned";
/// An annotation on a Session, `SERVER@EPOCH`: one move, wanted while the session is at that epoch.
pub const MOVE_TO: &str = "sojourn.dev/move-to";
/// An annotation on a Session, `EPOCH`: ends the quarantine that it is in at that epoch.
pub const RELEASE: &str = "sojourn.dev/release";
/// An annotation on a pod with several containers: the name of the one that has the sessions.
pub const CONTAINER: &str = "sojourn.dev/container";
/// A pod's readiness gate, which opens once its revision has shown that it can take sessions over.
pub const GATE: &str = "sojourn.dev/accepts-sessions";
/// An annotation on a Server: which of its labels are copies of its pod's.
pub const POD_LABELS: &str = "sojourn.dev/pod-labels";
/// An annotation on the Lease: where other replicas reach the leader.
pub const LEADER_ADDRESS: &str = "sojourn.dev/address";

pub const ZONE: &str = "topology.kubernetes.io/zone";
pub const DELETION_COST: &str = "controller.kubernetes.io/pod-deletion-cost";

/// The Secret that holds a pool's handoff token.
pub fn token_secret(pool: &str) -> String {
    format!("{pool}-handoff")
}

/// Whether `name` could be the name of an object, and so is safe in a request's path.
pub fn is_object_name(name: &str) -> bool {
    let is_label = |label: &str| {
        let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        label.starts_with(plain)
            && label.ends_with(plain)
            && label.chars().all(|c| plain(c) || c == '-')
    };
    name.len() <= 253 && name.split('.').all(is_label)
}
