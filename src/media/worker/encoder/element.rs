//! A GStreamer H.264 encoder, fed one picture at a time.

use gstreamer as gst;
use gstreamer_video::{
    DownstreamForceKeyUnitEvent, VideoAlignment, VideoChromaSite, VideoColorimetry, VideoFormat,
    VideoFrameFlags, VideoInfo, VideoMeta,
};

use crate::analysis::Picture;
use crate::media::protocol::Failure;
use crate::media::worker::chain::{self, Chain};
use crate::media::worker::quirks::Quirks;
use crate::media::worker::rate::VideoSettings;

/// Access units, each with its time in nanoseconds.
type AccessUnit = Vec<(Vec<u8>, i64)>;

pub struct Element {
    quirks: &'static Quirks,
    info: VideoInfo,
    caps: gst::Caps,
    chain: Chain,
    /// Encoders shift their output's timestamps to make room for decoding times.
    first_output: Option<gst::ClockTime>,
}

impl Element {
    pub fn new(
        quirks: &'static Quirks,
        settings: &VideoSettings,
        colorimetry: &VideoColorimetry,
    ) -> Result<Self, Failure> {
        let mut info =
            VideoInfo::builder(VideoFormat::I420, settings.size.width as u32, settings.size.height as u32)
                .colorimetry(colorimetry)
                .chroma_site(VideoChromaSite::MPEG2)
                .fps(settings.frame_rate.unwrap_or(quirks.assumed_frame_rate.unwrap_or(0).into()))
                .build()?;
        let padding = settings.size.height.next_multiple_of(quirks.row_multiple) - settings.size.height;
        if padding > 0 {
            info.align(&mut VideoAlignment::new(0, padding as u32, 0, 0, &[0; 4]))?;
        }
        let chain = Chain::new(&quirks.make(settings)?, &quirks.output_caps())?;
        Ok(Element { quirks, caps: info.to_caps()?, info, chain, first_output: None })
    }

    pub fn push(&mut self, picture: &Picture, time: i64, key: bool) -> Result<AccessUnit, Failure> {
        if key {
            let running_time = gst::ClockTime::from_nseconds(time.max(0) as u64);
            self.chain.signal(DownstreamForceKeyUnitEvent::builder().running_time(running_time).build());
        }
        self.chain.push(&self.caps, self.buffer(picture, time)?)?;
        self.unpack(std::iter::from_fn(|| self.chain.pull()).collect())
    }

    pub fn drain(&mut self) -> Result<AccessUnit, Failure> {
        self.unpack(self.chain.drain()?)
    }

    fn unpack(&mut self, samples: Vec<gst::Sample>) -> Result<AccessUnit, Failure> {
        let unpack = |sample: &gst::Sample| {
            // Parameter sets in a buffer of their own may have no time.
            let pts = sample.buffer().and_then(|buffer| buffer.pts());
            let time =
                pts.map_or(0, |pts| pts.saturating_sub(*self.first_output.get_or_insert(pts)).nseconds());
            Ok((chain::bytes_of(sample)?.to_vec(), time as i64))
        };
        samples.iter().map(unpack).collect()
    }

    fn buffer(&self, picture: &Picture, time: i64) -> Result<gst::Buffer, Failure> {
        let mut buffer = raw_frame(&self.info, picture, time);
        if self.quirks.row_multiple > 1 {
            let info = &self.info;
            VideoMeta::add_full(
                buffer.make_mut(),
                VideoFrameFlags::empty(),
                info.format(),
                info.width(),
                info.height(),
                info.offset(),
                info.stride(),
            )?;
        }
        Ok(buffer)
    }
}

/// `time` is in nanoseconds.
pub fn raw_frame(info: &VideoInfo, picture: &Picture, time: i64) -> gst::Buffer {
    let mut bytes = Vec::with_capacity(info.size());
    for ((plane, &offset), &stride) in picture.planes.iter().zip(info.offset()).zip(info.stride()) {
        for (y, row) in plane.data.chunks_exact(plane.size.width).enumerate() {
            bytes.resize(offset + y * stride as usize, 0);
            bytes.extend_from_slice(row);
        }
    }
    bytes.resize(info.size(), 0);
    let mut buffer = gst::Buffer::from_mut_slice(bytes);
    buffer.make_mut().set_pts(gst::ClockTime::from_nseconds(time.max(0) as u64));
    buffer
}
