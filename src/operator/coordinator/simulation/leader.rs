//! What a pool's task does around its coordinator, reduced to the essentials.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::api::Holder;
use crate::engine::{Algorithm, Availability, Cost, Load, Offer, Point, Policy};
use crate::operator::coordinator::{Coordinator, Member, Now, Party, Settings};
use crate::operator::trust::Endpoint;

pub const CAPACITY: usize = 4;
pub const FAILOVER_AFTER: Duration = Duration::from_secs(3);

pub struct Leader {
    pub coordinator: Coordinator,
    pub paused_until: Duration,
    /// How much of the store's history it has seen.
    pub cursor: usize,
    /// What it believes of each pod, by the pod's number.
    pub beliefs: BTreeMap<usize, Belief>,
}

#[derive(Default)]
pub struct Belief {
    pub instance: Option<String>,
    pub draining: bool,
    pub silent_since: Option<Duration>,
    /// The probe in flight. There is one at a time, as in the real task.
    pub probe: Option<u64>,
}

impl Leader {
    pub fn new(algorithm: Algorithm, now: Duration, cursor: usize) -> Self {
        let policy = Policy {
            algorithm,
            move_cost: Cost(1.0),
            slot: Duration::from_millis(500),
            max_per_server: 2,
            sample_size: 0,
            ..Policy::default()
        };
        let settings = Settings { policy, handoff_timeout: Some(Duration::from_secs(2)) };
        let coordinator = Coordinator::new(settings, Now { elapsed: now, ..Now::default() });
        Self { coordinator, paused_until: now, cursor, beliefs: BTreeMap::new() }
    }

    /// Tells the coordinator what is believed, and returns the processes that are presumed dead.
    pub fn judge(&mut self, now: Duration) -> Vec<String> {
        let member = |(&pod, belief): (&usize, &Belief)| {
            let availability = match belief.silent_since {
                Some(since) if now - since >= FAILOVER_AFTER => Availability::Failed,
                _ if belief.silent_since.is_some() || belief.instance.is_none() => {
                    Availability::Unready
                }
                _ if belief.draining => Availability::Draining,
                _ => Availability::Open,
            };
            let holder = Holder {
                name: pod.to_string(),
                uid: pod.to_string(),
                instance: belief.instance.clone(),
                restarts: 0,
            };
            let endpoint = Some(Endpoint { address: pod.to_string(), is_pod: true });
            let location = Some(Point::plane(100.0 * (pod % 4) as f64, 0.0));
            let capacity = Some(Load::new(CAPACITY as f64));
            let offer = Offer {
                name: pod.to_string(),
                location,
                capacity,
                availability,
                ..Offer::default()
            };
            Member { party: Party { holder, address: pod.to_string(), endpoint }, offer }
        };
        let members: Vec<_> = self.beliefs.iter().map(member).collect();
        let failed =
            members.iter().filter(|member| member.offer.availability == Availability::Failed);
        let failed = failed.map(|member| member.party.holder.uid.clone()).collect();
        self.coordinator.set_members(members);
        failed
    }
}
