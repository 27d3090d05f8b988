//! One title's demand by position, and what each of its renditions is worth.

use super::rendition::RenditionAccount;
use crate::policy::account::Role;
use crate::policy::demand::{Age, Demand};
use crate::policy::id::BinId;
use crate::policy::layer::{Layer, PerLayer};
use crate::policy::nccs::cost_of_miss;
use crate::policy::rendition::{Medium, Traits};
use crate::policy::rules::Rules;
use crate::policy::serving::RESTORE_DEMAND;

/// Demand is kept for this many equal parts of a title.
const PARTS: usize = 8;
/// What a viewer gains by twice the bit rate, where being served at all counts as one. Above 1.2, a better
/// rendition could outrank the lowest of another title in the same demand.
const GAIN_OF_DOUBLING: f32 = 0.8;
/// A rendition with less than this share of its title's viewers is one that nobody needs.
const NEEDED: f32 = 0.1;
/// What is left of the worth of a rendition that viewers are not offered, or do not choose.
const UNUSED: f32 = 0.05;
/// The same for a part of a rendition, which spares the uplink but does not play without it.
const INCOMPLETE: f32 = 0.5;
/// This puts what playbacks rely on behind all else, in its usual order.
const HELD: f32 = (1 << 24) as f32;

pub struct TitleAccount {
    demand: [Demand; PARTS],
    pub renditions: Vec<RenditionAccount>,
    /// Its playlists and keys, and whether it had any bytes of media when they were last filed.
    pub needs: Vec<BinId>,
    pub has_media: bool,
    /// The ledger's count of descriptions when this title's last came.
    pub described: u64,
}

/// One layer of one rendition.
#[derive(Clone, Copy)]
pub struct RenditionLayer<'a> {
    pub rendition: &'a RenditionAccount,
    pub layer: Layer,
}

/// What a title would give up next.
pub struct Loss<'a> {
    pub of: RenditionLayer<'a>,
    pub worth_per_byte: f32,
}

/// Renditions that a title would gain by.
pub struct Gain {
    pub keys: Vec<BinId>,
    pub bytes: u64,
    pub worth_per_byte: f32,
}

impl RenditionLayer<'_> {
    fn traits(&self) -> &Traits {
        &self.rendition.traits
    }

    /// A made layer is taken to have the most that the encoder allows it.
    fn bandwidth(&self) -> f32 {
        let share = match self.layer {
            Layer::Org => 1.0,
            Layer::Mid => 0.39,
            Layer::Base => 0.11,
        };
        self.traits().bandwidth.max(1) as f32 * share
    }

    fn bytes(&self) -> f32 {
        self.rendition.layers[self.layer].bytes as f32
    }

    fn sampled_bytes(&self) -> u64 {
        self.rendition.layers[self.layer].sample.0
    }

    fn is(&self, other: &RenditionLayer) -> bool {
        std::ptr::eq(self.rendition, other.rendition) && self.layer == other.layer
    }

    /// The place of the last bin that may be evicted.
    fn tail(&self) -> Option<u32> {
        self.rendition.layers[self.layer].evictable.last_key_value().map(|(&index, _)| index)
    }
}

/// One period of a title, as it is resident now.
struct Period<'a> {
    title: &'a TitleAccount,
    rules: &'a Rules,
    now: Age,
    /// The origin's renditions, and the layers that have been made of them.
    all: Vec<RenditionLayer<'a>>,
    /// The medium by which quality is judged.
    lead: Medium,
    /// The video and audio that are kept for as long as the title is: the lowest that play whole.
    kept: [Option<RenditionLayer<'a>>; 2],
}

impl<'a> Period<'a> {
    fn new(title: &'a TitleAccount, all: &[RenditionLayer<'a>], rules: &'a Rules, now: Age) -> Period<'a> {
        let lead = all.iter().map(|each| each.traits().medium).min().unwrap_or_default();
        let mut period = Period { title, rules, now, all: all.to_vec(), lead, kept: [None; 2] };
        let video = period
            .leads()
            .filter(|each| period.plays(each))
            .min_by(|a, b| a.traits().set.cmp(&b.traits().set).then(a.bandwidth().total_cmp(&b.bandwidth())));
        let audio = video.and_then(|video| period.sound_for(&video));
        period.kept = [video, audio];
        period
    }

    fn leads(&self) -> impl Iterator<Item = RenditionLayer<'a>> {
        self.all.iter().copied().filter(|each| each.traits().medium == self.lead)
    }

    /// The leads between which a player of `one` can switch, with `one`.
    fn ladder_of(&self, one: &RenditionLayer) -> impl Iterator<Item = RenditionLayer<'a>> {
        let set = one.traits().set;
        self.leads().filter(move |each| each.traits().set == set && each.rendition.listed_by.is_some())
    }

    /// The audio that a video needs: a whole one if there is any, and the most wanted.
    fn sound_for(&self, video: &RenditionLayer) -> Option<RenditionLayer<'a>> {
        let merit = |audio: &RenditionLayer| (audio.rendition.is_whole(Layer::Org), self.own_viewers(audio));
        let sounds = self.all.iter().copied().filter(|audio| video.traits().plays_with(audio.traits()));
        // Of equals, the first that is listed is the player's default.
        sounds.filter(|_| video.traits().needs_audio).reduce(|a, b| if merit(&b) > merit(&a) { b } else { a })
    }

    fn is_allowed(&self, each: &RenditionLayer) -> bool {
        each.layer.min(each.traits().layer) >= self.rules.floor
    }

    fn plays(&self, each: &RenditionLayer) -> bool {
        let whole = self.all.iter().filter(|audio| audio.rendition.is_whole(Layer::Org));
        each.rendition.is_whole(each.layer)
            && self.is_allowed(each)
            && each.traits().has_sound(whole.map(RenditionLayer::traits))
    }

    fn own_viewers(&self, each: &RenditionLayer) -> f32 {
        each.rendition.demand.aged(self.now).by_need[Layer::Base]
    }

    fn demand(&self) -> PerLayer<f32> {
        self.title.demand_over(self.all[0].traits().span, self.now)
    }

    /// The best that plays below `one` in its ladder.
    fn below(&self, one: &RenditionLayer) -> Option<RenditionLayer<'a>> {
        let lower = self.ladder_of(one).filter(|each| each.bandwidth() < one.bandwidth() && self.plays(each));
        lower.max_by(|a, b| a.bandwidth().total_cmp(&b.bandwidth()))
    }

    /// What a lead would take if it were whole, going by the one of which most has been resident.
    fn whole_bytes(&self, each: &RenditionLayer) -> f32 {
        let sample = self.leads().max_by_key(RenditionLayer::sampled_bytes);
        let sample = sample.filter(|_| !each.rendition.is_whole(each.layer)).unwrap_or(*each);
        (sample.rendition.whole_bytes(sample.layer) * each.bandwidth() / sample.bandwidth()).max(1.0)
    }

    /// What viewers in this `demand` gain by a lead, beyond what plays below it. Subscribers count only at the top.
    fn worth(&self, each: &RenditionLayer, demand: PerLayer<f32>, is_offered: bool) -> f32 {
        let gain = |over: f32| GAIN_OF_DOUBLING * (each.bandwidth() / over).log2();
        let lowest = || self.ladder_of(each).map(|other| other.bandwidth()).fold(each.bandwidth(), f32::min);
        let step = self.below(each).map_or_else(|| 1.0 + gain(lowest()), |below| gain(below.bandwidth()));
        let free = (demand[Layer::Base] + demand[Layer::Mid]) * step * if is_offered { 1.0 } else { UNUSED };
        let is_top = each.layer.min(each.traits().layer) == Layer::Org;
        let (start, end) = each.traits().span;
        (free + if is_top { demand[Layer::Org] } else { 0.0 }) * (end - start)
    }

    /// Whether a whole lead lies between two others that play, and viewers do not choose it.
    fn is_needless(&self, each: &RenditionLayer) -> bool {
        each.layer == Layer::Org
            && self.own_viewers(each) < NEEDED * self.demand()[Layer::Base]
            && self.below(each).is_some()
            && self.ladder_of(each).any(|other| other.bandwidth() > each.bandwidth() && self.plays(&other))
    }

    /// `None` if it is kept, or if a better rendition must go first.
    fn worth_per_byte(&self, each: &RenditionLayer) -> Option<f32> {
        let tail = each.tail().filter(|_| !self.kept.iter().flatten().any(|kept| kept.is(each)))?;
        let (viewers, (start, end)) = (self.demand()[Layer::Base], each.traits().span);
        if each.rendition.listed_by.is_none() || self.leads().all(|lead| !lead.rendition.has_any(lead.layer))
        {
            return Some(0.0);
        }
        let own_share = (self.own_viewers(each) / viewers.max(f32::MIN_POSITIVE)).clamp(UNUSED, 1.0);
        if each.traits().medium != self.lead {
            return Some(viewers * own_share * (end - start) / each.rendition.whole_bytes(each.layer));
        }
        let is_highest = self.ladder_of(each).all(|other| {
            other.bandwidth() <= each.bandwidth() || other.tail().is_none() || other.rendition.holds > 0
        });
        let worth = if self.plays(each) {
            let is_needless = self.is_needless(each);
            let is_other_set = self.kept[0].is_some_and(|kept| kept.traits().set != each.traits().set);
            let share = if is_other_set { own_share } else { 1.0 };
            (is_highest || is_needless).then(|| share * self.worth(each, self.demand(), !is_needless))
        } else {
            let position = start + (end - start) * each.rendition.part_at(tail).map_or(0.0, |part| part.0);
            // Layers are made a segment at a time, and are of use once all are.
            let is_offered = self.kept[0].is_none() || each.layer != Layer::Org;
            let demand = self.title.demand_from(position, self.now);
            (is_highest || !is_offered).then(|| INCOMPLETE * self.worth(each, demand, is_offered))
        }?;
        Some(worth / self.whole_bytes(each))
    }

    /// What a miss costs, by the size of the top rendition.
    fn cost_of_miss(&self) -> f32 {
        let size = self.leads().map(|each| self.whole_bytes(&each)).fold(1.0, f32::max);
        cost_of_miss(Role::Body, size as u64, self.rules.thrift)
    }

    /// The renditions that would pay for their fetching, the first choice first.
    fn gains(&self, is_room_short: bool) -> Vec<Gain> {
        let played =
            self.leads().filter(|each| each.rendition.listed_by.is_some() && each.sampled_bytes() > 0);
        let most_played = played.max_by(|a, b| self.own_viewers(a).total_cmp(&self.own_viewers(b)));
        let Some(known) = self.kept[0].or(most_played) else { return Vec::new() };
        let mut ladder: Vec<_> = self.ladder_of(&known).filter(|each| self.is_allowed(each)).collect();
        ladder.sort_by(|a, b| b.bandwidth().total_cmp(&a.bandwidth()));
        let best = ladder.iter().find(|each| self.plays(each)).map(RenditionLayer::bandwidth);
        let (demand, end) = (self.demand(), known.traits().span.1);
        // What is missing lies mostly toward the end.
        let viewers = (demand[Layer::Base] + self.title.demand_from(end - 1e-3, self.now)[Layer::Base]) / 2.0;
        let taken: f32 = ladder.iter().map(|each| self.own_viewers(each) * each.bandwidth()).sum();
        ladder.retain(|each| each.layer == Layer::Org);
        let lowest = ladder.last().filter(|lowest| {
            let costs_little = lowest.bandwidth() * lowest.rendition.missing() <= taken / 2.0;
            let lacks_fallback =
                self.kept[0].map_or(is_room_short, |kept| lowest.bandwidth() < kept.bandwidth());
            costs_little && lacks_fallback
        });
        let better = ladder.iter().filter(|each| {
            best.is_none_or(|best| each.bandwidth() > best)
                && viewers >= RESTORE_DEMAND * each.rendition.missing()
        });
        let gain = |each: &RenditionLayer| {
            let lacking = [Some(*each), self.sound_for(each)].into_iter().flatten();
            let lacking = lacking.filter(|part| !part.rendition.is_whole(Layer::Org));
            Gain {
                keys: lacking.map(|part| part.rendition.key).collect(),
                bytes: (self.whole_bytes(each) - each.bytes()).max(0.0) as u64,
                worth_per_byte: self.cost_of_miss() * self.worth(each, demand, true) / self.whole_bytes(each),
            }
        };
        // Where room is short, the lowest comes first, so that the title outlasts the better one.
        let (first, last) = if is_room_short { (lowest, None) } else { (None, lowest) };
        first.into_iter().chain(better).chain(last).map(gain).filter(|gain| !gain.keys.is_empty()).collect()
    }
}

impl TitleAccount {
    /// `demand` is that of the title's playlist. Half of those viewers are taken to have reached the end.
    pub fn new(demand: Demand) -> TitleAccount {
        let at = |part: usize| {
            Demand { at: demand.at, ..Demand::default() }
                .plus(&demand.by_need, 1.0 - 0.5 * part as f32 / (PARTS - 1) as f32)
        };
        TitleAccount {
            demand: std::array::from_fn(at),
            renditions: Vec::new(),
            needs: Vec::new(),
            has_media: false,
            described: 0,
        }
    }

    /// The parts that a span of the title lies in, each with the share of it that the span covers.
    fn parts((start, end): (f32, f32)) -> impl Iterator<Item = (usize, f32)> {
        let (start, end) = (start * PARTS as f32, end * PARTS as f32);
        (start as usize..(end.ceil() as usize).min(PARTS))
            .map(move |part| (part, end.min((part + 1) as f32) - start.max(part as f32)))
    }

    /// Counts demand for the bin at `index` of a rendition.
    pub fn want(&mut self, rendition: usize, index: u32, demand: &Demand) {
        let own = &mut self.renditions[rendition];
        let Some((from, to)) = own.part_at(index).filter(|_| own.is_counted(index)) else { return };
        own.demand = own.demand.aged(demand.at).plus(&demand.by_need, to - from);
        let Traits { span: (start, end), medium, period, .. } = own.traits;
        if self.renditions.iter().all(|other| other.traits.period != period || other.traits.medium >= medium)
        {
            for (part, share) in Self::parts((start + from * (end - start), start + to * (end - start))) {
                self.demand[part] = self.demand[part].aged(demand.at).plus(&demand.by_need, share);
            }
        }
    }

    /// The most that any part from `position` on is wanted, so that no tail outlasts its opening.
    fn demand_from(&self, position: f32, now: Age) -> PerLayer<f32> {
        let rest = &self.demand[((position * PARTS as f32) as usize).min(PARTS - 1)..];
        PerLayer::from_fn(|need| rest.iter().map(|part| part.aged(now).by_need[need]).fold(0.0, f32::max))
    }

    /// The mean over a span.
    pub fn demand_over(&self, span: (f32, f32), now: Age) -> PerLayer<f32> {
        let length = ((span.1 - span.0) * PARTS as f32).max(f32::EPSILON);
        let add = |sum: Demand, (part, share): (usize, f32)| {
            sum.plus(&self.demand[part].aged(now).by_need, share / length)
        };
        Self::parts(span).fold(Demand::default(), add).by_need
    }

    /// Raises each part's demand to that of `other`, where that is more.
    pub fn raise_to(&mut self, other: &TitleAccount, now: Age) {
        for (own, other) in self.demand.iter_mut().zip(other.demand) {
            if other.aged(now).ncc() > own.aged(now).ncc() {
                *own = other;
            }
        }
    }

    fn periods<'a>(&'a self, rules: &'a Rules, now: Age) -> Vec<Period<'a>> {
        let layers = |rendition| Layer::BEST_FIRST.map(|layer| RenditionLayer { rendition, layer });
        let mut all: Vec<_> = self.renditions.iter().flat_map(layers).collect();
        all.retain(|each| {
            each.rendition.has_any(each.layer)
                || (each.layer == Layer::Org && each.rendition.listed_by.is_some())
        });
        all.sort_by_key(|each| each.traits().period);
        let periods = all.chunk_by(|a, b| a.traits().period == b.traits().period);
        periods.map(|all| Period::new(self, all, rules, now)).collect()
    }

    /// The whole set goes last, but the title ranks no higher than that set.
    pub fn next_loss<'a>(&'a self, rules: &'a Rules, now: Age) -> Option<Loss<'a>> {
        let periods = self.periods(rules, now);
        let weigh =
            |is_held: bool, worth: f32| if is_held { worth.max(f32::MIN_POSITIVE) * HELD } else { worth };
        let others = periods.iter().rev().flat_map(|period| {
            period.all.iter().filter_map(|each| {
                let worth = period.worth_per_byte(each)? * period.cost_of_miss();
                Some(Loss { of: *each, worth_per_byte: weigh(each.rendition.holds > 0, worth) })
            })
        });
        let least = others.min_by(|a, b| a.worth_per_byte.total_cmp(&b.worth_per_byte));

        let kept = || periods.iter().rev().flat_map(|period| period.kept.into_iter().flatten());
        let Some(first_to_go) = kept().find(|each| each.tail().is_some()) else { return least };
        let worth = periods.iter().filter_map(|period| {
            Some(period.cost_of_miss() * period.worth(&period.kept[0]?, period.demand(), true))
        });
        let worth = worth.sum::<f32>() / kept().map(|each| each.bytes()).sum::<f32>();
        let worth = weigh(self.renditions.iter().any(|each| each.holds > 0), worth);
        Some(match least {
            Some(loss) => Loss { worth_per_byte: loss.worth_per_byte.min(worth), ..loss },
            None => Loss { of: first_to_go, worth_per_byte: worth },
        })
    }

    /// For each period, what would pay for its fetching, the first choice first.
    pub fn gains(&self, rules: &Rules, now: Age, is_room_short: bool) -> Vec<Vec<Gain>> {
        self.periods(rules, now).iter().map(|period| period.gains(is_room_short)).collect()
    }

    pub fn is_needless(&self, key: BinId, rules: &Rules, now: Age) -> bool {
        self.periods(rules, now).iter().any(|period| {
            period
                .leads()
                .any(|each| each.rendition.key == key && period.plays(&each) && period.is_needless(&each))
        })
    }
}
