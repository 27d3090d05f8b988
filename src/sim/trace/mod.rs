//! Recorded requests: tables of time, id and size, and web servers' access logs.

mod access_log;
mod date_order;
mod sizes;
mod table;
mod times;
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
pub use date_order::DateOrder;
use date_order::DateOrderResolver;
use sizes::SizeEvidence;
use table::{TraceRow, TraceTable};

/// In percent of all the distinct bytes.
const CAPACITIES: [f64; 6] = [1.0, 2.0, 5.0, 10.0, 25.0, 50.0];

#[derive(Default)]
pub struct Trace {
    plays: Vec<Play>,
    /// By the hash of their id or URL.
    titles: HashMap<u64, Title>,
    /// By the title's number.
    sizes: Vec<SizeEvidence>,
    /// Lines of logs that are no plays, such as errors and redirects.
    pub passed_over: u64,
}

struct Play {
    seconds: f64,
    title: Title,
    bytes: u64,
    /// Its bytes are no share of the original: they are a table's size, or a layer that vedge sent.
    is_whole: bool,
    tier: SimTier,
}

/// What holds for one file only.
struct FileState {
    table: TraceTable,
    playbacks: LoggedPlaybacks,
    dates: DateOrderResolver,
}

impl Trace {
    /// Adds a file, of whichever kind its first request shows it to be. Its requests keep their
    /// order, unless there are other files to merge them with by time. Returns any warning.
    pub fn read(&mut self, source: impl Read, order: Option<DateOrder>) -> Result<Option<String>> {
        let (mut is_log, is_first) = (false, self.plays.is_empty());
        let dates = DateOrderResolver::new(order);
        let mut file = FileState { table: Default::default(), playbacks: Default::default(), dates };
        lines::each(source, |number, line| {
            if is_comment(line) {
                return Ok(());
            }
            is_log = is_log || (!file.table.has_rows() && LoggedResponse::parse(line).is_ok());
            let add = if is_log { Trace::add_answer } else { Trace::add_row };
            add(self, &mut file, number, line).with_context(|| format!("line {number}"))
        })?;
        for (play, seconds) in file.dates.corrections() {
            self.plays[play].seconds = seconds;
        }
        if !is_first {
            self.plays.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        }
        if !is_log {
            file.table.finish()?;
        }
        match file.dates.finish() {
            // Such a table can be simulated by its times alone, so its days must not stop the run.
            Err(doubt) if file.table.has_day_column() => Ok(Some(format!("{doubt}; the first is assumed"))),
            outcome => outcome,
        }
    }

    fn title(&mut self, id: &str) -> (Title, &mut SizeEvidence) {
        let title = *self.titles.entry(xxh3_64(id.as_bytes())).or_insert_with(|| {
            self.sizes.push(SizeEvidence::default());
            Title(self.sizes.len() as u32 - 1)
        });
        (title, &mut self.sizes[title.0 as usize])
    }

    fn add_row(&mut self, file: &mut FileState, number: usize, line: &str) -> Result<()> {
        if let Some(TraceRow { date, time, id, bytes, tier }) = file.table.row(number, line)? {
            let seconds = file.dates.observe(number, &date, time)?;
            let (title, size) = self.title(id);
            size.stated.get_or_insert(bytes);
            file.dates.defer(self.plays.len(), time);
            self.plays.push(Play { seconds, title, bytes, is_whole: true, tier });
        }
        Ok(())
    }

    fn add_answer(&mut self, file: &mut FileState, number: usize, line: &str) -> Result<()> {
        let answer = LoggedResponse::parse(line)?;
        let LoggedResponse { date, time, ref url, bytes, is_original, is_range, .. } = answer;
        let seconds = file.dates.observe(number, date, time)?;
        if !answer.is_play {
            self.passed_over += 1;
            return Ok(());
        }
        let (title, size) = self.title(url);
        let largest = if is_original && !is_range { &mut size.largest_full } else { &mut size.largest_part };
        *largest = bytes.max(*largest);
        let play = file.playbacks.join(&answer, seconds, self.plays.len()).unwrap_or_else(|| {
            file.dates.defer(self.plays.len(), time);
            self.plays.push(Play { seconds, title, bytes: 0, is_whole: !is_original, tier: SimTier::Free });
            self.plays.len() - 1
        });
        let (play, size) = (&mut self.plays[play], &mut self.sizes[title.0 as usize]);
        play.bytes = (play.bytes + bytes).min(values::LARGEST);
        size.largest_play = size.largest_play.max(play.bytes);
        Ok(())
    }

    /// On one node. A share of the plays, drawn by `seed`, is made subscribers'.
    pub fn into_study(self, subscribers: f64, seed: u64) -> Result<Experiment> {
        let start = self.plays.first().context("there is no GET that was answered with content")?.seconds;
        let evidence: Vec<u64> = self.sizes.iter().map(SizeEvidence::size).collect();
        // Titles are numbered as they are first played, whatever the order in which files were given.
        let (mut numbers, mut sizes, mut random) =
            (vec![None; evidence.len()], Vec::new(), Random::new(seed));
        let event = |play: Play| {
            let size = evidence[play.title.0 as usize];
            let title = *numbers[play.title.0 as usize].get_or_insert_with(|| {
                sizes.push(size);
                Title(sizes.len() as u32 - 1)
            });
            // A share is rounded up to bytes, so half a byte less gives exactly those in the log.
            let watched = if play.is_whole || play.bytes >= size {
                1.0
            } else {
                (play.bytes as f64 - 0.5) / size as f64
            };
            let tier = if random.chance(subscribers) { SimTier::Subscriber } else { play.tier };
            Event { watched, tier, ..Event::play(play.seconds - start, title, size) }
        };
        let events = self.plays.into_iter().map(event).collect();
        let workload = Workload::new(&sizes, vec![events]);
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
