//! The H.264 encoders that vedge can drive, the decoders and scalers beside them, and all their quirks.

use gstreamer as gst;
use gstreamer_video::{
    VideoColorMatrix as Matrix, VideoColorPrimaries as Primaries, VideoColorimetry,
    VideoTransferFunction as Transfer,
};

use super::plugins;
use super::rate::{Effort, RateControl, VideoSettings};
use crate::analysis::Size;
use crate::media::protocol::Failure;

/// With `reorder`, a frame is decoded at most this many places later than it is shown.
pub const REORDER_DEPTH: usize = 2;

type Properties = Vec<(&'static str, String)>;

pub struct Quirks {
    pub encoder: &'static str,
    pub hardware: bool,
    /// The H.264 decoders that come with it, best first, and the scaler for their frames.
    pub decoders: &'static [&'static str],
    pub scaler: Option<&'static str>,
    /// The element that brings frames to where it reads them, and the caps that it must then give.
    upload: Option<(&'static str, &'static str)>,
    /// Its input's planes must have room for a multiple of this many rows of luma.
    pub row_multiple: usize,
    /// Fields that its output's caps must have.
    output: &'static [(&'static str, &'static str)],
    /// The frame rate to claim when there is none, if the encoder cannot do without.
    pub assumed_frame_rate: Option<i32>,
    properties: fn(&VideoSettings) -> Properties,
}

const SOFTWARE: Quirks = Quirks {
    encoder: "",
    hardware: false,
    decoders: &[],
    scaler: None,
    upload: None,
    row_multiple: 1,
    output: &[],
    assumed_frame_rate: None,
    properties: |_| Vec::new(),
};

const HARDWARE: Quirks = Quirks {
    hardware: true,
    upload: Some(("videoconvert", "video/x-raw")),
    assumed_frame_rate: Some(30),
    ..SOFTWARE
};

/// Best first. The software encoders run on one thread, which takes the least CPU and repeats its
/// output exactly. They give the same parameter sets at any rate, as segments share an init segment.
pub const TABLE: &[Quirks] = &[
    Quirks {
        encoder: "v4l2h264enc",
        decoders: &["v4l2h264dec", "v4l2slh264dec"],
        scaler: Some("v4l2convert"),
        // The Raspberry Pi's driver starts at level 1, and then refuses any real picture.
        output: &[("level", "4")],
        properties: v4l2,
        ..HARDWARE
    },
    Quirks {
        encoder: "mpph264enc",
        decoders: &["mppvideodec"],
        // Else the picture has a green stripe.
        row_multiple: 16,
        properties: |settings| vec![("bps", bits(settings).to_string()), gop("gop")],
        ..HARDWARE
    },
    Quirks {
        encoder: "nvv4l2h264enc",
        decoders: &["nvv4l2decoder"],
        scaler: Some("nvvidconv"),
        upload: Some(("nvvidconv", "video/x-raw(memory:NVMM),format=NV12")),
        properties: |settings| {
            vec![("bitrate", bits(settings).to_string()), gop("iframeinterval"), gop("idrinterval")]
        },
        ..HARDWARE
    },
    Quirks {
        encoder: "imxvpuenc_h264",
        decoders: &["imxvpudec_h264"],
        scaler: Some("imxg2dvideotransform"),
        properties: |settings| vec![kilobits(settings), gop("gop-size")],
        ..HARDWARE
    },
    Quirks {
        encoder: "vpuenc_h264",
        decoders: &["vpudec"],
        scaler: Some("imxvideoconvert_g2d"),
        properties: |settings| vec![kilobits(settings), gop("gop-size")],
        ..HARDWARE
    },
    Quirks {
        encoder: "vah264enc",
        decoders: &["vah264dec"],
        scaler: Some("vapostproc"),
        properties: |settings| vec![("rate-control", "vbr".into()), kilobits(settings), gop("key-int-max")],
        ..HARDWARE
    },
    Quirks {
        encoder: "vaapih264enc",
        decoders: &["vaapih264dec"],
        scaler: Some("vaapipostproc"),
        properties: |settings| {
            vec![("rate-control", "vbr".into()), kilobits(settings), gop("keyframe-period")]
        },
        ..HARDWARE
    },
    Quirks { encoder: "x264enc", output: &[("profile", "high")], properties: x264, ..SOFTWARE },
    Quirks {
        encoder: "openh264enc",
        output: &[("profile", "constrained-baseline")],
        assumed_frame_rate: Some(30),
        properties: openh264,
        ..SOFTWARE
    },
];

pub fn of(encoder: &str) -> Result<&'static Quirks, Failure> {
    let found = TABLE.iter().find(|quirks| quirks.encoder == encoder);
    found.ok_or_else(|| Failure::Worker(format!("vedge cannot drive the encoder `{encoder}`")))
}

impl Quirks {
    /// The encoder, after whatever must come before it.
    pub fn make(&self, settings: &VideoSettings) -> Result<Vec<gst::Element>, Failure> {
        let mut elements = Vec::new();
        if let Some((factory, caps)) = self.upload {
            elements.extend([plugins::make(factory, &[])?, plugins::make("capsfilter", &[("caps", caps)])?]);
        }
        let encoder = plugins::make(self.encoder, &[])?;
        for (name, value) in (self.properties)(settings) {
            plugins::set(&encoder, name, &value);
        }
        elements.push(encoder);
        Ok(elements)
    }

    pub fn output_caps(&self) -> gst::Caps {
        let fields = [("stream-format", "byte-stream"), ("alignment", "au")].iter().chain(self.output);
        fields
            .fold(gst::Caps::builder("video/x-h264"), |caps, (name, value)| caps.field(*name, value))
            .build()
    }
}

fn bits(settings: &VideoSettings) -> u32 {
    /// The least that the Raspberry Pi's driver takes.
    const LEAST: u32 = 25_000;
    settings.rate.mean.max(LEAST)
}

fn kilobits(settings: &VideoSettings) -> (&'static str, String) {
    ("bitrate", (bits(settings) / 1000).to_string())
}

/// Frames from one key frame to the next, for hardware that ignores a request for one.
const GOP: u32 = 300;

fn gop(property: &'static str) -> (&'static str, String) {
    (property, GOP.to_string())
}

fn v4l2(settings: &VideoSettings) -> Properties {
    // Drivers know one name for the key frames' spacing or the other, and unknown controls are ignored.
    let bits = bits(settings);
    let controls = format!("controls,video_bitrate={bits},video_gop_size={GOP},h264_i_frame_period={GOP}");
    vec![("extra-controls", controls)]
}

/// x264's options, on top of its preset `veryfast`.
fn x264_options(VideoSettings { effort, reorder, size, rate, .. }: &VideoSettings) -> String {
    let search = match effort {
        Effort::Careful => "me=dia:subme=2:partitions=p8x8,i8x8,i4x4:rc-lookahead=20",
        Effort::Quick => "me=dia:subme=1:partitions=i8x8:rc-lookahead=8",
        Effort::FarSearch => "me=umh:merange=128:subme=2:partitions=p8x8,i8x8,i4x4:rc-lookahead=20",
    };
    let options = [
        // Both would move bits from edges and text to flat regions.
        "psy=0:aq-mode=0",
        // Together they gain about 1.5 VMAF at equal bytes, for a few percent of the time.
        "trellis=1:deblock=-1,-1:qcomp=0.7",
        // Searches that cost more CPU than they are worth.
        "b-adapt=0:weightp=0:scenecut=0",
        if *reorder { "bframes=3" } else { "bframes=0" },
        "keyint=infinite",
        // The same parameter sets at any rate, and the same bytes on any processor.
        &format!("stitchable=1:level={}:cpu-independent=1", level(*size)),
        search,
        &format!("crf-max={}:qpmin={}", rate.quality + RateControl::CAP_STEPS, rate.finest),
    ];
    options.join(":")
}

fn x264(settings: &VideoSettings) -> Properties {
    vec![
        ("speed-preset", "veryfast".into()),
        ("threads", "1".into()),
        ("pass", "qual".into()),
        ("quantizer", settings.rate.quality.to_string()),
        ("bitrate", (settings.rate.cap / 1000).max(1).to_string()),
        ("vbv-buf-capacity", RateControl::BURST_MILLIS.to_string()),
        ("option-string", x264_options(settings)),
    ]
}

/// All that [`x264`] and the input's caps tell the element, for the library itself.
pub fn libx264_options(
    settings: &VideoSettings,
    frame_rate: gst::Fraction,
    colours: &VideoColorimetry,
) -> String {
    let (RateControl { quality, cap, .. }, (frames, seconds)) = (settings.rate, frame_rate.into());
    let (cap, [matrix, transfer, primaries]) = ((cap / 1000).max(1), x264_colours(colours));
    format!(
        "log=-1:threads=1:sar=1/1:fps={frames}/{seconds}:crf={quality}:vbv-maxrate={cap}:vbv-bufsize={}:\
         colormatrix={matrix}:transfer={transfer}:colorprim={primaries}:{}",
        cap * RateControl::BURST_MILLIS / 1000,
        x264_options(settings)
    )
}

fn x264_colours(colours: &VideoColorimetry) -> [&'static str; 3] {
    let matrix = match colours.matrix() {
        Matrix::Bt709 => "bt709",
        Matrix::Bt2020 => "bt2020nc",
        Matrix::Smpte240m => "smpte240m",
        _ => "smpte170m",
    };
    let transfer = match colours.transfer() {
        Transfer::Srgb => "iec61966-2-1",
        Transfer::Gamma22 => "bt470m",
        Transfer::Gamma28 => "bt470bg",
        Transfer::Gamma10 => "linear",
        // BT.601 and BT.2020 have the same curve.
        _ => "bt709",
    };
    let primaries = match colours.primaries() {
        Primaries::Bt470m => "bt470m",
        Primaries::Bt470bg => "bt470bg",
        Primaries::Smpte170m | Primaries::Smpte240m => "smpte170m",
        Primaries::Bt2020 => "bt2020",
        Primaries::Smpterp431 => "smpte431",
        Primaries::Smpteeg432 => "smpte432",
        _ => "bt709",
    };
    [matrix, transfer, primaries]
}

fn openh264(VideoSettings { rate, .. }: &VideoSettings) -> Properties {
    vec![
        ("multi-thread", "1".into()),
        ("rate-control", "bitrate".into()),
        ("bitrate", rate.cap.to_string()),
        // It has no quality target, but a floor under the quantiser does the same job.
        ("qp-min", rate.quality.to_string()),
        ("qp-max", (rate.quality + RateControl::CAP_STEPS).to_string()),
        ("gop-size", "0".into()),
    ]
}

/// The lowest level from 3.1 up that holds this size at 60 frames a second.
fn level(size: Size) -> u32 {
    match size.width.div_ceil(16) * size.height.div_ceil(16) {
        ..=1800 => 31,
        1801..=3600 => 32,
        3601..=8704 => 42,
        8705..=34560 => 52,
        _ => 62,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_setting_names_every_encoder_in_the_table() {
        assert!(TABLE.iter().map(|quirks| quirks.encoder).eq(crate::config::EncoderName::NAMES));
    }
}
