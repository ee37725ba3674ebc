//! Sojourn as its users meet it: the real binaries, against a real API server.

#![allow(clippy::unwrap_used, clippy::panic, reason = "the tests' helpers fail by panicking too")]

#[path = "../support/mod.rs"]
mod support;

mod bad_neighbours;
mod balance;
mod check_server;
mod claims;
mod commands;
mod drains;
mod faults;
mod fleet;
mod gateway;
mod handoff;
mod host;
mod install;
mod keys;
mod lookups;
mod monitoring;
mod packing;
mod placement;
mod pods;
mod proxies;
mod release;
mod rollouts;
mod saving;
mod sharing;
mod trust;
mod validation;
