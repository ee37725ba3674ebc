//! `sojourn saved`: the sessions in a store.

mod all;
mod one;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp};

use super::connect::{Connection, name_of};
use crate::handoff::Store;
use crate::handoff::saved::SavedPool;

/// As in a Session's `spec.key`.
const LONGEST_KEY: usize = 1024;
/// How far a server's clock, which dates its saves, may be ahead of this one.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(1);

#[derive(Subcommand)]
pub enum Saved {
    /// Print each saved session's time, size and key
    List(Place),
    /// Print the time and size of each state of a session that is kept
    History {
        #[command(flatten)]
        place: Place,
        key: String,
    },
    /// Write a session's saved state to standard output
    Export {
        #[command(flatten)]
        place: Place,
        key: String,
        /// The state as of a time, such as 2026-01-02T15:04:05Z, or 2h for that long ago
        #[arg(long, value_name = "TIME", value_parser = time)]
        at: Option<Timestamp>,
    },
    /// Take a session back to an earlier state; the present one goes into its history
    Restore {
        #[command(flatten)]
        place: Place,
        key: String,
        /// The state as of a time, such as 2026-01-02T15:04:05Z, or 2h for that long ago
        #[arg(long, value_name = "TIME", value_parser = time)]
        at: Timestamp,
    },
    /// Give a session the state on standard input; the present one goes into its history
    Import {
        #[command(flatten)]
        place: Place,
        #[arg(value_parser = key)]
        key: String,
        /// Read the state from this file
        #[arg(short, long, value_name = "FILE")]
        file: Option<PathBuf>,
        /// Accept a state of no bytes
        #[arg(long)]
        allow_empty: bool,
    },
    /// Copy each session's newest state to another store; it can be run again if it is interrupted
    Copy(all::Copy),
    /// Remove a session and its history from the store, so that it next starts empty
    Forget {
        #[command(flatten)]
        place: Place,
        key: String,
        /// Remove only its newest save, so that it next starts from the one before
        #[arg(long)]
        newest: bool,
    },
    /// Remove sessions that have slept for long, old history and old tombstones
    Prune(all::Prune),
    /// Let a pool take back a session that another pool of the same name has taken over
    Unlock {
        #[command(flatten)]
        place: Place,
        #[arg(required_unless_present = "all")]
        key: Option<String>,
        /// Do so for every session
        #[arg(long, conflicts_with = "key")]
        all: bool,
    },
}

#[derive(Args)]
pub struct Place {
    /// The store, as it was given to the servers
    #[arg(long, value_name = "URL")]
    store: String,
    /// The pool
    #[arg(long, value_parser = name_of("serverpool"))]
    pool: String,
}

/// A pool's sessions in a store, with the names that messages call them by.
struct Sessions {
    saved: SavedPool,
    namespace: String,
    pool: String,
}

impl Place {
    fn open(&self, namespace: &str) -> anyhow::Result<Sessions> {
        Ok(self.within(&Store::existing(&self.store)?, namespace))
    }

    /// For a command that may be the first to write to the store.
    fn make(&self, namespace: &str) -> anyhow::Result<Sessions> {
        Ok(self.within(&Store::new(&self.store)?, namespace))
    }

    fn within(&self, store: &Store, namespace: &str) -> Sessions {
        let saved = store.pool(namespace, &self.pool);
        Sessions { saved, namespace: namespace.to_owned(), pool: self.pool.clone() }
    }
}

impl Saved {
    /// It needs no cluster, but takes the namespace from one if there is one.
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let namespace = &match &connection.namespace {
            Some(namespace) => namespace.clone(),
            None => connection
                .config()
                .await
                .map_or("default".to_owned(), |config| config.default_namespace),
        };
        match self {
            Self::List(place) => all::list(&place.open(namespace)?).await,
            Self::History { place, key } => place.open(namespace)?.history(&key).await,
            Self::Export { place, key, at } => place.open(namespace)?.export(&key, at).await,
            Self::Restore { place, key, at } => place.open(namespace)?.restore(&key, at).await,
            Self::Import { place, key, file, allow_empty } => {
                let state = one::read_state(file.as_deref(), allow_empty)?;
                place.make(namespace)?.import(&key, state).await
            }
            Self::Copy(copy) => copy.run(namespace).await,
            Self::Forget { place, key, newest } => {
                place.open(namespace)?.forget(&key, newest).await
            }
            Self::Prune(prune) => prune.run(namespace, connection).await,
            Self::Unlock { place, key: Some(key), .. } => place.open(namespace)?.unlock(&key).await,
            Self::Unlock { place, key: None, .. } => all::unlock(&place.open(namespace)?).await,
        }
    }
}

fn key(text: &str) -> Result<String, String> {
    if (1..=LONGEST_KEY).contains(&text.len()) {
        return Ok(text.to_owned());
    }
    Err(format!("a key has from 1 to {LONGEST_KEY} bytes"))
}

/// A length of time, which may be in days or weeks.
fn age(text: &str) -> Result<Duration, &'static str> {
    let span =
        text.parse::<Span>().and_then(|it| it.to_duration(SpanRelativeTo::days_are_24_hours()));
    let age = span.ok().and_then(|age| age.try_into().ok());
    age.ok_or("give a time such as 90m, 12h or 30d")
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    let text = text.trim();
    let ago = || {
        let age = age(text.strip_suffix("ago").unwrap_or(text).trim_end()).ok()?;
        Timestamp::now().checked_sub(SignedDuration::try_from(age).ok()?).ok()
    };
    let time = text.parse().ok().or_else(ago);
    if time.is_some_and(|time| time.duration_since(Timestamp::now()) > CLOCK_SKEW) {
        return Err("that time is in the future");
    }
    time.ok_or(
        "give a time with its zone, such as 2026-01-02T15:04:05Z, or how long ago, such as 2h",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_a_zone_or_is_an_age() {
        assert_eq!(time("2020-01-02 16:04:05+01:00"), time("2020-01-02T15:04:05Z"));
        for text in ["2d", "48h ago", "1d 24h"] {
            let age = Timestamp::now().duration_since(time(text).unwrap()).as_secs();
            assert!((age - 2 * 86_400).abs() < 60, "{text}");
        }
        for text in
            ["2026-01-02T15:04:05", "2026-01-02", "15:04", "-2h", "1mo", "5", "2999-01-01T00:00Z"]
        {
            assert!(time(text).is_err(), "{text}");
        }
    }
}
