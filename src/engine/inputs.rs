//! What a caller tells the engine about the pool, its servers and its sessions.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Algorithm, Cost, Labels, Load, Obstacle, Point, Rate, Selector, Space};

/// How one pool decides.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Policy {
    /// The rule that picks servers and times moves.
    pub algorithm: Algorithm,
    /// What an assignment costs a session that states no cost of its own.
    pub move_cost: Cost,
    /// The length of a slot. Optional moves are decided at the start of one.
    pub slot: Duration,
    /// The distance that costs one unit per second.
    pub distance_per_cost: f64,
    /// The tracking algorithms move after losing this many times the move cost.
    pub alpha: f64,
    /// DTrackB moves only to a server that has saved this many times the move cost.
    pub beta: f64,
    /// The most moves in flight in the pool.
    pub max_concurrent: usize,
    /// The most moves in flight to or from one server.
    pub max_per_server: usize,
    /// Stops optional moves.
    pub paused: bool,
    /// The share of its capacity by which a server may be overfilled, by drains alone.
    pub overflow: f64,
    /// The pool's sites, with their locations where known.
    pub sites: BTreeMap<String, Option<Point>>,
    /// The links between sites, for [`Algorithm::Reroute`].
    pub links: Vec<Link>,
    /// How many sessions to compare with their optimum in hindsight.
    pub sample_size: usize,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            algorithm: Algorithm::default(),
            move_cost: Cost(600.0),
            slot: Duration::from_secs(1),
            distance_per_cost: 100.0,
            alpha: 1.0,
            beta: 1.0,
            max_concurrent: 32,
            max_per_server: 8,
            paused: false,
            overflow: 0.0,
            sites: BTreeMap::new(),
            links: Vec::new(),
            sample_size: 128,
        }
    }
}

/// A link that carries load in both directions. Two sites have at most one.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Its two ends.
    pub sites: [String; 2],
    /// What its load is measured against; above zero. It is no hard limit.
    pub capacity: f64,
}

/// What a server offers.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Offer {
    /// The name by which sessions state latencies to it.
    pub name: String,
    /// Its site.
    pub site: Option<String>,
    /// Its location, if that is not simply its site's.
    pub location: Option<Point>,
    /// The most load that it takes; `None` is no limit.
    pub capacity: Option<Load>,
    /// What sessions' selectors are matched against.
    pub labels: Labels,
    /// Whether it takes and keeps sessions.
    pub availability: Availability,
    /// Once it has this many sessions, it takes more only as a [last resort](Availability::LastResort).
    pub session_limit: Option<usize>,
}

/// Whether a server takes new sessions, and whether it keeps those that it has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Availability {
    /// Takes sessions.
    #[default]
    Open,
    /// About to be replaced: takes only sessions that need a server and fit on no open one.
    Outdated,
    /// Takes none. Its sessions may still leave when that pays.
    Cordoned,
    /// Takes none, and cannot be asked to hand any over.
    Unready,
    /// Hands its sessions over as soon as there is room elsewhere.
    Draining,
    /// Presumed dead: its sessions are taken from it as soon as there is room elsewhere.
    Failed,
    /// Known dead: its sessions are no longer on it, room elsewhere or not.
    Gone,
    /// Will be emptied some time: hands its sessions to open and outdated servers, and takes
    /// those that fit on neither.
    Doomed,
    /// Not trusted: keeps its sessions, and takes only those that would otherwise be lost or unserved.
    LastResort,
}

impl Availability {
    pub(crate) fn is_dead(self) -> bool {
        matches!(self, Self::Failed | Self::Gone)
    }
}

/// What a session needs.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Demand {
    /// The capacity that it takes.
    pub load: Load,
    /// If `load` is a measurement: the lesser load that it was declared with. Only that can keep it,
    /// or another session, from having a server.
    pub stated_load: Option<Load>,
    /// What it takes instead on some servers, by their name or, failing that, their site's.
    pub load_on: BTreeMap<String, Load>,
    /// Under the CPR algorithms it needs its load only once in this many slots.
    pub cadence: u32,
    /// Where its users are.
    pub whereabouts: Whereabouts,
    /// The servers that it may use.
    pub selector: Selector,
    /// The one site where it may be, while it is claimed there.
    pub claimed_at: Option<Box<str>>,
    /// Its own move cost, in place of the pool's.
    pub move_cost: Option<Cost>,
    /// What may move it.
    pub mobility: Mobility,
    /// Where it is going.
    pub motion: Option<Box<Motion>>,
}

impl Demand {
    pub(crate) const MAX_CADENCE: u32 = 16_384;

    /// Its load, leaving out what is only measured.
    pub(crate) fn stated(&self) -> Load {
        self.stated_load.map_or(self.load, |stated| stated.min(self.load))
    }
}

impl Default for Demand {
    fn default() -> Self {
        Self {
            load: Load::ONE,
            stated_load: None,
            load_on: BTreeMap::new(),
            cadence: 1,
            whereabouts: Whereabouts::Anywhere,
            selector: Selector::default(),
            claimed_at: None,
            move_cost: None,
            mobility: Mobility::Always,
            motion: None,
        }
    }
}

/// Where a session's users are, which sets its hold cost on each server.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Whereabouts {
    /// Every server is free of hold cost.
    #[default]
    Anywhere,
    /// At a point.
    At(Point),
    /// At one of the pool's sites.
    Site(String),
    /// Measured latencies by the name of a server or, failing that, of its site.
    Latencies(BTreeMap<String, Rate>),
    /// Several users, of whom the worst off counts.
    Group(Vec<Whereabouts>),
}

impl Whereabouts {
    /// The members of a group, or else the one user.
    pub(crate) fn members(&self) -> &[Self] {
        match self {
            Self::Group(members) => members,
            Self::Anywhere => &[],
            single => std::slice::from_ref(single),
        }
    }

    /// What keeps a pool with these coordinates and sites from making sense of this.
    pub(crate) fn flaw(&self, space: Option<Space>, sites: &BTreeSet<String>) -> Option<Obstacle> {
        self.members().iter().find_map(|member| match member {
            Self::At(point) if space.is_some_and(|space| space != point.space()) => {
                Some(Obstacle::MixedCoordinates)
            }
            Self::Site(site) if !sites.contains(site) => Some(Obstacle::UnknownSite),
            _ => None,
        })
    }
}

/// What may move a session. The death of its server always does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Mobility {
    /// Nothing else.
    Never,
    /// Also a drain, a selector that no longer matches, or a request.
    OnDrain,
    /// Also the algorithm, or a server over its capacity.
    #[default]
    Always,
}

/// A hint of where a session is going. Speeds are distance per second.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Motion {
    /// Straight to a point.
    Target {
        /// Where the journey ends.
        target: Point,
        /// Distance per second.
        speed: f64,
    },
    /// Straight on.
    Heading {
        /// Clockwise from north, which on a plane is the direction of growing `y`.
        degrees: f64,
        /// Distance per second.
        speed: f64,
    },
}
