//! The commands that go through all of a pool's saved sessions.

use std::collections::HashSet;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::Args;
use futures::StreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use jiff::Timestamp;

use super::{Place, Sessions, age};
use crate::api::ServerPool;
use crate::cli::connect::{Connection, name_of};
use crate::cli::output::{plain, print};
use crate::control::records::SessionRecord;
use crate::handoff::StoreError;
use crate::handoff::saved::{Contents, Copied, Found, Summary};

/// Each may hold a whole state in memory, twice.
const AT_ONCE: usize = 8;
/// Between lines of progress where there is no terminal for a bar.
const LINE_EVERY: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Copy {
    /// The store to read
    #[arg(long, value_name = "URL")]
    from: String,
    /// The store to write
    #[arg(long, value_name = "URL")]
    to: String,
    /// The pool
    #[arg(long, value_parser = name_of("serverpool"))]
    pool: String,
    /// Also replace a later state in the destination, which goes into its history, or a removal
    #[arg(long)]
    overwrite: bool,
}

#[derive(Args)]
pub struct Prune {
    #[command(flatten)]
    place: Place,
    /// Remove the sessions that have not been saved, woken or moved for this long, such as 90d
    #[arg(long, value_name = "TIME", value_parser = age)]
    asleep_for: Option<Duration>,
    /// Thin each history as a host with this --keep does when the session is awake
    #[arg(long, value_name = "TIME", value_parser = age)]
    keep: Option<Duration>,
    /// Delete the records of removals that are this old
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = age)]
    tombstones: Duration,
    /// Do not ask the cluster which sessions are awake; for a pool that has gone
    #[arg(long)]
    no_cluster: bool,
    /// Do it; without this, only say what would go
    #[arg(long)]
    yes: bool,
}

/// What has come of each session, and how many have failed.
struct Outcomes<T> {
    done: Vec<(Summary, T)>,
    failures: usize,
}

impl<T: PartialEq> Outcomes<T> {
    fn count(&self, wanted: &T) -> usize {
        self.done.iter().filter(|(_, outcome)| outcome == wanted).count()
    }

    fn names(&self, wanted: &T) -> Vec<String> {
        let found = self.done.iter().filter(|(_, outcome)| outcome == wanted);
        let mut names: Vec<_> = found.map(|(summary, _)| name(summary)).collect();
        names.sort();
        names
    }

    fn finish(&self) -> anyhow::Result<()> {
        ensure!(self.failures == 0, "it failed for {}: see above", sessions(self.failures));
        Ok(())
    }
}

fn name(summary: &Summary) -> String {
    plain(summary.key.as_ref().unwrap_or(&summary.name))
}

fn sessions(count: usize) -> String {
    format!("{count} session{}", if count == 1 { "" } else { "s" })
}

/// Does `work` for each session, and shows progress. A damaged save stops only its own work.
async fn for_each<T>(
    pool: &Sessions,
    work: impl AsyncFn(&Found) -> Result<T, StoreError>,
) -> anyhow::Result<Outcomes<T>> {
    let style = ProgressStyle::with_template("{wide_bar} {pos} of {len} sessions, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style);
    bar.enable_steady_tick(Duration::from_millis(200));
    let survey = pool.saved.survey().await?;
    bar.set_length(survey.count as u64);
    let one = async |found: Result<Found, StoreError>| {
        let found = found?;
        work(&found).await.map(|outcome| (found.summary, outcome))
    };
    let mut results = survey.sessions.map(&one).buffer_unordered(AT_ONCE);
    let mut outcomes = Outcomes { done: Vec::new(), failures: 0 };
    let mut last_line = Instant::now();
    while let Some(result) = results.next().await {
        bar.inc(1);
        match result {
            Ok(done) => outcomes.done.push(done),
            Err(error @ StoreError::Damaged { .. }) => {
                outcomes.failures += 1;
                bar.suspend(|| eprintln!("{}", plain(&error.to_string())));
            }
            Err(error) => {
                let done = outcomes.done.len();
                return Err(error)
                    .context(format!("stopped after {}; it can be run again", sessions(done)));
            }
        }
        if !std::io::stderr().is_terminal() && last_line.elapsed() >= LINE_EVERY {
            eprintln!("{} of {}", bar.position(), sessions(survey.count));
            last_line = Instant::now();
        }
    }
    bar.finish_and_clear();
    Ok(outcomes)
}

pub(super) async fn list(pool: &Sessions) -> anyhow::Result<()> {
    let mut outcomes = for_each(pool, async |_| Ok(())).await?;
    outcomes.done.retain(|(summary, ())| matches!(summary.contents, Contents::State { .. }));
    if outcomes.done.is_empty() {
        eprintln!(
            "The pool {} of the namespace {} has no saved session.",
            pool.pool, pool.namespace
        );
    }
    outcomes.done.sort_by(|a, b| a.0.key.cmp(&b.0.key));
    print(format_args!("{:<27}  {:>10}  KEY", "SAVED", "BYTES"))?;
    for (summary, ()) in &outcomes.done {
        if let Contents::State { saved_at, bytes } = summary.contents {
            let time = saved_at.map_or("damaged".to_owned(), |time| format!("{time:.6}"));
            print(format_args!("{time:<27}  {bytes:>10}  {}", name(summary)))?;
        }
    }
    outcomes.finish()
}

pub(super) async fn unlock(pool: &Sessions) -> anyhow::Result<()> {
    let outcomes = for_each(pool, async |found| found.unlock().await).await?;
    print(format_args!("Unlocked {}.", sessions(outcomes.count(&true))))?;
    outcomes.finish()
}

impl Copy {
    pub async fn run(self, namespace: &str) -> anyhow::Result<()> {
        ensure!(self.from != self.to, "--from and --to are the same store");
        let place = |store: &String| Place { store: store.clone(), pool: self.pool.clone() };
        let from = place(&self.from).open(namespace)?;
        let to = place(&self.to).make(namespace)?;
        let outcomes =
            for_each(&from, async |found| to.saved.copy(found, self.overwrite).await).await?;
        ensure!(
            !outcomes.done.is_empty() || outcomes.failures > 0,
            "the source has no session in the pool {} of the namespace {namespace}",
            self.pool
        );
        for name in outcomes.names(&Copied::Superseded) {
            print(format_args!(
                "Left {name}: the destination has a later save of it, or a later removal. --overwrite replaces that."
            ))?;
        }
        for name in outcomes.names(&Copied::Outlived) {
            print(format_args!(
                "The source has removed {name}, which the destination still has. `saved forget` removes it there."
            ))?;
        }
        let copied = sessions(outcomes.count(&Copied::Written));
        print(format_args!(
            "Copied {copied}; {} had been copied already.",
            outcomes.count(&Copied::Same)
        ))?;
        outcomes.finish()?;
        let left = outcomes.count(&Copied::Superseded);
        ensure!(left == 0, "did not copy {}: see above", sessions(left));
        Ok(())
    }
}

#[derive(PartialEq)]
enum Pruned {
    Session,
    /// A tombstone, or what an owner that never saved has left.
    Remnant,
    /// So many of its earlier states have gone.
    Thinned(usize),
}

impl Prune {
    pub async fn run(self, namespace: &str, connection: &Connection) -> anyhow::Result<()> {
        let pool = self.place.open(namespace)?;
        let mut awake = HashSet::new();
        if !self.no_cluster {
            awake = self.awake_keys(connection).await.context(
                "cannot tell which sessions are awake. If the pool has gone, add --no-cluster",
            )?;
        }
        let outcomes = for_each(&pool, async |found| self.prune(found, &awake).await).await?;
        let verb = if self.yes { "Removed" } else { "Would remove" };
        for name in outcomes.names(&Pruned::Session) {
            print(format_args!("{verb} {name}"))?;
        }
        let thinned = |(_, pruned): &(Summary, Pruned)| match pruned {
            Pruned::Thinned(states) => *states,
            Pruned::Session | Pruned::Remnant => 0,
        };
        print(format_args!(
            "{verb} {}. Earlier states of others: {}. Tombstones and leftovers: {}.{}",
            sessions(outcomes.count(&Pruned::Session)),
            outcomes.done.iter().map(thinned).sum::<usize>(),
            outcomes.count(&Pruned::Remnant),
            if self.yes { "" } else { " Add --yes to do it." },
        ))?;
        outcomes.finish()
    }

    /// The store cannot tell a session that sleeps from one that is awake and does not change. And a
    /// key that has a Session needs its tombstone, since a server may still have the removed state.
    async fn awake_keys(&self, connection: &Connection) -> anyhow::Result<HashSet<String>> {
        let remote = connection.open().await?;
        remote.request(remote.api::<ServerPool>().get(&self.place.pool)).await?;
        let sessions = remote.list::<SessionRecord>("").await?;
        let own = sessions.iter().filter(|(_, session)| *session.pool == self.place.pool);
        Ok(own.map(|(_, session)| session.key().to_owned()).collect())
    }

    async fn prune(&self, found: &Found, awake: &HashSet<String>) -> Result<Pruned, StoreError> {
        let Summary { key, contents, used_at, .. } = &found.summary;
        let unused_for = Timestamp::now().duration_since(*used_at);
        let is_older =
            |limit: Duration| unused_for.is_positive() && unused_for.unsigned_abs() > limit;
        let (limit, pruned) = match contents {
            Contents::State { .. } => (self.asleep_for, Pruned::Session),
            Contents::Removed(_) | Contents::Nothing => (Some(self.tombstones), Pruned::Remnant),
        };
        let is_awake = key.as_ref().is_some_and(|key| awake.contains(key));
        if limit.is_some_and(is_older) && !is_awake && (!self.yes || found.remove().await?) {
            return Ok(pruned);
        }
        Ok(Pruned::Thinned(match self.keep {
            Some(keep) => found.thin(keep, self.yes).await?,
            None => 0,
        }))
    }
}
