//! From a file's bytes to rows and named columns, whatever the encoding, the separator, and the
//! clutter around the table.

use std::borrow::Cow;
use std::io::Read;

use csv::StringRecord;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::columns::{Column, Named};
use super::{File, TraceError};
use crate::engine::Space;

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How far down the header is looked for.
const HEADER_WITHIN: usize = 100;

/// What a compressed file may unpack to.
const MAX_UNPACKED: u64 = 4 << 30;

pub struct Sheet<'a> {
    file: &'a str,
    pub separator: u8,
    header_line: u64,
    header: StringRecord,
    positions: [Option<usize>; Column::ALL.len()],
    records: Vec<(u64, StringRecord)>,
}

#[derive(Clone, Copy)]
pub struct Row<'a> {
    sheet: &'a Sheet<'a>,
    line: u64,
    cells: &'a StringRecord,
}

impl<'a> Sheet<'a> {
    /// The header is the first row that has every column of one of the `required` sets.
    pub fn read(
        file: File<'a>,
        required: &[&[Column]],
        named: Named<'_>,
    ) -> Result<Self, TraceError> {
        let error = |line, cause: String| TraceError { file: file.name.to_owned(), line, cause };
        let bytes = unpack(file.bytes).map_err(|cause| error(None, cause))?;
        let text = decode(&bytes).map_err(|cause| error(None, cause.to_owned()))?;
        let text = if text.contains('\r') {
            Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n"))
        } else {
            text
        };
        let (header_line, header, separator) =
            find_header(&text, required, named).map_err(|cause| error(None, cause))?;
        let mut positions = [None; Column::ALL.len()];
        for column in Column::ALL {
            positions[column as usize] = match column.positions(&header, named)[..] {
                [] => match named.iter().find(|(given, _)| *given == column) {
                    Some((_, name)) => {
                        return Err(error(
                            Some(header_line),
                            format!("there is no column {name:?}: it has {}", list(&header)),
                        ));
                    }
                    None => None,
                },
                [only] => Some(only),
                _ => {
                    return Err(error(
                        Some(header_line),
                        format!(
                            "there are two `{0}` columns: remove or rename one, or name the right one with --column {0}=NAME",
                            column.name()
                        ),
                    ));
                }
            };
        }

        let body = text
            .splitn(header_line as usize + 1, '\n')
            .nth(header_line as usize)
            .unwrap_or_default();
        let (mut records, mut line, mut counted) = (Vec::new(), header_line + 1, 0);
        for record in reader(body, separator).into_records() {
            let record = record.map_err(|cause| error(Some(line), cause.to_string()))?;
            // The reader's position is where the record before ended, blank lines not yet skipped.
            let ended = record.position().map_or(counted, |position| position.byte() as usize);
            let start = body.len() - body[ended..].trim_start_matches('\n').len();
            line +=
                body[std::mem::replace(&mut counted, start)..start].matches('\n').count() as u64;
            let filled = record.iter().filter(|cell| !cell.is_empty()).count();
            let is_comment = record.get(0).is_some_and(|cell| cell.starts_with('#'))
                && record.len() < header.len();
            if record.iter().skip(header.len()).any(|cell| !cell.is_empty()) && !is_comment {
                let cause = format!(
                    "this row has {} values and the header {}: quote a value that holds the separator",
                    record.len(),
                    header.len()
                );
                return Err(error(Some(line), cause));
            }
            if record.iter().any(|cell| {
                cell.matches('\n').count() > 0
                    && cell.matches(char::from(separator)).count() + 1 >= header.len().max(2)
            }) {
                return Err(error(
                    Some(line),
                    "a quote that opens here swallows the rows below: close it".to_owned(),
                ));
            }
            if filled > 0 && !is_comment && record != header {
                records.push((line, record));
            }
        }
        if records.is_empty() {
            return Err(error(Some(header_line), "there are no rows below this header".to_owned()));
        }
        Ok(Self { file: file.name, separator, header_line, header, positions, records })
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> + Clone {
        self.records.iter().map(|(line, cells)| Row { sheet: self, line: *line, cells })
    }

    pub fn has(&self, column: Column) -> bool {
        self.positions[column as usize].is_some()
    }

    /// The place and the name of each column that is not one of the known.
    pub fn other_columns(&self) -> impl Iterator<Item = (usize, &str)> {
        self.header.iter().enumerate().filter(|(at, _)| !self.positions.contains(&Some(*at)))
    }

    /// The kinds of coordinates that it has columns for.
    pub fn spaces(&self) -> Result<Vec<Space>, TraceError> {
        let has = |column| self.has(column);
        let pairs =
            [(Space::Globe, Column::Lat, Column::Lon), (Space::Plane, Column::X, Column::Y)];
        let whole: Vec<_> =
            pairs.iter().filter(|(_, a, b)| has(*a) && has(*b)).map(|pair| pair.0).collect();
        match pairs.iter().find(|(_, a, b)| has(*a) != has(*b)) {
            Some((_, a, b)) if whole.is_empty() => Err(self.header_error(format!(
                "it has only one of `{}` and `{}`: add the other",
                a.name(),
                b.name()
            ))),
            _ => Ok(whole),
        }
    }

    pub fn header_error(&self, cause: impl Into<String>) -> TraceError {
        TraceError { file: self.file.to_owned(), line: Some(self.header_line), cause: cause.into() }
    }
}

impl<'a> Row<'a> {
    /// Empty if the sheet has no such column.
    pub fn get(&self, column: Column) -> &'a str {
        self.sheet.positions[column as usize].and_then(|at| self.cells.get(at)).unwrap_or_default()
    }

    pub fn cell(&self, at: usize) -> &'a str {
        self.cells.get(at).unwrap_or_default()
    }

    pub fn required(&self, column: Column) -> Result<&'a str, TraceError> {
        Some(self.get(column)).filter(|cell| !cell.is_empty()).ok_or_else(|| {
            self.error(format!("`{}` is empty: fill it in, or remove the row", column.name()))
        })
    }

    pub fn line(&self) -> u64 {
        self.line
    }

    pub fn error(&self, cause: impl Into<String>) -> TraceError {
        TraceError { line: Some(self.line), ..self.sheet.header_error(cause) }
    }
}

fn unpack(bytes: &[u8]) -> Result<Cow<'_, [u8]>, String> {
    if !bytes.starts_with(b"\x1f\x8b") {
        return Ok(bytes.into());
    }
    let mut unpacked = Vec::new();
    match flate2::read::MultiGzDecoder::new(bytes).take(MAX_UNPACKED).read_to_end(&mut unpacked) {
        Ok(size) if (size as u64) < MAX_UNPACKED => Ok(unpacked.into()),
        Ok(_) => Err(format!("it unpacks to over {} GiB: replay a part of it", MAX_UNPACKED >> 30)),
        Err(error) => Err(format!("it is compressed with gzip, and damaged or cut short: {error}")),
    }
}

fn list(header: &StringRecord) -> String {
    header
        .iter()
        .take(40)
        .map(|cell| format!("{:?}", &cell[..cell.floor_char_boundary(40)]))
        .collect::<Vec<_>>()
        .join(", ")
}

/// Only names can be beyond ASCII, and they only have to stay distinct, so any file that is not
/// Unicode can safely be read as Windows-1252.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, &'static str> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("this is a spreadsheet or a compressed file: save or unpack it as CSV");
    }
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err("this is UTF-32: save it as UTF-8");
    }
    let zeros =
        |parity| bytes.iter().take(256).skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match (zeros(0), zeros(1)) {
        (even, odd) if odd > even + 2 => (UTF_16LE, 0),
        (even, odd) if even > odd + 2 => (UTF_16BE, 0),
        _ if std::str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text =
        text.ok_or("its text is not in the encoding that it starts out in: save it as UTF-8")?;
    // Files joined end to end have marks in the middle, and DOS left a byte at the end.
    let strays = ['\u{feff}', '\u{200b}', '\u{1a}'];
    Ok(if text.contains(strays) { text.replace(strays, "").into() } else { text })
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .delimiter(separator)
        .from_reader(text.as_bytes())
}

fn find_header(
    text: &str,
    required: &[&[Column]],
    named: Named<'_>,
) -> Result<(u64, StringRecord, u8), String> {
    let candidates = (1..).zip(text.lines().take(HEADER_WITHIN)).flat_map(|(number, line)| {
        SEPARATORS.into_iter().filter_map(move |separator| {
            Some((number, reader(line, separator).into_records().next()?.ok()?, separator))
        })
    });
    let has = |header: &StringRecord, column: &Column| !column.positions(header, named).is_empty();
    let is_complete = |header: &StringRecord| {
        required.iter().any(|set| set.iter().all(|column| has(header, column)))
    };
    // A title can be the one word "Server", so the row that names the most columns wins.
    let rank = |header: &StringRecord| {
        let known = Column::ALL.iter().filter(|column| has(header, column)).count();
        std::cmp::Reverse((
            is_complete(header),
            known,
            if is_complete(header) { 0 } else { header.len() },
        ))
    };
    match candidates.min_by_key(|(_, header, _)| rank(header)) {
        Some(found) if is_complete(&found.1) => Ok(found),
        None => Err("it is empty".to_owned()),
        Some((_, header, _)) => {
            let missing: Vec<_> = required[0]
                .iter()
                .filter(|column| !has(&header, column))
                .map(|column| column.name())
                .collect();
            Err(format!(
                "found no header with `{}`. The likeliest row has {}: say which is which, as in --column {}=NAME, or add a first row that names the columns",
                missing.join("` and `"),
                list(&header),
                missing.first().unwrap_or(&"session"),
            ))
        }
    }
}
