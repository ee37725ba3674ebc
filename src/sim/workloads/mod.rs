//! Made-up workloads, most of them from the papers.

mod adversaries;
mod chatroom;
mod churn;
mod mesh;
mod mixed;
mod packing;
mod sndlib;

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

pub use adversaries::{Chase, Decoy};
pub use chatroom::Chatroom;
pub use churn::{Topology, Unrelated};
pub use mesh::Mesh;
pub use mixed::Mixed;
pub use packing::{Arrivals, Cadences, Cascade, Packing};

use super::Stage;
use crate::engine::{Load, Offer, Point};

/// A generator whose numbers stay the same from one release of its crate to the next.
fn seeded(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

/// A time to the next event, when they come at random and on average `mean` apart.
fn exponential(random: &mut impl Rng, mean: f64) -> f64 {
    -mean * (1.0 - random.random::<f64>()).ln()
}

/// A square with one server for each 100 by 100 units.
struct Square {
    side: f64,
}

impl Square {
    fn with_servers(
        stage: &mut Stage<'_>,
        random: &mut impl Rng,
        count: usize,
        capacity: Option<Load>,
    ) -> Self {
        let square = Self { side: 100.0 * (count as f64).sqrt() };
        for _ in 0..count {
            stage.add_server(Offer {
                location: Some(square.anywhere(random)),
                capacity,
                ..Offer::default()
            });
        }
        square
    }

    fn anywhere(&self, random: &mut impl Rng) -> Point {
        Point::plane(random.random_range(0.0..self.side), random.random_range(0.0..self.side))
    }
}
