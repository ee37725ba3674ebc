//! Sojourn as its users meet it: the real binaries, against a real API server.

#![allow(clippy::unwrap_used, clippy::panic, reason = "the tests' helpers fail by panicking too")]

#[path = "../support/mod.rs"]
mod support;

mod bad_neighbours;
mod balance;
mod check_server;
mod claims;
mod commands;
mod dev;
mod drains;
mod examples;
mod faults;
mod fleet;
mod frameworks;
mod gateway;
mod handoff;
mod host;
mod install;
mod keys;
mod lookups;
mod losses;
mod monitoring;
mod packing;
mod placement;
mod pods;
mod proxies;
mod readme;
mod release;
mod rollouts;
mod saving;
mod sharing;
mod stores;
mod storm;
mod trust;
mod validation;
