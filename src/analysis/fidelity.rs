//! How faithful a copy is to its source: its pictures' detail and levels, and its loudness.

use super::picture::{Picture, Plane};

const BLOCK: usize = 8;
/// SSIM's constant for 8 bits. Texture well under this variance is noise that a codec may remove.
const NOISE_VARIANCE: f64 = 58.5;

#[derive(Clone, Copy, Debug)]
pub struct Fidelity {
    /// SSIM's term for contrast and structure, from 1 down to about 0. Blocks are pooled by their
    /// variance, so a slide's text counts for more than its blank paper.
    pub structure: f64,
    /// The RMS error of the blocks' means, in the plane where that is largest.
    pub level_error: f64,
    /// The part of that error which is an offset or a gain, as a wrong range leaves and coding does not.
    pub bias: f64,
}

/// Each block's means, the sum of its two variances, and its covariance.
fn blocks<'a>(a: &'a Plane, b: &'a Plane) -> impl Iterator<Item = ([f64; 2], f64, f64)> + 'a {
    let width = a.size.width;
    let bands = a.data.chunks(width * BLOCK).zip(b.data.chunks(width * BLOCK));
    bands.flat_map(move |(a, b)| {
        (0..width).step_by(BLOCK).map(move |x| {
            let (columns, mut sums) = (x..width.min(x + BLOCK), [0u32; 5]);
            for (a, b) in a.chunks(width).zip(b.chunks(width)) {
                for (&a, &b) in a[columns.clone()].iter().zip(&b[columns.clone()]) {
                    let (a, b) = (u32::from(a), u32::from(b));
                    sums = [sums[0] + 1, sums[1] + a, sums[2] + b, sums[3] + a * a + b * b, sums[4] + a * b];
                }
            }
            let [_, a, b, squares, products] = sums.map(|sum| f64::from(sum) / f64::from(sums[0]));
            ([a, b], squares - a * a - b * b, products - a * b)
        })
    })
}

impl Fidelity {
    /// Both pictures must have the same size.
    pub fn of(source: &Picture, copy: &Picture) -> Fidelity {
        let measure = |plane: usize| {
            let (mut shared, mut all, mut sums) = (0.0, 0.0, [0.0; 6]);
            for ([a, b], variances, covariance) in blocks(&source.planes[plane], &copy.planes[plane]) {
                shared += 2.0 * covariance + NOISE_VARIANCE;
                all += variances + NOISE_VARIANCE;
                let terms = [1.0, a, a * a, b - a, (b - a) * (b - a), a * (b - a)];
                sums = std::array::from_fn(|at| sums[at] + terms[at]);
            }
            let [_, level, level_square, error, error_square, product] = sums.map(|sum| sum / sums[0]);
            // The errors' regression on the levels.
            let by_gain = (product - level * error).powi(2) / (level_square - level * level).max(1.0);
            Fidelity {
                structure: shared / all,
                level_error: error_square.sqrt(),
                bias: f64::sqrt(error * error + by_gain),
            }
        };
        let worst = |a: Fidelity, b: Fidelity| Fidelity {
            level_error: a.level_error.max(b.level_error),
            bias: a.bias.max(b.bias),
            ..a
        };
        [1, 2].map(measure).into_iter().fold(measure(0), worst)
    }
}

/// Whether a picture is what H.264 predicts from nothing, which is what a starved encoder leaves.
pub fn is_blank(picture: &Picture) -> bool {
    picture.planes.iter().flat_map(|plane| &plane.data).all(|level| level.abs_diff(128) <= 2)
}

/// A sound track's power in each second, below the treble that a thrifty encoder drops.
#[derive(Clone, Default)]
pub struct Loudness {
    /// The energy of each second, averaged over the channels.
    seconds: Vec<f64>,
    /// Two one-pole low-pass filters for each channel.
    filters: Vec<[f32; 2]>,
}

impl Loudness {
    const CUTOFF_HZ: f32 = 1500.0;
    /// In dBFS. A second that is quieter in both tracks counts as silence in both.
    const SILENCE: f64 = -50.0;
    /// No video is longer, so a later time is a damaged one.
    const LONGEST: f64 = 48.0 * 3600.0;

    /// Takes in interleaved samples, of which the first sounds at the second `time`.
    pub fn hear(&mut self, samples: impl Iterator<Item = f32>, channels: usize, rate: u32, time: f64) {
        self.filters.resize(channels, [0.0; 2]);
        let gain = 1.0 - (-std::f32::consts::TAU * Loudness::CUTOFF_HZ / rate as f32).exp();
        let mut energy = 0.0;
        for (sample, channel) in samples.zip((0..channels).cycle()) {
            let [first, second] = &mut self.filters[channel];
            // The tiny offset keeps silence from decaying into denormal numbers, which are slow.
            *first += gain * (sample + 1e-9 - *first);
            *second += gain * (*first - *second);
            energy += *second * *second;
        }
        let place = time.clamp(0.0, Loudness::LONGEST) as usize;
        self.seconds.resize(self.seconds.len().max(place + 1), 0.0);
        self.seconds[place] += f64::from(energy) / f64::from(rate) / channels as f64;
    }

    fn decibels(power: f64) -> f64 {
        (10.0 * power.log10()).max(Loudness::SILENCE)
    }

    /// How many decibels louder `copy` is over all.
    pub fn gain_of(&self, copy: &Loudness) -> f64 {
        let seconds = self.seconds.len().max(1) as f64;
        let [ours, theirs] = [self, copy].map(|track| track.seconds.iter().sum::<f64>() / seconds);
        Loudness::decibels(theirs) - Loudness::decibels(ours)
    }

    /// The first second in which one track is over `decibels` louder than the other is at about that time.
    pub fn first_mismatch(&self, copy: &Loudness, decibels: f64) -> Option<usize> {
        let level = |track: &Loudness, at: usize| Loudness::decibels(*track.seconds.get(at).unwrap_or(&0.0));
        let exceeds = |a: &Loudness, b: &Loudness, at: usize| {
            (at.saturating_sub(1)..=at + 1).all(|near| level(a, at) > level(b, near) + decibels)
        };
        (0..self.seconds.len().max(copy.seconds.len()))
            .find(|&at| exceeds(self, copy, at) || exceeds(copy, self, at))
    }
}

#[cfg(test)]
mod tests {
    use super::super::picture::Size;
    use super::*;

    #[test]
    fn a_wrong_range_is_a_bias_and_noise_is_not() {
        let size = Size { width: 128, height: 32 };
        let shown = |level: fn(usize, usize) -> usize| {
            let mut picture = Picture::new(size);
            picture.planes[0] = Plane::from_fn(size, |x, y| level(x, y) as u8);
            picture
        };
        let bias = |level| Fidelity::of(&shown(|x, _| 60 + x), &shown(level)).bias;
        assert!(bias(|x, _| (44 + x) * 255 / 219) > 5.0);
        assert!(bias(|x, y| 55 + x + (x / 8 + y / 8) % 2 * 10) < 1.0);
    }
}
