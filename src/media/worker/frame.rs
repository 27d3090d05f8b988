//! A decoded frame, and what it says about the video.

use gstreamer as gst;
use gstreamer::glib::translate::IntoGlib;
use gstreamer_video::prelude::*;
use gstreamer_video::{self as gst_video, VideoColorMatrix, VideoColorRange, VideoColorimetry};

use crate::analysis::colour::{BT709, Hdr, Weights};
use crate::analysis::{Orientation, Picture, PlaneRef, Size};
use crate::media::protocol::Failure;

/// H.264 has no room for less than a macroblock.
const SMALLEST_SIDE: usize = 16;
/// That of 8K.
const LONGEST_SIDE: u32 = 8192;
const ASSUMED_FRAME_RATE: i32 = 30;

/// A 4:2:0 frame.
pub struct Frame {
    pixels: gst_video::VideoFrame<gst_video::video_frame::Readable>,
    /// Stands in for 10-bit `pixels`.
    eight_bit: Option<Picture>,
    /// Nanoseconds on the file's timeline, after its edit list.
    pub time: Option<i64>,
    pub duration: Option<i64>,
}

/// What the layers inherit from the source.
#[derive(Clone, Copy)]
pub struct FrameFormat {
    /// Upright, in square pixels, and no larger than the stored picture in either direction.
    pub size: Size,
    /// Upright, and as wide as players stretch it.
    pub shown: Size,
    pub orientation: Orientation,
    /// Always SDR, in video range.
    pub colorimetry: VideoColorimetry,
    pub frame_rate: Option<gst::Fraction>,
}

impl FrameFormat {
    /// The stated frames a second if they are plausible, and else the usual.
    pub fn nominal_rate(&self) -> gst::Fraction {
        let plausible = |rate: &gst::Fraction| rate.numer() / rate.denom() < 500 && rate.numer() <= 1_000_000;
        self.frame_rate.filter(plausible).unwrap_or(ASSUMED_FRAME_RATE.into())
    }

    /// The usual seconds from one frame to the next.
    pub fn period(&self) -> f32 {
        self.nominal_rate().denom() as f32 / self.nominal_rate().numer() as f32
    }
}

/// A sample's time in nanoseconds on its pipeline's timeline.
pub fn running_time(sample: &gst::Sample) -> Option<i64> {
    let segment = sample.segment()?.downcast_ref::<gst::ClockTime>()?;
    i64::try_from(segment.to_running_time(sample.buffer()?.pts()?)?.nseconds()).ok()
}

/// The picture's size in square pixels, no larger than the stored one in either direction.
pub fn square_size(info: &gst_video::VideoInfo) -> Size {
    let (width, height) = (info.width() as usize, info.height() as usize);
    let pixel_aspect = f64::from(info.par().numer().max(1)) / f64::from(info.par().denom().max(1));
    if pixel_aspect > 1.0 {
        Size { width, height: (height as f64 / pixel_aspect).round() as usize }
    } else {
        Size { width: (width as f64 * pixel_aspect).round() as usize, height }
    }
}

pub fn weights(colours: &VideoColorimetry) -> Weights {
    colours.matrix().kr_kb().map_or(BT709, |(red, blue)| (red as f32, blue as f32))
}

impl Frame {
    pub fn new(sample: &gst::Sample) -> Result<Self, Failure> {
        let (caps, buffer) = sample.caps().zip(sample.buffer_owned()).ok_or_else(unreadable)?;
        let duration = buffer.duration().and_then(|duration| i64::try_from(duration.nseconds()).ok());
        let info = gst_video::VideoInfo::from_caps(caps)?;
        if info.width().max(info.height()) > LONGEST_SIDE {
            return Err(Failure::Unusable(format!(
                "a picture of {}x{} is over the limit of {LONGEST_SIDE} a side",
                info.width(),
                info.height()
            )));
        }
        let pixels = gst_video::VideoFrame::from_buffer_readable(buffer, &info).map_err(|_| unreadable())?;
        let mut frame = Frame { pixels, eight_bit: None, time: running_time(sample), duration };
        if info.format() == gst_video::VideoFormat::I42010le {
            frame.eight_bit = Some(Picture::from_ten_bits(frame.stored_size(), frame.stored_planes(2)?));
        }
        Ok(frame)
    }

    /// The progressive picture. Of an interlaced frame that is one field, which cannot comb.
    pub fn planes(&self) -> Result<[PlaneRef<'_>; 3], Failure> {
        let planes = match &self.eight_bit {
            Some(picture) => picture.view(),
            None => self.stored_planes(1)?,
        };
        let interlaced = self.pixels.flags().contains(gst_video::VideoFrameFlags::INTERLACED);
        Ok(if interlaced { planes.map(PlaneRef::top_field) } else { planes })
    }

    fn stored_planes(&self, pixel_bytes: usize) -> Result<[PlaneRef<'_>; 3], Failure> {
        let plane = |index: usize, Size { width, height }| {
            let stride = usize::try_from(*self.pixels.plane_stride().get(index)?).ok()?;
            PlaneRef::new(
                self.pixels.plane_data(index as u32).ok()?,
                stride,
                Size { width: width * pixel_bytes, height },
            )
        };
        let size = self.stored_size();
        let planes = || Some([plane(0, size)?, plane(1, size.halved())?, plane(2, size.halved())?]);
        planes().ok_or_else(unreadable)
    }

    pub fn is_full_range(&self) -> bool {
        self.pixels.info().colorimetry().range() == VideoColorRange::Range0_255
    }

    pub fn weights(&self) -> Weights {
        weights(&self.pixels.info().colorimetry())
    }

    pub fn hdr(&self) -> Option<Hdr> {
        // The bindings name these only when built for GStreamer 1.18.
        match self.pixels.info().colorimetry().transfer().into_glib() {
            14 => Some(Hdr::Pq),
            15 => Some(Hdr::Hlg),
            _ => None,
        }
    }

    /// Its size in square pixels, before it is turned upright.
    pub fn shape(&self) -> Size {
        square_size(self.pixels.info())
    }

    /// The CEA-708 `cc_data` that came inside the video stream.
    pub fn captions(&self) -> Vec<u8> {
        let mut metas = self.pixels.buffer().iter_meta::<gst_video::VideoCaptionMeta>();
        let meta = metas.find(|meta| meta.caption_type() == gst_video::VideoCaptionType::Cea708Raw);
        meta.map(|meta| meta.data().to_vec()).unwrap_or_default()
    }

    /// `source` describes the frames as they were before any scaler.
    pub fn format(
        &self,
        source: &gst_video::VideoInfo,
        orientation: Orientation,
    ) -> Result<FrameFormat, Failure> {
        let info = self.pixels.info();
        let Size { width, height } = square_size(source);
        if width.min(height) < SMALLEST_SIDE {
            return Err(Failure::Unusable(format!("a picture of {width}x{height} is too small to encode")));
        }
        let colours = info.colorimetry();
        let matrix = match colours.matrix() {
            VideoColorMatrix::Rgb | VideoColorMatrix::Unknown => VideoColorMatrix::Bt601,
            matrix => matrix,
        };
        Ok(FrameFormat {
            size: orientation.turn_size(Size { width, height }),
            shown: orientation.turn_size(Size {
                width: (width * source.height() as usize + height / 2) / height,
                height: source.height() as usize,
            }),
            orientation,
            colorimetry: match self.hdr() {
                Some(_) => super::encoder::bt709(),
                None => VideoColorimetry::new(
                    VideoColorRange::Range16_235,
                    matrix,
                    colours.transfer(),
                    colours.primaries(),
                ),
            },
            frame_rate: Some(info.fps()).filter(|rate| rate.numer() > 0 && rate.denom() > 0),
        })
    }

    fn stored_size(&self) -> Size {
        Size { width: self.pixels.width() as usize, height: self.pixels.height() as usize }
    }
}

fn unreadable() -> Failure {
    Failure::Worker("the decoder gave a frame that cannot be read".into())
}
