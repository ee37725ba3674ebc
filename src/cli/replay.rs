//! `sojourn replay`: algorithms compared on a recorded trace.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;

use super::contest::Contest;
use super::values::one_of;
use crate::engine::{Algorithm, Policy};
use crate::sim::trace::{DateOrder, DecimalMark, Dialect, File, Trace};

#[derive(Args)]
pub struct Replay {
    /// A CSV file with server, then lat and lon or x and y, and optionally capacity
    #[arg(long, value_name = "FILE")]
    servers: PathBuf,
    /// A CSV file with time and session, the same coordinates, and optionally load
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// The decimal mark, for files in which 1,234 could be read either way
    #[arg(long, value_parser = one_of(&[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)]))]
    decimal: Option<DecimalMark>,
    /// Which comes first, for files in which 01/02/2024 could be read either way
    #[arg(long, value_parser = one_of(&[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)]))]
    date_order: Option<DateOrder>,
    #[command(flatten)]
    contest: Contest,
}

impl Replay {
    pub fn run(self) -> anyhow::Result<()> {
        use Algorithm::{Adaptive, BoundedHash, DTrackF, Greedy, LeastLoaded, Nearest};
        let read = |path: &Path| {
            std::fs::read(path)
                .map(|bytes| (path.display().to_string(), bytes))
                .with_context(|| format!("cannot read {}", path.display()))
        };
        let files = [read(&self.servers)?, read(&self.trace)?];
        let [servers, trace] = files.each_ref().map(|(name, bytes)| File { name, bytes });
        let dialect = Dialect { decimal_mark: self.decimal, date_order: self.date_order };
        let trace = Trace::read(servers, trace, self.contest.slot, dialect)?;
        drop(files);
        let policy = self.contest.policy(Policy::default().move_cost.0);
        let title = format!(
            "{}, move cost {}",
            self.trace.file_name().unwrap_or_default().display(),
            policy.move_cost.0
        );
        self.contest.run(
            &title,
            &trace,
            policy,
            &[Adaptive, DTrackF, Greedy, Nearest, LeastLoaded, BoundedHash],
            vec![0],
        )
    }
}
