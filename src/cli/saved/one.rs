//! The commands for one saved session.

use std::io::{IsTerminal, Read, Write};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use jiff::Timestamp;

use super::Sessions;
use crate::cli::output::{plain, print};

/// The bytes as they are, since only the user's server knows what they mean.
pub fn read_state(file: Option<&Path>, allows_empty: bool) -> anyhow::Result<Bytes> {
    let mut state = Vec::new();
    match file.filter(|file| *file != Path::new("-")) {
        Some(file) => {
            state =
                std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        }
        None => {
            ensure!(
                !std::io::stdin().is_terminal(),
                "give the state on standard input, or with --file"
            );
            std::io::stdin().read_to_end(&mut state).context("cannot read standard input")?;
        }
    }
    // That is what a failed command before a pipe leaves.
    ensure!(
        allows_empty || !state.is_empty(),
        "the state is empty: if it is meant to be, add --allow-empty"
    );
    Ok(state.into())
}

impl Sessions {
    fn missing(&self, key: &str) -> String {
        let Self { namespace, pool, .. } = self;
        format!("the store has no save of {key:?} in the pool {pool} of the namespace {namespace}")
    }

    pub async fn history(&self, key: &str) -> anyhow::Result<()> {
        let history = self.saved.history(key).await?;
        ensure!(!history.is_empty(), self.missing(key));
        print(format_args!("{:<27}  {:>10}", "SAVED", "BYTES"))?;
        history.iter().try_for_each(|version| {
            let time = format!("{:.6}", version.saved_at);
            let note = if version.is_current { "  current" } else { "" };
            print(format_args!("{time:<27}  {:>10}{note}", version.bytes))
        })
    }

    async fn state_at(&self, key: &str, time: Timestamp) -> anyhow::Result<(Timestamp, Bytes)> {
        if let Some(found) = self.saved.state_at(key, time).await? {
            return Ok(found);
        }
        let oldest = self.saved.history(key).await?.pop().with_context(|| self.missing(key))?;
        bail!(
            "no state of {key:?} is kept from {time} or before: the oldest is of {:.6}",
            oldest.saved_at
        )
    }

    pub async fn export(&self, key: &str, at: Option<Timestamp>) -> anyhow::Result<()> {
        let state = match at {
            Some(time) => {
                let (saved_at, state) = self.state_at(key, time).await?;
                eprintln!("This is the save of {saved_at:.6}.");
                state
            }
            None => self.saved.newest(key).await?.with_context(|| self.missing(key))?,
        };
        let mut output = std::io::stdout();
        output.write_all(&state)?;
        Ok(output.flush()?)
    }

    pub async fn restore(&self, key: &str, time: Timestamp) -> anyhow::Result<()> {
        let (saved_at, state) = self.state_at(key, time).await?;
        let replaced = self.saved.put(key, state).await?;
        print(format_args!("Restored {} to the save of {saved_at:.6}.", plain(key)))?;
        warn_of_an_awake_session();
        say_how_to_undo(replaced)
    }

    pub async fn import(&self, key: &str, state: Bytes) -> anyhow::Result<()> {
        let bytes = state.len();
        let replaced = self.saved.put(key, state).await?;
        print(format_args!("Imported {bytes} bytes as the state of {}.", plain(key)))?;
        warn_of_an_awake_session();
        say_how_to_undo(replaced)
    }

    pub async fn forget(&self, key: &str, only_newest: bool) -> anyhow::Result<()> {
        let (was_there, what) = if only_newest {
            (self.saved.forget_newest(key).await?, "the newest save of ")
        } else {
            (self.saved.forget(key).await?, "")
        };
        ensure!(was_there, self.missing(key));
        warn_of_an_awake_session();
        print(format_args!("Forgot {what}{}.", plain(key)))
    }

    pub async fn unlock(&self, key: &str) -> anyhow::Result<()> {
        if self.saved.unlock(key).await? {
            return print(format_args!("Unlocked {}.", plain(key)));
        }
        ensure!(!self.saved.history(key).await?.is_empty(), self.missing(key));
        print(format_args!("No pool is locked out of {}.", plain(key)))
    }
}

fn warn_of_an_awake_session() {
    eprintln!(
        "If the session is awake, its server may serve the old state a little longer. Changes in that time are dropped."
    );
}

fn say_how_to_undo(replaced: Option<Timestamp>) -> anyhow::Result<()> {
    replaced
        .map_or(Ok(()), |time| print(format_args!("To undo that, restore it with --at {time:.6}")))
}
