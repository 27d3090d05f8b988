//! Feeding any bytes to the parsers of what comes from outside. `make fuzz` drives it.

use crate::analysis::summary::Summary;
use crate::http::playlist::representations::{self, LayerUrls};
use crate::http::playlist::variables::{self, Variables};
use crate::http::playlist::{Encoding, Listing, master};
use crate::http::playlist::{dash, hls};
use crate::http::{Directives, conditional};
use crate::library::Labels;
use crate::media::mpegts::{packet, pes};
use crate::media::worker::bmff::boxes;
use crate::media::worker::h264;
use crate::system::clock::Time;

const LAYER: Encoding = Encoding { profile_level: Some([100, 0, 31]), width: 2, height: 2, bandwidth: 1 };

fn try_hls(text: &str) {
    let url = "http://origin/a.m3u8?a=1".parse().ok();
    hls::parse(text, &Variables::of(text, url.as_ref(), None), hls::Extent::Edge);
    variables::redefine(text.to_owned(), url.as_ref(), |value| Some(value.to_owned()));
    assert_eq!(hls::rewrite(text, |_| None), text, "what is not rewritten survives");
    hls::for_layer(text, |_| Some("part".to_owned()));
    master::trim(text, &[Listing::LeftOut, Listing::Layer("one".to_owned(), Some(LAYER))], false, |_| None);
}

fn try_dash(text: &str) {
    let Ok(base) = "http://origin/a/b.mpd".parse() else { return };
    dash::parse(text, &base, Time::from_millis(1 << 40));
    assert_eq!(dash::rewrite(text, |_| None), text, "what is not rewritten survives");
    dash::rewrite(text, |uri| Some(format!("/{uri}")));
    let urls =
        LayerUrls { init: "init".to_owned(), media: vec!["media".to_owned()], is_list: true, codecs: None };
    representations::trim(text, &[Listing::LeftOut, Listing::Layer(urls, Some(LAYER)), Listing::LeftOut]);
}

fn try_fields(text: &str) {
    let field = |line: &str| {
        line.split_once(':').and_then(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)))
    };
    let fields: http::HeaderMap = text.lines().take(100).filter_map(field).collect();
    Directives::of(&fields);
    Directives::targeted(&fields);
    conditional::verdict(&fields, &fields);
    conditional::range_holds(&fields, &fields);
}

fn try_containers(bytes: &[u8]) {
    crate::media::join::Scanner::default().push(bytes);
    boxes::track_of(bytes, b"vide").and_then(boxes::track_id);
    let packets: Vec<_> = packet::split(bytes).inspect(|packet| _ = packet.pcr()).collect();
    pes::PesHeader::parse(packets.iter().map(|packet| packet.payload()))
        .and_then(|header| header.times(Some(0)));
    let (sample, _) = h264::to_sample(bytes, &mut Default::default());
    [&sample[..], bytes].iter().for_each(|sample| h264::to_annex_b(sample, None, &mut Vec::new()));
}

/// The first byte picks the parser.
pub fn parse(input: &[u8]) {
    let Some((parser, bytes)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(bytes);
    match parser {
        b'h' => try_hls(&text),
        b'd' => try_dash(&text),
        b'f' => try_fields(&text),
        b'c' => try_containers(bytes),
        b'l' => _ = Labels::parse(&text, "labels".as_ref()).and_then(|labels| labels.spans(5000, 1)),
        _ => _ = Summary::parse(&[&(bytes.len() as u64).to_le_bytes(), bytes].concat()),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_seed_and_each_start_of_it_is_parsed_or_refused() {
        let seeds: Vec<_> =
            std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/seeds")).unwrap().collect();
        assert!(!seeds.is_empty());
        for seed in seeds {
            let bytes = std::fs::read(seed.unwrap().path()).unwrap();
            (0..=bytes.len()).step_by(bytes.len() / 200 + 1).for_each(|len| super::parse(&bytes[..len]));
        }
    }
}
