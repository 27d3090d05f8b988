//! A playlist's text for one viewer: its URIs kept on the edge, and its layer's in their place.

use std::cell::RefCell;
use std::sync::Arc;

use url::{Position, Url};

use super::manifest::Manifest;
use super::plan::{PlaylistPlan, Trimmed};
use super::rendering::{Rendering, RenderingKey};
use crate::http::Kind;
use crate::http::playlist::hls::{self, Extent, Stead};
use crate::http::playlist::representations::{self, LayerUrls};
use crate::http::playlist::variables::{self, Variables};
use crate::http::playlist::{Content, Listed, Listing, dash, master};
use crate::policy::Layer;
use crate::request::{MediaSegment, RequestContext, Resource, SegmentRequest, split_query};

/// `plan` is `None` for the origin's own bytes.
pub async fn render(
    ctx: &Arc<RequestContext>,
    stream: &Arc<Manifest>,
    plan: Option<PlaylistPlan>,
) -> Arc<Rendering> {
    let key = match &plan {
        Some(PlaylistPlan::Trimmed(Trimmed { listings, is_offline, .. })) => {
            // What it says of a layer follows what has been made, so one with a layer is not kept.
            let is_listed = |listing: &Listing<Layer>| match listing {
                Listing::Layer(..) => None,
                other => Some(matches!(other, Listing::AsItIs)),
            };
            listings.iter().map(is_listed).collect::<Option<_>>().map(|listed| {
                let mut key = RenderingKey::new(ctx, None, false);
                key.trimmed = Some((listed, *is_offline));
                key
            })
        }
        Some(PlaylistPlan::Segments(layer)) => Some(RenderingKey::new(ctx, Some(*layer), false)),
        _ => Some(RenderingKey::new(ctx, None, plan.is_none())),
    };
    let (ctx, playlist) = (ctx.clone(), stream.clone());
    let make = move || Rendering::new(&ctx, &playlist.source, |text| rewrite(&ctx, &playlist, text, &plan?));
    stream.renderings.get_or_make(key, make).await
}

/// `None` where a glance shows that nothing would change.
fn rewrite(ctx: &RequestContext, stream: &Manifest, text: &str, plan: &PlaylistPlan) -> Option<String> {
    let head = &stream.source.head;
    let is_plain = head.kind == Kind::Hls
        && matches!(plan, PlaylistPlan::Original)
        && !head.moved
        && ctx.token_param().is_none();
    if is_plain && !["//", "\n/", " /", "\"/", ".."].iter().any(|sign| text.contains(sign)) {
        return None;
    }
    let moved = head.moved.then_some(&head.base);
    // What comes from a master playlist or the viewer's URL may differ between viewers, so it is left to players.
    let variables = Variables::of(text, moved, None);
    let links = UriRewriter {
        ctx,
        base: &head.base,
        moved: head.moved,
        takes_cdn: stream.takes_cdn,
        variables,
        last_folder: RefCell::default(),
    };
    let rewritten = match plan {
        PlaylistPlan::Trimmed(trimmed) if head.kind == Kind::Dash => {
            let listings =
                with_links(stream, trimmed, |listed, layer| links.layer_urls(stream, listed, layer));
            return Some(dash::rewrite(&representations::trim(text, &listings), |uri| links.absolute(uri)));
        }
        _ if head.kind == Kind::Dash => return Some(dash::rewrite(text, |uri| links.absolute(uri))),
        PlaylistPlan::Original | PlaylistPlan::Redirect(..) => hls::rewrite(text, |uri| links.hls(uri)),
        PlaylistPlan::Trimmed(trimmed) => {
            let listings = with_links(stream, trimmed, |listed, layer| {
                Some(ctx.derive(&ctx.link_to(listed.playlist()?)?, &format!("vedge={layer}")))
            });
            master::trim(text, &listings, !trimmed.is_offline, |uri| links.hls(uri))
        }
        PlaylistPlan::Segments(layer) => {
            let whole =
                stream.live.and_then(|_| Manifest::new(ctx, stream.source.clone(), None, Extent::All));
            hls::for_layer(text, |stead| {
                let (Stead::Segment(place) | Stead::Init(place)) = stead;
                let segment = whole.as_ref().unwrap_or(stream).tracks.first()?.segments.get(place)?;
                let params =
                    SegmentRequest::params(&ctx.settings, segment, *layer, matches!(stead, Stead::Init(_)))?;
                Some(ctx.derive(&links.shortest(&segment.media.resource)?, &params))
            })
        }
    };
    Some(variables::redefine(rewritten, moved, |value| {
        let link = links.absolute(value).filter(|_| value.contains("://"))?;
        Some(if value.ends_with('/') { link } else { link.trim_end_matches('/').to_owned() })
    }))
}

/// A rendition for whose layer `link` gives nothing is listed as it is.
fn with_links<Link>(
    stream: &Manifest,
    trimmed: &Trimmed,
    link: impl Fn(&Listed<Option<Resource>>, Layer) -> Option<Link>,
) -> Vec<Listing<Link>> {
    let linked = |(listing, listed): (&Listing<Layer>, _)| match *listing {
        Listing::AsItIs => Listing::AsItIs,
        Listing::LeftOut => Listing::LeftOut,
        Listing::Layer(layer, encoding) => {
            link(listed, layer).map_or(Listing::AsItIs, |link| Listing::Layer(link, encoding))
        }
    };
    trimmed.listings.iter().zip(&stream.renditions).map(linked).collect()
}

/// Turns the URIs in a playlist into those that its viewer should follow.
struct UriRewriter<'a> {
    ctx: &'a RequestContext,
    base: &'a Url,
    moved: bool,
    takes_cdn: bool,
    variables: Variables,
    /// The last URI up to its file name, and what that became. A long playlist's are nearly all the same.
    last_folder: RefCell<Option<(String, String)>>,
}

impl UriRewriter<'_> {
    /// A link relative to the playlist where one is simple, which survives a proxy in front.
    fn shortest(&self, resource: &Resource) -> Option<String> {
        let link = self.ctx.link_to(resource)?;
        let own = split_query(self.ctx.sent_target()).0;
        let relative = link.strip_prefix(&own[..=own.rfind('/')?]);
        let simple = |rest: &&str| !rest.starts_with(['/', '?']) && !rest.is_empty() && !rest.contains(':');
        Some(relative.filter(simple).unwrap_or(&link).to_owned())
    }

    /// For a layer of a DASH representation. They are absolute, since any `BaseURL` may be in force.
    fn layer_urls(
        &self,
        stream: &Manifest,
        listed: &Listed<Option<Resource>>,
        layer: Layer,
    ) -> Option<LayerUrls> {
        let (Content::Track(place), settings) = (&listed.content, &self.ctx.settings) else { return None };
        let track = stream.tracks.get(*place).filter(|_| layer != Layer::Org)?;
        let url = |segment: &MediaSegment, init_only| {
            let params = SegmentRequest::params(settings, segment, layer, init_only)?;
            Some(self.ctx.derive(&self.with_authority(self.ctx.link_to(&segment.media.resource)?), &params))
        };
        let init = url(track.segments.first()?, true)?;
        let (init, media) = match &track.template {
            Some(template) => {
                let params = SegmentRequest::template_params(settings, &track.segments, layer)?;
                (init.replace('$', "$$"), vec![self.ctx.derive(template, &params)])
            }
            None => (init, track.segments.iter().map(|segment| url(segment, false)).collect::<Option<_>>()?),
        };
        Some(LayerUrls {
            init,
            media,
            is_list: track.template.is_none(),
            codecs: listed.label.codecs.clone(),
        })
    }

    fn with_authority(&self, link: String) -> String {
        if link.starts_with('/') {
            format!("{}://{}{link}", self.ctx.scheme(), self.ctx.authority())
        } else {
            link
        }
    }

    /// `Ok` with its link if the edge has it, else `Err` with its URL at the origin.
    fn resolve(&self, uri: &str) -> Option<Result<String, Url>> {
        let url = self.base.join(uri).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
        let resource = self.ctx.resource.locate(&self.ctx.settings, &url);
        let link = resource
            .filter(|found| self.takes_cdn || !found.route.is_to_cdn())
            .and_then(|resource| self.ctx.link_to(&resource));
        Some(link.map(|link| link + &url[Position::AfterQuery..]).ok_or(url))
    }

    fn hls(&self, written: &str) -> Option<String> {
        let uri = self.variables.substitute(written);
        // A variable may stand for a whole URL, which only the player can know.
        if uri.starts_with("{$") {
            return None;
        }
        let (folder, name) = uri.split_at(split_query(&uri).0.rfind('/').map_or(0, |slash| slash + 1));
        let is_plain = !name.starts_with(['.', '?'])
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~%?&=+,/".contains(&b));
        let mut last = self.last_folder.borrow_mut();
        let link = match last.as_ref().filter(|(known, _)| is_plain && known == folder) {
            Some((_, linked)) if linked == folder && self.ctx.token_param().is_none() => return None,
            Some((_, linked)) => [linked, name].concat(),
            None => {
                let link = match self.on_edge(&uri)? {
                    Ok(link) => link,
                    Err(url) => return (!uri.contains("://")).then(|| url.into()),
                };
                *last = link
                    .strip_suffix(name)
                    .filter(|_| is_plain && !name.is_empty())
                    .map(|linked| (folder.to_owned(), linked.to_owned()));
                link
            }
        };
        Some(self.ctx.with_token(link)).filter(|link| *link != uri)
    }

    fn on_edge(&self, uri: &str) -> Option<Result<String, Url>> {
        if Url::parse(uri).is_err() && !uri.starts_with('/') && !uri.contains("..") && !self.moved {
            return Some(Ok(uri.to_owned()));
        }
        let unescaped = |link: String| link.replace("%7B$", "{$").replace("%7D", "}");
        Some(self.resolve(uri)?.map(|link| if uri.contains("{$") { unescaped(link) } else { link }))
    }

    /// For URLs that others are relative to. Relative ones nest, so they stay. The others come out absolute, which
    /// every player takes.
    fn absolute(&self, uri: &str) -> Option<String> {
        if !uri.starts_with('/') && Url::parse(uri).is_err() {
            return None;
        }
        match self.resolve(uri)? {
            Ok(link) if link == uri => None,
            Ok(link) => Some(self.with_authority(link)),
            // From the root of a `BaseURL` that may be another host's.
            Err(_) => None,
        }
    }
}
