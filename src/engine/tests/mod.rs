//! The engine's behaviour, through its front door.

mod adaptive;
mod balance;
mod bounds;
mod measured;
mod packing;
mod rules;
mod tracking;

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

use super::*;

/// A pool whose decisions are carried out at once.
struct Rig {
    pool: Pool,
    /// Every move, with its slot.
    moves: Vec<(Slot, Assignment)>,
    waits: Vec<(SessionId, Obstacle)>,
    revisions: Vec<SessionId>,
}

impl Rig {
    fn new(algorithm: Algorithm) -> Self {
        Self::with(Policy { algorithm, ..Policy::default() })
    }

    fn with(policy: Policy) -> Self {
        Self {
            pool: Pool::new(policy),
            moves: Vec::new(),
            waits: Vec::new(),
            revisions: Vec::new(),
        }
    }

    fn servers<const N: usize>(&mut self, offers: [Offer; N]) -> [ServerId; N] {
        offers.map(|offer| self.pool.add_server(offer))
    }

    fn session(&mut self, demand: Demand) -> SessionId {
        let session = self.pool.add_session(demand);
        self.settle();
        session
    }

    fn sessions(&mut self, count: usize, demand: &Demand) -> Vec<SessionId> {
        (0..count).map(|_| self.session(demand.clone())).collect()
    }

    fn change(&mut self, server: ServerId, change: impl FnOnce(&mut Offer)) {
        let mut offer = self.pool.offer(server).clone();
        change(&mut offer);
        self.pool.update_server(server, offer);
    }

    fn set(&mut self, server: ServerId, availability: Availability) {
        self.change(server, |offer| offer.availability = availability);
    }

    fn settle(&mut self) {
        while let Some(decision) = self.pool.poll() {
            match decision {
                Decision::Assign(assignment) => {
                    self.pool.confirm(assignment.session);
                    self.moves.extend(assignment.from.map(|_| (self.pool.slot(), assignment)));
                }
                Decision::Wait(session, obstacle) => self.waits.push((session, obstacle)),
                Decision::Revise(session) => self.revisions.push(session),
            }
        }
    }

    fn pass(&mut self, slots: u64) {
        for _ in 0..slots {
            self.pool.start_slot();
            self.settle();
            self.pool.end_slots(1);
        }
    }

    /// The decisions that are ready, left outstanding.
    fn pending(&mut self) -> Vec<Assignment> {
        let decisions = std::iter::from_fn(|| self.pool.poll());
        decisions
            .filter_map(|decision| {
                if let Decision::Assign(assignment) = decision { Some(assignment) } else { None }
            })
            .collect()
    }

    fn counts<const N: usize>(&self, servers: [ServerId; N]) -> [usize; N] {
        servers.map(|server| self.pool.usage(server).sessions)
    }

    fn cost(&self) -> f64 {
        (self.pool.totals().hold_cost + self.pool.totals().move_cost).0
    }
}

fn seeded(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

fn plain() -> Offer {
    Offer::default()
}

fn holding(capacity: f64) -> Offer {
    Offer { capacity: Some(Load::new(capacity)), ..plain() }
}

fn server_at(x: f64) -> Offer {
    Offer { location: Some(Point::plane(x, 0.0)), ..plain() }
}

fn named(name: impl std::fmt::Display) -> Offer {
    Offer { name: name.to_string(), ..plain() }
}

fn at(x: f64) -> Whereabouts {
    Whereabouts::At(Point::plane(x, 0.0))
}

fn from(whereabouts: Whereabouts) -> Demand {
    Demand { whereabouts, ..Demand::default() }
}

fn weighing(load: f64) -> Demand {
    Demand { load: Load::new(load), ..Demand::default() }
}

/// Latencies to servers that are [`named`] 0, 1, 2 and so on.
fn latencies(costs: &[f64]) -> Whereabouts {
    Whereabouts::Latencies(
        costs.iter().enumerate().map(|(server, &cost)| (server.to_string(), Rate(cost))).collect(),
    )
}
