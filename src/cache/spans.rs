//! Which bytes to ask a source for, and which a response carries.

use std::ops::Range;

use http::StatusCode;

use crate::http::headers;
use crate::http::range::{self, Wanted};
use crate::policy::Layer;
use crate::request::{RequestContext, RequestedVariant};
use crate::store::SLICE;
use crate::upstream::{OriginResponse, RateLimits};

/// An open-ended range is fetched in spans that double from the first size to the second. A
/// viewer who leaves then wastes little, and one who stays seldom waits for a round trip.
pub const REACH: Range<u64> = 8 * SLICE..64 * SLICE;

/// A length beyond this is taken for a lie. Each slice of a bin costs memory, fetched or not.
const MAX_LEN: u64 = 1 << 40;

/// The whole slices to ask for first, when the length is not yet known.
pub fn first_span(wanted: Wanted, rate_limits: &RateLimits) -> Wanted {
    match wanted {
        Wanted::Whole if rate_limits.is_limited() => Wanted::Span(0, SLICE),
        Wanted::Whole => Wanted::Whole,
        Wanted::Span(start, end) => {
            let start = start.min(MAX_LEN) / SLICE * SLICE;
            Wanted::Span(start, end.min(start + first_reach(rate_limits)).next_multiple_of(SLICE))
        }
        // Enough to take in the start of the slice in which the range begins.
        Wanted::Last(count) => Wanted::Last(count.min(MAX_LEN) + SLICE),
    }
}

/// A paced fetch asks for little at a time, or socket buffers would take it all in one burst.
pub fn first_reach(rate_limits: &RateLimits) -> u64 {
    if rate_limits.is_limited() { SLICE } else { REACH.start }
}

/// The span that a reply carries and the whole length, if it tells them.
pub fn carried(reply: &OriginResponse) -> Option<(Range<u64>, u64)> {
    let carried = match reply.status {
        StatusCode::PARTIAL_CONTENT => range::content_range(&reply.headers),
        StatusCode::NO_CONTENT => Some((0..0, 0)),
        _ => headers::content_length(&reply.headers).map(|len| (0..len, len)),
    };
    let agrees = |span: &Range<u64>| {
        headers::content_length(&reply.headers).is_none_or(|sent| sent == span.end - span.start)
    };
    carried.filter(|(span, len)| *len <= MAX_LEN && agrees(span))
}

/// Whole slices around what the viewer will read.
pub fn span_to_fetch(ctx: &RequestContext) -> Wanted {
    match &ctx.variant {
        _ if ctx.resource.kind.is_playlist() => Wanted::Whole,
        // The range is one in the layer, and making that takes all of the original.
        RequestedVariant::Layer(Layer::Org)
        | RequestedVariant::Plain
        | RequestedVariant::View(_)
        | RequestedVariant::Auto(_) => first_span(ctx.wanted, &ctx.rate_limits),
        _ => Wanted::Whole,
    }
}
