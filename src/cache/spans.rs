//! Which bytes to ask a source for.

use std::ops::Range;
use std::time::Duration;

use crate::http::identity::{SMALL_BODY, TINY_BODY};
use crate::http::range::Wanted;
use crate::policy::Layer;
use crate::request::{RequestContext, RequestedVariant};
use crate::store::SLICE;
use crate::upstream::{MAX_LEN, Upstream};

/// What no viewer reads is fetched in spans that double from the first size to the second.
pub const REACH: Range<u64> = 8 * SLICE..64 * SLICE;

/// Bytes that lie further than this beyond any transfer are worth a range, even if the last one was ignored.
pub const FAR: u64 = 4 * SLICE;

/// Whether a viewer's range is kept to one request even under a rate limit, since a signature or a session may expire
/// before a second.
pub fn is_one_transfer(upstream: &Upstream, ctx: &RequestContext) -> bool {
    let may_expire = ctx.resource.target().contains('?') || !ctx.is_anonymous();
    !ctx.internal && (may_expire || upstream.health.quirks(&ctx.resource.route).needs_one_transfer)
}

/// How much of a long range its first request asks for. A viewer's asks for all, as it would with no cache: a second
/// might be refused, or reach another server. It is read only as fast as they watch.
pub fn first_reach(ctx: &RequestContext) -> u64 {
    if ctx.internal { REACH.start } else { MAX_LEN }
}

/// How many bytes that a request has not asked for may come with those that it has: what takes the link
/// too short a time for a viewer to notice.
pub fn slack(upstream: &Upstream, ctx: &RequestContext) -> u64 {
    const UNNOTICED: Duration = Duration::from_millis(40);
    if ctx.priority.is_background() {
        SLICE
    } else {
        upstream.uplink.bytes_in(&ctx.resource.route, UNNOTICED)
    }
}

/// Moves each end of `span` out to that of its slice, if that is within `slack`.
pub fn rounded(span: Range<u64>, slack: u64) -> Range<u64> {
    let near = |exact: u64, round: u64| if exact.abs_diff(round) <= slack { round } else { exact };
    near(span.start, span.start / SLICE * SLICE)..near(span.end, span.end.next_multiple_of(SLICE))
}

/// What to ask for first, when the length is not yet known.
pub fn span_to_fetch(ctx: &RequestContext, slack: u64, reach: u64) -> Wanted {
    // For a layer the range is one in that, and making it takes all of the original.
    let is_of_original = matches!(
        ctx.variant,
        RequestedVariant::Layer(Layer::Org)
            | RequestedVariant::Plain
            | RequestedVariant::View(_)
            | RequestedVariant::Auto(_)
    );
    match ctx.wanted {
        _ if ctx.resource.kind.is_playlist() || !is_of_original => Wanted::Whole,
        Wanted::Whole => Wanted::Whole,
        Wanted::Span(start, end) => {
            // The first bytes are the sample by which a viewer with credentials is later known to get the same file.
            let sample = if ctx.is_anonymous() { TINY_BODY } else { SMALL_BODY };
            let start = if start < sample { 0 } else { start.min(MAX_LEN) };
            let span = rounded(start..end.max(sample).min(start / SLICE * SLICE + reach), slack);
            Wanted::Span(span.start, if span.end < MAX_LEN { span.end } else { u64::MAX })
        }
        Wanted::Last(count) => Wanted::Last(count.min(MAX_LEN) + if slack >= SLICE { SLICE } else { 0 }),
    }
}
