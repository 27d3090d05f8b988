//! Feeds any bytes to the parsers of what comes from outside. The first byte picks one.
//!
//! The crate has no library, so their modules are taken by path, under the names that they know.

#![no_main]
#![allow(dead_code)]

#[path = "../src/analysis"]
mod analysis {
    pub mod summary;
}
#[path = "../src/http"]
mod http {
    pub mod conditional;
    pub mod directives;
    pub mod headers;
    pub mod playlist;
}
#[path = "../src/library"]
mod library {
    pub mod labels;
    pub mod table;
}
#[path = "../src/media"]
mod media {
    pub mod h264;
    pub mod cut {
        pub const FRAME_RATE: usize = 25;
    }
    pub mod mp4 {
        pub mod boxes;
    }
    #[path = "segment/ts"]
    pub mod ts {
        pub mod packet;
        pub mod pes;
    }
}
#[path = "../src/system"]
mod system {
    pub mod clock;
    pub mod text;
}

use self::http::playlist::{dash, hls};
use media::mp4::boxes;

fn hls(text: &str) {
    hls::parse(text);
    assert_eq!(hls::rewrite(text, |_| None), text, "what is not rewritten survives");
    hls::for_layer(text, |_| Some("part".to_owned()));
    hls::with_one_variant(text, 0, "one", true, |uri| Some(uri.to_owned()));
}

fn dash(text: &str) {
    let Ok(base) = "http://origin/a/b.mpd".parse() else { return };
    dash::parse(text, &base, system::clock::Time::from_millis(1 << 40));
    assert_eq!(dash::rewrite(text, |_| None), text, "what is not rewritten survives");
    dash::rewrite(text, |uri| Some(format!("/{uri}")));
}

fn fields(text: &str) {
    let field = |line: &str| line.split_once(':').and_then(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)));
    let fields: ::http::HeaderMap = text.lines().take(100).filter_map(field).collect();
    self::http::directives::Directives::of(&fields);
    self::http::directives::Directives::targeted(&fields);
    self::http::conditional::verdict(&fields, &fields);
    self::http::conditional::range_holds(&fields, &fields);
}

fn containers(bytes: &[u8]) {
    boxes::track_of(bytes, b"vide").and_then(boxes::track_id);
    let packets: Vec<_> = media::ts::packet::split(bytes).inspect(|packet| _ = packet.pcr()).collect();
    media::ts::pes::Header::parse(packets.iter().map(|packet| packet.payload())).and_then(|header| header.times(Some(0)));
    let (sample, _) = media::h264::to_sample(bytes, &mut Default::default());
    [&sample[..], bytes].iter().for_each(|sample| media::h264::to_annex_b(sample, None, &mut Vec::new()));
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((parser, bytes)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(bytes);
    match parser {
        b'h' => hls(&text),
        b'd' => dash(&text),
        b'f' => fields(&text),
        b'c' => containers(bytes),
        b'l' => _ = library::labels::Labels::parse(&text, "labels".as_ref()).and_then(|labels| labels.spans(5000, 1)),
        _ => _ = analysis::summary::Summary::parse(&[&(bytes.len() as u64).to_le_bytes(), bytes].concat()),
    }
});
