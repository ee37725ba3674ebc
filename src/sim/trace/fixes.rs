//! From a trace's rows to what happens in each slot.

use std::collections::{BTreeMap, HashMap};

use super::columns::{Column, plain};
use super::numbers::Numbers;
use super::sheet::{Row, Sheet};
use super::{Event, MAX_SLOTS, MICROS, Options, TraceError, point, times, wrong_unit};
use crate::engine::{Load, Point, Rate, Space, Whereabouts};

/// Faster than an airliner with the wind behind it, in kilometres a second.
const TOP_SPEED: f64 = 0.5;
/// A shorter jump, in kilometres, is put down to clocks and rounding.
const LEAST_JUMP: f64 = 5.0;
const MAX_LATENCY: f64 = 1e9;

struct Fix<'a> {
    line: u64,
    name: &'a str,
    time: i64,
    end: Option<i64>,
    whereabouts: Whereabouts,
    load: Load,
}

/// What a trace says of where its sessions' users are.
pub enum Geography {
    None,
    Points(Space),
    /// A column for each of these servers.
    LatencyColumns(Vec<(usize, String)>),
    /// A row for each server.
    LatencyRows,
}

impl Geography {
    pub fn of_latencies<'a>(
        trace: &Sheet<'_>,
        servers: impl Iterator<Item = &'a str>,
    ) -> Option<Self> {
        if trace.has(Column::Server) && trace.has(Column::Latency) {
            return Some(Self::LatencyRows);
        }
        let column = |server: &str| {
            let names = ["", "latency", "rtt"].map(|prefix| format!("{prefix}{}", plain(server)));
            Some((
                trace.other_columns().find(|(_, cell)| names.contains(&plain(cell)))?.0,
                server.to_owned(),
            ))
        };
        Some(servers.filter_map(column).collect())
            .filter(|columns: &Vec<_>| !columns.is_empty())
            .map(Self::LatencyColumns)
    }

    fn read(&self, numbers: &Numbers, row: &Row<'_>) -> Result<Whereabouts, TraceError> {
        Ok(match self {
            Self::None => Whereabouts::Anywhere,
            Self::Points(space) => Whereabouts::At(point(numbers, row, *space)?),
            Self::LatencyRows => {
                let latency = Rate(numbers.required(row, Column::Latency, 0.0..=MAX_LATENCY)?);
                Whereabouts::Latencies([(row.required(Column::Server)?.to_owned(), latency)].into())
            }
            Self::LatencyColumns(columns) => {
                let measured = columns.iter().filter(|(at, _)| !row.cell(*at).is_empty());
                let read = |(at, server): &(usize, String)| {
                    Ok((
                        server.clone(),
                        Rate(numbers.in_cell(
                            row,
                            row.cell(*at),
                            Column::Latency,
                            0.0..=MAX_LATENCY,
                        )?),
                    ))
                };
                Whereabouts::Latencies(measured.map(read).collect::<Result<_, TraceError>>()?)
            }
        })
    }

    fn is_missing(&self, row: &Row<'_>) -> bool {
        let pair = match self {
            Self::Points(Space::Globe) => [Column::Lat, Column::Lon],
            Self::Points(Space::Plane) => [Column::X, Column::Y],
            _ => return false,
        };
        pair.iter().any(|column| row.get(*column).is_empty())
    }
}

/// The events in order, and what the user should know about the rows.
pub fn read_events(
    sheet: &Sheet<'_>,
    geography: &Geography,
    options: &Options,
) -> Result<(Vec<Event>, Vec<String>), TraceError> {
    let (mut fixes, empty) = read_fixes(sheet, geography, options)?;
    fixes.sort_by_key(|fix| (fix.name, fix.time));
    let (mut notes, impossible) = (Vec::new(), impossible(&fixes));
    let lines = fixes
        .iter()
        .zip(&impossible)
        .filter(|(_, impossible)| **impossible)
        .map(|(fix, _)| fix.line);
    let (count, first) = (lines.clone().count(), lines.min().unwrap_or(0));
    if options.drops_bad_fixes {
        notes.push(format!("dropped {count} impossible fixes and {empty} with empty coordinates"));
        fixes = fixes
            .into_iter()
            .zip(impossible)
            .filter(|(_, impossible)| !impossible)
            .map(|(fix, _)| fix)
            .collect();
    } else if count > 0 {
        notes.push(format!(
            "warning: {count} fixes are impossible, the first on line {first}: they are at 0,0 or a sudden jump away, \
             and distort every cost. --drop-bad-fixes leaves them out"
        ));
    }
    // Sessions are numbered in order of appearance, so the order of the rows changes nothing.
    fixes.sort_by_key(|fix| (fix.time, fix.name));
    let start =
        fixes.first().ok_or_else(|| sheet.header_error("no row has a fix that can be used"))?.time;
    Ok((to_events(fixes, start, options), notes))
}

/// Also returns how many rows were left out for having no coordinates.
fn read_fixes<'a>(
    sheet: &'a Sheet<'_>,
    geography: &Geography,
    options: &Options,
) -> Result<(Vec<Fix<'a>>, usize), TraceError> {
    let (numbers, order) = (Numbers::of(sheet, options.decimal_mark), options.date_order);
    let has_spans = !sheet.has(Column::Time);
    let columns: &[_] = if has_spans { &[Column::Start, Column::End] } else { &[Column::Time] };
    let times = times::read(sheet, columns, &numbers, order)?;
    let (start, slot) = (times.iter().copied().min().unwrap_or(0), options.slot_micros());
    let (mut fixes, mut empty) = (Vec::with_capacity(times.len()), 0);
    for (row, times) in sheet.rows().zip(times.chunks(columns.len())) {
        let slots = times[times.len() - 1].abs_diff(start) / slot;
        if slots >= MAX_SLOTS {
            let cure = "use a longer --slot, or check that times are in seconds";
            return Err(row.error(format!("this is {slots} slots after the earliest time, and the limit is {MAX_SLOTS} slots: {cure}")));
        }
        if !times.is_sorted() {
            return Err(row.error("it ends before it starts"));
        }
        if geography.is_missing(&row) {
            empty += 1;
            match options.drops_bad_fixes {
                true => continue,
                false => return Err(row.error("a coordinate is empty: fill it in, or leave such rows out with --drop-bad-fixes")),
            }
        }
        let load = numbers
            .optional(&row, Column::Load, 0.0..=Load::MAX_PER_SESSION)?
            .map_or(Load::ONE, Load::new);
        let (name, whereabouts) = (row.required(Column::Session)?, geography.read(&numbers, &row)?);
        fixes.push(Fix {
            line: row.line(),
            name,
            time: times[0],
            end: times.get(1).copied(),
            whereabouts,
            load,
        });
    }
    match wrong_unit(times.iter().copied(), start)
        .filter(|_| sheet.rows().all(|row| Numbers::looks_numeric(row.get(columns[0]))))
    {
        Some(cause) => Err(sheet.header_error(cause)),
        None => Ok((fixes, empty)),
    }
}

/// For fixes that are sorted by session and time: which are at 0,0, where a receiver with no signal
/// puts them, or too far from both of their neighbours, which are not too far from each other.
fn impossible(fixes: &[Fix<'_>]) -> Vec<bool> {
    let at = |fix: &Fix<'_>| match fix.whereabouts {
        Whereabouts::At(point) if point.space() == Space::Globe => Some(point),
        _ => None,
    };
    let is_jump = |a: &Fix<'_>, b: &Fix<'_>| {
        let distance = at(a).zip(at(b)).and_then(|(a, b)| a.distance(b)).unwrap_or(0.0);
        distance > LEAST_JUMP.max(TOP_SPEED * a.time.abs_diff(b.time) as f64 / MICROS as f64)
    };
    let is_spike = |index: usize| match fixes.get(index.wrapping_sub(1)..=index + 1) {
        Some([before, fix, after]) if before.name == after.name => {
            is_jump(before, fix) && is_jump(fix, after) && !is_jump(before, after)
        }
        _ => false,
    };
    (0..fixes.len())
        .map(|index| at(&fixes[index]) == Some(Point::globe(0.0, 0.0)) || is_spike(index))
        .collect()
}

fn to_events(fixes: Vec<Fix<'_>>, start: i64, options: &Options) -> Vec<Event> {
    struct Life {
        end: Event,
        until: i64,
        latencies: BTreeMap<String, Rate>,
    }
    let slot = |time: i64| time.abs_diff(start) / options.slot_micros();
    let (mut lives, mut events, mut count) =
        (HashMap::<_, Life>::new(), Vec::with_capacity(fixes.len()), 0);
    for Fix { name, time, end, mut whereabouts, load, .. } in fixes {
        let silence = options.end_after.map(|time| time.as_micros() as i64).or(end.map(|_| 0));
        if lives
            .get(name)
            .zip(silence)
            .is_some_and(|(life, silence)| time.saturating_sub(life.until) > silence)
        {
            events.extend(lives.remove(name).map(|life| life.end));
        }
        let life = lives.entry(name).or_insert_with(|| {
            count += 1;
            Life {
                end: Event { slot: 0, session: count - 1, state: None },
                until: time,
                latencies: BTreeMap::new(),
            }
        });
        life.until = life.until.max(end.unwrap_or(time));
        life.end.slot = slot(life.until) + 1;
        // A latency stands until that server is next measured.
        if let Whereabouts::Latencies(measured) = &mut whereabouts {
            life.latencies.append(measured);
            measured.clone_from(&life.latencies);
        }
        events.push(Event {
            slot: slot(time),
            session: life.end.session,
            state: Some((whereabouts, load)),
        });
    }
    events.extend(lives.into_values().map(|life| life.end));
    events.sort_by_key(|event| (event.slot, event.state.is_some(), event.session));
    events
}
