//! The layers of one HLS segment.
//!
//! The container is taken apart and put together again here, and GStreamer sees only the video's
//! coded frames. Each is replaced by a new one in the same slot, with the same decoding time, and all
//! else is carried over. So whatever held between the source's segments holds between the layers'.

mod container;
mod fmp4;
mod recode;
mod stream;
mod ts;

use std::path::Path;

use crate::config::Recipe;
use crate::media::mpegts::packet::is_transport_stream;
use crate::media::protocol::{ElementSelection, Failure, LayerReport, MadeLayer, SegmentSource};
use crate::media::worker::decode::Options;
use crate::media::worker::plan::{self, Content, LayerPlan};
use crate::media::worker::{input, output};
use crate::policy::Layer;
use container::SegmentContainer;
use stream::Frames;

/// A segment is read whole. This is ten seconds at 100 Mbit/s.
const LARGEST: u64 = 128 << 20;
/// The layers' video gets this part of the source's video bytes even if the sound, which both
/// carry, has used up the budget.
const LEAST_VIDEO_SHARE: f64 = 0.25;

pub fn make_layers(
    source: &SegmentSource,
    recipe: &Recipe,
    selection: &ElementSelection,
    out: &Path,
) -> Result<LayerReport, Failure> {
    let init = source.init.as_ref().map(|init| input::read(init, LARGEST)).transpose()?;
    let media = input::read(&source.media, LARGEST)?;
    let job = SegmentJob { source, plan: LayerPlan { recipe, content: Content::Footage }, selection, out };
    if is_transport_stream(&media) {
        // A transport stream's init segment holds its program tables.
        let parse =
            |media: &[u8]| ts::TsSegment::parse(&[init.as_deref().unwrap_or_default(), media].concat());
        return job.make(&parse(&media)?, |earlier| Ok(parse(earlier)?.video().frames.clone()));
    }
    let init = init.as_ref().unwrap_or(&media);
    let segment = fmp4::Fmp4Segment::parse(init, &media)?;
    if segment.video().frames.is_empty() {
        // The layers' init segment has the source's other tracks, so this plays under it as it is.
        return Ok(LayerReport {
            made: Layer::DERIVED
                .iter()
                .map(|&layer| job.write(layer, "mp4", [&[], &media]))
                .collect::<Result<_, _>>()?,
            ..LayerReport::default()
        });
    }
    job.make(&segment, |earlier| Ok(fmp4::Fmp4Segment::parse(init, earlier)?.video().frames.clone()))
}

struct SegmentJob<'a> {
    source: &'a SegmentSource,
    plan: LayerPlan<'a>,
    selection: &'a ElementSelection,
    out: &'a Path,
}

impl SegmentJob<'_> {
    /// `frames_of` takes an earlier segment apart.
    fn make<C: SegmentContainer>(
        &self,
        segment: &C,
        frames_of: impl Fn(&[u8]) -> Result<Frames, Failure>,
    ) -> Result<LayerReport, Failure> {
        let video = segment.video();
        let bytes = plan::budget(self.source.media.len) as f64 - 2.0 * segment.overhead() as f64;
        let bytes = bytes.max(video.bytes() as f64 * LEAST_VIDEO_SHARE);
        let earlier = self
            .source
            .earlier
            .iter()
            .map_while(|extent| frames_of(&input::read(extent, LARGEST).ok()?).ok());
        let opened = video.open(
            earlier,
            self.source.has_more_earlier,
            Options::using(self.selection, self.plan.heights()[0]),
        )?;
        let mut report = LayerReport { frames: video.frames.len() as u64, ..LayerReport::default() };
        for (layer, recoded) in Layer::DERIVED.into_iter().zip(recode::recode(
            video,
            opened,
            bytes,
            self.plan,
            self.selection,
            self.out,
        )?) {
            match recoded {
                Err(left_out) => report.left_out.push(left_out),
                Ok(recoded) => {
                    let [init, media] = segment.rebuild(&recoded)?;
                    let (width, height) = (recoded.size.width as u32, recoded.size.height as u32);
                    let made = self.write(layer, C::EXTENSION, [&init, &media])?;
                    report.made.push(MadeLayer {
                        width,
                        height,
                        profile_level: recoded.sets.profile_level(),
                        ..made
                    });
                }
            }
        }
        Ok(report)
    }

    /// What is returned describes a segment with no picture.
    fn write(&self, layer: Layer, extension: &str, [init, media]: [&[u8]; 2]) -> Result<MadeLayer, Failure> {
        let path = self.out.join(format!("{layer}.{extension}"));
        let bytes =
            output::write_whole(&path, |file| file.write_all(init).and_then(|()| file.write_all(media)))?;
        Ok(MadeLayer {
            layer,
            path,
            bytes,
            width: 0,
            height: 0,
            init_len: init.len() as u64,
            profile_level: None,
        })
    }
}
