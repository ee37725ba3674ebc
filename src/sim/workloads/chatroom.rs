//! Groups whose members stand still, but join and leave at random.

use super::{Square, exponential, seeded};
use crate::engine::{Load, Whereabouts};
use crate::sim::{Stage, Workload};

pub struct Chatroom {
    pub servers: usize,
    pub sessions: usize,
    pub slots: u64,
    /// The mean size of a group.
    pub members: f64,
    pub capacity: Option<Load>,
}

impl Workload for Chatroom {
    fn play(&self, stage: &mut Stage<'_>, seed: u64) {
        let mut random = seeded(seed);
        let square = Square::with_servers(stage, &mut random, self.servers, self.capacity);
        // The paper's group of three has an arrival every 10 s and stays of 30 s. For larger
        // groups it raises both; here they rise by the same factor.
        let scale = (self.members / 3.0).sqrt();
        let (between_arrivals, stay) = (10.0 / scale, 30.0 * scale);
        // Arrivals begin well before the first slot, so that the groups start at their usual size.
        let mut rooms = vec![(-10.0 * stay, Vec::new()); self.sessions];
        for slot in 0..self.slots {
            let now = slot as f64 * stage.policy().slot.as_secs_f64();
            for (number, (next_arrival, members)) in rooms.iter_mut().enumerate() {
                while *next_arrival <= now {
                    members.push((
                        *next_arrival + exponential(&mut random, stay),
                        square.anywhere(&mut random),
                    ));
                    *next_arrival += exponential(&mut random, between_arrivals);
                }
                members.retain(|(leaves, _)| *leaves > now);
                stage.locate(
                    number,
                    Whereabouts::Group(
                        members.iter().map(|(_, at)| Whereabouts::At(*at)).collect(),
                    ),
                );
            }
            stage.pass(1);
        }
    }

    fn slots(&self) -> u64 {
        self.slots
    }
}
