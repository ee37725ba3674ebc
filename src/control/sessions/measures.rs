//! What servers and gateways report about a session: its load, and where its users are. None of
//! that is stored.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::engine::{Load, Whereabouts};

/// A change in load shows by 63% after this long.
const SMOOTHING: Duration = Duration::from_secs(10);
/// A source that has said nothing of a session for this long no longer counts.
const VIEW_LIFETIME: Duration = Duration::from_secs(45);
const MAX_VIEWS: usize = 64;

#[derive(Default)]
pub(super) struct Measured {
    /// Smoothed, and when it was last sampled.
    load: Option<(f64, Duration)>,
    /// The users that each source last saw, and when.
    views: BTreeMap<String, (Vec<Whereabouts>, Duration)>,
}

impl Measured {
    pub fn load(&self) -> Option<Load> {
        self.load.map(|(load, _)| Load::new(load))
    }

    pub fn sample_load(&mut self, sample: f64, now: Duration) {
        let sample = sample.clamp(0.0, Load::MAX_PER_SESSION);
        let smoothed = self.load.map_or(sample, |(load, then)| {
            sample + (load - sample) * (-(now - then).div_duration_f64(SMOOTHING)).exp()
        });
        self.load = Some((smoothed, now));
    }

    /// Takes the users that one source sees, in place of those that it saw before.
    pub fn set_view(&mut self, source: String, view: &Whereabouts, now: Duration) {
        self.views.retain(|name, (_, seen)| *name != source && now < *seen + VIEW_LIFETIME);
        if !view.members().is_empty() && self.views.len() < MAX_VIEWS {
            self.views.insert(source, (view.members().to_vec(), now));
        }
    }

    /// The users that all sources see together, if there are any.
    pub fn whereabouts(&self) -> Option<Whereabouts> {
        let mut members = Vec::new();
        for member in self.views.values().flat_map(|(members, _)| members) {
            if !members.contains(member) {
                members.push(member.clone());
            }
        }
        if members.len() > 1 { Some(Whereabouts::Group(members)) } else { members.pop() }
    }
}
