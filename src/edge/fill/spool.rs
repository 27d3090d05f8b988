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
        let seat = self.audience.clone();
        Body::stream(stream::try_unfold((self, seat, 0), |(spool, seat, at)| async move {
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
            Ok(Some((bytes, (spool, seat, next))))
        }))
    }
}

impl Edge {
    pub(in crate::edge) fn spool(
        self: &Arc<Self>,
        ask: &Arc<RequestContext>,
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
        let (edge, ask, running) = (self.clone(), ask.clone(), spool.clone());
        spawn(async move {
            let pumped = edge.pump_spool(&ask, id, &running, body).await;
            let (scratch, end) = pumped.map_or_else(|error| (None, Err(error)), |scratch| (scratch, Ok(())));
            let mut phase = Phase::Unstored;
            if let Some(Scratch { folder, room, len, .. }) = scratch {
                let bin = edge.start_bin(&ask, id, running.head.clone(), kind, len);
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
        ask: &RequestContext,
        id: BinId,
        spool: &Spool,
        mut body: Body,
    ) -> Result<Option<Scratch>, OriginError> {
        let window = &spool.window;
        let (mut scratch, mut storing, mut settled) = (None, true, 0);
        loop {
            let chunk = body.try_next().await?;
            let ended = chunk.is_none();
            window.push(chunk.unwrap_or_default(), &ask.pacing).await;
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
                    .inspect_err(|error| self.tally.unstored(ask.resource.path(), error))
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
        ask: &RequestContext,
        spool: Arc<Spool>,
        trail: CacheStatus,
        own_fields: Option<Box<ViewerHeaders>>,
    ) -> Result<LookupResult, OriginError> {
        // A range needs the length, and a layer or a prefetch needs a bin, so those wait for the end.
        let streams = matches!(ask.wanted, Wanted::Whole | Wanted::Span(0, u64::MAX))
            && matches!(ask.wish, RequestedVariant::Plain | RequestedVariant::Layer(Layer::Org))
            && !ask.internal
            && !spool.kind.is_playlist();
        if !streams {
            let _seat = spool.audience.clone();
            let mut at = 0;
            let ended = loop {
                at += SLICE;
                tokio::select! {
                    biased;
                    bin = spool.while_joinable() => break bin,
                    end = spool.window.settled(at, !ask.pacing.is_background()) => end.transpose()?,
                };
            };
            return match ended {
                Some(bin) => {
                    Ok(LookupResult::Bin(CachedResponse { own_fields, ..CachedResponse::new(bin, trail) }))
                }
                None => self.pass(ask, CacheStatus::Passed("no-room")).await.map(LookupResult::Answer),
            };
        }
        self.visit(ask, ask.resource.id, |_| Some(Assignment::ORIGINAL));
        let (status, mut fields) =
            (spool.head.status, fields(ask, &spool.head, own_fields.as_deref(), trail));
        trail.stamp_original(&mut fields);
        let verdict = conditional::verdict(ask.request.headers(), &fields).filter(|_| status.is_success());
        Ok(LookupResult::Answer(match verdict {
            Some(verdict) => range::bodiless(verdict, fields),
            None => range::assemble(status, fields, spool.body()),
        }))
    }
}
