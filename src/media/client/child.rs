//! One worker process, from the daemon's side: start it, listen to it, pause it and end it.

use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use humantime::format_duration;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::media::protocol::{ElementSelection, Failure, ProbeVerdict, WorkerMessage, WorkerRequest};
use crate::system::run_blocking;

/// A worker that handles no frame for this long has hung. It leaves time for GStreamer's first scan
/// of its plugins, at the lowest priority on a busy board.
const STALL: Duration = Duration::from_secs(180);
/// The same during a probe, when the scan is over and a viewer may be waiting.
const PROBE_STALL: Duration = Duration::from_secs(30);
/// How much of a dead worker's stderr is kept to explain its death.
const LAST_WORDS: usize = 400;

/// Holds a job still while it says so. That time counts toward no limit.
#[derive(Clone)]
pub struct Pause(watch::Receiver<bool>);

impl Pause {
    /// The job goes on for good once the sender is dropped.
    pub fn new(paused: watch::Receiver<bool>) -> Pause {
        Pause(paused)
    }

    pub fn never() -> Pause {
        Pause::new(watch::channel(false).1)
    }

    async fn begins(&mut self) {
        if self.0.wait_for(|paused| *paused).await.is_err() || self.0.has_changed().is_err() {
            std::future::pending().await
        }
    }

    async fn ends(&mut self) {
        // A pause also ends when its sender is dropped.
        let _ = self.0.wait_for(|paused| !paused).await;
    }
}

/// A job's running time, over all the workers that it takes.
pub struct JobTimer {
    deadline: Duration,
    spent: Duration,
    pause: Pause,
}

impl JobTimer {
    pub fn new(deadline: Duration, pause: Pause) -> JobTimer {
        JobTimer { deadline, spent: Duration::ZERO, pause }
    }

    pub fn is_up(&self) -> bool {
        self.spent >= self.deadline
    }

    /// `None` if `event` does not come within `timeout` and the deadline.
    async fn wait<T>(
        &mut self,
        worker: Option<Pid>,
        timeout: Duration,
        event: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut event, end) = (std::pin::pin!(event), self.deadline.min(self.spent + timeout));
        // It fails only if the worker has ended, which `event` then shows.
        let signal = |signal| _ = worker.map(|worker| kill(worker, signal));
        while self.spent < end {
            let began = Instant::now();
            let (happened, paused) = tokio::select! {
                biased;
                () = self.pause.begins() => (None, true),
                happened = &mut event => (Some(happened), false),
                () = sleep(end - self.spent) => (None, false),
            };
            self.spent += began.elapsed();
            if happened.is_some() {
                return happened;
            }
            if paused {
                signal(Signal::SIGSTOP);
                self.pause.ends().await;
                signal(Signal::SIGCONT);
            }
        }
        None
    }
}

/// What a worker has said besides its answer.
#[derive(Default)]
pub struct WorkerEvents {
    pub verdicts: Vec<(String, ProbeVerdict)>,
    /// The hardware whose probe it did not finish.
    pub trying: Option<String>,
    pub selection: Option<ElementSelection>,
}

/// Dropping the future kills the worker.
pub async fn run<T: DeserializeOwned>(
    order: &WorkerRequest,
    timer: &mut JobTimer,
    news: &mut WorkerEvents,
) -> Result<T, Failure> {
    let mut order = serde_json::to_vec(order)
        .map_err(|error| Failure::Worker(format!("cannot describe the job: {error}")))?;
    order.push(b'\n');
    let mut child = spawn(None).await?;
    let outcome = converse(&mut child, &order, timer, news).await;
    // Reaped before the caller cleans up after it. Killing fails only if it has ended already.
    let _ = child.kill().await;
    outcome
}

/// With a `line`, that is its standard input, and it has no other way out.
pub async fn spawn(line: Option<Stdio>) -> Result<Child, Failure> {
    // Under an emulator, the kernel cannot run this program by itself.
    let other = std::env::var_os("VEDGE_WORKER").filter(|program| !program.is_empty());
    let program = other.unwrap_or("/proc/self/exe".into());
    let mut command = Command::new(&program);
    command.arg0("vedge").arg("worker").kill_on_drop(true);
    // A terminal's Ctrl-C is for the parent, which decides what becomes of the job.
    command.process_group(0);
    // Frames and encoders come and go. Left to itself, glibc hands each one back to the kernel.
    command.env("MALLOC_MMAP_THRESHOLD_", "16777216").env("MALLOC_TRIM_THRESHOLD_", "268435456");
    command.env("MALLOC_ARENA_MAX", "1");
    match line {
        Some(line) => command.stdin(line).stdout(Stdio::null()).stderr(Stdio::null()),
        None => command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()),
    };
    // Spawning waits for exec, which may wait for the disk.
    let spawned = run_blocking(move || command.spawn()).await;
    spawned.map_err(|error| {
        Failure::Worker(format!("cannot start the media worker {}: {error}", program.display()))
    })
}

async fn converse<T: DeserializeOwned>(
    child: &mut Child,
    order: &[u8],
    timer: &mut JobTimer,
    news: &mut WorkerEvents,
) -> Result<T, Failure> {
    let (Some(mut stdin), Some(stdout), Some(stderr)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        return Err(Failure::Worker("the media worker has no pipes".into()));
    };
    // If this fails the worker is dead, and its exit status says more than the broken pipe.
    let _ = stdin.write_all(order).await;

    let worker = child.id().map(|id| Pid::from_raw(id.cast_signed()));
    let mut last_words = Vec::new();
    let answer = {
        let mut answer = std::pin::pin!(listen(stdout, worker, timer, news));
        tokio::select! {
            biased;
            () = keep_tail(stderr, &mut last_words) => answer.await,
            answer = &mut answer => answer,
        }
    };
    match answer {
        Some(outcome) => outcome,
        None => match timer.wait(None, STALL, child.wait()).await {
            Some(status) => Err(death(status, &last_words)),
            None => Err(Failure::Worker("the media worker fell silent".into())),
        },
    }
}

/// `None` if the worker went away without an answer.
async fn listen<T: DeserializeOwned>(
    stdout: impl AsyncRead + Unpin,
    worker: Option<Pid>,
    timer: &mut JobTimer,
    news: &mut WorkerEvents,
) -> Option<Result<T, Failure>> {
    let mut lines = BufReader::new(stdout).split(b'\n');
    loop {
        let timeout = if news.trying.is_some() { PROBE_STALL } else { STALL };
        let Some(line) = timer.wait(worker, timeout, lines.next_segment()).await else {
            return Some(Err(Failure::Worker(match timer.is_up() {
                true => {
                    format!("the media worker missed its deadline of {}", format_duration(timer.deadline))
                }
                false => format!("the media worker made no progress for {}", format_duration(timeout)),
            })));
        };
        match serde_json::from_slice(&line.ok()??) {
            Ok(WorkerMessage::Done(outcome)) => return Some(outcome),
            Ok(WorkerMessage::Trying(element)) => news.trying = Some(element),
            Ok(WorkerMessage::Tried(element, verdict)) => {
                news.trying = None;
                news.verdicts.push((element, verdict));
            }
            Ok(WorkerMessage::Chose(selection)) => news.selection = Some(selection),
            // Codec libraries print lines of their own.
            Ok(WorkerMessage::Progress) | Err(_) => {}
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

#[cfg(test)]
mod tests {
    use super::*;

    const MOMENT: Duration = Duration::from_millis(50);

    async fn await_stopped(worker: Pid, stopped: bool) {
        let path = format!("/proc/{worker}/stat");
        while std::fs::read_to_string(&path).unwrap().contains(") T ") != stopped {
            sleep(Duration::from_millis(1)).await;
        }
    }

    #[tokio::test]
    async fn a_paused_worker_is_stopped_and_its_time_does_not_count() {
        let child = Command::new("cat").stdin(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let worker = Pid::from_raw(child.id().unwrap().cast_signed());
        let (paused, pause) = watch::channel(true);
        let mut timer = JobTimer::new(Duration::from_secs(600), Pause::new(pause));
        let began = Instant::now();
        let operator = async {
            await_stopped(worker, true).await;
            sleep(MOMENT).await;
            paused.send_replace(false);
        };
        let (resumed, ()) =
            tokio::join!(timer.wait(Some(worker), STALL, await_stopped(worker, false)), operator);
        assert!(resumed.is_some() && timer.spent + MOMENT <= began.elapsed());
    }

    #[tokio::test]
    async fn the_limits_hold_again_once_a_pause_is_abandoned() {
        for (deadline, timeout) in [(STALL, MOMENT), (MOMENT, STALL)] {
            let mut timer = JobTimer::new(deadline, Pause::new(watch::channel(true).1));
            assert!(timer.wait(None, timeout, std::future::pending::<()>()).await.is_none());
            assert_eq!(timer.is_up(), deadline == MOMENT);
        }
    }
}
