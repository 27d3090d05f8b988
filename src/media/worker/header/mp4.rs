//! The header of an MP4 or QuickTime file.

use super::description::{ContainerHeader, Projection, TrackEntry, TrackLabel, TrackRole, language};
use crate::media::worker::bmff::boxes::{
    BoxReader, VISUAL_ENTRY_LEN, atoms, find, sample_entry, track_id, track_of,
};
use crate::media::worker::input::Input;
use crate::media::worker::layout::mp4::{LARGEST, outer_boxes};
use crate::media::worker::track::rescale;

const SPHERICAL_V1: [u8; 16] = 0xffcc8263_f855_4a93_8814_587a02521fdd_u128.to_be_bytes();

pub fn read(file: &dyn Input) -> Option<ContainerHeader> {
    let place = outer_boxes(file).find(|outer| outer.kind == *b"moov")?;
    let moov = file.read(place.body..place.whole.end, LARGEST)?;
    let traks = || atoms(&moov).filter(|atom| atom.kind == *b"trak").map(|atom| atom.body);
    let chapters: Vec<_> =
        traks().filter_map(|trak| find(trak, &[b"tref", b"chap"])).flatten().copied().collect();
    let video = track_of(&moov, b"vide");
    let first_version = video
        .into_iter()
        .flat_map(atoms)
        .find(|atom| atom.kind == *b"uuid" && atom.body.starts_with(&SPHERICAL_V1));
    let is_video =
        |trak: &&[u8]| find(trak, &[b"mdia", b"hdlr"]).and_then(|hdlr| hdlr.get(8..12)) == Some(b"vide");
    let may_be_cover = |trak: &&[u8]| is_video(trak) && traks().filter(is_video).count() > 1;
    let patches = traks().filter(|trak| !may_be_cover(trak)).filter_map(|trak| lengthen(&moov, trak));
    Some(ContainerHeader {
        tracks: traks().filter_map(|trak| entry(trak, &chapters)).collect(),
        orientation: None,
        promises_audio: false,
        projection: Projection {
            in_entry: video.map(projection_boxes).unwrap_or_default(),
            in_track: first_version.map(|atom| atom.whole.to_vec()).unwrap_or_default(),
        },
        patches: patches.map(|(at, bytes)| (place.body + at as u64, bytes)).collect(),
    })
}

pub fn projection_boxes(trak: &[u8]) -> Vec<u8> {
    let boxes = sample_entry(trak).and_then(|(_, entry)| entry.get(VISUAL_ENTRY_LEN..)).unwrap_or_default();
    atoms(boxes)
        .filter(|atom| matches!(&atom.kind, b"st3d" | b"sv3d"))
        .flat_map(|atom| atom.whole)
        .copied()
        .collect()
}

/// The start of an `mvhd` or `mdhd` box.
struct Times<'a> {
    timescale: i64,
    duration: i64,
    duration_field: &'a [u8],
    rest: &'a [u8],
}

fn times(header: &[u8]) -> Option<Times<'_>> {
    let mut r = BoxReader(header);
    let (version, _) = r.version_and_flags()?;
    let timescale = r.time(version).and(r.time(version)).and(r.u32())?.into();
    let (from, duration) = (r.0, r.time(version)?.try_into().unwrap_or(0));
    Some(Times { timescale, duration, duration_field: &from[..from.len() - r.0.len()], rest: r.0 })
}

fn entry(trak: &[u8], chapters: &[u8]) -> Option<TrackEntry> {
    const ENABLED: u32 = 1;
    let (id, (_, flags)) = (track_id(trak)?, BoxReader(find(trak, &[b"tkhd"])?).version_and_flags()?);
    let packed = u16::from_be_bytes(BoxReader(times(find(trak, &[b"mdia", b"mdhd"])?)?.rest).array()?);
    let letters = [10, 5, 0].map(|shift| (packed >> shift & 31) as u8 + 0x60);
    let kind = find(trak, &[b"udta", b"kind"]).unwrap_or_default();
    let role = if chapters.as_chunks().0.contains(&id.to_be_bytes()) {
        TrackRole::Chapters
    } else if kind.ends_with(b"description\0") || kind.ends_with(b"commentary\0") {
        TrackRole::Supplementary
    } else {
        TrackRole::Main
    };
    let name = String::from_utf8_lossy(find(trak, &[b"udta", b"name"]).unwrap_or_default()).into_owned();
    let label = TrackLabel { language: language(&letters), name, is_default: flags & ENABLED != 0 };
    Some(TrackEntry { id: format!("{id:03}"), label, role, is_webvtt: false })
}

/// `qtdemux` skips any track that is under a fifth of the movie's length, as a cover picture. Returns
/// the place in `moov` and the bytes that make it as long as the movie.
fn lengthen(moov: &[u8], trak: &[u8]) -> Option<(usize, Vec<u8>)> {
    let (movie, track) = (times(find(moov, &[b"mvhd"])?)?, times(find(trak, &[b"mdia", b"mdhd"])?)?);
    let (whole, field) = (rescale(movie.duration, movie.timescale, track.timescale), track.duration_field);
    let bytes = whole.to_be_bytes()[8 - field.len()..].to_vec();
    (track.duration < whole / 4).then(|| (field.as_ptr().addr() - moov.as_ptr().addr(), bytes))
}
