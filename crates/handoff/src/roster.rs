//! The sockets that a gateway keeps open through a session's moves.
//!
//! They reach the new server one by one. If the first could speak before the last had come, the
//! last would miss what the server then tells everyone. So the roster goes with the state, and the
//! session takes no other input until all on it have come, or have been given up.

use std::collections::HashSet;
use std::time::Duration;

/// How long a session waits for its sockets. One that comes later is closed.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
/// As many as fit in a header.
const MAX_LISTED: usize = 15_000;

#[derive(Default)]
pub(super) struct Roster {
    pub present: HashSet<u64>,
    pub awaited: HashSet<u64>,
}

impl Roster {
    pub fn all(&self) -> Vec<u64> {
        self.present.union(&self.awaited).copied().take(MAX_LISTED).collect()
    }
}

/// FNV-1a, cut to what any JSON reader takes. Servers of different releases have to agree on it.
pub(super) fn short_id(connection: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    connection.iter().fold(0xcbf2_9ce4_8422_2325, step) >> 11
}
