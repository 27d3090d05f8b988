//! What the `vedge` parameters of a URL ask for.

use super::Resource;
use super::ask::Refusal;
use super::streams::Part;
use crate::config::Settings;
use crate::policy::Layer;
use crate::store::Pin;

pub const PIN_PARAM: &str = "vedge_v";
pub const PART_PARAM: &str = "vedge_part";
pub const FRAME_PARAM: &str = "vedge_n";

#[derive(Clone, Debug)]
pub enum Wish {
    Plain,
    Layer(Layer),
    Pinned(Layer, Pin),
    /// A layer of an HLS segment.
    Part(Layer, Box<Part>),
    View(View),
}

/// Something about a video, and not the video.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    Summary,
    /// A WebVTT track of the key frames.
    Thumbnails,
    /// A key frame by its place. With a pin, only that of the summary which gave it.
    Frame(usize, Option<Pin>),
    Watch,
}

impl Wish {
    pub fn read<'a>(
        param: impl Fn(&str) -> Option<&'a str>,
        settings: &Settings,
        resource: &Resource,
    ) -> Result<Wish, Refusal> {
        let Some(name) = param("vedge") else { return Ok(Wish::Plain) };
        let not_ours = |name| Refusal::Param(name, "this node did not write it".to_owned());
        let pin = param(PIN_PARAM)
            .map(|pin| u64::from_str_radix(pin, 16).map(Pin).map_err(|_| not_ours(PIN_PARAM)))
            .transpose()?;
        let layer = match name {
            "summary" => return Ok(Wish::View(View::Summary)),
            "thumbnails" => return Ok(Wish::View(View::Thumbnails)),
            "watch" => return Ok(Wish::View(View::Watch)),
            "frame" => {
                let place = param(FRAME_PARAM).map_or(Ok(0), str::parse);
                let place =
                    place.map_err(|_| Refusal::Param(FRAME_PARAM, "use a number from 0".to_owned()))?;
                return Ok(Wish::View(View::Frame(place, pin)));
            }
            _ => name.parse().map_err(|_| {
                Refusal::Param(
                    "vedge",
                    format!("`{name}` is not one of org, mid, base, summary, thumbnails, frame and watch"),
                )
            })?,
        };
        Ok(match (param(PART_PARAM).filter(|_| layer != Layer::Org), pin) {
            (Some(part), _) => Wish::Part(
                layer,
                Part::read(settings, resource, part).ok_or_else(|| not_ours(PART_PARAM))?.into(),
            ),
            (None, Some(pin)) => Wish::Pinned(layer, pin),
            (None, None) => Wish::Layer(layer),
        })
    }
}
