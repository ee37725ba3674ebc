//! Recorded workloads: a file of servers and a file of where sessions were, as people save them.

mod bound;
mod columns;
mod fixes;
mod numbers;
mod sheet;
#[cfg(test)]
mod tests;
mod times;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub use bound::Bound;
pub use columns::Column;
pub use numbers::DecimalMark;
pub use times::DateOrder;

use super::{Stage, Workload};
use crate::engine::{Demand, Load, Offer, Point, Slot, Space, Whereabouts, centres};
use fixes::Geography;
use numbers::Numbers;
use sheet::{Row, Sheet};

/// Over a year and a half of one-second slots.
const MAX_SLOTS: Slot = 50_000_000;
/// Seconds since 1970 reach this in the year 5138; milliseconds did in 1973.
const SUSPICIOUS_SECONDS: i64 = 100_000_000_000;
/// The years 1970 to 2099, as spreadsheets number their days.
const SPREADSHEET_DAYS: std::ops::Range<i64> = 25_569..73_051;
/// Sites are proposed from about this many fixes.
const SAMPLE: usize = 20_000;
const MICROS: i64 = 1_000_000;

/// What is wrong with a file, and where.
#[derive(Debug, thiserror::Error)]
#[error("{file}{}: {cause}", line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct TraceError {
    file: String,
    line: Option<u64>,
    cause: String,
}

/// A file's name, for messages, and its content.
#[derive(Clone, Copy)]
pub struct File<'a> {
    pub name: &'a str,
    pub bytes: &'a [u8],
}

/// How to read the files, where they leave that open.
#[derive(Clone, Default)]
pub struct Options {
    pub slot: Duration,
    pub decimal_mark: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
    /// The trace's columns that the user has named.
    pub columns: Vec<(Column, String)>,
    pub drops_bad_fixes: bool,
    /// After a longer silence, a row begins a new session.
    pub end_after: Option<Duration>,
}

impl Options {
    fn slot_micros(&self) -> u64 {
        (self.slot.as_micros() as u64).max(1)
    }
}

#[derive(Clone, Copy)]
pub enum Servers<'a> {
    In(File<'a>),
    /// Those that the trace has latencies to, or else this many where its sessions are.
    Proposed(usize),
}

pub struct Trace {
    pub servers: Vec<Offer>,
    /// What the user should know.
    pub notes: Vec<String>,
    /// In the order in which they happen.
    events: Vec<Event>,
    slots: Slot,
}

#[derive(PartialEq)]
struct Event {
    slot: Slot,
    session: usize,
    /// Where it is and its load, or `None` if it has ended.
    state: Option<(Whereabouts, Load)>,
}

impl Trace {
    pub fn read(
        servers: Servers<'_>,
        trace: File<'_>,
        options: &Options,
    ) -> Result<Self, TraceError> {
        use Column::{End, Server, Session, Start, Time};
        let sheet = match servers {
            Servers::In(file) => Some(Sheet::read(file, &[&[Server]], &[])?),
            Servers::Proposed(_) => None,
        };
        let trace =
            Sheet::read(trace, &[&[Time, Session], &[Start, End, Session]], &options.columns)?;
        let names = sheet.iter().flat_map(Sheet::rows).map(|row| row.get(Server));
        let geography = match (Geography::of_latencies(&trace, names), &sheet) {
            (Some(latencies), _) => latencies,
            (None, Some(sheet)) => shared_space(sheet, &trace)?.map_or(Geography::None, Geography::Points),
            (None, None) => Geography::Points(*trace.spaces()?.first().ok_or_else(|| {
                trace.header_error("it has no coordinates to propose sites from: give --servers, or name them with --column")
            })?),
        };
        let (events, notes) = fixes::read_events(&trace, &geography, options)?;
        let servers = match (&sheet, servers) {
            (None, Servers::Proposed(count)) => propose(&events, count),
            _ => sheet
                .iter()
                .map(|sheet| read_servers(sheet, &geography, options))
                .next()
                .transpose()?
                .unwrap_or_default(),
        };
        Ok(Self { servers, notes, slots: events.last().map_or(0, |event| event.slot), events })
    }
}

fn propose(events: &[Event], count: usize) -> Vec<Offer> {
    let (mut points, mut names) = (Vec::new(), BTreeSet::new());
    for (whereabouts, _) in events.iter().flat_map(|event| &event.state) {
        match whereabouts {
            Whereabouts::At(point) => points.push(*point),
            Whereabouts::Latencies(latencies) => names.extend(latencies.keys()),
            _ => {}
        }
    }
    let sample: Vec<_> =
        points.iter().copied().step_by(points.len().div_ceil(SAMPLE).max(1)).collect();
    let sites = centres(&sample, count)
        .into_iter()
        .zip(1..)
        .map(|(at, number)| (format!("site-{number}"), Some(at)));
    let named = names.into_iter().map(|name| (name.clone(), None));
    sites
        .chain(named)
        .map(|(name, location)| Offer { name, location, ..Offer::default() })
        .collect()
}

impl Workload for Trace {
    fn play(&self, stage: &mut Stage<'_>, _: u64) {
        for offer in &self.servers {
            stage.add_server(offer.clone());
        }
        let mut now = 0;
        for &Event { slot, session, ref state } in &self.events {
            stage.pass(slot - std::mem::replace(&mut now, slot));
            match state {
                Some((whereabouts, load)) => {
                    stage.set(
                        session,
                        Demand {
                            load: *load,
                            whereabouts: whereabouts.clone(),
                            ..Demand::default()
                        },
                    );
                }
                None => stage.remove(session),
            }
        }
    }

    fn slots(&self) -> u64 {
        self.slots
    }
}

/// The kind of coordinates that both files have; `None` if neither has any.
fn shared_space(servers: &Sheet<'_>, trace: &Sheet<'_>) -> Result<Option<Space>, TraceError> {
    let (ours, theirs) = (servers.spaces()?, trace.spaces()?);
    let shared: Vec<_> = ours.iter().copied().filter(|space| theirs.contains(space)).collect();
    match (shared.as_slice(), ours.is_empty(), theirs.is_empty()) {
        (&[space], ..) => Ok(Some(space)),
        ([], true, true) => Ok(None),
        ([], true, false) => Err(servers.header_error("the trace has coordinates, so the servers need them too: add lat and lon, or x and y")),
        ([], false, true) => Err(trace.header_error("the servers have coordinates, so the trace needs them too: add lat and lon, or x and y, or name them with --column")),
        ([], ..) => Err(trace.header_error("one file has lat and lon, the other x and y: use the same in both")),
        _ => Err(trace.header_error("both files have lat and lon as well as x and y: remove or rename one pair")),
    }
}

fn read_servers(
    sheet: &Sheet<'_>,
    geography: &Geography,
    options: &Options,
) -> Result<Vec<Offer>, TraceError> {
    let numbers = Numbers::of(sheet, options.decimal_mark);
    let mut servers = BTreeMap::new();
    for row in sheet.rows() {
        let name = row.required(Column::Server)?;
        let capacity = numbers.optional(&row, Column::Capacity, 0.0..=1e12)?.map(Load::new);
        let offer = Offer {
            name: name.to_owned(),
            location: match geography {
                Geography::Points(space) => Some(point(&numbers, &row, *space)?),
                _ => None,
            },
            capacity,
            ..Offer::default()
        };
        if let Some((line, _)) = servers.insert(name, (row.line(), offer)) {
            return Err(row.error(format!("the server {name:?} is already on line {line}")));
        }
    }
    Ok(servers.into_values().map(|(_, offer)| offer).collect())
}

/// Why plain numbers, read as these microseconds, are unlikely to have been seconds.
fn wrong_unit(mut times: impl Iterator<Item = i64> + Clone, start: i64) -> Option<&'static str> {
    if start / MICROS >= SUSPICIOUS_SECONDS {
        return Some("the times look like milliseconds since 1970: give seconds");
    }
    let are_days = SPREADSHEET_DAYS.contains(&(start / MICROS))
        && times.clone().all(|time| time - start < 366 * MICROS)
        && times.any(|time| time % 1000 != 0);
    are_days.then_some("the times look like a spreadsheet's day numbers: save them as dates, or give seconds from 0")
}

fn point(numbers: &Numbers, row: &Row<'_>, space: Space) -> Result<Point, TraceError> {
    let limit = Point::MAX_COORDINATE;
    Ok(match space {
        Space::Globe => Point::globe(
            numbers.required(row, Column::Lat, -90.0..=90.0)?,
            numbers.required(row, Column::Lon, -180.0..=180.0)?,
        ),
        Space::Plane => Point::plane(
            numbers.required(row, Column::X, -limit..=limit)?,
            numbers.required(row, Column::Y, -limit..=limit)?,
        ),
    })
}
