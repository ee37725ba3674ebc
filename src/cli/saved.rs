//! `sojourn saved`: the sessions in a store.

use std::io::Write;

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use futures::TryStreamExt;

use super::connect::{Connection, name_of};
use super::output::{plain, print};
use crate::handoff::Store;

#[derive(Subcommand)]
pub enum Saved {
    /// Print each saved session's time, size and key
    List(Place),
    /// Write a session's saved state to standard output
    Export {
        #[command(flatten)]
        place: Place,
        key: String,
    },
    /// Remove a session from the store, so that it next starts empty
    Forget {
        #[command(flatten)]
        place: Place,
        key: String,
        /// Remove only its newest save, so that it next starts from the one before
        #[arg(long)]
        newest: bool,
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

impl Saved {
    /// It needs no cluster, but takes the namespace from one if there is one.
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let namespace = match &connection.namespace {
            Some(namespace) => namespace.clone(),
            None => connection
                .config()
                .await
                .map_or("default".to_owned(), |config| config.default_namespace),
        };
        let (Self::List(place) | Self::Export { place, .. } | Self::Forget { place, .. }) = &self;
        let (store, pool) = (Store::new(&place.store)?, &place.pool);
        let missing = |key| {
            format!(
                "the store has no save of {key:?} in the pool {pool} of the namespace {namespace}"
            )
        };
        match &self {
            Self::List(_) => {
                let mut sessions: Vec<_> =
                    store.list(&namespace, pool).await?.try_collect().await?;
                sessions.sort_by(|a, b| a.key.cmp(&b.key));
                print(format_args!("{:<20}  {:>10}  KEY", "SAVED", "BYTES"))?;
                sessions.into_iter().try_for_each(|session| {
                    let time =
                        session.saved_at.and_then(|time| time.parse::<jiff::Timestamp>().ok());
                    let time = time.map_or("damaged".to_owned(), |time| format!("{time:.0}"));
                    print(format_args!(
                        "{time:<20}  {:>10}  {}",
                        session.bytes,
                        plain(&session.key.unwrap_or(session.object))
                    ))
                })
            }
            Self::Export { key, .. } => {
                let state =
                    store.export(&namespace, pool, key).await?.with_context(|| missing(key))?;
                Ok(std::io::stdout().write_all(&state)?)
            }
            Self::Forget { key, newest, .. } => {
                let was_there = match newest {
                    true => store.forget_newest(&namespace, pool, key).await?,
                    false => store.forget(&namespace, pool, key).await?,
                };
                ensure!(was_there, missing(key));
                print(format_args!(
                    "Forgot {}{}.",
                    if *newest { "the newest save of " } else { "" },
                    plain(key)
                ))
            }
        }
    }
}
