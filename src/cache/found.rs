//! What a lookup finds, and how recent that must be.

use std::sync::Arc;
use std::time::Duration;

use http::header::{self, HeaderValue};
use http::{HeaderMap, StatusCode};

use super::fill::{FillError, JoinedFetch, Spool};
use super::grants::ViewerHeaders;
use super::heads::concerning;
use super::response::fields;
use super::status::CacheStatus;
use super::visibility::is_fresh;
use crate::http::{Head, Kind, Response, headers};
use crate::policy::Layer;
use crate::request::RequestContext;
use crate::store::{Bin, Container, RenditionInfo, Store};
use crate::upstream::{OriginError, OriginRequest};

/// How recent an answer must be, beyond what its headers say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recency {
    Usual,
    /// A live playlist: nothing older than this, even if the origin fails.
    Within(Duration),
    /// What is stored will not do.
    Refetch,
}

#[derive(Clone)]
pub struct CachedResponse {
    pub bin: Arc<Bin>,
    pub head: Arc<Head>,
    pub cache_status: CacheStatus,
    pub viewer_headers: Option<Box<ViewerHeaders>>,
    /// The fetch that brought the head, which runs on only while somebody holds it.
    pub fetch: Option<JoinedFetch>,
}

impl CachedResponse {
    pub fn new(bin: Arc<Bin>, cache_status: CacheStatus) -> CachedResponse {
        CachedResponse { head: bin.head(), bin, cache_status, viewer_headers: None, fetch: None }
    }

    pub fn fields(&self, ctx: &RequestContext) -> HeaderMap {
        fields(ctx, &self.head, self.viewer_headers.as_deref(), self.cache_status)
    }

    /// The same for one of its layers.
    pub fn layer_fields(
        &self,
        ctx: &RequestContext,
        layer: Layer,
        rendition: Option<RenditionInfo>,
    ) -> HeaderMap {
        let mut fields = self.fields(ctx);
        headers::remove(&mut fields, headers::OF_THE_BYTES);
        if let Some(rendition) = rendition {
            let media_type =
                if rendition.container == Container::TsSegment { "video/mp2t" } else { "video/mp4" };
            fields.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
            fields.insert(header::ETAG, headers::value(format!("\"{layer}-{}\"", rendition.tag)));
        }
        fields
    }

    pub fn may_transform(&self, ctx: &RequestContext) -> bool {
        !ctx.directives.no_transform && !self.head.directives.no_transform
    }
}

pub enum LookupResult {
    Bin(CachedResponse),
    /// There is no bin, and this is the viewer's answer.
    Response(Response),
}

impl LookupResult {
    /// `None` for anything but the resource itself, such as an error page.
    pub fn kind(&self, ctx: &RequestContext) -> Option<Kind> {
        match self {
            LookupResult::Bin(found) => (found.head.status == StatusCode::OK).then(|| found.bin.kind()),
            LookupResult::Response(response) => (response.status() == StatusCode::OK).then(|| {
                response
                    .extensions()
                    .get()
                    .copied()
                    .unwrap_or_else(|| Kind::of(ctx.resource.path(), response.headers()))
            }),
        }
    }

    /// Returns the bin, or an error if the response was not a stored 200.
    pub fn stored(self) -> Result<CachedResponse, FillError> {
        let status = match self {
            LookupResult::Bin(found) if found.head.status == StatusCode::OK => return Ok(found),
            LookupResult::Bin(found) => found.head.status,
            LookupResult::Response(response) => response.status(),
        };
        Err(if status.is_success() { FillError::Unstorable } else { OriginError::Status(status).into() })
    }
}

/// A stored or in-flight response that has yet to be let through to the viewer.
#[derive(Clone)]
pub enum Candidate {
    Bin(CachedResponse),
    Spool(Arc<Spool>, CacheStatus),
}

impl Candidate {
    pub fn head(&self) -> &Head {
        match self {
            Candidate::Bin(found) => &found.head,
            Candidate::Spool(spool, _) => &spool.head,
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Candidate::Bin(found) => found.bin.kind(),
            Candidate::Spool(spool, _) => spool.kind,
        }
    }

    pub fn bin(&self) -> Option<&Arc<Bin>> {
        if let Candidate::Bin(found) = self { Some(&found.bin) } else { None }
    }

    /// Makes `request` one about these bytes.
    pub fn concern(&self, store: &Store, request: OriginRequest) -> OriginRequest {
        match self.bin() {
            Some(bin) => concerning(store, request, bin),
            None => request.concerning(self.head()),
        }
    }

    pub fn stale_unless_fresh(self, ctx: &RequestContext) -> Candidate {
        match self {
            Candidate::Bin(found) if !is_fresh(ctx, &found.head) => {
                Candidate::Bin(CachedResponse { cache_status: CacheStatus::Stale, ..found })
            }
            other => other,
        }
    }
}
