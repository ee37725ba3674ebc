//! The clients' open HTTP connections, and which of them makes way when there are too many.
//!
//! The address that has most pays, with the connection that has kept the relay waiting longest. One
//! that waits for a server is closed only for a newcomer from an address that has fewer.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;

use super::activity::Activity;

pub(super) type Shared = Arc<Mutex<Activity>>;

pub(super) struct Connections {
    limit: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    count: usize,
    by_network: HashMap<IpAddr, Slab<Shared>>,
}

/// A connection's entry in the table, which is removed when this is dropped.
pub(super) struct Entry {
    connections: Arc<Connections>,
    network: IpAddr,
    slot: usize,
}

/// One IPv6 client has a whole /64 to choose from.
fn network(peer: IpAddr) -> IpAddr {
    match peer {
        IpAddr::V4(_) => peer,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

impl Connections {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, table: Mutex::default() })
    }

    pub fn count(&self) -> usize {
        self.table.lock().count
    }

    /// `None` if there is no room, and nobody has to make way.
    pub fn admit(self: &Arc<Self>, peer: IpAddr, activity: &Shared) -> Option<Entry> {
        let network = network(peer);
        let mut table = self.table.lock();
        if table.count >= self.limit {
            let own = table.by_network.get(&network).map_or(0, Slab::len);
            if !table.evict_for(own + 1) {
                return None;
            }
        }
        table.count += 1;
        let slot = table.by_network.entry(network).or_default().insert(activity.clone());
        Some(Entry { connections: self.clone(), network, slot })
    }

    /// Closes one connection that is keeping the relay waiting, if there is one.
    pub fn make_room(&self) {
        self.table.lock().evict_for(usize::MAX);
    }
}

impl Table {
    /// Evicts one connection for a newcomer whose address would then have `share`.
    fn evict_for(&self, share: usize) -> bool {
        let most = self.by_network.values().map(Slab::len).max().unwrap_or_default();
        let candidates = self.by_network.values().filter(|open| open.len() == most).flatten();
        let ranked = candidates.filter_map(|(_, shared)| {
            let activity = shared.lock();
            let waiting = activity.waiting_since();
            let may_go = !activity.is_evicted && (waiting.is_some() || most > share);
            may_go.then_some((waiting.map(Reverse), shared))
        });
        let Some((_, chosen)) = ranked.max_by_key(|(waiting, _)| *waiting) else { return false };
        let mut activity = chosen.lock();
        activity.is_evicted = true;
        activity.waker.wake_by_ref();
        true
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let table = &mut *self.connections.table.lock();
        table.count -= 1;
        if let Some(open) = table.by_network.get_mut(&self.network) {
            open.remove(self.slot);
            if open.is_empty() {
                table.by_network.remove(&self.network);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::relay::HttpLimits;

    #[tokio::test(start_paused = true)]
    async fn the_address_that_has_most_pays_with_its_longest_wait() {
        let connections = Connections::new(4);
        let open = async |peer: &str, is_busy: bool| {
            tokio::time::advance(Duration::from_secs(1)).await;
            let activity = Arc::new(Mutex::new(Activity::new(HttpLimits::default().timeouts)));
            if is_busy {
                activity.lock().begin_request(false);
            }
            connections.admit(peer.parse().unwrap(), &activity).map(|entry| (activity, entry))
        };
        let mut all = Vec::new();
        let mut evicted = Vec::new();
        for (name, peer, is_busy) in [
            ("modest", "192.0.2.1", false),
            ("busy", "2001:db8::1", true),
            ("older", "2001:db8::2", false),
            ("newer", "2001:db8::3", false),
            ("busy", "2001:db8::4", true),
            ("busy", "2001:db8::5", true),
            ("refused", "2001:db8::6", true),
            ("other", "192.0.2.2", false),
        ] {
            match open(peer, is_busy).await {
                Some(admitted) => all.push((name, admitted)),
                None => evicted.push(name),
            }
            let gone = all.extract_if(.., |(_, (activity, _))| activity.lock().is_evicted);
            evicted.extend(gone.map(|(name, _)| name));
        }
        assert_eq!(evicted, ["older", "newer", "refused", "busy"]);
        assert_eq!(connections.count(), 4);
    }
}
