//! `vedge train` learns a model from labelled videos, and `vedge label` shows what it makes of another.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::value_parser;
use serde_json::json;

use super::encoding::EncodingArg;
use super::meter::ProgressMeter;
use super::output::{Json, WrongUsage};
use crate::analysis::hmm::Topology;
use crate::library::{self, Example, ExternalProgram, Labels, Model, Span};
use crate::media::{FRAME_RATE, Survey};

#[derive(clap::Args)]
pub struct TrainArgs {
    /// The videos
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A label file, CSV or WebVTT: one for each video, in order [default: the .csv or .vtt beside it]
    #[arg(long, value_name = "FILE")]
    labels: Vec<PathBuf>,
    /// The file that receives the model
    #[arg(long, visible_alias = "model", value_name = "MODEL")]
    out: PathBuf,
    /// What may follow what: news, soccer, or a CSV file of from,to,weight [default: as in the labels]
    #[arg(long, value_name = "NAME")]
    program: Option<PathBuf>,
    /// States in each concept's HMM
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=16))]
    states: u8,
    /// Gaussians in each state
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=16))]
    mixtures: u8,
    /// The most rounds of Baum-Welch
    #[arg(long, value_name = "N", default_value_t = 30)]
    rounds: usize,
    #[command(flatten)]
    encoding: EncodingArg,
    #[command(flatten)]
    json: Json,
}

#[derive(clap::Args)]
pub struct LabelArgs {
    /// The video
    file: PathBuf,
    /// From `vedge train`
    #[arg(long, value_name = "MODEL")]
    model: PathBuf,
    /// With --json, add each frame's features and state, and the joined HMM
    #[arg(long, requires = "json")]
    frames: bool,
    #[command(flatten)]
    json: Json,
}

/// Reads the label file of each video: the one given for it, or else the one beside it.
pub fn read_labels(videos: &[PathBuf], given: &[PathBuf], encoding: EncodingArg) -> Result<Vec<Labels>> {
    if !given.is_empty() && given.len() != videos.len() {
        let counts = format!("{} for {}", given.len(), videos.len());
        return Err(WrongUsage(format!("give --labels once for each video, and not {counts}")).into());
    }
    let read = |(place, video): (usize, &PathBuf)| {
        video.metadata().with_context(|| format!("cannot read {}", video.display()))?;
        let path = given.get(place).cloned().or_else(|| Labels::beside(video)).ok_or_else(|| {
            anyhow!(
                "{} has no labels: write {}, or give --labels",
                video.display(),
                video.with_extension("csv").display()
            )
        })?;
        Labels::parse(&encoding.read(&path)?, &path)
    };
    videos.iter().enumerate().map(read).collect()
}

async fn survey(video: &Path, place: usize, count: usize) -> Result<Survey> {
    let meter = ProgressMeter::new(video, place, count)?;
    library::survey(video, &|step, share| meter.show(step, share))
        .await
        .with_context(|| video.display().to_string())
}

pub async fn run(args: TrainArgs) -> Result<()> {
    // `vedge train footage/*` names the label files too.
    let (listed, videos): (Vec<_>, Vec<_>) = args.files.into_iter().partition(|file| Labels::is_one(file));
    let all_beside =
        videos.iter().all(|video| Labels::beside(video).is_some_and(|file| listed.contains(&file)));
    let labels = read_labels(
        &videos,
        if args.labels.is_empty() && !all_beside { &listed } else { &args.labels },
        args.encoding,
    )?;
    ensure!(!videos.is_empty(), WrongUsage("name a video, and not only label files".to_owned()));
    let program = args.program.as_deref().map(ExternalProgram::named).transpose()?;
    let holds_other_data = args.out.metadata().is_ok_and(|old| old.len() > 0) && !Model::is_at(&args.out);
    ensure!(!holds_other_data, "{} exists and is no model: choose another --out", args.out.display());
    let folder = args.out.parent().unwrap_or(Path::new(""));
    std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;

    let mut examples = Vec::new();
    for (place, (video, labels)) in videos.iter().zip(labels).enumerate() {
        let features = survey(video, place, videos.len()).await?.features;
        examples.push(Example { spans: labels.spans(features.len(), 1)?, features });
    }
    let shape = Topology { states: args.states.into(), mixtures: args.mixtures.into() };
    let model = Model::train(&examples, program.as_ref(), shape, args.rounds);
    library::write_whole(&args.out, &serde_json::to_vec(&model)?)?;

    let (mut concepts, mut lines) = (Vec::new(), Vec::new());
    for term in model.terms() {
        let spans = examples.iter().flat_map(|video| &video.spans).filter(|span| span.term == term);
        let (count, frames) =
            spans.fold((0, 0), |(count, frames), span| (count + 1, frames + span.frames.len()));
        let seconds = frames as f64 / FRAME_RATE as f64;
        let free = program.as_ref().is_some_and(|program| !program.knows(term));
        let note = if free { "  (not in the program model, so it may come anywhere)" } else { "" };
        lines.push(format!("{term:24} {count:4} examples {seconds:8.1} s{note}"));
        concepts.push(json!({ "term": term, "examples": count, "seconds": seconds }));
    }
    lines.push(format!("Wrote {}", args.out.display()));
    args.json.report(&json!({ "model": args.out.to_string_lossy(), "concepts": concepts }), lines.join("\n"))
}

/// Prints a label file, which can be corrected and given to `ingest` or `train`.
pub async fn label(args: LabelArgs) -> Result<()> {
    let model = Model::read(&args.model)?;
    let features = survey(&args.file, 0, 1).await?.features;
    let reading = model.label(&features);
    let segment =
        |span: &Span| json!({ "start": span.seconds().start, "end": span.seconds().end, "term": span.term });
    let mut report = json!({ "segments": Vec::from_iter(reading.spans.iter().map(segment)) });
    if args.frames {
        let (hmm, points) = (model.joined(), model.points(&features));
        report["log_likelihood"] = hmm.log_likelihood(&points).into();
        report["path_log_probability"] = reading.log_probability.into();
        report["states"] = reading.states.into();
        report["features"] = points.into();
        report["hmm"] = serde_json::to_value(hmm)?;
    }
    let row = |span: &Span| {
        format!("\n{},{},\"{}\"", span.seconds().start, span.seconds().end, span.term.replace('"', "\"\""))
    };
    args.json.report(&report, format!("start,end,term{}", String::from_iter(reading.spans.iter().map(row))))
}
