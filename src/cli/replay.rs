//! `sojourn replay`: algorithms compared on a recorded trace.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::Args;

use super::contest::Contest;
use super::output::plain;
use super::values::{duration, one_of, within};
use crate::engine::{Algorithm, Policy};
use crate::sim::Report;
use crate::sim::trace::{Bound, Column, DateOrder, DecimalMark, File, Options, Servers, Trace};

#[derive(Args)]
pub struct Replay {
    /// A CSV file with server, then lat and lon or x and y, and optionally capacity
    #[arg(long, value_name = "FILE")]
    servers: Option<PathBuf>,
    /// With no servers file: how many sites to propose, where the trace's sessions are
    #[arg(long, value_name = "N", default_value_t = 10, conflicts_with = "servers", value_parser = within(1..=2000usize))]
    sites: usize,
    /// A CSV file with time and session, the same coordinates, and optionally load
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// The decimal mark, for files in which 1,234 could be read either way
    #[arg(long, value_parser = one_of(&[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)]))]
    decimal: Option<DecimalMark>,
    /// Which comes first, for files in which 01/02/2024 could be read either way
    #[arg(long, value_parser = one_of(&[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)]))]
    date_order: Option<DateOrder>,
    /// Which of the trace's columns is which, such as session=icao; may be repeated
    #[arg(long, value_name = "WHAT=NAME", value_parser = column)]
    column: Vec<(Column, String)>,
    /// Leave out fixes that are at 0,0 or a sudden jump away, and rows with empty coordinates
    #[arg(long)]
    drop_bad_fixes: bool,
    /// After a longer silence than this, a row begins a new session
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    end_after: Option<Duration>,
    #[command(flatten)]
    contest: Contest,
}

fn column(text: &str) -> Result<(Column, String), String> {
    let (what, name) = text.split_once('=').unwrap_or_default();
    let column = Column::ALL.into_iter().find(|column| column.name() == what);
    let known = || {
        format!("give WHAT=NAME, where WHAT is one of {}", Column::ALL.map(Column::name).join(", "))
    };
    Ok((column.ok_or_else(known)?, name.to_owned()))
}

/// Where capacity binds, the optimum that ignores it is out of anyone's reach.
fn compare_with_bound(trace: &Trace, policy: &Policy, report: &mut Report) {
    let complete = report
        .results
        .iter()
        .filter(|outcome| outcome.measures.get("unplacedSeconds") == Some(&0.0));
    let Some(reached) = complete.map(|outcome| outcome.total_cost).reduce(f64::min) else { return };
    match trace.capacity_bound(policy, reached) {
        Bound::NotNeeded => {}
        Bound::NotFound(why) => eprintln!("no bound that respects capacity was worked out: {why}"),
        Bound::Found(bound) => {
            for outcome in &mut report.results {
                outcome.measures.extend([
                    ("capacityBound", bound),
                    ("ratioToBound", outcome.total_cost / bound),
                ]);
            }
        }
    }
}

impl Replay {
    pub fn run(self) -> anyhow::Result<()> {
        use Algorithm::{Adaptive, BoundedHash, DTrackF, Greedy, LeastLoaded, Nearest};
        let read = |path: &Path| {
            std::fs::read(path)
                .map(|bytes| (path.display().to_string(), bytes))
                .with_context(|| format!("cannot read {}", path.display()))
        };
        let (servers_file, trace_file) =
            (self.servers.as_deref().map(read).transpose()?, read(&self.trace)?);
        let servers =
            servers_file.as_ref().map_or(Servers::Proposed(self.sites), |(name, bytes)| {
                Servers::In(File { name, bytes })
            });
        let options = Options {
            slot: self.contest.slot,
            decimal_mark: self.decimal,
            date_order: self.date_order,
            columns: self.column,
            drops_bad_fixes: self.drop_bad_fixes,
            end_after: self.end_after,
        };
        let trace =
            Trace::read(servers, File { name: &trace_file.0, bytes: &trace_file.1 }, &options)?;
        drop((servers_file, trace_file));
        trace.notes.iter().for_each(|note| eprintln!("{note}"));
        let sites = trace
            .servers
            .iter()
            .filter(|_| self.servers.is_none())
            .filter_map(|offer| Some((&offer.name, offer.location?)));
        for (number, (name, at)) in sites.enumerate() {
            let ([east, north], is_globe) =
                (at.on_map(), at.space() == crate::engine::Space::Globe);
            if number == 0 {
                eprintln!(
                    "Proposed sites, as a servers file:\nserver,{}",
                    if is_globe { "lon,lat" } else { "x,y" }
                );
            }
            eprintln!("{},{east:.5},{north:.5}", plain(name));
        }
        let policy = self.contest.policy(Policy::default().move_cost.0);
        let title = format!(
            "{}, move cost {}",
            self.trace.file_name().unwrap_or_default().display(),
            policy.move_cost.0
        );
        let suited = [Adaptive, DTrackF, Greedy, Nearest, LeastLoaded, BoundedHash];
        let mut report = self.contest.play(&trace, policy.clone(), &suited, vec![0])?;
        compare_with_bound(&trace, &policy, &mut report);
        self.contest.show(&title, &report)
    }
}
