//! Users who drive across a wireless mesh, from one random waypoint to the next.

use rand::prelude::*;

use super::{Square, exponential, seeded};
use crate::engine::{Demand, Load, Motion, Point, Whereabouts};
use crate::sim::{Stage, Workload};

pub struct Mesh {
    pub servers: usize,
    pub sessions: usize,
    pub slots: u64,
    /// Units per second.
    pub speed: f64,
    /// The standard deviation of the error in each reported coordinate.
    pub noise: f64,
    pub capacity: Option<Load>,
}

impl Workload for Mesh {
    fn play(&self, stage: &mut Stage<'_>, seed: u64) {
        let mut random = seeded(seed);
        let square = Square::with_servers(stage, &mut random, self.servers, self.capacity);
        let stride = self.speed * stage.policy().slot.as_secs_f64();
        let mut walkers: Vec<_> = (0..self.sessions)
            .map(|_| square.anywhere(&mut random))
            .map(|start| (start, start))
            .collect();
        for _ in 0..self.slots {
            for (number, (here, target)) in walkers.iter_mut().enumerate() {
                let left = here.distance(*target).unwrap_or(0.0);
                if left > stride {
                    *here = here.towards(*target, stride / left);
                    stage.locate(number, self.report(*here, &mut random));
                } else {
                    *here = std::mem::replace(target, square.anywhere(&mut random));
                    let motion =
                        Some(Box::new(Motion::Target { target: *target, speed: self.speed }));
                    stage.set(
                        number,
                        Demand {
                            whereabouts: self.report(*here, &mut random),
                            motion,
                            ..Demand::default()
                        },
                    );
                }
            }
            stage.pass(1);
        }
    }

    fn slots(&self) -> u64 {
        self.slots
    }
}

impl Mesh {
    fn report(&self, position: Point, random: &mut impl Rng) -> Whereabouts {
        if self.noise == 0.0 {
            return Whereabouts::At(position);
        }
        let error = self.noise * exponential(random, 2.0).sqrt();
        let [x, y] = position.on_map();
        let (sin, cos) = random.random_range(0.0..std::f64::consts::TAU).sin_cos();
        Whereabouts::At(Point::plane(x + error * cos, y + error * sin))
    }
}
