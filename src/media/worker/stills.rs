//! The key frames' JPEGs, which wait on disk until the summary is written.

use std::io::{self, Read, Write};
use std::path::Path;

use jpeg_encoder::{ColorType, Encoder, SamplingFactor};

use super::frame::{self, FrameFormat};
use super::track::Track;
use crate::analysis::colour::{self, Weights};
use crate::analysis::{Judged, Picture, Scaler, Size};
use crate::media::protocol::Failure;

const WIDTH: usize = 240;
/// So that a tall picture is no larger than a phone's is at that width.
const TALLEST: usize = 432;
const QUALITY: u8 = 65;

pub struct Stills {
    scaler: Scaler,
    weights: Weights,
    jpegs: Track,
}

impl Stills {
    pub fn new(format: &FrameFormat, spool_dir: &Path) -> io::Result<Self> {
        let Size { width, height } = format.size;
        let scale = (WIDTH as f64 / width as f64).min(TALLEST as f64 / height as f64).min(1.0);
        let side = |full: usize| ((full as f64 * scale).round() as usize).max(1);
        Ok(Stills {
            scaler: Scaler::new(Size { width: side(width), height: side(height) }),
            weights: frame::weights(&format.colorimetry),
            jpegs: Track::new(spool_dir)?,
        })
    }

    /// Keeps the picture if it is a key frame.
    pub fn keep(&mut self, judged: &Judged) -> Result<(), Failure> {
        if !judged.key {
            return Ok(());
        }
        let (picture, mut jpeg) = (self.scaler.scale(judged.picture.view()), Vec::new());
        let (size, mut encoder) = (picture.size(), Encoder::new(&mut jpeg, QUALITY));
        encoder.set_sampling_factor(SamplingFactor::R_4_2_0);
        encoder
            .encode(&rgb(picture, self.weights), size.width as u16, size.height as u16, ColorType::Rgb)
            .map_err(|error| Failure::Worker(format!("cannot make a JPEG: {error}")))?;
        Ok(self.jpegs.push(judged.time, true, &jpeg)?)
    }

    /// `serial` counts the pictures that were kept.
    pub fn len_of(&self, serial: usize) -> u64 {
        self.jpegs.samples[serial].len.into()
    }

    /// Writes some of them, in rising order, one after the other.
    pub fn write(mut self, serials: impl Iterator<Item = usize>, out: &mut dyn Write) -> io::Result<()> {
        let (mut reader, mut serials) = (self.jpegs.reader()?, serials.peekable());
        for (serial, sample) in self.jpegs.samples.iter().enumerate() {
            let mut jpeg = reader.by_ref().take(sample.len.into());
            match serials.next_if_eq(&serial) {
                Some(_) => io::copy(&mut jpeg, out)?,
                None => io::copy(&mut jpeg, &mut io::sink())?,
            };
        }
        Ok(())
    }
}

/// JPEG has one matrix and the full range, whatever the video has.
fn rgb(picture: &Picture, weights: Weights) -> Vec<u8> {
    let ([luma, cb, cr], mut rgb) = (picture.view(), Vec::with_capacity(3 * picture.size().area()));
    for y in 0..luma.size().height {
        let (cb, cr) = (cb.row(y / 2), cr.row(y / 2));
        for (x, &luma) in luma.row(y).iter().enumerate() {
            let pixel = colour::to_rgb([luma, cb[x / 2], cr[x / 2]].map(f32::from), weights);
            rgb.extend(pixel.map(|level| (255.0 * level + 0.5) as u8));
        }
    }
    rgb
}
