//! Recorded workloads: a file of servers and a file of where sessions were, as people save them.

mod numbers;
mod sheet;
#[cfg(test)]
mod tests;
mod times;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

pub use numbers::DecimalMark;
pub use times::DateOrder;

use super::{Stage, Workload};
use crate::engine::{Demand, Load, Offer, Point, Slot, Space, Whereabouts};
use numbers::Numbers;
use sheet::{Column, Row, Sheet};

/// Over a year and a half of one-second slots.
const MAX_SLOTS: Slot = 50_000_000;
/// Seconds since 1970 reach this in the year 5138; milliseconds did in 1973.
const SUSPICIOUS_SECONDS: i64 = 100_000_000_000;
/// The years 1970 to 2099, as spreadsheets number their days.
const SPREADSHEET_DAYS: std::ops::Range<i64> = 25_569..73_051;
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

/// Settles what a file itself leaves ambiguous.
#[derive(Clone, Copy, Default)]
pub struct Dialect {
    pub decimal_mark: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
}

pub struct Trace {
    servers: Vec<Offer>,
    /// In the order in which they happen.
    events: Vec<Event>,
    slots: Slot,
}

#[derive(PartialEq)]
struct Event {
    slot: Slot,
    session: usize,
    /// Where it is and its load, or `None` if it has ended.
    state: Option<(Option<Point>, Load)>,
}

impl Trace {
    pub fn read(
        servers: File<'_>,
        trace: File<'_>,
        slot: Duration,
        dialect: Dialect,
    ) -> Result<Self, TraceError> {
        let servers = Sheet::read(servers, &[Column::Server])?;
        let trace = Sheet::read(trace, &[Column::Time, Column::Session])?;
        let space = shared_space(&servers, &trace)?;
        let events = read_events(&trace, space, slot, dialect)?;
        let slots = events.last().map_or(0, |event| event.slot);
        Ok(Self { servers: read_servers(&servers, space, dialect)?, events, slots })
    }
}

impl Workload for Trace {
    fn play(&self, stage: &mut Stage<'_>, _: u64) {
        for offer in &self.servers {
            stage.add_server(offer.clone());
        }
        let mut now = 0;
        for &Event { slot, session, state } in &self.events {
            stage.pass(slot - std::mem::replace(&mut now, slot));
            match state {
                Some((point, load)) => {
                    let whereabouts = point.map_or(Whereabouts::Anywhere, Whereabouts::At);
                    stage.set(session, Demand { load, whereabouts, ..Demand::default() });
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
        ([], false, true) => Err(trace.header_error("the servers have coordinates, so the trace needs them too: add lat and lon, or x and y")),
        ([], ..) => Err(trace.header_error("one file has lat and lon, the other x and y: use the same in both")),
        _ => Err(trace.header_error("both files have lat and lon as well as x and y: remove or rename one pair")),
    }
}

fn read_servers(
    sheet: &Sheet<'_>,
    space: Option<Space>,
    dialect: Dialect,
) -> Result<Vec<Offer>, TraceError> {
    let numbers = Numbers::of(sheet, dialect.decimal_mark);
    let mut servers = BTreeMap::new();
    for row in sheet.rows() {
        let name = row.required(Column::Server)?;
        let capacity = numbers.optional(&row, Column::Capacity, 0.0..=1e12)?.map(Load::new);
        let offer = Offer {
            name: name.to_owned(),
            location: point(&numbers, &row, space)?,
            capacity,
            ..Offer::default()
        };
        if let Some((line, _)) = servers.insert(name, (row.line(), offer)) {
            return Err(row.error(format!("the server {name:?} is already on line {line}")));
        }
    }
    Ok(servers.into_values().map(|(_, offer)| offer).collect())
}

fn read_events(
    sheet: &Sheet<'_>,
    space: Option<Space>,
    slot: Duration,
    dialect: Dialect,
) -> Result<Vec<Event>, TraceError> {
    let numbers = Numbers::of(sheet, dialect.decimal_mark);
    let times = times::read(sheet, &numbers, dialect.date_order)?;
    let start = times.iter().copied().min().unwrap_or(0);
    let slot = (slot.as_micros() as u64).max(1);
    let mut rows = Vec::with_capacity(times.len());
    for (row, time) in sheet.rows().zip(times) {
        let slots = time.abs_diff(start) / slot;
        if slots >= MAX_SLOTS {
            let cure = "use a longer --slot, or check that times are in seconds";
            return Err(row.error(format!("this is {slots} slots after the earliest time, and the limit is {MAX_SLOTS} slots: {cure}")));
        }
        let load = numbers
            .optional(&row, Column::Load, 0.0..=Load::MAX_PER_SESSION)?
            .map_or(Load::ONE, Load::new);
        rows.push((
            time,
            row.required(Column::Session)?,
            slots,
            (point(&numbers, &row, space)?, load),
        ));
    }
    if let Some(cause) = wrong_unit(rows.iter().map(|&(time, ..)| time), start)
        && sheet.rows().all(|row| Numbers::looks_numeric(row.get(Column::Time)))
    {
        return Err(sheet.header_error(cause));
    }

    // Sessions are numbered in order of appearance, so the order of the rows changes nothing.
    rows.sort_by_key(|&(time, name, ..)| (time, name));
    let mut ends = HashMap::new();
    let mut events = Vec::with_capacity(rows.len());
    for (_, name, slot, state) in rows {
        let next = ends.len();
        let end = ends.entry(name).or_insert(Event { slot, session: next, state: None });
        end.slot = slot + 1;
        events.push(Event { slot, session: end.session, state: Some(state) });
    }
    events.extend(ends.into_values());
    events.sort_by_key(|event| (event.slot, event.state.is_some(), event.session));
    Ok(events)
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

fn point(
    numbers: &Numbers,
    row: &Row<'_>,
    space: Option<Space>,
) -> Result<Option<Point>, TraceError> {
    let limit = Point::MAX_COORDINATE;
    Ok(match space {
        None => None,
        Some(Space::Globe) => Some(Point::globe(
            numbers.required(row, Column::Lat, -90.0..=90.0)?,
            numbers.required(row, Column::Lon, -180.0..=180.0)?,
        )),
        Some(Space::Plane) => Some(Point::plane(
            numbers.required(row, Column::X, -limit..=limit)?,
            numbers.required(row, Column::Y, -limit..=limit)?,
        )),
    })
}
