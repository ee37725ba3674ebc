//! Where the servers are, arranged for searching. Rebuilt whenever a server or a site changes.

use std::collections::{BTreeMap, BTreeSet};

use super::geo::{Space, within_half_a_turn};
use super::table::Column;
use super::{Availability, Index, Load, Offer, Point, Policy, ServerId};

/// Servers that share a site and a location, and so cost a session the same. Tracking one
/// deficit for all of them keeps a site of a thousand pods as cheap as a site of one.
///
/// A spot goes by the id of its first server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Spot(pub ServerId);

#[derive(Default)]
struct Entry {
    location: Option<Point>,
    spot: Option<Spot>,
}

#[derive(Default)]
pub(super) struct Atlas {
    entries: Column<ServerId, Entry>,
    /// The servers of the spot that goes by each id.
    neighbours: Column<ServerId, Vec<ServerId>>,
    pub spots: Vec<Spot>,
    pub located: Index<Spot>,
    pub unlocated: Vec<Spot>,
    /// The kind of coordinates in use, if any server has a location.
    pub space: Option<Space>,
    /// The corners of the smallest map that shows every server. Its longitudes may go beyond 180.
    bounds: [[f64; 2]; 2],
    pub server_names: BTreeSet<String>,
    pub site_names: BTreeSet<String>,
    /// What a server with no limit counts as when loads are compared.
    pub largest_capacity: Load,
}

impl Atlas {
    pub fn new<'a>(policy: &Policy, offers: impl Iterator<Item = (ServerId, &'a Offer)>) -> Self {
        let mut atlas = Self {
            site_names: policy.sites.keys().cloned().collect(),
            bounds: [[f64::INFINITY; 2], [f64::NEG_INFINITY; 2]],
            ..Self::default()
        };
        let mut spots = BTreeMap::new();
        let mut located = Vec::new();
        for (id, offer) in offers {
            let of_site = || *policy.sites.get(offer.site.as_ref()?)?;
            let location = offer.location.or_else(of_site);
            atlas.entries.at(id).location = location;
            if offer.availability == Availability::Gone {
                continue;
            }
            let location =
                location.filter(|at| *atlas.space.get_or_insert(at.space()) == at.space());
            let key = (offer.site.as_deref(), location.map(|at| at.vector().map(f64::to_bits)));
            let spot = *spots.entry(key).or_insert(Spot(id));
            if spot == Spot(id) {
                atlas.spots.push(spot);
                match location {
                    Some(at) => located.push((at, spot)),
                    None => atlas.unlocated.push(spot),
                }
            }
            for (axis, value) in
                location.into_iter().flat_map(|at| at.on_map().into_iter().enumerate())
            {
                atlas.bounds[0][axis] = atlas.bounds[0][axis].min(value);
                atlas.bounds[1][axis] = atlas.bounds[1][axis].max(value);
            }
            atlas.entries.at(id).spot = Some(spot);
            atlas.neighbours.at(spot.0).push(id);
            atlas.server_names.insert(offer.name.clone());
            atlas.site_names.extend(offer.site.clone());
            atlas.largest_capacity = atlas.largest_capacity.max(offer.capacity.unwrap_or_default());
        }
        if atlas.largest_capacity == Load::ZERO {
            atlas.largest_capacity = Load::ONE;
        }
        if atlas.space == Some(Space::Globe) {
            [atlas.bounds[0][0], atlas.bounds[1][0]] =
                span_of_longitudes(located.iter().map(|(at, _)| at.on_map()[0]).collect());
        }
        atlas.located = Index::new(&located);
        atlas
    }

    /// How many times `step` can be taken on the map, from `from`, before every server is behind.
    pub fn steps_to_edge(&self, mut from: [f64; 2], step: [f64; 2]) -> f64 {
        let [low, high] = self.bounds;
        if self.space == Some(Space::Globe) {
            let middle = (low[0] + high[0]) / 2.0;
            from[0] = middle + within_half_a_turn(from[0] - middle);
        }
        // Servers in a row have no edges across it.
        let axes = (0..2).filter(|&axis| step[axis] != 0.0 && low[axis] < high[axis]);
        let edge = |axis: usize| if step[axis] > 0.0 { high[axis] } else { low[axis] };
        axes.map(|axis| ((edge(axis) - from[axis]) / step[axis]).max(0.0))
            .fold(f64::INFINITY, f64::min)
    }

    pub fn location(&self, server: ServerId) -> Option<Point> {
        self.entries.get(server)?.location
    }

    pub fn spot_of(&self, server: ServerId) -> Option<Spot> {
        self.entries.get(server)?.spot
    }

    /// Empty if `spot` has ceased to exist.
    pub fn servers_at(&self, spot: Spot) -> &[ServerId] {
        self.neighbours.get(spot.0).map_or(&[], Vec::as_slice)
    }
}

/// West and east: the map's edge is in the widest gap, which need not be at the date line.
fn span_of_longitudes(mut longitudes: Vec<f64>) -> [f64; 2] {
    longitudes.sort_by(f64::total_cmp);
    longitudes.extend(longitudes.first().map(|first| first + 360.0));
    let widest = longitudes.windows(2).max_by(|a, b| (a[1] - a[0]).total_cmp(&(b[1] - b[0])));
    widest.map_or([0.0; 2], |gap| [gap[1] - 360.0, gap[0]])
}
