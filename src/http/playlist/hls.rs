//! HLS playlists (RFC 8216).

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::tags::{Line, attribute, attributes, lines, splice};
use super::variables::Variables;
use super::{
    Content, LIVE_SEGMENTS, Label, Listed, MAX_SEGMENTS, Medium, Piece, Playlist, Rank, Segment, Track,
};

/// Tags that describe the bytes of the original's segments, and are wrong for a layer's.
const OF_THE_ORIGINAL: [&str; 7] = [
    "#EXT-X-BYTERANGE",
    "#EXT-X-BITRATE",
    "#EXT-X-PART",
    "#EXT-X-PART-INF",
    "#EXT-X-PRELOAD-HINT",
    "#EXT-X-RENDITION-REPORT",
    "#EXT-X-SERVER-CONTROL",
];
/// Tags whose `URI` attribute a player fetches.
const WITH_URI: [&str; 9] = [
    "#EXT-X-KEY",
    "#EXT-X-MAP",
    "#EXT-X-MEDIA",
    "#EXT-X-I-FRAME-STREAM-INF",
    "#EXT-X-PART",
    "#EXT-X-PRELOAD-HINT",
    "#EXT-X-RENDITION-REPORT",
    "#EXT-X-SESSION-DATA",
    "#EXT-X-SESSION-KEY",
];
const VIDEO_CODECS: [&str; 9] = ["avc1", "avc3", "hvc1", "hev1", "dvh1", "dvhe", "av01", "vp09", "mp4v"];

/// `LENGTH[@OFFSET]`.
fn span(text: &str, default_offset: u64) -> Option<Range<u64>> {
    let (len, offset) = match text.split_once('@') {
        Some((len, offset)) => (len, offset.trim().parse().ok()?),
        None => (text, default_offset),
    };
    Some(offset..offset.checked_add(len.trim().parse().ok()?)?)
}

pub fn is_video_codec(codec: &str) -> bool {
    VIDEO_CODECS.iter().any(|name| codec.trim().starts_with(name))
}

/// How much of a live playlist to spell out.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    Edge,
    All,
}

/// A segment as it stands in the text. Most of a long live playlist's are never looked at again.
#[derive(Clone, Default)]
struct Entry<'a> {
    uri: &'a str,
    span: Option<Range<u64>>,
    /// The attributes or values of its `EXTINF` and `EXT-X-PROGRAM-DATE-TIME`, and of the map and key in force.
    info: &'a str,
    date: &'a str,
    map: &'a str,
    key: &'a str,
}

impl Entry<'_> {
    fn segment(&self, number: u64, piece: impl Fn(&str, Option<Range<u64>>) -> Piece) -> Segment {
        let init_span = attribute(self.map, "BYTERANGE").and_then(|text| span(text, 0));
        // The query of a key's URL may be each viewer's own.
        let key = attributes(self.key).map(|(_, value)| value.split('?').next().unwrap_or_default());
        let facts = [self.info, self.date].into_iter().chain(key);
        Segment {
            media: piece(self.uri, self.span.clone()),
            init: attribute(self.map, "URI").map(|uri| piece(uri, init_span)),
            facts: facts.fold(number, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed)),
        }
    }

    fn seconds(&self) -> f32 {
        self.info.split(',').next().and_then(|text| text.trim().parse().ok()).unwrap_or(0.0)
    }
}

/// `None` if it is no HLS playlist.
pub fn parse(text: &str, variables: &Variables, extent: Extent) -> Option<Playlist> {
    text.trim_start_matches('\u{feff}').trim_start().strip_prefix("#EXTM3U")?;
    let piece = |uri: &str, span| Piece { uri: variables.substitute(uri).into(), span };
    let mut playlist = Playlist::default();
    let (mut layerable, mut muxed_groups) = (true, Vec::new());
    let (mut entries, mut next, mut others) = (VecDeque::<Entry>::new(), Entry::default(), Vec::new());
    let (mut target, mut sequence, mut count, mut open_parts) = (None, 0u64, 0, 0);
    let (mut next_variant, mut first_uri, mut discontinuity, mut is_encrypted) = (None, None, 0, false);
    let has_ended = text.contains("#EXT-X-ENDLIST") || text.contains("#EXT-X-PLAYLIST-TYPE:VOD");
    let keeps_edge = extent == Extent::Edge && !has_ended && text.contains("#EXT-X-TARGETDURATION");
    for (_, line) in lines(text) {
        match line {
            Line::Tag("#EXTINF", list) => next.info = list,
            Line::Tag("#EXT-X-PROGRAM-DATE-TIME", date) => next.date = date,
            Line::Tag("#EXT-X-TARGETDURATION", seconds) => {
                let seconds = seconds.trim().parse().ok();
                target = Some(seconds.and_then(|s| Duration::try_from_secs_f64(s).ok()).unwrap_or_default());
            }
            Line::Tag("#EXT-X-MEDIA-SEQUENCE", number) => {
                sequence = number.trim().parse().unwrap_or(0);
                playlist.was_live |= sequence > 1;
            }
            Line::Tag("#EXT-X-PLAYLIST-TYPE", "EVENT") => playlist.was_live = true,
            // These leave segments that cannot be decoded, or named, by themselves.
            Line::Tag("#EXT-X-I-FRAMES-ONLY" | "#EXT-X-DEFINE", _) => layerable = false,
            Line::Tag("#EXT-X-SKIP", list) => {
                let skipped = attribute(list, "SKIPPED-SEGMENTS").and_then(|count| count.parse().ok());
                (sequence, layerable) = (sequence.wrapping_add(skipped.unwrap_or(0)), false);
            }
            Line::Tag("#EXT-X-KEY", list) => {
                layerable &= attribute(list, "METHOD") == Some("NONE");
                others.extend(attribute(list, "URI"));
                is_encrypted |= attribute(list, "METHOD") != Some("NONE");
                next.key = list;
            }
            Line::Tag("#EXT-X-MEDIA", list) => {
                others.extend(attribute(list, "URI"));
                playlist.renditions.extend(alternative(list, variables));
                if attribute(list, "TYPE") == Some("AUDIO") && attribute(list, "URI").is_none() {
                    muxed_groups.push(attribute(list, "GROUP-ID"));
                }
            }
            Line::Tag("#EXT-X-MAP", list) => next.map = list,
            // An encoder that appends to its last playlist may have written its init segment and key again.
            Line::Tag("#EXT-X-DISCONTINUITY", _) => discontinuity = sequence.wrapping_add(count),
            Line::Tag("#EXT-X-BYTERANGE", text) => {
                next.span =
                    span(text, entries.back().and_then(|last| last.span.as_ref()).map_or(0, |span| span.end));
            }
            Line::Tag("#EXT-X-PART" | "#EXT-X-PRELOAD-HINT", list) if !has_ended => {
                let previous_end =
                    playlist.parts.last().and_then(|last| last.span.as_ref()).map_or(0, |span| span.end);
                let span = attribute(list, "BYTERANGE").and_then(|text| span(text, previous_end));
                playlist.parts.extend(attribute(list, "URI").map(|uri| piece(uri, span)));
                open_parts += 1;
            }
            Line::Tag("#EXT-X-STREAM-INF", list) => next_variant = Some(list),
            // Packagers stamp a broadcast with comments at its head.
            Line::Tag(name, rest) if count == 0 && !name.starts_with("#EXT") => {
                playlist.broadcast = xxh3_64_with_seed([name, rest].concat().as_bytes(), playlist.broadcast);
            }
            Line::Uri(uri) => match next_variant.take() {
                Some(list) => {
                    playlist.renditions.push(variant(&variables.substitute(uri), list));
                    playlist.variants.push(variables.substitute(uri).into());
                }
                None if entries.len() == MAX_SEGMENTS => layerable = false,
                None => {
                    if keeps_edge && entries.len() == LIVE_SEGMENTS {
                        first_uri = first_uri.or(entries.front().map(|first| first.uri));
                        entries.pop_front();
                    }
                    entries.push_back(Entry {
                        uri,
                        span: next.span.take(),
                        date: std::mem::take(&mut next.date),
                        ..next
                    });
                    (count, open_parts) = (count + 1, 0);
                }
            },
            _ => {}
        }
    }
    playlist.live = target.filter(|_| !has_ended).map(|target| target / 2);
    playlist.broadcast ^= discontinuity;
    playlist.was_live |= !has_ended && count == 0 && playlist.variants.is_empty();
    playlist.progress = [sequence.wrapping_add(count), open_parts];
    let kept = if keeps_edge { others.len().saturating_sub(LIVE_SEGMENTS) } else { 0 };
    playlist.others = others[kept..].iter().map(|uri| variables.substitute(uri).into()).collect();
    for listed in &mut playlist.renditions {
        listed.has_own_sound = muxed_groups.contains(&listed.audio_group.as_deref());
    }
    if playlist.variants.is_empty() {
        let ending = entries.front().and_then(|first| first.uri.split('?').next()?.rsplit('.').next());
        let medium = match ending.unwrap_or_default() {
            "aac" | "mp3" | "m4a" | "ac3" | "ec3" | "cmfa" => Medium::Audio,
            "vtt" | "webvtt" => Medium::Subtitles,
            _ => Medium::Video,
        };
        playlist.renditions.push(Listed {
            is_encrypted,
            ..Listed::new(Label { medium, ..Label::default() }, Content::Track(0))
        });
        let first = playlist.progress[0].wrapping_sub(entries.len() as u64);
        playlist.tracks.push(Track {
            segments: (0..)
                .zip(&entries)
                .map(|(at, entry)| entry.segment(first.wrapping_add(at), piece))
                .collect(),
            seconds: entries.iter().map(Entry::seconds).collect(),
            leads: true,
            rank: Rank::Only,
            first_left_out: first_uri.map(|uri| variables.substitute(uri).into()),
            layerable,
            template: None,
        });
    }
    Some(playlist)
}

fn variant(uri: &str, list: &str) -> Listed<String> {
    let sides = attribute(list, "RESOLUTION").and_then(|size| size.split_once(['x', 'X']));
    let height = sides.and_then(|(width, height)| Some(width.parse::<u32>().ok()?.min(height.parse().ok()?)));
    let codecs = attribute(list, "CODECS");
    let has_video = height.is_some() || codecs.is_none_or(|codecs| codecs.split(',').any(is_video_codec));
    let label = Label {
        medium: if has_video { Medium::Video } else { Medium::Audio },
        height,
        bandwidth: Some(attribute(list, "BANDWIDTH").and_then(|bits| bits.parse().ok()).unwrap_or(0)),
        codecs: codecs.map(str::to_owned),
        language: None,
    };
    // A variant of sound alone goes with no picture, so it is put in a group by itself.
    let audio_group = if has_video { attribute(list, "AUDIO") } else { Some(uri) }.map(str::to_owned);
    Listed { audio_group, ..Listed::new(label, Content::Playlist(uri.to_owned())) }
}

/// `None` for an `EXT-X-MEDIA` without a URI, which is carried within the variants.
fn alternative(list: &str, variables: &Variables) -> Option<Listed<String>> {
    let medium = match attribute(list, "TYPE")? {
        "AUDIO" => Medium::Audio,
        "SUBTITLES" => Medium::Subtitles,
        _ => Medium::Other,
    };
    let label =
        Label { medium, language: attribute(list, "LANGUAGE").map(str::to_owned), ..Label::default() };
    let content = Content::Playlist(variables.substitute(attribute(list, "URI")?).into());
    let audio_group = attribute(list, "GROUP-ID").filter(|_| medium == Medium::Audio).map(str::to_owned);
    Some(Listed { audio_group, ..Listed::new(label, content) })
}

/// One line with its URI, if it has one, replaced by what `link` gives.
pub(super) fn relink<'a>(raw: &'a str, line: &Line, link: &impl Fn(&str) -> Option<String>) -> Cow<'a, str> {
    let uri = match *line {
        Line::Uri(uri) => Some(uri),
        Line::Tag(name, list) if WITH_URI.contains(&name) => attribute(list, "URI"),
        _ => None,
    };
    uri.and_then(|uri| Some(splice(raw, uri, &link(uri)?))).map_or(Cow::Borrowed(raw), Cow::Owned)
}

/// Replaces each URI for which `link` gives another.
pub fn rewrite(text: &str, link: impl Fn(&str) -> Option<String>) -> String {
    lines(text).map(|(raw, line)| relink(raw, &line, &link)).collect()
}

/// What a layer's playlist names in the place of the original's.
pub enum Stead {
    /// The segment at this place in the playlist.
    Segment(usize),
    /// The init segment that goes with the segment at this place.
    Init(usize),
}

/// A media playlist whose segments are a layer's.
pub fn for_layer(text: &str, link: impl Fn(Stead) -> Option<String>) -> String {
    let mut place = 0;
    let mut out = String::with_capacity(text.len() * 2);
    for (raw, line) in lines(text) {
        match line {
            Line::Tag(name, _) if OF_THE_ORIGINAL.contains(&name) => {}
            Line::Tag("#EXT-X-MAP", list) => {
                out.extend(link(Stead::Init(place)).map(|uri| splice(raw, list, &format!("URI=\"{uri}\""))));
            }
            Line::Uri(uri) => {
                out += &splice(raw, uri, link(Stead::Segment(place)).as_deref().unwrap_or(uri));
                place += 1;
            }
            _ => out += raw,
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Option<Playlist> {
        super::parse(text, &Variables::of(text, None, None), Extent::Edge)
    }

    #[test]
    fn only_the_edge_of_a_long_live_playlist_is_spelled_out() {
        let text = |range: Range<u32>| {
            let head = format!(
                "#EXTM3U\n#EXT-X-DEFINE:NAME=\"a\",VALUE=\"v\"\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{}\n",
                range.start
            );
            range.fold(head, |text, n| text + &format!("#EXTINF:2,\n{{$a}}/{n}.ts\n"))
        };
        let [early, late] = [0..100, 5..101].map(|range| parse(&text(range)).unwrap());
        assert_eq!((early.progress, late.progress), ([100, 0], [101, 0]));
        assert_eq!(early.tracks[0].segments[1..], late.tracks[0].segments[..LIVE_SEGMENTS - 1]);
        assert_eq!(late.tracks[0].first_left_out.as_deref(), Some("v/5.ts"));
        assert_eq!(parse(&(text(0..100) + "#EXT-X-ENDLIST")).unwrap().tracks[0].segments.len(), 100);
    }

    const RANGED: &str = "#EXTM3U\r\n#EXT-X-TARGETDURATION:4\r\n#EXT-X-MAP:URI=\"all.mp4\",BYTERANGE=\"700@0\"\r\n\
        #X-OURS:URI=\"keep\"\r\n#EXTINF:4,\r\n#EXT-X-BYTERANGE:100@700\r\nall.mp4\r\n\
        #EXTINF:4,\r\n#EXT-X-BYTERANGE:50\r\nall.mp4\r\n";

    #[test]
    fn ranges_follow_on_and_a_playlist_without_an_end_is_live() {
        let playlist = parse(RANGED).unwrap();
        let spans: Vec<_> =
            playlist.tracks[0].segments.iter().map(|segment| segment.media.span.clone()).collect();
        assert_eq!(spans, [Some(700..800), Some(800..850)]);
        assert_eq!(playlist.tracks[0].segments[1].init.as_ref().unwrap().span, Some(0..700));
        assert_eq!(playlist.live, Some(Duration::from_secs(2)));
        assert_eq!(parse(&format!("{RANGED}#EXT-X-ENDLIST")).unwrap().live, None);
        assert!(parse("<html>").is_none());
    }

    #[test]
    fn rewriting_touches_only_uris() {
        assert_eq!(rewrite(RANGED, |_| None), RANGED);
        assert_eq!(rewrite(RANGED, |uri| Some(format!("/{uri}"))), RANGED.replace("all.mp4", "/all.mp4"));
    }

    #[test]
    fn a_layer_has_its_own_init_and_no_ranges() {
        let text = for_layer(RANGED, |stead| match stead {
            Stead::Init(place) => Some(format!("init{place}")),
            Stead::Segment(place) => Some(format!("media{place}")),
        });
        let expected = "#EXTM3U\r\n#EXT-X-TARGETDURATION:4\r\n#EXT-X-MAP:URI=\"init0\"\r\n#X-OURS:URI=\"keep\"\r\n\
            #EXTINF:4,\r\nmedia0\r\n#EXTINF:4,\r\nmedia1\r\n";
        assert_eq!(text, expected);
    }

    #[test]
    fn a_tag_without_its_attributes_is_survived() {
        let media = for_layer("#EXTM3U\n#EXT-X-MAP\n0.m4s\n", |_| Some("part".to_owned()));
        assert!(media.ends_with("\npart\n"), "{media}");
    }
}
