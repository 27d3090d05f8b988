//! The header of a Matroska or WebM file (RFC 9559).

use super::description::{ContainerHeader, Projection, TrackEntry, TrackLabel, TrackRole, language};
use crate::analysis::Orientation;
use crate::media::worker::bmff::boxes::BoxWriter;
use crate::media::worker::input::Input;
use crate::media::worker::layout::matroska::{PEEK, element_head, id};

const LARGEST: u64 = 16 << 20;
const VIDEO_TRACK: u64 = 1;

pub fn read(file: &dyn Input) -> Option<ContainerHeader> {
    let tracks = tracks(file)?;
    let entries = || children(&tracks).filter(|(id, _)| *id == id::TRACK_ENTRY).map(|(_, body)| body);
    let video = entries().find(|entry| number(entry, id::TRACK_TYPE) == Some(VIDEO_TRACK));
    let video = video.and_then(|entry| child(entry, id::VIDEO)).unwrap_or_default();
    let projection = child(video, id::PROJECTION).unwrap_or_default();
    Some(ContainerHeader {
        tracks: entries().filter_map(entry).collect(),
        orientation: orientation(projection),
        projection: Projection { in_entry: boxes(video, projection), in_track: Vec::new() },
        ..ContainerHeader::default()
    })
}

/// The body of the `Tracks` element, which comes before the first cluster.
fn tracks(file: &dyn Input) -> Option<Vec<u8>> {
    let mut at = 0;
    loop {
        let bytes = file.read(at..file.size().min(at.checked_add(PEEK)?), PEEK)?;
        let mut rest = &bytes[..];
        let (id, len) = element_head(&mut rest)?;
        let start = at + (bytes.len() - rest.len()) as u64;
        at = match id {
            _ if at == 0 && id != id::EBML => return None,
            id::CLUSTER => return None,
            id::TRACKS => return file.read(start..start.checked_add(len)?, LARGEST),
            id::SEGMENT => start,
            _ => start.checked_add(len)?,
        };
    }
}

fn children(mut bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let (id, len) = element_head(&mut bytes)?;
        Some((id, bytes.split_off(..usize::try_from(len).ok()?)?))
    })
}

fn child(parent: &[u8], wanted: u64) -> Option<&[u8]> {
    children(parent).find(|(id, _)| *id == wanted).map(|(_, body)| body)
}

fn number(parent: &[u8], id: u64) -> Option<u64> {
    Some(child(parent, id)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// Yaw, pitch and roll, in degrees.
fn pose(projection: &[u8]) -> [f64; 3] {
    [id::POSE_YAW, id::POSE_PITCH, id::POSE_ROLL].map(|id| match child(projection, id).unwrap_or_default() {
        &[a, b, c, d] => f32::from_be_bytes([a, b, c, d]).into(),
        bytes => bytes.try_into().map_or(0.0, f64::from_be_bytes),
    })
}

fn entry(entry: &[u8]) -> Option<TrackEntry> {
    let is_set = |id| number(entry, id).map(|flag| flag != 0);
    let is_supplementary = [id::FLAG_VISUAL_IMPAIRED, id::FLAG_COMMENTARY].map(is_set).contains(&Some(true));
    Some(TrackEntry {
        id: format!("{:03}", number(entry, id::TRACK_NUMBER)?),
        label: TrackLabel {
            language: language(child(entry, id::LANGUAGE).unwrap_or(b"eng")),
            name: String::from_utf8_lossy(child(entry, id::NAME).unwrap_or_default()).into_owned(),
            is_default: [id::FLAG_DEFAULT, id::FLAG_ENABLED].into_iter().all(|id| is_set(id).unwrap_or(true)),
        },
        is_webvtt: child(entry, id::CODEC).is_some_and(|codec| codec.starts_with(b"D_WEBVTT")),
        role: if is_supplementary { TrackRole::Supplementary } else { TrackRole::Main },
    })
}

/// A flat picture is mirrored by a yaw of a half turn, and then rolled anticlockwise.
fn orientation(projection: &[u8]) -> Option<Orientation> {
    let ([yaw, _, roll], is_flat) =
        (pose(projection), number(projection, id::PROJECTION_TYPE).unwrap_or(0) == 0);
    let (is_mirrored, quarters) = (yaw.abs() == 180.0, (roll / 90.0).round() as i8);
    let turned = Orientation::clockwise(if is_mirrored { quarters } else { quarters.wrapping_neg() });
    Some(Orientation { mirror_x: turned.mirror_x != is_mirrored, ..turned })
        .filter(|orientation| is_flat && !orientation.is_upright())
}

/// The boxes of Spherical Video V2 that say the same.
fn boxes(video: &[u8], projection: &[u8]) -> Vec<u8> {
    let mut w = BoxWriter::default();
    // Matroska numbers the eyes' layouts otherwise: 3 is top and bottom, and 1 is side by side.
    let layout = [3, 1].into_iter().position(|mode| number(video, id::STEREO_MODE) == Some(mode));
    if let Some(layout) = layout {
        w.full(b"st3d", 0, 0, |w| _ = w.bytes(&[layout as u8 + 1]));
    }
    let kind = match number(projection, id::PROJECTION_TYPE) {
        Some(1) => b"equi",
        Some(2) => b"cbmp",
        Some(3) => b"mshp",
        _ => return w.0,
    };
    let whole_sphere = [0; 20];
    let pose = pose(projection).map(|degrees| ((degrees * 65536.0) as i32).cast_unsigned());
    w.boxed(b"sv3d", |w| {
        w.full(b"svhd", 0, 0, |w| _ = w.bytes(b"vedge\0"));
        w.boxed(b"proj", |w| {
            w.full(b"prhd", 0, 0, |w| _ = w.u32s(&pose));
            w.boxed(kind, |w| {
                _ = w.bytes(child(projection, id::PROJECTION_PRIVATE).unwrap_or(&whole_sphere))
            });
        });
    });
    w.0
}
