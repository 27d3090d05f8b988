//! Answering a request from a response of unknown length that is still arriving.

use std::sync::Arc;

use super::assignment::Assignment;
use super::fill::Spool;
use super::found::{CachedResponse, LookupResult};
use super::grants::ViewerHeaders;
use super::lookup::CacheLookup;
use super::passthrough::pass;
use super::response::fields;
use super::status::{CacheStatus, PassReason};
use crate::http::conditional;
use crate::http::range::{self, Wanted};
use crate::policy::Layer;
use crate::request::{RequestContext, RequestedVariant};
use crate::upstream::OriginError;

impl CacheLookup {
    pub async fn join_spool(
        &self,
        ctx: &RequestContext,
        spool: Arc<Spool>,
        cache_status: CacheStatus,
        viewer_headers: Option<Box<ViewerHeaders>>,
    ) -> Result<LookupResult, OriginError> {
        // A range needs the length, and a layer or a prefetch needs a bin, so those wait for the end.
        let streams = matches!(ctx.wanted, Wanted::Whole | Wanted::Span(0, u64::MAX))
            && matches!(ctx.variant, RequestedVariant::Plain | RequestedVariant::Layer(Layer::Org))
            && !ctx.internal
            && !spool.kind.is_playlist();
        if !streams {
            return match spool.stored(&ctx.priority).await? {
                Some(bin) => Ok(LookupResult::Bin(CachedResponse {
                    viewer_headers,
                    ..CachedResponse::new(bin, cache_status)
                })),
                None => pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::NoRoom))
                    .await
                    .map(LookupResult::Response),
            };
        }
        self.playbacks.visit(ctx, ctx.resource.id, |_| Some(Assignment::ORIGINAL));
        let (status, mut fields) =
            (spool.head.status, fields(ctx, &spool.head, viewer_headers.as_deref(), cache_status));
        cache_status.stamp_original(&mut fields);
        let verdict = conditional::verdict(ctx.request.headers(), &fields).filter(|_| status.is_success());
        Ok(LookupResult::Response(match verdict {
            Some(verdict) => range::bodiless(verdict, fields),
            None => range::assemble(status, fields, spool.body()),
        }))
    }
}
