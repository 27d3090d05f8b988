//! `vedge layers`: make one file's layers, by the daemon's own code path.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use clap::value_parser;

use crate::config::{BaseProfile, EncoderName, MidProfile, Recipe, Value};
use crate::media::{self, Extent, JobLimits, JobSource, LayerJob, LayerReport, Pause, SegmentSource};
use crate::policy::Layer;

#[derive(Debug, clap::Args)]
pub struct LayersArgs {
    /// The video
    file: PathBuf,
    /// The folder that receives mid.mp4 and base.mp4; created if missing
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    /// The most pixels along the shorter side of mid
    #[arg(long, value_name = "PIXELS", default_value_t = Recipe::default().mid_height,
          value_parser = value_parser!(u32).range(16..=4320))]
    mid_height: u32,
    /// The most pixels along the shorter side of base
    #[arg(long, value_name = "PIXELS", default_value_t = Recipe::default().base_height,
          value_parser = value_parser!(u32).range(16..=4320))]
    base_height: u32,
    /// The same for mid of slides and screen recordings; 0 treats them as any other video
    #[arg(long, value_name = "PIXELS", default_value_t = Recipe::default().screen_height,
          value_parser = value_parser!(u32).range(0..=4320))]
    screen_height: u32,
    /// What mid looks like
    #[arg(long, value_name = "PROFILE", value_enum, default_value_t = Recipe::default().mid_profile)]
    mid_profile: MidProfile,
    /// What base looks like
    #[arg(long, value_name = "PROFILE", value_enum, default_value_t = Recipe::default().base_profile)]
    base_profile: BaseProfile,
    /// Sigma of the gaussian profile, in source pixels
    #[arg(long, value_name = "PIXELS", default_value_t = Recipe::default().base_sigma,
          value_parser = value_parser!(u32).range(1..=200))]
    base_sigma: u32,
    /// The H.264 encoder's GStreamer element, or auto for the best that works
    #[arg(long, value_name = "ELEMENT", default_value = "auto", value_parser = EncoderName::read)]
    encoder: EncoderName,
    /// Take the fingerprint too, as the daemon does, and put it in the JSON report
    #[arg(long, conflicts_with = "segment")]
    fingerprint: bool,
    /// Treat FILE as an HLS segment: its layers keep its container and timestamps
    #[arg(long)]
    segment: bool,
    /// The init segment, if the segment is fragmented MP4
    #[arg(long, value_name = "FILE", requires = "segment")]
    init: Option<PathBuf>,
    /// A segment that comes before, for one that does not begin with a key frame; repeat it, nearest first
    #[arg(long, value_name = "FILE", requires = "segment")]
    after: Vec<PathBuf>,
    /// Find no shots, key frames or faces, which takes a little less CPU
    #[arg(long)]
    no_analysis: bool,
    /// Also write the summary of shots, key frames and faces, to this file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["segment", "no_analysis"])]
    summary: Option<PathBuf>,
    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(Debug, clap::Args)]
pub struct LimitArgs {
    /// Give up after this long
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = humantime::parse_duration)]
    deadline: Duration,
    /// Give up if the worker needs more memory than this
    #[arg(long, value_name = "SIZE", default_value = "2GiB")]
    memory: ByteSize,
}

impl From<&LimitArgs> for JobLimits {
    fn from(given: &LimitArgs) -> JobLimits {
        JobLimits { deadline: given.deadline, memory: given.memory.as_u64() }
    }
}

pub async fn run(args: LayersArgs) -> anyhow::Result<()> {
    let media = whole(&args.file)?;
    let init = args.init.as_deref().map(whole).transpose()?;
    let earlier = args.after.iter().map(|path| whole(path)).collect::<Result<_, _>>()?;
    let source_bytes = media.len;
    fs::create_dir_all(&args.out).with_context(|| format!("cannot create {}", args.out.display()))?;
    clear_old_layers(&args)?;

    // The layers move into place only once the whole job has succeeded.
    let staging = tempfile::Builder::new()
        .prefix(".vedge-")
        .tempdir_in(&args.out)
        .with_context(|| format!("cannot write in {}", args.out.display()))?;
    let job = LayerJob {
        source: if args.segment {
            JobSource::Segment(SegmentSource { init, media, earlier, has_more_earlier: false })
        } else {
            JobSource::File(media)
        },
        recipe: Recipe {
            mid_height: args.mid_height,
            base_height: args.base_height,
            screen_height: args.screen_height,
            mid_profile: args.mid_profile,
            base_profile: args.base_profile,
            base_sigma: args.base_sigma,
            fingerprint: args.fingerprint,
            encoder: args.encoder.clone(),
            analyze: !args.no_analysis,
        },
        out: staging.path().to_owned(),
    };
    let mut report = tokio::select! {
        biased;
        signal = interrupted() => bail!("interrupted by {}", signal?),
        report = media::make_layers(&job, JobLimits::from(&args.limits), Pause::never()) => {
            report.with_context(|| format!("no layers for {}", args.file.display()))?
        }
    };
    for made in &mut report.made {
        let path = args.out.join(made.path.file_name().unwrap_or_default());
        fs::rename(&made.path, &path).with_context(|| format!("cannot write {}", path.display()))?;
        made.path = path;
    }
    if let Some((made, path)) = report.summary.take().zip(args.summary) {
        fs::copy(made, &path).with_context(|| format!("cannot write {}", path.display()))?;
        report.summary = Some(path);
    }
    print(&report, source_bytes, args.json)
}

pub async fn interrupted() -> io::Result<&'static str> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        _ = interrupt.recv() => Ok("SIGINT"),
        _ = terminate.recv() => Ok("SIGTERM"),
    }
}

pub fn whole(path: &Path) -> anyhow::Result<Extent> {
    let metadata = fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(metadata.is_file(), "{} is not a file", path.display());
    Ok(Extent { path: path.to_owned(), offset: 0, len: metadata.len() })
}

/// An earlier run's layers must not pass for this one's, whatever becomes of this one.
fn clear_old_layers(args: &LayersArgs) -> anyhow::Result<()> {
    let identity = |path: &Path| fs::metadata(path).ok().map(|found| (found.dev(), found.ino()));
    let extensions: &[&str] = if args.segment { &["mp4", "ts"] } else { &["mp4"] };
    let named = |extension| Layer::DERIVED.map(|layer| args.out.join(format!("{layer}.{extension}")));
    let paths: Vec<_> = extensions.iter().flat_map(named).collect();
    for input in std::iter::once(&args.file).chain(&args.init).chain(&args.after) {
        ensure!(
            args.summary.as_deref().and_then(identity) != identity(input),
            "the summary would overwrite the input {}",
            input.display()
        );
        ensure!(
            paths.iter().all(|path| identity(path) != identity(input)),
            "a layer would overwrite the input {}: choose another --out",
            input.display()
        );
    }
    for path in paths {
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(error).with_context(|| format!("cannot replace {}", path.display()));
            }
            _ => {}
        }
    }
    Ok(())
}

fn print(report: &LayerReport, source_bytes: u64, json: bool) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(report)?)?);
    }
    for made in &report.made {
        let percent = 100.0 * made.bytes as f64 / source_bytes as f64;
        let (size, path) = (ByteSize(made.bytes), made.path.display());
        writeln!(
            out,
            "{:4}  {}x{}  {size}  {percent:.1}% of the source  {path}",
            made.layer, made.width, made.height
        )?;
    }
    for (element, reason) in &report.rejected {
        writeln!(out, "{element} was not used: {reason}")?;
    }
    for left_out in &report.left_out {
        writeln!(out, "{:4}  left out: {}", left_out.layer, left_out.reason)?;
    }
    Ok(())
}
