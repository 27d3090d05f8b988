//! The boxes that describe a track. Creation times are zero, so that output repeats.

use crate::analysis::Size;
use crate::media::protocol::Failure;
use crate::media::worker::audio::AudioSettings;
use crate::media::worker::bmff::boxes::BoxWriter;
use crate::media::worker::h264::ParameterSets;
use crate::media::worker::header::{Projection, TrackLabel};

/// 1.0 in 16.16 fixed point.
const ONE: u32 = 1 << 16;
pub const IDENTITY: [u32; 9] = [ONE, 0, 0, 0, ONE, 0, 0, 0, 1 << 30];

/// What a track holds.
pub enum Codec {
    H264 {
        size: Size,
        avcc: Vec<u8>,
        projection: Projection,
    },
    Aac(AudioSettings),
    /// 3GPP TS 26.245.
    TimedText,
}

impl Codec {
    pub fn h264(size: Size, sets: &ParameterSets, projection: Projection) -> Result<Self, Failure> {
        let avcc = sets.avcc().ok_or_else(|| Failure::Worker("the encoder gave no parameter sets".into()))?;
        Ok(Codec::H264 { size, avcc, projection })
    }

    pub fn tkhd(&self, w: &mut BoxWriter, id: u32, duration: u64, label: &TrackLabel) {
        const IN_MOVIE: u32 = 2;
        // A player takes one track of each group, and first the one that is enabled.
        let (group, volume, width, height) = match self {
            Codec::H264 { size, .. } => (0, 0, size.width as u32, size.height as u32),
            Codec::Aac(_) => (1, 0x100, 0, 0),
            Codec::TimedText => (2, 0, 0, 0),
        };
        w.full(b"tkhd", 1, IN_MOVIE | u32::from(label.is_default), |w| {
            w.zeros(16).u32(id).u32(0).u64(duration).zeros(10).u16(group).u16(volume).u16(0);
            w.u32s(&IDENTITY).u32(width << 16).u32(height << 16);
        });
    }

    /// The boxes that end the track.
    pub fn annotations(&self, w: &mut BoxWriter, label: &TrackLabel) {
        if !label.name.is_empty() {
            w.boxed(b"udta", |w| _ = w.boxed(b"name", |w| _ = w.bytes(label.name.as_bytes())));
        }
        if let Codec::H264 { projection, .. } = self {
            w.bytes(&projection.in_track);
        }
    }

    /// `tables` writes the sample tables that follow the sample description.
    pub fn mdia(
        &self,
        w: &mut BoxWriter,
        (timescale, duration): (u32, u64),
        label: &TrackLabel,
        tables: impl FnOnce(&mut BoxWriter),
    ) {
        const SELF_CONTAINED: u32 = 1;
        let (handler, header, flags, header_len) = match self {
            Codec::H264 { .. } => (b"vide", b"vmhd", 1, 8),
            Codec::Aac(_) => (b"soun", b"smhd", 0, 4),
            Codec::TimedText => (b"sbtl", b"nmhd", 0, 0),
        };
        let language = label
            .language
            .unwrap_or(*b"und")
            .iter()
            .fold(0, |code, letter| code << 5 | u16::from(letter & 31));
        w.boxed(b"mdia", |w| {
            w.full(b"mdhd", 1, 0, |w| _ = w.zeros(16).u32(timescale).u64(duration).u16(language).u16(0));
            w.full(b"hdlr", 0, 0, |w| {
                _ = w.u32(0).bytes(handler).zeros(12).bytes(label.name.as_bytes()).zeros(1)
            });
            w.boxed(b"minf", |w| {
                w.full(header, 0, flags, |w| _ = w.zeros(header_len));
                w.boxed(b"dinf", |w| {
                    w.full(b"dref", 0, 0, |w| _ = w.u32(1).full(b"url ", 0, SELF_CONTAINED, |_| {}));
                });
                w.boxed(b"stbl", |w| tables(self.stsd(w)));
            });
        });
    }

    pub fn stsd<'w>(&self, w: &'w mut BoxWriter) -> &'w mut BoxWriter {
        w.full(b"stsd", 0, 0, |w| self.sample_entry(w.u32(1)))
    }

    fn sample_entry(&self, w: &mut BoxWriter) {
        const DPI: u32 = 72 << 16;
        match self {
            Codec::H264 { size, avcc, projection } => w.boxed(b"avc1", |w| {
                w.zeros(6).u16(1).zeros(16).u16(size.width as u16).u16(size.height as u16);
                w.u32s(&[DPI, DPI, 0]).u16(1).zeros(32).u16(24).u16(0xffff);
                w.boxed(b"avcC", |w| _ = w.bytes(avcc)).bytes(&projection.in_entry);
            }),
            Codec::Aac(settings) => w.boxed(b"mp4a", |w| {
                w.zeros(6)
                    .u16(1)
                    .zeros(8)
                    .u16(settings.channels as u16)
                    .u16(16)
                    .u32(0)
                    .u32(settings.sample_rate << 16);
                w.full(b"esds", 0, 0, |w| esds(w, settings));
            }),
            Codec::TimedText => w.boxed(b"tx3g", |w| {
                // Centred at the bottom, on no background and in the player's own box.
                w.zeros(6).u16(1).u32(0).bytes(&[1, 0xff]).zeros(4).zeros(8);
                // The first font, plain, of size 18 and white.
                w.zeros(4).u16(1).bytes(&[0, 18]).u32(u32::MAX);
                w.boxed(b"ftab", |w| _ = w.u16(1).u16(1).bytes(b"\x0aSans-Serif"));
            }),
        };
    }
}

/// The nested descriptors of ISO 14496-1, each a tag and a length.
fn esds(w: &mut BoxWriter, settings: &AudioSettings) {
    const SAMPLE_RATES: [u32; 12] =
        [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000];
    const LOW_COMPLEXITY: u16 = 2;
    let rate_index = SAMPLE_RATES.iter().take_while(|&&rate| rate > settings.sample_rate).count() as u16;
    // The stream.
    w.bytes(&[3, 25]).zeros(3);
    // Its decoder: MPEG-4 audio, a buffer size, the peak and mean bit rates.
    w.bytes(&[4, 17, 0x40, 0x15, 0, 6, 0]).u32(settings.bit_rate).u32(settings.bit_rate);
    // The AudioSpecificConfig.
    w.bytes(&[5, 2]).u16(LOW_COMPLEXITY << 11 | rate_index << 7 | (settings.channels as u16) << 3);
    // The packet layer, as MP4 prescribes it.
    w.bytes(&[6, 1, 2]);
}
