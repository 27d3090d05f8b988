//! The init segment: what it says about the video, and the same for a layer.

use gstreamer as gst;

use crate::analysis::Size;
use crate::media::protocol::{Failure, encrypted, no_video};
use crate::media::worker::bmff::boxes::{
    BoxReader, BoxWriter, VISUAL_ENTRY_LEN, after_times, atoms, find, sample_entry, track_id, track_of,
};
use crate::media::worker::header::{Projection, projection_boxes};
use crate::media::worker::jobs::segment::recode::Recoded;
use crate::media::worker::mp4::Codec;

pub struct Init<'a> {
    pub moov: &'a [u8],
    pub video_track: u32,
    pub timescale: u32,
    pub caps: gst::Caps,
}

impl<'a> Init<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Failure> {
        let moov = find(bytes, &[b"moov"]).ok_or_else(|| {
            Failure::Unusable("the segment is not MPEG-TS, and has no MP4 init segment with it".into())
        })?;
        let traks = atoms(moov).filter(|atom| atom.kind == *b"trak").map(|atom| atom.body);
        if traks.filter_map(sample_entry).any(|(kind, _)| kind.starts_with(b"enc")) {
            return Err(encrypted());
        }
        let trak = track_of(moov, b"vide").ok_or_else(no_video)?;
        let (kind, entry) = sample_entry(trak).ok_or_else(damaged)?;
        Ok(Init {
            moov,
            video_track: track_id(trak).ok_or_else(damaged)?,
            timescale: find(trak, &[b"mdia", b"mdhd"]).and_then(after_times).ok_or_else(damaged)?,
            caps: caps(&kind, entry).ok_or_else(|| {
                Failure::Unusable(format!("cannot decode a segment of `{}` video", kind.escape_ascii()))
            })?,
        })
    }

    /// The source's own boxes, but for the video's size and sample description.
    pub fn rewrite(&self, video: &Recoded) -> Result<Vec<u8>, Failure> {
        let in_entry = track_of(self.moov, b"vide").map(projection_boxes).unwrap_or_default();
        let codec = Codec::h264(video.size, &video.sets, Projection { in_entry, in_track: Vec::new() })?;
        let mut w = BoxWriter::default();
        w.boxed(b"ftyp", |w| _ = w.bytes(b"iso6").u32(0).bytes(b"iso6iso5mp41"));
        w.boxed(b"moov", |w| {
            for atom in atoms(self.moov) {
                if atom.kind == *b"trak" && track_id(atom.body) == Some(self.video_track) {
                    w.boxed(b"trak", |w| {
                        rewrite_video(w, atom.body, &codec, video.size, &[b"mdia", b"minf", b"stbl"])
                    });
                } else {
                    w.bytes(atom.whole);
                }
            }
        });
        Ok(w.0)
    }
}

/// Copies boxes, descending along `path`.
fn rewrite_video(w: &mut BoxWriter, boxes: &[u8], codec: &Codec, size: Size, path: &[&[u8; 4]]) {
    for atom in atoms(boxes) {
        match (&atom.kind, path) {
            (kind, [next, path @ ..]) if kind == *next => {
                w.boxed(kind, |w| rewrite_video(w, atom.body, codec, size, path))
            }
            (b"stsd", []) => codec.stsd(w),
            // It ends with the width and the height.
            (b"tkhd", _) => w.boxed(b"tkhd", |w| {
                w.bytes(&atom.body[..atom.body.len().saturating_sub(8)]);
                w.u32((size.width as u32) << 16).u32((size.height as u32) << 16);
            }),
            _ => w.bytes(atom.whole),
        };
    }
}

fn caps(kind: &[u8; 4], entry: &[u8]) -> Option<gst::Caps> {
    let (name, format, alignment, config) = match kind {
        b"avc1" => ("video/x-h264", "avc", "au", b"avcC"),
        b"avc3" => ("video/x-h264", "avc3", "au", b"avcC"),
        b"hvc1" | b"dvh1" => ("video/x-h265", "hvc1", "au", b"hvcC"),
        b"hev1" | b"dvhe" => ("video/x-h265", "hev1", "au", b"hvcC"),
        b"av01" => ("video/x-av1", "obu-stream", "tu", b"av1C"),
        b"vp09" => return Some(gst::Caps::new_empty_simple("video/x-vp9")),
        _ => return None,
    };
    let boxes = entry.get(VISUAL_ENTRY_LEN..)?;
    let config = gst::Buffer::from_mut_slice(find(boxes, &[config])?.to_vec());
    let caps = gst::Caps::builder(name).field("stream-format", format).field("alignment", alignment);
    Some(caps.field("codec_data", config).field_if_some("pixel-aspect-ratio", pixel_aspect(boxes)).build())
}

fn pixel_aspect(boxes: &[u8]) -> Option<gst::Fraction> {
    let mut r = BoxReader(find(boxes, &[b"pasp"])?);
    let mut side = || i32::try_from(r.u32()?).ok().filter(|side| *side > 0);
    Some(gst::Fraction::new(side()?, side()?))
}

pub fn damaged() -> Failure {
    Failure::Unusable("the segment is damaged or cut short".into())
}
