//! The bytes in which a playlist goes out, made once and shared by all its viewers.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, StatusCode};
use tokio::sync::Mutex;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::source::PlaylistSource;
use crate::http::{Body, Response, headers, range};
use crate::policy::Layer;
use crate::request::{RequestContext, TOKEN_NAME, split_query};
use crate::system::run_blocking;

/// A playlist is seldom reached by more names, or in more layers, at one time.
const MAX_RENDERINGS: usize = 4;
/// So many links are given their viewer's token at a time.
const LINKS_PER_CHUNK: usize = 128;

/// All on which a rendering depends, besides the playlist.
#[derive(PartialEq)]
pub struct RenderingKey {
    /// The scheme, the host and the folder, as the viewer sees them.
    place: String,
    is_proxied: bool,
    has_token: bool,
    layer: Option<Layer>,
    is_untouched: bool,
    /// Which renditions are listed, unless all are, and whether that is for an outage.
    pub trimmed: Option<(Vec<bool>, bool)>,
}

#[derive(Default)]
pub struct Renderings(Mutex<Vec<(RenderingKey, Arc<Rendering>)>>);

pub struct Rendering {
    /// Without the viewer's token.
    bytes: Bytes,
    /// Where in them that goes.
    token_at: Vec<usize>,
    hash: u64,
    pub is_rewritten: bool,
}

impl RenderingKey {
    /// `layer` is that of the segments that it names.
    pub fn new(ctx: &RequestContext, layer: Option<Layer>, is_untouched: bool) -> RenderingKey {
        let path = split_query(ctx.sent_target()).0;
        let place = [ctx.scheme(), ctx.authority(), &path[..path.rfind('/').unwrap_or(0)]].join(" ");
        RenderingKey {
            place,
            is_proxied: ctx.is_proxied(),
            has_token: ctx.token_param().is_some(),
            layer,
            is_untouched,
            trimmed: None,
        }
    }
}

impl Renderings {
    /// One without a key is not kept.
    pub async fn get_or_make(
        &self,
        key: Option<RenderingKey>,
        make: impl FnOnce() -> Rendering + Send + 'static,
    ) -> Arc<Rendering> {
        let mut made = self.0.lock().await;
        if let Some((_, rendering)) = made.iter().find(|(known, _)| Some(known) == key.as_ref()) {
            return rendering.clone();
        }
        let rendering = Arc::new(run_blocking(make).await);
        if let Some(key) = key {
            made.truncate(MAX_RENDERINGS - 1);
            made.insert(0, (key, rendering.clone()));
        }
        rendering
    }
}

impl Rendering {
    /// `rewrite` gives `None` for a text that stays as it is.
    pub fn new(
        ctx: &RequestContext,
        source: &PlaylistSource,
        rewrite: impl FnOnce(&str) -> Option<String>,
    ) -> Rendering {
        let rewritten = source
            .text()
            .and_then(|text| Some((rewrite(&text.chars).filter(|new| *new != text.chars)?, text)));
        let Some((rewritten, text)) = rewritten else {
            let bytes = source.bytes.clone();
            return Rendering { hash: xxh3_64(&bytes), bytes, token_at: Vec::new(), is_rewritten: false };
        };
        let (mut bytes, mut token_at) = (Vec::with_capacity(rewritten.len()), Vec::new());
        match ctx.token_param() {
            None => bytes = text.encode(rewritten),
            Some(token) => {
                let name = format!("{TOKEN_NAME}=");
                for (place, part) in rewritten.split(&format!("{name}{token}")).enumerate() {
                    if place > 0 {
                        bytes.extend(name.as_bytes());
                        token_at.push(bytes.len());
                    }
                    bytes.extend(text.encode(part.to_owned()));
                }
            }
        }
        bytes.shrink_to_fit();
        Rendering { hash: xxh3_64(&bytes), bytes: bytes.into(), token_at, is_rewritten: true }
    }

    pub fn etag(&self, ctx: &RequestContext) -> HeaderValue {
        let hash =
            ctx.token_param().map_or(self.hash, |token| xxh3_64_with_seed(token.as_bytes(), self.hash));
        headers::value(format!("\"{hash:016x}\""))
    }

    pub fn answer(self: Arc<Self>, ctx: &RequestContext, fields: http::HeaderMap) -> Response {
        let Some(token) = ctx.token_param().filter(|_| !self.token_at.is_empty()) else {
            return range::answer_bytes(&ctx.request, fields, &self.bytes);
        };
        let len = self.bytes.len() + token.len() * self.token_at.len();
        let read = |span: Range<u64>| {
            let (rendering, token) = (self.clone(), token.to_owned());
            let firsts = stream::iter((0..=self.token_at.len()).step_by(LINKS_PER_CHUNK));
            Body::stream(firsts.map(move |first| Ok(rendering.chunk(first, &token)))).cut(span)
        };
        range::answer(&ctx.request, StatusCode::OK, fields, len as u64, read)
    }

    /// The bytes up to each of the next places for the token, from the one at `first` on, with the token.
    fn chunk(&self, first: usize, token: &str) -> Bytes {
        let (mut chunk, mut start) =
            (Vec::new(), first.checked_sub(1).map_or(0, |before| self.token_at[before]));
        for place in (first..=self.token_at.len()).take(LINKS_PER_CHUNK) {
            let (end, token) = self.token_at.get(place).map_or((self.bytes.len(), ""), |&end| (end, token));
            chunk.extend(&self.bytes[std::mem::replace(&mut start, end)..end]);
            chunk.extend(token.as_bytes());
        }
        chunk.into()
    }
}
