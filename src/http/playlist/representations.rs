//! Leaving representations out of a DASH manifest, and putting layers in their place.

use std::ops::Range;

use quick_xml::escape::escape;
use quick_xml::events::{BytesStart, Event};

use super::{Encoding, Listing};

/// Where a layer's segments are.
#[derive(Debug)]
pub struct LayerUrls {
    pub init: String,
    /// One template, or one URL for each entry of the representation's `SegmentList`.
    pub media: Vec<String>,
    pub is_list: bool,
    /// The source's, which may be stated by its adaptation set.
    pub codecs: Option<String>,
}

/// The representation that is being read.
struct Open<'a> {
    listing: &'a Listing<LayerUrls>,
    start: usize,
    names_segments: bool,
    segments: usize,
}

/// `listings` has one entry for each of the manifest's representations. An adaptation set goes with its last one.
pub fn trim(text: &str, listings: &[Listing<LayerUrls>]) -> String {
    let body = text.trim_start_matches('\u{feff}');
    let (mut reader, mut rest) = (quick_xml::Reader::from_str(body), listings.iter());
    let mut edits: Vec<(Range<usize>, String)> = Vec::new();
    // Of the adaptation set: where it starts, and how many representations it has and keeps.
    let (mut set, mut open) = ((0, 0, 0), None::<Open>);
    loop {
        let from = reader.buffer_position() as usize;
        let event = reader.read_event();
        let here = from..reader.buffer_position() as usize;
        let (start, end) = match &event {
            Ok(Event::Start(element)) => (Some(element), None),
            Ok(Event::Empty(element)) => (Some(element), Some(element.name())),
            Ok(Event::End(element)) => (None, Some(element.name())),
            Ok(Event::Eof) | Err(_) => break,
            Ok(_) => continue,
        };
        if let Some(element) = start {
            match element.local_name().as_ref() {
                "AdaptationSet" => set = (from, 0, 0),
                "Representation" => {
                    let listing = rest.next().unwrap_or(&Listing::AsItIs);
                    open = Some(Open { listing, start: from, names_segments: false, segments: 0 });
                }
                _ => {}
            }
            if let Some(changed) = open.as_mut().and_then(|open| open.in_layer(element)) {
                let closes = end.is_some() && element.local_name().as_ref() != "Representation";
                edits.push((here.clone(), start_tag(element, &changed, closes)));
            }
        }
        let Some(name) = end else { continue };
        let mut remove = |start: usize| {
            edits.retain(|(span, _)| span.start < start);
            edits.push((body[..start].trim_end().len()..here.end, String::new()));
        };
        match name.local_name().as_ref() {
            "AdaptationSet" if set.1 > 0 && set.2 == 0 => remove(set.0),
            "Representation" => {
                let Some(open) = open.take() else { continue };
                set = (set.0, set.1 + 1, set.2 + usize::from(!matches!(open.listing, Listing::LeftOut)));
                match open.listing {
                    Listing::AsItIs => {}
                    Listing::LeftOut => remove(open.start),
                    Listing::Layer(urls, _) => {
                        let (name, template) = (name.as_ref(), open.template(name.as_ref(), urls));
                        let span = if start.is_some() { here.end..here.end } else { here };
                        edits.push((span, format!("{template}</{name}>")));
                    }
                }
            }
            _ => {}
        }
    }
    let (mut out, mut copied) = (String::with_capacity(body.len()), 0);
    for (span, new) in edits {
        out += &body[copied..span.start.max(copied)];
        out += &new;
        copied = span.end;
    }
    out + &body[copied..]
}

/// Attributes to set, or to remove where they have no value.
type Changes = Vec<(&'static str, Option<String>)>;

impl Open<'_> {
    /// How an element of this representation differs in its layer.
    fn in_layer(&mut self, element: &BytesStart) -> Option<Changes> {
        let Listing::Layer(urls, encoding) = self.listing else { return None };
        let (init, media) = (Some(urls.init.clone()), urls.media.get(self.segments).cloned());
        let name = element.local_name();
        self.names_segments |= matches!(name.as_ref(), "SegmentTemplate" | "SegmentList");
        Some(match name.as_ref() {
            "Representation" => {
                // ffmpeg's room for the URLs of a `SegmentList` grows with the id, and not with the URLs themselves.
                let id = element.try_get_attribute("id").ok().flatten().filter(|_| urls.is_list);
                let longest = urls.media.iter().map(String::len).max().unwrap_or(0);
                let id = id.map(|id| ("id", Some(format!("{}{}", id.value, "_".repeat(longest)))));
                encoding.iter().flat_map(|encoding| describe(encoding, urls)).chain(id).collect()
            }
            "SegmentTemplate" => vec![("media", media), ("initialization", init)],
            "Initialization" => vec![("sourceURL", init), ("range", None)],
            "SegmentURL" => {
                self.segments += 1;
                vec![("media", media), ("mediaRange", None), ("index", None), ("indexRange", None)]
            }
            _ => return None,
        })
    }

    /// A template of its own, if it has inherited one. All but the URLs is still inherited.
    fn template(&self, own_name: &str, urls: &LayerUrls) -> String {
        let prefix = own_name.trim_end_matches("Representation");
        urls.media.first().filter(|_| !self.names_segments).map_or_else(String::new, |media| {
            let (media, init) = (escape(media), escape(&urls.init));
            format!("<{prefix}SegmentTemplate media=\"{media}\" initialization=\"{init}\"/>")
        })
    }
}

fn describe(encoding: &Encoding, urls: &LayerUrls) -> Changes {
    let numbers = [
        ("width", encoding.width.into()),
        ("height", encoding.height.into()),
        ("bandwidth", encoding.bandwidth),
    ];
    let codecs = urls.codecs.as_deref().and_then(|codecs| encoding.codecs(codecs));
    let numbers = numbers.into_iter().map(|(name, number): (_, u64)| (name, Some(number.to_string())));
    numbers.chain(codecs.map(|codecs| ("codecs", Some(codecs)))).collect()
}

fn start_tag(element: &BytesStart, changed: &Changes, closes: bool) -> String {
    let mut tag = format!("<{}", element.name().as_ref());
    for attribute in element.attributes().flatten() {
        if changed.iter().all(|(name, _)| *name != attribute.key.as_ref()) {
            tag += &format!(" {}=\"{}\"", attribute.key.as_ref(), attribute.value.replace('"', "&quot;"));
        }
    }
    for (name, value) in changed {
        tag.extend(value.as_ref().map(|value| format!(" {name}=\"{}\"", escape(value))));
    }
    tag + if closes { "/>" } else { ">" }
}

#[cfg(test)]
mod tests {
    use super::Listing::{AsItIs, Layer, LeftOut};
    use super::*;

    #[test]
    fn a_set_goes_with_its_last_representation_and_all_else_stays() {
        let text = "<MPD><!-- a --><AdaptationSet>\n <Representation id='a'/>\n <Representation id='b'><BaseURL>b</BaseURL>\
            </Representation>\n</AdaptationSet>\n<AdaptationSet><Representation id='c'/></AdaptationSet></MPD>";
        assert_eq!(trim(text, &[AsItIs, AsItIs, AsItIs]), text);
        let expected = "<MPD><!-- a --><AdaptationSet>\n <Representation id='a'/>\n</AdaptationSet></MPD>";
        assert_eq!(trim(text, &[AsItIs, LeftOut, LeftOut]), expected);
    }

    #[test]
    fn a_layer_names_its_own_segments_however_its_source_does() {
        let encoding = Encoding { profile_level: Some([66, 0xc0, 30]), width: 4, height: 3, bandwidth: 5 };
        let head = r#"<Representation id="a" width="4" height="3" bandwidth="5" codecs="avc1.42c01e">"#;
        for (rest, expected) in [
            ("/>", r#"<SegmentTemplate media="m&amp;0" initialization="i"/>"#),
            (
                r#"><SegmentTemplate duration="2" media="x"/></Representation>"#,
                r#"<SegmentTemplate duration="2" media="m&amp;0" initialization="i"/>"#,
            ),
            (
                r#"><SegmentList><Initialization range="0-1"/><SegmentURL mediaRange="2-3"/><SegmentURL/></SegmentList></Representation>"#,
                r#"<SegmentList><Initialization sourceURL="i"/><SegmentURL media="m&amp;0"/><SegmentURL media="m1"/></SegmentList>"#,
            ),
        ] {
            let urls = LayerUrls {
                init: "i".into(),
                media: vec!["m&0".into(), "m1".into()],
                is_list: false,
                codecs: Some("hvc1.1".into()),
            };
            let trimmed =
                trim(&format!("<Representation id='a' bandwidth='9'{rest}"), &[Layer(urls, Some(encoding))]);
            assert_eq!(trimmed, format!("{head}{expected}</Representation>"));
        }
    }
}
