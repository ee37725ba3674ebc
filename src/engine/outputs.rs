//! What the engine tells its caller.

use std::fmt;

use super::{Cost, Load, ServerId, SessionId};

/// Something for the caller to carry out or pass on.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Decision {
    /// Put a session on a server. The room is reserved until the caller confirms or cancels.
    Assign(Assignment),
    /// A session needs a server, or another one, and cannot have it yet.
    Wait(SessionId, Obstacle),
    /// A session stays where it is, but its [`Plan`] has changed.
    Revise(SessionId),
}

/// What some algorithms give a session besides a server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Plan {
    /// The sites on its path, from its own to its server's.
    Route(Vec<String>),
    /// Its slots.
    Schedule(Schedule),
}

/// A session has each slot whose number, modulo `period`, is `offset`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Schedule {
    /// Slots from one turn to the next.
    pub period: u32,
    /// Which of them.
    pub offset: u32,
    /// Tells apart like sessions that have the same slot of one server.
    pub lane: u32,
}

/// A first placement or a move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Assignment {
    /// The session.
    pub session: SessionId,
    /// Where it is, unless this is a first placement.
    pub from: Option<ServerId>,
    /// Where it goes.
    pub to: ServerId,
    /// Why.
    pub reason: Reason,
}

/// Why a session is assigned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// It had no server.
    Placed,
    /// Another server has a lower hold cost, by enough to pay for the move.
    Cheaper,
    /// Load is spread better this way.
    Balance,
    /// Fewer servers are needed this way.
    Pack,
    /// Its server is being emptied.
    Drain,
    /// Its server is dead, or presumed to be.
    Failover,
    /// Its server is over capacity.
    OverCapacity,
    /// Its server no longer matches its selector.
    Unselected,
    /// A claim wants it at another site.
    Claimed,
    /// Somebody asked for this move.
    Requested,
    /// Its server is alive, but fails to serve it.
    Unserved,
}

impl Reason {
    pub(crate) const MOVES: [Self; 10] = [
        Self::Cheaper,
        Self::Balance,
        Self::Pack,
        Self::Drain,
        Self::Failover,
        Self::OverCapacity,
        Self::Unselected,
        Self::Claimed,
        Self::Requested,
        Self::Unserved,
    ];

    /// The name in `status` and in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Placed => "Placed",
            Self::Cheaper => "Cheaper",
            Self::Balance => "Balance",
            Self::Pack => "Pack",
            Self::Drain => "Drain",
            Self::Failover => "Failover",
            Self::OverCapacity => "OverCapacity",
            Self::Unselected => "Unselected",
            Self::Claimed => "Claimed",
            Self::Requested => "Requested",
            Self::Unserved => "Unserved",
        }
    }

    /// Whether the pool could do without the move.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::Cheaper | Self::Balance | Self::Pack)
    }

    /// Whether a live server gives the session up, which is what the move limits count.
    pub(crate) fn has_source(self) -> bool {
        !matches!(self, Self::Placed | Self::Failover)
    }
}

/// Why no server can take a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Obstacle {
    /// No server takes sessions.
    NoServers,
    /// None that does matches the session's selector.
    NoMatchingServer,
    /// The session exceeds the whole capacity of every server that it may use.
    TooLarge,
    /// Every server that it may use is too full.
    NoRoom,
    /// It names a site that neither the pool nor any server has.
    UnknownSite,
    /// It has plane coordinates in a pool on the globe, or the other way round.
    MixedCoordinates,
    /// No links lead from its site to a server that it may use.
    NoPath,
}

impl Obstacle {
    /// The reason in a condition.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoServers => "NoServers",
            Self::NoMatchingServer => "NoMatchingServer",
            Self::TooLarge => "TooLarge",
            Self::NoRoom => "NoRoom",
            Self::NoPath => "NoPath",
            Self::UnknownSite => "UnknownSite",
            Self::MixedCoordinates => "MixedCoordinates",
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoServers => "the pool has no ready server that takes sessions: see `kubectl get servers`",
            Self::NoMatchingServer => "no ready server matches spec.serverSelector: change it, or label a server",
            Self::TooLarge => "spec.load exceeds the whole capacity of every server: lower it, or raise a capacity",
            Self::NoPath => "no links lead from spec.site to a server that the session may use: add one to the pool's spec.links",
            Self::NoRoom => "every server is too full for spec.load: add servers, or raise their capacity",
            Self::UnknownSite => "the session names a site that the pool does not have: add it to the pool's spec.sites",
            Self::MixedCoordinates => "the session and its pool use different coordinates: use {lat, lon} or {x, y} throughout",
        })
    }
}

/// The hard rule that keeps a session off one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exclusion {
    /// The server is not ready.
    Unready,
    /// The server is cordoned.
    Cordoned,
    /// The server is being emptied.
    Draining,
    /// The session's selector does not match it.
    Unselected,
    /// The session could go there, but is claimed at another site.
    Claimed,
    /// It has too little room.
    Full,
    /// The algorithm has no path to it, or no slot on it.
    Unplannable,
}

impl fmt::Display for Exclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unready => "not ready",
            Self::Cordoned => "cordoned",
            Self::Draining => "draining",
            Self::Unselected => "not matched by spec.serverSelector",
            Self::Claimed => "not at the site where the session is claimed",
            Self::Full => "full",
            Self::Unplannable => "out of reach or of free slots",
        })
    }
}

/// What a pool has paid so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Totals {
    /// Hold cost, over all ended slots.
    pub hold_cost: Cost,
    /// Move cost, first assignments included.
    pub move_cost: Cost,
    /// Moves, first assignments left out.
    pub moves: u64,
    /// The sum over those moves of one over the session's cadence.
    pub reallocation_cost: f64,
    /// Both costs, of the sampled sessions alone.
    pub sampled_cost: Cost,
    /// The least that those sessions could have paid, with hindsight and no capacity limit.
    pub sampled_optimal_cost: Cost,
}

/// What a server carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The sessions that live on it.
    pub sessions: usize,
    /// Those of them that only its death can move.
    pub pinned: usize,
    /// Their load.
    pub load: Load,
    /// The load reserved for sessions on their way to it.
    pub reserved: Load,
}
