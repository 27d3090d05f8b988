//! Recorded requests: tables of time, id and size, and web servers' access logs.

mod access_log;
mod table;
mod values;

use std::io::Read;
use std::sync::Arc;

use anyhow::{Context, Result};
use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::random::Random;
use super::site::{Case, Experiment, Site};
use super::workload::{Event, SimTier, Title, Workload};
use crate::policy::Policy;
use crate::system::lines;
use access_log::{LoggedPlaybacks, LoggedResponse};
use table::{TraceRow, TraceTable};

/// In percent of all the distinct bytes.
const CAPACITIES: [f64; 6] = [1.0, 2.0, 5.0, 10.0, 25.0, 50.0];

#[derive(Default)]
pub struct Trace {
    plays: Vec<Play>,
    playbacks: LoggedPlaybacks,
    /// Lines of logs that are no plays, such as errors and redirects.
    pub passed_over: u64,
}

struct Play {
    seconds: f64,
    /// The hash of its id or URL.
    key: u64,
    bytes: u64,
    taken: WatchedShare,
    tier: SimTier,
}

/// What a play's bytes are.
#[derive(Clone, Copy, PartialEq)]
enum WatchedShare {
    Whole,
    Ranges,
    /// Of a layer that vedge sent, which says little of the title's size.
    Layer,
}

impl Trace {
    /// Adds a file, of whichever kind its first request shows it to be. Its requests keep their
    /// order, unless there are other files to merge them with by time.
    pub fn read(&mut self, source: impl Read) -> Result<()> {
        let (mut table, mut is_log, is_first) = (TraceTable::default(), false, self.plays.is_empty());
        self.playbacks = LoggedPlaybacks::default();
        lines::each(source, |number, line| {
            if is_comment(line) {
                return Ok(());
            }
            is_log |= !table.has_rows() && LoggedResponse::parse(line).is_ok();
            let added = if is_log { self.add_answer(line) } else { self.add_row(&mut table, number, line) };
            added.with_context(|| format!("line {number}"))
        })?;
        if !is_first {
            self.plays.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        }
        if is_log { Ok(()) } else { table.finish() }
    }

    fn add_row(&mut self, table: &mut TraceTable, number: usize, line: &str) -> Result<()> {
        if let Some(TraceRow { seconds, id, bytes, tier }) = table.row(number, line)? {
            self.plays.push(Play {
                seconds,
                key: xxh3_64(id.as_bytes()),
                bytes,
                taken: WatchedShare::Whole,
                tier,
            });
        }
        Ok(())
    }

    fn add_answer(&mut self, line: &str) -> Result<()> {
        let answer = LoggedResponse::parse(line)?;
        let LoggedResponse { seconds, url, bytes, .. } = answer;
        if !answer.is_play {
            self.passed_over += 1;
        } else if let Some(earlier) = self.playbacks.join(&answer, self.plays.len()) {
            self.plays[earlier].bytes = (self.plays[earlier].bytes + bytes).min(values::LARGEST);
        } else {
            let taken = match (answer.is_original, answer.is_range) {
                (true, false) => WatchedShare::Whole,
                (true, true) => WatchedShare::Ranges,
                (false, _) => WatchedShare::Layer,
            };
            self.plays.push(Play {
                seconds,
                key: xxh3_64(url.as_bytes()),
                bytes,
                taken,
                tier: SimTier::Free,
            });
        }
        Ok(())
    }

    /// Numbers the titles, and puts each play's number in the place of its key. A title's size is
    /// that of its first whole play, or else the most that any took.
    fn number_titles(&mut self) -> Vec<u64> {
        let mut numbers = HashMap::default();
        for play in &mut self.plays {
            let next = numbers.len() as u64;
            play.key = *numbers.entry(play.key).or_insert(next);
        }
        let mut sizes = vec![1; numbers.len()];
        for play in self.plays.iter().filter(|play| play.taken != WatchedShare::Whole) {
            sizes[play.key as usize] = play.bytes.max(sizes[play.key as usize]);
        }
        for play in self.plays.iter().rev().filter(|play| play.taken == WatchedShare::Whole) {
            sizes[play.key as usize] = play.bytes.max(1);
        }
        sizes
    }

    /// On one node. A share of the plays, drawn by `seed`, is made subscribers'.
    pub fn into_study(mut self, subscribers: f64, seed: u64) -> Result<Experiment> {
        let start = self.plays.first().context("there is no GET that was answered with content")?.seconds;
        let (sizes, mut random) = (self.number_titles(), Random::new(seed));
        let event = |play: Play| {
            let size = sizes[play.key as usize];
            let watched = if play.taken == WatchedShare::Ranges {
                (play.bytes as f32 / size as f32).min(1.0)
            } else {
                1.0
            };
            let tier = if random.chance(subscribers) { SimTier::Subscriber } else { play.tier };
            Event { watched, tier, ..Event::play(play.seconds - start, Title(play.key as u32), size) }
        };
        let workload = Workload::new(&sizes, vec![self.plays.into_iter().map(event).collect()]);
        Ok(Experiment {
            cases: vec![Case::new("trace", Site::of(1), &Arc::new(workload))],
            capacities: CAPACITIES.into(),
            policies: vec![Policy::Nccs, Policy::Lru],
            layers: vec![false],
        })
    }
}

/// A spreadsheet's errors, such as `#N/A` and `#REF!`, also start with `#`.
fn is_comment(line: &str) -> bool {
    let is_error = |cell: &str| cell == "N/A" || cell.ends_with(['!', '?']);
    line.strip_prefix('#').is_some_and(|rest| !rest.split([',', ';', '\t', ' ']).next().is_some_and(is_error))
}

/// The first session's plays as a table, to replay against real nodes or to read back.
pub fn write(workload: &Workload) -> String {
    let plays = workload.sessions.iter().take(1).flatten().filter(|event| event.is_play());
    let rows = plays.map(|Event { seconds, title, bytes, tier, node, .. }| {
        let tier = if *tier == SimTier::Subscriber { "subscriber" } else { "free" };
        format!("{seconds:.3},{},{bytes},{tier},{node}\n", title.0)
    });
    std::iter::once("time,id,size,tier,node\n".to_owned()).chain(rows).collect()
}
