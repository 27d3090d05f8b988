//! Seeing a video before fetching it: its summary, key frames, thumbnail track and page.

mod obtain;
mod render;

use std::sync::{Arc, LazyLock};

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};
use xxhash_rust::xxh3::xxh3_64;

pub use obtain::Summaries;

use super::Edge;
use super::ask::RequestContext;
use super::choose::Representation;
use super::find::{CachedResponse, LookupResult, Recency};
use super::send::{gone, layer_fields};
use super::wish::{RequestedVariant, View};
use crate::http::page::Page;
use crate::http::range::{self, Wanted};
use crate::http::{Response, headers, text_response};
use crate::policy::Layer;
use crate::system::run_blocking;
use crate::upstream::{OriginError, RateLimits};
use obtain::{NoSummary, ParsedSummary};

static WATCH: LazyLock<Page> = LazyLock::new(|| {
    Page::new(include_str!("watch.html"), include_str!("watch.css"), include_str!("watch.js"))
});

impl Edge {
    pub(super) async fn serve_view(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        view: View,
        recency: Recency,
    ) -> Result<Response, OriginError> {
        // The first byte stands for the video, whose freshness and access rules are the view's.
        let mut inner = ctx.about(ctx.resource.clone(), Wanted::Span(0, 1), RateLimits::default());
        Arc::get_mut(&mut inner).into_iter().for_each(|inner| inner.variant = RequestedVariant::View(view));
        let found = match self.find(&inner, recency).await? {
            LookupResult::Bin(found) if found.head.status == StatusCode::OK => found,
            LookupResult::Bin(refusal) => return self.send(ctx, &refusal, Representation::Original).await,
            LookupResult::Response(refusal) if !refusal.status().is_success() => return Ok(refusal),
            LookupResult::Response(_) if view == View::Watch => return Ok(WATCH.answer(&ctx.request)),
            LookupResult::Response(_) => {
                return Ok(NoSummary::Never("the origin, or a rule, does not let it be stored".to_owned())
                    .response());
            }
        };
        let mut response = match view {
            View::Watch => WATCH.answer(&ctx.request),
            _ => match self.summary_of(ctx, &found.bin).await {
                Ok(read) => return self.send_view(ctx, &found, view, read).await,
                Err(absence) => absence.response(),
            },
        };
        response.headers_mut().extend(headers::select(&found.fields(ctx), headers::is_cors));
        found.cache_status.stamp_original(response.headers_mut());
        Ok(response)
    }

    async fn send_view(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        view: View,
        read: Arc<ParsedSummary>,
    ) -> Result<Response, OriginError> {
        let typed = |media_type, hash: u64| {
            let mut fields: HeaderMap = layer_fields(ctx, found, Layer::Org, None);
            fields.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
            fields.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            fields.insert(header::ETAG, headers::value(format!("\"{hash:016x}\"")));
            fields
        };
        if let View::Frame(place, tag) = view {
            return match read.jpeg(place).zip(read.blob.upgrade()) {
                _ if tag.is_some_and(|tag| tag != read.tag) => Ok(gone()),
                Some((span, blob)) => {
                    self.send_blob(ctx, found, &blob, span, typed("image/jpeg", read.tag.0)).await
                }
                None => Ok(text_response(StatusCode::NOT_FOUND, "the video has no such key frame")),
            };
        }
        if view == View::Summary && ctx.is_get() {
            self.visit(ctx, found.bin.id, |assigned| assigned);
        }
        let (rendered_for, len) = (ctx.clone(), found.bin.len());
        let (media_type, text) = run_blocking(move || render::text(&rendered_for, view, &read, len)).await;
        let mut fields = typed(media_type, xxh3_64(text.as_bytes()));
        fields.append(header::VARY, HeaderValue::from_static("Accept"));
        found.cache_status.stamp_original(&mut fields);
        Ok(range::answer_bytes(&ctx.request, fields, &text.into()))
    }
}
