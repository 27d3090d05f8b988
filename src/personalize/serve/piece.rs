//! A piece of a library's file, with its times moved to its place in a programme.
//!
//! The URL says all that is needed, so a playback outlives a restart. The bytes come by the way
//! that any range does, and under the same access rules.

use std::sync::Arc;

use http::{Method, Request, StatusCode, header};

use super::claims::Claims;
use crate::http::range::{self, Wanted};
use crate::http::{Response, headers};
use crate::library::LARGEST_PIECE;
use crate::media::mpegts::delay;
use crate::personalize::SHARE_OF_A_DELIVERY;
use crate::policy::Layer;
use crate::request::{NARROWING, RedirectedBy, RequestContext, RequestError, RequestedVariant, param};
use crate::upstream::OriginError;

pub const PIECE_PARAM: &str = "vedge_piece";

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
        format!("{PIECE_PARAM}={start}-{len}-{delay}-{number}")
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

    /// Also returns the request for the piece's range of its file.
    pub fn of(request: &Request<()>) -> Result<(Placement, Request<()>), RequestError> {
        let placement = param(request, PIECE_PARAM).and_then(Placement::read);
        let placement = placement
            .ok_or_else(|| RequestError::Param(PIECE_PARAM, "this node did not write it".to_owned()))?;
        let mut for_span = request.clone();
        let wanted = Wanted::Span(placement.start, placement.start + u64::from(placement.len));
        *for_span.method_mut() = Method::GET;
        headers::remove(for_span.headers_mut(), NARROWING);
        for_span.headers_mut().extend(wanted.header().map(|range| (header::RANGE, range)));
        Ok((placement, for_span))
    }

    /// Makes that request one for the original, from this node. Another node would be asked for the whole file.
    pub fn narrow(mut ctx: RequestContext) -> RequestContext {
        ctx.viewer.weight *= SHARE_OF_A_DELIVERY;
        RequestContext {
            variant: RequestedVariant::Layer(Layer::Org),
            redirected_by: Some(RedirectedBy::Master),
            ..ctx
        }
    }

    /// Makes the piece from the response to that request.
    pub async fn place(
        &self,
        claims: &Claims,
        ctx: &Arc<RequestContext>,
        request: &Request<()>,
        response: Response,
    ) -> Result<Response, OriginError> {
        let (mut head, body) = response.into_parts();
        let span = self.start..self.start + u64::from(self.len);
        let (body, file_len) = match head.status {
            StatusCode::PARTIAL_CONTENT => (body, range::content_range(&head.headers).map(|(_, len)| len)),
            // From an origin that has no ranges, while nothing can be stored.
            StatusCode::OK => (body.cut(span.clone()), headers::content_length(&head.headers)),
            _ => return Ok(Response::from_parts(head, body)),
        };
        let bytes =
            body.gather(self.len as usize).await?.ok().filter(|bytes| bytes.len() == self.len as usize);
        let mut bytes = Vec::from(bytes.ok_or(OriginError::Changed)?);
        delay(&mut bytes, self.delay, self.number);
        claims.spare_layers(ctx.resource.id);
        if request.method() == Method::GET {
            claims.deliver_piece(ctx, file_len == Some(span.end));
        }
        headers::remove(&mut head.headers, headers::OF_THE_BYTES.into_iter().chain(["content-range"]));
        Ok(range::answer_bytes(request, head.headers, &bytes.into()))
    }
}
