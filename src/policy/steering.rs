//! Which renditions a new playback is offered. The node and the simulator both decide by these functions.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::layer::Layer;
use super::rendition::{Medium, SwitchingSet, Traits};

/// The share of the uplink that is promised to viewers. The rest is for headers, peaks, and viewers who must have
/// the lowest rendition whether it fits or not.
const USABLE: f64 = 0.9;

/// What a viewer was offered stays resident for this long after their last request.
pub const HOLD_SECONDS: u64 = 60;
/// A player asks for a segment at least this often, unless it is paused.
const RESERVE_SECONDS: u64 = 30;
/// A player starts low, and within this time reaches the best that it was offered.
const RAMP_SECONDS: u64 = 10;

/// When a free viewer gets less than the origin's best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Steer {
    /// Whenever a lower quality is resident
    Resident,
    /// Only when the uplink cannot carry more
    Busy,
    /// Never, while the origin is there
    Off,
}

/// What the uplink carries for viewers. Rates are in bit/s.
#[derive(Clone, Copy, Debug)]
pub struct UplinkLoad {
    pub rate: f64,
    /// What playbacks under way will go on taking.
    pub reserved: f64,
    /// What viewers have lately taken, and how many responses they wait for.
    pub used: f64,
    pub transfers: usize,
}

impl UplinkLoad {
    /// What one more viewer can have. A player that fills its buffer takes all of the link, but must share it.
    pub fn headroom(&self) -> f64 {
        let usable = USABLE * self.rate;
        let obtainable = (usable - self.used).max(usable / (self.transfers + 1) as f64);
        obtainable.min(usable - self.reserved).max(0.0)
    }
}

/// What one playback takes of the uplink. Its times are on the caller's clock.
#[derive(Clone, Copy, Debug)]
pub struct Reservation {
    began: Duration,
    /// `None` once it has reached the end.
    last_request: Option<Duration>,
    promised: u64,
    taken: u64,
}

impl Reservation {
    /// `promised` is the most bit/s that its list of renditions lets it take.
    pub fn new(now: Duration, promised: u64) -> Reservation {
        Reservation { began: now, last_request: Some(now), promised, taken: 0 }
    }

    /// It has asked for a segment. One of video tells the bit/s that it takes.
    pub fn renew(&mut self, now: Duration, taken: Option<u64>) {
        self.last_request = self.last_request.and(Some(now));
        self.taken = taken.unwrap_or(self.taken);
    }

    pub fn end(&mut self) {
        self.last_request = None;
    }

    pub fn is_over(&self, now: Duration, idle_seconds: u64) -> bool {
        self.last_request.is_none_or(|last| now.saturating_sub(last).as_secs() >= idle_seconds)
    }

    /// In bit/s.
    pub fn rate(&self, now: Duration) -> f64 {
        let promised =
            if now.saturating_sub(self.began).as_secs() < RAMP_SECONDS { self.promised } else { 0 };
        if self.is_over(now, RESERVE_SECONDS) { 0.0 } else { promised.max(self.taken) as f64 }
    }
}

/// One of the renditions that a manifest lists.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub traits: Traits,
    /// Whether all of it is here or at near peers.
    pub is_whole: bool,
    /// Whether the cache is waiting for room on the uplink to fetch it.
    pub is_wanted: bool,
}

/// What a viewer with the origin up may have.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub steer: Steer,
    /// The lowest layer to which they may be steered.
    pub floor: Layer,
    /// In bit/s. It is infinite until the link has been measured.
    pub headroom: f64,
}

/// Whether a whole file's viewer gets a resident layer, and not an original of `bandwidth` from the origin.
pub fn prefers_layer(steer: Steer, bandwidth: f64, headroom: f64) -> bool {
    match steer {
        Steer::Resident => true,
        Steer::Busy => bandwidth > headroom,
        Steer::Off => false,
    }
}

/// The medium by which a period's quality is judged.
fn lead(all: &[Candidate], period: usize) -> Option<Medium> {
    all.iter().filter(|each| each.traits.period == period).map(|each| each.traits.medium).min()
}

/// With the origin down: exactly what is whole, for each of `all`. `None` if that is nothing to play in some period.
pub fn offer_offline(all: &[Candidate]) -> Option<Vec<bool>> {
    let whole = || all.iter().filter(|each| each.is_whole).map(|each| &each.traits);
    let plays = |each: &Candidate| each.is_whole && each.traits.has_sound(whole());
    let listed = all.iter().map(|each| {
        let mut users = all.iter().filter(|video| video.traits.plays_with(&each.traits)).peekable();
        plays(each) && (users.peek().is_none() || users.any(plays))
    });
    let has_lead = |period| {
        let lead = lead(all, period);
        all.iter().any(|each| each.traits.period == period && Some(each.traits.medium) == lead && plays(each))
    };
    all.chunk_by(|a, b| a.traits.period == b.traits.period)
        .all(|period| has_lead(period[0].traits.period))
        .then(|| listed.collect())
}

/// With the origin up: whether to list each of `all`, which are in order of period.
pub fn offer(all: &[Candidate], allowance: Allowance) -> Vec<bool> {
    if allowance.steer == Steer::Off {
        return vec![true; all.len()];
    }
    all.chunk_by(|a, b| a.traits.period == b.traits.period)
        .flat_map(|period| offer_period(period, allowance))
        .collect()
}

/// In bit/s: the most that a viewer who is offered the `listed` of `all` may take of the uplink.
pub fn promised(all: &[Candidate], listed: &[bool]) -> u64 {
    let videos =
        all.iter().zip(listed).filter(|(each, is_listed)| **is_listed && each.traits.medium == Medium::Video);
    let best = videos.map(|(each, _)| (each.traits.bandwidth, each.is_whole)).max();
    best.map_or(0, |(bandwidth, is_whole)| if is_whole { 0 } else { bandwidth })
}

fn offer_period(all: &[Candidate], Allowance { steer, floor, headroom }: Allowance) -> Vec<bool> {
    let lead = lead(all, all[0].traits.period);
    let is_lead = |each: &Candidate| Some(each.traits.medium) == lead;
    let in_set = |set| all.iter().filter(move |each| is_lead(each) && each.traits.set == set);
    let has_resident = |set| in_set(set).any(|each| each.is_whole && each.traits.layer >= floor);
    // A player may decode only one set. So a set is left out only for the one that all decode.
    let is_covered = |set| has_resident(set) || has_resident(SwitchingSet::UNIVERSAL);
    let fits = |video: &Traits| {
        let sounds = all.iter().filter(|audio| video.plays_with(&audio.traits));
        let sound = sounds.map(|audio| if audio.is_whole { 0 } else { audio.traits.bandwidth }).min();
        video.bandwidth.saturating_add(sound.unwrap_or(0)) as f64 <= headroom
    };
    let lists_lead = |each: &Candidate| {
        let Traits { set, bandwidth, .. } = each.traits;
        let mut lower = in_set(set).filter(|other| other.traits.bandwidth < bandwidth);
        match is_covered(set) {
            _ if each.is_whole => true,
            true => fits(&each.traits) && (steer == Steer::Busy || each.is_wanted),
            false => fits(&each.traits) || !lower.any(|other| other.traits.layer >= floor),
        }
    };
    let is_untouched = all.iter().filter(|each| is_lead(each)).all(lists_lead);
    let lists_audio = |each: &Candidate| {
        let users = || all.iter().filter(|video| video.traits.plays_with(&each.traits));
        let is_alike = |other: &&Candidate| {
            (other.traits.medium, other.traits.set, other.traits.audio_groups)
                == (Medium::Audio, each.traits.set, each.traits.audio_groups)
        };
        let is_replaced = steer == Steer::Resident && all.iter().filter(is_alike).any(|other| other.is_whole);
        match users().next() {
            Some(_) => users().any(lists_lead) && (each.is_whole || !is_replaced),
            None => each.is_whole || is_untouched,
        }
    };
    let lists = |each: &Candidate| match each.traits.medium {
        _ if is_lead(each) => lists_lead(each),
        Medium::Audio => lists_audio(each),
        _ => true,
    };
    all.iter().map(lists).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 250, 800 and 2000 kbit/s, whole where the text has a `w`.
    fn ladder(whole: &str) -> Vec<Candidate> {
        let rungs = [(250_000, Layer::Base), (800_000, Layer::Mid), (2_000_000, Layer::Org)];
        let candidate = |((bandwidth, layer), mark)| Candidate {
            traits: Traits::muxed(bandwidth, layer),
            is_whole: mark == 'w',
            is_wanted: mark == '+',
        };
        rungs.into_iter().zip(whole.chars()).map(candidate).collect()
    }

    fn marks(listed: Vec<bool>) -> String {
        listed.into_iter().map(|is_listed| if is_listed { 'x' } else { '-' }).collect()
    }

    #[test]
    fn a_list_has_what_is_resident_and_what_the_uplink_carries() {
        use Layer::{Base, Mid, Org};
        use Steer::{Busy, Off, Resident};
        for (whole, steer, floor, headroom, expected) in [
            ("-w-", Resident, Base, 9e6, "-x-"),
            ("-w+", Resident, Base, 9e6, "-xx"),
            ("-w+", Resident, Base, 1e6, "-x-"),
            ("---", Resident, Base, 1e6, "xx-"),
            ("---", Resident, Base, 0.0, "x--"),
            ("w--", Resident, Mid, 0.0, "xx-"),
            ("ww-", Resident, Org, 0.0, "xxx"),
            ("w--", Busy, Base, 9e6, "xxx"),
            ("w--", Busy, Base, 1e6, "xx-"),
            ("--w", Busy, Base, 0.0, "--x"),
            ("w--", Off, Base, 0.0, "xxx"),
        ] {
            let listed = offer(&ladder(whole), Allowance { steer, floor, headroom });
            assert_eq!(marks(listed), expected, "{whole} {steer:?} {floor} {headroom}");
        }
    }

    #[test]
    fn a_resident_rendition_in_another_codec_leaves_h264_in_the_list() {
        let allowance = Allowance { steer: Steer::Resident, floor: Layer::Base, headroom: 0.0 };
        for (whole, expected) in [("w--", "xx-"), ("-w-", "-x-")] {
            let mut all = ladder(whole);
            all[0].traits.set = SwitchingSet(7);
            assert_eq!(marks(offer(&all, allowance)), expected);
        }
    }

    #[test]
    fn offline_a_picture_is_listed_only_with_its_sound() {
        let mut all = ladder("ww-");
        for (video, audio_groups) in all.iter_mut().zip([1, 2, 2]) {
            video.traits = Traits { audio_groups, needs_audio: true, ..video.traits };
        }
        for (audio_groups, is_whole) in [(1, false), (2, true)] {
            let traits = Traits { medium: Medium::Audio, audio_groups, ..Traits::muxed(0, Layer::Org) };
            all.push(Candidate { traits, is_whole, is_wanted: false });
        }
        assert_eq!(offer_offline(&all).map(marks).as_deref(), Some("-x--x"));
        all[4].is_whole = false;
        assert_eq!(offer_offline(&all), None);
    }

    #[test]
    fn a_player_that_fills_its_buffer_leaves_half_of_the_link_and_promises_leave_less() {
        let load = UplinkLoad { rate: 10e6, reserved: 2e6, used: 10e6, transfers: 1 };
        assert_eq!([load.headroom(), UplinkLoad { reserved: 7e6, ..load }.headroom()], [4.5e6, 2e6]);
    }
}
