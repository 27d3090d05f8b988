//! Traces that are tables: time, id and size, in that order or as a header says.

use std::borrow::Cow;
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use bytesize::ByteSize;

use super::times::TraceTime;
use super::values;
use crate::sim::workload::SimTier;
use crate::system::text::{cells, is_total};

/// In the order in which they are tried. A space stands for any run of blanks.
const SEPARATORS: [u8; 5] = *b"\t;,| ";
/// The lines of titles and notes that may come before the table.
const MOST_TITLES: usize = 20;
/// As in `Fri, 31 May 2024 6:30:00 PM GMT`.
const MOST_TIME_CELLS: usize = 7;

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
    /// The time as it is spelled.
    pub date: Cow<'a, str>,
    pub time: TraceTime,
    pub id: &'a str,
    pub bytes: u64,
    pub tier: SimTier,
}

struct Columns {
    separator: u8,
    /// Of the header or the first row.
    width: usize,
    /// A date with blanks or commas may fill several cells.
    time: Range<usize>,
    /// If the day has a column of its own.
    day: Option<usize>,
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

    pub fn has_day_column(&self) -> bool {
        self.layout.as_ref().is_some_and(|layout| layout.day.is_some())
    }

    /// `None` for a title, a header, a total, or a row of empty cells or dashes.
    pub fn row<'a>(&mut self, number: usize, line: &'a str) -> Result<Option<TraceRow<'a>>> {
        if line.bytes().all(|byte| b"\"-".contains(&byte) || SEPARATORS.contains(&byte)) {
            return Ok(None);
        }
        if self.layout.is_none() && !self.begin(number, line)? {
            return Ok(None);
        }
        match self.layout.as_ref().map(|layout| layout.read(line)).transpose() {
            Err(_) if self.headings.iter().any(|heading| heading == line) => Ok(None),
            Err(_) if self.has_rows && is_total(line) => Ok(None),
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
        if self.layout.is_none() {
            let layouts = || wide().flat_map(|(separator, cells)| Columns::plain(*separator, cells.len()));
            self.layout = layouts().find(|layout| layout.read(line).is_ok());
            // What starts with a digit is a row, though perhaps a bad one.
            if self.layout.is_some()
                || line.trim_start_matches('"').starts_with(|first: char| first.is_ascii_digit())
            {
                self.layout = self.layout.take().or_else(|| layouts().find(|layout| layout.time.len() == 1));
                ensure!(
                    self.layout.is_some(),
                    "`{}` is neither time, id and size nor a log's line",
                    start_of(line)
                );
                return Ok(true);
            }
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
    /// The ways to read a row that has no header, from the longest time to the shortest.
    fn plain(separator: u8, width: usize) -> impl Iterator<Item = Columns> {
        let layout = move |id| Columns {
            separator,
            width,
            time: 0..id,
            day: None,
            id,
            size: id + 1,
            unit: 1,
            tier: None,
        };
        (1..=MOST_TIME_CELLS.min(width - 2)).rev().map(layout)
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
        let day = find(&["date", "day"]).filter(|&day| day != time);
        Some(Columns {
            separator,
            width: cells.len(),
            time: time..time + 1,
            day,
            id,
            size,
            unit,
            tier: find(&["tier"]),
        })
    }

    fn read<'a>(&self, line: &'a str) -> Result<TraceRow<'a>> {
        let (mut date, mut day, mut id, mut size, mut tier) = (Cow::from(""), "", "", "", "");
        for (column, cell) in cells(line, self.separator).enumerate() {
            match column {
                _ if column == self.time.start => date = cell.into(),
                _ if self.time.contains(&column) => date = format!("{date} {cell}").into(),
                _ if Some(column) == self.day => day = cell,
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
        ensure!(![&*date, id, size].contains(&""), "`{}` lacks a time, an id or a size", start_of(line));
        let tier = match tier {
            _ if tier.is_empty() || tier.eq_ignore_ascii_case("free") => SimTier::Free,
            _ if tier.eq_ignore_ascii_case("subscriber") => SimTier::Subscriber,
            _ => bail!("`{tier}` is no tier: use free or subscriber"),
        };
        let mut time = TraceTime::parse(&date)?;
        if !day.is_empty() && date.contains(':') {
            let joined = format!("{day} {date}");
            if let Ok(with_day) = TraceTime::parse(&joined) {
                (date, time) = (joined.into(), with_day);
            }
        }
        Ok(TraceRow { date, time, id, bytes: values::size(size, self.unit)?, tier })
    }
}

/// Enough of a line to find it by.
pub fn start_of(line: &str) -> String {
    line.chars().take(60).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
