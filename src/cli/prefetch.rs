//! `prefetch`: has the daemon fetch titles, and shows how it goes.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::operate::require_daemon;
use super::output::{Json, say};
use crate::admin::control::ControlRequest;
use crate::config::{ByteCount, ByteRate, Value};
use crate::system::{DataDir, text};
use crate::titles::{PrefetchEvent, PrefetchOrder};

/// The progress bar's length.
const STEPS: f64 = 1000.0;

#[derive(clap::Args)]
pub struct PrefetchArgs {
    /// Videos or playlists: paths, or URLs at an origin or at the edge
    #[arg(value_name = "URL", required_unless_present = "list")]
    urls: Vec<String>,
    /// A file with one URL on each line, or - for standard input
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// Keep them from eviction until they are unpinned or purged
    #[arg(long)]
    pin: bool,
    /// Let them be evicted again
    #[arg(long, conflicts_with = "pin")]
    unpin: bool,
    /// Fetch no faster than this, such as 2Mbit or 250kB/s
    #[arg(long, value_parser = ByteRate::read)]
    rate: Option<ByteRate>,
    /// Fetch only during the hours in uplink.off_peak, and wait outside them
    #[arg(long)]
    off_peak: bool,
    #[command(flatten)]
    json: Json,
}

#[derive(Serialize)]
struct Fetched {
    url: String,
    bytes: u64,
    error: Option<String>,
}

fn read_list(path: &Path) -> Result<Vec<String>> {
    let content = text::read(path)?;
    let mut urls = Vec::new();
    for (place, (number, line)) in text::entries(&content).enumerate() {
        // A spreadsheet adds quotes, empty cells and a heading.
        let url = text::unquote(line.trim_end_matches([',', ';', '\t']).trim()).trim();
        let is_url = url.starts_with('/')
            || url.contains("://")
            || url.split_once('/').is_some_and(|(host, _)| host.contains('.'));
        if url.is_empty() || (place == 0 && ["url", "urls"].contains(&url.to_lowercase().as_str())) {
            continue;
        }
        ensure!(
            is_url && !url.contains('\t'),
            "{}, line {number}: `{url}` is no URL, nor a path that starts with a slash",
            path.display()
        );
        urls.push(url.to_owned());
    }
    ensure!(!urls.is_empty(), "{} lists no URL", path.display());
    Ok(urls)
}

pub fn run(args: PrefetchArgs, data: &DataDir) -> Result<()> {
    let mut urls = args.urls;
    urls.extend(args.list.as_deref().map(read_list).transpose()?.into_iter().flatten());
    let pin = (args.pin || args.unpin).then_some(args.pin);
    let order = PrefetchOrder { urls: urls.clone(), pin, rate: args.rate, off_peak: args.off_peak };
    let mut daemon = require_daemon(data, &ControlRequest::Prefetch(order))?;
    let style = ProgressStyle::with_template("{prefix} {bar:30} {percent:>3}% {wide_msg}")
        .context("bad progress template")?;
    let (count, mut fetched) = (urls.len(), Vec::new());
    for (place, url) in (1..).zip(urls) {
        let bar = ProgressBar::new(STEPS as u64)
            .with_style(style.clone())
            .with_prefix(format!("[{place}/{count}]"));
        let (bytes, error) = loop {
            match daemon.reply()? {
                PrefetchEvent::Waiting(hours) => {
                    bar.suspend(|| eprintln!("waiting for the off-peak hours, {hours}"))
                }
                PrefetchEvent::Progress { bytes, share } => {
                    bar.set_position((share * STEPS) as u64);
                    bar.set_message(format!("{} {url}", ByteCount(bytes)));
                }
                PrefetchEvent::Ended { bytes, error } => break (bytes, error),
            }
        };
        bar.finish_and_clear();
        match &error {
            Some(error) => eprintln!("[{place}/{count}] failed {url}: {error}"),
            None if args.json.json => {}
            None => say(format!("[{place}/{count}] {:>9} {url}", ByteCount(bytes)))?,
        }
        fetched.push(Fetched { url, bytes, error });
    }
    let failed = fetched.iter().filter(|title| title.error.is_some()).count();
    let stored = ByteCount(fetched.iter().map(|title| title.bytes).sum());
    args.json.report(&fetched, format!("{} of {count} fetched, {stored} in all", count - failed))?;
    ensure!(failed == 0, "{failed} of {count} could not be fetched");
    Ok(())
}
