//! What the `vedge` parameters of a URL ask for.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::error::RequestError;
use super::resource::Resource;
use super::segment::{PART_PARAM, SegmentRequest};
use crate::config::Settings;
use crate::policy::Layer;
use crate::store::VersionTag;

pub const VERSION_PARAM: &str = "vedge_v";
pub const FRAME_PARAM: &str = "vedge_n";
pub const FIT_PARAM: &str = "vedge_fit";
const START_PARAM: &str = "vedge_t";
const MOST_PARAM: &str = "vedge_kbps";
const SEGMENT_PARAM: &str = "vedge_side";

#[derive(Clone, Debug)]
pub enum RequestedVariant {
    Plain,
    Layer(Layer),
    Versioned(Layer, VersionTag),
    /// A layer of a segment.
    Part(Layer, Box<SegmentRequest>),
    View(View),
    Auto(AutoParams),
}

/// A stream that is fitted to the device and the link.
#[derive(Clone, Copy, Debug, Default)]
pub struct AutoParams {
    /// In seconds.
    pub start: f64,
    pub most_kbps: Option<u32>,
    /// For one HLS segment: the shorter side of its playlist's pictures.
    pub segment: Option<u16>,
}

impl AutoParams {
    pub fn params(&self) -> String {
        let start = (self.start > 0.0).then(|| format!("&{START_PARAM}={}", self.start));
        let most = self.most_kbps.map(|kbps| format!("&{MOST_PARAM}={kbps}"));
        let segment = self.segment.map(|side| format!("&{SEGMENT_PARAM}={side}"));
        [Some("vedge=auto".to_owned()), start, most, segment].into_iter().flatten().collect()
    }
}

/// `None` if the parameter is not there.
fn number<T: FromStr + PartialOrd + Display>(
    name: &'static str,
    text: Option<&str>,
    valid: RangeInclusive<T>,
) -> Result<Option<T>, RequestError> {
    let refusal =
        || RequestError::Param(name, format!("use a number from {} to {}", valid.start(), valid.end()));
    text.map(|text| text.parse().ok().filter(|number| valid.contains(number)).ok_or_else(refusal)).transpose()
}

/// Something about a video, and not the video.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    Summary,
    /// A WebVTT track of the key frames.
    Thumbnails,
    /// A key frame by its place. With a pin, only that of the summary which gave it.
    Frame(usize, Option<VersionTag>),
    Watch,
}

impl RequestedVariant {
    /// Whether the origin's own bytes answer it.
    pub fn takes_original(&self) -> bool {
        matches!(self, RequestedVariant::Plain | RequestedVariant::Layer(Layer::Org))
    }

    pub fn read<'a>(
        param: impl Fn(&str) -> Option<&'a str>,
        settings: &Settings,
        resource: &Resource,
    ) -> Result<RequestedVariant, RequestError> {
        let Some(name) = param("vedge") else { return Ok(RequestedVariant::Plain) };
        let not_ours = |name| RequestError::Param(name, "this node did not write it".to_owned());
        let tag = param(VERSION_PARAM)
            .map(|tag| u64::from_str_radix(tag, 16).map(VersionTag).map_err(|_| not_ours(VERSION_PARAM)))
            .transpose()?;
        let layer = match name {
            "auto" => {
                return Ok(RequestedVariant::Auto(AutoParams {
                    start: number(START_PARAM, param(START_PARAM), 0.0..=1e6)?.unwrap_or(0.0),
                    most_kbps: number(MOST_PARAM, param(MOST_PARAM), 50..=1_000_000)?,
                    segment: number(SEGMENT_PARAM, param(SEGMENT_PARAM), 16..=4320)?,
                }));
            }
            "summary" => return Ok(RequestedVariant::View(View::Summary)),
            "thumbnails" => return Ok(RequestedVariant::View(View::Thumbnails)),
            "watch" => return Ok(RequestedVariant::View(View::Watch)),
            "frame" => {
                let place = number(FRAME_PARAM, param(FRAME_PARAM), 0..=1_000_000)?.unwrap_or(0);
                return Ok(RequestedVariant::View(View::Frame(place, tag)));
            }
            _ => name.parse().map_err(|_| {
                RequestError::Param(
                    "vedge",
                    format!(
                        "`{name}` is not one of org, mid, base, auto, summary, thumbnails, frame and watch"
                    ),
                )
            })?,
        };
        Ok(match (param(PART_PARAM).filter(|_| layer != Layer::Org), tag) {
            (Some(part), _) => RequestedVariant::Part(
                layer,
                SegmentRequest::read(settings, resource, part).ok_or_else(|| not_ours(PART_PARAM))?.into(),
            ),
            (None, Some(tag)) => RequestedVariant::Versioned(layer, tag),
            (None, None) => RequestedVariant::Layer(layer),
        })
    }
}
