//! Fewer channels at the same loudness: surround to stereo, and stereo to one signal.

use std::f32::consts::FRAC_1_SQRT_2;

use gstreamer as gst;

use super::chain;
use super::consumer::Consumer;
use crate::analysis::fingerprint::confirm::Pan;
use crate::media::protocol::Failure;

/// The downmix of ITU-R BS.775, which players use. Channels come in the order of the bits in their mask.
pub fn pans(caps: &gst::CapsRef) -> Option<Vec<Pan>> {
    const SEVEN_POINT_ONE: u64 = 0xc3f;
    let format = caps.structure(0)?;
    let mask = format.get::<gst::Bitmask>("channel-mask").ok().map(|mask| mask.0).filter(|mask| *mask != 0);
    let channels = format.get::<i32>("channels").ok()?;
    // Of channels with no stated positions, six or eight are surround, and any others are all heard.
    let mask = mask.unwrap_or(if matches!(channels, 6 | 8) { SEVEN_POINT_ONE } else { 0b11 });
    let mut positions = (0..u64::BITS).filter(|bit| mask >> bit & 1 == 1);
    // The numbers are those of `GstAudioChannelPosition`: the front pair, the bass, and the other pairs.
    let pan = |_| match positions.next() {
        Some(0) => [1.0, 0.0],
        Some(1) => [0.0, 1.0],
        Some(3 | 9) => [0.0, 0.0],
        Some(4 | 6 | 10) => [FRAC_1_SQRT_2, 0.0],
        Some(5 | 7 | 11) => [0.0, FRAC_1_SQRT_2],
        _ => [FRAC_1_SQRT_2; 2],
    };
    Some(match channels {
        1 => vec![[1.0, 1.0]],
        2 => vec![[1.0, 0.0], [0.0, 1.0]],
        _ => (0..channels).map(pan).collect(),
    })
}

/// Turns a peak down to full scale at once, and comes back up over a fraction of a second.
#[derive(Default)]
struct Limiter {
    excess: f32,
}

impl Limiter {
    const RELEASE: f32 = 1.0 / 4096.0;

    fn limit(&mut self, [left, right]: [f32; 2]) -> [f32; 2] {
        self.excess = (self.excess - Limiter::RELEASE * (self.excess + 0.01))
            .max(left.abs().max(right.abs()) - 1.0)
            .max(0.0);
        [left, right].map(|level| level / (1.0 + self.excess))
    }
}

/// Each instant of `sample` in stereo, if it has a number of channels that `is_wanted`.
fn stereo(sample: &gst::Sample, is_wanted: fn(usize) -> bool) -> Result<Option<Vec<[f32; 2]>>, Failure> {
    let Some(pans) = sample.caps().and_then(pans).filter(|pans| is_wanted(pans.len())) else {
        return Ok(None);
    };
    let mix = |instant: &[[u8; 4]]| {
        let levels = instant.iter().map(|bytes| f32::from_le_bytes(*bytes)).zip(&pans);
        levels.fold([0.0; 2], |[left, right], (level, pan)| [left + level * pan[0], right + level * pan[1]])
    };
    Ok(Some(chain::bytes_of(sample)?.as_chunks().0.chunks_exact(pans.len()).map(mix).collect()))
}

/// A sample with the times of `source`, and these two channels.
fn with_stereo(source: &gst::Sample, instants: impl Iterator<Item = [f32; 2]>) -> gst::Sample {
    let mut buffer =
        gst::Buffer::from_mut_slice(instants.flatten().flat_map(f32::to_le_bytes).collect::<Vec<_>>());
    buffer.make_mut().set_pts(source.buffer().and_then(|buffer| buffer.pts()));
    buffer.make_mut().set_duration(source.buffer().and_then(|buffer| buffer.duration()));
    let mut caps = source.caps_owned().unwrap_or_else(gst::Caps::new_empty);
    caps.make_mut().set("channels", 2);
    caps.make_mut().set("channel-mask", gst::Bitmask(0b11));
    let sample = gst::Sample::builder().buffer(&buffer).caps(&caps);
    source.segment().into_iter().fold(sample, |sample, segment| sample.segment(segment)).build()
}

/// Gives its consumer at most two channels.
pub struct Downmixed<C> {
    pub consumer: C,
    /// `None` if samples pass as they are.
    limiter: Option<Limiter>,
}

impl<C> Downmixed<C> {
    pub fn new(consumer: C, is_on: bool) -> Self {
        Downmixed { consumer, limiter: is_on.then(Limiter::default) }
    }
}

impl<C: Consumer> Consumer for Downmixed<C> {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let Some(limiter) = &mut self.limiter else { return self.consumer.take(sample) };
        match stereo(sample, |channels| channels > 2)? {
            Some(mixed) => {
                self.consumer.take(&with_stereo(sample, mixed.into_iter().map(|pair| limiter.limit(pair))))
            }
            None => self.consumer.take(sample),
        }
    }

    fn end(&mut self) -> Result<(), Failure> {
        self.consumer.end()
    }
}

/// Makes both channels of stereo the same, which takes about half the bits.
///
/// Their plain mean is 3 dB quieter if they are unrelated, and silent if one is inverted. So the mix follows
/// their correlation. It stays in two channels, because mpv plays a single one 3 dB quieter than browsers do.
#[derive(Default)]
pub struct Fold {
    /// The recent sums of left², right² and left × right.
    powers: [f32; 3],
    is_inverted: bool,
    weights: Option<[f32; 2]>,
    limiter: Limiter,
}

impl Fold {
    /// In samples: about half a second.
    const MEMORY: f32 = 24_000.0;

    pub fn apply(&mut self, sample: &gst::Sample) -> Result<gst::Sample, Failure> {
        let Some(pairs) = stereo(sample, |channels| channels == 2)? else { return Ok(sample.clone()) };
        let (count, kept) = (pairs.len() as f32, (-(pairs.len() as f32) / Fold::MEMORY).exp());
        let add = |[a, b, both]: [f32; 3], &[left, right]: &[f32; 2]| {
            [a + left * left, b + right * right, both + left * right]
        };
        // A damaged sample must not stay in the sums.
        self.powers = pairs
            .iter()
            .fold(self.powers.map(|power| if power.is_finite() { power * kept } else { 0.0 }), add);
        let [left, right, shared] = self.powers;
        let correlation = 2.0 * shared / (left + right).max(1e-12);
        self.is_inverted = correlation < if self.is_inverted { 0.2 } else { -0.5 };
        let sign = if self.is_inverted { -1.0 } else { 1.0 };
        let gain = (2.0 * (1.0 + sign * correlation)).sqrt().recip();
        let (to, from) = ([gain, sign * gain], self.weights.replace([gain, sign * gain]));
        let from = from.unwrap_or(to);
        let mix = |(at, pair): (usize, [f32; 2])| {
            let part = |side: usize| pair[side] * (from[side] + (to[side] - from[side]) * at as f32 / count);
            self.limiter.limit([part(0) + part(1); 2])
        };
        Ok(with_stereo(sample, pairs.into_iter().enumerate().map(mix)))
    }
}
