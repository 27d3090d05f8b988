//! Making a stored head from an origin's response, and identifying its bytes.

use std::sync::Arc;

use bytes::Bytes;
use http::{StatusCode, header};
use url::Position;

use super::admission::admit;
use crate::http::identity::{Identity, Sample};
use crate::http::{Audience, Head, Kind, Provenance, Unstorable, Version, headers, vary};
use crate::policy::BinId;
use crate::request::RequestContext;
use crate::store::{Bin, Store};
use crate::system::clock::Time;
use crate::system::spawn;
use crate::upstream::{ExpectedFile, OriginError, OriginRequest, OriginResponse};

/// A stored response remembers so many clients besides its own.
const MAX_VARIANTS: usize = 32;

/// The head that a reply makes, or for a 304, that it makes of the `stored` one. It has no audience yet.
pub fn head_of(ctx: &RequestContext, reply: &OriginResponse, kind: Kind, stored: Option<&Head>) -> Head {
    let received = Time::now();
    let provenance = Provenance {
        requested: reply.requested,
        received,
        first_received: Some(received),
        other_variants: Vec::new(),
        sets_cookie: !ctx.settings.ignore_set_cookie && headers::sets_cookie(&reply.headers),
        moved_query: reply.url.query().filter(|_| reply.redirected && kind.is_playlist()).map(str::to_owned),
        site: ctx.site().map(str::to_owned),
        audience: Audience::Unrecorded,
        identity: None,
        mirror: Some(reply.mirror.base().to_owned()),
        moved_to: reply.redirected.then(|| reply.url[..Position::AfterPath].to_owned()),
    };
    let head = match stored {
        Some(stored) => stored.refreshed(reply.headers.clone(), provenance),
        None => Head::new(reply.status, reply.headers.clone(), provenance),
    };
    head.key_on(ctx.request.headers(), kind.is_media(), &ctx.settings)
}

/// Whether a reply that is kept outside the cache, such as a catalogue, may go to others than its
/// requester. It needs no lifetime, because it is kept current in its own way.
pub fn may_be_kept(ctx: &RequestContext, reply: &OriginResponse) -> bool {
    let head = head_of(ctx, reply, Kind::Opaque, None);
    let admitted = admit(&head, Kind::Opaque, &ctx.requester(&head.headers));
    matches!(admitted, Ok(_) | Err(Unstorable::NoLifetime))
}

/// What is known of a reply's bytes. With `sample`, it waits for the first of them.
pub async fn identify(reply: &mut OriginResponse, kind: Kind, sample: bool) -> Result<Identity, OriginError> {
    let start = first_bytes(reply, kind, sample).await?;
    Ok(identity_of(reply, kind, start.as_deref()))
}

pub fn identity_of(reply: &OriginResponse, kind: Kind, start: Option<&[u8]>) -> Identity {
    let (len, moved_to) = (reply.carried().map(|(_, len)| len), reply.redirected.then_some(&reply.url));
    // A playlist's relative URLs and variables depend on where it came from, so that is part of its content.
    let base = moved_to.filter(|_| kind.is_playlist()).map_or("", |url| url.as_str());
    let sample = start.map(|start| Sample::of(&[start, base.as_bytes()].concat()));
    Identity::new(&reply.headers, len, sample, moved_to)
}

/// The bytes that make a reply's sample, if they are `wanted` and it carries them. A body of unknown
/// length that ends among them is given its `Content-Length`.
pub async fn first_bytes(
    reply: &mut OriginResponse,
    kind: Kind,
    wanted: bool,
) -> Result<Option<Bytes>, OriginError> {
    let carried = reply.carried();
    let len = Sample::len_for(kind, &reply.headers, carried.as_ref().map(|(_, len)| *len));
    let is_carried = match &carried {
        Some((span, _)) => span.start == 0 && span.end >= len,
        None => reply.status == StatusCode::OK,
    };
    if !wanted || !is_carried {
        return Ok(None);
    }
    let start = reply.body.peek(len as usize).await?;
    if carried.is_none() && (start.len() as u64) < len {
        reply.headers.insert(header::CONTENT_LENGTH, start.len().into());
    }
    Ok(Some(start))
}

/// Gives stored bytes the head with which the origin has just offered them again.
pub fn renew(store: &Store, bin: &Bin, mut head: Head) {
    let stored = bin.head();
    head.provenance.audience = stored.provenance.audience.after(head.provenance.audience);
    if Version::of(&stored.headers, 0) == Version::of(&head.headers, 0) {
        head.provenance.first_received = stored.provenance.first_received;
        let known = stored.provenance.other_variants.iter().chain([&stored.variant]);
        head.provenance.other_variants =
            known.filter(|variant| **variant != head.variant).take(MAX_VARIANTS).cloned().collect();
    }
    store.bins.set_head(bin, head);
}

/// Records whether the origin gives the bin's bytes to this request's kind of client, which is not the bin's own.
pub fn note_client(store: &Store, bin: &Bin, ctx: &RequestContext, is_given: bool) {
    let mut head = Head::clone(&bin.head());
    let (variant, known) =
        (vary::variant(&head.varies, ctx.request.headers()), &mut head.provenance.other_variants);
    if variant != head.variant && known.contains(&variant) != is_given {
        known.retain(|other| *other != variant);
        known.truncate(MAX_VARIANTS - 1);
        known.splice(..0, is_given.then_some(variant));
        store.bins.set_head(bin, head);
    }
}

/// A segment that was written after its playlist was last seen shows that the title has been packaged again.
pub fn expire_if_older(store: &Arc<Store>, playlist: BinId, segment: &Head) {
    let (store, Some(modified)) = (store.clone(), headers::date(&segment.headers, header::LAST_MODIFIED))
    else {
        return;
    };
    spawn(async move {
        let bin = store.loader.get(playlist).await?;
        let date = |name| headers::date(&bin.head().headers, name);
        let is_older =
            date(header::DATE)? <= modified && date(header::LAST_MODIFIED).is_none_or(|own| own < modified);
        is_older.then(|| store.bins.set_head(&bin, bin.head().expired()))
    });
}

/// Makes `request` one about what `bin` holds. The operator has pinned a public file so that it plays whatever
/// becomes of the uplink, so a provider's page in its place is not taken for the origin's word.
pub fn concerning(store: &Store, request: OriginRequest, bin: &Bin) -> OriginRequest {
    let head = bin.head();
    let is_guarded = head.provenance.audience == Audience::Public && store.bins.account(bin.id).pinned;
    let mut request = request.concerning(&head);
    let media_type = Some(headers::media_type(&head.headers)).filter(|named| !named.is_empty());
    let media_type = media_type.unwrap_or_else(|| "application/octet-stream".to_owned());
    request.expect_file = ExpectedFile::of(&head.headers, bin.len());
    request.expect_type = is_guarded.then_some(media_type).or(request.expect_type);
    request
}
