//! The worker process: read one order, carry it out, answer and exit.

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Serialize;

use super::job::{Failure, Job, Report, Segment, Source};
use super::kit::Brief;
use super::protocol::{Message, Order, Task};
use super::{compare, demo, examine, file, restraint, segment, summarize};

/// How often memory is checked and progress is told.
const PULSE: Duration = Duration::from_millis(200);

static PROGRESSED: AtomicBool = AtomicBool::new(false);

/// Notes that the job is moving, which keeps the daemon from ending it as hung.
pub(super) fn progress() {
    PROGRESSED.store(true, Ordering::Relaxed);
}

/// The hidden `worker` command. Call it before starting any thread: threads inherit its priority.
pub fn worker_main() -> ExitCode {
    let mut line = String::new();
    let order = io::stdin().read_line(&mut line).ok().and_then(|_| serde_json::from_str::<Order>(&line).ok());
    let Some(Order { task, memory, brief }) = order else {
        eprintln!("vedge: `worker` is started by vedge itself; use `vedge layers`");
        return ExitCode::from(2);
    };
    let is_live = matches!(task, Task::Live { .. });
    let ready = prepare(memory, is_live);
    match task {
        Task::Live { len } => super::live::run(len, ready),
        Task::Layers(job) => tell(Message::Done(ready.and_then(|()| make_layers(&job, brief)))),
        Task::Analyze { source, out } => {
            tell(Message::Done(ready.and_then(|()| summarize::analyze(&source, &out))));
        }
        Task::Compare(files) => tell(Message::Done(ready.and_then(|()| compare::compare(&files)))),
        Task::Verify { source, layers } => {
            tell(Message::Done(ready.and_then(|()| super::verify::verify_stored(source.as_ref(), &layers))));
        }
        Task::Library(step) => tell(Message::Done(ready.and_then(|()| step.carry_out(brief)))),
        Task::DemoClips(dir) => tell(Message::Done(ready.and_then(|()| demo::make_clips(&dir, brief)))),
        Task::Examine { recipe, dir } => {
            tell(Message::Done(ready.and_then(|()| examine::examine(&recipe, brief, &dir))));
        }
    }
    ExitCode::SUCCESS
}

fn make_layers(Job { source, recipe, out }: &Job, mut brief: Brief) -> Result<Report, Failure> {
    // Segments that share an init segment need one encoder for them all, and hardware comes and goes.
    brief.software_only |= matches!(source, Source::Segment(Segment { init: Some(_), .. }));
    let kit = brief.choose(&recipe.encoder, out)?;
    let report = match source {
        Source::File(extent) => file::make_layers(extent, recipe, &kit, out),
        Source::Segment(source) => segment::make_layers(source, recipe, &kit, out),
    };
    Ok(Report { elements: kit, rejected: brief.rejected(), ..report? })
}

fn prepare(memory: u64, is_live: bool) -> Result<(), Failure> {
    restraint::yield_to_others(is_live);
    restraint::limit_allocation(memory);
    if !is_live {
        thread::Builder::new().spawn(exit_with_parent)?;
    }
    thread::Builder::new().spawn(move || pulse(memory))?;
    gstreamer::init().map_err(|error| Failure::Worker(format!("cannot start GStreamer: {error}")))
}

/// The kernel closes the daemon's end of stdin however the daemon ends. A parent-death signal would
/// follow the thread that spawned us instead, and that one is from a pool.
fn exit_with_parent() {
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    restraint::exit_now();
}

fn pulse(memory: u64) {
    loop {
        if restraint::memory_in_use().is_some_and(|used| used > memory) {
            let reason = format!("the media worker needs more than its {} of memory", ByteSize(memory));
            tell::<()>(Message::Done(Err(Failure::Worker(reason))));
            restraint::exit_now();
        }
        if PROGRESSED.swap(false, Ordering::Relaxed) {
            tell::<()>(Message::Progress);
        }
        thread::sleep(PULSE);
    }
}

pub(super) fn tell<T: Serialize>(message: Message<T>) {
    if let Ok(line) = serde_json::to_string(&message) {
        // The first newline ends anything a library left unfinished. Writing fails only once the
        // daemon is gone, and then so are we.
        let _ = writeln!(io::stdout().lock(), "\n{line}");
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Failure::Worker(format!("the media worker cannot read or write: {error}"))
    }
}
