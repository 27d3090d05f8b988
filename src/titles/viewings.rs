//! The titles that are being played: what each viewer relies on in the store, and what they take of the uplink.

use std::sync::Arc;

use foldhash::HashMap;
use http::{HeaderMap, HeaderName, header};
use parking_lot::Mutex;

use super::ladder::{Ladder, Rung};
use super::manifest::Manifest;
use super::refill::Refiller;
use crate::http::headers;
use crate::http::playlist::Listing;
use crate::http::range::Wanted;
use crate::policy::steering::{Candidate, HOLD_SECONDS, Reservation, promised};
use crate::policy::{BinId, Layer, Medium, TitlePosition, Traits};
use crate::request::RequestContext;
use crate::store::Store;
use crate::system::clock::uptime;
use crate::upstream::Upstream;

/// Further viewers are served all the same, with nothing held or reserved for them.
const MAX_VIEWINGS: usize = 20_000;
/// In bit/s.
const LEAST_SHARE: f64 = 100e3;
const CMSD_DYNAMIC: HeaderName = HeaderName::from_static("cmsd-dynamic");

/// What a viewer was offered. Bit rates are in bit/s, with audio.
pub struct Offered {
    /// The keys of the renditions that were listed as whole.
    whole: Vec<BinId>,
    /// What they can count on whatever the uplink does.
    assured: u64,
    best: u64,
    /// The most that they may take of the uplink.
    promised: u64,
}

impl Offered {
    /// `all` and `listings` have an entry for each of the ladder's renditions.
    pub fn new(ladder: &Ladder, all: &[Candidate], listings: &[Listing<Layer>], is_steered: bool) -> Offered {
        let listed = Vec::from_iter(listings.iter().map(|listing| !matches!(listing, Listing::LeftOut)));
        let of = |medium| {
            let rungs = ladder.rungs().filter(|rung| listed[rung.place]);
            rungs.filter(move |rung| rung.traits.medium == medium)
        };
        let rate = |video: Rung| {
            let own = match listings[video.place] {
                Listing::Layer(_, Some(encoding)) => encoding.bandwidth,
                _ => video.traits.bandwidth,
            };
            let sounds = of(Medium::Audio).filter(|audio| video.traits.plays_with(&audio.traits));
            own.saturating_add(sounds.map(|audio| audio.traits.bandwidth).max().unwrap_or(0))
        };
        // Shaka Player fails if nothing with its codecs is within the limit that it is told.
        let is_assured = |video: &Rung| {
            let Traits { period, set, bandwidth, .. } = video.traits;
            let mut ladder =
                of(Medium::Video).filter(|other| (other.traits.period, other.traits.set) == (period, set));
            !is_steered
                || all[video.place].is_whole
                || ladder.all(|other| other.traits.bandwidth >= bandwidth)
        };
        let whole = ladder.rungs().filter(|rung| listed[rung.place] && all[rung.place].is_whole);
        Offered {
            whole: whole.map(|rung| rung.bins().key).collect(),
            assured: of(Medium::Video).filter(is_assured).map(rate).max().unwrap_or(0),
            best: of(Medium::Video).map(rate).max().unwrap_or(0),
            promised: promised(all, &listed),
        }
    }
}

struct Viewing {
    /// A request of the viewer's for the title's top playlist, and that playlist.
    ctx: Arc<RequestContext>,
    root: Arc<Manifest>,
    offered: Offered,
    reservation: Reservation,
}

pub struct Viewings {
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub refiller: Arc<Refiller>,
    /// By viewer and title.
    table: Mutex<HashMap<(u64, BinId), Viewing>>,
}

impl Viewings {
    pub fn new(store: Arc<Store>, upstream: Arc<Upstream>, refiller: Arc<Refiller>) -> Viewings {
        Viewings { store, upstream, refiller, table: Mutex::default() }
    }

    /// In bit/s: what the uplink can carry for this viewer, beside all others.
    pub fn headroom(&self, ctx: &RequestContext, title: Option<BinId>) -> f64 {
        let own = title.and_then(|title| Some(self.table.lock().get(&(ctx.viewer.id, title))?.reservation));
        self.upstream.uplink.headroom(&ctx.resource.route, own.map_or(0.0, |own| own.rate(uptime())))
    }

    pub fn is_under_way(&self, ctx: &RequestContext, title: BinId) -> bool {
        self.table.lock().contains_key(&(ctx.viewer.id, title))
    }

    /// A viewer has been given a title's list of renditions.
    pub fn begin(&self, ctx: &RequestContext, title: BinId, ladder: &Ladder, mut offered: Offered) {
        let mut table = self.table.lock();
        if table.len() >= MAX_VIEWINGS {
            return;
        }
        // It may be another viewer who looks alike, so what the earlier list relies on stays held.
        let (key, now) = ((ctx.viewer.id, title), uptime());
        let (held, reserved) = table
            .remove(&key)
            .map_or_else(Default::default, |old| (old.offered.whole, old.reservation.rate(now)));
        offered.whole.retain(|key| !held.contains(key));
        offered.whole = [self.store.bins.hold_renditions(title, offered.whole), held].concat();
        let (ctx, reservation) = (ctx.kept(), Reservation::new(now, offered.promised));
        self.upstream.uplink.edit_reserved(|all| all - reserved + reservation.rate(now));
        self.refiller.consider(&ctx, title, &ladder.root);
        table.insert(key, Viewing { ctx, root: ladder.root.clone(), offered, reservation });
    }

    /// A viewer asks for the segment `id`, and is to get `fields` with it. `len` is that of its file.
    pub fn follow(&self, ctx: &RequestContext, id: BinId, len: Option<u64>, fields: &mut HeaderMap) {
        let Some(position) = self.store.bins.position(id) else { return };
        let (key, now, is_video) =
            ((ctx.viewer.id, position.title), uptime(), position.traits.medium == Medium::Video);
        self.stamp(ctx, position.title, Some(position), fields);
        let mut table = self.table.lock();
        let Some(viewing) = table.get_mut(&key).filter(|_| ctx.is_get()) else { return };
        let before = viewing.reservation.rate(now);
        let rate = if position.is_whole { 0 } else { position.traits.bandwidth };
        viewing.reservation.renew(now, is_video.then_some(rate));
        let after = viewing.reservation.rate(now);
        if after != before {
            self.upstream.uplink.edit_reserved(|all| all - before + after);
        }
        // A player that reads one file by ranges is at its end once it asks for those bytes alone. An index may follow.
        let is_at_end = match (ctx.wanted, len) {
            (Wanted::Span(start, end), Some(len)) => start > 0 && (len - len / 1000..=len).contains(&end),
            (wanted, len) => len.is_none() || wanted == Wanted::Whole,
        };
        if is_video && position.is_last && is_at_end {
            // The viewing ends at the next round, by when this segment may have come.
            viewing.reservation.end();
        }
    }

    /// Adds CMSD (CTA-5006): the throughput that the viewer can expect, and for video the most that they should play.
    /// `position` is `None` for the title's top playlist.
    pub fn stamp(
        &self,
        ctx: &RequestContext,
        title: BinId,
        position: Option<TitlePosition>,
        fields: &mut HeaderMap,
    ) {
        let offered = (self.table.lock().get(&(ctx.viewer.id, title)))
            .map(|Viewing { offered, .. }| (offered.assured, offered.best, offered.promised));
        let (assured, best, promised) = offered.unwrap_or_default();
        let needs_uplink = position.map_or(promised > 0, |position| !position.is_whole);
        let is_video = position.is_none_or(|position| position.traits.medium == Medium::Video);
        let needs_headroom = needs_uplink || assured < best;
        let headroom = if needs_headroom { self.headroom(ctx, Some(title)) } else { f64::INFINITY };
        let most = Some(headroom.min(best as f64).max(assured as f64)).filter(|_| is_video && best > 0);
        let own_link = ctx.client.line.read().filter(|tcp| tcp.round_trip > 0.0).map(|tcp| {
            tcp.delivery_rate
                .filter(|rate| *rate > 0.0)
                .unwrap_or(8.0 * tcp.congestion_window as f64 / tcp.round_trip)
        });
        // A viewer whom the uplink has no room for still gets a share of it.
        let uplink = if needs_uplink { headroom.max(LEAST_SHARE) } else { f64::INFINITY };
        let mut value = String::from("\"vedge\"");
        for (name, rate) in [
            ("etp", own_link.map(|rate| rate.min(uplink)).filter(|_| uplink.is_finite() || !needs_uplink)),
            ("mb", most),
        ] {
            value.extend(rate.map(|rate| format!(";{name}={}", (rate / 1000.0).ceil() as u64)));
        }
        // Each server on the way adds its own item, and players go by the last.
        fields.append(CMSD_DYNAMIC, headers::value(value));
        if fields.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
            let exposed =
                headers::list(fields, header::ACCESS_CONTROL_EXPOSE_HEADERS).chain(["CMSD-Dynamic"]);
            let exposed = headers::value(exposed.collect::<Vec<_>>().join(", "));
            fields.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
        }
    }

    /// Ends the viewings that are over. It is called each second.
    pub fn tend(&self) {
        let (now, mut table) = (uptime(), self.table.lock());
        for ((_, title), viewing) in
            table.extract_if(|_, viewing| viewing.reservation.is_over(now, HOLD_SECONDS))
        {
            self.store.bins.release_renditions(title, &viewing.offered.whole);
            self.refiller.consider(&viewing.ctx, title, &viewing.root);
        }
        self.upstream
            .uplink
            .edit_reserved(|_| table.values().map(|viewing| viewing.reservation.rate(now)).sum());
    }
}
