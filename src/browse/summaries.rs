//! Getting a video's summary: from the store, a peer, the origin's own, or by analysing the video.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use http::{StatusCode, header};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::analysis::summary::Summary;
use crate::cache::{Cache, Peers, may_be_kept};
use crate::http::range::Wanted;
use crate::http::{Response, headers, text_response, typed_response};
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, Resource, split_query};
use crate::store::{Bin, Blob, Part, Reservation, Store, StoreError, VersionTag};
use crate::system::{run_blocking, spawn};
use crate::transcode::{Transcoder, why_no_summary};
use crate::upstream::{Class, Priority, Upstream};

/// How long a request waits for a summary that is being made, without and with `respond-async`.
const TIMEOUT: [Duration; 2] = [Duration::from_secs(25), Duration::from_secs(2)];
/// The work ends once no request has waited for it for this long. Clients are told to ask again sooner.
const DESERTED: Duration = Duration::from_secs(6);
/// With `respond-async` or for a HEAD, no larger video is fetched only to be analysed.
const SMALL_VIDEO: u64 = 32 << 20;
/// Some 4,000 key frames.
const MAX_FILE: usize = 32 << 20;
/// Summaries being obtained at once.
const MAX_UNDER_WAY: usize = 32;
/// Summaries that are kept parsed, and videos whose origin is remembered to have none.
const REMEMBERED: (usize, usize) = (8, 256);
const ASK_ORIGIN_AGAIN: Duration = Duration::from_secs(300);

/// A stored summary, parsed.
pub struct ParsedSummary {
    pub summary: Summary,
    pub blob: Weak<Blob>,
    /// Names its key frames, whoever made it.
    pub tag: VersionTag,
    jpegs: Range<u64>,
}

#[derive(Clone)]
pub enum NoSummary {
    Coming,
    /// It would come if the whole video were fetched.
    Unfetched,
    Failed(String),
    Never(String),
}

impl ParsedSummary {
    /// Where a key frame's picture lies in the blob.
    pub fn jpeg(&self, place: usize) -> Option<Range<u64>> {
        let Range { start, end } = self.summary.key_frames.get(place)?.jpeg;
        (end <= self.jpegs.end - self.jpegs.start).then(|| self.jpegs.start + start..self.jpegs.start + end)
    }
}

impl NoSummary {
    pub fn response(self) -> Response {
        let state = match self {
            NoSummary::Coming => "coming",
            NoSummary::Unfetched => "unfetched",
            NoSummary::Failed(cause) => {
                return text_response(
                    StatusCode::SERVICE_UNAVAILABLE,
                    format!("no summary just now: {cause}"),
                );
            }
            NoSummary::Never(cause) => {
                return text_response(StatusCode::NOT_FOUND, format!("this has no summary: {cause}"));
            }
        };
        let mut response = typed_response("application/json", format!("{{\"pending\":\"{state}\"}}\n"));
        *response.status_mut() = StatusCode::ACCEPTED;
        response.headers_mut().insert(header::RETRY_AFTER, 2.into());
        response
    }
}

pub struct Summaries {
    store: Arc<Store>,
    upstream: Arc<Upstream>,
    cache: Arc<Cache>,
    peers: Arc<Peers>,
    transcoder: Arc<Transcoder>,
    under_way: Mutex<HashMap<BinId, watch::Sender<NoSummary>>>,
    parsed: Mutex<VecDeque<Arc<ParsedSummary>>>,
    not_at_origin: Mutex<VecDeque<(BinId, Instant)>>,
}

impl Summaries {
    pub fn new(
        store: Arc<Store>,
        upstream: Arc<Upstream>,
        cache: Arc<Cache>,
        peers: Arc<Peers>,
        transcoder: Arc<Transcoder>,
    ) -> Summaries {
        let (under_way, parsed, not_at_origin) = Default::default();
        Summaries { store, upstream, cache, peers, transcoder, under_way, parsed, not_at_origin }
    }

    pub async fn summary_of(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
    ) -> Result<Arc<ParsedSummary>, NoSummary> {
        if let Some(read) = self.stored_summary(bin).await {
            return Ok(read);
        }
        if !bin.kind().may_be_video() {
            return Err(NoSummary::Never("only a whole video in one file has one".to_owned()));
        }
        let is_hasty = headers::list(ctx.request.headers(), "prefer")
            .any(|variant| variant.eq_ignore_ascii_case("respond-async"));
        let mut work =
            self.start_summary(ctx, bin, (!is_hasty && ctx.is_get()) || bin.len() <= SMALL_VIDEO)?;
        // The store is looked at whether or not the work has ended.
        let _ = tokio::time::timeout(TIMEOUT[usize::from(is_hasty)], work.changed()).await;
        self.stored_summary(bin).await.ok_or_else(|| work.borrow().clone())
    }

    async fn stored_summary(&self, bin: &Arc<Bin>) -> Option<Arc<ParsedSummary>> {
        let blob = bin.part(Part::Summary)?;
        let is_of_blob = |read: &&Arc<ParsedSummary>| read.blob.as_ptr() == Arc::as_ptr(&blob);
        if let Some(read) = self.parsed.lock().iter().find(is_of_blob) {
            return Some(read.clone());
        }
        let (store, bin) = (self.store.clone(), bin.clone());
        let read = run_blocking(move || {
            let file = store.checker.read_whole(&bin, &blob)?;
            let (summary, jpegs) = Summary::parse(&file)?;
            let frames: Vec<u8> = summary.key_frames.iter().flat_map(|key| key.frame.to_le_bytes()).collect();
            let tag = VersionTag::new(bin.description.version, blake3::hash(&frames));
            Some(Arc::new(ParsedSummary {
                summary,
                tag,
                jpegs: blob.len - jpegs.len() as u64..blob.len,
                blob: Arc::downgrade(&blob),
            }))
        })
        .await?;
        let mut parsed = self.parsed.lock();
        parsed.push_front(read.clone());
        parsed.truncate(REMEMBERED.0);
        Some(read)
    }

    /// Joins the work on a summary, or starts it.
    fn start_summary(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        may_fetch: bool,
    ) -> Result<watch::Receiver<NoSummary>, NoSummary> {
        let mut under_way = self.under_way.lock();
        if let Some(work) = under_way.get(&bin.id) {
            return Ok(work.subscribe());
        }
        if under_way.len() >= MAX_UNDER_WAY {
            return Err(NoSummary::Failed("too many are being made".to_owned()));
        }
        let (tell, work) = watch::channel(NoSummary::Coming);
        under_way.insert(bin.id, tell.clone());
        let (summaries, ctx, bin) = (self.clone(), ctx.clone(), bin.clone());
        spawn(async move {
            let if_absent = tokio::select! {
                if_absent = summaries.obtain_summary(&ctx, &bin, may_fetch) => if_absent,
                () = deserted(&tell) => NoSummary::Coming,
            };
            summaries.under_way.lock().remove(&bin.id);
            tell.send_replace(if_absent);
        });
        Ok(work)
    }

    /// Returns why there is none, in case there still is none.
    async fn obtain_summary(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        may_fetch: bool,
    ) -> NoSummary {
        let ready_made = match self.cache.borrower.borrow_summary(ctx, bin, MAX_FILE).await {
            None if !bin.has_whole(Layer::Org) => self.fetch_sidecar(ctx, bin).await,
            lent => lent,
        };
        if let Some(file) = ready_made {
            let (summaries, bin) = (self.clone(), bin.clone());
            match run_blocking(move || summaries.keep_summary(&bin, &file)).await {
                Ok(true) => return NoSummary::Coming,
                Ok(false) => {}
                Err(error) => return NoSummary::Failed(error.to_string()),
            }
        }
        if let Some(cause) = why_no_summary(bin) {
            return NoSummary::Never(cause);
        }
        if !may_fetch && !bin.has_whole(Layer::Org) {
            return NoSummary::Unfetched;
        }
        if let Some(holder) = self.peers.holder(ctx).filter(|_| ctx.settings.layers_enabled) {
            self.peers
                .order_ahead(
                    &ctx.about(ctx.resource.clone(), Wanted::Whole, Class::Lookahead.into()),
                    &holder,
                )
                .await;
            return NoSummary::Coming;
        }
        match self.transcoder.analyse_now(ctx, bin).await {
            Ok(()) => match why_no_summary(bin) {
                Some(cause) => NoSummary::Never(cause),
                None => bin.notes().last_failure.clone().map_or(NoSummary::Coming, NoSummary::Failed),
            },
            Err(error) => NoSummary::Failed(error.to_string()),
        }
    }

    /// What `vedge analyze --sidecar` wrote beside the video, unless it is older than that.
    async fn fetch_sidecar(&self, ctx: &RequestContext, bin: &Bin) -> Option<Bytes> {
        {
            let mut asked = self.not_at_origin.lock();
            if asked.iter().any(|(id, at)| *id == bin.id && at.elapsed() < ASK_ORIGIN_AGAIN) {
                return None;
            }
            asked.push_front((bin.id, Instant::now()));
            asked.truncate(REMEMBERED.1);
        }
        // It is shown to all who may see the video, so for a public one it is fetched as nobody.
        let requester_ctx = match Resource::of_key(&ctx.settings, &ctx.resource.key) {
            Some(unsigned) if !bin.head().provenance.audience.needs_consent() => {
                Arc::new(RequestContext::own(ctx.settings.clone(), unsigned, Priority::default()))
            }
            _ => ctx.kept(),
        };
        let (path, query) = split_query(requester_ctx.resource.target());
        let target =
            format!("{path}.summary{}{}", if query.is_some() { "?" } else { "" }, query.unwrap_or_default());
        let sidecar = Resource::at_edge(&ctx.settings, &ctx.resource.route.host, &target).ok()?;
        let requester_ctx = requester_ctx.about(sidecar, Wanted::Whole, Priority::default());
        let request = requester_ctx.origin_get(&self.upstream.node_name, Wanted::Whole);
        let reply = self
            .upstream
            .fetch(&request, &ctx.settings)
            .await
            .ok()
            .filter(|reply| reply.status == StatusCode::OK && may_be_kept(&requester_ctx, reply))?;
        let [own, of_video] =
            [&reply.headers, &bin.head().headers].map(|fields| headers::date(fields, header::LAST_MODIFIED));
        if own.is_some() && own < of_video {
            return None;
        }
        let file = reply.body.gather(MAX_FILE).await.ok()?.ok()?;
        self.not_at_origin.lock().retain(|(id, _)| *id != bin.id);
        // Only the length shows that it is of this file.
        run_blocking({
            let len = bin.len();
            move || {
                Summary::parse(&file).is_some_and(|(summary, _)| summary.original_len == len).then_some(file)
            }
        })
        .await
    }

    /// Returns false if `file` is no summary. Blocks.
    fn keep_summary(&self, bin: &Bin, file: &[u8]) -> Result<bool, StoreError> {
        let Some((summary, _)) = Summary::parse(file) else { return Ok(false) };
        let mut room = Reservation::new(&self.store.evictor, bin.id);
        room.grow(file.len() as u64)?;
        let folder = self.store.files.scratch()?;
        let path = folder.path().join("summary");
        std::fs::write(&path, file)?;
        drop(room);
        self.store.outlines.adopt_summary(bin, &path, &summary).map(|()| true)
    }
}

async fn deserted(work: &watch::Sender<NoSummary>) {
    let mut waited_at = Instant::now();
    while waited_at.elapsed() < DESERTED {
        if !work.is_closed() {
            waited_at = Instant::now();
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
