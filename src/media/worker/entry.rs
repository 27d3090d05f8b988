//! The worker process: read one order, carry it out, answer and exit.

use std::process::ExitCode;
use std::time::Duration;
use std::{io, thread};

use bytesize::ByteSize;

use super::channel::{take_progress, tell};
use super::jobs::live::run_live;
use super::jobs::{compare, demo, examine, file, library, segment, summarize};
use super::limits;
use super::selection::ElementSelector;
use super::verify::verify_stored;
use crate::media::protocol::{
    Failure, JobSource, LayerJob, LayerReport, SegmentSource, Task, WorkerMessage, WorkerRequest,
};

/// How often memory is checked and progress is told.
const PULSE: Duration = Duration::from_millis(200);

/// The hidden `worker` command. Call it before starting any thread: threads inherit its priority.
pub fn worker_main() -> ExitCode {
    let mut line = String::new();
    let order =
        io::stdin().read_line(&mut line).ok().and_then(|_| serde_json::from_str::<WorkerRequest>(&line).ok());
    let Some(WorkerRequest { task, memory, history }) = order else {
        eprintln!("vedge: `worker` is started by vedge itself; use `vedge layers`");
        return ExitCode::from(2);
    };
    let selector = ElementSelector::new(history);
    let is_live = matches!(task, Task::Live { .. });
    let ready = prepare(memory, is_live);
    match task {
        Task::Live { len } => run_live(len, ready),
        Task::Layers(job) => tell(WorkerMessage::Done(ready.and_then(|()| make_layers(&job, selector)))),
        Task::Analyze { source, out } => {
            tell(WorkerMessage::Done(ready.and_then(|()| summarize::analyze(&source, &out))));
        }
        Task::Compare(files) => tell(WorkerMessage::Done(ready.and_then(|()| compare::compare(&files)))),
        Task::Verify { source, layers } => {
            tell(WorkerMessage::Done(ready.and_then(|()| verify_stored(source.as_ref(), &layers))));
        }
        Task::Library(step) => {
            tell(WorkerMessage::Done(ready.and_then(|()| library::carry_out(step, selector))))
        }
        Task::DemoClips(dir) => {
            tell(WorkerMessage::Done(ready.and_then(|()| demo::make_clips(&dir, selector))))
        }
        Task::Examine { recipe, dir } => {
            tell(WorkerMessage::Done(ready.and_then(|()| examine::examine(&recipe, selector, &dir))));
        }
    }
    ExitCode::SUCCESS
}

fn make_layers(
    LayerJob { source, recipe, out }: &LayerJob,
    mut selector: ElementSelector,
) -> Result<LayerReport, Failure> {
    // Segments that share an init segment need one encoder for them all, and hardware comes and goes.
    selector.software_only |= matches!(source, JobSource::Segment(SegmentSource { init: Some(_), .. }));
    let selection = selector.choose(&recipe.encoder, out)?;
    let report = match source {
        JobSource::File(extent) => file::make_layers(extent, recipe, &selection, out),
        JobSource::Segment(source) => segment::make_layers(source, recipe, &selection, out),
    };
    Ok(LayerReport { elements: selection, rejected: selector.rejected(), ..report? })
}

fn prepare(memory: u64, is_live: bool) -> Result<(), Failure> {
    limits::yield_to_others(is_live);
    limits::limit_allocation(memory);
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
    limits::exit_now();
}

fn pulse(memory: u64) {
    loop {
        if limits::memory_in_use().is_some_and(|used| used > memory) {
            let reason = format!("the media worker needs more than its {} of memory", ByteSize(memory));
            tell::<()>(WorkerMessage::Done(Err(Failure::Worker(reason))));
            limits::exit_now();
        }
        if take_progress() {
            tell::<()>(WorkerMessage::Progress);
        }
        thread::sleep(PULSE);
    }
}
