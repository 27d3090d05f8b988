//! HLS playlists (RFC 8216).

use std::time::Duration;

use super::{MAX_SEGMENTS, Piece, Playlist, Rank, Segment, Track, Variant};
use crate::http::headers::split_unquoted;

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

enum Line<'a> {
    Blank,
    /// Comments too. The name has its `#`.
    Tag(&'a str, &'a str),
    Uri(&'a str),
}

/// Each line as it stands, with its ending, and as understood.
fn lines(text: &str) -> impl Iterator<Item = (&str, Line<'_>)> {
    text.split_inclusive('\n').map(|raw| {
        let line = match raw.trim_start_matches('\u{feff}').trim() {
            "" => Line::Blank,
            tag if tag.starts_with('#') => {
                // Even an empty list is a slice of its line, as `splice` needs.
                let (name, list) = tag.split_once(':').unwrap_or(tag.split_at(tag.len()));
                Line::Tag(name, list)
            }
            uri => Line::Uri(uri),
        };
        (raw, line)
    })
}

fn attributes(list: &str) -> impl Iterator<Item = (&str, &str)> {
    split_unquoted(list)
        .filter_map(|pair| pair.split_once('='))
        .map(|(name, value)| (name.trim(), value.trim()))
}

fn attribute<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    attributes(list).find(|(found, _)| *found == name).map(|(_, value)| value.trim_matches('"'))
}

/// `raw` with `part`, which is a slice of it, replaced.
fn splice(raw: &str, part: &str, with: &str) -> String {
    let at = part.as_ptr().addr() - raw.as_ptr().addr();
    [&raw[..at], with, &raw[at + part.len()..]].concat()
}

/// `LENGTH[@OFFSET]`.
fn span(text: &str, default_offset: u64) -> Option<std::ops::Range<u64>> {
    let (len, offset) = match text.split_once('@') {
        Some((len, offset)) => (len, offset.trim().parse().ok()?),
        None => (text, default_offset),
    };
    Some(offset..offset.checked_add(len.trim().parse().ok()?)?)
}

fn is_video_codec(codec: &str) -> bool {
    VIDEO_CODECS.iter().any(|name| codec.trim().starts_with(name))
}

/// `None` if it is no HLS playlist.
pub fn parse(text: &str) -> Option<Playlist> {
    text.trim_start_matches('\u{feff}').trim_start().strip_prefix("#EXTM3U")?;
    let mut playlist = Playlist { layerable: true, ..Playlist::default() };
    let mut segments: Vec<Segment> = Vec::new();
    let (mut target, mut ended, mut seconds, mut next_seconds) = (None, false, Vec::new(), 0.0);
    let (mut init, mut next_span, mut next_variant) = (None, None, None);
    for (_, line) in lines(text) {
        match line {
            Line::Tag("#EXT-X-TARGETDURATION", seconds) => {
                target = Some(
                    seconds
                        .trim()
                        .parse()
                        .ok()
                        .and_then(|s| Duration::try_from_secs_f64(s).ok())
                        .unwrap_or_default(),
                );
            }
            Line::Tag("#EXT-X-ENDLIST", _) | Line::Tag("#EXT-X-PLAYLIST-TYPE", "VOD") => ended = true,
            // These leave segments that cannot be decoded, or named, by themselves.
            Line::Tag("#EXT-X-I-FRAMES-ONLY" | "#EXT-X-DEFINE" | "#EXT-X-SKIP", _) => {
                playlist.layerable = false
            }
            Line::Tag("#EXT-X-KEY", list) => {
                playlist.layerable &= attribute(list, "METHOD") == Some("NONE");
                playlist.others.extend(attribute(list, "URI").map(str::to_owned));
            }
            Line::Tag("#EXT-X-MEDIA", list) => {
                playlist.others.extend(attribute(list, "URI").map(str::to_owned))
            }
            Line::Tag("#EXT-X-MAP", list) => {
                let span = attribute(list, "BYTERANGE").and_then(|text| span(text, 0));
                init = attribute(list, "URI").map(|uri| Piece { uri: uri.to_owned(), span });
            }
            Line::Tag("#EXT-X-BYTERANGE", text) => {
                let previous_end =
                    segments.last().and_then(|last| last.media.span.as_ref()).map_or(0, |span| span.end);
                next_span = span(text, previous_end);
            }
            Line::Tag("#EXTINF", list) => {
                next_seconds =
                    list.split(',').next().and_then(|text| text.trim().parse().ok()).unwrap_or(0.0);
            }
            Line::Tag("#EXT-X-STREAM-INF", list) => next_variant = Some(list),
            Line::Uri(uri) => match next_variant.take() {
                Some(list) => playlist.variants.push(variant(uri, list)),
                None if segments.len() == MAX_SEGMENTS => playlist.layerable = false,
                None => {
                    seconds.push(next_seconds);
                    let media = Piece { uri: uri.to_owned(), span: next_span.take() };
                    segments.push(Segment { media, init: init.clone() });
                }
            },
            _ => {}
        }
    }
    playlist.live = target.filter(|_| !ended).map(|target| target / 2);
    if playlist.variants.is_empty() {
        playlist.tracks.push(Track { segments, seconds, leads: true, rank: Rank::Only });
    }
    Some(playlist)
}

fn variant(uri: &str, list: &str) -> Variant {
    let sides = attribute(list, "RESOLUTION").and_then(|size| size.split_once(['x', 'X']));
    let height = sides.and_then(|(width, height)| Some(width.parse::<u32>().ok()?.min(height.parse().ok()?)));
    Variant {
        uri: uri.to_owned(),
        bandwidth: attribute(list, "BANDWIDTH").and_then(|bits| bits.parse().ok()).unwrap_or(0),
        height,
        audio_group: attribute(list, "AUDIO").map(str::to_owned),
        has_video: height.is_some()
            || attribute(list, "CODECS").is_none_or(|codecs| codecs.split(',').any(is_video_codec)),
    }
}

/// One line with its URI, if it has one, replaced by what `link` gives.
fn relink(raw: &str, line: &Line, link: &impl Fn(&str) -> Option<String>) -> String {
    let uri = match *line {
        Line::Uri(uri) => Some(uri),
        Line::Tag(name, list) if WITH_URI.contains(&name) => attribute(list, "URI"),
        _ => None,
    };
    uri.and_then(|uri| Some(splice(raw, uri, &link(uri)?))).unwrap_or_else(|| raw.to_owned())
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

/// What a variant has become in a layer.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    /// H.264's profile, constraints and level, if they are known.
    pub profile_level: Option<[u8; 3]>,
    pub width: u32,
    pub height: u32,
    pub bandwidth: u64,
}

/// A master playlist with only the variant at `place`, found at `uri`, and `encoded` so or not at all.
pub fn with_one_variant(
    text: &str,
    place: usize,
    uri: &str,
    encoded: Option<Encoding>,
    link: impl Fn(&str) -> Option<String>,
) -> String {
    let (mut at, mut out) = (0, String::new());
    for (raw, line) in lines(text) {
        match line {
            Line::Tag("#EXT-X-STREAM-INF", list) if at == place => {
                out +=
                    &encoded.map_or(raw.to_owned(), |encoding| splice(raw, list, &of_layer(list, encoding)))
            }
            Line::Tag("#EXT-X-STREAM-INF", _) => {}
            Line::Uri(old) => {
                out.extend((at == place).then(|| splice(raw, old, uri)));
                at += 1;
            }
            _ => out += &relink(raw, &line, &link),
        }
    }
    out
}

fn of_layer(list: &str, Encoding { profile_level, width, height, bandwidth }: Encoding) -> String {
    let kept = attributes(list).filter_map(|(name, value)| match name {
        "BANDWIDTH" | "RESOLUTION" | "AVERAGE-BANDWIDTH" | "VIDEO-RANGE" | "SUPPLEMENTAL-CODECS" => None,
        "CODECS" => {
            let video = format!("avc1.{}", profile_level?.map(|byte| format!("{byte:02x}")).concat());
            let codecs = value
                .trim_matches('"')
                .split(',')
                .map(|codec| if is_video_codec(codec) { &video } else { codec });
            Some(format!(",CODECS=\"{}\"", codecs.collect::<Vec<_>>().join(",")))
        }
        _ => Some(format!(",{name}={value}")),
    });
    format!("BANDWIDTH={bandwidth},RESOLUTION={width}x{height}{}", kept.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    const MID: Encoding =
        Encoding { profile_level: Some([66, 0xc0, 30]), width: 854, height: 480, bandwidth: 5 };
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
    fn one_variant_is_kept_with_its_audio() {
        let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",URI=\"a.m3u8\"\n\
            #EXT-X-STREAM-INF:BANDWIDTH=1,RESOLUTION=640x360\nlow.m3u8\n\
            #EXT-X-STREAM-INF:BANDWIDTH=9,RESOLUTION=1920x1080,CODECS=\"hvc1.1,mp4a.40.2\",AUDIO=\"a\"\nhigh.m3u8\n";
        assert_eq!(parse(master).unwrap().variants[1].height, Some(1080));
        let expected = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",URI=\"a.m3u8\"\n\
            #EXT-X-STREAM-INF:BANDWIDTH=5,RESOLUTION=854x480,CODECS=\"avc1.42c01e,mp4a.40.2\",AUDIO=\"a\"\nx\n";
        assert_eq!(with_one_variant(master, 1, "x", Some(MID), |_| None), expected);
    }

    #[test]
    fn a_tag_without_its_attributes_is_survived() {
        let master = with_one_variant("#EXTM3U\n#EXT-X-STREAM-INF\nv.m3u8\n", 0, "one", Some(MID), |_| None);
        assert!(master.ends_with("\none\n"), "{master}");
        let media = for_layer("#EXTM3U\n#EXT-X-MAP\n0.m4s\n", |_| Some("part".to_owned()));
        assert!(media.ends_with("\npart\n"), "{media}");
    }
}
