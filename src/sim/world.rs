//! One session of one site: each play's way through the caches, by the rules of `policy::serving`.

use std::time::Duration;

use super::cache::SimCache;
use super::copies::Copies;
use super::figures::{PlayOutcome, PlaySource, Tally};
use super::layers::LayerSizes;
use super::peers::SimPeers;
use super::site::{Case, Site};
use super::workload::{Act, Event, SimTier, Title, Workload};
use crate::policy::ranking::{LinkGauge, SHARE_OF_A_SPARE_COPY};
use crate::policy::serving::{self, Serve, Shortfall, WhyOriginal};
use crate::policy::{BinId, Holding, Layer, Role, Rules};

/// A lone node's ledger, which may be large, is warmed for this many events at once.
const LOOK_AHEAD: usize = 32;
/// The uptime that ages demand is counted in steps of this.
const UPKEEP: Duration = Duration::from_secs(600);

pub struct World<'a> {
    site: &'a Site,
    workload: &'a Workload,
    layers: Option<LayerSizes>,
    /// The lowest layer that a free viewer may be given.
    floor: Layer,
    caches: Vec<SimCache>,
    copies: Vec<Copies>,
    peers: Option<SimPeers<'a>>,
    /// Each node's measure of its nearest origin and of the others.
    gauges: Vec<[LinkGauge; 2]>,
    now: Duration,
    kept_up_to: Duration,
    tally: &'a mut Tally,
}

/// Where the bytes that a node lacks come from.
struct Supply {
    source: PlaySource,
    layer: Layer,
    latency: Duration,
}

impl<'a> World<'a> {
    pub fn new(case: &'a Case, rules: Rules, layers: Option<LayerSizes>, tally: &'a mut Tally) -> World<'a> {
        let (site, nodes) = (&case.site, 0..case.site.nodes);
        let floor = layers.map_or(Layer::Org, |_| rules.floor);
        World {
            site,
            workload: &case.workload,
            layers,
            floor,
            caches: nodes.clone().map(|_| SimCache::new(rules, site.peering.is_some())).collect(),
            copies: nodes.map(|_| Copies::default()).collect(),
            peers: site.peering.as_ref().map(|peering| SimPeers::new(peering, site.nodes)),
            gauges: vec![Default::default(); site.nodes.into()],
            now: Duration::ZERO,
            kept_up_to: Duration::ZERO,
            tally,
        }
    }

    pub fn run(&mut self, events: &[Event]) {
        let mut ids = Vec::new();
        for events in events.chunks(LOOK_AHEAD) {
            if let [only] = &self.caches[..] {
                ids.clear();
                ids.extend(events.iter().map(|event| event.title.id()));
                only.ledger.warm(&ids);
            }
            events.iter().for_each(|event| self.step(event));
        }
    }

    fn step(&mut self, event: &Event) {
        self.advance_to(event.time());
        let (node, need, weight) = (usize::from(event.node), event.tier.need(), event.tier.weight());
        match event.act {
            Act::Announce => self.caches[node].ledger.announce(event.title.id(), need, weight),
            Act::Replace => {
                let video = self.video_of(event.title);
                self.copies[node].replace(&mut self.caches[node], video, event.title);
            }
            Act::Play | Act::PlayAsPlanned => {
                if event.act == Act::PlayAsPlanned {
                    self.caches[node].ledger.release(event.title.id(), need, weight);
                }
                let served = self.play(event);
                self.tally.note(event.tier, event.taken_of(event.bytes), served);
            }
        }
        if let Some(peers) = &mut self.peers {
            peers.note_changes(event.node, self.now);
        }
    }

    fn advance_to(&mut self, time: Duration) {
        self.now = self.now.max(time);
        if self.now >= self.kept_up_to + UPKEEP {
            let passed = self.now - std::mem::replace(&mut self.kept_up_to, self.now);
            self.caches.iter_mut().for_each(|cache| cache.ledger.pass_time(passed));
        }
        if let Some(peers) = &mut self.peers {
            peers.publish_until(self.now, &mut self.caches);
        }
    }

    pub fn finish(self) {
        self.tally.sessions += 1;
        self.tally.seconds += self.now.as_secs_f64();
        for SimCache { ledger, .. } in &self.caches {
            self.tally.stored_bytes += ledger.used();
            self.tally.bins += ledger.resident_bins() as u64;
        }
        if let Some(peers) = &self.peers {
            self.tally.digest_bytes_sent += peers.bytes_sent;
            self.tally.digest_memory += peers.memory_per_node();
        }
    }

    /// The best resident layer that the viewer accepts, else a peer's, else the origin's.
    fn play(&mut self, event: &Event) -> PlayOutcome {
        let id = self.count(event);
        let bar = (event.tier == SimTier::Subscriber).then_some(WhyOriginal::Subscriber);
        let ledger = &self.caches[usize::from(event.node)].ledger;
        let layer = match serving::choose(bar, self.floor, |layer| ledger.holding(id, layer).is_whole()) {
            Serve::Original(WhyOriginal::Resident) => Layer::Org,
            Serve::Original(_) => return self.miss(event, id, serving::acceptable(bar, self.floor)),
            Serve::Layer(layer) => {
                self.refill(event, id, Shortfall::Degraded);
                layer
            }
        };
        let bytes = event.taken_of(self.size(event, layer));
        PlayOutcome { source: PlaySource::Local, layer, bytes, local_bytes: bytes, latency: self.site.local }
    }

    /// Enters a play in the ledger, and returns its bin.
    fn count(&mut self, event: &Event) -> BinId {
        let (node, url) = (usize::from(event.node), event.title.id());
        let id = match self.site.merges_copies {
            true => {
                let video = self.video_of(event.title);
                self.copies[node].bin_of(&self.caches[node], video, event.title)
            }
            false => url,
        };
        let is_spare = self.peers.as_ref().is_some_and(|peers| {
            !peers.candidates(event.node, id, &[Layer::Org], self.origin_cost(event)).is_empty()
        });
        let watched = event.taken_of(event.bytes) as f32 / event.bytes.max(1) as f32;
        let share = watched * if is_spare { SHARE_OF_A_SPARE_COPY } else { 1.0 };
        let (ledger, need, weight) = (&mut self.caches[node].ledger, event.tier.need(), event.tier.weight());
        ledger.request(id, url, need, weight, share);
        for (role, _) in self.layers.iter().flat_map(|sizes| sizes.parts(event.bytes)) {
            let part = event.title.id_of(role);
            if ledger.top(part).is_some() {
                ledger.request(part, part, need, weight, share);
            }
        }
        id
    }

    /// With no whole layer resident, though the start of the original may be.
    fn miss(&mut self, event: &Event, id: BinId, acceptable: &[Layer]) -> PlayOutcome {
        let (node, bytes) = (usize::from(event.node), event.taken_of(event.bytes));
        let ledger = &self.caches[node].ledger;
        let part = ledger.holding(id, Layer::Org).bytes;
        let prefix =
            self.layers.map_or(0, |_| ledger.holding(event.title.id_of(Role::Prefix), Layer::Org).bytes);
        let (local_bytes, latency) = (part.max(prefix).min(bytes), self.site.local);
        let mut served =
            PlayOutcome { source: PlaySource::Local, layer: Layer::Org, bytes, local_bytes, latency };
        if local_bytes < bytes {
            let Supply { source, layer, latency: wait } = self.supply(event, id, acceptable);
            let size = self.size(event, layer);
            if layer != Layer::Org {
                self.caches[node].store(id, layer, Holding::whole(size));
                return PlayOutcome {
                    source,
                    layer,
                    bytes: event.taken_of(size),
                    local_bytes: 0,
                    latency: latency + wait,
                };
            }
            served.source = source;
            served.latency += if local_bytes == 0 { wait } else { Duration::ZERO };
            self.take_in(event, id, source, bytes - local_bytes, bytes);
        }
        if bytes < event.bytes {
            self.refill(
                event,
                id,
                if part > 0 {
                    Shortfall::Partial(Holding { bytes: part, whole_bytes: event.bytes })
                } else {
                    Shortfall::Miss
                },
            );
        }
        served
    }

    /// Fetches in the background what the node lacks of an original, if there is reason to.
    fn refill(&mut self, event: &Event, id: BinId, shortfall: Shortfall) {
        let ledger = &mut self.caches[usize::from(event.node)].ledger;
        let held = ledger.holding(id, Layer::Org).bytes;
        if !serving::demand_to_refill(shortfall)
            .is_some_and(|least| ledger.deserves_original(id, event.bytes, least))
        {
            return;
        }
        let Supply { source, .. } = self.supply(event, id, &[Layer::Org]);
        self.take_in(event, id, source, event.bytes.saturating_sub(held), event.bytes);
    }

    /// Asks the peers whose digests show one of `layers`, and then the origin.
    fn supply(&mut self, event: &Event, id: BinId, layers: &[Layer]) -> Supply {
        let mut latency = Duration::ZERO;
        if let Some(peers) = &self.peers {
            let candidates = peers.candidates(event.node, id, layers, self.origin_cost(event));
            for candidate in candidates.into_iter().take(if peers.peering.asks_on { usize::MAX } else { 1 }) {
                let lender = &mut self.caches[usize::from(candidate.peer)].ledger;
                latency += candidate.cost;
                if let Some(&layer) = layers.iter().find(|&&layer| lender.holding(id, layer).is_whole()) {
                    lender.request(id, id, Layer::Base, 1.0, 1.0);
                    return Supply { source: PlaySource::Peer, layer, latency };
                }
                self.tally.false_hits += u64::from(!lender.holding(id, candidate.layer).is_resident());
            }
        }
        let origins = &self.site.origins;
        let is_near = origins.nearest_has(event.node, event.title);
        let wait = if is_near { origins.nearest } else { origins.others };
        if self.peers.is_some() {
            self.gauges[usize::from(event.node)][usize::from(is_near)].note_latency(self.now, wait);
        }
        Supply { source: PlaySource::Origin, layer: Layer::Org, latency: latency + wait }
    }

    fn origin_cost(&self, event: &Event) -> Option<Duration> {
        let is_near = self.site.origins.nearest_has(event.node, event.title);
        self.gauges[usize::from(event.node)][usize::from(is_near)].cost(self.now, event.bytes)
    }

    /// Books `fetched` bytes, which bring the original up to `held`, and what is made of a whole one.
    fn take_in(&mut self, event: &Event, mut id: BinId, source: PlaySource, fetched: u64, held: u64) {
        if source == PlaySource::Origin {
            self.tally.origin_bytes += fetched;
        }
        let node = usize::from(event.node);
        let holding = Holding { bytes: held, whole_bytes: event.bytes };
        if !self.caches[node].store(id, Layer::Org, holding) || !holding.is_whole() {
            return;
        }
        if self.site.merges_copies {
            let video = self.video_of(event.title);
            id = self.copies[node].recognise(&mut self.caches[node], video, event.title);
        }
        let has_them = |peers: &SimPeers| {
            !peers.candidates(event.node, id, &[Layer::Base], self.origin_cost(event)).is_empty()
        };
        let is_room_short = self.caches[node].ledger.is_room_short();
        if let Some(sizes) = self.layers
            && serving::makes_layers(is_room_short, || self.peers.as_ref().is_some_and(has_them))
        {
            self.make_layers(event, id, sizes);
        }
    }

    /// At once, in room for half of the original.
    fn make_layers(&mut self, event: &Event, id: BinId, sizes: LayerSizes) {
        let (cache, room) = (&mut self.caches[usize::from(event.node)], event.bytes / 2);
        let has_all = Layer::DERIVED.iter().all(|&layer| cache.ledger.holding(id, layer).is_resident());
        if has_all || event.bytes + room >= cache.ledger.capacity() || !cache.make_room(id, room) {
            return;
        }
        for layer in Layer::DERIVED {
            cache.store(id, layer, Holding::whole(sizes.of(layer, event.bytes)));
        }
        for (role, bytes) in sizes.parts(event.bytes) {
            let part = event.title.id_of(role);
            if cache.ledger.top(part).is_none() && cache.make_room(id, bytes) {
                cache.ledger.set_role(part, role, id);
                cache.store(part, Layer::Org, Holding::whole(bytes));
            }
        }
    }

    fn size(&self, event: &Event, layer: Layer) -> u64 {
        self.layers.map_or(event.bytes, |sizes| sizes.of(layer, event.bytes))
    }

    fn video_of(&self, title: Title) -> Title {
        self.workload.copies.get(&title).copied().unwrap_or(title)
    }
}
