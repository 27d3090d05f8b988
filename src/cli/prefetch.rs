//! `prefetch`: has the daemon fetch titles, and shows how it goes.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::sys::signal::{SigSet, Signal};
use serde_json::json;

use super::encoding::EncodingArg;
use super::operate::require_daemon;
use super::output::{Json, say};
use super::url_list::UrlList;
use crate::admin::control::{Connection, ControlRequest};
use crate::config::{ByteCount, ByteRate, Value};
use crate::system::DataDir;
use crate::titles::{JobId, JobState, JobUpdate, PrefetchOrder, RenditionFilter, TitleOutcome};

/// The progress bar's length.
const STEPS: f64 = 1000.0;
/// How long the command waits for an origin that is there but fails: before anything has come, and after.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(25), Duration::from_secs(180));

#[derive(clap::Args)]
pub struct PrefetchArgs {
    /// Videos or playlists: paths, or URLs at an origin or at the edge
    #[arg(value_name = "URL", required_unless_present = "list")]
    urls: Vec<String>,
    /// A file with one URL on each line or row, or - for standard input
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    #[command(flatten)]
    encoding: EncodingArg,
    /// Keep them from eviction until they are unpinned or purged
    #[arg(long)]
    pin: bool,
    /// Let them be evicted again, and fetch nothing
    #[arg(long, conflicts_with = "pin")]
    unpin: bool,
    /// Leave out renditions whose picture's shorter side is larger than this, such as 360 or 720p
    #[arg(long, value_name = "PIXELS", value_parser = height, conflicts_with = "unpin")]
    max_height: Option<u32>,
    /// Take audio and subtitles only in these languages, as playlists name them, such as en,sw
    #[arg(long, value_name = "TAG", value_delimiter = ',', value_parser = language, conflicts_with = "unpin")]
    language: Vec<String>,
    /// Fetch no faster than this, such as 2Mbit or 250kB/s
    #[arg(long, value_parser = ByteRate::read)]
    rate: Option<ByteRate>,
    /// Fetch only during the hours in uplink.off_peak, and wait outside them
    #[arg(long)]
    off_peak: bool,
    /// Place the order and return at once; `vedge jobs` shows how it goes
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    json: Json,
}

fn height(text: &str) -> Result<u32, &'static str> {
    let pixels = text.trim().trim_end_matches(['p', 'P']).parse().ok().filter(|pixels| *pixels > 0);
    pixels.ok_or("use a number of pixels, such as 360")
}

fn language(text: &str) -> Result<String, &'static str> {
    let tag = text.trim().replace('_', "-");
    let is_tag =
        tag.split('-').all(|part| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    is_tag.then_some(tag).ok_or("use a language tag, such as en or pt-BR")
}

fn read_list(path: &Path, encoding: EncodingArg) -> Result<Vec<String>> {
    let list = UrlList::parse(&encoding.read(path)?).with_context(|| path.display().to_string())?;
    for warning in list.warnings.values() {
        eprintln!("warning: {}: {warning}", path.display());
    }
    Ok(list.urls)
}

pub fn run(args: PrefetchArgs, data: &DataDir) -> Result<()> {
    let mut urls = args.urls;
    urls.extend(
        args.list.as_deref().map(|path| read_list(path, args.encoding)).transpose()?.into_iter().flatten(),
    );
    let (pin, count) = ((args.pin || args.unpin).then_some(args.pin), urls.len());
    let renditions = RenditionFilter { max_height: args.max_height, languages: args.language };
    let order = PrefetchOrder { urls, pin, rate: args.rate, off_peak: args.off_peak, renditions };
    let job: JobId = require_daemon(data, &ControlRequest::Order(order))?.reply()?;
    if args.detach {
        return args
            .json
            .report(&json!({ "job": job }), format!("job {job} is placed: `vedge jobs` shows how it goes"));
    }
    cancel_on_interrupt(job, data)?;
    let mut ended = follow(job, count, data, args.json)?;
    ended.sort_by_key(|(place, _)| *place);
    let titles: Vec<TitleOutcome> = ended.into_iter().map(|(_, title)| title).collect();
    let failed = titles.iter().filter(|title| title.error.is_some()).count();
    let stored = ByteCount(titles.iter().map(|title| title.bytes).sum());
    let offline = match titles.iter().filter(|title| !title.offline_faults.is_empty()).count() {
        0 if args.pin && failed == 0 => "; all will play offline".to_owned(),
        0 => String::new(),
        faulty => format!("; {faulty} would not play offline"),
    };
    let done = if args.unpin { "unpinned".to_owned() } else { format!("fetched, {stored} in all{offline}") };
    args.json.report(&titles, format!("{} of {count} {done}", count - failed))?;
    ensure!(failed == 0, "{failed} of {count} could not be fetched");
    Ok(())
}

/// Ctrl-C cancels the job. Any other end of this command, such as its terminal's closing, leaves it running.
fn cancel_on_interrupt(job: JobId, data: &DataDir) -> Result<()> {
    let (interrupt, data) = (SigSet::from(Signal::SIGINT), data.clone());
    interrupt.thread_block()?;
    std::thread::spawn(move || {
        let _ = interrupt.wait();
        match require_daemon(&data, &ControlRequest::Cancel(job)).and_then(|mut daemon| daemon.reply::<()>())
        {
            Ok(()) => eprintln!("job {job} is cancelled, and what has come stays"),
            Err(error) => eprintln!("vedge: {error:#}"),
        }
        std::process::exit(128 + Signal::SIGINT as i32);
    });
    Ok(())
}

/// Shows how the job goes, through restarts of the daemon, and returns what became of each title.
fn follow(job: JobId, count: usize, data: &DataDir, json: Json) -> Result<Vec<(usize, TitleOutcome)>> {
    let style = ProgressStyle::with_template("{prefix} {bar:30} {percent:>3}% {wide_msg}")
        .context("bad progress template")?;
    let bar = ProgressBar::new(STEPS as u64).with_style(style).with_finish(ProgressFinish::AndClear);
    let goes_on =
        format!("job {job} stays in the queue: `vedge jobs` shows it, and `vedge jobs cancel {job}` ends it");
    let (mut ended, mut daemon, mut told) = (Vec::new(), None::<Connection>, None);
    let (mut untroubled_at, mut has_bytes) = (Instant::now(), false);
    loop {
        let Some(update) = daemon.as_mut().and_then(|daemon| daemon.reply::<JobUpdate>().ok()) else {
            ensure!(untroubled_at.elapsed() < PATIENCE.1, "the daemon has stopped; {goes_on}");
            std::thread::sleep(Duration::from_millis(if told.is_some() { 200 } else { 0 }));
            daemon =
                Connection::open(data, &ControlRequest::Follow { job, seen: ended.len() }).ok().flatten();
            told.get_or_insert_default();
            continue;
        };
        for (place, title) in update.ended {
            bar.suspend(|| show(&format!("[{}/{count}]", place + 1), &title, json))?;
            has_bytes |= title.bytes > 0;
            ended.push((place, title));
        }
        ensure!(update.state != JobState::Cancelled, "job {job} was cancelled");
        if update.state.is_over() {
            return Ok(ended);
        }
        if let Some(title) = update.current {
            has_bytes |= title.bytes > 0;
            bar.set_prefix(format!("[{}/{count}]", ended.len() + 1));
            bar.set_position((title.share * STEPS) as u64);
            bar.set_message(format!("{} {}", ByteCount(title.bytes), title.url));
        }
        let cause = update.wait.as_ref().map(|wait| wait.cause.clone()).unwrap_or_default();
        if told.replace(cause.clone()).as_ref() != Some(&cause) && !cause.is_empty() {
            bar.suspend(|| eprintln!("waiting {cause}"));
        }
        if update.wait.is_none_or(|wait| wait.is_normal) {
            untroubled_at = Instant::now();
        }
        let patience = if has_bytes { PATIENCE.1 } else { PATIENCE.0 };
        ensure!(untroubled_at.elapsed() < patience, "gave up waiting {cause}; {goes_on}");
    }
}

fn show(place: &str, title: &TitleOutcome, json: Json) -> Result<()> {
    match &title.error {
        Some(error) => eprintln!("{place} failed {}: {error}", title.url),
        None if json.json => {}
        None => say(format!("{place} {:>9} {}", ByteCount(title.bytes), title.url))?,
    }
    for fault in &title.offline_faults {
        eprintln!("{place} warning: {} would not play offline: {fault}", title.url);
    }
    Ok(())
}
