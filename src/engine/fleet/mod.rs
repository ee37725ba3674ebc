//! Moves the servers instead of the sessions: between sites, or freely at a bounded speed.

mod facility;
mod guide;
mod mobile;
#[cfg(test)]
mod tests;

pub use facility::{FacilityLocation, ServiceCost};
pub use mobile::{MobileServers, Pace, site_for};

use pathfinding::kuhn_munkres::kuhn_munkres_min;
use pathfinding::matrix::Matrix;

use super::Point;

/// One pool has one kind of coordinates, so its points always have a distance.
fn distance(a: Point, b: Point) -> f64 {
    a.distance(b).unwrap_or(0.0)
}

/// The cheapest way to give each of `size` rows a column of its own, and what that costs.
/// `None` forbids a pair.
fn matching(size: usize, cost: impl Fn(usize, usize) -> Option<f64>) -> (f64, Vec<usize>) {
    const RESOLUTION: f64 = 1e12;
    let costs = Matrix::from_fn(size, size, |(row, column)| cost(row, column));
    let scale = RESOLUTION / costs.values().flatten().copied().fold(1e-9, f64::max);
    let forbidden = RESOLUTION * (size + 1) as f64;
    let (total, columns) =
        kuhn_munkres_min(&costs.map(|cost| cost.map_or(forbidden, |cost| cost * scale) as i64));
    (total as f64 / scale, columns)
}
