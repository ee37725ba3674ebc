//! The clock, and a network that can do anything to a message but forge it.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::prelude::*;
use rand::rngs::ChaCha8Rng;

pub struct Network<M> {
    pub now: Duration,
    pub random: ChaCha8Rng,
    /// The chance of each kind of mishap.
    pub unreliability: f64,
    queue: BTreeMap<(Duration, u64), M>,
    sent: u64,
}

impl<M: Clone> Network<M> {
    pub fn new(seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let unreliability = *[0.0, 0.02, 0.1, 0.2].choose(&mut random).unwrap();
        Self { now: Duration::ZERO, random, unreliability, queue: BTreeMap::new(), sent: 0 }
    }

    pub fn millis(&mut self, up_to: u64) -> Duration {
        Duration::from_millis(self.random.random_range(1..=up_to))
    }

    pub fn mishap(&mut self) -> bool {
        self.random.random_bool(self.unreliability)
    }

    /// Delivers `message` exactly once, at `time`.
    pub fn at(&mut self, time: Duration, message: M) {
        self.sent += 1;
        self.queue.insert((time.max(self.now), self.sent), message);
    }

    pub fn after(&mut self, delay: Duration, message: M) {
        self.at(self.now + delay, message);
    }

    /// Delivers `message` never, once or twice, and soon or much later.
    #[allow(clippy::needless_pass_by_value, reason = "a message is given away")]
    pub fn send(&mut self, message: M) {
        let copies = self.copies();
        self.send_copies(copies, &message);
    }

    pub fn copies(&mut self) -> usize {
        usize::from(!self.mishap()) + usize::from(self.mishap())
    }

    pub fn send_copies(&mut self, copies: usize, message: &M) {
        for _ in 0..copies {
            let delay = self.delay();
            self.after(delay, message.clone());
        }
    }

    pub fn delay(&mut self) -> Duration {
        let longest = if self.mishap() { 6000 } else { 30 };
        self.millis(longest)
    }

    pub fn next(&mut self) -> M {
        let ((time, _), message) = self.queue.pop_first().expect("timers never stop");
        self.now = time;
        message
    }
}
