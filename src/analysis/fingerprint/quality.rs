//! How much a copy really shows, whatever size and frame rate it claims.

use serde::{Deserialize, Serialize};

use super::spectrum::{self, Analyser};
use crate::analysis::picture::PlaneRef;

/// Half octaves of detail, from this many cycles across the picture.
const COARSEST: f32 = 24.0;
const BANDS: usize = 13;
/// A band with less power than this, in grey levels squared, holds little but a codec's noise.
const NOISE: f32 = 1.0;
/// Rows, and as many columns, that are measured in each sample.
const LINES: usize = 4;
/// The side of a codec's block. Steps of more grey levels than this are the picture's own.
const BLOCK: usize = 8;
const SMALL_STEP: f32 = 12.0;
/// Frames are told from their repeats by this many pixels along each side.
const PROBES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quality {
    /// Grows with the power in each band of detail. Bands are in cycles across the picture, not
    /// across a pixel, so that scaling up adds nothing.
    pub detail: f32,
    /// Frames a second that show something new.
    pub motion: f32,
    /// How much larger the steps are between a codec's blocks than within them. About 1 if clean.
    pub blockiness: f32,
}

impl Quality {
    /// The detail that it has over `other`, less what the edges of its blocks would account for.
    pub fn detail_beyond(self, other: Quality) -> f32 {
        /// About the most detail that starving an encoder added to real clips, by the log of blockiness.
        const OF_BLOCKS: f32 = 12.0;
        let of_blocks = OF_BLOCKS * (self.blockiness / other.blockiness).ln().max(0.0);
        (self.detail - other.detail - of_blocks).max(0.0)
    }
}

#[derive(Default)]
pub struct QualityMeter {
    bands: [f64; BANDS],
    samples: u32,
    /// The sum of the small steps and the count of all, within blocks and between them.
    steps: [(f64, f64); 2],
    analysers: [Option<Analyser>; 2],
    probes: Vec<u8>,
    last_step: usize,
    new_frames: u32,
}

impl QualityMeter {
    /// For every frame.
    pub fn count(&mut self, luma: PlaneRef) {
        let size = luma.size();
        let place = |index: usize, len: usize| (2 * index + 1) * len / (2 * PROBES);
        let columns: [usize; PROBES] = std::array::from_fn(|x| place(x, size.width));
        self.probes.resize(PROBES * PROBES, 0);
        let mut step = 0;
        for (y, probes) in self.probes.chunks_mut(PROBES).enumerate() {
            let row = luma.row(place(y, size.height));
            for (probe, &x) in probes.iter_mut().zip(&columns) {
                step += usize::from(std::mem::replace(probe, row[x]).abs_diff(row[x]));
            }
        }
        // A repeat differs a little, as the encoder refines it.
        self.new_frames += u32::from(step > (self.last_step / 4).max(PROBES * PROBES / 2));
        self.last_step = step;
    }

    /// For the samples. Copies have the same lines measured if they give the same `number`.
    pub fn measure(&mut self, luma: PlaneRef, number: u64) {
        /// Steps of the golden ratio spread the lines evenly.
        const STEP: f64 = 0.618_033_988_75;
        let size = luma.size();
        let shift = (number as f64 * STEP + 0.5).fract();
        for line in 0..LINES / 2 {
            // In mirrored pairs, which are the same lines whichever way up the frame is stored.
            let place = (line as f64 + shift) / LINES as f64;
            for place in [place, 1.0 - place] {
                let row = luma.row((place * size.height as f64) as usize);
                self.add(0, &row.iter().map(|&pixel| pixel.into()).collect::<Vec<_>>());
                let x = ((place * size.width as f64) as usize).min(size.width - 1);
                self.add(1, &(0..size.height).map(|y| luma.row(y)[x].into()).collect::<Vec<_>>());
            }
        }
        self.samples += 1;
    }

    fn add(&mut self, direction: usize, line: &[f32]) {
        for (at, pair) in (1..).zip(line.windows(2)) {
            let step = (pair[0] - pair[1]).abs();
            let (sum, count) = &mut self.steps[usize::from(at % BLOCK == 0)];
            (*sum, *count) = (*sum + if step <= SMALL_STEP { step.into() } else { 0.0 }, *count + 1.0);
        }
        let len = line.len().min(spectrum::LONGEST);
        let analyser = &mut self.analysers[direction];
        analyser.take_if(|analyser| analyser.len() != len);
        let powers =
            analyser.get_or_insert_with(|| Analyser::new(len)).powers(&line[(line.len() - len) / 2..][..len]);
        let bin = |band: usize| {
            let cycles = COARSEST * (band as f32 / 2.0).exp2();
            ((2.0 * cycles * powers.len() as f32 / line.len() as f32).round() as usize).min(powers.len())
        };
        for (band, sum) in self.bands.iter_mut().enumerate() {
            *sum += f64::from(powers[bin(band)..bin(band + 1)].iter().sum::<f32>());
        }
    }

    pub fn finish(&self, seconds: f32) -> Quality {
        let lines = (2 * LINES) as f32 * self.samples.max(1) as f32;
        // The added level keeps a flat picture's few steps from counting for much.
        let [within, between] = self.steps.map(|(sum, count)| sum / count.max(1.0) + 1.0);
        Quality {
            detail: self.bands.iter().map(|&sum| (sum as f32 / lines / NOISE).ln_1p()).sum(),
            motion: self.new_frames as f32 / seconds,
            blockiness: (between / within) as f32,
        }
    }
}
