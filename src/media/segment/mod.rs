//! The layers of one HLS segment.
//!
//! The container is taken apart and put together again here, and GStreamer sees only the video's
//! coded frames. Each is replaced by a new one in the same slot, with the same decoding time, and all
//! else is carried over. So whatever held between the source's segments holds between the layers'.

mod fmp4;
mod recode;
pub(super) mod ts;

use std::path::Path;

use self::recode::{Recoded, Stream};
use super::kit::Kit;
use super::{Extent, Failure, Made, Report, input, output, plan};
use crate::config::Recipe;
use crate::policy::Layer;

/// A segment is read whole. This is ten seconds at 100 Mbit/s.
const LARGEST: u64 = 128 << 20;
/// The layers' video gets this part of the source's video bytes even if the sound, which both
/// carry, has used up the budget.
const LEAST_VIDEO_SHARE: f64 = 0.25;

trait Container {
    const EXTENSION: &'static str;

    fn video(&self) -> &Stream;

    /// About how many bytes a layer takes besides its coded video.
    fn overhead(&self) -> usize;

    /// The layer's init segment, which may be empty, and its media segment.
    fn rebuild(&self, video: &Recoded) -> Result<[Vec<u8>; 2], Failure>;
}

pub fn make_layers(
    init: Option<&Extent>,
    media: &Extent,
    recipe: &Recipe,
    kit: &Kit,
    out: &Path,
) -> Result<Report, Failure> {
    let budget = plan::budget(media.len);
    let init = init.map(|init| input::read(init, LARGEST)).transpose()?;
    let mut media = input::read(media, LARGEST)?;
    if ts::is_transport_stream(&media) {
        // A transport stream's init segment holds its program tables.
        media.splice(..0, init.unwrap_or_default());
        make(&ts::Segment::parse(&media)?, budget, recipe, kit, out)
    } else {
        make(&fmp4::Segment::parse(init.as_ref().unwrap_or(&media), &media)?, budget, recipe, kit, out)
    }
}

fn make<C: Container>(
    segment: &C,
    budget: u64,
    recipe: &Recipe,
    kit: &Kit,
    out: &Path,
) -> Result<Report, Failure> {
    let video = segment.video();
    let bytes =
        (budget as f64 - 2.0 * segment.overhead() as f64).max(video.bytes() as f64 * LEAST_VIDEO_SHARE);
    let mut report = Report { frames: video.frames.len() as u64, ..Report::default() };
    for (layer, recoded) in Layer::DERIVED.into_iter().zip(recode::recode(video, bytes, recipe, kit, out)?) {
        let [init, media] = segment.rebuild(&recoded)?;
        let path = out.join(format!("{layer}.{}", C::EXTENSION));
        let bytes =
            output::write_whole(&path, |file| file.write_all(&init).and_then(|()| file.write_all(&media)))?;
        let (width, height) = (recoded.size.width as u32, recoded.size.height as u32);
        report.made.push(Made { layer, path, bytes, width, height, init_len: init.len() as u64 });
    }
    Ok(report)
}

fn encrypted() -> Failure {
    Failure::Unusable("the segment is encrypted".into())
}
