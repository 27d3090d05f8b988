//! Two copies' audio, compared as waveforms, channel by channel, while they are decoded.
//!
//! One is taken from the other in narrow bands. What remains of a true copy is coding noise, which is
//! spread evenly under the signal. Anything added stands out of that, even if it is too quiet to change a level.

use std::collections::VecDeque;
use std::f32::consts::TAU;
use std::ops::Range;

use microfft::Complex32;
use microfft::complex::cfft_8192;
use microfft::inverse::ifft_8192;
use microfft::real::rfft_1024;

use super::waveform::{Pan, RATE, Waveform};
use crate::analysis::fingerprint::difference::Difference;

/// Lengths are in samples. A block is five half-overlapping windows, and the next begins where they leave off.
const WINDOW: usize = 1024;
const WINDOWS: usize = 5;
const BLOCK: usize = (WINDOWS + 1) * WINDOW / 2;
const STEP: i64 = (BLOCK - WINDOW / 2) as i64;
/// How far codecs and containers may shift the audio against the video: 0.16 s.
const MOST_SHIFT: usize = 2560;
/// What they may add or drop at each end: 0.12 s.
const MARGIN: i64 = 1920;
/// A copy whose decoder is this many samples ahead of the other's is given up on, to bound memory.
const MOST_BACKLOG: usize = 16 << 20;

/// Bands are 62.5 Hz wide, from 125 Hz to 7 kHz. Downmixes disagree about the bass below.
const BINS_IN_BAND: usize = 4;
const FIRST_BIN: usize = 8;
const BANDS: usize = 110;
/// Up to 875 Hz, codecs are at their most exact and speech is at its strongest.
const EXACT_BANDS: usize = 12;
/// From 3.5 kHz codecs may put any noise for noise, so only levels are compared, or drop the band.
const FIRST_TREBLE: usize = 54;
/// One copy may have this much more power throughout, as downmixes do: 10 dB.
const MOST_GAIN: f64 = 10.0;
/// The power in a band that nobody hears: -70 dB of full scale.
const INAUDIBLE: f32 = 1e-7;
/// Coding noise is reckoned as this share of the signal, plus the window's median share up to `ROUGHEST`.
const CLEANEST: f32 = 0.005;
const ROUGHEST: f32 = 0.02;
/// The allowance grows with the square of the frequency from the end of this many bands, 500 Hz, up to 25 times.
const STRICT_BANDS: usize = 6;
/// Joint stereo keeps the sum of the channels best, so each by itself is allowed this many times more.
const ONE_CHANNEL: f32 = 3.0;
/// A window's doubt about a band is a half where this many times the allowance remains. It never passes 1,
/// so a codec's brief burst of noise, however loud, counts for less than a syllable.
const HALF_DOUBT: f32 = 10.0;
/// The most doubt about any band, as the mean over the last `WINDOWS` windows.
const LIMIT: f32 = 0.38;

/// The power of each copy in one band of one window, and their cross-spectrum.
#[derive(Clone, Copy, Default)]
struct Band {
    powers: [f32; 2],
    cross: Complex32,
}

/// Of one channel in one block.
type Spectra = [[Band; BANDS]; WINDOWS];

pub struct SoundComparison {
    copies: [Waveform; 2],
    /// Where the next block begins.
    next: Option<i64>,
    /// Each copy's power in each band so far.
    totals: [[f64; BANDS]; 2],
    /// For the latest windows, in every band of every channel.
    doubts: VecDeque<Vec<f32>>,
    difference: Option<Difference>,
}

impl Default for SoundComparison {
    fn default() -> Self {
        let copies = Default::default();
        SoundComparison {
            copies,
            next: None,
            totals: [[0.0; BANDS]; 2],
            doubts: VecDeque::new(),
            difference: None,
        }
    }
}

impl SoundComparison {
    /// Takes interleaved `samples` at [`RATE`] from copy 0 or 1. `time` is in seconds from its first frame.
    pub fn push(&mut self, copy: usize, samples: Vec<f32>, pans: Vec<Pan>, time: Option<f64>) {
        if self.difference.is_none() {
            self.copies[copy].push(samples, pans, time);
            self.advance();
        }
        if self.copies[copy].backlog > MOST_BACKLOG {
            self.differ_at(self.next.unwrap_or(0));
        }
    }

    /// The copy has no more audio, or never had any.
    pub fn end(&mut self, copy: usize) {
        self.copies[copy].has_ended = true;
        self.advance();
    }

    /// The first difference so far.
    pub fn difference(&self) -> Option<Difference> {
        self.difference
    }

    fn differ_at(&mut self, at: i64) {
        self.difference.get_or_insert(Difference::Sound { at: at as f32 / RATE as f32 });
    }

    /// Judges every block that both decoders have passed.
    fn advance(&mut self) {
        while self.difference.is_none() {
            let spans = || self.copies.iter().filter_map(|copy| copy.span.clone());
            let Some(first) = spans().map(|span| span.start).min() else { return };
            let start = self.next.unwrap_or(first.max(0) + MARGIN);
            let needed = start + (BLOCK + MOST_SHIFT) as i64 + MARGIN;
            let last = spans().map(|span| span.end).fold(0, i64::max) - MARGIN - BLOCK as i64;
            if start >= last + STEP || !self.copies.iter().all(|copy| copy.has_reached(needed)) {
                return;
            }
            // The last block steps back, so as to end at the margin.
            for doubts in self.doubts_in(start.min(last)) {
                self.doubts.truncate(WINDOWS - 1);
                let total =
                    |(at, doubt)| doubt + self.doubts.iter().filter_map(|past| past.get(at)).sum::<f32>();
                if doubts.iter().enumerate().map(total).any(|total: f32| total > LIMIT * WINDOWS as f32) {
                    self.differ_at(start);
                }
                self.doubts.push_front(doubts);
            }
            self.next = Some(start + STEP);
            self.copies.iter_mut().for_each(|copy| copy.discard_before(start - MOST_SHIFT as i64));
        }
    }

    /// For each window of the block at `start`, how far each band is from what coding would leave, from 0 to 1.
    fn doubts_in(&mut self, start: i64) -> [Vec<f32>; WINDOWS] {
        let [a, b] = &self.copies;
        // Unlike layouts meet in stereo, where mono is two equal channels.
        let channels = if a.channels == b.channels { a.channels } else { 2 };
        let ours = a.read(start..start + BLOCK as i64, channels);
        let theirs = b.read(start - MOST_SHIFT as i64..start + (BLOCK + MOST_SHIFT) as i64, channels);
        let offset = best_offset(&ours, &theirs);
        let [ours, theirs] = [ours, theirs].map(with_sum);
        let spectra: Vec<_> =
            ours.iter().zip(&theirs).map(|(a, b)| spectra(a, &b[offset..][..BLOCK])).collect();
        for (index, band) in spectra[1..].iter().flatten().flat_map(|bands| bands.iter().enumerate()) {
            self.totals
                .iter_mut()
                .zip(band.powers)
                .for_each(|(totals, power)| totals[index] += f64::from(power));
        }
        let [ours, theirs] = self.totals.each_ref().map(|totals| sum(totals, 0..FIRST_TREBLE));
        let gain = (ours / theirs).clamp(1.0 / MOST_GAIN, MOST_GAIN);
        let kept = (FIRST_TREBLE..BANDS).find(|&band| self.is_cut_from(band, gain)).unwrap_or(BANDS);
        // Filters turn the phase of a band, but alike in all channels. An inverted channel does not follow.
        let turns = std::array::from_fn(|index| {
            let cross: Complex32 = spectra.iter().flatten().map(|bands| bands[index].cross).sum();
            cross.conj() / cross.re.hypot(cross.im).max(f32::MIN_POSITIVE)
        });
        std::array::from_fn(|window| {
            let channels: Vec<_> = spectra.iter().map(|spectra| spectra[window]).collect();
            let shares = residuals(&channels, &turns, gain as f32).enumerate();
            shares
                .flat_map(|(channel, shares)| {
                    doubts(shares, if channel == 0 { 1.0 } else { ONE_CHANNEL }, kept)
                })
                .collect()
        })
    }

    /// Whether one copy has lacked all from `band` up so far, and that is a small part of the other.
    fn is_cut_from(&self, band: usize, gain: f64) -> bool {
        let [ours, theirs] = self.totals.each_ref().map(|totals| sum(totals, band..BANDS));
        let (less, more) = (ours.min(theirs * gain), ours.max(theirs * gain));
        less < more / 4.0 && more < sum(&self.totals[0], 0..BANDS) / 10.0
    }
}

/// Puts the channels' sum before them, at the level that centred sound has in each of two.
fn with_sum(mut channels: Vec<Vec<f32>>) -> Vec<Vec<f32>> {
    let (len, share) = (channels.first().map_or(0, Vec::len), channels.len().min(2) as f32);
    let sum = (0..len).map(|at| channels.iter().map(|samples| samples[at]).sum::<f32>() / share).collect();
    channels.insert(0, sum);
    channels
}

/// Of one channel in one window, from its residuals. There is none about the bands from `kept` up.
fn doubts(shares: [f32; BANDS], leeway: f32, kept: usize) -> [f32; BANDS] {
    let growth = |band: usize| ((band + 3) as f32 / (STRICT_BANDS + 2) as f32).clamp(1.0, 5.0).powi(2);
    let weighed = |band: usize| if band < kept { shares[band].max(0.0) / growth(band) } else { 0.0 };
    let mut exact: [f32; EXACT_BANDS] = std::array::from_fn(weighed);
    let median = *exact.select_nth_unstable_by(EXACT_BANDS / 2, f32::total_cmp).1;
    let half = HALF_DOUBT * leeway * (CLEANEST + median.min(ROUGHEST));
    std::array::from_fn(weighed).map(|share| share / (share + half))
}

/// Never 0, so that it can divide.
fn sum(totals: &[f64], bands: Range<usize>) -> f64 {
    totals[bands].iter().sum::<f64>() + f64::from(INAUDIBLE)
}

/// For each channel and band, the power of the copies' difference as a share of the power that masks it.
/// `gain` brings the second copy's power to the first's, and `turns` its phase.
fn residuals(
    spectra: &[[Band; BANDS]],
    turns: &[Complex32; BANDS],
    gain: f32,
) -> impl Iterator<Item = [f32; BANDS]> {
    /// A band is masked by itself, by this many on each side, and a little by the whole window.
    const SPREAD: usize = 3;
    const OWN: f32 = 0.6;
    const WHOLE: f32 = 0.006;
    let powers = move |band: &Band| (band.powers[0], band.powers[1] * gain);
    let whole = spectra.as_flattened().iter().map(powers).map(|(a, b)| a.midpoint(b)).sum::<f32>();
    let floor = WHOLE * whole / spectra.len() as f32 + INAUDIBLE;
    spectra.iter().map(move |bands| {
        // The lesser power, or added sound would mask itself.
        let lesser = bands.each_ref().map(powers).map(|(a, b)| a.min(b));
        std::array::from_fn(|index| {
            let (a, b) = powers(&bands[index]);
            let shared = if index < FIRST_TREBLE {
                (bands[index].cross * turns[index]).re * gain.sqrt()
            } else {
                (a * b).sqrt()
            };
            let near = &lesser[index.saturating_sub(SPREAD)..BANDS.min(index + SPREAD + 1)];
            let mask = OWN * lesser[index] + (1.0 - OWN) * near.iter().sum::<f32>() / near.len() as f32;
            (a + b - 2.0 * shared) / (mask + floor)
        })
    })
}

fn spectra(a: &[f32], b: &[f32]) -> Spectra {
    /// Makes the powers under a Hann window sum to the variance.
    const SCALE: f32 = 16.0 / (3 * WINDOW * WINDOW) as f32;
    let hann: [f32; WINDOW] = std::array::from_fn(|at| 0.5 - 0.5 * (TAU * at as f32 / WINDOW as f32).cos());
    std::array::from_fn(|window| {
        let (start, mut bands) = (window * WINDOW / 2, [Band::default(); BANDS]);
        let [a, b] =
            [a, b].map(|samples| *rfft_1024(&mut std::array::from_fn(|at| samples[start + at] * hann[at])));
        for (bin, (a, b)) in a.iter().zip(b).skip(FIRST_BIN).take(BANDS * BINS_IN_BAND).enumerate() {
            let band = &mut bands[bin / BINS_IN_BAND];
            band.powers[0] += a.norm_sqr() * SCALE;
            band.powers[1] += b.norm_sqr() * SCALE;
            band.cross += a * b.conj() * SCALE;
        }
        bands
    })
}

/// Where the block `ours` lies in the longer `theirs`, by the normalised cross-correlation of all channels.
fn best_offset(ours: &[Vec<f32>], theirs: &[Vec<f32>]) -> usize {
    const LEN: usize = BLOCK + 2 * MOST_SHIFT;
    // The steps between samples are correlated, as the bass would blur the peak.
    let steps = |samples: &[f32]| -> [Complex32; LEN] {
        std::array::from_fn(|at| samples.get(at + 1).map_or(0.0, |next| next - samples[at]).into())
    };
    let (mut products, mut energies) = ([Complex32::default(); LEN], vec![0.0; LEN + 1]);
    for (ours, theirs) in ours.iter().zip(theirs) {
        let (mut ours, mut theirs, mut energy) = (steps(ours), steps(theirs), 0.0);
        for (total, step) in energies[1..].iter_mut().zip(&theirs) {
            energy += f64::from(step.norm_sqr());
            *total += energy;
        }
        for ((product, ours), theirs) in
            products.iter_mut().zip(cfft_8192(&mut ours)).zip(cfft_8192(&mut theirs))
        {
            *product += ours.conj() * *theirs;
        }
    }
    let floor = energies[LEN] * 1e-6 + f64::MIN_POSITIVE;
    let fits =
        ifft_8192(&mut products).iter().take(2 * MOST_SHIFT + 1).enumerate().map(|(offset, product)| {
            (
                offset,
                f64::from(product.re).powi(2) / (energies[offset + BLOCK - 1] - energies[offset] + floor),
            )
        });
    fits.fold((MOST_SHIFT, 0.0), |best, next| if next.1 > best.1 { next } else { best }).0
}
