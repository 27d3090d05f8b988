//! The routes: `?vedge=summary`, `thumbnails`, `frame` and `watch`.

use std::sync::{Arc, LazyLock};

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};
use xxhash_rust::xxh3::xxh3_64;

use super::render::text_of;
use super::summaries::{NoSummary, ParsedSummary, Summaries};
use crate::cache::{Cache, CachedResponse, LookupResult, Playbacks, Recency, gone};
use crate::http::page::Page;
use crate::http::{Response, headers, range, text_response};
use crate::policy::Layer;
use crate::request::{RequestContext, View};
use crate::system::run_blocking;
use crate::upstream::OriginError;

static WATCH: LazyLock<Page> = LazyLock::new(|| {
    Page::new(include_str!("watch.html"), include_str!("watch.css"), include_str!("watch.js"))
});

pub struct Views {
    pub cache: Arc<Cache>,
    pub playbacks: Arc<Playbacks>,
    pub summaries: Arc<Summaries>,
}

impl Views {
    pub async fn serve_view(
        &self,
        ctx: &Arc<RequestContext>,
        view: View,
        recency: Recency,
    ) -> Result<Response, OriginError> {
        let found = match self.cache.find_source(ctx, recency).await? {
            LookupResult::Bin(found) if found.head.status == StatusCode::OK => found,
            LookupResult::Bin(refusal) => return self.cache.send_original(ctx, &refusal).await,
            LookupResult::Response(refusal) if !refusal.status().is_success() => return Ok(refusal),
            LookupResult::Response(_) if view == View::Watch => return Ok(WATCH.answer(&ctx.request)),
            LookupResult::Response(_) => {
                return Ok(NoSummary::Never("the origin, or a rule, does not let it be stored".to_owned())
                    .response());
            }
        };
        let mut response = match view {
            View::Watch => WATCH.answer(&ctx.request),
            _ => match self.summaries.summary_of(ctx, &found.bin).await {
                Ok(read) => return self.send_view(ctx, &found, view, read).await,
                Err(absence) => absence.response(),
            },
        };
        response.headers_mut().extend(headers::select(&found.fields(ctx), headers::is_cors));
        found.cache_status.stamp_original(response.headers_mut());
        Ok(response)
    }

    async fn send_view(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        view: View,
        read: Arc<ParsedSummary>,
    ) -> Result<Response, OriginError> {
        let typed = |media_type, hash: u64| {
            let mut fields: HeaderMap = found.layer_fields(ctx, Layer::Org, None);
            fields.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
            fields.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            fields.insert(header::ETAG, headers::value(format!("\"{hash:016x}\"")));
            fields
        };
        if let View::Frame(place, tag) = view {
            return match read.jpeg(place).zip(read.blob.upgrade()) {
                _ if tag.is_some_and(|tag| tag != read.tag) => Ok(gone()),
                Some((span, blob)) => {
                    self.cache.send_blob(ctx, found, &blob, span, typed("image/jpeg", read.tag.0)).await
                }
                None => Ok(text_response(StatusCode::NOT_FOUND, "the video has no such key frame")),
            };
        }
        if view == View::Summary && ctx.is_get() {
            self.playbacks.visit_file(ctx, &found.bin, |assigned| assigned);
        }
        let (rendered_for, len) = (ctx.clone(), found.bin.len());
        let (media_type, text) = run_blocking(move || text_of(&rendered_for, view, &read, len)).await;
        let mut fields = typed(media_type, xxh3_64(text.as_bytes()));
        fields.append(header::VARY, HeaderValue::from_static("Accept"));
        found.cache_status.stamp_original(&mut fields);
        Ok(range::answer_bytes(&ctx.request, fields, &text.into()))
    }
}
