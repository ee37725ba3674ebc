//! The algorithms. To add one, write its file and give it a line in the list below; the
//! operator, the CRDs, the simulator and the API reference all read that list.

mod adaptive;
mod baselines;
mod cpr;
mod ctrack;
mod deficits;
mod dtrack;
mod greedy;
mod itinerary;
mod pack;
mod reroute;
mod unit_balance;

use std::fmt;
use std::str::FromStr;

use super::table::Column;
use super::world::{Among, World};
use super::{Obstacle, Plan, Reason, ServerId, SessionId, Slot};

macro_rules! algorithms {
    ($($name:ident, $reach:ident, [$($input:ident),*], $strategy:expr, $summary:literal;)*) => {
        /// A rule for picking servers and timing moves.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Algorithm {
            $(#[doc = $summary] $name,)*
        }

        impl Algorithm {
            /// Every algorithm, the simulator's baselines included.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// The name in `placement.algorithm` and on the command line.
            pub fn name(self) -> &'static str {
                match self { $(Self::$name => stringify!($name),)* }
            }

            /// What it does, in a sentence.
            pub fn summary(self) -> &'static str {
                match self { $(Self::$name => $summary,)* }
            }

            /// Whether it exists only for the simulator to compare others with.
            pub fn is_baseline(self) -> bool {
                match self { $(Self::$name => matches!(Reach::$reach, Reach::Simulator),)* }
            }

            /// Whether `input` makes any difference to it.
            pub(crate) fn reads(self, input: Input) -> bool {
                match self { $(Self::$name => [$(Input::$input),*].contains(&input),)* }
            }

            pub(super) fn strategy(self) -> Box<dyn Strategy> {
                match self { $(Self::$name => Box::new($strategy),)* }
            }
        }
    };
}

enum Reach {
    Everywhere,
    Simulator,
}

/// A field of a policy or a session that only some algorithms read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Input {
    Alpha,
    Beta,
    Links,
    Motion,
    Cadence,
}

// Each line has the name, where it can be used, what it reads, its strategy and its summary.
algorithms! {
    Adaptive, Everywhere, [], adaptive::Adaptive::default(), "Weighs latency, load and the price of moving together, with no tuning.";
    DTrackF, Everywhere, [Alpha], Each::new(dtrack::DTrack::Forward), "Moves to the cheapest server once staying has lost alpha times the move cost.";
    DTrackB, Everywhere, [Alpha, Beta], Each::new(dtrack::DTrack::Backward), "Moves when DTrackF does, to a server that would have saved beta times the move cost.";
    DTrackRR, Everywhere, [Alpha], Each::new(dtrack::DTrack::RoundRobin), "Moves when DTrackF does, to the next server in turn; the best worst case.";
    CTrackF, Everywhere, [Alpha], Each::new(ctrack::CTrack::Forward), "Moves to the cheapest server after paying alpha times the move cost in hold cost.";
    CTrackRR, Everywhere, [Alpha], Each::new(ctrack::CTrack::RoundRobin), "Moves when CTrackF would look, to the next server in turn.";
    Greedy, Everywhere, [], Each::new(greedy::Greedy), "Moves whenever another server is cheaper.";
    TargetAware, Everywhere, [Alpha, Motion], itinerary::MotionAware::new(itinerary::Hint::Target), "Plans the cheapest servers for the way to a session's motion.target.";
    DirectionAware, Everywhere, [Alpha, Motion], itinerary::MotionAware::new(itinerary::Hint::Direction), "Plans the cheapest servers along a session's motion.heading.";
    Reroute, Everywhere, [Links], reroute::Reroute::default(), "Keeps the peak load low on servers and links, and moves sessions only after departures.";
    UnitBalance, Everywhere, [], unit_balance::UnitBalance::default(), "Keeps the peak load low for equal sessions that can each use only some servers.";
    CPRConstant, Everywhere, [Cadence], cpr::Cpr::new(cpr::Classes::Constant), "Packs sessions onto few servers, with a class for each power of two of cadence.";
    CPRLog, Everywhere, [Cadence], cpr::Cpr::new(cpr::Classes::Logarithmic), "The same with wider classes: fewer servers, more moves.";
    CPRLinear, Everywhere, [Cadence], cpr::Cpr::new(cpr::Classes::Linear), "The same with the widest classes.";
    ShortestPath, Simulator, [Links], reroute::Reroute::shortest_path(), "Takes the shortest path, with a link as long as its capacity is small, and never moves.";
    Preemptive, Simulator, [Cadence], cpr::Cpr::new(cpr::Classes::Single), "Preemptive Reallocation: packs with one class for all cadences.";
    PreemptiveByWeight, Simulator, [Cadence], cpr::Cpr::new(cpr::Classes::SingleByWeight), "The same, moving the lighter subtree rather than the smaller.";
    Classified, Simulator, [Cadence], cpr::Cpr::new(cpr::Classes::ByCount), "Classified Reallocation: packs long cadences together, by the number of sessions.";
    Nearest, Simulator, [], baselines::Nearest, "Takes the cheapest server and never moves.";
    LeastLoaded, Simulator, [], baselines::LeastLoaded, "Takes the server that it leaves least loaded and never moves.";
    BoundedHash, Simulator, [], baselines::BoundedHash::default(), "Consistent hashing, with loads bounded at 1.25 times the mean.";
    Pack, Everywhere, [], pack::Pack::default(), "Packs sessions of mixed loads onto the fewest servers, with few moves.";
    BestFit, Simulator, [], pack::Pack::best_fit(), "Takes the fullest server that has room and never moves.";
}

impl Algorithm {
    /// Whether it gives sessions turns, so that capacity binds in each slot and not all the time.
    pub(crate) fn schedules(self) -> bool {
        self.reads(Input::Cadence)
    }

    /// Whether it keeps sessions on as few servers as it can.
    pub(super) fn packs(self) -> bool {
        self.schedules() || self == Self::Pack
    }
}

impl Default for Algorithm {
    fn default() -> Self {
        Self::ALL[0]
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Algorithm {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.iter().find(|known| known.name().eq_ignore_ascii_case(name.trim()));
        found.copied().ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|known| known.name()).collect();
            format!("no algorithm is called {name:?}: use one of {}", names.join(", "))
        })
    }
}

/// What an algorithm makes of one session in the present slot.
pub(super) enum Verdict {
    Move(ServerId),
    Stay {
        /// The slot at which to look again, even if nothing has changed.
        until: Option<Slot>,
        /// Look again when room is made: a cheaper server could not take the session.
        crowded_out: bool,
    },
}

/// An algorithm at work on one pool. It only proposes servers that [`World::admits`].
pub(super) trait Strategy: Send {
    /// The server for a session that has none, or has to leave its own.
    fn place(&mut self, world: &World, session: SessionId, among: Among) -> Option<ServerId> {
        world.costs(session).cheapest(among).map(|(_, server)| server)
    }

    /// Whether it could put `session` on `server`, which the hard rules allow.
    fn accepts(&self, _world: &World, _session: SessionId, _server: ServerId) -> bool {
        true
    }

    /// A reason of its own why `session` cannot be placed.
    fn obstacle(&self, _world: &World, _session: SessionId) -> Option<Obstacle> {
        None
    }

    /// `session` is now bound for `server`, until it has `arrived` or that is `cancelled`.
    fn reserved(&mut self, _world: &World, _session: SessionId, _server: ServerId) {}

    fn cancelled(&mut self, _world: &World, _session: SessionId) {}

    /// `session` was found on `home`, with the plan that an earlier operator gave it.
    fn adopted(
        &mut self,
        world: &World,
        session: SessionId,
        _home: ServerId,
        _plan: Option<&Plan>,
    ) {
        self.arrived(world, session, None);
    }

    /// Its load, cadence or site has changed.
    fn demand_changed(&mut self, _world: &World, _session: SessionId) {}

    /// A server or the policy has.
    fn servers_changed(&mut self, _world: &World) {}

    /// The plan for `session` on `server`, which it is on or bound for.
    fn plan(&self, _world: &World, _session: SessionId, _server: ServerId) -> Option<Plan> {
        None
    }

    /// A session whose plan has changed where it is.
    fn next_revised(&mut self) -> Option<SessionId> {
        None
    }

    /// Whether it has freed room by its own rules since it was last asked, which loads do not show.
    fn has_made_room(&mut self) -> bool {
        false
    }

    /// The load over capacity of one of the policy's links.
    fn link_load(&self, _link: usize) -> f64 {
        0.0
    }

    /// A load over capacity that some link has to have, however sessions are routed.
    fn link_lower_bound(&self, _world: &World) -> f64 {
        0.0
    }

    /// `session` has a new home.
    fn arrived(&mut self, _world: &World, _session: SessionId, _from: Option<ServerId>) {}

    /// `session` has none any more.
    fn departed(&mut self, _world: &World, _session: SessionId, _from: ServerId) {}

    /// Called when a session's costs have changed or its verdict has run out, and possibly more
    /// than once in a slot.
    fn review(&mut self, _world: &World, _session: SessionId, _home: ServerId) -> Verdict {
        Verdict::Stay { until: None, crowded_out: false }
    }

    fn start_slot(&mut self, _world: &World) {}

    /// A move for the good of the pool, between servers that can both start one. Called often.
    fn rebalance(&mut self, _world: &World) -> Option<(SessionId, ServerId, Reason)> {
        None
    }

    /// The slot in which `rebalance` may next have something, if nothing changes.
    fn next_busy_slot(&self, _world: &World) -> Option<Slot> {
        None
    }
}

/// An algorithm that looks at each session alone, and starts afresh after every move.
trait Tracker: Send {
    type Memory: Default + Send;

    fn review(
        &self,
        memory: &mut Self::Memory,
        world: &World,
        session: SessionId,
        home: ServerId,
    ) -> Verdict;
}

/// Runs a [`Tracker`] on every session.
struct Each<T: Tracker> {
    tracker: T,
    memories: Column<SessionId, T::Memory>,
}

impl<T: Tracker> Each<T> {
    fn new(tracker: T) -> Self {
        Self { tracker, memories: Column::default() }
    }
}

impl<T: Tracker> Strategy for Each<T> {
    fn arrived(&mut self, _: &World, session: SessionId, _: Option<ServerId>) {
        self.memories.take(session);
    }

    fn departed(&mut self, _: &World, session: SessionId, _: ServerId) {
        self.memories.take(session);
    }

    fn review(&mut self, world: &World, session: SessionId, home: ServerId) -> Verdict {
        self.tracker.review(self.memories.at(session), world, session, home)
    }
}

/// The first of `servers` after the session's own, going round in the order of their ids.
fn next_in_turn(
    world: &World,
    session: SessionId,
    servers: impl Iterator<Item = ServerId>,
) -> Option<ServerId> {
    let home = world.home(session);
    servers
        .filter(|&id| world.admits(session, id, Among::OPEN))
        .min_by_key(|&id| (Some(id) < home, id))
}
