//! Sojourn decides which pod each long-lived session lives on, and moves it, with its state, when
//! the move is worth what it costs.
//!
//! Most of this crate is the `sojourn` operator and command. Three parts are for other programs:
//!
//! - [`handoff`] is the pod's side of a move. Supply snapshot and restore, and it does the rest.
//!   A server that needs nothing else can depend on the much smaller crate `sojourn-handoff`.
//! - [`api`] has the custom resources, for use with [`kube`].
//! - [`engine`] makes the decisions, with no Kubernetes in it.

pub mod api;
mod check;
mod cli;
mod control;
mod dev;
pub mod engine;
#[cfg(test)]
mod faults;
#[cfg(test)]
mod fuzz;
mod gateway;
mod host;
mod http;
mod metrics;
mod net;
mod operator;
mod relay;
mod sim;

#[doc(hidden)]
pub use cli::main;
#[doc(inline)]
pub use sojourn_handoff as handoff;
