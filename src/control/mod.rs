//! Every decision about a pool, with no I/O and no clock.
//!
//! ```text
//!                      ┌─────────────────── Controller ────────────────────┐
//! Event, and the time ─▶ servers ─▶ sessions ◀─ claims, readiness, scaling ├─▶ Effect
//!                      │    └──────────┴─▶ writes                          │
//!                      └───────────────────────────────────────────────────┘
//! ```
//!
//! | Part | Decides |
//! |---|---|
//! | `servers` | Which servers the pool has, how each is, and when to probe it |
//! | `sessions` | Where each session goes, through the engine, and each step of getting it there |
//! | `claims` | Whose turn it is with a claimed session |
//! | `readiness` | When a pod of a new revision may turn ready |
//! | `scaling` | How many pods there are, and at which sites |
//! | `writes` | What to write to Servers, pods and the pool, and how fast |
//!
//! The operator carries the effects out for real. The fault simulation carries them out against
//! an imitation of Kubernetes that misbehaves, so what it checks is what runs.

mod claims;
mod controller;
mod effect;
mod event;
mod handoff;
mod process;
mod readiness;
pub mod records;
mod scaling;
mod servers;
mod sessions;
mod time;
mod writes;

pub use controller::Controller;
#[cfg(test)]
pub use effect::Ticket;
pub use effect::{Effect, Endpoint, ObjectWrite, Report, Request, Scale};
pub use event::{CallFailure, Event, Fate, Observation, ProbeFailure, Sign, Written};
pub use handoff::Step;
pub use scaling::Scaling;
pub use servers::Servers;
pub use sessions::Sessions;
pub use time::Now;
