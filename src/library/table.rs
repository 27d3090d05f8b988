//! CSV as spreadsheets save it.

use anyhow::{Result, bail};

use crate::system::text;

pub struct LabelRow {
    /// Where it begins, from 1.
    pub line: usize,
    /// Trimmed, and without the empty ones at the end.
    pub cells: Vec<String>,
}

impl LabelRow {
    /// A heading `#` begins no comment, and nor does a spreadsheet's `#VALUE!` or `####`.
    fn is_blank_or_comment(&self) -> bool {
        let Some(first) = self.cells.first() else { return true };
        let is_a_cell =
            self.cells.len() > 1 && first.chars().all(|c| c.is_ascii_uppercase() || "#/0!?".contains(c));
        (first.starts_with('#') && !is_a_cell) || (self.cells.len() == 1 && text::trim(first).is_empty())
    }
}

/// The rows that hold anything and are no `#` comment. The separator is the one that gives most rows
/// `columns` cells: a tab, a semicolon, a bar or a comma.
pub fn rows(text: &str, columns: usize) -> Result<Vec<LabelRow>> {
    let full = |rows: &Vec<LabelRow>| rows.iter().filter(|row| row.cells.len() >= columns).count();
    // Of equals the last wins, and a comma may be a decimal one.
    let readings = [',', '|', ';', '\t'].map(|separator| split(text, separator));
    let best = readings.into_iter().max_by_key(|reading| reading.as_ref().map_or(1, |rows| 2 * full(rows)));
    best.unwrap_or_else(|| Ok(Vec::new()))
}

fn split(text: &str, separator: char) -> Result<Vec<LabelRow>> {
    let (mut rows, mut row, mut cell) = (Vec::new(), LabelRow { line: 1, cells: Vec::new() }, String::new());
    let (mut chars, mut line, mut quoted) = (text.chars().chain(['\n']).peekable(), 1, false);
    while let Some(char) = chars.next() {
        line += usize::from(char == '\n');
        match char {
            '"' if quoted && chars.next_if_eq(&'"').is_some() => cell.push('"'),
            '"' if quoted || cell.trim().is_empty() => quoted = !quoted,
            '\0' | '\u{feff}' | '\u{200b}' | '\u{1a}' => {}
            _ if quoted || (char != separator && char != '\n') => cell.push(char),
            _ => row.cells.push(std::mem::take(&mut cell).split_whitespace().collect::<Vec<_>>().join(" ")),
        }
        if char == '\n' && !quoted {
            while row.cells.pop_if(|cell| cell.is_empty()).is_some() {}
            let done = std::mem::replace(&mut row, LabelRow { line, cells: Vec::new() });
            if !done.is_blank_or_comment() {
                rows.push(done);
            }
        }
    }
    if quoted {
        bail!("line {}: a quotation mark is never closed", row.line);
    }
    Ok(rows)
}
