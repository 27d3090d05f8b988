//! Two copies' sound, compared band by band in every fifth of a second.

use std::ops::Range;

use crate::analysis::fingerprint::Difference;
use crate::analysis::fingerprint::sound::{BANDS, HOP, Spectrogram, power_of};

/// Loudness grows as this power of the power.
const LOUDNESS: f32 = 0.3;
/// The rows by which codecs and containers may shift the sound against the picture.
const MOST_SHIFT: i64 = 8;
/// The rows at each end that they may add or drop.
const MARGIN: i64 = 6;
/// A band may be this much louder in one copy: 2 dB.
const LEEWAY: f32 = 1.15;
/// One copy may be this much louder throughout, as downmixes are: 10 dB.
const MOST_GAIN: f32 = 2.0;
/// The rows that are judged together.
const WINDOW: usize = 10;
/// The share of a window's loudness that may be in one copy only.
const LIMIT: f32 = 0.06;
/// A quiet window is judged as if it had this share of the mean loudness more.
const HUSH: f32 = 0.1;

type Row = [f32; BANDS];

/// A sound track on its video's timeline, with silence before and after it.
struct Track<'a> {
    levels: &'a [[u8; BANDS]],
    first: i64,
    loudness: [f32; 256],
    /// Bands from this one up are left out.
    bands: usize,
}

impl<'a> Track<'a> {
    fn new(sound: &'a Spectrogram) -> Self {
        let loudness = std::array::from_fn(|level| power_of(level as u8).powf(LOUDNESS));
        Track { levels: &sound.rows, first: (sound.start / HOP).round() as i64, loudness, bands: BANDS }
    }

    fn span(&self) -> Range<i64> {
        self.first..self.first + self.levels.len() as i64
    }

    /// Each row is blended with the next, as two copies' rows never begin at the same instant.
    fn row(&self, at: i64) -> Row {
        let mut row = [0.0; BANDS];
        for levels in
            [at, at + 1].iter().filter_map(|at| self.levels.get(usize::try_from(at - self.first).ok()?))
        {
            for (sum, &level) in row[..self.bands].iter_mut().zip(levels) {
                *sum += self.loudness[usize::from(level)];
            }
        }
        row
    }

    fn total(&self, at: i64) -> f32 {
        self.row(at).iter().sum()
    }

    fn band_totals(&self) -> [f64; BANDS] {
        let total = |band: usize| {
            self.levels.iter().map(|row| f64::from(self.loudness[usize::from(row[band])])).sum()
        };
        std::array::from_fn(total)
    }

    /// How much of the row at `at` is louder than anything in `other` at about that time.
    fn excess_over(&self, other: &Track, at: i64) -> f32 {
        let [before, during, after] = [at - 1, at, at + 1].map(|at| other.row(at));
        let most = |band: usize| before[band].max(during[band]).max(after[band]) * LEEWAY;
        self.row(at).iter().enumerate().map(|(band, loudness)| (loudness - most(band)).max(0.0)).sum()
    }
}

/// The first difference. Each `start` must count from its video's first frame.
pub fn compare_sounds(a: &Spectrogram, b: &Spectrogram) -> Option<Difference> {
    if a.is_silent() && b.is_silent() {
        return None;
    }
    let (mut a, mut b) = (Track::new(a), Track::new(b));
    if a.first.abs_diff(b.first) > a.levels.len().max(b.levels.len()) as u64 {
        return Some(Difference::Sound { at: 0.0 });
    }
    let bands = shared_bands(&a, &b);
    (a.bands, b.bands) = (bands, bands);
    b.first += shift(&a, &b);
    let gain = gain(&a, &b);
    b.loudness.iter_mut().for_each(|loudness| *loudness *= gain);

    let rows = a.first.min(b.first).max(0) + MARGIN..a.span().end.max(b.span().end) - MARGIN;
    let judge = |at| (a.excess_over(&b, at) + b.excess_over(&a, at), a.total(at).max(b.total(at)));
    let (excess, loudness): (Vec<f32>, Vec<f32>) = rows.clone().map(judge).unzip();
    let hush = HUSH * WINDOW as f32 * loudness.iter().sum::<f32>() / loudness.len() as f32;
    let mut windows = excess.windows(WINDOW).zip(loudness.windows(WINDOW));
    let first = windows.position(|(excess, loudness)| {
        excess.iter().sum::<f32>() > LIMIT * (loudness.iter().sum::<f32>() + hush)
    })?;
    Some(Difference::Sound { at: ((rows.start + (first + WINDOW / 2) as i64) as f64 * HOP) as f32 })
}

/// How many bands lie below where a codec has cut one copy's treble off.
fn shared_bands(a: &Track, b: &Track) -> usize {
    /// Even a telephone keeps these, up to 3 kHz.
    const FEWEST: usize = 17;
    let (a, b) = (a.band_totals(), b.band_totals());
    let sum = |bands: &[f64]| bands.iter().sum::<f64>();
    let gain = sum(&a[..FEWEST]) / sum(&b[..FEWEST]);
    let is_cut = |band: &usize| (a[*band] / b[*band] / gain).ln().abs() > f64::from(LEEWAY).ln();
    // Where most of the sound is treble, the treble is the point.
    let is_minor = |band: &usize| [a, b].iter().all(|bands| sum(&bands[*band..]) < sum(bands) / 2.0);
    (FEWEST..BANDS).find(is_cut).filter(is_minor).unwrap_or(BANDS)
}

/// The rows by which `b` must be delayed to fit `a` best.
fn shift(a: &Track, b: &Track) -> i64 {
    /// So many rows tell it as well as all of a film's.
    const ENOUGH: usize = 2000;
    let rows = || a.span().step_by(a.levels.len() / ENOUGH + 1);
    let fit = |shift: i64| {
        let (mut both, mut own) = (0.0, f32::MIN_POSITIVE);
        for (ours, theirs) in rows().flat_map(|at| a.row(at).into_iter().zip(b.row(at - shift))) {
            (both, own) = (both + ours * theirs, own + theirs * theirs);
        }
        (both / own.sqrt(), shift)
    };
    (-MOST_SHIFT..=MOST_SHIFT).map(fit).max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |(_, shift)| shift)
}

/// The median ratio of `a`'s loudness to `b`'s, in the louder half of `a`.
fn gain(a: &Track, b: &Track) -> f32 {
    let mut rows: Vec<(f32, f32)> = a.span().map(|at| (a.total(at), b.total(at))).collect();
    rows.sort_by(|x, y| x.0.total_cmp(&y.0));
    let mut ratios: Vec<f32> = rows[rows.len() / 2..].iter().map(|(ours, theirs)| ours / theirs).collect();
    ratios.sort_by(f32::total_cmp);
    ratios.get(ratios.len() / 2).map_or(1.0, |ratio| ratio.clamp(1.0 / MOST_GAIN, MOST_GAIN))
}
