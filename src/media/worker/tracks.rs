//! A file's tracks, ranked as a player ranks them: by the container's flags, and then by its order.

use gstreamer as gst;
use gstreamer::prelude::*;

use super::header::{ContainerHeader, TrackLabel, TrackRole};
use super::subtitles::Markup;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackKind {
    Video,
    Audio,
    Text(Markup),
    /// Subtitles or captions that MP4 has no place for, such as bitmaps.
    OtherSubtitles,
}

#[derive(Clone, Debug)]
pub struct TrackInfo {
    /// It is the same whenever the file is read.
    pub id: String,
    pub kind: TrackKind,
    pub media_type: String,
    pub label: TrackLabel,
}

/// The track that a pad carries, before or after its decoder. The rest of a stream id is random.
pub fn id_of(pad: &gst::Pad) -> Option<String> {
    Some(pad.stream_id()?.rsplit('/').next()?.split(':').next()?.to_owned())
}

pub fn media_type(pad: &gst::Pad) -> String {
    let caps = pad.current_caps().unwrap_or_else(|| pad.query_caps(None));
    caps.structure(0).map(|format| format.name().to_string()).unwrap_or_default()
}

/// `None` for timecodes and other data that no player shows.
fn kind_of(pad: &gst::Pad) -> Option<TrackKind> {
    let (media_type, name) = (media_type(pad), pad.name());
    // Subtitles come under many media types, and Ogg's pads have no telling names.
    let is = |kinds: &[&str]| kinds.iter().any(|kind| name.starts_with(kind) || media_type.starts_with(kind));
    match pad.current_caps().and_then(|caps| Markup::of(caps.structure(0)?)) {
        Some(markup) => Some(TrackKind::Text(markup)),
        None if is(&["sub", "text", "closedcaption", "application/x-teletext"]) => {
            Some(TrackKind::OtherSubtitles)
        }
        None if is(&["audio"]) => Some(TrackKind::Audio),
        None => is(&["video", "image"]).then_some(TrackKind::Video),
    }
}

/// The tracks that `demuxer` has found so far. The first of each kind is the one to play.
pub fn ranked(demuxer: &gst::Element, header: &ContainerHeader) -> Vec<TrackInfo> {
    let rank = |pad: gst::Pad| {
        let (id, kind, media_type) = (id_of(&pad)?, kind_of(&pad)?, media_type(&pad));
        let place = header.tracks.iter().position(|entry| entry.id == id);
        let entry = place.map(|place| &header.tracks[place]);
        let kind =
            if entry.is_some_and(|entry| entry.is_webvtt) { TrackKind::Text(Markup::WebVtt) } else { kind };
        let (role, label) = entry.map(|entry| (entry.role, entry.label.clone())).unwrap_or_default();
        // Cover art is a video track of one image.
        let key = (media_type.starts_with("image/"), !label.is_default, role, place.unwrap_or(usize::MAX));
        (role != TrackRole::Chapters).then_some((key, TrackInfo { id, kind, media_type, label }))
    };
    let mut tracks: Vec<_> = demuxer.src_pads().into_iter().filter_map(rank).collect();
    tracks.sort_by_key(|(key, _)| *key);
    tracks.into_iter().map(|(_, track)| track).collect()
}
