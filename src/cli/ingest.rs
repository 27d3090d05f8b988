//! `vedge ingest`: add videos to a library.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::value_parser;
use serde_json::json;

use super::encoding::EncodingArg;
use super::layers::interrupted;
use super::meter::ProgressMeter;
use super::output::{Json, say};
use super::train::read_labels;
use crate::library::{self, Ingested, Labelling, Library, Model};
use crate::media::LibraryFormat;

#[derive(clap::Args)]
pub struct IngestArgs {
    /// The videos
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The library's folder; created if missing
    #[arg(long, value_name = "DIR")]
    library: PathBuf,
    /// Label with a model from `vedge train`
    #[arg(long, value_name = "MODEL", group = "labelling")]
    model: Option<PathBuf>,
    /// Label from a file, CSV or WebVTT: one for each video, in order [default: the .csv or .vtt beside it]
    #[arg(long, value_name = "FILE", group = "labelling")]
    labels: Vec<PathBuf>,
    /// Make each video one segment, with this term
    #[arg(long, value_name = "WORD", group = "labelling", value_parser = library::term)]
    term: Option<String>,
    /// The height of a new library's picture, which is 16:9 [default: 360]
    #[arg(long, value_name = "PIXELS", value_parser = value_parser!(u32).range(72..=1080))]
    height: Option<u32>,
    /// About the most that a new library's whole segments take, in kbit/s [default: 720]
    #[arg(long, value_name = "RATE", value_parser = value_parser!(u32).range(150..=12_000))]
    kbps: Option<u32>,
    #[command(flatten)]
    encoding: EncodingArg,
    #[command(flatten)]
    json: Json,
}

pub async fn run(args: IngestArgs) -> Result<()> {
    let model = args.model.as_deref().map(Model::read).transpose()?;
    let labellings: Vec<Labelling> = match (&model, &args.term) {
        (Some(model), _) => args.files.iter().map(|_| Labelling::Model(model)).collect(),
        (_, Some(term)) => args.files.iter().map(|_| Labelling::Term(term)).collect(),
        _ => read_labels(&args.files, &args.labels, args.encoding)?
            .into_iter()
            .map(Labelling::Labels)
            .collect(),
    };
    let asked = |look: LibraryFormat| LibraryFormat {
        height: args.height.unwrap_or(look.height),
        kbps: args.kbps.unwrap_or(look.kbps),
    };
    let mut library = Library::open(&args.library, asked(LibraryFormat::default()))?;
    let look @ LibraryFormat { height, kbps } = library.catalogue.look;
    ensure!(
        asked(look) == look,
        "this library has --height {height} --kbps {kbps}: begin another for other ones"
    );

    let (mut reports, mut failed, mut signal) = (Vec::new(), 0, std::pin::pin!(interrupted()));
    for (place, (video, labelling)) in args.files.iter().zip(&labellings).enumerate() {
        let meter = ProgressMeter::new(video, place, args.files.len())?;
        let progress = |step, share| meter.show(step, share);
        let outcome = tokio::select! {
            biased;
            signal = &mut signal => bail!("interrupted by {}: run the same command to resume", signal?),
            outcome = library.ingest(video, labelling, &progress) => outcome,
        };
        drop(meter);
        match outcome {
            Ok(ingested) if args.json.json => {
                reports.push(json!({ "file": video.to_string_lossy(), "ingested": ingested }))
            }
            Ok(ingested) => say(format!("{}: {}", video.display(), describe(&ingested)))?,
            Err(error) => {
                eprintln!("vedge: {}: {error:#}", video.display());
                reports.push(json!({ "file": video.to_string_lossy(), "error": format!("{error:#}") }));
                failed += 1;
            }
        }
    }
    let total = library.catalogue.segments.len();
    let summary = format!("{} has {}.", args.library.display(), segments(total));
    args.json.report(&json!({ "videos": reports, "segments": total }), summary)?;
    ensure!(failed == 0, "{failed} of {} videos could not be added", args.files.len());
    Ok(())
}

fn segments(count: usize) -> String {
    format!("{count} segment{}", if count == 1 { "" } else { "s" })
}

fn describe(ingested: &Ingested) -> String {
    let mut text = segments(ingested.segments.len());
    if ingested.reused > 0 {
        text += &format!(", {} already cut", ingested.reused);
    }
    if ingested.replaced > 0 {
        text += &format!(", in place of the {} that it had", ingested.replaced);
    }
    for segment in &ingested.segments {
        let lengths: Vec<_> = segment
            .versions
            .iter()
            .map(|version| format!("{:.1}", version.millis() as f64 / 1000.0))
            .collect();
        text += &format!(
            "\n  {:8.2} {:8.2}  {}  ({} s)",
            segment.start,
            segment.end,
            segment.term,
            lengths.join(", ")
        );
    }
    text
}
