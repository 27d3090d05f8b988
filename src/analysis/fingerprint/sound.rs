//! A sound track as the strength of each band of pitch over time, and the audio IBR made of that.

use serde::{Deserialize, Serialize};

use super::spectrum::Analyser;

pub const BANDS: usize = 24;
/// Seconds from one row of a spectrogram to the next. Each row hears twice as long.
pub const HOP: f64 = 0.02;
/// In hertz. Downmixes disagree about the bass below, and thrifty codecs drop what is above.
const LOWEST: f32 = 120.0;
const HIGHEST: f32 = 7000.0;
/// Faster sound is averaged down to this rate or less.
const FASTEST: u32 = 51_200;
/// Timestamps that stray less than this many seconds are jitter. More is a gap or an overlap,
const JITTER: f64 = 0.025;
/// and more than this is damage.
const LONGEST_GAP: f64 = 600.0;
/// Level 0, in decibels of full scale. Each further level is half a decibel more.
const FLOOR_DB: f32 = -120.0;
/// A track in which no band ever passes -70 dB is no different from none.
const AUDIBLE: u8 = 100;

/// 53 spans of 8 bands are 424 bytes.
const SPANS: usize = 53;
const WIDE_BANDS: usize = 8;

#[derive(Clone, Default)]
pub struct Spectrogram {
    /// The second at which the sound begins.
    pub start: f64,
    pub rows: Vec<[u8; BANDS]>,
}

pub fn power_of(level: u8) -> f32 {
    10f32.powf((f32::from(level) / 2.0 + FLOOR_DB) / 10.0)
}

fn level_of(power: f32) -> u8 {
    (2.0 * (10.0 * power.log10() - FLOOR_DB)).round() as u8
}

impl Spectrogram {
    pub fn is_silent(&self) -> bool {
        self.rows.as_flattened().iter().all(|&level| level < AUDIBLE)
    }
}

/// Makes a spectrogram of sound as it is decoded.
#[derive(Default)]
pub struct AudioSampler {
    heard: Spectrogram,
    /// How much has been heard, in seconds.
    seconds: f64,
    ear: Option<Ear>,
}

impl AudioSampler {
    /// `samples` are mono. `time` is that of the first, in seconds on the file's timeline.
    pub fn hear(&mut self, samples: impl Iterator<Item = f32>, rate: u32, time: Option<f64>) {
        if self.ear.is_none() {
            self.heard.start = time.unwrap_or(0.0);
        }
        self.ear.take_if(|ear| ear.rate != rate);
        let ear = self.ear.get_or_insert_with(|| Ear::new(rate, self.seconds));
        let late = time.map(|time| time - self.heard.start - self.seconds);
        let late = late.filter(|late| (JITTER..LONGEST_GAP).contains(&late.abs())).unwrap_or(0.0);
        let count = |seconds: f64| (seconds * f64::from(rate)) as usize;
        let mut taken = 0;
        for sample in std::iter::repeat_n(0.0, count(late)).chain(samples.skip(count(-late))) {
            ear.take(sample, &mut self.heard.rows);
            taken += 1;
        }
        self.seconds += f64::from(taken) / f64::from(rate);
    }

    pub fn finish(self) -> Spectrogram {
        self.heard
    }
}

/// The analysis at one sample rate.
struct Ear {
    rate: u32,
    /// This many samples are averaged into one, of which `summed` are in `sum`.
    thinning: u32,
    summed: u32,
    sum: f32,
    run: Vec<f32>,
    /// The place of `run`'s first sample in the thinned track.
    position: u64,
    analyser: Analyser,
    /// For each bin up to the highest band, its place among the bands' centres, which are 1 to `BANDS`.
    places: Vec<f32>,
}

impl Ear {
    fn new(rate: u32, seconds: f64) -> Ear {
        let thinning = rate.div_ceil(FASTEST).max(1);
        let thinned = f64::from(rate) / f64::from(thinning);
        let analyser = Analyser::new(((2.0 * HOP * thinned) as usize).max(4));
        // Even steps on this scale are about even steps of pitch to the ear.
        let pitch = |hertz: f32| (hertz + 400.0).ln();
        let place = |bin: usize| {
            let hertz = bin as f32 * thinned as f32 / (2 * analyser.bins()) as f32;
            (BANDS + 1) as f32 * (pitch(hertz) - pitch(LOWEST)) / (pitch(HIGHEST) - pitch(LOWEST))
        };
        let places = (0..analyser.bins()).map(|bin| place(bin).max(0.0));
        let places = places.take_while(|&place| place < (BANDS + 1) as f32).collect();
        let position = (seconds * thinned) as u64;
        Ear { rate, thinning, summed: 0, sum: 0.0, run: Vec::new(), position, analyser, places }
    }

    #[inline]
    fn take(&mut self, sample: f32, rows: &mut Vec<[u8; BANDS]>) {
        (self.sum, self.summed) = (self.sum + sample, self.summed + 1);
        if self.summed == self.thinning {
            self.run.push(self.sum);
            (self.sum, self.summed) = (0.0, 0);
            while self.run.len() == self.analyser.len() {
                self.add_row(rows);
            }
        }
    }

    fn add_row(&mut self, rows: &mut Vec<[u8; BANDS]>) {
        // Bands overlap, so that a small change of pitch shows.
        let mut bands = [0.0; BANDS + 2];
        for (power, &place) in self.analyser.powers(&self.run).iter().zip(&self.places) {
            let below = place as usize;
            let above = power * (place - below as f32);
            bands[below] += power - above;
            bands[below + 1] += above;
        }
        rows.push(std::array::from_fn(|band| level_of(bands[band + 1] / (self.thinning as f32).powi(2))));
        let next = (rows.len() as f64 * HOP * f64::from(self.rate) / f64::from(self.thinning)) as u64;
        let spent = next.saturating_sub(self.position).min(self.run.len() as u64);
        self.run.drain(..spent as usize);
        self.position += spent;
    }
}

/// The level of each wide band in each span of the video.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SoundIbr(Vec<[u8; WIDE_BANDS]>);

impl SoundIbr {
    /// Of a video of so many `seconds`, from whose first frame `sound` is timed. `None` for silence.
    pub fn of(sound: &Spectrogram, seconds: f64) -> Option<SoundIbr> {
        /// Shorter spans would show how codecs shift the sound.
        const SHORTEST_SPAN: f64 = 0.5;
        let spans = ((seconds / SHORTEST_SPAN) as usize).clamp(1, SPANS) as f64;
        let powers: [f32; 256] = std::array::from_fn(|level| power_of(level as u8));
        let row_at = |time: f64| (((time - sound.start) / HOP) as usize).min(sound.rows.len());
        let span = |index: usize| {
            let middle = seconds * (index as f64 + 0.5) / SPANS as f64;
            let rows =
                &sound.rows[row_at(middle - seconds / spans / 2.0)..row_at(middle + seconds / spans / 2.0)];
            std::array::from_fn(|wide| {
                let levels = rows.iter().flat_map(|row| row.chunks(BANDS / WIDE_BANDS).nth(wide)).flatten();
                level_of(
                    levels.map(|&level| powers[usize::from(level)]).sum::<f32>() / rows.len().max(1) as f32,
                )
            })
        };
        (!sound.is_silent()).then(|| SoundIbr((0..SPANS).map(span).collect()))
    }

    /// Whether it changes enough to be told from another by that. A hum or a hiss does not.
    pub fn is_eventful(&self) -> bool {
        /// 4 dB, which a voice over steady music makes. Bands 20 dB under the loudest do not count.
        const SWING: u8 = 8;
        const RANGE: u8 = 40;
        // A track's first and last moments are often silent.
        let inner = || self.0.iter().take(SPANS * 4 / 5).skip(SPANS / 5);
        let loudest = inner().flatten().max().copied().unwrap_or(0);
        (0..WIDE_BANDS).any(|band| {
            let levels = || inner().map(|span| span[band].max(loudest.saturating_sub(RANGE)));
            levels().max().zip(levels().min()).is_some_and(|(most, least)| most - least >= SWING)
        })
    }

    /// The mean difference in decibels, whatever the volume, in the bands that every codec keeps.
    pub fn distance(&self, other: &SoundIbr) -> f32 {
        /// 30 dB. What is so much quieter than the loudest is mostly a codec's noise.
        const RANGE: f32 = 60.0;
        let relative = |ibr: &SoundIbr| {
            let levels = || ibr.0.iter().flat_map(|span| &span[..WIDE_BANDS - 2]).copied();
            let loudest = levels().max().unwrap_or(0);
            levels().map(|level| f32::from(loudest - level).min(RANGE)).collect::<Vec<_>>()
        };
        let (ours, theirs) = (relative(self), relative(other));
        ours.iter().zip(&theirs).map(|(a, b)| (a - b).abs() / 2.0).sum::<f32>() / ours.len() as f32
    }
}
