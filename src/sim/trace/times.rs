//! The `time` column: seconds, or a date and a time in any of the usual spellings.

use jiff::civil::{Date, Time};
use jiff::tz::Offset;

use super::columns::Column;
use super::numbers::Numbers;
use super::sheet::{Row, Sheet};
use super::{MICROS, TraceError};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// Times of different kinds cannot be compared, so a column has to keep to one.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Seconds,
    TimeOfDay,
    Local,
    Zoned,
}

impl Kind {
    fn describe(self) -> &'static str {
        match self {
            Self::Seconds => "a number of seconds",
            Self::TimeOfDay => "a time with no date",
            Self::Local => "a date with no time zone",
            Self::Zoned => "a date with a time zone",
        }
    }
}

/// Row by row, the time in each of `columns`, in microseconds from some fixed moment.
pub fn read(
    sheet: &Sheet<'_>,
    columns: &[Column],
    numbers: &Numbers,
    order: Option<DateOrder>,
) -> Result<Vec<i64>, TraceError> {
    let read = |order| read_in(sheet, columns, numbers, order);
    if let Some(order) = order {
        return read(order);
    }
    match (read(DateOrder::DayFirst), read(DateOrder::MonthFirst)) {
        (Ok(one), Ok(other)) => {
            // Only the time between rows matters, and within one day both orders agree on that.
            let differs = |index: &usize| {
                one[*index].checked_sub(one[0]) != other[*index].checked_sub(other[0])
            };
            match (0..one.len()).find(differs).and_then(|index| sheet.rows().nth(index / columns.len())) {
                None => Ok(one),
                Some(row) => Err(row.error(format!(
                    "in {:?} either the day or the month could come first: say which with --date-order dmy or --date-order mdy",
                    row.get(columns[0])
                ))),
            }
        }
        (Ok(times), Err(_)) | (Err(_), Ok(times)) => Ok(times),
        (Err(one), Err(other)) => Err(if one.line >= other.line { one } else { other }),
    }
}

fn read_in(
    sheet: &Sheet<'_>,
    columns: &[Column],
    numbers: &Numbers,
    order: DateOrder,
) -> Result<Vec<i64>, TraceError> {
    let mut first = None;
    let each = sheet.rows().flat_map(|row| columns.iter().map(move |column| (row, *column))).map(
        |(row, column)| {
            let (kind, micros) = read_one(&row, column, numbers, order)?;
            match *first.get_or_insert((kind, row.line())) {
                (expected, line) if expected != kind => Err(row.error(format!(
                    "`time` is {} here, but {} on line {line}: write all times the same way",
                    kind.describe(),
                    expected.describe()
                ))),
                _ => Ok(micros),
            }
        },
    );
    each.collect()
}

fn read_one(
    row: &Row<'_>,
    column: Column,
    numbers: &Numbers,
    order: DateOrder,
) -> Result<(Kind, i64), TraceError> {
    let cell = row.required(column)?;
    if Numbers::looks_numeric(cell) {
        let seconds = numbers.in_cell(row, cell, Column::Time, f64::MIN..=f64::MAX)?;
        return Ok((Kind::Seconds, (seconds * MICROS as f64).round() as i64));
    }
    moment(cell, order).ok_or_else(|| {
        row.error(format!(
            "`time` is {cell:?}: give seconds, or a date and time such as 2024-03-31 14:05:00"
        ))
    })
}

fn moment(text: &str, order: DateOrder) -> Option<(Kind, i64)> {
    let micros = |date: Date, time, offset: Offset| {
        Some(offset.to_timestamp(date.to_datetime(time)).ok()?.as_microsecond())
    };
    if let Ok(timestamp) = text.parse::<jiff::Timestamp>() {
        return Some((Kind::Zoned, timestamp.as_microsecond()));
    }
    if let Ok(local) = text.parse::<jiff::civil::DateTime>() {
        return Some((Kind::Local, micros(local.date(), local.time(), Offset::UTC)?));
    }
    let text = text.to_lowercase();
    let Some(colon) = text.find(':') else {
        return Some((Kind::Local, micros(date(&text, order)?, Time::midnight(), Offset::UTC)?));
    };
    let day = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    let (time, offset) = clock(&text[day.len()..])?;
    match (day.trim_end().trim_end_matches(" at").trim_end_matches('t'), offset) {
        ("", _) => Some((
            Kind::TimeOfDay,
            micros(Date::constant(1970, 1, 1), time, offset.unwrap_or(Offset::UTC))?,
        )),
        (day, Some(offset)) => Some((Kind::Zoned, micros(date(day, order)?, time, offset)?)),
        (day, None) => Some((Kind::Local, micros(date(day, order)?, time, Offset::UTC)?)),
    }
}

fn date(text: &str, order: DateOrder) -> Option<Date> {
    let abbreviates = |word: &str, names: &[&str]| {
        names.iter().position(|name| word.len() >= 3 && name.starts_with(word))
    };
    let (mut month, mut parts) = (None, Vec::new());
    for word in text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()) {
        let digits = ["st", "nd", "rd", "th"]
            .iter()
            .find_map(|ordinal| word.strip_suffix(ordinal))
            .unwrap_or(word);
        match (digits.parse::<i16>(), abbreviates(word, &MONTHS)) {
            (Ok(number), _) => parts.push((number, digits.len())),
            (_, Some(index)) => month = Some(index as i16 + 1),
            _ => drop(abbreviates(word, &WEEKDAYS)?),
        }
    }
    let (year, month, day) = match (month, parts.as_slice()) {
        (Some(month), &[year @ (_, 4), day] | &[day, year]) => (year, month, day.0),
        (None, &[year @ (_, 4), month, day]) => (year, month.0, day.0),
        // Nobody writes the month first with dots.
        (None, &[day, month, year]) if order == DateOrder::DayFirst || text.contains('.') => {
            (year, month.0, day.0)
        }
        (None, &[month, day, year]) => (year, month.0, day.0),
        _ => return None,
    };
    let year = match year {
        (year, 4) => year,
        (year, 2) => year + if year < 70 { 2000 } else { 1900 },
        _ => return None,
    };
    Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
}

fn clock(text: &str) -> Option<(Time, Option<Offset>)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c)).unwrap_or(text.len());
    let (hour, rest) = text[..end].split_once(':')?;
    let suffix = text[end..].replace('.', "");
    let (hour, zone) = match (hour.parse::<u8>().ok()?, suffix.trim()) {
        (hour @ 1..=12, suffix) if suffix.starts_with("am") => (hour % 12, &suffix[2..]),
        (hour @ 1..=12, suffix) if suffix.starts_with("pm") => (hour % 12 + 12, &suffix[2..]),
        unchanged => unchanged,
    };
    let offset = match zone
        .trim()
        .trim_start_matches("utc")
        .trim_start_matches("gmt")
        .trim_end_matches("utc")
        .trim()
    {
        _ if zone.trim().is_empty() => None,
        "" | "z" => Some(Offset::UTC),
        signed => Some(
            format!("1970-01-01T00:00{signed}")
                .parse::<jiff::Timestamp>()
                .ok()
                .and_then(|at| Offset::from_seconds(-at.as_second() as i32).ok())?,
        ),
    };
    Some((format!("T{hour:02}:{rest}").parse().ok()?, offset))
}
