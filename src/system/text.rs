//! Text files as people save them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and ends all lines with `\n`.
/// The path `-` is standard input.
pub fn read(path: &Path) -> Result<String> {
    read_with(path, decode)
}

/// Gives the file's bytes to `decode`. Errors name the file.
pub fn read_with<T>(path: &Path, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
    let bytes = if path == Path::new("-") {
        let mut bytes = Vec::new();
        std::io::stdin().read_to_end(&mut bytes).map(|_| bytes)
    } else {
        std::fs::read(path)
    };
    bytes
        .map_err(Into::into)
        .and_then(|bytes| decode(&bytes))
        .with_context(|| format!("cannot read {}", path.display()))
}

/// With the length of its byte-order mark.
pub(super) fn encoding_of(start: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(start).unwrap_or(match start {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    })
}

pub(super) fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = encoding_of(bytes);
    decode_as(encoding, &bytes[mark..])
        .map_err(|line| anyhow!("line {line} is not valid {}: save the file as UTF-8", encoding.name()))
}

/// Fails with the number of the first line that is not in `encoding`.
pub(super) fn decode_as(encoding: &'static Encoding, bytes: &[u8]) -> Result<String, usize> {
    let (text, malformed) = encoding.decode_without_bom_handling(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if malformed {
        return Err(text.lines().position(|line| line.contains('\u{fffd}')).unwrap_or(0) + 1);
    }
    Ok(text)
}

/// The trimmed lines that are neither blank nor `#` comments, each with its number.
pub fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// The fence around text that was copied from Markdown counts as a blank line.
pub fn trim(line: &str) -> &str {
    let line = line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}'));
    if line.strip_prefix("```").is_some_and(|language| language.chars().all(char::is_alphanumeric)) {
        ""
    } else {
        line
    }
}

/// `text` without one pair of quotes around it.
pub fn unquote(text: &str) -> &str {
    let pairs = [('"', '"'), ('\'', '\''), ('“', '”')];
    pairs.iter().find_map(|(open, close)| text.strip_prefix(*open)?.strip_suffix(*close)).unwrap_or(text)
}

/// A line's cells, trimmed, and without the quotes inside which a separator is none. A space as the
/// separator stands for any run of blanks.
pub fn cells(line: &str, separator: u8) -> impl Iterator<Item = &str> {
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

/// Whether a row starts as a spreadsheet's sum of the rows above.
pub fn is_total(line: &str) -> bool {
    let word = line.trim_start_matches('"').split(|c: char| !c.is_alphabetic()).next().unwrap_or_default();
    ["total", "totals", "sum"].iter().any(|total| word.eq_ignore_ascii_case(total))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_files_read_like_any_other() {
        let utf16: Vec<u8> = "\u{feff}é = 1\r\nb\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(decode(&utf16).unwrap(), "é = 1\nb\n");
        assert_eq!(decode(b"\xef\xbb\xbfa\rb").unwrap(), "a\nb");
        assert!(decode(b"a\ncaf\xe9\n").unwrap_err().to_string().contains("line 2"));
    }
}
