//! A piece of a library's file, with its times moved to its place in a programme.
//!
//! The URL says all that is needed, so a playback outlives a restart. The bytes come by the way
//! that any range does, and under the same access rules.

use std::sync::Arc;

use http::{Method, Request, StatusCode, header};

use crate::edge::Edge;
use crate::edge::ask::{self, RedirectedBy, RequestContext, RequestError};
use crate::edge::wish::RequestedVariant;
use crate::http::listener::Client;
use crate::http::range::{self, Wanted};
use crate::http::{Response, headers, text_response};
use crate::library::LARGEST_PIECE;
use crate::media::cut;
use crate::personalize::SHARE_OF_A_DELIVERY;
use crate::policy::Layer;
use crate::upstream::OriginError;

pub const PARAM: &str = "vedge_piece";

pub struct Placement {
    /// Its bytes in the file.
    pub start: u64,
    pub len: u32,
    /// The milliseconds of programme before the file, and the pieces before this one.
    pub delay: u32,
    pub number: u32,
}

impl Placement {
    pub fn param(&self) -> String {
        let Placement { start, len, delay, number } = self;
        format!("{PARAM}={start}-{len}-{delay}-{number}")
    }

    fn read(text: &str) -> Option<Placement> {
        let [start, len, delay, number] = Vec::from_iter(text.split('-')).try_into().ok()?;
        let (start, len) = (start.parse().ok().filter(|start| *start < 1 << 48)?, len.parse().ok()?);
        (1..=LARGEST_PIECE).contains(&len).then_some(Placement {
            start,
            len,
            delay: delay.parse().ok()?,
            number: number.parse().ok()?,
        })
    }
}

impl Edge {
    pub(super) async fn serve_piece(self: &Arc<Self>, request: Request<()>, client: Client) -> Response {
        let Some(placement) = ask::param(&request, PARAM).and_then(Placement::read) else {
            return self.refuse(&RequestError::Param(PARAM, "this node did not write it".to_owned()));
        };
        let mut for_span = request.clone();
        let wanted = Wanted::Span(placement.start, placement.start + u64::from(placement.len));
        *for_span.method_mut() = Method::GET;
        headers::remove(for_span.headers_mut(), ask::NARROWING);
        for_span.headers_mut().extend(wanted.header().map(|range| (header::RANGE, range)));
        let mut ctx = match RequestContext::new(for_span, client, self) {
            // No other node is to be named, since it would be asked for the whole file.
            Ok(ctx) => RequestContext {
                variant: RequestedVariant::Layer(Layer::Org),
                redirected_by: Some(RedirectedBy::Master),
                ..ctx
            },
            Err(refusal) => return self.refuse(&refusal),
        };
        ctx.viewer.weight *= SHARE_OF_A_DELIVERY;
        let ctx = Arc::new(ctx);
        let response = self
            .place(&ctx, &request, &placement)
            .await
            .unwrap_or_else(|error| text_response(error.status(), error));
        self.count(&ctx, response)
    }

    async fn place(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        request: &Request<()>,
        placement: &Placement,
    ) -> Result<Response, OriginError> {
        let (mut head, body) = self.serve(ctx).await?.into_parts();
        let span = placement.start..placement.start + u64::from(placement.len);
        let (body, file_len) = match head.status {
            StatusCode::PARTIAL_CONTENT => (body, range::content_range(&head.headers).map(|(_, len)| len)),
            // From an origin that has no ranges, while nothing can be stored.
            StatusCode::OK => (body.cut(span.clone()), headers::content_length(&head.headers)),
            _ => return Ok(Response::from_parts(head, body)),
        };
        let bytes = body
            .gather(placement.len as usize)
            .await?
            .ok()
            .filter(|bytes| bytes.len() == placement.len as usize);
        let mut bytes = Vec::from(bytes.ok_or(OriginError::Changed)?);
        cut::delay(&mut bytes, placement.delay, placement.number);
        self.spare_layers(ctx.resource.id);
        if request.method() == Method::GET {
            self.deliver_piece(ctx, file_len == Some(span.end));
        }
        headers::remove(&mut head.headers, headers::OF_THE_BYTES.into_iter().chain(["content-range"]));
        Ok(range::answer_bytes(request, head.headers, &bytes.into()))
    }
}
