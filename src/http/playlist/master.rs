//! Leaving renditions out of an HLS master playlist, and putting layers in their place.

use super::hls::{is_video_codec, relink};
use super::tags::{Line, attribute, attributes, lines, splice};
use super::{Encoding, Listing};

/// `listings` has one entry for each of the playlist's renditions. Streams for trick play, which are not among
/// those, stay only `with_trick_play`. `link` is as for [`super::hls::rewrite`].
pub fn trim(
    text: &str,
    listings: &[Listing<String>],
    with_trick_play: bool,
    link: impl Fn(&str) -> Option<String>,
) -> String {
    let (mut rest, mut variant) = (listings.iter(), None);
    let mut entries: Vec<(&str, Line, &Listing<String>)> = Vec::new();
    for (raw, line) in lines(text) {
        let listing = match line {
            Line::Tag("#EXT-X-MEDIA", list)
                if attribute(list, "URI").and(attribute(list, "TYPE")).is_some() =>
            {
                rest.next()
            }
            Line::Tag("#EXT-X-I-FRAME-STREAM-INF" | "#EXT-X-IMAGE-STREAM-INF", _) if !with_trick_play => {
                Some(&Listing::LeftOut)
            }
            Line::Tag("#EXT-X-STREAM-INF", _) => {
                variant = Some(entries.len());
                None
            }
            Line::Uri(_) => variant.take().and_then(|tag| rest.next().inspect(|own| entries[tag].2 = own)),
            _ => None,
        };
        entries.push((raw, line, listing.unwrap_or(&Listing::AsItIs)));
    }
    // Players refuse a variant that names a group with no members.
    let is_emptied = |kind: &str, group: &str| {
        let mut members = entries.iter().filter(|(_, line, _)| {
            matches!(line, Line::Tag("#EXT-X-MEDIA", list)
                if attribute(list, "TYPE") == Some(kind) && attribute(list, "GROUP-ID") == Some(group.trim_matches('"')))
        });
        members.clone().next().is_some() && members.all(|(.., listing)| matches!(listing, Listing::LeftOut))
    };
    let mut out = String::with_capacity(text.len());
    for (raw, line, listing) in &entries {
        let encoding = if let Listing::Layer(_, encoding) = listing { *encoding } else { None };
        match (line, listing) {
            (_, Listing::LeftOut) => {}
            (Line::Uri(old), Listing::Layer(new, _)) => out += &splice(raw, old, new),
            (Line::Tag("#EXT-X-STREAM-INF", list), _)
                if encoding.is_some() || attributes(list).any(|(name, value)| is_emptied(name, value)) =>
            {
                let kept = attributes(list).filter(|(name, value)| !is_emptied(name, value));
                out += &splice(raw, list, &describe(kept, encoding));
            }
            _ => out += &relink(raw, line, &link),
        }
    }
    out
}

/// A variant's attributes, as they are in a layer of this encoding, if it has any.
fn describe<'a>(list: impl Iterator<Item = (&'a str, &'a str)>, encoding: Option<Encoding>) -> String {
    let own = encoding.map(|Encoding { width, height, bandwidth, .. }| {
        format!("BANDWIDTH={bandwidth},RESOLUTION={width}x{height}")
    });
    let kept = list.filter_map(|(name, value)| match (name, encoding) {
        (
            "BANDWIDTH" | "RESOLUTION" | "AVERAGE-BANDWIDTH" | "VIDEO-RANGE" | "SUPPLEMENTAL-CODECS",
            Some(_),
        ) => None,
        ("CODECS", Some(encoding)) => {
            Some(format!("CODECS=\"{}\"", encoding.codecs(value.trim_matches('"'))?))
        }
        _ => Some(format!("{name}={value}")),
    });
    own.into_iter().chain(kept).collect::<Vec<_>>().join(",")
}

impl Encoding {
    /// The source's list of codecs, with this one's H.264 for its video.
    pub(super) fn codecs(&self, source: &str) -> Option<String> {
        let video = format!("avc1.{}", self.profile_level?.map(|byte| format!("{byte:02x}")).concat());
        let codecs = source.split(',').map(|codec| if is_video_codec(codec) { &video } else { codec });
        Some(codecs.collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::Listing::{AsItIs, Layer, LeftOut};
    use super::*;

    const MID: Encoding =
        Encoding { profile_level: Some([66, 0xc0, 30]), width: 854, height: 480, bandwidth: 5 };
    const AUDIO: &str = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",URI=\"a.m3u8\"\n";

    #[test]
    fn a_layer_takes_a_variants_place_and_keeps_its_audio() {
        let master = format!(
            "{AUDIO}#EXT-X-STREAM-INF:BANDWIDTH=1,RESOLUTION=640x360\nlow.m3u8\n\
            #EXT-X-STREAM-INF:BANDWIDTH=9,RESOLUTION=1920x1080,CODECS=\"hvc1.1,mp4a.40.2\",AUDIO=\"a\"\nhigh.m3u8\n"
        );
        let expected = "#EXT-X-STREAM-INF:BANDWIDTH=5,RESOLUTION=854x480,CODECS=\"avc1.42c01e,mp4a.40.2\",AUDIO=\"a\"\nx\n";
        let trimmed = trim(&master, &[AsItIs, LeftOut, Layer("x".into(), Some(MID))], true, |_| None);
        assert_eq!(trimmed, [AUDIO, expected].concat());
        assert_eq!(trim(&master, &[AsItIs, AsItIs, AsItIs], true, |_| None), master);
    }

    #[test]
    fn a_group_goes_with_its_last_member() {
        let master = format!(
            "{AUDIO}#EXT-X-STREAM-INF:BANDWIDTH=1,SUBTITLES=\"a\",AUDIO=\"a\"\nlow.m3u8\n\
            #EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"a\",URI=\"s.m3u8\"\n#EXT-X-I-FRAME-STREAM-INF:URI=\"i.m3u8\"\n"
        );
        let expected = format!("{AUDIO}#EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO=\"a\"\nlow.m3u8\n");
        assert_eq!(trim(&master, &[AsItIs, AsItIs, LeftOut], false, |_| None), expected);
    }

    #[test]
    fn a_tag_without_its_attributes_is_survived() {
        let master =
            trim("#EXTM3U\n#EXT-X-STREAM-INF\nv.m3u8\n", &[Layer("one".into(), Some(MID))], true, |_| None);
        assert!(master.ends_with("\none\n"), "{master}");
    }
}
