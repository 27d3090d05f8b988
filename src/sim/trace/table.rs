//! Traces that are tables: time, id and size, in that order or as a header says.

use anyhow::{Result, bail, ensure};
use bytesize::ByteSize;

use super::values;
use crate::sim::workload::SimTier;

/// In the order in which they are tried. A space stands for any run of blanks.
const SEPARATORS: [u8; 5] = *b"\t;,| ";
/// The lines of titles and notes that may come before the table.
const MOST_TITLES: usize = 20;

/// What headers call the columns, in lower case and without punctuation; the likeliest first.
const TIME: &[&str] = &["time", "timestamp", "ts", "datetime", "date", "clocktime", "seconds", "t"];
const ID: &[&str] = &[
    "url", "uri", "path", "objid", "objectid", "videoid", "object", "key", "id", "file", "video", "title",
    "name",
];
const SIZE: &[&str] = &[
    "size",
    "bytes",
    "sizebytes",
    "objsize",
    "objectsize",
    "filesize",
    "length",
    "contentlength",
    "bytessent",
];

pub struct TraceRow<'a> {
    pub seconds: f64,
    pub id: &'a str,
    pub bytes: u64,
    pub tier: SimTier,
}

struct Columns {
    separator: u8,
    /// Of the header or the first row.
    width: usize,
    time: usize,
    id: usize,
    size: usize,
    /// In bytes, if the header names one.
    unit: u64,
    tier: Option<usize>,
}

#[derive(Default)]
pub struct TraceTable {
    layout: Option<Columns>,
    /// Joined files repeat these.
    headings: Vec<String>,
    first_heading: Option<usize>,
    has_rows: bool,
}

impl TraceTable {
    pub fn has_rows(&self) -> bool {
        self.has_rows
    }

    /// `None` for a title, a header or a row of empty cells.
    pub fn row<'a>(&mut self, number: usize, line: &'a str) -> Result<Option<TraceRow<'a>>> {
        if line.bytes().all(|byte| byte == b'"' || SEPARATORS.contains(&byte)) {
            return Ok(None);
        }
        if self.layout.is_none() && !self.begin(number, line)? {
            return Ok(None);
        }
        match self.layout.as_ref().map(|layout| layout.read(line)).transpose() {
            Err(_) if self.headings.iter().any(|heading| heading == line) => Ok(None),
            row => {
                self.has_rows = true;
                row
            }
        }
    }

    /// Looks at a line before the table. Returns whether it is the first row.
    fn begin(&mut self, number: usize, line: &str) -> Result<bool> {
        let splits = SEPARATORS.map(|separator| (separator, cells(line, separator).collect::<Vec<_>>()));
        let wide = || splits.iter().filter(|(_, cells)| cells.len() >= 3);
        self.layout = wide().find_map(|(separator, cells)| Columns::of_header(*separator, cells));
        // What starts with a digit is a row, though perhaps a bad one.
        if self.layout.is_none()
            && line.trim_start_matches('"').starts_with(|first: char| first.is_ascii_digit())
        {
            let layouts = || wide().map(|(separator, cells)| Columns::plain(*separator, cells.len()));
            self.layout = layouts().find(|layout| layout.read(line).is_ok()).or_else(|| layouts().next());
            ensure!(
                self.layout.is_some(),
                "`{}` is neither time, id and size nor a log's line",
                start_of(line)
            );
            return Ok(true);
        }
        self.first_heading.get_or_insert(number);
        self.headings.push(line.to_owned());
        if self.headings.len() > MOST_TITLES {
            self.finish()?;
        }
        Ok(false)
    }

    pub fn finish(&self) -> Result<()> {
        match (self.first_heading, &self.layout) {
            _ if self.has_rows => Ok(()),
            (Some(number), None) => bail!(
                "found no requests from line {number} on (`{}`): expected time, id and size, or an access log",
                start_of(&self.headings[0])
            ),
            _ => bail!("it has no requests"),
        }
    }
}

impl Columns {
    fn plain(separator: u8, width: usize) -> Columns {
        Columns { separator, width, time: 0, id: 1, size: 2, unit: 1, tier: None }
    }

    /// A name may be followed by its unit, as in `size (KB)`.
    fn of_header(separator: u8, cells: &[&str]) -> Option<Columns> {
        let parts = |column: usize| cells[column].split_once(['(', '[']).unwrap_or((cells[column], ""));
        let letters = |text: &str| text.replace(|c: char| !c.is_alphanumeric(), "").to_lowercase();
        let find = |names: &[&str]| {
            names.iter().find_map(|name| (0..cells.len()).find(|&column| letters(parts(column).0) == *name))
        };
        let (time, id, size) = (find(TIME)?, find(ID)?, find(SIZE)?);
        let unit = format!("1{}", letters(parts(size).1)).parse().map_or(1, |unit: ByteSize| unit.as_u64());
        Some(Columns { separator, width: cells.len(), time, id, size, unit, tier: find(&["tier"]) })
    }

    fn read<'a>(&self, line: &'a str) -> Result<TraceRow<'a>> {
        let (mut time, mut id, mut size, mut tier) = ("", "", "", "");
        for (column, cell) in cells(line, self.separator).enumerate() {
            match column {
                _ if column == self.time => time = cell,
                _ if column == self.id => id = cell,
                _ if column == self.size => size = cell,
                _ if Some(column) == self.tier => tier = cell,
                _ => ensure!(
                    column < self.width || cell.is_empty(),
                    "it has more than the table's {} columns: quote an id that holds a separator",
                    self.width
                ),
            }
        }
        ensure!(![time, id, size].contains(&""), "`{}` lacks a time, an id or a size", start_of(line));
        let tier = match tier {
            _ if tier.is_empty() || tier.eq_ignore_ascii_case("free") => SimTier::Free,
            _ if tier.eq_ignore_ascii_case("subscriber") => SimTier::Subscriber,
            _ => bail!("`{tier}` is no tier: use free or subscriber"),
        };
        Ok(TraceRow { seconds: values::time(time)?, id, bytes: values::size(size, self.unit)?, tier })
    }
}

/// Trimmed, and without the quotes inside which a separator is none.
fn cells(line: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(line);
    std::iter::from_fn(move || {
        let text = rest?.trim_start_matches(|c| c == ' ' || (c == '\t' && separator == b' '));
        let (may_quote, mut is_quoted) = (text.starts_with('"'), false);
        let end = text.bytes().position(|byte| {
            is_quoted ^= may_quote && byte == b'"';
            !is_quoted && (byte == separator || (byte == b'\t' && separator == b' '))
        });
        rest = end.map(|end| &text[end + 1..]);
        let cell = text[..end.unwrap_or(text.len())].trim();
        Some(cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).map_or(cell, str::trim))
    })
}

/// Enough of a line to find it by.
pub fn start_of(line: &str) -> String {
    line.chars().take(60).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
