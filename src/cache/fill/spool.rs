//! A response of unknown length, which streams to every viewer as it comes.
//!
//! A finite one, such as a low-latency segment that is still being made, grows in a file and becomes a bin when
//! it ends. Of an endless one only a window is kept, in memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::buffer::{BufferRead, FillBuffer};
use super::fetcher::Fetcher;
use super::icy::IcyMetadata;
use super::liveness::Liveness;
use super::pace::FASTEST;
use super::scratch::Scratch;
use crate::http::range::Wanted;
use crate::http::{Body, Head, Kind};
use crate::media::join::JoinPoint;
use crate::policy::BinId;
use crate::request::RequestContext;
use crate::store::{Bin, SLICE};
use crate::system::{run_blocking, spawn};
use crate::upstream::{OriginError, Priority, PriorityGuard, SharedPriority};

/// How long it waits, unread, for a reader.
const LINGER: Duration = Duration::from_secs(5);
const READ_STEP: u64 = 64 * 1024;
/// A transfer that has waited this long for a reader was held back by them.
const HELD_BACK: Duration = Duration::from_millis(20);
/// The window of an endless stream holds this much of it, at its mean rate,
const WINDOW_TIME: Duration = Duration::from_secs(20);
/// but no fewer and no more bytes than these.
const WINDOW_BYTES: (u64, u64) = (2 * SLICE, 16 * SLICE);
/// An older join point is not near the live edge. Encoders put up to ten seconds between key frames.
const OLDEST_POINT: Duration = Duration::from_secs(11);
/// A stream that has no join point at this age is not waited for.
const FIRST_POINT: Duration = Duration::from_secs(2);
/// How long a viewer waits for the next join point, if the last is of no use.
const NEXT_POINT: Duration = Duration::from_secs(4);
/// A response that is already made shows its end by the first of these ages, plus the time that its bytes
/// would take as a live stream. No range waits for that beyond the second.
const PROMPT_END: (Duration, Duration) = (Duration::from_millis(400), Duration::from_secs(3));

#[derive(Clone)]
enum Phase {
    /// It is finite, or not yet known to be endless.
    Spooling,
    Stored(Arc<Bin>),
    /// It runs on for the viewers it has, or has failed.
    Unstored,
    Endless,
    /// It was endless, but its transfer is over.
    OffAir,
}

pub struct Spool {
    pub head: Arc<Head>,
    pub kind: Kind,
    /// The titles that have been taken out of the bytes.
    pub icy: Option<Arc<IcyMetadata>>,
    buffer: FillBuffer,
    /// The bytes that have left the window.
    file: Mutex<Option<Arc<File>>>,
    phase: watch::Sender<Phase>,
    /// The latest join point, and when it came.
    point: watch::Sender<Option<(JoinPoint, Instant)>>,
    /// The furthest offset that a viewer has asked for.
    wanted: AtomicU64,
    priority: SharedPriority,
    began: Instant,
    is_in_playlist: bool,
}

impl Spool {
    pub fn start(
        fetcher: &Arc<Fetcher>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        head: Arc<Head>,
        kind: Kind,
        (mut body, priority): (Body, SharedPriority),
    ) -> Arc<Spool> {
        let is_in_playlist = fetcher.playlists.names(ctx.resource.id);
        // A playlist of byte ranges may name one file that grows for as long as its broadcast lasts.
        let is_ranged = !matches!(ctx.wanted, Wanted::Whole | Wanted::Span(0, u64::MAX));
        let liveness = Liveness::of(&head, kind, is_in_playlist).filter(|_| !(is_in_playlist && is_ranged));
        let is_endless = liveness.as_ref().is_some_and(Liveness::is_endless);
        let icy = IcyMetadata::of(&head.headers).filter(|_| is_endless);
        if let Some(icy) = icy.clone() {
            body = icy.strip(body);
        }
        let spool = Arc::new(Spool {
            head,
            kind,
            icy,
            buffer: FillBuffer::new(0),
            file: Mutex::default(),
            phase: watch::Sender::new(if is_endless { Phase::Endless } else { Phase::Spooling }),
            point: watch::Sender::new(None),
            wanted: AtomicU64::new(0),
            priority,
            began: Instant::now(),
            is_in_playlist,
        });
        let (fetcher, ctx, running) = (fetcher.clone(), ctx.clone(), spool.clone());
        spawn(async move {
            let outcome = running.pump(&fetcher, &ctx, id, body, liveness).await;
            let phase = match &outcome {
                _ if running.is_endless() => Phase::OffAir,
                Ok(Some(bin)) => Phase::Stored(bin.clone()),
                _ => Phase::Unstored,
            };
            running.phase.send_replace(phase);
            running.buffer.end(outcome.map(drop));
        });
        spool
    }

    /// Returns once a newcomer could no longer be served from it, or had better use the bin.
    pub async fn while_joinable(&self) -> Option<Arc<Bin>> {
        self.reach(|phase| !matches!(phase, Phase::Spooling | Phase::Endless)).await
    }

    async fn reach(&self, is_reached: impl FnMut(&Phase) -> bool) -> Option<Arc<Bin>> {
        match self.phase.subscribe().wait_for(is_reached).await.as_deref() {
            Ok(Phase::Stored(bin)) => Some(bin.clone()),
            _ => None,
        }
    }

    pub fn is_endless(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Endless | Phase::OffAir)
    }

    /// Whether its first byte is still near the live edge.
    pub fn has_just_begun(&self) -> bool {
        self.began.elapsed() < FIRST_POINT
    }

    pub fn arrived(&self) -> u64 {
        self.buffer.held().end
    }

    /// The transfer runs on for as long as this is held.
    pub fn hold(&self, priority: &Priority) -> PriorityGuard {
        self.priority.join(priority)
    }

    /// Pulls it to its end, unless it turns out to have none. Returns its bin, if it could be stored.
    pub async fn stored(&self) -> Option<Arc<Bin>> {
        let pull = async {
            while self.buffer.settled(self.arrived() + SLICE).await.is_none() {}
            std::future::pending().await
        };
        tokio::select! {
            bin = self.reach(|phase| !matches!(phase, Phase::Spooling)) => bin,
            never = pull => never,
        }
    }

    /// Returns once the byte at `offset` has come, and the response seems to be still in the making.
    /// Never returns otherwise.
    pub async fn growing_past(&self, offset: u64) {
        let has_come = !matches!(self.buffer.take(offset).await, BufferRead::Ended(_));
        let due = || {
            let as_live = Duration::from_secs_f64(self.arrived() as f64 / FASTEST);
            self.began + (PROMPT_END.0 + as_live).min(PROMPT_END.1)
        };
        while !self.is_in_playlist && Instant::now() < due() {
            tokio::time::sleep_until(due()).await;
        }
        if !has_come || self.buffer.has_ended() {
            std::future::pending().await
        }
    }

    /// Where a viewer can join an endless stream near its live edge.
    pub async fn join_point(&self) -> Option<JoinPoint> {
        let mut points = self.point.subscribe();
        let deadline = match *points.borrow() {
            Some(_) => Instant::now() + NEXT_POINT,
            None => self.began + FIRST_POINT,
        };
        let usable = points.wait_for(|latest| {
            latest.as_ref().is_some_and(|(point, came)| {
                came.elapsed() < OLDEST_POINT && point.offset >= self.buffer.held().start
            })
        });
        tokio::select! {
            biased;
            _ = self.while_joinable() => None,
            latest = timeout_at(deadline, usable) => Some(latest.ok()?.ok()?.clone()?.0),
        }
    }

    /// The bytes at `offset`, once they have come, from memory or the file.
    pub async fn read(&self, offset: u64) -> io::Result<BufferRead> {
        self.wanted.fetch_max(offset, Relaxed);
        let read = self.buffer.take(offset).await;
        let (BufferRead::Behind, Some(file)) = (&read, self.file.lock().clone()) else { return Ok(read) };
        let mut bytes = vec![0; (self.buffer.held().start - offset).min(READ_STEP) as usize];
        run_blocking(move || file.read_exact_at(&mut bytes, offset).map(|()| BufferRead::Bytes(bytes.into())))
            .await
    }

    /// Runs the transfer. Returns the bin, if the whole response was stored.
    async fn pump(
        &self,
        fetcher: &Fetcher,
        ctx: &RequestContext,
        id: BinId,
        mut body: Body,
        mut liveness: Option<Liveness>,
    ) -> Result<Option<Arc<Bin>>, OriginError> {
        let buffer = &self.buffer;
        let (mut scratch, mut storing, mut settled) = (None, true, 0);
        loop {
            if let Some(liveness) = liveness.take_if(|liveness| liveness.is_endless()) {
                self.phase.send_replace(Phase::Endless);
                let on_disk = (scratch, self.file.lock().take());
                run_blocking(move || drop(on_disk)).await;
                return self.relay(body, liveness).await.map(|()| None);
            }
            let ended = !self.receive(&mut body, liveness.as_mut()).await?;
            let arrived = self.arrived();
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
                    Some(scratch) => *self.file.lock() = Some(scratch.file.clone()),
                    None => (storing, _) = (false, self.phase.send_replace(Phase::Unstored)),
                }
            }
            settled = arrived;
            // What may turn out to be endless stays in memory too, because its file would then go.
            liveness.take_if(|liveness| !liveness.may_be_endless());
            buffer.settle(settled, storing && !ended && liveness.is_none());
            if ended {
                let Some(scratch) = scratch else { return Ok(None) };
                return Ok(self.store(fetcher, ctx, id, scratch).await);
            }
            if storing && liveness.as_ref().is_some_and(|liveness| liveness.needs_free_run(arrived)) {
                continue;
            }
            let paused = Instant::now();
            if !buffer.pulled(&self.priority, LINGER).await {
                return Err(OriginError::Abandoned);
            }
            if let Some(liveness) = liveness.as_mut().filter(|_| paused.elapsed() > HELD_BACK) {
                liveness.note_held_back(self.began.elapsed());
            }
        }
    }

    /// Runs an endless stream through its window, whatever the pace of its viewers. The body fails
    /// once it has been without any for a few seconds.
    async fn relay(&self, mut body: Body, mut liveness: Liveness) -> Result<(), OriginError> {
        while self.receive(&mut body, Some(&mut liveness)).await? {
            let share = WINDOW_TIME.div_duration_f64(self.began.elapsed());
            let window = ((self.arrived() as f64 * share) as u64).clamp(WINDOW_BYTES.0, WINDOW_BYTES.1);
            self.buffer.settle(self.arrived().saturating_sub(window), true);
            // Viewers who have all stopped reading must not keep the uplink busy.
            if self.arrived().saturating_sub(self.wanted.load(Relaxed)) > 3 * window {
                return Err(OriginError::Abandoned);
            }
        }
        Ok(())
    }

    /// Takes in the next chunk. Returns false at the end.
    async fn receive(&self, body: &mut Body, liveness: Option<&mut Liveness>) -> io::Result<bool> {
        let Some(chunk) = body.try_next().await? else { return Ok(false) };
        self.buffer.push(Bytes::clone(&chunk));
        if let Some(liveness) = liveness {
            liveness.push(&chunk, self.began.elapsed());
            let latest = liveness.latest_point();
            if self.point.borrow().as_ref().map(|(point, _)| point.offset) != latest.map(|point| point.offset)
            {
                self.point.send_replace(latest.map(|point| (point.clone(), Instant::now())));
            }
        }
        Ok(true)
    }

    async fn store(
        &self,
        fetcher: &Fetcher,
        ctx: &RequestContext,
        id: BinId,
        scratch: Scratch,
    ) -> Option<Arc<Bin>> {
        let bin = fetcher.start_bin(ctx, id, self.head.clone(), self.kind, scratch.len);
        let (store, adopter) = (fetcher.store.clone(), bin.clone());
        if run_blocking(move || scratch.store_as(&store, &adopter)).await.is_err() {
            fetcher.store.bins.retire(&bin);
            return None;
        }
        fetcher.note_whole(&bin);
        Some(bin)
    }
}
