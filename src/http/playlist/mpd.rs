//! The parts of a DASH manifest that name segments. All else is skipped.
//!
//! The `dash-mpd-core` crate models the whole schema, which adds a tenth to the binary.

use chrono::{DateTime, NaiveDateTime};
use serde::Deserialize;

use super::{Label, Medium};

#[derive(Deserialize)]
pub struct Mpd {
    #[serde(rename = "@type")]
    kind: Option<String>,
    #[serde(rename = "@availabilityStartTime")]
    pub went_live: Option<Moment>,
    #[serde(rename = "@mediaPresentationDuration")]
    pub duration: Option<Seconds>,
    #[serde(rename = "@minimumUpdatePeriod")]
    pub update_period: Option<Seconds>,
    #[serde(rename = "@maxSegmentDuration")]
    pub longest_segment: Option<Seconds>,
    #[serde(rename = "BaseURL", default)]
    pub bases: Vec<String>,
    #[serde(rename = "Period")]
    pub periods: Vec<Period>,
}

#[derive(Deserialize)]
pub struct Period {
    #[serde(rename = "@start")]
    pub start: Option<Seconds>,
    #[serde(rename = "@duration")]
    pub duration: Option<Seconds>,
    #[serde(rename = "BaseURL", default)]
    pub bases: Vec<String>,
    #[serde(rename = "SegmentList")]
    pub list: Option<List>,
    #[serde(rename = "SegmentTemplate")]
    pub template: Option<Template>,
    #[serde(rename = "AdaptationSet", default)]
    pub sets: Vec<AdaptationSet>,
}

#[derive(Deserialize)]
pub struct AdaptationSet {
    #[serde(rename = "@contentType")]
    content_type: Option<String>,
    #[serde(rename = "@lang")]
    language: Option<String>,
    #[serde(rename = "@codecs")]
    codecs: Option<String>,
    #[serde(rename = "@width")]
    width: Option<u32>,
    #[serde(rename = "@height")]
    height: Option<u32>,
    #[serde(rename = "EssentialProperty", default)]
    essentials: Vec<Property>,
    #[serde(rename = "@mimeType")]
    media_type: Option<String>,
    #[serde(rename = "BaseURL", default)]
    pub bases: Vec<String>,
    #[serde(rename = "SegmentList")]
    pub list: Option<List>,
    #[serde(rename = "SegmentTemplate")]
    pub template: Option<Template>,
    #[serde(rename = "ContentProtection", default)]
    pub protections: Vec<Protection>,
    #[serde(rename = "Representation", default)]
    pub representations: Vec<Representation>,
}

#[derive(Deserialize)]
pub struct Representation {
    #[serde(rename = "@id")]
    pub id: Option<String>,
    #[serde(rename = "@bandwidth")]
    pub bandwidth: Option<u64>,
    #[serde(rename = "@codecs")]
    pub codecs: Option<String>,
    #[serde(rename = "@width")]
    width: Option<u32>,
    #[serde(rename = "@height")]
    height: Option<u32>,
    #[serde(rename = "ContentProtection", default)]
    pub protections: Vec<Protection>,
    #[serde(rename = "@mimeType")]
    media_type: Option<String>,
    #[serde(rename = "BaseURL", default)]
    pub bases: Vec<String>,
    #[serde(rename = "SegmentList")]
    pub list: Option<List>,
    #[serde(rename = "SegmentTemplate")]
    pub template: Option<Template>,
}

#[derive(Deserialize)]
struct Property {
    #[serde(rename = "@schemeIdUri", default)]
    scheme: String,
}

#[derive(Deserialize, Hash)]
pub struct Protection {
    #[serde(rename = "@default_KID", alias = "@cenc:default_KID")]
    key: Option<String>,
}

#[derive(Deserialize)]
pub struct List {
    #[serde(rename = "@startNumber")]
    pub first_number: Option<u64>,
    #[serde(rename = "Initialization")]
    pub init: Option<MpdLink>,
    #[serde(rename = "SegmentURL", default)]
    pub segments: Vec<MpdLink>,
}

#[derive(Deserialize)]
pub struct MpdLink {
    #[serde(rename = "@media", alias = "@sourceURL")]
    pub url: Option<String>,
    #[serde(rename = "@mediaRange", alias = "@range")]
    pub range: Option<String>,
}

#[derive(Deserialize)]
pub struct Template {
    #[serde(rename = "@media")]
    pub media: Option<String>,
    #[serde(rename = "@initialization")]
    pub init: Option<String>,
    #[serde(rename = "@startNumber")]
    pub first_number: Option<u64>,
    #[serde(rename = "@duration")]
    pub step: Option<f64>,
    #[serde(rename = "@timescale")]
    pub scale: Option<u64>,
    #[serde(rename = "@presentationTimeOffset")]
    pub offset: Option<u64>,
    #[serde(rename = "SegmentTimeline")]
    pub timeline: Option<SegmentTimeline>,
}

#[derive(Clone, Deserialize)]
pub struct SegmentTimeline {
    #[serde(rename = "S", default)]
    pub runs: Vec<TimelineRun>,
}

/// Segments of one length, in the template's time scale.
#[derive(Clone, Deserialize)]
pub struct TimelineRun {
    #[serde(rename = "@t")]
    pub start: Option<u64>,
    #[serde(rename = "@d")]
    pub length: u64,
    /// A negative count repeats up to the next run, or the period's end.
    #[serde(rename = "@r", default)]
    pub repeats: i64,
}

impl Mpd {
    pub fn is_dynamic(&self) -> bool {
        self.kind.as_deref() == Some("dynamic")
    }
}

impl AdaptationSet {
    /// Each attribute that `representation` lacks is the set's.
    pub fn label(&self, representation: &Representation) -> Label {
        let codecs = representation.codecs.clone().or(self.codecs.clone());
        let is_text =
            codecs.as_ref().is_some_and(|codecs| codecs.starts_with("stpp") || codecs.starts_with("wvtt"));
        let medium = match () {
            _ if self.essentials.iter().any(|property| property.scheme.ends_with("trickmode"))
                || self.holds("image") =>
            {
                Medium::Other
            }
            _ if is_text || self.holds("text") || self.holds("application/ttml") => Medium::Subtitles,
            _ if self.holds("audio") && !self.holds("video") => Medium::Audio,
            _ => Medium::Video,
        };
        let (width, height) = (representation.width.or(self.width), representation.height.or(self.height));
        let height = height.map(|height| height.min(width.unwrap_or(height)));
        Label { medium, height, bandwidth: representation.bandwidth, codecs, language: self.language.clone() }
    }

    /// `medium` is the start of a media type, such as `video`.
    pub fn holds(&self, medium: &str) -> bool {
        let own = [&self.content_type, &self.media_type].into_iter();
        let mut types = own.chain(self.representations.iter().map(|each| &each.media_type)).flatten();
        types.any(|name| name.starts_with(medium))
    }
}

/// An `xs:duration`, such as `PT1M30.5S`. Years and months are of 365 and 30 days.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Seconds(pub f64);

impl TryFrom<String> for Seconds {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Seconds, Self::Error> {
        const DAY: f64 = 86_400.0;
        let sum = |terms: &str, units: [(char, f64); 3]| {
            let term = |term: &str| {
                let (count, unit) =
                    units.iter().find_map(|(name, unit)| Some((term.strip_suffix(*name)?, unit)))?;
                count.parse::<f64>().ok().filter(|count| *count >= 0.0).map(|count| count * unit)
            };
            terms.split_inclusive(char::is_alphabetic).map(term).sum::<Option<f64>>()
        };
        let seconds = text.trim().strip_prefix('P').and_then(|terms| {
            let (date, time) = terms.split_once('T').unwrap_or((terms, ""));
            let days = sum(date, [('Y', 365.0), ('M', 30.0), ('D', 1.0)])?;
            Some(days * DAY + sum(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?)
        });
        seconds.map(Seconds).ok_or("not a duration")
    }
}

/// An `xs:dateTime`, in seconds since 1970. One without a zone is in UTC.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Moment(pub i64);

impl TryFrom<String> for Moment {
    type Error = chrono::ParseError;

    fn try_from(text: String) -> Result<Moment, Self::Error> {
        let zoned = DateTime::parse_from_rfc3339(text.trim()).map(|at| at.timestamp());
        zoned.or_else(|_| text.trim().parse().map(|at: NaiveDateTime| at.and_utc().timestamp())).map(Moment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_packagers_write_them() {
        let seconds = |text: &str| Seconds::try_from(text.to_owned()).ok().map(|seconds| seconds.0);
        assert_eq!(seconds("PT1M30.5S"), Some(90.5));
        assert_eq!(seconds("P0Y0M1DT2H0M0.000S"), Some(93_600.0));
        assert_eq!(seconds("P1M"), Some(2_592_000.0));
        assert_eq!(["90", "PT5", "PT-1S", "P5S"].map(seconds), [None; 4]);
        for text in ["1970-01-02T00:00:00Z", "1970-01-02T01:00:00.250+01:00", "1970-01-02T00:00:00"] {
            assert_eq!(Moment::try_from(text.to_owned()).unwrap().0, 86_400, "{text}");
        }
    }
}
