//! What a job makes from which bytes, and whether it is worth doing.

use std::ops::Range;
use std::sync::Arc;

use crate::policy::Layer;
use crate::store::{Bin, Container, Likeness, Part};

/// Failures after which a bin is no longer tried unasked, and twice that when it is asked for.
pub const TRIES: u8 = 3;

/// Bytes of an original.
#[derive(Clone)]
pub struct InputSpan {
    pub bin: Arc<Bin>,
    pub span: Range<u64>,
}

#[derive(Clone)]
pub struct TranscodeJob {
    /// The bin that gets the layers: that of `media`, unless that is only part of a file.
    pub target: Arc<Bin>,
    pub media: InputSpan,
    pub shape: JobKind,
}

#[derive(Clone)]
pub enum JobKind {
    /// Both layers, and the summary.
    File,
    /// The summary alone.
    Summary,
    Segment {
        init: Option<InputSpan>,
        /// The segments before it that are resident, nearest first, and whether there may be more.
        earlier: Vec<InputSpan>,
        has_more_earlier: bool,
    },
}

impl JobKind {
    pub fn earlier(&self) -> &[InputSpan] {
        match self {
            JobKind::Segment { earlier, .. } => earlier,
            JobKind::File | JobKind::Summary => &[],
        }
    }
}

impl TranscodeJob {
    /// Layers are made for a canonical bin that has the same bytes, so that all its aliases have them.
    pub fn file(bin: &Arc<Bin>) -> TranscodeJob {
        let may_have_layers = |canonical: &Bin| {
            canonical.kind().may_be_video()
                && !canonical.notes().in_playlist
                && !canonical.head().directives.no_transform
        };
        let canonical = bin.canonical().filter(|canonical| {
            canonical.likeness == Likeness::Identical
                && canonical.bin.has_whole(Layer::Org)
                && may_have_layers(&canonical.bin)
        });
        let bin = canonical.as_ref().map_or(bin, |canonical| &canonical.bin);
        TranscodeJob {
            target: bin.clone(),
            media: InputSpan { bin: bin.clone(), span: 0..bin.len() },
            shape: JobKind::File,
        }
    }

    pub fn is_segment(&self) -> bool {
        matches!(self.shape, JobKind::Segment { .. })
    }

    /// A playlist cannot use a layer that was made of its segment as a file.
    pub fn is_met(&self, layer: Layer) -> bool {
        self.target
            .made(layer)
            .is_some_and(|(_, rendition)| !self.is_segment() || rendition.container != Container::Mp4)
    }

    pub fn is_worth_doing(&self, tries: u8) -> bool {
        match self.shape {
            JobKind::Summary => {
                self.target.part(Part::Summary).is_none() && why_no_summary(&self.target).is_none()
            }
            _ => Layer::DERIVED
                .into_iter()
                .any(|layer| !self.is_met(layer) && is_makeable(&self.target, layer, tries)),
        }
    }
}

/// Whether it is worth trying to make `layer`.
pub fn is_makeable(bin: &Bin, layer: Layer, tries: u8) -> bool {
    let notes = bin.notes();
    notes.failures < tries && !notes.left_out.contains_key(&layer)
}

/// Why it is not worth trying to analyse a video.
pub fn why_no_summary(bin: &Bin) -> Option<String> {
    let canonical = bin.canonical().and_then(|canonical| why_no_summary(&canonical.bin));
    let notes = bin.notes();
    notes
        .no_summary
        .clone()
        .or(notes.last_failure.clone().filter(|_| notes.failures >= 2 * TRIES))
        .or(canonical)
}
