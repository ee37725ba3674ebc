//! Tells a 421 that says "the session is not here" from one that is the application's own answer.
//!
//! The host marks the application's. Hosts of release 0.2, and servers that speak the protocol
//! themselves, mark nothing, and then the listing decides. A server that is serving a session gives it
//! up only with a change to the listing, so its 421 is the application's if no change follows. A server
//! that has yet to serve it may be about to, which no listing shows, so it is asked a few more times.
//! A socket that is being resumed takes every unmarked 421 for "not here", since it knows of a move.

use std::time::Duration;

use http::HeaderMap;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::uri::Authority;

use crate::handoff::relayed::{ADDRESS, ORIGIN};

/// For the listing to show that a session has left.
pub const SETTLING: Duration = Duration::from_secs(5);
/// The pauses before a request that may change something goes again to a server that has yet to serve.
pub const REPEATS: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_secs(1), Duration::from_secs(4)];

#[derive(Debug, PartialEq)]
pub enum Meaning {
    /// The session is not here. The server may know where it is.
    NotHere(Option<Authority>),
    Application,
    Unclear,
}

pub fn meaning(answer: &HeaderMap) -> Meaning {
    if answer.get(ORIGIN).is_some_and(|origin| origin == "server") {
        return Meaning::Application;
    }
    // Every host removes this header from the application's answers.
    if let Some(address) = answer.get(ADDRESS) {
        return Meaning::NotHere(address.as_bytes().try_into().ok());
    }
    // This is the head of every host's "the session is not here".
    let hosts = [
        (CONTENT_LENGTH, "24"),
        (CONTENT_TYPE, "text/plain; charset=utf-8"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    if hosts.iter().all(|(name, value)| answer.get(name).is_some_and(|given| given == value)) {
        Meaning::NotHere(None)
    } else {
        Meaning::Unclear
    }
}
