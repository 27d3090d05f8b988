//! A segment, and the URL of one of its layers.
//!
//! That URL carries all that is needed to make the layer, so it outlives a restart and the playlist. It is
//! sealed, or a viewer could have a segment encoded against the wrong init segment, for everyone.

use std::ops::Range;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::resource::Resource;
use super::token;
use crate::config::Settings;
use crate::http::range::Wanted;
use crate::policy::{BinId, Layer};

/// A resource, or a span of one.
#[derive(Clone, Debug)]
pub struct MediaRange {
    pub resource: Resource,
    pub span: Option<Range<u64>>,
}

/// The name of a span among a resource's bins.
pub fn span_name(span: &Range<u64>) -> String {
    format!("#{}-{}", span.start, span.end)
}

impl MediaRange {
    /// A span must not be empty.
    pub fn new(resource: Resource, span: Option<Range<u64>>, is_growing: bool) -> MediaRange {
        match span {
            Some(span) if is_growing => MediaRange { resource: resource.with_window(span), span: None },
            span => MediaRange { resource, span },
        }
    }

    /// The bin that holds its layers and its demand. A span's original stays in its file's bin.
    pub fn id(&self) -> BinId {
        self.span.as_ref().map_or(self.resource.id, |span| self.resource.id.child(&span_name(span)))
    }

    pub fn wanted(&self) -> Wanted {
        self.span.as_ref().map_or(Wanted::Whole, |span| Wanted::Span(span.start, span.end))
    }
}

#[derive(Clone, Debug)]
pub struct MediaSegment {
    /// That of `media`.
    pub id: BinId,
    pub media: MediaRange,
    pub init: Option<Arc<MediaRange>>,
}

#[derive(Clone, Debug)]
pub struct SegmentRequest {
    pub segment: MediaSegment,
    /// The URL is that of the layer's init segment, which is cut from the segment's layer.
    pub init_only: bool,
}

/// A part in its URL: the span, the init segment's host, target and span, `init_only`, and whether the spans are
/// windows of growing files.
#[derive(Serialize, Deserialize)]
struct Sealed(
    Ends,
    Option<(String, String, Ends)>,
    bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")] bool,
);

type Ends = Option<(u64, u64)>;

fn ends(piece: &MediaRange) -> Ends {
    piece.span.as_ref().or(piece.resource.window.as_ref()).map(|span| (span.start, span.end))
}

fn purpose(resource: &Resource) -> String {
    let file = resource.window.as_ref().and_then(|_| resource.key.rsplit_once('#'));
    format!("vedge segment {}", file.map_or(resource.id, |(key, _)| BinId::of(key)))
}

/// The same for all keys that differ only in the digits between their first `before` and last `after` bytes.
fn template_purpose(key: &str, before: usize, after: usize) -> Option<String> {
    let (start, rest) = key.split_at_checked(before)?;
    let (number, end) = rest.split_at_checked(rest.len().checked_sub(after)?)?;
    number.bytes().all(|byte| byte.is_ascii_digit()).then(|| format!("vedge template {start}#{end}"))
}

impl SegmentRequest {
    /// The parameters that ask for `layer` of `segment`.
    pub fn params(
        settings: &Settings,
        segment: &MediaSegment,
        layer: Layer,
        init_only: bool,
    ) -> Option<String> {
        let sealed = SegmentRequest::seal(settings, segment, init_only, &purpose(&segment.media.resource))?;
        Some(format!("vedge={layer}&{PART_PARAM}={sealed}"))
    }

    /// The parameters that ask for `layer` of any of the `segments` of one DASH template.
    pub fn template_params(settings: &Settings, segments: &[MediaSegment], layer: Layer) -> Option<String> {
        let (first, keys) =
            (segments.first()?, segments.iter().map(|each| each.media.resource.key.as_bytes()));
        let key = &first.media.resource.key;
        let common = |other: &[u8]| key.bytes().zip(other).take_while(|(a, b)| a == *b).count();
        let before = keys.clone().map(common).min()?;
        let common = |other: &[u8]| {
            key.bytes()
                .skip(before)
                .rev()
                .zip(other[before..].iter().rev())
                .take_while(|(a, b)| a == *b)
                .count()
        };
        let after = keys.map(common).min()?;
        let purposes = segments.iter().map(|each| template_purpose(&each.media.resource.key, before, after));
        let sealed = SegmentRequest::seal(settings, first, false, &purposes.reduce(Option::and)??)?;
        Some(format!("vedge={layer}&{PART_PARAM}={before}~{after}~{sealed}"))
    }

    fn seal(settings: &Settings, segment: &MediaSegment, init_only: bool, purpose: &str) -> Option<String> {
        let init = segment
            .init
            .as_ref()
            .map(|init| (init.resource.route.host.clone(), init.resource.target().to_owned(), ends(init)));
        let is_growing = segment.media.resource.window.is_some();
        let text = BASE64_URL_SAFE_NO_PAD
            .encode(serde_json::to_vec(&Sealed(ends(&segment.media), init, init_only, is_growing)).ok()?);
        // Some players take what follows the last dot of a URL for the file's type.
        Some(token::seal(&settings.token_key()?, purpose, &text).replace('.', "~"))
    }

    pub fn read(settings: &Settings, resource: &Resource, param: &str) -> Option<SegmentRequest> {
        let param = param.replace("%7E", "~").replace('~', ".");
        let (purpose, sealed) = match param.splitn(3, '.').collect::<Vec<_>>()[..] {
            [before, after, sealed] if before.starts_with(|c: char| c.is_ascii_digit()) => {
                (template_purpose(&resource.key, before.parse().ok()?, after.parse().ok()?)?, sealed)
            }
            _ => (purpose(resource), param.as_str()),
        };
        let text = token::unseal(&settings.token_key()?, &purpose, sealed)?;
        let Sealed(span, init, init_only, is_growing) =
            serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok()?;
        let piece =
            |resource, span: Ends| MediaRange::new(resource, span.map(|(start, end)| start..end), is_growing);
        let init = match init {
            Some((host, target, span)) => {
                Some(Arc::new(piece(Resource::at_edge(settings, &host, &target).ok()?, span)))
            }
            None => None,
        };
        let media = piece(resource.clone(), span);
        Some(SegmentRequest { segment: MediaSegment { id: media.id(), media, init }, init_only })
    }
}

pub const PART_PARAM: &str = "vedge_part";
