//! The labels and annotations that Sojourn reads and writes, and the names that it gives.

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

/// An annotation on the Lease: a secret that lets whoever can read the Lease see the leader's observations.
pub const READER_TOKEN: &str = "sojourn.dev/reader-token";

pub const ZONE: &str = "topology.kubernetes.io/zone";
pub(crate) const DEFAULT_CONTAINER: &str = "kubectl.kubernetes.io/default-container";
pub const DELETION_COST: &str = "controller.kubernetes.io/pod-deletion-cost";

pub const MAX_KEY: usize = 1024;
const MAX_NAME: usize = 253;

/// The Secret that holds a pool's handoff token.
pub fn token_secret(pool: &str) -> String {
    let plain = format!("{pool}-handoff");
    if plain.len() <= MAX_NAME {
        return plain;
    }
    format!(
        "{}-{}-handoff",
        pool[..pool.floor_char_boundary(220)].trim_end_matches(['.', '-']),
        digest(pool)
    )
}

/// The name of the Session that is made for `key` in `pool`.
///
/// It is the key's ASCII letters and digits in lower case, with a dash for each run of anything
/// else, cut to 38 characters; then a dash, and the first 24 hex digits of the SHA-256 of `POOL/KEY`.
///
/// ```
/// assert_eq!(sojourn::api::session_name("docs", "Team A/Plan"), "team-a-plan-e55935f41d8ad7057980af7a");
/// ```
pub fn session_name(pool: &str, key: &str) -> String {
    let words = key.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut readable = words.collect::<Vec<_>>().join("-").to_ascii_lowercase();
    readable.truncate(38);
    let name = format!("{}-{}", readable.trim_end_matches('-'), digest(&format!("{pool}/{key}")));
    name.trim_start_matches('-').to_owned()
}

fn digest(text: &str) -> String {
    hex(&ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref()[..12])
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Whether `name` could be the name of an object, and so is safe in a request's path.
pub fn is_object_name(name: &str) -> bool {
    let is_label = |label: &str| {
        let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        label.starts_with(plain)
            && label.ends_with(plain)
            && label.chars().all(|c| plain(c) || c == '-')
    };
    name.len() <= MAX_NAME && name.split('.').all(is_label)
}
