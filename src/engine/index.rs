//! Finds the points that are near a given one.
//!
//! Points are vectors in three dimensions but lie on a surface, and an R-tree that divides them
//! across that surface has to search every part. So the tree holds their shadows on the two axes
//! along which they spread most. Shadows are never further apart than their points.

use std::ops::ControlFlow;

use rstar::primitives::GeomWithData;
use rstar::{AABB, PointDistance, RTree};

use super::Point;

/// Makes up for rounding, which could otherwise lose a point that is exactly at a limit.
const SLACK: f64 = 1.0 + 1e-9;

/// Points of one space, each with a value.
pub(crate) struct Index<T> {
    axes: [usize; 2],
    shadows: RTree<GeomWithData<[f64; 2], (Point, T)>>,
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self { axes: [0, 1], shadows: RTree::new() }
    }
}

impl<T: Copy> Index<T> {
    pub fn new(entries: &[(Point, T)]) -> Self {
        let spreads = [0, 1, 2].map(|axis| {
            let values = entries.iter().map(|(point, _)| point.vector()[axis]);
            values.clone().fold(f64::MIN, f64::max) - values.fold(f64::MAX, f64::min)
        });
        let mut widest_first = [0, 1, 2];
        widest_first.sort_by(|&a, &b| spreads[b].total_cmp(&spreads[a]));
        let axes = [widest_first[0], widest_first[1]];
        let shadows = entries.iter().map(|&entry| GeomWithData::new(shadow(entry.0, axes), entry));
        Self { axes, shadows: RTree::bulk_load(shadows.collect()) }
    }

    /// Visits every value within `radius` of `centre`, and possibly others.
    pub fn each_within(&self, centre: Point, radius: f64, mut visit: impl FnMut(T)) {
        let (centre, reach) = (shadow(centre, self.axes), radius * SLACK);
        let square = AABB::from_corners(centre.map(|c| c - reach), centre.map(|c| c + reach));
        let _: ControlFlow<()> = self.shadows.locate_in_envelope_int(square, |entry| {
            if entry.distance_2(&centre) <= reach * reach {
                visit(entry.data.1);
            }
            ControlFlow::Continue(())
        });
    }

    /// Every entry, each with a distance from `centre` that neither it nor a later one is below.
    pub fn outwards(&self, centre: Point) -> impl Iterator<Item = (f64, (Point, T))> {
        let entries = self.shadows.nearest_neighbor_iter_with_distance_2(shadow(centre, self.axes));
        entries
            .map(move |(entry, squared)| (centre.space().arc(squared.sqrt()) / SLACK, entry.data))
    }

    pub fn shadow(&self, vector: [f64; 3]) -> [f64; 2] {
        self.axes.map(|axis| vector[axis])
    }

    pub fn nearest(&self, centre: Point) -> Option<T> {
        let (mut least, mut nearest) = (f64::INFINITY, None);
        for (floor, (point, value)) in self.outwards(centre) {
            if floor > least {
                break;
            }
            let distance = point.distance(centre)?;
            if distance < least {
                (least, nearest) = (distance, Some(value));
            }
        }
        nearest
    }
}

fn shadow(point: Point, axes: [usize; 2]) -> [f64; 2] {
    axes.map(|axis| point.vector()[axis])
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;
    use rand::rngs::ChaCha8Rng;

    use super::*;
    use crate::engine::Space;

    #[test]
    fn it_finds_what_a_scan_finds_on_a_plane_in_a_city_and_all_over_the_globe() {
        let mut random = ChaCha8Rng::seed_from_u64(0);
        for (space, east, north) in [
            (Space::Plane, -500.0..500.0, 0.0..50.0),
            (Space::Globe, -122.5..-122.3, 37.7..37.8),
            (Space::Globe, -0.1..0.1, -0.1..0.1),
            (Space::Globe, -180.0..180.0, -90.0..90.0),
        ] {
            let mut anywhere =
                || space.point([&east, &north].map(|range| random.random_range(range.clone())));
            let entries: Vec<_> = (0..200).map(|number| (anywhere(), number)).collect();
            let index = Index::new(&entries);
            for centre in std::iter::repeat_with(anywhere).take(100) {
                let away = |number: usize| entries[number].0.distance(centre).unwrap();
                let mut by_distance: Vec<_> = (0..entries.len()).collect();
                by_distance.sort_by(|&a, &b| away(a).total_cmp(&away(b)));
                assert_eq!(index.nearest(centre), Some(by_distance[0]));

                let mut found = Vec::new();
                index.each_within(centre, away(by_distance[9]), |number| found.push(number));
                assert!(by_distance[..10].iter().all(|number| found.contains(number)));
                assert!(found.len() < 100, "{} of 200 is no saving", found.len());
            }
        }
    }
}
