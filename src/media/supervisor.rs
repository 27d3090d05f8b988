//! The daemon's side of a job: start a worker, watch it, and end it.

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use super::protocol::{Message, Order, Task};
use super::{Failure, Job, Limits, Report};

/// A worker that handles no frame for this long has hung. It leaves time for GStreamer's first scan
/// of its plugins, at the lowest priority on a busy board.
const STALL: Duration = Duration::from_secs(180);
/// How much of a dead worker's stderr is kept to explain its death.
const LAST_WORDS: usize = 400;
const DEMO_LIMITS: Limits = Limits { deadline: Duration::from_secs(900), memory: 512 << 20 };

/// Makes a job's layers in a worker process. Dropping the future kills the worker.
pub async fn make_layers(job: &Job, limits: Limits) -> Result<Report, Failure> {
    run(Task::Layers(job.clone()), limits).await
}

/// Generates those demo clips that `dir` lacks, and returns the paths of all of them.
pub async fn make_demo_clips(dir: &Path) -> Result<Vec<PathBuf>, Failure> {
    run(Task::DemoClips(dir.to_owned()), DEMO_LIMITS).await
}

async fn run<T: DeserializeOwned>(task: Task, limits: Limits) -> Result<T, Failure> {
    let mut order = serde_json::to_vec(&Order { task, memory: limits.memory })
        .map_err(|error| Failure::Worker(format!("cannot describe the job: {error}")))?;
    order.push(b'\n');
    let mut child =
        spawn().await.map_err(|error| Failure::Worker(format!("cannot start the media worker: {error}")))?;
    let outcome = timeout(limits.deadline, converse(&mut child, &order)).await.unwrap_or_else(|_| {
        let deadline = humantime::format_duration(limits.deadline);
        Err(Failure::Worker(format!("the media worker missed its deadline of {deadline}")))
    });
    // Reaped before the caller cleans up after it. Killing fails only if it has ended already.
    let _ = child.kill().await;
    outcome
}

async fn spawn() -> std::io::Result<Child> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("vedge").arg("worker").kill_on_drop(true);
    // A terminal's Ctrl-C is for the parent, which decides what becomes of the job.
    command.process_group(0);
    // Frames and encoders come and go. Left to itself, glibc hands each one back to the kernel.
    command.env("MALLOC_MMAP_THRESHOLD_", "16777216").env("MALLOC_TRIM_THRESHOLD_", "268435456");
    command.env("MALLOC_ARENA_MAX", "1");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    // Spawning waits for exec, which may wait for the disk.
    tokio::task::spawn_blocking(move || command.spawn()).await?
}

async fn converse<T: DeserializeOwned>(child: &mut Child, order: &[u8]) -> Result<T, Failure> {
    let (Some(mut stdin), Some(stdout), Some(stderr)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        return Err(Failure::Worker("the media worker has no pipes".into()));
    };
    // If this fails the worker is dead, and its exit status says more than the broken pipe.
    let _ = stdin.write_all(order).await;

    let mut last_words = Vec::new();
    let answer = {
        let mut answer = std::pin::pin!(listen(stdout));
        tokio::select! {
            biased;
            () = keep_tail(stderr, &mut last_words) => answer.await,
            answer = &mut answer => answer,
        }
    };
    match answer {
        Some(outcome) => outcome,
        None => Err(death(child.wait().await, &last_words)),
    }
}

/// `None` if the worker went away without an answer.
async fn listen<T: DeserializeOwned>(stdout: impl AsyncRead + Unpin) -> Option<Result<T, Failure>> {
    let mut lines = BufReader::new(stdout).split(b'\n');
    loop {
        let Ok(line) = timeout(STALL, lines.next_segment()).await else {
            let stall = humantime::format_duration(STALL);
            return Some(Err(Failure::Worker(format!("the media worker made no progress for {stall}"))));
        };
        // Codec libraries print lines of their own.
        if let Ok(Message::Done(outcome)) = serde_json::from_slice(&line.ok()??) {
            return Some(outcome);
        }
    }
}

async fn keep_tail(mut stream: impl AsyncRead + Unpin, tail: &mut Vec<u8>) {
    let mut chunk = [0; 1024];
    while let Ok(len @ 1..) = stream.read(&mut chunk).await {
        tail.extend_from_slice(&chunk[..len]);
        tail.drain(..tail.len().saturating_sub(LAST_WORDS));
    }
}

fn death(status: std::io::Result<ExitStatus>, last_words: &[u8]) -> Failure {
    let how = match status {
        Ok(status) => match status.signal().and_then(|number| Signal::try_from(number).ok()) {
            Some(signal) => format!("was killed by {signal}"),
            None => format!("ended without an answer ({status})"),
        },
        Err(error) => format!("was lost ({error})"),
    };
    let words = String::from_utf8_lossy(last_words).split_whitespace().collect::<Vec<_>>().join(" ");
    let colon = if words.is_empty() { "" } else { ": " };
    Failure::Worker(format!("the media worker {how}{colon}{words}"))
}
