//! What a session's own past says of its near future: how long its costs tend to stand still,
//! and where it is heading.

use crate::engine::geo::{dot, length};
use crate::engine::world::World;
use crate::engine::{Point, SessionId, Slot, Whereabouts};

/// Running means forget at this many samples.
const MEMORY: f64 = 16.0;
/// A session whose reports are this many times later than usual has stopped.
const OVERDUE: f64 = 2.0;
/// The share of the way to the edge of the map that a straight run is expected to cover.
const SHARE_TO_EDGE: f64 = 2.0 / 3.0;

/// Times are in slots.
#[derive(Default)]
pub(super) struct Forecast {
    changed_at: Option<Slot>,
    /// The logarithm of the time between changes, which one long silence does not sway.
    log_dwell: Mean,
    course: Option<Course>,
}

/// How long the pool's moving sessions would best stay on each server: a geometric mean.
#[derive(Default)]
pub(super) struct UsualStay(Mean);

impl UsualStay {
    const MEMORY: f64 = 1024.0;

    pub fn add(&mut self, forecast: &Forecast) {
        if let Some(course) =
            forecast.course.as_ref().filter(|course| course.natural_stay < f64::MAX)
        {
            self.0.add_remembering(course.natural_stay.ln(), Self::MEMORY);
        }
    }

    pub fn slots(&self) -> f64 {
        self.0.value.exp()
    }
}

/// Where a session at a point is going.
struct Course {
    position: Point,
    velocity: [f64; 3],
    last_step: [f64; 3],
    /// How alike successive steps are: near 1 for clean positions, 0 or less for noise.
    smoothness: Mean,
    /// How long the best schedule would stay on each server, were this course to go on for ever.
    natural_stay: f64,
    /// A past position and velocity, kept to see how much of that journey comes true.
    bet: Option<(Point, [f64; 3], Slot)>,
    came_true: Mean,
}

/// The straight run that a session is expected to make during its next stay.
#[derive(Clone, Copy)]
pub(super) struct Run {
    /// Points spread evenly along it.
    pub path: [Point; 5],
    pub slots: f64,
    /// The whole stay, of which the run is the part that can be foreseen.
    pub stay: f64,
    /// From 0 to 1.
    pub trust: f64,
}

#[derive(Default)]
struct Mean {
    value: f64,
    weight: f64,
}

impl Mean {
    /// Starts at zero, as if that had been seen once.
    const SCEPTICAL: Self = Self { value: 0.0, weight: 1.0 };

    fn add(&mut self, sample: f64) {
        self.add_remembering(sample, MEMORY);
    }

    fn add_remembering(&mut self, sample: f64, memory: f64) {
        if sample.is_finite() {
            self.weight = (self.weight + 1.0).min(memory);
            self.value += (sample - self.value) / self.weight;
        }
    }
}

impl Forecast {
    /// Learns from a change in the session's whereabouts.
    pub fn observe(&mut self, world: &World, session: SessionId) {
        let elapsed =
            self.changed_at.replace(world.slot).map_or(0.0, |then| (world.slot - then) as f64);
        self.log_dwell.add(elapsed.ln());
        match (&world.sessions[session].demand.whereabouts, &mut self.course) {
            (&Whereabouts::At(here), Some(course)) if here.space() == course.position.space() => {
                course.advance(world, session, here, elapsed);
            }
            (&Whereabouts::At(here), course) => *course = Some(Course::new(here)),
            (_, course) => *course = None,
        }
    }

    /// How many slots the present costs are expected to last, this one included.
    pub fn remaining_dwell(&self, world: &World) -> f64 {
        let age = self.changed_at.map_or(0, |then| world.slot - then);
        (self.dwell() - age as f64).max(1.0)
    }

    /// The slot in which the session counts as having stopped, if nothing is heard of it.
    pub fn expiry(&self) -> Option<Slot> {
        Some(self.changed_at? + (OVERDUE * self.dwell()) as Slot + 1)
    }

    /// The run ahead, cut short by `caution` (from 0 to 1) and by how often runs have come true.
    pub fn run(&self, world: &World, caution: f64) -> Option<Run> {
        let course = self.course.as_ref()?;
        if Some(world.slot) >= self.expiry() {
            return None;
        }
        let trust = course.came_true.value * caution;
        if trust <= 0.0 {
            return None;
        }
        let step = course.position.step_on_map_to(course.position.shifted(course.velocity, 1.0));
        let to_edge = world.atlas.steps_to_edge(course.position.on_map(), step);
        // Hold cost follows the reports, so the session stands where it is until the next one.
        let slots = (trust * (course.natural_stay - self.dwell())).min(to_edge * SHARE_TO_EDGE);
        (slots > 0.0 && slots.is_finite()).then(|| {
            let path = [0.1, 0.3, 0.5, 0.7, 0.9]
                .map(|share| course.position.shifted(course.velocity, slots * share));
            Run { path, slots, stay: course.natural_stay, trust }
        })
    }

    /// From 0 to 1: how surely it goes on as it is going, one step to the next.
    pub fn steadiness(&self) -> f64 {
        self.course.as_ref().map_or(0.0, |course| course.smoothness.value.max(0.0))
    }

    /// Per slot.
    pub fn velocity(&self) -> [f64; 3] {
        self.course.as_ref().map_or([0.0; 3], |course| course.velocity)
    }

    fn dwell(&self) -> f64 {
        self.log_dwell.value.exp()
    }
}

impl Course {
    fn new(position: Point) -> Self {
        Self {
            position,
            velocity: [0.0; 3],
            last_step: [0.0; 3],
            smoothness: Mean::default(),
            natural_stay: 0.0,
            bet: None,
            came_true: Mean::SCEPTICAL,
        }
    }

    fn advance(&mut self, world: &World, session: SessionId, here: Point, elapsed: f64) {
        let offset = std::mem::replace(&mut self.position, here).offset_to(here);
        if elapsed == 0.0 || offset == [0.0; 3] {
            return;
        }
        let step = offset.map(|component| component / elapsed);
        let last = std::mem::replace(&mut self.last_step, step);
        self.smoothness.add(dot(step, last) / dot(step, step).max(dot(last, last)));

        // Clean positions are believed at once; noisy ones are averaged over an eighth of a stay.
        let weight = (8.0 * elapsed / self.natural_stay)
            .max(self.smoothness.value.max(0.0).powi(2))
            .min(1.0);
        self.velocity =
            std::array::from_fn(|i| self.velocity[i] + (step[i] - self.velocity[i]) * weight);

        // A stay of T slots at speed v is, on average, vT/4 away from a server at its middle. That
        // and one move per stay cost the least at this T. It may only grow step by step, or one
        // slow moment would freeze the average above.
        let move_as_distance =
            world.move_cost(session).0 * world.policy.distance_per_cost / world.slot_seconds();
        let stay_at = |velocity| (4.0 * move_as_distance / length(velocity)).sqrt();
        let limit = if self.natural_stay > 0.0 { 4.0 * self.natural_stay } else { f64::MAX };
        self.natural_stay = stay_at(self.velocity).min(limit);

        if let Some((from, velocity, placed)) = self.bet {
            let age = (world.slot - placed) as f64;
            if age < stay_at(velocity).min(self.natural_stay) / 2.0 {
                return;
            }
            let share = dot(from.offset_to(here), velocity) / dot(velocity, velocity) / age;
            self.came_true.add(share.clamp(-1.0, 1.0));
        }
        self.bet = Some((here, self.velocity, world.slot));
    }
}
