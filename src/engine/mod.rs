//! One pool's servers, sessions, costs and algorithms.
//!
//! The engine is synchronous and deterministic, and has no I/O and no clock: events and the
//! passing of slots go into a [`Pool`], and [`Decision`]s come out. The operator and the
//! simulator drive the same one.
//!
//! ```
//! use sojourn::engine::{Decision, Demand, Offer, Point, Policy, Pool, Whereabouts};
//!
//! let mut pool = Pool::new(Policy::default());
//! let mut offer = Offer::default();
//! offer.location = Some(Point::globe(50.11, 8.68));
//! let frankfurt = pool.add_server(offer);
//!
//! let mut demand = Demand::default();
//! demand.whereabouts = Whereabouts::At(Point::globe(48.85, 2.35));
//! let room = pool.add_session(demand);
//!
//! while let Some(Decision::Assign(assignment)) = pool.poll() {
//!     pool.confirm(assignment.session);
//! }
//! assert_eq!(pool.server_of(room), Some(frankfurt));
//! ```

mod agenda;
mod algorithms;
mod atlas;
mod centres;
pub(crate) mod claims;
mod costs;
mod dispatch;
pub(crate) mod fleet;
mod gauges;
mod geo;
mod index;
mod inputs;
mod measured;
mod optimum;
mod outputs;
mod pool;
mod rules;
mod selector;
mod table;
#[cfg(test)]
mod tests;
mod units;
mod waiting;
mod world;

pub use algorithms::Algorithm;
pub(crate) use algorithms::Input;
pub(crate) use centres::centres;
pub use gauges::Gauges;
pub use geo::Point;
pub(crate) use geo::Space;
pub(crate) use index::Index;
pub use inputs::{Availability, Demand, Link, Mobility, Motion, Offer, Policy, Whereabouts};
pub use outputs::{
    Assignment, Decision, Exclusion, Obstacle, Plan, Reason, Schedule, Totals, Usage,
};
pub use pool::Pool;
pub use selector::{Labels, Selector};
pub use table::{ServerId, SessionId};
pub use units::{Cost, Load, Rate, Slot};
