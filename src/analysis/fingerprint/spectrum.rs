//! Power spectra, of sound and of lines of pixels.

use std::f32::consts::TAU;

use microfft::Complex32;
use microfft::real::{rfft_512, rfft_1024, rfft_2048, rfft_4096};

pub const LONGEST: usize = 4096;

/// Takes runs of one length, under a Hann window.
pub struct Analyser {
    window: Vec<f32>,
    powers: Vec<f32>,
}

impl Analyser {
    /// `len` is at most [`LONGEST`].
    pub fn new(len: usize) -> Self {
        let window = (0..len).map(|at| 0.5 - 0.5 * (TAU * (at as f32 + 0.5) / len as f32).cos()).collect();
        Analyser { window, powers: vec![0.0; len.next_power_of_two().clamp(512, LONGEST) / 2] }
    }

    pub fn len(&self) -> usize {
        self.window.len()
    }

    /// The number of powers, which are evenly spaced from 0 to half the sample rate.
    pub fn bins(&self) -> usize {
        self.powers.len()
    }

    /// The powers sum to about the variance of `run`.
    pub fn powers(&mut self, run: &[f32]) -> &[f32] {
        match 2 * self.bins() {
            512 => self.transform(run, rfft_512),
            1024 => self.transform(run, rfft_1024),
            2048 => self.transform(run, rfft_2048),
            _ => self.transform(run, rfft_4096),
        }
        &self.powers
    }

    fn transform<const LEN: usize, const BINS: usize>(
        &mut self,
        run: &[f32],
        fft: fn(&mut [f32; LEN]) -> &mut [Complex32; BINS],
    ) {
        /// The mean square of the window.
        const WINDOW_POWER: f32 = 3.0 / 8.0;
        let mean = run.iter().sum::<f32>() / run.len() as f32;
        let mut padded = [0.0; LEN];
        for ((slot, value), weight) in padded.iter_mut().zip(run).zip(&self.window) {
            *slot = (value - mean) * weight;
        }
        let gain = 1.0 / (WINDOW_POWER * (self.len() * BINS) as f32);
        for (power, term) in self.powers.iter_mut().zip(fft(&mut padded)) {
            *power = term.norm_sqr() * gain;
        }
    }
}
