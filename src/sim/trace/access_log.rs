//! Access logs in the common and combined formats of Apache and nginx, and vedge's own.

use std::borrow::Cow;
use std::collections::hash_map::Entry;

use anyhow::{Context, Result};
use foldhash::HashMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::table::start_of;
use super::times::TraceTime;
use super::values;
use crate::policy::Layer;
use crate::request::{CMCD_PARAM, keep_params};

/// The default of `playback.idle`, in seconds.
const IDLE: f64 = 1800.0;

/// One line.
pub struct LoggedResponse<'a> {
    pub date: &'a str,
    pub time: TraceTime,
    /// Without any CMCD, as in a cache key.
    pub url: Cow<'a, str>,
    pub bytes: u64,
    /// A GET that was answered with content.
    pub is_play: bool,
    pub is_range: bool,
    /// Otherwise vedge sent a layer.
    pub is_original: bool,
    client: &'a str,
    agent: &'a str,
}

impl<'a> LoggedResponse<'a> {
    pub fn parse(line: &'a str) -> Result<LoggedResponse<'a>> {
        let parts = || {
            let (client, rest) = line.split_once(" [")?;
            let (date, rest) = rest.split_once("] ")?;
            let (request, rest) = quoted(rest)?;
            let (status, rest) = rest.split_once(' ')?;
            let (bytes, rest) = rest.split_once(' ').unwrap_or((rest, ""));
            Some((client, date, request, status.parse::<u16>().ok()?, bytes, rest))
        };
        let (client, date, request, status, bytes, rest) = parts()
            .with_context(|| format!("`{}` is not in the common or combined log format", start_of(line)))?;
        let time = TraceTime::parse(date)?;
        let bytes = if bytes == "-" { 0 } else { values::size(bytes, 1)? };
        let (agent, added) = quoted(rest).and_then(|(_referer, rest)| quoted(rest)).unwrap_or_default();
        let (method, target) = request.split_once(' ').unwrap_or_default();
        let url = target.rsplit_once(" HTTP/").map_or(target, |(url, _)| url);
        Ok(LoggedResponse {
            date,
            time,
            url: if url.contains(CMCD_PARAM) {
                keep_params(url, |name| name != CMCD_PARAM).into()
            } else {
                url.into()
            },
            bytes,
            is_play: method == "GET" && matches!(status, 200 | 206) && bytes > 0,
            is_range: status == 206,
            is_original: !Layer::DERIVED.iter().any(|layer| added.split(' ').nth(1) == Some(layer.name())),
            client,
            agent,
        })
    }
}

/// What is in the quotes at the start of `text`, and what follows them.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let (inside, mut is_escaped) = (text.strip_prefix('"')?, false);
    let end = inside.bytes().position(|byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    })?;
    Some((&inside[..end], inside[end + 1..].trim_start()))
}

/// As in the daemon, one viewer's ranges of one URL are one play.
#[derive(Default)]
pub struct LoggedPlaybacks(HashMap<u64, (usize, f64)>);

impl LoggedPlaybacks {
    /// The number of the play that an answer belongs to. If there is none, it starts play `next`.
    pub fn join(&mut self, answer: &LoggedResponse, seconds: f64, next: usize) -> Option<usize> {
        if !answer.is_range {
            return None;
        }
        let viewer = xxh3_64_with_seed(answer.agent.as_bytes(), xxh3_64(answer.client.as_bytes()));
        match self.0.entry(xxh3_64_with_seed(answer.url.as_bytes(), viewer)) {
            Entry::Occupied(mut known) if (seconds - known.get().1).abs() <= IDLE => {
                known.get_mut().1 = seconds;
                Some(known.get().0)
            }
            entry => {
                entry.insert_entry((next, seconds));
                None
            }
        }
    }
}
