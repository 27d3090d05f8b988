//! The daemon's side of a live encode.

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio::process::Child;
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};

use super::child;
use crate::media::protocol::{
    EncodeGrant, Failure, FromLiveWorker, LiveSpec, SourceInfo, Task, ToLiveWorker, WorkerRequest, framed,
};

/// A worker that says nothing for this long has hung.
const SILENCE: Duration = Duration::from_secs(60);
/// The most that the worker may ask for at once.
const LARGEST_READ: u64 = 1 << 20;

/// The source's bytes.
pub trait Supplier: Send {
    fn read(&mut self, span: Range<u64>) -> impl Future<Output = io::Result<Vec<u8>>> + Send;
}

/// Dropping it kills the worker.
pub struct LiveSession<S> {
    _worker: Child,
    wire: FramedRead<UnixStream, LengthDelimitedCodec>,
    supplier: S,
}

#[derive(Default)]
pub struct LiveStep {
    pub bytes: Vec<u8>,
    /// Seconds from the start, unless the stream has ended.
    pub reached: Option<f64>,
    /// All that the worker has used so far.
    pub cpu_seconds: f64,
    facts: Option<SourceInfo>,
}

impl<S: Supplier> LiveSession<S> {
    /// Starts a worker on a source of `len` bytes.
    pub async fn open(supplier: S, len: u64, memory: u64) -> Result<(LiveSession<S>, SourceInfo), Failure> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let _worker = child::spawn(Some(OwnedFd::from(theirs).into())).await?;
        let mut wire = FramedRead::new(UnixStream::from_std(ours)?, LengthDelimitedCodec::new());
        let order = WorkerRequest { task: Task::Live { len }, memory, history: Default::default() };
        wire.get_mut()
            .write_all((serde_json::to_string(&order).map_err(io::Error::from)? + "\n").as_bytes())
            .await?;
        let mut live = LiveSession { _worker, wire, supplier };
        let facts = live
            .listen()
            .await?
            .facts
            .ok_or_else(|| Failure::Worker("the media worker spoke out of turn".into()))?;
        Ok((live, facts))
    }

    pub async fn start(&mut self, spec: LiveSpec) -> Result<(), Failure> {
        self.tell(ToLiveWorker::Start(spec)).await
    }

    /// Encodes up to `until` seconds from the start. The last moments of that come with the next step.
    pub async fn step(&mut self, until: f64, bit_rate: f64) -> Result<LiveStep, Failure> {
        // One that has ended since its last step cannot be told, but has still to be heard.
        let _ = self.tell(ToLiveWorker::Go(EncodeGrant { until, bit_rate })).await;
        self.listen().await
    }

    async fn tell(&mut self, told: ToLiveWorker<'_>) -> Result<(), Failure> {
        Ok(self.wire.get_mut().write_all(&framed(&told)?).await?)
    }

    /// Until the worker waits for word.
    async fn listen(&mut self) -> Result<LiveStep, Failure> {
        let mut step = LiveStep::default();
        loop {
            let heard = tokio::time::timeout(SILENCE, self.wire.try_next()).await;
            let frame = heard.map_err(|_| Failure::Worker("the media worker has hung".into()))??;
            let frame = frame.ok_or_else(|| Failure::Worker("the media worker has died".into()))?;
            match postcard::from_bytes(&frame).map_err(io::Error::other)? {
                FromLiveWorker::Read(span) => {
                    let span = span.start..span.end.min(span.start.saturating_add(LARGEST_READ));
                    let bytes = self.supplier.read(span).await?;
                    let _ = self.tell(ToLiveWorker::Data(&bytes)).await;
                }
                FromLiveWorker::Output(bytes) => step.bytes.extend_from_slice(bytes),
                FromLiveWorker::Opened(facts) => return Ok(LiveStep { facts: Some(facts), ..step }),
                FromLiveWorker::Reached { time, cpu_seconds } => {
                    return Ok(LiveStep { reached: Some(time), cpu_seconds, ..step });
                }
                FromLiveWorker::Ended(outcome) => return outcome.map(|()| step),
            }
        }
    }
}
