//! What a request's headers say of its device.

use http::{HeaderMap, header};

use crate::analysis::Size;
use crate::analysis::fingerprint::VideoFormat;
use crate::config::{Devices, Packaging};
use crate::http::headers;

/// The media types of each packaging, in the order in which they stand in for the device's own.
const MEDIA_TYPES: [(Packaging, &[&str]); 4] = [
    (Packaging::Mp4, &["video/mp4"]),
    (Packaging::Hls, &["application/vnd.apple.mpegurl", "application/x-mpegurl"]),
    (Packaging::Ts, &["video/mp2t"]),
    (Packaging::Webm, &["video/webm"]),
];
/// For one who asks to save data.
const THRIFTY_BIT_RATE: f64 = 400_000.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Viewing {
    pub stream: Packaging,
    /// The most pixels along a picture's longer side, its shorter side, and its width.
    limits: [usize; 3],
    plays: Vec<String>,
    /// What the device reckons its link to carry, and the most that it wants, in bit/s.
    pub downlink: Option<f64>,
    pub most: Option<f64>,
}

/// By the most specific range of `Accept` that covers the type. With none, all are taken.
fn accepts(request: &HeaderMap, media_type: &str) -> bool {
    let ranges = headers::list(request, header::ACCEPT).filter_map(|range| {
        let mut parts = range.split(';').map(str::trim);
        let name = parts.next()?.to_ascii_lowercase();
        let covers = name == media_type
            || name == "*/*"
            || name.strip_suffix('*').is_some_and(|kind| media_type.starts_with(kind));
        let is_refusal =
            parts.filter_map(|part| part.strip_prefix("q=")).any(|quality| quality.parse() == Ok(0.0));
        covers.then_some((name.trim_matches(['*', '/']).len(), !is_refusal))
    });
    ranges.max().map_or(!request.contains_key(header::ACCEPT), |(_, is_taken)| is_taken)
}

impl Viewing {
    pub const HINTS: &str = "Sec-CH-Viewport-Width, Sec-CH-Viewport-Height, Sec-CH-DPR, Downlink";

    pub fn of(request: &HeaderMap, devices: &Devices) -> Viewing {
        let text = |name| headers::text(request, name).map(str::trim);
        let hint = |names: &[&'static str]| {
            names.iter().find_map(|&name| {
                text(name)?.parse::<f64>().ok().filter(|number| number.is_finite() && *number > 0.0)
            })
        };
        let mobile = if text("sec-ch-ua-mobile") == Some("?1") { " Mobile" } else { "" };
        let device = devices.of(&[text("user-agent").unwrap_or_default(), mobile].concat());

        let density = hint(&["sec-ch-dpr", "dpr"]).unwrap_or(1.0);
        let across = hint(&["sec-ch-viewport-width", "viewport-width"])
            .map(|width| width * density)
            .or(hint(&["sec-ch-width", "width"]));
        let limits = match (across, hint(&["sec-ch-viewport-height"]).map(|height| height * density)) {
            (Some(width), Some(height)) => {
                [width.max(height), width.min(height), f64::MAX].map(|side| side as usize)
            }
            (Some(width), None) => [device.screen.0.max(width as u32) as usize, usize::MAX, width as usize],
            _ => [device.screen.0 as usize, device.screen.1 as usize, usize::MAX],
        };

        let takes = |packaging| {
            MEDIA_TYPES
                .iter()
                .any(|(one, types)| *one == packaging && types.iter().any(|name| accepts(request, name)))
        };
        let stream = [device.stream]
            .into_iter()
            .chain(MEDIA_TYPES.map(|(packaging, _)| packaging))
            .find(|&packaging| takes(packaging));
        let is_refused = |format: &String| {
            stream.is_some()
                && [("mp4", Packaging::Mp4), ("webm", Packaging::Webm)]
                    .iter()
                    .any(|&(name, packaging)| name == format && !takes(packaging))
        };
        Viewing {
            stream: stream.unwrap_or(device.stream),
            limits: limits.map(|side| side.max(64)),
            plays: device.plays.iter().filter(|format| !is_refused(format)).cloned().collect(),
            downlink: hint(&["downlink"]).map(|megabits| megabits * 1e6),
            most: text("save-data")
                .is_some_and(|plan_request| plan_request.eq_ignore_ascii_case("on"))
                .then_some(THRIFTY_BIT_RATE),
        }
    }

    /// The largest picture of this shape that the screen has room for.
    pub fn shrink(&self, size: Size) -> Size {
        let sides = [size.width.max(size.height), size.shorter_side(), size.width];
        let has_room = |size: Size| {
            [size.width.max(size.height), size.shorter_side(), size.width]
                .iter()
                .zip(self.limits)
                .all(|(&side, most)| side <= most)
        };
        if has_room(size) {
            return size;
        }
        let zoom =
            sides.iter().zip(self.limits).map(|(&side, most)| most as f64 / side as f64).fold(1.0, f64::min);
        let shorter = (size.shorter_side() as f64 * zoom).round() as usize;
        // Rounding to even sides may overshoot.
        (0..=shorter).rev().map(|side| size.fit(side)).find(|&size| has_room(size)).unwrap_or(size.fit(2))
    }

    /// The same for all requests that the same files would suit.
    pub fn needs(&self) -> String {
        format!("{:?} {:?} {:?}", self.limits, self.plays, self.most)
    }

    pub fn plays(&self, format: &VideoFormat) -> bool {
        let names = [&format.container, &format.video]
            .into_iter()
            .chain(format.audio.as_ref().map(|audio| &audio.codec));
        format.pixels == "I420" && names.into_iter().all(|name| self.plays.contains(name))
    }

    pub fn plays_layers(&self) -> bool {
        ["mp4", "h264", "aac"].iter().all(|name| self.plays.iter().any(|format| format == name))
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::config::{Pairs, Settings};

    pub fn viewing(fields: &[(&'static str, &'static str)]) -> Viewing {
        let own_row = ("device.box".to_owned(), "agent=Set Top; stream=ts; screen=720x576".to_owned());
        let request =
            fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        Viewing::of(&request, &Settings::new(&Pairs::from([own_row])).unwrap().devices)
    }

    #[test]
    fn the_table_hints_and_accept_choose_packaging_and_size() {
        const ANDROID: (&str, &str) =
            ("user-agent", "Mozilla/5.0 (Linux; Android 10; K) Chrome/120 Mobile Safari/537.36");
        let cases: [(&[_], _, _); 9] = [
            (&[], Packaging::Mp4, (1920, 1080)),
            (&[ANDROID], Packaging::Mp4, (854, 480)),
            (&[("user-agent", "AppleCoreMedia/1.0 (iPhone; U; CPU OS 17_1)")], Packaging::Hls, (1134, 638)),
            (
                &[("user-agent", "Mozilla/5.0 (Macintosh) Version/17.1 Safari/605.1.15")],
                Packaging::Hls,
                (1920, 1080),
            ),
            (&[("user-agent", "Android set top box")], Packaging::Ts, (718, 404)),
            (&[("sec-ch-ua-mobile", "?1"), ("accept", "video/webm")], Packaging::Webm, (854, 480)),
            (
                &[ANDROID, ("viewport-width", "320"), ("dpr", "2"), ("accept", "video/*, video/mp4;q=0")],
                Packaging::Ts,
                (640, 360),
            ),
            (
                &[
                    ANDROID,
                    ("sec-ch-viewport-width", "360"),
                    ("sec-ch-viewport-height", "800"),
                    ("sec-ch-dpr", "2"),
                ],
                Packaging::Mp4,
                (1280, 720),
            ),
            (&[("accept", "text/html"), ("viewport-width", "NaN")], Packaging::Mp4, (1920, 1080)),
        ];
        for (fields, stream, (width, height)) in cases {
            let viewing = viewing(fields);
            assert_eq!(
                (viewing.stream, viewing.shrink(Size { width: 1920, height: 1080 })),
                (stream, Size { width, height }),
                "{fields:?}"
            );
        }
    }
}
