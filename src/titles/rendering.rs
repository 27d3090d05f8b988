//! The bytes in which a playlist goes out, made once and shared by all its viewers.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, StatusCode};
use tokio::sync::Mutex;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::links;
use super::manifest::Manifest;
use super::steering::PlaylistPlan;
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
struct RenderingKey {
    /// The scheme, the host and the folder, as the viewer sees them.
    place: String,
    is_proxied: bool,
    has_token: bool,
    layer: Option<Layer>,
    is_untouched: bool,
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

/// `plan` is `None` for the origin's own bytes.
pub async fn render(
    ctx: &Arc<RequestContext>,
    stream: &Arc<Manifest>,
    plan: Option<PlaylistPlan>,
) -> Arc<Rendering> {
    let path = split_query(ctx.sent_target()).0;
    let key = RenderingKey {
        place: [ctx.scheme(), ctx.authority(), &path[..path.rfind('/').unwrap_or(0)]].join(" "),
        is_proxied: ctx.is_proxied(),
        has_token: ctx.token_param().is_some(),
        layer: if let Some(PlaylistPlan::Segments(layer)) = plan { Some(layer) } else { None },
        is_untouched: plan.is_none(),
    };
    // A master playlist with one variant is short, and follows what is resident.
    let is_shared = !matches!(plan, Some(PlaylistPlan::Variant { .. }));
    let mut made = stream.renderings.0.lock().await;
    if let Some((_, rendering)) = made.iter().find(|(known, _)| is_shared && *known == key) {
        return rendering.clone();
    }
    let (viewer, playlist) = (ctx.clone(), stream.clone());
    let rendering = Arc::new(run_blocking(move || Rendering::new(&viewer, &playlist, plan)).await);
    if is_shared {
        made.truncate(MAX_RENDERINGS - 1);
        made.insert(0, (key, rendering.clone()));
    }
    rendering
}

impl Rendering {
    fn new(ctx: &RequestContext, stream: &Manifest, plan: Option<PlaylistPlan>) -> Rendering {
        let rewritten = plan.zip(stream.source.text()).and_then(|(plan, text)| {
            let rewritten = links::rewrite(ctx, stream, &text.chars, &plan);
            (rewritten != text.chars).then_some((rewritten, text))
        });
        let Some((rewritten, text)) = rewritten else {
            let bytes = stream.source.bytes.clone();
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
