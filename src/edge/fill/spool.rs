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

use super::window::{BufferRead, FillBuffer};
use crate::edge::Edge;
use crate::edge::ask::RequestContext;
use crate::edge::find::{CachedResponse, LookupResult};
use crate::edge::grants::ViewerHeaders;
use crate::edge::playbacks::Assignment;
use crate::edge::send::fields;
use crate::edge::trail::CacheStatus;
use crate::edge::wish::RequestedVariant;
use crate::http::range::{self, Wanted};
use crate::http::{Body, Head, Kind, conditional};
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Reservation, SLICE, Store, StoreError};
use crate::system::{run_blocking, spawn};
use crate::upstream::OriginError;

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
    window: FillBuffer,
    /// The bytes that have left the window.
    file: OnceLock<Arc<File>>,
    phase: watch::Sender<Phase>,
    /// Each viewer holds a clone.
    audience: Arc<()>,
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
        let folder = store.scratch()?;
        let file =
            File::options().read(true).write(true).create_new(true).open(folder.path().join("spool"))?;
        Ok(Scratch { folder, file: Arc::new(file), room: Reservation::new(store, id), len: 0 })
    }

    fn append(mut self, store: &Store, bytes: &[u8]) -> Result<Scratch, StoreError> {
        if !store.could_hold((self.len + bytes.len() as u64) * SHARE) {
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

    fn body(self: Arc<Self>) -> Body {
        let permit = self.audience.clone();
        Body::stream(stream::try_unfold((self, permit, 0), |(spool, permit, at)| async move {
            let bytes = match spool.window.take(at, true).await {
                BufferRead::Bytes(bytes) => bytes,
                BufferRead::Ended(end) => return end.map(|()| None).map_err(io::Error::other),
                BufferRead::Behind => {
                    let file = spool.file.get().cloned().ok_or(io::ErrorKind::NotFound)?;
                    let mut bytes = vec![0; (spool.window.held().start - at).min(READ_STEP) as usize];
                    run_blocking(move || file.read_exact_at(&mut bytes, at).map(|()| Bytes::from(bytes)))
                        .await?
                }
            };
            let next = at + bytes.len() as u64;
            spool.window.want(next, true);
            Ok(Some((bytes, (spool, permit, next))))
        }))
    }
}

impl Edge {
    pub(in crate::edge) fn spool(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        head: Arc<Head>,
        kind: Kind,
        body: Body,
    ) -> Arc<Spool> {
        let phase = watch::Sender::new(Phase::Spooling);
        let spool = Arc::new(Spool {
            head,
            kind,
            window: FillBuffer::new(0),
            file: OnceLock::new(),
            phase,
            audience: Arc::new(()),
        });
        let (edge, ctx, running) = (self.clone(), ctx.clone(), spool.clone());
        spawn(async move {
            let pumped = edge.pump_spool(&ctx, id, &running, body).await;
            let (scratch, end) = pumped.map_or_else(|error| (None, Err(error)), |scratch| (scratch, Ok(())));
            let mut phase = Phase::Unstored;
            if let Some(Scratch { folder, room, len, .. }) = scratch {
                let bin = edge.start_bin(&ctx, id, running.head.clone(), kind, len);
                let (store, adopter) = (edge.store.clone(), bin.clone());
                drop(room);
                match run_blocking(move || {
                    store.adopt(&adopter, Layer::Org, &folder.path().join("spool"), |_| None)
                })
                .await
                {
                    Ok(()) => {
                        edge.consider_layers(&bin);
                        phase = Phase::Stored(bin);
                    }
                    Err(_) => edge.store.retire(&bin),
                }
            }
            running.phase.send_replace(phase);
            running.window.end(end);
        });
        spool
    }

    /// Returns the file, if the whole answer is in it.
    async fn pump_spool(
        &self,
        ctx: &RequestContext,
        id: BinId,
        spool: &Spool,
        mut body: Body,
    ) -> Result<Option<Scratch>, OriginError> {
        let window = &spool.window;
        let (mut scratch, mut storing, mut settled) = (None, true, 0);
        loop {
            let chunk = body.try_next().await?;
            let ended = chunk.is_none();
            window.push(chunk.unwrap_or_default(), &ctx.rate_limits).await;
            let arrived = window.held().end;
            if !ended && arrived < settled + SLICE {
                continue;
            }
            if storing {
                let (store, chunks, so_far) =
                    (self.store.clone(), window.chunks(settled..arrived), scratch.take());
                let append = move || {
                    so_far.map_or_else(|| Scratch::new(&store, id), Ok)?.append(&store, &chunks.concat())
                };
                scratch = run_blocking(append)
                    .await
                    .inspect_err(|error| self.stats.unstored(ctx.resource.path(), error))
                    .ok();
                match &scratch {
                    Some(scratch) => _ = spool.file.get_or_init(|| scratch.file.clone()),
                    None => (storing, _) = (false, spool.phase.send_replace(Phase::Unstored)),
                }
            }
            settled = arrived;
            window.settle(settled, storing && !ended);
            if ended {
                return Ok(scratch);
            }
            while !window.pulled(LINGER).await {
                if Arc::strong_count(&spool.audience) == 1 {
                    return Err(OriginError::Broken("nobody was left to read it".to_owned()));
                }
            }
        }
    }

    pub(in crate::edge) async fn join_spool(
        &self,
        ctx: &RequestContext,
        spool: Arc<Spool>,
        cache_status: CacheStatus,
        viewer_headers: Option<Box<ViewerHeaders>>,
    ) -> Result<LookupResult, OriginError> {
        // A range needs the length, and a layer or a prefetch needs a bin, so those wait for the end.
        let streams = matches!(ctx.wanted, Wanted::Whole | Wanted::Span(0, u64::MAX))
            && matches!(ctx.variant, RequestedVariant::Plain | RequestedVariant::Layer(Layer::Org))
            && !ctx.internal
            && !spool.kind.is_playlist();
        if !streams {
            let _permit = spool.audience.clone();
            let mut at = 0;
            let ended = loop {
                at += SLICE;
                tokio::select! {
                    biased;
                    bin = spool.while_joinable() => break bin,
                    end = spool.window.settled(at, !ctx.rate_limits.is_background()) => end.transpose()?,
                };
            };
            return match ended {
                Some(bin) => Ok(LookupResult::Bin(CachedResponse {
                    viewer_headers,
                    ..CachedResponse::new(bin, cache_status)
                })),
                None => self.pass(ctx, CacheStatus::Passed("no-room")).await.map(LookupResult::Response),
            };
        }
        self.visit(ctx, ctx.resource.id, |_| Some(Assignment::ORIGINAL));
        let (status, mut fields) =
            (spool.head.status, fields(ctx, &spool.head, viewer_headers.as_deref(), cache_status));
        cache_status.stamp_original(&mut fields);
        let verdict = conditional::verdict(ctx.request.headers(), &fields).filter(|_| status.is_success());
        Ok(LookupResult::Response(match verdict {
            Some(verdict) => range::bodiless(verdict, fields),
            None => range::assemble(status, fields, spool.body()),
        }))
    }
}
