//! `vedge compare`: may one file stand in for the other?

use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use super::layers::whole;
use super::output::Json;
use crate::analysis::fingerprint::{BetterCopy, Difference, Fingerprint, Quality, VideoFormat};
use crate::media::{self, Comparison, JobLimits, Pause};

const LIMITS: JobLimits = JobLimits { deadline: Duration::from_secs(24 * 3600), memory: 3 << 30 };

#[derive(clap::Args)]
pub struct CompareArgs {
    /// A video
    a: PathBuf,
    /// The video to compare it with
    b: PathBuf,
    #[command(flatten)]
    json: Json,
}

#[derive(Serialize)]
struct CompareReport {
    same: bool,
    reason: String,
    differences: Vec<Difference>,
    /// Whether a node that holds one would think of comparing the other with it.
    candidate: bool,
    /// The better of two that are the same.
    keep: Option<String>,
    keep_reason: Option<String>,
    /// Whether the better one plays wherever the other does.
    plays_alike: Option<bool>,
    files: [Described; 2],
}

#[derive(Serialize)]
struct Described {
    path: String,
    seconds: f32,
    #[serde(flatten)]
    format: VideoFormat,
    #[serde(flatten)]
    quality: Option<Quality>,
}

/// Exits as `cmp` does: 0 for the same, 1 for different, 2 for trouble.
pub fn run(args: CompareArgs) -> ExitCode {
    let mut same = false;
    let outcome = super::block_on(async {
        let verdict = judge([&args.a, &args.b]).await?;
        same = verdict.same;
        args.json.report(&verdict, &verdict)
    });
    match outcome {
        Ok(()) => ExitCode::from(u8::from(!same)),
        Err(error) => {
            eprintln!("vedge: {error:#}");
            ExitCode::from(2)
        }
    }
}

async fn judge(paths: [&Path; 2]) -> Result<CompareReport> {
    let files = [whole(paths[0])?, whole(paths[1])?];
    let Comparison { fingerprints: [a, b], mut differences } =
        media::compare_files(&files, LIMITS, Pause::never()).await?;
    let reason = if files[0].len == files[1].len && hash(paths[0])? == hash(paths[1])? {
        differences.clear();
        "the files have the same bytes".to_owned()
    } else if differences.is_empty() {
        let sound = if a.sound.is_some() { "so does the sound" } else { "both are silent" };
        format!("the pictures agree in every region for all {:.1} s, and {sound}", a.video.seconds)
    } else {
        differences.iter().map(Difference::to_string).collect::<Vec<_>>().join("; ")
    };
    let choice = BetterCopy::between(&a, &b).filter(|_| differences.is_empty());
    let describe = |path: &Path, print: &Fingerprint| Described {
        path: path.display().to_string(),
        seconds: print.video.seconds,
        format: print.format.clone(),
        quality: print.quality,
    };
    let formats = [&a.format, &b.format];
    Ok(CompareReport {
        same: differences.is_empty(),
        reason,
        differences,
        candidate: a.is_candidate(&b),
        keep: choice.map(|choice| paths[choice.keeper].display().to_string()),
        keep_reason: choice.map(|choice| choice.merit.to_string()),
        plays_alike: choice.map(|choice| formats[choice.keeper].plays_wherever(formats[1 - choice.keeper])),
        files: [describe(paths[0], &a), describe(paths[1], &b)],
    })
}

fn hash(path: &Path) -> Result<blake3::Hash> {
    let hash = File::open(path).and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
    hash.with_context(|| format!("cannot read {}", path.display()))
}

impl fmt::Display for CompareReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", if self.same { "same" } else { "different" }, self.reason)?;
        for Described { path, seconds, format, quality } in &self.files {
            write!(f, "\n  {path}: {seconds:.1} s, {format}")?;
            quality.iter().try_for_each(|quality| write!(f, ", detail {:.1}", quality.detail))?;
        }
        if let Some((keep, reason)) = self.keep.as_ref().zip(self.keep_reason.as_ref()) {
            write!(f, "\nkeep {keep}: {reason}")?;
        }
        if self.plays_alike == Some(false) {
            write!(f, "\nit may not play wherever the other does, so only its layers would stand in")?;
        }
        Ok(())
    }
}
