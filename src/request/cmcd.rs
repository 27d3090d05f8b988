//! What a player reports with a request: Common Media Client Data (CTA-5004), as a parameter or as headers.

use std::time::Duration;

use http::HeaderMap;
use percent_encoding::percent_decode_str;
use xxhash_rust::xxh3::xxh3_64;

use crate::http::headers::{self, split_unquoted};
use crate::http::range::Wanted;

pub const CMCD_PARAM: &str = "CMCD";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PlayerReport {
    /// A hash of `sid`.
    pub session: Option<u64>,
    /// `bl`.
    pub buffer: Option<Duration>,
    /// `bs`: the buffer has run dry since the last request.
    pub has_stalled: bool,
    /// `nor`, a relative URL.
    pub next_object: Option<String>,
    /// `nrr`, which is in this object unless another is named.
    pub next_range: Option<Wanted>,
}

impl PlayerReport {
    /// Keys that cannot be read are skipped, since a report must never cost a viewer their video.
    pub fn of(request: &HeaderMap, param: Option<&str>) -> Option<Box<PlayerReport>> {
        let mut lines = request.iter().filter(|(name, _)| headers::is_cmcd(name)).peekable();
        if param.is_none() && lines.peek().is_none() {
            return None;
        }
        let param = param.map(|text| percent_decode_str(text).decode_utf8_lossy());
        let lines = lines.filter_map(|(_, line)| line.to_str().ok()).chain(param.as_deref());
        let mut report = Box::<PlayerReport>::default();
        for member in lines.flat_map(split_unquoted).map(str::trim) {
            let (key, value) = member.split_once('=').unwrap_or((member, ""));
            // The second version puts values in lists, of which the first item will do.
            let quoted = |place| value.split('"').nth(place);
            match key {
                "sid" => report.session = quoted(1).map(|id| xxh3_64(id.as_bytes())),
                "bl" => {
                    let digits = value.trim_start_matches('(').split([';', ' ', ')']).next();
                    let millis = digits.and_then(|digits| digits.parse::<u32>().ok());
                    report.buffer = millis.map(|millis| Duration::from_millis(millis.into()));
                }
                "bs" => report.has_stalled = matches!(value, "" | "?1" | "true"),
                "nor" if value.starts_with('(') => {
                    report.next_object = quoted(1).map(str::to_owned);
                    report.next_range =
                        quoted(3).filter(|_| quoted(2) == Some(";r=")).and_then(Wanted::parse);
                }
                "nor" => {
                    report.next_object =
                        quoted(1).map(|url| percent_decode_str(url).decode_utf8_lossy().into())
                }
                "nrr" => report.next_range = quoted(1).and_then(Wanted::parse),
                _ => {}
            }
        }
        Some(report)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_and_headers_of_either_version_say_the_same() {
        let from_headers = |lines: [&'static str; 2]| {
            let fields = ["cmcd-request", "cmcd-status"].into_iter().zip(lines);
            let fields = fields.map(|(name, line)| (name.parse().unwrap(), line.parse().unwrap()));
            PlayerReport::of(&fields.collect(), None).unwrap()
        };
        let first =
            from_headers([r#"bl=21300,nor="..%2Fa,b.m4s",nrr="5-9""#, r#"bs,com.example-myKey=1,sid="s""#]);
        let expected = PlayerReport {
            session: Some(xxh3_64(b"s")),
            buffer: Some(Duration::from_millis(21_300)),
            has_stalled: true,
            next_object: Some("../a,b.m4s".to_owned()),
            next_range: Some(Wanted::Span(5, 10)),
        };
        assert_eq!(*first, expected);
        assert_eq!(
            from_headers([r#"bl=(21300;v 9;a),nor=("../a,b.m4s";r="5-9" "c")"#, r#"bs,sid="s""#]),
            first
        );
        let param = "bl%3D21300%2Cbs%2Cnor%3D%22..%252Fa%2Cb.m4s%22%2Cnrr%3D%225-9%22%2Csid%3D%22s%22";
        assert_eq!(PlayerReport::of(&HeaderMap::new(), Some(param)), Some(first));
        assert_eq!(*from_headers(["bl=-1,nor=,nrr=\"x", "bs=?0,sid"]), PlayerReport::default());
    }
}
