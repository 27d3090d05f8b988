//! `vedge analyze`: a video's shots, key frames and faces, by the daemon's own code path.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::layers::{LimitArgs, interrupted, whole};
use super::output::{Json, say};
use crate::analysis::summary::{Summary, Transition};
use crate::media::{self, JobLimits, Pause};

#[derive(clap::Args)]
pub struct AnalyzeArgs {
    /// The videos
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Write each summary beside its video, as FILE.summary, for edges to fetch from this origin
    #[arg(long)]
    sidecar: bool,
    /// Write the key frames' JPEGs into this folder, as NAME-FRAME.jpg; created if missing
    #[arg(long, value_name = "DIR")]
    key_frames: Option<PathBuf>,
    #[command(flatten)]
    limits: LimitArgs,
    #[command(flatten)]
    json: Json,
}

pub async fn run(args: AnalyzeArgs) -> Result<()> {
    tokio::select! {
        biased;
        signal = interrupted() => bail!("interrupted by {}", signal?),
        outcome = analyze_all(&args) => outcome,
    }
}

/// One bad file does not stop the rest.
async fn analyze_all(args: &AnalyzeArgs) -> Result<()> {
    let mut failed = 0;
    for file in &args.files {
        match analyze(file, args).await.with_context(|| format!("cannot analyze {}", file.display())) {
            Ok(summary) if args.json.json => say(as_json(file, &summary)?)?,
            Ok(summary) => say(as_text(file, &summary)?)?,
            Err(error) if args.files.len() == 1 => return Err(error),
            Err(error) => {
                eprintln!("vedge: {error:#}");
                failed += 1;
            }
        }
    }
    ensure!(failed == 0, "{failed} of {} files could not be analyzed", args.files.len());
    Ok(())
}

async fn analyze(file: &Path, args: &AnalyzeArgs) -> Result<Summary> {
    let source = whole(file)?;
    // A sidecar is moved into place whole, so it is made on the same file system.
    let folder =
        if args.sidecar { std::path::absolute(file)?.with_file_name("") } else { std::env::temp_dir() };
    let staging = tempfile::Builder::new()
        .prefix(".vedge-")
        .tempdir_in(&folder)
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    let made = media::analyze(&source, staging.path(), JobLimits::from(&args.limits), Pause::never()).await?;
    let bytes = fs::read(&made)?;
    let (summary, jpegs) = Summary::parse(&bytes).context("its timestamps make no sense")?;
    if let Some(folder) = &args.key_frames {
        write_key_frames(file, &summary, jpegs, folder)
            .with_context(|| format!("cannot write in {}", folder.display()))?;
    }
    if args.sidecar {
        let sidecar = file.with_added_extension("summary");
        fs::rename(made, &sidecar).with_context(|| format!("cannot write {}", sidecar.display()))?;
    }
    Ok(summary)
}

fn write_key_frames(video: &Path, summary: &Summary, jpegs: &[u8], folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    for key in &summary.key_frames {
        let jpeg =
            jpegs.get(key.jpeg.start as usize..key.jpeg.end as usize).context("a key frame is missing")?;
        let name = format!("{}-{:06}.jpg", video.file_name().unwrap_or_default().display(), key.frame);
        fs::write(folder.join(name), jpeg)?;
    }
    Ok(())
}

/// One line.
fn as_json(file: &Path, summary: &Summary) -> serde_json::Result<String> {
    #[derive(serde::Serialize)]
    struct Named<'a> {
        file: String,
        #[serde(flatten)]
        summary: &'a Summary,
    }
    serde_json::to_string(&Named { file: file.display().to_string(), summary })
}

fn as_text(file: &Path, summary: &Summary) -> Result<String> {
    let Summary { width, height, duration, frames, shots, key_frames, faces, .. } = summary;
    let mut text = format!("{}: {width}x{height}, {duration:.2} s, {frames} frames\n", file.display());
    write!(
        text,
        "{:>5} {:>9} {:>15}  {:7}  {:>5}  KEY FRAMES",
        "SHOT", "START", "FRAMES", "BEGINS", "FACES"
    )?;
    for (number, shot) in shots.iter().enumerate() {
        let span = format!("{}-{}", shot.first_frame, shot.last_frame);
        let begins = if shot.begins == Transition::Cut { "cut" } else { "gradual" };
        let faces =
            faces.iter().filter(|face| (shot.first_frame..=shot.last_frame).contains(&face.frame)).count();
        let keys: Vec<_> =
            key_frames.iter().filter(|key| key.shot == number).map(|key| key.frame.to_string()).collect();
        write!(
            text,
            "\n{number:>5} {:>9.2} {span:>15}  {begins:7}  {faces:>5}  {}",
            shot.start,
            keys.join(" ")
        )?;
    }
    Ok(text)
}
