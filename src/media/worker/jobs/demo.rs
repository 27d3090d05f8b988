//! The clips that `vedge demo` plays. They are drawn here, so they need no plugin that layers do not.

use std::f32::consts::TAU;
use std::path::{Path, PathBuf};

use gstreamer as gst;

use crate::analysis::{Picture, Size};
use crate::config::EncoderName;
use crate::media::protocol::Failure;
use crate::media::worker::audio::{Audio, AudioEncoder, AudioSettings};
use crate::media::worker::channel::progress;
use crate::media::worker::clock::Timing;
use crate::media::worker::consumer::Consumer;
use crate::media::worker::encoder::{self, Marks, VideoEncoder};
use crate::media::worker::mp4::Movie;
use crate::media::worker::output;
use crate::media::worker::quirks::{self, Quirks};
use crate::media::worker::rate::{Effort, RateControl, VideoSettings};
use crate::media::worker::selection::ElementSelector;
use crate::media::worker::track::NANOS;

const SIZE: Size = Size { width: 1280, height: 720 };
const SECONDS: usize = 10;
const FRAME_RATE: usize = 24;
const SAMPLE_RATE: usize = 48_000;

/// Y, Cb and Cr.
type Colour = [u8; 3];

/// A backdrop that slides past, behind a bouncing ball and above a progress bar.
struct Clip {
    name: &'static str,
    /// The backdrop at a point, where the picture is 1 high.
    backdrop: fn(f32, f32) -> Colour,
    /// Pixels a frame. Even, so that chroma moves with luma.
    speed: usize,
    ball: Colour,
    /// The lowest note of its tune, in Hz.
    key: f32,
}

const CLIPS: [Clip; 3] = [
    Clip { name: "hills.mp4", backdrop: hills, speed: 4, ball: [215, 30, 150], key: 262.0 },
    Clip { name: "city.mp4", backdrop: city, speed: 6, ball: [225, 128, 128], key: 196.0 },
    Clip { name: "ripples.mp4", backdrop: ripples, speed: 2, ball: [90, 100, 230], key: 330.0 },
];

pub fn make_clips(dir: &Path, selector: ElementSelector) -> Result<Vec<PathBuf>, Failure> {
    std::fs::create_dir_all(dir)?;
    let selection = selector.in_software().choose(&EncoderName::default(), dir)?;
    let quirks = quirks::of(&selection.encoder)?;
    let make = |clip: &Clip| {
        let path = dir.join(clip.name);
        if !path.exists() {
            let timing = Timing { start: 0, duration: SECONDS as i64 * NANOS, timescale: 90_000 };
            let movie = Movie::new(
                clip.video(quirks, dir)?,
                timing,
                clip.audio(dir)?.into_iter().collect(),
                &Default::default(),
            )?;
            output::write_whole(&path, |file| movie.write(file))?;
        }
        Ok(path)
    };
    CLIPS.iter().map(make).collect()
}

impl Clip {
    fn video(&self, quirks: &'static Quirks, dir: &Path) -> Result<encoder::EncodedVideo, Failure> {
        const FRAMES: usize = SECONDS * FRAME_RATE;
        let settings = VideoSettings {
            size: SIZE,
            rate: RateControl::fixed(SIZE, 14),
            effort: Effort::Quick,
            reorder: false,
            frame_rate: Some((FRAME_RATE as i32).into()),
        };
        let mut encoder = VideoEncoder::new(quirks, settings, &encoder::bt709(), dir)?;
        let mut backdrop =
            Picture::new(Size { width: SIZE.width + FRAMES * self.speed, height: SIZE.height });
        let (whole, unit) = (backdrop.size(), SIZE.height as f32);
        paint(&mut backdrop, (0, 0), whole, |x, y| Some((self.backdrop)(x as f32 / unit, y as f32 / unit)));

        let mut picture = Picture::new(SIZE);
        for frame in 0..FRAMES {
            for ((plane, backdrop), shift) in picture.planes.iter_mut().zip(backdrop.view()).zip([0, 1, 1]) {
                for (y, row) in plane.rows_mut().enumerate() {
                    row.copy_from_slice(&backdrop.row(y)[(frame * self.speed) >> shift..][..row.len()]);
                }
            }
            self.ball(&mut picture, frame as f32 / FRAME_RATE as f32);
            let bar = Size { width: SIZE.width * (frame + 1) / FRAMES, height: 12 };
            paint(&mut picture, (0, SIZE.height - bar.height), bar, |_, _| Some(self.ball));
            let time = frame as i64 * NANOS / FRAME_RATE as i64;
            encoder.push(&picture, time, Marks { key: encoder.is_key_due(time), ..Default::default() })?;
            progress();
        }
        encoder.finish()
    }

    /// It spins, and lands once a second as a note sounds.
    fn ball(&self, picture: &mut Picture, time: f32) {
        const RADIUS: f32 = 90.0;
        let height = 4.0 * time.fract() * (1.0 - time.fract());
        let corner = ((550.0 - 450.0 * (time * 0.6).cos()) as usize, (520.0 - 440.0 * height) as usize);
        let (sin, cos) = (time * 2.0).sin_cos();
        paint(picture, corner, Size { width: 2 * RADIUS as usize, height: 2 * RADIUS as usize }, |x, y| {
            let (x, y) = (x as f32 / RADIUS - 1.0, y as f32 / RADIUS - 1.0);
            let square = ((x * cos + y * sin) * 3.0 + 9.0) as u32 + ((y * cos - x * sin) * 3.0 + 9.0) as u32;
            (x * x + y * y < 1.0).then_some(if square.is_multiple_of(2) { self.ball } else { [40, 128, 128] })
        });
    }

    fn audio(&self, dir: &Path) -> Result<Option<Audio>, Failure> {
        const TUNE: [f32; 5] = [1.0, 1.25, 1.5, 2.0, 1.5];
        let settings = AudioSettings { bit_rate: 96_000, sample_rate: SAMPLE_RATE as u32, channels: 1 };
        let mut encoder = AudioEncoder::new(settings, dir)?;
        let caps = gst::Caps::builder("audio/x-raw").field("format", "F32LE").field("layout", "interleaved");
        let caps = caps.field("rate", SAMPLE_RATE as i32).field("channels", 1).build();
        for step in TUNE.iter().cycle().take(SECONDS) {
            let note = (0..SAMPLE_RATE).map(|at| at as f32 / SAMPLE_RATE as f32);
            let note = note.map(|time| 0.2 * (-6.0 * time).exp() * (TAU * self.key * step * time).sin());
            let buffer = gst::Buffer::from_mut_slice(note.flat_map(f32::to_le_bytes).collect::<Vec<_>>());
            encoder.take(&gst::Sample::builder().buffer(&buffer).caps(&caps).build())?;
        }
        encoder.finish()
    }
}

/// Colours a rectangle, wherever `colour` has one for a point measured from its corner.
fn paint(
    picture: &mut Picture,
    (left, top): (usize, usize),
    size: Size,
    colour: impl Fn(usize, usize) -> Option<Colour>,
) {
    for (x, y) in (0..size.height).flat_map(|y| (0..size.width).map(move |x| (x, y))) {
        let Some(colour) = colour(x, y) else { continue };
        for ((plane, value), shift) in picture.planes.iter_mut().zip(colour).zip([0, 1, 1]) {
            plane.data[((top + y) >> shift) * plane.size.width + ((left + x) >> shift)] = value;
        }
    }
}

/// A value from 0 to 1 that looks random from one whole-numbered point to the next.
fn noise(x: f32, y: f32) -> f32 {
    let point = (x as u64) << 32 | y as u64;
    (xxhash_rust::xxh3::xxh3_64(&point.to_le_bytes()) >> 56) as f32 / 255.0
}

fn hills(x: f32, y: f32) -> Colour {
    let ridge =
        |n: f32| 0.3 + 0.15 * n + 0.07 * (x * (3.0 + n) + n * 2.0).sin() + 0.02 * (x * 17.0 + n).sin();
    match [3.0, 2.0, 1.0, 0.0].into_iter().find(|&n| y > ridge(n)) {
        Some(n) => {
            [(140.0 - 26.0 * n + 12.0 * n * noise(x * 240.0, y * 120.0)) as u8, (124.0 - 9.0 * n) as u8, 108]
        }
        None => [(150.0 + 160.0 * y) as u8, (170.0 - 70.0 * y) as u8, 105],
    }
}

fn city(x: f32, y: f32) -> Colour {
    if y < 0.2 + 0.5 * noise(x * 6.0, 0.0) {
        let star = noise(x * 360.0, y * 360.0) == 1.0;
        return [if star { 220 } else { (30.0 + 70.0 * y) as u8 }, 155, (125.0 + 40.0 * y) as u8];
    }
    let (across, down) = (x * 42.0, y * 30.0);
    let window = (0.25..0.75).contains(&across.fract()) && down.fract() > 0.45 && noise(across, down) > 0.4;
    if window { [200, 70, 145] } else { [(24.0 + 14.0 * noise(x * 240.0, y * 240.0)) as u8, 134, 126] }
}

fn ripples(x: f32, y: f32) -> Colour {
    let wave = |cx: f32, cy: f32| ((x - cx).hypot(y - cy) * 70.0).sin();
    let swell = wave(0.5, 0.3) + wave(1.3, 0.8) + wave(2.1, 0.2);
    [
        (130.0 + 26.0 * swell + 14.0 * noise(x * 240.0, y * 240.0)) as u8,
        (158.0 - 6.0 * swell) as u8,
        (70.0 + 20.0 * x) as u8,
    ]
}
