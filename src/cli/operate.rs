//! `status`, `ls`, `explain`, `purge`, `fsck` and `token`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::{HeaderName, HeaderValue};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::output::Json;
use crate::admin::Status;
use crate::admin::control::{Connection, ControlRequest, Target};
use crate::config::{ByteCount, ConfigDb, Settings, Value};
use crate::edge::{Explanation, Question};
use crate::policy::Layer;
use crate::request::token;
use crate::store::{FsckReport, Listing, Purge, Store};
use crate::system::DataDir;
use crate::titles::{Catalogue, Title, TitleReader};

#[derive(clap::Args)]
pub struct LsArgs {
    /// Only the URLs that start so
    prefix: Option<String>,
    /// Only the titles, each with its renditions, and not their bins
    #[arg(long)]
    titles: bool,
    #[command(flatten)]
    json: Json,
}

#[derive(clap::Args)]
pub struct ExplainArgs {
    /// A path, or a URL at the edge or at an origin
    url: String,
    /// A request header, as in: -H 'Cookie: session=1'
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = header)]
    headers: Vec<(String, String)>,
    #[command(flatten)]
    json: Json,
}

fn header(line: &str) -> Result<(String, String), &'static str> {
    let pair = line.split_once(':').map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned()));
    pair.filter(|(name, value)| HeaderName::try_from(name).is_ok() && HeaderValue::try_from(value).is_ok())
        .ok_or("write a header as 'Name: value'")
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true)))]
pub struct PurgeArgs {
    /// A path, or a URL at the edge or at an origin. A playlist takes its renditions and segments with it
    #[arg(group = "what")]
    url: Option<String>,
    /// All URLs that start so
    #[arg(long, group = "what", value_name = "P", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    prefix: Option<String>,
    /// Everything
    #[arg(long, group = "what")]
    all: bool,
    #[command(flatten)]
    json: Json,
}

#[derive(clap::Subcommand)]
pub enum TokenCommand {
    /// Print a signed viewer token
    Issue {
        /// subscriber, free, or a tier from the settings
        #[arg(long)]
        tier: String,
        /// How long it holds
        #[arg(long, value_name = "TIME", default_value = "30d", value_parser = Duration::read)]
        ttl: Duration,
        #[command(flatten)]
        json: Json,
    },
}

/// Has the daemon do `request`. Where none is running, does it `alone`.
pub fn ask<T: DeserializeOwned>(
    data: &DataDir,
    request: &ControlRequest,
    alone: impl FnOnce() -> Result<T>,
) -> Result<T> {
    match Connection::open(data, request)? {
        Some(mut daemon) => daemon.reply(),
        None => data.as_owner(alone),
    }
}

pub fn require_daemon(data: &DataDir, request: &ControlRequest) -> Result<Connection> {
    Connection::open(data, request)?
        .with_context(|| format!("no vedge is running on {}", data.path().display()))
}

fn stored_settings(data: &DataDir) -> Result<Settings> {
    Ok(Settings::new(&ConfigDb::open(data)?.pairs()?)?)
}

pub fn require_data_folder(data: &DataDir) -> Result<()> {
    ensure!(
        data.config_db().exists(),
        "{} is no vedge data folder: name one with --data",
        data.path().display()
    );
    Ok(())
}

fn open_store(data: &DataDir) -> Result<(Arc<Store>, Arc<Settings>)> {
    require_data_folder(data)?;
    let (lock, settings) = (data.lock()?, stored_settings(data)?);
    let store = Store::open(data.clone(), lock, &settings)?;
    while store.surveyor.survey_next()? {}
    Ok((store, Arc::new(settings)))
}

pub fn status(json: Json, data: &DataDir) -> Result<()> {
    let status: Status = require_daemon(data, &ControlRequest::Status)?.reply()?;
    json.report(&status, &status)
}

pub fn ls(args: LsArgs, data: &DataDir) -> Result<()> {
    let target = args.prefix.map_or(Target::All, Target::Prefix);
    let Catalogue { bins, titles } = ask(data, &ControlRequest::Catalogue(target.clone()), || {
        let (store, settings) = open_store(data)?;
        Ok(TitleReader { store: &store, settings: &settings }.catalogue(&target.selection(&settings)))
    })?;
    if args.titles {
        return args.json.report(&titles, titles.iter().map(Title::to_string).collect::<Vec<_>>().join("\n"));
    }
    let heading = format!("{:>16} {:>9} {:>9} {:>7}  URL", "ORG", "MID", "BASE", "NCC");
    // A file's own row says all about it.
    let streams = titles.iter().filter(|title| title.kind.is_playlist()).map(|title| format!("\n{title}"));
    let lines = std::iter::once(heading).chain(bins.iter().map(|bin| row(&bin.listing))).chain(streams);
    args.json.report(&bins, lines.collect::<Vec<_>>().join("\n"))
}

fn row(bin: &Listing) -> String {
    let [org, mid, base] = Layer::BEST_FIRST.map(|layer| match bin.layers.get(&layer) {
        Some(&bytes) if layer == Layer::Org && !bin.complete => {
            format!(
                "{}% of {}",
                (bytes.saturating_mul(100) / bin.length.max(1)).min(99),
                ByteCount(bin.length)
            )
        }
        Some(&bytes) => ByteCount(bytes).to_string(),
        None => "-".to_owned(),
    });
    let likeness = if bin.identical { "the same bytes" } else { "the same video" };
    let remarks = [
        bin.pinned.then(|| "pinned".to_owned()),
        bin.merged_with
            .as_ref()
            .map(|host| format!("merged: {likeness} as {host}, {} saved", ByteCount(bin.length))),
        (bin.prefix_bytes > 0 && !bin.complete)
            .then(|| format!("{} of prefixes", ByteCount(bin.prefix_bytes))),
        (bin.summary_bytes > 0 && bin.layers.is_empty()).then(|| "summary".to_owned()),
        bin.note.clone(),
    ];
    let remarks: String = remarks.into_iter().flatten().map(|text| format!("  ({text})")).collect();
    format!("{org:>16} {mid:>9} {base:>9} {:>7.1}  {}{remarks}", bin.ncc, bin.url)
}

pub fn explain(ExplainArgs { url, headers, json }: ExplainArgs, data: &DataDir) -> Result<()> {
    let question = Question { url, headers };
    let explanation: Explanation = ask(data, &ControlRequest::Explain(question.clone()), || {
        let (store, settings) = open_store(data)?;
        let ports: Vec<u16> =
            settings.tls_listen.iter().chain([&settings.listen]).map(|at| at.port()).collect();
        question.explain(settings, &store, &ports)
    })?;
    json.report(&explanation, &explanation)
}

pub fn purge(args: PurgeArgs, data: &DataDir) -> Result<()> {
    let target = args.url.map(Target::Url).or(args.prefix.map(Target::Prefix)).unwrap_or(Target::All);
    let purged: usize = ask(data, &ControlRequest::Purge(target.clone()), || {
        let (store, settings) = open_store(data)?;
        let purge = Purge::new(target.selection(&settings));
        // Peers hear of it at the next start.
        store.purger.log_purge(&purge);
        let purged = TitleReader { store: &store, settings: &settings }.purge_parts(&purge.selection)
            + store.purger.purge(&purge);
        store.saver.save();
        Ok(purged)
    })?;
    if purged == 0 && !matches!(target, Target::All) {
        eprintln!("warning: nothing is stored here under that name: `vedge ls` lists what is");
    }
    args.json.report(
        &json!({ "purged": purged }),
        format!("purged {purged} bin{}", if purged == 1 { "" } else { "s" }),
    )
}

pub fn fsck(json: Json, data: &DataDir) -> Result<()> {
    let findings: FsckReport = ask(data, &ControlRequest::Fsck, || open_store(data)?.0.scrubber.fsck(true))?;
    json.report(&findings, findings)
}

pub fn token_command(TokenCommand::Issue { tier, ttl, json }: TokenCommand, data: &DataDir) -> Result<()> {
    let token: String = ask(data, &ControlRequest::Token { tier: tier.clone(), ttl }, || {
        token::issue(&stored_settings(data)?, &tier, ttl)
    })?;
    json.report(&json!({ "token": token, "tier": tier }), &token)
}
