//! The lines of an HLS playlist, and the attributes of its tags.

use crate::http::headers::split_unquoted;

pub enum Line<'a> {
    Blank,
    /// Comments too. The name has its `#`.
    Tag(&'a str, &'a str),
    Uri(&'a str),
}

/// Each line as it stands, with its ending, and as understood.
pub fn lines(text: &str) -> impl Iterator<Item = (&str, Line<'_>)> {
    text.split_inclusive('\n').map(|raw| {
        let line = match raw.trim_start_matches('\u{feff}').trim() {
            "" => Line::Blank,
            tag if tag.starts_with('#') => {
                // Even an empty list is a slice of its line, as `splice` needs.
                let (name, list) = tag.split_once(':').unwrap_or(tag.split_at(tag.len()));
                Line::Tag(name, list)
            }
            uri => Line::Uri(uri),
        };
        (raw, line)
    })
}

pub fn attributes(list: &str) -> impl Iterator<Item = (&str, &str)> {
    split_unquoted(list)
        .filter_map(|pair| pair.split_once('='))
        .map(|(name, value)| (name.trim(), value.trim()))
}

pub fn attribute<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    attributes(list).find(|(found, _)| *found == name).map(|(_, value)| value.trim_matches('"'))
}

/// `raw` with `part`, which is a slice of it, replaced.
pub fn splice(raw: &str, part: &str, with: &str) -> String {
    let at = part.as_ptr().addr() - raw.as_ptr().addr();
    [&raw[..at], with, &raw[at + part.len()..]].concat()
}
