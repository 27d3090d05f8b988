//! An answer of unknown length, such as a low-latency segment that is still being made. It
//! streams to every viewer as it comes, and becomes a bin when it ends.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use tempfile::TempDir;
use tokio::sync::watch;

use super::buffer::{BufferRead, FillBuffer};
use super::fetcher::Fetcher;
use crate::http::{Body, Head, Kind};
use crate::policy::{BinId, Layer};
use crate::request::RequestContext;
use crate::store::{Bin, Reservation, SLICE, Store, StoreError};
use crate::system::{run_blocking, spawn};
use crate::upstream::{OriginError, Priority, SharedPriority};

/// An answer may never end, so it may take only this share of the capacity.
const SHARE: u64 = 2;
/// How long it waits, unread, for a reader.
const LINGER: Duration = Duration::from_secs(5);
const READ_STEP: u64 = 64 * 1024;

#[derive(Clone)]
enum Phase {
    Spooling,
    Stored(Arc<Bin>),
    /// It runs on for the viewers it has, or has failed.
    Unstored,
}

pub struct Spool {
    pub head: Arc<Head>,
    pub kind: Kind,
    buffer: FillBuffer,
    /// The bytes that have left the window.
    file: OnceLock<Arc<File>>,
    phase: watch::Sender<Phase>,
    priority: SharedPriority,
}

/// The scratch file that a spool grows in.
struct Scratch {
    folder: TempDir,
    file: Arc<File>,
    room: Reservation,
    len: u64,
}

impl Scratch {
    fn new(store: &Arc<Store>, id: BinId) -> io::Result<Scratch> {
        let folder = store.files.scratch()?;
        let file =
            File::options().read(true).write(true).create_new(true).open(folder.path().join("spool"))?;
        Ok(Scratch { folder, file: Arc::new(file), room: Reservation::new(&store.evictor, id), len: 0 })
    }

    fn append(mut self, store: &Store, bytes: &[u8]) -> Result<Scratch, StoreError> {
        if !store.bins.could_hold((self.len + bytes.len() as u64) * SHARE) {
            return Err(StoreError::NoRoom);
        }
        self.room.grow(bytes.len() as u64)?;
        self.file.write_all_at(bytes, self.len)?;
        self.len += bytes.len() as u64;
        Ok(self)
    }
}

impl Spool {
    /// Returns once a newcomer could no longer read it from its start, or had better use the bin.
    pub async fn while_joinable(&self) -> Option<Arc<Bin>> {
        match self.phase.subscribe().wait_for(|phase| !matches!(phase, Phase::Spooling)).await.as_deref() {
            Ok(Phase::Stored(bin)) => Some(bin.clone()),
            _ => None,
        }
    }

    pub fn body(self: Arc<Self>) -> Body {
        let permit = self.priority.join(&Priority::default());
        Body::stream(stream::try_unfold((self, permit, 0), |(spool, permit, at)| async move {
            let bytes = match spool.buffer.take(at).await {
                BufferRead::Bytes(bytes) => bytes,
                BufferRead::Ended(end) => return end.map(|()| None).map_err(io::Error::other),
                BufferRead::Behind => {
                    let file = spool.file.get().cloned().ok_or(io::ErrorKind::NotFound)?;
                    let mut bytes = vec![0; (spool.buffer.held().start - at).min(READ_STEP) as usize];
                    run_blocking(move || file.read_exact_at(&mut bytes, at).map(|()| Bytes::from(bytes)))
                        .await?
                }
            };
            let next = at + bytes.len() as u64;
            spool.buffer.want(next);
            Ok(Some((bytes, (spool, permit, next))))
        }))
    }

    pub fn start(
        fetcher: &Arc<Fetcher>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        head: Arc<Head>,
        kind: Kind,
        (body, priority): (Body, SharedPriority),
    ) -> Arc<Spool> {
        let phase = watch::Sender::new(Phase::Spooling);
        let spool = Arc::new(Spool {
            head,
            kind,
            buffer: FillBuffer::new(0),
            file: OnceLock::new(),
            phase,
            priority,
        });
        let (fetcher, ctx, running) = (fetcher.clone(), ctx.clone(), spool.clone());
        spawn(async move {
            let pumped = running.pump(&fetcher, &ctx, id, body).await;
            let (scratch, end) = pumped.map_or_else(|error| (None, Err(error)), |scratch| (scratch, Ok(())));
            let mut phase = Phase::Unstored;
            if let Some(Scratch { folder, room, len, .. }) = scratch {
                let bin = fetcher.start_bin(&ctx, id, running.head.clone(), kind, len);
                let (store, adopter) = (fetcher.store.clone(), bin.clone());
                drop(room);
                match run_blocking(move || {
                    store.writer.adopt(&adopter, Layer::Org, &folder.path().join("spool"), |_| None)
                })
                .await
                {
                    Ok(()) => {
                        fetcher.note_whole(&bin);
                        phase = Phase::Stored(bin);
                    }
                    Err(_) => fetcher.store.bins.retire(&bin),
                }
            }
            running.phase.send_replace(phase);
            running.buffer.end(end);
        });
        spool
    }

    /// Returns the file, if the whole answer is in it.
    async fn pump(
        &self,
        fetcher: &Fetcher,
        ctx: &RequestContext,
        id: BinId,
        mut body: Body,
    ) -> Result<Option<Scratch>, OriginError> {
        let buffer = &self.buffer;
        let (mut scratch, mut storing, mut settled) = (None, true, 0);
        loop {
            let chunk = body.try_next().await?;
            let ended = chunk.is_none();
            buffer.push(chunk.unwrap_or_default());
            let arrived = buffer.held().end;
            if !ended && arrived < settled + SLICE {
                continue;
            }
            if storing {
                let (store, chunks, so_far) =
                    (fetcher.store.clone(), buffer.chunks(settled..arrived), scratch.take());
                let append = move || {
                    so_far.map_or_else(|| Scratch::new(&store, id), Ok)?.append(&store, &chunks.concat())
                };
                scratch = run_blocking(append)
                    .await
                    .inspect_err(|error| fetcher.note_unstored(ctx.resource.path(), error))
                    .ok();
                match &scratch {
                    Some(scratch) => _ = self.file.get_or_init(|| scratch.file.clone()),
                    None => (storing, _) = (false, self.phase.send_replace(Phase::Unstored)),
                }
            }
            settled = arrived;
            buffer.settle(settled, storing && !ended);
            if ended {
                return Ok(scratch);
            }
            if !buffer.pulled(&self.priority, LINGER).await {
                return Err(OriginError::Abandoned);
            }
        }
    }

    /// Pulls it to its end. Returns its bin, if it could be stored.
    pub async fn stored(&self, priority: &Priority) -> Result<Option<Arc<Bin>>, OriginError> {
        let (_reader, mut at) = (self.priority.join(priority), 0);
        loop {
            at += SLICE;
            tokio::select! {
                biased;
                bin = self.while_joinable() => return Ok(bin),
                end = self.buffer.settled(at) => end.transpose()?,
            };
        }
    }
}
