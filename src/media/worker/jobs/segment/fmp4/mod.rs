//! Fragmented MP4 segments. Timescales, edit lists and every track but the video are carried over.

mod init;

use gstreamer as gst;

use super::container::SegmentContainer;
use super::recode::Recoded;
use super::stream::{CodedFrame, CodedStream};
use crate::media::protocol::Failure;
use crate::media::worker::bmff::boxes::{BoxWriter, atoms};
use crate::media::worker::bmff::fragment::{self, Fragment, FragmentSample};
use init::{Init, damaged};

enum Fmp4Item<'a> {
    /// Timed metadata.
    Event(&'a [u8]),
    Fragment(Fragment<'a>),
}

pub struct Fmp4Segment<'a> {
    init: Init<'a>,
    items: Vec<Fmp4Item<'a>>,
    video: CodedStream,
}

impl<'a> Fmp4Segment<'a> {
    pub fn parse(init: &'a [u8], media: &'a [u8]) -> Result<Self, Failure> {
        let init = Init::parse(init)?;
        let (mut items, mut allowance) = (Vec::new(), fragment::Allowance::of(media));
        // Indexes are dropped, as they count the source's bytes.
        for atom in atoms(media) {
            match &atom.kind {
                b"emsg" => items.push(Fmp4Item::Event(atom.whole)),
                b"moof" => items.push(Fmp4Item::Fragment(
                    Fragment::parse(atom, media, init.moov, &mut allowance).ok_or_else(damaged)?,
                )),
                _ => {}
            }
        }
        if items.is_empty() {
            return Err(Failure::Unusable("the segment holds no MP4 fragment".into()));
        }
        let (mut frames, mut dts) = (Vec::new(), 0);
        for run in runs(&items).filter(|run| run.track == init.video_track) {
            dts = run.start.unwrap_or(dts);
            for sample in &run.samples {
                let mut bytes = gst::Buffer::from_mut_slice(sample.bytes.to_vec());
                if sample.flags & fragment::NOT_SYNC != 0 {
                    bytes.make_mut().set_flags(gst::BufferFlags::DELTA_UNIT);
                }
                frames.push(CodedFrame { pts: dts + sample.delay, dts, bytes });
                dts += i64::from(sample.duration);
            }
        }
        let video =
            CodedStream { caps: init.caps.clone(), timescale: init.timescale, frames, in_band: false };
        Ok(Fmp4Segment { init, items, video })
    }
}

fn runs<'s, 'a>(items: &'s [Fmp4Item<'a>]) -> impl Iterator<Item = &'s fragment::TrackRun<'a>> {
    items.iter().flat_map(|item| match item {
        Fmp4Item::Fragment(fragment) => &fragment.runs[..],
        Fmp4Item::Event(_) => &[],
    })
}

impl SegmentContainer for Fmp4Segment<'_> {
    const EXTENSION: &'static str = "mp4";

    fn video(&self) -> &CodedStream {
        &self.video
    }

    fn overhead(&self) -> usize {
        const RUN_HEADERS: usize = 100;
        const SAMPLE_ENTRY: usize = 12;
        let samples = runs(&self.items).flat_map(|run| &run.samples);
        let all: usize = samples.map(|sample| SAMPLE_ENTRY + sample.bytes.len()).sum();
        all - self.video.bytes() + runs(&self.items).count() * RUN_HEADERS
    }

    fn rebuild(&self, video: &Recoded) -> Result<[Vec<u8>; 2], Failure> {
        let (mut w, mut frames) = (BoxWriter::default(), video.frames.iter());
        for item in &self.items {
            let mut fragment = match item {
                Fmp4Item::Event(event) => {
                    w.bytes(event);
                    continue;
                }
                Fmp4Item::Fragment(fragment) => fragment.clone(),
            };
            for run in fragment.runs.iter_mut().filter(|run| run.track == self.init.video_track) {
                // These describe the old frames.
                run.groups.clear();
                run.description = 1;
                for (sample, frame) in run.samples.iter_mut().zip(frames.by_ref()) {
                    let flags = if frame.bytes.key { fragment::KEY_FRAME } else { fragment::DEPENDENT_FRAME };
                    *sample = FragmentSample {
                        duration: sample.duration,
                        flags,
                        delay: frame.pts - frame.dts,
                        bytes: &frame.bytes.slices,
                    };
                }
            }
            fragment.write(&mut w);
        }
        Ok([self.init.rewrite(video)?, w.0])
    }
}
