//! Numbers with either decimal mark, and with or without separators between thousands.

use std::ops::RangeInclusive;

use super::TraceError;
use super::columns::Column;
use super::sheet::{Row, Sheet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    Point,
    Comma,
}

/// How one sheet writes its numbers.
pub struct Numbers {
    /// Needed only for a value such as `1,234`, which can be read both ways.
    mark: Option<DecimalMark>,
    separator: u8,
}

impl Numbers {
    /// Unless `stated`, the mark is the one that the sheet's other values all use.
    pub fn of(sheet: &Sheet<'_>, stated: Option<DecimalMark>) -> Self {
        let mark = stated.or_else(|| {
            let columns = Column::ALL
                .into_iter()
                .filter(|column| !matches!(column, Column::Server | Column::Session));
            let cells = sheet
                .rows()
                .flat_map(|row| columns.clone().map(move |column| (column, row.get(column))));
            let mut marks = cells.filter_map(|(column, cell)| match readings(cell, column) {
                [Some(_), None] => Some(DecimalMark::Point),
                [None, Some(_)] => Some(DecimalMark::Comma),
                _ => None,
            });
            let first = marks.next()?;
            marks.all(|mark| mark == first).then_some(first)
        });
        Self { mark, separator: sheet.separator }
    }

    pub fn looks_numeric(cell: &str) -> bool {
        readings(cell, Column::Time) != [None, None]
    }

    pub fn optional(
        &self,
        row: &Row<'_>,
        column: Column,
        range: RangeInclusive<f64>,
    ) -> Result<Option<f64>, TraceError> {
        (!row.get(column).is_empty()).then(|| self.required(row, column, range)).transpose()
    }

    pub fn required(
        &self,
        row: &Row<'_>,
        column: Column,
        range: RangeInclusive<f64>,
    ) -> Result<f64, TraceError> {
        self.in_cell(row, row.required(column)?, column, range)
    }

    pub fn in_cell(
        &self,
        row: &Row<'_>,
        cell: &str,
        column: Column,
        range: RangeInclusive<f64>,
    ) -> Result<f64, TraceError> {
        let problem = |what: &str| row.error(format!("`{}` is {cell:?}, {what}", column.name()));
        let value = match (readings(cell, column), self.mark) {
            ([None, None], _) => return Err(problem("which is not a number")),
            ([Some(value), None] | [None, Some(value)], _)
            | ([Some(value), _], Some(DecimalMark::Point))
            | ([_, Some(value)], Some(DecimalMark::Comma)) => value,
            ([Some(point), Some(comma)], None) if point == comma => point,
            // Semicolons are the mark of a locale in which a point may separate thousands.
            ([Some(value), _], None) if self.separator != b';' && cell.contains('.') => value,
            ([Some(point), Some(comma)], None) => {
                return Err(problem(&format!(
                    "which could be {point} or {comma}: say which with --decimal point or --decimal comma"
                )));
            }
        };
        match range.contains(&value) {
            true => Ok(value),
            false => {
                Err(problem(&format!("but has to be from {} to {}", range.start(), range.end())))
            }
        }
    }
}

/// The value with a decimal point, and with a decimal comma, where each makes sense.
fn readings(cell: &str, column: Column) -> [Option<f64>; 2] {
    // No latitude or longitude has thousands to separate.
    let may_group = !matches!(column, Column::Lat | Column::Lon);
    [read(cell, '.', ',', may_group), read(cell, ',', '.', may_group)]
}

fn read(cell: &str, mark: char, other: char, may_group: bool) -> Option<f64> {
    let (sign, digits) = match cell.strip_prefix(['-', '\u{2212}']) {
        Some(digits) => (-1.0, digits),
        None => (1.0, cell.strip_prefix('+').unwrap_or(cell)),
    };
    if !digits.starts_with(|c: char| c.is_ascii_digit() || c == mark) {
        return None;
    }
    let (whole, fraction) = digits.split_once(mark).unwrap_or((digits, ""));
    let separators = [other, ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];
    let value: f64 = if let Some((first, rest)) = whole.split_once(separators) {
        let grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && rest.split(separators).all(|group| group.len() == 3);
        (may_group && grouped)
            .then(|| format!("{}.{fraction}", whole.replace(separators, "")))?
            .parse()
            .ok()?
    } else if mark == '.' || !digits.contains([mark, other]) {
        digits.parse().ok()?
    } else {
        format!("{whole}.{fraction}").parse().ok()?
    };
    value.is_finite().then_some(sign * value)
}
