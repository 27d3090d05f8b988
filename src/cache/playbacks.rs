//! Who is playing what. It keeps each playback to one representation, and counts each viewer by
//! how much they watch, once however many ranges they ask for.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::assignment::{Assignment, need};
use super::peers::Peers;
use crate::http::range::{self, Wanted};
use crate::http::{Body, Response, headers};
use crate::policy::{BinId, Layer};
use crate::request::RequestContext;
use crate::store::{Bin, SLICE, SavedPlayback, Store};
use crate::system::clock::Time;
use crate::system::run_blocking;

/// Past this, the records that matter least make way.
const MAX_PLAYBACKS: usize = 200_000;
/// A viewer of a derived layer can pause this long. One of the original needs no record to
/// resume, since a request for the middle of a file gets the original.
const LAYER_MEMORY: u32 = 7 * 86_400;
/// A playback that only goes on is saved again after this many seconds.
const RESAVE: u32 = 120;

#[derive(Clone, Copy)]
struct Playback {
    seen: u32,
    saved: u32,
    assigned: Option<Assignment>,
    /// Zero while it is only announced.
    plays: u16,
    /// How much of a viewer this play adds to the bin's NCC in all, and the share of that which is yet to be earned.
    worth: f32,
    unwatched: f32,
}

/// Adds to a bin's NCC as its bytes go to a viewer.
struct WatchMeter {
    playbacks: Arc<Playbacks>,
    key: u64,
    bin: BinId,
    need: Layer,
    weight: f32,
    share_of_byte: f32,
    /// Less than one where a near peer has a copy.
    scale: f32,
    uncounted: u64,
}

#[derive(Debug, Default)]
pub struct Visit {
    pub assigned: Option<Assignment>,
    /// Whether `assigned` is new with this request.
    pub chosen_now: bool,
    /// Whether this is the playback's first request.
    pub begins: bool,
    /// Whether it begins a play that counts in the bin's NCC.
    counts: bool,
    /// How much of a viewer it adds at once.
    share: f32,
}

#[derive(Default)]
struct PlaybackTable {
    playbacks: HashMap<u64, Playback>,
    unsaved: HashSet<u64>,
    ended: Vec<u64>,
}

pub struct Playbacks {
    store: Arc<Store>,
    peers: Arc<Peers>,
    table: Mutex<PlaybackTable>,
    /// Keeps batches in order, and lets a caller know that its change is in the index.
    saving: Mutex<()>,
}

fn now() -> u32 {
    Time::now().seconds() as u32
}

fn key(ctx: &RequestContext, bin: BinId) -> u64 {
    xxh3_64_with_seed(&bin.0, ctx.viewer.id)
}

impl Playback {
    fn announced(now: u32) -> Playback {
        Playback { seen: now, saved: 0, assigned: None, plays: 0, worth: 0.0, unwatched: 0.0 }
    }

    /// Returns how much of a viewer `share` of the file earns.
    fn watch(&mut self, share: f32) -> f32 {
        let share = share.min(self.unwatched);
        self.unwatched -= share;
        share * self.worth
    }

    fn is_idle(&self, now: u32, idle: Duration) -> bool {
        u64::from(now.saturating_sub(self.seen)) > idle.as_secs()
    }

    fn has_layer(&self) -> bool {
        self.assigned.is_some_and(|assigned| assigned != Assignment::ORIGINAL)
    }
}

impl Playbacks {
    /// Blocks.
    pub fn restore(store: Arc<Store>, peers: Arc<Peers>) -> Playbacks {
        let revive = |SavedPlayback { id, seen, layer, tag }| {
            (
                id,
                Playback {
                    seen,
                    saved: seen,
                    assigned: Some(Assignment { layer, tag }),
                    plays: 1,
                    ..Playback::announced(seen)
                },
            )
        };
        let table = PlaybackTable {
            playbacks: store.saver.playbacks().into_iter().map(revive).collect(),
            ..PlaybackTable::default()
        };
        Playbacks { store, peers, table: Mutex::new(table), saving: Mutex::new(()) }
    }

    /// Notes a request in its playback alone. `decide` gets what the playback was given so far, and returns what it
    /// has from now on.
    pub fn assign(
        &self,
        ctx: &RequestContext,
        bin: BinId,
        decide: impl FnOnce(Option<Assignment>) -> Option<Assignment>,
    ) -> Visit {
        self.enter(ctx, bin, 0.0, decide)
    }

    /// `watched` is the share of the file that a new play counts for at once.
    fn enter(
        &self,
        ctx: &RequestContext,
        bin: BinId,
        watched: f32,
        decide: impl FnOnce(Option<Assignment>) -> Option<Assignment>,
    ) -> Visit {
        let (now, key) = (now(), key(ctx, bin));
        let mut table = self.table.lock();
        let table = &mut *table;
        table.make_room(now);
        let (mut visit, mut worth) = (Visit::default(), None);
        let playback = table.playbacks.entry(key).or_insert_with(|| {
            worth = Some(1.0);
            Playback::announced(now)
        });
        if playback.is_idle(now, ctx.settings.playback_idle.0) {
            (worth, playback.plays) = (Some(1.0), 0);
            playback.assigned = playback.assigned.filter(|_| !ctx.wanted.is_from_start());
        }
        visit.begins = playback.plays == 0;
        if visit.begins || ctx.wanted == Wanted::Whole {
            playback.plays = playback.plays.saturating_add(1);
            if !visit.begins && playback.plays < u16::MAX {
                // Viewers behind one address may look alike, so a whole fetch again is worth
                // something. Ever less, so that one client cannot inflate a count.
                worth = Some(1.0 / f32::from(playback.plays));
            }
        }
        if let Some(worth) = worth {
            (playback.worth, playback.unwatched, visit.counts) = (worth, 1.0, true);
        }
        visit.share = if visit.counts { playback.watch(watched) } else { 0.0 };
        visit.assigned = decide(playback.assigned);
        visit.chosen_now = visit.assigned != playback.assigned;
        (playback.seen, playback.assigned) = (now, visit.assigned);
        if visit.assigned.is_some() && (visit.chosen_now || now.abs_diff(playback.saved) > RESAVE) {
            playback.saved = now;
            table.unsaved.insert(key);
        }
        visit
    }

    /// Notes that the viewer is about to ask for a bin. Returns whether that is news, and so to
    /// be counted now and not again when they do.
    pub fn announce(&self, ctx: &RequestContext, bin: BinId) -> bool {
        let now = now();
        let mut table = self.table.lock();
        table.make_room(now);
        let before = table.playbacks.len();
        table.playbacks.entry(key(ctx, bin)).or_insert(Playback::announced(now));
        table.playbacks.len() > before
    }

    pub fn forget_idle(&self, idle: Duration) {
        let now = now();
        self.table.lock().end(|playback| {
            playback.is_idle(now, idle)
                && (!playback.has_layer() || now.saturating_sub(playback.seen) > LAYER_MEMORY)
        });
    }

    /// Blocks.
    pub fn save(&self) {
        let _saving = self.saving.lock();
        let mut table = self.table.lock();
        let (unsaved, ended) = (std::mem::take(&mut table.unsaved), std::mem::take(&mut table.ended));
        let row = |id| {
            let playback = table.playbacks.get(&id)?;
            playback.assigned.map(|Assignment { layer, tag }| SavedPlayback {
                id,
                seen: playback.seen,
                layer,
                tag,
            })
        };
        let live: Vec<SavedPlayback> = unsaved.into_iter().filter_map(row).collect();
        drop(table);
        self.store.saver.save_playbacks(&live, &ended);
    }

    /// Notes a request in its playback, and as a whole viewing in the bin's NCC.
    pub fn visit(
        &self,
        ctx: &RequestContext,
        id: BinId,
        decide: impl FnOnce(Option<Assignment>) -> Option<Assignment>,
    ) -> Visit {
        self.count(ctx, id, self.enter(ctx, id, 1.0, decide))
    }

    /// The same for one slice of a file. [`Playbacks::meter`] adds the rest as it is watched.
    pub fn visit_file(
        &self,
        ctx: &RequestContext,
        bin: &Bin,
        decide: impl FnOnce(Option<Assignment>) -> Option<Assignment>,
    ) -> Visit {
        self.count(ctx, bin.id, self.enter(ctx, bin.id, SLICE as f32 / bin.len().max(1) as f32, decide))
    }

    fn count(&self, ctx: &RequestContext, id: BinId, visit: Visit) -> Visit {
        if visit.begins || visit.counts {
            let (bins, weight, scale) = (&self.store.bins, ctx.viewer.weight, self.peers.share_of(ctx, id));
            bins.request(id, need(ctx), weight, visit.share * scale);
            // A segment was counted when it was announced. Its title counts it now, so once for all renditions.
            bins.want_in_titles(
                id,
                need(ctx),
                weight,
                if visit.counts { visit.share * scale } else { scale },
            );
        }
        visit
    }

    /// Counts the bytes of a response with any of the bin's layers as watched, as they are sent.
    pub fn meter(self: &Arc<Self>, ctx: &RequestContext, bin: &Bin, response: Response) -> Response {
        if bin.len() <= SLICE || !response.status().is_success() {
            return response;
        }
        let fields = response.headers();
        let len =
            range::content_range(fields).map(|(_, len)| len).or_else(|| headers::content_length(fields));
        let mut meter = WatchMeter {
            playbacks: self.clone(),
            key: key(ctx, bin.id),
            bin: bin.id,
            need: need(ctx),
            weight: ctx.viewer.weight,
            share_of_byte: 1.0 / len.unwrap_or(bin.len()).max(1) as f32,
            scale: self.peers.share_of(ctx, bin.id),
            uncounted: 0,
        };

        response.map(|body| match body {
            Body::Once(bytes) => {
                meter.add(bytes.as_ref().map_or(0, Bytes::len));
                Body::Once(bytes)
            }
            chunks => Body::stream(chunks.inspect_ok(move |chunk| meter.add(chunk.len()))),
        })
    }

    /// How many of these segments in a row the viewer has asked for.
    pub fn run_of(&self, ctx: &RequestContext, segments: impl Iterator<Item = BinId>) -> usize {
        let table = self.table.lock();
        segments
            .take_while(|&id| table.playbacks.get(&key(ctx, id)).is_some_and(|known| known.plays > 0))
            .count()
    }

    /// A viewer whose layer is forgotten in a crash would get ranges of the original, so this
    /// choice alone does not wait for the next batch.
    pub async fn save_choice(self: &Arc<Self>) {
        let playbacks = self.clone();
        run_blocking(move || playbacks.save()).await;
    }
}

impl WatchMeter {
    fn add(&mut self, bytes: usize) {
        self.uncounted += bytes as u64;
        if self.uncounted >= SLICE {
            self.count();
        }
    }

    fn count(&mut self) {
        let watched = std::mem::take(&mut self.uncounted) as f32 * self.share_of_byte;
        let earned =
            self.playbacks.table.lock().playbacks.get_mut(&self.key).map(|playback| playback.watch(watched));
        if let Some(earned) = earned.filter(|&earned| earned > 0.0) {
            self.playbacks.store.bins.want(self.bin, self.need, self.weight, earned * self.scale);
            self.playbacks.store.bins.want_in_titles(self.bin, self.need, self.weight, earned * self.scale);
        }
    }
}

impl Drop for WatchMeter {
    fn drop(&mut self) {
        if self.uncounted > 0 {
            self.count();
        }
    }
}

impl PlaybackTable {
    fn end(&mut self, over: impl Fn(&Playback) -> bool) {
        let ended = self.playbacks.extract_if(|_, playback| over(playback));
        self.ended.extend(ended.filter(|(_, playback)| playback.saved > 0).map(|(key, _)| key));
    }

    /// Forgets a quarter: the oldest, and viewers of layers last.
    fn make_room(&mut self, now: u32) {
        if self.playbacks.len() < MAX_PLAYBACKS {
            return;
        }
        let worth = |playback: &Playback| (playback.has_layer(), playback.seen.min(now));
        let mut worths: Vec<_> = self.playbacks.values().map(worth).collect();
        let (_, &mut least, _) = worths.select_nth_unstable(MAX_PLAYBACKS / 4);
        self.end(|playback| worth(playback) <= least);
    }
}
